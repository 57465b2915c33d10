"""The formulas of a graph's transitions, and the steps in which their rates are followed."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TypedDict

import numpy as np

from icsurv._baselines.formulas import Formula, StoredFormula
from icsurv._typing import Floats

# Even steps go on for this many spans of the data. Later ones grow by a factor, up to `FARTHEST`.
_EVEN_SPANS, _GROWTH, FARTHEST = 3, 1.15, 1e9


class StoredShapes(TypedDict):
    """The fields of `Shapes`. Part of the pickle format."""

    formulas: dict[int, StoredFormula]
    slopes: Floats


@dataclass(frozen=True)
class Shapes:
    """`formulas` is keyed by the transition's place. `slopes` is by stratum, and then formula."""

    formulas: Mapping[int, Formula] = field(default_factory=dict)
    slopes: Floats = field(default_factory=lambda: np.empty((1, 0)))

    @classmethod
    def read(cls, stored: StoredShapes | None) -> "Shapes":
        if stored is None:
            return cls()
        return cls(
            {h: Formula.read(own) for h, own in stored["formulas"].items()}, stored["slopes"]
        )

    def stored(self) -> StoredShapes | None:
        formulas = {h: own.stored() for h, own in self.formulas.items()}
        return StoredShapes(formulas=formulas, slopes=self.slopes) if formulas else None

    def __len__(self) -> int:
        return len(self.formulas)

    def __iter__(self) -> Iterator[tuple[int, Formula, Floats]]:
        """Each transition that has a formula, that formula, and its slope in each stratum."""
        return zip(self.formulas, self.formulas.values(), self.slopes.T, strict=True)

    def mesh(self, first: float, last: float) -> Floats:
        """Times between which the rates change little, for data from `first` to `last`.

        They do not depend on the slopes, so that a prediction is smooth in those.
        """
        if not self.formulas:
            return np.empty(0)
        span = last - first
        spread = min(own.spread_in_time for own in self.formulas.values())
        n_even = _EVEN_SPANS * int(np.clip(3 * span / spread, 16, 64))
        n_later = int(np.log(FARTHEST) / np.log(_GROWTH))
        shares = np.append(np.arange(1, n_even) / n_even, _GROWTH ** np.arange(n_later))
        times = first + _EVEN_SPANS * span * shares
        if any(own.is_weibull for own in self.formulas.values()):  # whose rates may soar near 0
            early = 0.75 * times[2] * 0.5 ** np.arange(20)
            times = np.union1d(times, early[early > first])
        return times
