"""The parameters that name columns of X: all of them, for whatever moves or drops a column."""

from collections.abc import Callable, Hashable, Mapping, Sequence

import numpy as np

from icsurv._targets.spaces import trim

# Each may be one column or a list. In a dictionary, the columns are its keys.
_BY_KEY = (
    *("additive", "strata", "cluster", "time_effects", "shared"),
    *("unpenalized", "categorical_features", "monotonic_cst"),
    *("initial_covariates", "misclassification_covariates"),
)
# These are dictionaries whose values are such columns.
_BY_VALUE = ("transitions", "cure")

# From a name or a position to another, or to None if the column is gone.
_Move = Callable[[Hashable], Hashable]


def positions_named(parameters: Mapping[str, object]) -> dict[str, set[int]]:
    """The positions that each parameter gives, if any."""
    found = {
        name: {
            int(key)
            for key in _named(name, parameters.get(name))
            if isinstance(key, int | np.integer)
        }
        for name in (*_BY_KEY, *_BY_VALUE)
    }
    return {name: positions for name, positions in found.items() if positions}


def places_named(chosen: object, columns: Sequence[Hashable]) -> set[int]:
    """The places among some columns of a name or position, or of a list of them."""
    places = (_place(key, columns) for key in _listed(chosen))
    return {place for place in places if place is not None}


def without_columns(
    parameters: Mapping[str, object], columns: Sequence[Hashable], dropped: set[int]
) -> dict[str, object]:
    """A regression's parameters that name columns, once some places are dropped from X."""

    def move(key: Hashable) -> Hashable:
        place = _place(key, columns)
        if place in dropped:
            return None
        if place is None or not isinstance(key, int | np.integer):
            return key
        return place - sum(gone < place for gone in dropped)

    changed: dict[str, object] = {}
    for name, given in parameters.items():
        if name in _BY_VALUE and isinstance(given, Mapping):
            changed[name] = {part: _moved(chosen, move) for part, chosen in given.items()}
        elif name in _BY_KEY and given is not None:
            moved = _moved(given, move)
            changed[name] = moved if _listed(moved) else None
    return changed


def _named(name: str, given: object) -> list[Hashable]:
    if name not in _BY_VALUE:
        return _listed(given)
    parts = given.values() if isinstance(given, Mapping) else []
    return [key for chosen in parts for key in _listed(chosen)]


def _listed(chosen: object) -> list[Hashable]:
    if chosen is None:
        return []
    keys = np.ravel(np.array(list(chosen) if isinstance(chosen, Mapping | set) else chosen, object))
    return keys.tolist()


def _moved(chosen: object, move: _Move) -> object:
    if chosen is None:
        return None
    if isinstance(chosen, str | int | np.integer) and move(chosen) is not None:
        return move(chosen)
    if isinstance(chosen, Mapping):
        return {move(key): value for key, value in chosen.items() if move(key) is not None}
    return [move(key) for key in _listed(chosen) if move(key) is not None]


def _place(key: Hashable, columns: Sequence[Hashable]) -> int | None:
    """None for an unknown one, which is the fit's to refuse."""
    if isinstance(key, int | np.integer):
        return int(key) % len(columns) if -len(columns) <= int(key) < len(columns) else None
    for labels, wanted in [(list(columns), key), (list(map(trim, columns)), trim(key))]:
        if wanted in labels:
            return labels.index(wanted)
    return None
