"""Read which event is to be scored, and put limits around its scores."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit, ndtri

from icsurv._likelihoods.scores import pooling
from icsurv._support.alerts import recording, warn
from icsurv._support.parameters import check_flag, check_number
from icsurv._targets.columns import as_weights
from icsurv._targets.endpoints import Endpoint
from icsurv._targets.multi_state import MultiStateSurv
from icsurv._targets.state_rows import holds_states
from icsurv._targets.times import fields_of
from icsurv._typing import Floats, Ints, Target
from icsurv.metrics._entries import Entries, Process, States
from icsurv.metrics._measures import Measure
from icsurv.metrics._statuses import Outcomes, Status


@dataclass(frozen=True)
class Scores:
    """`values` by time and score. For limits, the `influence` of each independent unit on them.

    `gap` is how far they are from those under a second working model. It stands for the bias of
    the first, which the influence cannot show.
    """

    values: Floats
    influence: Floats
    gap: Floats

    def combined(self, weights: Floats) -> Self:
        """A weighted sum over the times."""
        return type(self)(*(weights[None] @ own for own in (self.values, self.influence, self.gap)))

    def limits(self, level: float, *, are_shares: bool = True) -> tuple[Floats, Floats]:
        error = np.sqrt((self.influence**2).sum(axis=0) + self.gap**2)
        values, reach = self.values, ndtri((1 + level) / 2) * error
        if not are_shares:
            return values - reach, values + reach
        inside = values.clip(1e-12, 1 - 1e-12)
        reach = reach / (inside * (1 - inside))
        return expit(logit(inside) - reach), expit(logit(inside) + reach)


@dataclass(frozen=True)
class Event:
    """The `outcomes` to score against. Limits need them `as_states`, whose rates have errors.

    Each row is one independent subject, unless it has a `cluster` or the weights `are_copies`.
    """

    outcomes: Outcomes
    as_states: Callable[[], Entries]
    cluster: Ints | None = None
    are_copies: bool = False

    @classmethod
    def read(
        cls,
        y: Target,
        sample_weight: ArrayLike | None,
        endpoint: Hashable,
        state: States,
        process: Process,
    ) -> Self:
        if state is not None:
            if endpoint is not None:
                raise ValueError("state and endpoint both name the event. Leave out one of them.")
            if not (holds_states(y) or "death" in fields_of(y)):
                raise ValueError("state is only for targets of several states. Leave it out.")
            entries = Entries.read(y, as_weights(sample_weight, y), state, process)
            return cls(entries, lambda: entries)
        if holds_states(y) or process.moves is not None:
            raise ValueError(
                "With a MultiStateSurv target or a graph, say as state which one's risk was "
                "predicted."
            )
        event = Endpoint.read(y, "progression_free" if endpoint is None else str(endpoint))
        if endpoint is None and "death" in fields_of(y):
            warn(
                "unnamed_endpoint",
                "y holds progression and death, and is scored on progression-free survival, but "
                "predict_survival_function gives overall survival by default. Pass the same "
                "endpoint, 'progression_free' or 'overall', to the prediction and to the metric.",
            )
        return cls.of(event.intervals, event.states, as_weights(sample_weight, y) * event.at_risk)

    @classmethod
    def of(cls, intervals: Target, states: Target | None, weight: Floats) -> Self:
        """Of one event, as an `Endpoint` has it."""
        as_states = partial(_as_states, intervals, states, weight)
        return cls(Outcomes.of(intervals, states, weight), as_states)

    def score(
        self,
        measure: Callable[[Status, Floats], Measure],
        predictions: Floats,
        times: Floats,
        since_entry: bool,
        level: float | None = None,
    ) -> Scores:
        """`predictions` has a column for each time."""
        check_flag("since_entry", since_entry)
        if level is not None:
            check_number("level", level, below=1)

        def under(outcomes: Outcomes, slopes: bool) -> Scores:
            values, influence = [], []
            statuses = outcomes.at(predictions, times, since_entry, slopes)
            for status, predicted in zip(statuses, predictions.T, strict=True):
                found = measure(status, predicted)
                values.append(found.values)
                none = np.empty((0, len(found.values)))
                influence.append(self._by_unit(found.influence(status)) if slopes else none)
            if not values:
                return Scores(np.empty((0, 1)), np.empty((0, 0, 1)), np.empty((0, 1)))
            return Scores(np.array(values), np.stack(influence, axis=1), 0 * np.array(values))

        is_of_states = isinstance(self.outcomes, Entries)
        first = under(self.outcomes, level is not None and is_of_states)
        if level is None:
            return first
        states = self.as_states()
        with recording(withhold=True):  # any doubt has just been voiced
            second = under(states.coarser() if is_of_states else states, not is_of_states)
        influence = (first if is_of_states else second).influence
        return Scores(first.values, influence, first.values - second.values)

    def _by_unit(self, influence: Floats) -> Floats:
        if self.cluster is not None:
            return pooling(self.cluster, self.cluster.max() + 1) @ influence
        weight = self.outcomes.weight[:, None]
        return influence / np.sqrt(np.where(self.are_copies & (weight > 0), weight, 1))


def _as_states(intervals: Target, states: Target | None, weight: Floats) -> Entries:
    if states is not None:
        return Entries.read(states, weight, [1, 2], Process())
    cause = np.where(intervals["right"] < np.inf, "event", "none")
    left, right, entry = (intervals[name] for name in ("left", "right", "entry"))
    y = MultiStateSurv.from_competing_risks(left, right, cause, entry)
    return Entries.read(y, weight, "event", Process([("event-free", "event")]))
