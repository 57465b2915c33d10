"""The multi-state model."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted, check_random_state

from icsurv._baselines.graph import Graph, Pair
from icsurv._baselines.rates import RateGrid
from icsurv._baselines.shapes import Shapes
from icsurv._checks.evidence import Evidence
from icsurv._design.covariates import Covariates
from icsurv._design.encoding import period_cuts, stratum_names, terms
from icsurv._design.regression import Sample, follow_up, seen_window
from icsurv._design.transition_effects import Effects, assign_effects
from icsurv._estimators.frailty import WithFrailty
from icsurv._estimators.protocol import REGRESSION, Can, Examination, Outcome, Traits
from icsurv._estimators.settings import check_parameters
from icsurv._estimators.shared_docs import shared_docs
from icsurv._estimators.solving import Solved, solve
from icsurv._estimators.states import StatePredictions
from icsurv._inference.factored_covariance import as_matrix
from icsurv._inference.record import Part
from icsurv._models.multi_state.assumed import Rate, assumed_attributes, assumed_graph
from icsurv._models.multi_state.baselines import TREND, Baselines, read_kinds
from icsurv._models.multi_state.building import Fineness, coarsest
from icsurv._models.multi_state.changes import Changes
from icsurv._models.multi_state.checks import (
    check_frailty,
    check_histories,
    check_last_rows,
    check_prompted,
    check_slots,
    require_changes,
)
from icsurv._models.multi_state.clocks import (
    asks_for_reset,
    check_instants,
    check_stays,
    entered_late,
    reset_transitions,
)
from icsurv._models.multi_state.decoding import likeliest_path
from icsurv._models.multi_state.endpoints import endpoint_of
from icsurv._models.multi_state.evidence import Inspection
from icsurv._models.multi_state.first_states import warn_of_other_start, warn_of_unequal_starts
from icsurv._models.multi_state.graph import (
    exact_states,
    graph_of,
    moves_between_rows,
    read_pairs,
    timed_states,
    visit_pairs,
)
from icsurv._models.multi_state.histories import Histories, shares_of_entered
from icsurv._models.multi_state.markov import MarkovPoint
from icsurv._models.multi_state.observation import Observation, Probabilities
from icsurv._models.multi_state.odds_columns import OddsColumns, odds_term_names
from icsurv._models.multi_state.problem import MultiStateProblem
from icsurv._models.multi_state.results import (
    chances_at,
    findings_part,
    findings_table,
    fitted_findings,
    fitted_trends,
    odds_table,
    warn_of_absent_moves,
    with_findings,
)
from icsurv._models.multi_state.signs import warn_of_gross_signs
from icsurv._models.multi_state.spans import state_spans
from icsurv._predictions.cautions import Covariance
from icsurv._predictions.curves import Curves
from icsurv._predictions.frail_occupancy import FrailOccupancy
from icsurv._predictions.held_out import mix, mixing_weight
from icsurv._predictions.occupancy import Occupancy
from icsurv._predictions.outlook import StateOutlook
from icsurv._predictions.renewal import Renewal
from icsurv._problems.restarts import Restarts
from icsurv._support.alerts import recording
from icsurv._support.levels import notes_level
from icsurv._support.parameters import check_flag
from icsurv._support.resources import frugal
from icsurv._targets.columns import listing
from icsurv._targets.endpoints import Endpoint
from icsurv._targets.interval import IntervalSurv
from icsurv._targets.multi_state import read_histories
from icsurv._targets.order import same_order
from icsurv._targets.state_rows import Key, StateRows
from icsurv._typing import Columns, Floats, Ints, Target


@shared_docs
class MultiStateIC(WithFrailty, StatePredictions):
    r"""Markov and semi-Markov regression for any states that are seen at visits.

    Subjects move along the arrows of `graph`, with the intensities

    .. math:: \alpha_{rs}(t \mid Z) = \lambda_{rs}(t) \exp(Z^\top \theta_{rs}),

    where t is the time since the origin, or on the reset `clock` that since entering r. The
    likelihood sums over all that may have happened between the visits [1]_, and over the true
    states if a test can be wrong [2]_. It needs no starting values and no scaling. `y` comes from
    `MultiStateSurv`.

    If the likelihood has no single maximum, a ConvergenceWarning names the transitions and columns
    at fault, and `converged_` is False. What the data do determine keeps its standard errors.

    Parameters
    ----------
    graph : list of (from, to) pairs, optional
        The moves that can happen directly, in the data's own labels. Only a target of competing
        risks can do without it.
    baseline : {"constant", "sieve", "smooth", "weibull", "gompertz"} or dict, default="constant"
        How the rates change with time: not at all, in steps, smoothly, or by a formula whose log
        rate is linear in log time or in time. Only a formula goes on rising or falling past the
        data, as a life expectancy needs. A dictionary gives it for some transitions, and the others
        are constant.
    clock : {"forward", "reset"} or dict, default="forward"
        Whether a baseline runs on the time since the origin, or since its state was entered. A
        dictionary gives it for some transitions, and the others are forward. A constant rate is the
        same on both. The reset clock must know when each subject entered its first state, and takes
        no `frailty` or `informative_visits`, and up to 100 gaps between a subject's rows.
    transitions : dict, optional
        The columns, by name or position, that act on each transition. A transition that is not a
        key gets every column, so ``{(2, 1): []}`` leaves all of them off that one alone.
    shared : list or dict, optional
        Columns with one coefficient for all the transitions that they act on. A dictionary names
        the transitions that share it, as in ``{"age": [(1, 3), (2, 3)]}``, or a list of such
        groups.
    misclassification : dict, optional
        For each possible error, ``(true, seen): probability``, with None for one to be estimated.
        A specificity of 0.95 is ``{("well", "ill"): 0.05}``.
    initial_covariates, misclassification_covariates : column or list of columns, optional
        Columns that act by multinomial logits on the unknown first state, and on every estimated
        error rate; see `odds_summary`. They act on the rates too, unless `transitions` leaves them
        off. A stratum counts as a factor, and a trajectory by its value at the row's own time. A
        ridge shrinks these effects too, but a lasso does not.
    informative_visits : bool, default=False
        Model the visits that `y` marks as prompted, at a rate for each true state. Those rates
        follow the others in `graph_`, as pairs (s, s), and take covariates like any other.
    <<strata>> <<cluster>> <<frailty>> <<time_effects>>
    sieve_rate, sieve_const : float, default=1/3 and 1
        A sieve has up to ``sieve_const * m ** sieve_rate`` pieces for about m moves of its kind in
        a stratum, with equal shares of them. `sieve_const` may be a dictionary by transition.
        The rates of prompted visits pool their knots, so that they can be compared.
    knots : array-like or dict, optional
        Increasing times, on their own clocks, at which the sieves' rates change, in place of the
        rule above: for all of them, or for those that are keys.
    smoothing : float, "auto" or a dict of them, default="auto"
        The penalty of smooth rates, as in `CoxPHIC`: for all of them, or for those that are keys.
    n_init : int, default=1
        Number of starting points. The first comes from the data, and the others are random. A
        misclassified fit of a small table tries a few more by itself.
    <<penalty>> <<bias>> <<variance>> <<solver>>

    Attributes
    ----------
    states_ : list
        The order of the last axis of predictions. Numbers are sorted; other labels are in the order
        of `graph`, with the absorbing states last.
    graph_ : list of pairs
        The order of the transitions.
    coef_, standard_errors_ : ndarray of shape (n_transitions, n_terms)
        Both are 0 where a column is left off a transition. An effect that the data do not determine
        has the value at which the search stopped, a standard error of NaN, and NaN in `summary`.
    covariance_ : ndarray of shape (n_transitions * n_terms, n_transitions * n_terms)
        The covariance of ``coef_.ravel()``.
    misclassification_ : DataFrame
        The chance of each seen state, in columns, given each true one. Like the next, it is for
        the mean of any covariates that act on it.
    initial_probabilities_ : ndarray of shape (n_states,)
        The estimated law of the first true state where it is not known. If all are known, their
        shares.
    baseline_, knots_ : dict
        Each transition's kind of baseline, and the ends of its pieces.
    smoothing_, effective_df_ : dict of float
        Only for smooth rates: each one's penalty, and the number of parameters that it is worth.
    <<frailty_variance>> <<state>> <<features>>

    References
    ----------
    .. [1] Kalbfleisch, J. D. and Lawless, J. F. (1985). The analysis of panel data under a Markov
       assumption. Journal of the American Statistical Association 80, 863-871.
    .. [2] Jackson, C. H., Sharples, L. D., Thompson, S. G., Duffy, S. W. and Couto, E. (2003).
       Multistate Markov models for disease progression with classification error. The Statistician
       52, 193-209.

    Examples
    --------
    >>> from icsurv import MultiStateIC, MultiStateSurv
    >>> y = MultiStateSurv.from_competing_risks(
    ...     left=[0, 1, 1, 2, 3, 4], right=[2, 3, 2, 4, None, None],
    ...     cause=["relapse", "relapse", "death", "relapse", None, None],
    ... )
    >>> model = MultiStateIC().fit(None, y)
    >>> model.states_
    ['event-free', 'death', 'relapse']
    >>> model.predict_state_probabilities(None, times=[2]).round(2)
    array([[[0.57, 0.11, 0.32]]])
    """

    _traits = Traits(
        Outcome.STATES,
        REGRESSION
        | Can.TRAJECTORIES
        | Can.LIKELIHOOD_RATIOS
        | Can.PROPORTIONAL_HAZARDS
        | Can.CONSTANT_RATES
        | Can.A_CHOICE_OF_GRAPH,
    )
    # Only `_assuming` sets it.
    _has_no_data_ = False
    # The places of the transitions for which the reset clock matters.
    _on_reset_clock_: tuple[int, ...] = ()
    _fineness_ = Fineness(level=0, usual_gap=1.0)

    def __init__(
        self,
        graph: Sequence[Pair] | None = None,
        *,
        baseline: str | Mapping[Pair, str] = "constant",
        clock: str | Mapping[Pair, str] = "forward",
        transitions: Mapping[Pair, Columns] | None = None,
        shared: Columns | Mapping[str | int, Sequence[Pair] | Sequence[Sequence[Pair]]] = None,
        misclassification: Mapping[Pair, float | None] | None = None,
        initial_covariates: Columns = None,
        misclassification_covariates: Columns = None,
        informative_visits: bool = False,
        strata: Columns = None,
        cluster: Columns = None,
        frailty: str | None = None,
        weight_type: str = "frequency",
        time_effects: Mapping[str | int, ArrayLike] | None = None,
        sieve_rate: float = 1 / 3,
        sieve_const: float | Mapping[Pair, float] = 1.0,
        knots: ArrayLike | Mapping[Pair, ArrayLike] | None = None,
        smoothing: float | str | Mapping[Pair, float | str] = "auto",
        n_init: int = 1,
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
        self.graph = graph
        self.baseline = baseline
        self.clock = clock
        self.transitions = transitions
        self.shared = shared
        self.misclassification = misclassification
        self.initial_covariates = initial_covariates
        self.misclassification_covariates = misclassification_covariates
        self.informative_visits = informative_visits
        self.strata = strata
        self.cluster = cluster
        self.frailty = frailty
        self.weight_type = weight_type
        self.time_effects = time_effects
        self.sieve_rate = sieve_rate
        self.sieve_const = sieve_const
        self.knots = knots
        self.smoothing = smoothing
        self.n_init = n_init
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

    def _read_target(self, y: Any) -> StateRows:
        return read_histories(y)

    def _read_graph(self, key: Key) -> Graph:
        check_flag("informative_visits", self.informative_visits)
        pairs = read_pairs(self.graph, key)
        graph = graph_of(pairs + (visit_pairs(pairs, key) if self.informative_visits else []))
        if asks_for_reset(self.clock, graph).any():
            for name in ("frailty", "informative_visits"):
                if getattr(self, name):
                    raise ValueError(f"clock='reset' does not take {name}. Leave out one of them.")
        return graph

    def _fit(self, X: Any, sample: Sample) -> Solved:
        settings, rows, weight = self._settings(), sample.y, sample.weight
        graph = self._read_graph(rows.key)
        observation = Observation.learn(self.misclassification, rows, graph, weight)
        require_changes(rows)
        check_last_rows(rows, graph)
        if self.informative_visits:
            check_prompted(rows, graph, observation, weight)
        if self.frailty is not None:
            check_frailty(rows, observation)
        check_histories(rows, graph, moves_between_rows(graph, rows.key), observation)
        kinds = read_kinds(self.baseline, graph)
        is_reset = asks_for_reset(self.clock, graph) & (np.array(kinds) != "constant")
        reset = reset_transitions(is_reset, graph, entered_late(rows, observation))

        design = self._learn_design(X, sample)
        check_stays(rows, graph, observation, reset, design.covariates.episodes)
        stratum, (names, source) = design.covariates.stratum, terms(design.encoding)
        numbers = assign_effects(design, graph, self.transitions, self.shared)
        check_slots(graph, numbers)
        effects = Effects.learn(design, graph, numbers, weight, settings.penalty)
        ridge, extras = settings.penalty.ridge, observation.probabilities.names(graph)
        on_odds = OddsColumns.learn(
            self.misclassification_covariates,
            self.initial_covariates,
            design,
            sample,
            observation,
            ridge,
        )
        if on_odds is not None:
            observation = replace(observation, effects=on_odds.effects)
            extras = on_odds.effect_names(observation, graph) + extras
        informative = rows.without_idle_rows()
        changes = Changes.count(informative, graph, observation.allowed, weight)
        baselines = Baselines.choose(
            kinds,
            reset,
            settings.pieces,
            graph,
            rows=informative,
            changes=changes,
            allowed=observation.allowed,
            stratum=stratum,
            cuts=[period_cuts(design.encoding, source[own >= 0]) for own in numbers],
        )
        check_instants(rows, graph, observation, baselines.formulas, reset)
        shapes = baselines.shape_names(graph, stratum_names(design.encoding))
        whitening = self._with_sigma(effects.whitening.with_extras(shapes + extras))
        seeds = check_random_state(self.random_state).randint(2**31 - 1, size=self.n_init - 1)
        problem = MultiStateProblem(
            rows=rows,
            weight=weight,
            **design.on_solver_scale(effects.centred),
            **whitening.penalties,
            graph=graph,
            observation=observation,
            stratum=stratum,
            loading=np.pad(effects.loading, [(0, 0), (0, 0), (0, len(shapes))]),
            to_slopes=baselines.to_slopes(effects.loading.shape[2]),
            formulas=baselines.formulas,
            reset=reset,
            fineness=coarsest(rows, weight),
            knots=baselines.knots,
            piece=baselines.piece,
            smoother=baselines.smoother,
            crude=changes.crude_rates(),
            whitening=whitening,
            restarts=Restarts(tuple(seeds), self.n_jobs),
            **settings.control,
        )
        if on_odds is not None:
            penalty = on_odds.penalised(problem.penalty, problem.loading.shape[2], ridge)
            problem = replace(problem, penalty=penalty)
        shared = self._sharing(problem, design)
        sieves = {
            h: baselines.knots[h]
            for h, kind in enumerate(baselines.kinds)
            if kind == "sieve" and h not in reset
        }
        uneven = (
            design.screen_transitions(rows.visits(), weight, sieves, numbers) if sieves else None
        )
        solved = solve(settings, shared, whitening, design, uneven=uneven)
        warn_of_absent_moves(problem, solved.fit)
        warn_of_other_start(problem)
        warn_of_gross_signs(solved)
        in_law = odds_term_names(design.encoding, on_odds.columns[1:] if on_odds else [])
        warn_of_unequal_starts(problem, solved.fit, list(names), in_law, settings.method.is_sampled)

        by_pair, first = dict(zip(graph.transitions, kinds, strict=True)), problem.loading.shape[2]
        to_slopes = problem.to_slopes[:, list(baselines.formulas)].reshape(len(shapes), first)
        to_slopes = np.pad(to_slopes, [(0, 0), (0, len(problem.penalty) - first)])
        layout = numbers, baselines.piece.ravel(), problem.unit, to_slopes
        attributes = solved.attributes | solved.by_transition(*layout)
        for name in attributes.keys() & {"smoothing_", "effective_df_"}:
            attributes[name] = {
                key: own for key, own in attributes[name].items() if by_pair[key] == "smooth"
            }
        of_odds = slice(first, first + observation.size)
        joint = solved.joint_by_transition(*layout, of_odds) if observation.size else None
        findings = fitted_findings(observation, on_odds, solved, of_odds, joint)
        slopes = (to_slopes @ solved.fit.point.coef).reshape(design.n_strata, -1)
        follow_up = baselines.follow_up(rows, weight, stratum)
        if self.informative_visits:
            of_visits = np.equal(*np.transpose(graph.pairs))[problem.grid.transition]
            follow_up[:, of_visits] = shared.time_at_risk(solved.fit.point)[:, of_visits]
        self._keep(
            **attributes,
            **self._frailty_attributes(solved),
            states_=list(graph.states),
            graph_=list(graph.transitions),
            baseline_=by_pair,
            knots_=dict(zip(graph.transitions, baselines.knots, strict=True)),
            initial_probabilities_=findings["values"][-1],
            unique_times_=baselines.times(rows),
            _centre_=effects.centre,
            _entry_=design.earliest(rows.start),
            _exact_=timed_states(graph, rows),
            _findings_=findings,
            _follow_up_=follow_up,
            _fineness_=shared.refined().fineness,
            _on_reset_clock_=reset,
            _shapes_=Shapes(baselines.formulas, slopes).stored(),
            _score_rule_={"rates": problem.crude, "mixing": mixing_weight(weight)},
            _spans_=state_spans(
                rows, graph, observation.left_open(rows, graph), baselines, stratum, weight
            ),
        )
        return solved

    def _assuming(
        self,
        X: Any,
        rates: Mapping[Pair, Rate],
        hazard_ratios: Mapping[Pair, Mapping[str | int, float]],
        exact: Hashable | Iterable[Hashable],
    ) -> Self:
        model = clone(self)
        check_parameters(vars(model))
        if model.frailty is not None:
            raise ValueError("assume takes no variance of a frailty. Leave out frailty.")
        for name in ("initial_covariates", "misclassification_covariates"):
            if getattr(model, name) is not None:
                raise ValueError(
                    f"assume takes no odds ratios, so leave out {name}. To plan for estimating "
                    "them, pass such an estimator to power, or simulate from a fit."
                )
        pairs, key = assumed_graph(model.graph, rates, exact)
        graph, n_rows = model.set_params(graph=pairs)._read_graph(key), 1 if X is None else len(X)
        # The rows only show the columns. Each stands for many, so that no level seems too rare.
        unseen = IntervalSurv.from_arrays(np.ones(n_rows), np.full(n_rows, np.inf))
        design = model._learn_design(
            X, Sample(unseen, np.full(n_rows, 100.0), np.arange(n_rows), n_rows)
        )
        numbers = assign_effects(design, graph, model.transitions, model.shared)
        errors = Probabilities.read(model.misclassification, graph, key)
        assumed = assumed_attributes(design, graph, numbers, errors, rates, hazard_ratios)
        varies = np.array([callable(rate) for rate in graph.each("rates", rates, None)])
        model._keep(
            **assumed,
            _on_reset_clock_=reset_transitions(asks_for_reset(model.clock, graph) & varies, graph),
            _exact_=exact_states(graph, key),
            _has_no_data_=True,
        )
        return model

    def _curve_covariance(self) -> Covariance:
        if self._has_no_data_:
            return (
                "its rates were assumed, and rest on no data. Fit it to data, or use "
                "simulation.power to see how precise a study would be"
            )
        return super()._curve_covariance()

    def _examination(self) -> Examination:
        if self._exact_ is None:
            raise ValueError(
                "This MultiStateIC was saved by an earlier icsurv, which did not keep which states "
                "have exact times. Fit it again."
            )
        (*errors, law), estimated = self._findings_["values"], self._findings_["free"][0]
        return Examination(
            self._exact_,
            findings=np.array(errors) if self.misclassification else None,
            first_states=law if len(law) in estimated else None,
            by_row=self._chances_by_row if "ratios" in self._findings_ else None,
            timed=tuple({self._graph().pairs[h][0] for h in self._on_reset_clock_}),
        )

    def _chances_by_row(self, X: Any, row: Ints, time: Floats) -> Floats:
        probabilities, effects = chances_at(
            self._findings_, self._table(X), self._encoding_, row, time
        )
        assert effects is not None
        return probabilities.by_row(effects)

    def _graph(self) -> Graph:
        return graph_of(self.graph_)

    def _baseline_kind(self) -> str:
        return "smooth" if "smooth" in self.baseline_.values() else "sieve"

    def _is_smooth(self, transition: int) -> bool:
        return list(self.baseline_.values())[transition] == "smooth"

    def _parts(self) -> list[Part]:
        if not self._findings_["free"].size:
            return super()._parts()
        return [*super()._parts(), findings_part(self._findings_, self._graph())]

    def _covariance_of_parts(self) -> Covariance:
        covariance = self._curve_covariance()
        if isinstance(covariance, str) or not self._findings_["free"].size:
            return covariance
        if "odds" not in self._findings_:
            return (
                "it was saved by an earlier icsurv, which kept no covariance for its error rates "
                "and first states. Fit it again"
            )
        return with_findings(as_matrix(covariance), self._findings_)

    def _is_homogeneous(self) -> bool:
        shaped, reset = self._shapes().formulas, self._on_reset_clock_
        is_constant = [
            len(own) == 2 and h not in shaped for h, own in enumerate(self.knots_.values())
        ]
        return all(own or h in reset for h, own in enumerate(is_constant))

    def _clocks(self) -> dict[Pair, str]:
        """As the parameter, for a refit with other baselines or moves."""
        return {self.graph_[h]: "reset" for h in self._on_reset_clock_}

    def _subjects(self, found: Covariates) -> Occupancy:
        knots, first = list(self.knots_.values()), float(self._entry_.min())
        earliest = 0.0 if self._is_homogeneous() else first
        grid = RateGrid([np.append(min(earliest, own[0]), own[1:]) for own in knots])
        kind: Callable[..., Occupancy] = Occupancy
        if self._frailty_ is not None:
            kind = partial(FrailOccupancy, law=self._law())
        elif self._on_reset_clock_:
            span = self.unique_times_[-1] - first
            kind = partial(Renewal, reset=self._on_reset_clock_, earliest=earliest, span=span)
        return kind(
            grid,
            shapes=self._shapes(),
            rates=self._rates_.reshape(-1, grid.size),
            coef=self.coef_,
            Z=found.Z,
            stratum=found.stratum,
            smooth=self._baseline_kind() == "smooth",
            episodes=found.episodes,
            start=np.array([first]),
            graph=self._graph(),
            kinds=list(self.baseline_.values()),
            first=first,
        )

    @property
    def misclassification_(self) -> pd.DataFrame:
        index, columns = (pd.Index(self.states_, name=name) for name in ("true", "seen"))
        return pd.DataFrame(self._findings_["values"][:-1].copy(), index, columns)

    @notes_level
    def misclassification_summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the estimated error rates, and the law of an unknown first state.

        Where covariates act on them, they are for the mean covariates; see `odds_summary`.

        Parameters
        ----------
        level : float, default=0.95
            Confidence level. The limits are Wald's for the arcsine of the root, so they may reach
            0.

        Returns
        -------
        table : DataFrame
            One row for each estimated probability: ``estimate``, ``standard_error``, ``lower`` and
            ``upper``. The last three are NaN for one that the data do not determine.
        """
        check_is_fitted(self)
        return findings_table(self._findings_, self.states_, level)

    @notes_level
    def odds_summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the effects of `misclassification_covariates` and `initial_covariates`.

        Parameters
        ----------
        level : float, default=0.95
            Confidence level of the Wald intervals.

        Returns
        -------
        table : DataFrame
            With the columns of `summary`, for an ``odds_ratio``. The odds of an error are against
            the right reading, and those of a first state against the one most often seen, as each
            row's label says. An ``(intercept)`` has the odds themselves, when every covariate is 0.
            What the data do not determine is NaN.
        """
        check_is_fitted(self)
        return odds_table(self._findings_, self.states_, level)

    def _histories(self, X: Any, y: Any) -> Histories:
        """New subjects and their rows, under the fitted model."""
        check_is_fitted(self)
        rows = y if isinstance(y, StateRows) else read_histories(y)
        table, found = self._read_covariates(X, len(rows), follow_up(rows))
        chances = chances_at(self._findings_, table, self._encoding_, rows.subject, rows.time)
        return Histories.read(rows, self._course_of(found), *chances, self._fineness_)

    def _after(self, X: Any, y: Target) -> StateOutlook:
        rows = read_histories(y)
        histories, course = self._histories(X, rows), self._course(X, len(rows))
        if not (self._findings_["free"][0] == len(self.states_)).any():
            histories.require_first_states()
        if self._frailty_ is None:
            return histories.outlook(course)
        histories.require_start(course.subjects.origin)
        posterior = self._posterior(X, rows, np.ones(len(rows)), held_out=False)
        return histories.outlook(course, posterior.of_rows())

    def _held_out_terms(self, X: Any, y: StateRows) -> Floats:
        return self._terms_given(X, y, held_out=True)(None)

    def _given_frailty(
        self, X: Any, y: StateRows, held_out: bool
    ) -> tuple[Callable[[Floats], Floats], Floats]:
        return self._terms_given(X, y, held_out), np.zeros(len(y))

    def _terms_given(
        self, X: Any, y: StateRows, held_out: bool
    ) -> Callable[[Floats | None], Floats]:
        histories, rule = self._histories(X, y), self._score_rule_
        if not held_out:
            return histories.log_likelihoods
        constant = (
            histories.at_constant_rates(rule["rates"], rule["mixing"]).log_likelihoods().clip(-700)
        )
        return lambda frailty: mix(histories.log_likelihoods(frailty), constant, rule["mixing"])

    def _without_frailty(self, purpose: str) -> None:
        if self._frailty_ is not None:
            raise ValueError(f"{purpose} does not take a fit with a frailty. Leave out frailty.")

    def _residuals(self, X: Any, y: Target) -> Floats:
        self._without_frailty("martingale_residuals")
        return self._histories(X, y).point().residuals()

    def _event(
        self, X: Any, y: Target, endpoint: Hashable, hindsight: bool
    ) -> tuple[Endpoint, Curves]:
        histories = self._histories(X, y)
        rows, staying = histories.rows, self._graph().staying(endpoint)
        event = endpoint_of(rows, self._graph(), histories.possible, staying)
        subjects = self._course(X, len(rows), seen_window(rows, hindsight)).subjects
        return event, subjects.since(rows.start[:, None], histories.first_states()).leaving(staying)

    def _state_shares(self, X: Any, y: Target, times: Floats, weight: Floats) -> Floats:
        flexible = clone(self).set_params(
            baseline="smooth",
            clock=self._clocks(),
            frailty=None,
            knots=None,
            variance=None,
            bias_correction=False,
            n_init=1,
        )
        with recording(withhold=True):  # no single parameter of this fit is reported
            flexible.set_params(smoothing="auto", graph=self._moves())
            try:
                solved = flexible._fit_in_place(X, y, weight)
            except ValueError:  # among some subjects, such as one arm, a column may be constant
                solved = flexible.set_params(alpha=1e-3, l1_ratio=0.0)._fit_in_place(X, y, weight)
        if not solved.fit.is_level:
            raise ValueError("The fit with smooth rates did not converge. Raise max_iter.")
        rows = read_histories(y)
        observed = flexible._histories(X, rows).given_data(times)
        expected = self._histories(X, rows).given_start(times)
        return shares_of_entered(rows, times, weight, [observed, expected])

    def _evidence(self, X: Any, y: Target, solved: Solved) -> Evidence:
        return Inspection.of(solved).with_absent_moves().evidence()

    def _gains(
        self, X: Any, y: Target, weight: Floats, solved: Solved, move: Hashable
    ) -> Floats | None:
        if self.frailty is not None:  # whose terms are those of whole clusters
            return None
        wider = {
            "graph": [*self._moves(), move],
            "baseline": self.baseline_,
            "clock": self._clocks(),
            "transitions": dict([*(self.transitions or {}).items(), (move, [])]),
        }
        return self._refit(X, y, weight, **wider)[1].fit.plain.terms - solved.fit.plain.terms

    def _moves(self) -> list[Pair]:
        return [pair for pair in self.graph_ if pair[0] != pair[1]]

    def _trends(
        self, X: Any, y: Target, sample_weight: ArrayLike | None
    ) -> dict[Hashable, tuple[Floats, Floats]]:
        graph, found = self._read_graph(read_histories(y).key), {}
        kinds = dict(
            zip(graph.transitions, graph.each("baseline", self.baseline, "constant"), strict=True)
        )
        variance = "robust" if self.variance == "robust" else "analytic"
        for h, key in enumerate(graph.transitions):
            with recording(withhold=True):  # a slope that the data cannot tell gets a NaN
                _, solved = self._refit(
                    X,
                    y,
                    sample_weight,
                    baseline=kinds | {key: TREND},
                    variance=variance,
                    bias_correction=False,
                )
            found[key] = fitted_trends(solved, h)
        return found

    @same_order
    @frugal()
    def decode(self, X: Any, y: Target) -> pd.DataFrame:
        """Give the chance of each true state at each row of y, and the likeliest path.

        Both use a subject's whole history, its later visits too.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features), or None
        y : structured array of shape (n_samples,)
            From `MultiStateSurv`.

        Returns
        -------
        table : DataFrame
            Indexed by subject and time, with a column of probabilities for each of `states_`. The
            column ``path`` holds the likeliest sequence of states, by Viterbi's algorithm. The
            reset clock has no such column, since the algorithm needs a Markov process.
        """
        self._without_frailty("decode")
        histories = self._histories(X, y)
        rows, point, possible = histories.rows, histories.point(), histories.possible
        if not np.isfinite(point.terms).all():
            raise ValueError(
                f"The histories of subjects {listing(rows.ids[~np.isfinite(point.terms)])} have "
                "no chance under the fit, in which some rate is 0. Leave them out, or fit them "
                "too."
            )
        index = pd.MultiIndex.from_arrays(
            [rows.ids[rows.subject], rows.time], names=["subject", "time"]
        )
        table = pd.DataFrame(
            point.posteriors(possible), index, pd.Index(self.states_, dtype=object)
        )
        if isinstance(point, MarkovPoint):
            table["path"] = pd.Index(self.states_)[likeliest_path(point, possible)]
        return table
