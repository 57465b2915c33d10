"""Pictures of effects: one for each row of a table, or a curve along a covariate."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from icsurv._design.frames import as_table, column_label, in_form_of
from icsurv._estimators.gate import has_states, require_model
from icsurv._estimators.protocol import Can, Model
from icsurv._support.levels import require_level
from icsurv._support.wrappers import unwrap
from icsurv._targets.columns import listing
from icsurv._targets.tables import is_table, named_column
from icsurv._targets.trajectory import Trajectory
from icsurv._typing import Bools, Floats
from icsurv.plot._axes import axes, draw_curve, literal, plain_log_axis, show_legend
from icsurv.stats._rows import compare_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_IN_RUG = 1000


def forest(
    model: BaseEstimator | pd.DataFrame,
    *,
    level: float = 0.95,
    exclude: Any = (),
    ax: Axes | None = None,
) -> Axes:
    """Draw effects with their confidence intervals, which are printed beside them.

    Parameters
    ----------
    model : fitted regression or DataFrame
        A table comes from ``summary``, `icsurv.stats.pool`, `icsurv.stats.compare_rows` or
        `icsurv.stats.subgroup_effects`. That of subgroups has its counts and tests printed too.
    level : float, default=0.95
        Confidence level. A table must have been made at this level.
    exclude : str or list of str, optional
        Leave out the rows with these names, or whose names start with one and then ``_``, ``=`` or
        a space. So ``"age"`` leaves out the columns of a spline in age, which mean nothing one by
        one: draw those with `effect_curve`.
    ax : Axes, optional

    Returns
    -------
    ax : Axes
        Ratios are on a logarithmic axis. An interval that is far wider than the others runs off it.

    Examples
    --------
    >>> from icsurv import CoxPHIC, plot
    >>> from icsurv.datasets import load_psoriatic_arthritis
    >>> ax = plot.forest(CoxPHIC().fit(*load_psoriatic_arthritis()))
    """
    if is_table(model):
        table = as_table(model)
        require_level(table, level)
    else:
        fitted = require_model(unwrap(model)[0], "This picture", Can.COEFFICIENTS)
        table = _with_transition_names(fitted._coefficients().table(level), fitted)
    table = table[~_excluded(table.index, exclude)]
    caption, found = _effects_of(table)
    title = ", ".join(filter(None, [_title(caption), table.attrs.get("comparison")]))
    ax = axes(ax, f"{literal(title)} ({100 * level:g}% interval)", "")
    is_ratio, texts = _is_ratio(caption), [_with_interval(*row) for row in found.T]
    if "interaction_pvalue" in table:
        rows, left, right = _subgroup_lines(table, texts)
    else:
        rows, left, right = np.arange(len(table)), list(map(_row_name, table.index)), texts
    ax.axvline(float(is_ratio), color="0.6", linewidth=0.8)
    colour = ax.plot(found[0], rows, "s")[0].get_color()
    ax.hlines(rows, found[1], found[2], colors=colour)
    ax.set_yticks(range(len(left)), [literal(own).removeprefix(" ") for own in left])
    ax.set_ylim(max(len(left), 1) - 0.5, -0.5)
    printed = ax.secondary_yaxis("right")
    printed.set_yticks(range(len(right)), right)
    printed.tick_params(length=0)
    if "interaction_pvalue" in table:
        ax.tick_params(axis="y", length=0)
        for line in set(range(len(left))) - set(rows):
            ax.get_yticklabels()[line].set_fontweight("bold")
    if is_ratio:
        ax.set_xscale("log")
        if view := _ratios_in_view(found):
            ax.set_xlim(view)
        plain_log_axis(ax)
    return ax


def effect_curve(
    model: BaseEstimator,
    X: Any,
    column: str | int,
    *,
    reference: float | Mapping[Hashable, Any] | None = None,
    level: float | None = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw an effect, such as the hazard ratio, along a covariate, with a rug of its values.

    The numbers are those of `icsurv.stats.compare_rows`. Each transition has its own curve.

    Parameters
    ----------
    model : fitted regression
        Usually a Pipeline with a spline or an interaction.
    X : array-like or DataFrame of shape (n_samples, n_features)
        The curve spans the middle 98% of the column. The other columns are held at their medians
        or commonest values, which matters only if they interact with it.
    column : str or int
        A name, or a position.
    reference : float or dict, optional
        The value of the column that has no effect; by default its median. A dictionary changes
        other columns instead: ``{"arm": "placebo"}`` draws the effect of the treatment along the
        column.
    level : float or None, default=0.95
        Shade pointwise confidence limits at this level.
    ax : Axes, optional

    Returns
    -------
    ax : Axes
        Ratios are on a logarithmic axis.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import SplineTransformer
    >>> from icsurv import IllnessDeathSieve, plot
    >>> from icsurv.datasets import load_heart_transplant
    >>> X, y = load_heart_transplant()
    >>> spline = SplineTransformer(n_knots=2, degree=2, include_bias=False)
    >>> model = make_pipeline(spline, IllnessDeathSieve()).fit(X[["age"]], y)
    >>> ax = plot.effect_curve(model, X[["age"]], "age", reference=50)
    """
    fitted = require_model(unwrap(model)[0], "This picture", Can.COEFFICIENTS)
    table = as_table(X)
    name = column_label(table, column)
    values = _fixed(named_column(table, name), every=True).dropna()
    if not pd.api.types.is_numeric_dtype(values) or values.nunique() < 3:
        raise ValueError(f"Column {name!r} is not continuous. Draw its effects with forest.")
    if not isinstance(reference, Mapping):
        reference = {name: float(values.median()) if reference is None else reference}
    else:
        reference = {column_label(table, key): value for key, value in reference.items()}
    low, high = values.astype(float).quantile([0.01, 0.99])
    grid = np.linspace(low, high, 200)
    if name in reference and grid[0] < reference[name] < grid[-1]:
        grid = np.union1d(grid, reference[name])
    row = _typical_row(table, {key: own for key, own in reference.items() if key != name})
    rows = row.iloc[np.zeros(len(grid), dtype=np.intp)].reset_index(drop=True)
    rows[name] = grid
    found = compare_rows(model, in_form_of(X, rows), reference, level=level or 0.95)
    caption, found = str(found.columns.name), _with_transition_names(found, fitted)
    changes = [
        f"against {key} {_short(own)}"
        if key == name
        else f"{key} {_short(row[key].iloc[0])} against {_short(own)}"
        for key, own in reference.items()
    ]
    ax = axes(ax, literal(name), literal(f"{_title(caption)}, {', '.join(changes)}"))
    ax.axhline(float(_is_ratio(caption)), color="0.6", linewidth=0.8)
    for first in range(0, len(found), len(grid)):
        own = found.iloc[first : first + len(grid)]
        if (own["estimate"] == _is_ratio(caption)).all() and len(found) > len(grid):
            continue  # the column does not act on this transition
        band = None if level is None else (grid, own["lower"], own["upper"])
        label = literal(_row_name(own.index[0][:-1])) if own.index.nlevels > 1 else None
        draw_curve(ax, grid, own["estimate"].to_numpy(), band, label=label)
    rug = values.quantile(np.linspace(0, 1, min(len(values), _MOST_IN_RUG)), "nearest")
    style: dict[str, Any] = {"colors": "0.2", "alpha": 0.3, "linewidths": 0.6}
    ax.vlines(rug.astype(float), 0, 0.025, transform=ax.get_xaxis_transform(), **style)
    ax.set_xlim(grid[0], grid[-1])
    if _is_ratio(caption):
        plain_log_axis(ax, "y")
    show_legend(ax)
    return ax


