"""Panel-count likelihoods and algorithms as the papers give them, sharing no code with ours."""

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import xlogy

from icsurv import PanelCounts


def visits(y):
    """For each visit: its subject, the previous time, its time, and the new and total counts."""
    rows = [
        (i, before, time, new, total)
        for i, (times, counts) in enumerate(y)
        for before, time, new, total in zip(
            [0, *times], times, np.diff(counts, prepend=0), counts, strict=False
        )
    ]
    subject, *rest = np.transpose(rows)
    return subject.astype(int), *rest


def terms(y, mean, pseudo):
    """Each subject's (2.1) or (2.7), where mean(subjects, times) gives the mean counts."""
    subject, before, time, new, total = visits(y)
    expected = mean(subject, time) - (0 if pseudo else mean(subject, before))
    return np.bincount(subject, xlogy(total if pseudo else new, expected) - expected)


def fitted_mean(model, X, y):
    times = np.unique(np.concatenate([[0], *y["times"]]))
    table = np.broadcast_to(model.predict_mean_function(X, times=times), (len(y), len(times)))
    return lambda subject, time: table[subject, times.searchsorted(time)]


def violation(model, X, y, weight, shapes):
    """How far the fit is from (2.13) and (2.14), for subjects' shares of each possible curve."""
    subject, before, time, new, total = visits(y)
    if model.method == "pseudo":
        before, new = 0 * before, total
    mean = fitted_mean(model, X, y)
    expected = mean(subject, time) - mean(subject, before)
    ratio = np.divide(new, expected, out=np.zeros_like(new), where=new > 0)
    if model.knots_ is None:
        jumps = np.unique(time)[:, None]
        growth = (before < jumps) & (jumps <= time)
    else:
        starts, stops = model.knots_[:-1, None], model.knots_[1:, None]
        growth = (np.minimum(time, stops) - np.maximum(before, starts)).clip(0)
    worst = abs(weight[subject] @ (new - expected)) / (weight[subject] @ new)
    for shape in shapes:
        gain, cost = (growth @ ((weight * shape)[subject] * part) for part in (ratio, 1))
        worst = max(worst, (gain[cost > 0] / cost[cost > 0] - 1).max(initial=0))
    return worst


def modified_icm(y):
    """Section 3 of Wellner and Zhang (2000). Return the times, the mean and its likelihood."""
    _, before, time, new, _ = visits(y)
    times = np.unique(time)
    start, stop = np.r_[0, times].searchsorted(before), times.searchsorted(time) + 1

    def at_times(values, sign):
        return (np.bincount(stop, values) + sign * np.bincount(start, values, len(times) + 1))[1:]

    def growth(mean):
        return np.r_[0, mean][stop] - np.r_[0, mean][start]

    def value(mean):
        return np.sum(xlogy(new, growth(mean)) - growth(mean))

    mean = times * new.sum() / (time - before).sum()
    for _ in range(20_000):
        change = np.where(new > 0, growth(mean), 1)
        slope, bend = at_times(new / change - 1, -1), at_times(new / change**2, 1) + 1e-3
        if abs(slope @ mean) < 1e-6 and slope[::-1].cumsum().max() < 1e-6:
            return times, mean, value(mean)
        step = isotonic_regression(mean + slope / bend, weights=bend).x.clip(0) - mean
        while not value(mean + step) >= value(mean) + 0.2 * slope @ step - 1e-12:
            step /= 2
        mean = np.maximum.accumulate(mean + step)
    raise AssertionError("the modified ICM did not converge")


def pseudo_ratio(y, t0, value):
    """Equations (2) to (4) of Sen and Banerjee (2007), without the variance factor."""
    _, _, time, _, total = visits(y)
    times, slot, weight = np.unique(time, return_inverse=True, return_counts=True)
    average = np.bincount(slot, total) / weight

    def isotonic(part):
        return isotonic_regression(average[part], weights=weight[part]).x

    free, null = isotonic(times > -1), np.full(len(times), value)
    null[times < t0] = np.minimum(isotonic(times < t0), value)
    null[times > t0] = np.maximum(isotonic(times > t0), value)
    return 2 * weight @ (xlogy(average, free) - free - xlogy(average, null) + null)


def on_a_grid(n, seed=0, one_jump=False):
    """Visits at most of the times 1 to 6, and a mean of t or of 1 - exp(-t / 4)."""
    rng = np.random.default_rng(seed)
    counts = rng.poisson(0.25 if one_jump else 1, (n, 6)).cumsum(axis=1)
    held = (rng.random((n, 6)) < 0.7) | (np.arange(6) == 0)
    times, counts = np.arange(1, 7), np.minimum(counts, 1) if one_jump else counts
    return PanelCounts.from_arrays(
        *(np.where(held, own, np.nan) for own in (times, counts)), cumulative=True
    )
