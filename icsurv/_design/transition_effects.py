"""Which coefficient each covariate has on each transition."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from icsurv._design.encoding import Encoding, terms
from icsurv._design.regression import Design
from icsurv._design.table import Table
from icsurv._design.whitening import Penalty, Whitening
from icsurv._likelihoods.scores import pooling
from icsurv._models.illness_death.knots import TRANSITIONS
from icsurv._typing import Floats, Ints

_MOST_VALUES = 100_000_000


def by_transition(name: str, value: Any, default: Any) -> list[Any]:
    """Read a parameter that is a dictionary by transition, or one value for all three."""
    if not isinstance(value, Mapping):
        return [value] * 3
    _check_keys(name, list(value))
    return [value.get(key, default) for key in TRANSITIONS]


def assign_effects(table: Table, encoding: Encoding, transitions: Any, shared: Any) -> Ints:
    """Number the coefficients. The result has shape (3, n_terms), with -1 for no effect."""
    if not isinstance(transitions, Mapping | None):
        raise ValueError(
            "transitions must be a dictionary of the columns on each transition, such as "
            f"{{'01': ['age'], '12': []}}, not {transitions!r}."
        )
    source = terms(encoding)[1]

    def positions(chosen: Any, parameter: str) -> list[int]:
        found = table.positions(chosen, parameter)
        for j in set(found) - set(source):
            raise ValueError(
                f"{table.label(j)} is a stratum or cluster. Remove it from {parameter}."
            )
        return found

    p = len(table.names)
    effects = np.full((3, p), -1)
    for h, columns in enumerate(by_transition("transitions", transitions, None)):
        chosen = np.arange(p) if columns is None else positions(columns, "transitions")
        effects[h, chosen] = h * p + np.array(chosen, dtype=np.intp)

    if not isinstance(shared, Mapping):
        shared = {
            j: [key for key, effect in zip(TRANSITIONS, effects[:, j], strict=True) if effect >= 0]
            for j in positions(shared, "shared")
        }
    for column, keys in shared.items():
        (j,) = positions([column], "shared")
        keys = [keys] if isinstance(keys, str) else list(keys)
        _check_keys("shared", keys)
        rows = sorted({TRANSITIONS.index(key) for key in keys})
        if len(rows) < 2 or (effects[rows, j] < 0).any():
            raise ValueError(
                f"{table.label(j)} is in shared, so it must act on each of the two or three "
                "transitions that share its effect. Add it to them in transitions."
            )
        effects[rows, j] = effects[rows[0], j]
    effects = np.where(effects < 0, -1, effects * len(source))[:, source]
    used = effects >= 0
    effects += used * np.arange(len(source))
    effects[used] = np.unique(effects[used], return_inverse=True)[1]
    return effects


def expansion(effects: Ints) -> Floats:
    """The matrices, shape (3, n_terms, n_coef), from the coefficients to each transition's."""
    return (effects[..., None] == np.arange(effects.max(initial=-1) + 1)).astype(float)


def whiten_effects(
    design: Design, effects: Ints, weight: Floats, penalty: Penalty
) -> tuple[Whitening, dict[str, Any], Floats]:
    """The solver's scale, Z on it with shape (n, 3, n_coef), and each stratum's mean terms."""
    (Z, stratum, weight), n_coef = design.by_episode(weight), effects.max(initial=-1) + 1
    if 3 * n_coef * max(Z.shape) > _MOST_VALUES:
        raise ValueError(
            f"{len(Z):,} subjects with {n_coef:,} coefficients would not fit in memory. Give each "
            "transition fewer columns, or share their effects."
        )
    centre = pooling(stratum, design.n_strata, weight) @ Z / np.bincount(stratum, weight)[:, None]
    # Each transition has a copy of the subjects, with its own columns and its own strata.
    stacked, group = (
        np.concatenate(Z @ expansion(effects)),
        (3 * stratum + np.arange(3)[:, None]).ravel(),
    )
    names = _effect_names(effects, terms(design.encoding)[0])
    whitening = Whitening.learn(stacked, group, np.tile(weight, 3), penalty, names, copies=3)
    scaled = whitening.apply(stacked, group).reshape(3, len(Z), n_coef).swapaxes(0, 1)
    return whitening, design.on_solver_scale(scaled), centre


def _effect_names(effects: Ints, columns: list[str]) -> list[str]:
    """Such as 'age on 01', or 'age on 01 and 02' for a shared coefficient."""
    names = []
    for effect in range(effects.max(initial=-1) + 1):
        rows, where = np.nonzero(effects == effect)
        names.append(f"{columns[where[0]]} on {' and '.join(TRANSITIONS[h] for h in rows)}")
    return names


def _check_keys(name: str, keys: list[Any]) -> None:
    for key in keys:
        if key not in TRANSITIONS:
            raise ValueError(
                f"Unknown transition {key!r} in {name}. Use '01' for progression, '02' for death "
                "without progression and '12' for death after it."
            )
