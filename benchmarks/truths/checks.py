"""Questions about scores, checks and pictures. Under a right model, a check must find no fault."""

import numpy as np
from matplotlib.figure import Figure
from scipy.special import gammaln, kl_div, xlogy

from benchmarks.truths.answers import (
    Answer,
    PValues,
    both,
    has_covariates,
    has_times,
    is_blind,
    is_uneven,
    law_is,
    question,
)
from benchmarks.truths.inference import (
    has_arm_effect,
    has_errors,
    per_year,
    survey,
    true_effects,
    with_groups,
)
from benchmarks.truths.laws import PROGRESSING
from benchmarks.truths.predictions import curve_error, first_event, options, survival
from icsurv import metrics, plot, stats

_MOST_PAIRED = 1500


def axes():
    return Figure().subplots()


def height(cell, line, times):
    return np.interp(np.asarray(times) * cell.unit, *line.get_data())


def scored(cell, name, rows=slice(None), **arguments):
    weight = None if cell.weight is None else cell.weight[rows]
    X = None if cell.X is None else cell.X[rows]
    if cell.model.is_multi_state:
        arguments |= first_event(cell)
    return metrics.get_scorer(name, **arguments)(cell.fitted, X, cell.y[rows], weight)


def held_at_entry(cell):
    """The people as a forecast at entry sees them."""
    return cell.people.assign(change=cell.design.cut or np.inf)


def known_order(cell, risk):
    """The concordance of the first people, by looking at every pair."""
    y, risk = cell.seen[:_MOST_PAIRED], risk[:_MOST_PAIRED]
    weight = cell.people["weight"].to_numpy()[:_MOST_PAIRED]
    right = (
        np.minimum(y["right"], np.where(y["death"], y["time"], np.inf))
        if cell.law.kind == "states"
        else y["right"]
    )
    if cell.law.kind == "states":
        ill, wait = y["right"] < np.inf, y["time"] - y["left"]
        usual = np.quantile((y["right"] - y["left"])[ill], 0.9, method="inverted_cdf")
        right = np.where(~ill & (wait > usual * (1 + 1e-9)), np.inf, right)
    pairs = (
        (right[:, None] <= y["left"]) & (right[:, None] > y["entry"]) & ~np.eye(len(y), dtype=bool)
    )
    agree = (risk[:, None] > risk) + (risk[:, None] == risk) / 2
    return weight @ (pairs * agree) @ weight / (weight @ pairs @ weight)


@question("concordance_index", applies=both(has_times, has_covariates))
def concordance(cell):
    risk = cell.law.cumulative(held_at_entry(cell), cell.times[1])[:, 0]
    truth, first = known_order(cell, risk), slice(_MOST_PAIRED)
    yield Answer.of(scored(cell, "concordance_index", first), truth, 2 * cell.error)
    weight = cell.people["weight"][first]
    yield Answer.of(metrics.concordance_index(cell.seen[first], risk[first], weight), truth, 1e-9)


def _hidden_scores(cell, chances, horizon, counted=True):
    """The Brier score and the AUC, from the hidden times."""
    free, weight = (
        cell.people["event"].to_numpy() > horizon,
        cell.people["weight"].to_numpy() * counted,
    )
    rank = np.unique(chances, return_inverse=True)[1]
    cases, controls = np.bincount(rank, weight * ~free), np.bincount(rank, weight * free)
    area = controls @ (cases.cumsum() - cases / 2) / (cases.sum() * controls.sum())
    return (
        np.average((free - chances) ** 2, weights=weight),
        area,
        min(free.mean(), 1 - free.mean()),
    )


