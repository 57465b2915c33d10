"""Weibull and Gompertz rates, as a constant rate on a warped clock.

The rate at time t is its value at a `centre` times ``exp(slope * x(t))``. For Gompertz x is
``t - centre``. For Weibull it is ``log(t / centre)``, so the usual shape is ``slope + 1``. Both
integrals over time are those of an exponential, in t or in log t.
"""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import NotRequired, TypedDict

import numpy as np

from icsurv._typing import Floats

FORMULAS = ("weibull", "gompertz")
# It stands for the logarithm of time 0, and is low enough for any shape above 0.004.
_LOG_OF_ZERO = -1e4
# A rate stops growing at this exponent, so that its products stay finite.
_MOST_EXPONENT = 300


class StoredFormula(TypedDict):
    """The fields of a `Formula`. Part of the pickle format."""

    kind: str
    centre: float
    spread: float
    middle: NotRequired[float]


@dataclass(frozen=True)
class Warped:
    """Some stretches of time: each one's `length` on the warped clock, and the moments of x in it.

    The logarithm of the length has the `mean` as its derivative in the slope, and the `variance`
    as its second.
    """

    length: Floats
    mean: Floats
    variance: Floats


@dataclass(frozen=True)
class Formula:
    """`spread` is a usual distance of x from 0, so ``slope * spread`` is of order 1.

    The `centre` is the `middle` of the events, rounded so that users can read the rate there. Cuts
    and meshes follow the middle, which does not depend on the unit of time.
    """

    kind: str
    centre: float
    spread: float
    middle: float

    @classmethod
    def learn(cls, kind: str, left: Floats, right: Floats, weight: Floats) -> "Formula":
        """Centred on some events, which lie between `left` and `right`, at a round time."""
        times = (left + (right - left) * np.array([[1], [3], [5]]) / 6).ravel()
        times, copies = times[times > 0], np.tile(weight, 3)[times > 0]
        if not copies.any():
            return cls(kind, 1.0, 1.0, 1.0)
        x = np.log(times) if kind == "weibull" else times
        mean = np.average(x, weights=copies)
        spread = float(np.sqrt(np.average((x - mean) ** 2, weights=copies)))
        middle = float(np.exp(mean) if kind == "weibull" else mean)
        in_time = middle if kind == "weibull" else 1.0
        if spread * in_time < 1e-6 * middle:  # all the events have one time
            spread = middle / in_time
        digits = -int(np.floor(np.log10(min(spread * in_time, middle) / 2)))
        return cls(kind, round(middle, digits), spread, middle)

    @classmethod
    def read(cls, stored: StoredFormula) -> "Formula":
        """Fits that kept no middle had their meshes around the centre."""
        centre = stored["centre"]
        return cls(stored["kind"], centre, stored["spread"], stored.get("middle", centre))

    def stored(self) -> StoredFormula:
        return StoredFormula(**asdict(self))  # type: ignore[typeddict-item]

    @property
    def is_weibull(self) -> bool:
        return self.kind == "weibull"

    @property
    def spread_in_time(self) -> float:
        return self.spread * self.middle if self.is_weibull else self.spread

    def x(self, times: Floats) -> Floats:
        if not self.is_weibull:
            return times - self.centre
        with np.errstate(divide="ignore"):
            return np.maximum(np.log(times / self.centre), _LOG_OF_ZERO)

    def factor(self, times: Floats, slope: Floats | float) -> Floats:
        """The rate over that at the centre."""
        return np.exp(np.minimum(slope * self.x(times), _MOST_EXPONENT))

    def lengths(self, start: Floats, stop: Floats, slope: Floats | float) -> Floats:
        """The integrals of the `factor`."""
        return self._integral(self.x(start), self.x(stop), slope)[0]

    def over(self, start: Floats, stop: Floats, slope: Floats | float) -> Warped:
        """With the derivatives of the `lengths`. A stretch without length has the x of its time."""
        first, last = self.x(start), self.x(stop)
        length, fall, rises = self._integral(first, last, slope)
        # x has an exponential law, cut off at a distance from its heavier end.
        width, mild = last - first, fall < 1e-2
        steep = np.where(mild, 1, fall)
        tail = 1 / np.expm1(np.minimum(steep, 700))
        depth = np.where(mild, 1 / 2 - fall / 12 + fall**3 / 720, 1 / steep - tail)
        scatter = np.where(mild, 1 / 12 - fall**2 / 240, steep**-2 - tail * (1 + tail))
        mean = np.where(rises, last - width * depth, first + width * depth)
        return Warped(length, mean, width**2 * scatter)

    def _integral(
        self, first: Floats, last: Floats, slope: Floats | float
    ) -> tuple[Floats, Floats, np.ndarray]:
        """Between two values of x. Also how far the log integrand moves, and whether it rises."""
        power = np.asarray(slope + self.is_weibull)
        rises, width = power > 0, last - first
        top = np.minimum(power * np.where(rises, last, first), _MOST_EXPONENT)
        fall = np.maximum(np.abs(power) * width, 1e-300)
        length = np.exp(top) * width * (-np.expm1(-fall) / fall)
        return length * (self.centre if self.is_weibull else 1), fall, rises

    def antiderivatives(self, x: Floats, slope: float) -> Iterator[Floats]:
        """The integral of the `factor` from the centre to each x, and then two derivatives of that.

        Their differences cost a third of what `over` does, but lose the digits of a tiny hazard.
        """
        power, scale = slope + self.is_weibull, self.centre if self.is_weibull else 1.0
        if abs(power) * np.abs(x).max(initial=0) < 1e-3:
            for order in (1, 2, 3):
                terms = [1 / (math.factorial(k) * (order + k)) for k in reversed(range(4))]
                yield scale * x**order * np.polyval(terms, power * x)
            return
        growth = np.expm1(np.minimum(power * x, _MOST_EXPONENT))
        yield (plain := growth * (scale / power))
        growth = (growth + 1) * x * scale
        yield (first := (growth - plain) / power)
        yield (growth * x - 2 * first) / power

    def reached(self, start: Floats, length: Floats, slope: Floats | float) -> Floats:
        """When the warped clock has run for some length since `start`; inf if it never has."""
        power, first = slope + self.is_weibull, self.x(start)
        power = np.where(np.abs(power) * self.spread < 1e-12, 1e-12 / self.spread, power)
        with np.errstate(all="ignore"):
            growth = np.log(np.abs(power) * length / (self.centre if self.is_weibull else 1))
            growth -= power * first
            change = np.where(power > 0, np.logaddexp(0, growth), np.log1p(-np.exp(growth)))
            x = np.where(np.isnan(change), np.inf, first + change / power)
            return np.maximum(
                self.centre * np.exp(x) if self.is_weibull else self.centre + x, start
            )

    def tilt(self, start: Floats, stop: Floats) -> Floats:
        """How far x moves from a sixth of the way through each stretch to five sixths.

        Cut a stretch in halves, and give the later ``expit(slope * tilt)`` of its hazard. Constant
        rates in the halves then give the chances of the states with an error of fourth order. This
        is the commutator-free Magnus rule (Blanes and Moan 2006, Applied Numerical Mathematics 56).
        """
        return self.x((start + 5 * stop) / 6) - self.x((5 * start + stop) / 6)

    def half(self, start: Floats, stop: Floats, sign: Floats, slope: Floats | float) -> Warped:
        """The earlier half of each stretch if the `sign` is -1, and the later if it is 1."""
        whole, tilt = self.over(start, stop, slope), sign * self.tilt(start, stop)
        share = (1 + np.tanh(slope * tilt / 2)) / 2
        return Warped(
            whole.length * share,
            whole.mean + tilt * (1 - share),
            whole.variance - tilt**2 * share * (1 - share),
        )
