"""Learn the names and roles of the columns of X, and hold new rows to them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from icsurv._design.covariates import Covariates, encode
from icsurv._design.encoding import Encoding, cluster_labels, empty_encoding
from icsurv._design.regression import Design, Sample, Spells, read_spells, refuse_trajectories
from icsurv._design.table import Table, check_width, frame_or_array
from icsurv._design.trajectories import Window
from icsurv._estimators.protocol import Can, Model
from icsurv._estimators.settings import Settings
from icsurv._targets.columns import check_lengths


class TableReader(Model, BaseEstimator):
    """The part of `Estimator` that reads X. With `n_rows`, None stands for that many subjects."""

    _encoding_: Encoding = empty_encoding()
    _spells_: Spells | None = None

    def _settings(self) -> Settings:
        return Settings.read(vars(self))

    def _learn_design(self, X: Any, sample: Sample, covariates: bool = True) -> Design:
        """Without `covariates`, the columns that have no other role are left unread."""
        if X is None:
            self.n_features_in_, table = 0, Table(np.empty((sample.n_given, 0)))
        else:
            table = self._validated(frame_or_array(X, self._is_wide), X, reset=True)
        roles = self._settings().roles
        design = Design.learn(table, roles, sample, covariates, self._is_wide)
        self._check_trajectories(design.covariates)
        self._spells_ = read_spells(sample, design.cluster, roles.frailty)
        return design

    @property
    def _repeats(self) -> bool:
        """Whether the fit is of repeated events."""
        return self._spells_ is not None

    @property
    def _is_wide(self) -> bool:
        return Can.SPARSE_COLUMNS in self._traits.can

    def _validated(self, rows: Any, given: Any, reset: bool) -> Table:
        validate_data(self, rows, reset=reset, skip_check_array=True)
        if not self._is_wide:
            check_width(rows.shape[1])
        return Table(rows, self._column_names(), given)

    def _column_names(self) -> Sequence[str] | None:
        return vars(self).get("feature_names_in_")

    def _check_trajectories(self, found: Covariates) -> None:
        if Can.TRAJECTORIES not in self._traits.can:
            remedy = self._traits.why_not.get(Can.TRAJECTORIES, "Use its value at entry.")
            refuse_trajectories(found, type(self).__name__, remedy)

    def _table(self, X: Any, n_rows: int = 1) -> Table:
        """New rows for a fitted model. They need no cluster, so may leave those columns out."""
        if not self.n_features_in_:
            if X is not None and np.shape(X)[1:] != (0,):
                raise ValueError("The model was fitted without covariates. Pass X=None.")
            return Table(np.empty((n_rows if X is None else len(X), 0)), None, X)
        names, idle = self._encoding_["names"], cluster_labels(self._encoding_)
        if X is None:
            if len(idle) < len(names):
                raise ValueError("X is None, but the model was fitted with covariates. Pass them.")
            return Table(np.zeros((n_rows, len(names))), self._column_names())
        rows = frame_or_array(X, self._is_wide)
        absent = [j for j in idle if isinstance(rows, pd.DataFrame) and names[j] not in rows]
        if absent and rows.shape[1] + len(absent) == len(names):
            rows = rows.copy(deep=False)
            for j in absent:
                rows.insert(j, names[j], 0)
        return self._validated(rows, X, reset=False)

    def _read_covariates(
        self, X: Any, n_rows: int = 1, window: Window | None = None
    ) -> tuple[Table, Covariates]:
        """Trajectories are read only within any `window`."""
        table = self._table(X, n_rows)
        if window is not None:
            check_lengths(X=table, y=window[0])
        is_followed = Can.TRAJECTORIES in self._traits.can
        window, rows = window if is_followed else None, np.arange(len(table))
        found = encode(table, self._encoding_, rows, window, [self.unique_times_])
        self._check_trajectories(found)
        return table, found

    def _covariates_at_entry(self, X: Any, from_zero: bool = False) -> Covariates:
        """With each trajectory held at its value at entry, so as not to see the future.

        With `from_zero`, columns that have periods count from 0 as the others do.
        """
        table = self._table(X)
        encoding = self._encoding_ | {"origins": {}} if from_zero else self._encoding_
        first = np.full(len(table), self._entry_.min())
        for history in filter(None, map(table.history, encoding["multiplicative"])):
            first = np.maximum(first, history.times[history.bounds[:-1]])
        return encode(table, encoding, np.arange(len(table)), (first, first))

    def _typical_covariates(self, X: Any, from_zero: bool = False) -> Covariates:
        """The same, with each period's terms weighted by its share of the training events."""
        found, grid = self._covariates_at_entry(X, from_zero), self._score_rule_["grid"]
        if found.episodes is None:
            return found
        times, subject = (grid[1:] + grid[:-1]) / 2, np.arange(len(found.Z))
        Z = sum(found.episodes.Z[found.episodes.find(subject, time)] for time in times) / len(times)
        return Covariates(np.asarray(Z), found.W, found.stratum)
