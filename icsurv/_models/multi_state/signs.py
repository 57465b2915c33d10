"""Warn of the gross signs that a multi-state model does not suit its data.

Each costs little beside the fit, or is looked into only when a free sign has raised the suspicion.
"""

from dataclasses import replace

import numpy as np

from icsurv._checks.departures import Rate, baseline_forms
from icsurv._checks.judging import Judge
from icsurv._estimators.solving import Solved
from icsurv._inference.sandwich import Units
from icsurv._models.multi_state.evidence import Inspection
from icsurv._models.multi_state.graph import exact_states
from icsurv._models.multi_state.markov import MarkovPoint
from icsurv._models.multi_state.problem import MultiStateProblem
from icsurv._models.multi_state.successive_states import successive_states
from icsurv._support.alerts import warn
from icsurv._targets.columns import listing
from icsurv._targets.state_rows import CERTAIN

_LEVEL = 1e-4
# A typical change in the log rate of a move of any kind. Deaths on the age scale have about 0.7.
_GROSS = 0.45
# Enough to see a gross sign.
_MOST_SUBJECTS = 2000
_MANY_EXPECTED, _MANY_TESTS = 10, 100


def warn_of_gross_signs(solved: Solved) -> None:
    inspection = Inspection.of(solved)
    _warn_of_enrolment_rows(inspection.problem)
    if not solved.fit.is_level or inspection.problem.frailty is not None:
        return
    with np.errstate(all="ignore"):
        # A register of survivors makes the rates seem to rise, so it speaks first.
        if not _warn_of_survivors(inspection):
            _warn_of_changing_rates(inspection, solved.variance.units)


def _warn_of_changing_rates(inspection: Inspection, units: Units) -> None:
    problem = inspection.problem
    constant = [
        rate
        for rate, knots in zip(Rate.of_graph(problem.graph), problem.knots, strict=True)
        if len(knots) <= 2 and rate.place not in problem.formulas
    ]
    if not constant:
        return
    if (n := len(problem.weight)) > _MOST_SUBJECTS:
        some = np.sort(np.random.default_rng(0).choice(n, _MOST_SUBJECTS, replace=False))
        cluster = units.cluster
        cluster = None if cluster is None else np.unique(cluster[some], return_inverse=True)[1]
        problem, units = problem.take(some), Units(cluster, units.copies[some])
    if not (problem.rows.end > problem.rows.start).any():
        return
    evidence = replace(inspection, problem=problem).evidence(in_full=False)
    judge = Judge(evidence, problem.weight, units, evidence.fitted)
    forms = baseline_forms(evidence, constant)
    changing = [row for row in judge.findings(forms) if row[1].pvalue * len(forms) < _LEVEL]
    squares = sum(form.directions[0].events * found.size**2 for form, found in changing)
    if squares > _GROSS**2 * sum(part.events for part in evidence.stretches):
        moves = [form.move for form, _ in changing]
        warn(
            "changing_rate",
            f"The rate of {listing(moves)} is taken to be constant, but in these data it changes "
            "greatly with time. Predictions can then be far off, with narrow limits. Set "
            "baseline='smooth', or 'gompertz' for a rate that rises with age, and check the rest "
            "with stats.diagnose.",
        )


def _warn_of_survivors(inspection: Inspection) -> bool:
    """Of first visits that come late, yet never find an absorbing state that later ones do."""
    problem = inspection.problem
    rows, graph = problem.rows, problem.graph
    first = rows.first[(rows.last > rows.first) & rows.marked(CERTAIN)[rows.first]] + 1
    others = rows.later[~np.isin(rows.later, first)]
    gaps = np.diff(rows.time, prepend=0)
    ends = graph.absorbing & ~exact_states(graph, rows.key)
    has_ended = ~np.asarray((problem.observation.allowed & ~ends).any(axis=1))[rows.code]
    if not (len(first) and has_ended[others].any()) or has_ended[first].any():
        return False
    if not np.median(gaps[first]) > 2 * np.median(gaps[others]):
        return False
    if not isinstance(point := inspection.point(), MarkovPoint):
        return False
    visits = successive_states(problem, point)
    chances = visits.chances[:, ~(visits.classes & ~ends[:, None]).any(axis=0)].sum(axis=1)
    expected = problem.weight[visits.subject] @ (chances * visits.is_first)
    if is_odd := expected > _MANY_EXPECTED:
        states = listing(graph.states[k] for k in np.flatnonzero(ends))
        warn(
            "missing_entry",
            f"Are only survivors listed? No first visit found {states}, where the fit expects "
            f"about {expected:,.0f}. If a subject had to last until its first visit to be in the "
            "data, every stay comes out too long. Then leave out initial in "
            "MultiStateSurv.from_visits, so that follow-up starts at that visit.",
        )
    return bool(is_odd)


def _warn_of_enrolment_rows(problem: MultiStateProblem) -> None:
    """Of first rows that count as tests and never err. The later rows can hardly outweigh them."""
    rows, observation = problem.rows, problem.observation
    tested = ~rows.marked(CERTAIN)[rows.first]
    named = np.flatnonzero(observation.allowed[rows.code[rows.first[tested]]].any(axis=0))
    is_estimated = len(named) == 1 and named[0] in observation.probabilities.free[0]
    if is_estimated and problem.weight @ tested >= _MANY_TESTS:
        state = problem.graph.states[int(named[0])]
        warn(
            "enrolment_as_test",
            f"Every first row shows {state!r} and counts as a test that was right, which holds "
            "the error rates of that state near 0. If those rows only record enrolment, pass "
            f"initial={state!r} to MultiStateSurv.from_visits, with entry='first_visit' if "
            "subjects start at different times.",
        )
