"""Which coefficient each covariate has on each transition."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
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

    p = len(table.names)
    effects = np.full((len(graph.pairs), p), -1)
    for h, columns in enumerate(graph.each("transitions", transitions, None)):
        chosen = (
            np.arange(p) if columns is None else design.covariate_positions(columns, "transitions")
        )
        effects[h, chosen] = h * p + np.array(chosen, dtype=np.intp)

    if not isinstance(shared, Mapping):
        shared = {
            j: [graph.transitions[h] for h in np.flatnonzero(effects[:, j] >= 0)]
            for j in design.covariate_positions(shared, "shared")
        }
    for column, keys in shared.items():
        (j,) = design.covariate_positions([column], "shared")
        for group in _groups(graph, keys):
            rows = sorted({graph.transition(key, "shared") for key in group})
            if len(rows) < 2 or (effects[rows, j] < 0).any():
                raise ValueError(
                    f"{table.label(j)} is in shared, so it must act on each of the two or more "
                    "transitions that share its effect. Add it to them in transitions."
                )
            effects[np.isin(effects[:, j], effects[rows, j]), j] = effects[rows, j].min()
    effects = np.where(effects < 0, -1, effects * len(source))[:, source]
    used = effects >= 0
    effects += used * np.arange(len(source))
    effects[used] = np.unique(effects[used], return_inverse=True)[1]
    return effects


def _groups(graph: Graph, keys: Any) -> list[Sequence[Hashable]]:
    """One group of transitions, or a list of such groups."""
    if graph.has(keys) or not np.iterable(keys) or isinstance(keys, str):
        return [[keys]]
    keys = list(keys)
    is_nested = all(
        isinstance(own, list | tuple | set) and any(map(graph.has, own)) for own in keys
    )
    return keys if keys and is_nested else [keys]


def expansion(effects: Ints) -> Floats:
    """For each transition, the matrix from the free coefficients to its own."""
    return (effects[..., None] == np.arange(effects.max(initial=-1) + 1)).astype(float)


@dataclass(frozen=True)
class Effects:
    """The coefficients of a model of states, on the solver's scale.

    Transition h has the predictor ``centred @ loading[h] @ coef``. `centred` has a row for each
    episode, which is its terms less its stratum's `centre`.
    """

    numbers: Ints
    whitening: Whitening
    centre: Floats
    loading: Floats
    centred: Floats

    @classmethod
    def learn(
        cls, design: Design, graph: Graph, numbers: Ints, weight: Floats, penalty: Penalty
    ) -> "Effects":
        (Z, stratum, weight), k = design.by_episode(weight), len(numbers)
        check_effects(min(2 * len(Z), 2 * Z.shape[1]), numbers)
        sizes, expand = np.bincount(stratum, weight), expansion(numbers)
        centre = pooling(stratum, design.n_strata, weight) @ Z / sizes[:, None]
        centred = Z - centre[stratum]
        # A few rows with the same moments stand in for the subjects, once for each transition.
        root: Any = np.zeros((1, 0))
        if Z.shape[1]:
            root = np.linalg.qr(centred * np.sqrt(weight / sizes.sum())[:, None], mode="r")
        rows = np.abs(centre).max(axis=0) + np.sqrt(len(root)) * np.vstack([root, -root])
        whitening = Whitening.learn(
            np.concatenate(rows @ expand),
            np.arange(k).repeat(len(rows)),
            np.full(k * len(rows), sizes.sum() / len(rows)),
            penalty,
            _effect_names(graph, numbers, terms(design.encoding)[0]),
            copies=k,
            stands_for=(len(Z), design.n_strata),
        )
        return cls(numbers, whitening, centre, expand @ whitening.basis, centred)

    def decorrelated(self) -> tuple[Floats, Floats]:
        """Columns and a loading that give the same predictors as `centred` and `loading`.

        Products of the terms themselves would lose digits where some are nearly collinear.
        """
        used = (self.numbers >= 0).any(axis=0)
        columns = self.centred[:, used]
        size = np.abs(columns).max(axis=0)
        columns /= np.where(size > 0, size, 1)
        axes = np.linalg.eigh(columns.T @ columns)[1]
        return columns @ axes, (axes.T * size) @ self.loading[:, used]


def check_effects(n_rows: int, numbers: Ints) -> None:
    """Refuse to form every transition's coefficients for too many rows."""
    n_coef = numbers.max(initial=-1) + 1
    if len(numbers) * n_coef * max(n_rows, numbers.shape[1]) > _MOST_VALUES:
        raise ValueError(
            f"{n_coef:,} coefficients would not fit in memory with these data. Give each "
            "transition fewer columns, or share their effects."
        )


def _effect_names(graph: Graph, effects: Ints, columns: list[str]) -> list[str]:
    """Each term with its transition, or with all those that share it."""
    names = []
    for effect in range(effects.max(initial=-1) + 1):
        rows, where = np.nonzero(effects == effect)
        names.append(
            f"{columns[where[0]]} on {' and '.join(str(graph.transitions[h]) for h in rows)}"
        )
    return names
