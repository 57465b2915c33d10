"""Recompute a fit's log-likelihood and first-order conditions from its public results alone.

Each function returns the log-likelihood and the violations. The likelihood is concave in Λ on a
cone. So Λ is optimal if adding hazard anywhere, for any extreme pattern of the additive covariates,
does not help, and nor does scaling all of it. Of a smooth Λ, or one with a formula, only the
scale is checked.
"""

import warnings

import numpy as np
from scipy import stats
from scipy.special import logsumexp, xlogy

from icsurv import Trajectory, Turnbull
from icsurv.exceptions import ExtrapolationWarning
from oracles.plain_illness_death import fitted_rates

# A smooth curve's log level has a prior of precision 1e-4, and no float has a logarithm over 745.
FAINT = 1e-4 * 745
FORMULAS = ("weibull", "gompertz")


def audit(model, X, y, weight=None):
    weight = np.ones(len(y)) if weight is None else np.asarray(weight, dtype=float)
    X, y, weight = X[weight > 0], y[weight > 0], weight[weight > 0]
    if getattr(model, "weight_type", None) == "sampling":
        weight = weight / weight.mean()
    own = {"ParametricIC": parametric, "IllnessDeathSieve": illness_death, "PanelCountMean": panel}
    with np.errstate(all="ignore"):
        value, violations = own.get(type(model).__name__, one_event)(model, X, y, weight)
    return value, np.max(violations, initial=0)


def has_formula(model):
    kind = getattr(model, "baseline_", None)
    return bool(set(kind.values() if isinstance(kind, dict) else [kind]) & set(FORMULAS))


def named(model, role):
    return np.atleast_1d(getattr(model, role, None) or []).tolist()


def strata_of(model, X):
    strata = named(model, "strata")
    return (
        list(X.groupby(strata, observed=True).indices.values()) if strata else [np.arange(len(X))]
    )


def covariates(model, X, weight=None):
    """Z before and after each subject's one change, and its time. Factors are not read."""
    Z = X.drop(
        columns=[n for role in ("strata", "additive", "cluster") for n in named(model, role)]
    )
    Z = Z if hasattr(model, "coef_") else Z.iloc[:, :0]
    before, after, change = np.zeros((len(X), 0)), np.zeros((len(X), 0)), np.full(len(X), np.inf)
    for name, column in Z.items():
        if name in (getattr(model, "time_effects", None) or {}):
            origin = column.min() if column.nunique() <= 2 else np.average(column, weights=weight)
            column = column - origin  # which matters to a jump at the cut
            change[:], pair = (
                model.time_effects[name][0],
                [[column, 0 * column], [0 * column, column]],
            )
        elif isinstance(column.iloc[0], Trajectory):
            change = np.array([np.append(own.times, np.inf)[1] for own in column])
            pair = [[[own.values[k] for own in column]] for k in (0, -1)]
        else:
            pair = [[column], [column]]
        before, after = np.column_stack([before, *pair[0]]), np.column_stack([after, *pair[1]])
    centre = before.mean(axis=0)
    return before - centre, after - centre, change


def in_coefficients(model, score, Z, weight):
    """The score less the penalty's pull, per subject and standard deviation."""
    if getattr(model, "bias_correction", False) or not hasattr(model, "coef_"):
        return []  # a corrected estimate is no maximum in θ
    coef, unit, alpha = model.coef_, 1, getattr(model, "alpha_", None) or model.alpha
    if getattr(model, "standardize", False):
        unit = np.sqrt(np.average((Z - np.average(Z, 0, weight)) ** 2, 0, weight))
    price, score = (
        alpha * model.l1_ratio * unit,
        score - alpha * (1 - model.l1_ratio) * unit**2 * coef,
    )
    excess = np.where(coef == 0, np.abs(score) - price, np.abs(score - price * np.sign(coef)))
    spread = Z.std(axis=0)
    if getattr(model, "baseline_", None) == "smooth" or has_formula(model):
        excess = excess - FAINT * np.ptp(Z, axis=0)
    return list((excess / weight.sum() / np.where(spread > 0, spread, 1)).ravel())


