"""The states of a process and the moves between them, as data."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from icsurv._support.parameters import check_option
from icsurv._typing import Bools

Pair: TypeAlias = tuple[Hashable, Hashable]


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
        For each endpoint that has a name, the places of the states that bring it about. If there
        are none, an endpoint is given as the labels of its states.
    default, checked
        The endpoint of a prediction, and that of a score or check, if none is asked for.
    whereabouts : tuple of str
        How messages say that somebody is in each state, if not by its label.
    """

    states: tuple[Hashable, ...]
    transitions: tuple[Hashable, ...]
    pairs: tuple[tuple[int, int], ...]
    state_names: tuple[str, ...]
    transition_names: tuple[str, ...]
    endpoints: Mapping[str, tuple[int, ...]]
    default: Hashable
    checked: Hashable
    whereabouts: tuple[str, ...] = ()

    @cached_property
    def reachable(self) -> Bools:
        """Whether the state of each column can follow that of each row, or is that state."""
        moves = np.eye(len(self.states), dtype=bool)
        moves[tuple(np.transpose(self.pairs))] = True
        return np.linalg.matrix_power(moves, len(moves))

    @cached_property
    def absorbing(self) -> Bools:
        return self.reachable.sum(axis=1) == 1

    def seen_in(self, place: int) -> str:
        where = self.whereabouts[place] if self.whereabouts else f"in state {self.states[place]!r}"
        return f" {where}"

    def place(self, state: Hashable, parameter: str = "state") -> int:
        if np.ndim(cast(ArrayLike, state)) or state not in self.states:
            raise ValueError(
                f"{parameter} must be {_either(map(repr, self.states))}, not {state!r}."
            )
        return self.states.index(state)

    def has(self, label: object) -> bool:
        """Whether it is a transition. A pair may be given as a list."""
        return _as_label(label) in self.transitions

    def transition(self, label: object, parameter: str) -> int:
        """The place of a transition that a parameter names."""
        if not self.has(label):
            choices = [repr(own) for own in self.transitions]
            if self.endpoints:  # then the labels do not explain themselves
                names = self.transition_names
                choices = [
                    f"{own} for {name.lower()}" for own, name in zip(choices, names, strict=True)
                ]
            raise ValueError(
                f"Unknown transition {label!r} in {parameter}. Use {_either(choices)}."
            )
        return self.transitions.index(_as_label(label))

    def staying(self, endpoint: Hashable) -> list[int]:
        """The places of the states in which an endpoint has not been reached."""
        endpoint = self.default if endpoint is None else endpoint
        if self.endpoints:
            check_option("endpoint", endpoint, list(self.endpoints))
            ended = self.endpoints[str(endpoint)]
        else:
            labels = _as_label(list(endpoint) if isinstance(endpoint, set) else endpoint)
            ended = tuple(
                self.place(own, "endpoint")
                for own in (labels if isinstance(labels, tuple) else [labels])
            )
        if not ended:
            raise ValueError("No state is absorbing. Name the states of interest in endpoint.")
        return [k for k in range(len(self.states)) if k not in ended]

    def each(self, parameter: str, value: Any, default: Any) -> list[Any]:
        """Read a parameter that is a dictionary by transition, or one value for all."""
        if not isinstance(value, Mapping):
            return [value] * len(self.transitions)
        given = {self.transition(label, parameter): own for label, own in value.items()}
        return [given.get(h, default) for h in range(len(self.transitions))]


def _as_label(label: object) -> object:
    if isinstance(label, np.ndarray):
        label = label.tolist()
    return tuple(label) if isinstance(label, list) else label


def _either(choices: Iterable[str]) -> str:
    *others, last = choices
    return f"{', '.join(others)} or {last}" if others else last
