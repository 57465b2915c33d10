"""Questions about effects, tests and groups."""

import warnings

import numpy as np
from sklearn.base import clone

import icsurv as ic
from benchmarks.truths.answers import (
    LEVEL,
    Answer,
    PValues,
    both,
    has_covariates,
    is_blind,
    is_multi_state,
    is_uneven,
    law_is,
    question,
)
from benchmarks.truths.laws import AFTER_PROGRESSION, CURE_EFFECTS, ON_DEATH
from benchmarks.truths.predictions import area, curve_error, level_of, options, survival
from icsurv import stats


def true_effects(cell, labels):
    """On the scale of `coef`, in the data's unit of time."""
    truths, cures = [], [label for label in labels if str(label).startswith("cure: ")]
    for label in labels[: len(labels) - len(cures)]:
        transition, term = label if isinstance(label, tuple) else ("01", label)
        transition = {"(1, 2)": "12"}.get(str(transition), transition)
        column, *period = term.split(" ", 1)
        effect = {"12": AFTER_PROGRESSION, "death": ON_DEATH}.get(transition, cell.law.effects)[
            column
        ]
        truths.append(effect * (transition == "12" or not period or "inf" not in period[0]))
    if isinstance(cell.estimator, ic.ParametricIC):
        odds = [CURE_EFFECTS[label.removeprefix("cure: ")] for label in cures]
        return np.append(-np.array(truths) / (8 if cell.design.origin else 1.3), odds)
    return np.array(truths)


def per_year(cell):
    return cell.unit if cell.law.kind == "additive" else 1.0


def has_errors(cell):
    return cell.model.has_errors


def has_arm_effect(cell):
    return has_errors(cell) and cell.model.parameters.get("additive") not in ("arm", ["arm"])


def is_quick_to_refit(cell):
    return has_arm_effect(cell) and not cell.model.is_multi_state


def has_ratios(cell):
    return has_errors(cell) and cell.law.kind != "counts" and not cell.design.is_survey


def with_groups(*kinds):
    return lambda cell: cell.model.estimator is None and cell.law.kind in kinds


def survey(cell):
    if not cell.design.is_survey:
        return {}
    return {"sample_weight": cell.weight, "cluster": cell.X["village"], "weight_type": "sampling"}


@question("summary", applies=has_errors, repeated=True)
def effects(cell):
    table = cell.fitted.summary(LEVEL)
    found = table.iloc[:, 2:5].to_numpy().T
    found = found * cell.unit if cell.law.kind == "additive" else np.log(found)
    yield Answer.of(tuple(found), true_effects(cell, table.index))


def arm_terms(table):
    """The label in `summary` of the effect in each row."""
    return [
        "cure: arm"
        if own.get("part") == "cure"
        else (own.get("transition", "01"), f"arm {own.get('period', '')}".strip())
        for _, own in table.index.to_frame().iterrows()
    ]


def on_the_scale_of_coef(cell, table):
    found = table[["estimate", "lower", "upper"]].to_numpy().T
    return tuple(found * cell.unit if cell.law.kind == "additive" else np.log(found))


@question("compare_rows", applies=has_arm_effect)
def effects_of_rows(cell):
    rows = cell.X[cell.X["arm"] == 1][:2]
    rows = rows.map(lambda own: own.values[0] if isinstance(own, ic.Trajectory) else own)
    table = stats.compare_rows(cell.fitted, rows, {"arm": 0})
    yield Answer.of(on_the_scale_of_coef(cell, table), true_effects(cell, arm_terms(table)))


@question("subgroup_effects", applies=is_quick_to_refit, repeated=True)
def effects_in_subgroups(cell):
    table = stats.subgroup_effects(
        cell.estimator, cell.X, cell.y, "arm", ["noise"], sample_weight=cell.weight
    )
    yield Answer.of(on_the_scale_of_coef(cell, table), true_effects(cell, arm_terms(table)))
    yield PValues(table.xs(1, level="level")["interaction_pvalue"].to_numpy())


@question("pool", applies=is_quick_to_refit)
def pooled_effects(cell):
    """A tenth of a column that has no effect is filled in differently in a second fit."""
    other = cell.X.assign(noise=np.where(np.arange(len(cell.X)) % 10, cell.X["noise"], 0))
    table = stats.pool([cell.fitted, clone(cell.estimator).fit(other, cell.y, cell.weight)])
    table = table.iloc[:, 2:5].set_axis(["estimate", "lower", "upper"], axis=1)
    yield Answer.of(on_the_scale_of_coef(cell, table), true_effects(cell, table.index))


