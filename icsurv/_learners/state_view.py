"""A fitted learner of states as a multi-state model, whose covariates are its predictors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from icsurv._design.covariates import Covariates
from icsurv._design.table import Table
from icsurv._design.trajectories import Window
from icsurv._estimators.base import Estimator
from icsurv._estimators.solving import Solved
from icsurv._models.multi_state.estimator import MultiStateIC
from icsurv._models.multi_state.fitted import FittedStates
from icsurv._models.multi_state.histories import shares_of_entered
from icsurv._predictions.cautions import Covariance
from icsurv._support.alerts import recording
from icsurv._targets.multi_state import read_histories
from icsurv._typing import Floats, Ints, Target


class StateView(FittedStates):
    """It shares the attributes of the `learner`, and is made for one call.

    Each predictor acts on its own transition, with a coefficient of 1.
    """

    misclassification = None

    def __init__(
        self, learner: Estimator, predictors: Callable[[Table, Covariates, bool], Floats]
    ) -> None:
        self._keep(**vars(learner) | {"coef_": np.eye(len(learner.graph_))})
        self._learner, self._predictors = learner, predictors

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def _curve_covariance(self) -> Covariance:
        return self._learner._curve_covariance()

    def _read_covariates(
        self, X: Any, n_rows: int = 1, window: Window | None = None
    ) -> tuple[Table, Covariates]:
        table, found = self._learner._read_covariates(X, n_rows, window)
        # Only scores and checks have a window. As for one event, they pass over unseen values.
        predictors = self._predictors(table, found, window is None)
        return table, Covariates(predictors.T, found.W, found.stratum)

    def _covariates_at_entry(self, X: Any, from_zero: bool = False) -> Covariates:
        return self._read_covariates(X)[1]

    def _state_shares(self, X: Any, y: Target, times: Floats, weight: Floats) -> Floats:
        """A smooth fit to the predictors fills in what the visits did not see."""
        found, rows = self._covariates_at_entry(X), read_histories(y)
        varies = np.ptp(found.Z[weight > 0], axis=0) > 0
        names = np.array([f"predictor {h}" for h in range(len(varies))])
        flexible = MultiStateIC(
            self.graph_,
            baseline="smooth",
            transitions={
                pair: names[[h] * int(varies[h])].tolist() for h, pair in enumerate(self.graph_)
            },
            alpha=1e-3,
            weight_type=self.weight_type,
            variance=None,
        )
        with recording(withhold=True):  # no single parameter of this fit is reported
            table, solved = fit_on_columns(
                flexible, found.Z[:, varies], names[varies].tolist(), found.stratum, y, weight
            )
        if not solved.fit.is_level:
            raise ValueError("The fit with smooth rates did not converge. Merge rare states.")
        observed = flexible._histories(table, rows).given_data(times)
        expected = self._histories(X, rows).given_start(times)
        return shares_of_entered(rows, times, weight, [observed, expected])


def fit_on_columns(
    model: MultiStateIC, Z: Floats, names: list[str], stratum: Ints, y: Target, weight: Floats
) -> tuple[pd.DataFrame, Solved]:
    """Fit the model in place to some columns and strata. Return its X and its maximum."""
    table = pd.DataFrame(Z, columns=names).assign(**{"(stratum)": stratum})
    return table, model.set_params(strata="(stratum)")._fit_in_place(table, y, weight)
