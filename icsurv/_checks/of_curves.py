"""The evidence of a model with one curve for each subject, of hazards or of mean counts."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from icsurv._baselines.episodes import ranges
from icsurv._baselines.knots import event_ends
from icsurv._checks.evidence import Evidence, Stretches, cell_edges, middle_of
from icsurv._predictions.curves import Curves
from icsurv._targets.panel_rows import Panel
from icsurv._typing import Floats, Ints, Target

# An exact time becomes an interval this short, beside the time itself.
_MOMENT = 1e-7
# Stands for the infinite hazard of a piece that nobody lived through.
_ENDLESS = 1e12
# The reciprocal of a smaller hazard could overflow.
_NOTHING = 1e-300


@dataclass(frozen=True)
class _Growth:
    """That of each curve from its `start` to its `stop`."""

    curves: Curves
    start: Floats
    stop: Floats

    @cached_property
    def _ends(self) -> Floats:
        return self.curves.at(np.column_stack([self.start, self.stop])).clip(0, _ENDLESS)

    @property
    def total(self) -> Floats:
        return np.diff(self._ends)[:, 0].clip(0)

    def by_cell(self, levels: Floats) -> Floats:
        """`levels` has the curves' values at the inner edges."""
        first, last = self._ends[:, :1], self._ends[:, 1:]
        return np.diff(np.hstack([first, levels.clip(first, last), last])).clip(0)

    def gradients(self) -> Floats:
        ends = np.column_stack([self.start, self.stop])
        parts = [some.gradients(ends[rows]) for rows, some in self.curves.batches(100)]
        return np.vstack(
            [np.diff(np.nan_to_num(own, False, 0, 0, 0), axis=1)[:, 0] for own in parts]
        )


def curve_evidence(
    curves: Curves, y: Target | Panel, weight: Floats, knots: Floats | None, repeats: bool
) -> Evidence:
    """`knots` are those of a sieve. With `repeats`, the rows are spells between events."""
    has_formula = knots is None or len(knots) <= 2
    if isinstance(y, Panel):
        edges = _edges(y.time, weight[y.subject] * y.new, None if has_formula else knots)
        return _of_counts(curves, y.subject, y.previous, y.time, y.new, weight, edges, has_formula)
    ends, copies = event_ends(y, weight / 2)
    edges, happened = _edges(ends, copies, None if has_formula else knots), np.isfinite(y["right"])
    if not repeats:
        return _of_intervals(curves, y, weight, edges, has_formula)
    # Only the mean of repeated events is assumed, so they are counted between the edges.
    end, bounds = np.where(happened, y["right"], y["left"]), np.r_[0, edges, np.inf]
    cell, row = ranges(edges.searchsorted(y["entry"], "right"), edges.searchsorted(end) + 1)
    start, stop = np.maximum(bounds[cell], y["entry"][row]), np.minimum(bounds[cell + 1], end[row])
    new = (happened[row] & (stop == end[row])).astype(float)
    return _of_counts(curves, row, start, stop, new, weight, edges, has_formula)


@dataclass(frozen=True)
class Blend:
    """Rows whose scores are sums of those of some `intervals`, each of which has its `row`.

    `shares` has the factors, by row and interval.
    """

    intervals: Target
    row: Ints
    shares: sparse.csr_array


def blended_evidence(curves: Curves, y: Target, weight: Floats, blend: Blend) -> Evidence:
    """For curves that have a formula."""
    edges = cell_edges(*event_ends(y, weight / 2))
    levels = curves.at(edges).clip(0, _ENDLESS)[blend.row]
    slopes, fitted = _interval_slopes(curves.take(blend.row), blend.intervals, levels)
    return _of_rows(blend.shares @ slopes, blend.shares @ fitted, y, weight, edges, True)


def _edges(times: Floats, weight: Floats, knots: Floats | None) -> Floats:
    """At a sieve's own knots, so that no check sees how rough it is within a piece."""
    edges = cell_edges(times, weight)
    if knots is None:
        return edges
    return np.unique(knots[1:-1][np.abs(edges[:, None] - knots[1:-1]).argmin(axis=1)])


def _stretches(
    slopes: Floats, weight: Floats, events: Floats, edges: Floats, has_formula: bool
) -> Stretches:
    """From slopes by term and cell, and each term's weight and number of events."""
    term, cell = np.nonzero(slopes)
    start, total = np.append(0, edges)[cell], float(weight @ events)
    return Stretches(term, cell, start, slopes[term, cell], weight[term], total, has_formula)


def _interval_slopes(curves: Curves, y: Target, levels: Floats) -> tuple[Floats, Floats]:
    """Those of log(1 - exp(-within)) - lived: in each cell's log rate, and in the parameters."""
    happened, entry = np.isfinite(y["right"]), y["entry"]
    left, right = y["left"].copy(), np.where(happened, y["right"], y["left"])
    moment = _MOMENT * np.maximum(right, 1e-3 * right.mean())
    brief = happened & (right - left < moment)
    left[brief] = np.maximum(right - moment, entry)[brief]
    right[brief] = np.maximum(right, entry + moment)[brief]
    lived, within = _Growth(curves, entry, left), _Growth(curves, left, right)
    with np.errstate(divide="ignore", over="ignore"):
        pull = np.where(within.total > _NOTHING, 1 / np.expm1(within.total), 0)[:, None]
    by_cell = pull * within.by_cell(levels) - lived.by_cell(levels)
    return by_cell, pull * within.gradients() - lived.gradients()


def _of_rows(
    slopes: Floats, fitted: Floats, y: Target, weight: Floats, edges: Floats, has_formula: bool
) -> Evidence:
    """Each row is one term, with one event at most."""
    return Evidence(
        subject=np.arange(len(y)),
        residual=np.ones(len(y)),
        variance=np.ones(len(y)),
        fitted=fitted,
        stretches=[_stretches(slopes, weight, 1.0 * np.isfinite(y["right"]), edges, has_formula)],
        middle=middle_of(edges),
    )


def _of_intervals(
    curves: Curves, y: Target, weight: Floats, edges: Floats, has_formula: bool
) -> Evidence:
    levels = curves.at(edges).clip(0, _ENDLESS)
    slopes, fitted = _interval_slopes(curves, y, levels)
    evidence = _of_rows(slopes, fitted, y, weight, edges, has_formula)
    if not (len(edges) and np.ptp(levels[:, -1]) > 0):
        return evidence
    # The frail go first, so a frailty lowers a rate by the hazard that has been lived through.
    passed = np.hstack([levels[:, :1] / 2, (levels[:, 1:] + levels[:, :-1]) / 2, levels[:, -1:]])
    return replace(evidence, frailty=-(np.log1p(passed.clip(0, 50)) * slopes).sum(axis=1))


def _of_counts(
    curves: Curves,
    subject: Ints,
    start: Floats,
    stop: Floats,
    new: Floats,
    weight: Floats,
    edges: Floats,
    has_formula: bool,
) -> Evidence:
    """A term is Poisson's, for the `new` events of one gap."""
    growth = _Growth(curves.take(subject), start, stop)
    mean, levels = growth.total, curves.at(edges).clip(0, _ENDLESS)[subject]
    per_mean = np.divide(1, mean, out=np.zeros(len(mean)), where=mean > 0)[:, None]
    shares = growth.by_cell(levels) * per_mean
    stretches = _stretches(shares, weight[subject], new, edges, has_formula)
    return Evidence(
        subject=subject,
        residual=new - mean,
        variance=mean,
        fitted=growth.gradients() * per_mean,
        stretches=[stretches],
        middle=middle_of(edges),
    )
