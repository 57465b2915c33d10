"""Concordance over the pairs whose order is known."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from icsurv._baselines.intersections import open_ends
from icsurv._targets.columns import as_numbers, as_weights, check_lengths, refuse_rows
from icsurv._targets.illness_death import (
    as_illness_death_target,
    endpoint_target,
    enters_ill,
    progressions,
)
from icsurv._targets.interval import as_interval_target
from icsurv._targets.order import same_order
from icsurv._targets.panel import as_panel, check_panel_target
from icsurv._targets.times import build_target, fields_of, merge_rounding
from icsurv._typing import Bools, Floats, Ints, Target


@same_order
def concordance_index(y: Target, risk: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
    """Return the share of pairs of known order in which the earlier event has the higher risk.

    The order is known if one subject's interval ends no later than the other's begins. With
    delayed entry, the later subject must also have entered before that end. Equal risks count
    half. On right-censored data this is Harrell's index. Like that one, it depends on the
    censoring: wider intervals leave easier pairs, so compare it only on the same data.

    Parameters
    ----------
    y : structured array of shape (n_samples,)
        From `IntervalSurv`, or a scikit-survival ``(event, time)`` array. An illness-death
        target is ordered by its progression-free time, leaving out those who enter progressed. A
        death long after the last visit counts as censored at that visit: long means longer than
        nine in ten of the intervals that hold a progression. Panel counts are ordered by each
        subject's events per unit of time.
    risk : array-like of shape (n_samples,)
        Higher for earlier events, as from ``predict``.
    sample_weight : array-like of shape (n_samples,), optional
        Frequency weights.

    Returns
    -------
    index : float
        0.5 for a random order. It takes O(n log n) time.

    Examples
    --------
    >>> from icsurv import IntervalSurv
    >>> from icsurv.metrics import concordance_index
    >>> concordance_index(IntervalSurv.from_arrays([0, 2, 3], [2, 4, None]), risk=[2, 1, 3])
    0.5
    """
    (y, counted), scores = _as_order(y), as_numbers(risk, "risk")
    weight = as_weights(sample_weight, y) * counted
    check_lengths(y=y, risk=scores)
    refuse_rows(~np.isfinite(scores), "risk is NaN or infinite", "Give every subject a score.")
    # Equal rows can get scores that differ in their last digits.
    distinct, rank = np.unique(scores, return_inverse=True)
    apart = np.diff(distinct) > 1e-14 * np.maximum(np.abs(distinct[1:]), np.abs(distinct[:-1]))
    rank = np.append(0, apart.cumsum())[rank]

    event, (entry, left) = np.isfinite(y["right"]), open_ends(y)
    totals = np.zeros(2)
    for sign, times in [(1, left), (-1, entry)][: 1 + y["entry"].any()]:
        order = np.argsort(times)
        first = times[order].searchsorted(y["right"][event])
        later = np.append(weight[order][::-1].cumsum()[::-1], 0)[first]
        lower = _weight_below(rank[order], weight[order], first, rank[event])
        totals += sign * np.array([lower, later]) @ weight[event]
    if not totals[1] > 1e-12 * weight.sum() * weight[event].sum():
        raise ValueError(
            "No pair of subjects has a known order, as all the intervals overlap. Use the "
            "log-likelihood, or larger folds."
        )
    return float(np.clip(totals[0] / totals[1], 0, 1))


def _as_order(y: Target) -> tuple[Target, Bools]:
    """Intervals that order the subjects of any target, and whether each subject counts."""
    if "death" in fields_of(y):
        y = as_illness_death_target(y)
        return _progression_free_order(y), ~enters_ill(y)
    if "counts" in fields_of(y):
        panel = as_panel(check_panel_target(y))
        span = panel.time[panel.last] - panel.start
        rate = merge_rounding(panel.total[panel.last] / np.where(span > 0, span, 1))
        rank = 1.0 + np.unique(-rate, return_inverse=True)[1]
        return build_target(left=rank, right=rank, entry=0 * rank), span > 0
    y = as_interval_target(y)
    return y, np.ones(len(y), dtype=bool)


def _progression_free_order(y: Target) -> Target:
    """Censor a death that comes after visits were missed, as a progression then would be.

    Or else a risk that only hastens death after progression would seem to bring the event forward.
    """
    order, seen = endpoint_target(y, "progression_free"), progressions(y)
    if seen.any():
        usual = np.quantile((y["right"] - y["left"])[seen], 0.9, method="inverted_cdf")
        order["right"][np.isinf(y["right"]) & (y["time"] - y["left"] > usual * (1 + 1e-9))] = np.inf
    return order


def _weight_below(ranks: Ints, weight: Floats, first: Ints, limit: Ints) -> Floats:
    """For each query, the weight of ``ranks[first:]`` below its limit, and half of that at it.

    Ranks are partitioned by one bit at a time from the highest, and each query follows the range
    that agrees with its limit so far.
    """
    ends, below = np.array([first, np.full(len(first), len(ranks))]), np.zeros(len(first))
    for bit in reversed(range(int(ranks.max()).bit_length())):
        low, high_query = (ranks >> bit) & 1 == 0, (limit >> bit) & 1 == 1
        n_low, passed = np.append(0, low.cumsum()), np.append(0, (weight * low).cumsum())
        below += high_query * (passed[ends[1]] - passed[ends[0]])
        ends = np.where(high_query, n_low[-1] + ends - n_low[ends], n_low[ends])
        ranks, weight = (np.concatenate([own[low], own[~low]]) for own in (ranks, weight))
    passed = np.append(0, weight.cumsum())
    return below + (passed[ends[1]] - passed[ends[0]]) / 2
