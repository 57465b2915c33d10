"""A treatment's effect within subgroups."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from icsurv._design.frames import as_table, column_label, row_clusters
from icsurv._estimators.gate import has_counts, has_states, warn_of_dropped_weights
from icsurv._estimators.one_event import holds_trajectories
from icsurv._estimators.protocol import Model
from icsurv._support.levels import notes_level
from icsurv._support.parameters import check_number
from icsurv._targets.columns import as_weights, check_lengths
from icsurv._targets.endpoints import Endpoint
from icsurv._targets.illness_death import enters_ill
from icsurv._targets.multi_state import read_histories
from icsurv._targets.order import check_order, same_order
from icsurv._targets.spells import shares_of_subjects, stated_subjects
from icsurv._targets.state_rows import holds_states
from icsurv._targets.tables import as_frame, is_table, named_column, read_labels
from icsurv._targets.times import fields_of, times_of_death
from icsurv._typing import Bools, Floats, Ints, Target
from icsurv.stats._result import ResultTable, wald
from icsurv.stats._rows import Contrasts
from icsurv.stats._treatment import Treatment, first_exits, first_state

_MOST_LEVELS = 50


@same_order
@notes_level
def subgroup_effects(
    estimator: BaseEstimator,
    X: Any,
    y: Target,
    column: str | int,
    subgroups: Any,
    *,
    endpoint: str | None = None,
    level: float = 0.95,
    sample_weight: ArrayLike | None = None,
) -> pd.DataFrame:
    """Tabulate a treatment's effect in each subgroup, and test whether it differs between them.

    For each column of subgroups the model is fitted again to everyone, with that column's main
    effect and its interaction with the treatment: ``arm * sex`` in a formula. The other covariates,
    the strata, the clusters and the weights stay as they are. If the treatment has `time_effects`,
    the main effect changes at those times too.

    Parameters
    ----------
    estimator : regression
        Or a Pipeline that ends in one, and passes the treatment on as one column. It need not be
        fitted, and is left as it is.
    X, y, sample_weight
        As in its ``fit``.
    column : str or int
        The treatment. Each of its levels is compared with the first, in their declared order or
        else sorted: as plain text, "placebo" is compared with "drug".
    subgroups : list of str, Series or DataFrame
        The names of columns of X. Or the labels themselves, if the model is not to adjust for them.
    endpoint : {"progression_free"}, optional
        For a model of states: one effect on all the ways out of the first state. That is the state
        that no transition enters, or else the first of ``states_``. Without it there is one effect
        for each transition.
    level : float, default=0.95
        Confidence level.

    Returns
    -------
    table : DataFrame
        Indexed by ``subgroup`` and ``level``, with everyone first, and by what else
        `compare_rows` would add; a treatment with three levels or more adds its own.
        ``subjects`` and ``events`` are those of all arms. In a model of states, an event is a
        subject's first change of state, and in the rows on death of a model of counts it is a
        death. ``estimate``, ``lower`` and ``upper`` are the effect
        that ``summary`` shows, and NaN if an arm of the subgroup has no events.
        ``interaction_pvalue`` is the Wald test that the column's other subgroups have equal
        effects.

    Examples
    --------
    >>> from icsurv import PanelCountMean
    >>> from icsurv.datasets import load_bladder_tumors
    >>> from icsurv.stats import subgroup_effects
    >>> X, y = load_bladder_tumors()
    >>> several = (X["number"] > 1).rename("several")
    >>> table = subgroup_effects(PanelCountMean(), X, y, "thiotepa", several)
    >>> table.loc["several"].iloc[:, :3].round(2)
    mean_ratio  subjects  events  estimate
    level
    False             71     245      0.22
    True              45     329      0.65
    """
    check_number("level", level, below=1)
    table = as_table(X)
    check_lengths(X=table, y=y)
    check_order(X=X, y=y, sample_weight=sample_weight, subgroups=subgroups)
    weight = as_weights(sample_weight, table)
    treatment = Treatment.read(estimator, X, y, column, weight)
    model = treatment.model
    if endpoint is not None and "died" in fields_of(y):
        raise ValueError(
            "Counts with deaths take no endpoint, and the table is of their events. For the "
            f"deaths, use CoxPHIC on {times_of_death(y)}."
        )
    if endpoint is not None and (endpoint != "progression_free" or not has_states(model)):
        raise ValueError(
            "endpoint must be 'progression_free', and is only for a model of states. For overall "
            "survival use CoxPHIC on IntervalSurv.from_illness_death(y, 'overall')."
        )
    events = _events(model, y)
    columns = [_Subgroups.read(own, y, weight) for own in _label_columns(table, subgroups)]
    warn_of_dropped_weights(model, sample_weight, "the table")
    treatment = treatment.without(_spent_rows(treatment, columns, events * weight))
    whole = treatment.fit_whole(shares_exits=endpoint is not None)
    copies = np.sign(weight) if model._settings().method.is_sampled else weight
    if endpoint is not None:
        copies = copies * _in_first_state(whole.fitted, y)
    subject = _subjects_of_spells(whole.fitted, whole.table, y)
    everyone = _Subgroups("all", np.zeros(len(table), dtype=np.intp), pd.Index([""]))
    found = []
    for own in [everyone, *columns]:
        effects = whole.within(own.name, own.code, own.labels, events * weight > 0)
        counts = {
            "subjects": own.count(copies, subject),
            "events": own.totals(copies * events),
        }
        if endpoint is not None:
            effects = _on_transition(effects, first_exits(whole.fitted)[0])
        labels, numbers = _tabulate(effects, own, counts, level)
        if whole.fitted._facts().has_deaths:
            deaths = own.totals(copies * y["died"])[effects.labels.get_level_values("place")]
            numbers["events"] = np.where(labels["part"] == "death", deaths, numbers["events"])
        found.append((labels, numbers))
    result = ResultTable(_ordered(found))
    first, *others = treatment.arms
    result.attrs["comparison"] = f"{others[0] if len(others) == 1 else 'each'} against {first}"
    return result


@dataclass(frozen=True)
class _Subgroups:
    """Each row's place among the labels. That of a row without weight is 0."""

    name: Hashable
    code: Ints
    labels: pd.Index

    @classmethod
    def read(cls, column: pd.Series, y: Target, weight: Floats) -> _Subgroups:
        name, rows = "group" if column.name is None else column.name, np.flatnonzero(weight)
        if holds_trajectories(column.to_frame()):
            raise ValueError(
                f"Subgroup column {name!r} holds trajectories. Pass labels that are fixed in time, "
                "such as each subject's value at entry."
            )
        code = np.zeros(len(weight), dtype=np.intp)
        code[rows], labels = read_labels(column, f"Subgroup column {name!r}", y, rows)
        if len(labels) > _MOST_LEVELS:
            raise ValueError(
                f"Subgroup column {name!r} has {len(labels):,} values. Group them, as with "
                "pandas.cut, or model the interaction and use compare_rows."
            )
        return cls(name, code, labels)

    def count(self, copies: Floats, subject: Ints | None) -> np.ndarray:
        """The subjects in each. One with several rows counts once wherever it has any."""
        if subject is None:
            return self.totals(copies)
        return self.totals(shares_of_subjects(subject * len(self.labels) + self.code, copies))

    def totals(self, values: Floats) -> np.ndarray:
        found = np.bincount(self.code, values, len(self.labels)).round(9)
        return found.astype(np.int64) if (found == found.round()).all() else found


