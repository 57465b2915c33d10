"""The tables of a fitted multi-state model's error rates, and its warnings."""

from collections.abc import Hashable, Sequence
from typing import NotRequired, TypedDict

import numpy as np
import pandas as pd
from scipy.special import ndtri

from icsurv._baselines.graph import Graph
from icsurv._estimators.solving import Solved
from icsurv._inference.record import Attributes, Part, Plain
from icsurv._models.multi_state.observation import Probabilities
from icsurv._models.multi_state.problem import MultiStateProblem
from icsurv._predictions.limits import standard_errors
from icsurv._problems.base import Fit
from icsurv._support.alerts import warn
from icsurv._support.parameters import check_number
from icsurv._targets.columns import listing
from icsurv._typing import Floats, Ints


class Odds(TypedDict):
    """The fields of `Probabilities` with the estimates as its start. Part of the pickle format.

    `covariance` has a row for each estimate, and columns for those and then the fit's others.
    """

    fixed: Floats
    anchor: Ints
    free: Ints
    start: Floats
    covariance: Floats | None


class Findings(TypedDict):
    """The `Probabilities` at the estimate. Part of the pickle format.

    `free` holds the places of the estimated ones. Their `errors` are those of their angles, the
    arcsines of their roots, which stay regular at 0.
    """

    values: Floats
    free: Ints
    errors: Floats
    odds: NotRequired[Odds]


def fitted_findings(probabilities: Probabilities, solved: Solved, joint: Floats | None) -> Findings:
    """`joint` is a covariance whose first parameters are those of the `probabilities`."""
    (estimates, covariance), k = solved.extras(), len(probabilities.start)
    estimates, covariance = estimates[:k], covariance[:k, :k]
    values = probabilities.at(estimates)[0]
    # An angle's slope at a probability of 0 is its limit.
    near, slopes, _ = probabilities.at(
        estimates + 1e-9 * (np.abs(probabilities.start + estimates) < 1e-10)
    )
    free = probabilities.free
    if (free[0] == len(values) - 1).any():  # the law's reference state is estimated too
        free = np.column_stack([free, [len(values) - 1, probabilities.anchor[-1]]])
    free = free[:, np.lexsort(free[::-1])]
    own = near[*free]
    with np.errstate(all="ignore"):
        gradients = slopes[:, *free].T / (2 * np.sqrt(own * (1 - own)))[:, None]
        errors = standard_errors(gradients, covariance)  # NaN for a probability that ran to 1
    if solved.fit.undetermined is not None:
        rows = probabilities.free[0][solved.fit.undetermined[len(solved.basis) :][:k]]
        errors[np.isin(free[0], rows)] = np.nan
    odds = Odds(
        fixed=probabilities.fixed,
        anchor=probabilities.anchor,
        free=probabilities.free,
        start=probabilities.start + estimates,
        covariance=None if joint is None else joint[:k].copy(),
    )
    return Findings(values=values, free=free, errors=errors, odds=odds)


def findings_part(findings: Findings, graph: Graph) -> Part:
    """The roots of the estimated probabilities' odds, as parameters."""
    odds = findings["odds"]
    probabilities = Probabilities(odds["fixed"], odds["anchor"], odds["free"], 0 * odds["start"])

    def attributes(roots: Floats) -> Attributes:
        values = probabilities.at(roots)[0]
        return {"_findings_": findings | {"values": values}, "initial_probabilities_": values[-1]}

    names = [f"root odds: {name}" for name in _names(odds["free"], graph.states)]
    unknown = np.isin(odds["free"][0], findings["free"][0][np.isnan(findings["errors"])])
    return Part(odds["start"], [Plain(names, np.arange(len(names)), unknown=unknown)], attributes)


def with_findings(covariance: Floats, findings: Findings) -> Floats:
    """The joint covariance of a fit's other estimates, and then those of `findings_part`."""
    rows = findings["odds"]["covariance"]
    assert rows is not None
    within, across = np.split(rows, [len(rows)], axis=1)
    return np.block([[covariance, across.T], [across, within]])


def _names(places: Ints, states: Sequence[Hashable]) -> list[str]:
    return [
        f"{states[a]} seen as {states[b]}" if a < len(states) else f"starts in {states[b]}"
        for a, b in places.T
    ]


def findings_table(findings: Findings, states: Sequence[Hashable], level: float) -> pd.DataFrame:
    check_number("level", level, below=1)
    value, errors = findings["values"][*findings["free"]], findings["errors"]
    angle, reach = np.arcsin(np.sqrt(value)), ndtri((1 + level) / 2) * errors
    lower, upper = np.sin(np.clip([angle - reach, angle + reach], 0, np.pi / 2)) ** 2
    columns = {
        "estimate": value,
        "standard_error": errors * np.sin(2 * angle),
        "lower": lower,
        "upper": upper,
    }
    return pd.DataFrame(columns, _names(findings["free"], states))


def warn_of_absent_moves(problem: MultiStateProblem, fit: Fit) -> None:
    """A rate of 0 is a true maximum, but a sign that the graph is wrong."""
    absent = np.bincount(problem.transition, fit.plain.increments) == 0
    if fit.converged and absent.any():
        warn(
            "zero_rate",
            "The estimated rate of "
            f"{listing(problem.graph.transitions[h] for h in np.flatnonzero(absent))} is 0: the "
            "data need no such move. Predictions take it to be impossible, though their limits "
            "allow for a small rate. If it is impossible, remove it from graph.",
        )


def fitted_trends(solved: Solved, transition: int) -> tuple[Floats, Floats]:
    """The slope of a `TREND` in each stratum, and their covariance, which is NaN if unknown."""
    fit = solved.fit
    assert fit.smooth is not None
    own = np.flatnonzero(fit.smooth.owner == transition)
    slopes = own[1:][fit.smooth.objective.usable[own[:-1]]]  # each follows its curve's level
    covariance = np.full((len(slopes),) * 2, np.nan)
    if solved.variance.is_known:
        places = len(fit.point.coef) + slopes
        covariance = solved.variance.joint()[np.ix_(places, places)]
    return fit.point.increments[slopes], covariance