def in_baseline(model, X, gain, cost, scaling):
    """From each row's derivatives in the possible increments, and in the scale of the curves."""
    violations = []
    for rows in strata_of(model, X):
        if getattr(model, "baseline_", None) in ("smooth", *FORMULAS):
            violations.append(abs(scaling[rows].sum()) - FAINT)
            continue
        patterns = [np.ones(len(rows))]
        for name in named(model, "additive"):
            w = X[name].iloc[rows]
            if w.dtype == "category":
                patterns += [(w == level).to_numpy(float) for level in w.unique()]
            else:
                patterns += [(w - w.min()).to_numpy(float), (w.max() - w).to_numpy(float)]
        gains, costs = np.array(patterns) @ gain[rows], np.array(patterns) @ cost[rows]
        slack = (gains - costs) / np.maximum(np.abs(gains) + np.abs(costs), 1e-300)
        violations += [abs(scaling[rows].sum()) / len(X), slack.max(initial=0)]
    return violations


def at_own_times(predict, X, times):
    distinct, column = np.unique(times.clip(0), return_inverse=True)
    matrix = np.broadcast_to(predict(X, times=distinct), (times.shape[1], len(distinct)))
    return np.where(times < 0, 0, matrix[np.arange(times.shape[1]), column.reshape(times.shape)])


def unit_growth(knots, times):
    """Of each possible increment by each time: a jump at any of the times, or a piece's rate."""
    if knots is None:
        return (np.unique(times[times >= 0]) <= times[..., None]).astype(float)
    return (times[..., None] - knots[:-1]).clip(0, np.diff(knots))


def stretches(model, y, change):
    """Each subject lives from the first time to the second, and fails from the third to the fourth.

    Also return which times are exact, and the width that turns growth into a rate. -1 is before 0.
    """
    entry, right, knots = y["entry"], y["right"], getattr(model, "knots_", None)
    left = np.maximum(y["left"], entry)
    event, exact = np.isfinite(right), left == right
    density = exact & (not isinstance(model, Turnbull))
    right = np.where(event, right, left)
    if knots is None:
        opens = np.where(exact, np.nextafter(left, -1), np.where(event & (left == 0), -1, left))
        entry = np.where(entry == 0, -1, np.minimum(entry, opens))
        return np.array([entry, np.where(density, right, opens), opens, right]), density, 1
    sides = [np.searchsorted(knots, right, side=side) - 1 for side in ("right", "left")]
    piece = np.where(right == entry, *sides).clip(0, len(knots) - 2)
    changed = (change < right) | ((change == right) & (right == entry))
    lower, upper = knots[piece], knots[piece + 1]
    if model.baseline_ in FORMULAS:
        lower, upper = np.clip(right * (1 + np.array([[-1e-7], [1e-7]])), lower, upper)
    opens = np.where(exact, np.maximum(lower, np.where(changed, change, 0)), left)
    closes = np.where(exact, np.minimum(upper, np.where(changed, np.inf, change)), right)
    return np.array([entry, left, opens, closes]), density, closes - opens


