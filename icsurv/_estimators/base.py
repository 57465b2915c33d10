"""What all estimators share: fitting as a whole or not at all, scoring, and being saved."""

from __future__ import annotations

from dataclasses import replace
from html import escape
from typing import Any, ClassVar, Self, TypedDict

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils import RegressorTags, Tags, estimator_html_repr
from sklearn.utils.validation import check_is_fitted

from icsurv._baselines.spans import plotting_horizon
from icsurv._design.encoding import cluster_labels
from icsurv._design.regression import Sample, read_spells
from icsurv._design.whitening import WIDE
from icsurv._estimators.feature_selection import (
    Importances,
    refuse_sliding_positions,
    refuse_unpaired_coefficients,
)
from icsurv._estimators.inputs import TableReader
from icsurv._estimators.protocol import Can, Facts
from icsurv._estimators.second_opinion import check_against_smooth
from icsurv._estimators.settings import check_parameters
from icsurv._estimators.solving import Solved
from icsurv._estimators.storage import FORMAT, migrate
from icsurv._inference.factored_covariance import Factors, as_matrix
from icsurv._inference.record import Attributes, Part, Record
from icsurv._predictions.cautions import SELECTED, Covariance
from icsurv._support.alerts import recording
from icsurv._support.resources import frugal
from icsurv._targets.columns import as_weights
from icsurv._targets.order import same_order
from icsurv._targets.spells import stated_subjects
from icsurv._typing import Floats, Target

_SMOOTH_TWIN = {"baseline": "smooth", "variance": None, "verbose": 0}


class _Covariance:
    """Forms the ``covariance_`` of a wide fit on demand. Other fits keep their own."""

    def __get__(self, model: Estimator | None, kind: type | None = None) -> Floats:
        if model is None or "_covariance_factors_" not in vars(model):
            raise AttributeError(f"This {getattr(kind, '__name__', '')} has no covariance_.")
        return as_matrix(model._covariance_factors_)


class Assumed(TypedDict):
    """Parameter `values` that a user chose, and the attributes that were `fitted` in their place.

    Part of the pickle format.
    """

    values: Floats
    fitted: Attributes


