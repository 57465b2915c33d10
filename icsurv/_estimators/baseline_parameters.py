"""The increments of a sieve, a smooth baseline or a formula, as a part of a fit's parameters."""

from collections.abc import Sequence

import numpy as np

from icsurv._baselines.curves import Baseline, Stratum
from icsurv._baselines.formulas import Formula
from icsurv._baselines.generators import curve_groups
from icsurv._inference.record import Part, RateCurve, Shape
from icsurv._predictions.increments import Uncertainty
from icsurv._targets.times import INSTANT
from icsurv._typing import Bools, Floats, Ints


def increments_part(
    baseline: Baseline,
    uncertainty: Uncertainty,
    places: Sequence[str],
    centre: Floats,
    n_levels: Sequence[int],
    is_smooth: bool,
) -> Part:
    """`places` names every curve of every stratum, and `centre` has a row for each stratum."""
    if "formula" in baseline:
        return _formula_part(baseline, np.unique(uncertainty["curve"]), places, centre)
    n_curves = len(baseline["strata"][0]["size"])
    stratum, curve = np.divmod(uncertainty["curve"], n_curves)
    lower, upper = uncertainty["lower"], uncertainty["upper"]
    tables, column = [], np.zeros(len(curve), dtype=np.intp)
    sizes = np.zeros(len(curve))
    for k, table in enumerate(baseline["strata"]):
        inside = stratum == k
        table = _with_pieces(table, lower[inside], upper[inside])
        column[inside] = table["upper"].searchsorted(upper[inside])
        cells = curve[inside], column[inside]
        table["lower"][cells] = lower[inside]
        is_free = np.zeros(table["size"].shape, dtype=bool)
        is_free[cells] = True
        _gather_common(table["size"], is_free, curve_groups(n_levels))
        sizes[inside] = table["size"][cells]
        tables.append(table)

    def attributes(changed: Floats) -> dict[str, object]:
        strata = [table | {"size": table["size"].copy()} for table in tables]
        for k, table in enumerate(strata):
            inside = stratum == k
            table["size"][curve[inside], column[inside]] = changed[inside]
        return {"_baseline_": baseline | {"strata": strata}}

    # Events at time 0 have no rate, so they count as if spread over the whole follow-up.
    widths = np.where(upper > INSTANT, upper - lower, baseline["stop"] - baseline["start"])
    curves = []
    for number in np.unique(uncertainty["curve"]):
        entries = np.flatnonzero(uncertainty["curve"] == number)
        pieces = np.where(upper > INSTANT, [lower, upper], 0)[:, entries]
        own_centre = centre[number // n_curves]
        curves.append(
            RateCurve(places[number], entries, pieces, widths[entries], own_centre, is_smooth)
        )
    return Part(sizes, curves, attributes)


def _formula_part(baseline: Baseline, numbers: Ints, places: Sequence[str], centre: Floats) -> Part:
    """Each of the curves with some `numbers` has its sizes, and then its slope."""
    formula, tables, slopes = (
        Formula.read(baseline["formula"]),
        baseline["strata"],
        baseline["slopes"],
    )
    pieces = np.array([tables[0]["lower"][0], tables[0]["upper"]])
    by_curve = np.dstack([[table["size"] for table in tables], slopes])
    fitted = np.divmod(numbers, slopes.shape[1])
    entries = np.arange(by_curve[fitted].size).reshape(len(numbers), -1)

    def attributes(changed: Floats) -> dict[str, object]:
        values = by_curve.copy()
        values[fitted] = changed[entries]
        strata = [table | {"size": own[:, :-1]} for table, own in zip(tables, values, strict=True)]
        return {"_baseline_": baseline | {"strata": strata, "slopes": values[..., -1]}}

    blocks: list[RateCurve | Shape] = []
    for number, stratum, own in zip(numbers, fitted[0], entries, strict=True):
        place, widths = places[number], pieces[1] - pieces[0]
        blocks += [
            RateCurve(place, own[:-1], pieces, widths, centre[stratum], False, formula.centre),
            Shape(place, own[-1], formula.is_weibull, starts_at_zero=baseline["start"] == 0),
        ]
    return Part(by_curve[fitted].ravel(), blocks, attributes)


def _with_pieces(table: Stratum, lower: Floats, upper: Floats) -> Stratum:
    """A copy that has a column for each of some pieces, even if nothing grows in it."""
    ends, first = np.unique(np.append(table["upper"], upper), return_index=True)

    def spread(values: np.ndarray, others: Floats | float) -> np.ndarray:
        added = np.broadcast_to(others, (len(values), len(upper))).astype(values.dtype)
        return np.hstack([values, added])[:, first]

    return Stratum(
        lower=spread(table["lower"], lower),
        upper=ends,
        size=spread(table["size"], 0),
        infinite=spread(table["infinite"], 0),
    )


def _gather_common(size: Floats, is_free: Bools, groups: list[range]) -> None:
    """Move the growth that all subjects share to the additive columns that had it in the fit."""
    common = np.array([size[group].min(axis=0) for group in groups])
    takes = np.array([is_free[group].all(axis=0) for group in groups])
    shares = np.where(
        takes.any(axis=0), takes * common.sum(axis=0) / takes.sum(axis=0).clip(1), common
    )
    for group, change in zip(groups, shares - common, strict=True):
        size[group] += change
