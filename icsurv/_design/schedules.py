"""Find the columns on which the times of visits depend.

A step baseline is free to jump between one arm's visit and the other's, so it can take up an
effect or invent one, while its curvature still gives a small standard error. Under a common
schedule, a column's mean among the visits near a time changes smoothly with that time, whatever
the column's effect. Under schedules of their own, it goes up and down with each round of visits.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import isotonic_regression
from scipy.special import chdtrc

from icsurv._baselines.episodes import Episodes
from icsurv._support.alerts import warn
from icsurv._targets.columns import listing
from icsurv._targets.panel_rows import Panel
from icsurv._typing import Bools, Floats, Ints, Target

_SIGNIFICANCE, _FEW, _MOST_ROUNDS = 1e-4, 3.0, 60
_FEWEST_VISITS, _MOST_VISITS = 40, 20_000
# Shares of a column's variance that go with the times of visits. Below the first, a step's bias is
# under 0.3 standard errors. From the second on it shows in a picture. With one visit each, even a
# smooth trend biases a step once it reaches the third.
_SLIGHT, _PLAIN, _STEEP = 0.02, 0.1, 0.15
# The arms are then all but never seen at the same times, and a step is right only by chance.
_SEPARATE = 0.6
# How far a step's answer may be from a smooth one's, in standard errors. With one visit each,
# chance alone parts them by about 0.3, and an effect that is understated does the less harm.
_APART, _OVERSTATED, _UNDERSTATED = 0.3, 0.5, 1.0
_REACH = 1.96


@dataclass(frozen=True)
class Unevenness:
    """For each column, the share of its variance that goes with the times of visits.

    `ragged` is what no smooth trend explains. `trend` is all of it, and is known only with one
    visit each, since otherwise the event decides which visits are kept. Both are 0 where chance
    explains them. `pvalue` is that of no such dependence.
    """

    ragged: Floats
    trend: Floats
    pvalue: Floats

    @property
    def suspect(self) -> Bools:
        """The columns for which a smooth fit should be asked."""
        return (self.ragged >= _SLIGHT) | (self.trend >= _STEEP)

    @property
    def plain(self) -> Bools:
        """Those that need no second opinion."""
        return self.ragged >= _PLAIN

    def of_effects(self, numbers: Ints, n_coef: int) -> "Unevenness":
        """For each coefficient, from its `numbers` by transition and column, with -1 for none."""
        found, acts = np.outer([0.0, 0.0, 1.0], np.ones(n_coef)), numbers >= 0
        own = np.array([self.ragged, self.trend, self.pvalue])
        found[:, numbers[acts]] = own[:, np.nonzero(acts)[1]]
        return Unevenness(*found)

    def misled(self, step: tuple[Floats, Floats], smooth: tuple[Floats, Floats]) -> Bools:
        """The suspects whose two answers differ. Each is some effects and their errors."""
        (effect, error), (smooth_effect, smooth_error) = step, smooth
        shift = np.abs(effect - smooth_effect) / smooth_error
        is_near = np.where(
            self.ragged >= _SLIGHT,
            shift + _REACH * np.abs(error / smooth_error - 1) < _APART,
            shift < np.where(np.abs(effect) > np.abs(smooth_effect), _OVERSTATED, _UNDERSTATED),
        )
        return self.suspect & (~is_near | (self.ragged >= _SEPARATE))


def acts_as_step(y: Target | Panel, weight: Floats, knots: Floats | None) -> bool:
    """A sieve is as free as a step if most visits fall on its knots."""
    if knots is None:
        return True
    if len(knots) <= 2:
        return False
    time, owner, _ = _visits(y, weight)
    on_knots = knots[knots.searchsorted(time).clip(0, len(knots) - 1)] == time
    return bool(weight[owner] @ on_knots > weight[owner].sum() / 2)


def screen_visits(
    y: Target | Panel, weight: Floats, stratum: Ints, Z: Any, episodes: Episodes | None = None
) -> Unevenness:
    """Z has a row for each subject, and may be sparse. Each stratum has its own baseline.

    With `episodes`, each visit has the values that were in force at it.
    """
    nothing = np.zeros(Z.shape[1])
    time, owner, are_single = _visits(y, weight)
    if not (len(nothing) and len(time)):
        return Unevenness(nothing, nothing, nothing + 1)
    thinning = max(len(time) / _MOST_VISITS, 1.0)
    if thinning > 1:
        kept = np.random.default_rng(0).choice(len(time), _MOST_VISITS, False, shuffle=False)
        time, owner = time[kept], owner[kept]
    order = np.argsort(time)
    if stratum.any():
        order = order[np.argsort(stratum[owner[order]], kind="stable")]
    time, owner = time[order], owner[order]
    bounds = np.flatnonzero(np.diff(stratum[owner], prepend=-1, append=-1))
    copies = weight[owner]
    if np.count_nonzero(np.diff(time)) > 0.6 * len(time):
        # A time that only one row has is one sighting of the schedule, whatever its weight.
        copies = copies * (copies.sum() / (copies @ copies))
    large = np.flatnonzero(np.add.reduceat(copies, bounds[:-1]) >= _FEWEST_VISITS)
    values, rows = (Z, owner) if episodes is None else (episodes.Z, episodes.find(owner, time))
    parts = [
        _Bins.cut(time[span], copies[span], values[rows[span]], thinning)
        for span in map(slice, bounds[large], bounds[large + 1])
    ]
    if not parts:
        return Unevenness(nothing, nothing, nothing + 1)
    df = sum(len(bins.size) - bins.degree - 1 for bins in parts)
    ragged, pvalue = _share(parts, sum(bins.about_a_curve() for bins in parts), df)
    # A strong effect makes a steep trend, which no parabola follows but which has one direction.
    if (found := np.flatnonzero(ragged)).size:
        squares = np.zeros(len(ragged))
        for bins in parts:
            squares[found] += np.minimum(bins.about_a_curve()[found], bins.about_a_slope(found))
        ragged, again = _share(parts, squares, df)
        pvalue[found] = again[found]
    if not are_single:
        return Unevenness(ragged, nothing, pvalue)
    between = sum(bins.size @ bins.mean**2 for bins in parts)
    trend, of_trend = _share(parts, between, sum(len(bins.size) - 1 for bins in parts))
    return Unevenness(ragged, trend, np.minimum(2 * np.minimum(pvalue, of_trend), 1))


def _visits(y: Target | Panel, weight: Floats) -> tuple[Floats, Ints, bool]:
    """The times that place the events, their rows, and whether nearly all have one visit."""
    if isinstance(y, Panel):
        return y.time, y.subject, weight[y.subject].sum() < 1.1 * weight.sum()
    is_event = np.isfinite(y["right"]) & (y["left"] < y["right"])
    has_both = is_event & (y["left"] > y["entry"])
    is_exact = y["left"] == y["right"]
    if weight @ (has_both | is_exact) < 0.1 * (weight @ is_event):
        rows = np.flatnonzero(~is_exact)
        return np.where(is_event, y["right"], y["left"])[rows], rows, True
    before, after = np.flatnonzero(has_both), np.flatnonzero(is_event)
    return np.append(y["left"][before], y["right"][after]), np.append(before, after), False


@dataclass(frozen=True)
class _Bins:
    """One stratum's visits in bins of time: their weights, and the centred columns' means.

    `squares` holds the columns' sums of squares over all its visits, and `within` the part that
    lies between the distinct times of a bin, on `spare` degrees of freedom.
    """

    size: Floats
    mean: Floats
    squares: Floats
    within: Floats
    spare: int

    @classmethod
    def cut(cls, time: Floats, weight: Floats, Z: Any, thinning: float) -> "_Bins":
        """Into about as many as a step has jumps. Times are in order, and ties stay together."""
        passed = weight.cumsum()
        total, n_bins = passed[-1], int(2 * min(passed[-1] * thinning, 1e9) ** (1 / 3))
        distinct: Ints = np.flatnonzero(np.diff(time, prepend=-1))
        starts, least = distinct, _FEW
        # The times of a fixed schedule each get a bin, or the arms' rounds could cancel in one.
        if len(distinct) > max(n_bins, min(_MOST_ROUNDS, total / 10)):
            cuts = time[passed.searchsorted(np.arange(n_bins) * (total / n_bins), "right")]
            starts = np.union1d(time.searchsorted(cuts), time.searchsorted(cuts[1:], "right"))
            starts, least = starts[starts < len(time)], total / n_bins / 4
        starts = _without_slivers(starts, passed, least)
        Z = Z.toarray() if sparse.issparse(Z) else Z
        Z = Z - Z[0]  # which makes a constant column exactly 0
        Z = Z - weight @ Z / total
        weighted, size = Z * weight[:, None], np.add.reduceat(weight, starts)
        mean = np.add.reduceat(weighted, starts) / size[:, None]
        squares = by_time = np.einsum("ij,ij->j", weighted, Z)
        if len(distinct) < len(time):
            by_time = (
                1 / np.add.reduceat(weight, distinct) @ np.add.reduceat(weighted, distinct) ** 2
            )
        return cls(size, mean, squares, by_time - size @ mean**2, len(distinct) - len(starts))

    @property
    def degree(self) -> int:
        return min(max(len(self.size) - 2, 0) // 2, 2)

    def about_a_curve(self) -> Floats:
        """The means' sums of squares about a parabola in the rank of the time, or a simpler fit."""
        rank = (self.size.cumsum() - self.size / 2) / self.size.sum() - 0.5
        powers = rank[:, None] ** np.arange(self.degree + 1)
        weighted = powers.T * self.size
        fitted = powers @ np.linalg.solve(weighted @ powers, weighted @ self.mean)
        return self.size @ (self.mean - fitted) ** 2

    def about_a_slope(self, columns: Ints) -> Floats:
        """The same about the best rising or falling sequence."""

        def squares(mean: Floats, rises: bool) -> float:
            fitted = isotonic_regression(mean, weights=self.size, increasing=rises).x
            return float(self.size @ (mean - fitted) ** 2)

        return np.array([min(squares(m, True), squares(m, False)) for m in self.mean.T[columns]])