def one_event(model, X, y, weight):
    before, after, change = covariates(model, X, weight)
    ends, density, width = stretches(model, y, change)
    early, r, event = np.minimum(ends, change), getattr(model, "r", 0), np.isfinite(y["right"])
    # A jump at the very time of entry meets the value at entry, though predictions use the earlier.
    sudden = (y["entry"] == y["right"]) & (y["entry"] == change) & (ends[0] < change)
    early = np.where(sudden, -1, early)
    times, predict = np.vstack([ends, early]), model.predict_cumulative_hazard_function
    if hasattr(model, "reference_"):  # the predictions of other rows are kept from falling
        at_reference = X.assign(**dict(zip(model.summary().index, model.reference_, strict=True)))
        before = X[model.summary().index].to_numpy(float) - model.reference_
        own = at_own_times(predict, at_reference, ends)
        H, risks = own + ends.clip(0) * (before @ model.coef_), np.ones((2, len(y)))
    else:
        found = at_own_times(predict, X, times)
        H, first = np.split(np.expm1(r * found) / r if r else found, 2)
        risks = np.exp(np.array([before, after]) @ getattr(model, "coef_", []))
        H = H * np.where(sudden, risks[1] / risks[0], 1)
        if ((found[0] > 1e8) & (found[0] < np.inf)).any():  # what follows entry is lost in rounding
            return None, []
        if hasattr(model, "validation_score_"):
            risks = risks * np.exp(model.predict(X))

    # Each row's term, and its derivatives in H at the four times.
    G, turn = (np.log1p(r * H) / r if r else H), 1 / (1 + r * np.where(r, H, 0))
    d = np.where(event, np.where(density, H[3] - H[2], G[3] - G[2]), np.inf)
    terms = np.where(density, np.log(d / width * turn[1]), np.log(-np.expm1(-d))) - G[1] + G[0]
    slope = np.where(density, 1 / d, turn[2:] / np.expm1(d))
    slopes = weight * np.array([turn[0], -turn[1] * (1 + r * density), -slope[0], slope[1]])

    def along(move):
        parts = np.where(slopes == 0, 0, slopes * move)
        return parts[:2].sum(axis=0) + parts[2:].sum(axis=0)

    if hasattr(model, "reference_"):
        score, scaling = along(ends.clip(0)) @ before, along(own)
        violations = [own / ends.max() for own in in_coefficients(model, score, before, weight)]
    else:
        score, scaling = along(first) @ before + along(H - first) @ after, along(H)
        Z = np.vstack([before, after]) if (change < np.inf).any() else before
        violations = in_coefficients(model, score, Z, weight)
    whole, part = np.split(unit_growth(getattr(model, "knots_", None), times), 2)
    growth = slopes[..., None] * (risks[0, :, None] * part + risks[1, :, None] * (whole - part))
    gain, cost = growth[2:].sum(axis=0), -growth[:2].sum(axis=0)
    if r:  # Hazard before a late entry is a gain, but Λ may grow only where an event may lie.
        allowed = np.zeros(gain.shape, dtype=bool)
        for rows in strata_of(model, X):
            allowed[rows] = (gain[rows] > 0).any(axis=0)
        gain, cost = allowed * (growth[0] + growth[3]), -growth[1] - growth[2]
    return weight @ terms, violations + in_baseline(model, X, gain, cost, scaling)


def parametric(model, X, y, weight):
    law = {"loglogistic": stats.logistic, "lognormal": stats.norm}.get(
        model.distribution, stats.gumbel_l
    )
    Z, stratum = (
        X.drop(columns=named(model, "strata") + named(model, "cluster")),
        np.zeros(len(y), int),
    )
    Z = Z.to_numpy(float)
    for k, rows in enumerate(strata_of(model, X)):
        stratum[rows] = k
    mean, scale = (own[stratum] for own in np.atleast_1d(model.intercept_, model.scale_))
    # The fit, and steps each way in the mean and in the log scale.
    mean = mean + Z @ model.coef_ + 1e-5 * scale * np.array([[0], [1], [-1], [0], [0]])
    scales = scale * np.exp(1e-5 * np.array([[0], [0], [0], [1], [-1]]))
    times = y["entry"], np.maximum(y["left"], y["entry"]), y["right"]
    w = (np.log(times)[:, None] - mean) / scales
    (entry, left, right), (low, high) = law.logsf(w), law.logcdf(w[1:])
    within = np.where(
        w[2] < 0, high + np.log(-np.expm1(low - high)), left + np.log(-np.expm1(right - left))
    )
    narrow = np.log(times[2] / times[1]) / scales  # where that difference would be all rounding
    within = np.where(narrow < 1e-4, law.logpdf((w[1] + w[2]) / 2) + np.log(narrow), within)
    exact = law.logpdf(w[2]) - np.log(scales * y["right"])
    terms = weight * (np.where(times[1] == times[2], exact, within) - entry)
    slopes = (terms[1::2] - terms[2::2]) / 2e-5
    free = [] if model.bias_correction else slopes[: 2 - (model.distribution == "exponential")]
    violations = [np.abs(np.bincount(stratum, own)).max() / weight.sum() for own in free]
    Z = Z - Z.mean(axis=0)
    in_coef = np.array(in_coefficients(model, slopes[0] / scale @ Z, Z, weight)) * min(
        scale.min(), 1
    )
    return terms[0].sum(), [*violations, *in_coef]


