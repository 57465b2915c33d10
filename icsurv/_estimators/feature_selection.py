"""What scikit-learn's feature selectors need of a model."""

from collections.abc import Mapping

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.feature_selection import RFE, SelectorMixin, SequentialFeatureSelector

from icsurv._design.encoding import Encoding, terms
from icsurv._design.naming import positions_named
from icsurv._support.alerts import callers, module_of
from icsurv._typing import Floats, Ints

_ROLES = ("additive", "strata", "cluster")


class Importances:
    """Forms ``feature_importances_`` from the coefficients. Trees keep their own."""

    def __get__(self, model: BaseEstimator | None, kind: type | None = None) -> Floats:
        if model is None or "coef_" not in vars(model):
            name = getattr(kind, "__name__", "")
            raise AttributeError(f"This {name} has no feature_importances_.")
        encoding, found = model._encoding_, np.zeros(model.n_features_in_)
        table, source = model._coefficients(), terms(encoding)[1]
        if len(source):
            np.maximum.at(found, source[table.entries % len(source)], np.abs(table.values))
        found[[j for role in _ROLES for j in encoding[role]]] = np.nextafter(
            found.max(initial=0), np.inf
        )
        return found


def refuse_unpaired_coefficients(encoding: Encoding, entries: Ints, n_coef: int) -> None:
    """Selectors prefer ``coef_``, pair it with the columns by position, and never check.

    `entries` are the places of all the model's effects, of which ``coef_`` has the first `n_coef`.
    """
    is_paired = np.array_equal(terms(encoding)[1], np.arange(len(encoding["names"])))
    if not (is_paired and (entries < n_coef).all()):
        selector = _calling_selector()
        if getattr(selector, "importance_getter", None) in ("auto", "coef_"):
            raise ValueError(
                f"{type(selector).__name__} needs one coefficient for each column, but this model "
                "has factors, periods, a cure or columns with other roles, so the wrong ones would "
                "be dropped. Give the selector importance_getter='feature_importances_'."
            )


def refuse_sliding_positions(parameters: Mapping[str, object], has_coefficients: bool) -> None:
    """A selector that refits on fewer columns moves the others."""
    by_position = positions_named(parameters)
    selector = _calling_selector() if by_position else None
    is_ranked = getattr(selector, "importance_getter", None) == "feature_importances_"
    if isinstance(selector, RFE | SequentialFeatureSelector) and not (
        is_ranked and has_coefficients and _stay_put(by_position)
    ):
        raise ValueError(
            f"{type(selector).__name__} refits on fewer columns, so the positions in "
            f"{next(iter(by_position))} would slide onto other columns. Use SelectFromModel or "
            "CoxnetIC. RFE also works if a regression's strata, cluster and additive columns come "
            "first, with importance_getter='feature_importances_'."
        )


def _stay_put(by_position: dict[str, set[int]]) -> bool:
    """Whether only the first columns are named, and their importance keeps them to the end."""
    named = set().union(*by_position.values())
    kept = set().union(*(by_position.get(role, set()) for role in _ROLES))
    return named == kept == set(range(len(kept)))


def _calling_selector() -> object:
    """Selectors tell the model nothing, so as a last resort it looks at who is calling."""
    for frame in callers():
        caller = frame.f_locals.get("self") if module_of(frame).startswith("sklearn.") else None
        if isinstance(caller, SelectorMixin):
            return caller
    return None
