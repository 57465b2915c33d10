"""The mean function of a counting process, with or without covariates."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln, xlogy
from sklearn.utils.validation import check_is_fitted

from icsurv._baselines.curves import change_points
from icsurv._estimators.base import Estimator
from icsurv._estimators.sieve import check_sieve, choose_knots
from icsurv._pointwise.isotonic import PooledVisits
from icsurv._pointwise.mean import MeanIntervalMixin, Sample
from icsurv._predictions.functions import Prediction
from icsurv._predictions.held_out import ScoreRule, log_mean_level, mix, mixing_weight, score_grid
from icsurv._predictions.multiplicative import MultiplicativeMixin
from icsurv._problems.panel import PanelProblem, count_rows
from icsurv._support.parameters import check_option
from icsurv._targets.columns import check_lengths
from icsurv._targets.panel import as_panel, check_panel_target
from icsurv._targets.panel_rows import Panel
from icsurv._typing import Columns, Floats, Ints, Target


class PanelCountMean(MeanIntervalMixin, MultiplicativeMixin, Estimator):
    r"""The mean number of recurrent events, from counts that are seen only at visits.

    The mean of the cumulative count is

    .. math:: E\,N(t) = W^\top \Lambda(t) \exp(Z^\top \theta),

    where W is a 1 followed by the `additive` columns of X, and Z holds the columns that are
    neither additive nor `strata`. With ``X=None`` it is any nondecreasing function [1]_. Both
    methods maximise a Poisson likelihood, but need only the mean to be right: standard errors
    are sandwich ones over subjects, and hold for overdispersed counts. `y` comes from
    `PanelCounts`.

    The attributes, and the parameters not described here, are those of `CoxAalenIC`.
    `log_likelihood_` is the criterion of the chosen method, without its factorials.

    Parameters
    ----------
    method : {"likelihood", "pseudo"}, default="likelihood"
        ``"likelihood"`` treats the counts between visits as independent, and is the more
        precise. ``"pseudo"`` treats the cumulative counts so. Without covariates that is an
        isotonic regression, which has likelihood-ratio intervals [2]_.
    additive : str, int or list of them, optional
        Columns whose effects add to the mean and change freely with time. They need
        ``method="likelihood"``.
    strata : str, int or list of them, optional
        Columns whose combinations each get their own Λ.
    baseline : {"step", "sieve"}, default="step"
        Any nondecreasing Λ, or one with a piecewise-constant rate.
    sieve_rate, sieve_const, knots
        The pieces of a sieve. n is the number of subjects.
    alpha : float, default=0
        Ridge penalty.
    variance, n_bootstrap, coef_typ, coef_max
        How standard errors are found. ``"analytic"`` and ``"profile"`` give the sandwich's
        bread, and ``"bootstrap"`` resamples subjects.
    n_jobs, random_state
        For the variance methods, and for subsampling in `confidence_interval`.
    max_iter, tol, verbose
        Control of the solver.

    References
    ----------
    .. [1] Wellner, J. A. and Zhang, Y. (2000). Two estimators of the mean of a counting process
       with panel count data. Annals of Statistics 28, 779-814.
    .. [2] Sen, B. and Banerjee, M. (2007). A pseudolikelihood method for analyzing interval
       censored data. Biometrika 94, 71-86.

    Examples
    --------
    >>> from icsurv import PanelCountMean
    >>> from icsurv.datasets import load_bladder_tumors
    >>> X, y = load_bladder_tumors()
    >>> model = PanelCountMean().fit(X, y)
    >>> model.summary()[["mean_ratio", "p_value"]].round(3)
                mean_ratio  p_value
    number           1.230    0.016
    size             0.965    0.673
    pyridoxine       1.069    0.867
    thiotepa         0.451    0.012
    >>> model.predict_mean_function(X[:1], times=[12, 36]).round(1)
    array([[1.9, 5. ]])
    """

    _effect = "mean_ratio"

    def __init__(
        self,
        *,
        method: str = "likelihood",
        additive: Columns = None,
        strata: Columns = None,
        baseline: str = "step",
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
        self.method = method
        self.additive = additive
        self.strata = strata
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

    def _read_target(self, y: Any) -> Target:
        return check_panel_target(y)

    def _fit(self, X: Any, y: Target, weight: Floats, rows: Ints) -> None:
        check_option("method", self.method, ("likelihood", "pseudo"))
        check_option("baseline", self.baseline, ("step", "sieve"))
        panel, weight, pseudo = as_panel(y).take(rows), weight[rows], self.method == "pseudo"
        panel.require_events()
        covariates, generators, whitening = self._learn_covariates(
            X, y, weight, rows, self.additive
        )
        if pseudo and self._box_["names"]:
            raise ValueError("additive columns need method='likelihood'. Use that, or strata.")

        self.baseline_ = self.baseline
        check_sieve(self)
        if self.n_features_in_ or self.baseline_ == "sieve" or panel.start.any():
            intervals, _, counts = count_rows(panel, weight, pseudo=False)
            self.knots_, self._sample_ = choose_knots(self, intervals, counts, weight.sum()), None
            grid = score_grid(intervals, counts, weight.sum())
        else:
            # The grid serves only the risk score, which is the same for everyone here.
            self.knots_, grid = None, np.array([0, panel.time.max()])
            self._sample_ = Sample(
                subject=panel.subject,
                time=panel.time,
                total=panel.total,
                weight=weight,
                pseudo=pseudo,
            )
        rate = float(
            weight @ panel.total[panel.last] / (weight @ (panel.time[panel.last] - panel.start))
        )
        self._score_rule_ = ScoreRule(grid=grid, rate=rate, mixing=mixing_weight(weight))
        if self._sample_ and pseudo:
            self._record_isotonic(PooledVisits.of(panel, weight))
        else:
            problem = PanelProblem(
                panel=panel,
                weight=weight,
                pseudo=pseudo,
                generators=generators,
                Z=whitening.apply(covariates.Z, covariates.stratum),
                penalty=whitening.penalty,
                knots=self.knots_,
                tol=self.tol,
                max_iter=self.max_iter,
            )
            fit = problem.solve(bool(self.verbose))
            self._record_solver(fit, whitening.columns_along(fit.flat))
            self._baseline_ = problem.baseline(fit, len(whitening.centre), self._box_["n_levels"])
            self._record_coefficients(problem, fit, whitening, covariates.columns())
            self._record_uncertainty(problem, problem.layout, fit, whitening)
        self.unique_times_ = change_points(self._baseline_, self.knots_)

    def _record_isotonic(self, visits: PooledVisits) -> None:
        """This maximum has a closed form, and no coefficients."""
        self._baseline_, self._coef_names_ = visits.baseline(), []
        self.log_likelihood_, self.optimality_gap_ = visits.log_likelihood(), visits.gap()
        self.converged_, self.n_iter_ = True, 0
        self.coef_, self.standard_errors_ = np.empty((2, 0))
        self.covariance_ = np.empty((0, 0))

    def predict_mean_function(
        self,
        X: Any = None,
        return_array: bool = False,
        *,
        times: ArrayLike | None = None,
        level: float | None = None,
    ) -> Prediction:
        """Predict the mean number of events from time 0 up to each time.

        A step baseline is constant after the last visit, and a sieve keeps its last rate. With
        delayed entry, the count runs from the earliest entry.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features), or None
            Covariates. A model without any accepts None and returns one row.
        return_array : bool, default=False
            Return the values at `unique_times_` instead of functions.
        times : array-like of shape (n_times,), optional
            Return the values at these times, which may be in any order.
        level : float, optional
            Also return pointwise confidence limits at this level, by the delta method. This
            needs a sieve, and implies `return_array`.

        Returns
        -------
        mean : ndarray
            Shape (n_samples, n_times) with `times` or `return_array`. Otherwise one
            `sksurv.functions.StepFunction` per row, which can be called at any time from 0 on.
            With `level`, three arrays: the estimates, the lower limits and the upper.
        """
        check_is_fitted(self)
        return self._predict_curves(X, return_array, times, level, False)

    def predict(self, X: Any = None) -> Floats:
        """Return a risk score that reflects every covariate: higher means more events.

        The score is the logarithm of the mean count, averaged over quantiles of the training
        event times.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features)
            Covariates.

        Returns
        -------
        risk : ndarray of shape (n_samples,)
        """
        check_is_fitted(self)
        return log_mean_level(self._hazards(X), self._score_rule_)

    def _held_out_means(self, X: Any, panel: Panel) -> tuple[Floats, Floats]:
        """The mean count since each previous visit: of the smoothed fit, and at the crude rate."""
        hazards = self._hazards(X, len(panel), alert=False)
        check_lengths(X=hazards, y=panel)
        means = hazards.take(panel.subject).smoothed_between(panel.previous, panel.time)
        return means.clip(0, 1e300), self._score_rule_["rate"] * (panel.time - panel.previous)

    def _held_out_terms(self, X: Any, y: Target) -> Floats:
        panel = as_panel(y)
        model, constant = (
            np.add.reduceat(
                xlogy(panel.new, mean) - mean - gammaln(panel.new + 1), panel.bounds[:-1]
            )
            for mean in self._held_out_means(X, panel)
        )
        return mix(model, constant, self._score_rule_["mixing"])
