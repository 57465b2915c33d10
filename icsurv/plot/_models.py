"""Pictures for reporting and tuning a model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.base import BaseEstimator

from icsurv._estimators.gate import has_states, require_model
from icsurv._estimators.protocol import Can
from icsurv._support.parameters import check_count
from icsurv._support.wrappers import unwrap
from icsurv.plot._axes import axes, literal, show_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def forest(model: BaseEstimator, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Draw each effect in the model's ``summary`` with its confidence interval, printed beside it.

    Parameters
    ----------
    model : fitted regression
    level : float, default=0.95
        Confidence level.
    ax : Axes, optional

    Returns
    -------
    ax : Axes
        Ratios are on a logarithmic axis.

    Examples
    --------
    >>> from icsurv import CoxPHIC, plot
    >>> from icsurv.datasets import load_psoriatic_arthritis
    >>> ax = plot.forest(CoxPHIC().fit(*load_psoriatic_arthritis()))
    """
    fitted = require_model(unwrap(model)[0], "This picture", Can.COEFFICIENTS)
    coefficients = fitted._coefficients()
    table, effect = coefficients.table(level), coefficients.effect
    name = ", ".join(filter(None, [effect.replace("_", " "), coefficients.note])).capitalize()
    ax = axes(ax, f"{name} ({100 * level:g}% interval)", "")
    rows, is_ratio = np.arange(len(table)), effect.endswith("ratio")
    ax.axvline(float(is_ratio), color="0.6", linewidth=0.8)
    colour = ax.plot(table[effect], rows, "s")[0].get_color()
    ax.hlines(rows, table[f"{effect}_lower"], table[f"{effect}_upper"], colors=colour)
    labels = list(table.index)
    if has_states(fitted):
        names = fitted._graph().transition_names
        labels = [
            f"{names[h]}: {key[1]}" for h, key in zip(coefficients.transition, labels, strict=True)
        ]
    ax.set_yticks(rows, [literal(label).removeprefix(" ") for label in labels])
    ax.set_ylim(max(len(table), 1) - 0.5, -0.5)
    printed = ax.secondary_yaxis("right")
    printed.set_yticks(rows, [_with_interval(*row) for row in table.iloc[:, 2:5].to_numpy()])
    printed.tick_params(length=0)
    if is_ratio:
        _plain_log_axis(ax)
    return ax


def _with_interval(estimate: float, lower: float, upper: float) -> str:
    """With enough decimals to show the width of the interval."""
    width = upper - lower
    decimals = int(np.clip(np.ceil(-np.log10(width)) + 1, 2, 10)) if 0 < width < np.inf else 2
    texts = [
        f"{own:.{decimals}f}" if abs(own) < 1e4 else f"{own:.2g}"
        for own in (estimate, lower, upper)
    ]
    return texts[0] if np.isnan(width) else "{} ({} to {})".format(*texts)


def coefficient_path(model: BaseEstimator, *, n_labels: int = 8, ax: Axes | None = None) -> Axes:
    """Draw each coefficient against the penalty, and mark the chosen one.

    Parameters
    ----------
    model : fitted CoxnetIC
    n_labels : int, default=8
        How many terms get a colour and a name: those that come in first.
    ax : Axes, optional

    Returns
    -------
    ax : Axes

    Examples
    --------
    >>> from icsurv import CoxnetIC, plot
    >>> from icsurv.datasets import load_psoriatic_arthritis
    >>> ax = plot.coefficient_path(CoxnetIC().fit(*load_psoriatic_arthritis()))
    """
    found = require_model(unwrap(model)[0], "This picture", Can.A_PATH)._path()
    check_count("n_labels", n_labels, 0)
    ax, path = axes(ax, "Penalty (alpha)", "Coefficient"), found.coef
    used = np.flatnonzero(path.any(axis=1))
    chosen = path[:, np.argmax(found.alphas == found.chosen)]
    used = used[np.lexsort([-np.abs(chosen[used]), (path[used] != 0).argmax(axis=1)])]
    marker = "o" if len(found.alphas) == 1 else None
    ax.plot(found.alphas, path[used[n_labels:]].T, color="0.8", linewidth=0.6, marker=marker)
    for term in used[:n_labels]:
        ax.plot(found.alphas, path[term], label=literal(found.names[term]), marker=marker)
    ax.axvline(found.chosen, color="0.2", linestyle=":", label=f"chosen: {found.chosen:.3g}")
    _plain_log_axis(ax)
    show_legend(ax, outside=True)
    return ax


def sieve_scores(
    search: BaseEstimator, parameter: str = "sieve_const", *, ax: Axes | None = None
) -> Axes:
    """Draw the cross-validated score against the size of the sieve.

    Bars are one standard error of the difference from the best candidate, across the folds.

    Parameters
    ----------
    search : fitted GridSearchCV or RandomizedSearchCV
        With one metric, or with `refit` naming the one to draw.
    parameter : str, default="sieve_const"
        The searched parameter for the horizontal axis, with or without its Pipeline prefix. Each
        setting of the others gets its own line.
    ax : Axes, optional

    Returns
    -------
    ax : Axes

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from icsurv import CoxPHIC, plot
    >>> from icsurv.datasets import make_cox_aalen
    >>> search = GridSearchCV(CoxPHIC(baseline="sieve"), {"sieve_const": [0.2, 1, 5]})
    >>> ax = plot.sieve_scores(search.fit(*make_cox_aalen(random_state=0)))
    """
    if not hasattr(search, "cv_results_"):
        raise TypeError(f"search must be a fitted GridSearchCV, not {type(search).__name__}.")
    results, metric = search.cv_results_, search.refit if search.multimetric_ else "score"
    if f"mean_test_{metric}" not in results:
        raise ValueError("The search has several metrics. Set its refit to the one to draw.")
    folds = np.array([results[f"split{k}_test_{metric}"] for k in range(search.n_splits_)])
    means = folds.mean(axis=0)
    errors = (folds - folds[:, [np.nanargmax(means)]]).std(axis=0) / np.sqrt(max(len(folds) - 1, 1))
    lines: dict[str, list[tuple[Any, int]]] = {}
    for candidate, settings in enumerate(results["params"]):
        named = {key.rsplit("__", 1)[-1]: value for key, value in settings.items()}
        value = named.pop(parameter.rsplit("__", 1)[-1], None)
        if value is not None:
            label = ", ".join(f"{key}={_short(other)}" for key, other in named.items())
            lines.setdefault(label, []).append((value, candidate))
    if not lines:
        raise ValueError(f"The search did not vary {parameter!r}. Name a parameter of its grid.")
    ax = axes(ax, parameter, "Mean held-out score")
    values = [value for points in lines.values() for value, _ in points]
    numeric = all(isinstance(value, int | float | np.number) for value in values)
    for label, points in lines.items():
        sizes, chosen = zip(*(sorted(points) if numeric else points), strict=True)
        places: Any = sizes if numeric else [literal(_short(size)) for size in sizes]
        ax.errorbar(
            places, means[list(chosen)], errors[list(chosen)], marker="o", label=literal(label)
        )
    if numeric and 0 < 5 * min(values) < max(values):
        _plain_log_axis(ax)
    if len(lines) > 1:
        show_legend(ax)
    return ax


def _short(value: Any) -> str:
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def _plain_log_axis(ax: Axes) -> None:
    """A logarithmic x axis whose ticks read 0.5, 1, 2 rather than as powers of ten."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

    ax.set_xscale("log")
    low, high = ax.get_xlim()
    if high / low < 6:
        ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
    elif high / low < 1000:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(NullFormatter())
