"""Scores of predicted survival probabilities."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from icsurv._baselines.generators import Generators
from icsurv._predictions.functions import read_times
from icsurv._predictions.held_out import held_out_log_likelihood, learn_score_rule
from icsurv._predictions.multiplicative import Hazards
from icsurv._problems.interval import without_covariates
from icsurv._support.resources import frugal
from icsurv._targets.columns import as_weights, refuse_rows
from icsurv._targets.interval import as_interval_target
from icsurv._targets.times import tie_to
from icsurv._typing import Floats, Ints, Target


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


@frugal()
def brier_score(
    y: Target, survival: ArrayLike, times: ArrayLike, sample_weight: ArrayLike | None = None
) -> Floats:
    r"""Estimate the mean squared error of predicted survival probabilities at each time.

    The quantity estimated is :math:`E\,(1\{T > t\} - S(t \mid X))^2`. Where a subject's interval
    holds t, its status is unknown and is averaged over. The chances for that come from the
    outcomes alone: subjects are ranked by their prediction and cut into about ``n ** (1 / 3) / 2``
    groups, each with its own Turnbull estimate. So a model gains nothing by being sure of itself.
    Without censoring, this is the ordinary Brier score.

    Visits must be unrelated to the event among subjects with like predictions. Past the end of
    follow-up the score rests on an extrapolation.

    Parameters
    ----------
    y : structured array of shape (n_samples,)
        From `IntervalSurv`, or a scikit-survival ``(event, time)`` array. For illness-death, use
        `IntervalSurv.from_illness_death`.
    survival : array-like of shape (n_samples, n_times)
        Predicted probabilities of being event-free. With delayed entry they must be conditional
        on each subject's entry, and a subject counts only from then on.
    times : array-like of shape (n_times,)
        The times of its columns.
    sample_weight : array-like of shape (n_samples,), optional
        Frequency weights.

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
    y, when = as_interval_target(y), read_times(times)
    weight, chances = as_weights(sample_weight, y), _read_survival(survival, y, when)
    scores = np.empty(len(when))
    for k, (free, predicted, counted) in enumerate(_statuses(y, weight, chances, when)):
        errors = free * (1 - predicted) ** 2 + (1 - free) * predicted**2
        scores[k] = np.average(errors, weights=counted)
    return scores


@frugal()
def cumulative_dynamic_auc(
    y: Target, risk: ArrayLike, times: ArrayLike, sample_weight: ArrayLike | None = None
) -> Floats:
    """Estimate, at each time, the chance that a subject with the event outranks one without.

    Equal risks count half. An unknown status is averaged over as in `brier_score`, where
    scikit-survival weights by the chance of censoring. Without censoring the two are equal.

    Parameters
    ----------
    y, times, sample_weight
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
    y, when, scores = as_interval_target(y), read_times(times), np.asarray(risk, dtype=float)
    if scores.shape not in [(len(y),), (len(y), len(when))]:
        raise ValueError(
            f"risk must have the shape ({len(y)},) or ({len(y)}, {len(when)}), not {scores.shape}."
        )
    scores = np.broadcast_to(scores.reshape(len(y), -1), (len(y), len(when)))
    refuse_rows(np.any(np.isnan(scores), axis=1), "risk is NaN", "Give every subject a score.")
    areas = np.empty(len(when))
    for k, (free, own, counted) in enumerate(
        _statuses(y, as_weights(sample_weight, y), scores, when)
    ):
        rank = np.unique(own, return_inverse=True)[1]
        cases, controls = np.bincount(rank, counted * (1 - free)), np.bincount(rank, counted * free)
        if not cases.sum() * controls.sum() > 0:
            raise ValueError(
                f"By time {when[k]:g} nobody, or everybody, has had the event. Choose another time."
            )
        areas[k] = cases @ (controls.cumsum() - controls / 2) / (cases.sum() * controls.sum())
    return areas


def _statuses(
    y: Target, weight: Floats, predictions: Floats, times: Floats
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """At each time: the subjects' chances of being event-free, their predictions and weights."""
    y, weight, predictions = y[weight > 0], weight[weight > 0], predictions[weight > 0]
    times, fitted = tie_to(times, np.append(y["left"], y["right"])), None
    if times.min(initial=np.inf) < y["entry"].min():
        raise ValueError(f"Nobody has entered by time {times.min():g}. Choose later times.")
    for time, predicted in zip(times, predictions.T, strict=True):
        status = (time < y["right"]).astype(float)
        unknown = np.flatnonzero((y["left"] < time) & (time < y["right"]))
        if len(unknown):
            group = _rank_groups(predicted, weight)
            if fitted is None or not np.array_equal(group, fitted.generators.curve[0]):
                fitted = _group_curves(y, weight, group)
            status[unknown] = _chance_event_free(fitted.take(unknown), y[unknown], time)
        yield status, predicted, weight * (y["entry"] <= time)


def integrated_brier_score(
    y: Target, survival: ArrayLike, times: ArrayLike, sample_weight: ArrayLike | None = None
) -> float:
    """Average `brier_score` from the first of the times to the last, by the trapezoidal rule.

    Parameters
    ----------
    y, survival, times, sample_weight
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
    scores = brier_score(y, survival, when, sample_weight)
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


def _rank_groups(predicted: Floats, weight: Floats) -> Ints:
    """Number groups of about equal weight from 0, in order, with equal predictions together."""
    _, which = np.unique(predicted, return_inverse=True)
    sizes = np.bincount(which, weight)
    n_groups = np.ceil(weight.sum() ** (1 / 3) / 2 * (1 - 1e-9))
    group = np.floor(n_groups * (sizes.cumsum() - sizes / 2) / sizes.sum() * (1 - 1e-9))
    return np.unique(group, return_inverse=True)[1][which]


def _group_curves(y: Target, weight: Floats, group: Ints) -> Hazards:
    n_groups = int(group.max()) + 1
    generators = Generators.build(group, n_groups, np.empty((len(y), 0)), [])
    problem = without_covariates(y, weight, generators=generators)
    baseline = problem.baseline(problem.solve(), n_groups, [])
    return Hazards.plain(baseline, generators)


def _chance_event_free(hazards: Hazards, y: Target, time: float) -> Floats:
    """P(T > time), given that T is in an interval that holds the time."""
    event, now = np.isfinite(y["right"]), np.full(len(y), time)
    before = hazards.smoothed_between(y["left"], now)
    after = hazards.smoothed_between(now, np.where(event, y["right"], time))
    with np.errstate(invalid="ignore"):
        within = np.where(before + after > 0, np.expm1(-after) / np.expm1(-before - after), 0.5)
    return np.exp(-before) * np.where(event, within, 1)