def panel(model, X, y, weight):
    subject = np.repeat(np.arange(len(y)), [len(own) for own in y["times"]])
    time, total = np.concatenate(y["times"]), np.concatenate(y["counts"])
    follows = (np.diff(subject, prepend=-1) == 0) & (model.method != "pseudo")
    ends, new = np.array([follows * np.roll(time, 1), time]), total - follows * np.roll(total, 1)
    Z, rows, copies = covariates(model, X)[0], X.iloc[subject], weight[subject]
    expected = np.diff(at_own_times(model.predict_mean_function, rows, ends), axis=0)[0]
    cost = np.diff(unit_growth(model.knots_, ends), axis=0)[0]
    cost *= (weight * np.exp(Z @ model.coef_))[subject, None]
    gain, residual = cost * np.where(new > 0, new / expected, 0)[:, None], copies * (new - expected)
    size = max(copies @ new / weight.sum(), 1)
    violations = [own / size for own in in_coefficients(model, residual @ Z[subject], Z, weight)]
    violations += in_baseline(model, rows, gain, cost, residual / size)
    return copies @ (xlogy(new, expected) - expected), violations


# Gauss-Legendre rules on parts of (0, 1) that shrink towards its ends, for steep integrands.
CUTS = np.r_[0, 0.125 ** np.arange(4, 0, -1), 0.5, 1 - 0.125 ** np.arange(1, 5), 1][:, None]
NODES, WEIGHTS = np.polynomial.legendre.leggauss(16)
NODES = (CUTS[:-1] + np.diff(CUTS, axis=0) * (NODES + 1) / 2).ravel()
WEIGHTS = (np.diff(CUTS, axis=0) * WEIGHTS / 2).ravel()


def progression_times(row, knots, reset):
    """Times, their weights in the integral, and whether each is a progression."""
    left, right, time = max(row["left"], row["entry"]), max(row["right"], row["entry"]), row["time"]
    if left == right:
        return np.array([[left], [1], [1]])
    bends = np.concatenate([[left, time], *knots[:2], time - knots[2] if reset else knots[2]])
    cuts = np.unique(bends.clip(left, min(right, time)))[:, None]
    widths = np.diff(cuts, axis=0)
    found = (cuts[:-1] + widths * NODES).ravel(), (widths * WEIGHTS).ravel()
    found = np.array([*found, np.ones_like(found[0])])
    return np.column_stack([found, [time, 1, 0]]) if right == np.inf else found


