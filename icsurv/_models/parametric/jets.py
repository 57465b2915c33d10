"""Arithmetic that carries the first two derivatives along, for a few variables of each row."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from icsurv._typing import Floats, Ints


@dataclass(frozen=True)
class Jet:
    """Rows lie along the last axis, and the variables along one or two before it."""

    value: Floats
    first: Floats
    second: Floats

    @classmethod
    def of(cls, value: Floats, n_variables: int, which: int | None = None) -> "Jet":
        """One of the variables, or a constant."""
        first, n = np.zeros((n_variables, len(value))), len(value)
        if which is not None and n_variables:
            first[which] = 1
        return cls(value, first, np.zeros((n_variables, n_variables, n)))

    def _map(self, function: Callable[[Floats], Floats]) -> "Jet":
        return Jet(function(self.value), function(self.first), function(self.second))

    def __getitem__(self, rows: Ints) -> "Jet":
        return self._map(lambda own: own.take(rows, axis=-1))

    def __neg__(self) -> "Jet":
        return self._map(np.negative)

    def __add__(self, other: "Jet | Floats") -> "Jet":
        if not isinstance(other, Jet):
            return replace(self, value=self.value + other)
        return Jet(self.value + other.value, self.first + other.first, self.second + other.second)

    def __sub__(self, other: "Jet") -> "Jet":
        return Jet(self.value - other.value, self.first - other.first, self.second - other.second)

    def __mul__(self, other: "Jet") -> "Jet":
        both = self.first[:, None] * other.first
        second = self.second * other.value + other.second * self.value + both + both.swapaxes(0, 1)
        return Jet(
            self.value * other.value, self.first * other.value + other.first * self.value, second
        )

    def through(self, value: Floats, slope: Floats | float, bend: Floats | float) -> "Jet":
        """A function of it, from that function's value and derivatives."""
        return Jet(
            value, slope * self.first, slope * self.second + bend * self.first[:, None] * self.first
        )

    def exp(self) -> "Jet":
        value = np.exp(np.minimum(self.value, 300))
        return self.through(value, value, value)

    @np.errstate(divide="ignore", invalid="ignore")
    def log_chance(self) -> "Jet":
        """log(1 - exp(-x)). A chance may round to 0, and then adds nothing to `log_sums`."""
        chance, spared = -np.expm1(-self.value), np.exp(-self.value)
        # Divide last: a chance can be so small that its reciprocal overflows.
        first = spared * self.first / chance
        second = (spared * self.second - first[:, None] * self.first) / chance
        return Jet(np.log(chance), first, second)

    def softplus(self) -> "Jet":
        """log(1 + exp(x))."""
        slope = expit(self.value)
        return self.through(np.logaddexp(0, self.value), slope, slope * expit(-self.value))

    def placed(self, rows: Ints, n_rows: int) -> "Jet":
        """Among rows of 0."""

        def place(own: Floats) -> Floats:
            found = np.zeros((*own.shape[:-1], n_rows))
            found[..., rows] = own
            return found

        return self._map(place)

    def log_sums(self, group: Ints) -> "Jet":
        """The logarithm of the sum of exp(x) over each run of a group: that of a mixture."""
        starts = np.flatnonzero(np.diff(group, prepend=-1))
        if len(starts) == len(group):
            return self
        run = np.arange(len(starts)).repeat(np.diff(starts, append=len(group)))
        top = np.maximum.reduceat(self.value, starts)
        value = top + np.log(np.add.reduceat(np.exp(self.value - top[run]), starts))
        chance = np.exp(self.value - value[run])
        first, second = (np.where(chance > 0, own, 0) for own in (self.first, self.second))
        mean = np.add.reduceat(chance * first, starts, axis=-1)
        apart = first - mean[:, run]
        return Jet(
            value,
            mean,
            np.add.reduceat(chance * (second + apart[:, None] * apart), starts, axis=-1),
        )
