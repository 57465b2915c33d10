"""Every variance method, for every model. Covariances are in the solver's coordinates."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from sklearn.utils.validation import check_random_state

from icsurv._design.whitening import Whitening
from icsurv._inference.factored_covariance import Factors
from icsurv._inference.joint_covariance import RateUncertainty, without_events, zero_rate_covariance
from icsurv._inference.refits import VarianceError, profile_covariance
from icsurv._inference.sandwich import Units, inverse_root
from icsurv._inference.workers import Workers
from icsurv._likelihoods.scores import Scores, selection
from icsurv._likelihoods.smooth import SmoothedPoint
from icsurv._problems.base import Fit, Problem
from icsurv._problems.between_clusters import BetweenClusters
from icsurv._problems.bootstrap import bootstrap_covariance
from icsurv._solvers.objective import in_use
from icsurv._support.alerts import ridge_advice, warn
from icsurv._typing import Bools, Floats, Ints

METHODS = ("analytic", "robust", "profile", "bootstrap", None)
# Past this many increments, the coefficients' covariance does without the dense one of the rates.
_MOST_RATES = 600
# With this variance in a log rate, the data say nothing of it.
_LEVEL = 100.0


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
        covariance, p = self._coef_as_fitted, len(self.fit.information)
        if not p or self.method.variance == "bootstrap" or not np.isfinite(covariance).all():
            return covariance
        if self.zero_rates.any():
            covariance = covariance + self._from_zeros[:p, :p]
        if self._leans_on_curves:
            covariance = covariance + self._from_penalties[:p, :p]
        return covariance

    @cached_property
    def _coef_as_fitted(self) -> Floats:
        """With the rates of 0, and the penalties of smooth curves, taken as known."""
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
                return self._for_few_clusters(self._bootstrap())
            bread = self._profile() if method == "profile" else np.linalg.inv(self.fit.information)
        except VarianceError as error:
            warn(
                "no_standard_errors",
                f"The standard errors are NaN, because {error}. Use variance='analytic'.",
            )
            return unknown
        if self.is_sandwich:
            return bread @ self.meat(self.efficient_scores) @ bread
        if self._leans_on_curves and self.problem.frailty is None:
            return bread + self._from_fitted_curves(bread)
        return self._for_few_clusters(bread)

    @property
    def _leans_on_curves(self) -> bool:
        smooth = self.fit.smooth
        return self.problem.hides_paths and smooth is not None and bool((smooth.rough >= 0).any())

    def _from_fitted_curves(self, bread: Floats) -> Floats:
        """The terms of the sandwich that lie across θ and the curves' shapes, if they add.

        Flexible curves fit noise, and pass it on to θ. The curvature across the two then holds the
        same noise, which the products of their scores do not. Otherwise the two agree.
        """
        fit, scores, levels = self.fit, self.scores, self.fit.objective.usable
        curvature = fit.point.curvature(self._in_use)
        # The curves' levels move with θ, or else the centring of the covariates would matter.
        block, in_levels = curvature.dense(), np.zeros_like(fit.slope)
        in_levels[levels] = -np.linalg.lstsq(
            block[levels][:, levels], curvature.cross[levels], rcond=None
        )[0]
        in_shapes, axes = fit.slope - in_levels, np.eye(len(bread))
        of_coef = self.units.pool(scores.along(axes, in_levels))
        across = of_coef.T @ self.units.pool(scores.along(0 * axes, in_shapes))
        across -= (curvature.cross + block @ in_levels).T @ in_shapes
        root = bread @ inverse_root(bread)
        values, vectors = np.linalg.eigh(root.T @ (across + across.T) @ root)
        return (root @ vectors * values.clip(0)) @ (root @ vectors).T

    @cached_property
    def _from_penalties(self) -> Floats:
        fit = self.fit
        assert fit.smooth is not None
        assert isinstance(fit.point, SmoothedPoint)
        return fit.smooth.extra_covariance(fit.point)

    def _for_few_clusters(self, covariance: Floats) -> Floats:
        """A sandwich needs none of this, since its correction for leverage does as much."""
        between = self.between_clusters
        if between is None or self.is_sandwich:
            return covariance
        return between.clusters.widen_coef(covariance, between.coef)

    @cached_property
    def between_clusters(self) -> BetweenClusters | None:
        """For a fit with a frailty, whose information is known."""
        fit, problem = self.fit, self.problem
        if problem.frailty is None or not np.isfinite(fit.information).all():
            return None
        rates = self.rates.covariance if self._in_use.sum() <= _MOST_RATES else None
        with np.errstate(all="ignore"):
            return BetweenClusters.at(
                fit, problem.term_weight, self.units.copies, rates, problem.n_of_frailty
            )

    @cached_property
    def rates(self) -> RateUncertainty:
        return RateUncertainty.at(self.fit.objective, self.fit.point)

    @cached_property
    def zero_rates(self) -> Bools:
        """Mark the pieces of a sieve whose rate is 0, although an event may lie in them.

        All those of a curve without any events count too, or its limits would have no width.
        """
        objective, point = self.fit.objective, self.fit.point
        if not (
            self.problem.has_pieces
            and self.method.variance is not None
            and self.problem.price is None
            and self.fit.converged
            and np.isfinite(self._coef_as_fitted).all()
            and objective.usable.sum() <= _MOST_RATES
        ):
            return np.zeros_like(self._in_use)
        matters = (objective.usable & (point.gain > 0)) | without_events(objective, point)
        return matters & ~self._in_use & (point.cost > 0)

    @cached_property
    def _in_use(self) -> Bools:
        return in_use(self.fit.objective, self.fit.point)

    @cached_property
    def _bread(self) -> Floats:
        return self.rates.joint_covariance(np.linalg.inv(self.fit.information))

    @cached_property
    def _joint_meat(self) -> Floats:
        corrected = self.units.pool_scores(self.scores, self._correction)
        meat, p = corrected.squares(selection(self._in_use)), len(self.fit.information)
        if self.fit.smooth is not None:  # the penalty stands for the bias that it brings
            meat[p:, p:] += np.diag(self.fit.smooth.objective.precision)
        return meat

    @cached_property
    def _from_zeros(self) -> Floats:
        """Under a sandwich, the likelihood is scaled by the mean design effect."""
        bread, dispersion = self._bread, 1.0
        if self.is_sandwich and len(bread):
            dispersion = max(float((bread * self._joint_meat).sum()) / len(bread), 1e-100)
        return zero_rate_covariance(
            self.fit.objective, self.fit.point, self.zero_rates, bread, dispersion
        )

    def _from_level_directions(self) -> Floats | float:
        """Where the likelihood is level the scores vanish, so a sandwich misses the uncertainty."""
        fit, point = self.fit, self.fit.point
        if (fit.undetermined is None and not fit.caveat) or not np.isfinite(self._bread).all():
            return 0.0
        unit = np.ones(len(self._bread))
        if fit.objective.bounded:
            rates = np.maximum(point.increments, 1 / point.cost.clip(1e-300))
            unit[len(point.coef) :] = rates[self._in_use]
        values, vectors = np.linalg.eigh(self._bread / np.outer(unit, unit))
        level = unit[:, None] * vectors[:, values > _LEVEL]
        return (level * values[values > _LEVEL]) @ level.T

    def joint(self) -> Floats:
        """Of θ, the solver's increments in use, and then its `zero_rates`.

        A sandwich is always the analytic one.
        """
        joint: Floats
        if self.is_sandwich:
            joint = self._bread @ self._joint_meat @ self._bread + self._from_level_directions()
        else:
            rates, between = self.rates, self.between_clusters
            if between is not None and between.rates.size:
                widened = between.clusters.widen(rates.covariance, between.rates)
                rates = replace(rates, covariance=widened)
            joint = rates.joint_covariance(self._coef_as_fitted)
        if self.fit.smooth is not None:
            joint += self._from_penalties
        if self.zero_rates.any():
            joint = np.pad(joint, (0, self.zero_rates.sum())) + self._from_zeros
        return joint

    def of_increments(self, to_coef: Floats, chosen: Ints) -> Any:
        """The covariance of ``to_coef @ θ``, the chosen increments, and any formulas' slopes."""
        moves = np.hstack([selection(self._in_use), selection(self.zero_rates)])
        return self.of_curves(block_diag(to_coef, self.fit.to_estimates(moves, chosen)))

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
            # A smooth curve can be astronomical past its data, where a variance would overflow.
            moves = moves.clip(-1e140, 1e140)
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
        method = self.method
        seeds = check_random_state(method.random_state).randint(2**31 - 1, size=method.n_bootstrap)
        remedy = ridge_advice(self.whitening.penalty.alpha)
        return bootstrap_covariance(
            self.problem, self.fit, self.units, self.covariates, seeds, method.workers(), remedy
        )
