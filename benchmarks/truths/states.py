"""Questions about any graph: one with recovery, and those of hidden states and prompted visits."""

import numpy as np
import pandas as pd
from scipy.linalg import expm
from sklearn.base import clone

from benchmarks.truths.answers import LEVEL, Answer, PValues, both, question
from benchmarks.truths.checks import axes
from benchmarks.truths.graphs import ERRORS, ON_ODDS, VISIT_RATES
from benchmarks.truths.predictions import first_row
from icsurv import MultiStateSurv, metrics, plot, stats


def of_graphs(*names, applies=lambda cell: True, **options):
    return question(*names, applies=applies, of_graphs=True, **options)


def is_plain(cell):
    return not cell.design.hidden


def is_misread(cell):
    return cell.design.hidden == "misread"


def is_prompted(cell):
    return cell.design.hidden == "prompted"


def is_constant(cell):
    return cell.model.parameters["baseline"] == "constant"


def ask(cell, method, *arguments, factor=1.0, **options):
    return first_row(
        getattr(cell.fitted, method)(cell.rows, *arguments, level=LEVEL, **options), factor
    )


def durations(cell, people, horizon):
    grid = np.linspace(cell.start, horizon, 61)
    return np.trapezoid(cell.law.chances(people, grid, cell.start), grid, axis=1)


def true_rates(cell, time):
    """The subject's, in the order of `graph_`."""
    speed = (cell.law.clock(time + 1e-6) - cell.law.clock(time)) / 1e-6
    return np.append(cell.law.own_rates(cell.subject) * speed, VISIT_RATES[: 2 * is_prompted(cell)])


@of_graphs("summary", repeated=True)
def effects_on_moves(cell):
    table, law = cell.fitted.summary(LEVEL), cell.law
    by_label = {str(pair): pair for pair in cell.fitted.graph_}
    truth = []
    for move, column in table.index:
        pair = by_label[str(move)]
        acts = column in law.effects and pair in law.pairs
        truth.append(law.effects[column][law.pairs.index(pair)] if acts else 0)
    yield Answer.of(tuple(np.log(table.iloc[:, 2:5].to_numpy().T)), truth)


@of_graphs("wald_test", "likelihood_ratio_test", repeated=True)
def tests_of_no_effect_on_moves(cell):
    wald = stats.wald_test(cell.fitted, "noise")
    ratio = stats.likelihood_ratio_test(cell.estimator, cell.X, cell.y, "noise")
    yield PValues(np.array([wald.pvalue, ratio.pvalue]))


@of_graphs(
    "predict_state_probabilities",
    "predict_restricted_mean_times",
    "predict_cumulative_incidence",
    repeated=True,
)
def occupancy(cell):
    law, times = cell.law, cell.times * cell.unit
    for state in sorted({source for source, _ in law.pairs}):
        found = ask(cell, "predict_state_probabilities", times, state=state, **cell.given)
        yield Answer.of(found, law.chances(cell.subject, cell.times, cell.start, state=state))
    found = ask(
        cell, "predict_restricted_mean_times", times[1:], factor=1 / cell.unit, **cell.given
    )
    yield Answer.of(found, durations(cell, cell.subject, cell.times[1]))
    found = ask(cell, "predict_cumulative_incidence", times[1:], **cell.given)
    truth = [law.chances(cell.subject, cell.times[1], cell.start, [s])[0, 0, s] for s in law.states]
    yield Answer.of(tuple(own[0, 1:] for own in found), truth[1:])


