"""The baseline of a learner of one event."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from icsurv._baselines.knots import automatic_knots
from icsurv._design.regression import Design, Sample
from icsurv._design.whitening import Whitening
from icsurv._estimators.baseline import interval_baseline
from icsurv._estimators.solving import smoothing_state, solver_state
from icsurv._inference.record import Attributes
from icsurv._learners.event_cohort import EventCohort
from icsurv._learners.plan import Plan, with_log_likelihood
from icsurv._predictions.held_out import learn_score_rule
from icsurv._problems.base import Control
from icsurv._problems.pieces import KINDS, Pieces, refuse_events_at_zero
from icsurv._support.parameters import check_option
from icsurv._typing import Floats


class EventPlan(Plan):
    cohort: EventCohort

    def __init__(self, kind: str, pieces: Pieces, sample: Sample, design: Design) -> None:
        check_option("baseline", kind, ("auto", *KINDS))
        refuse_events_at_zero(kind, sample.y["right"], sample.refuse)
        y, weight, self._kind, self._design = sample.y, sample.weight, kind, design
        if self._kind == "auto":
            exact = (y["left"] == y["right"]) | np.isinf(y["right"])
            self._kind = "step" if exact.all() else "sieve"
        rule, n = learn_score_rule(y, weight), weight.sum()
        self._knots, self._smoother = pieces.choose(self._kind, y, weight, n, design.n_strata)
        knots = self._knots
        self.visits, self.stratum, self.sieves = y, design.covariates.stratum, [knots]
        if self._smoother is not None:
            knots = automatic_knots(y, weight, pieces.sieve_const * n**pieces.sieve_rate)
            self.sieves = []
        self.cohort = EventCohort(y, weight, self.stratum, design.n_strata, knots, rule)

    def fit(
        self, predictor: Floats, honest: Floats, control: Control, unidentified: Sequence[str] = ()
    ) -> Attributes:
        cohort = self.cohort
        level = float(cohort.weight @ predictor[0] / cohort.weight.sum())
        problem = cohort.problem(
            knots=self._knots, smoother=self._smoother, offset=honest[0] - level, **control
        )
        fit = problem.solve()
        if honest is not predictor:
            actual = replace(problem, offset=predictor[0] - level).likelihood(cohort.weight)
            fit = with_log_likelihood(fit, actual)
        return {
            **interval_baseline(problem, fit, cohort.n_strata, []),
            **smoothing_state(fit),
            **solver_state(fit, control, unidentified),
            "baseline_": self._kind,
            "_level_": level,
            "_encoding_": self._design.encoding,
            "_entry_": self._design.earliest(cohort.y["entry"]),
            "_score_rule_": cohort.rule,
            "_uncertainty_": None,
        }

    def unidentified(self, Z: Floats, names: list[str]) -> list[str]:
        whitening = Whitening.learn(Z, self.stratum, self.cohort.weight, None, names)
        problem = self.cohort.problem(Z=whitening.apply(Z, self.stratum), **whitening.penalties)
        return whitening.columns_along(problem.solve().flat)
