"""Choose the likelihood that suits some rates, and cut the histories as it needs."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, Generic, NotRequired, TypedDict, TypeVar

import numpy as np

from icsurv._baselines.episodes import Episodes
from icsurv._baselines.formulas import Formula
from icsurv._baselines.graph import Graph
from icsurv._baselines.rates import RateGrid
from icsurv._baselines.spans import plotting_horizon
from icsurv._likelihoods.quadrature import Resolution
from icsurv._models.multi_state.blocks import Block, Chains
from icsurv._models.multi_state.equal_chains import Pool, pool_chains
from icsurv._models.multi_state.graph import moves_between_rows
from icsurv._models.multi_state.likelihood import StatesLikelihood
from icsurv._models.multi_state.observation import Observation
from icsurv._models.multi_state.pooled import PooledLikelihood
from icsurv._models.multi_state.segments import Segments
from icsurv._models.multi_state.semi_markov import ResetLikelihood
from icsurv._models.multi_state.webs import Batch, Routes
from icsurv._targets.state_rows import StateRows
from icsurv._typing import Floats, Ints

_Cut = TypeVar("_Cut")
# The parts of a formula's step, and on the reset clock the cells in a gap.
_PARTS, _CELLS = (1, 2, 4, 8, 16, 32), (2, 3, 4, 6, 8, 12, 16)
_TOO_FAST = (
    "The log-likelihood may be off by {error:.2g}, because some rates change too fast, or some "
    "stays are too short, beside the gaps between visits. Merge such a state with the next, or "
    "give its moves constant rates."
)


class Fineness(TypedDict):
    """How finely gaps are cut, where they cannot be followed exactly. Part of the pickle format.

    `level` is that of a `Resolution`. On the reset clock, a stretch is first cut into parts of
    about the `usual_gap`. Predictions scale their mesh by that and by the `span` that holds nearly
    all the follow-up.
    """

    level: int
    usual_gap: float
    span: NotRequired[float]


def coarsest(rows: StateRows, weight: Floats) -> Fineness:
    gaps = np.diff(rows.time)[rows.later - 1]
    copies = weight[rows.subject[rows.later]] * (gaps > 0)
    usual = np.quantile(gaps, 0.75, weights=copies, method="inverted_cdf")
    span = plotting_horizon(rows) - rows.start.min()
    return Fineness(level=0, usual_gap=float(usual), span=float(max(span, usual)))


@dataclass(frozen=True)
class Clocks:
    """How time acts on the rates: by the pieces of a `grid`, and by some transitions' `formulas`.

    Those that are `reset` run on the time since their state was entered. Their stretches also end
    at any `cuts`.
    """

    grid: RateGrid
    formulas: Mapping[int, Formula]
    reset: tuple[int, ...]
    fineness: Fineness
    cuts: Floats | None = None

    @property
    def edges(self) -> Floats:
        """Where the cells of time start. The first rates reach back to 0."""
        if not self.reset:
            return np.append(0, self.grid.edges[1:])
        return np.r_[0, [] if self.cuts is None else self.cuts, np.inf]

    def steps(self, first: float, last: float) -> tuple[Floats, Floats]:
        """Some times, and the steps up to each, in which the formulas change about evenly."""
        times, scale = first + (last - first) * np.linspace(0, 1, 400) ** 4, np.zeros(400)
        for formula in set(self.formulas.values()):
            own = np.arcsinh((times - formula.middle) / (4 * formula.spread_in_time))
            if formula.is_weibull:  # whose rate may soar near 0
                own += (times / formula.middle) ** 0.25 / 2
            scale += 6 * own / len(set(self.formulas.values()))
        return times, scale


class _Recent(Generic[_Cut]):
    """Keeps the cuts for the last two sizes. Unlike `lru_cache`, it can be sent to a worker."""

    def __init__(self, cut: Callable[[int], _Cut]) -> None:
        self._cut, self._kept = cut, lru_cache(2)(cut)

    def __call__(self, size: int) -> _Cut:
        return self._kept(size)

    def __reduce__(self) -> tuple[type, tuple[Callable[[int], _Cut]]]:
        return _Recent, (self._cut,)


def build_likelihood(
    rows: StateRows,
    graph: Graph,
    observation: Observation,
    clocks: Clocks,
    *,
    covariates: Episodes | Floats,
    stratum: Ints,
    piece: Ints,
    loading: Floats,
    to_slopes: Floats,
    weight: Floats,
    penalty: Floats,
    unit: float = 1.0,
    offset: Floats | None = None,
) -> StatesLikelihood[Any]:
    """The arguments are as in `StatesLikelihood`."""
    episodes = covariates if isinstance(covariates, Episodes) else None
    Z = covariates.Z if isinstance(covariates, Episodes) else covariates
    moves = moves_between_rows(graph, rows.key)

    def segments() -> Segments:
        prompted = bool((moves.source == moves.target).any())
        return Segments.cut(rows, clocks.edges, episodes, observation, prompted)

    width = max(len(graph.pairs), Z.shape[1] + 1)
    if not (Z.size or clocks.formulas) and len(clocks.edges) == 2 and offset is None:
        # Stretches that share their rates have no second derivatives of their own.
        width = math.isqrt(len(graph.pairs) * moves.n_states)

    def chains(size: int) -> Chains:
        found = segments()
        if clocks.formulas:
            times, scale = clocks.steps(rows.time.min(), rows.time.max())
            found = found.halved(times, scale, size)
        return Chains.link(found, rows, stratum, observation)

    @_Recent
    def arranged(size: int) -> Pool | list[Block]:
        found = chains(size)
        pool = None
        if offset is None:
            pool = pool_chains(found, Z, observation, bool(clocks.formulas), len(weight), width)
        return pool or found.blocks(width)

    def pool(size: int) -> Pool | None:
        return found if isinstance(found := arranged(size), Pool) else None

    @_Recent
    def blocks(size: int) -> list[Block]:
        return chains(size).blocks(width) if isinstance(found := arranged(size), Pool) else found

    kind: Callable[..., StatesLikelihood[Any]] = partial(PooledLikelihood, pool=pool)
    cut: Callable[[int], list[Block] | list[Batch]] = blocks
    resolution, level = None, clocks.fineness["level"]
    if clocks.reset:
        parts = segments().split(clocks.fineness["usual_gap"])
        routes = Routes.follow(parts, rows, observation, moves, clocks.reset)
        n_slots = clocks.grid.size + len(loading) * (Z.shape[1] + 1)
        kind, cut = ResetLikelihood, _Recent(partial(routes.batches, stratum, n_slots))
        # Each pair of states that may be entered in one stretch makes an integral.
        n_integrals = float(weight[parts.subject] @ routes.entered.sum(axis=1) ** 2)
        resolution = Resolution(_CELLS, n_integrals, _TOO_FAST, level, (1e-2, 7e-6), is_rough=True)
    elif clocks.formulas:
        resolution = Resolution(
            _PARTS, float(weight.sum()), _TOO_FAST, level, (5e-3, 5e-6), is_rough=True
        )
    return kind(
        cut=cut,
        resolution=resolution,
        moves=moves,
        observation=observation,
        grid=clocks.grid,
        piece=piece,
        formulas=clocks.formulas,
        to_slopes=to_slopes,
        Z=np.ascontiguousarray(Z.T),
        subject=np.arange(len(Z)) if episodes is None else episodes.subject,
        loading=loading,
        weight=weight,
        penalty=penalty,
        unit=unit,
        offset=offset,
    )
