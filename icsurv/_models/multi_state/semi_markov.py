"""Likelihood of states whose rates run on the time since each was entered.

A subject contributes the integral, over all paths that its rows allow, of the product of each
stay's survival and the rate that ends it (Kang and Lagakos 2007, Biostatistics 8, 252-264). The
unseen times of entry are cut into cells, which makes it a sum over the paths through a `Web`. With
A the chances of the links, the masses at the nodes solve ``m = first + A m``.

The error falls with the square of the number of cells. So with C the sum for these cells, and F
that for twice as many, Richardson's rule gives ``F (1 - e)``, where ``e = (C / F - 1) / 3``. That
can be negative, so ``F / (1 + e + e²)`` takes its place. The two differ only by the cube of e.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from icsurv._checks.evidence import totals
from icsurv._likelihoods.scores import Scores, pooling
from icsurv._models.multi_state.departing import Baseline, Departures, Hazards, Readings
from icsurv._models.multi_state.findings import Found
from icsurv._models.multi_state.likelihood import (
    MOST_KEPT,
    BySegment,
    StatesLikelihood,
    StatesPoint,
)
from icsurv._models.multi_state.observation import LAW
from icsurv._models.multi_state.webs import Batch, Web
from icsurv._predictions.stays import Entries
from icsurv._typing import Bools, Floats, Ints

# Without this leak, rates that are endless both ways would pass a mass to and fro for ever.
_LEAK = 1e-14


class Flow:
    """The masses in one web. `Z` has a row for each segment, and `found` a column."""

    def __init__(
        self, web: Web, baselines: list[Baseline], source: Ints, Z: Floats, found: Found
    ) -> None:
        self.web, self.source, self.found, findings = web, source, found, web.findings
        self.departures = []
        for cohorts in web.cohorts:
            exits, terms = np.flatnonzero(source == cohorts.state), Z[cohorts.segment]
            clocks = {own: Readings(cohorts, own) for own in {baselines[h].is_reset for h in exits}}
            hazards = [Hazards(baselines[h], clocks[baselines[h].is_reset], terms) for h in exits]
            self.departures.append(Departures(cohorts, hazards))
        links = [(findings.node, findings.onward, found.value[findings.state, findings.segment])]
        for own in self.departures:
            node = own.cohorts.node
            links.append((node, own.cohorts.staying, own.staying))
            links.append((node[:, None], own.cohorts.onward, own.moving * (1 - _LEAK)))
        self._solver = splu(
            _one_less(links, len(web.owner)),
            permc_spec="NATURAL",
            diag_pivot_thresh=0,
            relax=1,
            panel_size=1,
        )
        self.mass = self._solver.solve(np.bincount(web.first, minlength=len(web.owner)) * 1.0)

    def meet(self, worth: Floats) -> None:
        """From what a unit is worth at each subject's last node, to that at every node."""
        ends = np.bincount(self.web.last, worth, len(self.mass))
        self.worth = self._solver.solve(ends, trans="T")
        for own in self.departures:
            own.meet(self.mass, self.worth)

    def leaving(self) -> Iterator[tuple[Departures, Ints]]:
        """The departures that have any way out, with those transitions."""
        for own in self.departures:
            if own.hazards:
                yield own, np.flatnonzero(self.source == own.cohorts.state)

    @cached_property
    def in_findings(self) -> Floats:
        """The derivatives in the chances of the findings, by state and segment."""
        findings, (k, n) = self.web.findings, self.found.value.shape
        both = self.mass[findings.node] * self.worth[findings.onward]
        return totals(findings.state * n + findings.segment, both, k * n).reshape(k, n)

    def half_hessian(self, slots: list[Ints], weight: Floats, of_segments: Floats) -> Floats:
        """Of the likelihoods, each times a `weight`. The observation's parameters come first."""
        findings, n_extras = self.web.findings, len(self.found.slopes)
        size, weight = slots[-1][-1] + 1, weight[self.web.owner]
        half, sent = np.zeros((size, size)), np.zeros((len(self.mass), size))
        behind: list[tuple[Ints, Ints, Floats]] = []
        for own, exits in self.leaving():
            columns, node = np.concatenate([slots[h] for h in exits]), own.cohorts.node
            within, more = own.second_order(weight[node], len(self.mass))
            half[np.ix_(columns, columns)] += within
            sent[:, columns] += more
            behind.append((node, columns, own.in_slots))
        if n_extras:
            slopes = self.found.slopes[:, findings.state, findings.segment].T
            sending = pooling(findings.onward, len(self.mass), self.mass[findings.node])
            sent[:, :n_extras] = sending @ slopes
            half[:n_extras, :n_extras] = self.found.bend(self.in_findings, of_segments) / 2
            pull = slopes * self.worth[findings.onward, None]
            behind.append((findings.node, np.arange(n_extras), pull))
        # Each parameter moves the masses, and each other one what a unit of them is worth.
        moved = self._solver.solve(sent)
        for node, columns, pull in behind:
            half[:, columns] += moved[node].T @ (weight[node, None] * pull)
        return half


