"""What the models with a step, sieve or smooth baseline share."""

from typing import Any

from icsurv._baselines.curves import change_points
from icsurv._baselines.spans import spans_of
from icsurv._baselines.spreading import spread_jumps
from icsurv._problems.base import Fit
from icsurv._problems.interval import IntervalProblem
from icsurv._support.alerts import warn


def interval_baseline(
    problem: IntervalProblem, fit: Fit, n_strata: int, n_levels: list[int]
) -> dict[str, Any]:
    """The attributes that hold the baseline of one event. Warn if it is not to be trusted."""
    if problem.inflates_time_zero(fit):
        warn(
            "Some subjects had the event at time 0, and the fit has put others there too, as "
            "left = 0 means never seen event-free. If they were examined at time 0, build y "
            "with from_visits, which keeps that."
        )
    dead_end = problem.first_dead_end()
    if dead_end is not None:
        warn(
            f"The estimate is degenerate: survival falls to 0 by time {dead_end:g}, because "
            "nobody was seen to live through it, yet subjects enter later. Predict from a start "
            "after that time, when more are at risk, or use a smooth baseline."
        )
    baseline = problem.baseline(fit, n_strata, n_levels)
    if problem.knots is None:
        spread_jumps(baseline, problem.y, problem.weight, problem.generators)
    return {
        "_baseline_": baseline,
        "_spans_": spans_of(problem.y, problem.weight, problem.generators),
        "unique_times_": change_points(baseline, problem.knots),
    }
