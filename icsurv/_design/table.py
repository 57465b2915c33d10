"""Column-wise access to X."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils.validation import check_array

from icsurv._design.trajectories import History
from icsurv._support.resources import require_memory
from icsurv._targets.columns import as_numbers, refuse_rows
from icsurv._targets.spaces import places_among
from icsurv._targets.tables import as_frame, as_series, column_names, is_table
from icsurv._typing import Floats, Ints

MAX_COLUMNS = 20_000

_DECLARE = "If it is a factor, give it the dtype 'category'."
IMPUTING = (
    "One imputation, as by SimpleImputer in a Pipeline, suits only prediction. For effects and "
    "their limits impute several times: see icsurv.stats.pool and 'Missing covariates' in the "
    "manual."
)
_FILL = f"Remove the rows, or impute. {IMPUTING}"


class Table:
    """Column-wise access to a data frame or an array."""

    def __init__(self, X: Any, names: Sequence[str] | None = None, given: Any = None) -> None:
        """X comes from `frame_or_array`, and `given` is what the user passed."""
        self._n_rows, n_columns = np.shape(X)
        is_frame, self.given = isinstance(X, pd.DataFrame), given if is_table(given) else X
        # All of X, if it is one block of numbers.
        self.matrix = X if not is_frame and X.dtype.kind in "biuf" else None
        self._columns: Any = [as_series(X[name]) for name in X.columns] if is_frame else X.T
        self._histories: dict[int, History | None] = {}
        self.index = X.index if is_frame else pd.RangeIndex(self._n_rows)
        self.named = names is not None
        self.names = [f"x{j}" for j in range(n_columns)] if names is None else list(names)

    def __len__(self) -> int:
        return self._n_rows

    def column(self, j: int) -> Any:
        """Its values. Those of trajectories follow each other, as in its `history`."""
        history = self.history(j)
        if history is not None:
            return history.values
        return self._columns[[j]].toarray()[0] if sparse.issparse(self.matrix) else self._columns[j]

    def history(self, j: int) -> History | None:
        """The times of its values, if it holds trajectories."""
        if self.matrix is not None:
            return None
        if j not in self._histories:
            self._histories[j] = History.read(self._columns[j], self.label(j), self.index)
        return self._histories[j]

    def entries(self, j: int, rows: Ints) -> Ints:
        """Where the values of some rows are in its `column`."""
        history = self.history(j)
        return rows if history is None else history.of(rows)[0]

    def is_categorical(self, j: int) -> bool:
        return self.matrix is None and isinstance(self.column(j).dtype, pd.CategoricalDtype)

    def label(self, j: int) -> str:
        return f"Column {self.names[j]!r} of X"

    def positions(self, chosen: Any, parameter: str) -> list[int]:
        """Resolve one name or position, or a list of them."""
        if chosen is None:
            return []
        found = []
        for key in chosen if np.iterable(chosen) and not isinstance(chosen, str) else [chosen]:
            is_position = isinstance(key, Integral) and not isinstance(key, bool)
            if is_position and -len(self.names) <= int(key) < len(self.names):
                found.append(int(key) % len(self.names))
            elif (
                isinstance(key, str)
                and self.named
                and (place := places_among(self.names, [key])[0]) >= 0
            ):
                found.append(int(place))
            else:
                remedy = (
                    f"Give one of {self.names}, or its position."
                    if self.named
                    else f"X has {len(self.names)} columns and no names, so give positions. In a "
                    "Pipeline, set_output(transform='pandas') keeps the names."
                )
                raise ValueError(f"Unknown column {key!r} in {parameter}. {remedy}")
        return found

    def numbers(self, j: int, complete: bool = True) -> Floats:
        values = as_numbers(self.column(j), self.label(j), _DECLARE)
        refuse_rows(~np.isfinite(values) & complete, f"{self.label(j)} is NaN or infinite", _FILL)
        return values

    def block(self, rows: Ints, columns: list[int]) -> Any:
        """A copy of part of the `matrix` as floats, stored by columns."""
        block: Any = self.matrix
        block = block if len(columns) == block.shape[1] else block[:, columns]
        block = block if len(rows) == len(self) else block[rows]
        if sparse.issparse(block):
            block = block.astype(np.float64)
        else:
            block = np.array(block, dtype=np.float64, order="F")
        with np.errstate(all="ignore"):
            for j in np.flatnonzero(~np.isfinite(block.sum(axis=0))):
                self.numbers(columns[j])  # which names the rows at fault
        return block

    def categories(self, j: int, complete: bool = True) -> np.ndarray:
        values = np.asarray(self.column(j))
        missing = pd.isna(values)
        refuse_rows(missing & complete, f"{self.label(j)} is missing (NaN)", _FILL)
        if values.dtype.kind == "f" and np.abs(values[~missing]).max(initial=0) >= 2**53:
            return np.asarray(self.column(j).astype(object))  # floats would merge long integers
        if values.dtype.kind == "M":
            return np.where(missing, np.array(None), values.astype("M8[us]").astype(str))
        return values


def frame_or_array(X: Any, keeps_sparse: bool) -> Any:
    if sparse.issparse(X) and keeps_sparse:
        return sparse.csc_array(check_array(X, "csc", ensure_all_finite=False, input_name="X"))
    if sparse.issparse(X):
        require_memory(2 * np.prod(X.shape, dtype=float), "The dense form of X")
        X = X.toarray()
    if not is_table(X):
        rows = np.array(X, dtype=object) if isinstance(X, list | tuple) else X
        return check_array(rows, dtype=None, ensure_all_finite=False, input_name="X")
    names = column_names(X)
    if len(set(names)) < len(names):
        raise ValueError(f"X has columns of the same name: {names}. Rename them.")
    return as_frame(X)


def check_width(n_columns: int) -> None:
    if n_columns > MAX_COLUMNS:
        raise ValueError(
            f"X has {n_columns:,} columns; the limit is {MAX_COLUMNS:,}, since their "
            "covariance is a dense matrix. Select some first, or use CoxnetIC."
        )
