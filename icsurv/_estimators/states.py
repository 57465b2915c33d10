"""The methods by which a model of several states predicts."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import wraps
from inspect import signature
from itertools import product
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from icsurv._baselines.rates import RateGrid
from icsurv._design.covariates import Covariates
from icsurv._design.encoding import terms
from icsurv._design.trajectories import Window
from icsurv._estimators.regression import TransitionRegression
from icsurv._inference.undetermined import has_loose_row, variances_given
from icsurv._predictions.course import Course
from icsurv._predictions.functions import Prediction
from icsurv._predictions.lifetimes import Total, lifetime, sojourns, totals_of
from icsurv._predictions.occupancy import Occupancy, Quantity
from icsurv._support.alerts import warn
from icsurv._support.levels import notes_level
from icsurv._support.resources import frugal
from icsurv._targets.columns import listing
from icsurv._targets.order import same_order
from icsurv._typing import Floats

_Method = TypeVar("_Method", bound=Callable[..., Prediction | pd.DataFrame])


def with_defaults(method: _Method, **defaults: Hashable) -> _Method:
    """A method of `StatePredictions`, for a model that names its first state or its endpoint."""

    @wraps(method)
    def filled(*arguments: object, **keywords: object) -> Prediction | pd.DataFrame:
        return method(*arguments, **(defaults | keywords))

    shape = signature(method)
    parameters = [
        own.replace(default=defaults.get(name, own.default))
        for name, own in shape.parameters.items()
    ]
    vars(filled)["__signature__"] = shape.replace(parameters=parameters)
    return cast(_Method, filled)


class StatePredictions(TransitionRegression):
    """Its fit keeps rates by `Solved.by_transition`, on the pieces between `knots_`."""

    def _subjects(self, found: Covariates) -> Occupancy:
        """Those with some centred covariates, in the first state."""
        raise NotImplementedError

    def _is_homogeneous(self) -> bool:
        """Whether no rate changes with the time since the origin, so that all hold at any time."""
        return False

    def _extends(self) -> bool:
        """Whether the model itself says what every rate is after the data have ended."""
        shaped, knots = self._shapes().formulas, self.knots_.values()
        is_known = all(h in shaped or len(own) == 2 for h, own in enumerate(knots))
        return is_known and (bool(shaped) or self._is_homogeneous())

    def _totals(self) -> list[Total]:
        """What `predict_lifetime` tabulates."""
        return totals_of(self._graph())

    def _course(self, X: Any, n_rows: int = 1, window: Window | None = None) -> Course:
        check_is_fitted(self)
        found = self._read_covariates(X, n_rows, window)[1]
        if self._undetermined_.size:
            self._warn_of_loose_rows(self._centred(found))
        return self._course_of(found)

    def _warn_of_loose_rows(self, found: Covariates) -> None:
        """At a rate that has run to 0 or infinity, no gradient can show how little is known."""
        joint, grid = self._curve_covariance(), RateGrid(list(self.knots_.values()))
        if not isinstance(joint, np.ndarray):
            return
        Z, stratum = found.Z, found.stratum
        if found.episodes is not None:
            Z, stratum = found.episodes.Z, stratum[found.episodes.subject]
        is_loose = np.isin(self._effects_, self._undetermined_)
        variances = variances_given(joint, np.flatnonzero(is_loose))
        of_coef = np.arange(self.coef_.size).reshape(is_loose.shape)
        for h, k in product(np.flatnonzero(is_loose.any(axis=1)), np.unique(stratum)):
            pieces = np.arange(self._rates_.size).reshape(-1, grid.size)[k, grid.blocks[h]]
            rates, of_rates = self._rates_.ravel()[pieces], self.coef_.size + pieces
            if has_loose_row(Z[stratum == k], joint, variances, of_coef[h], rates, of_rates):
                names = np.array(terms(self._encoding_)[0], dtype=object)[is_loose[h]]
                return warn(
                    "undetermined_effect",
                    f"For some rows, the rate of {self._graph().transitions[h]!r} rests on the "
                    f"effect of {listing(names)}, which the data do not determine. Their "
                    "predictions may be far off, with limits that are too narrow. Fit again with "
                    "alpha=1, or with the column left off that move or shared.",
                )

    def _course_of(self, found: Covariates) -> Course:
        return Course(
            graph=self._graph(),
            subjects=self._subjects(self._centred(found)),
            changes=self.unique_times_,
            spans=self._spans_[found.stratum],
            is_stratified=len(self._spans_) > 1,
            covariance=self._curve_covariance(),
            begins=found.begins,
            is_homogeneous=self._is_homogeneous(),
            extends=self._extends(),
        )

    def _centred(self, found: Covariates) -> Covariates:
        episodes, centre = found.episodes, self._centre_[found.stratum]
        episodes = episodes and episodes.with_Z(episodes.Z - centre[episodes.subject])
        return replace(found, Z=found.Z - centre, episodes=episodes)

    @same_order
    def predict_state_probabilities(
        self,
        X: Any,
        times: ArrayLike,
        *,
        start: ArrayLike = 0.0,
        state: Hashable = None,
        level: float | None = None,
    ) -> Prediction:
        """Predict the probability of each true state, for subjects who are in `state` at `start`.

        Rates are known from the earliest entry on, so an earlier `start` draws a warning, and they
        keep their last values after the last knot, or follow their formula. The constant rates of
        `MultiStateIC` hold at all times.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features), or None
            Covariates. A model without any accepts None and returns one row.
        times : array-like of shape (n_times,)
            Times since the origin, in any order, and none before `start`. One may be ``inf``.
        start : float or array-like of shape (n_samples,), default=0
            The time at which the subjects are in `state`. A row is there until its own start.
        state : label, optional
            By default the first of `states_`. On the reset clock, it was entered at `start`.
        level : float, optional
            Also return pointwise confidence limits at this level, by the delta method.

        Returns
        -------
        probabilities : ndarray of shape (n_samples, n_times, n_states)
            In the order of `states_`. With `level`, three such arrays: the estimates, the lower
            limits and the upper.
        """
        return self._course(X).predict(times, level, Quantity.CHANCES, start, state)

    @same_order
    def predict_cumulative_incidence(
        self,
        X: Any,
        times: ArrayLike,
        *,
        start: ArrayLike = 0.0,
        state: Hashable = None,
        level: float | None = None,
    ) -> Prediction:
        """Predict the probability of having been in each state by each time.

        It is 1 for the `state` at `start`. For competing risks, these are the causes' cumulative
        incidences. The parameters and the result are as in `predict_state_probabilities`.

        The last axis runs over the states, whereas that of `IllnessDeathSieve` runs over the two
        ways of leaving the first. `icsurv.stats.predict_table` gives the same table for both.
        """
        return self._course(X).predict(times, level, Quantity.INCIDENCE, start, state)

    @same_order
    def predict_restricted_mean_times(
        self,
        X: Any,
        times: ArrayLike,
        *,
        start: ArrayLike = 0.0,
        state: Hashable = None,
        level: float | None = None,
    ) -> Prediction:
        """Predict the mean time spent in each state between `start` and each of the times.

        The parameters and the result are as in `predict_state_probabilities`.
        """
        return self._course(X).predict(times, level, Quantity.TIME, start, state)

    @same_order
    def predict_sojourn_times(
        self, X: Any = None, *, start: ArrayLike | None = None, level: float | None = None
    ) -> Prediction:
        """Predict the mean length of one stay in each state.

        Parameters
        ----------
        X, level
            As in `predict_state_probabilities`.
        start : float or array-like of shape (n_samples,), optional
            When the stay begins, which matters unless the rates are constant. By default it is the
            earliest entry.

        Returns
        -------
        times : ndarray of shape (n_samples, n_states)
            ``inf`` for an absorbing state. With `level`, also the lower limits and the upper.
        """
        return sojourns(self._course(X), start, level)

    def predict_hazard_function(
        self,
        X: Any = None,
        *,
        times: ArrayLike | None = None,
        endpoint: Any = None,
        level: float | None = None,
    ) -> Prediction:
        """Predict the intensity of each transition, per unit of time.

        A rate on the reset clock is at each time since its state was entered, at the earliest
        entry. The other rates are at those times since the origin. On an age scale, ask for the two
        kinds in separate calls: times that can be lengths of stay draw no warning about ages.

        Parameters
        ----------
        X, level
            As in `predict_state_probabilities`.
        times : array-like of shape (n_times,), optional
            By default `unique_times_`.
        endpoint : label or list of them, optional
            Give instead the hazard of this endpoint, as in `predict_survival_function`.

        Returns
        -------
        rates : ndarray of shape (n_samples, n_times, n_transitions)
            In the order of `graph_`; with `endpoint` there is no last axis. With `level`, also the
            lower limits and the upper.
        """
        course = self._course(X)
        return (course if endpoint is None else course.endpoint(endpoint)).rates(times, level)

    def predict_cumulative_intensities(
        self, X: Any, times: ArrayLike, *, level: float | None = None
    ) -> Prediction:
        """Predict each transition's intensity, integrated from the earliest entry.

        The parameters and the result are as in `predict_hazard_function`.
        """
        return self._course(X).predict(times, level, Quantity.INTENSITIES)

    @same_order
    def predict_survival_function(
        self,
        X: Any = None,
        return_array: bool = False,
        *,
        times: ArrayLike | None = None,
        endpoint: Any = None,
        start: ArrayLike | None = None,
        state: Hashable = None,
        level: float | None = None,
    ) -> Prediction:
        """Predict the probability of not yet having entered any of the states in `endpoint`.

        Subjects are in the first of `states_` at the earliest entry, unless `state` is given.

        Parameters
        ----------
        X, level
            As in `predict_state_probabilities`.
        return_array : bool, default=False
            Return the values at `unique_times_`, and not functions.
        times : array-like of shape (n_times,), optional
            Return the values at these times.
        endpoint : label or list of them, optional
            By default the absorbing states. `IllnessDeathSieve` takes "overall" for being alive,
            and "progression_free" for being alive and progression-free.
        start : float or array-like of shape (n_samples,), optional
            Condition on having reached neither the endpoint nor an absorbing state by this time.
        state : label, optional
            Condition on being in this state at `start`.

        Returns
        -------
        survival : ndarray
            Of functions, or of shape (n_samples, n_times). With `level`, three such arrays: the
            estimates, the lower limits and the upper.
        """
        forecast = self._course(X).endpoint_since(endpoint, start, state)
        return forecast.predict(return_array, times, level, survival=True)

    @same_order
    def predict_cumulative_hazard_function(
        self,
        X: Any = None,
        return_array: bool = False,
        *,
        times: ArrayLike | None = None,
        endpoint: Any = None,
        start: ArrayLike | None = None,
        state: Hashable = None,
        level: float | None = None,
    ) -> Prediction:
        """Predict minus the logarithm of `predict_survival_function`, which has the parameters."""
        forecast = self._course(X).endpoint_since(endpoint, start, state)
        return forecast.predict(return_array, times, level, survival=False)

    @same_order
    def predict_quantile(
        self,
        X: Any = None,
        q: ArrayLike = 0.5,
        *,
        endpoint: Any = None,
        start: ArrayLike | None = None,
        state: Hashable = None,
        level: float | None = None,
    ) -> Prediction:
        """Predict the time by which a state in `endpoint` has been entered with the chance `q`.

        Parameters
        ----------
        X, endpoint, start, state, level
            As in `predict_survival_function`.
        q : float or array-like of shape (n_quantiles,), default=0.5

        Returns
        -------
        times : ndarray of shape (n_samples, n_quantiles)
            Since the origin, and ``inf`` if the chance is not reached. With `level`, also the lower
            limits and the upper.
        """
        return self._course(X).endpoint_since(endpoint, start, state).quantiles(q, level)

    @notes_level
    def predict_lifetime(
        self,
        X: Any = None,
        *,
        start: ArrayLike = 0.0,
        state: Hashable = None,
        level: float | None = None,
    ) -> pd.DataFrame:
        """Predict the remaining life expectancy, its parts, and the lifetime risks.

        Past the data each intensity keeps its last value or follows its formula, which they cannot
        check. So each result comes with the share of it that accrues after the last time at which
        someone in the row's stratum was observed in the state concerned.

        Parameters
        ----------
        X, start, state, level
            As in `predict_state_probabilities`.

        Returns
        -------
        table : DataFrame
            Indexed by the row of X and the quantity. Those of `MultiStateIC` are
            ``life_expectancy``, ``time_in_<state>`` and ``lifetime_risk_of_<state>``. Those of
            `IllnessDeathSieve` are the ``lifetime_risk`` of progression, ``life_expectancy``,
            ``time_progression_free`` and ``time_progressed``. The columns are ``estimate``,
            ``extrapolated``, and with `level` ``lower`` and ``upper``.
            A time is ``inf`` if some last rate of death is 0, or if a falling Gompertz rate leaves
            over one in a million who never move. Its lower limit is then NaN.
        """
        found = lifetime(self._course(X), self._totals(), start, state, level)
        values = np.transpose(list(found.values()), (2, 0, 1))
        rows = X.index if isinstance(X, pd.DataFrame) else range(len(values))
        index = pd.MultiIndex.from_product([list(rows), list(found)], names=["row", "quantity"])
        columns = ["estimate", "extrapolated", "lower", "upper"][: values.shape[2]]
        return pd.DataFrame(values.reshape(len(index), len(columns)), index, columns)

    def predict(self, X: Any = None) -> Floats:
        """Return a risk score that reflects every transition: higher means earlier events.

        It is the share of the training data's span that a subject who starts in the first state
        spends outside it, with the time in absorbing states counted twice.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features), or None

        Returns
        -------
        risk : ndarray of shape (n_samples,)
        """
        check_is_fitted(self)
        course = self._course_of(self._covariates_at_entry(X))
        stop, counts = course.changes[-1:], 1.0 + course.graph.absorbing
        counts[0] = 0
        with frugal():
            durations = course.subjects.following(Quantity.TIME).at(stop)[:, 0]
        return durations @ counts / (stop - course.subjects.origin)
