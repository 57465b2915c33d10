"""The rules that turn censoring intervals into right-censored times."""

from __future__ import annotations

import numpy as np
from sksurv.util import Surv

from icsurv._support.alerts import warn
from icsurv._support.parameters import check_number, check_option
from icsurv._targets.columns import listing, refuse_rows
from icsurv._targets.illness_death import as_illness_death_target, enters_ill
from icsurv._targets.interval import as_interval_target
from icsurv._typing import Bools, Floats, Target


def midpoint(y: Target) -> Target:
    """Put each event in the middle of its interval.

    Parameters
    ----------
    y : structured array of shape (n_samples,)
        From `IntervalSurv`, without delayed entry.

    Returns
    -------
    imputed : structured array of shape (n_samples,)
        Right-censored subjects are censored at ``left``.

    Examples
    --------
    >>> from icsurv import IntervalSurv
    >>> from icsurv.impute import midpoint
    >>> midpoint(IntervalSurv.from_arrays([0, 2, 5], [1, 8, None])).tolist()
    [(True, 0.5), (True, 5.0), (False, 5.0)]
    """
    y = as_interval_target(y)
    return _right_censored(y, np.isfinite(y["right"]), (y["left"] + y["right"]) / 2)


def right_endpoint(y: Target, *, max_gap: float | None = None) -> Target:
    """Put each event at the visit that found it.

    Parameters
    ----------
    y : structured array of shape (n_samples,)
        From `IntervalSurv`, without delayed entry.
    max_gap : float, optional
        Censor at ``left`` an event found more than this long after it. For the rule that
        discards what follows two missed visits, give 2.5 times the scheduled spacing.

    Returns
    -------
    imputed : structured array of shape (n_samples,)
        Right-censored subjects are censored at ``left``.

    Examples
    --------
    >>> from icsurv import IntervalSurv
    >>> from icsurv.impute import right_endpoint
    >>> right_endpoint(IntervalSurv.from_arrays([0, 2, 5], [1, 8, None]), max_gap=2.5).tolist()
    [(True, 1.0), (False, 2.0), (False, 5.0)]
    """
    y = as_interval_target(y)
    event = np.isfinite(y["right"]) & _within(y["right"] - y["left"], "max_gap", max_gap)
    return _right_censored(y, event, y["right"])


def progression_free_survival(
    y: Target,
    *,
    unknown: str = "carry_forward",
    carry_limit: float | None = None,
    max_gap: float | None = None,
) -> Target:
    """Reduce progression and death to the first of them, in the ways of Boruvka (2013).

    A progression is put at the visit that found it.

    Parameters
    ----------
    y : structured array of shape (n_samples,)
        From `IllnessDeathSurv`, without delayed entry.
    unknown : {"carry_forward", "censor", "backdate"}, default="carry_forward"
        For subjects whose status is unknown after their last visit: take them to be
        progression-free until they die or are censored; censor them at that visit; or put their
        death or censoring at that visit. The thesis calls the first V-imputed and the last
        U-imputed.
    carry_limit : float, optional
        Limited carrying forward: an unknown status that lasts longer than this is censored at
        the last visit.
    max_gap : float, optional
        The same limit, for progressions too. For the rule that discards what follows two missed
        visits, give 2.5 times the scheduled spacing.

    Returns
    -------
    imputed : structured array of shape (n_samples,)

    Examples
    --------
    >>> from icsurv import IllnessDeathSurv
    >>> from icsurv.impute import progression_free_survival
    >>> y = IllnessDeathSurv.from_arrays([1, 3, 3], [2, None, None], [5, 4, 9], [1, 1, 1])
    >>> progression_free_survival(y, carry_limit=2).tolist()
    [(True, 2.0), (True, 4.0), (False, 3.0)]
    """
    check_option("unknown", unknown, ("carry_forward", "censor", "backdate"))
    y = as_illness_death_target(y)
    if enters_ill(y).any() and not y["entry"].any():
        warn(
            "progressed_at_zero",
            f"Rows {listing(np.flatnonzero(enters_ill(y)))} had progressed by time 0, and become "
            "events at that time. To study those who start progression-free, remove them.",
        )
    ill, time = np.isfinite(y["right"]), np.minimum(y["right"], y["time"])
    gap = time - y["left"]
    carried = _within(gap, "carry_limit", carry_limit) & ((unknown != "censor") | (gap == 0))
    kept = (ill | carried) & _within(gap, "max_gap", max_gap)
    time = np.where(kept & (ill | (unknown != "backdate")), time, y["left"])
    return _right_censored(y, kept & (ill | y["death"]), time, time)


def _within(gap: Floats, name: str, limit: float | None) -> Bools:
    if limit is None:
        return np.ones(len(gap), dtype=bool)
    check_number(name, limit, allow_zero=True)
    return gap <= limit * (1 + 1e-9)


def _right_censored(
    y: Target, event: Bools, time: Floats, censored: Floats | None = None
) -> Target:
    refuse_rows(
        y["entry"] > 0,
        "There is delayed entry",
        "A scikit-survival array cannot hold it, and dropping it would bias every estimate.",
    )
    return Surv.from_arrays(
        event, np.where(event, time, y["left"] if censored is None else censored)
    )
