"""The integrated covariates Z(t) of the additive hazards model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import _safe_indexing

from icsurv._baselines.episodes import Episodes
from icsurv._targets.columns import as_numbers, refuse_rows
from icsurv._typing import Floats, Ints


@dataclass(frozen=True)
class Integrated:
    """Z(t) for some subjects. Without a `function`, `X` is a float matrix and Z(t) is X t."""

    X: Any
    function: Callable[[Any, Floats], Any] | None = None
    n_columns: int | None = None

    def __len__(self) -> int:
        return np.shape(self.X)[0]

    @property
    def linear(self) -> bool:
        return self.function is None

    def take(self, rows: Ints) -> "Integrated":
        return replace(self, X=_safe_indexing(self.X, rows))

    def at(self, time: Floats | float) -> Floats:
        """Shape (n, n_columns), at one time for all rows or one for each."""
        if self.function is None:
            return self.X * np.reshape(time, (-1, 1))
        return self._read(self._call(time))

    def rate(self, time: Floats, entry: Floats, step: float) -> Floats:
        """The covariates just before each time, or just after it if the subject enters then."""
        if self.function is None:
            return self.X
        other = np.where(time > entry, np.maximum(time - step, entry), time + step)
        return (self.at(time) - self.at(other)) / (time - other)[:, None]

    def bends(self) -> Floats:
        """The times at which some subject's covariates are known to change."""
        return np.empty(0)

    def names(self) -> list[str]:
        """Check the function at time 0, and name its columns."""
        returned = self._call(0.0)
        values = self._read(returned)
        refuse_rows(
            np.any(values != 0, axis=1),
            "integrated_covariates is not 0 at time 0",
            "Return the integral of each covariate from 0 to t: x * t for a fixed covariate x.",
        )
        names = getattr(returned, "columns", [f"z{j}" for j in range(values.shape[1])])
        return [str(name) for name in names]

    def _call(self, time: Floats | float) -> Any:
        assert self.function is not None
        return self.function(self.X, np.full(len(self), time, dtype=float))

    def _read(self, returned: Any) -> Floats:
        values = np.asarray(returned)
        shape = values.shape
        if values.ndim == 1:
            values = values[:, None]
        if values.ndim != 2 or values.shape != (len(self), self.n_columns or values.shape[1] or 1):
            raise ValueError(
                f"integrated_covariates returned the shape {shape}, not ({len(self)}, "
                f"{self.n_columns or 'n_covariates'}). It gets X and one time per row, and must "
                "return one row per subject and one column per covariate, as np.column_stack does."
            )
        values = as_numbers(values.ravel(), "The result of integrated_covariates").reshape(
            values.shape
        )
        refuse_rows(
            np.any(~np.isfinite(values), axis=1),
            "integrated_covariates returned NaN or infinity",
            "It must be finite for every subject at every time from 0 on. Write an exposure that "
            "never starts as starting at inf.",
        )
        return values


@dataclass(frozen=True)
class IntegratedEpisodes(Integrated):
    """`X` holds the `Episodes` of the covariates."""

    def __len__(self) -> int:
        return len(self.X.bounds) - 1

    @property
    def linear(self) -> bool:
        return False

    def take(self, rows: Ints) -> "IntegratedEpisodes":
        return IntegratedEpisodes(self.X.take(rows))

    def bends(self) -> Floats:
        return np.unique(self.X.start.clip(0))

    @cached_property
    def _passed(self) -> Floats:
        """Z at the start of each episode."""
        episodes = self.X
        spent = np.where(np.isinf(episodes.stop), 0, episodes.stop.clip(0) - episodes.start.clip(0))
        growth = episodes.Z * spent[:, None]
        return pd.DataFrame(growth).groupby(episodes.subject).cumsum().to_numpy() - growth

    def at(self, time: Floats | float) -> Floats:
        own = self.X.find(np.arange(len(self)), time)
        return self._passed[own] + self.X.Z[own] * (time - self.X.start[own].clip(0))[:, None]

    def rate(self, time: Floats, entry: Floats, step: float) -> Floats:
        return self.X.Z[self.X.find(np.arange(len(self)), time, after=time <= entry)]


def integrate(Z: Floats, episodes: Episodes | None) -> Integrated:
    return Integrated(Z) if episodes is None else IntegratedEpisodes(episodes)