@question(
    "profile_intervals",
    applies=both(has_ratios, lambda cell: cell.law.kind != "states"),
    repeated=True,
)
def profile_limits(cell):
    table = stats.profile_intervals(cell.estimator, cell.X, cell.y)
    found = table[["coef", "lower", "upper"]].to_numpy().T * per_year(cell)
    yield Answer.of(tuple(found), true_effects(cell, table.index))


@question("wald_test", "likelihood_ratio_test", applies=has_errors, repeated=True)
def tests_of_no_effect(cell):
    move = (0, 1) if cell.model.is_multi_state else "01"
    label = (move, "noise") if cell.law.kind == "states" else "noise"
    found = [stats.wald_test(cell.fitted, label).pvalue]
    if has_ratios(cell):
        found.append(stats.likelihood_ratio_test(cell.estimator, cell.X, cell.y, label).pvalue)
    yield PValues(np.array(found))


@question(
    "proportional_hazards_test",
    applies=both(
        has_errors,
        law_is("hazards", "odds", "states", "counts"),
        lambda cell: "baseline" in cell.model.parameters,
    ),
    may_speak=both(is_blind, law_is("states")),  # it refits with a sieve
    repeated=True,
)
def test_of_proportionality(cell):
    table = stats.proportional_hazards_test(cell.estimator, cell.X, cell.y, cell.weight)
    yield PValues(table["pvalue"].to_numpy())


@question("constant_rate_test", applies=both(is_multi_state, has_errors), repeated=True)
def test_of_a_constant_rate(cell):
    """Only the rate of death after progression is constant."""
    table = stats.constant_rate_test(cell.estimator, cell.X, cell.y, cell.weight)
    yield PValues(table["pvalue"].to_numpy()[2:])


@question(
    "additive_effect_test",
    applies=lambda cell: isinstance(cell.model.estimator, ic.CoxAalenIC),
    repeated=True,
)
def test_of_an_additive_effect(cell):
    model = clone(cell.estimator).set_params(additive="noise")
    table = stats.additive_effect_test(model, cell.X, cell.y, "zero", cell.weight)
    yield PValues(table["pvalue"].to_numpy())


@question(
    "mean_function_test",
    applies=both(law_is("counts"), lambda cell: cell.model.alone),
    repeated=True,
)
def test_of_a_mean(cell):
    truth = cell.law.cumulative(cell.subject, cell.times[0]).mean()
    yield PValues(
        np.array([stats.mean_function_test(cell.fitted, cell.times[0] * cell.unit, truth).pvalue])
    )


@question("influence", applies=has_errors)
def influence(cell):
    """Against a refit with less weight on every tenth row, in standard errors.

    Weights also move a smooth fit's knots, and a smaller change would magnify that.
    """
    fitted, out = cell.fitted, np.arange(len(cell.y)) % 10 == 0
    moves = stats.influence(cell.estimator, cell.X, cell.y, cell.weight)
    refit, kind = clone(cell.estimator), getattr(fitted, "baseline_", None)
    if kind == "sieve":
        refit.set_params(knots=fitted.knots_)
    elif kind == "smooth" or (isinstance(kind, dict) and "smooth" in kind.values()):
        refit.set_params(smoothing=fitted.smoothing_)
    with warnings.catch_warnings(action="ignore"):  # of the fractions
        refit.fit(cell.X, cell.y, (1 if cell.weight is None else cell.weight) * (1 - out / 4))
    table = fitted.summary()
    change, errors = 4 * (table["coef"] - refit.summary()["coef"]), table["standard_error"]
    yield Answer.of(moves[out].sum() / errors, change / errors, 0.05)


@question("marginal_contrast", applies=has_covariates, may_speak=is_blind, repeated=True)
def contrasts(cell):
    """Over 200 of the people, with any exposure held off, as it is at the start."""
    people, horizon = cell.people[:200], cell.times[1]
    weight = None if cell.weight is None else cell.weight[:200]
    arms = [people.assign(arm=arm, change=cell.design.cut or np.inf) for arm in (0, 1)]
    if cell.law.kind == "counts":
        measures, given = {"mean": lambda own: cell.law.cumulative(own, horizon)[:, 0]}, {}
    else:
        measures, given = (
            {
                "survival": lambda own: cell.law.survival(own, horizon, cell.start)[:, 0],
                "restricted_mean": lambda own: cell.law.area(own, horizon, cell.start),
            },
            options(cell),
        )
    for measure, each in measures.items():
        table = stats.marginal_contrast(
            cell.fitted,
            cell.X[:200],
            "arm",
            times=[horizon * cell.unit],
            measure=measure,
            level=level_of(cell),
            sample_weight=weight,
            trajectories="hold",
            **given,
        )
        control, treated = (np.average(each(own), weights=weight) for own in arms)
        found = np.column_stack([table.iloc[0, :3], table.iloc[1, 3:]])
        found = found / (cell.unit if measure == "restricted_mean" else 1)
        error = curve_error(cell) * max(2 * control, 1)
        yield Answer.of(
            tuple(found) if level_of(cell) else found[0], [control, treated - control], error
        )