@question(
    "get_scorer",
    "brier_score",
    "integrated_brier_score",
    "cumulative_dynamic_auc",
    applies=both(has_times, has_covariates),
)
def brier_and_auc(cell):
    """At a horizon since entry. The model's scores are held against those of the true curves."""
    entry, horizon = cell.people["entry"].to_numpy(), 3.0 if cell.start else cell.times[0]
    chances = cell.law.survival(held_at_entry(cell), entry[:, None] + horizon, entry[:, None])[:, 0]
    brier, area, share = _hidden_scores(cell, chances, entry + horizon)
    when = {"times": [horizon * cell.unit], "since_entry": True}
    area_error = cell.error / (2 * share) ** 0.5
    yield Answer.of(-scored(cell, "neg_brier_score", **when), brier, cell.error / 2)
    yield Answer.of(scored(cell, "cumulative_dynamic_auc", **when), area, area_error)
    when["times"] = np.array([0.999, 1.001]) * horizon * cell.unit
    found = metrics.integrated_brier_score(
        cell.seen,
        np.column_stack([chances] * 2),
        sample_weight=cell.weight,
        endpoint="progression_free",
        **when,
    )
    yield Answer.of(found, brier, cell.error / 2)


@question(
    "brier_score", applies=with_groups("hazards", "states"), may_speak=lambda cell: bool(cell.start)
)
def brier_at_one_time(cell):
    """Of curves that are too low, and so cannot help to fill in what was not seen."""
    entry, time = cell.people["entry"].to_numpy(), cell.times[1]
    chances = (
        cell.law.survival(held_at_entry(cell), np.maximum(entry, time)[:, None], entry[:, None])[
            :, 0
        ]
        ** 2
    )
    truth = _hidden_scores(cell, chances, time, entry <= time)[0]
    yield Answer.of(
        metrics.brier_score(
            cell.y, chances, [time * cell.unit], cell.weight, endpoint="progression_free"
        ),
        truth,
        cell.error,
    )


def _true_log_likelihoods(cell):
    law, people, y = cell.law, cell.people, cell.seen
    if law.kind == "counts":
        new, means = _true_counts(cell)
        return (xlogy(new, means) - means - gammaln(new + 1)).sum(axis=1)
    entry, left, right = (y[name][:, None] / cell.unit for name in ("entry", "left", "right"))
    left = np.maximum(left, entry)
    if law.kind != "states":
        later = np.where(right < np.inf, law.survival(people, np.minimum(right, 1e3), entry), 0)
        return np.log(law.survival(people, left, entry) - later)[:, 0]
    time, died, dying = (
        y["time"][:, None] / cell.unit,
        y["death"][:, None],
        law.dying(people)[:, None],
    )
    edges = left + (np.minimum(right, time) - left) * np.linspace(0, 1, 41)
    after = np.exp(-dying * (time - (edges[:, 1:] + edges[:, :-1]) / 2)) * dying**died
    ill = PROGRESSING * (-np.diff(law.survival(people, edges, entry)) * after).sum(axis=1)
    well = law.survival(people, time, entry) * ((1 - PROGRESSING) * law.rate(people, time)) ** died
    return np.log(ill + (well * np.isinf(right))[:, 0])


def _true_counts(cell):
    """The counts between visits and their true means, padded with zeros."""
    width = max(map(len, cell.y["times"]))
    times, counts = (
        np.array([np.pad(own, (0, width - len(own)), "edge") for own in cell.y[name]])
        for name in ("times", "counts")
    )
    return np.diff(counts), np.diff(cell.law.cumulative(cell.people, times / cell.unit)).clip(0)


@question(
    "score", "log_likelihood", applies=both(has_covariates, lambda cell: not cell.design.exact)
)
def log_likelihood(cell):
    truth = np.average(_true_log_likelihoods(cell), weights=cell.weight)
    deaths = np.average(cell.seen["death"], weights=cell.weight) if cell.law.kind == "states" else 0
    found = cell.fitted.score(cell.X, cell.y, cell.weight) + deaths * np.log(cell.unit)
    yield Answer.of(found, truth, cell.error)
    if cell.law.kind == "hazards":
        grid = np.linspace(cell.design.origin, cell.design.beyond, 300)[1:]
        curves = cell.law.survival(cell.people, grid)
        yield Answer.of(
            metrics.log_likelihood(cell.y, cell.y, curves, grid * cell.unit, cell.weight),
            truth,
            cell.error,
        )


