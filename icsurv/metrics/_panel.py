"""Scores of predicted mean counts."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import kl_div

from icsurv._targets.columns import as_weights, check_lengths, refuse_rows
from icsurv._targets.order import same_order
from icsurv._targets.panel import as_panel, check_panel_target, flatten, refuse_deaths
from icsurv._targets.panel_rows import Panel
from icsurv._typing import Floats, Target


@same_order
def panel_deviance(y: Target, mean: Any, sample_weight: ArrayLike | None = None) -> float:
    """Return the Poisson deviance of the counts between visits, per subject.

    Whatever the distribution of the counts, its expectation is least at their true mean. It is
    infinite if events fall where the predicted mean does not grow, as they can under a step
    function. The scorer ``"neg_panel_deviance"`` smooths the fit first, so it stays finite.

    Parameters
    ----------
    y : structured array of shape (n_samples,)
        From `PanelCounts`. With deaths, use the scorer.
    mean : sequence of length n_samples
        Each subject's predicted cumulative mean: a function of time, as from
        ``predict_mean_function``, or an array of its values at the subject's visits. With delayed
        entry, an array must count from the subject's entry, as ``y`` does.
    sample_weight : array-like of shape (n_samples,), optional
        Frequency weights.

    Returns
    -------
    deviance : float
        Lower is better.

    Examples
    --------
    >>> from icsurv import PanelCounts
    >>> from icsurv.metrics import panel_deviance
    >>> panel_deviance(PanelCounts.from_arrays([[1, 2]], [[2, 2]], cumulative=True), [[2, 3]])
    2.0
    """
    refuse_deaths(y, "panel_deviance", "Use get_scorer('neg_panel_deviance'), which allows for it.")
    panel, predicted = _read(y, mean)
    falls = np.bincount(panel.subject, predicted.new < -1e-9 * predicted.total) > 0
    refuse_rows(falls, "mean falls", "Give the cumulative mean, not its growth between visits.")
    return deviance(panel, predicted.new.clip(0), as_weights(sample_weight, y))


@same_order
def panel_squared_error(y: Target, mean: Any, sample_weight: ArrayLike | None = None) -> float:
    """Return the mean squared error of the cumulative counts, per visit.

    Its expectation is least at the true mean function. Late visits and subjects with many
    events weigh most.

    Parameters
    ----------
    y, mean, sample_weight
        As in `panel_deviance`.

    Returns
    -------
    error : float
        Lower is better.

    Examples
    --------
    >>> from icsurv import PanelCounts
    >>> from icsurv.metrics import panel_squared_error
    >>> y = PanelCounts.from_arrays([[1, 2]], [[2, 2]], cumulative=True)
    >>> panel_squared_error(y, [lambda t: 2 * t])
    2.0
    """
    remedy = "Use get_scorer('neg_panel_squared_error'), which allows for it."
    refuse_deaths(y, "panel_squared_error", remedy)
    return squared_error(y, mean, sample_weight)


def squared_error(
    y: Target, mean: Any, sample_weight: ArrayLike | None, factor: Floats | float = 1.0
) -> float:
    """The `factor` multiplies the mean at each visit."""
    panel, predicted = _read(y, mean)
    weight = as_weights(sample_weight, y)[panel.subject]
    return float(np.average((panel.total - factor * predicted.total) ** 2, weights=weight))


def deviance(panel: Panel, growth: Floats, weight: Floats) -> float:
    """Per subject, given the predicted growth of the mean up to each visit."""
    counted = weight[panel.subject] > 0
    terms = kl_div(panel.new, growth)[counted]
    return float(2 * weight[panel.subject[counted]] @ terms / weight.sum())


def _read(y: Target, mean: Any) -> tuple[Panel, Panel]:
    panel = as_panel(check_panel_target(y))
    check_lengths(y=y, mean=mean)
    at_visits = [
        np.atleast_1d(own(times)) - (own(start) if start else 0) if callable(own) else own
        for own, times, start in zip(mean, y["times"], panel.start, strict=True)
    ]
    values, sizes = flatten(at_visits, "mean")
    refuse_rows(sizes != np.diff(panel.bounds), "mean has the wrong length", "Give one per visit.")
    invalid = np.bincount(panel.subject, ~np.isfinite(values) | (values < 0)) > 0
    refuse_rows(invalid, "mean is missing, infinite or negative", "Give the mean count.")
    return panel, Panel(panel.subject, panel.time, values)
