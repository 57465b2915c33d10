"""Likelihood of interval-censored times under the cumulative hazard log(1 + r H) / r.

H is W'Λ(t) exp(Z'θ), or a sum of such terms over the episodes in which Z is constant. A subject's
term is a function of H at its entry, at its left end, and over its event's stretch. This holds
`IntervalLikelihood` as the case of r = 0 and one episode, which that computes faster.

With S = (1 + r H)^(-1 / r), the likelihood is [S(left) - S(right)] / S(entry), with the density in
place of the difference at an exact time (Zeng, Mao and Lin, 2016, Biometrika 103, 253-271).
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from icsurv._baselines.layout import Layout
from icsurv._likelihoods.curvature import StretchCurvature
from icsurv._likelihoods.events import EventTerms
from icsurv._likelihoods.scores import Scores, pooling
from icsurv._likelihoods.stretches import Stretches, tail_sums
from icsurv._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class Part:
    """Stretches with their own covariates, each of which adds to the H of its `owner`."""

    owner: Ints
    Z: Floats
    offset: Floats | float
    stretches: Stretches


@dataclass(frozen=True)
class GeneralIntervalLikelihood:
    """The log-likelihood less ``θ' penalty θ / 2``.

    Subjects are in the `order`: censored events, then exact events, then the rest. The `parts` are
    the episodes lived through, those that may hold the event, and any before entry. `weight` and
    `exposure` are as in `IntervalLikelihood`.
    """

    bounded: ClassVar[bool] = True

    order: Ints
    parts: list[Part]
    weight: Floats
    exposure: Floats
    n_censored: int
    r: float
    penalty: Floats
    usable: Bools
    anchors: Ints
    total_weight: float

    @classmethod
    def build(
        cls,
        layout: Layout,
        share: Floats,
        Z: Floats,
        weight: Floats,
        density: Bools,
        penalty: Floats,
        r: float = 0.0,
        subject: Ints | None = None,
    ) -> "GeneralIntervalLikelihood":
        """`weight` has one entry per subject, and the other arrays one per episode."""
        subject = np.arange(len(weight)) if subject is None else subject
        kind = np.full(len(weight), 2, dtype=np.int8)
        kind[subject[layout.event]] = density[layout.event]
        order = np.argsort(kind, kind="stable")
        rank = np.empty_like(order)
        rank[order] = np.arange(len(order))

        def episodes(stretch: np.ndarray, chosen: Bools | bool = True, lean: bool = True) -> Part:
            rows = np.flatnonzero((stretch[1] > stretch[0]).any(axis=0) & chosen)
            rows = rows[np.argsort(rank[subject[rows]], kind="stable")]
            parts = layout.origin.take(rows, -1), stretch.take(rows, -1), share.take(rows, -1)
            stretches = Stretches.between(*parts, layout.anchors, len(layout.usable))
            stretches = stretches.lean() if lean else stretches
            return Part(rank[subject[rows]], Z.T.take(rows, 1), 0.0, stretches)

        lived, before = layout.survived, []
        if r:
            # The transformation needs all of H, so a first episode reaches back to the origin.
            leads = np.diff(subject, prepend=-1) > 0
            if (lived[0] * leads).any():
                before = [episodes(np.stack([0 * lived[0], lived[0]]), leads)]
            lived = np.stack([lived[0] * ~leads, lived[1]])
        return cls(
            order=order,
            parts=[episodes(lived), episodes(layout.failed, layout.event, lean=False), *before],
            weight=weight[order][: np.count_nonzero(kind < 2)],
            exposure=weight[order],
            n_censored=int(np.count_nonzero(kind == 0)),
            r=r,
            penalty=penalty,
            usable=layout.usable,
            anchors=layout.anchors,
            total_weight=float(weight.sum()),
        )

    def at(self, coef: Floats, increments: Floats) -> "GeneralIntervalPoint":
        return GeneralIntervalPoint(self, coef, increments)

    def profile(self, coef: Floats) -> tuple["GeneralIntervalLikelihood", float]:
        parts = [replace(part, Z=part.Z[:0], offset=coef @ part.Z) for part in self.parts]
        return replace(self, parts=parts, penalty=np.zeros((0, 0))), -float(
            coef @ self.penalty @ coef
        ) / 2

    def extended(
        self, columns: Floats, factor: Floats, penalty: Floats
    ) -> "GeneralIntervalLikelihood":
        parts = [
            replace(part, Z=np.vstack([part.Z, columns.T.take(self.order[part.owner], 1)]))
            for part in self.parts
        ]
        factor = factor[self.order]
        return replace(
            self,
            parts=parts,
            weight=self.weight * factor[: len(self.weight)],
            exposure=self.exposure * factor,
            penalty=penalty,
        )


class GeneralIntervalPoint:
    """The likelihood at one value of the parameters. Derivatives are computed on demand."""

    def __init__(self, model: GeneralIntervalLikelihood, coef: Floats, increments: Floats) -> None:
        self.coef, self.increments, self._model = coef, increments, model
        n, r = len(model.order), model.r
        self._risks = [np.exp(np.minimum(coef @ part.Z + part.offset, 300)) for part in model.parts]
        pairs = zip(model.parts, self._risks, strict=True)
        self._amounts = [risk * part.stretches.dot(increments) for part, risk in pairs]
        self._sums: list[Any] = [
            np.bincount(part.owner, own, n)
            for part, own in zip(model.parts, self._amounts, strict=True)
        ]
        self._events, censored = slice(len(model.weight)), slice(model.n_censored)

        # An exact time has the hazard d / (1 + r H), and a censored one the transformed growth.
        self._before = 1 + r * self._sums[0]
        growth = (self._sums[1] / self._before)[self._events]
        growth[censored] = _transformed(growth[censored], r)
        self._terms = EventTerms(growth, model.weight, model.n_censored)
        hazard = _transformed(self._sums[0], r) - sum(
            _transformed(own, r) for own in self._sums[2:]
        )
        self.value = self._terms.value - float(
            model.exposure @ hazard + coef @ model.penalty @ coef / 2
        )

    @cached_property
    def _in_growth(self) -> tuple[Floats, Floats]:
        """The derivatives of each event's growth: in the H before it, and in its own."""
        u, d = self._before[self._events], self._sums[1][self._events]
        v = u.copy()
        v[: self._model.n_censored] += self._model.r * d[: self._model.n_censored]
        return -self._model.r * d / (u * v), 1 / v

    @cached_property
    def _slopes(self) -> list[Floats]:
        """The derivative of each subject's term in each of its sums."""
        model, (in_lived, in_own) = self._model, self._in_growth
        lived = -model.exposure / self._before
        lived[self._events] += self._terms.slope * in_lived
        entering = [model.exposure / (1 + model.r * own) for own in self._sums[2:]]
        return [lived, self._terms.slope * in_own, *entering]

    def _bends(self) -> dict[tuple[int, int], Floats]:
        """Minus its second derivatives in the pairs of sums, where they are not 0."""
        model, (in_lived, in_own), r = self._model, self._in_growth, self._model.r
        slope, bend, events = self._terms.slope, self._terms.bend(), self._events
        bends = {(1, 1): bend * in_own**2}
        if r:
            censored, u = np.arange(len(slope)) < model.n_censored, self._before[events]
            bends[1, 1] += censored * slope * r * in_own**2
            bends[0, 1] = bends[1, 0] = bend * in_lived * in_own + slope * r * in_own**2
            bends[0, 0] = -r * model.exposure / self._before**2
            bends[0, 0][events] += bend * in_lived**2 + slope * r * in_lived * (1 / u + in_own)
            for own in self._sums[2:]:
                bends[2, 2] = r * model.exposure / (1 + r * own) ** 2
        n = len(model.order)
        return {pair: np.pad(own, (0, n - len(own))) for pair, own in bends.items()}

    @cached_property
    def _by_episode(self) -> list[Floats]:
        return [
            slope[part.owner] for part, slope in zip(self._model.parts, self._slopes, strict=True)
        ]

    @cached_property
    def coef_gradient(self) -> Floats:
        each = zip(self._model.parts, self._by_episode, self._amounts, strict=True)
        return (
            sum(part.Z @ (slope * own) for part, slope, own in each)
            - self._model.penalty @ self.coef
        )

    def _spread(self, k: int) -> Floats:
        return self._model.parts[k].stretches.spread(self._by_episode[k] * self._risks[k])

    @cached_property
    def cost(self) -> Floats:
        return -self._spread(0)

    @cached_property
    def gain(self) -> Floats:
        return np.sum([self._spread(k) for k in range(1, len(self._risks))], axis=0)

    def _scores(self, k: int, slope: Floats) -> Scores:
        """The gradient of one of the sums, times a factor for each episode, by subject."""
        part, order = self._model.parts[k], self._model.order
        pool = pooling(order[part.owner], len(order), slope * self._risks[k])
        coef = pool @ (part.Z * part.stretches.dot(self.increments)).T
        return Scores(
            coef, pool @ part.stretches.matrix, part.stretches.levels, self._model.anchors
        )

    def scores(self) -> Scores:
        parts = [self._scores(k, slope) for k, slope in enumerate(self._by_episode)]
        terms = sum((part.terms for part in parts[1:]), parts[0].terms)
        return replace(parts[0], coef=np.sum([part.coef for part in parts], axis=0), terms=terms)

    def exposure_scores(self) -> Scores:
        """The gradient of each subject's weighted H over the time that it lived through."""
        return self._scores(0, -self._by_episode[0])

    def row_terms(self) -> Floats:
        """Without a transformation."""
        terms, order = np.empty(len(self._sums[0])), self._model.order
        terms[order] = -self.row_exposure
        terms[order[self._events]] += self._terms.each()
        return terms

    @property
    def row_exposure(self) -> Floats:
        return self._model.exposure * self._sums[0]

    def curvature(self, cells: Bools) -> StretchCurvature:
        model, keep, bends = self._model, cells.copy(), self._bends()
        keep[model.anchors] = True
        nodes, n, p = keep.nonzero()[0], len(model.order), len(self.coef)
        failed = model.parts[1].stretches.restrict(keep)
        in_coef, in_levels = {}, {}
        for k in {k for k, _ in bends}:
            part = model.parts[k]
            in_coef[k] = np.reshape(
                [np.bincount(part.owner, z * self._amounts[k], n) for z in part.Z], (p, n)
            )
            in_levels[k] = _by_owner(part, self._risks[k], keep, n)

        top, cross = model.penalty.copy(), np.zeros((len(nodes), p))
        for k, part in enumerate(model.parts):
            top -= (part.Z * (self._by_episode[k] * self._amounts[k])) @ part.Z.T
            linear = part.Z * (self._by_episode[k] * self._risks[k])
            for column, values in enumerate(linear):
                cross[:, column] -= np.add.reduceat(part.stretches.scatter(values), nodes)

        block = sparse.csr_array((len(nodes), len(nodes)))
        for k, matrix in in_levels.items():
            row = {other: bend for (own, other), bend in bends.items() if own == k}
            bent = reduce(np.add, (in_coef[other] * bend for other, bend in row.items()))
            by_node = matrix.T.tocsr()
            top += in_coef[k] @ bent.T
            for column, values in enumerate(bent):
                cross[:, column] += by_node @ values
            for other, bend in row.items():
                if k <= other:
                    product = by_node @ _scaled(in_levels[other], bend)
                    block = block + (product if k == other else product + product.T)
        owner = model.parts[1].owner
        weight = bends[1, 1][owner] * self._risks[1] ** 2
        alone = np.bincount(owner)[owner] == 1
        return _SparseCurvature(top, tail_sums(cross, failed.anchors), failed, weight, block, alone)


