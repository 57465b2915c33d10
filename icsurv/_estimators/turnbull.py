"""The nonparametric estimator of a survival function."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from icsurv._baselines.curves import Hazards
from icsurv._baselines.generators import Generators
from icsurv._estimators.interval import IntervalEstimator
from icsurv._problems.interval import IntervalProblem
from icsurv._targets.columns import as_numbers, check_lengths
from icsurv._typing import Floats, Ints, Target


class Turnbull(IntervalEstimator):
    r"""Nonparametric maximum likelihood estimator of a survival function.

    The estimate maximises

    .. math:: \prod_i \frac{S(\text{left}_i) - S(\text{right}_i)}{S(\text{entry}_i)}

    over all survival functions S, with an exact time contributing its probability mass. On
    right-censored data it is the Kaplan-Meier estimator. X is ignored, so this is the null model
    in a comparison.

    The data fix the mass of each innermost interval but not where in it the mass lies.
    Predictions and quantiles put it at the right end.

    Parameters
    ----------
    max_iter : int, default=200
        Limit on the Newton iterations.
    tol : float, default=1e-9
        The fit stops when `optimality_gap_` is at most this.

    Attributes
    ----------
    intervals_ : ndarray of shape (n_intervals, 2)
        The innermost intervals ``(left, right]`` in order, those without mass included. Equal
        ends are a single time, and the last right end may be ``inf``.
    masses_ : ndarray of shape (n_intervals,)
        Their probabilities, which sum to 1.
    log_likelihood_, converged_, n_iter_, optimality_gap_, unique_times_
        As in `CoxAalenIC`.

    Examples
    --------
    >>> from icsurv import IntervalSurv, Turnbull
    >>> y = IntervalSurv.from_arrays(left=[0, 1, 4, 6], right=[2, 3, 5, None])
    >>> model = Turnbull().fit(None, y)
    >>> model.intervals_
    array([[ 1.,  2.],
           [ 4.,  5.],
           [ 6., inf]])
    >>> model.masses_.round(3)
    array([0.5 , 0.25, 0.25])
    >>> model.predict_survival_function(times=[3, 6]).round(3)
    array([[0.5 , 0.25]])
    >>> model.quantile([0.5, 0.75, 0.9])
    array([ 2.,  5., inf])
    """

    def __init__(self, *, max_iter: int = 200, tol: float = 1e-9) -> None:
        self.max_iter = max_iter
        self.tol = tol

    def _fit(self, X: Any, y: Target, weight: Floats, rows: Ints) -> None:
        check_lengths(X=range(_count_rows(X, len(y))), y=y)
        y, n = y[rows], len(rows)
        problem = IntervalProblem(
            y=y,
            weight=weight[rows],
            density=np.zeros(n, dtype=bool),
            generators=_one_curve(n),
            Z=np.empty((n, 0)),
            penalty=np.empty((0, 0)),
            knots=None,
            tol=self.tol,
            max_iter=self.max_iter,
        )
        fit = problem.solve()
        self._record_solver(fit, unidentified=[])
        self._record_baseline(problem, fit, n_strata=1, n_levels=[])

        layout = problem.layout
        jumps = np.where(layout.absorbed > 0, np.inf, fit.solution.point.increments)
        survival = np.exp(-jumps.cumsum())
        self.intervals_ = np.column_stack([layout.lower, layout.upper])[1:]
        self.masses_ = survival[:-1] * -np.expm1(-jumps[1:])
        last_seen = y["left"][np.isinf(y["right"])].max(initial=-np.inf)
        if last_seen >= layout.upper[-1]:
            self.intervals_ = np.vstack([self.intervals_, [last_seen, np.inf]])
            self.masses_ = np.append(self.masses_, survival[-1])

    def _hazards(self, X: Any, n_rows: int = 1, warn: bool = True) -> Hazards:
        n = _count_rows(X, n_rows)
        return Hazards(self._baseline_, _one_curve(n), np.zeros(n))

    def predict(self, X: Any = None) -> Floats:
        """Return the risk score 0 for every row.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features), or None
            Only its length is used.

        Returns
        -------
        risk : ndarray of shape (n_samples,)
        """
        check_is_fitted(self)
        return self._hazards(X).predictor

    def quantile(self, q: ArrayLike = 0.5) -> Floats | float:
        """Return the first time by which a share `q` of the events has happened.

        Parameters
        ----------
        q : float or array-like of floats in [0, 1], default=0.5
            Probabilities of the event, not of survival.

        Returns
        -------
        time : float or ndarray
            The right end of the innermost interval in which the distribution reaches `q`. It is
            ``inf`` if that is after the end of follow-up.
        """
        check_is_fitted(self)
        shares = as_numbers(np.atleast_1d(q), "q")
        if not ((shares >= 0) & (shares <= 1)).all():
            raise ValueError(f"q must lie between 0 and 1, not {q!r}.")
        holds_mass = self.masses_ > 0
        # The margin lets a plateau at exactly q count as reached, despite the solver's error.
        reached = self.masses_[holds_mass].cumsum().searchsorted(shares - 1e-8)
        times = self.intervals_[holds_mass, 1].take(reached, mode="clip")
        return times if np.ndim(q) else float(times[0])

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.no_validation = True
        tags.input_tags.allow_nan = tags.input_tags.sparse = tags.input_tags.string = True
        return tags


def _count_rows(X: Any, default: int) -> int:
    if X is None:
        return default
    return X.shape[0] if hasattr(X, "shape") else len(np.asarray(X, dtype=object))


def _one_curve(n: int) -> Generators:
    return Generators.build(np.zeros(n, dtype=np.intp), 1, np.empty((n, 0)), [])