def _fixed(column: pd.Series, every: bool = False) -> pd.Series:
    """With the first value of each trajectory in its place, or `every` one."""
    if column.dtype != object:
        return column
    stop = None if every else 1
    cells = [own.values[:stop] if isinstance(own, Trajectory) else [own] for own in column]
    return pd.Series([value for own in cells for value in own])


def _typical_row(table: pd.DataFrame, unlike: Mapping[Hashable, Any]) -> pd.DataFrame:
    """Medians and commonest values, other than those that the row is to be compared with."""
    row = {}
    for name, given in table.items():
        column = _fixed(given).dropna()
        if name in unlike:
            column = column[column != unlike[name]]
            if column.empty:
                raise ValueError(f"Column {name!r} of X has no value other than the reference.")
        if pd.api.types.is_numeric_dtype(column) and column.nunique() > 2:
            chosen = column.quantile(0.5, "lower")
        else:
            chosen = column.mode().iloc[0]
        row[name] = pd.Series([chosen], dtype=column.dtype)
    return pd.DataFrame(row)


def _with_transition_names(table: pd.DataFrame, model: Model) -> pd.DataFrame:
    if not has_states(model):
        return table
    graph = model._graph()
    names = dict(zip(graph.transitions, graph.transition_names, strict=True))
    return table.set_axis(
        table.index.set_levels([names[key] for key in table.index.levels[0]], level=0)
    )


