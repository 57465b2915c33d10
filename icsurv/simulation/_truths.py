"""The true value of each effect that an analysis estimates."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from icsurv._design.encoding import terms
from icsurv._estimators.coefficients import Coefficients
from icsurv._estimators.gate import has_states
from icsurv._estimators.protocol import Can, Model
from icsurv._typing import Floats
from icsurv.simulation._simulate import draws_counts


def true_effects(truth: Model, analysis: Model, wanted: Coefficients) -> Floats:
    """For the coefficients of a fitted analysis, with NaN where the truth has none."""
    values = np.full(len(wanted.labels), np.nan)
    if Can.COEFFICIENTS not in truth._traits.can:
        return values
    known, true_terms, own_terms = truth._coefficients(), _terms(truth), _terms(analysis)
    if _measure(truth, known) != _measure(analysis, wanted):
        return values
    given = dict(zip(_keys(truth, known, truth), known.values, strict=True))
    for row, key in enumerate(_keys(analysis, wanted, truth)):
        group = wanted.groups[row]
        column = group[1] if isinstance(group, tuple) else group
        # With other levels or periods, the same name would be another contrast.
        if true_terms.get(column) == own_terms.get(column):
            is_left_off = has_states(truth) and key[0] in _moves(truth, truth)
            values[row] = given.get(key, 0.0 if is_left_off else np.nan)
    return values


def _measure(model: Model, table: Coefficients) -> str:
    """With repeated events, a ratio of hazards is one of mean counts."""
    return "mean_ratio" if draws_counts(model) and table.effect == "hazard_ratio" else table.effect


def _terms(model: Model) -> dict[str, set[str]]:
    """The names of each column's terms."""
    encoding, found = model._facts().encoding, dict[str, set[str]]()
    for name, j in zip(*terms(encoding), strict=True):
        found.setdefault(encoding["names"][j], set()).add(name)
    return found


def _moves(model: Model, truth: Model) -> list[Hashable]:
    """Each transition of a model, in the labels of the truth's states."""
    if not has_states(truth):
        return [None]
    if not has_states(model):
        return [truth._graph().states]
    has_own_labels = Can.A_CHOICE_OF_GRAPH in model._traits.can
    states = (model if has_own_labels else truth)._graph().states
    return [(states[source], states[target]) for source, target in model._graph().pairs]


def _keys(model: Model, table: Coefficients, truth: Model) -> list[tuple[Hashable, Hashable]]:
    """The move and the term of each coefficient."""
    moves = _moves(model, truth)
    if not has_states(model):
        return [(moves[0], label) for label in table.labels]
    names: pd.Index = table.labels.get_level_values("covariate")
    return [(moves[h], name) for h, name in zip(table.transition, names, strict=True)]
