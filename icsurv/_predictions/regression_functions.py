"""The cumulative regression functions Λ of the models W'Λ(t) exp(Z'θ)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri

from icsurv._baselines.curves import Baseline, curve_is_infinite, curve_values
from icsurv._baselines.generators import curve_groups
from icsurv._baselines.spans import Spans
from icsurv._design.additive_columns import Box
from icsurv._design.encoding import Encoding, period_cuts, stratum_labels, term_names, terms_at_zero
from icsurv._predictions.bands import delta_errors
from icsurv._predictions.cautions import Covariance, require_covariance
from icsurv._predictions.functions import read_times
from icsurv._predictions.increments import Uncertainty, ramps
from icsurv._predictions.limits import limits
from icsurv._predictions.observed import STRATUM_SLACK, Observed
from icsurv._support.parameters import check_number
from icsurv._typing import Floats


@dataclass(frozen=True)
class RegressionFunctions:
    """The fitted attributes of the same names, and the `changes` of a `Forecast`."""

    baseline: Baseline
    box: Box
    centre: Floats
    changes: Floats
    coef: Floats
    covariance: Covariance
    encoding: Encoding
    spans: Spans
    uncertainty: Uncertainty | None

    def read(self, times: ArrayLike | None) -> Floats:
        """The times, or by default the `changes`. Warn if an answer rests on unobserved time."""
        observed = Observed(self.spans[self.box["seen"]], self.changes[-1])
        if not self.baseline["sieve"]:
            observed.warn_of_leap(self._share_of_baseline)
        if times is None:
            observed.warn_of_late(self.changes, slack=STRATUM_SLACK)
            return self.changes
        when = read_times(times)
        observed.warn_of_early(when)
        observed.warn_of_late(when)
        observed.warn_of_gap(when, when)
        return when

    def _share_of_baseline(self, times: Floats) -> Floats:
        """The first stratum's, as a share of its value at the last of the times."""
        values = self._at_zero(0, times, None)[0][0]
        with np.errstate(all="ignore"):
            return values / values[-1]

    def last_times(self) -> Floats:
        """For each stratum, the last time at which all its curves have data."""
        last = np.where(self.box["seen"], self.spans["last"], np.inf)
        return last.reshape(len(self.centre), -1).min(axis=1)

    def tabulate(
        self, times: Floats, level: float | None
    ) -> pd.DataFrame | tuple[pd.DataFrame, ...]:
        encoding = self.encoding
        columns = [
            "baseline",
            *(name for j in encoding["additive"] for name in term_names(encoding, j)),
        ]
        if level is not None:
            check_number("level", level, below=1)
        by_stratum = []
        for stratum in range(len(self.centre)):
            parts = self._at_zero(stratum, times, level)
            by_stratum.append(
                [pd.DataFrame(own.T, pd.Index(times, name="time"), columns) for own in parts]
            )
        tables = by_stratum[0]
        if encoding["strata"]:
            names = [*(encoding["names"][j] for j in encoding["strata"]), "time"]
            keys = stratum_labels(encoding)
            tables = [
                pd.concat(own, keys=keys, names=names) for own in zip(*by_stratum, strict=True)
            ]
        return tables[0] if level is None else tuple(tables)

    def gradients(self, stratum: int, times: Floats) -> tuple[Floats, Floats]:
        """Λ at the stratum's mean Z, and along one more axis its gradient in the parameters."""
        require_covariance(self.covariance)
        assert self.uncertainty is not None
        uncertainty, recipe = self.uncertainty, _recipe(self.box, stratum)
        owner, curve = np.divmod(uncertainty["curve"], recipe.shape[1])
        accrued = ramps(uncertainty, times, self.baseline) * (owner == stratum)
        in_increments = recipe[:, None, curve] * accrued
        in_coef = np.zeros((*in_increments.shape[:2], len(self.coef)))
        functions = _functions(self.baseline, self.box, stratum, times)
        return functions, np.concatenate([in_coef, in_increments], axis=-1)

    def _at_zero(self, stratum: int, times: Floats, level: float | None) -> list[Floats]:
        """Λ where the covariates are 0, and any limits. The risk there can differ by period."""
        encoding, p = self.encoding, len(self.coef)
        starts = np.append(-np.inf, period_cuts(encoding, encoding["origins"]))
        Z = terms_at_zero(encoding, starts) - self.centre[stratum]
        if np.abs(Z @ self.coef).max() > 700:
            raise ValueError(
                "Λ is the hazard at Z = 0, which is so far from the data that it is out of "
                "floating-point range. Centre the multiplicative covariates and fit again."
            )
        # Relative to the highest risk, so that squares stay in range.
        scale, risk = np.exp((Z @ self.coef).max()), np.exp(Z @ self.coef - (Z @ self.coef).max())
        ends = np.minimum(times, np.append(starts[1:], np.inf)[:, None])
        levels = np.array([_functions(self.baseline, self.box, stratum, own) for own in ends])
        with np.errstate(invalid="ignore"):
            growth = risk[:, None, None] * np.diff(levels, axis=0, prepend=0)
            functions = np.where(np.isfinite(levels[-1]), growth.sum(axis=0), levels[-1])
            if level is None:
                return [scale * functions]
            slopes = np.array([self.gradients(stratum, own)[1] for own in ends])
            gradients = np.tensordot(risk, np.diff(slopes, axis=0, prepend=0), 1)
            gradients[..., :p] = np.tensordot(growth, Z, (0, 0))
            errors = delta_errors(gradients, require_covariance(self.covariance), level)
            reach = ndtri((1 + level) / 2) * np.where(np.isfinite(functions), errors, 0)
        bounds = functions - reach, functions + reach
        if len(functions) == 1:  # a lone baseline is positive
            bounds = limits(functions, errors, level, None)
        return [scale * own for own in (functions, *bounds)]


def _recipe(box: Box, stratum: int) -> Floats:
    """Each cumulative regression function of a stratum, as a linear combination of its curves."""
    groups = curve_groups(box["n_levels"])
    unit = np.eye(groups[-1].stop)
    intercept, effects = unit[[group.start for group in groups]].sum(axis=0), []
    ranges = zip(groups, box["n_levels"], box["low"][stratum], box["high"][stratum], strict=False)
    for group, n_levels, low, high in ranges:
        contrasts = unit[group[1:]] - unit[group.start]
        if not n_levels:
            contrasts /= high - low if high > low else np.nan
            intercept = intercept - low * np.nan_to_num(contrasts[0])
        effects += list(contrasts)
    return np.array([intercept, *effects])


def _functions(baseline: Baseline, box: Box, stratum: int, times: Floats) -> Floats:
    """Λ of one stratum: a row for the intercept, and one per numeric column or further level."""
    groups = curve_groups(box["n_levels"])
    size = groups[-1].stop
    values = np.array([curve_values(baseline, stratum, c, times) for c in range(size)])
    infinite = np.array([curve_is_infinite(baseline, stratum, c, times) for c in range(size)])
    seen = box["seen"][stratum * size : (stratum + 1) * size]
    recipe = _recipe(box, stratum)
    functions = recipe @ values

    # Once every subject's hazard is infinite, the intercept alone carries that, as in the paper.
    everyone = np.any([(infinite | ~seen[:, None])[group].all(axis=0) for group in groups], axis=0)
    rises, falls = (side @ (infinite & ~everyone) for side in (recipe > 0, recipe < 0))
    functions[rises], functions[falls], functions[rises & falls] = np.inf, -np.inf, np.nan
    functions[0, everyone] = np.inf
    functions[(recipe != 0) @ ~seen] = np.nan
    return functions
