"""Warn of times that are valid, yet probably do not mean what the builders take them to."""

import numpy as np
import pandas as pd

from icsurv._support.alerts import warn
from icsurv._typing import Floats

_NINES = [10.0**digits - 1 for digits in range(2, 11)] + [99.9, 99.99, 999.9, 999.99, 9999.9]


def warn_of_codes(times: Floats) -> None:
    """Of 9999 for an open end, and of dates written as whole numbers."""
    times = times[(times > 0) & (times < np.inf)]
    largest = times.max(initial=0)
    if largest in _NINES:
        others = times[times < largest]
        # One follow-up can well last 99 months, so the shortest code must be repeated.
        repeated = largest > 100 or len(times) - len(others) > 1
        if len(others) and repeated and largest > 1.5 * others.max():
            warn(
                f"The time {largest:.10g} looks like a code, since the next largest is "
                f"{others.max():g}. It is read as a real time. If it marks an open end or a "
                f"missing value, replace it first, as with replace({largest:.10g}, np.nan)."
            )
        times = others
    if len(times) > 1 and 19e6 < times.min() < times.max() < 21.1e6 and not (times % 1).any():
        dates = pd.to_datetime(
            np.unique(times).astype(int).astype(str), format="%Y%m%d", errors="coerce"
        )
        if dates.notna().mean() > 0.95:
            warn(
                f"Times such as {times[0]:.0f} look like dates, and are read as plain numbers. "
                "Convert them with pd.to_datetime(column, format='%Y%m%d'), and subtract each "
                "subject's start date or give from_visits an origin."
            )


def warn_of_forgotten_entry(
    first: Floats, n_found: float, start: Floats, stop: Floats, events: Floats, once: bool
) -> None:
    """Compare the `n_found` events at the `first` visits with the rates seen afterwards.

    After its first visit, a subject had `events` in each gap from `start` to `stop`. With `once`,
    it can have only one.
    """
    if events.sum() < 5 or not np.median(first) > 2 * np.median(stop - start):
        return
    middle, hit = (start + stop) / 2, events > 0
    n_pieces = int(np.clip(hit.sum() // 15, 1, 4))
    inner = np.unique(np.quantile(middle[hit], np.arange(1, n_pieces) / n_pieces))
    # Rates by period, as they often rise with age. The earliest is taken back to time 0.
    end, hazard = np.where(hit & once, middle, stop), np.zeros(len(first))
    for low, high in zip(np.r_[0, inner], np.r_[inner, np.inf], strict=True):
        exposure = (end.clip(low, high) - start.clip(low, high)).sum()
        if exposure > 0:
            rate = events[(middle > low) & (middle <= high)].sum() / exposure
            hazard += rate * (first.clip(low, high) - low)
    expected = (-np.expm1(-hazard) if once else hazard).sum()
    if n_found < expected / 4 and expected > 10:
        warn(
            f"Is entry missing? The first visits are late (median {np.median(first):.3g}), yet "
            f"they found {n_found:,.0f} events where the later rates imply about {expected:,.0f}. "
            "The time before them counts as follow-up. If subjects were observed only from then "
            "on, pass entry='first_visit' or a column. If follow-up does start at 0, pass entry=0."
        )