def illness_death(model, X, y, weight):
    """By quadrature, for fixed covariates. A hazard too steep for that gives None."""
    knots, reset, Z = list(model.knots_.values()), model.clock == "reset", covariates(model, X)[0]
    if has_formula(model):
        return illness_death_by_formulas(model, X, y, weight)
    rates = fitted_rates(model, X)
    if max((own * np.diff(k)).max() for own, k in zip(rates, knots, strict=True)) > 1000:
        return None, []
    value, residuals = 0, np.zeros((3, len(y)))
    gain, cost = ([np.zeros_like(own) for own in rates] for _ in range(2))
    for i, row in enumerate(y):
        (when, size, ill), entry, time = (
            progression_times(row, knots, reset),
            row["entry"],
            row["time"],
        )
        origin = when * reset
        spans = [(entry, when), (entry, when), (when - origin, time - origin)]
        counts = np.array(
            [ill * (row["right"] > entry), (1 - ill) * row["death"], ill * row["death"]]
        )
        spent, pieces = [], []
        for k, (start, stop) in zip(knots, spans, strict=True):
            stops = np.minimum(stop[:, None], np.append(k[1:-1], np.inf))
            spent.append((stops - np.maximum(np.reshape(start, (-1, 1)), k[:-1])).clip(0))
            side = "right" if time == entry and not (reset and k is knots[2]) else "left"
            pieces.append(np.searchsorted(k[1:-1], stop - 1e-12 * time * (side == "left"), side))
        hazards = np.array([own @ rate[i] for own, rate in zip(spent, rates, strict=True)])
        factors = (
            np.array([rate[i, own] for rate, own in zip(rates, pieces, strict=True)]) ** counts
        )
        bare = np.log(size) - hazards.sum(axis=0)
        total = logsumexp(bare + np.log(factors).sum(axis=0))
        bare, value = weight[i] * np.exp(bare - total), value + weight[i] * total
        chance = bare * factors.prod(axis=0)
        residuals[:, i] = (counts - hazards) @ chance
        for h, risk in enumerate(np.exp(model.coef_ @ Z[i])):
            events = bare * counts[h] * np.delete(factors, h, axis=0).prod(axis=0)
            gain[h][i] = risk * np.bincount(pieces[h], events, rates[h].shape[1])
            cost[h][i] = risk * (chance @ spent[h]) + 1e-9 * weight[i] * knots[h][-1]
    score = residuals @ Z
    if model.shared:
        score[:, model.shared] = score[:, model.shared].sum(axis=0)
    violations = in_coefficients(model, score, Z, weight)
    for h, own in enumerate(rates):
        for rows in strata_of(model, X) if model.strata and model.knots is None else []:
            # A stratum merges the automatic pieces that it does not see.
            first = np.flatnonzero(~np.isclose(own[rows[0]], np.r_[-1, own[rows[0], :-1]], 1e-9, 0))
            for part in (gain[h], cost[h]):
                merged = np.add.reduceat(part[rows], first, axis=1)
                part[rows] = np.pad(merged, [(0, 0), (0, own.shape[1] - len(first))])
        violations += in_baseline(model, X, gain[h], cost[h], residuals[h])
    return value, violations


def illness_death_by_formulas(model, X, y, weight):
    """From the predicted intensities. Only the coefficients and the scales are checked."""
    knots, reset, Z = list(model.knots_.values()), model.clock == "reset", covariates(model, X)[0]
    value, residuals = 0, np.zeros((3, len(y)))
    for i, row in enumerate(y):
        when, size, ill = progression_times(row, knots, reset)
        end = row["time"] + 0 * when
        clocks = np.array([when, end, end - reset * when]).clip(1e-300)
        times = np.vstack([clocks, row["entry"] + 0 * when])
        # A narrow window before each instant gives its rate, in a smooth curve's own piece.
        times = np.stack([times, times * (1 - 1e-7)])
        with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):
            levels = model.predict_cumulative_intensities(X[i : i + 1], times.ravel())[0]
        (at_onset, at_end, at_last, at_entry), before = levels.reshape(2, 4, -1, 3).swapaxes(2, 3)
        rates = np.array([at_onset[0], at_end[1], at_last[2]]) - before[[0, 1, 2], [0, 1, 2]]
        hazards = np.vstack([(at_onset - at_entry)[:2], at_last[2] - (not reset) * at_onset[2]])
        if hazards.max() > 1000 or (row["time"] == row["entry"] and row["death"]):
            return None, []
        dies, progresses = row["death"], row["right"] > row["entry"]
        counts = np.array([ill * progresses, (1 - ill) * dies, ill * dies])
        logs = np.log(size) + (xlogy(counts, rates / (1e-7 * clocks)) - hazards).sum(axis=0)
        total = logsumexp(logs)
        value += weight[i] * total
        residuals[:, i] = weight[i] * (counts - hazards) @ np.exp(logs - total)
    score = residuals @ Z
    if model.shared:
        score[:, model.shared] = score[:, model.shared].sum(axis=0)
    scales = [residuals[:, rows].sum(axis=1) for rows in strata_of(model, X)]
    in_scales = (np.abs(scales).max() - FAINT) / weight.sum()
    return value, [*in_coefficients(model, score, Z, weight), in_scales]
