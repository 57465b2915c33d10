"""What a fitted model says about some subjects, in the forms that users ask for."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from icsurv._predictions.curves import Curves
from icsurv._predictions.functions import (
    Prediction,
    check_size,
    curve_functions,
    curve_matrix,
    read_times,
)
from icsurv._predictions.increments import MAX_INCREMENTS
from icsurv._predictions.limits import limits, standard_errors
from icsurv._support.alerts import warn
from icsurv._support.parameters import check_number
from icsurv._support.resources import frugal
from icsurv._typing import Floats, Ints

# Shares of the span of the data that may go unobserved without a warning: before a time that was
# asked for, and between the earliest entry and that of the subject's own stratum.
_SLACK, _STRATUM_SLACK = 0.01, 0.2


@dataclass(frozen=True)
class Forecast:
    """The `curves` of some subjects, with what is needed to judge them.

    Attributes
    ----------
    changes : array
        0, the times at which the curves jump or bend, and the last observed time.
    origin : float
        The earliest entry, on which the curves are conditional.
    entry : array of shape (n_subjects,)
        The earliest entry in each subject's stratum.
    covariance : array or str
        Of the parameters of the curves' gradients, or else why there is none.
    logit : bool
        Whether limits are found on the logit of the survival, and not the logarithm of the curve.
    """

    curves: Curves
    changes: Floats
    origin: float
    entry: Floats
    covariance: Floats | str
    logit: bool = False

    @classmethod
    def of_model(cls, model: Any, curves: Curves, stratum: Ints) -> "Forecast":
        """For an estimator that keeps a `Baseline` and its `Uncertainty`."""
        covariance = curve_covariance(
            model, model._uncertainty_ and model._uncertainty_["covariance"]
        )
        start = model._baseline_["start"]
        return cls(curves, model.unique_times_, start, model._entry_[stratum], covariance)

    @frugal()
    def predict(
        self, return_array: bool, times: ArrayLike | None, level: float | None, survival: bool
    ) -> Prediction:
        """The curves, or with `survival` exp(-curve): as functions, an array, or with limits."""
        if not isinstance(return_array, bool | np.bool_):
            raise TypeError("return_array must be True or False. Pass times by name: times=...")
        when = self.changes if times is None else read_times(times)
        self.check_observed(when[:0] if times is None else when)
        if level is None:
            form = curve_functions if times is None and not return_array else curve_matrix
            return form(self.curves, when, survival)
        check_size(len(self.curves), len(when), 3)
        estimate = self.curves.at(when)
        lower, upper = self.limits(estimate, self.errors(when, level), level)
        if survival:
            return np.exp(-estimate), np.exp(-upper), np.exp(-lower)
        return estimate, lower, upper

    def check_observed(self, times: Floats) -> None:
        stop = self.changes[-1]
        if self.entry.max(initial=0) > self.origin + _STRATUM_SLACK * (stop - self.origin):
            warn(
                "Nobody in the stratum of some rows was observed before time "
                f"{self.entry.max():g}, while other strata were from {self.origin:g}. Their curves "
                "have no risk before then, so they cannot be compared with the others'."
            )
        warn_of_unobserved(times, self.entry, stop)

    def errors(self, times: Floats, level: float) -> Floats:
        """The standard errors of the curves."""
        check_number("level", level, below=1)
        covariance = require_covariance(self.covariance)
        errors = np.empty((len(self.curves), len(times)))
        for rows, some in self.curves.batches(len(times) * len(covariance)):
            with np.errstate(all="ignore"):
                errors[rows] = standard_errors(some.gradients(times), covariance)
        return errors

    def limits(self, estimate: Floats, error: Floats, level: float) -> tuple[Floats, Floats]:
        """The lower and upper limits of values of the curves."""
        if not self.logit:
            return limits(estimate, error, level, None)
        with np.errstate(all="ignore"):
            lower, upper = limits(-np.expm1(-estimate), error * np.exp(-estimate), level, 1.0)
            return np.minimum(-np.log1p(-lower), estimate), np.maximum(-np.log1p(-upper), estimate)


def is_step(model: Any) -> bool:
    """Whether a fitted estimator's baseline is a step function."""
    return hasattr(model, "_baseline_") and not model._baseline_["sieve"]


def curve_covariance(model: Any, covariance: Any) -> Floats | str:
    """The joint covariance that a fitted model keeps, or else why it has none."""
    if covariance is not None:
        return covariance
    if is_step(model):
        return (
            "its baseline is a step function, which converges too slowly for the delta method. Fit "
            "a regression with baseline='smooth', or use confidence_interval if there are no "
            "covariates"
        )
    if not model.converged_:
        return "it did not converge. Intervals need a converged fit, so attend to its warning"
    if model.variance is None:
        return "it was made with variance=None. Fit it again with variance='analytic'"
    if not np.isfinite(model.covariance_).all():
        return "its standard errors are NaN. Fit it again with variance='analytic'"
    strata = getattr(model, "_baseline_", {}).get("strata", [])
    if sum(np.count_nonzero(table["size"]) for table in strata) > MAX_INCREMENTS:
        return "its baseline has too many positive increments. Use fewer knots or strata"
    return "it was saved by icsurv 0.1, which kept no covariance for curves. Fit it again"


def require_covariance(covariance: Floats | str) -> Floats:
    if isinstance(covariance, str):
        raise ValueError(f"This fit has no confidence limits, because {covariance}.")
    return covariance


def warn_of_unobserved(times: Floats, entry: Floats, stop: float, name: str = "times") -> None:
    """Warn if an answer at, or from, one of the times rests on time before any `entry`."""
    first = entry.max(initial=0)
    early = times[(times < first - _SLACK * (stop - first)) & ((times > 0) | (name == "start"))]
    if len(early):
        warn(
            f"{name} holds {early.min():g}, but nobody was observed before the earliest entry, at "
            f"{first:g}. The fit knows of no risk until then, so an answer that rests on that time "
            f"is too favourable. Use {name} from {first:g} on."
        )