def _label_columns(table: pd.DataFrame, subgroups: Any) -> list[pd.Series]:
    if is_table(subgroups):
        return [own for _, own in as_frame(subgroups).items()]
    if isinstance(subgroups, str | Integral):
        subgroups = [subgroups]
    if isinstance(subgroups, list | tuple | pd.Index) and len(subgroups) != len(table):
        return [named_column(table, column_label(table, key)) for key in subgroups]
    return [pd.Series(subgroups, name=getattr(subgroups, "name", None))]


def _subjects_of_spells(fitted: Model, table: pd.DataFrame, y: Target) -> Ints | None:
    facts = fitted._facts()
    return (
        row_clusters(facts.encoding, table) if facts.clusters_are_subjects else stated_subjects(y)
    )


def _events(model: Model, y: Target) -> Floats:
    """Each subject's number of events."""
    if has_counts(model):
        panel = model._read_target(y)
        return panel.total[panel.last].astype(float)
    if holds_states(y):
        rows = read_histories(y)
        codes = rows.key["codes"]
        differs = np.array([[bool(a and b and not {*a} & {*b}) for b in codes] for a in codes])
        moves = differs[rows.code[rows.first][rows.subject], rows.code]
        return np.sign(np.bincount(rows.subject, moves))
    if "death" not in fields_of(y):
        return np.isfinite(model._read_target(y)["right"]).astype(float)
    progression_free = Endpoint.read(y, "progression_free").intervals
    return np.where(enters_ill(y), y["death"], np.isfinite(progression_free["right"])).astype(float)


