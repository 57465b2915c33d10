"""The departures that any model can have: in time, in a covariate, and between subjects."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import eval_legendre

from icsurv._baselines.graph import Graph
from icsurv._checks.evidence import Departure, Direction, Evidence, Stretches
from icsurv._design.covariates import Covariates
from icsurv._design.encoding import Encoding, terms
from icsurv._typing import Floats

# A few far values must not decide a test. They are drawn in to this many standard deviations.
_FARTHEST = 2.5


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
    return [
        Departure("baseline_form", _in_time(evidence, rate, (1, 2)), move=rate.label)
        for rate in rates
        if evidence.stretches[rate.place].has_formula
    ]


def with_baseline_forms(evidence: Evidence, rates: Sequence[Rate]) -> Floats:
    """The fitted slopes and those of `baseline_forms`, so that no other check takes its blame."""
    forms = baseline_forms(evidence, rates)
    return np.column_stack([evidence.fitted, *(own.slope for f in forms for own in f.directions)])


def _in_time(evidence: Evidence, rate: Rate, degrees: Sequence[int]) -> list[Direction]:
    part = evidence.stretches[rate.place]
    return [evidence.tilt(rate.place, shape_in_time(part, k), rate.name) for k in degrees]


def of_histories(evidence: Evidence, rates: Sequence[Rate]) -> Iterator[Departure]:
    """A rate that depends on the time spent in a state, and subjects who differ in all rates."""
    for rate in rates:
        part = evidence.stretches[rate.place]
        if part.stay is not None and (usual := part.mass @ part.stay) > 0:
            direction = evidence.tilt(rate.place, part.stay / (part.stay + usual), rate.name)
            yield Departure("time_in_state", [direction], move=rate.label)
    if evidence.frailty is not None:
        events = sum(part.events for part in evidence.stretches)
        direction = Direction("between subjects", evidence.frailty, events, only_rises=True)
        yield Departure("heterogeneity", [direction])


def of_covariates(
    evidence: Evidence,
    rate: Rate,
    covariates: Covariates,
    encoding: Encoding,
    coef: dict[int, float],
) -> Iterator[Departure]:
    """`coef` has the coefficient of each term that acts on this rate, by its place in Z."""
    part, source = evidence.stretches[rate.place], terms(encoding)[1]
    subject, episodes = evidence.subject[part.term], covariates.episodes
    # As at the start of the cell, since a weight must not know what happens within it.
    Z, rows = (
        (covariates.Z, subject)
        if episodes is None
        else (episodes.Z, episodes.find(subject, part.start, after=True))
    )
    trend = shape_in_time(part, 1)
    for j in dict.fromkeys(source[list(coef)].tolist()):
        if j in encoding["periods"]:
            continue
        where, own = rate.at(encoding["names"][j]), [k for k in coef if source[k] == j]
        values = [_standardised(Z[rows, k], part.mass, j not in encoding["levels"]) for k in own]
        changes = [evidence.tilt(rate.place, z * trend, where) for z in values]
        yield Departure("proportional_hazards", changes, j, rate.label)
        column = Z[:, own[0]]
        if not np.isin(column, [column.min(), column.max()]).all():
            bends = [evidence.tilt(rate.place, values[0] ** k, where) for k in (2, 3)]
            yield Departure("linearity", bends, j, rate.label)

    weights = []
    if coef:
        predictor = Z[:, list(coef)] @ np.nan_to_num(list(coef.values()))
        risk = _standardised(predictor[rows], part.mass, True)
        weights = [risk * shape_in_time(part, 2)] + [risk**2, risk * trend] * (len(coef) > 1)
    directions = [evidence.tilt(rate.place, own, rate.name) for own in weights]
    directions += _in_time(evidence, rate, (3,) * part.has_formula)
    yield Departure("goodness_of_fit", directions, move=rate.label)


def _standardised(values: Floats, mass: Floats, may_clip: bool) -> Floats:
    centred = values - mass @ values
    spread = np.sqrt(mass @ centred**2)
    if not spread > 1e-12 * np.abs(values).max(initial=0):
        return np.zeros(len(values))
    return (centred / spread).clip(-_FARTHEST, _FARTHEST) if may_clip else centred / spread
