"""The tables of a fitted multi-state model's error rates, and its warnings."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NotRequired, TypedDict

import numpy as np
import pandas as pd
from scipy.special import ndtri

from icsurv._baselines.graph import Graph
from icsurv._design.encoding import Encoding
from icsurv._design.table import Table
from icsurv._estimators.coefficients import wald_table
from icsurv._estimators.solving import Solved
from icsurv._inference.record import Attributes, Part, Plain
from icsurv._models.multi_state.findings import OddsEffects
from icsurv._models.multi_state.observation import Observation, Probabilities
from icsurv._models.multi_state.odds_columns import OddsColumns, read_odds_terms
from icsurv._models.multi_state.problem import MultiStateProblem
from icsurv._predictions.limits import standard_errors
from icsurv._problems.base import Fit
from icsurv._support.alerts import warn
from icsurv._support.parameters import check_number
from icsurv._targets.columns import listing
from icsurv._typing import Floats, Ints


class Odds(TypedDict):
    """The fields of `Probabilities` with the estimates as its start. Part of the pickle format.

    `covariance` has a row for each estimate, after those of any `OddsRatios`, and columns for all
    those and then the fit's others.
    """

    fixed: Floats
    anchor: Ints
    free: Ints
    start: Floats
    covariance: Floats | None


class OddsRatios(TypedDict):
    """The effects of covariates on the `Odds`, which hold at the `centre`. Part of the format.

    `columns`, `names` and `centre` are as in `OddsColumns`, and `entry` and `term` as in
    `OddsEffects`. `coef` is per unit of a term. `covariance` is of those and then the roots, with
    NaN for one that the data do not determine.
    """

    columns: list[list[int]]
    names: list[str]
    centre: Floats
    entry: Ints
    term: Ints
    coef: Floats
    covariance: Floats


class Findings(TypedDict):
    """The `Probabilities` at the estimate. Part of the pickle format.

    `free` holds the places of the estimated ones. Their `errors` are those of their angles, the
    arcsines of their roots, which stay regular at 0.
    """

    values: Floats
    free: Ints
    errors: Floats
    odds: NotRequired[Odds]
    ratios: NotRequired[OddsRatios]


def fitted_findings(
    observation: Observation,
    columns: OddsColumns | None,
    solved: Solved,
    own: slice,
    joint: Floats | None,
) -> Findings:
    """The `observation` has its `own` places in θ, and the first ones in the `joint` covariance."""
    extras, of_extras, k = (
        solved.fit.point.coef[own],
        solved.variance.coef[own, own],
        observation.size,
    )
    probabilities, estimates = observation.probabilities, observation.at_centre(extras)
    roots = slice(k - len(estimates), k)
    root_values: Floats = probabilities.start + estimates
    if observation.effects is not None:  # the sum above loses the digits of a tiny root
        root_values = observation.effects.roots(probabilities.start, extras[roots])
    # The slopes of what is kept in the solver's parameters.
    kept = np.append(
        1 / columns.units if columns else [], np.where(observation.is_logged, root_values, 1)
    )
    of_extras = of_extras * np.outer(kept, kept)
    covariance = of_extras[roots, roots]
    values = probabilities.at(estimates)[0]
    # An angle's slope at a probability of 0 is its limit.
    near, slopes, _ = probabilities.at(
        estimates + 1e-9 * (np.abs(probabilities.start + estimates) < 1e-10)
    )
    free = probabilities.free
    if (free[0] == len(values) - 1).any():  # the law's reference state is estimated too
        free = np.column_stack([free, [len(values) - 1, probabilities.anchor[-1]]])
    free = free[:, np.lexsort(free[::-1])]
    chance = near[*free]
    with np.errstate(all="ignore"):
        gradients = slopes[:, *free].T / (2 * np.sqrt(chance * (1 - chance)))[:, None]
        errors = standard_errors(gradients, covariance)  # NaN for a probability that ran to 1
    unknown = np.zeros(k, dtype=bool)
    if solved.fit.undetermined is not None:
        unknown = solved.fit.undetermined[own]
        errors[np.isin(free[0], probabilities.free[0][unknown[roots]])] = np.nan
    if joint is not None:
        joint = joint[:k] * np.outer(kept, np.pad(kept, (0, len(joint) - k), constant_values=1))
    odds = Odds(
        fixed=probabilities.fixed,
        anchor=probabilities.anchor,
        free=probabilities.free,
        start=root_values,
        covariance=joint,
    )
    findings = Findings(values=values, free=free, errors=errors, odds=odds)
    if columns is not None:
        findings["ratios"] = OddsRatios(
            columns=columns.columns,
            names=columns.names,
            centre=columns.centre,
            entry=columns.effects.entry,
            term=columns.effects.term,
            coef=extras[: roots.start] / columns.units,
            covariance=np.where(unknown[:, None] | unknown, np.nan, of_extras),
        )
    return findings


def _at_estimates(odds: Odds) -> Probabilities:
    return Probabilities(odds["fixed"], odds["anchor"], odds["free"], odds["start"])


def chances_at(
    findings: Findings, table: Table, encoding: Encoding, row: Ints, time: Floats
) -> tuple[Probabilities, OddsEffects | None]:
    """The fitted ones, for some rows of X at some times. What was estimated stays possible."""
    if "ratios" not in findings:
        values, free = findings["values"].copy(), findings["free"]
        values[*free] = values[*free].clip(1e-12)
        return Probabilities.known(values[:-1], values[-1]), None
    probabilities, ratios = _at_estimates(findings["odds"]), findings["ratios"]
    W = read_odds_terms(table, encoding, ratios["columns"], row, time) - ratios["centre"]
    # A root may be tiny only because its effects are huge, so its floor must be far lower.
    return (
        replace(probabilities, start=np.abs(probabilities.start).clip(1e-30)),
        OddsEffects(W, ratios["entry"], ratios["term"], ratios["coef"]),
    )


def findings_part(findings: Findings, graph: Graph) -> Part:
    """Any effects on the estimated probabilities' odds, and their roots, as parameters."""
    odds, ratios = findings["odds"], findings.get("ratios")

    def attributes(estimates: Floats) -> Attributes:
        coef, roots = np.split(estimates, [-len(odds["start"])])
        changed = findings | {"odds": odds | {"start": roots}}
        changed["values"] = _at_estimates(changed["odds"]).values
        if ratios is not None:
            changed["ratios"] = ratios | {"coef": coef}
        return {"_findings_": changed, "initial_probabilities_": changed["values"][-1]}

    names = [f"root odds: {name}" for name in _names(odds["free"], graph.states)]
    unknown = np.isin(odds["free"][0], findings["free"][0][np.isnan(findings["errors"])])
    estimates = odds["start"]
    if ratios is not None:
        compared, pairs = (
            _compared(odds, graph.states),
            zip(ratios["entry"], ratios["term"], strict=True),
        )
        names = [f"{ratios['names'][term]}: {compared[entry]}" for entry, term in pairs] + names
        unknown = np.append(np.isnan(ratios["covariance"].diagonal()[: -len(unknown)]), unknown)
        estimates = np.append(ratios["coef"], estimates)
    return Part(estimates, [Plain(names, np.arange(len(names)), unknown=unknown)], attributes)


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


