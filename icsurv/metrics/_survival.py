"""Scores of predicted survival probabilities."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from icsurv._baselines.graph import Pair
from icsurv._predictions.functions import Prediction, read_times
from icsurv._predictions.held_out import held_out_log_likelihood, learn_score_rule
from icsurv._support.levels import notes_level
from icsurv._support.parameters import check_number
from icsurv._support.resources import frugal
from icsurv._targets.columns import as_weights, refuse_rows
from icsurv._targets.interval import as_interval_target
from icsurv._targets.order import same_order
from icsurv._typing import Floats, Target
from icsurv.metrics._entries import Process, States
from icsurv.metrics._measures import area, benefit, brier
from icsurv.metrics._scoring import Event, Scores


@same_order
def log_likelihood(
    y_train: Target,
    y: Target,
    survival: ArrayLike,
    times: ArrayLike,
    sample_weight: ArrayLike | None = None,
) -> float:
    """Return the mean held-out log-likelihood of survival curves from any model.

    This is the rule of the estimators' ``score``, so a model from another library, such as one
    fitted to imputed times, can be compared with them. The cumulative hazard is interpolated
    linearly from 0 through the given times, and goes on at its mean rate after them. A fall to
    a probability of 0 is read as one by the factor 1 / (n + 1), for n training subjects.

    Parameters
    ----------
    y_train, y : structured arrays
        The intervals of the training subjects, and of those to score.
    survival : array-like of shape (n_samples, n_times)
        The predicted probabilities for `y`. A step function should be given at only about
        ``n ** (1 / 3)`` times, or it leaves many intervals with no probability.
    times : array-like of shape (n_times,)
        Positive and increasing.
    sample_weight : array-like of shape (n_samples,), optional
        Frequency weights for `y`.

    Returns
    -------
    score : float
        Higher is better.

    Examples
    --------
    >>> from icsurv import IntervalSurv
    >>> from icsurv.metrics import log_likelihood
    >>> y = IntervalSurv.from_arrays([0, 1] * 500, [1, None] * 500)
    >>> round(log_likelihood(y, y[:2], [[0.5], [0.5]], times=[1]), 3)
    -0.693
    """
    train, y, when = as_interval_target(y_train), as_interval_target(y), _increasing(times)
    weight, chances = as_weights(sample_weight, y), _read_survival(survival, y, when)
    if when[0] == 0:
        when, chances = when[1:], chances[:, 1:]
    if not len(when):
        raise ValueError("times must hold a time after 0.")
    refuse_rows(
        np.any(np.diff(chances) > 1e-9, axis=1), "survival rises", "Give survival, not risk."
    )
    rule = learn_score_rule(train, np.ones(len(train)))
    with np.errstate(divide="ignore", invalid="ignore"):
        growth = -np.diff(np.log(chances), prepend=0)
    growth[~np.isfinite(growth)] = -np.log(rule["mixing"])
    levels = np.column_stack([np.zeros(len(y)), growth.cumsum(axis=1)])
    knots, rows = np.append(0, when), np.arange(len(y))

    def hazard(t: Floats) -> Floats:
        piece = np.minimum(knots.searchsorted(t, "right"), len(when)) - 1
        share = (t - knots[piece]) / np.diff(knots)[piece]
        inside = (1 - share) * levels[rows, piece] + share * levels[rows, piece + 1]
        return np.where(t > when[-1], levels[:, -1] * t / when[-1], inside)

    terms = held_out_log_likelihood(lambda s, t: np.maximum(hazard(t) - hazard(s), 0), y, rule)
    return float(np.average(terms, weights=weight))


@same_order
@frugal()
def brier_score(
    y: Target,
    survival: ArrayLike,
    times: ArrayLike,
    sample_weight: ArrayLike | None = None,
    *,
    since_entry: bool = False,
    endpoint: str | None = None,
    state: States = None,
    graph: Sequence[Pair] | None = None,
    level: float | None = None,
) -> Prediction:
    r"""Estimate the mean squared error of predicted survival probabilities at each time.

    The quantity estimated is :math:`E\,(1\{T > t\} - S(t \mid X))^2`. Where a subject's interval
    holds t, its status is unknown and is averaged over. The chances for that come from the
    outcomes alone: subjects are ranked by their prediction and cut into about ``n ** (1 / 3) / 2``
    groups, each with its own Turnbull estimate, or for progression-free survival its own
    illness-death rates. So a model gains nothing by being sure of itself. Without censoring, this
    is the ordinary Brier score.

    With `state`, T is the time of first entering that state. Each subject's chance of having done
    so comes from its whole history, under Markov rates that are fitted to these subjects and vary
    with the rank of the prediction. That allows for an illness that no visit saw before a death.

    Visits must be unrelated to the event among subjects with like predictions. With delayed entry
    the groups are cut by the time of entry too. If many entered so long before t that nobody was
    followed for as long, they are left out, with a warning.

    Parameters
    ----------
    y : structured array of shape (n_samples,)
        From `IntervalSurv`, `IllnessDeathSurv` or `MultiStateSurv`, or a scikit-survival
        ``(event, time)`` array.
    survival : array-like of shape (n_samples, n_times)
        Predicted probabilities of being event-free. With delayed entry they must be conditional
        on each subject's entry, and a subject counts only from then on.
    times : array-like of shape (n_times,)
        The times of its columns.
    sample_weight : array-like of shape (n_samples,), optional
        Frequency or sampling weights. Their scale has no effect.
    since_entry : bool, default=False
        Count the times from each subject's own entry, as in a five-year risk on the age scale.
    endpoint : {"progression_free", "overall"}, optional
        The event of an illness-death target, which must be the one that was predicted. Those who
        enter progressed count only for the second. Without it the first is scored, with a warning,
        because ``predict_survival_function`` gives the second by default.
    state : label or list of them, optional
        In place of `endpoint`, score the risk of having entered this state, or any of these.
        `survival` is then 1 less that risk. Those who died without entering it are non-cases, and
        those who start in it or have no way to it do not count. Progression is state 1 of an
        illness-death target.
    graph : list of (from, to) pairs, optional
        With `state`, the direct moves, as in `MultiStateIC`. Illness-death and competing-risks
        targets know their own. The visits are taken to be free of error.
    level : float, optional
        Also return confidence limits at this level. They allow for the estimated statuses, and take
        the predictions as fixed and each row as one independent subject, whatever its weight.

    Returns
    -------
    scores : ndarray of shape (n_times,)
        Lower is better. With `level`, three such arrays: the estimates, the lower limits and the
        upper.

    Examples
    --------
    >>> from icsurv import IntervalSurv
    >>> from icsurv.metrics import brier_score
    >>> brier_score(IntervalSurv.from_arrays([0, 3], [1, 4]), [[0.2], [0.6]], times=[2]).round(2)
    array([0.1])
    """
    event, when = Event.read(y, sample_weight, endpoint, state, Process(graph)), read_times(times)
    chances = _read_survival(survival, y, when)
    return _as_arrays(event.score(brier, chances, when, since_entry, level), level)


@same_order
@frugal()
def cumulative_dynamic_auc(
    y: Target,
    risk: ArrayLike,
    times: ArrayLike,
    sample_weight: ArrayLike | None = None,
    *,
    since_entry: bool = False,
    endpoint: str | None = None,
    state: States = None,
    graph: Sequence[Pair] | None = None,
    level: float | None = None,
) -> Prediction:
    """Estimate, at each time, the chance that a subject with the event outranks one without.

    Equal risks count half. An unknown status is averaged over as in `brier_score`, where
    scikit-survival weights by the chance of censoring. Without censoring the two are equal.

    Parameters
    ----------
    y, times, sample_weight, since_entry, endpoint, state, graph, level
        As in `brier_score`.
    risk : array-like of shape (n_samples,) or (n_samples, n_times)
        Higher for earlier events. With delayed entry, use the chance of the event since entry.

    Returns
    -------
    areas : ndarray of shape (n_times,)
        0.5 for a random order. With `level`, also the lower limits and the upper.

    Examples
    --------
    >>> from icsurv import IntervalSurv
    >>> from icsurv.metrics import cumulative_dynamic_auc
    >>> y = IntervalSurv.from_arrays([0, 3, 4], [1, 4, None])
    >>> cumulative_dynamic_auc(y, risk=[2, 1, 3], times=[2])
    array([0.5])
    """
    event, when = Event.read(y, sample_weight, endpoint, state, Process(graph)), read_times(times)
    scores = np.asarray(risk, dtype=float)
    if scores.shape not in [(len(y),), (len(y), len(when))]:
        raise ValueError(
            f"risk must have the shape ({len(y)},) or ({len(y)}, {len(when)}), not {scores.shape}."
        )
    scores = np.broadcast_to(scores.reshape(len(y), -1), (len(y), len(when)))
    refuse_rows(np.any(np.isnan(scores), axis=1), "risk is NaN", "Give every subject a score.")
    return _as_arrays(areas(event, scores, when, since_entry, level), level)


def areas(
    event: Event, risk: Floats, times: Floats, since_entry: bool, level: float | None = None
) -> Scores:
    found = event.score(area, risk, times, since_entry, level)
    for time in times[np.isnan(found.values[:, 0])]:
        raise ValueError(
            f"By time {time:g} nobody, or everybody, has had the event. Choose another time."
        )
    return found


def _as_arrays(scores: Scores, level: float | None) -> Prediction:
    if level is None:
        return scores.values[:, 0]
    lower, upper = scores.limits(level)
    return scores.values[:, 0], lower[:, 0], upper[:, 0]


@same_order
@frugal()
def integrated_brier_score(
    y: Target,
    survival: ArrayLike,
    times: ArrayLike,
    sample_weight: ArrayLike | None = None,
    *,
    since_entry: bool = False,
    endpoint: str | None = None,
    state: States = None,
    graph: Sequence[Pair] | None = None,
    level: float | None = None,
) -> float | tuple[float, ...]:
    """Average `brier_score` from the first of the times to the last, by the trapezoidal rule.

    Parameters
    ----------
    y, survival, times, sample_weight, since_entry, endpoint, state, graph, level
        As in `brier_score`. There must be two or more times, in increasing order.

    Returns
    -------
    score : float
        Lower is better. With `level`, three numbers: the estimate and its two limits.

    Examples
    --------
    >>> from icsurv import IntervalSurv
    >>> from icsurv.metrics import integrated_brier_score
    >>> y = IntervalSurv.from_arrays([0, 3], [1, 4])
    >>> integrated_brier_score(y, [[0.5, 0], [1, 0.5]], times=[1, 3])
    0.125
    """
    when, shares = trapezoid(times)
    event = Event.read(y, sample_weight, endpoint, state, Process(graph))
    scores = event.score(brier, _read_survival(survival, y, when), when, since_entry, level)
    mean = scores.combined(shares)
    if level is None:
        return mean.values.item()
    return tuple(own.item() for own in (mean.values, *mean.limits(level)))


def trapezoid(times: ArrayLike) -> tuple[Floats, Floats]:
    """The times, and the share of each in a mean over their span."""
    when = _increasing(times)
    if len(when) < 2:
        raise ValueError("An integral needs two or more times. For one, use brier_score.")
    return when, np.convolve(np.diff(when), [0.5, 0.5]) / np.ptp(when)


@same_order
@frugal()
@notes_level
def net_benefit(
    y: Target,
    risk: ArrayLike,
    time: float,
    thresholds: ArrayLike,
    sample_weight: ArrayLike | None = None,
    *,
    since_entry: bool = False,
    endpoint: str | None = None,
    state: States = None,
    graph: Sequence[Pair] | None = None,
    level: float | None = None,
) -> pd.DataFrame:
    """Estimate the net benefit of acting on the subjects whose risk is above each threshold.

    At a threshold p, it is the share of all subjects who are acted on and have the event by `time`,
    less p / (1 - p) times the share who are acted on and do not [1]_. Acting on nobody gives 0. An
    unknown status is averaged over as in `brier_score`.

    Parameters
    ----------
    y, sample_weight, since_entry, endpoint, state, graph, level
        As in `brier_score`.
    risk : array-like of shape (n_samples,)
        Predicted probabilities of the event by `time`, from each subject's entry.
    time : float
    thresholds : float or array-like
        Risks from 0 to below 1, at which acting would just be worth its harm.

    Returns
    -------
    table : DataFrame
        Indexed by threshold: the ``estimate``, with `level` its ``lower`` and ``upper`` limits, and
        the net benefit of acting on ``everyone``.

    References
    ----------
    .. [1] Vickers, A. J. and Elkin, E. B. (2006). Decision curve analysis: a novel method for
       evaluating prediction models. Medical Decision Making 26, 565-574.

    Examples
    --------
    >>> from icsurv import IntervalSurv
    >>> from icsurv.metrics import net_benefit
    >>> y = IntervalSurv.from_arrays([0, 1, 3, 4], [1, 2, 4, None])
    >>> net_benefit(y, [0.9, 0.4, 0.3, 0.1], time=2, thresholds=[0.2, 0.5])
               estimate  everyone
    threshold
    0.2          0.4375     0.375
    0.5          0.2500     0.000
    """
    event = Event.read(y, sample_weight, endpoint, state, Process(graph))
    return benefit_table(event, read_risk(risk, y), time, thresholds, since_entry, level)


def benefit_table(
    event: Event,
    risk: Floats,
    time: float,
    thresholds: ArrayLike,
    since_entry: bool,
    level: float | None,
) -> pd.DataFrame:
    check_number("time", time)
    cuts, when = read_thresholds(thresholds), np.array([float(time)])
    scores = event.score(partial(benefit, thresholds=cuts), risk[:, None], when, since_entry, level)
    columns = {"estimate": scores.values}
    if level is not None:
        columns["lower"], columns["upper"] = scores.limits(level, are_shares=False)
    own = {name: values[0, : len(cuts)] for name, values in columns.items()}
    everyone = scores.values[0, len(cuts) :]
    return pd.DataFrame(own | {"everyone": everyone}, pd.Index(cuts, name="threshold"))


def read_thresholds(thresholds: ArrayLike) -> Floats:
    cuts = np.atleast_1d(np.asarray(thresholds, dtype=float))
    if cuts.ndim > 1 or not len(cuts) or not ((cuts >= 0) & (cuts < 1)).all():
        raise ValueError(f"thresholds must be risks from 0 to below 1, not {thresholds!r}.")
    return cuts


def read_risk(risk: ArrayLike, y: Target) -> Floats:
    chances = np.asarray(risk, dtype=float)
    if chances.shape not in [(len(y),), (len(y), 1)]:
        raise ValueError(f"risk must have the shape ({len(y)},), not {chances.shape}.")
    chances = chances.ravel()
    refuse_rows(~((chances >= 0) & (chances <= 1)), "risk is not in [0, 1]", "Give probabilities.")
    return chances


def _increasing(times: ArrayLike) -> Floats:
    when = read_times(times)
    if not len(when) or (np.diff(when) <= 0).any():
        raise ValueError("times must be strictly increasing. Sort them and remove repeats.")
    return when


def _read_survival(survival: ArrayLike, y: Target, times: Floats) -> Floats:
    chances = np.asarray(survival)
    if chances.ndim == 1 and len(times) == 1:
        chances = chances[:, None]
    if chances.shape != (len(y), len(times)) or chances.dtype == object:
        raise ValueError(
            f"survival must be numbers of the shape ({len(y)}, {len(times)}), not {chances.dtype} "
            f"of {chances.shape}. Get it from predict_survival_function(X, times=times)."
        )
    valid = (chances >= 0) & (chances <= 1)
    refuse_rows(np.any(~valid, axis=1), "survival is not in [0, 1]", "Give probabilities.")
    return chances.astype(float)
