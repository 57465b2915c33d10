"""Which coefficient each covariate has on each transition."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from icsurv._baselines.graph import Graph
from icsurv._design.encoding import terms
from icsurv._design.regression import Design
from icsurv._design.whitening import Penalty, Whitening
from icsurv._likelihoods.scores import pooling
from icsurv._typing import Floats, Ints

_MOST_VALUES = 100_000_000


def assign_effects(design: Design, graph: Graph, transitions: Any, shared: Any) -> Ints:
    """Number the coefficients by transition and term, with -1 for no effect."""
    if not isinstance(transitions, Mapping | None):
        raise ValueError(
            "transitions must be a dictionary of the columns on each transition, such as "
            f"{{{graph.transitions[0]!r}: ['age'], {graph.transitions[-1]!r}: []}}, not "
            f"{transitions!r}."
        )
    table, source = design.table, terms(design.encoding)[1]

    def positions(chosen: Any, parameter: str) -> list[int]:
        found = table.positions(chosen, parameter)
        for j in set(found) - set(source):
            raise ValueError(
                f"{table.label(j)} is a stratum or cluster. Remove it from {parameter}."
            )
        return found

    p = len(table.names)
    effects = np.full((len(graph.pairs), p), -1)
    for h, columns in enumerate(graph.each("transitions", transitions, None)):
        chosen = np.arange(p) if columns is None else positions(columns, "transitions")
        effects[h, chosen] = h * p + np.array(chosen, dtype=np.intp)

    if not isinstance(shared, Mapping):
        shared = {
            j: [graph.transitions[h] for h in np.flatnonzero(effects[:, j] >= 0)]
            for j in positions(shared, "shared")
        }
    for column, keys in shared.items():
        (j,) = positions([column], "shared")
        keys = [keys] if isinstance(keys, str) else list(keys)
        rows = sorted({graph.transition(key, "shared") for key in keys})
        if len(rows) < 2 or (effects[rows, j] < 0).any():
            raise ValueError(
                f"{table.label(j)} is in shared, so it must act on each of the two or more "
                "transitions that share its effect. Add it to them in transitions."
            )
        effects[rows, j] = effects[rows[0], j]
    effects = np.where(effects < 0, -1, effects * len(source))[:, source]
    used = effects >= 0
    effects += used * np.arange(len(source))
    effects[used] = np.unique(effects[used], return_inverse=True)[1]
    return effects


def expansion(effects: Ints) -> Floats:
    """For each transition, the matrix from the free coefficients to its own."""
    return (effects[..., None] == np.arange(effects.max(initial=-1) + 1)).astype(float)


def whiten_effects(
    design: Design, graph: Graph, effects: Ints, weight: Floats, penalty: Penalty
) -> tuple[Whitening, dict[str, Any], Floats]:
    """The solver's scale, Z on it by row, transition and coefficient, and the strata's means."""
    (Z, stratum, weight), n_coef = design.by_episode(weight), effects.max(initial=-1) + 1
    k = len(effects)
    if k * n_coef * max(Z.shape) > _MOST_VALUES:
        raise ValueError(
            f"{len(Z):,} subjects with {n_coef:,} coefficients would not fit in memory. Give each "
            "transition fewer columns, or share their effects."
        )
    centre = pooling(stratum, design.n_strata, weight) @ Z / np.bincount(stratum, weight)[:, None]
    # Each transition has a copy of the subjects, with its own columns and its own strata.
    stacked, group = (
        np.concatenate(Z @ expansion(effects)),
        (k * stratum + np.arange(k)[:, None]).ravel(),
    )
    names = _effect_names(graph, effects, terms(design.encoding)[0])
    whitening = Whitening.learn(stacked, group, np.tile(weight, k), penalty, names, copies=k)
    scaled = whitening.apply(stacked, group).reshape(k, len(Z), n_coef).swapaxes(0, 1)
    return whitening, design.on_solver_scale(scaled), centre


def _effect_names(graph: Graph, effects: Ints, columns: list[str]) -> list[str]:
    """Each term with its transition, or with all those that share it."""
    names = []
    for effect in range(effects.max(initial=-1) + 1):
        rows, where = np.nonzero(effects == effect)
        names.append(
            f"{columns[where[0]]} on {' and '.join(str(graph.transitions[h]) for h in rows)}"
        )
    return names