def _one_less(links: list[tuple[Ints, Ints, Floats]], size: int) -> sparse.csc_array:
    """I - A, without the links to the last node. Each has a node, the next one, and a chance."""
    parts: list[tuple[Ints, Ints, Floats]] = [(np.arange(size), np.arange(size), np.ones(size))]
    for node, onward, chance in links:
        is_open = onward < size - 1
        parts.append(
            (np.broadcast_to(node, onward.shape)[is_open], onward[is_open], -chance[is_open])
        )
    columns, rows, values = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csc_array((np.nan_to_num(values), (rows, columns)), (size, size))


class Flows:
    """Those of one batch, whose subjects have the `likelihood`. `owner` is by segment."""

    def __init__(
        self, batch: Batch, baselines: list[Baseline], Z: Floats, found: Found, n_extras: int
    ) -> None:
        self.batch, self.found, routes = batch, found, batch.routes
        self.owner = np.roll(routes.is_last, 1).cumsum() - 1
        self._flows = [Flow(web, baselines, routes.moves.source, Z, found) for web in batch.webs()]
        coarse, fine = (self._flows[k].mass[self._flows[k].web.last].clip(0) for k in (0, -1))
        self._fine = fine.clip(1e-300)
        self._ratio = np.minimum(coarse / self._fine, 1e50)
        excess = (self._ratio - 1) / 3
        self._divisor = 1 + excess + excess**2
        self.likelihood: Floats = fine / self._divisor
        # The derivative of the log-likelihood in C / F.
        self._in_ratio = -(1 + 2 * excess) / (3 * self._divisor)
        stops = n_extras + np.cumsum([own.n_slots for own in baselines])
        self.slots = np.split(np.arange(stops[-1]), [n_extras, *stops[:-1]])[1:]

    @property
    def size(self) -> int:
        """About how many values they hold."""
        return 25 * sum(own.moving.size for flow in self._flows for own in flow.departures)

    @cached_property
    def met(self) -> list[Flow]:
        """With the worths that give the derivatives of the log-likelihoods."""
        both = len(self._flows) > 1
        worths = [self._in_ratio, 1 - self._in_ratio * self._ratio] if both else [1.0]
        for flow, worth in zip(self._flows, worths, strict=True):
            flow.meet(worth / self._fine)
        return self._flows

    def leaving(self) -> Iterator[tuple[Departures, Ints]]:
        for flow in self.met:
            yield from flow.leaving()

    @cached_property
    def in_findings(self) -> Floats:
        return np.sum([flow.in_findings for flow in self.met], axis=0)

    @cached_property
    def _parts_of_scores(self) -> list[Floats]:
        """For each web, by subject and slot."""
        n, parts = len(self.likelihood), []
        for flow in self.met:
            parts.append(scores := np.zeros((n, self.slots[-1][-1] + 1)))
            in_extras = np.einsum("xsn,sn->nx", self.found.slopes, flow.in_findings)
            scores[:, : in_extras.shape[1]] = pooling(self.owner, n) @ in_extras
            for own, exits in flow.leaving():
                pool = pooling(self.owner[own.cohorts.segment], n, own.mass[:, 0])
                scores[:, np.concatenate([self.slots[h] for h in exits])] += pool @ own.in_slots
        return parts

    @property
    def scores(self) -> Floats:
        return np.sum(self._parts_of_scores, axis=0)

    def hessian(self, weight: Floats) -> Floats:
        half = sum(flow.half_hessian(self.slots, weight, weight[self.owner]) for flow in self.met)
        hessian: Floats = half + np.transpose(half)
        if len(self._flows) == 1:
            return hessian - (self.scores.T * weight) @ self.scores
        # The log-likelihood is log F plus a function of C / F.
        of_fine = self._parts_of_scores[1] / (1 - self._in_ratio * self._ratio)[:, None]
        of_ratio = (
            self._parts_of_scores[0] / self._in_ratio[:, None] - self._ratio[:, None] * of_fine
        )
        across = (of_ratio.T * (weight * self._in_ratio)) @ of_fine
        bend = self._in_ratio**2 - 2 / (9 * self._divisor)
        hessian += (of_ratio.T * (weight * bend)) @ of_ratio - across - across.T
        return hessian - (of_fine.T * weight) @ of_fine


