"""The limit distributions of monotone estimates and of their likelihood ratios."""

from functools import cache

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.optimize import brentq
from scipy.special import airy, expit, logit
from scipy.stats import chi2, rv_continuous

from icsurv._pointwise.d_table import FIRST_LOGIT, LOGIT_STEP, QUANTILES
from icsurv._typing import Bools, Floats


class _Chernoff(rv_continuous):
    r"""Chernoff's distribution: where two-sided Brownian motion plus :math:`t^2` is least.

    It is the limit of an isotonic estimate at one time, after scaling by :math:`n^{1/3}`. This
    is a `scipy.stats.rv_continuous`, with ``cdf``, ``ppf``, ``sf`` and ``pdf``. They are computed
    from the Airy function (Groeneboom and Wellner, 2001), to about 8 digits.

    Examples
    --------
    >>> from icsurv.stats import chernoff
    >>> chernoff.ppf([0.95, 0.975]).round(6)
    array([0.845081, 0.998181])
    """

    def _logsf(self, x: Floats) -> Floats:
        tail = _chernoff_tail()(np.abs(x))
        return np.where(x >= 0, tail, np.log1p(-np.exp(tail)))

    def _sf(self, x: Floats) -> Floats:
        return np.exp(self._logsf(x))

    def _cdf(self, x: Floats) -> Floats:
        return self._sf(-x)

    def _pdf(self, x: Floats) -> Floats:
        return -_chernoff_tail()(np.abs(x), 1) * self._sf(np.abs(x))

    def _isf(self, q: Floats) -> Floats:
        return -self._ppf(q)

    def _ppf_single(self, q: float) -> float:
        target = np.log(min(q, 1 - q))
        return np.sign(q - 0.5) * brentq(lambda x: _chernoff_tail()(x) - target, -1e-3, 20)


@cache
def _chernoff_tail() -> CubicSpline:
    """The log of P(Z > z). Past the last knot it goes on as a cubic, as the true one does."""
    # The density is g(z) g(-z) / 2, and g has the Fourier transform 2^(1/3) / Ai(i s / 2^(1/3)).
    z, s = np.linspace(-3.4, 3.4, 3401), np.arange(-40, 40.01, 0.1)
    transform = 2 ** (1 / 3) / airy(1j * s / 2 ** (1 / 3))[0]
    g = (np.exp(-1j * np.outer(z, s)) @ transform).real * 0.1 / (2 * np.pi)
    below = CubicSpline(z, g * g[::-1] / 2).antiderivative()
    knots = np.linspace(0, 2.8, 141)
    return CubicSpline(knots, np.log(below(-knots)))


class _D(rv_continuous):
    r"""The distribution D: the limit of a likelihood ratio for a monotone function at one time.

    It takes the place of :math:`\chi^2_1` for estimates that converge at the rate
    :math:`n^{1/3}` (Banerjee and Wellner, 2001). This is a `scipy.stats.rv_continuous`, with
    ``cdf``, ``ppf`` and ``sf``. They interpolate two million simulated values, so quantiles up
    to 0.99 are good to about 0.01. Beyond 0.9999 the tail is continued as an exponential one.

    Examples
    --------
    >>> from icsurv.stats import D
    >>> D.ppf([0.9, 0.95]).round(1)
    array([1.6, 2.3])
    """

    def _cdf(self, x: Floats) -> Floats:
        return expit(_d_logit(x))

    def _sf(self, x: Floats) -> Floats:
        return expit(-_d_logit(x))

    def _ppf_single(self, q: float) -> float:
        return np.exp(brentq(lambda u: _d_logit(np.exp(u)) - logit(q), -700, 10, xtol=1e-14))

    def _ppf(self, q: Floats) -> Floats:
        least = self._cdf(np.exp(-699.0))
        return super()._ppf(np.maximum(q, least))


@cache
def _d_table() -> PchipInterpolator:
    return PchipInterpolator(
        np.log(QUANTILES), FIRST_LOGIT + LOGIT_STEP * np.arange(len(QUANTILES))
    )


def _d_logit(x: Floats) -> Floats:
    """The logit of P(D <= x): a power of x below the table, and linear in x above it."""
    first, last = QUANTILES[0], QUANTILES[-1]
    below = LOGIT_STEP / np.log(QUANTILES[1] / first) * np.log(np.minimum(x, first) / first)
    above = 6 * LOGIT_STEP / (last - QUANTILES[-7]) * np.maximum(x - last, 0)
    return _d_table()(np.log(np.clip(x, first, last))) + below + above


chernoff = _Chernoff(name="chernoff")
D = _D(a=0, name="D")


def critical_values(level: float, regularity: Floats) -> Floats:
    """Quantiles of a likelihood ratio: that of D at a `regularity` of 0, and of χ² at 1."""
    return (1 - regularity) * D.ppf(level) + regularity * chi2.ppf(level, 1)


def tail_probability(statistic: float, regularity: float) -> float:
    """The p-value that agrees with `critical_values`."""
    low, high = sorted([float(D.sf(statistic)), float(chi2.sf(statistic, 1))])
    if not regularity or regularity == 1 or low < 1e-12 or high > 1 - 1e-12:
        return float((1 - regularity) * D.sf(statistic) + regularity * chi2.sf(statistic, 1))
    share = np.array(regularity)
    return brentq(lambda p: critical_values(1 - p, share) - statistic, low, high, xtol=1e-14)


def local_regularity(grows: np.ndarray, place: np.ndarray, exact: Bools | None = None) -> Floats:
    """How much a monotone estimate behaves as a root-n one, around some of its candidate jumps.

    With exact times or visits on a coarse grid, the estimate `grows` at every candidate and the
    likelihood ratio is χ². With continuous visits it grows at a vanishing share of them, and the
    limit is D. This is the square root of that share, over the nearest eight gaps between jumps,
    or the share of those jumps that are at `exact` times if that is larger.
    """
    jumps = np.append(-1, np.flatnonzero(grows))
    n_gaps = min(len(jumps) - 1, 8)
    if not n_gaps:
        return np.ones(len(place))
    first = np.clip(jumps.searchsorted(place) - 4, 0, len(jumps) - 1 - n_gaps)
    share = np.sqrt(n_gaps / (jumps[first + n_gaps] - jumps[first]))
    if exact is None:
        return share
    n_exact = np.append(0, exact[grows].cumsum())
    return np.maximum(share, (n_exact[first + n_gaps] - n_exact[first]) / n_gaps)
