"""Tables with mixed types, gaps and stray cells, each with the target that it means."""

import warnings
from dataclasses import dataclass
from datetime import date, timedelta
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

from icsurv import IllnessDeathSurv, IntervalSurv, PanelCounts
from icsurv.exceptions import IcsurvWarning
from oracles.awkward import pick
from oracles.verdicts import is_ours

GAPS = [None, np.nan, pd.NA, pd.NaT]
JUNK = ["n/a", "1,5", "3 days", "<2", date(2020, 1, 1), [1], (1, 2), {"a": 1}, 1j, b"x", -np.inf]
ORIGIN = pd.Timestamp("2021-02-27")


@dataclass
class Case:
    """`target` has a tuple for each subject, or is None if the table has no meaning."""

    builder: type
    build: object
    target: dict | None
    ages: dict | None = None


def as_numbers(rng, values):
    """The same values in one of the types that tables hold them in."""
    whole = all(value is None or float(value).is_integer() for value in values)
    finite = all(value != np.inf for value in values)

    def mixed(value):
        kinds = [float, str, np.float32, lambda v: f" {v} ", Decimal, *[Fraction] * finite]
        kinds += [int, np.int16] * whole + [bool] * (value in (0, 1))
        return pick(rng, *GAPS, "", " ") if value is None else pick(rng, *kinds)(value)

    kind = pick(rng, "float64", "float32", "Float64", "category", "string", "mixed", "mixed", "int")
    if kind == "mixed":
        return pd.Series([mixed(value) for value in values], dtype=object)
    if kind == "int":
        kind = pick(rng, "Int64", "UInt16", "int64[pyarrow]") if whole else "double[pyarrow]"
    return pd.Series(values, dtype=float).astype(kind)


def as_times(rng, values, style):
    if style == "number":
        return as_numbers(rng, values)
    spans = pd.to_timedelta(pd.Series(values, dtype=float), unit="D")
    if style == "duration":
        own = [pick(rng, *GAPS) if value is None else timedelta(value) for value in values]
        return pick(rng, spans, spans.astype("m8[s]"), pd.Series(own, dtype=object))
    moments = ORIGIN + spans
    text = moments.dt.strftime("%Y-%m-%d %H:%M")
    return pick(
        rng, moments, moments.astype("M8[s]"), moments.astype(object), text, text.astype("category")
    )


def as_ids(rng, ids):
    label = pick(
        rng,
        int,
        float,
        str,
        "P{:02d}".format,
        lambda k: k if k % 2 else f"s{k}",
        lambda k: 2**60 + k,
    )
    labels = {k: label(k) for k in ids if k is not None}
    column = pd.Series([labels.get(k) for k in ids], dtype=object)
    return pick(rng, column, column.astype("category"), column.convert_dtypes()), labels


def spoil(rng, table, names):
    """Perhaps put a cell that means nothing into one of the columns. Say whether it did."""
    if rng.random() > 0.25:
        return False
    cells = list(table[name := pick(rng, *names)])
    cells[rng.integers(len(cells))] = pick(rng, *JUNK[: 10 + (name in ("time", "found"))])
    table[name] = pd.Series(cells, dtype=object)
    return True


def in_container(rng, table):
    kind = rng.integers(5)
    if kind < 3:
        index = rng.integers(3, size=len(table))
        return table.set_index(pick(rng, table.index, index, index.astype(str)))
    try:
        return pa.Table.from_pandas(table) if kind == 3 else pl.from_pandas(table)
    except (pa.ArrowException, TypeError, ValueError, OverflowError):  # they hold no mixed columns
        return table


def draw(seed):
    rng = np.random.default_rng(seed)
    builder = pick(rng, IntervalSurv, IllnessDeathSurv, PanelCounts)
    wide = builder is not PanelCounts and rng.random() < 0.3
    return (by_subject if wide else by_visit)(rng, builder)


