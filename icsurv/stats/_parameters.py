"""The parameters of a fit, copies of it with others, and limits for any function of it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_random_state

from icsurv._estimators.gate import require_model
from icsurv._estimators.protocol import Model
from icsurv._inference.record import STEP, Record
from icsurv._inference.undetermined import is_made_up_for
from icsurv._predictions.bands import widening
from icsurv._support.alerts import recording
from icsurv._support.levels import notes_level
from icsurv._support.parameters import check_count, check_flag, check_number
from icsurv._support.resources import frugal, require_memory
from icsurv._support.wrappers import rewrap, unwrap
from icsurv._targets.columns import listing
from icsurv._typing import Floats

_Fitted = TypeVar("_Fitted", bound=BaseEstimator)


def parameters(model: BaseEstimator) -> tuple[pd.Series, pd.DataFrame]:
    """Give every parameter of a fit by name, and their covariance.

    No parameter has bounds, so any values make a model, and the estimates are about normal.

    - A coefficient has the name of its row in ``summary``, followed by its transitions.
    - ``log rate`` is the logarithm of a baseline rate, for covariates of 0. If the rate changes in
      time it is a mean over the time at risk, and each piece has a ``relative rate``, which
      multiplies it. One below 0 counts as 0.
    - A curve that rests on less than one event has plain rates instead, with the same rule.
    - A parametric model has its ``intercept``, ``log_scale``, ``shape`` and ``cure_intercept``.
    - A frailty has the ``root of frailty variance``, whose sign does not matter.
    - An error rate, or the chance of a first state, has the ``root odds`` against a right finding
      or the commonest first state.

    Parameters
    ----------
    model : fitted estimator, Pipeline or search
        A step baseline, the lasso and boosting have no such covariance.

    Returns
    -------
    values : Series
    covariance : DataFrame
        It is NaN for a parameter that the data do not determine. It is singular if there are
        relative rates, since their mean is 1.

    Examples
    --------
    >>> from icsurv import MultiStateIC, stats
    >>> from icsurv.datasets import make_illness_death
    >>> X, y = make_illness_death(500, random_state=0)
    >>> values, covariance = stats.parameters(MultiStateIC().fit(None, y))
    >>> list(values.index)
    ['log rate: (0, 1)', 'log rate: (0, 2)', 'log rate: (1, 2)']
    """
    _, record = recorded(model, "parameters")
    covariance = np.where(record.unknown | record.unknown[:, None], np.nan, record.covariance)
    return (
        pd.Series(record.values, record.names, name="estimate", copy=True),
        pd.DataFrame(covariance, record.names, record.names),
    )


def with_parameters(model: _Fitted, values: Mapping[str, float] | pd.Series | ArrayLike) -> _Fitted:
    """Make a fitted copy that predicts and simulates with other values of its parameters.

    Parameters
    ----------
    model : fitted estimator, Pipeline or search
    values : Series, dict or array-like
        By the names of `parameters`; any that are left out keep their values. An array must hold
        them all, in order.

    Returns
    -------
    copy : estimator, Pipeline or search
        It keeps the covariance of the fit, and has no ``log_likelihood_``.

    Examples
    --------
    >>> from icsurv import CoxPHIC, stats
    >>> from icsurv.datasets import load_breast_cosmesis
    >>> model = CoxPHIC(baseline="sieve").fit(*load_breast_cosmesis())
    >>> stats.with_parameters(model, {"chemotherapy": 0.5}).coef_
    array([0.5])
    """
    inner, record = recorded(model, "with_parameters")
    return _copy(model, inner, record, _read_values(values, record))


def draw(
    model: _Fitted, n: int, *, random_state: int | np.random.RandomState | None = None
) -> list[_Fitted]:
    """Make fitted copies whose parameters are drawn from the sampling law of the estimates.

    A loop over them is a probabilistic sensitivity analysis. The law is normal on the scales of
    `parameters`. A draw in which a sieve has a rate below 0 moves to the nearest one without, as
    the fit itself would.

    Parameters
    ----------
    model : fitted estimator, Pipeline or search
    n : int
    random_state : int or RandomState, optional

    Returns
    -------
    copies : list
        As from `with_parameters`.

    Examples
    --------
    >>> import numpy as np
    >>> from icsurv import CoxPHIC, stats
    >>> from icsurv.datasets import load_breast_cosmesis
    >>> model = CoxPHIC(baseline="sieve").fit(*load_breast_cosmesis())
    >>> effects = [copy.coef_[0] for copy in stats.draw(model, 1000, random_state=0)]
    >>> print(np.std(effects).round(1), model.standard_errors_.round(1))
    0.3 [0.3]
    """
    inner, record = recorded(model, "draw")
    check_count("n", n, 1)
    if record.unknown.any():
        names = np.array(record.names)[record.unknown].tolist()
        raise ValueError(
            f"The data do not determine {listing(names)}, so there is no law to draw from. Fit a "
            "model without that, or penalise it by alpha."
        )
    require_memory(n * (3 * len(record.names) + 500), f"{n:,} copies of the fit")
    with frugal():
        draws = record.draws(n, check_random_state(random_state))
        return [_copy(model, inner, record, values) for values in draws]


@notes_level
def limits(
    model: _Fitted,
    function: Callable[[_Fitted], ArrayLike | pd.Series | pd.DataFrame],
    *,
    level: float = 0.95,
    simultaneous: bool = False,
) -> pd.DataFrame:
    """Give confidence limits for any function of a fit, by the delta method.

    The limits lie equally far on each side of the estimate. So for a ratio, or anything else that
    is skewed, let the function return the logarithm, and take the exponential of the limits.

    Parameters
    ----------
    model : fitted estimator, Pipeline or search
    function : callable
        It takes a fit like `model`, and returns a number, an array, a Series or a DataFrame. It is
        called about twice for each parameter, on copies with slightly different values.
    level : float, default=0.95
    simultaneous : bool, default=False
        Widen the limits, so that they hold for all the numbers at once.

    Returns
    -------
    table : DataFrame
        ``estimate``, ``standard_error``, ``lower`` and ``upper``, with a row for each number. Those
        of a Series or DataFrame keep their labels, and so do the estimates of a `predict_table`.
        The last three are NaN for a number that is infinite, or rests on an undetermined parameter.

    Examples
    --------
    >>> import numpy as np
    >>> from icsurv import CoxPHIC, stats
    >>> from icsurv.datasets import load_breast_cosmesis
    >>> X, y = load_breast_cosmesis()
    >>> model = CoxPHIC(baseline="smooth").fit(X, y)
    >>> def log_risk_ratio(fit):
    ...     risks = 1 - fit.predict_survival_function(X.drop_duplicates(), times=[24])
    ...     return np.log(risks[1] / risks[0])
    >>> np.exp(stats.limits(model, log_risk_ratio)[["estimate", "lower", "upper"]]).round(1)
       estimate  lower  upper
    0       2.1    1.3    3.3
    """
    inner, record = recorded(model, "limits")
    check_number("level", level, below=1)
    check_flag("simultaneous", simultaneous)
    if not callable(function):
        raise TypeError(f"function must take a fit and return numbers, but is {function!r}.")
    estimate = _as_series(function(model))

    def numbers(copy: Model) -> Floats:
        found = _as_series(function(cast(_Fitted, rewrap(model, copy)))).to_numpy()
        if len(found) != len(estimate):
            raise ValueError("function must return as many numbers for every fit.")
        return found

    with recording(withhold=True):
        if not np.allclose(numbers(inner), estimate, rtol=1e-10, atol=0, equal_nan=True):
            raise ValueError(
                "function gives other numbers each time that it is called. Give whatever is random "
                "in it a fixed random_state, or loop over stats.draw."
            )
    deviations = deviations_of(numbers, inner, record, estimate.to_numpy())
    if len(estimate) and not deviations.any():
        raise ValueError(
            "function returns the same whatever the parameters are. It must use the fit that it is "
            "given, and not fit it again: write lambda fit: fit.predict(...)."
        )
    error = np.linalg.norm(deviations, axis=1)
    reach = ndtri((1 + level) / 2) * error * (widening(deviations, level) if simultaneous else 1)
    columns = {"standard_error": error, "lower": estimate - reach, "upper": estimate + reach}
    return estimate.to_frame("estimate").assign(**{k: np.asarray(v) for k, v in columns.items()})


def recorded(estimator: BaseEstimator, purpose: str) -> tuple[Model, Record]:
    """The model inside any wrappers, and its parameters."""
    model = require_model(unwrap(estimator)[0], purpose)
    record = model._record()
    if isinstance(record, str):
        raise ValueError(
            f"{purpose} needs the covariance of all the parameters, and this fit has none, because "
            f"{record}."
        )
    return model, record


def deviations_of(
    numbers: Callable[[Model], Floats], model: Model, record: Record, estimate: Floats
) -> Floats:
    """How far one standard error along each of the record's axes moves the `estimate`.

    It is the `numbers` of the model. The result has one more axis, the last.
    """
    n_axes = record.axes.shape[1]
    require_memory(estimate.size * n_axes, f"The limits of {estimate.size:,} numbers")
    deviations = np.empty((*estimate.shape, n_axes))
    with recording(withhold=True), np.errstate(invalid="ignore"):
        for k, sides in enumerate(record.neighbours()):
            ahead, behind = (numbers(model._at(record, values)) for values in sides)
            deviations[..., k] = (ahead - behind) / (2 * STEP)
        for place in np.flatnonzero(record.unknown):
            moved = numbers(
                model._at(record, record.values + 0.1 * np.eye(len(record.names))[place])
            )
            depends = ~np.isclose(moved, estimate, rtol=1e-6, atol=0)
            deviations[depends & ~is_made_up_for(deviations, record.axes[place])] = np.nan
    deviations[~np.isfinite(deviations).all(axis=-1)] = np.nan
    return deviations


def _copy(wrapped: _Fitted, model: Model, record: Record, values: Floats) -> _Fitted:
    return cast(_Fitted, rewrap(wrapped, model._at(record, values)))


def _read_values(given: Mapping[str, float] | pd.Series | ArrayLike, record: Record) -> Floats:
    values = pd.Series(record.values, record.names, copy=True)
    if isinstance(given, Mapping | pd.Series):
        named = pd.Series(given, dtype=float)
        if len(unknown := named.index.difference(values.index)):
            raise ValueError(
                f"The fit has no parameter {listing(unknown)}. Its parameters are "
                f"{listing(record.names)}; stats.parameters lists them all."
            )
        values[named.index] = named
    elif np.shape(given) == values.shape:
        values[:] = np.asarray(given, dtype=float)
    else:
        raise ValueError(
            f"values has the shape {np.shape(given)}, but the fit has {len(values)} parameters. "
            "Give one for each, or name those that change."
        )
    if len(odd := values.index[~np.isfinite(values)]):
        raise ValueError(f"The value of {listing(odd)} is not a finite number.")
    return values.to_numpy(copy=True)


def _as_series(found: ArrayLike | pd.Series | pd.DataFrame) -> pd.Series:
    if isinstance(found, pd.DataFrame):
        if "estimate" in found:
            labels = list(found.columns[: list(found.columns).index("estimate")])
            found = (found.set_index(labels) if labels else found)["estimate"]
        else:
            found = found.stack(future_stack=True)
    if isinstance(found, Mapping):
        found = pd.Series(found)
    try:
        if isinstance(found, pd.Series):
            return found.astype(float)
        values = np.asarray(found, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(
            "function must return numbers: one, an array, a Series or a DataFrame. For curves, "
            "pass times to the method that predicts them."
        ) from None
    places = pd.MultiIndex.from_product(list(map(range, values.shape))) if values.ndim > 1 else None
    return pd.Series(values.ravel(), places)
