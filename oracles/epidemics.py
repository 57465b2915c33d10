"""Line lists of infections and onsets, in an epidemic of 42 days."""

import numpy as np

DAYS = 42


def wave(peak, rise, fall):
    """The log incidence of an epidemic that rises at one rate and then falls at another."""
    return lambda times: -np.logaddexp(rise * (peak - times), fall * (times - peak))


def line_list(rng, n, growth, width, *, deadline=DAYS, on_grid=True, median=5, spread=0.45):
    """The four ends of n cases' windows, of those whose onset came by the deadline.

    `growth` is a rate, or a function that gives the log incidence. `width` is one or several to
    choose from. Windows lie on a grid, or else at random around the infection. Onsets are known
    to the day, and delays are log-normal.
    """
    times = np.linspace(0, DAYS, 4201)
    middles = (times[1:] + times[:-1]) / 2
    cases = np.append(0, np.exp(growth(middles) if callable(growth) else growth * middles).cumsum())
    infected = onset = np.empty(0)
    while len(onset) < n:
        new = np.interp(rng.uniform(0, cases[-1], 3 * n), cases, times)
        ill = new + rng.lognormal(np.log(median), spread, 3 * n)
        infected = np.append(infected, new[ill < deadline])[:n]
        onset = np.append(onset, ill[ill < deadline])[:n]
    widths = rng.choice(np.atleast_1d(width), n)
    start = widths * (infected // widths) if on_grid else infected - widths * rng.random(n)
    return start, start + widths, np.floor(onset), np.floor(onset) + 1