def _effects_of(table: pd.DataFrame) -> tuple[str, Floats]:
    """What the effects are, and in three rows the estimates and their limits."""
    if {"estimate", "lower", "upper"} <= set(table):
        return table.columns.name or "estimate", table[["estimate", "lower", "upper"]].to_numpy(
            float
        ).T
    for name in table:
        if f"{name}_lower" in table and f"{name}_upper" in table:
            found = table[[name, f"{name}_lower", f"{name}_upper"]].to_numpy(float).T
            return ", ".join(filter(None, [name, table.columns.name])), found
    raise ValueError("The table has no effects with limits, such as estimate, lower and upper.")


def _is_ratio(caption: str) -> bool:
    return caption.split(",")[0].endswith("ratio")


def _title(caption: str) -> str:
    return caption.replace("_", " ").capitalize()


def _short(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _row_name(label: Hashable) -> str:
    if not isinstance(label, tuple):
        return str(label)
    return ": ".join(_pair_name(*own) if _is_pair(own) else str(own) for own in label)


def _is_pair(label: object) -> bool:
    return isinstance(label, tuple) and len(label) == 2


def _pair_name(begin: Hashable, end: Hashable) -> str:
    return f"visits in {begin}" if begin == end else f"{begin} to {end}"


def _excluded(index: pd.Index, exclude: Any) -> Bools:
    """A ColumnTransformer puts its step's name and two underscores before a column's."""
    names = [list(map(str, own if isinstance(own, tuple) else [own])) for own in index]
    names = [[*own, *(name.split("__")[-1] for name in own)] for own in names]
    excluded = np.zeros(len(index), dtype=bool)
    for key in [exclude] if isinstance(exclude, str) else exclude:
        starts = tuple(f"{key}{mark}" for mark in "_= ")
        found = [any(name == key or name.startswith(starts) for name in own) for own in names]
        if not any(found):
            raise ValueError(f"Nothing is named {key!r}. Choose exclude from {listing(index)}.")
        excluded |= found
    return excluded


def _subgroup_lines(
    table: pd.DataFrame, texts: list[str]
) -> tuple[np.ndarray, list[str], list[str]]:
    """The line of each row, and the text to the left and right of all lines, headings included."""
    rows, left, right, heading = [], [], [], None
    # The table's events are those of the whole follow-up, not of one transition or period.
    is_split = bool({"transition", "period"} & set(table.index.names))
    legend = "subjects" if is_split else "events/subjects"
    for (*group, level), row, text in zip(table.index, table.itertuples(), texts, strict=True):
        counts = (
            f"({row.subjects:,.0f})" if is_split else f"({row.events:,.0f}/{row.subjects:,.0f})"
        )
        if level == "" and group[-1] == "all":
            level, counts = _row_name((*group[:-1], "All")), f"({legend}: {counts[1:]}"
        elif group != heading:
            heading, pvalue = group, row.interaction_pvalue
            test = "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.{2 + (pvalue < 0.1)}f}"
            left.append(_row_name(tuple(group)))
            right.append("" if np.isnan(pvalue) else f"Interaction {test}")
        rows.append(len(left))
        left.append(f"{level} {counts}")
        right.append(text if row.events else "no events")
    return np.array(rows), left, right


def _ratios_in_view(found: Floats) -> tuple[float, float] | None:
    """The span of the informative intervals, if any other spans over a millionfold."""
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(found)
        is_wild = logs[2] - logs[1] > np.log(1e6)
    if not is_wild.any():
        return None
    tame = logs[:, ~is_wild]
    tame = np.append(tame[np.isfinite(tame)], [-0.5, 0.5])
    return float(np.exp(tame.min() - 0.5)), float(np.exp(tame.max() + 0.5))


def _with_interval(estimate: float, lower: float, upper: float) -> str:
    """With enough decimals to show the width of the interval."""
    if np.isnan(estimate):
        return "no estimate"
    width = upper - lower
    decimals = int(np.clip(np.ceil(-np.log10(width)) + 1, 2, 10)) if 0 < width < np.inf else 2
    texts = [
        f"{own:.{decimals}f}" if abs(own) < 1e4 else f"{own:.2g}"
        for own in (estimate, lower, upper)
    ]
    return texts[0] if np.isnan(width) else "{} ({} to {})".format(*texts)