@of_graphs(
    "predict_survival_function",
    "predict_cumulative_hazard_function",
    "predict_quantile",
    repeated=True,
)
def endpoints(cell):
    """Of death, and of the first move."""
    for endpoint in (cell.law.states[-1:], cell.law.states[1:]):
        given, times = {"endpoint": endpoint, **cell.given}, cell.times * cell.unit
        risk = cell.law.chances(cell.subject, cell.times, cell.start, endpoint)[0][:, endpoint]
        risk = risk.sum(axis=1)
        yield Answer.of(ask(cell, "predict_survival_function", times=times, **given), 1 - risk)
        found = ask(cell, "predict_cumulative_hazard_function", times=times, **given)
        yield Answer.of(found, -np.log1p(-risk))
        found = ask(cell, "predict_quantile", risk[0], factor=1 / cell.unit, **given)
        yield Answer.of(found, cell.times[0])


@of_graphs("predict_hazard_function", "predict_cumulative_intensities", repeated=True)
def rates_of_moves(cell):
    time, law = cell.times[0] - 0.1, cell.law
    found = ask(cell, "predict_hazard_function", times=[time * cell.unit], factor=cell.unit)
    yield Answer.of(found, true_rates(cell, time))
    found = cell.fitted.predict_cumulative_intensities(cell.rows, cell.times * cell.unit)
    truth = law.own_rates(cell.subject)[0] * np.diff(law.clock(cell.times))
    # Where few are in a state, even moves with exact times would leave more than the usual error.
    sources = [source for source, _ in law.pairs]
    share = law.chances(cell.subject, cell.times.mean(), cell.start)[0, 0, sources]
    error = np.maximum(6 * cell.error, (len(cell.people) * share) ** -0.5) * truth**0.5
    yield Answer.of(np.diff(found[0], axis=0)[0, : len(truth)], truth, error)


@of_graphs("predict_sojourn_times", applies=is_constant, repeated=True)
def sojourns(cell):
    found = ask(cell, "predict_sojourn_times", factor=1 / cell.unit)
    leaving = -cell.law.generators(cell.subject)[0].diagonal()
    yield Answer.of(tuple(own[:-1] for own in found), 1 / leaving[:-1])


def is_renewed(cell):
    return cell.model.law == "relapses"


def has_lifetimes(cell):
    """Whether the model holds for ever, and everyone dies in the end."""
    extends = cell.model.parameters["baseline"] in ("constant", "weibull", "gompertz")
    return extends and is_plain(cell) and cell.law.clock(1e3) > 30


@of_graphs("predict_lifetime", applies=has_lifetimes, repeated=True)
def life_expectancies(cell):
    if is_renewed(cell):
        years = cell.law.years_to_come(cell.subject)
    else:
        grid = cell.start + 150 * np.linspace(0, 1, 400) ** 2
        years = np.trapezoid(
            cell.law.chances(cell.subject, grid, cell.start)[0, :, :2], grid, axis=0
        )
    table = cell.fitted.predict_lifetime(cell.rows, level=LEVEL, **cell.given)[:3]
    found = table[["estimate", "lower", "upper"]].to_numpy().T / cell.unit
    yield Answer.of(tuple(found), [years.sum(), *years])


@of_graphs("predict_hazard_function", applies=is_renewed, repeated=True)
def rates_in_a_stay(cell):
    shapes, time = np.array(cell.law.shapes), 0.8
    found = ask(cell, "predict_hazard_function", times=[time * cell.unit], factor=cell.unit)
    yield Answer.of(found, cell.law.own_rates(cell.subject)[0] * shapes * time ** (shapes - 1))


@of_graphs("marginal_contrast", repeated=True)
def contrasts_of_states(cell):
    """The chance of being ill and the time spent so, over 50 of the people."""
    horizon, arms = cell.times[1], [cell.people[:50].assign(arm=arm) for arm in (0, 1)]
    truths = {
        "survival": [cell.law.chances(own, horizon, cell.start)[:, 0, 1].mean() for own in arms],
        "restricted_mean": [durations(cell, own, horizon)[:, 1].mean() for own in arms],
    }
    for measure, (control, treated) in truths.items():
        given = {"times": [horizon * cell.unit], "measure": measure, "state": 1, **cell.given}
        table = stats.marginal_contrast(cell.fitted, cell.X[:50], "arm", **given)
        found = np.column_stack([table.iloc[0, :3], table.iloc[1, 3:]])
        found = found / (cell.unit if measure == "restricted_mean" else 1)
        yield Answer.of(tuple(found), [control, treated - control])


