"""The mean function of a counting process, with or without covariates."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import gammaln, xlogy
from sklearn.utils.validation import check_is_fitted

from icsurv._baselines.curves import change_points
from icsurv._baselines.spans import spans_of
from icsurv._checks.evidence import Evidence
from icsurv._design.additive_columns import learn_box
from icsurv._design.covariates import Covariates
from icsurv._design.frequent_changes import check_step_with_changes
from icsurv._design.regression import Sample, follow_up, refuse_trajectories
from icsurv._estimators.protocol import REGRESSION, Can, Outcome, Traits
from icsurv._estimators.shared_docs import shared_docs
from icsurv._estimators.solving import Solved, solve
from icsurv._models.panel.death_checks import joint_evidence, link_scores, warn_of_link
from icsurv._models.panel.deaths import WithDeaths, death_attributes
from icsurv._models.panel.intervals import KeptVisits, mean_intervals, pooled_visits
from icsurv._models.panel.isotonic import PooledVisits
from icsurv._models.panel.joining import check_deaths, for_both_parts, join_deaths
from icsurv._models.panel.joint_problem import JointProblem
from icsurv._models.panel.likelihood_ratio import ratio_test
from icsurv._models.panel.problem import PanelProblem, count_rows
from icsurv._predictions.frailty import Marginal
from icsurv._predictions.functions import Prediction
from icsurv._predictions.held_out import ScoreRule, log_mean_level, mix, mixing_weight, score_grid
from icsurv._problems.pieces import KINDS, kept_knots, refuse_events_at_zero
from icsurv._support.alerts import warn
from icsurv._support.levels import notes_level
from icsurv._support.parameters import check_number, check_option
from icsurv._support.resources import frugal
from icsurv._targets.columns import check_lengths
from icsurv._targets.panel import as_panel, check_panel_target
from icsurv._targets.panel_rows import Panel
from icsurv._targets.times import tie_to
from icsurv._typing import Columns, Floats, Target


@shared_docs
class PanelCountMean(WithDeaths):
    r"""The mean number of recurrent events, from counts that are seen only at visits.

    The mean of the cumulative count is

    .. math:: E\,N(t) = W^\top \Lambda(t) \exp(Z^\top \theta),

    where W is a 1 followed by the `additive` columns of X, and Z holds the columns that are
    neither additive nor `strata`. With ``X=None`` it is any nondecreasing function [1]_. Both
    methods maximise a Poisson likelihood, but need only the mean to be right: standard errors
    are sandwich ones over subjects, and hold for overdispersed counts. `y` comes from
    `PanelCounts`.

    If `y` records deaths, they get coefficients and a baseline of their own, which under a step is
    a sieve. A frailty u then multiplies the rate of events, and u to an estimated power the hazard
    of death [3]_. `summary` shows both sets of ratios, and `icsurv.stats.predict_table` gives the
    ``"mean_until_death"``. Otherwise, or without a frailty, the rates are those among survivors.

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
    <<strata>> <<cluster>> <<frailty>>
    baseline : {"step", "sieve", "smooth", "weibull", "gompertz"}, default="step"
        Any nondecreasing Λ, or one with a piecewise-constant or smooth rate. ``"weibull"`` and
        ``"gompertz"`` have a log rate that is linear in log time or in time, past the data too.
    <<sieve>> <<smoothing>>
    <<penalty>> <<bias>> <<variance>> <<solver>>

    Attributes
    ----------
    <<coefficients>> <<baseline>> <<frailty_variance>>
    death_coef_ : ndarray of shape (n_coefficients,)
        With deaths in `y`: the logarithms of their hazard ratios, in the order of `coef_`.
    frailty_power_ : float
        With deaths and a frailty: its power in the hazard of death. At 0 the counts say nothing of
        death. `frailty_summary` gives its limits.
    <<state>> <<features>>

    References
    ----------
    .. [1] Wellner, J. A. and Zhang, Y. (2000). Two estimators of the mean of a counting process
       with panel count data. Annals of Statistics 28, 779-814.
    .. [2] Sen, B. and Banerjee, M. (2007). A pseudolikelihood method for analyzing interval
       censored data. Biometrika 94, 71-86.
    .. [3] Liu, L., Wolfe, R. A. and Huang, X. (2004). Shared frailty models for recurrent events
       and a terminal event. Biometrics 60, 747-756.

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

    _traits = Traits(
        Outcome.COUNTS,
        REGRESSION
        | Can.TRAJECTORIES
        | Can.PROPORTIONAL_HAZARDS
        | Can.REGRESSION_FUNCTIONS
        | Can.A_MEAN_FUNCTION,
        {
            Can.LIKELIHOOD_RATIOS: "its likelihood is only a working one, whose ratio is not "
            "χ² for overdispersed counts. Use wald_test, its summary(), or panel_count_test"
        },
    )

    def __init__(
        self,
        *,
        method: str = "likelihood",
        additive: Columns = None,
        strata: Columns = None,
        cluster: Columns = None,
        frailty: str | None = None,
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
        self.method = method
        self.additive = additive
        self.strata = strata
        self.cluster = cluster
        self.frailty = frailty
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

    def _read_target(self, y: Any) -> Panel:
        return as_panel(check_panel_target(y))

    def _fit(self, X: Any, sample: Sample) -> Solved | None:
        settings = self._settings()
        check_option("method", self.method, ("likelihood", "pseudo"))
        check_option("baseline", self.baseline, KINDS)
        panel, weight, pseudo = sample.y, sample.weight, self.method == "pseudo"
        panel.require_events()
        if panel.deaths:
            check_deaths(panel, pseudo, settings.pieces)
        design = self._learn_design(X, sample)
        box, generators = learn_box(design.covariates, design.encoding, weight)
        if pseudo and box["names"]:
            raise ValueError("additive columns need method='likelihood'. Use that, or strata.")
        if pseudo:
            refuse_trajectories(design.covariates, "method='pseudo'", "Use method='likelihood'.")
        if pseudo and self.frailty is not None:
            raise ValueError("A frailty needs method='likelihood'. Use that, or leave out frailty.")
        whitening, covariates = design.whiten(weight, settings.penalty)
        if panel.deaths:
            whitening = for_both_parts(whitening, self.frailty is not None)
        whitening = self._with_sigma(whitening)

        # A lone step function has limits of its own, and the same risk score for everyone.
        alone = self.baseline == "step" and not (
            self.n_features_in_ or panel.start.any() or self.frailty or panel.deaths
        )
        intervals, owner, counts = count_rows(panel, weight, pseudo=False)
        first = panel.lifetimes()["right"].copy()
        np.minimum.at(first, owner, intervals["right"])
        refuse_events_at_zero(self.baseline, first, sample.refuse)
        knots, smoother = settings.pieces.choose(
            self.baseline,
            intervals,
            counts,
            weight.sum(),
            generators.n_curves,
            other_times=np.append(panel.time, design.covariates.changes),
        )
        if knots is None:
            check_step_with_changes(design.covariates, intervals, owner)
        grid = (
            np.array([0, panel.time.max()])
            if alone
            else score_grid(intervals, counts, weight.sum())
        )
        rate = float(
            weight @ panel.total[panel.last] / (weight @ (panel.time[panel.last] - panel.start))
        )
        solved = None
        if alone and pseudo:
            self._keep(**_isotonic(PooledVisits.of(panel, weight)), _encoding_=design.encoding)
        else:
            problem = PanelProblem(
                panel=panel,
                weight=weight,
                pseudo=pseudo,
                generators=generators,
                **covariates,
                **whitening.penalties,
                knots=knots,
                smoother=smoother,
                **settings.control,
            )
            uneven = None if smoother else design.screen_visits(panel, weight, knots)
            problem = self._sharing(problem, design)
            if panel.deaths:
                problem = join_deaths(problem, design, settings.pieces, self.baseline)
                p = design.covariates.Z.shape[1]
                uneven = uneven and uneven.of_effects(np.arange(p)[None], 2 * p)
            solved = solve(settings, problem, whitening, design, None, uneven)
            self._keep(
                **self._frailty_attributes(solved),
                **solved.attributes,
                _baseline_=problem.baseline(solved.fit, design.n_strata, box["n_levels"]),
            )
            if isinstance(problem, JointProblem):
                self._keep(**death_attributes(problem, solved, design.n_strata, box["n_levels"]))
            else:
                self._keep(**solved.uncertainty(problem.layout, knots))
        visits = KeptVisits(
            subject=panel.subject, time=panel.time, total=panel.total, weight=weight, pseudo=pseudo
        )
        self._keep(
            baseline_=self.baseline,
            knots_=kept_knots(knots, smoother),
            unique_times_=change_points(self._baseline_, kept_knots(knots, smoother)),
            _box_=box,
            _centre_=whitening.centre,
            _entry_=design.earliest(panel.start),
            _spans_=spans_of(intervals, counts, generators.take(owner)),
            _sample_=visits if alone and self.weight_type == "frequency" else None,
            _score_rule_=ScoreRule(grid=grid, rate=rate, mixing=mixing_weight(weight)),
        )
        if solved is not None and isinstance(solved.problem, JointProblem):
            self._check_link(design.covariates, solved.problem, solved)
        return solved

    def _check_link(self, found: Covariates, problem: JointProblem, solved: Solved) -> None:
        """Warn if counts and deaths need a frailty to join them, or have one that cannot."""
        panel, weight = problem.panel, problem.weight
        if problem.leaves_power_loose(solved.fit):
            warn(
                "undetermined_power",
                "The counts vary too little between subjects to tell the frailty's power in the "
                "hazard of death. Leave out frailty.",
            )
        elif self.frailty is None and solved.fit.converged:
            scores = link_scores(self._counts(found), self._deaths(found), panel, weight)
            warn_of_link(scores, weight, solved.variance.units, float(weight @ panel.died))

    def _evidence(self, X: Any, y: Target, solved: Solved) -> Evidence:
        evidence = super()._evidence(X, y, solved)
        if self._death_ is None:
            return evidence
        panel, weight, link = self._read_target(y), solved.problem.weight, None
        found = self._read_covariates(X, len(panel), follow_up(panel))[1]
        seen, deaths = self._frailty_at_visits(X, panel, follow_up(panel)), self._deaths(found)
        if self._frailty_ is None:
            link = link_scores(self._counts(found), deaths, panel, weight)
        dying = Marginal(deaths, self._joint_law())
        return joint_evidence(evidence, seen, dying, panel, weight, self._sieve(1), link)

    def _effect(self) -> str:
        return "mean_ratio"

    @frugal()
    @notes_level
    def confidence_interval(
        self,
        times: ArrayLike,
        level: float = 0.95,
        method: str = "lr",
        *,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Give pointwise limits for the mean function of a step fit without covariates.

        Counts need not be Poisson. If all are 0 or 1 their variance is Λ(1 - Λ), and otherwise
        it is estimated from the visits near each time.

        Parameters
        ----------
        times : array-like of shape (n_times,)
            In any order.
        level : float, default=0.95
            Confidence level.
        method : {"lr", "wald", "subsampling"}, default="lr"
            ``"lr"`` inverts the pseudo-likelihood ratio, and gives the shortest intervals with
            no tuning. ``"wald"`` uses Chernoff's distribution and kernel estimates. Both need
            ``PanelCountMean(method="pseudo")``. ``"subsampling"`` suits either estimator, and
            takes up to 5,500 refits, under `n_jobs` and `random_state`.
        simultaneous : bool, default=False
            Widen the intervals so that together they have the level. This is meant for a few
            well-separated times; it is not a band.

        Returns
        -------
        intervals : DataFrame
            Indexed by time, with the columns ``estimate``, ``lower`` and ``upper``. The data
            set no lower limit before the first visit, and no upper limit after the last. Where
            another method gives no width, as at an estimate of 0, the limits are those of "lr".

        Examples
        --------
        >>> from icsurv import PanelCountMean
        >>> from icsurv.datasets import make_panel_counts
        >>> _, y = make_panel_counts(1000, random_state=0)
        >>> PanelCountMean(method="pseudo").fit(None, y).confidence_interval([2, 5]).round(1)
              estimate  lower  upper
        time
        2.0        4.0    3.5    4.5
        5.0       10.4    9.5   10.8
        """
        check_option("method", method, ("lr", "wald", "subsampling"))
        check_is_fitted(self)
        return mean_intervals(self._sample_, self._settings(), times, level, method, simultaneous)

    def _band(self, times: Floats, level: float, start: float | None) -> pd.DataFrame | None:
        return None if self._sample_ is None else self.confidence_interval(times, level)

    def _test_mean(self, time: float, value: float) -> tuple[float, float]:
        visits = pooled_visits(self._sample_, "lr")
        check_number("time", time)
        check_number("value", value, below=1 if visits.one_jump else np.inf)
        return ratio_test(visits, tie_to(np.array([time]), visits.time)[0], value)

    def predict_mean_function(
        self,
        X: Any = None,
        return_array: bool = False,
        *,
        times: ArrayLike | None = None,
        level: float | None = None,
    ) -> Prediction:
        """Predict the mean number of events from time 0 up to each time.

        Patients who may die have fewer events than this, and `icsurv.stats.predict_table` gives
        their ``"mean_until_death"``. After a fit with deaths and a frailty, this is the mean if
        nobody died. Otherwise it adds up the rate among survivors, which is the same only if those
        with more events die no sooner.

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
            Also return pointwise confidence limits at this level, by the delta method. A step
            baseline has none. It implies `return_array`.

        Returns
        -------
        mean : ndarray
            Shape (n_samples, n_times) with `times` or `return_array`. Otherwise one
            `sksurv.functions.StepFunction` per row, which can be called at any time from 0 on.
            With `level`, three arrays: the estimates, the lower limits and the upper.
        """
        check_is_fitted(self)
        return self._forecast(X).predict(return_array, times, level, False)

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
        return log_mean_level(self._hazards(self._typical_covariates(X)), self._score_rule_)

    def _smoothed_means(self, X: Any, panel: Panel) -> tuple[Floats, Floats]:
        """The mean count since each previous visit: of the smoothed fit, and at the crude rate."""
        hazards = self._forecast(X, len(panel), False, follow_up(panel)).curves
        check_lengths(X=hazards, y=panel)
        means = hazards.take(panel.subject).smoothed_between(panel.previous, panel.time)
        return means.clip(0, 1e300), self._score_rule_["rate"] * (panel.time - panel.previous)

    def _held_out_means(self, X: Any, panel: Panel) -> Floats:
        (fitted, constant), mixing = self._smoothed_means(X, panel), self._score_rule_["mixing"]
        fitted = fitted * self._frailty_at_visits(X, panel, follow_up(panel))
        return (1 - mixing) * fitted + mixing * constant

    def _held_out_terms(self, X: Any, panel: Panel) -> Floats:
        of_counts = self._mixed_terms(panel, *self._smoothed_means(X, panel))
        return of_counts + self._death_terms(X, panel, held_out=True)[0](np.ones(len(panel)))

    def _mixed_terms(self, panel: Panel, fitted: Floats, constant: Floats) -> Floats:
        return mix(_poisson(panel, fitted), _poisson(panel, constant), self._score_rule_["mixing"])

    def _given_frailty(
        self, X: Any, y: Panel, held_out: bool
    ) -> tuple[Callable[[Floats], Floats], Floats]:
        of_counts = self._count_terms(X, y, held_out)
        of_death, before = self._death_terms(X, y, held_out)
        return lambda frailty: of_counts(frailty) + of_death(frailty), before

    def _count_terms(self, X: Any, y: Panel, held_out: bool) -> Callable[[Floats], Floats]:
        if held_out:
            fitted, constant = self._smoothed_means(X, y)
            fitted = fitted / self._law().mean
            return lambda frailty: self._mixed_terms(y, frailty[y.subject] * fitted, constant)
        mean = np.diff(self._conditional(X, y).at(np.column_stack([y.start, y.last_visit])))[:, 0]
        return lambda frailty: xlogy(y.total[y.last], frailty) - frailty * mean


def _poisson(panel: Panel, means: Floats) -> Floats:
    """Each subject's log-likelihood, from the mean count since each previous visit."""
    return np.add.reduceat(
        xlogy(panel.new, means) - means - gammaln(panel.new + 1), panel.bounds[:-1]
    )


def _isotonic(visits: PooledVisits) -> dict[str, Any]:
    """The attributes of a maximum that has a closed form, and no coefficients."""
    return {
        "log_likelihood_": visits.log_likelihood(),
        "converged_": True,
        "n_iter_": 0,
        "optimality_gap_": visits.gap(),
        "coef_": np.empty(0),
        "standard_errors_": np.empty(0),
        "covariance_": np.empty((0, 0)),
        "_baseline_": visits.baseline(),
        "_coef_names_": [],
        "_uncertainty_": None,
    }
