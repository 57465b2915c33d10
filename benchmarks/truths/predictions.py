"""Questions about one subject's curves."""

import numpy as np

import icsurv as ic
from benchmarks.truths.answers import (
    LEVEL,
    Answer,
    both,
    has,
    has_covariates,
    has_times,
    is_blind,
    law_is,
    question,
)
from benchmarks.truths.laws import PROGRESSING


def level_of(cell):
    return LEVEL if cell.model.has_errors and not cell.model.is_step else None


def first_row(found, factor=1.0, column=...):
    if isinstance(found, tuple):
        return tuple(first_row(own, factor, column) for own in found)
    return np.asarray(found)[0].T[column].T * factor


def options(cell):
    return cell.given | first_event(cell)


def first_event(cell):
    if cell.law.kind != "states":
        return {}
    return {"endpoint": [1, 2] if cell.model.is_multi_state else "progression_free"}


def survival(cell, times, people=None):
    """The mean over the subject's population, among those who are event-free at the start."""
    people = cell.subject if people is None else people
    return (
        cell.law.survival(people, times).mean(axis=0) / cell.law.survival(people, cell.start).mean()
    )


def area(cell, horizon, people=None):
    grid = np.linspace(cell.start, horizon, 201)
    return np.trapezoid(survival(cell, grid, people), grid)


def curve_error(cell):
    """One row's curve rests on its coefficients too, and a learner's on its shrinkage."""
    return 2 * cell.error


@question(
    "predict_survival_function",
    "predict_cumulative_hazard_function",
    applies=has_times,
    repeated=True,
)
def curves(cell):
    arguments = {"times": cell.times * cell.unit, "level": level_of(cell), **options(cell)}
    truth, error = survival(cell, cell.times), curve_error(cell)
    found = cell.fitted.predict_survival_function(cell.rows, **arguments)
    yield Answer.of(first_row(found), truth, error)
    found = cell.fitted.predict_cumulative_hazard_function(cell.rows, **arguments)
    yield Answer.of(first_row(found), -np.log(truth), error / truth)


@question("predict_survival_function", applies=has_times, may_speak=lambda cell: True)
def curves_past_the_data(cell):
    time, truth = cell.design.beyond * cell.unit, survival(cell, cell.design.beyond)
    found = cell.fitted.predict_survival_function(
        cell.rows, times=[time], level=level_of(cell), **options(cell)
    )
    # Nothing is said of a curve that has fallen below 0.01 within the data.
    yield Answer.of(first_row(found), truth, curve_error(cell), slack=0.01)


@question("predict_survival_function", applies=both(has_times, is_blind), may_speak=is_blind)
def curves_before_the_first_visit(cell):
    found = cell.fitted.predict_survival_function(
        cell.rows, times=[0.5 * cell.unit], level=level_of(cell), **options(cell)
    )
    yield Answer.of(first_row(found), survival(cell, 0.5), curve_error(cell))


@question("predict_quantile", "quantile", applies=has_times, may_speak=is_blind, repeated=True)
def quantiles(cell):
    time, is_turnbull = cell.times[0] - 0.2, isinstance(cell.fitted, ic.Turnbull)
    share, earlier = 1 - survival(cell, np.array([time, time - 0.01]))
    level, error = (
        LEVEL if is_turnbull else level_of(cell),
        curve_error(cell) * 0.01 / (share - earlier),
    )
    found = cell.fitted.predict_quantile(cell.rows, share, level=level, **options(cell))
    slack = cell.design.spacing * cell.model.is_step
    yield Answer.of(first_row(found, 1 / cell.unit), time, error, slack)
    if is_turnbull and not cell.start:
        yield Answer.of(cell.fitted.quantile(share) / cell.unit, time, error, slack)


def _restricted_mean(cell, horizon):
    level = LEVEL if isinstance(cell.fitted, ic.Turnbull) else level_of(cell)
    found = cell.fitted.predict_restricted_mean_times(
        cell.rows, [horizon * cell.unit], level=level, **cell.given
    )
    found = first_row(found, 1 / cell.unit, 0)
    return Answer.of(
        found, area(cell, horizon), curve_error(cell) * (min(horizon, cell.times[1]) - cell.start)
    )


@question("predict_restricted_mean_times", applies=has_times, may_speak=is_blind, repeated=True)
def restricted_mean(cell):
    yield _restricted_mean(cell, cell.times[1])


@question("predict_restricted_mean_times", applies=has_times, may_speak=lambda cell: True)
def restricted_mean_past_the_data(cell):
    yield _restricted_mean(cell, cell.design.beyond)


@question(
    "predict_hazard_function",
    applies=both(
        has("predict_hazard_function"),
        lambda cell: (
            not cell.model.is_step
            and not (cell.design.exact and isinstance(cell.model.estimator, ic.CoxnetIC))
        ),
    ),
    repeated=True,
)
def hazards(cell):
    time, kind = cell.times[:1] - 0.1, cell.law.kind
    found = cell.fitted.predict_hazard_function(
        cell.rows, times=time * cell.unit, level=level_of(cell)
    )
    truth = cell.law.rate(cell.subject, time)[0, 0]
    # A sieve's rate is the mean over its piece, and where no event falls it is 0 with no limits.
    if cell.fitted.get_params().get("baseline") in ("sieve", "auto") or level_of(cell) is None:
        grid = np.linspace(cell.times[0] - 0.5, cell.times[1], 400)
        rates = (
            cell.fitted.predict_hazard_function(cell.rows, times=grid * cell.unit)[0] * cell.unit
        )
        found = (rates[:, :2].sum(axis=1) if kind == "states" else rates).mean()
        truth = cell.law.rate(cell.subject, grid).mean()
        yield Answer.of(found, truth, 2 * curve_error(cell) * max(truth, truth**0.5))
    elif kind == "states":
        yield Answer.of(
            first_row(found, cell.unit),
            [PROGRESSING * truth, (1 - PROGRESSING) * truth, *cell.law.dying(cell.subject)],
        )
    else:
        yield Answer.of(first_row(found, cell.unit), truth)


