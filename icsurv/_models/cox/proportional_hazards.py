"""The proportional hazards model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from icsurv._design.regression import Design, Sample
from icsurv._design.whitening import Whitening
from icsurv._estimators.baseline import WithRegressionFunctions
from icsurv._estimators.frailty import FrailCurves
from icsurv._estimators.protocol import Can, Outcome, Traits
from icsurv._estimators.regression import LinearRisk
from icsurv._estimators.shared_docs import shared_docs
from icsurv._estimators.solving import Solved
from icsurv._models.cox.base import PROPORTIONAL, CoxFamily
from icsurv._problems.interval import IntervalProblem
from icsurv._targets.spells import refuse_continued_rows
from icsurv._typing import Columns


@shared_docs
class CoxPHIC(WithRegressionFunctions, FrailCurves, LinearRisk, CoxFamily):
    r"""Cox proportional hazards regression for interval-censored times.

    The cumulative hazard is

    .. math:: H(t \mid Z) = \Lambda(t) \exp(Z^\top \theta),

    where Z holds the columns of X that have no other role, and Λ is any nondecreasing function.
    On right-censored data the step baseline gives Breslow's estimates.

    Parameters
    ----------
    <<strata>> <<cluster>> <<frailty>> <<time_effects>>
    baseline : {"step", "sieve", "smooth", "weibull", "gompertz", "auto"}, default="step"
        The semiparametric maximum likelihood estimator, a piecewise-constant rate, or a smooth
        rate, which is the best for curves. ``"weibull"`` and ``"gompertz"`` have a log rate that is
        linear in log time or in time, past the data too. ``"auto"`` is the step.
    <<sieve>> <<smoothing>>
    <<penalty>> <<bias>> <<variance>> <<solver>>

    Attributes
    ----------
    <<coefficients>> <<baseline>> <<frailty_variance>> <<state>> <<features>>

    See Also
    --------
    CoxAalenIC : Adds covariates whose effects change with time.

    Examples
    --------
    >>> from icsurv import CoxPHIC
    >>> from icsurv.datasets import load_breast_cosmesis
    >>> X, y = load_breast_cosmesis()
    >>> model = CoxPHIC().fit(X, y)
    >>> model.summary()[["hazard_ratio", "p_value"]].round(3)
                  hazard_ratio  p_value
    chemotherapy         2.268    0.004
    >>> model.predict_survival_function(X.iloc[[0, -1]], times=[12, 24]).round(2)
    array([[0.87, 0.72],
           [0.74, 0.47]])
    """

    _traits = Traits(Outcome.EVENT, PROPORTIONAL | Can.REGRESSION_FUNCTIONS)

    def __init__(
        self,
        *,
        strata: Columns = None,
        cluster: Columns = None,
        frailty: str | None = None,
        weight_type: str = "frequency",
        time_effects: Mapping[str | int, ArrayLike] | None = None,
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
        self.strata = strata
        self.cluster = cluster
        self.frailty = frailty
        self.weight_type = weight_type
        self.time_effects = time_effects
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
        solved = super()._fit(X, sample)
        self._keep(**self._frailty_attributes(solved))
        return solved

    def _with_extras(self, whitening: Whitening) -> Whitening:
        return self._with_sigma(whitening)

    def _adapted(self, problem: IntervalProblem, design: Design) -> IntervalProblem:
        problem = self._sharing(problem, design)
        if problem.frailty is None or problem.owner is None or self._repeats:
            return problem  # a spell starts when the last one ends, and nobody is lost by then
        refuse_continued_rows(problem.y, design.cluster)
        y, origin = problem.y, design.earliest(problem.y["entry"])[design.covariates.stratum]
        if not problem.Z.shape[1] and np.bincount(problem.owner, problem.frailty.copies).max() <= 1:
            raise ValueError(
                "With no covariates and one event each, a free baseline cannot be told from a "
                "subject's own frailty. Name the cluster that shares it, or use ParametricIC."
            )
        if (y["entry"] > origin).any():
            if design.covariates.begins is not None:
                raise ValueError(
                    "With delayed entry, a frailty needs each subject's hazard before its entry, "
                    "which trajectories do not give. Use fixed covariates, or leave out frailty."
                )
            if problem.knots is None and (y["left"] < y["right"])[np.isfinite(y["right"])].any():
                raise ValueError(
                    "With delayed entry and intervals, a frailty needs baseline='smooth' or "
                    "'sieve', because the places of a step's jumps are then unknown."
                )
        return problem.selected(origin)
