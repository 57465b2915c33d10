"""The additive hazards model."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from icsurv._baselines.generators import Generators
from icsurv._baselines.knots import sieve_piece, time_span
from icsurv._design.encoding import Table, encode, learn_encoding
from icsurv._design.integrated import Integrated
from icsurv._design.whitening import Whitening
from icsurv._estimators.base import Solved
from icsurv._estimators.regression import RegressionMixin
from icsurv._estimators.sieve import check_sieve, choose_knots
from icsurv._estimators.survival import IntervalEstimator
from icsurv._inference.delta import standard_errors
from icsurv._predictions.additive import AdditiveHazards
from icsurv._predictions.increments import Uncertainty, ramps
from icsurv._problems.additive import AdditiveProblem
from icsurv._support.alerts import warn
from icsurv._support.parameters import check_option
from icsurv._targets.columns import check_lengths, listing, refuse_rows
from icsurv._typing import Bools, Floats, Ints, Target

# Zero counts as a value of a covariate if it is within this share of the range from one end.
_NEAR = 0.1


class AdditiveHazardsIC(RegressionMixin, IntervalEstimator):
    r"""Additive hazards regression for interval-censored times.

    The hazard and the cumulative hazard are

    .. math:: \lambda(t) + \beta^\top z(t), \qquad \Lambda(t) + \beta^\top Z(t),

    where Z is the integral of the covariates z [1]_. A coefficient is a difference in events per
    unit of time. Only the hazard at `reference_` is constrained to be nonnegative, so that of
    other subjects may not be. There is then a warning, and predicted cumulative hazards stay
    level instead of falling.

    The attributes, and the parameters not described here, are those of `CoxAalenIC`.

    Parameters
    ----------
    integrated_covariates : callable, optional
        For covariates that change with time: a function ``(X, t)`` that returns Z, with one row
        per row of X, at that row's own time in the array t. X is passed on as it was given, and
        the column names of a returned DataFrame are kept. By default the columns of X are fixed
        covariates, so that ``Z = X * t[:, None]``.
    baseline : {"sieve", "step"}, default="sieve"
        A piecewise-constant λ, or the step function Λ of [1]_. The step is there to reproduce
        that estimator. It takes no exact times, and is badly biased in ordinary samples: on the
        paper's study I its mean estimate of 0.2 is 0.02 at n = 200.
    sieve_rate, sieve_const, knots
        The pieces of a sieve.
    alpha : float, default=0
        Ridge penalty on β, which depends on the units of both the covariates and time.
    variance, n_bootstrap, coef_typ, coef_max, n_jobs, random_state
        How standard errors are found. `coef_typ` and `coef_max` are multiples of the crude event
        rate.
    max_iter, tol, verbose
        Control of the solver.

    Attributes
    ----------
    reference_ : ndarray of shape (n_covariates,)
        The covariate values whose hazard is kept nonnegative. This is 0, as in [1]_, except that
        a covariate whose values all lie far from 0 has its mean. Extrapolated to age 0, say,
        even a correct model can have a negative hazard.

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

    _effect = "hazard_difference"

    def __init__(
        self,
        *,
        integrated_covariates: Callable[[Any, Floats], Any] | None = None,
        baseline: str = "sieve",
        sieve_rate: float = 1 / 3,
        sieve_const: float = 1.0,
        knots: ArrayLike | None = None,
        alpha: float = 0.0,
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
        self.baseline = baseline
        self.sieve_rate = sieve_rate
        self.sieve_const = sieve_const
        self.knots = knots
        self.alpha = alpha
        self.variance = variance
        self.n_bootstrap = n_bootstrap
        self.coef_typ = coef_typ
        self.coef_max = coef_max
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose

    def _fit(self, X: Any, y: Target, weight: Floats, rows: Ints) -> Solved:
        self._check_regression_parameters()
        check_option("baseline", self.baseline, ("sieve", "step"))
        if self.baseline == "step":
            refuse_rows(
                (y["left"] == y["right"]) & (weight > 0),
                "The time is exact",
                "A step baseline has no hazard for the covariates to add to. Use baseline='sieve'.",
            )
        covariates, names = self._learn_covariates(X, y, rows)
        y, weight = y[rows], weight[rows]
        self.baseline_ = self.baseline
        check_sieve(self)
        self.knots_ = choose_knots(self, y, weight, weight.sum())
        whitening = self._whiten(covariates, weight, names)
        growth, spans = self._growth(covariates, y)
        self.reference_ = _choose_reference(growth, spans, weight)
        growth -= spans[..., None] * self.reference_
        problem = AdditiveProblem(
            y=y,
            weight=weight,
            density=y["left"] == y["right"],
            generators=Generators.single(len(y)),
            Z=np.tensordot(growth, whitening.basis, 1),
            penalty=whitening.penalty,
            knots=self.knots_,
            tol=self.tol,
            max_iter=self.max_iter,
        )
        fit = problem.solve(bool(self.verbose))
        self._record_solver(fit, whitening.columns_along(fit.flat))
        self._record_baseline(problem, fit, n_strata=1, n_levels=[])
        self._record_coefficients(problem, fit, whitening, [growth[:, 0], growth[:, 1]])
        if self.converged_:
            last = np.where(np.isfinite(y["right"]), y["right"], y["left"])
            _warn_of_negative(self._curves(covariates).negative(y["entry"], last), rows)
        self._record_uncertainty(problem, problem.layout, fit, whitening)
        return Solved(problem, fit, whitening.basis)

    def _learn_covariates(self, X: Any, y: Target, rows: Ints) -> tuple[Integrated, list[str]]:
        function = self.integrated_covariates
        if not (function is None or (callable(function) and X is not None)):
            raise ValueError(
                f"integrated_covariates must be a function (X, t), with an X to pass to it, not "
                f"{function!r}."
            )
        table = Table(self, X, len(y), reset=True)
        check_lengths(X=table, y=y)
        self._function_ = function
        if function is None:
            self._encoding_ = learn_encoding(table, None, None, rows)
            return Integrated(encode(table, self._encoding_, rows).Z), table.names
        names = Integrated(table.given, function).names()
        return Integrated(table.given, function, len(names)).take(rows), names

    def _whiten(self, covariates: Integrated, weight: Floats, names: list[str]) -> Whitening:
        """Compare subjects over common windows: a function of time alone is part of Λ."""
        grid, n = self._score_rule_["grid"], len(weight)
        edges = np.linspace(grid[0], grid[-1], 2 if covariates.function is None else 5)
        levels = [covariates.at(edge) for edge in edges]
        rates = np.concatenate(np.diff(levels, axis=0)) / (edges[1] - edges[0])
        copies = len(edges) - 1
        window, weights = np.arange(copies).repeat(n), np.tile(weight, copies)
        return Whitening.learn(
            rates / self._score_rule_["rate"], window, weights, self.alpha, names, copies=copies
        )

    def _growth(self, covariates: Integrated, y: Target) -> tuple[Floats, Floats]:
        """The growth of Z, and of time, over each subject's two stretches."""
        ends = [y["entry"], y["left"], np.where(np.isfinite(y["right"]), y["right"], y["left"])]
        growth = np.diff(np.stack([covariates.at(end) for end in ends], axis=1), axis=1)
        spans, exact = np.diff(np.column_stack(ends)), y["left"] == y["right"]
        if exact.any():
            assert self.knots_ is not None
            widths = np.diff(self.knots_)[sieve_piece(self.knots_, y["left"], y["entry"])]
            rates = covariates.rate(y["left"], y["entry"], 1e-7 * time_span(y)[1])
            growth[exact, 1], spans[exact, 1] = (rates * widths[:, None])[exact], widths[exact]
        return growth, spans

    def _curves(self, covariates: Integrated) -> AdditiveHazards:
        parts = self._baseline_, self.unique_times_, covariates, self.coef_, self.reference_
        return AdditiveHazards(*parts)

    def _hazards(self, X: Any, n_rows: int = 1, alert: bool = True) -> AdditiveHazards:
        table = Table(self, X, n_rows, reset=False)
        rows = np.arange(len(table))
        if self._function_ is None:
            curves = self._curves(Integrated(encode(table, self._encoding_, rows).Z))
        else:
            curves = self._curves(Integrated(table.given, self._function_, len(self.coef_)))
        if alert:
            _warn_of_negative(curves.negative(0, self._baseline_["stop"]), rows)
        return curves

    def _curve_errors(self, X: Any, times: Floats, uncertainty: Uncertainty) -> Floats:
        covariates, start = self._hazards(X, alert=False).covariates, self._baseline_["start"]
        errors, initial = np.empty((len(covariates), len(times))), covariates.at(start)
        for k, accrued in enumerate(ramps(uncertainty, times, self._baseline_["stop"])):
            time = max(times[k], start)
            in_coef = covariates.at(time) - initial - self.reference_ * (time - start)
            gradients = np.column_stack([in_coef, np.tile(accrued, (len(covariates), 1))])
            errors[:, k] = standard_errors(gradients, uncertainty["covariance"])
        return errors

    def predict(self, X: Any = None) -> Floats:
        """Return β'z: the subject's excess hazard, averaged over the span of the training data.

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
        covariates = self._hazards(X, alert=False).covariates
        return (covariates.at(stop) - covariates.at(start)) @ self.coef_ / (stop - start)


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
            f"The fitted hazard is negative at some times for rows {listing(rows[negative])}. "
            "Their predicted survival stays level there instead of rising. If this affects many, "
            "use fewer knots, or a model that cannot do this, such as CoxAalenIC."
        )
