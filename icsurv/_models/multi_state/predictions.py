"""The methods by which a multi-state model predicts."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from icsurv._baselines.graph import Graph
from icsurv._baselines.rates import RateGrid
from icsurv._design.covariates import Covariates
from icsurv._design.trajectories import Window
from icsurv._estimators.frailty import WithFrailty
from icsurv._estimators.regression import TransitionRegression
from icsurv._models.multi_state.course import MarkovCourse
from icsurv._models.multi_state.graph import graph_of
from icsurv._predictions.frail_markov import FrailOccupancy
from icsurv._predictions.functions import Prediction
from icsurv._predictions.markov import MarkovOccupancy
from icsurv._predictions.occupancy import Quantity
from icsurv._support.resources import frugal
from icsurv._targets.order import same_order
from icsurv._typing import Floats


class StatePredictions(WithFrailty, TransitionRegression):
    """Its fit keeps rates by `Solved.by_transition`, on the pieces between `knots_`."""

    def _graph(self) -> Graph:
        return graph_of(self.graph_)

    def _baseline_kind(self) -> str:
        return "smooth" if "smooth" in self.baseline_.values() else "sieve"

    def _course(self, X: Any, n_rows: int = 1, window: Window | None = None) -> MarkovCourse:
        check_is_fitted(self)
        return self._course_of(self._read_covariates(X, n_rows, window)[1])

    def _course_of(self, found: Covariates) -> MarkovCourse:
        knots, first = list(self.knots_.values()), float(self._entry_.min())
        is_homogeneous = all(len(own) == 2 for own in knots)
        grid = RateGrid([np.append(0, own[1:]) for own in knots] if is_homogeneous else knots)
        found = self._centred(found)
        kind = (
            MarkovOccupancy if self._frailty_ is None else partial(FrailOccupancy, law=self._law())
        )
        subjects = kind(
            grid,
            rates=self._rates_.reshape(-1, grid.size),
            coef=self.coef_,
            Z=found.Z,
            stratum=found.stratum,
            smooth=self._baseline_kind() == "smooth",
            episodes=found.episodes,
            start=np.array([first]),
            graph=self._graph(),
            kinds=list(self.baseline_.values()),
            first=first,
        )
        return MarkovCourse(
            graph=subjects.graph,
            subjects=subjects,
            changes=self.unique_times_,
            spans=self._spans_[found.stratum],
            is_stratified=len(self._spans_) > 1,
            covariance=self._curve_covariance(),
            begins=found.begins,
            is_homogeneous=is_homogeneous,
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

        Constant rates hold at all times. Other rates are known from the earliest entry on, so an
        earlier `start` draws a warning, and they keep their last values after the last knot.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features), or None
            Covariates. A model without any accepts None and returns one row.
        times : array-like of shape (n_times,)
            Times since the origin, in any order, and none before `start`.
        start : float or array-like of shape (n_samples,), default=0
            The time at which the subjects are in `state`. A row is there until its own start.
        state : label, optional
            By default the first of `states_`.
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

        A time may be ``inf``. The parameters and the result are as in
        `predict_state_probabilities`.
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
        return self._course(X).sojourns(start, level)

    def predict_hazard_function(
        self,
        X: Any = None,
        *,
        times: ArrayLike | None = None,
        endpoint: Any = None,
        level: float | None = None,
    ) -> Prediction:
        """Predict the intensity of each transition, per unit of time.

        Parameters
        ----------
        X, level
            As in `predict_state_probabilities`.
        times : array-like of shape (n_times,), optional
            By default `unique_times_`.
        endpoint : label or list of them, optional
            Give instead the hazard of first entering one of these states.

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
            By default the absorbing states.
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
