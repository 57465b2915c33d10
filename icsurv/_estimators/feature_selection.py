"""What scikit-learn's feature selectors need of a model."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.feature_selection import RFE, SelectorMixin, SequentialFeatureSelector

from icsurv._design.encoding import Encoding, terms
from icsurv._support.alerts import callers, module_of
from icsurv._typing import Floats

_ROLES = ("additive", "strata", "cluster")
_NAMING_COLUMNS = (*_ROLES, "time_effects", "unpenalized", "categorical_features", "monotonic_cst")


class Importances:
    """Forms ``feature_importances_`` from the coefficients. Trees keep their own."""

    def __get__(self, model: BaseEstimator | None, kind: type | None = None) -> Floats:
        if model is None or "coef_" not in vars(model):
            name = getattr(kind, "__name__", "")
            raise AttributeError(f"This {name} has no feature_importances_.")
        encoding, found = model._encoding_, np.zeros(model.n_features_in_)
        if model.coef_.size:
            sizes = np.abs(np.atleast_2d(model.coef_)).max(axis=0)
            np.maximum.at(found, terms(encoding)[1], sizes)
        found[[j for role in _ROLES for j in encoding[role]]] = np.nextafter(
            found.max(initial=0), np.inf
        )
        return found


def refuse_unpaired_coefficients(encoding: Encoding) -> None:
    """Selectors prefer ``coef_``, pair it with the columns by position, and never check."""
    if not np.array_equal(terms(encoding)[1], np.arange(len(encoding["names"]))):
        selector = _calling_selector()
        if getattr(selector, "importance_getter", None) in ("auto", "coef_"):
            raise ValueError(
                f"{type(selector).__name__} needs one coefficient for each column, but this model "
                "has factors, periods or columns with other roles, so the wrong ones would be "
                "dropped. Give the selector importance_getter='feature_importances_'."
            )


def refuse_sliding_positions(parameters: Mapping[str, object], has_coefficients: bool) -> None:
    """A selector that refits on fewer columns moves the others."""
    by_position = names_by_position(parameters)
    selector = _calling_selector() if by_position else None
    is_ranked = getattr(selector, "importance_getter", None) == "feature_importances_"
    if isinstance(selector, RFE | SequentialFeatureSelector) and not (
        is_ranked and has_coefficients and _stay_put(parameters)
    ):
        raise ValueError(
            f"{type(selector).__name__} refits on fewer columns, so the positions in "
            f"{by_position[0]} would slide onto other columns. Use SelectFromModel or CoxnetIC. "
            "RFE also works if a regression's strata, cluster and additive columns come first, "
            "with importance_getter='feature_importances_'."
        )


def names_by_position(parameters: Mapping[str, object]) -> list[str]:
    """The parameters that give columns by their positions."""
    return [name for name in _NAMING_COLUMNS if _positions(parameters.get(name))]


def _positions(columns: Any) -> list[int]:
    keys = [columns] if isinstance(columns, str) or not np.iterable(columns) else list(columns)
    return [int(key) for key in keys if isinstance(key, Integral)]


def _stay_put(parameters: Mapping[str, object]) -> bool:
    """Whether only the first columns are named, and their importance keeps them to the end."""
    named = {j for name in _NAMING_COLUMNS for j in _positions(parameters.get(name))}
    kept = {j for role in _ROLES for j in _positions(parameters.get(role))}
    return named == kept == set(range(len(kept)))


def _calling_selector() -> object:
    """Selectors tell the model nothing, so as a last resort it looks at who is calling."""
    for frame in callers():
        caller = frame.f_locals.get("self") if module_of(frame).startswith("sklearn.") else None
        if isinstance(caller, SelectorMixin):
            return caller
    return None