def by_visit(rng, builder):
    rows, step, gaps = [], pick(rng, 1, 0.25), pick(rng, 0, 0.03, 0.15)
    for subject in range(rng.integers(1, 6)):
        times = step * np.sort(rng.choice(np.arange(1, 40), rng.integers(1, 5), replace=False))
        found = np.sort(rng.integers(6 if builder is PanelCounts else 2, size=len(times)))
        if builder is IllnessDeathSurv and rng.random() < 0.5:
            found[-1] = 2
        found = rng.permutation(found) if rng.random() < 0.05 else found
        for time, value in zip(times.tolist(), found.tolist(), strict=True):
            cells = subject, time, value, 40 + subject
            chances = np.array([0.1, 0.3, 1, 2]) * gaps
            rows.append(
                [None if rng.random() < p else c for c, p in zip(cells, chances, strict=True)]
            )
    rows = [rows[k] for k in rng.permutation(len(rows))]
    ids, times, found, ages = map(list, zip(*rows, strict=True))
    style, (column, labels) = pick(rng, "number", "number", "duration", "date"), as_ids(rng, ids)
    table = pd.DataFrame(
        {"age": pd.Series(ages, dtype=pick(rng, float, "Int64", object)), "id": column}
    )
    table["time"], table["found"] = as_times(rng, times, style), as_numbers(rng, found)
    options = {"subject": "id", "time": "time", "covariates": ["age"]}
    options |= {} if style == "number" else {"unit": "days"}
    if style == "date":
        table["zero"], options["origin"] = pick(rng, ORIGIN, "2021-02-27", ORIGIN.date()), "zero"
    options[{IntervalSurv: "status", IllnessDeathSurv: "state"}.get(builder, "count")] = "found"
    options |= {"cumulative": True} if builder is PanelCounts else {}
    spoiled = spoil(rng, table, ["found"] if style == "date" else ["time", "found"])
    target = {
        labels[k]: meaning(builder, [row[1:3] for row in rows if row[0] == k]) for k in labels
    }
    known = {labels[k]: 40 + k for k, age in zip(ids, ages, strict=True) if None not in (k, age)}
    sound = not spoiled and None not in ids and None not in target.values()
    table = in_container(rng, table)
    return Case(
        builder, lambda: builder.from_visits(table, **options), target if sound else None, known
    )


def meaning(builder, visits):
    """One subject's target, or None."""
    if any(time is None and value is not None for time, value in visits):
        return None
    visits = sorted(visit for visit in visits if visit[0] is not None)
    values = [value for _, value in visits if value is not None]
    if values != sorted(values):
        return None
    if builder is PanelCounts:
        return (
            tuple(map(list, zip(*visits, strict=True))) if len(values) == len(visits) > 0 else None
        )
    left = max((time for time, value in visits if value == 0), default=0)
    right = min((time for time, value in visits if value == 1), default=np.inf)
    if builder is IntervalSurv:
        return left, right, 0
    time, last = visits[-1] if visits else (0, None)
    return (left, right, time, last == 2, 0) if values.count(2) == (last == 2) else None


def by_subject(rng, builder):
    n, style = rng.integers(1, 7), pick(rng, "number", "number", "duration")
    left = rng.integers(0, 9, n) / pick(rng, 1, 4)
    right = np.where(rng.random(n) < 0.3, np.inf, left + rng.integers(4, size=n))
    right = right / 2 if rng.random() < 0.1 else right
    time, death = np.where(right < np.inf, right, left) + 1, rng.integers(2, size=n)
    never = None if style == "duration" else pick(rng, None, np.inf)
    columns = {
        "left": [None if value == 0 and rng.random() < 0.3 else value for value in left.tolist()],
        "right": [never if value == np.inf else value for value in right.tolist()],
    }
    if columns["left"][-1] is None and right[-1] == np.inf:
        columns["left"][-1] = 0.0  # a blank last row does not say that it is a subject
    fields = [left, right]
    if builder is IllnessDeathSurv:
        columns["time"], fields = time.tolist(), [left, right, time, death]
    table = pd.DataFrame({name: as_times(rng, own, style) for name, own in columns.items()})
    if builder is IllnessDeathSurv:
        table["death"] = as_numbers(rng, death.tolist())
    sound = not spoil(rng, table, list(table)) and (left <= right).all()
    target = dict(enumerate(zip(*fields, [0] * n, strict=True)))
    options = {"unit": "days"} if style == "duration" else {}
    names, form = list(table), pick(rng, list, np.asarray, pd.Series, None, None)
    held = in_container(rng, table)

    def build():
        if form is None:
            return None, builder.from_dataframe(*names, held, **options)
        return None, builder.from_arrays(*(form(table[name]) for name in names), **options)

    return Case(builder, build, target if sound else None)


def judge(case):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            X, y = case.build()
        except (ValueError, TypeError) as error:
            if not is_ours(error):
                raise
            return "refused, though it has a meaning" if case.target else "rightly refused"
    assert all(issubclass(own.category, IcsurvWarning) for own in caught), caught[0].message
    assert case.target is not None, f"nonsense was read as {y}"
    found = [tuple(np.asarray(cell).tolist() for cell in row) for row in y.tolist()]
    assert dict(zip(range(len(y)) if X is None else X.index, found, strict=True)) == case.target
    assert X is None or X["age"].dropna().astype(float).to_dict() == case.ages
    return "right target"
