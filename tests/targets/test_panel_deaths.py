"""Tables of panel counts with deaths."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest

from icsurv import CoxPHIC, IllnessDeathSieve, PanelCountMean, PanelCounts
from icsurv._targets.panel import as_panel
from oracles.counts_and_death import NAMES, VISITS, Trial

ROWS = [
    ("a", 1, 2, 0),
    ("a", 1.5, None, 1),
    ("b", 1, 0, 0),
    ("b", 2, 1, 0),
    ("b", 3, None, 0),
    ("c", 0.4, None, 1),
    ("d", 1, 1, None),
    ("d", 1.2, 3, 1),
    ("e", 2, 1, 0),
    ("e", 2, None, 1),
]


def read(rows=ROWS, **options):
    table = pd.DataFrame(rows, columns=["id", "t", "n", "dead"])
    return PanelCounts.from_visits(table.sample(frac=1, random_state=0), **NAMES | options)[1]


@pytest.mark.parametrize(
    "carry", [lambda y: y, np.copy, copy.deepcopy, lambda y: pickle.loads(pickle.dumps(y))]
)
def test_the_target_holds_each_end_and_death(carry):
    y = carry(read())
    assert y.dtype.names == ("times", "counts", "end", "died")
    assert y["end"].tolist() == [1.5, 3, 0.4, 1.2, 2]
    assert y["died"].tolist() == [True, False, True, True, True]
    assert [own.tolist() for own in y["times"]] == [[1], [1, 2], [0], [1, 1.2], [2]]
    assert [own.tolist() for own in y["counts"]] == [[2], [0, 1], [0], [1, 4], [1]]
    some = as_panel(y[[3, 1]])
    assert (some.end.tolist(), some.died.tolist()) == ([1.2, 3], [True, False])


def test_one_who_dies_before_any_visit_is_followed_from_entry():
    y = read(entry=0.25)
    assert (y["times"][2].tolist(), y["entry"][2], y["end"][2]) == ([0.25], 0.25, 0.4)


def test_a_target_without_deaths_keeps_its_fields_and_is_told_of_them():
    assert read(ROWS[2:4], death=None).dtype == np.dtype([("times", "O"), ("counts", "O")])
    with pytest.raises(ValueError, match=r"leave its count missing.*death="):
        read(death=None)


@pytest.mark.parametrize(
    ("row", "options", "message"),
    [
        (("a", 2, 0, 0), {}, "marks a death before the last row for subject 'a'"),
        (("b", 1.5, None, 0), {}, "missing before the last row for subject 'b'"),
        (("b", None, None, 0), {}, "no time for subject 'b'"),
        (("f", 1, 0, None), {}, "'dead' is not 0 or 1"),
        (("f", 1, 0, 2), {}, "'dead' is not 0 or 1"),
        (("f", 0, None, 1), {}, "very start of follow-up for subject 'f'"),
        (("f", 0.1, None, 1), {"entry": 0.25}, "before entry .* for subject 'f'"),
    ],
)
def test_a_row_that_cannot_be_right_is_named(row, options, message):
    with pytest.raises(ValueError, match=message):
        read([*ROWS, row], **options)


def test_a_changed_target_is_checked_and_other_models_refuse_it():
    y = read()
    for model in (CoxPHIC(), IllnessDeathSieve()):
        with pytest.raises(ValueError, match="this model's targets"):
            model.fit(None, y)
    y["end"][1] = 1.5
    with pytest.raises(ValueError, match="the last visit, for subject 1"):
        PanelCountMean().fit(None, y)


def test_deaths_entered_as_counts_of_zero_draw_a_warning():
    table = Trial().table(np.random.default_rng(0), 300)
    table.loc[table["dead"], "n"] = 0
    with pytest.warns(UserWarning, match="no_events_before_death"):
        PanelCounts.from_visits(table, **NAMES)


def test_deaths_that_are_followed_for_longer_than_survivors_draw_a_warning():
    table = Trial().table(np.random.default_rng(0), 300)
    early = table[(table["t"] <= 1) | table["dead"]]
    with pytest.warns(UserWarning, match="last row with a missing count"):
        PanelCounts.from_visits(early, **NAMES)


def counted_at_death(trial, n=1000, until_next_visit=False):
    """Each death has the count of its last gap."""
    rng = np.random.default_rng(0)
    frailty = rng.gamma(1 / trial.variance, trial.variance, n)
    death = rng.exponential(size=n) / (trial.hazard * frailty**trial.power)
    who, visit = np.nonzero(death[:, None] > VISITS - 0.5)
    stop = np.minimum(VISITS[visit], death[who])
    # The rate rises with time.
    new = rng.poisson(trial.rate * frailty[who] * (stop**1.5 - (VISITS[visit] - 0.5) ** 1.5))
    time = VISITS[visit] if until_next_visit else stop
    return pd.DataFrame({"id": who, "t": time, "n": new, "dead": stop == death[who]})


@pytest.mark.parametrize("power", [0, 1, 2])
def test_counts_at_death_draw_a_warning_only_if_it_is_dated_at_the_next_visit(power):
    PanelCounts.from_visits(counted_at_death(Trial(power)), **NAMES)
    with pytest.warns(UserWarning, match="deaths_at_visits|no_events_before_death") as caught:
        PanelCounts.from_visits(counted_at_death(Trial(power), until_next_visit=True), **NAMES)
    assert "no_events_before_death" in [warning.message.code for warning in caught]


def test_a_few_events_at_death_do_not_hide_the_zeros():
    table = Trial().table(np.random.default_rng(0), 300)
    table.loc[table["dead"], "n"] = 1.0 * (np.arange(table["dead"].sum()) % 10 == 0)
    with pytest.warns(UserWarning, match="no_events_before_death"):
        PanelCounts.from_visits(table, **NAMES)


def test_survivors_last_rows_entered_as_counts_of_zero_draw_a_warning():
    table = Trial().table(np.random.default_rng(0), 300)
    leaves = VISITS[1 + table["id"] % 5]
    table = table[table["t"] <= leaves].assign(n=table["n"].mask(table["t"] == leaves, 0))
    with pytest.warns(UserWarning, match="no_events_before_leaving"):
        PanelCounts.from_visits(table, **NAMES)
