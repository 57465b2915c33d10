"""The table of a trial's arms."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri

from icsurv._models.turnbull.area_errors import AreaErrors
from icsurv._predictions.cautions import require_covariance
from icsurv._predictions.limits import limits
from icsurv._predictions.observed import Observed
from icsurv._predictions.occupancy import Quantity
from icsurv._problems.interval import without_covariates
from icsurv._support.levels import notes_level
from icsurv._support.parameters import check_number
from icsurv._support.resources import frugal
from icsurv._targets.order import same_order
from icsurv._typing import Floats, Ints, Target
from icsurv.stats._group_curves import GroupCurves


@same_order
@frugal()
@notes_level
def group_table(
    y: Target,
    groups: ArrayLike,
    *,
    horizon: float | None = None,
    level: float = 0.95,
    start: float | None = None,
    endpoint: str = "progression_free",
    sample_weight: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
    weight_type: str = "frequency",
) -> pd.DataFrame:
    """Summarise each group by its median and its restricted mean, and compare the means.

    For one event these are Turnbull's. The median is the right end of the innermost interval that
    holds it, so with scheduled visits it is the time of a visit, and late. Its limits invert the
    likelihood ratio. The restricted mean spreads each interval's mass evenly, and its limits allow
    for the mass lying anywhere between the visits. On right-censored data both are Kaplan-Meier's.
    There is a warning if the groups are seen at different times, which alone parts the medians.

    Progression-free survival comes from the illness-death likelihood, with smooth rates for each
    group. That allows for deaths between visits, and after the last one.

    Parameters
    ----------
    y : structured array of shape (n_samples,)
        From `IntervalSurv` or `IllnessDeathSurv`, or a scikit-survival ``(event, time)`` array.
    groups : array-like of shape (n_samples,)
        Each subject's label.
    horizon : float, optional
        Where the restricted means end. By default, the last time that every group reaches.
    level : float, default=0.95
        Confidence level.
    start : float, optional
        Condition on being event-free at this time. With delayed entry it is by default the first
        at which every group is observed.
    endpoint : {"progression_free", "overall"}, default="progression_free"
        The event of an illness-death target. Those who enter progressed count only for the second.
    sample_weight : array-like of shape (n_samples,), optional
    cluster : array-like of shape (n_samples,) or DataFrame, optional
        Labels, or combinations of them, that group dependent rows. The limits then come from a
        sandwich, and those of Turnbull's median from the effective sample size that it implies.
    weight_type : {"frequency", "sampling"}, default="frequency"
        Whether a weight counts subjects, or is the inverse of the chance of being sampled. Sampling
        weights call for a sandwich too, and their scale has no effect.

    Returns
    -------
    table : DataFrame
        One row per group: ``subjects`` and ``events`` in the sample; ``median`` and
        ``restricted_mean``; ``start`` and ``horizon``; and the ``difference`` of the restricted
        mean from the first group's. Limits have ``_lower`` and ``_upper`` after these names. A
        median or limit that is not reached is ``inf``.

    Examples
    --------
    >>> from icsurv.datasets import load_breast_cosmesis
    >>> from icsurv.stats import group_table
    >>> X, y = load_breast_cosmesis()
    >>> table = group_table(y, X["chemotherapy"], horizon=36)
    >>> table[["subjects", "events", "median", "restricted_mean", "difference"]].round(1)
                  subjects  events  median  restricted_mean  difference
    chemotherapy
    0                   46      21    40.0             27.5         0.0
    1                   49      37    20.0             23.1        -4.4
    """
    check_number("level", level, below=1)
    curves = GroupCurves.read(
        y,
        groups,
        endpoint=endpoint,
        start=start,
        sample_weight=sample_weight,
        cluster=cluster,
        weight_type=weight_type,
    )
    first = curves.start or 0.0
    horizon = float(curves.last_times().min()) if horizon is None else horizon
    check_number("horizon", horizon)
    if horizon <= first:
        raise ValueError(f"The horizon {horizon:g} must come after the start, at {first:g}.")

    curves.warn_of_visits(
        "Fit CoxPHIC(baseline='smooth') with the groups as strata, and use its predict_quantile "
        "and marginal_contrast."
    )
    medians, means, covariance = _summarise(curves, horizon, level)
    variance, sample = covariance.diagonal(), curves.sample
    lower, upper = limits(means, np.sqrt(variance), level, horizon - first)
    difference = means - means[0]
    spread = np.append(0, (variance + variance[0] - 2 * covariance[0])[1:])
    reach = ndtri((1 + level) / 2) * np.sqrt(spread.clip(0))
    counts = [
        np.bincount(sample.group, sample.copies * counted)
        for counted in (1, np.isfinite(curves.y["right"]))
    ]
    kind = float if (sample.copies % 1).any() else int
    columns = {
        "subjects": counts[0].astype(kind),
        "events": counts[1].astype(kind),
        "median": medians[0],
        "median_lower": medians[1],
        "median_upper": medians[2],
        "restricted_mean": means,
        "restricted_mean_lower": np.where(np.isnan(variance), np.nan, lower),
        "restricted_mean_upper": upper,
        "start": first,
        "horizon": float(horizon),
        "difference": difference,
        "difference_lower": difference - reach,
        "difference_upper": difference + reach,
    }
    return pd.DataFrame(columns, sample.labels)


def _summarise(curves: GroupCurves, horizon: float, level: float) -> tuple[Floats, Floats, Floats]:
    """The medians and their limits in rows, the restricted means, and their covariance."""
    n = len(curves.sample.labels)
    medians, means, covariance = np.empty((3, n)), np.empty(n), np.zeros((n, n))
    for places, part in curves.parts():
        method = _by_turnbull if part.states is None else _by_illness_death
        found = method(part, horizon, level)
        medians[:, places], means[places], covariance[np.ix_(places, places)] = found
    return medians, means, covariance


def _by_illness_death(
    curves: GroupCurves, horizon: float, level: float
) -> tuple[Floats, Floats, Floats]:
    (model, rows), when = curves.illness_death(), np.array([float(horizon)])
    course = model._course(rows)
    forecast = course.endpoint("progression_free").given(curves.start)
    forecast.read_horizons(when)
    subjects = course.subjects.since(forecast.first, 0).following(Quantity.TIME)
    gradients = np.concatenate(list(subjects.gradients(when)))[:, 0, 0]
    return (
        np.array(forecast.quantiles(0.5, level))[..., 0],
        subjects.at(when)[:, 0, 0],
        gradients @ require_covariance(course.covariance) @ gradients.T,
    )


def _by_turnbull(
    curves: GroupCurves, horizon: float, level: float
) -> tuple[Floats, Floats, Floats]:
    """A group with no events has no likelihood to set limits by."""
    sample, first, n_groups = curves.sample, curves.start or 0.0, len(curves.sample.labels)
    medians = np.tile([[np.inf], [np.nan], [np.inf]], n_groups)
    means, influence = np.full(n_groups, horizon - first), np.zeros((len(sample.rows), n_groups))
    variance = np.full(n_groups, np.nan)
    for k, (members, last) in enumerate(zip(sample.members(), curves.last_times(), strict=True)):
        members = curves.informative(members)
        if not np.isfinite(curves.y["right"][members]).any():
            Observed.throughout(1, first, last).warn_of_late(np.array([horizon]), "horizon")
            continue
        model = curves.turnbull(members)
        forecast = model._forecast(None).given(curves.start).allowing_for_gaps()
        means[k] = np.ravel(forecast.restricted_means([horizon], None))[0]
        middle = np.ravel(forecast.unwarned().quantiles([0.35, 0.65], None))
        if not middle[0] < middle[1] < np.inf:
            middle = np.array([first, horizon])
        problem = without_covariates(curves.y[members], sample.weight[members])
        areas = AreaErrors.of(problem, first, np.append(horizon, middle))
        variance[k] = areas.unplaced[0] if sample.needs_sandwich else areas.errors[0] ** 2
        influence[members, k] = areas.influence[:, 0]
        if sample.needs_sandwich:
            model = curves.turnbull(members, _design_effect(curves, members, areas))
        medians[:, k] = np.ravel(model.predict_quantile(start=curves.start, level=level))
    covariance = np.diag(variance)
    if sample.needs_sandwich:
        covariance += sample.units.corrected_variance(influence, sample.weight)
    return medians, means, covariance


def _design_effect(curves: GroupCurves, members: Ints, areas: AreaErrors) -> float:
    """The sandwich over the plain variance, for the area between the last two times."""
    sample, between = curves.sample.take(members), np.array([0, -1, 1])
    if sample.cluster is not None and not sample.cluster.any():
        label = sample.labels[sample.group[0]]
        raise ValueError(f"Group {label!r} is a single cluster, so its variance is unknown.")
    plain = between @ areas.covariance @ between
    moves = (areas.influence @ between)[:, None]
    sandwich = sample.units.corrected_variance(moves, sample.weight).item()
    return sandwich / plain if min(plain, sandwich) > 0 else 1.0
