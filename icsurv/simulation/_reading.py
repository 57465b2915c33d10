"""A simulated table, as the target of a planned analysis."""

from typing import cast

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from icsurv._estimators.gate import UnsuitableError, has_counts, has_states
from icsurv._estimators.protocol import Can, Model
from icsurv._targets.illness_death import IllnessDeathSurv
from icsurv._targets.interval import IntervalSurv
from icsurv._targets.multi_state import MultiStateSurv
from icsurv._targets.panel import PanelCounts
from icsurv._typing import Ints, Target
from icsurv.simulation._simulate import draws_counts


def check_analysis(truth: Model, analysis: Model) -> None:
    """Refuse one that cannot read what the truth gives."""
    if not has_states(truth):
        suits = not has_states(analysis) and (draws_counts(truth) or not has_counts(analysis))
        suits &= has_counts(analysis) or not has_counts(truth)
        remedy = "Use an estimator that takes the same target."
    elif Can.A_CHOICE_OF_GRAPH in analysis._traits.can:
        return
    elif has_states(analysis):
        exact = truth._examination().exact.tolist()
        suits = exact == [False, False, True] and all(a <= b for a, b in truth._graph().pairs)
        remedy = (
            "It needs three states without recovery, and the last alone in exact. Use MultiStateIC."
        )
    else:
        suits = not has_counts(analysis) and truth._graph().absorbing.tolist() == [False, True]
        remedy = "A model of one event needs two states and no way back. Use MultiStateIC."
    if not suits:
        raise UnsuitableError(
            f"{type(analysis).__name__} cannot analyse what this {type(truth).__name__} "
            f"simulates. {remedy}"
        )


def needs_exact_times(truth: Model, analysis: Model) -> bool:
    """Spells between repeated events are known only if every event is seen."""
    return truth._facts().repeats and not has_counts(analysis)


def read_table(table: pd.DataFrame, truth: Model, analysis: Model) -> tuple[Ints, Target]:
    """The subject of each row of the target, and the target. All have some follow-up."""
    if needs_exact_times(truth, analysis):
        y = IntervalSurv.from_episodes(
            table[table["time"] > table["start"]],
            subject="subject",
            start="start",
            stop="time",
            event="count",
            repeated=True,
        )[1]
        return y["subject"], y
    subject = table["subject"].to_numpy()
    table = table[np.bincount(subject)[subject] > 1]
    if has_counts(analysis):
        X, y = PanelCounts.from_visits(
            table,
            subject="subject",
            time="time",
            count="count",
            cumulative=False,
            death="death" if "death" in table else None,
            entry="first_visit",
        )
    elif not has_states(truth):
        X, y = _one_event(table)
    elif Can.A_CHOICE_OF_GRAPH in analysis._traits.can:
        X, y = _any_states(table, truth, analysis)
    else:
        X, y = _worst_so_far(table, truth, analysis)
    # The copy forgets the builder's index, which is not that of the user's X.
    return X.index.to_numpy(), y.copy()


def _one_event(table: pd.DataFrame) -> tuple[pd.DataFrame, Target]:
    return IntervalSurv.from_visits(
        table, subject="subject", time="time", status="status", entry="first_visit"
    )


def _any_states(table: pd.DataFrame, truth: Model, analysis: Model) -> tuple[pd.DataFrame, Target]:
    graph, exact = truth._graph(), truth._examination().exact
    options = cast(BaseEstimator, analysis).get_params()
    if not (options["misclassification"] or options["informative_visits"]):
        # Such an analysis takes the first absorbing state that is found for the end.
        is_end = table["state"].isin([graph.states[k] for k in np.flatnonzero(graph.absorbing)])
        table = table[is_end.groupby(table["subject"]).cumsum() == is_end]
    return MultiStateSurv.from_visits(
        table,
        subject="subject",
        time="time",
        state="state",
        exact=bool(exact.all()) or [graph.states[k] for k in np.flatnonzero(exact)],
        observed="observed" if "observed" in table else None,
        certain="certain" if "certain" in table else None,
        prompted="prompted" if "prompted" in table else None,
    )


def _worst_so_far(
    table: pd.DataFrame, truth: Model, analysis: Model
) -> tuple[pd.DataFrame, Target]:
    """An analysis that knows of no test errors takes the first positive test for the event."""
    place = pd.Index(truth._graph().states).get_indexer(table["state"])
    worst = pd.Series(place, table.index).groupby(table["subject"]).cummax().where(place >= 0)
    if has_states(analysis):
        return IllnessDeathSurv.from_visits(
            table.assign(state=worst),
            subject="subject",
            time="time",
            state="state",
            entry="first_visit",
        )
    # Whoever is found ill on entering was never at risk.
    at_risk = worst.groupby(table["subject"]).transform("first") == 0
    X, y = _one_event(table.assign(status=worst)[at_risk])
    if truth._examination().exact[1]:
        left = np.where(np.isfinite(y["right"]), y["right"], y["left"])
        y = IntervalSurv.from_arrays(left, y["right"], y["entry"])
    return X, y
