"""Fitting and prediction for the hazard W'Λ(t) exp(Z'θ), of which Cox's is the case W = 1."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from icsurv._baselines.curves import Hazards
from icsurv._baselines.knots import automatic_knots, given_knots
from icsurv._estimators.additive import is_one_factor, learn_box, place_in_box, regression_functions
from icsurv._estimators.base import FIT_STACKLEVEL
from icsurv._estimators.covariates import Covariates, Table, encode, learn_encoding, stratum_labels
from icsurv._estimators.functions import read_times
from icsurv._estimators.interval import IntervalEstimator
from icsurv._estimators.parameters import check_number, check_option
from icsurv._estimators.regression import RegressionMixin
from icsurv._estimators.scaling import Whitening
from icsurv._problems.interval import IntervalProblem
from icsurv._targets.columns import check_lengths
from icsurv._typing import Floats, Ints, Target


class MultiplicativeModel(RegressionMixin, IntervalEstimator):
    """Base class of `CoxAalenIC` and `CoxPHIC`."""

    strata: Any
    baseline: str
    sieve_rate: float
    sieve_const: float
    knots: ArrayLike | None

    def _additive_columns(self) -> Any:
        return None

    def _fit(self, X: Any, y: Target, weight: Floats, rows: Ints) -> None:
        self._check_regression_parameters()
        table = Table(self, X, len(y), reset=True)
        check_lengths(X=table, y=y)
        y, weight = y[rows], weight[rows]
        self._encoding_ = learn_encoding(table, self._additive_columns(), self.strata, rows)
        covariates = encode(table, self._encoding_, rows)
        Z, stratum = covariates.Z, covariates.stratum
        self._box_, generators = learn_box(covariates, self._encoding_, weight)
        names = [table.names[j] for j in self._encoding_["multiplicative"]]
        whitening = Whitening.learn(Z, stratum, weight, self.alpha, names)
        self._centre_ = whitening.centre

        exact = y["left"] == y["right"]
        step_is_consistent = not exact.any() or is_one_factor(self._box_, covariates)
        self.knots_ = self._choose_knots(y, weight, step_is_consistent)
        self.baseline_ = "step" if self.knots_ is None else "sieve"
        if names:
            self._warn_of_small_strata(y, weight, stratum)
        problem = IntervalProblem(
            y=y,
            weight=weight,
            density=exact,
            generators=generators,
            Z=whitening.apply(Z, stratum),
            penalty=whitening.penalty,
            knots=self.knots_,
            tol=self.tol,
            max_iter=self.max_iter,
        )
        fit = problem.solve(bool(self.verbose))
        self._record_solver(fit, whitening.columns_along(fit.flat))
        self._record_baseline(problem, fit, len(whitening.centre), self._box_["n_levels"])
        self._record_coefficients(problem, fit, whitening, [stratum, covariates.W, Z])

    def _choose_knots(self, y: Target, weight: Floats, step_is_consistent: bool) -> Floats | None:
        check_option("baseline", self.baseline, ("auto", "step", "sieve"))
        check_number("sieve_rate", self.sieve_rate, allow_zero=True, below=1)
        check_number("sieve_const", self.sieve_const)
        if self.baseline == "sieve" or (self.baseline == "auto" and not step_is_consistent):
            if self.knots is None:
                return automatic_knots(y, weight, self.sieve_rate, self.sieve_const)
            return given_knots(self.knots, y)
        if self.knots is not None:
            warnings.warn(
                "knots are ignored by a step baseline. Set baseline='sieve' to use them.",
                stacklevel=FIT_STACKLEVEL,
            )
        if not step_is_consistent:
            warnings.warn(
                "With exact times and an additive part that is more than one factor, the step "
                "baseline is inconsistent: its bias does not shrink with the sample size. "
                "Use baseline='sieve'.",
                stacklevel=FIT_STACKLEVEL,
            )
        return None

    def _warn_of_small_strata(self, y: Target, weight: Floats, stratum: Ints) -> None:
        """Many small strata bias θ, unless the profile likelihood is Cox's partial likelihood."""
        event = np.isfinite(y["right"])
        partial = self.knots_ is None and (y["left"] == y["right"])[event].all()
        n_strata, n_events = np.count_nonzero(np.bincount(stratum[event])), weight @ event
        if not partial and n_strata >= 10 and n_events < 20 * n_strata:
            warnings.warn(
                f"{n_strata} strata have only {n_events / n_strata:.3g} events each on average. "
                "Fitting so many baselines biases the coefficients away from 0, and more strata "
                "do not cure it. Merge strata, or adjust for them by covariates.",
                stacklevel=FIT_STACKLEVEL,
            )

    def _covariates(self, X: Any, n_rows: int = 1) -> Covariates:
        table = Table(self, X, n_rows, reset=False)
        return encode(table, self._encoding_, np.arange(len(table)))

    def _hazards(self, X: Any, n_rows: int = 1, warn: bool = True) -> Hazards:
        covariates = self._covariates(X, n_rows)
        predictor = (covariates.Z - self._centre_[covariates.stratum]) @ self.coef_
        return Hazards(self._baseline_, place_in_box(self._box_, covariates, warn=warn), predictor)

    def cumulative_regression_functions(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """Tabulate Λ(t), for the covariates in their own units.

        Parameters
        ----------
        times : array-like of shape (n_times,), optional
            By default `unique_times_`.

        Returns
        -------
        functions : DataFrame
            Indexed by time, or by the strata and time. The column ``baseline`` is the
            cumulative hazard when all numeric covariates are 0 and all factors are at their
            first level. It is followed by what one unit of each additive covariate, or each
            further level (named ``column=level``), adds to that. Once survival is 0 for
            everyone, ``baseline`` is infinite and the others keep their finite part; if that
            holds for only some subjects, the functions that involve them are infinite or NaN.
            An effect that a stratum has no data on is NaN.
        """
        check_is_fitted(self)
        times = self.unique_times_ if times is None else read_times(times)
        encoding, columns = self._encoding_, ["baseline"]
        for j in encoding["additive"]:
            name, levels = encoding["names"][j], encoding["levels"].get(j, [])
            columns += [f"{name}={level}" for level in levels[1:]] or [name]
        tables = []
        for stratum, predictor in enumerate(self._centre_ @ self.coef_):
            if abs(predictor) > 700:
                raise ValueError(
                    "Λ is the hazard at Z = 0, which is so far from the data that it is out of "
                    "floating-point range. Centre the multiplicative covariates and fit again."
                )
            functions = regression_functions(self._baseline_, self._box_, stratum, times)
            index = pd.Index(times, name="time")
            tables.append(pd.DataFrame(functions.T * np.exp(-predictor), index, columns))
        if not encoding["strata"]:
            return tables[0]
        names = [encoding["names"][j] for j in encoding["strata"]]
        return pd.concat(tables, keys=stratum_labels(encoding), names=[*names, "time"])