class Estimator(TableReader):
    """Base class. Fitted attributes end in an underscore and hold only arrays and built-ins."""

    # Weights describe the data, so under metadata routing they are wanted without being asked for.
    __metadata_request__fit: ClassVar = {"sample_weight": True}
    __metadata_request__score: ClassVar = {"sample_weight": True}

    covariance_ = _Covariance()
    feature_importances_ = Importances()
    # For the fits that do not set them.
    _lasso_ = False
    _joint_covariance_: Floats | Factors | None = None
    _assumed_: Assumed | None = None

    def _keep(self, **attributes: Any) -> None:
        self.__dict__.update(attributes)

    @same_order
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
            errors too. For survey weights, set the regression's ``weight_type="sampling"``.

        Returns
        -------
        self
            If fitting fails or is interrupted, the estimator stays as it was. Its ``warnings_``
            lists the ``(code, text)`` of each warning that the fit gave.
        """
        settings, can = self._settings(), self._traits.can
        refuse_sliding_positions(vars(self), Can.COEFFICIENTS in can)
        fitted = object.__new__(type(self))
        fitted._keep(**{name: own for name, own in vars(self).items() if not name.endswith("_")})
        # Only with many columns in use at once does the algebra gain from the BLAS threads.
        wide = getattr(X, "shape", ())[1:] > (WIDE,)
        threads = wide and Can.STANDARD_ERRORS in can and settings.penalty.l1_ratio == 0
        with frugal(threads=threads), recording() as findings:
            fitted._fit_in_place(X, y, sample_weight, may_pool=not settings.method.is_sampled)
        fitted._keep(warnings_=findings)
        if Can.COEFFICIENTS in can:
            entries = fitted._coefficients().entries
            refuse_unpaired_coefficients(fitted._encoding_, entries, fitted.coef_.size)
        self.__dict__ = fitted.__dict__
        return self

    def _fit_in_place(
        self, X: Any, y: Target, sample_weight: ArrayLike | None, may_pool: bool = False
    ) -> Solved | None:
        check_parameters(vars(self))
        target = self._read_target(y)
        weight = as_weights(sample_weight, target)
        rows = np.flatnonzero(weight)
        kept, weight = (target, weight) if weight.all() else (target.take(rows), weight[rows])
        self._keep(_horizon_=plotting_horizon(kept), _weighted_=bool(np.ptp(weight)))
        weight = self._settings().scale_weights(weight)
        sample = Sample(kept, weight, rows, len(target), may_pool, stated_subjects(y, rows))
        if Can.COVARIATES not in self._traits.can:  # the others learn this with their clusters
            self._keep(_spells_=read_spells(sample, None, None))
        solved = self._fit(X, sample)
        if solved is not None:
            check_against_smooth(
                solved, lambda: self._refit(X, y, sample_weight, **_SMOOTH_TWIN)[1]
            )
        return solved

    def _refit(
        self, X: Any, y: Target, sample_weight: ArrayLike | None, **parameters: object
    ) -> tuple[Self, Solved]:
        copy = clone(self)
        copy.set_params(**{name: own for name, own in parameters.items() if name in vars(copy)})
        return copy, copy._fit_in_place(X, y, sample_weight)

    def _facts(self) -> Facts:
        names, spells = self._column_names(), self._spells_
        return Facts(
            origin=float(self._entry_.min()),
            horizon=self._horizon_,
            changes=self.unique_times_,
            is_step=self._baseline_kind() == "step",
            n_subjects=spells["n_subjects"] if spells else 1 / self._score_rule_["mixing"] - 1,
            is_weighted=self._weighted_,
            repeats=self._repeats,
            clusters_are_subjects=bool(spells and spells["are_clusters"]),
            encoding=self._encoding_,
            idle=[j if names is None else names[j] for j in cluster_labels(self._encoding_)],
        )

    def _baseline_kind(self) -> str:
        """A value of `baseline`, for a model that has that parameter."""
        return "parametric"

    def _curve_covariance(self) -> Covariance:
        if self._joint_covariance_ is not None:
            return self._joint_covariance_
        if Can.STANDARD_ERRORS in self._traits.why_not:
            return self._traits.why_not[Can.STANDARD_ERRORS]
        if self._lasso_:
            return f"{SELECTED}. Use l1_ratio=0"
        if self._baseline_kind() == "step":
            return (
                "its baseline is a step function, which converges too slowly for the delta method. "
                "Fit a regression with baseline='smooth', or use confidence_interval if there are "
                "no covariates"
            )
        if not self.converged_:
            return "it did not converge. Intervals need a converged fit, so attend to its warning"
        if self._settings().method.variance is None:
            return "it was made with variance=None. Fit it again with variance='analytic'"
        if not np.isfinite(self.standard_errors_).all():
            return "its standard errors are NaN. Fit it again with variance='analytic'"
        return self._why_none_was_kept()

    def _parts(self) -> list[Part]:
        """The estimates that the joint covariance is of."""
        raise NotImplementedError

    def _curve_parts(self) -> list[Part]:
        """Those of them that follow the coefficients, and give the baseline."""
        raise NotImplementedError

    def _record(self) -> Record | str:
        if self._assumed_ is not None:
            record = self._copy_with(self._assumed_["fitted"] | {"_assumed_": None})._record()
            assert isinstance(record, Record)
            return replace(record, assumed=self._assumed_["values"])
        covariance = self._covariance_of_parts()
        if isinstance(covariance, str):
            return covariance
        return Record(self._parts(), as_matrix(covariance))

    def _covariance_of_parts(self) -> Covariance:
        return self._curve_covariance()

    def _at(self, record: Record, values: Floats) -> Self:
        changed = record.attributes(values) | {"log_likelihood_": np.nan}
        if self._assumed_ is None:
            fitted = {name: vars(self)[name] for name in changed}
        else:
            fitted = self._assumed_["fitted"]
        return self._copy_with(changed | {"_assumed_": Assumed(values=values, fitted=fitted)})

    def _copy_with(self, attributes: Attributes) -> Self:
        copy = object.__new__(type(self))
        copy._keep(**vars(self) | attributes)
        return copy

    def _why_none_was_kept(self) -> str:
        return "it was saved by icsurv 0.1, which kept no covariance for curves. Fit it again"

    def _fit(self, X: Any, sample: Sample) -> Solved | None:
        """Set the fitted attributes. A regression returns what tests and checks need."""
        raise NotImplementedError

    def _held_out_terms(self, X: Any, y: Any) -> Floats:
        """Each subject's part in `score`."""
        raise NotImplementedError

    @same_order
    @frugal()
    def score(self, X: Any, y: Target, sample_weight: ArrayLike | None = None) -> float:
        """Return the mean log-likelihood per subject: higher is better, and always finite.

        A step fit gives probability 0 to a new interval that holds none of its jumps, and a
        sieve can have a rate of 0. So the score is that of a continuous version of the fit, mixed
        with a constant-rate model of weight ``1 / (n + 1)``, where n is the size of the training
        set. Estimators that take the same kind of target use the same rule, so their scores on
        the same folds can be compared. The manual's page on model selection has the details.
        For repeated events the mean is over the rows, which are spells.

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
        return self._mean_score(X, target, weight)

    def _mean_score(self, X: Any, y: Any, weight: Floats) -> float:
        return float(np.average(self._held_out_terms(X, y), weights=weight))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.input_tags.sparse = True
        tags.target_tags.single_output = False  # a target is a record, not a column of numbers
        # scikit-learn's partial dependence takes only regressors and classifiers.
        tags.estimator_type, tags.regressor_tags = "regressor", RegressorTags(poor_score=True)
        return tags

    def _html_repr(self) -> str:
        """The picture that a notebook shows, with the fit's warnings below it."""
        items = "".join(f"<li>{escape(text)}</li>" for _, text in vars(self).get("warnings_", []))
        return estimator_html_repr(self) + (f"<p>The fit warned:</p><ul>{items}</ul>" * bool(items))

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_format": FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrate(type(self), state))
