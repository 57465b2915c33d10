"""The grid's questions that have limits or p-values, and some that only many samples can answer."""

import numpy as np
from sklearn.base import clone

from benchmarks.truths.answers import Answer, PValues
from benchmarks.truths.judge import QUESTIONS
from benchmarks.truths.tables import log_ratio
from icsurv import stats


def _limits_of_the_mean(cell, method):
    model = clone(cell.estimator).set_params(random_state=0).fit(cell.X, cell.y)
    table = model.confidence_interval(cell.times[:1], method=method)
    truth = cell.law.cumulative(cell.subject, cell.times[:1]).mean()
    yield Answer.of(tuple(table.to_numpy().T), truth)


def wald_limits_of_the_mean(cell):
    yield from _limits_of_the_mean(cell, "wald")


def subsampled_limits_of_the_mean(cell):
    yield from _limits_of_the_mean(cell, "subsampling")


def test_of_no_frailty(cell):
    """The subjects are independent, so any grouping of them has a variance of 0."""
    model = clone(cell.estimator).set_params(frailty="gamma", cluster="village")
    model.fit(cell.X.assign(village=np.arange(len(cell.X)) // 4), cell.y)
    yield PValues(np.array([model.frailty_summary()["p_value"]]))


def limits_from_draws(cell):
    function, truth = log_ratio(cell)
    seed = int(1e6 * abs(cell.fitted.log_likelihood_)) % 2**31
    found = [function(fit) for fit in stats.draw(cell.fitted, 119, random_state=seed)]
    # The third from each end of 119 leaves 2.5% outside.
    yield Answer.of((function(cell.fitted), *np.sort(found, axis=0)[[2, -3]]), truth)


ASKED = {name: question.ask for name, question in QUESTIONS.items() if question.repeated} | {
    ask.__name__: ask
    for ask in (
        wald_limits_of_the_mean,
        subsampled_limits_of_the_mean,
        test_of_no_frailty,
        limits_from_draws,
    )
}
