"""What the models of the form W'Λ(t) exp(Z'θ) share, be it a hazard or a mean count."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri
from sklearn.utils.validation import check_is_fitted

from icsurv._baselines.curves import Baseline, Hazards
from icsurv._baselines.generators import Generators
from icsurv._design.box import (
    learn_box,
    place_in_box,
    regression_functions,
    regression_recipe,
)
from icsurv._design.encoding import Covariates, Table, encode, learn_encoding, stratum_labels
from icsurv._design.whitening import Whitening
from icsurv._estimators.regression import RegressionMixin
from icsurv._inference.delta import limits, standard_errors
from icsurv._predictions.forecast import CurveMixin
from icsurv._predictions.functions import read_times
from icsurv._predictions.increments import Uncertainty, multiplicative_errors, ramps
from icsurv._support.parameters import check_number
from icsurv._targets.columns import check_lengths
from icsurv._typing import Floats, Ints, Target


class MultiplicativeMixin(RegressionMixin, CurveMixin):
    """Reading the covariates, and the fitted curves that they select."""

    strata: Any
    _baseline_: Baseline

    def _learn_covariates(
        self, X: Any, y: Target, weight: Floats, rows: Ints, additive: Any
    ) -> tuple[Covariates, Generators, Whitening]:
        """Give the columns their roles. `weight`, like the results, covers only `rows`."""
        self._check_regression_parameters()
        table = Table(self, X, len(y), reset=True)
        check_lengths(X=table, y=y)
        self._encoding_ = learn_encoding(table, additive, self.strata, rows)
        covariates = encode(table, self._encoding_, rows)
        self._box_, generators = learn_box(covariates, self._encoding_, weight)
        names = [table.names[j] for j in self._encoding_["multiplicative"]]
        whitening = Whitening.learn(covariates.Z, covariates.stratum, weight, self.alpha, names)
        self._centre_ = whitening.centre
        return covariates, generators, whitening

    def _covariates(self, X: Any, n_rows: int = 1) -> Covariates:
        table = Table(self, X, n_rows, reset=False)
        return encode(table, self._encoding_, np.arange(len(table)))

    def _hazards(self, X: Any, n_rows: int = 1, alert: bool = True) -> Hazards:
        covariates = self._covariates(X, n_rows)
        predictor = (covariates.Z - self._centre_[covariates.stratum]) @ self.coef_
        return Hazards(
            self._baseline_, place_in_box(self._box_, covariates, alert=alert), predictor
        )

    def _curve_errors(self, X: Any, times: Floats, uncertainty: Uncertainty) -> Floats:
        covariates = self._covariates(X)
        centred = covariates.Z - self._centre_[covariates.stratum]
        return multiplicative_errors(uncertainty, self._hazards(X, alert=False), centred, times)

    def _regression_gradients(self, stratum: int, times: Floats) -> tuple[Floats, Floats]:
        """Λ at the stratum's mean Z, and along one more axis its gradient in the parameters."""
        uncertainty, recipe = self._known_uncertainty(), regression_recipe(self._box_, stratum)
        owner, curve = np.divmod(uncertainty["curve"], recipe.shape[1])
        accrued = ramps(uncertainty, times, self._baseline_["stop"]) * (owner == stratum)
        in_increments = recipe[:, None, curve] * accrued
        in_coef = np.zeros((*in_increments.shape[:2], len(self.coef_)))
        functions = regression_functions(self._baseline_, self._box_, stratum, times)
        return functions, np.concatenate([in_coef, in_increments], axis=-1)

    def _regression_limits(self, stratum: int, times: Floats, level: float) -> list[Floats]:
        """Limits for Λ at Z = 0, as multiples of the risk there relative to the mean Z."""
        functions, gradients = self._regression_gradients(stratum, times)
        with np.errstate(invalid="ignore"):
            gradients[..., : len(self.coef_)] = -functions[..., None] * self._centre_[stratum]
            errors = standard_errors(gradients, self._known_uncertainty()["covariance"])
            reach = ndtri((1 + level) / 2) * np.where(np.isfinite(functions), errors, 0)
        lower, upper = functions - reach, functions + reach
        if len(functions) == 1:  # a lone baseline is positive
            lower, upper = limits(functions, errors, level, None)
        return [lower, upper]

    def cumulative_regression_functions(
        self, times: ArrayLike | None = None, *, level: float | None = None
    ) -> pd.DataFrame | tuple[pd.DataFrame, ...]:
        """Tabulate Λ(t), for the covariates in their own units.

        Parameters
        ----------
        times : array-like of shape (n_times,), optional
            By default `unique_times_`.
        level : float, optional
            Return three tables: the estimates, and their lower and upper pointwise confidence
            limits at this level, by the delta method. This needs a sieve.

        Returns
        -------
        functions : DataFrame
            Indexed by time, or by the strata and time. The column ``baseline`` is the
            cumulative hazard, or mean count, when all numeric covariates are 0 and all factors
            are at their first level. It is followed by what one unit of each additive
            covariate, or each further level (named ``column=level``), adds to that. Once
            survival is 0 for everyone, ``baseline`` is infinite and the others keep their finite
            part; if that holds for only some subjects, the functions that involve them are
            infinite or NaN. An effect that a stratum has no data on is NaN.
        """
        check_is_fitted(self)
        times = self.unique_times_ if times is None else read_times(times)
        encoding, columns = self._encoding_, ["baseline"]
        for j in encoding["additive"]:
            name, levels = encoding["names"][j], encoding["levels"].get(j, [])
            columns += [f"{name}={level}" for level in levels[1:]] or [name]
        if level is not None:
            check_number("level", level, below=1)
        by_stratum = []
        for stratum, predictor in enumerate(self._centre_ @ self.coef_):
            if abs(predictor) > 700:
                raise ValueError(
                    "Λ is the hazard at Z = 0, which is so far from the data that it is out of "
                    "floating-point range. Centre the multiplicative covariates and fit again."
                )
            parts = [regression_functions(self._baseline_, self._box_, stratum, times)]
            parts += [] if level is None else self._regression_limits(stratum, times, level)
            index = pd.Index(times, name="time")
            by_stratum.append(
                [pd.DataFrame(own.T * np.exp(-predictor), index, columns) for own in parts]
            )
        tables = by_stratum[0]
        if encoding["strata"]:
            names = [*(encoding["names"][j] for j in encoding["strata"]), "time"]
            keys = stratum_labels(encoding)
            tables = [
                pd.concat(own, keys=keys, names=names) for own in zip(*by_stratum, strict=True)
            ]
        return tables[0] if level is None else tuple(tables)