@of_graphs("constant_rate_test", applies=is_constant, repeated=True)
def test_of_constant_rates(cell):
    yield PValues(stats.constant_rate_test(cell.estimator, cell.X, cell.y)["pvalue"].to_numpy())


def _steps(cell):
    """Each row after a subject's first, the state before it, and the true chances given that."""
    rows = cell.visits.join(cell.visits.groupby("id").shift().add_prefix("last_")).dropna()
    elapsed = cell.law.clock(rows["time"].to_numpy()) - cell.law.clock(rows["last_time"].to_numpy())
    Q, before = cell.law.generators(cell.people)[rows["id"]], rows["last_state"].to_numpy(int)
    return rows, Q, expm(Q * elapsed[:, None, None])[np.arange(len(rows)), before]


def is_panel(cell):
    return is_plain(cell) and not cell.design.exact


@of_graphs("transition_counts", applies=is_panel)
def counts_of_moves(cell):
    """Among those who live to a visit, the law says how many are found ill."""
    rows, _, chances = _steps(cell)
    alive, found = (rows["state"] < 2).to_numpy(), stats.transition_counts(cell.y)
    ill = (chances[:, 1] / chances[:, :2].sum(axis=1))[alive]
    before = rows["last_state"].to_numpy(int)
    error = np.bincount(before[alive], ill * (1 - ill)) ** 0.5
    yield Answer.of(found[1], np.bincount(before[alive], ill), error)
    yield Answer.of(found[2], np.bincount(before[~alive]))


@of_graphs("score", applies=is_panel)
def likelihood_of_moves(cell):
    rows, Q, chances = _steps(cell)
    time, died = rows["time"].to_numpy(), (rows["state"] == 2).to_numpy()
    speed = (cell.law.clock(time + 1e-6) - cell.law.clock(time)) / 1e-6
    dying = (chances * Q[..., 2]).sum(axis=1) * speed
    terms = np.log(np.where(died, dying, chances[np.arange(len(rows)), rows["state"]]))
    found = cell.fitted.score(cell.X, cell.y) + died.sum() / len(cell.y) * np.log(cell.unit)
    yield Answer.of(found, terms.sum() / len(cell.y), cell.error)


@of_graphs("get_scorer", applies=both(is_plain, lambda cell: not cell.start))
def brier_of_death(cell):
    """Against the score of the true curves on the hidden paths."""
    horizon = cell.times[0]
    risk = cell.law.chances(cell.people, horizon)[:, 0, 2]
    scorer = metrics.get_scorer("neg_brier_score", times=[horizon * cell.unit], endpoint=2)
    truth = np.mean(((cell.states_at(horizon) == 2) - risk) ** 2)
    yield Answer.of(-scorer(cell.fitted, cell.X, cell.y), truth, cell.error / 2)


@of_graphs("observed_expected", applies=lambda cell: not cell.start)
def shares_of_states(cell):
    table = stats.observed_expected(cell.fitted, cell.X, cell.y, cell.times * cell.unit)
    first = np.reshape(cell.people.get("first", 0), (-1, 1, 1))
    well, ill = (cell.law.chances(cell.people, cell.times, state=state) for state in (0, 1))
    truth = np.where(first, ill, well).mean(axis=0)
    for column in ("observed", "expected"):
        yield Answer.of(table[column], truth, cell.error)


@of_graphs("misclassification_summary", applies=is_misread, repeated=True)
def error_rates(cell):
    table = cell.fitted.misclassification_summary(LEVEL)
    yield Answer.of(tuple(table[["estimate", "lower", "upper"]].to_numpy().T), ERRORS)


