"""Questions that any fit answers: bands, values, histories and functions of its parameters."""

import numpy as np
import pandas as pd
from scipy.linalg import expm

import icsurv as ic
from benchmarks.truths.answers import (
    LEVEL,
    Answer,
    both,
    has_covariates,
    is_blind,
    law_is,
    question,
)
from benchmarks.truths.graphs import ERRORS
from benchmarks.truths.laws import PROGRESSING, VARIANCE, Law
from benchmarks.truths.predictions import curve_error, first_event, level_of, survival
from benchmarks.truths.states import is_misread, is_plain, is_renewed, of_graphs
from icsurv import stats
from oracles.plain_clocks import log_likelihoods

DISCOUNT = 0.3
FALLING_ILL = ("event-free", "event")


def has_limits(cell):
    return cell.model.estimator is not None and level_of(cell) is not None


def is_fitted(cell):
    return cell.model.estimator is not None


def columns(table, factor=1.0):
    names = [name for name in ("estimate", "lower", "upper") if name in table]
    found = table[names].to_numpy().T * factor
    return tuple(found) if len(names) > 1 else found[0]


def ask(cell, quantity, times, X=None, **options):
    """For the subject alone, unless there is an X."""
    rows = cell.rows if X is None else X
    table = stats.predict_table(
        cell.fitted, rows, quantity, np.asarray(times) * cell.unit, level=level_of(cell), **options
    )
    return table[table["row"] == 0] if X is None else table


def worst_of_band(table, truth):
    """The time at which a band comes closest to missing. It holds there only if it holds at all."""
    estimate, lower, upper = columns(table)
    reach = np.where(truth > estimate, upper, lower) - estimate
    worst = np.argmax((truth - estimate) / reach)
    return Answer.of((estimate[worst], lower[worst], upper[worst]), truth[worst])


def band_times(cell):
    return np.linspace((cell.start + cell.times[0]) / 2, cell.times[1], 20)


def counts(cell, people, times):
    return cell.law.cumulative(people, times) - cell.law.cumulative(people, cell.start)


@question("predict_table", applies=has_limits, may_speak=is_blind, repeated=True)
def bands(cell):
    times, given = band_times(cell), cell.given | {"simultaneous": True}
    if cell.law.kind == "counts":
        yield worst_of_band(ask(cell, "mean", times, **given), counts(cell, cell.subject, times)[0])
    else:
        table = ask(cell, "survival", times, **given, **first_event(cell))
        yield worst_of_band(table, survival(cell, times))


@of_graphs("predict_table", repeated=True)
def bands_of_states(cell):
    times = band_times(cell)
    table = ask(cell, "state", times, simultaneous=True, **cell.given)
    truth = cell.law.chances(cell.subject, times, cell.start)[0]
    for state in cell.law.states[:2]:
        yield worst_of_band(table[table["state"] == state], truth[:, state])


def _value(cell, people, values):
    """Discounted, over some people. `values` are by the year for states."""
    values = {
        key: own / (1 if isinstance(key, tuple) else cell.unit) for key, own in values.items()
    }
    given = {"values": values, "discount": DISCOUNT / cell.unit, "average": True, **cell.given}
    given["sample_weight"] = np.ones(1 if cell.model.alone else len(people))
    X = cell.table(people)
    horizon = [cell.times[1] * cell.unit]
    return columns(
        stats.predict_table(cell.fitted, X, "value", horizon, level=level_of(cell), **given)
    )


def _discounted(cell, grid, flow=None, accrued=None):
    """The integral of a flow, or the sum of the growth of what has accrued."""
    worth = np.exp(-DISCOUNT * (grid - cell.start))
    return np.trapezoid(flow * worth, grid) if accrued is None else np.trapezoid(worth, accrued)


@question("predict_table", applies=is_fitted, may_speak=is_blind, repeated=True)
def values(cell):
    people = cell.subject if cell.model.alone else cell.people[:3]
    grid, error = np.linspace(cell.start, cell.times[1], 401), curve_error(cell)
    if cell.law.kind == "counts":
        truth = _discounted(cell, grid, accrued=counts(cell, people, grid).mean(axis=0))
        yield Answer.of(_value(cell, people, {FALLING_ILL: 1}), truth, 2 * error * max(truth, 1))
        return
    if cell.model.alone:
        free = survival(cell, grid)
    else:
        free = cell.law.survival(people, grid, cell.start).mean(axis=0)
    if cell.law.kind == "states":
        chances = cell.law.states(people, cell.times[1], cell.start)[1].mean(axis=0)
        lived, flow = {0: 0.9, 1: 0.5}, chances @ [0.9, 0.5, 0]
        moves, accrued = {(0, 1): 1}, PROGRESSING * (1 - free)
    else:
        lived, flow, moves, accrued = {"event-free": 1}, free, {FALLING_ILL: 1}, 1 - free
    truth = _discounted(cell, grid, flow)
    yield Answer.of(_value(cell, people, lived), truth, error * np.ptp(grid))
    slack = DISCOUNT * cell.design.spacing * cell.model.is_step * accrued[-1] / 4
    yield Answer.of(
        _value(cell, people, moves), _discounted(cell, grid, accrued=accrued), error, slack
    )


