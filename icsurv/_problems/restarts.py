"""Further starting points, for a likelihood that may have several maxima."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from icsurv._solvers.objective import Objective
from icsurv._typing import Floats, Ints

# The coefficients and the increments.
Start: TypeAlias = tuple[Floats, Floats]


@dataclass(frozen=True)
class Restarts:
    """Each of the `seeds` gives one random start, and `n_jobs` workers climb from them."""

    seeds: tuple[int, ...] = ()
    n_jobs: int | None = None

    def random(self, objective: Objective, n_coef: int, usual: Floats, group: Ints) -> list[Start]:
        """Scatter the `usual` increments: each by itself, and those of a `group` together."""
        starts = []
        for seed in self.seeds:
            rng, usable = np.random.default_rng(seed), objective.usable
            if objective.bounded:
                noise = rng.normal(size=group.max() + 1)[group] + rng.normal(size=len(usual))
                increments = usual * usable * np.exp(noise)
            else:
                increments = usable * rng.normal(size=len(usable))
            starts.append((rng.normal(size=n_coef) / np.sqrt(max(n_coef, 4)), increments))
        return starts


def starts_around(coef: Floats, information: Floats, increments: Floats) -> list[Start]:
    """Far to each side of a maximum, in the two directions that are known least."""
    directions = np.linalg.eigh(np.nan_to_num(information))[1].T[:2]
    return [(coef + move, increments) for move in (*(3 * directions), *(-3 * directions))]
