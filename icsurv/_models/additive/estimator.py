"""The additive hazards model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from icsurv._baselines.generators import Generators
from icsurv._baselines.knots import sieve_piece, time_span
from icsurv._design.covariates import Covariates
from icsurv._design.encoding import terms
from icsurv._design.regression import Design, Sample
from icsurv._design.schedules import acts_as_step, screen_visits
from icsurv._design.small_strata import warn_of_small_strata
from icsurv._design.trajectories import Window
from icsurv._design.whitening import Penalty, Whitening
from icsurv._estimators.baseline import WithBaseline, interval_baseline
from icsurv._estimators.protocol import REGRESSION, Can, Outcome, Traits
from icsurv._estimators.regression import Regression
from icsurv._estimators.shared_docs import shared_docs
from icsurv._estimators.solving import Solved, solve
from icsurv._estimators.survival import SurvivalEstimator
from icsurv._inference.factored_covariance import as_matrix
from icsurv._inference.record import Part
from icsurv._models.additive.curves import AdditiveHazards
from icsurv._models.additive.integrated_covariates import Integrated, integrate
from icsurv._models.additive.problem import AdditiveProblem
from icsurv._predictions.forecast import Forecast
from icsurv._predictions.held_out import ScoreRule, learn_score_rule
from icsurv._problems.pieces import KINDS, refuse_events_at_zero
from icsurv._support.alerts import warn
from icsurv._support.parameters import check_option
from icsurv._targets.columns import listing
from icsurv._typing import Bools, Columns, Floats, Ints, Target

# Zero counts as a value of a covariate if it is within this share of the range from one end.
_NEAR = 0.1


@shared_docs
class AdditiveHazardsIC(WithBaseline, Regression, SurvivalEstimator):
    r"""Additive hazards regression for interval-censored times.

    The hazard and the cumulative hazard are

    .. math:: \lambda(t) + \beta^\top z(t), \qquad \Lambda(t) + \beta^\top Z(t),

    where Z is the integral of the covariates z [1]_. A coefficient is a difference in events per
    unit of time. Only the hazard at `reference_` is constrained to be nonnegative, so that of
    other subjects may not be. Predicted cumulative hazards then stay level instead of falling, and
    there is a warning unless the fall is slight, or could be chance.

    Parameters
    ----------
    integrated_covariates : callable, optional
        For covariates that change with time: a function ``(X, t)`` that returns Z, with one row
        per row of X, at that row's own time in the array t. X is passed on as it was given, and
        the column names of a returned DataFrame are kept. By default the columns of X are fixed
        covariates, so that ``Z = X * t[:, None]``.
    <<strata>> <<cluster>>
    baseline : {"sieve", "smooth", "weibull", "gompertz", "step"}, default="sieve"
        A piecewise-constant or smooth λ, or the step function Λ of [1]_. The step reproduces
        that estimator. It takes no exact times, and is badly biased in ordinary samples: on the
        paper's study I its mean estimate of 0.2 is 0.02 at n = 200. A formula, as in `CoxPHIC`, is
        that of the hazard at the covariates `reference_`.
    <<sieve>> <<smoothing>> <<penalty>> <<bias>> <<variance>> <<solver>>

    Attributes
    ----------
    <<coefficients>>
    reference_ : ndarray of shape (n_covariates,)
        The covariate values whose hazard is kept nonnegative. This is 0, as in [1]_, except that
        a covariate whose values all lie far from 0 has its mean. Extrapolated to age 0, say,
        even a correct model can have a negative hazard.
    <<baseline>> <<state>> <<features>>

    Notes
    -----
    The ridge penalty depends on the unit of time too. `coef_typ` and `coef_max` are multiples of
    the crude event rate.

    References
    ----------
    .. [1] Zeng, D., Cai, J. and Shen, Y. (2006). Semiparametric additive risks model for
       interval-censored data. Statistica Sinica 16, 287-302.

    Examples
    --------
    >>> from icsurv import AdditiveHazardsIC
    >>> from icsurv.datasets import make_additive_hazards
    >>> X, y = make_additive_hazards(5000, random_state=0)
    >>> AdditiveHazardsIC().fit(X, y).summary()[["hazard_difference", "standard_error"]].round(2)
        hazard_difference  standard_error
    z1               0.49            0.02
    z2               0.20            0.03
    """

    _traits = Traits(Outcome.EVENT, REGRESSION | Can.TRAJECTORIES | Can.LIKELIHOOD_RATIOS)

    def __init__(
        self,
        *,
        integrated_covariates: Callable[[Any, Floats], Any] | None = None,
        strata: Columns = None,
        cluster: Columns = None,
        weight_type: str = "frequency",
        baseline: str = "sieve",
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
        self.integrated_covariates = integrated_covariates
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
        settings = self._settings()
        y, weight, function = sample.y, sample.weight, self.integrated_covariates
        score_rule, exact = learn_score_rule(y, weight), y["left"] == y["right"]
        check_option("baseline", self.baseline, KINDS)
        refuse_events_at_zero(self.baseline, y["right"], sample.refuse)
        if self.baseline == "step":
            sample.refuse(
                exact,
                "The time is exact",
                "A step baseline has no hazard for the covariates to add to. Use baseline='sieve'.",
            )
        if not (function is None or (callable(function) and X is not None)):
            raise ValueError(
                f"integrated_covariates must be a function (X, t), with an X to pass to it, not "
                f"{function!r}."
            )
        design = self._learn_design(X, sample, covariates=function is None)
        covariates, names = _integrate(design, function, sample.rows)
        stratum = design.covariates.stratum
        whitening = _whiten(covariates, stratum, weight, names, score_rule, settings.penalty)

        knots, smoother = settings.pieces.choose(
            self.baseline, y, weight, weight.sum(), design.n_strata
        )
        warn_of_small_strata(y, weight, stratum, step=False)
        growth, spans = _growth(covariates, y, knots)
        reference = _choose_reference(growth, spans, weight)
        growth -= spans[..., None] * reference
        problem = AdditiveProblem(
            y=y,
            weight=weight,
            density=exact,
            generators=Generators.build(stratum, design.n_strata, design.covariates.W, []),
            Z=np.tensordot(growth, whitening.basis, 1),
            **whitening.penalties,
            knots=knots,
            smoother=smoother,
            **settings.control,
        )
        uneven = None
        if not smoother and acts_as_step(y, weight, knots):
            # Each term counts by its mean over the subject's follow-up.
            uneven = screen_visits(
                y, weight, stratum, growth.sum(1) / spans.sum(1).clip(1e-300)[:, None]
            )
        rows = [stratum, growth[:, 0], growth[:, 1]]
        solved = solve(settings, problem, whitening, design, rows, uneven)
        self._keep(
            **solved.attributes,
            **interval_baseline(problem, solved.fit, design.n_strata, n_levels=[]),
            baseline_=self.baseline,
            reference_=reference,
            _entry_=design.earliest(y["entry"]),
            _function_=function,
            _score_rule_=score_rule,
            **solved.uncertainty(problem.layout, knots),
        )
        if self.converged_:
            last = np.where(np.isfinite(y["right"]), y["right"], y["left"])
            curves, covariance = self._curves(covariates, stratum), self._known_covariance()
            negative = curves.negative(y["entry"], last, covariance)
            if negative.mean() < 0.01:  # chance alone gives the most extreme rows a slight fall
                negative = curves.negative(y["entry"], last, covariance, share=0.2)
            _warn_of_negative(negative, sample.rows)
        return solved

    def _curves(self, covariates: Integrated, stratum: Ints) -> AdditiveHazards:
        return AdditiveHazards(
            baseline=self._baseline_,
            changes=self.unique_times_,
            covariates=covariates,
            stratum=stratum,
            coef=self.coef_,
            reference=self.reference_,
            uncertainty=self._uncertainty_,
            smooth=self.baseline_ == "smooth",
        )

    def _curve_parts(self) -> list[Part]:
        return [self._increments([""], np.zeros((len(self._spans_), len(self.coef_))), [])]

    def _known_covariance(self) -> Floats | None:
        return None if self._joint_covariance_ is None else as_matrix(self._joint_covariance_)

    def _integrate(
        self, X: Any, n_rows: int, window: Window | None
    ) -> tuple[Integrated, Covariates]:
        table, found = self._read_covariates(X, n_rows, window)
        if self._function_ is None:
            return integrate(found.Z, found.episodes), found
        return Integrated(table.given, self._function_, len(self.coef_)), found

    def _forecast(
        self, X: Any, n_rows: int = 1, alert: bool = True, window: Window | None = None
    ) -> Forecast:
        covariates, found = self._integrate(X, n_rows, window)
        curves = self._curves(covariates, found.stratum)
        spans = self._spans_[found.stratum]
        if alert:
            negative = curves.negative(0 * spans["last"], spans["last"], self._known_covariance())
            _warn_of_negative(negative, np.arange(len(curves)))
        return self._forecast_of(curves, spans, found.begins)

    def _effect(self) -> str:
        return "hazard_difference"

    def predict(self, X: Any = None) -> Floats:
        """Return β'z: the subject's excess hazard, averaged over the span of the training data.

        A trajectory counts by its value at entry.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features)
            Covariates.

        Returns
        -------
        risk : ndarray of shape (n_samples,)
        """
        check_is_fitted(self)
        start, stop = self._baseline_["start"], self._baseline_["stop"]
        if self._function_ is None:
            return self._typical_covariates(X).Z @ self.coef_
        covariates = self._integrate(X, 1, None)[0]
        return (covariates.at(stop) - covariates.at(start)) @ self.coef_ / (stop - start)


def _integrate(design: Design, function: Any, rows: Ints) -> tuple[Integrated, list[str]]:
    """The integrated covariates of the rows, and their names."""
    if function is None:
        return integrate(design.covariates.Z, design.covariates.episodes), terms(design.encoding)[0]
    names = Integrated(design.table.given, function).names()
    return Integrated(design.table.given, function, len(names)).take(rows), names


def _whiten(
    covariates: Integrated,
    stratum: Ints,
    weight: Floats,
    names: list[str],
    rule: ScoreRule,
    penalty: Penalty,
) -> Whitening:
    """Compare subjects over common windows: a function of time alone is part of Λ."""
    edges = np.linspace(rule["grid"][0], rule["grid"][-1], 2 if covariates.linear else 5)
    levels = [covariates.at(edge) for edge in edges]
    rates = np.concatenate(np.diff(levels, axis=0)) / (edges[1] - edges[0]) / rule["rate"]
    copies = len(edges) - 1
    window = (copies * stratum + np.arange(copies)[:, None]).ravel()
    return Whitening.learn(rates, window, np.tile(weight, copies), penalty, names, copies=copies)


def _growth(covariates: Integrated, y: Target, knots: Floats | None) -> tuple[Floats, Floats]:
    """The growth of Z, and of time, over each subject's two stretches."""
    ends = [y["entry"], y["left"], np.where(np.isfinite(y["right"]), y["right"], y["left"])]
    growth = np.diff(np.stack([covariates.at(end) for end in ends], axis=1), axis=1)
    spans, exact = np.diff(np.column_stack(ends)), y["left"] == y["right"]
    if exact.any():
        assert knots is not None
        widths = np.diff(knots)[sieve_piece(knots, y["left"], y["entry"])]
        rates = covariates.rate(y["left"], y["entry"], 1e-7 * time_span(y)[1])
        growth[exact, 1], spans[exact, 1] = (rates * widths[:, None])[exact], widths[exact]
    return growth, spans


def _choose_reference(growth: Floats, spans: Floats, weight: Floats) -> Floats:
    """0 for each covariate that comes near it, and its mean over the time at risk otherwise."""
    reference, seen = np.zeros(growth.shape[2]), spans > 0
    for j in range(len(reference)):
        rates = growth[..., j][seen] / spans[seen]
        low, high = rates.min(), rates.max()
        if max(low, -high) > _NEAR * (high - low):
            reference[j] = weight @ growth[..., j].sum(axis=1) / (weight @ spans.sum(axis=1))
    return reference


def _warn_of_negative(negative: Bools, rows: Ints) -> None:
    if negative.any():
        warn(
            "negative_hazard",
            f"The fitted hazard is negative at some times for rows {listing(rows[negative])}. "
            "Their predicted survival stays level there instead of rising. If this affects many, "
            "use fewer knots, or a model that cannot do this, such as CoxAalenIC.",
        )
