"""The pieces of a sieve, a smooth baseline or a formula, as the parameters ask for them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from icsurv._baselines.formula_knots import knots_around_times
from icsurv._baselines.formulas import FORMULAS, Formula
from icsurv._baselines.knots import (
    NO_CUTS,
    add_ends,
    automatic_knots,
    check_pieces,
    given_knots,
    with_cuts,
)
from icsurv._baselines.splines import Spline
from icsurv._problems.smoother import Smoother
from icsurv._support.alerts import warn
from icsurv._support.parameters import check_number
from icsurv._targets.times import INSTANT
from icsurv._typing import Bools, Floats, Target

MAX_SMOOTH_PIECES, _MOST_FORMULAS = 4000, 100
KINDS = ("step", "sieve", "smooth", *FORMULAS)


@dataclass(frozen=True)
class Pieces:
    """The parameters that shape a baseline. A model with several may have some by transition."""

    sieve_rate: float = 1 / 3
    sieve_const: Any = 1.0
    knots: Any = None
    smoothing: Any = "auto"
    bias_correction: bool = False

    def choose(
        self,
        kind: str,
        y: Target,
        weight: Floats,
        n_subjects: float,
        n_curves: int,
        cuts: Floats = NO_CUTS,
        other_times: Floats = NO_CUTS,
    ) -> tuple[Floats | None, Smoother | None]:
        """The knots for the weighted intervals in y, which a step lacks, and any smoother.

        The rate may jump at the `cuts`, or else a fit would depend on where a covariate's zero is.
        The likelihood reads the baseline at the times in y, and at any `other_times`.
        """
        check_number("sieve_const", self.sieve_const)
        self.check(kind)
        if kind == "smooth":
            n_pieces = 96 if n_curves <= 6 else 48
            check_pieces(
                n_pieces * n_curves, MAX_SMOOTH_PIECES, "Use fewer strata, or baseline='sieve'."
            )
            spline = Spline.learn(y, y, weight, n_pieces, 25).jumping_at(cuts)
            return spline.knots, Smoother([spline], np.array([read_smoothing(self.smoothing)]))
        if kind in FORMULAS:
            spline = _formula_spline(kind, y, weight, other_times, n_curves).jumping_at(cuts)
            return spline.knots, Smoother([spline], np.zeros(1))
        if kind == "step":
            return None, None
        if self.knots is not None:
            return with_cuts(given_knots(self.knots, y), cuts), None
        size = self.sieve_const * n_subjects**self.sieve_rate
        return with_cuts(automatic_knots(y, weight, size), cuts), None

    def check(self, kind: str) -> None:
        """Name the options that this kind of baseline has no use for."""
        if kind != "sieve" and self.knots is not None:
            warn(
                "ignored_parameter",
                f"knots are ignored by a {kind} baseline. Set baseline='sieve' to use them.",
            )
        if kind != "smooth" and not (isinstance(self.smoothing, str) and self.smoothing == "auto"):
            warn(
                "ignored_parameter",
                f"smoothing is ignored by a {kind} baseline. Set baseline='smooth' to use it.",
            )
        if kind == "step" and self.bias_correction:
            raise ValueError(
                "bias_correction is unstable on a step baseline, some of whose jumps are nearly "
                "0. Set baseline='smooth' or 'sieve'."
            )


def _formula_spline(
    kind: str, y: Target, weight: Floats, other_times: Floats, n_curves: int
) -> Spline:
    if n_curves > _MOST_FORMULAS:
        raise ValueError(
            f"baseline={kind!r} would need {n_curves:,} curves, and the limit is {_MOST_FORMULAS}. "
            "Use fewer strata or additive columns, or baseline='sieve'."
        )
    add_ends(NO_CUTS, y)  # refuses data with no follow-up
    seen = np.isfinite(y["right"])
    formula = Formula.learn(kind, y["left"][seen], y["right"][seen], weight[seen])
    return Spline.of_formula(formula, knots_around_times(formula, y, other_times, n_curves))


def refuse_events_at_zero(
    kind: str, times: Floats, refuse: Callable[[Bools, str, str], None]
) -> None:
    """`times` has each row's first event, and `refuse` names the rows that it is given."""
    if kind in FORMULAS:
        refuse(
            times <= INSTANT,
            "An event is at time 0",
            f"baseline={kind!r} gives that no chance. Use baseline='smooth', or leave out those "
            "who had the event before follow-up began.",
        )


def kept_knots(knots: Floats | None, smoother: Smoother | None) -> Floats | None:
    """Those that a fit shows, of the ones that `Pieces.choose` gave."""
    return knots if smoother is None else smoother.splines[0].kept_knots


def read_smoothing(value: Any) -> float:
    """A penalty, or NaN for one to be chosen."""
    if isinstance(value, str) and value == "auto":
        return np.nan
    check_number("smoothing", value, remedy="Use 'auto' to choose it from the data.")
    return float(value)


def piece_trend(knots: Floats, times: Floats) -> Floats:
    """The number of the piece that holds each time, scaled to lie around 0."""
    require_pieces(knots, 2)
    return (knots.searchsorted(times) - 0.5) / (len(knots) - 1) - 0.5


def require_pieces(knots: Floats, least: int) -> None:
    if len(knots) <= least:
        raise ValueError(
            f"The test needs a sieve of {least} or more pieces, and this one has "
            f"{len(knots) - 1}. Raise sieve_const, or give more knots."
        )
