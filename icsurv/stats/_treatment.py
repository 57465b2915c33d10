"""Refit a model with a treatment whose effect differs between subgroups.

The treatment's column is replaced by a factor of the pairs of arm and subgroup. The interaction so
acts on the same transitions and periods as the treatment, and is shared as that is.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import orth
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline

from icsurv._design.encoding import terms
from icsurv._design.frames import as_table, column_label, in_form_of
from icsurv._design.naming import places_named, without_columns
from icsurv._estimators.gate import require_model
from icsurv._estimators.one_event import holds_trajectories
from icsurv._estimators.protocol import Can, Model
from icsurv._likelihoods.scores import pooling
from icsurv._support.wrappers import last_and_steps
from icsurv._targets.columns import listing
from icsurv._targets.tables import named_column, read_labels
from icsurv._targets.trajectory import Trajectory
from icsurv._typing import Bools, Floats, Ints, Target
from icsurv.stats._refit import refuse_penalty
from icsurv.stats._rows import Contrasts, with_value

_MOST_ARMS = 10
_TINY = 1e-6  # for the length of a column of zeros and ones


@dataclass(frozen=True)
class Treatment:
    """`table` is X as the `model` takes it, and `arm` each row's place among the `arms`."""

    model: Model
    table: pd.DataFrame
    y: Target
    weight: Floats
    name: Hashable
    arm: Ints
    arms: pd.Index

    @classmethod
    def read(
        cls, estimator: BaseEstimator, X: Any, y: Target, column: str | int, weight: Floats
    ) -> Treatment:
        last, steps = last_and_steps(estimator)
        model = require_model(last, "subgroup_effects", Can.COEFFICIENTS, fitted=False)
        refuse_penalty(model)
        given, rows = as_table(X), np.flatnonzero(weight)
        name = column_label(given, column)
        values, arm = named_column(given, name), np.zeros(len(given), dtype=np.intp)
        if (
            holds_trajectories(values.to_frame())
            or not 1 < values.iloc[rows].nunique() <= _MOST_ARMS
        ):
            raise ValueError(
                f"Column {name!r} must be a treatment that is fixed in time, with 2 to "
                f"{_MOST_ARMS} levels. For a continuous one, model the interaction and use "
                "compare_rows."
            )
        arm[rows], arms = read_labels(values, f"Column {name!r}", y, rows)
        if not steps:
            return cls(model, given, y, weight, name, arm, arms)
        head = clone(Pipeline([(str(k), step) for k, step in enumerate(steps)])).fit(X, y)

        def transformed(table: pd.DataFrame) -> pd.DataFrame:
            found = head.transform(in_form_of(X, table))
            return as_table(found.toarray() if sparse.issparse(found) else found)

        each = [transformed(with_value(given, name, value)) for value in arms]
        moved = [key for key in each[0] if not all(own[key].equals(each[0][key]) for own in each)]
        if len(moved) != 1 or any(own[moved[0]].nunique() > 1 for own in each):
            raise ValueError(
                f"The Pipeline must pass {name!r} on as one column, with no interactions of its "
                "own."
            )
        return cls(model, transformed(given), y, weight, moved[0], arm, arms)

    def has_level(self, rows: Bools) -> bool:
        """Whether these rows, and no others, have some level of a factor or a binary column."""
        counts = self.weight > 0
        clusters = places_named(self.model._settings().roles.cluster, list(self.table))
        for place, (name, column) in enumerate(self.table[counts].items()):
            if name == self.name or place in clusters:
                continue
            if holds_trajectories(column.to_frame()):
                continue
            code, inside = pd.factorize(column)[0], rows[counts]
            is_factor = code.max() == 1 or not pd.api.types.is_numeric_dtype(column)
            if is_factor and np.array_equal(code == code[inside][0], inside):
                return True
        return False

    def without(self, spent: Bools) -> Treatment:
        """With no weight on some rows, and without the columns that this leaves constant."""
        if not spent.any():
            return self
        weight, columns = self.weight * ~spent, list(self.table)
        strata = places_named(self.model._settings().roles.strata, columns)
        idle = {
            place
            for place, (name, column) in enumerate(self.table.items())
            if name != self.name
            and place not in strata
            and column[weight > 0].nunique() == 1 < column[self.weight > 0].nunique()
        }
        model = clone(self.model).set_params(**without_columns(vars(self.model), columns, idle))
        table = self.table.drop(columns=[columns[place] for place in idle])
        return replace(self, model=model, weight=weight, table=table)

    def fit(self, labels: list[str], code: Ints, weight: Floats) -> tuple[Model, pd.DataFrame]:
        """A copy of the model, fitted with another factor in the treatment's place; and its X."""
        table = self.table.copy(deep=False)
        table[self.name] = pd.Categorical.from_codes(code, labels)
        return clone(self.model).fit(table, self.y, weight), table

    def fit_whole(self, shares_exits: bool) -> Adjusted:
        labels = [f"({arm})" for arm in self.arms]
        fitted, table = self.fit(labels, self.arm, self.weight)
        place = self.table.columns.get_loc(self.name)
        if place not in fitted._facts().encoding["multiplicative"]:
            raise ValueError(
                f"Column {self.name!r} is a stratum, a cluster or additive, so has no one effect."
            )
        whole = Adjusted(self, fitted, table)
        if not shares_exits:
            return whole
        parts = fitted._coefficients().parts
        acting = np.unique(fitted._coefficients().transition)[whole.acting_parts()]
        if idle := [own for own in first_exits(fitted) if parts.index(own) not in acting]:
            raise ValueError(
                f"Column {self.name!r} does not act on {listing(idle)}, so it has no one effect on "
                "progression-free survival. Add it there in transitions, or leave out endpoint."
            )
        model = clone(self.model).set_params(shared=_sharing_exits(fitted, place))
        return replace(self, model=model).fit_whole(shares_exits=False)


