"""The terms of rows in which a frailty z only multiplies two hazards.

These are s, which the row lived through, and d, which holds its event. The row's term is then

    -z s + log(1 - exp(-z d)),   -z s + log(z d)   or   -z s,

for an event that is censored, one that is exact, and none. Neither hazard depends on z, so they and
their gradients are found once for all the nodes of a quadrature.
"""

from dataclasses import dataclass

import numpy as np

from icsurv._typing import Floats


@dataclass(frozen=True)
class Averages:
    """What the derivatives of the rows' terms need of a frailty: its posterior means.

    `frailty` multiplies each row's s. For each event, `slope` is the derivative of its weighted
    term in d, times d, and `bend` is minus the second derivative, times d².
    """

    frailty: Floats
    slope: Floats
    bend: Floats


class AveragedTerms:
    """In the place of `EventTerms`, for the first events. They have derivatives, but no value."""

    value = np.nan

    def __init__(self, d: Floats, averages: Averages) -> None:
        self.d, self._bend = d, averages.bend[: len(d)]
        self.slope = averages.slope[: len(d)] / d

    def each(self) -> Floats:
        return np.full(len(self.d), np.nan)

    def bend(self) -> Floats:
        return self._bend / self.d / self.d
