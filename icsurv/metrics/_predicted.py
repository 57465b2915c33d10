"""A fitted model's predictions of one event, beside what was seen of that event."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from icsurv._design.regression import seen_window
from icsurv._estimators.gate import has_states, require_model
from icsurv._estimators.one_event import OneEvent
from icsurv._estimators.protocol import Model, Outcome
from icsurv._predictions.curves import Curves
from icsurv._predictions.occupancy import Staying
from icsurv._targets.columns import check_lengths
from icsurv._typing import Floats, Ints, Target
from icsurv.metrics._entries import Entries, Process, States, places_of
from icsurv.metrics._scoring import Event


@dataclass(frozen=True)
class Predicted:
    """For some `rows`: the `event`, and `curves` from each one's entry and first state."""

    event: Event
    curves: Curves
    rows: Ints

    @classmethod
    def of(
        cls,
        model: Model,
        X: ArrayLike | None,
        y: Target,
        sample_weight: ArrayLike | None,
        endpoint: Hashable,
        state: States,
    ) -> Self:
        if state is None:
            one = OneEvent.of(model, X, y, sample_weight, endpoint)
            return cls(Event.of(one.y, one.states, one.weight), one.curves, one.rows)
        require_model(model, "state", outcomes=[Outcome.STATES])
        event = Event.read(y, sample_weight, endpoint, state, _process_of(model))
        entries, graph = event.outcomes, model._graph()
        assert isinstance(entries, Entries)
        if X is not None:
            check_lengths(X=X, y=y)
        subjects = model._course(X, len(y), seen_window(model._read_target(y), False)).subjects
        place = np.array([graph.place(own) for own in entries.graph.states])
        subjects = subjects.since(entries.entry[:, None], place[entries.first])
        targets, others = (place[own].tolist() for own in (entries.targets, ~entries.targets))
        curves = Staying(subjects.closing(targets), others)
        return cls(event, curves, np.arange(len(y)))

    def hazards(self, times: Floats, since_entry: bool) -> Floats:
        """Minus the logarithm of the chance of no event, by row and time."""
        return self.curves.at(self.event.outcomes.entry[:, None] + times if since_entry else times)


def _process_of(model: Model) -> Process:
    """Of the fit itself, only its error rates count, which other subjects must have given."""
    graph, examination = model._graph(), model._examination()
    if examination.by_row is not None:
        raise ValueError(
            "state does not take a fit whose error rates or first states depend on covariates. "
            "Compare such fits by score."
        )
    pairs = [(graph.states[a], graph.states[b]) for a, b in graph.pairs]
    process = Process([(a, b) for a, b in pairs if a != b], prompted=any(a == b for a, b in pairs))
    if examination.findings is None:
        return process
    errors = {
        (graph.states[true], graph.states[seen]): float(examination.findings[true, seen])
        for true, seen in np.argwhere(examination.findings > 0)
        if true != seen
    }
    return replace(process, errors=errors)


def event_name(model: Model | None, endpoint: Hashable, state: States) -> str:
    """For the axis of a picture, as in "the chance of ..."."""
    if model is None or not has_states(model):
        if state is not None:
            labels = state if isinstance(state, list) else [state]
            return f"entering state {' or '.join(map(str, labels))}"
        return {"overall": "death", "progression_free": "progression or death"}.get(
            str(endpoint), "the event"
        )
    graph = model._graph()
    if state is None:
        staying = graph.staying(graph.checked if endpoint is None else endpoint)
        places = [k for k in range(len(graph.states)) if k not in staying]
    else:
        places = places_of(graph, state)
    return f"entering state {' or '.join(graph.state_names[k] for k in places)}"
