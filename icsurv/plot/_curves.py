"""Pictures of fitted curves."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from icsurv._estimators.turnbull import Turnbull
from icsurv._targets.columns import check_lengths
from icsurv.plot._axes import axes, draw_curve, require, show_legend, time_grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each limit of a step function takes refits, so its band joins this many times.
_BAND_TIMES = 40


def survival_curves(
    model: Any,
    X: Any = None,
    *,
    level: float | None = None,
    labels: Sequence[str] | None = None,
    times: ArrayLike | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the predicted survival curve of each row of X.

    For `Turnbull`, hatched boxes mark where the data do not say how the curve falls.

    Parameters
    ----------
    model : fitted estimator
        Any that has ``predict_survival_function``. Illness-death gives overall survival.
    X : array-like or DataFrame, optional
        A few rows of covariates.
    level : float, optional
        Shade pointwise confidence limits at this level. This needs a sieve, or `Turnbull`.
    labels : sequence of str, optional
        One for each curve.
    times : array-like, optional
        Where to evaluate the curves. By default they span the training data.
    ax : Axes, optional

    Returns
    -------
    ax : Axes

    Examples
    --------
    >>> from icsurv import Turnbull, plot
    >>> from icsurv.datasets import load_breast_cosmesis
    >>> ax = plot.survival_curves(Turnbull().fit(*load_breast_cosmesis()))
    """
    require(model, "predict_survival_function")
    ax = axes(ax, "Time", "Survival probability")
    is_turnbull = isinstance(model, Turnbull)
    colour = _curves(
        ax, model, model.predict_survival_function, None if is_turnbull else X, level, labels, times
    )
    if is_turnbull:
        after, last = 1 - model.masses_.cumsum(), time_grid(model, times)[-1]
        for (left, right), mass, low in zip(model.intervals_, model.masses_, after, strict=True):
            if mass > 0 and left < min(right, last):
                style = {
                    "facecolor": "none",
                    "edgecolor": colour,
                    "hatch": "////",
                    "linewidth": 0.5,
                }
                ax.fill_between([left, min(right, last)], low, low + mass, **style)
    ax.set_ylim(-0.02, 1.02)
    return ax


def mean_curves(
    model: Any,
    X: Any = None,
    *,
    level: float | None = None,
    labels: Sequence[str] | None = None,
    times: ArrayLike | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the predicted mean count of each row of X.

    Parameters
    ----------
    model : PanelCountMean
        Fitted. For `level` it needs a sieve, or ``method="pseudo"`` and no covariates.
    X, level, labels, times, ax
        As in `survival_curves`.

    Returns
    -------
    ax : Axes

    Examples
    --------
    >>> from icsurv import PanelCountMean, plot
    >>> from icsurv.datasets import make_panel_counts
    >>> model = PanelCountMean(method="pseudo").fit(*make_panel_counts(random_state=0))
    >>> ax = plot.mean_curves(model, level=0.95)
    """
    require(model, "predict_mean_function")
    ax = axes(ax, "Time", "Mean number of events")
    _curves(ax, model, model.predict_mean_function, X, level, labels, times)
    return ax


def _curves(
    ax: "Axes",
    model: Any,
    predict: Callable[..., Any],
    X: Any,
    level: float | None,
    labels: Sequence[str] | None,
    times: ArrayLike | None,
) -> Any:
    grid = time_grid(model, times)
    curves = predict(X, times=grid)
    bands: list[Any] = [None] * len(curves)
    if level is not None and getattr(model, "_sample_", None) is not None:
        when = np.linspace(grid[0], grid[-1], _BAND_TIMES + 2)[1:-1] if times is None else grid
        table = model.confidence_interval(when, level)
        bands = [(when, table["lower"], table["upper"])] * len(curves)
    elif level is not None:
        bands = [
            (grid, *pair) for pair in zip(*predict(X, times=grid, level=level)[1:], strict=True)
        ]
    names = (
        [None] * len(curves) if labels is None else [labels] if isinstance(labels, str) else labels
    )
    check_lengths(X=curves, labels=names)
    for values, band, label in zip(curves, bands, names, strict=True):
        colour = draw_curve(ax, grid, values, band, label=label)
    show_legend(ax)
    return colour


def regression_functions(
    model: Any,
    columns: Sequence[str] | None = None,
    *,
    level: float | None = None,
    times: ArrayLike | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw cumulative regression functions. The slope of each is the effect at that time.

    Parameters
    ----------
    model : fitted estimator
        Any that has ``cumulative_regression_functions``.
    columns : sequence of str, optional
        The columns of that table to draw. By default all, for every stratum.
    level, times, ax
        As in `survival_curves`.

    Returns
    -------
    ax : Axes

    Examples
    --------
    >>> from icsurv import CoxAalenIC, plot
    >>> from icsurv.datasets import make_cox_aalen
    >>> model = CoxAalenIC(additive="w", baseline="sieve").fit(*make_cox_aalen(random_state=0))
    >>> ax = plot.regression_functions(model, ["w"], level=0.95)
    """
    require(model, "cumulative_regression_functions")
    grid = time_grid(model, times)
    found = model.cumulative_regression_functions(grid, level=level)
    tables: Sequence[pd.DataFrame] = [found] if level is None else found
    ax = axes(ax, "Time", "Cumulative regression function")
    ax.axhline(0, color="0.6", linewidth=0.8)
    for first in range(0, len(tables[0]), len(grid)):
        rows, key = slice(first, first + len(grid)), tables[0].index[first]
        stratum = [str(part) for part in key[:-1]] if isinstance(key, tuple) else []
        for name in tables[0] if columns is None else np.atleast_1d(columns):
            values, *band = (table[name].iloc[rows].to_numpy() for table in tables)
            draw_curve(
                ax, grid, values, (grid, *band) if band else None, label=", ".join([name, *stratum])
            )
    show_legend(ax)
    return ax


def state_probabilities(
    model: Any, X: Any = None, *, times: ArrayLike | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Stack the chances of the three states, averaged over the rows of X.

    Parameters
    ----------
    model : IllnessDeathSieve
        Fitted.
    X : array-like or DataFrame, optional
        One row for one subject's course, or many for that of a population.
    times, ax
        As in `survival_curves`.

    Returns
    -------
    ax : Axes

    Examples
    --------
    >>> from icsurv import IllnessDeathSieve, plot
    >>> from icsurv.datasets import load_heart_transplant
    >>> X, y = load_heart_transplant()
    >>> ax = plot.state_probabilities(IllnessDeathSieve().fit(X, y), X[:1])
    """
    require(model, "predict_state_probabilities")
    grid = time_grid(model, times)
    chances = model.predict_state_probabilities(
        X, grid, start=min(grid[0], model._entry_[:, 0].min())
    ).mean(axis=0)
    ax = axes(ax, "Time", "Probability")
    labels = ["Progression-free", "Progressed", "Dead"]
    ax.stackplot(grid, chances.T, labels=labels, colors=["C0", "C1", "0.85"])
    ax.set_ylim(0, 1)
    ax.margins(x=0)
    ax.legend(loc="upper right", reverse=True)
    return ax
