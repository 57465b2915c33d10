"""One table for any prediction of any model."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence, Sized
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from icsurv._estimators.gate import has_states, read_level, require_deaths, require_model
from icsurv._estimators.protocol import Model
from icsurv._predictions.functions import check_size, read_shares, read_start
from icsurv._predictions.questions import ENDED_BY_DEATH, FOLLOWED, OF_DEATH, OF_SURVIVAL, Question
from icsurv._support.alerts import once_each
from icsurv._support.levels import notes_level
from icsurv._support.parameters import check_flag, check_option
from icsurv._support.resources import frugal
from icsurv._support.wrappers import unwrap
from icsurv._targets.columns import as_weights
from icsurv._targets.order import same_order
from icsurv._typing import Bools, Floats, Target
from icsurv.stats._population import population_shares
from icsurv.stats._table_answers import Subjects, by_differences, by_method
from icsurv.stats._table_input import Labels, State, check_labels, latest_spells, read_own_times

_OF_COUNTS = ("mean", "hazard", "value")
_UNTIL_DEATH = "mean_until_death"
_QUANTITIES = (*OF_SURVIVAL, *FOLLOWED, "hazard", "sojourn", "value")


@same_order
@frugal()
@notes_level
def predict_table(
    model: BaseEstimator,
    X: Any,
    quantity: str,
    times: ArrayLike | None = None,
    *,
    start: ArrayLike | None = None,
    state: State = None,
    endpoint: Hashable = None,
    q: ArrayLike = 0.5,
    history: Target | None = None,
    values: Mapping[Hashable, float] | None = None,
    discount: float = 0.0,
    average: bool = False,
    sample_weight: ArrayLike | None = None,
    simultaneous: bool = False,
    level: float | None = None,
) -> pd.DataFrame:
    """Tabulate a prediction, with the same meaning and labels whatever the model.

    A model of one event has the states ``"event-free"`` and ``"event"``, and the one move between
    them. Counts and repeated events have only that move.

    Parameters
    ----------
    model : fitted estimator, Pipeline or search
    X : array-like or DataFrame of shape (n_samples, n_features), or None
        Trajectories in it are followed.
    quantity : str
        - ``"survival"``, ``"risk"``: the chance of not having reached the endpoint, or of having.
          For counts with deaths, that is death.
        - ``"cumulative_hazard"``: minus the logarithm of that survival.
        - ``"quantile"``: the time by which that risk is `q`.
        - ``"hazard"``: the rate of each transition, or of an `endpoint` that is named.
        - ``"state"``: the chance of being in each state.
        - ``"incidence"``: the chance of having been in each state.
        - ``"restricted_mean"``: the mean time in each state, or before an `endpoint` that is named.
          For one event it is the mean time without it.
        - ``"sojourn"``: the mean length of one stay in each state.
        - ``"mean"``: the mean number of times that each move is made. For counts it is the mean if
          nobody died.
        - ``"mean_until_death"``: for counts with deaths, the mean count that people do have.
        - ``"value"``: the mean total of the `values`. Counts with deaths have theirs until death.
    times : array-like of shape (n_times,) or (n_samples, n_times), optional
        Since the origin. A row of them for each subject suits those who start at different times,
        as in ``ages[:, None] + [5, 10]``. They may be ``inf``, except for a hazard or for what
        depends on the deaths that end counts.
        Curves have the model's ``unique_times_`` by default.
    start : float or array-like of shape (n_samples,), optional
        The time from which everything counts. By default it is the earliest entry.
    state : label, array-like of shape (n_samples,), dict or DataFrame, optional
        The state at `start`: one for all, one for each row, or the probability of each state by its
        label. By default it is the first. A survival without a `state` is conditional only on not
        having reached the endpoint by `start`.
    endpoint : label or list of them, optional
        For several states, as in ``predict_survival_function``. By default it is death.
    q : float or array-like, default=0.5
    history : structured array of shape (n_samples,), optional
        A target with each row's visits so far, in place of `start` and `state`. The prediction
        starts at the end of them, from all that they tell of the true state and of a frailty. For
        repeated events, give all of a subject's spells. The table then has only its last.
    values : dict, optional
        ``{state: amount per unit of time, (from, to): amount per move}``.
    discount : float, default=0
        The continuous rate at which values are discounted from the start. For 3.5% a year, it is
        ``np.log(1.035)``.
    average : bool, default=False
        Predict for the rows as one population. Its quantile and cumulative hazard are those of its
        mean survival. The limits take the rows as fixed. For repeated events, the rows with one
        label in the cluster column count as one subject.
    sample_weight : array-like of shape (n_samples,), optional
        Weights for the average.
    simultaneous : bool, default=False
        Give for each curve a band that holds at all its `times` at once.
    level : float, optional
        Also give confidence limits at this level.

    Returns
    -------
    table : DataFrame
        A long table: ``row`` with the index of X, ``time`` or ``q``, ``state`` or ``transition`` if
        there are several, ``estimate``, and with `level` ``lower`` and ``upper``. An average has no
        ``row``, and its ``time`` is the mean of the rows' own. A mean until death is followed by
        the ``risk_of_death``, since dying sooner lowers it.

    Examples
    --------
    >>> from icsurv import IllnessDeathSieve, stats
    >>> from icsurv.datasets import load_heart_transplant
    >>> X, y = load_heart_transplant()
    >>> model = IllnessDeathSieve().fit(X, y)
    >>> utility = {0: 0.9, 1: 0.6}
    >>> stats.predict_table(
    ...     model, X, "value", [10], values=utility, discount=0.035, average=True, level=0.95
    ... ).round(1)
       time  estimate  lower  upper
    0  10.0       5.4    5.2    5.6
    """
    check_labels(X, history, times)
    inner, rows = unwrap(model, X)
    fitted = require_model(inner, "predict_table")
    labels, n_rows = Labels.of(fitted), _count_rows(X, history, start, state)
    _check_quantity(quantity, labels, fitted)
    _refuse_idle(
        quantity,
        times=times is not None and quantity in ("quantile", "sojourn"),
        q=quantity != "quantile" and not np.array_equal(q, 0.5),
        values=values is not None and quantity != "value",
        discount=discount != 0 and quantity != "value",
        endpoint=endpoint is not None
        and quantity not in (*OF_SURVIVAL, "hazard", "restricted_mean"),
        simultaneous=simultaneous and quantity in ("quantile", "sojourn"),
    )
    if endpoint is not None and not has_states(fitted):
        if fitted._facts().has_deaths:
            raise ValueError(
                "Counts with deaths take no endpoint. Leave it out: their 'risk' and 'survival' "
                "are those of death, and the other quantities are of the counted events."
            )
        raise ValueError(f"{type(inner).__name__} has only one kind of event. Leave out endpoint.")
    if history is not None and not (start is None and state is None):
        raise ValueError("history gives each row its start and state. Leave those out.")
    level = read_level(fitted, level, simultaneous)

    latest = latest_spells(fitted, rows, history)
    is_one_curve = endpoint is not None or not has_states(fitted)
    question = Question(
        quantity,
        of_endpoint=quantity in OF_SURVIVAL or (quantity == "restricted_mean" and is_one_curve),
        endpoint=endpoint,
        amounts=labels.amounts(values, discount) if quantity == "value" else None,
        weight=_read_weight(fitted, rows, average, sample_weight, n_rows, latest),
    )
    subjects = Subjects(rows, n_rows, start, state, history, labels)
    points = _read_points(fitted, quantity, times, q, subjects)
    check_size(n_rows, points.shape[-1], 3 * max(len(labels.moves), len(labels.states)))
    with once_each():
        found = by_method(fitted, subjects, question, points, level)
        if found is None:
            found = by_differences(fitted, subjects, question, points, level)
        further = {}
        if quantity == _UNTIL_DEATH:
            further["risk_of_death"] = question.mean(
                subjects.mortality(fitted).risks(points)
            ).ravel()
    axis, names = _last_axis(fitted, question, labels)
    row_names = X.index if isinstance(X, pd.DataFrame | pd.Series) else pd.RangeIndex(n_rows)
    if latest is not None and not average:
        found, row_names = [own[latest] for own in found], row_names[latest]
        points = points[latest] if points.ndim > 1 else points
    return _long_table(found, question, row_names, points, axis, names).assign(**further)


def _count_rows(X: Any, history: Target | None, start: ArrayLike | None, state: State) -> int:
    """A model without covariates needs no X, and then has as many rows as anything else has."""
    if X is not None:
        return int(np.shape(X)[0])
    given = [history, start, *(state.values() if isinstance(state, Mapping) else [state])]
    return max(
        (len(own) for own in given if isinstance(own, Sized) and not isinstance(own, str)),
        default=1,
    )


def _check_quantity(quantity: str, labels: Labels, model: Model) -> None:
    check_option("quantity", quantity, _QUANTITIES)
    if quantity == _UNTIL_DEATH:
        require_deaths(model, f"quantity={quantity!r}")
    others = _OF_COUNTS + (_UNTIL_DEATH, *OF_DEATH) * model._facts().has_deaths
    if not labels.states and quantity not in others:
        raise ValueError(
            f"This {type(model).__name__} is of counts or repeated events, which have no "
            f"{quantity!r}. Use one of {', '.join(map(repr, others))}."
        )


def _refuse_idle(quantity: str, **is_idle: bool) -> None:
    if idle := [name for name, own in is_idle.items() if own]:
        raise ValueError(f"quantity={quantity!r} takes no {' or '.join(idle)}. Leave that out.")


def _read_weight(
    model: Model,
    X: Any,
    average: bool,
    sample_weight: ArrayLike | None,
    n_rows: int,
    latest: Bools | None,
) -> Floats | None:
    check_flag("average", average)
    if not average:
        if sample_weight is not None:
            raise ValueError("sample_weight is for the mean over the rows. Pass average=True.")
        return None
    if latest is not None:
        weight = as_weights(sample_weight, latest) * latest
        return weight / weight.sum()
    return population_shares(model, X, n_rows, sample_weight, rows_differ=n_rows > 1)


def _read_points(
    model: Model, quantity: str, times: ArrayLike | None, q: ArrayLike, subjects: Subjects
) -> Floats:
    """What the second axis of the answer runs over."""
    if quantity == "quantile":
        return read_shares(q)
    if quantity == "sojourn":
        return np.full(1, np.inf)
    if times is not None:
        points = read_own_times(times, subjects.n_rows, quantity != "hazard")
        needs_deaths = quantity in (*ENDED_BY_DEATH, *OF_DEATH) and model._facts().has_deaths
        if needs_deaths and np.isinf(points).any():
            raise ValueError(
                "times cannot be infinite for counts with deaths. For a whole lifetime, fit "
                "baseline='weibull' or 'gompertz', and give later and later times until the "
                "estimate stops growing."
            )
        return points
    if quantity in ("value", "restricted_mean") or subjects.history is not None:
        raise ValueError(f"This {quantity!r} needs times: the horizons, counted from the origin.")
    facts = model._facts()
    first = (
        facts.origin
        if subjects.start is None
        else read_start(subjects.start, subjects.n_rows).max()
    )
    return np.union1d(first, facts.changes[facts.changes > first])


def _last_axis(model: Model, question: Question, labels: Labels) -> tuple[str, Sequence[Hashable]]:
    """The name of the table's column for it, if it has one, and its labels."""
    if question.of_endpoint or question.endpoint is not None or question.quantity == "value":
        return "", [None]
    if question.quantity in ("hazard", "mean", _UNTIL_DEATH):
        return "transition" * has_states(model), labels.moves
    return "state", labels.states


def _long_table(
    found: list[Floats],
    question: Question,
    rows: pd.Index,
    points: Floats,
    axis: str,
    names: Sequence[Hashable],
) -> pd.DataFrame:
    shape = found[0].shape
    row, _, place = np.indices(shape).reshape(3, -1)
    if question.weight is not None and points.ndim > 1:
        points = question.weight[question.weight > 0] @ points[question.weight > 0]
    columns = {
        "row": rows.to_flat_index()[row],
        "q" if question.quantity == "quantile" else "time": np.broadcast_to(
            points[..., None], shape
        ).ravel(),
        axis: pd.Index(list(names), tupleize_cols=False)[place],
    }
    columns |= zip(["estimate", "lower", "upper"], (own.ravel() for own in found), strict=False)
    unused = {"", "row" * (question.weight is not None), "time" * (question.quantity == "sojourn")}
    table = pd.DataFrame({name: own for name, own in columns.items() if name not in unused})
    if question.quantity == "mean" and axis:
        table = table[[source != target for source, target in table[axis]]]  # visits are no moves
    return table.reset_index(drop=True)
