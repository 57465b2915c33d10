"""Pictures for tuning a model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.base import BaseEstimator

from icsurv._estimators.gate import require_model
from icsurv._estimators.protocol import Can
from icsurv._support.parameters import check_count
from icsurv._support.wrappers import unwrap
from icsurv.plot._axes import axes, literal, plain_log_axis, show_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    plain_log_axis(ax)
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
    ax = axes(ax, literal(parameter), "Mean held-out score")
    values = [value for points in lines.values() for value, _ in points]
    numeric = all(isinstance(value, int | float | np.number) for value in values)
    for label, points in lines.items():
        sizes, chosen = zip(*(sorted(points) if numeric else points), strict=True)
        places: Any = sizes if numeric else [literal(_short(size)) for size in sizes]
        ax.errorbar(
            places, means[list(chosen)], errors[list(chosen)], marker="o", label=literal(label)
        )
    if numeric and 0 < 5 * min(values) < max(values):
        plain_log_axis(ax)
    if len(lines) > 1:
        show_legend(ax)
    return ax


def _short(value: Any) -> str:
    return f"{value:.3g}" if isinstance(value, float) else str(value)
