"""The error distributions of accelerated failure time models, by their hazards."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, gammainc, gammaincc, gammaln, log_ndtr

from icsurv._likelihoods.frailty_laws import STENCIL
from icsurv._models.parametric.jets import Jet
from icsurv._typing import Floats, Ints

_NEAR_NORMAL, _STEP = 5e-4, 4e-3
# At z: the cumulative hazard, the hazard, and the first two derivatives of its logarithm.
Distribution = Callable[[Floats], tuple[Floats, Floats, Floats | float, Floats | float]]


def _extreme_value(z: Floats) -> tuple[Floats, Floats, float, float]:
    hazard = np.exp(np.minimum(z, 300))
    return hazard, hazard, 1.0, 0.0


def _logistic(z: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    hazard, survival = expit(z), expit(-z)
    return np.logaddexp(0, z), hazard, survival, -hazard * survival


def _normal(z: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    cumulative = -log_ndtr(-z)
    hazard = np.exp(np.minimum(cumulative - z * z / 2, 300)) / np.sqrt(2 * np.pi)
    return cumulative, hazard, hazard - z, hazard * (hazard - z) - 1


def _away_from_normal(z: Floats, shape: Floats) -> Floats:
    k = shape**-2.0
    log_x = np.minimum(np.log(k) + shape * z, 300)
    x = np.exp(log_x)
    # Whichever tail is the smaller keeps its digits.
    is_low, small = x < k, np.empty(x.shape)
    small[is_low], small[~is_low] = (
        gammainc(k[is_low], x[is_low]),
        gammaincc(k[~is_low], x[~is_low]),
    )
    tiny = log_x < -600
    small[tiny] = np.exp(k[tiny] * log_x[tiny] - gammaln(k[tiny] + 1))
    t, inverse = log_x - np.log(k), 1 / np.maximum(k, 30)
    stirling = np.where(
        k > 30,
        inverse * (1 / 12 - inverse**2 / 360 + inverse**4 / 1260),
        gammaln(k) - (k - 0.5) * np.log(k) + k - np.log(2 * np.pi) / 2,
    )
    density = -np.log(2 * np.pi) / 2 - stirling - k * (np.expm1(t) - t)
    with np.errstate(all="ignore"):
        far = np.log(np.abs(np.expm1(t) / shape)) - density  # where the tail underflows
        upper = np.where(small > 1e-290, -np.log(small), far)
        cumulative = np.where(is_low == (shape > 0), -np.log1p(-small), upper)
        hazard = np.where(
            (small > 1e-290) | (is_low == (shape > 0)),
            density + cumulative,
            np.log(np.abs(np.expm1(t) / shape)),
        )
    return np.array([cumulative, hazard, -np.expm1(t) / shape, -np.exp(t)])


def generalised_gamma(z: Floats, shape: Floats) -> Floats:
    """Of Prentice's W, in rows: the cumulative hazard, the log hazard, and two slopes of log f."""
    near = np.abs(shape) < _NEAR_NORMAL
    found = _away_from_normal(z, np.where(near, _NEAR_NORMAL, shape))
    if near.any():  # the formula loses its digits there, so follow a parabola through the normal
        z, x, above = z[near], shape[near] / _NEAR_NORMAL, found[:, near]
        cumulative = -log_ndtr(-z)
        middle = np.array(
            [cumulative, cumulative - z * z / 2 - np.log(2 * np.pi) / 2, -z, -np.ones(len(z))]
        )
        below = _away_from_normal(z, np.full(len(z), -_NEAR_NORMAL))
        found[:, near] = middle + x * (above - below) / 2 + x**2 * (above + below - 2 * middle) / 2
    return found


DISTRIBUTIONS: dict[str, Distribution] = {
    "weibull": _extreme_value,
    "exponential": _extreme_value,
    "loglogistic": _logistic,
    "lognormal": _normal,
}
WITH_SHAPE = ("gamma", "gengamma")


def hazard_jets(name: str, z: Jet, shape: Jet) -> tuple[Jet, Jet]:
    """The cumulative hazard of W at z, and its log hazard. Slopes in Q are by differences."""
    if name not in WITH_SHAPE:
        cumulative, hazard, slope, bend = DISTRIBUTIONS[name](z.value)
        with np.errstate(divide="ignore"):
            return z.through(cumulative, hazard, hazard * slope), z.through(
                np.log(hazard), slope, bend
            )
    steps = _STEP * (np.arange(-2, 3) if len(z.first) else np.zeros(1))
    each = np.array([generalised_gamma(z.value, shape.value + step) for step in steps]).swapaxes(
        0, 1
    )
    cumulative, log_hazard, in_log_density, bend = each
    if not len(z.first):
        return Jet.of(cumulative[0], 0), Jet.of(log_hazard[0], 0)
    hazard, stencil = np.exp(log_hazard), STENCIL / _STEP ** np.arange(3)[:, None]
    slope = in_log_density + hazard

    def of_both(values: Floats, in_z: Floats, twice: Floats) -> Jet:
        (value, in_shape, shape_twice), (slope, across, _) = stencil @ values, stencil @ in_z
        both = across * z.first[:, None] * shape.first
        found = z.through(value, slope, twice) + shape.through(0 * value, in_shape, shape_twice)
        return replace(found, second=found.second + both + both.swapaxes(0, 1))

    bent = hazard[2] * slope[2]
    return of_both(cumulative, hazard, bent), of_both(log_hazard, slope, bend[2] + bent)


@dataclass(frozen=True)
class Family:
    """A distribution of T, with any fixed `scale`, and perhaps a `cure`d share.

    Its `variables` are those of each row that are estimated. Each stratum has one increment for
    each.
    """

    name: str
    scale: float | None
    cure: bool

    @property
    def variables(self) -> list[str]:
        free = {
            "location": True,
            "log_scale": self.scale is None,
            "shape": self.name == "gengamma",
            "cure": self.cure,
        }
        return [name for name, is_free in free.items() if is_free]

    def hazards(self, values: Mapping[str, Jet], rows: Ints, times: Floats) -> tuple[Jet, Jet]:
        """The cumulative hazard and the log hazard of the uncured, at positive and finite times."""
        location = values["location"][rows]
        if self.scale is None:
            log_scale = values["log_scale"][rows]
        else:
            log_scale = Jet.of(np.full(len(rows), np.log(self.scale)), len(location.first))
        z = (-location + np.log(times)) * (-log_scale).exp()
        shape = (
            values["shape"][rows]
            if self.name == "gengamma"
            else log_scale.exp()
            if self.name == "gamma"
            else z
        )
        cumulative, log_hazard = hazard_jets(self.name, z, shape)
        return cumulative, log_hazard - log_scale + -np.log(times)

    def log_survival(self, hazard: Jet, cure: Jet) -> Jet:
        """Of the cured and the uncured together. `cure` is the log odds of the former."""
        return cure + (-hazard - cure).softplus() - cure.softplus()