@question(
    "confidence_interval", applies=lambda cell: cell.model.alone and not cell.start, repeated=True
)
def pointwise_limits(cell):
    table = cell.fitted.confidence_interval(cell.times * cell.unit)
    means = cell.law.cumulative(cell.subject, cell.times).mean(axis=0)
    yield Answer.of(
        tuple(table.to_numpy().T),
        means if cell.law.kind == "counts" else survival(cell, cell.times),
    )


def _mean_count(cell, times):
    found = cell.fitted.predict_mean_function(
        cell.rows, times=times * cell.unit, level=level_of(cell)
    )
    truth = cell.law.cumulative(cell.subject, times).mean(axis=0)
    return Answer.of(first_row(found), truth, 2 * curve_error(cell) * np.maximum(truth, truth**0.5))


@question("predict_mean_function", applies=law_is("counts"), repeated=True)
def mean_counts(cell):
    yield _mean_count(cell, cell.times)


@question("predict_mean_function", applies=law_is("counts"), may_speak=lambda cell: True)
def mean_counts_past_the_data(cell):
    yield _mean_count(cell, np.array([cell.design.beyond]))


@question(
    "cumulative_regression_functions",
    applies=both(
        has("cumulative_regression_functions"), has_covariates, lambda cell: not cell.disguise.shift
    ),
    repeated=True,
)
def regression_functions(cell):
    found = cell.fitted.cumulative_regression_functions(
        cell.times * cell.unit, level=level_of(cell)
    )
    zero = cell.subject.assign(z=0.0, change=cell.design.cut or np.inf)
    control, treated = (cell.law.cumulative(zero.assign(arm=arm), cell.times)[0] for arm in (0, 1))
    truth = np.column_stack([control, treated - control])
    tables = tuple(own.tail(2) for own in found) if level_of(cell) else found.tail(2)
    width = len((found[0] if level_of(cell) else found).columns)
    yield Answer.of(tables, truth[:, :width], 3 * curve_error(cell) * np.maximum(control, 1))


@question(
    "predict_state_probabilities",
    "predict_cumulative_incidence",
    applies=law_is("states"),
    may_speak=is_blind,
    repeated=True,
)
def states(cell):
    horizon, fitted, error = cell.times[1], cell.fitted, curve_error(cell)
    arguments, asked = (cell.rows, [horizon * cell.unit]), {"level": level_of(cell), **cell.given}
    grid, (chances,) = cell.law.states(cell.subject, horizon, cell.start)
    found = fitted.predict_state_probabilities(*arguments, **asked)
    yield Answer.of(first_row(found), chances[-1], error)
    found = first_row(fitted.predict_restricted_mean_times(*arguments, **asked), 1 / cell.unit)
    yield Answer.of(found, np.trapezoid(chances, grid, axis=0), error * (horizon - cell.start))
    found = fitted.predict_cumulative_incidence(*arguments, **asked)
    truth = (1 - chances[-1, 0]) * np.array([PROGRESSING, 1 - PROGRESSING])
    if cell.model.is_multi_state:  # of each state, however it was reached
        yield Answer.of(first_row(found, column=slice(1, 3)), [truth[0], chances[-1, 2]], error)
    else:
        yield Answer.of(first_row(found), truth)


@question("predict_cumulative_intensities", applies=law_is("states"))
def intensities(cell):
    """Their growth between the two times, as next to nobody is in state 1 at the origin."""
    found = cell.fitted.predict_cumulative_intensities(cell.rows, cell.times * cell.unit)
    growth = np.diff(cell.law.cumulative(cell.subject, cell.times)).item()
    truth = growth * np.array([PROGRESSING, 1 - PROGRESSING])
    yield Answer.of(np.diff(found[0], axis=0)[0, :2], truth, 3 * curve_error(cell))


@question("predict_lifetime", applies=law_is("states"), may_speak=is_blind)
def lifetime(cell):
    """The part that is not called extrapolated is the truth up to the last examination."""
    table = cell.fitted.predict_lifetime(cell.rows, **cell.given).loc[0]
    table = table.rename(
        {"lifetime_risk_of_1": "lifetime_risk", "time_in_0": "time_progression_free"}
    )
    within = table["estimate"] * (1 - table["extrapolated"])
    y = cell.seen[cell.people["site"] == "short"] if "site" in cell.X else cell.seen
    last = np.where(y["right"] < np.inf, y["right"], y["left"]).max() / cell.unit
    yield Answer.of(
        within["lifetime_risk"], PROGRESSING * (1 - survival(cell, last)), 3 * curve_error(cell)
    )
    if np.isfinite(table["estimate"]["time_progression_free"]):
        found = within["time_progression_free"] / cell.unit
        yield Answer.of(found, area(cell, last), curve_error(cell) * (last - cell.start))


@question("predict", applies=has_covariates)
def risk_scores(cell):
    """They order the corners of the covariates as the hazards do."""
    corners = (
        cell.subject.loc[[0] * 3].assign(arm=[1, 0, 0], z=[-0.9, 0.0, 0.9]).reset_index(drop=True)
    )
    if cell.law.kind == "additive":
        corners["arm"] = [0, 0, 1]
    yield Answer.of(np.argsort(cell.fitted.predict(cell.table(corners))), [0, 1, 2])
