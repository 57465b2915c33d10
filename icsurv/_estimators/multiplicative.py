"""What the models of the form W'Λ(t) exp(Z'θ) share, be it a hazard or a mean count."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from icsurv._baselines.curves import Baseline, Hazards
from icsurv._baselines.generators import Generators
from icsurv._estimators.additive import learn_box, place_in_box, regression_functions
from icsurv._estimators.covariates import Covariates, Table, encode, learn_encoding, stratum_labels
from icsurv._estimators.functions import read_times
from icsurv._estimators.regression import RegressionMixin
from icsurv._estimators.scaling import Whitening
from icsurv._targets.columns import check_lengths
from icsurv._typing import Floats, Ints, Target


class MultiplicativeMixin(RegressionMixin):
    """Reading the covariates, and the fitted curves that they select."""

    strata: Any
    unique_times_: Floats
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
