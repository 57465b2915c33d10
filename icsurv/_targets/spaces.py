"""Spaces around a name or a label, which mean nothing."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd


def trim(label: Hashable) -> Hashable:
    return label.strip() if isinstance(label, str) else label


def trimmed(column: pd.Series) -> pd.Series:
    """The column without spaces around its text. A cell that holds nothing else is missing."""
    is_declared = isinstance(column.dtype, pd.CategoricalDtype)
    if not is_declared and pd.api.types.infer_dtype(column) != "string":
        return column
    labels = list(column.cat.categories if is_declared else column.dropna().unique())
    plain = {label: None if trim(label) == "" else trim(label) for label in labels}
    if list(plain.values()) == labels:
        return column
    values = column.astype(object).map(plain)
    if not is_declared:
        return values
    levels = [label for label in dict.fromkeys(plain.values()) if label is not None]
    return values.astype(pd.CategoricalDtype(levels, column.cat.ordered))


def places_among(known: Sequence[Hashable], labels: Sequence[Hashable]) -> np.ndarray:
    """Where each label is, or -1. One that differs only in spaces will do if none is equal."""
    exact = {label: place for place, label in enumerate(known)}
    loose = {trim(label): place for label, place in exact.items()}
    return np.array([exact.get(own, loose.get(trim(own), -1)) for own in labels], dtype=np.intp)