class ResetLikelihood(StatesLikelihood[Batch]):
    @cached_property
    def usable(self) -> Bools:
        """The rates that somebody may have met."""
        with np.errstate(all="ignore"):
            point = self.at(np.zeros(len(self.penalty)), np.ones(self.size))
            return point.exposures() > 0

    def at(self, coef: Floats, increments: Floats) -> "ResetPoint":
        return ResetPoint(self, coef, increments)


class ResetPoint(StatesPoint):
    _model: ResetLikelihood

    def _terms(self) -> Floats:
        self._kept: dict[int, Flows] = {}
        terms = np.zeros(len(self._model.weight))
        for flows in self._flows():
            terms[flows.batch.subjects] = np.log(flows.likelihood)
        return terms

    def _flows(self) -> Iterator[Flows]:
        model, share = self._model, 3 * MOST_KEPT / max(len(self._blocks), 1)
        for number, batch in enumerate(self._blocks):
            segments = batch.routes.segments
            flows = self._kept.get(number) or Flows(
                batch,
                self._baselines(batch),
                model.Z.T[segments.episode],
                self._finder(segments.seen, segments.row),
                len(self.coef) - self._n_coef,
            )
            if flows.size < share:
                self._kept[number] = flows
            yield flows

    def _baselines(self, batch: Batch) -> list[Baseline]:
        model, theta = self._model, self.coef[: self._n_coef]
        rates, slopes = self.increments[model.piece[batch.stratum]], model.to_slopes @ theta
        return [
            Baseline(
                cuts=knots[1:-1],
                rates=rates[model.grid.blocks[h]],
                formula=model.formulas.get(h),
                slope=slopes[batch.stratum, h],
                is_reset=batch.routes.reset[h],
                coef=model.loading[h] @ theta,
                unit=model.unit,
            )
            for h, knots in enumerate(model.grid.knots)
        ]

    def _from_slots(self, flows: Flows) -> sparse.csr_array:
        """The matrix from θ and the rates to a batch's slots."""
        model, p, stratum = self._model, len(self.coef), flows.batch.stratum
        moves = sparse.lil_array((flows.slots[-1][-1] + 1, p + model.size))
        moves[np.arange(p - self._n_coef), np.arange(self._n_coef, p)] = 1
        for h, slots in enumerate(flows.slots):
            of_terms = np.vstack([model.loading[h], model.to_slopes[stratum, h]])
            moves[slots[: len(of_terms)], : self._n_coef] = of_terms
            moves[slots[len(of_terms) :], p + model.piece[stratum, model.grid.blocks[h]]] = 1
        return moves.tocsr()

    @cached_property
    def _first_order(self) -> tuple[sparse.csr_array, Floats]:
        """The weighted scores in θ and the rates, and the cost of the rates."""
        model, cost, parts = self._model, np.zeros(self._model.size), []
        for flows in self._flows():
            subjects, pieces = flows.batch.subjects, model.piece[flows.batch.stratum]
            weight = model.weight[subjects]
            scores = sparse.csr_array(flows.scores * weight[:, None]) @ self._from_slots(flows)
            parts.append((subjects, scores))
            for own, exits in flows.leaving():
                each = weight[flows.owner[own.cohorts.segment]] * own.mass[:, 0]
                for h, hazards in zip(exits, own.hazards, strict=True):
                    np.add.at(cost, pieces[model.grid.blocks[h]], each @ hazards.in_rates(own.cost))
        pool = pooling(np.concatenate([subjects for subjects, _ in parts]), len(self.terms))
        return pool @ sparse.vstack([part for _, part in parts], "csr"), cost

    def exposures(self) -> Floats:
        """For each rate, a total that is positive if some cohort may have met it."""
        model, total = self._model, np.zeros(self._model.size)
        for flows in self._flows():
            for own, exits in flows.leaving():
                for h, hazards in zip(exits, own.hazards, strict=True):
                    pieces = model.piece[flows.batch.stratum, model.grid.blocks[h]]
                    np.add.at(total, pieces, hazards.in_rates(np.ones(hazards.shape)).sum(axis=0))
        return total

    def _slopes(self) -> tuple[Floats, Floats, Floats]:
        scores, cost = self._first_order
        in_coef, in_rates = np.split(scores.sum(axis=0), [len(self.coef)])
        cost = np.maximum(cost, -in_rates).clip(0)  # Richardson's rule can take either below 0
        return in_coef, cost + in_rates, cost

    def scores(self) -> Scores:
        scores, p = self._first_order[0], len(self.coef)
        return Scores(scores[:, :p].toarray(), scores[:, p:], np.asarray)

    def _hessian(self) -> Floats:
        found = np.zeros((len(self.coef) + self._model.size,) * 2)
        for flows in self._flows():
            moves = self._from_slots(flows)
            found += moves.T @ flows.hessian(self._model.weight[flows.batch.subjects]) @ moves
        return found

    def residuals(self) -> Floats:
        found = self.by_segment(len(self._model.loading), 1.0)
        return pooling(found.subject, len(self.terms)) @ found.slopes.T

    def posteriors(self, possible: Bools) -> Floats:
        found = possible.astype(float)  # a first row may be known
        for flows in self._flows():
            segments = flows.batch.routes.segments
            closes, chances = segments.seen > LAW, (flows.in_findings * flows.found.value).clip(0)
            found[segments.row[closes]] = (chances / chances.sum(axis=0)).T[closes]
        return found

    def last_entries(self, end: Floats) -> list[Entries]:
        """For each state: when each subject entered it, given that it is there at its `end`."""
        parts: list[tuple[np.ndarray, ...]] = [
            (np.empty(0, dtype=np.intp),) * 2 + (np.empty(0),) * 2
        ]
        for flows in self._flows():
            routes = flows.batch.routes
            for departures, _ in flows.leaving():
                cohorts = departures.cohorts
                is_last = routes.is_last[cohorts.segment]
                subject = routes.segments.subject[cohorts.segment]
                middle, state = (
                    (cohorts.low + cohorts.high) / 2,
                    np.full(len(subject), cohorts.state),
                )
                parts.append(tuple(a[is_last] for a in (subject, state, middle, departures.stayed)))
        subject, state, time, chance = map(np.concatenate, zip(*parts, strict=True))
        found = []
        for k in range(self._model.moves.n_states):
            own = np.flatnonzero((state == k) & (chance != 0))
            own = own[subject[own].argsort(kind="stable")]
            place = subject[own], np.arange(len(own)) - subject[own].searchsorted(subject[own])
            # Those who have no cohort there have just entered it.
            times = end[:, None].repeat(place[1].max(initial=0) + 1, axis=1)
            chances = np.zeros(times.shape)
            times[place], chances[place] = time[own], chance[own]
            chances[~chances.any(axis=1), 0] = 1
            found.append(Entries(times, chances / chances.sum(axis=1, keepdims=True)))
        return found

    def by_segment(self, n_fitted: int, factor: float) -> BySegment:
        parts = []
        for flows in self._flows():
            segments = flows.batch.routes.segments
            moves, costs = np.zeros((2, len(self._model.loading), len(segments)))
            for own, exits in flows.leaving():
                for h, hazards, gain in zip(exits, own.hazards, own.gain, strict=True):
                    rates = hazards.baseline.rates if h < n_fitted else np.full(1, factor)
                    for total, pull in [(moves, gain), (costs, own.cost)]:
                        each = hazards.in_rates(own.mass * pull) @ rates
                        total[h] += np.bincount(own.cohorts.segment, each, len(segments))
            parts.append(
                BySegment(segments.subject, segments.row, segments.cell, moves, moves - costs)
            )
        return BySegment.joined(parts)
