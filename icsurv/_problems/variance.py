"""Every variance method, for every model. Covariances are in the solver's coordinates."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from sklearn.utils.validation import check_random_state

from icsurv._design.whitening import Whitening
from icsurv._inference.factored_covariance import Factors
from icsurv._inference.joint_covariance import RateUncertainty
from icsurv._inference.refits import VarianceError, bootstrap_estimates, profile_covariance
from icsurv._inference.sandwich import Units
from icsurv._inference.workers import Workers
from icsurv._likelihoods.scores import Scores, selection
from icsurv._likelihoods.smooth import SmoothedPoint
from icsurv._problems.base import Fit, Problem
from icsurv._solvers.objective import in_use
from icsurv._support.alerts import ridge_advice, warn
from icsurv._typing import Floats, Ints

METHODS = ("analytic", "robust", "profile", "bootstrap", None)


@dataclass(frozen=True)
class VarianceMethod:
    """The parameters that bear on standard errors. A model without `weight_type` has None."""

    variance: str | None = "analytic"
    weight_type: str | None = None
    n_bootstrap: int = 200
    coef_typ: float = 1.0
    coef_max: float = 10.0
    n_jobs: int | None = None
    random_state: int | np.random.RandomState | None = None
    verbose: int = 0

    @property
    def is_sampled(self) -> bool:
        return self.weight_type == "sampling"

    def workers(self) -> Workers:
        return Workers(self.n_jobs, self.verbose)


@dataclass(frozen=True)
class Variance:
    """The uncertainty of one fit. `cluster` has an entry for each row of scores.

    `covariates` tell equal rows from different ones, for the bootstrap. If the fit is corrected for
    bias, `maximum` is the one before that.
    """

    method: VarianceMethod
    problem: Problem
    fit: Fit
    whitening: Whitening
    cluster: Ints | None
    covariates: list[np.ndarray]
    maximum: Fit | None = None

    @property
    def is_sandwich(self) -> bool:
        """Whether the information alone would misstate the variance."""
        by_design = self.cluster is not None or self.method.is_sampled
        is_working = self.problem.working and self.problem.frailty is None
        return by_design or is_working or self.method.variance == "robust"

    @property
    def is_known(self) -> bool:
        return (
            self.method.variance is not None
            and self.fit.is_level
            and bool(np.isfinite(self.coef).all())
        )

    @cached_property
    def units(self) -> Units:
        weight = self.problem.term_weight
        return Units(self.cluster, np.ones(len(weight)) if self.method.is_sampled else weight)

    @cached_property
    def scores(self) -> Scores:
        with np.errstate(all="ignore"):
            return self.problem.scores(self.fit.point)

    @cached_property
    def efficient_scores(self) -> Floats:
        """Each subject's weighted score for θ, net of its effect through the baseline."""
        return self.scores.along(np.eye(len(self.fit.information)), self.fit.slope)

    @cached_property
    def _correction(self) -> Floats:
        return self.units.correction(*self.problem.leverage(self.fit, self.efficient_scores))

    def meat(self, scores: Floats) -> Floats:
        """The variance of the total of some scores, which have one row per subject."""
        return self.units.variance(scores * self._correction[:, None])

    @cached_property
    def coef(self) -> Floats:
        """The covariance of θ, or NaN."""
        method, unknown = self.method.variance, np.full_like(self.fit.information, np.nan)
        if (
            method is None
            or not (self.fit.converged if method in ("profile", "bootstrap") else self.fit.is_level)
            or not unknown.size
            or self.problem.price is not None
        ):
            return unknown
        try:
            if method == "bootstrap":
                return self._bootstrap()
            bread = self._profile() if method == "profile" else np.linalg.inv(self.fit.information)
        except VarianceError as error:
            warn(
                "no_standard_errors",
                f"The standard errors are NaN, because {error}. Use variance='analytic'.",
            )
            return unknown
        return bread @ self.meat(self.efficient_scores) @ bread if self.is_sandwich else bread

    @cached_property
    def rates(self) -> RateUncertainty:
        return RateUncertainty.at(self.fit.objective, self.fit.point)

    def joint(self) -> Floats:
        """Of θ and then the solver's increments in use. A sandwich is always the analytic one."""
        fit, p = self.fit, len(self.fit.information)
        joint: Floats
        if self.is_sandwich:
            bread = self.rates.joint_covariance(np.linalg.inv(fit.information))
            corrected = self.units.pool_scores(self.scores, self._correction)
            meat = corrected.squares(selection(in_use(fit.objective, fit.point)))
            if fit.smooth is not None:  # the penalty stands for the bias that it brings
                meat[p:, p:] += np.diag(fit.smooth.objective.precision)
            joint = bread @ meat @ bread
        else:
            joint = self.rates.joint_covariance(self.coef)
        if fit.smooth is not None and isinstance(fit.point, SmoothedPoint):
            joint += fit.smooth.extra_covariance(fit.point)
        return joint

    def of_increments(self, to_coef: Floats, chosen: Ints) -> Any:
        """The covariance of ``to_coef @ θ`` and then the chosen increments of the baseline."""
        each: Floats = self.fit.to_increments(selection(in_use(self.fit.objective, self.fit.point)))
        return self.of_curves(block_diag(to_coef, each[chosen]))

    def of_curves(self, moves: Floats, tail: Floats | None = None) -> Floats | Factors:
        """As `carry`, for all the parameters in use. The σ of any frailty comes last."""
        if self.problem.frailty is not None:
            moves = np.vstack([moves, np.arange(moves.shape[1]) == len(self.coef) - 1])
        return self.carry(moves, self.joint(), tail)

    def carry(
        self, moves: Floats, covariance: Floats, tail: Floats | None = None
    ) -> Floats | Factors:
        """The covariance of `moves` @ the solver's parameters: the coefficients, and then others.

        `tail` says how those others move with the coefficients, if they do.
        """
        if not self.whitening.is_by_rows:
            if np.isnan(covariance).all() and covariance.size:
                return np.full((len(moves),) * 2, np.nan)
            carried = moves @ covariance @ moves.T
            return (carried + carried.T) / 2
        (p, rank), core, floor = self.whitening.basis.shape, covariance.copy(), 0.0
        if not self.is_sandwich and self.method.variance != "bootstrap":
            # Outside the space of the rows, the penalty is all the information that there is.
            core[:rank, :rank] -= np.diag(1 / self.problem.penalty.diagonal())
            floor = 1 / self.whitening.penalty.ridge
        tail = np.zeros((len(moves) - p, p)) if tail is None else tail
        return Factors(moves=moves, core=core, floor=floor, tail=tail)

    def _profile(self) -> Floats:
        fit, basis = self.fit, self.whitening.basis
        covariance = profile_covariance(
            fit.objective,
            (self.maximum or fit).solution,
            self.whitening.standardised_axes(),
            coef_typ=self.method.coef_typ,
            coef_max=self.method.coef_max,
            tol=self.problem.tol,
            max_iter=self.problem.max_iter,
            workers=self.method.workers(),
        )
        analytic = (basis * np.linalg.solve(fit.information, basis.T).T).sum(axis=1)
        ratio = (basis * (basis @ covariance)).sum(axis=1) / analytic
        if not ((ratio > 1 / 4) & (ratio < 4)).all():
            warn(
                "profile_not_quadratic",
                "The profile and analytic standard errors differ by a factor above 2, so the "
                "likelihood is far from quadratic over the steps taken. Lower coef_max, or use "
                "variance='bootstrap'.",
            )
        return covariance

    def _bootstrap(self) -> Floats:
        method, problem, copies = self.method, self.problem, self.units.copies
        seeds = check_random_state(method.random_state).randint(2**31 - 1, size=method.n_bootstrap)
        term = np.arange(len(problem.weight)) if problem.owner is None else problem.owner
        unit: Ints
        each: Floats
        if self.cluster is None:
            unit, each, inflation = term, problem.weight / copies[term], 1.0
        else:
            unit, each, copies = self.cluster[term], problem.weight, np.ones(self.cluster.max() + 1)
            inflation = len(copies) / (len(copies) - 1)
        if self.cluster is None and problem.owner is None:
            rows = np.column_stack([problem.outcomes(), *self.covariates, each])
        else:
            rows = np.arange(len(copies), dtype=float)[:, None]
        if self.fit.smooth is not None:
            problem = replace(problem, smoother=self.fit.smooth.smoother)
        refit = _Refit(problem, unit, each)
        estimates = bootstrap_estimates(refit, rows, copies, seeds, self.method.workers())
        kept = estimates[~np.isnan(estimates).any(axis=1)]
        failures = f"{len(estimates) - len(kept)} of {len(estimates)} resamples have no maximum"
        if len(kept) <= len(estimates) / 2:
            raise VarianceError(failures)
        if len(kept) < len(estimates):
            warn(
                "failed_refits",
                f"{failures} and are left out, so the bootstrap standard errors may be too small. "
                f"To give every resample a maximum, {ridge_advice(self.whitening.penalty.alpha)}.",
            )
        return inflation * self.units.widening**2 * np.atleast_2d(np.cov(kept, rowvar=False))


@dataclass(frozen=True)
class _Refit:
    """The coefficients when each row counts `each` for every time that its `unit` is drawn."""

    problem: Problem
    unit: Ints
    each: Floats

    def __call__(self, draws: Floats) -> Floats:
        return self.problem.refit(draws[self.unit] * self.each)
