"""What all estimators of an interval-censored time share: fitting, curves and the score."""

import copy
import warnings
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from icsurv._baselines.curves import Hazards
from icsurv._estimators.functions import curve_functions, curve_matrix, read_times
from icsurv._estimators.parameters import check_count, check_number
from icsurv._estimators.problem import Fit, Problem
from icsurv._inference.scoring import held_out_log_likelihood, learn_score_rule
from icsurv._targets.columns import as_weights, check_lengths, listing
from icsurv._targets.interval import as_interval_target
from icsurv._typing import Floats, Ints, Target

# The layout of a fitted estimator's attributes. A change needs a migration in __setstate__.
_FORMAT = 1

# From a warning in a method that _fit calls, up to the caller of fit.
FIT_STACKLEVEL = 4


class IntervalEstimator(BaseEstimator):
    """Base class. Fitted attributes end in an underscore and hold only arrays and built-ins."""

    tol: float
    max_iter: int

    def fit(self, X: Any, y: Target, sample_weight: ArrayLike | None = None) -> Self:
        """Maximise the likelihood.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features), or None
            Covariates.
        y : structured array of shape (n_samples,)
            From `IntervalSurv`, or a scikit-survival ``(event, time)`` array.
        sample_weight : array-like of shape (n_samples,), optional
            Frequency weights: a weight of 3 equals three copies of the row, in the standard
            errors too.

        Returns
        -------
        self
            If fitting fails or is interrupted, the estimator stays as it was.
        """
        check_number("tol", self.tol)
        check_count("max_iter", self.max_iter, 1)
        target = as_interval_target(y)
        weight = as_weights(sample_weight, target)
        rows = np.flatnonzero(weight)
        if not np.isfinite(target["right"][rows]).any():
            raise ValueError(
                "y has no events: every row is right-censored. Check that right is finite for "
                "the subjects who had the event."
            )
        fitted = copy.copy(self)
        for name in [name for name in vars(fitted) if name.endswith("_")]:
            delattr(fitted, name)
        fitted._score_rule_ = learn_score_rule(target[rows], weight[rows])
        fitted._fit(X, target, weight, rows)
        self.__dict__ = fitted.__dict__
        return self

    def _fit(self, X: Any, y: Target, weight: Floats, rows: Ints) -> None:
        """Set the fitted attributes. Only `rows` have a positive weight."""
        raise NotImplementedError

    def _hazards(self, X: Any, n_rows: int = 1, warn: bool = True) -> Hazards:
        """The fitted hazards of the rows of X, or of `n_rows` subjects if there is no X."""
        raise NotImplementedError

    def _record(
        self,
        problem: Problem,
        fit: Fit,
        n_strata: int,
        n_levels: list[int],
        unidentified: list[str],
    ) -> None:
        """Store the baseline and the state of the solver, and warn of anything amiss."""
        self._baseline_ = baseline = problem.baseline(fit, n_strata, n_levels)
        self.log_likelihood_, self.converged_ = fit.log_likelihood, fit.converged
        self.n_iter_, self.optimality_gap_ = fit.solution.n_iter, fit.solution.gap
        jumps = [stratum["upper"] for stratum in baseline["strata"]]
        changes = jumps if problem.knots is None else [problem.knots]
        self.unique_times_ = np.unique(np.concatenate([[0, baseline["stop"]], *changes]))

        if unidentified:
            warnings.warn(
                f"The data do not determine the coefficient of {listing(unidentified)}: it "
                "separates early events from late ones or from none, or the baseline can take "
                "its place, or it has wild outliers. Remove or correct the column, or set a ridge "
                "penalty such as alpha=1.",
                ConvergenceWarning,
                stacklevel=FIT_STACKLEVEL,
            )
        elif not self.converged_:
            remedy = "Raise max_iter" if self.n_iter_ == self.max_iter else "Raise tol"
            warnings.warn(
                f"The fit stopped short of the maximum at iteration {self.n_iter_}: the optimality "
                f"gap is {self.optimality_gap_:.1e} and tol is {self.tol:g}. {remedy}.",
                ConvergenceWarning,
                stacklevel=FIT_STACKLEVEL,
            )
        dead_end = problem.first_dead_end(fit)
        if dead_end is not None:
            warnings.warn(
                f"The estimate is degenerate: survival falls to 0 by time {dead_end:g}, because "
                "nobody was seen to live through it, yet subjects enter later. Start from a time "
                "when more are at risk: drop those whose follow-up ends before it, and raise "
                "earlier entry and left times to it. A coarse sieve baseline also helps.",
                stacklevel=FIT_STACKLEVEL,
            )

    def predict_survival_function(
        self, X: Any = None, return_array: bool = False, *, times: ArrayLike | None = None
    ) -> np.ndarray:
        """Predict the probability of being event-free after each time.

        A step baseline drops at the right end of each interval that holds mass, and is constant
        after the last observed time. A sieve keeps its last rate. With delayed entry, curves
        are conditional on being event-free at the earliest entry.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features), or None
            Covariates. A model without any accepts None and returns one row.
        return_array : bool, default=False
            Return the values at `unique_times_` instead of functions.
        times : array-like of shape (n_times,), optional
            Return the values at these times, which may be in any order.

        Returns
        -------
        survival : ndarray
            Shape (n_samples, n_times) with `times` or `return_array`. Otherwise one
            `sksurv.functions.StepFunction` per row, which can be called at any time from 0 on.
        """
        check_is_fitted(self)
        return self._curves(self._hazards(X), return_array, times, survival=True)

    def predict_cumulative_hazard_function(
        self, X: Any = None, return_array: bool = False, *, times: ArrayLike | None = None
    ) -> np.ndarray:
        """Predict minus the logarithm of the survival function: ``inf`` once that is 0.

        Parameters
        ----------
        X, return_array, times
            As in `predict_survival_function`.

        Returns
        -------
        cumulative_hazard : ndarray
            In the form that `predict_survival_function` returns.
        """
        check_is_fitted(self)
        return self._curves(self._hazards(X), return_array, times, survival=False)

    def _curves(
        self, hazards: Hazards, return_array: bool, times: ArrayLike | None, survival: bool
    ) -> np.ndarray:
        if not isinstance(return_array, bool | np.bool_):
            raise TypeError("return_array must be True or False. Pass times by name: times=...")
        if times is not None:
            return curve_matrix(hazards, read_times(times), survival)
        form = curve_matrix if return_array else curve_functions
        return form(hazards, self.unique_times_, survival)

    def score(self, X: Any, y: Target, sample_weight: ArrayLike | None = None) -> float:
        """Return the mean log-likelihood per subject: higher is better, and always finite.

        A step fit gives probability 0 to a new interval that holds none of its jumps. So the
        score is that of a continuous version of the fit, mixed with a constant-rate model of
        weight ``1 / (n + 1)``, where n is the size of the training set. An exact time is scored
        by the mean density over one of about ``n ** (1 / 3)`` cells. All estimators use this
        rule, so scores on the same folds can be compared.

        Parameters
        ----------
        X, y, sample_weight
            As in `fit`.

        Returns
        -------
        score : float
        """
        check_is_fitted(self)
        target = as_interval_target(y)
        weight = as_weights(sample_weight, target)
        hazards = self._hazards(X, len(target), warn=False)
        check_lengths(X=hazards, y=target)
        terms = held_out_log_likelihood(hazards.smoothed_between, target, self._score_rule_)
        return float(np.average(terms, weights=weight))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_format": _FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if state.pop("_format") > _FORMAT:
            raise ValueError("This estimator was saved by a later icsurv. Upgrade to open it.")
        super().__setstate__(state)
