"""The term that an event adds to a log-likelihood, as a function of its hazard d."""

from functools import cached_property

import numpy as np

from icsurv._typing import Floats


class EventTerms:
    """Weighted sums of log(1 - exp(-d)) for the first `n_censored` events, and of log(d) after."""

    def __init__(self, d: Floats, weight: Floats, n_censored: int) -> None:
        self.d, self._weight, self._censored = d, weight, slice(n_censored)
        self._chance = np.negative(d)
        np.expm1(self._chance[self._censored], out=self._chance[self._censored])
        np.negative(self._chance, out=self._chance)
        self.value = float(weight @ np.log(self._chance))

    @cached_property
    def slope(self) -> Floats:
        """Each weighted term's derivative."""
        slope = self._weight / self._chance
        slope[self._censored] *= np.exp(-self.d[self._censored])
        return slope

    def each(self) -> Floats:
        """The weighted terms."""
        return self._weight * np.log(self._chance)

    def bend(self) -> Floats:
        """Minus each weighted term's second derivative, in a new array."""
        return self.slope / self._chance
