"""The warning that windows show growth. Any warning that a test does not expect fails it."""

import re

import numpy as np
import pandas as pd
import pytest

from icsurv import IntervalSurv
from icsurv.exceptions import AssumptionWarning, DataWarning
from oracles.epidemics import line_list, wave


def draw(growth, width, n=2000, **options):
    return np.array(line_list(np.random.default_rng(0), n, growth, width, **options))


def warning_of(*ends, **options):
    with pytest.warns(AssumptionWarning, match="growth_in_windows") as caught:
        IntervalSurv.from_windows(*ends, **options)
    return str(caught[0].message)


def suggested(*ends, **options):
    return float(re.search(r"growth=(\S+),", warning_of(*ends, **options))[1])


@pytest.mark.parametrize(
    ("growth", "width", "options"),
    [
        (0.2, 7, {}),
        (0.2, 14, {}),
        (-0.1, 7, {}),
        (0.2, [1, 7, 14], {}),
        (0.2, 7, {"deadline": np.inf}),
        (0.2, [3, 7], {"on_grid": False}),
    ],
)
def test_the_warning_gives_the_rate(growth, width, options):
    found = suggested(*draw(growth, width, **options), deadline=options.get("deadline", 42))
    assert found == pytest.approx(growth, rel=0.2)


def test_the_warning_depends_on_neither_order_nor_dates():
    ends = draw(0.2, 7, 300)
    dates = [pd.Timestamp("2024-02-20") + pd.to_timedelta(own, "D") for own in ends[:, ::-1]]
    dated = {"deadline": pd.Timestamp("2024-04-02")}
    assert warning_of(*dates, **dated, unit="days") == warning_of(*ends, deadline=42)
    assert suggested(*dates, **dated, unit="weeks") == pytest.approx(
        7 * suggested(*ends, deadline=42), rel=0.05
    )


@pytest.mark.parametrize(
    ("growth", "options"), [(0, {}), (0.08, {}), (0.08, {"growth": 0.08}), (0.2, {"growth": 0.2})]
)
def test_a_list_that_stops_dead_is_asked_for_its_deadline(growth, options):
    ends = draw(growth, 14, median=14)
    with pytest.warns(DataWarning, match="missing_deadline"):
        IntervalSurv.from_windows(*ends, **options)
    IntervalSurv.from_windows(*ends, deadline=np.inf, growth=growth)
    IntervalSurv.from_windows(*draw(growth, 14, median=14, deadline=np.inf), growth=growth)


def test_without_a_deadline_the_warning_of_growth_claims_no_direction():
    message = warning_of(*draw(0.2, 7, deadline=np.inf))
    assert message.startswith("First check for a deadline")
    assert "too long" not in message


def test_dates_without_a_unit_name_their_column_once():
    with pytest.raises(ValueError, match="Column 'origin_left' holds dates"):
        IntervalSurv.from_windows(*[[f"2024-03-0{day}"] for day in (1, 2, 3, 4)])


def test_growth_that_is_stated_or_harmless_or_cannot_be_seen_draws_no_warning():
    ends, mixed = draw(0.2, 7), draw(0, [1, 7, 14], deadline=np.inf)
    flat = draw(0, 7, deadline=np.inf)
    quiet = {
        "stated as 0": (ends, {"deadline": 42, "growth": 0.0}),
        "narrow windows": (draw(0.2, 1), {"deadline": 42}),
        "thinned by a deadline": (draw(0, 7, median=14), {"deadline": 42}),
        "each with its own deadline": (flat, {"deadline": flat[3] + 3}),
        "a whole wave": (draw(wave(21, 0.25, 0.25), 7, deadline=np.inf), {}),
        "two outbreaks": (flat + 700 * (np.arange(2000) % 2), {}),
        "one mistyped year": (flat - 364 * (np.arange(2000) == 0), {}),
        "from the window's start": (mixed - mixed[0], {}),
        "from the window's middle": (mixed - mixed[:2].mean(axis=0), {}),
        "from the window's end": (mixed - mixed[1], {}),
        "back from the event": (mixed - mixed[2], {}),
        "exact origins": (ends[[0, 0, 2, 3]], {}),
        "few rows": (ends[:, :5], {}),
    }
    for name, (own, options) in quiet.items():
        assert "growth" not in IntervalSurv.from_windows(*own, **options).dtype.names, name


def test_rows_without_an_event_count_among_the_origins():
    ends = draw(0.2, 7, deadline=np.inf)
    waits = ends[3] > 42
    ends[2, waits], ends[3, waits] = 42, np.inf
    assert suggested(*ends) == pytest.approx(0.2, rel=0.2)