@question(
    "marginal_contrast", applies=both(has_errors, lambda cell: cell.design.exposure), repeated=True
)
def contrasts_along_the_exposure(cell):
    people, horizon = cell.people[:200], cell.times[1]
    given = {"times": [horizon * cell.unit], "level": level_of(cell), "trajectories": "follow"}
    given |= {} if cell.law.kind == "counts" else options(cell)
    table = stats.marginal_contrast(cell.fitted, cell.X[:200], "arm", **given)
    each = cell.law.cumulative if cell.law.kind == "counts" else cell.law.survival
    truth = np.array([each(people.assign(arm=arm), horizon).mean() for arm in (0, 1)])
    found = table.iloc[:, :3].to_numpy().T
    error = curve_error(cell) * np.maximum(2 * truth, 1)
    yield Answer.of(tuple(found) if level_of(cell) else found[0], truth, error)


@question(
    "group_table",
    applies=with_groups("hazards", "states"),
    may_speak=lambda cell: is_blind(cell) or is_uneven(cell),
    repeated=True,
)
def table_of_arms(cell):
    horizon, arms = cell.times[1], [cell.law.population(arm) for arm in (0, 1)]
    table = stats.group_table(
        cell.y, cell.X["arm"], horizon=horizon * cell.unit, **cell.given, **survey(cell)
    )

    def columns(name):
        return table[[name, f"{name}_lower", f"{name}_upper"]].to_numpy().T / cell.unit

    means = np.array([area(cell, horizon, own) for own in arms])
    yield Answer.of(tuple(columns("restricted_mean")), means)
    yield Answer.of(tuple(columns("difference")[:, 1]), means[1] - means[0])
    grid = np.linspace(cell.start, horizon + 0.5, 400)
    curve = survival(cell, grid, arms[0])
    if curve[-1] < 0.45:
        slack = cell.design.spacing * (cell.law.kind != "states")
        yield Answer.of(tuple(columns("median")[:, 0]), np.interp(-0.5, -curve, grid), slack=slack)


@question(
    "logrank_test", applies=with_groups("hazards", "states"), may_speak=is_uneven, repeated=True
)
def logrank(cell, baseline="step"):
    """Within arms, since dropout may depend on the arm."""
    strata = cell.X[["arm", "site"] if "site" in cell.X else ["arm"]]
    given = {"strata": strata, "baseline": baseline, **survey(cell)}
    found = [
        stats.logrank_test(cell.y, cell.X["noise"], **stress, **given).pvalue
        for stress in ({}, {"rho": 1}, {"gamma": 1})
    ]
    yield PValues(np.array(found))


@question("logrank_test", applies=with_groups("hazards", "states"), repeated=True)
def smooth_logrank(cell):
    yield from logrank(cell, "smooth")


@question("panel_count_test", applies=with_groups("counts"), may_speak=is_uneven, repeated=True)
def counts_by_group(cell, baseline="step"):
    control = (cell.X["arm"] == 0).to_numpy()
    design = {
        name: own if name == "weight_type" else own[control] for name, own in survey(cell).items()
    }
    groups = cell.X["noise"][control]
    found = stats.panel_count_test(cell.y[control], groups, baseline=baseline, **design)
    yield PValues(np.array([found.pvalue]))


@question("panel_count_test", applies=with_groups("counts"), repeated=True)
def smooth_counts_by_group(cell):
    yield from counts_by_group(cell, "smooth")


@question(
    "from_illness_death",
    applies=with_groups("states"),
    may_speak=lambda cell: not cell.design.exact,
)
def progression_free_as_one_event(cell):
    horizon, y = cell.times[1], ic.IntervalSurv.from_illness_death(cell.y)
    table = stats.group_table(
        y, cell.X["arm"], horizon=horizon * cell.unit, **cell.given, **survey(cell)
    )
    found = table.filter(like="restricted_mean").iloc[0] / cell.unit
    yield Answer.of(tuple(found), area(cell, horizon, cell.law.population(0)))