@dataclass(frozen=True)
class Adjusted:
    """The model without interactions, and the table that it was fitted to."""

    treatment: Treatment
    fitted: Model
    table: pd.DataFrame

    def within(self, name: Hashable, group: Ints, labels: pd.Index, has_event: Bools) -> Contrasts:
        """Each arm against the first in each group, with NaN weights if it has no estimate."""
        own, n_arms = self.treatment, len(self.treatment.arms)
        cell, n_cells = group * n_arms + own.arm, len(labels) * n_arms
        # The rate in a cell without events runs to 0, and the others to their values without it.
        has_events = np.bincount(cell, has_event * own.weight, n_cells) > 0
        weight = own.weight * has_events[cell]
        free, estimable = self._free_cells(name, cell, n_cells, weight > 0)
        place, code = np.repeat(np.arange(len(labels)), n_arms - 1), free.cumsum() * free
        treated = np.flatnonzero(np.arange(n_cells) % n_arms)
        if len(labels) == 1 or not free.any():
            fitted, table, code = self.fitted, self.table, np.arange(n_cells) % n_arms
        else:
            names = [f"{arm} where {name} is {label}" for label in labels for arm in own.arms]
            levels = ["reference", *np.array(names)[free]]
            main = self._main_effects(group, weight > 0)
            self._refuse_shared(main)
            fitted, table = self._with_periods(own.without(weight == 0), main).fit(
                levels, code[cell], weight
            )
        rows = table.iloc[np.full(len(treated), np.argmax(weight > 0))]
        first, second = rows.copy(), rows.copy()
        for changed, cells in [(first, treated), (second, place * n_arms)]:
            changed[own.name] = pd.Categorical.from_codes(code[cells], dtype=rows[own.name].dtype)
        index = pd.MultiIndex.from_arrays(
            [place, own.arms[treated % n_arms]], names=["place", own.arms.name or "treatment"]
        )
        found = Contrasts.between(fitted, first, second, index)
        acts = np.repeat(self.acting_parts(), len(found.labels) // len(self.acting_parts()))
        is_known = np.resize(estimable[treated], len(found.labels))
        weights = np.where(is_known[:, None], found.weights, np.nan)
        return replace(found, weights=weights[acts], labels=found.labels[acts])

    def _main_effects(self, group: Ints, counts: Bools) -> list[int]:
        """The places of the columns that tell the groups apart, as they are or more finely."""
        found = []
        for j in self.fitted._facts().encoding["multiplicative"]:
            column = self.table.iloc[counts, j]
            if column.name == self.treatment.name or holds_trajectories(column.to_frame()):
                continue
            code, n_groups = pd.factorize(column)[0], len(np.unique(group[counts]))
            n_pairs = len(np.unique(code * (group.max() + 1) + group[counts]))
            is_finer = n_pairs == code.max() + 1 and not pd.api.types.is_numeric_dtype(column)
            if code.any() and (n_pairs == n_groups or is_finer):
                found.append(j)
        return found

    def _with_periods(self, treatment: Treatment, main: list[int]) -> Treatment:
        """The main effects change when the treatment's does, or it would take up their change."""
        periods = dict(self.fitted._facts().encoding["periods"])
        cuts = periods.get(self.table.columns.get_loc(treatment.name))
        if not cuts:
            return treatment
        periods |= {j: sorted({*cuts, *periods.get(j, ())}) for j in main}
        named, kept = {self.table.columns[j]: own for j, own in periods.items()}, treatment.table
        time_effects = {kept.columns.get_loc(key): own for key, own in named.items() if key in kept}
        return replace(
            treatment, model=clone(treatment.model).set_params(time_effects=time_effects)
        )

    def _refuse_shared(self, main: list[int]) -> None:
        """The interaction would take up the differences between a main effect's transitions."""
        table, (term, is_own) = self.fitted._coefficients(), self._columns()
        source = terms(self.fitted._facts().encoding)[1][term]
        first = is_own & (term == term[is_own][0])
        for row in np.flatnonzero(np.isin(source, main)):
            together = np.isin(
                table.transition, table.transition[table.places == table.places[row]]
            )
            if len(set(table.places[first & together])) > 1:
                raise ValueError(
                    f"Column {self.table.columns[source[row]]!r} has one effect on transitions on "
                    "which the treatment has several, so their interaction would be biased. Take "
                    "it out of shared."
                )

    def _columns(self) -> tuple[Ints, Bools]:
        """Each coefficient's term, and whether that is the treatment's."""
        source = terms(self.fitted._facts().encoding)[1]
        term = self.fitted._coefficients().entries % len(source)
        return term, source[term] == self.table.columns.get_loc(self.treatment.name)

    def acting_parts(self) -> Bools:
        """Whether the treatment acts on each transition that has any covariates."""
        part = self.fitted._coefficients().transition
        return np.isin(np.unique(part), part[self._columns()[1]])

    def _free_cells(
        self, name: Hashable, cell: Ints, n_cells: int, counts: Bools
    ) -> tuple[Bools, Bools]:
        """The cells that need a coefficient, and those whose effect can be estimated."""
        found, encoding = self.fitted._terms(self.table[counts]), self.fitted._facts().encoding
        (term, is_own), part = self._columns(), self.fitted._coefficients().transition
        additive = [
            np.equal.outer(own, np.unique(own)) if j in encoding["levels"] else own
            for j, own in zip(encoding["additive"], found.W.T, strict=True)
        ]
        n_arms, cells = len(self.treatment.arms), np.arange(n_cells)
        # The treated cells come first, so that it is controls that merge into the reference.
        order = np.argsort(cells % n_arms == 0, kind="stable")
        # A covariate that changes later cannot stand in for a subgroup that it matches at entry.
        changing = np.array([_changes(own) for _, own in self.table[counts].items()])
        is_other = ~is_own & ~changing[terms(encoding)[1][term]]
        results = []
        for acting in np.unique(part[is_own]):
            others = np.column_stack([found.Z[:, term[(part == acting) & is_other]], *additive])
            rest = _residuals(cell[counts, None] == cells, others, found.stratum)
            free = np.zeros(n_cells, dtype=bool)
            free[order] = _adds_rank(rest[:, order])
            _, sizes, directions = np.linalg.svd(rest)
            unseen = directions[np.count_nonzero(sizes > _TINY) :]
            unseen = unseen - unseen[:, cells - cells % n_arms]
            results.append([free, (np.abs(unseen) < _TINY).all(axis=0)])
        if (np.array(results) != results[0]).any():
            raise ValueError(
                f"Column {name!r} must act on all the transitions or parts on which the treatment "
                "does, or on none. Add it to them, or take it out of X and pass its labels."
            )
        return results[0][0], results[0][1]


def _changes(column: pd.Series) -> bool:
    return column.dtype == object and any(
        isinstance(own, Trajectory) and len(set(own.values)) > 1 for own in column
    )


def _residuals(columns: Bools, others: Floats, stratum: Ints) -> Floats:
    """What the other columns and the strata leave of some, as a few rows with the same products."""
    both = np.column_stack([columns, others]).astype(float)
    sums = pooling(stratum, stratum.max() + 1, np.ones(len(stratum))) @ both
    both -= sums[stratum] / np.bincount(stratum)[stratum, None]
    own, rest = np.split(both, [columns.shape[1]], axis=1)
    basis = orth(rest / np.linalg.norm(rest, axis=0).clip(1e-300), 1e-9) if rest.size else rest
    return np.asarray(np.linalg.qr(own - basis @ (basis.T @ own), mode="r"))


def _adds_rank(columns: Floats) -> Bools:
    """Whether each column is no combination of the earlier ones."""
    ranks = [np.linalg.matrix_rank(columns[:, : j + 1], _TINY) for j in range(columns.shape[1])]
    return np.diff(ranks, prepend=0) > 0


def first_state(fitted: Model) -> int:
    """The place of one that is never entered, wherever the graph lists it; or else 0."""
    graph = fitted._graph()
    entered = {end for begin, end in graph.pairs if begin != end}
    return min({begin for begin, _ in graph.pairs} - entered, default=0)


def first_exits(fitted: Model) -> list[Hashable]:
    """The ways out of the first state. A pair of one state is its rate of visits, and is none."""
    graph, first = fitted._graph(), first_state(fitted)
    pairs = zip(graph.transitions, graph.pairs, strict=True)
    return [name for name, (begin, end) in pairs if begin == first != end]


def _sharing_exits(fitted: Model, place: int) -> dict[int, list[list[Hashable]]]:
    """The fit's own `shared`, with one effect of a column on all ways out of the first state."""
    graph, table = fitted._graph(), fitted._coefficients()
    source = terms(fitted._facts().encoding)[1]
    column = source[table.entries % len(source)]
    exits = first_exits(fitted)
    shared = {place: [exits]} if len(exits) > 1 else {}
    for effect in np.flatnonzero(np.bincount(table.places) > 1):
        rows = np.flatnonzero(table.places == effect)
        together = [graph.transitions[h] for h in table.transition[rows]]
        shared.setdefault(int(column[rows[0]]), []).append(together)
    return shared
