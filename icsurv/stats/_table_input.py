"""Read what `predict_table` is asked: the states to start from, the times and the amounts."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from icsurv._design.frames import row_clusters
from icsurv._estimators.gate import has_counts, has_states
from icsurv._estimators.protocol import Model
from icsurv._predictions.functions import read_horizons, read_times
from icsurv._predictions.questions import Amounts
from icsurv._support.parameters import check_number
from icsurv._targets.columns import listing, refuse_rows
from icsurv._targets.multi_state import EVENT_FREE
from icsurv._targets.order import check_order
from icsurv._targets.spells import stated_subjects
from icsurv._targets.times import fields_of, last_seen
from icsurv._typing import Bools, Floats, Ints, Target

State: TypeAlias = Hashable | ArrayLike | Mapping[Hashable, ArrayLike] | pd.DataFrame
EVENT = "event"


@dataclass(frozen=True)
class Labels:
    """A model's `states`, and its `moves` as pairs of them. Counts have no states.

    `transitions` holds the model's own labels for the moves.
    """

    states: Sequence[Hashable]
    moves: Sequence[tuple[Hashable, Hashable]]
    transitions: Sequence[Hashable] = ()

    @classmethod
    def of(cls, model: Model) -> "Labels":
        if has_states(model):
            graph = model._graph()
            moves = [(graph.states[source], graph.states[target]) for source, target in graph.pairs]
            return cls(graph.states, moves, graph.transitions)
        counts = has_counts(model) or model._facts().repeats
        return cls([] if counts else [EVENT_FREE, EVENT], [(EVENT_FREE, EVENT)])

    def places(self, labels: Iterable[Hashable]) -> Ints:
        given = pd.Index(labels, dtype=object, tupleize_cols=False)
        places = pd.Index(self.states, dtype=object, tupleize_cols=False).get_indexer(given)
        if (places < 0).any():
            raise ValueError(
                f"state holds {listing(given[places < 0].unique())}, but the states are "
                f"{listing(self.states)}. For their probabilities, give a dictionary by state."
            )
        return places

    def chances(self, state: State, n_rows: int) -> Floats:
        """Of each state for each row, from a label, one for each row, or their probabilities."""
        if isinstance(state, Mapping | pd.DataFrame):
            chances = np.zeros((n_rows, len(self.states)))
            for place, (label, chance) in zip(self.places(list(state)), state.items(), strict=True):
                chances[:, place] = _each_row(np.asarray(chance, dtype=float), n_rows, repr(label))
        elif np.ndim(cast(ArrayLike, state)) == 2:
            chances = np.asarray(state, dtype=float)
            if chances.shape != (n_rows, len(self.states)):
                raise ValueError(
                    f"state has the shape {chances.shape}. Probabilities need one row for each of "
                    f"the {n_rows} of X, and one column for each of {listing(self.states)}."
                )
        else:
            labels = _each_row(np.asarray(state, dtype=object), n_rows, "labels")
            chances = np.eye(len(self.states))[self.places(labels)]
        refuse_rows(
            ~((chances >= 0).all(axis=1) & (np.abs(chances.sum(axis=1) - 1) < 1e-6)),
            "The probabilities in state are negative, or do not add up to 1,",
            "Give the chance of every state that a row may be in.",
        )
        return chances / chances.sum(axis=1, keepdims=True)

    def amounts(self, values: Mapping[Hashable, float] | None, discount: float) -> Amounts:
        check_number("discount", discount, allow_zero=True)
        moves = [move for move in self.moves if move[0] != move[1]]
        choices = f"states {listing(self.states)} and the " * bool(self.states)
        choices = f"The model has the {choices}moves {listing(moves)}."
        if not isinstance(values, Mapping | pd.Series) or not len(values):
            raise ValueError(
                "quantity='value' needs values: a dictionary of the amount per unit of time in "
                f"each state, and of the amount per move for each (from, to) pair. {choices}"
            )
        pair_of = dict(zip(self.transitions, self.moves, strict=False))
        values = {pair_of.get(key, key): amount for key, amount in values.items()}
        for key, amount in values.items():
            if key not in self.states and key not in moves:
                raise ValueError(f"values has the key {key!r}. {choices}")
            if not (isinstance(amount, Real) and np.isfinite(float(amount))):
                raise ValueError(f"values[{key!r}] must be a finite number, not {amount!r}.")
        in_states, of_moves = (
            np.array([values.get(key, 0) for key in keys], dtype=float)
            for keys in (self.states, self.moves)
        )
        return Amounts(in_states, of_moves, float(discount))


def _each_row(values: np.ndarray, n_rows: int, what: str) -> np.ndarray:
    if values.ndim and len(values) != n_rows:
        raise ValueError(
            f"state has {len(values)} values for {what}, but X has {n_rows} rows. Give one, or one "
            "for each row."
        )
    return np.broadcast_to(values, n_rows)


def read_own_times(times: ArrayLike, n_rows: int, may_be_endless: bool) -> Floats:
    """Common times, or a row of them for each subject."""
    read = read_horizons if may_be_endless else read_times
    if np.ndim(times) < 2:
        return read(times)
    if np.ndim(times) > 2 or len(np.asarray(times)) != n_rows:
        raise ValueError(
            f"times has the shape {np.shape(times)}. Give a list of common times, or one row of "
            f"times for each of the {n_rows} rows."
        )
    return read(np.ravel(times)).reshape(np.shape(times))


def check_labels(X: object, history: Target | None, times: ArrayLike | None) -> None:
    """Refuse a history, or a table of times, whose labels are those of X in another order."""
    if isinstance(times, pd.DataFrame):
        check_order(X=X, times=times)
    is_labelled = isinstance(X, pd.DataFrame) and not X.index.equals(pd.RangeIndex(len(X)))
    if is_labelled and history is not None and "marks" in fields_of(history):
        try:
            check_order(X=X, subjects=pd.Series(0, pd.Index(history["subject"].tolist())))
        except ValueError:
            raise ValueError(
                "X and history name the same subjects in different orders, and rows are matched by "
                "position. Pass X.loc[history['subject']]."
            ) from None


def latest_spells(model: Model, X: object, history: Target | None) -> Bools | None:
    """For a history of repeated events, mark each subject's last spell."""
    facts = model._facts()
    if history is None or not facts.repeats:
        return None
    subject = stated_subjects(history)
    if subject is None and facts.clusters_are_subjects:
        subject = row_clusters(facts.encoding, X)
    if subject is None:
        return None
    end = pd.Series(last_seen(model._read_target(history)))
    return np.isin(np.arange(len(end)), end.groupby(subject).idxmax())
