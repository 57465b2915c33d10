"""The states of a process and the moves between them, as data."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from icsurv._support.parameters import check_option
from icsurv._typing import Bools


@dataclass(frozen=True)
class Graph:
    """Users know states and transitions by their labels, and arrays by their places.

    Attributes
    ----------
    states, transitions : tuple
        The labels. Subjects start in the first state unless something says otherwise.
    pairs : tuple
        The places of the two states of each transition.
    state_names, transition_names : tuple of str
        For pictures and messages.
    endpoints : dict
        For each endpoint that has a name, the places of the states that bring it about.
    default, checked
        The endpoint of a prediction, and that of a score or check, if none is asked for.
    """

    states: tuple[Hashable, ...]
    transitions: tuple[Hashable, ...]
    pairs: tuple[tuple[int, int], ...]
    state_names: tuple[str, ...]
    transition_names: tuple[str, ...]
    endpoints: Mapping[str, tuple[int, ...]]
    default: Hashable
    checked: Hashable

    @cached_property
    def reachable(self) -> Bools:
        """Whether the state of each column can follow that of each row, or is that state."""
        moves = np.eye(len(self.states), dtype=bool)
        moves[tuple(np.transpose(self.pairs))] = True
        return np.linalg.matrix_power(moves, len(moves))

    @cached_property
    def absorbing(self) -> Bools:
        return self.reachable.sum(axis=1) == 1

    def place(self, state: Hashable) -> int:
        if np.ndim(cast(ArrayLike, state)) or state not in self.states:
            raise ValueError(f"state must be {_either(map(repr, self.states))}, not {state!r}.")
        return self.states.index(state)

    def transition(self, label: Hashable, parameter: str) -> int:
        """The place of a transition that a parameter names."""
        if label not in self.transitions:
            raise ValueError(f"Unknown transition {label!r} in {parameter}. Use {self._choices()}.")
        return self.transitions.index(label)

    def _choices(self) -> str:
        named = zip(self.transitions, self.transition_names, strict=True)
        return _either(f"{label!r} for {name.lower()}" for label, name in named)

    def staying(self, endpoint: Hashable) -> list[int]:
        """The places of the states in which an endpoint has not been reached."""
        endpoint = self.default if endpoint is None else endpoint
        check_option("endpoint", endpoint, list(self.endpoints))
        return [k for k in range(len(self.states)) if k not in self.endpoints[str(endpoint)]]

    def each(self, parameter: str, value: Any, default: Any) -> list[Any]:
        """Read a parameter that is a dictionary by transition, or one value for all."""
        if not isinstance(value, Mapping):
            return [value] * len(self.transitions)
        given = {self.transition(label, parameter): own for label, own in value.items()}
        return [given.get(h, default) for h in range(len(self.transitions))]


def _either(choices: Iterable[str]) -> str:
    *others, last = choices
    return f"{', '.join(others)} or {last}" if others else last
