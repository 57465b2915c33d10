"""A model of right-censored times, fitted to imputed ones and judged on the intervals."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.utils import Tags, _safe_indexing, get_tags
from sklearn.utils.validation import check_is_fitted

from icsurv._baselines.curves import Baseline, Stratum
from icsurv._baselines.generators import Generators
from icsurv._baselines.spans import plain_spans
from icsurv._design.regression import Sample
from icsurv._design.trajectories import Window
from icsurv._estimators.protocol import Can, Outcome, Traits
from icsurv._estimators.survival import SurvivalEstimator
from icsurv._models.cox.proportional_hazards import CoxPHIC
from icsurv._predictions.forecast import Forecast
from icsurv._predictions.held_out import learn_score_rule
from icsurv._predictions.multiplicative import Hazards
from icsurv._support.parameters import check_option
from icsurv._support.wrappers import innermost, risk_scores, weight_arguments
from icsurv._typing import Floats
from icsurv.impute._rules import midpoint, right_endpoint

_RULES = {"midpoint": midpoint, "right_endpoint": right_endpoint}


class Imputed(MetaEstimatorMixin, SurvivalEstimator):
    """A scikit-survival model fitted to imputed times, and scored like ours on the true intervals.

    It can share a search with icsurv's models, under any scorer. Its survival curves are the
    model's own. One that has none, such as a survival SVM, gets those of a Cox model on the normal
    scores of its training risks, so their spread is too wide if it overfits.

    Parameters
    ----------
    estimator : estimator
        A model of ``(event, time)`` arrays, or a Pipeline or search that ends in one.
    rule : {"midpoint", "right_endpoint"}, default="midpoint"
        Where each event is put. Neither can keep delayed entry.

    Attributes
    ----------
    estimator_ : estimator
        The fitted copy. A pickle holds it as its own library stores it.
    unique_times_ : ndarray
        0, the imputed event times, and the last observed time.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)
        Present if the copy has them.

    Examples
    --------
    >>> from sklearn.model_selection import cross_val_score
    >>> from sksurv.linear_model import CoxPHSurvivalAnalysis
    >>> from icsurv import CoxPHIC
    >>> from icsurv.datasets import make_cox_aalen
    >>> from icsurv.impute import Imputed
    >>> X, y = make_cox_aalen(1000, random_state=0)
    >>> for model in (CoxPHIC(baseline="smooth"), Imputed(CoxPHSurvivalAnalysis())):
    ...     print(cross_val_score(model, X, y).mean().round(2))
    -1.78
    -1.79
    """

    _traits = Traits(
        Outcome.EVENT,
        Can.COVARIATES,
        {Can.STANDARD_ERRORS: "imputed times would make them too narrow. Fit an icsurv regression"},
    )

    def __init__(self, estimator: BaseEstimator, rule: str = "midpoint") -> None:
        self.estimator = estimator
        self.rule = rule

    def _fit(self, X: Any, sample: Sample) -> None:
        check_option("rule", self.rule, list(_RULES))
        y, weight = sample.y, sample.weight
        score_rule, imputed = learn_score_rule(y, weight), _RULES[self.rule](y)
        model = clone(self.estimator)
        # Coxnet has curves only if asked for them.
        model.set_params(
            **{key: True for key in model.get_params() if key.endswith("fit_baseline_model")}
        )
        if len(y) < sample.n_given:
            X = _safe_indexing(X, sample.rows)
        model.fit(X, imputed, **weight_arguments(model, weight))
        calibration = None
        if not _has_curves(innermost(model)[0]):
            risk = risk_scores(model, X)
            risks, first = np.unique(risk, return_index=True)
            scores = ndtri(rankdata(risk) / (len(risk) + 1))
            # The slight ridge is for risks that are all equal, or in the order of the times.
            cox = CoxPHIC(alpha=0.1, variance=None).fit(scores[:, None], imputed, weight)
            calibration = {"risks": risks, "scores": scores[first], "cox": cox}
        names = ("n_features_in_", "feature_names_in_")
        self._keep(
            **{name: getattr(model, name) for name in names if hasattr(model, name)},
            estimator_=model,
            unique_times_=np.union1d(
                [0, score_rule["grid"][-1]], imputed["time"][imputed["event"]]
            ),
            _calibration_=calibration,
            _entry_=np.zeros(1),
            _exact_=np.unique(y["right"][y["left"] == y["right"]]),
            _score_rule_=score_rule,
        )

    def _forecast(
        self, X: Any, n_rows: int = 1, alert: bool = True, window: Window | None = None
    ) -> Forecast:
        model, known = self.estimator_, self._calibration_
        if known is not None:
            scores = np.interp(risk_scores(model, X), known["risks"], known["scores"])
            model, X = known["cox"], scores[:, None]
        model, X = innermost(model, X)
        tables = [
            _jumps(own.x, own(own.x), self._exact_) for own in model.predict_survival_function(X)
        ]
        baseline = Baseline(strata=tables, sieve=False, start=0.0, stop=self.unique_times_[-1])
        curves = Hazards.plain(baseline, Generators.of_strata(np.arange(len(tables)), len(tables)))
        return self._forecast_of(curves, plain_spans(np.zeros(len(tables)), self.unique_times_[-1]))

    def _baseline_kind(self) -> str:
        return "step"

    def predict(self, X: Any) -> Floats:
        """Return the model's prediction, negated if it is a time: higher means an earlier event.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features)
            Covariates.

        Returns
        -------
        risk : ndarray of shape (n_samples,)
        """
        check_is_fitted(self)
        return risk_scores(self.estimator_, X)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags = get_tags(self.estimator).input_tags
        return tags


def _has_curves(model: BaseEstimator) -> bool:
    # Boosting has the method under every loss, and a forest even if it kept no curves.
    return (
        hasattr(model, "predict_survival_function")
        and getattr(model, "loss", "coxph") == "coxph"
        and not getattr(model, "low_memory", False)
    )


def _jumps(times: Floats, survival: Floats, exact: Floats) -> Stratum:
    """One subject's curve as a step baseline, so that it is scored by the same rule."""
    with np.errstate(divide="ignore", invalid="ignore"):
        size = np.diff(-np.log(survival), prepend=0)
    upper, size = times[size > 0], size[size > 0]
    # Only a time that was seen exactly closes its stretch. An imputed one shares the gaps.
    lower = np.where(np.isin(upper, exact), upper, np.nextafter(upper, 0))
    infinite = np.isinf(size)
    size[infinite] = np.log(2)  # as for a last subject who fails
    return Stratum(lower=lower[None], upper=upper, size=size[None], infinite=infinite[None])
