"""The fit of the hazard W'Λ(t) exp(Z'θ), of which Cox's is the case W = 1."""

from __future__ import annotations

from typing import Any

import numpy as np

from icsurv._baselines.spans import spans_of
from icsurv._design.additive_columns import is_one_factor, learn_box
from icsurv._design.encoding import period_cuts
from icsurv._design.frequent_changes import check_step_with_changes
from icsurv._design.regression import Design, Sample
from icsurv._design.small_strata import warn_of_small_strata
from icsurv._design.whitening import Whitening
from icsurv._estimators.baseline import Multiplicative, interval_baseline
from icsurv._estimators.protocol import REGRESSION, Can
from icsurv._estimators.regression import Regression
from icsurv._estimators.solving import Solved, solve
from icsurv._estimators.survival import SurvivalEstimator
from icsurv._predictions.held_out import learn_score_rule
from icsurv._problems.interval import IntervalProblem
from icsurv._problems.pieces import KINDS, refuse_events_at_zero
from icsurv._support.alerts import warn
from icsurv._support.parameters import check_option
from icsurv._targets.columns import listing
from icsurv._targets.interval import require_events

PROPORTIONAL = REGRESSION | Can.TRAJECTORIES | Can.LIKELIHOOD_RATIOS | Can.PROPORTIONAL_HAZARDS


class CoxFamily(Multiplicative, Regression, SurvivalEstimator):
    def _transformation(self) -> float:
        """The r that turns the cumulative hazard H into log(1 + r H) / r."""
        return 0.0

    def _with_extras(self, whitening: Whitening) -> Whitening:
        return whitening

    def _adapted(self, problem: IntervalProblem, design: Design) -> IntervalProblem:
        return problem

    def _fit(self, X: Any, sample: Sample) -> Solved:
        settings, r = self._settings(), self._transformation()
        require_events(sample.y)
        refuse_events_at_zero(self.baseline, sample.y["right"], sample.refuse)
        design, sample = self._learn_design(X, sample).pooled(sample)
        y, weight = sample.y, sample.weight
        score_rule = learn_score_rule(y, weight)
        if r and len(early := design.changes_before_entry(sample)):
            warn(
                "changes_before_entry",
                f"The trajectories of rows {listing(early)} change before their entry. Under a "
                "transformation the risk depends on the whole past, but the fit takes the values "
                "at entry to have held all along, so it is approximate. CoxPHIC needs no such "
                "assumption.",
            )
        box, generators = learn_box(design.covariates, design.encoding, weight)
        whitening, covariates = design.whiten(weight, settings.penalty)

        exact = y["left"] == y["right"]
        kind = _choose_baseline(
            self.baseline, not exact.any() or is_one_factor(box, design.covariates)
        )
        knots, smoother = settings.pieces.choose(
            kind,
            y,
            weight,
            weight.sum(),
            generators.n_curves,
            period_cuts(design.encoding),
            design.covariates.changes,
        )
        if knots is None:
            check_step_with_changes(design.covariates, y, np.arange(len(y)))
        if whitening.names:
            warn_of_small_strata(y, weight, design.covariates.stratum, knots is None and not r)
        whitening = self._with_extras(whitening)
        problem = IntervalProblem(
            y=y,
            weight=weight,
            density=exact,
            generators=generators,
            **covariates,
            **whitening.penalties,
            knots=knots,
            smoother=smoother,
            r=r,
            **settings.control,
        )
        problem = self._adapted(problem, design)
        uneven = None if smoother else design.screen_visits(y, weight, knots)
        solved = solve(settings, problem, whitening, design, uneven=uneven)
        self._keep(
            **solved.attributes,
            **interval_baseline(problem, solved.fit, design.n_strata, box["n_levels"]),
            baseline_=kind,
            _box_=box,
            _centre_=whitening.centre,
            _entry_=design.earliest(y["entry"]),
            _score_rule_=score_rule,
            **solved.uncertainty(problem.layout, knots),
        )
        if problem.frailty is not None:  # whose rows all enter at the origin
            self._keep(_spans_=spans_of(y, weight, generators))
        return solved


def _choose_baseline(kind: str, step_is_consistent: bool) -> str:
    check_option("baseline", kind, ("auto", *KINDS))
    if kind == "auto":
        return "step" if step_is_consistent else "sieve"
    if kind == "step" and not step_is_consistent:
        warn(
            "step_with_exact_times",
            "With exact times and an additive part that is more than one factor, the step "
            "baseline is inconsistent: its bias does not shrink with the sample size. "
            "Use baseline='sieve'.",
        )
    return kind
