"""What the lasso and boosting share: they model one event or several states, as y has it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

from sklearn.utils.validation import check_is_fitted

from icsurv._design.covariates import Covariates
from icsurv._design.regression import Design, Sample
from icsurv._design.table import Table
from icsurv._design.trajectories import Window
from icsurv._estimators.baseline import WithBaseline
from icsurv._estimators.gate import UnsuitableError
from icsurv._estimators.protocol import Outcome, Traits
from icsurv._estimators.survival import SurvivalEstimator
from icsurv._learners.event_plan import EventPlan
from icsurv._learners.plan import Plan
from icsurv._learners.state_plan import StatePlan
from icsurv._learners.state_view import StateView
from icsurv._predictions.forecast import Forecast
from icsurv._predictions.multiplicative import Hazards
from icsurv._targets.illness_death import as_illness_death_target
from icsurv._targets.interval import as_interval_target
from icsurv._targets.multi_state import read_histories
from icsurv._targets.state_rows import StateRows, holds_states
from icsurv._targets.times import fields_of
from icsurv._typing import Floats

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_AS_STATES = (
    "\n\n        A fit of several states takes and returns what `MultiStateIC`'s method does.\n"
)


class TraitsByTarget:
    """A learner's `_traits`. They are those of one event, until a fit or a graph says otherwise."""

    def __init__(self, of_event: Traits) -> None:
        self._of_event = of_event

    def __get__(self, model: Learner | None, kind: type | None = None) -> Traits:
        if model is None or not (
            model._has_states if model._is_fitted else model.graph is not None
        ):
            return self._of_event
        return replace(self._of_event, outcome=Outcome.STATES)


def of_states(
    method: Callable[Concatenate[Any, _Arguments], _Result],
) -> Callable[Concatenate[Any, _Arguments], _Result]:
    """A method of `StateView` as a learner's, which a fit of one event refuses."""

    @wraps(method)
    def delegate(self: Learner, /, *given: _Arguments.args, **named: _Arguments.kwargs) -> _Result:
        check_is_fitted(self)
        if not self._has_states:
            raise UnsuitableError(
                f"{method.__name__} needs a fit of several states, and this {type(self).__name__} "
                "was fitted to one event. Use predict_survival_function."
            )
        return method(self._view(), *given, **named)

    return delegate


def by_target(method: Callable[..., _Result]) -> Callable[..., _Result]:
    """A method for one event, which gives way to its namesake in a fit of states."""

    @wraps(method)
    def delegate(self: Learner, /, *given: object, **named: object) -> _Result:
        if self._has_states:
            return cast(_Result, getattr(self._view(), method.__name__)(*given, **named))
        return method(self, *given, **named)

    if method.__doc__:
        summary, _, rest = method.__doc__.partition("\n")
        delegate.__doc__ = summary + _AS_STATES + rest
    return delegate


class Learner(WithBaseline, SurvivalEstimator):
    """Its `_fit` keeps the attributes of a `Plan`, and `_predictors` gives what it has learned."""

    @property
    def _is_fitted(self) -> bool:
        return "converged_" in vars(self)

    @property
    def _has_states(self) -> bool:
        return "graph_" in vars(self)

    def _read_target(self, y: Any) -> Any:
        is_illness_death = "death" in fields_of(y)
        if not self._has_states and (self._is_fitted or not (is_illness_death or holds_states(y))):
            return as_interval_target(y)
        return as_illness_death_target(y) if is_illness_death else read_histories(y)

    def _plan(self, sample: Sample, design: Design) -> Plan:
        if isinstance(sample.y, StateRows) or "death" in fields_of(sample.y):
            return StatePlan(self.graph, self.baseline, self._settings(), sample, design)
        if self.graph is not None:
            raise ValueError(
                "graph is for several states, but y holds the time of one event. Leave out graph, "
                "or build y with MultiStateSurv or IllnessDeathSurv."
            )
        return EventPlan(self.baseline, self._settings().pieces, sample, design)

    def _predictors(self, table: Table, found: Covariates, alert: bool = True) -> Floats:
        """With a row for each transition or for the one event, and a column for each subject."""
        raise NotImplementedError

    def _view(self) -> StateView:
        return StateView(self, self._predictors)

    def _forecast(
        self, X: Any, n_rows: int = 1, alert: bool = True, window: Window | None = None
    ) -> Forecast:
        table, found = self._read_covariates(X, n_rows)
        predictor = self._predictors(table, found, alert)[0] - self._level_
        smooth = self.baseline_ == "smooth"
        curves = Hazards.given(self._baseline_, found.stratum, predictor, smooth)
        return self._forecast_of(curves, self._spans_[found.stratum])

    def predict(self, X: Any) -> Floats:
        """Return a risk score, which orders subjects within a stratum.

        For one event it is the log hazard ratio f(X). For several states it is the score of
        `MultiStateIC`, which mixes all the transitions; `RiskAt` gives the risk of one state.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features)
            Covariates.

        Returns
        -------
        risk : ndarray of shape (n_samples,)
        """
        check_is_fitted(self)
        if self._has_states:
            return self._view().predict(X)
        return self._predictors(*self._read_covariates(X))[0]

    predict_cumulative_hazard_function = by_target(
        SurvivalEstimator.predict_cumulative_hazard_function
    )
    predict_hazard_function = by_target(SurvivalEstimator.predict_hazard_function)
    predict_quantile = by_target(SurvivalEstimator.predict_quantile)
    predict_restricted_mean_times = by_target(SurvivalEstimator.predict_restricted_mean_times)
    predict_survival_function = by_target(SurvivalEstimator.predict_survival_function)

    decode = of_states(StateView.decode)
    predict_cumulative_incidence = of_states(StateView.predict_cumulative_incidence)
    predict_cumulative_intensities = of_states(StateView.predict_cumulative_intensities)
    predict_lifetime = of_states(StateView.predict_lifetime)
    predict_sojourn_times = of_states(StateView.predict_sojourn_times)
    predict_state_probabilities = of_states(StateView.predict_state_probabilities)

    _after = by_target(SurvivalEstimator._after)
    _baseline_kind = by_target(WithBaseline._baseline_kind)
    _event = by_target(SurvivalEstimator._event)
    _held_out_terms = by_target(SurvivalEstimator._held_out_terms)
    _sieve = by_target(WithBaseline._sieve)

    _course = of_states(StateView._course)
    _examination = of_states(StateView._examination)
    _graph = of_states(StateView._graph)
    _piece_rates = of_states(StateView._piece_rates)
    _residuals = of_states(StateView._residuals)
    _shapes = of_states(StateView._shapes)
    _state_shares = of_states(StateView._state_shares)
