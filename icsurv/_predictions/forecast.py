"""Pointwise limits for the curves of models that have a sieve for their baseline."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from icsurv._baselines.layout import Layout
from icsurv._design.whitening import Whitening
from icsurv._inference.delta import limits
from icsurv._predictions.functions import Curves, Prediction, check_size, predict_curves, read_times
from icsurv._predictions.increments import MAX_INCREMENTS, Uncertainty
from icsurv._problems.base import Fit, Problem
from icsurv._support.parameters import check_number
from icsurv._support.resources import frugal
from icsurv._typing import Floats


class CurveMixin:
    """Predicted curves in the form that the caller asks for, with or without limits."""

    unique_times_: Floats

    # Fits with a step baseline have none, and neither have those saved before format 3.
    _uncertainty_: Uncertainty | None = None

    def _hazards(self, X: Any, n_rows: int = 1, alert: bool = True) -> Curves:
        """The fitted curves of the rows of X, or of `n_rows` subjects if there is no X."""
        raise NotImplementedError

    def _curve_errors(self, X: Any, times: Floats, uncertainty: Uncertainty) -> Floats:
        """The standard errors of those curves."""
        raise NotImplementedError

    def _record_uncertainty(
        self: Any, problem: Problem, layout: Layout, fit: Fit, whitening: Whitening
    ) -> None:
        positive = fit.solution.point.increments > 0
        wanted = self.knots_ is not None and self.variance is not None and fit.converged
        if wanted and positive.sum() <= MAX_INCREMENTS and np.isfinite(self.covariance_).all():
            self._uncertainty_ = Uncertainty(
                covariance=problem.joint_covariance(fit, self.covariance_, whitening.basis),
                curve=layout.curve[positive],
                lower=layout.lower[positive],
                upper=layout.upper[positive],
            )

    def _known_uncertainty(self) -> Uncertainty:
        if self._uncertainty_ is None:
            raise ValueError(
                "Limits for curves need a converged fit with baseline='sieve', standard errors "
                f"and at most {MAX_INCREMENTS} positive increments, made by icsurv 0.2 or later. "
                "For a step function without covariates, use confidence_interval."
            )
        return self._uncertainty_

    @frugal()
    def _predict_curves(
        self,
        X: Any,
        return_array: bool,
        times: ArrayLike | None,
        level: float | None,
        survival: bool,
    ) -> Prediction:
        curves = self._hazards(X)
        if level is None:
            return predict_curves(curves, self.unique_times_, return_array, times, survival)
        check_number("level", level, below=1)
        uncertainty = self._known_uncertainty()
        when = self.unique_times_ if times is None else read_times(times)
        check_size(len(curves), len(when), 3)
        estimate = curves.at(when)
        lower, upper = limits(estimate, self._curve_errors(X, when, uncertainty), level, None)
        if survival:
            return np.exp(-estimate), np.exp(-upper), np.exp(-lower)
        return estimate, lower, upper
