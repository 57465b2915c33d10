"""What all models with coefficients share."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from icsurv._baselines.rates import RateGrid
from icsurv._baselines.shapes import Shapes, StoredShapes
from icsurv._design.covariates import Covariates
from icsurv._design.encoding import stratum_names, terms
from icsurv._estimators.base import Estimator
from icsurv._estimators.coefficients import Coefficients
from icsurv._estimators.protocol import Facts
from icsurv._inference.record import Attributes, Part, RateCurve, Shape
from icsurv._predictions.cautions import Covariance
from icsurv._support.levels import notes_level
from icsurv._typing import Floats, Ints


class Regression(Estimator):
    """Its `_fit` keeps the attributes of a `Solved`."""

    def _effect(self) -> str:
        """What a coefficient measures."""
        return "hazard_ratio"

    def _coefficients(self) -> Coefficients:
        """For a model with one coefficient for each term."""
        names, encoding = self._coef_names_, self._encoding_
        columns = [encoding["names"][j] for j in terms(encoding)[1]] or names
        return Coefficients(
            effect=self._effect(),
            labels=pd.Index(names),
            groups=pd.Index(columns),
            places=np.arange(len(names)),
            entries=np.arange(len(names)),
            values=self.coef_,
            errors=self.standard_errors_,
            transition=np.zeros(len(names), dtype=np.intp),
            covariance=lambda: self.covariance_,
            is_lasso=self._lasso_,
        )

    def _parts(self) -> list[Part]:
        shape, block = self.coef_.shape, self._coefficients().as_parameters()
        coef = Part(self.coef_.ravel(), [block], lambda coef: {"coef_": coef.reshape(shape)})
        return [coef, *self._curve_parts()]

    def _terms(self, X: Any) -> Covariates:
        return self._covariates_at_entry(X)

    @notes_level
    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the coefficients with Wald intervals and tests.

        Parameters
        ----------
        level : float, default=0.95
            Confidence level of the intervals.

        Returns
        -------
        table : DataFrame
            One row per estimated effect; that of a factor's level is named ``column=level``, and is
            against the first level. The columns are ``coef``, ``standard_error``,
            the effect with its limits, ``z`` and the two-sided ``p_value``. The effect is
            ``hazard_ratio``, ``odds_ratio``, ``initial_hazard_ratio``, ``time_ratio``,
            ``mean_ratio`` or ``hazard_difference``, as the model has it. Its limits have ``_lower``
            and ``_upper`` after that name. A lasso fit has NaN for all but the estimates, and a
            warning says why.
            A parametric fit without covariates shows its own parameters.
        """
        check_is_fitted(self)
        return self._coefficients().table(level)


class LinearRisk(Regression):
    """For a model whose risk is linear in its terms."""

    def predict(self, X: Any = None) -> Floats:
        """Return the linear predictor Z'θ, which orders subjects within a stratum by risk.

        A trajectory counts by its value at entry, and a coefficient in `time_effects` by its mean
        over the training events.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features)
            Covariates.

        Returns
        -------
        risk : ndarray of shape (n_samples,)
        """
        check_is_fitted(self)
        return self._typical_covariates(X, from_zero=True).Z @ self.coef_


class TransitionRegression(Regression):
    """For a model of states. `_effects_` numbers its coefficients by transition and term.

    `_follow_up_` holds each stratum's weighted person-time in the piece of each of its rates. For
    a rate of visits, that is the time spent in its state. `_undetermined_` holds the numbers of
    the coefficients that the data do not determine. A rate with a formula among the `_shapes_` is
    kept at that formula's centre, and the slopes follow the rates in the joint covariance.
    """

    # For the stored fits that lack it.
    _undetermined_: Ints = np.empty(0, dtype=np.intp)
    _shapes_: StoredShapes | None = None

    def _baseline_kind(self) -> str:
        return self.baseline_

    def _facts(self) -> Facts:
        if len(self._centre_) > 1 or self._encoding_["periods"]:
            return super()._facts()
        means = zip(terms(self._encoding_)[0], self._centre_[0].tolist(), strict=True)
        return replace(super()._facts(), means=dict(means))

    def _sieve(self, transition: int = 0) -> Floats:
        return list(self.knots_.values())[transition]

    def _is_smooth(self, transition: int) -> bool:
        return self._baseline_kind() == "smooth"

    def _curve_parts(self) -> list[Part]:
        grid, labels = RateGrid(list(self.knots_.values())), self._graph().transitions
        entries, shapes = np.arange(self._rates_.size).reshape(-1, grid.size), self._shapes()
        curves: list[RateCurve] = []
        of_shapes: list[Shape] = []
        for k, stratum in enumerate(stratum_names(self._encoding_)):
            for h, knots in enumerate(grid.knots):
                formula = shapes.formulas.get(h)
                curve = RateCurve(
                    place=", ".join(filter(None, [str(labels[h]), stratum])),
                    entries=entries[k, grid.blocks[h]],
                    pieces=np.array([knots[:-1], knots[1:]]),
                    widths=np.ones(len(knots) - 1),
                    centre=np.outer(np.eye(len(labels))[h], self._centre_[k]).ravel(),
                    is_smooth=self._is_smooth(h),
                    at=None if formula is None else formula.centre,
                )
                curves.append(curve)
                if formula is not None:
                    shape = Shape(curve.place, len(of_shapes), formula.is_weibull, knots[0] == 0)
                    of_shapes.append(shape)

        def with_slopes(slopes: Floats) -> Attributes:
            return {"_shapes_": replace(shapes, slopes=slopes.reshape(len(entries), -1)).stored()}

        parts = [Part(self._rates_, curves, lambda rates: {"_rates_": rates})]
        return parts + [Part(shapes.slopes.ravel(), of_shapes, with_slopes)] * bool(shapes)

    def _shapes(self) -> Shapes:
        return Shapes.read(self._shapes_)

    def _piece_rates(self) -> tuple[Floats, Floats, Covariance]:
        covariance = self._curve_covariance()
        if isinstance(covariance, np.ndarray):
            own = slice(self.coef_.size, self.coef_.size + self._rates_.size)
            covariance = covariance[own, own]
        return self._rates_.reshape(self._follow_up_.shape), self._follow_up_, covariance

    def _coefficients(self) -> Coefficients:
        (names, source), used = terms(self._encoding_), (self._effects_ >= 0).ravel()
        transitions = pd.Index(self._graph().transitions, tupleize_cols=False)
        labels, groups = (
            pd.MultiIndex.from_product([transitions, own], names=["transition", "covariate"])[used]
            for own in (names, [self._encoding_["names"][j] for j in source])
        )
        places = self._effects_.ravel()[used]
        return Coefficients(
            effect=self._effect(),
            labels=labels,
            groups=groups,
            places=places,
            entries=np.flatnonzero(used),
            values=np.where(np.isin(places, self._undetermined_), np.nan, self.coef_.ravel()[used]),
            errors=self.standard_errors_.ravel()[used],
            transition=np.nonzero(self._effects_ >= 0)[0],
            parts=self._graph().transitions,
            covariance=lambda: self.covariance_,
            is_lasso=self._lasso_,
        )