@question("panel_deviance", "panel_squared_error", applies=both(law_is("counts"), has_covariates))
def scores_of_counts(cell):
    (new, means), weight = _true_counts(cell), cell.people["weight"]
    deviance = 2 * np.average(kl_div(new, means).sum(axis=1), weights=weight)
    yield Answer.of(-scored(cell, "neg_panel_deviance"), deviance, 2 * cell.error)
    own = [
        np.append(0, row.cumsum())[: len(times)]
        for row, times in zip(means, cell.y["times"], strict=True)
    ]
    squares = [
        ((counts - mean) ** 2).sum() for counts, mean in zip(cell.y["counts"], own, strict=True)
    ]
    truth = weight @ np.array(squares) / (weight @ np.array(list(map(len, own))))
    yield Answer.of(metrics.panel_deviance(cell.y, own, weight), deviance, 1e-9)
    yield Answer.of(metrics.panel_squared_error(cell.y, own, weight), truth, 1e-9)


@question("martingale_residuals", applies=has_covariates)
def residuals(cell):
    """Their mean is 0 among those with a high z too."""
    high = (cell.people["z"] > 0).to_numpy()
    found = stats.martingale_residuals(cell.fitted, cell.X, cell.y)[high]
    mean = np.average(found, axis=0, weights=cell.people["weight"][high])
    yield Answer.of(mean, 0 * mean, 3 * cell.error * found.std(axis=0))


def _gap_error(cell):
    """The observed curve is a step, whatever the model's is."""
    error = cell.design.noise * (0.5 / len(cell.y) ** 0.5 + 0.05 / len(cell.y) ** (1 / 3))
    return error * (1 + 5 * (cell.law.kind == "counts"))


def has_selected_clusters(cell):
    return cell.model.has_frailty and cell.law.kind == "hazards" and cell.design.entry[1] > 0


@question(
    "observed_expected",
    applies=lambda cell: cell.model.estimator is not None,
    may_speak=has_selected_clusters,
)
def observed_expected(cell):
    table = stats.observed_expected(
        cell.fitted, cell.X, cell.y, cell.times * cell.unit, cell.weight
    )
    yield Answer.of(table["observed"], table["expected"], _gap_error(cell))


def can_be_diagnosed(cell):
    """Learners are refused."""
    model = cell.model
    return "variance" in model.parameters or model.alone


def _diagnosis(cell):
    """The whole table is one test, whose p-value is the least adjusted one."""
    table = stats.diagnose(cell.estimator, cell.X, cell.y, sample_weight=cell.weight)
    # Uneven visits do break an assumption of a step.
    is_true = (table["check"] != "visit_times").to_numpy() | (not cell.design.uneven)
    yield PValues(np.array([table["p_value"].to_numpy()[is_true].min(initial=1)]))


@question("diagnose", applies=can_be_diagnosed, may_speak=has_selected_clusters, repeated=True)
def diagnosis(cell):
    yield from _diagnosis(cell)


@question("diagnose", applies=can_be_diagnosed, repeated=True, of_graphs=True)
def diagnosis_of_moves(cell):
    yield from _diagnosis(cell)


@question("plot.observed_expected", "plot.risk_groups", applies=has_covariates, may_speak=is_blind)
def pictures_of_agreement(cell):
    for draw in (plot.observed_expected, plot.risk_groups):
        lines = draw(cell.fitted, cell.X, cell.y, sample_weight=cell.weight, ax=axes()).lines
        found = [height(cell, line, cell.times) for line in lines]
        yield Answer.of(found[1::2], found[::2], 2 * _gap_error(cell))


@question("plot.calibration", applies=both(has_times, has_covariates))
def calibration(cell):
    ax = plot.calibration(
        cell.fitted,
        cell.X,
        cell.y,
        cell.times[1] * cell.unit,
        n_groups=2,
        sample_weight=cell.weight,
        ax=axes(),
    )
    expected, observed = ax.lines[0].get_data()
    limits = np.array(ax.collections[0].get_segments())[..., 1].T
    # The limits take the model as known, which a step is not.
    yield Answer.of((observed, *limits), expected, slack=cell.error * cell.model.is_step)