@of_graphs("odds_summary", applies=lambda cell: cell.design.hidden == "unequal", repeated=True)
def odds_ratios(cell):
    table = cell.fitted.odds_summary(LEVEL).drop("(intercept)", level="covariate")
    columns = ["odds_ratio", "odds_ratio_lower", "odds_ratio_upper"]
    yield Answer.of(tuple(np.log(table[columns]).to_numpy().T), ON_ODDS)


@of_graphs("decode", applies=lambda cell: "true" in cell.visits)
def true_states(cell):
    """Low and high chances are both calibrated, and the path errs as often as they say."""
    table, true = (
        cell.fitted.decode(cell.X, cell.y),
        cell.visits.query("time > 0")["true"].to_numpy(),
    )
    table = table[table.index.get_level_values("time") > 0]
    ill = table[1].to_numpy()
    for rows in (ill < 0.5, ill >= 0.5):
        yield Answer.of(ill[rows].mean(), true[rows].mean(), cell.error / 2)
    yield Answer.of((table["path"] != true).mean(), np.minimum(ill, 1 - ill).mean(), cell.error / 2)


def with_idle_visits(cell, rate, fall):
    """The target, with visits that ignore the state but are called prompted.

    Their rate falls by the factor exp(-fall) from the start of the study to its end.
    """
    rng, span = np.random.default_rng(len(cell.visits)), cell.visits.groupby("id")["time"]
    first, last = span.min().to_numpy(), span.max().to_numpy()
    who = np.arange(len(first)).repeat(rng.poisson(rate * (last - first)))
    when = rng.uniform(first[who], last[who])
    kept = rng.random(len(who)) < np.exp(-fall * (when - first.min()) / (last.max() - first.min()))
    who, when = who[kept], when[kept]
    extra = pd.DataFrame({"id": who, "time": when, "state": cell.states_at(when, who)})
    table = pd.concat([cell.visits.assign(prompted=False), extra.assign(prompted=True)])
    return MultiStateSurv.from_visits(
        table.assign(time=table["time"] * cell.unit),
        subject="id",
        time="time",
        state="state",
        exact=2,
        prompted="prompted",
    )[1]


@of_graphs("visit_rate_test", applies=both(is_constant, is_panel), repeated=True)
def test_of_visit_rates(cell):
    model = clone(cell.estimator).set_params(informative_visits=True)
    model.fit(cell.X, with_idle_visits(cell, 0.5, 0))
    yield PValues(np.array([stats.visit_rate_test(model).pvalue]))


@of_graphs("visit_rate_test", applies=both(is_constant, is_panel), repeated=True)
def test_of_falling_visit_rates(cell):
    sieves = {(0, 0): "sieve", (1, 1): "sieve"}
    model = clone(cell.estimator).set_params(informative_visits=True, baseline=sieves)
    model.fit(cell.X, with_idle_visits(cell, 1.0, 2.5))
    yield PValues(np.array([stats.visit_rate_test(model).pvalue]))


@of_graphs("visit_rate_test", applies=is_prompted)
def prompting_is_found(cell):
    yield Answer.of(stats.visit_rate_test(cell.fitted).pvalue < 1e-6, 1)


@of_graphs("plot.transition_graph", applies=both(is_plain, is_constant))
def picture_of_the_graph(cell):
    """Its numbers are the rates at the mean covariates, to three digits."""
    texts = [own.get_text() for own in plot.transition_graph(cell.fitted, ax=axes()).texts]
    found = np.array([float(text) for text in texts[len(cell.law.states) :] if text]) * cell.unit
    truth = cell.law.own_rates(cell.people[list(cell.law.effects)].mean().to_frame().T)[0]
    # Rounding differs with the unit of time, so only the verdict can be invariant.
    yield Answer.of(Answer.of(found, truth, 3 * cell.error * truth**0.5).is_right, 1)
