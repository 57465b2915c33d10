"""The departures that any model can have: in time, in a covariate, and between subjects."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product

import numpy as np
from scipy.special import eval_legendre

from icsurv._baselines.graph import Graph
from icsurv._checks.evidence import Departure, Direction, Evidence, Stretches
from icsurv._design.covariates import Covariates
from icsurv._design.encoding import Encoding, stratum_names, terms
from icsurv._typing import Floats, Ints

# A few far values must not decide a test. They are drawn in to this many standard deviations.
_FARTHEST = 2.5
_MOST_INTERACTING = 4


@dataclass(frozen=True)
class Rate:
    """One transition: its place, its label, and its name in the table."""

    place: int
    label: Hashable
    name: str

    @classmethod
    def of_graph(cls, graph: Graph) -> list["Rate"]:
        labels = zip(graph.transitions, graph.transition_names, strict=True)
        return [cls(place, label, name) for place, (label, name) in enumerate(labels)]

    def at(self, column: str) -> str:
        return column if self.label is None else f"{column}, on {self.name}"


def shape_in_time(part: Stretches, degree: int) -> Floats:
    """A polynomial in the rank of each stretch's cell."""
    share = np.bincount(part.cell, part.mass)
    return eval_legendre(degree, 2 * share.cumsum() - share - 1)[part.cell]


def baseline_forms(evidence: Evidence, rates: Sequence[Rate]) -> list[Departure]:
    """A trend and a bend in each rate that has a formula."""
    forms = []
    for rate in rates:
        if (part := evidence.stretches[rate.place]).has_formula:
            shapes = [evidence.tilt(rate.place, shape_in_time(part, k), rate.name) for k in (1, 2)]
            forms.append(
                Departure("baseline_form", shapes, move=rate.label, is_reset=part.is_reset)
            )
    return forms


def with_baseline_forms(evidence: Evidence, rates: Sequence[Rate]) -> Floats:
    """The fitted slopes and those of `baseline_forms`, so that no other check takes its blame."""
    forms = baseline_forms(evidence, rates)
    return np.column_stack([evidence.fitted, *(own.slope for f in forms for own in f.directions)])


def of_histories(evidence: Evidence, rates: Sequence[Rate]) -> Iterator[Departure]:
    """A rate that depends on the time spent in a state, and subjects who differ in all rates."""
    for rate in rates:
        part = evidence.stretches[rate.place]
        if part.stay is not None and (usual := part.mass @ part.stay) > 0:
            direction = evidence.tilt(rate.place, part.stay / (part.stay + usual), rate.name)
            yield Departure("time_in_state", [direction], move=rate.label, is_reset=part.is_reset)
    if evidence.frailty is not None:
        events = sum(part.events for part in evidence.stretches)
        direction = Direction("between subjects", evidence.frailty, events, only_rises=True)
        yield Departure("heterogeneity", [direction])


@dataclass(frozen=True)
class Effects:
    """The covariates of one rate. `coef` has those of its terms, by their places in Z."""

    evidence: Evidence
    rate: Rate
    covariates: Covariates
    encoding: Encoding
    coef: dict[int, float]

    def departures(self) -> Iterator[Departure]:
        for j in dict.fromkeys(self._source[list(self._values)].tolist()):
            yield from self._of_column(j)
        yield self._interactions()
        yield self._what_is_left()

    @property
    def _part(self) -> Stretches:
        return self.evidence.stretches[self.rate.place]

    @cached_property
    def _source(self) -> Ints:
        return terms(self.encoding)[1]

    @cached_property
    def _Z(self) -> Floats:
        """For each stretch, as at the start of its cell: a weight must not know what follows."""
        subject, episodes = self.evidence.subject[self._part.term], self.covariates.episodes
        if episodes is None:
            return self.covariates.Z[subject]
        return episodes.Z[episodes.find(subject, self._part.start, after=True)]

    @cached_property
    def _values(self) -> dict[int, Floats]:
        """Standardised, for the terms that are not already cut into periods."""
        encoding, source = self.encoding, self._source
        return {
            k: _standardised(self._Z[:, k], self._part.mass, source[k] not in encoding["levels"])
            for k in self.coef
            if source[k] not in encoding["periods"]
        }

    def _tilts(self, weights: list[Floats], where: str) -> list[Direction]:
        return [self.evidence.tilt(self.rate.place, own, where) for own in weights]

    def _of_column(self, j: int) -> Iterator[Departure]:
        where, label = self.rate.at(self.encoding["names"][j]), self.rate.label
        places, trend = (
            [k for k in self._values if self._source[k] == j],
            shape_in_time(self._part, 1),
        )
        changes = self._tilts([self._values[k] * trend for k in places], where)
        yield Departure("proportional_hazards", changes, j, label)
        column, z = self._Z[:, places[0]], self._values[places[0]]
        if ((column > column.min()) & (column < column.max())).any():
            yield Departure("linearity", self._tilts([z**2, z**3], where), j, label)

    def _interactions(self) -> Departure:
        """Of the terms with the largest effects, since all pairs would be too many."""
        names, z, directions = terms(self.encoding)[0], self._values, []
        effect = {k: abs(self.coef[k] * self._part.mass @ (z[k] * self._Z[:, k])) for k in z}
        largest = sorted(sorted(z, key=lambda k: -effect[k])[:_MOST_INTERACTING])
        for a, b in combinations(largest, 2):
            if self._source[a] != self._source[b]:
                directions += self._tilts([z[a] * z[b]], self.rate.at(f"{names[a]} and {names[b]}"))
        for k, (stratum, is_inside) in product(largest, self._strata()):
            where = self.rate.at(f"{names[k]} and {stratum}")
            directions += self._tilts([z[k] * is_inside], where)
        return Departure("interaction", directions, move=self.rate.label)

    def _strata(self) -> list[tuple[str, Floats]]:
        """The largest, by name, each against the rest. Of two, either says all."""
        stratum = self.covariates.stratum[self.evidence.subject[self._part.term]]
        shares, names = np.bincount(stratum, self._part.mass), stratum_names(self.encoding)
        largest = np.argsort(-shares, kind="stable")[: min(len(shares) - 1, _MOST_INTERACTING)]
        return [
            (names[k], _standardised(1.0 * (stratum == k), self._part.mass, False)) for k in largest
        ]

    def _what_is_left(self) -> Departure:
        """Whether the predicted risk is right at all its levels, and at all times."""
        part = self._part
        weights: list[Floats] = []
        if self.coef:
            predictor = self._Z[:, list(self.coef)] @ np.array(list(self.coef.values()))
            risk = _standardised(predictor, part.mass, True)
            weights.append(risk * shape_in_time(part, 2))
        if len(self.coef) > 1:
            weights += [risk**2, risk * shape_in_time(part, 1)]
        if part.has_formula:
            weights.append(shape_in_time(part, 3))
        directions = self._tilts(weights, self.rate.name)
        return Departure("goodness_of_fit", directions, move=self.rate.label)


def _standardised(values: Floats, mass: Floats, may_clip: bool) -> Floats:
    centred = values - mass @ values
    spread = np.sqrt(mass @ centred**2)
    if not spread > 1e-12 * np.abs(values).max(initial=0):
        return np.zeros(len(values))
    return (centred / spread).clip(-_FARTHEST, _FARTHEST) if may_clip else centred / spread