@of_graphs("predict_table", applies=is_renewed, repeated=True)
def values_of_relapses(cell):
    """As `values_of_moves`."""
    grid, chances, moves = cell.law.flows(cell.people[:3], cell.times[1])
    truth = _discounted(cell, grid, [0.9, 0.5, 0] @ chances.mean(axis=0))
    yield Answer.of(_value(cell, cell.people[:3], {0: 0.9, 1: 0.5}), truth)
    truth = _discounted(cell, grid, accrued=moves.mean(axis=0)[cell.law.pairs.index((1, 0))])
    yield Answer.of(_value(cell, cell.people[:3], {(1, 0): 1}), truth)


@of_graphs("predict_table", applies=is_renewed, repeated=True)
def after_an_unseen_relapse(cell):
    """Found ill at one visit, after an unknown time. The chance of that again is a ratio."""
    visits = pd.DataFrame({"id": 0, "time": [0, cell.times[0] * cell.unit], "state": [0, 1]})
    history = ic.MultiStateSurv.from_visits(visits, subject="id", time="time", state="state")[1]
    table = pd.DataFrame({"id": 0, "time": [0, *cell.times], "state": [0, 1, 1]})
    rates, shapes = cell.law.own_rates(cell.subject), cell.law.shapes
    terms = [
        log_likelihoods(
            table[:n_rows],
            cell.law.pairs,
            [True] * len(shapes),
            lambda h, ages: ages ** shapes[h],
            rates.repeat(n_rows, axis=0),
            [2],
            np.eye(3)[table["state"][:n_rows]],
            n_steps=60,
        )
        for n_rows in (2, 3)
    ]
    table = _after(cell, "state", history)
    yield Answer.of(columns(table[table["state"] == 1]), np.exp(terms[1] - terms[0]))


@of_graphs("predict_table", applies=is_plain, repeated=True)
def values_of_moves(cell):
    """Time well and ill, and the number of recoveries."""
    people, law = cell.people[:3], cell.law
    grid = np.linspace(cell.start, cell.times[1], 201)
    chances = law.chances(people, grid, cell.start)
    truth = _discounted(cell, grid, chances.mean(axis=0) @ [0.9, 0.5, 0])
    yield Answer.of(_value(cell, people, {0: 0.9, 1: 0.5}), truth)
    rates = law.own_rates(people)[:, law.pairs.index((1, 0))]
    flow = rates @ chances[..., 1] / len(people) * np.exp(-DISCOUNT * (grid - cell.start))
    yield Answer.of(_value(cell, people, {(1, 0): 1}), np.trapezoid(flow, law.clock(grid)))


def _after(cell, quantity, history, **options):
    """For the subject, at the second of the times."""
    X = cell.table(cell.subject.loc[[0] * len(history)].reset_index(drop=True))
    table = ask(cell, quantity, cell.times[1:], X, history=history, **options)
    return table[table["row"] == 0]


@question("predict_table", applies=law_is("states"), may_speak=is_blind, repeated=True)
def after_a_history(cell):
    """Seen well some time ago, and since then only known to have been alive."""
    seen, alive = (cell.start + cell.times[0]) / 2, cell.times[0]
    history = ic.IllnessDeathSurv.from_arrays(
        [seen * cell.unit], [np.inf], [alive * cell.unit], [False], [cell.start * cell.unit]
    )
    before, after = (cell.law.states(cell.subject, own, seen)[1][0, -1] for own in cell.times)
    table = _after(cell, "state", history)
    yield Answer.of(
        columns(table[table["state"] < 2]), after[:2] / before[:2].sum(), curve_error(cell)
    )


@question(
    "predict_table",
    applies=lambda cell: cell.model.mixture == "gamma" and cell.model.has_frailty,
    repeated=True,
)
def after_a_frail_history(cell):
    """A gamma frailty stays one: an exact event adds 1 to its shape, and exposure to its rate."""
    time, shape = cell.times[:1], 1 / VARIANCE
    given = Law(cell.law.kind, cell.law.design_name)
    before, after = given.cumulative(cell.subject, cell.times)[0]
    if cell.law.kind == "counts":
        history = ic.PanelCounts.from_arrays([time * cell.unit], [[6]], cumulative=True)
        truth = (after - before) * (shape + 6) / (shape + before)
        yield Answer.of(columns(_after(cell, "mean", history)), truth)
    else:  # a neighbour had the event just then
        times = np.tile(time * cell.unit, 2)
        history = ic.IntervalSurv.from_arrays(times, times * [np.inf, 1])
        truth = (1 + (after - before) / (shape + 2 * before)) ** -(shape + 1)
        yield Answer.of(columns(_after(cell, "survival", history)), truth)


