"""Scores of predicted survival probabilities."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from icsurv._predictions.functions import read_times
from icsurv._predictions.held_out import held_out_log_likelihood, learn_score_rule
from icsurv._support.alerts import warn
from icsurv._support.resources import frugal
from icsurv._targets.columns import as_weights, refuse_rows
from icsurv._targets.endpoints import Endpoint
from icsurv._targets.interval import as_interval_target
from icsurv._targets.order import same_order
from icsurv._targets.times import fields_of
from icsurv._typing import Floats, Target
from icsurv.metrics._statuses import Outcomes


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
) -> Floats:
    r"""Estimate the mean squared error of predicted survival probabilities at each time.

    The quantity estimated is :math:`E\,(1\{T > t\} - S(t \mid X))^2`. Where a subject's interval
    holds t, its status is unknown and is averaged over. The chances for that come from the
    outcomes alone: subjects are ranked by their prediction and cut into about ``n ** (1 / 3) / 2``
    groups, each with its own Turnbull estimate, or for progression-free survival its own
    illness-death rates. So a model gains nothing by being sure of itself. Without censoring, this
    is the ordinary Brier score.

    Visits must be unrelated to the event among subjects with like predictions. With delayed entry
    the groups are cut by the time of entry too. If many entered so long before t that nobody was
    followed for as long, they are left out, with a warning.

    Parameters
    ----------
    y : structured array of shape (n_samples,)
        From `IntervalSurv` or `IllnessDeathSurv`, or a scikit-survival ``(event, time)`` array.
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

    Returns
    -------
    scores : ndarray of shape (n_times,)
        Lower is better.

    Examples
    --------
    >>> from icsurv import IntervalSurv
    >>> from icsurv.metrics import brier_score
    >>> brier_score(IntervalSurv.from_arrays([0, 3], [1, 4]), [[0.2], [0.6]], times=[2]).round(2)
    array([0.1])
    """
    outcomes, when = _read_outcomes(y, sample_weight, endpoint), read_times(times)
    chances = _read_survival(survival, y, when)
    scores = [
        np.average(free * (1 - predicted) ** 2 + (1 - free) * predicted**2, weights=counted)
        for (free, counted), predicted in zip(
            outcomes.at(chances, when, since_entry), chances.T, strict=True
        )
    ]
    return np.array(scores)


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
) -> Floats:
    """Estimate, at each time, the chance that a subject with the event outranks one without.

    Equal risks count half. An unknown status is averaged over as in `brier_score`, where
    scikit-survival weights by the chance of censoring. Without censoring the two are equal.

    Parameters
    ----------
    y, times, sample_weight, since_entry, endpoint
        As in `brier_score`.
    risk : array-like of shape (n_samples,) or (n_samples, n_times)
        Higher for earlier events. With delayed entry, use the chance of the event since entry.

    Returns
    -------
    areas : ndarray of shape (n_times,)
        0.5 for a random order.

    Examples
    --------
    >>> from icsurv import IntervalSurv
    >>> from icsurv.metrics import cumulative_dynamic_auc
    >>> y = IntervalSurv.from_arrays([0, 3, 4], [1, 4, None])
    >>> cumulative_dynamic_auc(y, risk=[2, 1, 3], times=[2])
    array([0.5])
    """
    outcomes, when = _read_outcomes(y, sample_weight, endpoint), read_times(times)
    scores = np.asarray(risk, dtype=float)
    if scores.shape not in [(len(y),), (len(y), len(when))]:
        raise ValueError(
            f"risk must have the shape ({len(y)},) or ({len(y)}, {len(when)}), not {scores.shape}."
        )
    scores = np.broadcast_to(scores.reshape(len(y), -1), (len(y), len(when)))
    refuse_rows(np.any(np.isnan(scores), axis=1), "risk is NaN", "Give every subject a score.")
    areas = np.empty(len(when))
    for k, (free, counted) in enumerate(outcomes.at(scores, when, since_entry)):
        rank = np.unique(scores[:, k], return_inverse=True)[1]
        cases, controls = np.bincount(rank, counted * (1 - free)), np.bincount(rank, counted * free)
        if not cases.sum() * controls.sum() > 0:
            raise ValueError(
                f"By time {when[k]:g} nobody, or everybody, has had the event. Choose another time."
            )
        areas[k] = cases @ (controls.cumsum() - controls / 2) / (cases.sum() * controls.sum())
    return areas


def _read_outcomes(y: Target, sample_weight: ArrayLike | None, endpoint: str | None) -> Outcomes:
    event = Endpoint.read(y, "progression_free" if endpoint is None else endpoint)
    if endpoint is None and "death" in fields_of(y):
        warn(
            "unnamed_endpoint",
            "y holds progression and death, and is scored on progression-free survival, but "
            "predict_survival_function gives overall survival by default. Pass the same endpoint, "
            "'progression_free' or 'overall', to the prediction and to the metric.",
        )
    return Outcomes.of(event.intervals, event.states, as_weights(sample_weight, y) * event.at_risk)


@same_order
def integrated_brier_score(
    y: Target,
    survival: ArrayLike,
    times: ArrayLike,
    sample_weight: ArrayLike | None = None,
    *,
    since_entry: bool = False,
    endpoint: str | None = None,
) -> float:
    """Average `brier_score` from the first of the times to the last, by the trapezoidal rule.

    Parameters
    ----------
    y, survival, times, sample_weight, since_entry, endpoint
        As in `brier_score`. There must be two or more times, in increasing order.

    Returns
    -------
    score : float
        Lower is better.

    Examples
    --------
    >>> from icsurv import IntervalSurv
    >>> from icsurv.metrics import integrated_brier_score
    >>> y = IntervalSurv.from_arrays([0, 3], [1, 4])
    >>> integrated_brier_score(y, [[0.5, 0], [1, 0.5]], times=[1, 3])
    0.125
    """
    when = _increasing(times)
    if len(when) < 2:
        raise ValueError("An integral needs two or more times. For one, use brier_score.")
    scores = brier_score(
        y, survival, when, sample_weight, since_entry=since_entry, endpoint=endpoint
    )
    return float(np.trapezoid(scores, when) / (when[-1] - when[0]))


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
