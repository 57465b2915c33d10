"""Any model as a regressor of the absolute risk by one time."""

from __future__ import annotations

from collections.abc import Hashable
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.exceptions import NotFittedError
from sklearn.utils import RegressorTags, Tags, get_tags
from sklearn.utils.validation import check_is_fitted

from icsurv._design.frames import as_table, column_label, named_column
from icsurv._design.regression import follow_up
from icsurv._estimators.gate import has_states, require_model
from icsurv._estimators.protocol import Model, Outcome
from icsurv._predictions.course import Course
from icsurv._predictions.observed import SLACK
from icsurv._support.alerts import warn
from icsurv._support.parameters import check_number
from icsurv._support.resources import frugal
from icsurv._support.wrappers import View, unfitted_core, unwrap, weight_arguments
from icsurv._targets.columns import as_numbers, as_weights
from icsurv._targets.order import same_order
from icsurv._typing import Floats, Target
from icsurv.metrics._entries import States, places_of
from icsurv.metrics._scorers import get_scorer
from icsurv.stats import predict_table

# The share of the subjects that a score may leave out without a word.
_FEW = 0.02


class RiskAt(View, MetaEstimatorMixin, BaseEstimator):
    """A model whose ``predict`` is the probability of an event by one time.

    The models' own ``predict`` only ranks subjects, and for several states it mixes all of them.
    Give this instead to scikit-learn's ``partial_dependence`` and ``permutation_importance``, or
    its ``predict`` to SHAP, and they explain the absolute risk.

    Parameters
    ----------
    estimator : estimator
        A model of one event or of several states, or a Pipeline or search that ends in one. If it
        is already fitted, the wrapper can be used at once. `fit` fits a copy.
    time : float
        Since the origin, for a subject who is in the first state at the earliest entry. With
        `entry`, it counts from there instead.
    state : label or list of them, optional
        For several states: the risk is of having entered this one, or any of these. By default it
        is of the absorbing states, such as death. Progression is state 1 of an illness-death model.
    entry : float or str, optional
        For a risk within `time` of entering, as on the age scale: one time of entry for everyone,
        or the name of the column of X that holds each subject's.

    Attributes
    ----------
    estimator_ : estimator
        The copy that `fit` made.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)
        Present if the fitted model has them.

    Examples
    --------
    >>> from icsurv import IllnessDeathSieve, RiskAt
    >>> from icsurv.datasets import load_heart_transplant
    >>> X, y = load_heart_transplant()
    >>> RiskAt(IllnessDeathSieve(), time=5, state=1).fit(X, y).predict(X[:2]).round(1)
    array([0.3, 0.3])
    """

    __metadata_request__fit: ClassVar = {"sample_weight": True}
    __metadata_request__score: ClassVar = {"sample_weight": True}

    # For the stored ones that lack it.
    entry: float | str | None = None

    def __init__(
        self,
        estimator: BaseEstimator,
        time: float,
        *,
        state: States = None,
        entry: float | str | None = None,
    ) -> None:
        self.estimator = estimator
        self.time = time
        self.state = state
        self.entry = entry

    @same_order
    def fit(self, X: ArrayLike | None, y: Target, sample_weight: ArrayLike | None = None) -> Self:
        """Fit a copy of the estimator.

        Parameters
        ----------
        X, y, sample_weight
            As the estimator takes them.

        Returns
        -------
        self
        """
        check_number("time", self.time)
        copy, weights = clone(self.estimator), {}
        if sample_weight is not None:
            weights = weight_arguments(copy, as_weights(sample_weight, y))
        self._checked(unwrap(copy.fit(X, y, **weights))[0])
        self.estimator_ = copy
        return self

    def _checked(self, inner: BaseEstimator) -> Model:
        check_number("time", self.time)
        model = require_model(inner, "RiskAt", outcomes=(Outcome.EVENT, Outcome.STATES))
        if self.state is not None:
            require_model(inner, "state", outcomes=[Outcome.STATES])
            if 0 in places_of(model._graph(), self.state):
                raise ValueError(
                    f"The risk is for a subject who starts in {model._graph().states[0]!r}, the "
                    "graph's first state, so it is 1. Name a later state, or if subjects start in "
                    "another, list a move from that one first in graph."
                )
        return model

    @frugal()
    def predict(self, X: ArrayLike | None) -> Floats:
        """Return each subject's probability of the event by `time`.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features)
            As the estimator takes it.

        Returns
        -------
        risk : ndarray of shape (n_samples,)
        """
        check_is_fitted(self)
        inner, rows = unwrap(self, X)
        model = self._checked(inner)
        if self.entry is None and self.state is None:
            return predict_table(inner, rows, "risk", [self.time])["estimate"].to_numpy(copy=True)
        entry = None if self.entry is None else self._entries(X)
        if has_states(model):
            return self._of_states(model._course(rows), entry)
        forecast = model._forecast(rows).given(entry)
        ends = forecast.first + self.time
        forecast.warn_of_late(ends, True, SLACK)
        return -np.expm1(-forecast.curves.at(ends)[:, 0])

    def _entries(self, X: ArrayLike | None) -> Floats | float:
        if not isinstance(self.entry, str):
            check_number("entry", self.entry, allow_zero=True)
            return float(self.entry or 0)
        table = as_table(X)
        return as_numbers(named_column(table, column_label(table, self.entry)), self.entry)

    def _of_states(self, course: Course, entry: Floats | float | None) -> Floats:
        """Having entered a state is being in it, if there is no way out."""
        graph, ends = course.graph, np.array([self.time], dtype=float)
        if self.state is None:
            places = np.delete(np.arange(len(graph.states)), graph.staying(None)).tolist()
        else:
            places = places_of(graph, self.state)
        subjects = course.given(entry, None, ends if entry is None else ends[:0]).closing(places)
        if entry is not None:
            ends = subjects.start + self.time
        course.warn_of_unobserved(subjects, ends, area=False)
        return subjects.at(ends)[:, 0, places].sum(axis=1).clip(0, 1)

    def score(
        self, X: ArrayLike | None, y: Target, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return minus the Brier score of this risk, so that higher is better.

        Each subject's risk counts from its own entry and first state, as in
        `icsurv.metrics.get_scorer`. Without `entry`, those who enter after `time` do not count.

        Parameters
        ----------
        X, y, sample_weight
            As in `fit`.

        Returns
        -------
        score : float
        """
        check_is_fitted(self)
        model = self._checked(unwrap(self)[0])
        endpoint: Hashable = None
        if self.state is None and has_states(model):
            endpoint = model._graph().default
        if self.entry is None:
            self._warn_of_late_entries(follow_up(model._read_target(y))[0])
        scorer = get_scorer(
            "neg_brier_score",
            times=[self.time],
            endpoint=endpoint,
            state=self.state,
            since_entry=self.entry is not None,
        )
        return scorer(self, X, y, sample_weight)

    def _warn_of_late_entries(self, entry: Floats) -> None:
        if (n_late := np.count_nonzero(entry > self.time)) > _FEW * len(entry):
            warn(
                "score_past_data",
                f"{n_late:,} of the {len(entry):,} subjects enter after time {self.time:g}, so the "
                "score leaves them out. For a risk within that time of entering, pass entry.",
            )

    @property
    def n_features_in_(self) -> int:
        return int(self._viewed().n_features_in_)

    @property
    def feature_names_in_(self) -> np.ndarray:
        return np.asarray(self._viewed().feature_names_in_)

    def __sklearn_is_fitted__(self) -> bool:
        try:
            check_is_fitted(self._viewed())
        except NotFittedError:
            return False
        return True

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags = get_tags(self.estimator).input_tags
        tags.target_tags = get_tags(unfitted_core(self.estimator)).target_tags
        tags.estimator_type, tags.regressor_tags = "regressor", RegressorTags(poor_score=True)
        return tags