@question(
    "plot.cox_snell",
    applies=both(has_times, has_covariates, lambda cell: not cell.model.is_step),
    may_speak=is_blind,
)
def cox_snell(cell):
    ax = plot.cox_snell(
        cell.fitted, cell.X, cell.y, level=None, sample_weight=cell.weight, ax=axes()
    )
    residuals, hazard = ax.lines[1].get_data()
    middle = (residuals[np.isnan(hazard)].max(initial=0) + ax.get_xlim()[1]) / 2
    found = np.interp(middle, residuals, hazard)
    yield Answer.of(np.exp(-found), np.exp(-middle), _gap_error(cell))


@question(
    "plot.survival_curves",
    "plot.hazard_curves",
    "plot.mean_curves",
    "plot.state_probabilities",
    "plot.regression_functions",
    applies=lambda cell: cell.model.estimator is not None,
)
def pictures_of_curves(cell):
    """Each is right where it is asked about, and stops short of time that the data do not reach."""
    fitted, kind, error = cell.fitted, cell.law.kind, 2 * curve_error(cell)
    rows = None if cell.rows is None else cell.rows[:1]
    if kind == "counts":
        line = plot.mean_curves(fitted, rows, ax=axes()).lines[0]
        truth = cell.law.cumulative(cell.subject, cell.times).mean(axis=0)
        error *= max(truth.max(), 1)
    else:
        line, truth = (
            plot.survival_curves(fitted, rows, ax=axes(), **options(cell)).lines[0],
            survival(cell, cell.times),
        )
    yield Answer.of(height(cell, line, cell.times), truth, error)
    lines = [line]
    if kind == "states":
        band = plot.state_probabilities(fitted, rows, ax=axes(), **cell.given).collections[0]
        time, top = band.get_paths()[0].vertices.T
        order = np.argsort(time[top > 0])
        yield Answer.of(
            np.interp(cell.times * cell.unit, time[top > 0][order], top[top > 0][order]),
            truth,
            error,
        )
    if getattr(fitted, "baseline_", None) == "smooth":
        lines += plot.hazard_curves(fitted, rows, ax=axes()).lines[:1]
        rate = cell.law.rate(cell.subject, cell.times[:1] - 0.1)[0] * (
            PROGRESSING if kind == "states" else 1
        )
        yield Answer.of(height(cell, lines[-1], cell.times[:1] - 0.1) * cell.unit, rate, 2 * error)
    if hasattr(fitted, "cumulative_regression_functions") and not cell.disguise.shift:
        lines += plot.regression_functions(fitted, ["baseline"], ax=axes()).lines[-1:]
    if not cell.model.alone:
        last = max(own.get_xdata().max() for own in lines)
        yield Answer.of(last < cell.design.beyond * cell.unit, 1)


@question("plot.survival_by_group", applies=with_groups("hazards", "states"), may_speak=is_uneven)
def picture_of_arms(cell):
    ax = plot.survival_by_group(cell.y, cell.X["arm"], ax=axes(), **cell.given, **survey(cell))
    for arm, line in enumerate(ax.lines):
        truth = survival(cell, cell.times, cell.law.population(arm))
        yield Answer.of(height(cell, line, cell.times), truth, 2 * _gap_error(cell))


@question("plot.effect_curve", applies=has_arm_effect)
def effect_curve(cell):
    """Along the arm as if it were a dose, on the first transition and in the first period."""
    X = cell.X.assign(arm=np.linspace(0, 1, len(cell.X)))
    dose, found = (
        plot.effect_curve(cell.fitted, X, "arm", reference=0, ax=axes()).lines[1].get_data()
    )
    table = cell.fitted.summary()
    first = table[["arm" in str(label) for label in table.index]][:1]
    found = found * cell.unit if cell.law.kind == "additive" else np.log(found)
    error = first["standard_error"].item() * per_year(cell)
    yield Answer.of(found[-1] / dose[-1], true_effects(cell, first.index), error)


@question("plot.forest", applies=has_errors)
def forest(cell):
    ax = plot.forest(cell.fitted, ax=axes())
    found = np.array(
        [ax.lines[1].get_xdata(), *np.array(ax.collections[0].get_segments())[..., 0].T]
    )
    found = found * cell.unit if cell.law.kind == "additive" else np.log(found)
    yield Answer.of(tuple(found), true_effects(cell, cell.fitted.summary().index))
