"""What a model supplies so that its assumptions can be checked.

Most assumptions fail by some rate being exp(εw) times the fitted one, for a weight w that is known
before the stretch of time to which it applies. The score for ε is then the sum of w times the
stretch's residual. So one pass over the data serves every such check, and none needs a refit.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from icsurv._typing import Floats, Ints

_FEWEST_CELLS, _MOST_CELLS = 3, 10
_STEP = 1e-4


@dataclass(frozen=True)
class Direction:
    """One added parameter: the `slope` of each term of the likelihood in it.

    `shortfall` is how far each term's expected square exceeds its observed one. `events` counts
    those on which the parameter bears. One that `only_rises` cannot be negative.
    """

    where: str
    slope: Floats
    events: float
    shortfall: Floats | None = None
    only_rises: bool = False


@dataclass(frozen=True)
class Departure:
    """One row of the table: a way in which an assumption may fail, at one place.

    The `column` of X and the `move`, which is a transition's label, are for the remedy. So is
    whether that move `is_reset`, and runs on the time since its state was entered.
    """

    check: str
    directions: list[Direction]
    column: int | None = None
    move: Hashable = None
    is_reset: bool = False


@dataclass(frozen=True)
class Stretches:
    """The time at risk of one transition, cut at the edges of some cells.

    A stretch belongs to a `term` of the likelihood, which has a `slope` in its log rate. `weight`
    is its subject's, and `start` is when its cell begins. If it `has_formula`, the baseline cannot
    follow the data. `stay` is the time already spent in the state, as far as earlier visits tell.
    """

    term: Ints
    cell: Ints
    start: Floats
    slope: Floats
    weight: Floats
    events: float
    has_formula: bool
    stay: Floats | None = None
    is_reset: bool = False

    @cached_property
    def mass(self) -> Floats:
        """Roughly each stretch's share of the information."""
        size = self.weight * np.abs(self.slope)
        return size / max(size.sum(), 1e-300)


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """The terms of a likelihood, each of one `subject`, with `stretches` for each transition.

    A term's score is its slope times its `residual`, and its information is the squared slope times
    its `variance`. Both factors are 1, except for counts. `fitted` has the slopes in the fitted
    parameters, and `frailty` those in a frailty's variance. `middle` is a time that halves the
    events, and `others` are departures that only this kind of model has. The last `n_levels` of
    the fitted parameters are log rates of parts of the baselines, and a penalty may hold them.
    """

    subject: Ints
    residual: Floats
    variance: Floats
    fitted: Floats
    stretches: list[Stretches]
    middle: float
    frailty: Floats | None = None
    others: list[Departure] = field(default_factory=list)
    n_levels: int = 0

    def tilt(self, transition: int, weight: Floats, where: str) -> Direction:
        """The direction in which each stretch's log rate moves by its weight."""
        part, n = self.stretches[transition], len(self.subject)
        centred = weight - part.mass @ weight
        return Direction(
            where,
            totals(part.term, centred * part.slope, n),
            part.events,
            -totals(part.term, centred**2 * part.slope, n) * self.residual,
        )


def totals(group: Ints, values: Floats, n_groups: int) -> Floats:
    return np.bincount(group, values, n_groups).astype(float, copy=False)


def cell_edges(times: Floats, weight: Floats) -> Floats:
    """The inner edges of cells with equal shares of the events, which came at about these times."""
    if not len(times):
        return np.empty(0)
    n_cells = int(np.clip(weight.sum() ** (1 / 3), _FEWEST_CELLS, _MOST_CELLS))
    shares = np.arange(1, n_cells) / n_cells * (1 - 1e-12)
    return np.unique(np.quantile(times, shares, weights=weight, method="inverted_cdf"))


def middle_of(edges: Floats) -> float:
    return float(edges[len(edges) // 2]) if len(edges) else np.nan


def baseline_moves(rates: Floats, curve: Ints, cell: Ints) -> Floats:
    """In columns: the ways in which piecewise rates can move. Each lies on a curve, in a cell.

    The many pieces of a smooth curve are not free, and move together within a cell.
    """
    is_fine = (np.bincount(curve) > _MOST_CELLS)[curve]
    keys = np.column_stack([curve, np.where(is_fine, cell, np.arange(len(rates)))])
    group = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    return (group[:, None] == np.arange(group.max() + 1)) * rates[:, None]


def frailty_slopes(total: Floats, total_at: Callable[[float], Floats]) -> Floats:
    """From each subject's total residual: as fitted, and with all rates times a factor."""
    return total**2 + (total_at(1 + _STEP) - total) / _STEP
