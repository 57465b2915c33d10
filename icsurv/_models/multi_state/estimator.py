"""The multi-state model."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils.validation import check_random_state

from icsurv._baselines.graph import Graph, Pair
from icsurv._baselines.shapes import Shapes
from icsurv._checks.evidence import Evidence
from icsurv._design.encoding import period_cuts, stratum_names, terms
from icsurv._design.regression import Design, Sample
from icsurv._design.transition_effects import Effects, assign_effects
from icsurv._estimators.protocol import REGRESSION, Can, Outcome, Traits
from icsurv._estimators.settings import check_parameters
from icsurv._estimators.shared_docs import shared_docs
from icsurv._estimators.solving import Solved, solve
from icsurv._models.multi_state.assumed import Rate, assumed_attributes, assumed_graph
from icsurv._models.multi_state.baselines import TREND, Baselines, read_kinds
from icsurv._models.multi_state.building import coarsest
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
from icsurv._models.multi_state.evidence import Inspection
from icsurv._models.multi_state.first_states import warn_of_other_start, warn_of_unequal_starts
from icsurv._models.multi_state.fitted import FittedStates
from icsurv._models.multi_state.graph import (
    exact_states,
    graph_of,
    moves_between_rows,
    read_pairs,
    timed_states,
    visit_pairs,
)
from icsurv._models.multi_state.histories import shares_of_entered
from icsurv._models.multi_state.observation import Observation, Probabilities
from icsurv._models.multi_state.odds_columns import OddsColumns, odds_term_names
from icsurv._models.multi_state.problem import MultiStateProblem
from icsurv._models.multi_state.results import (
    fitted_findings,
    fitted_trends,
    warn_of_absent_moves,
)
from icsurv._models.multi_state.signs import warn_of_gross_signs
from icsurv._models.multi_state.spans import state_spans, warn_of_unexamined_deaths
from icsurv._predictions.held_out import mixing_weight
from icsurv._problems.restarts import Restarts
from icsurv._support.alerts import recording
from icsurv._support.parameters import check_flag
from icsurv._targets.interval import IntervalSurv
from icsurv._targets.multi_state import read_histories
from icsurv._targets.state_rows import Key, StateRows
from icsurv._typing import Columns, Floats, Target


class Posed(NamedTuple):
    """A problem that is still to be solved, and the choices that it was made from."""

    problem: MultiStateProblem
    design: Design
    effects: Effects
    baselines: Baselines
    on_odds: OddsColumns | None


@shared_docs
class MultiStateIC(FittedStates):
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

    def _pose(self, X: Any, sample: Sample) -> Posed:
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
        stratum, source = design.covariates.stratum, terms(design.encoding)[1]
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
            offset=sample.offset,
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
        return Posed(problem, design, effects, baselines, on_odds)

    def _fit(self, X: Any, sample: Sample) -> Solved:
        settings, rows, weight = self._settings(), sample.y, sample.weight
        problem, design, effects, baselines, on_odds = self._pose(X, sample)
        graph, observation, stratum = problem.graph, problem.observation, problem.stratum
        kinds, reset, numbers = baselines.kinds, baselines.reset, effects.numbers
        shared = self._sharing(problem, design)
        sieves = {
            h: baselines.knots[h]
            for h, kind in enumerate(baselines.kinds)
            if kind == "sieve" and h not in reset
        }
        uneven = (
            design.screen_transitions(rows.visits(), weight, sieves, numbers) if sieves else None
        )
        solved = solve(settings, shared, problem.whitening, design, uneven=uneven)
        warn_of_absent_moves(problem, solved.fit)
        warn_of_other_start(problem)
        warn_of_gross_signs(solved)
        in_law = odds_term_names(design.encoding, on_odds.columns[1:] if on_odds else [])
        names = list(terms(design.encoding)[0])
        warn_of_unequal_starts(problem, solved.fit, names, in_law, settings.method.is_sampled)
        possible, timed = observation.left_open(rows, graph), timed_states(graph, rows)
        spans = state_spans(rows, graph, possible, timed, baselines, stratum, weight)
        if sieves and names:
            warn_of_unexamined_deaths(rows, graph, possible, timed, stratum, spans)

        by_pair, first = dict(zip(graph.transitions, kinds, strict=True)), problem.loading.shape[2]
        n_shapes = design.n_strata * len(baselines.formulas)
        to_slopes = problem.to_slopes[:, list(baselines.formulas)].reshape(n_shapes, first)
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
            _exact_=timed,
            _findings_=findings,
            _follow_up_=follow_up,
            _fineness_=shared.refined().fineness,
            _on_reset_clock_=reset,
            _shapes_=Shapes(baselines.formulas, slopes).stored(),
            _score_rule_={"rates": problem.crude, "mixing": mixing_weight(weight)},
            _spans_=spans,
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
