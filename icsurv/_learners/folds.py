"""Set subjects aside, to judge a fit by."""

from numbers import Integral
from typing import Any

import numpy as np
from sklearn.model_selection import check_cv
from sklearn.utils import check_random_state

from icsurv._design.regression import Sample
from icsurv._learners.cohort import Cohort
from icsurv._support.parameters import check_count
from icsurv._typing import Floats, Ints

Split = tuple[Ints, Ints]


def split(
    cv: Any, X: Any, sample: Sample, cohort: Cohort, cluster: Ints | None, random_state: Any
) -> list[Split]:
    """The training and test rows of each fold. A splitter counts the rows as they were given."""
    if isinstance(cv, Integral):
        check_count("cv", cv, 2)
        fold = np.floor(_places(cohort, cluster, int(cv), random_state) * int(cv))
        splits = [_sides(fold == k) for k in np.unique(fold)]
    else:
        position = np.full(sample.n_given, -1)
        position[sample.rows] = np.arange(len(sample.rows))
        event, groups = np.zeros(sample.n_given, dtype=bool), None
        event[sample.rows] = cohort.has_event
        splitter = check_cv(cv)
        routing = getattr(splitter, "get_metadata_routing", None)
        if routing and routing().consumes("split", ["groups"]):
            if cluster is None:
                raise ValueError("This cv needs groups. Put them in X, and name them in cluster.")
            groups = np.where(position < 0, -1, cluster[position])
        found = ((position[a], position[b]) for a, b in splitter.split(X, event, groups))
        splits = [(train[train >= 0], test[test >= 0]) for train, test in found]
    return _checked(splits, cohort, "Give one penalty in alphas, or set cv=None.")


def hold_out(share: float, cohort: Cohort, cluster: Ints | None, random_state: Any) -> Split:
    """Training and test rows, of which the test rows have about the `share`."""
    held = _places(cohort, cluster, 1 / share, random_state) < share
    return _checked([_sides(held)], cohort, "Set early_stopping=False, and choose max_iter.")[0]


def _sides(held: np.ndarray) -> Split:
    return np.flatnonzero(~held), np.flatnonzero(held)


def _places(cohort: Cohort, cluster: Ints | None, period: float, random_state: Any) -> Floats:
    """Deal the rows, or whole clusters, around [0, 1), so that any arc has similar outcomes."""
    unit = np.arange(len(cohort.weight)) if cluster is None else cluster
    size = np.bincount(unit)
    order = np.lexsort([np.bincount(unit, key) / size for key in cohort.sorting_keys()])
    turn = np.arange(len(order)) / period + 0.5 / period
    if random_state is not None:
        # Shuffle within each round of the deal, which keeps the balance.
        noise = check_random_state(random_state).random_sample(len(order))
        order = order[np.lexsort([noise, np.floor(turn)])]
    places = np.empty(len(order))
    places[order] = turn % 1
    return places[unit]


def _checked(splits: list[Split], cohort: Cohort, remedy: str) -> list[Split]:
    event = cohort.has_event
    splits = [(train, test) for train, test in splits if len(test)]
    usable = (cohort.can_be_fitted(train) for train, _ in splits)
    if not splits or not all(usable):
        raise ValueError(
            f"With {event.sum()} event(s) in {len(event)} sample(s), holding some out leaves no "
            f"event to learn from, or no follow-up, or nobody to test on. {remedy}"
        )
    return splits