def _transformed(hazard: Floats, r: float) -> Floats:
    return np.log1p(r * hazard) / r if r else hazard


def _by_owner(part: Part, risk: Floats, keep: Bools, n_subjects: int) -> Any:
    """The map from the kept levels to each subject's sum. Episodes are in order of owner."""
    matrix = part.stretches.matrix
    width = len(matrix.data) // max(len(risk), 1)
    pointers = np.append(0, np.bincount(part.owner, minlength=n_subjects).cumsum()) * width
    position = (keep.cumsum() - 1).astype(np.int32)
    entries = matrix.data * risk.repeat(width), position[matrix.indices], pointers.astype(np.int32)
    found = sparse.csr_array(entries, shape=(n_subjects, position[-1] + 1))
    if len(risk) > 8 * n_subjects:  # the product costs the square of a subject's entries
        found.sum_duplicates()
    return found


def _scaled(matrix: Any, by_row: Floats) -> Any:
    data = matrix.data * by_row.repeat(np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


class _SparseCurvature(StretchCurvature):
    """The block is given in the levels. The events' stretches only approximate it."""

    def __init__(
        self,
        top: Floats,
        cross: Floats,
        failed: Stretches,
        weight: Floats,
        levels: Any,
        alone: Bools,
    ) -> None:
        self._levels, self._alone = levels, alone
        super().__init__(top, cross, failed, weight)

    def _in_levels(self) -> Floats:
        return self._levels.toarray()

    @property
    def interior(self) -> Bools:
        return self._stretches.sole_cells(self._alone)[self._cells]

    def dot(self, increments: Floats) -> Floats:
        padded = np.zeros(self._stretches.size)
        padded[self._cells] = increments
        at_nodes = self._levels @ self._stretches.levels(padded)
        return tail_sums(at_nodes, self._stretches.anchors)[self._cells]
