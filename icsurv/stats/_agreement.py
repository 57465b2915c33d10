"""A nonparametric survival curve, beside what it would tend to if a model were right."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from icsurv._baselines.knots import time_span
from icsurv._design.frames import row_clusters
from icsurv._estimators.gate import has_states
from icsurv._estimators.one_event import OneEvent, forecast_of, holds_trajectories
from icsurv._estimators.protocol import Model, Outcome
from icsurv._models.cox.proportional_hazards import CoxPHIC
from icsurv._models.illness_death.estimator import IllnessDeathSieve
from icsurv._models.turnbull.estimator import Turnbull
from icsurv._predictions.forecast import Forecast
from icsurv._predictions.observed import Observed
from icsurv._targets.illness_death import endpoint_target, progressions
from icsurv._typing import Floats, Ints, Target
from icsurv.stats._group_curves import fit_by_design
from icsurv.stats._samples import Grouped

_N_STEPS = 25


@dataclass(frozen=True)
class Agreement:
    """The curves of the `event` follow its subjects' trajectories, if they have any."""

    event: OneEvent
    sample: Grouped
    has_trajectories: bool

    @classmethod
    def of(
        cls, model: Model, X: Any, y: Target, sample_weight: ArrayLike | None, endpoint: Hashable
    ) -> "Agreement":
        """Weights are of the model's type, and its clusters count if X holds them."""
        event = OneEvent.of(model, X, y, sample_weight, endpoint, hindsight=True)
        refuse_selected_clusters(model, event.y["entry"])
        if model._facts().is_step and np.ptp(event.y["entry"]):
            model._forecast(X, len(y), False).warn_of_thin_entry()
        is_sampled, n = model._settings().method.is_sampled, len(event.rows)
        cluster = row_clusters(model._facts().encoding, X)
        sample = Grouped(
            rows=event.rows,
            weight=event.weight / (event.weight.mean() if is_sampled else 1),
            group=np.zeros(n, dtype=np.intp),
            labels=pd.RangeIndex(1),
            cluster=None
            if cluster is None
            else np.unique(cluster[event.rows], return_inverse=True)[1],
            is_sampled=is_sampled,
        )
        return cls(event, sample, holds_trajectories(X))

    def take(self, places: Ints) -> "Agreement":
        return replace(self, event=self.event.take(places), sample=self.sample.take(places))

    @property
    def has_events(self) -> bool:
        return bool(np.isfinite(self.event.y["right"]).any())

    @cached_property
    def fitted(self) -> Model:
        """The model without covariates, for estimates."""
        return self._fit(replace(self.sample, cluster=None), for_limits=False)

    def _fit(self, sample: Grouped, for_limits: bool) -> Model:
        y, states = self.event.y, self.event.states
        variance = "analytic" if for_limits else None
        if states is not None and progressions(states).any():
            model = IllnessDeathSieve(baseline="smooth", variance=variance)
            return fit_by_design(model, None, states, sample)
        y = y if states is None else endpoint_target(states, "overall")
        if np.ptp(y["entry"]):  # a step can then fall to 0 at once
            return fit_by_design(CoxPHIC(baseline="sieve", variance=variance), None, y, sample)
        if self.sample.needs_sandwich:  # a step would have no limits
            return fit_by_design(CoxPHIC(baseline="smooth", variance=variance), None, y, sample)
        return Turnbull().fit(None, y, sample.weight)

    def forecast(self, fitted: Model | None = None) -> Forecast:
        fitted = fitted or self.fitted
        found = forecast_of(fitted, None, fitted._graph().checked if has_states(fitted) else None)
        return replace(found, repeats=False)  # the check itself says what they mean

    def at(self, times: Floats) -> Floats:
        """In columns: the nonparametric curve, its masses spread, and the model's."""
        observed = np.ones(len(times))
        if self.has_events:
            forecast = self.forecast()
            forecast.read(times[times >= forecast.origin], survival=True)
            observed = np.exp(-forecast.spread()[0].at(times)[0])
        else:
            Observed.throughout(1, *time_span(self.event.y)).warn_of_late(times)
        return np.column_stack([observed, self.expected(times)])

    def fitted_alive(self, times: Floats, otherwise: Floats) -> Floats:
        """Overall survival under the same rates as the observed curve, if it has any."""
        if not (self.has_events and has_states(self.fitted)):
            return otherwise
        return np.exp(-self.fitted._course(None).endpoint().curves.at(times)[0])

    def limits(self, times: Floats, level: float) -> Floats:
        """Those of the observed curve, in two rows."""
        if not self.has_events:
            return np.full((2, len(times)), np.nan)
        if (band := self.fitted._band(times, level, None)) is not None:
            return band[["lower", "upper"]].to_numpy().T
        fitted = self._fit(self.sample, for_limits=True)
        return np.array(self.forecast(fitted).unwarned().predict(True, times, level, True))[1:, 0]

    def expected(self, times: Floats) -> Floats:
        """The mean of the subjects' curves, unless follow-up takes the estimate away from that.

        The estimate falls as the curves of those who are at risk and under observation do. That
        is within its noise of the mean, except where the two kinds of subject differ.
        """
        event, y, weight = self.event, self.event.y, self.sample.weight
        grid = np.union1d(times, np.linspace(*time_span(y), _N_STEPS))
        grid = np.append(-1.0, grid[grid >= y["entry"].min()])  # before any mass at time 0
        at_risk, staying = np.zeros((2, 2, len(grid) - 1))
        left, right = (own[:, None] for own in event.hazards_at_ends())
        for rows, some in event.curves.batches(4 * len(grid)):
            hazard = np.pad(some.at(grid[1:]), [(0, 0), (1, 0)])
            now, before = grid[:-1].clip(grid[1]), hazard[:, :-1]
            with np.errstate(all="ignore"):
                step = np.nan_to_num(np.exp(before - hazard[:, 1:]))
                inside = np.exp(left[rows] - before) * np.expm1(before - right[rows])
                inside = np.nan_to_num(inside / np.expm1(left[rows] - right[rows])).clip(0, 1)
            pending = (now < y["right"][rows, None]) & np.isfinite(y["right"][rows, None])
            seen = np.where(now < y["left"][rows, None], 1, inside * pending)
            # One who enters during a step is at risk for a share of it.
            part = ((grid[1:] - y["entry"][rows, None]) / np.diff(grid)).clip(0, 1)
            part[:, 0] = y["entry"][rows] <= grid[1]
            shares = weight[rows, None] * (part > 0) * np.array([np.exp(-before), seen])
            at_risk += (shares * part).sum(axis=1)
            staying += (shares * (part + step - 1)).sum(axis=1)
        steps = np.divide(staying, at_risk, out=np.ones_like(staying), where=at_risk > 0).clip(0, 1)
        steps[1] = np.where(at_risk[1] > 0, steps[1], steps[0])
        mean, followed = steps.cumprod(axis=1)
        variance = ((1 - steps[1]) / np.maximum(at_risk[1], 1)).cumsum() + 1 / weight.sum()
        differs = np.abs(mean - followed) > np.maximum(mean, followed) * np.sqrt(variance) + 1e-3
        curve = followed if self.has_trajectories or differs.any() else mean
        return np.append(1, curve)[grid.searchsorted(times, "right") - 1]


def refuse_selected_clusters(model: Model, entry: Floats) -> None:
    """A subject's late entry can tell of the frailty of others."""
    roles = model._settings().roles
    is_shared = bool(roles.frailty) and roles.cluster is not None
    is_once = model._traits.outcome is Outcome.EVENT and not model._facts().repeats
    if is_shared and (is_once or model._facts().has_deaths) and entry.any():
        raise ValueError(
            "This check does not take a shared frailty with delayed entry. Clusters whose "
            "members all reached their entry are less frail than the population, so their "
            "observed curve differs from a right model's. Compare held-out scores instead."
        )
