"""A frailty on a likelihood of two hazards for each row, which all the nodes share.

The posterior moments are taken in those hazards, and then carried to the parameters just once.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse

from icsurv._likelihoods.curvature import DenseCurvature
from icsurv._likelihoods.frail_batches import Batch, BatchAtNodes, batches
from icsurv._likelihoods.row_hazards import Averages
from icsurv._likelihoods.scores import Scores, pooling
from icsurv._problems.hazard_objective import HazardObjective
from icsurv._problems.mixture import Mixture, MixturePoint
from icsurv._problems.mixture_curvature import MixtureCurvature, ScoreSpread, in_cells
from icsurv._solvers.objective import Curvature, LargeCurvature, Objective
from icsurv._typing import Bools, Floats, Ints

# The covariance of an integral's scores is formed if it has up to this many variables. Otherwise it
# is kept as one row for each node.
_MOST_VARIABLES = 20


@dataclass
class HazardMixture(Mixture):
    """An integral of negative weight holds no events."""

    inner: HazardObjective

    def __post_init__(self) -> None:
        # A batch is a run of integrals, so number them by their censored events.
        censored = self.integral[self.inner.order[: self.inner.n_censored]]
        order = np.bincount(censored, minlength=len(self.weight)).argsort(kind="stable")
        self.integral = order.argsort()[self.integral]
        self.unit, self.weight = self.unit[order], self.weight[order]

    @cached_property
    def of_row(self) -> Ints:
        """The integral of each row, in the inner likelihood's order."""
        return self.integral[self.inner.order]

    @cached_property
    def batches(self) -> list[Batch]:
        n_censored, integral = self.inner.n_censored, self.of_row[: len(self.inner.event_weight)]
        weight = self.inner.event_weight / self.weight[integral]
        n_exact = np.bincount(integral[n_censored:], weight[n_censored:], len(self.weight))
        return list(batches(integral[:n_censored], weight[:n_censored], n_exact.astype(float)))

    @cached_property
    def to_variables(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """From the rows' weighted s, and from the events' log d, to each integral's variables."""
        place = np.empty(len(self.weight), dtype=np.intp)
        of_event, size = np.zeros(len(self.inner.event_weight) + 1, dtype=np.intp), 0
        for batch in self.batches:
            width, n = batch.events.shape
            place[batch.integrals] = size + (width + 1) * np.arange(n)
            of_event[batch.events] = place[batch.integrals] + 1 + np.arange(width)[:, None]
            size += (width + 1) * n
        is_censored = np.arange(len(of_event) - 1) < self.inner.n_censored
        events = pooling(of_event[:-1], size, 1.0 * is_censored)
        events.eliminate_zeros()
        return pooling(place[self.of_row], size, 1 / np.abs(self.weight)[self.of_row]), events

    def at(self, coef: Floats, increments: Floats) -> "HazardMixturePoint":
        return HazardMixturePoint(self, coef, increments)

    def without_frailty(self) -> Objective:
        return self.inner.scaled(np.sign(self.weight)[self.integral], self.penalty[:-1, :-1])


class HazardMixturePoint(MixturePoint):
    _model: HazardMixture

    def __init__(self, model: HazardMixture, coef: Floats, increments: Floats) -> None:
        self._hazards = hazards = model.inner.hazards(coef[:-1], increments)
        size, d = np.abs(model.weight), hazards.event_hazard
        self._lived = np.bincount(model.of_row, hazards.row_exposure, len(size)) / size
        padded = np.append(d, 1)
        self._within = [padded[batch.events] for batch in model.batches]
        exact = slice(model.inner.n_censored, len(d))
        terms = model.inner.event_weight[exact] * np.log(d[exact])
        self._of_exact = np.bincount(model.of_row[exact], terms, len(size)) / size
        super().__init__(model, coef, increments)

    def _integrand(self, u: Floats) -> Floats:
        """The last call is at the point's own nodes, and the derivatives use what it leaves."""
        found = np.empty(u.shape)
        self._at_nodes: list[BatchAtNodes] = []
        for batch, within in zip(self._model.batches, self._within, strict=True):
            run = batch.integrals
            at_nodes = BatchAtNodes(batch, self._lived[run], within, self._law.log(u[:, run]))
            np.add(at_nodes.value, self._of_exact[run], out=found[:, run])
            self._at_nodes.append(at_nodes)
        return found

    def _batches(self) -> Iterator[tuple[BatchAtNodes, slice]]:
        return ((at_nodes, at_nodes.batch.integrals) for at_nodes in self._at_nodes)

    def _by_event(self, of_batches: list[Floats], of_exact: Floats | float) -> Floats:
        """Each event's weight times its value."""
        inner = self._model.inner
        values = np.empty(len(inner.event_weight) + 1)  # the padding goes to the last
        values[inner.n_censored : -1] = of_exact
        for batch, part in zip(self._model.batches, of_batches, strict=True):
            values[batch.events] = part
        return inner.event_weight * values[:-1]

    def _by_row(self, of_batches: list[Floats]) -> Floats:
        """The value of each row's integral, with the sign of its weight."""
        return (np.sign(self._model.weight) * np.concatenate(of_batches))[self._model.of_row]

    def _sums(self, factor: Floats) -> tuple[Averages, Floats]:
        """Over the nodes, each times its factor. Also return each integral's score for σ."""
        model, frailties, slopes, in_sigma = self._model, [], [], np.empty(factor.shape[1])
        for at_nodes, run in self._batches():
            frailty, slope = at_nodes.sums(factor[:, run])
            frailties.append(frailty)
            slopes.append(slope)
            moves = factor[:, run] * self._law.log(self._u[:, run], 1)
            in_sigma[run] = np.einsum("qi,qi->i", moves, at_nodes.in_log_frailty())
        exact = model.of_row[model.inner.n_censored : len(model.inner.event_weight)]
        slope = self._by_event(slopes, factor.sum(axis=0)[exact])
        return Averages(self._by_row(frailties), slope, 0 * slope), model.weight * in_sigma

    @cached_property
    def _means(self) -> tuple[Averages, Floats]:
        return self._sums(self._posterior)

    def _slopes(self) -> tuple[Floats, Floats, Floats]:
        averages, in_sigma = self._means
        point = self._hazards.averaged(averages)
        return np.append(point.coef_gradient, in_sigma.sum()), point.gain - point.cost, point.cost

    def _mean_scores(self, factors: Floats) -> Scores:
        model, (lived, events) = self._model, self._hazards.hazard_gradients()
        averages, in_sigma = self._sums(self._posterior * factors)
        unit, n_units = model.unit[model.of_row], model.unit.max() + 1
        lived = lived.pooled(unit, n_units, averages.frailty)
        events = events.pooled(unit[: len(averages.slope)], n_units, averages.slope)
        coef = np.column_stack([events.coef - lived.coef, np.bincount(model.unit, in_sigma)])
        return replace(lived, coef=coef, terms=events.terms - lived.terms)

    def _bend(self, cells: Bools) -> Curvature:
        model, in_sigma = self._model, 0.0
        bends, lived_slopes, event_slopes, covariances, of_nodes = [], [], [], [], []
        for at_nodes, run in self._batches():
            chance, weight = self._posterior[:, run], model.weight[run]
            first, second = (self._law.log(self._u[:, run], order) for order in (1, 2))
            pull = at_nodes.in_log_frailty()
            apart = pull * first
            apart -= np.einsum("qi,qi->i", chance, apart)
            # A slope moves with σ through the chances of the nodes, and through their frailties.
            moved, squared = chance * first, chance * first**2
            bend, bend_moved, bend_squared = at_nodes.bend_sums(np.array([chance, moved, squared]))
            frailty, slope = at_nodes.sums(chance * apart + moved)
            bends.append(bend)
            lived_slopes.append(frailty)
            event_slopes.append(slope - bend_moved)
            twice = chance * (apart**2 + pull * second) + squared * (pull - at_nodes.batch.n_exact)
            in_sigma += weight @ (twice.sum(0) - (at_nodes.batch.weight * bend_squared).sum(0))

            deviations = at_nodes.deviations(chance)
            if deviations.shape[1] <= _MOST_VARIABLES:
                covariances.append((np.einsum("qji,qki->jki", deviations, deviations) * weight).T)
            else:
                of_nodes.append(deviations.transpose(2, 0, 1))
                covariances.append(weight.repeat(len(chance))[:, None, None])

        averages = replace(self._means[0], bend=self._by_event(bends, 1.0))
        mean = self._hazards.averaged(averages).curvature(cells)
        slope = self._by_event(event_slopes, 0.0)
        moved_by_sigma = self._hazards.averaged(Averages(self._by_row(lived_slopes), slope, slope))
        spread = self._spread(cells, covariances, of_nodes)
        less_top, less_cross = spread.in_coef()

        top = model.penalty.copy()
        top[:-1, :-1] += mean.top - less_top
        top[-1] -= np.append(moved_by_sigma.coef_gradient, in_sigma)
        top[:, -1] = top[-1]
        with_sigma = (moved_by_sigma.cost - moved_by_sigma.gain)[cells]
        cross = np.column_stack([mean.cross - less_cross, with_sigma])
        if mean.block is not None:
            return DenseCurvature(top, cross, mean.block - spread.block(), mean.interior)
        return MixtureCurvature(top, cross, [mean], spread, cast(LargeCurvature, mean))

    def _spread(
        self, cells: Bools, covariances: list[Floats], of_nodes: list[Floats]
    ) -> ScoreSpread:
        """`of_nodes` holds the deviations of the integrals with many variables, which come last."""
        of_rows, of_events = self._model.to_variables
        lived, events = self._hazards.hazard_gradients()
        lived_terms, anchors = in_cells(lived, cells)
        coef = of_rows @ lived.coef + of_events @ events.coef
        terms = of_rows @ lived_terms + of_events @ in_cells(events, cells)[0]
        if of_nodes:
            n_formed = len(coef) - sum(part[:, 0].size for part in of_nodes)
            to_rows = _block_diagonal([np.ones((n_formed, 1, 1)), *of_nodes])
            coef, terms = to_rows @ coef, to_rows @ terms
        return ScoreSpread(coef, terms, _block_diagonal(covariances), anchors)


def _block_diagonal(stacks: list[Floats]) -> sparse.csr_array:
    """Of all the matrices in some stacks."""
    columns, lengths, first = [], [np.zeros(1, dtype=np.intp)], 0
    for n, height, width in (stack.shape for stack in stacks):
        places = np.arange(first, first + n * width).reshape(n, width)
        columns.append(places.repeat(height, axis=0).ravel())
        lengths.append(np.full(n * height, width))
        first += n * width
    values = np.concatenate([stack.ravel() for stack in stacks])
    bounds = np.concatenate(lengths).cumsum()
    return sparse.csr_array((values, np.concatenate(columns), bounds), (len(bounds) - 1, first))
