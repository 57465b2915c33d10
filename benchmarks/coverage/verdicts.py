"""Judge a study's replicates: coverage, standard errors, bias, size and needless warnings.

Each figure has a range in which it is right. It is a fault if it lies outside that range by more
than its Monte Carlo error can explain.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logit, ndtr
from scipy.stats import binom
from scipy.stats import t as student

from benchmarks.truths.answers import LEVEL, Z
from benchmarks.truths.designs import ALL_DESIGNS

COVERAGE, SIZE = (0.93, 0.98), (0.02, 0.07)
# The mean standard error over the estimates' spread, and the bias over that spread. At the ends of
# either range, the coverage is about at an end of its own.
RATIO, BIAS = (0.9, 1.18), (-0.4, 0.4)
# Of samples that draw a warning, or give no answer, though the model is right.
TROUBLE = (0.0, 0.03)
# There are over a thousand figures, though few are near the end of their range.
MONTE_CARLO_ERRORS = 3.0
_SCALES = [np.positive, np.log, logit, lambda share: -np.log(-np.log(share))]


@dataclass(frozen=True)
class Figure:
    """`kind` says what is measured, and `where` of which number. `doubt` is the chance of a value
    so far out, if the truth were at the nearer end of the range."""

    kind: str
    where: str
    value: float
    doubt: float

    @classmethod
    def of_share(cls, kind, where, happened, span):
        count, n = int(np.sum(happened)), len(happened)
        doubt = min(binom.cdf(count, n, span[0]), binom.sf(count - 1, n, span[1]))
        return cls(kind, where, count / n, float(doubt))

    @classmethod
    def of_mean(cls, kind, where, value, influence, span):
        """`influence` is each replicate's part in the error of the value."""
        error = max(np.std(influence) / len(influence) ** 0.5, 1e-12)
        excess = max(span[0] - value, value - span[1])
        return cls(kind, where, float(value), float(ndtr(-excess / error)))

    @property
    def is_fault(self):
        return not self.doubt >= ndtr(-MONTE_CARLO_ERRORS)


def judge(study, replicates):
    """All the figures of a study."""
    codes = [set(replicate["codes"]) for replicate in replicates]
    needless = [found - set(study.expects) for found in codes]
    named = ", ".join(sorted(set().union(*needless)))
    figures = [Figure.of_share("warnings", named, list(map(bool, needless)), TROUBLE)]
    excused = np.array([bool(found) and study.warns_instead for found in codes])
    covered = []
    for name in study.asks:
        answers = [replicate["answers"][name] for replicate in replicates]
        n_numbers = max(len(rows or []) for rows in answers)
        given = np.array([rows is not None and len(rows) == n_numbers > 0 for rows in answers])
        figures.append(Figure.of_share("refusals", name, ~given & ~excused, TROUBLE))
        for k in range(n_numbers):
            rows = np.array([answers[i][k] for i in np.flatnonzero(given)])
            where = f"{name} {k + 1}"
            if rows.shape[1] == 1:
                is_one_sided = study.warns_instead or study.is_cautious
                figures.append(_size(where, rows[:, 0], excused[given], is_one_sided))
            elif np.ptp(rows, axis=1).max() != 0:  # a number that the model fixes has no error
                figures += _of_limits(where, rows, study)
                covered.append(np.full(len(given), np.nan))
                covered[-1][given] = _covers(rows)
    if len(covered) > 1:  # a small shortfall that they all share shows only in their mean
        shares = np.nanmean(np.array(covered)[:, np.isfinite(covered).any(axis=0)], axis=0)
        figures.append(Figure.of_mean("mean coverage", "all", shares.mean(), shares, COVERAGE))
    return figures


def _size(where, pvalues, excused, is_one_sided):
    """A missing p-value counts as a rejection."""
    rejected = ~(pvalues >= 1 - LEVEL) & ~excused
    return Figure.of_share("size", where, rejected, (0, SIZE[1]) if is_one_sided else SIZE)


def _covers(rows):
    """Missing limits count as a miss."""
    _, lower, upper, truth = rows.T
    return (lower <= truth) & (truth <= upper)


def _of_limits(where, rows, study):
    figures = [Figure.of_share("coverage", where, _covers(rows), COVERAGE)]
    if not study.has_errors:
        return figures
    estimate, lower, upper, truth = _on_their_own_scale(rows).T
    error, deviation = (upper - lower) / (2 * Z), estimate - truth
    if len(error) < len(rows) / 2:
        return [*figures, Figure("standard error", where, np.nan, 0.0)]
    spread, ratio = deviation.std(ddof=1), error.mean() / deviation.std(ddof=1)
    standardised = (deviation - deviation.mean()) / spread
    influence = ratio * (error / error.mean() - standardised**2 / 2)
    return [
        *figures,
        Figure.of_mean("standard error", where, ratio, influence, _right_ratios(study)),
        Figure.of_mean("bias", where, deviation.mean() / spread, standardised, BIAS),
    ]


def _right_ratios(study):
    """With few clusters the limits are Student's, which normal ones reach only by a wider error."""
    villages = ALL_DESIGNS[study.design].villages
    return RATIO[0], RATIO[1] * (student.ppf((1 + LEVEL) / 2, villages - 2) / Z if villages else 1)


@np.errstate(all="ignore")
def _on_their_own_scale(rows):
    """The finite rows, on the scale on which the limits are most nearly symmetric."""
    scaled = [scale(rows) for scale in _SCALES]
    skews = [
        np.abs((up + low - 2 * mid) / (up - low))
        for mid, low, up, _ in np.transpose(scaled, (0, 2, 1))
    ]
    best = scaled[np.argmin([np.nan_to_num(skew, nan=1, posinf=1).mean() for skew in skews])]
    return best[np.isfinite(best).all(axis=1)]
