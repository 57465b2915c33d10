"""The predictions of a fitted illness-death model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from icsurv._baselines.rates import RateGrid
from icsurv._design.encoding import Encoding, Table, encode
from icsurv._inference.delta import limits, standard_errors
from icsurv._predictions.functions import Prediction, check_size, predict_curves, read_times
from icsurv._predictions.occupation import (
    Accrual,
    Occupation,
    intensities,
    progression_and_death,
    time_in_states,
)
from icsurv._support.parameters import check_number, check_option
from icsurv._support.resources import frugal
from icsurv._typing import Floats, Ints


class StatePredictionMixin:
    """Probabilities, intensities and mean times, each with optional pointwise limits."""

    coef_: Floats
    knots_: dict[str, Floats]
    unique_times_: Floats
    _rates_: Floats
    _centre_: Floats
    _encoding_: Encoding
    _joint_covariance_: Floats | None

    def _centred(self, X: Any, n_rows: int = 1) -> Floats:
        check_is_fitted(self)
        table = Table(self, X, n_rows, reset=False)
        return encode(table, self._encoding_, np.arange(len(table))).Z - self._centre_

    def _occupation(self, Z: Floats) -> Occupation:
        return Occupation(RateGrid(list(self.knots_.values())), self._rates_, Z @ self.coef_.T)

    @frugal()
    def _predict(
        self,
        X: Any,
        times: ArrayLike,
        level: float | None,
        accrual: Accrual | None,
        start: float = 0.0,
        state: int = 0,
    ) -> Prediction:
        Z, when = self._centred(X), read_times(times)
        check_number("start", start, allow_zero=True)
        if state not in (0, 1, 2):
            raise ValueError(f"state must be 0, 1 or 2, not {state!r}.")
        if (when < start).any():
            raise ValueError(
                f"times holds {when.min():g}, which is before start={start:g}. Both count from "
                "the origin: add start to times that count from it."
            )
        check_size(len(Z), len(when), 3 if level is None else 9)
        subjects = replace(self._occupation(Z), accrual=accrual, start=start, state=int(state))
        most: Floats | float | None = None if accrual is intensities else 1.0
        if accrual is time_in_states:
            most = (when - start)[:, None]
        estimate = subjects.at(when).clip(0, most)
        if level is None:
            return estimate
        check_number("level", level, below=1)
        return estimate, *limits(estimate, self._errors(subjects, Z, when), level, most)

    def _errors(self, subjects: Occupation, Z: Floats, times: Floats) -> Floats:
        if self._joint_covariance_ is None:
            raise ValueError(
                "Intervals need a converged fit with standard errors. Leave out level, or fit "
                "again with variance='analytic' and attend to any warning."
            )
        # An intensity depends on its linear predictor as it does on the logarithm of its rates.
        to_predictor = self._rates_[:, None] * np.eye(3)[subjects.grid.transition]
        errors = []
        for rows, part in subjects.batches(times, derivatives=True):
            in_rates = part[..., 1:]
            in_coef = (in_rates @ to_predictor)[..., None] * Z[rows, None, None, None]
            in_coef = in_coef.reshape(*in_rates.shape[:3], self.coef_.size)
            gradients = np.concatenate([in_coef, in_rates], axis=-1)
            errors.append(standard_errors(gradients, self._joint_covariance_))
        return np.concatenate(errors)

    def predict_state_probabilities(
        self,
        X: Any,
        times: ArrayLike,
        *,
        start: float = 0.0,
        state: int = 0,
        level: float | None = None,
    ) -> Prediction:
        """Predict the probabilities of being progression-free, progressed and dead.

        With `start` and `state`, these are the transition probabilities from that time and
        state. Every intensity is 0 before the earliest entry in the training data, and keeps its
        last value after the last knot.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features), or None
            Covariates. A model without any accepts None and returns one row.
        times : array-like of shape (n_times,)
            Times since the origin, in any order, and none before `start`.
        start : float, default=0
            The time at which the subjects are in `state`.
        state : {0, 1, 2}, default=0
            Progression-free, progressed or dead.
        level : float, optional
            Also return pointwise confidence limits at this level, by the delta method.

        Returns
        -------
        probabilities : ndarray of shape (n_samples, n_times, 3)
            With `level`, three such arrays: the estimates, the lower limits and the upper.
        """
        return self._predict(X, times, level, None, start, state)

    def predict_cumulative_incidence(
        self, X: Any, times: ArrayLike, *, start: float = 0.0, level: float | None = None
    ) -> Prediction:
        """Predict the probabilities of having progressed, and of having died without that.

        Parameters
        ----------
        X, times, start, level
            As in `predict_state_probabilities`. Subjects are progression-free at `start`.

        Returns
        -------
        incidence : ndarray of shape (n_samples, n_times, 2)
            With `level`, three such arrays: the estimates, the lower limits and the upper.
        """
        return self._predict(X, times, level, progression_and_death, start)

    def predict_cumulative_intensities(
        self, X: Any, times: ArrayLike, *, level: float | None = None
    ) -> Prediction:
        """Predict the cumulative intensities of the transitions 01, 02 and 12.

        Parameters
        ----------
        X, times, level
            As in `predict_state_probabilities`. Covariates of 0 give the baselines Λ.

        Returns
        -------
        intensities : ndarray of shape (n_samples, n_times, 3)
            With `level`, three such arrays: the estimates, the lower limits and the upper.
        """
        return self._predict(X, times, level, intensities)

    def predict_restricted_mean_times(
        self,
        X: Any,
        times: ArrayLike,
        *,
        start: float = 0.0,
        state: int = 0,
        level: float | None = None,
    ) -> Prediction:
        """Predict the mean time spent in each state between `start` and each of the times.

        Parameters
        ----------
        X, times, start, state, level
            As in `predict_state_probabilities`.

        Returns
        -------
        durations : ndarray of shape (n_samples, n_times, 3)
            They sum to ``times - start``. With `level`, three such arrays: the estimates, the
            lower limits and the upper.
        """
        return self._predict(X, times, level, time_in_states, start, state)

    def predict_survival_function(
        self,
        X: Any = None,
        return_array: bool = False,
        *,
        times: ArrayLike | None = None,
        endpoint: str = "overall",
        level: float | None = None,
    ) -> Prediction:
        """Predict overall or progression-free survival.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features), or None
            Covariates. A model without any accepts None and returns one row.
        return_array : bool, default=False
            Return the values at `unique_times_` instead of functions.
        times : array-like of shape (n_times,), optional
            Return the values at these times, which may be in any order.
        endpoint : {"overall", "progression_free"}, default="overall"
            The probability of being alive, or of being alive and progression-free.
        level : float, optional
            Also return pointwise confidence limits at this level. It implies `return_array`.

        Returns
        -------
        survival : ndarray
            Shape (n_samples, n_times) with `times` or `return_array`. Otherwise one
            `sksurv.functions.StepFunction` per row, which is exact at any time from 0 on. With
            `level`, three arrays: the estimates, the lower limits and the upper.
        """
        check_option("endpoint", endpoint, ("overall", "progression_free"))
        if level is None:
            hazards = _EndpointHazards(self._occupation(self._centred(X)), endpoint)
            return predict_curves(hazards, self.unique_times_, return_array, times, True)
        estimate = self.predict_survival_function(X, True, times=times, endpoint=endpoint)
        _, lower, upper = self._predict(
            X, self.unique_times_ if times is None else times, level, None
        )
        if endpoint == "overall":
            lower, upper = 1 - upper[..., 2:], 1 - lower[..., 2:]
        estimate = np.asarray(estimate)
        return estimate, np.minimum(lower[..., 0], estimate), np.maximum(upper[..., 0], estimate)

    def predict_cumulative_hazard_function(
        self,
        X: Any = None,
        return_array: bool = False,
        *,
        times: ArrayLike | None = None,
        endpoint: str = "overall",
        level: float | None = None,
    ) -> Prediction:
        """Predict minus the logarithm of overall or progression-free survival.

        Parameters
        ----------
        X, return_array, times, endpoint, level
            As in `predict_survival_function`.

        Returns
        -------
        cumulative_hazard : ndarray
            In the form that `predict_survival_function` returns.
        """
        check_option("endpoint", endpoint, ("overall", "progression_free"))
        hazards = _EndpointHazards(self._occupation(self._centred(X)), endpoint)
        if level is None:
            return predict_curves(hazards, self.unique_times_, return_array, times, False)
        estimate = predict_curves(hazards, self.unique_times_, True, times, False)
        _, least, most = self.predict_survival_function(
            X, times=times, endpoint=endpoint, level=level
        )
        with np.errstate(divide="ignore"):
            return (
                estimate,
                np.minimum(-np.log(most), estimate),
                np.maximum(-np.log(least), estimate),
            )

    def predict(self, X: Any = None) -> Floats:
        """Return a risk score that reflects every transition: higher means earlier events.

        The score is the mean number of the state (0, 1 or 2) that the subject occupies, over
        the span of the training data.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features)
            Covariates.

        Returns
        -------
        risk : ndarray of shape (n_samples,)
        """
        check_is_fitted(self)
        start, stop = self.knots_["01"][[0, -1]]
        durations = np.asarray(self.predict_restricted_mean_times(X, [stop], start=start))[:, 0]
        return (durations[:, 1] + 2 * durations[:, 2]) / (stop - start)


@dataclass(frozen=True)
class _EndpointHazards:
    """The cumulative hazards of death, or of leaving state 0."""

    subjects: Occupation
    endpoint: str

    def __len__(self) -> int:
        return len(self.subjects)

    def take(self, rows: Ints) -> "_EndpointHazards":
        return replace(self, subjects=self.subjects.take(rows))

    def at(self, times: Floats) -> Floats:
        ordered, back = np.unique(times, return_inverse=True)
        hazard, n_alive = np.empty((len(self), len(times))), 2 if self.endpoint == "overall" else 1
        for rows, part in self.subjects.batches(ordered, derivatives=False):
            stayed, left = (side.sum(axis=(2, 3)) for side in np.split(part, [n_alive], axis=2))
            with np.errstate(divide="ignore"):
                values = -np.where(left < 0.5, np.log1p(-np.minimum(left, 0.5)), np.log(stayed))
            # Rounding error must not make a flat stretch fall.
            hazard[rows] = np.maximum.accumulate(values, axis=1)[:, back]
        return hazard
