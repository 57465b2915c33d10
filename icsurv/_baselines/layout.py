"""Lay out the increments of all baseline curves in one vector, and place each subject on it."""

from dataclasses import dataclass, replace

import numpy as np

from icsurv._baselines.generators import Generators
from icsurv._baselines.intersections import hitting_set, maximal_intersections, open_ends
from icsurv._baselines.knots import sieve_piece
from icsurv._typing import Bools, Floats, Ints, Target

MAX_CELLS = 50_000_000


@dataclass(frozen=True)
class Layout:
    """The cells in which the curves may grow, and the stretches that each subject spans.

    The cells of a curve are consecutive, and led by an anchor cell that never grows.

    Attributes
    ----------
    curve, lower, upper : arrays of shape (n_cells,)
        Each cell's curve and times.
    anchors : array
        The first cell of each curve.
    origin : array of shape (n_slots, n)
        The anchor of the subject's curve.
    survived, failed : arrays of shape (2, n_slots, n)
        Start and end of the stretch that the subject lived through, and of the one that holds
        its event, counted in cells from `origin`. They are whole numbers for a step baseline.
    event : array of shape (n,)
        Whether the event bears on the finite cells.
    absorbed : array of shape (n_cells,)
        Positive where a cell may hold events and nobody lived through it, so that its
        increment is infinite: the total weight of those events.
    usable : array of shape (n_cells,)
        The cells left to estimate.
    start : array of shape (n_cells,)
        Increments that give every event a positive probability.
    """

    curve: Ints
    lower: Floats
    upper: Floats
    anchors: Ints
    origin: Ints
    survived: np.ndarray
    failed: np.ndarray
    event: Bools
    absorbed: Floats
    usable: Bools
    start: Floats

    def beside(self, other: "Layout") -> "Layout":
        """One layout with the other's curves after these, and its rows after these."""
        n_cells, n_curves = len(self.curve), int(self.curve.max()) + 1
        shifts = {"curve": n_curves, "anchors": n_cells, "origin": n_cells}
        moved = replace(other, **{name: vars(other)[name] + by for name, by in shifts.items()})
        joined = {
            name: np.concatenate([own, vars(moved)[name]], axis=-1)
            for name, own in vars(self).items()
        }
        return Layout(**joined)


def lay_out(
    y: Target,
    weight: Floats,
    generators: Generators,
    knots: Floats | None,
    density: Bools,
    finite: bool = False,
    subject: Ints | None = None,
) -> Layout:
    """Lay out a sieve on `knots`, or a step baseline if there are none.

    `density` marks the exact times that contribute a hazard rather than a probability. With
    `finite`, something else keeps every increment so. Rows with the same `subject` share one event.
    """
    if knots is not None and generators.n_curves * (len(knots) - 1) > MAX_CELLS:
        raise ValueError(
            f"{generators.n_curves:,} baseline curves of {len(knots) - 1:,} pieces each exceed the "
            f"limit of {MAX_CELLS:,} increments. Use fewer strata, additive columns or knots."
        )
    shape = generators.curve.shape
    origin = np.zeros(shape, dtype=np.int32)
    places = np.zeros((4, *shape), dtype=np.int32 if knots is None else np.float64)
    if knots is None:
        entry, left = open_ends(y)
    else:
        on_sieve = _place_on_sieve(y, knots, density)
    cells, anchors, n_cells = [], [], 0
    for curve, members, slot in sorted(generators.members(), key=lambda member: member[0]):
        rows = slice(None) if len(members) == len(y) else members
        if knots is None:
            ends = entry[rows], left[rows], y["right"][rows]
            lower, upper, (enters, opens, closes) = maximal_intersections(*ends, density[rows])
            # Breslow's convention: the subject's survival includes its own jump.
            places[:, slot, rows] = enters, opens + density[rows], opens, closes
        else:
            lower, upper = knots[:-1], knots[1:]
            places[:, slot, rows] = on_sieve[:, rows]
        cells.append((np.full(len(upper) + 1, curve), np.r_[0, lower], np.r_[0, upper]))
        origin[slot, rows] = n_cells
        anchors.append(n_cells)
        n_cells += len(upper) + 1
    curves, lower, upper = (np.concatenate(part) for part in zip(*cells, strict=True))
    # An unused slot points at one of the subject's own curves, so that strata stay apart.
    origin = np.where(generators.share > 0, origin, origin.max(axis=0))

    survived, failed = places[:2], places[2:]
    event = np.isfinite(y["right"])
    lived_in = coverage(*_cells_touched(origin, survived), n_cells) > 0
    lived_in |= finite
    first, stop = _cells_touched(origin, failed)
    infinite = (coverage(first[:, event], stop[:, event], n_cells) > 0) & ~lived_in
    n_infinite = np.r_[0, np.cumsum(infinite)]
    certain = event & (n_infinite[stop] > n_infinite[first]).any(axis=0)
    if (certain & density).any():
        raise ValueError(
            f"An event at the exact time {y['right'][certain & density][0]:g} falls in a piece of "
            "the sieve in which nobody spent any time. Use fewer knots, or baseline='step'."
        )
    copies = np.tile(weight[certain], shape[0])
    absorbed = infinite * coverage(first[:, certain], stop[:, certain], n_cells, copies)
    event &= ~certain if subject is None else np.bincount(subject, certain)[subject] == 0
    first, stop = first[:, event], stop[:, event]
    usable = coverage(first, stop, n_cells) > 0

    start = usable if knots is not None else _first_support(first, stop, usable, curves)
    return Layout(
        curve=curves,
        lower=lower,
        upper=upper,
        anchors=np.array(anchors),
        origin=origin,
        survived=survived,
        failed=failed,
        event=event,
        absorbed=absorbed,
        usable=usable,
        start=start / (np.maximum(np.bincount(curves, start), 1)[curves] * len(origin)),
    )


def _first_support(first: Ints, stop: Ints, usable: Bools, curves: Ints) -> Bools:
    """Choose a cell within every range, and about as many more as a maximum tends to need."""
    support = np.zeros_like(usable)
    spans = stop > first
    support[hitting_set(first[spans], stop[spans] - 1, len(usable))] = True
    # An iteration can at most double the support, which matters only if iterations are dear.
    sizes = np.bincount(curves, usable)
    stride = np.ceil(sizes ** (2 / 3) / np.clip(np.cbrt(sizes) / 5, 2, 8)).astype(np.intp)
    cells = np.flatnonzero(usable)
    support[cells[np.arange(len(cells)) % stride[curves[cells]] == 0]] = True
    return support


def _place_on_sieve(y: Target, knots: Floats, density: Bools) -> Floats:
    fields = ("entry", "left", "left", "right")
    places = np.stack([np.interp(y[field], knots, np.arange(len(knots))) for field in fields])
    piece = sieve_piece(knots, y["right"][density], y["entry"][density])
    places[2:, density] = piece, piece + 1
    return places


def _cells_touched(origin: Ints, stretch: np.ndarray) -> tuple[Ints, Ints]:
    """The first cell of each stretch, and the one after its last; equal if it is empty."""
    first = origin + 1 + stretch[0].astype(np.int32)
    stop = origin + 1 + np.ceil(stretch[1]).astype(np.int32)
    return first, np.where(stretch[1] > stretch[0], stop, first)


def coverage(first: Ints, stop: Ints, size: int, weight: Floats | None = None) -> np.ndarray:
    """How many of the ranges hold each cell."""
    starts, stops = (np.bincount(end.ravel(), weight, size + 1) for end in (first, stop))
    return np.cumsum(starts - stops)[:-1]
