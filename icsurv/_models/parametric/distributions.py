"""The error distributions of accelerated failure time models, by their hazards."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.special import erfcx, expit, exprel, factorial, gammainc, gammaincc, gammaln, log_ndtr

from icsurv._likelihoods.frailty_laws import STENCIL
from icsurv._models.parametric.jets import Jet
from icsurv._typing import Floats, Ints

# Below this |Q| the gamma's shape is over 10,000, where SciPy's series for a tail ends too soon.
_NEAR_NORMAL, _STEP = 1e-2, 4e-3
# The power series of 2 (exp(t) - 1 - t) / t², and of Temme's first two coefficients in η.
_SQUARED_STRETCH = 2 / factorial(np.arange(2, 12))
_TEMME = (
    (-1 / 3, 1 / 12, -2 / 135, 1 / 864, 1 / 2835, -139 / 777600),
    (-1 / 540, -1 / 288, 1 / 378, -77 / 77760),
)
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


def _near_normal(z: Floats, shape: Floats) -> Floats:
    """By Temme's uniform expansion (DLMF 8.12), which is smooth through Q = 0 and good in tails.

    The survival is Φ(-w) + Q φ(w) (c0 + c1 Q²), where w² / 2 = (exp(t) - 1 - t) / Q² at t = Q z.
    """
    t = shape * z
    is_small, rise = np.abs(t) < 0.05, np.expm1(t)
    with np.errstate(all="ignore"):  # the closed forms cancel at a small t, and series take over
        stretch = np.sqrt(np.where(is_small, polyval(t, _SQUARED_STRETCH), 2 * (rise - t) / t**2))
        w, eta = z * stretch, t * stretch
        closed = 1 / rise - 1 / eta, eta**-3 - rise**-3 - rise**-2 - 1 / (12 * rise)
    c0, c1 = np.where(is_small, [polyval(eta, series) for series in _TEMME], closed)
    log_normal = -(w**2) / 2 - np.log(2 * np.pi) / 2
    # The smaller tail, over φ(w).
    ratio = np.sqrt(np.pi / 2) * erfcx(np.abs(w) / np.sqrt(2))
    ratio += np.where(z < 0, -shape, shape) * (c0 + c1 * shape**2)
    log_tail, stirling = log_normal + np.log(ratio), shape**2 / 12 - shape**6 / 360
    cumulative = np.where(z < 0, -np.log1p(-np.exp(log_tail)), -log_tail)
    log_hazard = np.where(z < 0, log_normal + cumulative, -np.log(ratio)) - stirling
    return np.array([cumulative, log_hazard, -z * exprel(t), -np.exp(t)])


def generalised_gamma(z: Floats, shape: Floats) -> Floats:
    """Of Prentice's W, in rows: the cumulative hazard, the log hazard, and two slopes of log f."""
    # Past |Q z| = 5 the expansion cancels, and the tail has long since underflowed.
    near = (np.abs(shape) < _NEAR_NORMAL) & ~(np.abs(shape * z) > 5)
    if not near.any():
        return _away_from_normal(z, shape)
    found = np.empty((4, len(z)))
    found[:, near] = _near_normal(z[near], shape[near])
    found[:, ~near] = _away_from_normal(z[~near], shape[~near])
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

    # In the lower tail the cumulative hazard changes by a large factor with each step in Q, so it
    # is its logarithm whose differences are taken.
    cumulative = np.maximum(cumulative, 1e-300)
    growth = hazard / cumulative
    in_logs = of_both(np.log(cumulative), growth, growth[2] * (slope[2] - growth[2]))
    return in_logs.through(*[cumulative[2]] * 3), of_both(
        log_hazard, slope, bend[2] + hazard[2] * slope[2]
    )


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
