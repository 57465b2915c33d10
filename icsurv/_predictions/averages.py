"""The mean of some subjects' predictions."""

from dataclasses import dataclass

import numpy as np

from icsurv._predictions.cautions import require_covariance
from icsurv._predictions.forecast import Forecast
from icsurv._predictions.quantities import Quadrature
from icsurv._typing import Floats


@dataclass(frozen=True)
class Averaging:
    """At which `times`, under weights that add up to 1, and whether up to them or with limits."""

    times: Floats
    weight: Floats
    area: bool
    uncertain: bool


@dataclass(frozen=True)
class Average:
    """The `mean` at each time, its `gradient`, the `most` that it can be, and the covariance.

    If the curves are `smooth`, its limits keep within the `farthest_reach`.
    """

    mean: Floats
    gradient: Floats
    most: Floats | float | None
    covariance: Floats
    smooth: bool = False


def average_curves(forecast: Forecast, asked: Averaging, counts: bool) -> Average:
    """Of survival, or with `counts` of the curves themselves."""
    times, weight, area, uncertain = asked.times, asked.weight, asked.area, asked.uncertain
    covariance = require_covariance(forecast.covariance) if uncertain else np.empty((0, 0))
    curves, changes = forecast.spread() if area else (forecast.curves, times)
    when = forecast.read_horizons(times) if area else forecast.read(times, not counts)
    mean, gradient = np.zeros(len(when)), np.zeros((len(when), len(covariance)))
    n_nodes = 3 * (len(changes) + 40) if area else len(when)
    for rows, some in curves.batches(
        n_nodes * (1 if curves.sums_gradients else len(covariance) + 1)
    ):
        rule = Quadrature.over(some, changes, forecast.first, when) if area else None
        nodes = when if rule is None else rule.nodes
        values = rule.of(some) if rule else some.at(when) if counts else np.exp(-some.at(when))
        terms = weight[rows, None] * values
        totals = terms.sum(axis=0)[:, None]
        if uncertain:
            with np.errstate(invalid="ignore"):
                slopes = weight[rows, None] + 0 * nodes if counts else -terms
                totals = np.hstack([totals, some.total_gradient(nodes, slopes)])
        totals = totals if rule is None else rule.areas(totals, 0)
        mean, gradient = mean + totals[:, 0], gradient + totals[:, 1:]
    most = np.maximum(when - forecast.first, 0)[:, None] if area else None if counts else 1.0
    return Average(mean, gradient, most, covariance, forecast.smooth)
