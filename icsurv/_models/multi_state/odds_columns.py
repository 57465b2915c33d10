"""The columns of X that act on the odds of the errors, and on those of the first state."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from icsurv._baselines.graph import Graph
from icsurv._design.covariates import encode
from icsurv._design.encoding import Encoding, cluster_labels, terms
from icsurv._design.regression import Design, Sample
from icsurv._design.table import Table
from icsurv._design.whitening import Penalty, Whitening
from icsurv._models.multi_state.findings import OddsEffects
from icsurv._models.multi_state.observation import Observation
from icsurv._typing import Columns, Floats, Ints

# In the order of their terms, each with what to do if it has nothing to act on.
_NEEDS = {
    "misclassification_covariates": (
        "no error rate is estimated. Give misclassification a None for each rate that they act on"
    ),
    "initial_covariates": (
        "every subject's first true state is known. Build y without initial and certain first "
        "visits if it is not"
    ),
}


def _only(encoding: Encoding, columns: list[int]) -> Encoding:
    """The columns as plain covariates, whatever periods or strata they bring to the rates."""
    return encoding | {"multiplicative": columns, "periods": {}, "origins": {}}


def odds_term_names(encoding: Encoding, columns: list[list[int]]) -> list[str]:
    return [name for own in columns for name in terms(_only(encoding, own))[0]]


def read_odds_terms(
    table: Table, encoding: Encoding, columns: list[list[int]], row: Ints, time: Floats
) -> Floats:
    """The terms of some rows of X at some times. A trajectory has its value from just then."""
    chosen, subject = np.unique(row, return_inverse=True)
    first, last = np.full(len(chosen), np.inf), np.zeros(len(chosen))
    np.minimum.at(first, subject, time)
    np.maximum.at(last, subject, time)
    blocks = []
    for own in filter(None, columns):
        found = encode(table, _only(encoding, own), chosen, (first, last))
        episodes = found.episodes
        blocks.append(
            found.Z[subject]
            if episodes is None
            else episodes.Z[episodes.find(subject, time, after=True)]
        )
    return np.hstack(blocks)


@dataclass(frozen=True)
class OddsColumns:
    """The positions in X of the `columns` on the errors, and of those on the first state.

    The solver's `effects` are of their terms less the `centre`, over the `spread`.
    """

    columns: list[list[int]]
    names: list[str]
    centre: Floats
    spread: Floats
    effects: OddsEffects

    @classmethod
    def learn(
        cls,
        on_errors: Columns,
        on_law: Columns,
        design: Design,
        sample: Sample,
        observation: Observation,
        ridge: float,
    ) -> Self | None:
        rows, table, encoding = sample.y, design.table, design.encoding
        columns = [
            _positions(design, given, parameter)
            for given, parameter in zip((on_errors, on_law), _NEEDS, strict=True)
        ]
        if not any(columns):
            return None
        W = read_odds_terms(table, encoding, columns, sample.rows[rows.subject], rows.time)
        is_law = observation.probabilities.is_law
        acted_on = np.flatnonzero(~is_law), np.flatnonzero(is_law)
        telling = np.flatnonzero(observation.tests(rows)), rows.first[observation.needs_law(rows)]
        scales, pairs, n_terms = [], [], 0
        for own, entries, used, parameter in zip(columns, acted_on, telling, _NEEDS, strict=True):
            if not own:
                continue
            if not (len(entries) and len(used)):
                raise ValueError(
                    f"{parameter} has nothing to act on, because {_NEEDS[parameter]}, or leave "
                    f"out {parameter}."
                )
            labels = [f"{name} in {parameter}" for name in odds_term_names(encoding, [own])]
            places, n_terms = n_terms + np.arange(len(labels)), n_terms + len(labels)
            weight = sample.weight[rows.subject[used]]
            # This also refuses terms that are constant or collinear over the rows that tell.
            scales.append(
                Whitening.learn(W[np.ix_(used, places)], 0 * used, weight, Penalty(ridge), labels)
            )
            pairs += [(entry, place) for entry in entries for place in places]
        centre = np.concatenate([scale.centre[0] for scale in scales])
        spread = np.concatenate([scale.spread for scale in scales])
        entry, term = np.transpose(pairs)
        effects = OddsEffects(
            (W - centre) / spread, entry, term, np.zeros(len(pairs)), may_run=not ridge
        )
        return cls(columns, odds_term_names(encoding, columns), centre, spread, effects)

    def effect_names(self, observation: Observation, graph: Graph) -> list[str]:
        odds = observation.probabilities.names(graph)
        return [
            f"the effect of {self.names[term]} on {odds[entry]}"
            for entry, term in zip(self.effects.entry, self.effects.term, strict=True)
        ]

    @property
    def units(self) -> Floats:
        """The solver's value of each effect, when that of a unit of its term is 1."""
        return self.spread[self.effects.term]

    def penalised(self, penalty: Floats, first: int, ridge: float) -> Floats:
        """A ridge's matrix that takes in the effects too, from the place of the `first`."""
        own, wider = first + np.arange(len(self.units)), penalty.copy()
        wider[own, own] = ridge / self.units**2
        return wider


def _positions(design: Design, given: Columns, parameter: str) -> list[int]:
    positions = sorted(set(design.table.positions(given, parameter)))
    for j in set(positions) & set(cluster_labels(design.encoding)):
        raise ValueError(f"{design.table.label(j)} is a cluster. Remove it from {parameter}.")
    return positions
