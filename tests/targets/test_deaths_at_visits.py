"""A death that is dated at the visit that found it draws a warning from every builder."""

import numpy as np
import pandas as pd
import pytest

from icsurv import IllnessDeathSurv, MultiStateSurv, PanelCounts
from icsurv.exceptions import DataWarning

NAMES = {"subject": "id", "time": "year"}
BUILDERS = {
    "illness-death": lambda table: IllnessDeathSurv.from_visits(table, state="state", **NAMES),
    "states": lambda table: MultiStateSurv.from_visits(table, state="state", exact=2, **NAMES),
    "counts": lambda table: PanelCounts.from_visits(
        table.assign(died=table["state"] == 2, count=table["state"].mask(table["state"] == 2)),
        count="count",
        death="died",
        cumulative=True,
        **NAMES,
    ),
}


def inspections(is_exact, gap=2.0, direct=0.03, n=1000):
    """Of trees that fall ill and die, and are seen within a tenth of a gap of their schedule."""
    rng = np.random.default_rng(0)
    ill, dead = rng.exponential([[10], [1 / direct]], (2, n))
    dead = np.where(ill < dead, ill + rng.exponential(2.5, n), dead)
    due = np.arange(0, 12 + gap / 2, gap)
    years = due + gap * rng.uniform(-0.1, 0.1, (n, len(due))) * (due > 0)
    tree, visit = np.nonzero(years < dead[:, None])
    year = years[tree, visit]
    alive = {"id": tree, "year": year, "state": 1 * (year > ill[tree])}
    died = np.flatnonzero(dead < years[:, -1])
    found = years[died, (years[died] > dead[died, None]).argmax(axis=1)]
    deaths = {"id": died, "year": dead[died] if is_exact else found, "state": 2}
    return pd.concat(map(pd.DataFrame, [alive, deaths]), ignore_index=True)


@pytest.mark.parametrize("name", BUILDERS)
def test_deaths_that_are_found_at_visits_draw_a_warning(name):
    with pytest.warns(DataWarning, match="deaths_at_visits"):
        BUILDERS[name](inspections(is_exact=False))


@pytest.mark.parametrize("name", BUILDERS)
@pytest.mark.parametrize(
    "design",
    [
        {"is_exact": True},
        {"is_exact": True, "direct": 1e-9, "gap": 6.0},
        {"is_exact": False, "gap": 1 / 12},
    ],
    ids=["exact", "only after an illness", "monthly visits, which date them well enough"],
)
def test_other_deaths_draw_none(name, design, recwarn):
    BUILDERS[name](inspections(**design))
    assert [warning.message.code for warning in recwarn] == []
