"""Questions about counts that death ends."""

import numpy as np

from benchmarks.truths.answers import LEVEL, Answer, question
from benchmarks.truths.tables import ask, columns
from icsurv import stats


def has_deaths(cell):
    return cell.model.deaths


@question("frailty_summary", applies=has_deaths, repeated=True)
def frailty_power(cell):
    table = cell.fitted.frailty_summary(LEVEL)
    yield Answer.of(tuple(table[["power", "power_lower", "power_upper"]]), cell.design.power)


@question("predict_table", applies=has_deaths, repeated=True)
def mean_until_death(cell):
    truth = [cell.law.until_death(cell.subject, time)[0] for time in cell.times]
    yield Answer.of(columns(ask(cell, "mean_until_death", cell.times)), truth)


@question("marginal_contrast", applies=has_deaths, repeated=True)
def contrasts_until_death(cell):
    """Of the mean count, and of the risk of death."""
    people, horizon = cell.people[:5], cell.times[1]
    table = stats.marginal_contrast(
        cell.fitted,
        cell.X[:5],
        "arm",
        values=[0, 1],
        times=[horizon * cell.unit],
        measure="mean_until_death",
    )
    arms = [cell.law.until_death(people.assign(arm=arm), horizon) for arm in (0, 1)]
    for name, truth in zip(
        ["difference", "death_difference"], np.diff(arms, axis=0)[0], strict=True
    ):
        yield Answer.of(tuple(table.iloc[1][[name, f"{name}_lower", f"{name}_upper"]]), truth)