def _without_slivers(starts: Ints, passed: Floats, least: float) -> Ints:
    """Join a bin of next to no weight to the next. A large tie so gets a bin of its own."""
    before = np.append(0, passed)[starts]
    return starts[np.diff(before, prepend=-np.inf) >= least]


def _share(parts: list[_Bins], between: Any, df: int) -> tuple[Floats, Floats]:
    """Of each column's variance, less what chance gives, or 0 if that is all; and the p-value."""
    total = sum(bins.size.sum() for bins in parts)
    variance = np.sum([bins.squares for bins in parts], axis=0) / total
    # Copies of a row, or a cluster with dates of its own, make the distinct times differ by chance.
    noise, spare = variance, sum(bins.spare for bins in parts)
    if spare >= max(df, 1):
        noise = np.maximum(noise, np.sum([bins.within for bins in parts], axis=0) / spare)
    with np.errstate(divide="ignore", invalid="ignore"):
        pvalue = np.where(variance > 0, chdtrc(max(df, 1), between / noise), 1.0)
        share = (between - df * noise) / (total * variance)
    return np.where(pvalue < _SIGNIFICANCE / len(variance), share, 0.0), pvalue


def warn_of_visits(names: Sequence[str], chosen: Bools, harm: str, remedy: str) -> None:
    if chosen.any():
        found = dict.fromkeys(compress(names, chosen))
        warn(
            "visits_differ", f"The times of the visits depend on {listing(found)}. {harm} {remedy}"
        )
