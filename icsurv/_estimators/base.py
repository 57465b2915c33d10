"""What all estimators share: fitting as a whole or not at all, scoring, and being saved."""

import copy
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from icsurv._problems.base import Fit, Problem
from icsurv._support.alerts import callers, module_of, ridge_advice, warn
from icsurv._support.parameters import check_count, check_number
from icsurv._support.resources import frugal
from icsurv._targets.columns import as_weights, listing
from icsurv._typing import Floats, Ints, Target

# The layout of a fitted estimator's attributes. A change needs a migration in __setstate__.
_FORMAT = 3

# Above this many columns the dense algebra gains from the BLAS threads.
_WIDE = 500


class Solved(NamedTuple):
    """What a regression's `_fit` leaves for tests. Its coefficients are `basis` @ the solver's."""

    problem: Problem
    fit: Fit
    basis: Floats


class Estimator(BaseEstimator):
    """Base class. Fitted attributes end in an underscore and hold only arrays and built-ins."""

    # Weights describe the data, so under metadata routing they are wanted without being asked for.
    __metadata_request__fit: ClassVar = {"sample_weight": True}
    __metadata_request__score: ClassVar = {"sample_weight": True}

    tol: float
    max_iter: int

    def fit(self, X: Any, y: Target, sample_weight: ArrayLike | None = None) -> Self:
        """Maximise the likelihood.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features), or None
            Covariates.
        y : structured array of shape (n_samples,)
            From the model's target builder. Models of `IntervalSurv` targets also take a
            scikit-survival ``(event, time)`` array.
        sample_weight : array-like of shape (n_samples,), optional
            Frequency weights: a weight of 3 equals three copies of the row, in the standard
            errors too.

        Returns
        -------
        self
            If fitting fails or is interrupted, the estimator stays as it was.
        """
        fitted = copy.copy(self)
        for name in [name for name in vars(fitted) if name.endswith("_")]:
            delattr(fitted, name)
        with frugal(threads=getattr(X, "shape", ())[1:] > (_WIDE,)):
            fitted._fit_in_place(X, y, sample_weight)
        _refuse_selection_by_coefficients(fitted)
        self.__dict__ = fitted.__dict__
        return self

    def _fit_in_place(self, X: Any, y: Target, sample_weight: ArrayLike | None) -> Solved | None:
        check_number("tol", self.tol)
        check_count("max_iter", self.max_iter, 1)
        target = self._read_target(y)
        weight = as_weights(sample_weight, target)
        rows = np.flatnonzero(weight)
        self._study_target(target[rows], weight[rows])
        return self._fit(X, target, weight, rows)

    def _read_target(self, y: Any) -> Target:
        """Check y, and return it in normal form. The caller's array must not change."""
        raise NotImplementedError

    def _study_target(self, y: Target, weight: Floats) -> None:
        """Refuse a target that has nothing to fit, and keep what `score` needs from it."""

    def _fit(self, X: Any, y: Target, weight: Floats, rows: Ints) -> Solved | None:
        """Set the fitted attributes. Only `rows` have a positive weight."""
        raise NotImplementedError

    def _held_out_terms(self, X: Any, y: Target) -> Floats:
        """Each subject's part in `score`."""
        raise NotImplementedError

    def _record_solver(self, fit: Fit, unidentified: list[str]) -> None:
        """Store the state of the solver, and warn unless it reached a maximum."""
        self.log_likelihood_, self.converged_ = fit.log_likelihood, fit.converged
        self.n_iter_, self.optimality_gap_ = fit.solution.n_iter, fit.solution.gap
        if unidentified:
            warn(
                f"The data do not determine the coefficient of {listing(unidentified)}: it "
                "separates early events from late ones or from none, or the baseline can take "
                "its place, or it has wild outliers. Remove or correct the column, or "
                f"{ridge_advice(getattr(self, 'alpha', 0))}.",
                ConvergenceWarning,
            )
        elif not self.converged_:
            remedy = "Raise max_iter" if self.n_iter_ == self.max_iter else "Raise tol"
            warn(
                f"The fit stopped short of the maximum at iteration {self.n_iter_}: the optimality "
                f"gap is {self.optimality_gap_:.1e} and tol is {self.tol:g}. {remedy}.",
                ConvergenceWarning,
            )

    @frugal()
    def score(self, X: Any, y: Target, sample_weight: ArrayLike | None = None) -> float:
        """Return the mean log-likelihood per subject: higher is better, and always finite.

        A step fit gives probability 0 to a new interval that holds none of its jumps, and a
        sieve can have a rate of 0. So the score is that of a continuous version of the fit, mixed
        with a constant-rate model of weight ``1 / (n + 1)``, where n is the size of the training
        set. Estimators that take the same kind of target use the same rule, so their scores on
        the same folds can be compared. The manual's page on model selection has the details.

        Parameters
        ----------
        X, y, sample_weight
            As in `fit`.

        Returns
        -------
        score : float
        """
        check_is_fitted(self)
        target = self._read_target(y)
        weight = as_weights(sample_weight, target)
        return float(np.average(self._held_out_terms(X, target), weights=weight))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_format": _FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if state.pop("_format") > _FORMAT:
            raise ValueError("This estimator was saved by a later icsurv. Upgrade to open it.")
        super().__setstate__(state)


def _refuse_selection_by_coefficients(model: Any) -> None:
    """RFE and SelectFromModel pair `coef_` with the columns by position, and never check."""
    if not hasattr(model, "coef_") or model.coef_.shape[-1] == model.n_features_in_:
        return
    for frame in callers():
        if module_of(frame).startswith("sklearn.feature_selection"):
            selector = frame.f_locals.get("self")
            if getattr(selector, "importance_getter", None) in ("auto", "coef_"):
                raise ValueError(
                    f"{type(selector).__name__} needs one coefficient for each column, but this "
                    f"model has {model.coef_.shape[-1]} for {model.n_features_in_} columns, so the "
                    "wrong ones would be dropped. Select among the multiplicative numeric columns "
                    "first, with a model that has no additive, strata or cluster columns."
                )
