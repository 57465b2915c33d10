"""The curves of a fit with a formula, without the fine pieces on which they were found."""

from dataclasses import dataclass

import numpy as np

from icsurv._baselines.curves import Baseline, Stratum
from icsurv._baselines.formulas import Formula
from icsurv._baselines.generators import curve_groups
from icsurv._baselines.layout import Layout
from icsurv._likelihoods.smooth import SmoothedPoint
from icsurv._problems.smoother import SmoothFit
from icsurv._typing import Floats, Ints


@dataclass(frozen=True)
class FormulaCurve:
    """The curve with some `number` in a layout. Its rate may jump at its inner `knots`.

    `size` is each piece's width times its rate at the formula's centre. It is `factor` times the
    solver's increment in one of the `cells`, if that had no slope.
    """

    number: int
    formula: Formula
    knots: Floats
    size: Floats
    slope: float
    cells: Ints
    factor: Floats


def formula_curves(layout: Layout, smooth: SmoothFit, point: SmoothedPoint) -> list[FormulaCurve]:
    curves = []
    for warp, slope in zip(smooth.objective.warps, point.slopes, strict=True):
        spline = smooth.smoother.splines[smooth.owner[warp.column]]
        knots, first = spline.kept_knots, spline.kept_pieces
        cells, factor = warp.cells[first], np.diff(knots) / np.diff(spline.knots)[first]
        size, number = point.unwarped[cells] * factor, int(layout.curve[cells[0]])
        curves.append(FormulaCurve(number, warp.formula, knots, size, slope, cells, factor))
    return curves


def formula_baseline(
    curves: list[FormulaCurve], n_strata: int, n_levels: list[int], first: int = 0
) -> Baseline:
    """Of the curves of every stratum, whose numbers start from `first`."""
    n_each = curve_groups(n_levels)[-1].stop
    chosen = [curve for curve in curves if 0 <= curve.number - first < n_strata * n_each]
    formula, knots = chosen[0].formula, chosen[0].knots
    sizes, slopes = np.zeros((n_strata, n_each, len(knots) - 1)), np.zeros((n_strata, n_each))
    for curve in chosen:
        place = divmod(curve.number - first, n_each)
        sizes[place], slopes[place] = curve.size, curve.slope
    lower, infinite = np.tile(knots[:-1], (n_each, 1)), np.zeros(sizes[0].shape, dtype=bool)
    return Baseline(
        strata=[
            Stratum(lower=lower, upper=knots[1:], size=size, infinite=infinite) for size in sizes
        ],
        sieve=True,
        start=float(knots[0]),
        stop=float(knots[-1]),
        formula=formula.stored(),
        slopes=slopes,
    )