@of_graphs("predict_table", applies=is_misread, repeated=True)
def after_imperfect_tests(cell):
    """A positive test and then a negative one, of which one is wrong."""
    times = np.array([0.4, 0.8]) * cell.times[0]
    visits = pd.DataFrame({"id": 0, "time": times * cell.unit, "state": [1, 0]})
    names = {"subject": "id", "time": "time", "state": "state"}
    history = ic.MultiStateSurv.from_visits(visits, **names, initial=0)[1]
    generator, positive = cell.law.generators(cell.subject)[0], np.array([ERRORS[0], 1 - ERRORS[1]])
    chances = expm(generator * times[0])[0] * positive @ expm(generator * times[0]) * (1 - positive)
    truth = chances @ expm(generator * (cell.times[1] - times[1])) / chances.sum()
    table = _after(cell, "state", history)
    yield Answer.of(columns(table[table["state"] == 1]), truth[1])


def log_ratio(cell):
    """A function of a fit that compares the arms, and its truth."""
    arms = pd.concat([cell.subject.assign(arm=arm) for arm in (0, 1)], ignore_index=True)
    X, time, quantity = cell.table(arms), cell.times[1:], "risk"
    truth = 1 - cell.law.survival(arms, time, cell.start)
    if cell.law.kind == "counts":
        truth, quantity = counts(cell, arms, time), "mean"

    def function(fit):
        options = cell.given | first_event(cell)
        table = stats.predict_table(fit, X, quantity, time * cell.unit, **options)
        return np.diff(np.log(table["estimate"]))

    return function, np.diff(np.log(truth[:, 0]))


@question("limits", applies=has_limits, may_speak=is_blind, repeated=True)
def any_function(cell):
    function, truth = log_ratio(cell)
    yield Answer.of(columns(stats.limits(cell.fitted, function)), truth)


@question("draw", applies=has_limits, may_speak=is_blind)
def draws(cell):
    """Their spread is the error of the estimate."""
    function, truth = log_ratio(cell)
    found = [function(fit) for fit in stats.draw(cell.fitted, 20, random_state=0)]
    yield Answer.of(function(cell.fitted), truth, np.std(found, ddof=1))


@question(
    "parameters", "with_parameters", applies=both(has_limits, law_is("hazards", "odds", "counts"))
)
def other_parameters(cell):
    """Without its effect, the treated have the controls' curve."""
    names = stats.parameters(cell.fitted)[0].index
    if "arm" not in names or cell.model.mixture == "cure":
        return
    untreated = stats.with_parameters(cell.fitted, {"arm": 0})
    X = cell.table(cell.subject.assign(arm=1))
    table = stats.predict_table(
        untreated, X, "mean", cell.times * cell.unit, level=LEVEL, **cell.given
    )
    truth = counts(cell, cell.subject, cell.times)[0]
    yield Answer.of(columns(table), truth if cell.law.kind == "counts" else -np.expm1(-truth))


@question(
    "marginal_contrast",
    applies=both(
        has_covariates, lambda cell: cell.law.kind != "counts" and not cell.design.exposure
    ),
    may_speak=is_blind,
    repeated=True,
)
def risk_ratios(cell):
    time, people = cell.times[1:], cell.people[:50]
    risks = [
        1 - cell.law.survival(people.assign(arm=arm), time, cell.start).mean() for arm in (0, 1)
    ]
    table = stats.marginal_contrast(
        cell.fitted,
        cell.X[:50],
        "arm",
        times=time * cell.unit,
        measure="risk",
        level=level_of(cell),
        sample_weight=np.ones(50),
        **cell.given,
        **first_event(cell),
    )
    found = np.column_stack([table.iloc[0, :3], table.iloc[1, -3:]])
    error = curve_error(cell) * np.array([1, 2 / risks[0]])
    yield Answer.of(
        tuple(found) if level_of(cell) else found[0], [risks[0], risks[1] / risks[0]], error
    )


@question("predict_sojourn_times", applies=law_is("states"), may_speak=lambda cell: True)
def stays_after_progression(cell):
    found = cell.fitted.predict_sojourn_times(
        cell.rows, start=cell.times[0] * cell.unit, level=LEVEL
    )
    yield Answer.of(tuple(own[0, 1] / cell.unit for own in found), 1 / cell.law.dying(cell.subject))