def _in_first_state(fitted: Model, y: Target) -> Bools:
    """Whether each subject may have entered in it."""
    if not holds_states(y):
        return ~enters_ill(y)
    rows, first = read_histories(y), fitted._graph().states[first_state(fitted)]
    return np.array([not own or first in own for own in rows.key["codes"]])[rows.code[rows.first]]


def _spent_rows(treatment: Treatment, columns: list[_Subgroups], events: Floats) -> Bools:
    """Those in a subgroup without events that is also a level of one of the model's factors.

    Its coefficient runs to infinity, and the other estimates to those without these rows.
    """
    spent = np.zeros(len(events), dtype=bool)
    for own in columns:
        for place in np.flatnonzero(own.totals(events) == 0):
            if treatment.has_level(own.code == place):
                spent |= own.code == place
    return spent


def _on_transition(effects: Contrasts, transition: Hashable) -> Contrasts:
    chosen = np.array([label[0] == transition for label in effects.labels])
    labels = effects.labels[chosen].droplevel(0)
    return replace(effects, weights=effects.weights[chosen], labels=labels)


def _tabulate(
    effects: Contrasts,
    subgroups: _Subgroups,
    counts: dict[str, np.ndarray],
    level: float,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The labels and the numbers. The effects' last two levels are the subgroup and the arm."""
    table, labels = effects.table(level).iloc[:, :3], effects.labels.to_frame(index=False)
    place = labels.pop("place").to_numpy()
    for position, (name, totals) in enumerate(counts.items()):
        table.insert(position, name, totals[place])
    part = np.zeros(len(table), dtype=np.intp)
    if labels.shape[1] > 1:
        part = pd.MultiIndex.from_frame(labels.iloc[:, :-1]).factorize()[0]
    arm = pd.factorize(labels.iloc[:, -1])[0]
    tests = [_interaction(effects, part == own, arm) for own in range(part.max() + 1)]
    table["interaction_pvalue"] = np.array(tests)[part]
    if not arm.any():
        labels = labels.iloc[:, :-1]
    labels = labels.assign(
        subgroup=subgroups.name, level=subgroups.labels.astype(object)[place].to_numpy()
    )
    return labels, table


def _interaction(effects: Contrasts, chosen: Bools, arm: Ints) -> float:
    """The p-value for equal effects of each arm, among those that have an estimate."""
    (weights, covariance), values = effects.loadings(), effects.values()
    chosen = chosen & np.isfinite(values) & np.isfinite(weights).all(axis=1)
    rows = np.eye(len(values))
    differences = np.concatenate([np.diff(rows[chosen & (arm == own)], axis=0) for own in set(arm)])
    if not len(differences):
        return np.nan
    moves = differences[:, chosen] @ weights[chosen]
    return wald(differences[:, chosen] @ values[chosen], moves @ covariance @ moves.T).pvalue


def _ordered(found: list[tuple[pd.DataFrame, pd.DataFrame]]) -> pd.DataFrame:
    """One table, with the rows of each transition, period and arm together."""
    labels, table = (pd.concat(own, ignore_index=True) for own in zip(*found, strict=True))
    levels = [level for own, _ in found for level in own["level"]]
    if any(not isinstance(own, bool) and own in (0, 1) for own in levels):
        # An index cannot tell True from 1, and would show both as whichever came first.
        levels = [str(own) if isinstance(own, bool) else own for own in levels]
    labels["level"] = pd.Series(levels, dtype=object)
    table = table.set_axis(pd.MultiIndex.from_frame(labels))
    if table.index.nlevels == 2:
        return table
    return table.iloc[np.argsort(table.index.droplevel([-2, -1]).factorize()[0], kind="stable")]
