"""A smooth baseline: a sieve of many short pieces, whose log rates are a spline in log time.

Every formula for piecewise-constant rates then still applies. The roughness is the integral of the
spline's squared second derivative, so a heavy penalty on it leaves a Weibull hazard. It is weighted
by (median time / time)^(1/2): log time squeezes late features, and stretches the unseen start.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import block_diag

from icsurv._baselines.formulas import Formula
from icsurv._baselines.knots import add_ends, time_span, with_cuts
from icsurv._targets.times import INSTANT, tie_to
from icsurv._typing import Floats, Ints, Target

_BINS = 200


@dataclass(frozen=True)
class Spline:
    """The log rates on the pieces between `knots` are ``basis @ c``.

    The first column of the basis is 1. The roughness is the sum of the squares of the last
    `n_rough` entries of c. `spread` is the standard deviation of the log event times. Near time 0
    the rate is a power of time, whose exponent is ``power @ c``; with delayed entry `power` is 0.

    A `formula` multiplies those rates. Its slope is the second entry of c, whose column is 0.
    """

    knots: Floats
    basis: Floats
    n_rough: int
    spread: float
    power: Floats
    formula: Formula | None = None

    @classmethod
    def of_sieve(cls, knots: Floats) -> "Spline":
        """A level, and a free step at each knot."""
        basis = np.tril(np.ones((len(knots) - 1,) * 2))
        return cls(knots, basis, n_rough=0, spread=1.0, power=np.zeros(len(basis)))

    @classmethod
    def of_formula(cls, formula: Formula, knots: Floats) -> "Spline":
        basis = np.tile([1.0, 0.0], (len(knots) - 1, 1))
        return cls(knots, basis, n_rough=0, spread=1.0, power=np.zeros(2), formula=formula)

    @classmethod
    def learn(
        cls, y: Target, events: Target, weight: Floats, n_pieces: int, n_joins: int
    ) -> "Spline":
        """Span the times of y, with the finest pieces where the weighted `events` lie."""
        inner, spread = _cuts(events, weight, *time_span(y), n_pieces)
        knots = add_ends(inner, y)
        atom = knots[1:] == INSTANT
        x = np.log((knots[1:] + knots[:-1])[~atom] / 2)
        joins = x[np.unique(np.linspace(0, len(x) - 1, n_joins).round().astype(int))]
        rough = _rough_part(joins, x)
        basis = np.column_stack([np.ones(len(x)), (x - x.mean()) / max(x.std(), 1e-9), rough])
        if atom.any():  # the events at time 0 have a parameter of their own
            basis = block_diag(1.0, basis)[:, [1, 0, *range(2, basis.shape[1] + 1)]]
        power = np.zeros(basis.shape[1])
        if len(x) > 1 and knots[0] == 0:
            power = (basis[~atom][1] - basis[~atom][0]) / (x[1] - x[0])
        return cls(knots, basis, rough.shape[1], spread, power)

    def jumping_at(self, cuts: Floats) -> "Spline":
        """The same with a knot at each cut, and a free step in the log rate there."""
        if not len(cuts):
            return self
        knots, cuts = with_cuts(self.knots, cuts), tie_to(cuts, self.knots)
        basis = self.basis[self.knots.searchsorted(knots[:-1], "right") - 1]
        steps = knots[:-1, None] >= cuts[(cuts > knots[0]) & (cuts < knots[-1])]
        place = [basis.shape[1] - self.n_rough] * steps.shape[1]
        basis, power = np.insert(basis, place, steps, axis=1), np.insert(self.power, place, 0)
        return replace(self, knots=knots, basis=basis, power=power)

    @property
    def kept_pieces(self) -> Ints:
        """Those that a fit keeps. Of a formula it needs only the first, and one after each jump."""
        if self.formula is None:
            return np.arange(len(self.basis))
        return np.flatnonzero(np.diff(self.basis, axis=0, prepend=0).any(axis=1))

    @property
    def kept_knots(self) -> Floats:
        return np.append(self.knots[self.kept_pieces], self.knots[-1])

    def shares(self) -> Floats:
        """Each piece's part in the cumulative hazard, when c is 0."""
        shares = np.diff(self.knots) / np.ptp(self.knots)
        return np.where(self.knots[1:] == INSTANT, 0.05, shares)


def _cuts(
    events: Target, weight: Floats, start: float, stop: float, n_pieces: int
) -> tuple[Floats, float]:
    """Cuts that are even in a blend of time, its logarithm, and the share of the events.

    Events are spread over their intervals, so that the cuts do not bunch at scheduled visits.
    """
    seen = np.isfinite(events["right"]) & (events["right"] > INSTANT)
    if not seen.any() or stop <= start:
        return np.linspace(start, stop, n_pieces + 1), 1.0
    left, right = events["left"][seen], events["right"][seen]
    places = np.log(left + (right - left) * np.array([[1], [3], [5]]) / 6).ravel()
    copies = np.tile(weight[seen], 3)
    early = np.quantile(places, 0.0201, weights=copies, method="inverted_cdf")
    grid = np.linspace(np.log(max(np.exp(early) / 4, start)), np.log(stop), _BINS + 1)
    counts = np.histogram(
        places.clip(grid[0], grid[-1]), _BINS, (grid[0], grid[-1]), weights=copies
    )[0]
    parts = np.append(0, counts.cumsum()), np.exp(grid) - np.exp(grid[0]), grid - grid[0]
    blend = sum(share * part / part[-1] for share, part in zip((0.4, 0.3, 0.3), parts, strict=True))
    cuts = np.exp(np.interp(np.arange(n_pieces) / n_pieces, blend, grid))
    variance = np.average((places - np.average(places, weights=copies)) ** 2, weights=copies)
    return cuts[cuts > start * (1 + 1e-9)], max(float(np.sqrt(variance)), float(np.ptp(grid)) / 20)


def _rough_part(joins: Floats, x: Floats) -> Floats:
    """The natural cubic splines at x, less the straight lines, each with a roughness of 1."""
    if len(joins) < 3:
        return np.empty((len(x), 0))
    splines, gaps = CubicSpline(joins, np.eye(len(joins)), bc_type="natural"), np.diff(joins)
    # A second derivative is linear between the joins, so two Gauss points integrate its square.
    points = joins[:-1] + gaps * (1 + np.array([[-1], [1]]) / np.sqrt(3)) / 2
    weight = np.tile(gaps, 2) / 2 * np.exp((np.median(x) - points.ravel()) / 2)
    root = splines(points.ravel(), 2) * np.sqrt(weight)[:, None]
    _, values, vectors = np.linalg.svd(root, full_matrices=False)
    return splines(x) @ vectors[:-2].T / values[:-2]
