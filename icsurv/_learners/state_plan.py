"""The baselines of a learner of several states.

They are fitted by `MultiStateIC`, with the predictors as offsets. The illness-death model takes its
place where it can, because its likelihood is the same and many times faster.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from icsurv._baselines.formulas import FORMULAS
from icsurv._baselines.graph import Pair
from icsurv._baselines.knots import NO_CUTS
from icsurv._design.covariates import Covariates
from icsurv._design.regression import Design, Sample
from icsurv._estimators.inputs import TableReader
from icsurv._estimators.settings import Settings
from icsurv._estimators.solving import solver_state
from icsurv._inference.record import Attributes
from icsurv._learners.plan import Plan, with_log_likelihood
from icsurv._learners.state_cohort import StateCohort
from icsurv._learners.state_view import fit_on_columns
from icsurv._models.illness_death.estimator import IllnessDeathSieve
from icsurv._models.illness_death.graph import GRAPH
from icsurv._models.illness_death.problem import IllnessDeathProblem, crude_rates
from icsurv._models.illness_death.sieves import choose_sieves
from icsurv._models.multi_state.estimator import MultiStateIC
from icsurv._models.multi_state.graph import timed_states
from icsurv._models.multi_state.observation import Observation, Probabilities
from icsurv._models.multi_state.problem import MultiStateProblem
from icsurv._models.multi_state.results import Findings
from icsurv._predictions.held_out import mixing_weight
from icsurv._problems.base import Control
from icsurv._problems.pieces import Pieces
from icsurv._support.alerts import recording
from icsurv._targets.illness_death import progressions
from icsurv._targets.multi_state import read_histories
from icsurv._targets.state_rows import StateRows
from icsurv._typing import Floats

# A sieve that only stands in has its rate lowered by this factor. Every pass costs its pieces.
_COARSER = 0.75
_KEPT = (
    *("converged_", "n_iter_", "optimality_gap_", "smoothing_", "effective_df_"),
    *("states_", "graph_", "baseline_", "knots_", "unique_times_", "initial_probabilities_"),
    *("_rates_", "_shapes_", "_entry_", "_exact_", "_findings_", "_fineness_", "_follow_up_"),
    *("_score_rule_", "_spans_"),
)


class _OnDesign(TableReader):
    """A model whose X is a `Design` that the learner has read already."""

    def _learn_design(self, X: Design, sample: Sample, covariates: bool = True) -> Design:
        return X


class _States(_OnDesign, MultiStateIC): ...


class _IllnessDeath(_OnDesign, IllnessDeathSieve): ...


class StatePlan(Plan):
    cohort: StateCohort

    def __init__(
        self,
        graph: Sequence[Pair] | None,
        baseline: str | Mapping[Pair, str],
        settings: Settings,
        sample: Sample,
        design: Design,
    ) -> None:
        self._sample, self._encoding, pieces = sample, design.encoding, settings.pieces
        self._rows = sample.y if isinstance(sample.y, StateRows) else read_histories(sample.y)
        self._design, self.stratum = _without_covariates(design), design.covariates.stratum
        self._options: dict[str, Any] = {
            "baseline": "smooth" if baseline == "auto" else baseline,
            "weight_type": settings.method.weight_type,
            "variance": None,
            **vars(pieces),
        }
        self._graph = _States(graph)._read_graph(self._rows.key)
        self._pairs = cast(list[Pair], list(self._graph.transitions))
        kinds = self._graph.each("baseline", self._options["baseline"], "constant")
        rough = [("sieve" if kind in ("smooth", *FORMULAS) else kind) for kind in kinds]
        if "sieve" not in kinds:
            pieces = replace(pieces, sieve_rate=_COARSER * pieces.sieve_rate, knots=None)
        problem = self._pose(rough, replace(pieces, smoothing="auto"))
        knots = problem.knots[0] if self._is_illness_death else problem.knots
        self.sieves = [np.asarray(knots[h]) for h, kind in enumerate(kinds) if kind == "sieve"]
        self.visits = self._rows.visits()
        self.cohort = StateCohort.of(problem, self._rows, mixing_weight(sample.weight))

    @property
    def _is_illness_death(self) -> bool:
        """Whether that model takes this target and these options."""
        y, options = self._sample.y, self._options
        return (
            not isinstance(y, StateRows)
            and bool(progressions(y).any())
            and self._pairs == list(GRAPH.pairs)
            and self._design.n_strata == 1
            and options["baseline"] in ("sieve", "smooth", *FORMULAS)
            and not any(isinstance(value, Mapping) for value in options.values())
        )

    def _pose(self, kinds: list[str], pieces: Pieces) -> IllnessDeathProblem | MultiStateProblem:
        """Both models check the histories as `MultiStateIC` does."""
        y, weight = self._sample.y, self._sample.weight
        offset = np.zeros((len(kinds), len(weight)))
        baseline = dict(zip(self._pairs, kinds, strict=True))
        model = _States(self._pairs, baseline=baseline, **vars(pieces))
        sample = replace(self._sample, y=self._rows, offset=offset)
        problem = model._pose(self._design, sample).problem
        if not self._is_illness_death:
            return _with_known_first_states(problem)
        no_cuts: list[Floats] = [NO_CUTS] * 3
        return IllnessDeathProblem(
            y=y,
            weight=weight,
            Z=np.empty((len(y), 3, 0)),
            penalty=problem.penalty,
            whitening=problem.whitening,
            stratum=self.stratum,
            offset=offset,
            knots=choose_sieves(kinds, False, pieces, y, weight, self.stratum, no_cuts)[1],
            crude=crude_rates(y, weight),
        )

    def fit(
        self, predictor: Floats, honest: Floats, control: Control, unidentified: Sequence[str] = ()
    ) -> Attributes:
        level = np.average(predictor, axis=1, weights=self._sample.weight)[:, None]
        sample = replace(self._sample, offset=honest - level, may_pool=False)
        model: _States | _IllnessDeath
        if self._is_illness_death:
            model = _IllnessDeath(**self._options, **control)
        else:
            model = _States(self._pairs, **self._options, **control)
            sample = replace(sample, y=self._rows)
        solved = model._fit(self._design, sample)
        fit, found = solved.fit, dict(vars(model))
        if isinstance(model, _IllnessDeath):
            found |= self._as_states(model)
        if honest is not predictor:
            objective = cast(MultiStateProblem, solved.problem).objective
            fit = with_log_likelihood(fit, replace(objective, offset=predictor - level))
        if unidentified:
            solver_state(replace(fit, doubt="", caveat=""), control, unidentified)
        return {name: found[name] for name in _KEPT if name in found} | {
            "log_likelihood_": fit.log_likelihood,
            "_centre_": np.tile(level.T, (self._design.n_strata, 1)),
            "_encoding_": self._encoding,
        }

    def _as_states(self, model: IllnessDeathSieve) -> Attributes:
        """What `MultiStateIC` keeps in another form, or besides."""
        rows, graph = self._rows, self._graph
        chances = Observation.learn(None, rows, graph, self._sample.weight).probabilities.values
        by_pair = {
            name: dict(zip(self._pairs, vars(model)[name].values(), strict=True))
            for name in vars(model).keys() & {"knots_", "smoothing_", "effective_df_"}
        }
        return by_pair | {
            "states_": list(graph.states),
            "graph_": self._pairs,
            "baseline_": dict.fromkeys(self._pairs, model.baseline_),
            "initial_probabilities_": chances[-1],
            "_entry_": self._design.earliest(rows.start),
            "_exact_": timed_states(graph, rows),
            "_findings_": Findings(values=chances, free=np.empty((2, 0), int), errors=np.empty(0)),
        }

    def unidentified(self, Z: Floats, names: list[str]) -> list[str]:
        model, y = MultiStateIC(self._pairs, variance=None), self._rows.as_target()
        with recording(withhold=True):
            solved = fit_on_columns(model, Z, names, self.stratum, y, self._sample.weight)[1]
        if solved.fit.undetermined is None:
            return []
        effects = np.array(solved.attributes["_coef_names_"])
        return effects[solved.fit.undetermined[: len(effects)]].tolist()


def _without_covariates(design: Design) -> Design:
    found = design.covariates
    return replace(
        design,
        encoding=design.encoding | {"multiplicative": []},
        covariates=Covariates(np.empty((len(found.stratum), 0)), found.W, found.stratum),
    )


def _with_known_first_states(problem: MultiStateProblem) -> MultiStateProblem:
    """While the model learns, the law of an unknown first state is held at a rough estimate."""
    observation = problem.observation
    if not observation.size:
        return problem
    start = problem.first_rates * problem.objective.usable
    estimates = problem.climb(problem.objective, start, tol=1e-3).point.coef
    chances = observation.probabilities.at(estimates)[0]
    known = Probabilities.known(chances[:-1], chances[-1].clip(1e-6))
    return replace(
        problem, observation=Observation(known, observation.allowed), penalty=np.empty((0, 0))
    )
