"""What a fitted model says about some subjects, in the forms that users ask for."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from icsurv._baselines.spans import thin_times
from icsurv._predictions.bands import delta_errors
from icsurv._predictions.cautions import Covariance, refuse_unknown_history, require_covariance
from icsurv._predictions.curves import Conditional, Curves, own_times
from icsurv._predictions.functions import (
    Prediction,
    check_size,
    curve_functions,
    curve_matrix,
    read_horizons,
    read_shares,
    read_start,
    read_times,
)
from icsurv._predictions.limits import farthest_reach, limits, rate_limits
from icsurv._predictions.observed import SLACK, STRATUM_SLACK, Observed
from icsurv._predictions.quantities import (
    Quadrature,
    crossing,
    first_time,
    quantile_limits,
    soon_reached,
)
from icsurv._support.alerts import warn
from icsurv._support.resources import frugal
from icsurv._targets.columns import refuse_rows
from icsurv._targets.times import tie_to
from icsurv._typing import Bools, Floats


@dataclass(frozen=True)
class Forecast:
    """The `curves` of some subjects, with what is needed to judge them.

    Attributes
    ----------
    changes : array
        0, the times at which the curves jump or bend, and the last observed time.
    origin : float
        The earliest entry, on which the curves are conditional.
    observed : Observed
        The time that the data cover for each subject.
    covariance : array or str
        Of the parameters of the curves' gradients, or else why there is none.
    logit : bool
        Whether limits are found on the logit of the survival, and not the logarithm of the curve.
    step : bool
        Whether the baseline is a step function.
    is_proper : bool
        Whether the curves have a formula under which everyone has the event in the end.
    start : array, optional
        The times that the curves are conditional on, if the user chose them.
    extends : bool
        Whether the model itself says what happens after the last observed time.
    bridges : bool
        Whether it is trusted across a long stretch without visits.
    smooth : bool
        Whether the baseline is smooth.
    begins : array of shape (n_subjects,), optional
        The time from which each subject's trajectories are known.
    repeats : bool
        Whether the fit was of repeated events, so that the curves are mean counts.
    """

    curves: Curves
    changes: Floats
    origin: float
    observed: Observed
    covariance: Covariance
    logit: bool = False
    step: bool = False
    start: Floats | None = None
    extends: bool = False
    bridges: bool = False
    smooth: bool = False
    begins: Floats | None = None
    repeats: bool = False
    is_proper: bool = False

    def given(self, start: ArrayLike | None) -> "Forecast":
        """The same, conditional on being event-free at `start`."""
        if start is None:
            return self
        when = read_start(start, len(self.curves))
        self.observed.warn_of_early(when, "start")
        self.observed.warn_of_late(when, "start")
        curves = self.since(when)
        refuse_rows(
            np.isinf(curves.inner.at(when))[:, 0],
            "The fitted survival is already 0 at start",
            "Nothing can be conditional on that. Use an earlier start, or a smooth baseline.",
        )
        return replace(self, curves=curves, start=when)

    def since(self, start: Floats) -> Conditional:
        """The curves' growth since a start. A fall to 0 is passed over if others entered later."""
        resumed = np.minimum(start, self.observed.spans["last_entry"][:, None])
        if len(resumed) and not np.ptp(resumed):
            resumed = resumed[0]
        return Conditional(self.curves.after(resumed), start)

    @frugal()
    def predict(
        self, return_array: bool, times: ArrayLike | None, level: float | None, survival: bool
    ) -> Prediction:
        """The curves, or with `survival` exp(-curve): as functions, an array, or with limits."""
        if not isinstance(return_array, bool | np.bool_):
            raise TypeError("return_array must be True or False. Pass times by name: times=...")
        if times is None and level is None and not return_array:
            return curve_functions(self.curves, self.read(None, survival, 0), survival)
        when = self.read(times, survival, 1 if level is None else 3)
        if level is None:
            return curve_matrix(self.curves, when, survival)
        estimate, lower, upper = self._with_limits(when, level)
        if survival:
            return np.exp(-estimate), np.exp(-upper), np.exp(-lower)
        return estimate, lower, upper

    @frugal()
    def rates(self, times: ArrayLike | None, level: float | None) -> Prediction:
        """The slopes of the curves."""
        if self.step:
            raise ValueError(
                "A step function has no rate. Fit a regression with baseline='smooth', and X=None "
                "if there are no covariates."
            )
        when = self.read(times, values_each=1 if level is None else 3)
        estimate = self.curves.rates(when)
        if level is None:
            return estimate
        errors = self._errors(lambda _, some: some.rate_gradients(when), len(when), level)
        return estimate, *rate_limits(estimate, errors, level, when > self.origin)

    @frugal()
    def quantiles(self, q: ArrayLike, level: float | None) -> Prediction:
        """When the chance of the event reaches each q. Limits are when its own limits do."""
        self.check_start(np.empty(0))
        self._warn_of_repeats()
        with np.errstate(divide="ignore"):
            # The margin lets a plateau at exactly q count as reached, despite the solver's error.
            target = -np.log1p(-np.maximum(read_shares(q) - 1e-8 * self.step, 1e-300))
        shape, last = (len(self.curves), len(target)), self.observed.last[:, None]
        check_size(*shape, 3)
        low = np.full(shape, self.first)
        # A step has no jump past its own data, but may have one among a few late strays.
        high = np.maximum(
            self.changes[-1] if self.step else last * (1e30 if self.extends else 1), low
        )
        if self.step:
            estimate = first_time(lambda t: self.curves.at(t) >= target, low, high)
            estimate = self._unless_thin(tie_to(estimate, self.changes))
        else:
            near = self._near(lambda t: self.curves.at(t) >= target, low, high)
            estimate = crossing(lambda t: self.curves.at(t) - target, low, near)
        reached = np.where(estimate < np.inf, estimate, 0)
        self.observed.warn_of_late(reached, "A quantile", self.extends or self.step)
        self.warn_of_gap(reached, reached)
        if level is None:
            return estimate
        if self.is_proper:
            covariance = require_covariance(self.covariance, level)
            return estimate, *quantile_limits(self.curves, self.first, estimate, covariance, level)
        middle = np.minimum(estimate, high)
        lower = crossing(lambda t: self._with_limits(t, level)[2] - target, low, middle)

        def surplus(times: Floats) -> Floats:
            return self._with_limits(times, level)[1] - target

        if self.extends:  # far out the limits of a formula fan out, and its lower one falls again
            high = soon_reached(
                lambda t: surplus(t) >= 0, middle, high, self.changes[-1] - self.origin
            )
        upper = crossing(surplus, middle, high)
        # If even the upper curve falls short, the data say only that the quantile lies past them.
        lower = np.minimum(lower, estimate if self.extends else middle)
        return estimate, lower, np.maximum(upper, estimate)

    def _near(self, reached: Callable[[Floats], Bools], low: Floats, high: Floats) -> Floats:
        """A time soon after the data, if it will do in place of `high`, which may cost far more."""
        near = np.minimum(low + 2 * (self.changes[-1] - self.origin), high)
        return np.where(reached(near), near, high) if self.extends else high

    @frugal()
    def restricted_means(self, times: ArrayLike, level: float | None) -> Prediction:
        """The areas under the survival curves, up to the times."""
        return self._areas(self.read_horizons(times, 3), level)

    def _areas(self, when: Floats, level: float | None) -> Prediction:
        curves, changes = self.spread()
        covariance = (
            np.empty((0, 0)) if level is None else require_covariance(self.covariance, level)
        )
        estimate, errors = np.empty((2, len(curves), len(when)))
        values_each = 5 * (len(changes) + len(when) + 100) * (1 + len(covariance))
        if len(curves.bends()) > len(changes):  # each subject's changes are nodes for its batch
            values_each = max(values_each, 20_000)
        for rows, some in curves.batches(values_each):
            rule = Quadrature.over(some, changes, own_times(self.first, rows), when)
            terms = rule.of(some)
            estimate[rows] = rule.areas(terms)
            if level is not None:
                with np.errstate(all="ignore"):
                    gradients = np.nan_to_num(terms[..., None] * some.gradients(rule.nodes))
                    errors[rows] = delta_errors(rule.areas(gradients), covariance, level)
        if level is None:
            return estimate
        return estimate, *limits(estimate, errors, level, np.maximum(when - self.first, 0))

    @property
    def first(self) -> Floats:
        """The time that the curves count from, with the shape of a `Conditional` start."""
        return np.array([self.origin]) if self.start is None else self.start

    def spread(self) -> tuple[Curves, Floats]:
        """The curves with the mass of each jump spread over its interval, and where they bend."""
        curves, starts = self.curves.spread()
        return curves, np.union1d(self.changes, starts)

    def read_horizons(self, times: ArrayLike, values_each: int = 0) -> Floats:
        """The ends of restricted means."""
        when, stop = read_horizons(times), self.changes[-1]
        check_size(len(self.curves), len(when), values_each)
        self.check_start(when)
        self._warn_of_repeats()
        self.warn_of_late(when, True, SLACK, area=True)
        self.warn_of_gap(self.first, when)
        if self.start is None and self.origin > SLACK * (stop - self.origin):
            warn(
                "mean_from_entry",
                "Nobody was observed before the earliest entry, so the restricted means count "
                f"from there, at {self.origin:g}, and not from 0. Pass start to choose the time.",
            )
        return when

    def read(self, times: ArrayLike | None, survival: bool = False, values_each: int = 0) -> Floats:
        """The times, or by default the `changes`. Warn if an answer rests on unobserved time.

        First refuse too large an answer, which has `values_each` for every subject and time.
        """
        when = self.changes if times is None else read_times(times)
        check_size(len(self.curves), len(when), values_each)
        if survival:
            self._warn_of_repeats()
        if times is None:
            self.check_start(np.empty(0))
            self.warn_of_late(when, survival, STRATUM_SLACK)
        else:
            self.check_start(when)
            self.warn_of_late(when, survival, SLACK)
            self.warn_of_gap(when, when)
        return when

    def check_start(self, times: Floats) -> None:
        refuse_unknown_history(self.begins, self.first)
        if self.start is None:
            self.observed.warn_of_late_stratum(self.origin)
            self.observed.warn_of_early(times)
        self.warn_of_thin_entry()

    def warn_of_thin_entry(self) -> None:
        if self.step:
            rows = np.arange(min(len(self.curves), 100))
            self.observed.warn_of_leap(lambda times: self.curves.take(rows).at(times).mean(axis=0))

    def unwarned(self) -> "Forecast":
        """The same without warnings of late times and gaps, for a caller who allows for those."""
        return replace(self, observed=self.observed.unbounded())

    def allowing_for_gaps(self) -> "Forecast":
        """The same for limits that are wide wherever nobody was examined."""
        spans = self.observed.spans.copy()
        spans["gap_start"] = spans["gap_stop"] = 0
        return replace(self, observed=replace(self.observed, spans=spans))

    def warn_of_late(self, times: Floats, survival: bool, slack: float, area: bool = False) -> None:
        if self.observed.beyond(times, slack).any():
            remaining = np.exp(-self.curves.at(self.observed.tail))[:, 0]
            matters = (remaining > self.observed.negligible(times, area)) | (not survival)
            is_due = area and self.extends and matters.any()
            note = self._extrapolated_share(times.max(), matters) if is_due else ""
            self.observed.warn_of_late(times, rows=matters, slack=slack, note=note)

    def _extrapolated_share(self, horizon: float, rows: Bools) -> str:
        """A sentence on how much of some rows' areas lies past their data."""
        lasts, place = np.unique(np.minimum(self.observed.last, horizon), return_inverse=True)
        areas = np.asarray(self._areas(np.append(lasts, horizon), None))
        share = 1 - areas[np.arange(len(areas)), place] / areas[:, -1].clip(1e-300)
        return f" Up to {share[rows].max():.0%} of a mean comes from the time past the data."

    def _warn_of_repeats(self) -> None:
        if self.repeats:
            warn(
                "survival_of_repeats",
                "The fit is of repeated events, so survival is exp(-mean count). That is below the "
                "chance of no event whenever some subjects are more prone than others. Report the "
                "mean count, which is the cumulative hazard, or fit the first events alone.",
            )

    def _unless_thin(self, quantiles: Floats) -> Floats:
        """A step's end can plunge by chance, so a quantile that only it reaches is not reached."""
        thin_from, observed = thin_times(self.observed.spans)[:, None], self.observed
        is_late = (quantiles > observed.tail) & np.isfinite(quantiles)
        if (is_late & np.isnan(thin_from)).any():
            warn(
                "last_jump",
                "A quantile lies near the end of the data, where a step can plunge by chance. This "
                "fit was saved by an earlier icsurv, which kept too little to tell. Fit it again.",
            )
        return np.where(quantiles >= thin_from, np.inf, quantiles)

    def warn_of_gap(self, first: Floats, last: Floats) -> None:
        if not self.bridges:
            self.observed.warn_of_gap(first, last)

    def errors(self, gradients: Iterable[Floats], level: float) -> Floats:
        """Standard errors, from gradients that come a few subjects at a time."""
        covariance = require_covariance(self.covariance, level)
        with np.errstate(all="ignore"):
            return np.concatenate([delta_errors(part, covariance, level) for part in gradients])

    def _errors(
        self, gradients: Callable[[slice, Curves], Floats], n_times: int, level: float
    ) -> Floats:
        batches = self.curves.batches(n_times * len(require_covariance(self.covariance, level)))
        if not len(self.curves):
            return np.empty((0, n_times))
        return self.errors((gradients(rows, some) for rows, some in batches), level)

    def _with_limits(self, times: Floats, level: float) -> tuple[Floats, Floats, Floats]:
        """Before the first visit a smooth curve's upper limit can soar, so later ones cap it."""
        estimate, lower, upper = self._pointwise(times, level)
        if self.smooth:
            grid = self.changes[1::3]
            if level not in self._caps:
                later = self._pointwise(grid, level)[2]
                self._caps[level] = np.fmin.accumulate(
                    np.pad(later, [(0, 0), (0, 1)], constant_values=np.inf)[:, ::-1], axis=1
                )[:, ::-1]
            places = np.broadcast_to(grid.searchsorted(times), estimate.shape)
            upper = np.fmin(upper, np.take_along_axis(self._caps[level], places, axis=1))
        return estimate, lower, upper

    @cached_property
    def _caps(self) -> dict[float, Floats]:
        return {}

    def _pointwise(self, times: Floats, level: float) -> tuple[Floats, Floats, Floats]:
        estimate, n_times = self.curves.at(times), times.shape[-1]
        error = self._errors(
            lambda rows, some: some.gradients(own_times(times, rows)), n_times, level
        )
        if self.logit:
            with np.errstate(all="ignore"):
                lower, upper = limits(-np.expm1(-estimate), error * np.exp(-estimate), level, 1.0)
                lower = np.minimum(-np.log1p(-lower), estimate)
                upper = np.maximum(-np.log1p(-upper), estimate)
        else:
            lower, upper = limits(estimate, error, level, None)
        if self.smooth:
            upper = np.fmin(upper, estimate + farthest_reach(error, level))
        return estimate, lower, upper
