"""Proportional odds, and the other logarithmic transformation models."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from icsurv._design.regression import Sample
from icsurv._design.trajectories import Window
from icsurv._estimators.protocol import Outcome, Traits
from icsurv._estimators.regression import LinearRisk
from icsurv._estimators.shared_docs import shared_docs
from icsurv._estimators.solving import Solved
from icsurv._models.cox.base import PROPORTIONAL, CoxFamily
from icsurv._models.cox.transformed_curves import Transformed
from icsurv._predictions.forecast import Forecast
from icsurv._support.parameters import check_number
from icsurv._typing import Columns


@shared_docs
class TransformationIC(LinearRisk, CoxFamily):
    r"""Proportional odds and other transformation models for interval-censored times.

    The cumulative hazard is

    .. math:: \log\{1 + r \Lambda(t) \exp(Z^\top \theta)\} / r,

    where Λ is any nondecreasing function. With r = 1, θ holds the log odds ratios of having had
    the event, at every time. With r = 0 this is Cox's model. In general exp(θ) is the hazard ratio
    at the start, which fades towards 1 the faster, the larger r is. With delayed entry, the model
    describes those who are event-free at the earliest entry.

    Parameters
    ----------
    r : float, default=1
        Nonnegative. Choose it by a search on `score`.
    <<strata>> <<cluster>>
    baseline : {"step", "sieve", "smooth", "weibull", "gompertz"}, default="step"
        Any nondecreasing Λ, one with a piecewise-constant rate, one with a smooth rate, or a
        formula as in `CoxPHIC`. With r = 1, ``"weibull"`` gives the log-logistic model.
    <<sieve>> <<smoothing>> <<penalty>> <<bias>> <<variance>> <<solver>>

    Attributes
    ----------
    <<coefficients>> <<baseline>> <<state>> <<features>>

    Examples
    --------
    >>> from icsurv import TransformationIC
    >>> from icsurv.datasets import load_breast_cosmesis
    >>> model = TransformationIC().fit(*load_breast_cosmesis())
    >>> model.summary()[["odds_ratio", "p_value"]].round(2)
                  odds_ratio  p_value
    chemotherapy        2.51     0.02
    """

    _traits = Traits(Outcome.EVENT, PROPORTIONAL)

    def __init__(
        self,
        r: float = 1,
        *,
        strata: Columns = None,
        cluster: Columns = None,
        weight_type: str = "frequency",
        baseline: str = "step",
        sieve_rate: float = 1 / 3,
        sieve_const: float = 1.0,
        knots: ArrayLike | None = None,
        smoothing: float | str = "auto",
        alpha: float = 0.0,
        l1_ratio: float = 0.0,
        bias_correction: bool = False,
        variance: str | None = "analytic",
        n_bootstrap: int = 200,
        coef_typ: float = 1.0,
        coef_max: float = 10.0,
        n_jobs: int | None = None,
        random_state: int | np.random.RandomState | None = None,
        max_iter: int = 200,
        tol: float = 1e-9,
        verbose: int = 0,
    ) -> None:
        self.r = r
        self.strata = strata
        self.cluster = cluster
        self.weight_type = weight_type
        self.baseline = baseline
        self.sieve_rate = sieve_rate
        self.sieve_const = sieve_const
        self.knots = knots
        self.smoothing = smoothing
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.bias_correction = bias_correction
        self.variance = variance
        self.n_bootstrap = n_bootstrap
        self.coef_typ = coef_typ
        self.coef_max = coef_max
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose

    def _fit(self, X: Any, sample: Sample) -> Solved:
        check_number(
            "r", self.r, allow_zero=True, remedy="Use 0 for proportional hazards, or 1 for odds."
        )
        self._keep(_r_=float(self.r))
        return super()._fit(X, sample)

    def _transformation(self) -> float:
        return self._r_

    def _forecast(
        self, X: Any, n_rows: int = 1, alert: bool = True, window: Window | None = None
    ) -> Forecast:
        forecast = super()._forecast(X, n_rows, alert, window)
        return (
            replace(forecast, curves=Transformed(forecast.curves, self._r_))
            if self._r_
            else forecast
        )

    def _effect(self) -> str:
        names = {0.0: "hazard_ratio", 1.0: "odds_ratio"}
        return names.get(self._r_, "initial_hazard_ratio")
