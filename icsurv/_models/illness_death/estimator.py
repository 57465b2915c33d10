"""The illness-death model."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted, check_random_state

from icsurv._baselines.curves import formula_times
from icsurv._baselines.episodes import Episodes
from icsurv._baselines.graph import Graph
from icsurv._baselines.rates import RateGrid
from icsurv._checks.evidence import Evidence
from icsurv._design.covariates import Covariates
from icsurv._design.encoding import period_cuts, terms
from icsurv._design.regression import Sample, follow_up, seen_window
from icsurv._design.transition_effects import Effects, assign_effects, check_effects
from icsurv._estimators.protocol import REGRESSION, Can, Examination, Outcome, Traits
from icsurv._estimators.shared_docs import shared_docs
from icsurv._estimators.solving import Solved, solve
from icsurv._estimators.states import StatePredictions, with_defaults
from icsurv._models.illness_death.checks import (
    check_histories,
    refuse_clocks_at_zero,
    refuse_effects_without_events,
    refuse_prevalent,
)
from icsurv._models.illness_death.evidence import illness_death_evidence
from icsurv._models.illness_death.exact_terms import exact_terms, rates_of
from icsurv._models.illness_death.graph import GRAPH, LIFETIME
from icsurv._models.illness_death.likelihood import subject_terms
from icsurv._models.illness_death.outlook import outlook_after
from icsurv._models.illness_death.problem import IllnessDeathProblem, crude_rates
from icsurv._models.illness_death.reset_clock import ResetOccupation, likelihood_point
from icsurv._models.illness_death.results import fitted_rates, state_spans, time_in_pieces
from icsurv._models.illness_death.sieves import choose_sieves, read_kinds
from icsurv._models.illness_death.state_probabilities import (
    Occupation,
)
from icsurv._predictions.curves import Curves
from icsurv._predictions.functions import Prediction
from icsurv._predictions.held_out import mix, mixing_weight
from icsurv._predictions.lifetimes import Total
from icsurv._predictions.occupancy import Occupancy, Quantity
from icsurv._predictions.outlook import StateOutlook
from icsurv._predictions.renewal import Renewal
from icsurv._problems.restarts import Restarts
from icsurv._problems.states import warn_of_deaths_in_gap
from icsurv._support.parameters import check_option
from icsurv._targets.endpoints import Endpoint
from icsurv._targets.illness_death import as_illness_death_target, enters_ill
from icsurv._typing import Columns, Floats, Ints, Target


@shared_docs
class IllnessDeathSieve(StatePredictions):
    r"""Illness-death regression, for progression that is seen only at visits.

    Subjects move from state 0 to progression (state 1) or death (state 2), and from 1 to 2,
    with the intensities

    .. math:: \alpha_{hj}(t \mid Z) = \lambda_{hj}(t) \exp(Z^\top \theta_{hj}),

    where t is the time since the origin and each λ is piecewise constant [1]_ or smooth.
    Progression may be exact, interval-censored or unknown after the last visit, in any mix. The
    likelihood sums over all that may have happened, so nothing is imputed. Transitions are keyed
    ``"01"``, ``"02"`` and ``"12"``, and `y` comes from `IllnessDeathSurv`.

    Parameters
    ----------
    transitions : dict, optional
        The columns, by name or position, that act on each transition. A transition that is not
        a key gets every column, so ``{"12": []}`` leaves all of them off 12 alone.
    shared : list or dict, optional
        Columns with one coefficient for all the transitions that they act on. A dictionary
        names the transitions that share it, as in ``{"age": ["02", "12"]}``.
    <<strata>> <<cluster>> <<time_effects>>
    clock : {"forward", "reset"}, default="forward"
        The time on which the rate of 12, and its knots, run: that since the origin, which makes the
        model Markov, or that since progression. `score` is comparable between the two.
    baseline : {"sieve", "smooth", "weibull", "gompertz"} or a dict of them, default="sieve"
        For all transitions, or for those that are keys. Piecewise-constant rates; smooth ones,
        which are the best for curves; or a formula, whose log rate is linear in log time or in
        time. Only a formula goes on rising or falling past the data, as a life expectancy needs.
    sieve_rate : float, default=1/3
        Each transition gets about ``sieve_const * n ** sieve_rate`` pieces, with equal shares
        of its events. With 0 and ``sieve_const=1`` the rates are constant. With `strata`, n is
        their mean size.
    sieve_const : float, or a sequence or dict of three, default=1
        One value for all transitions, or one for each.
    knots : array-like or dict, optional
        Increasing times at which the rates change, in place of the rule above: for all
        transitions, or for those that are keys. An empty list gives a constant rate.
    smoothing : float, "auto" or a dict of them, default="auto"
        The penalty of smooth rates, as in `CoxPHIC`: for all transitions, or for those that are
        keys. Each ``"auto"`` is chosen on its own.
    n_init : int, default=1
        Number of starting points. The likelihood is not concave, so with weak data it may have
        several local maxima. The first start has constant rates and the others are random.
    <<penalty>> <<bias>> <<variance>> <<solver>>

    Attributes
    ----------
    coef_, standard_errors_ : ndarray of shape (3, n_terms)
        In the order 01, 02, 12. Both are 0 where a column is left off a transition. A factor has
        one term for each level after its first, and strata and cluster columns have none.
    covariance_ : ndarray of shape (3 * n_terms, 3 * n_terms)
        The covariance of ``coef_.ravel()``.
    states_, graph_ : list
        The states 0, 1 and 2, and the pairs of them that the transitions join.
    knots_ : dict of ndarray
        The ends of each transition's pieces, from the earliest entry to the last time. A
        formula is one piece, unless `time_effects` cuts it.
    baseline_ : str, or a dict of them
    smoothing_, effective_df_ : dict of float
        Only for smooth rates: each one's penalty, and the number of parameters that it is worth.
    <<state>> <<features>>

    References
    ----------
    .. [1] Boruvka, A. (2013). Semiparametric Methods for the Analysis of Progression-Related
       Endpoints. PhD thesis, University of Waterloo, chapters 3 and 4.

    Examples
    --------
    >>> from icsurv import IllnessDeathSieve
    >>> from icsurv.datasets import make_illness_death
    >>> X, y = make_illness_death(2000, random_state=0)
    >>> model = IllnessDeathSieve().fit(X, y)
    >>> model.summary()[["coef", "standard_error"]].round(2)
                          coef  standard_error
    transition covariate
    01         z         -0.62            0.07
    02         z         -0.64            0.08
    12         z         -0.16            0.07
    >>> model.predict_state_probabilities(X[:1], times=[0.5, 1]).round(2)
    array([[[0.6 , 0.15, 0.25],
            [0.39, 0.12, 0.49]]])
    """

    _traits = Traits(
        Outcome.STATES,
        REGRESSION | Can.TRAJECTORIES | Can.LIKELIHOOD_RATIOS | Can.PROPORTIONAL_HAZARDS,
    )

    def __init__(
        self,
        *,
        transitions: Mapping[str, Columns] | None = None,
        shared: Columns | Mapping[str | int, Sequence[str]] = None,
        strata: Columns = None,
        cluster: Columns = None,
        weight_type: str = "frequency",
        time_effects: Mapping[str | int, ArrayLike] | None = None,
        clock: str = "forward",
        baseline: str | Mapping[str, str] = "sieve",
        sieve_rate: float = 1 / 3,
        sieve_const: float | Sequence[float] | Mapping[str, float] = 1.0,
        knots: ArrayLike | Mapping[str, ArrayLike] | None = None,
        n_init: int = 1,
        smoothing: float | str | Mapping[str, float | str] = "auto",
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
        self.transitions = transitions
        self.shared = shared
        self.strata = strata
        self.cluster = cluster
        self.weight_type = weight_type
        self.time_effects = time_effects
        self.clock = clock
        self.baseline = baseline
        self.sieve_rate = sieve_rate
        self.sieve_const = sieve_const
        self.knots = knots
        self.n_init = n_init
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

    def _read_target(self, y: Any) -> Target:
        return as_illness_death_target(y)

    def _fit(self, X: Any, sample: Sample) -> Solved:
        settings = self._settings()
        check_option("clock", self.clock, ("forward", "reset"))
        check_histories(sample.y)
        reset, kinds = self.clock == "reset", read_kinds(self.baseline)
        refuse_clocks_at_zero(sample.y, sample.rows, kinds, reset)
        if reset:
            refuse_prevalent(sample.y, sample.rows)
        design, sample = self._learn_design(X, sample).pooled(sample)
        y, weight, stratum = sample.y, sample.weight, design.covariates.stratum
        effects = assign_effects(design, GRAPH, self.transitions, self.shared)
        check_effects(len(design.by_episode(weight)[0]), effects)
        scaled = Effects.learn(design, GRAPH, effects, weight, settings.penalty)
        whitening = scaled.whitening
        columns, loading = scaled.decorrelated()
        source = terms(design.encoding)[1]
        cuts = [period_cuts(design.encoding, source[own >= 0]) for own in effects]
        knots, by_stratum, smoother = choose_sieves(
            kinds, reset, settings.pieces, y, weight, stratum, cuts
        )
        seeds = check_random_state(self.random_state).randint(2**31 - 1, size=self.n_init - 1)
        problem = IllnessDeathProblem(
            y=y,
            weight=weight,
            **design.on_solver_scale(columns),
            loading=loading,
            **whitening.penalties,
            whitening=whitening,
            stratum=stratum,
            offset=sample.offset,
            knots=by_stratum,
            reset=reset,
            smoother=smoother,
            crude=crude_rates(y, weight),
            restarts=Restarts(tuple(seeds), self.n_jobs),
            **settings.control,
        )
        refuse_effects_without_events(problem, effects, self.alpha)
        of_visits = {0: knots["01"]} if kinds[0] == "sieve" else {}  # the deaths have exact times
        uneven = design.screen_transitions(y, weight, of_visits, effects)
        solved = solve(settings, problem, whitening, design, uneven=uneven)
        ill_from = np.where(np.isfinite(y["right"]), y["left"], y["time"].max())
        spans = state_spans(y, weight, stratum, reset)
        if "sieve" in kinds and whitening.names:
            dead = y[y["death"]]
            own = spans[stratum[y["death"]], 0]
            warn_of_deaths_in_gap(dead["time"], np.isinf(dead["right"]), own)
        changes = [np.zeros(1), *list(knots.values())[: 3 - reset]]
        if solved.fit.has_formulas:
            changes.append(formula_times(*knots["01"][[0, -1]]))
        self._keep(
            **solved.attributes | fitted_rates(problem, solved, effects, knots),
            baseline_=self.baseline
            if isinstance(self.baseline, str)
            else dict(zip(GRAPH.transitions, kinds, strict=True)),
            knots_=knots,
            unique_times_=np.unique(np.concatenate(changes)),
            _centre_=scaled.centre,
            _reset_=reset,
            _entry_=np.column_stack(
                [
                    design.earliest(np.where(enters_ill(y), y["time"].max(), y["entry"])),
                    design.earliest(ill_from),
                ]
            ),
            _follow_up_=time_in_pieces(y, weight, stratum, knots, reset),
            _spans_=spans,
            _score_rule_={"rates": problem.crude, "mixing": mixing_weight(weight)},
        )
        if solved.fit.has_formulas:
            subjects = self._subjects(self._centred(design.covariates))
            self._keep(log_likelihood_=float(weight @ self._terms_of(subjects, y)[0]))
        return solved

    @property
    def _kinds(self) -> list[str]:
        return read_kinds(self.baseline_)

    def _baseline_kind(self) -> str:
        return "smooth" if "smooth" in self._kinds else self._kinds[0]

    def _is_smooth(self, transition: int) -> bool:
        return self._kinds[transition] == "smooth"

    def _graph(self) -> Graph:
        return GRAPH

    def _examination(self) -> Examination:
        return Examination(exact=GRAPH.absorbing)

    def _totals(self) -> list[Total]:
        return LIFETIME

    @property
    def states_(self) -> list[int]:
        check_is_fitted(self)
        return list(range(len(GRAPH.states)))

    @property
    def graph_(self) -> list[tuple[int, int]]:
        check_is_fitted(self)
        return list(GRAPH.pairs)

    def _event(
        self, X: Any, y: Target, endpoint: Hashable, hindsight: bool
    ) -> tuple[Endpoint, Curves]:
        y, name = as_illness_death_target(y), GRAPH.checked if endpoint is None else endpoint
        subjects = self._course(X, len(y), seen_window(y, hindsight)).subjects
        subjects = subjects.since(y["entry"][:, None], enters_ill(y).astype(np.intp))
        curves = subjects.leaving(GRAPH.staying(name))
        return Endpoint.read(y, str(name)), curves

    def _after(self, X: Any, y: Target) -> StateOutlook:
        y = as_illness_death_target(y)
        subjects = self._followed(X, y)

        def log_likelihoods(rows: Ints, told: Target) -> Floats:
            return self._terms_of(subjects.take(rows), told)[0]

        return outlook_after(self._course(X, len(y)), y, log_likelihoods)

    def _evidence(self, X: Any, y: Target, solved: Solved) -> Evidence:
        return illness_death_evidence(solved)

    def _residuals(self, X: Any, y: Target) -> Floats:
        return self._by_subject(X, self._read_target(y))[1:].T

    def _subjects(self, found: Covariates) -> Occupancy:
        knots, (first, last) = list(self.knots_.values()), self.knots_["01"][[0, -1]].tolist()
        kind: Callable[..., Occupancy] = Occupation
        if self._reset_ and self._shapes():
            kind = partial(Renewal, reset=(2,), earliest=first, span=last - first)
        elif self._reset_:
            knots[2], kind = knots[2] + first, ResetOccupation
        grid = RateGrid(knots)
        return kind(
            grid,
            rates=self._rates_.reshape(-1, grid.size),
            coef=self.coef_,
            Z=found.Z,
            stratum=found.stratum,
            smooth="smooth" in self._kinds,
            shapes=self._shapes(),
            episodes=found.episodes,
            graph=GRAPH,
            kinds=self._kinds,
            first=first,
        )

    def _by_subject(self, X: Any, y: Target) -> Floats:
        """Each subject's log-likelihood, and then its three residuals, in rows."""
        return self._terms_of(self._followed(X, y), y)

    def _followed(self, X: Any, y: Target) -> Occupancy:
        """The subjects, with their covariates over their follow-up."""
        found = self._read_covariates(X, len(y), follow_up(y))[1]
        if self._reset_:
            refuse_prevalent(y, np.arange(len(y)))
        refuse_clocks_at_zero(y, np.arange(len(y)), self._kinds, self._reset_)
        return self._subjects(self._centred(found))

    def _terms_of(self, subjects: Occupancy, y: Target) -> Floats:
        # The first rates reach back to 0, for subjects who enter before any in training.
        knots, found = (
            [np.append(0, own[1:]) for own in self.knots_.values()],
            np.empty((4, len(y))),
        )
        for stratum in np.unique(subjects.stratum):
            rows = np.flatnonzero(subjects.stratum == stratum)
            if subjects.shapes:
                episodes = (subjects.episodes or Episodes.fixed(subjects.Z)).take(rows)
                rates = rates_of(subjects, knots, stratum)
                found[:, rows] = exact_terms(y[rows], episodes, self.coef_, rates, self._reset_)
            elif self._reset_ or subjects.episodes is not None:
                assert isinstance(subjects, Occupation)
                with np.errstate(all="ignore"):
                    point = likelihood_point(subjects, knots, y[rows], rows, stratum, self._reset_)
                    found[:, rows] = point.subject_terms()
            else:
                predictor = self.coef_ @ subjects.Z[rows].T
                found[:, rows] = subject_terms(
                    y[rows], RateGrid(knots), predictor, subjects.rates[stratum]
                )
        return found

    def _held_out_terms(self, X: Any, y: Target) -> Floats:
        whole, rule = RateGrid([np.array([0.0, 1.0])] * 3), self._score_rule_
        constant = subject_terms(y, whole, np.zeros((3, len(y))), rule["rates"])[0]
        return mix(self._by_subject(X, y)[0], constant, rule["mixing"])

    predict_state_probabilities = with_defaults(
        StatePredictions.predict_state_probabilities, state=0
    )
    predict_restricted_mean_times = with_defaults(
        StatePredictions.predict_restricted_mean_times, state=0
    )
    predict_lifetime = with_defaults(StatePredictions.predict_lifetime, state=0)
    predict_survival_function = with_defaults(
        StatePredictions.predict_survival_function, endpoint="overall"
    )
    predict_cumulative_hazard_function = with_defaults(
        StatePredictions.predict_cumulative_hazard_function, endpoint="overall"
    )
    predict_quantile = with_defaults(StatePredictions.predict_quantile, endpoint="overall")

    def predict_cumulative_incidence(
        self,
        X: Any,
        times: ArrayLike,
        *,
        start: ArrayLike = 0.0,
        state: Hashable = 0,
        level: float | None = None,
    ) -> Prediction:
        """Predict the probabilities of having progressed, and of having died without that.

        The last axis runs over these two, whereas that of `MultiStateIC` runs over the states.
        `icsurv.stats.predict_table` gives the same table for both.

        Parameters
        ----------
        X, times, start, state, level
            As in `predict_state_probabilities`. Only what happens after `start` counts.

        Returns
        -------
        incidence : ndarray of shape (n_samples, n_times, 2)
            With `level`, three such arrays: the estimates, the lower limits and the upper.
        """
        found = (
            self._course(X).until_leaving([0]).predict(times, level, Quantity.MOVES, start, state)
        )
        if isinstance(found, np.ndarray):
            return found[..., :2]
        return found[0][..., :2], found[1][..., :2], found[2][..., :2]

    def predict(self, X: Any = None) -> Floats:
        """Return a risk score that reflects every transition: higher means earlier events.

        The score is the mean number of the state (0, 1 or 2) that the subject occupies, over
        the span of the training data. A trajectory counts by its value at entry.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features)
            Covariates.

        Returns
        -------
        risk : ndarray of shape (n_samples,)
        """
        check_is_fitted(self)
        start, stop = self.knots_["01"][[0, -1]]
        subjects = self._subjects(self._centred(self._covariates_at_entry(X))).since(
            np.array([start]), 0
        )
        if self._reset_:  # its mean times are themselves sums over many more times
            points, weights = np.polynomial.legendre.leggauss(2)
            return (
                subjects.at(start + (stop - start) * (1 + points) / 2) @ np.arange(3) @ weights / 2
            )
        durations = subjects.following(Quantity.TIME).at(np.array([stop]))[:, 0]
        return durations @ np.arange(3) / (stop - start)