def _compared(odds: Odds, states: Sequence[Hashable]) -> list[str]:
    """The name of each estimated probability, with the one that its odds are against."""
    anchors = odds["anchor"][odds["free"][0]]
    names = _names(odds["free"], states)
    return [f"{name}, not {states[k]}" for name, k in zip(names, anchors, strict=True)]


def odds_table(findings: Findings, states: Sequence[Hashable], level: float) -> pd.DataFrame:
    """The multinomial logits: for each, its log odds at covariates of 0 and then its effects."""
    check_number("level", level, below=1)
    if "ratios" not in findings:
        raise ValueError(
            "The fit has no odds ratios. Name columns in initial_covariates or "
            "misclassification_covariates, or see misclassification_summary."
        )
    odds, ratios = findings["odds"], findings["ratios"]
    roots, entry, coef = odds["start"], ratios["entry"], ratios["coef"]
    to_zero = (np.arange(len(roots))[:, None] == entry) * -ratios["centre"][ratios["term"]]
    with np.errstate(divide="ignore", invalid="ignore"):  # for odds of 0
        values = np.append(np.log(roots**2) + to_zero @ coef, coef)
        slopes = np.vstack(
            [np.hstack([to_zero, np.diag(2 / roots)]), np.eye(len(coef), len(coef) + len(roots))]
        )
        errors = standard_errors(slopes, np.nan_to_num(ratios["covariance"]))
    is_unknown = np.isnan(ratios["covariance"].diagonal())
    errors[(slopes != 0) @ is_unknown] = np.nan
    if not is_unknown.all():  # or else the fit has no variance, and its estimates stand
        values[np.isnan(errors)] = np.nan
    entries = np.append(np.arange(len(roots)), entry)
    covariates = ["(intercept)"] * len(roots) + [ratios["names"][term] for term in ratios["term"]]
    index = pd.MultiIndex.from_arrays(
        [np.array(_compared(odds, states))[entries], covariates], names=["odds", "covariate"]
    )
    table = wald_table(values, errors, "odds_ratio", level).set_axis(index)
    return table.iloc[np.lexsort(odds["free"][::-1, entries])]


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
