"""The parameters of a fit, by name and on scales without bounds, and their covariance.

A fit keeps its estimates as its predictions use them: coefficients by transition, and rates at the
mean covariates. A `Record` translates between those and the numbers that users see. A rate curve
has the logarithm of its level at covariates of 0, and then each piece's rate relative to the level.
A relative rate may be 0, so it keeps its plain scale, and one below 0 counts as 0.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy.optimize import nnls

from icsurv._inference.factored_covariance import root_of
from icsurv._inference.undetermined import variances_given
from icsurv._typing import Bools, Floats, Ints

Attributes: TypeAlias = dict[str, object]
# The standard error of a log rate that rests on one event. A normal law is no use beyond it.
_ONE_EVENT = 1.001
# The step of a difference, in standard errors.
STEP = 1e-3


@dataclass(frozen=True)
class Scale:
    """Some named parameters at their `values`, and how they give some `entries` of the estimates.

    Attributes
    ----------
    estimates : callable
        From the parameters and the fit's coefficients to those entries.
    slopes, coef_slopes : array
        The derivatives of the parameters in those entries, and in the coefficients.
    floored, limiting : bool or array
        Whether each parameter stops at 0, and whether the fit itself was held there.
    unknown : bool or array
        Whether the data leave each parameter undetermined.
    """

    names: list[str]
    values: Floats
    entries: Ints
    estimates: Callable[[Floats, Floats], Floats]
    slopes: Floats
    coef_slopes: Floats | float = 0.0
    floored: Bools | bool = False
    limiting: bool = False
    unknown: Bools | bool = False


@dataclass(frozen=True)
class Plain:
    """Estimates that are parameters as they are.

    `number` holds the parameter of each of the `entries`, where some share one.
    """

    names: list[str]
    entries: Ints
    number: Ints | None = None
    unknown: Bools | bool = False

    @property
    def _numbers(self) -> Ints:
        return np.arange(len(self.entries)) if self.number is None else self.number

    @property
    def unknown_entries(self) -> Ints:
        return self.entries[np.broadcast_to(self.unknown, len(self.names))[self._numbers]]

    def scale(self, estimates: Floats, variances: Floats, coef: Floats) -> Scale:
        number = self._numbers
        first = np.unique(number, return_index=True)[1]
        return Scale(
            self.names,
            estimates[first],
            self.entries,
            lambda values, _: values[number],
            slopes=np.eye(len(number))[first],
            unknown=self.unknown,
        )


@dataclass(frozen=True)
class RateCurve:
    """The `entries` are rates times their `widths`, for the covariates `centre`.

    `pieces` holds the ends of each rate's piece in two rows, and `place` says whose curve it is.
    The rates of a curve with a formula are those `at` one time.
    """

    place: str
    entries: Ints
    pieces: Floats
    widths: Floats
    centre: Floats
    is_smooth: bool
    at: float | None = None

    def scale(self, estimates: Floats, variances: Floats, coef: Floats) -> Scale:
        rates, variances = estimates / self.widths, variances / self.widths**2
        # As for counts of events, a rate over its variance is the time at risk behind it.
        exposure = np.divide(rates, variances, out=np.zeros(len(rates)), where=variances > 0)
        if not (exposure @ rates) * _ONE_EVENT**2 > 1:
            return self._plain_rates(rates)
        shares = exposure / exposure.sum()
        level = shares @ rates
        relative = rates / level if len(rates) > 1 else np.empty(0)

        def decoded(values: Floats, coef: Floats) -> Floats:
            shape = values[1:].clip(0) if len(relative) else 1
            return np.exp(values[0] + self.centre @ coef) * shape * self.widths

        in_rates = np.vstack(
            [shares, np.eye(len(relative), len(rates)) - np.outer(relative, shares)]
        )
        is_level = np.arange(1 + len(relative)) == 0
        return Scale(
            [self._name("log rate"), *self._piece_names("relative rate")[: len(relative)]],
            np.append(np.log(level) - self.centre @ coef, relative),
            self.entries,
            decoded,
            slopes=in_rates / (level * self.widths),
            coef_slopes=-np.outer(is_level, self.centre),
            floored=~is_level,
            limiting=not self.is_smooth,
        )

    def _plain_rates(self, rates: Floats) -> Scale:
        """For a curve that rests on less than one event, or is 0."""
        what = "rate at mean covariates" if self.centre.any() else "rate"
        return Scale(
            self._piece_names(what) if len(rates) > 1 else [self._name(what)],
            rates,
            self.entries,
            lambda values, _: values.clip(0) * self.widths,
            slopes=np.diag(1 / self.widths),
            floored=True,
            limiting=not self.is_smooth,
        )

    def _name(self, what: str, piece: str = "") -> str:
        what += "" if self.at is None else f" at time {self.at:.10g}"
        return ": ".join(filter(None, [what, ", ".join(filter(None, [self.place, piece]))]))

    def _piece_names(self, what: str) -> list[str]:
        return [self._name(what, f"{lower:.6g} to {upper:.6g}") for lower, upper in self.pieces.T]


@dataclass(frozen=True)
class Shape:
    """The slope of a Weibull or Gompertz curve, which is one `entry`, as the law's usual shape.

    That of a Weibull curve that `starts_at_zero` must be positive, so its logarithm is taken.
    """

    place: str
    entry: int
    is_weibull: bool
    starts_at_zero: bool
    unknown: bool = False

    def scale(self, estimates: Floats, variances: Floats, coef: Floats) -> Scale:
        shape, is_logged = estimates + self.is_weibull, self.is_weibull and self.starts_at_zero
        return Scale(
            [": ".join(filter(None, ["log shape" if is_logged else "shape", self.place]))],
            np.log(shape.clip(1e-300)) if is_logged else shape,
            self.entries,
            lambda values, _: (np.exp(values) if is_logged else values) - self.is_weibull,
            slopes=np.diag(1 / shape if is_logged else np.ones(1)),
            unknown=self.unknown,
        )

    @property
    def entries(self) -> Ints:
        return np.array([self.entry])


@dataclass(frozen=True)
class Part:
    """Some of a fit's `estimates`, in the order of its joint covariance.

    `attributes` gives those of a fit with other estimates. An entry in no block is fixed.
    """

    estimates: Floats
    blocks: Sequence[Plain | RateCurve | Shape]
    attributes: Callable[[Floats], Attributes]


@dataclass(frozen=True)
class Record:
    """The `parts` of a fit, the first with the coefficients, and their `joint` covariance.

    `assumed` holds values that take the place of the estimates.
    """

    parts: Sequence[Part]
    joint: Floats
    assumed: Floats | None = None

    @cached_property
    def _scales(self) -> list[tuple[int, Scale]]:
        """Each with the number of its part."""
        held = [own.unknown_entries for own in self.parts[0].blocks if isinstance(own, Plain)]
        # Or else one undetermined effect would make the rate at the mean covariates look unknown.
        given = variances_given(self.joint, np.concatenate([np.empty(0, np.intp), *held]))
        variances = np.split(given, self._firsts[1:-1])
        coef = self.parts[0].estimates
        return [
            (k, block.scale(part.estimates[block.entries], variances[k][block.entries], coef))
            for k, part in enumerate(self.parts)
            for block in part.blocks
        ]

    @cached_property
    def _firsts(self) -> Ints:
        return np.cumsum([0, *(len(part.estimates) for part in self.parts)])

    @cached_property
    def names(self) -> list[str]:
        """A repeat, as of a column that is called like another parameter, gains a number."""
        seen: dict[str, int] = {}
        names = []
        for name in (name for _, scale in self._scales for name in scale.names):
            seen[name] = seen.get(name, 0) + 1
            names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
        return names

    @cached_property
    def values(self) -> Floats:
        if self.assumed is not None:
            return self.assumed
        return np.concatenate([scale.values for _, scale in self._scales])

    def _marks(self, marked: Callable[[Scale], Bools | bool]) -> Bools:
        return np.concatenate(
            [np.broadcast_to(marked(scale), len(scale.names)) for _, scale in self._scales]
        )

    @cached_property
    def unknown(self) -> Bools:
        return self._marks(lambda scale: scale.unknown)

    @cached_property
    def covariance(self) -> Floats:
        rows = []
        for k, scale in self._scales:
            slopes = np.zeros((len(scale.names), len(self.joint)))
            slopes[:, : self._firsts[1]] = scale.coef_slopes
            slopes[:, self._firsts[k] + scale.entries] = scale.slopes
            rows.append(slopes)
        slopes = np.vstack(rows)
        covariance = slopes @ self.joint @ slopes.T
        return (covariance + covariance.T) / 2

    @cached_property
    def axes(self) -> Floats:
        """Columns whose sum, with standard normal weights, has the covariance."""
        return root_of(self.covariance)

    def attributes(self, values: Floats) -> Attributes:
        """Those that a fit with these values has in place of its own."""
        estimates, first = [part.estimates.copy() for part in self.parts], 0
        for k, scale in self._scales:
            stop = first + len(scale.names)
            estimates[k][scale.entries] = scale.estimates(values[first:stop], estimates[0])
            first = stop
        found: Attributes = {}
        for part, changed in zip(self.parts, estimates, strict=True):
            found |= part.attributes(changed)
        return found

    def neighbours(self) -> Iterator[tuple[Floats, Floats]]:
        """For each axis, the values a `STEP` ahead and behind. None is cut off by a floor."""
        reach = STEP * np.abs(self.axes).max(axis=1, initial=0)
        floored = self._marks(lambda scale: scale.floored)
        centre = np.where(floored, np.maximum(self.values, reach), self.values)
        for axis in self.axes.T:
            yield centre + STEP * axis, centre - STEP * axis

    def draws(self, n: int, random: np.random.RandomState) -> Floats:
        """One set of values in each row."""
        draws = self.values + random.standard_normal((n, self.axes.shape[1])) @ self.axes.T
        limiting = self._marks(lambda scale: scale.limiting and scale.floored)
        limiting &= self.axes.any(axis=1)
        for draw in draws:
            if (draw[limiting] < 0).any():
                draw += self.axes @ _shortest_step(self.axes[limiting], -draw[limiting])
        return np.where(self._marks(lambda scale: scale.floored), draws.clip(0), draws)


def _shortest_step(slopes: Floats, least: Floats) -> Floats:
    """The shortest step with ``slopes @ step >= least``, by Lawson and Hanson's duality.

    It takes a normal draw to where the fit would have stopped, so that the rates beside one that is
    raised to 0 give way, as they do in a fit.
    """
    size = np.linalg.norm(slopes, axis=1)
    system = np.vstack([slopes.T, least]) / size
    wanted = np.append(np.zeros(slopes.shape[1]), 1)
    residual = system @ nnls(system, wanted, maxiter=50 * len(size))[0] - wanted
    return -residual[:-1] / residual[-1] if residual[-1] < -1e-12 else np.zeros(slopes.shape[1])
