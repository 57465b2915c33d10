"""Each row's likelihood as a ratio of two weighted sums of the chances of intervals.

With the origin at u in its window, the event between a and b, and a deadline D, it is

    ∫ g(u) [F(b - u) - F(a - u)] du / ∫ g(u) F(D - u) du,

where F is the delay's distribution and g the origin's density (`_targets/origins.py`). The lower
integral is the chance of being sampled. For an even g, see Reich et al. (2009), "Estimating
incubation period distributions with coarse data".
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np

from icsurv._likelihoods.quadrature import Resolution
from icsurv._models.parametric.distributions import Family
from icsurv._models.parametric.jets import Jet
from icsurv._targets.delays import as_delays
from icsurv._targets.origins import log_density
from icsurv._typing import Bools, Floats, Ints, Target

_SIZES = (12, 24, 48, 96, 192)
_TOO_WIDE = (
    "Some origin's window is so much wider than the spread of the delays that its integral may be "
    "off by {error:.2g} in the log-likelihood. Narrow the widest windows."
)
_legendre = cache(np.polynomial.legendre.leggauss)


@dataclass(frozen=True)
class Alternatives:
    """Intervals in the order of their `row`. Equal ends stand for a density."""

    row: Ints
    left: Floats
    right: Floats
    log_weight: Floats

    @classmethod
    def of_events(cls, y: Target, n_nodes: int) -> "Alternatives":
        y, rows = as_delays(y), np.arange(len(y))
        opens, closes, width = y["opens"], y["right"], y["width"]
        plain = cls(rows, y["left"], closes, 0 * width)._take(width == 0)
        # The integrand has a kink where the origin passes the start of the event's window.
        meets, is_spread = np.minimum(width, opens), opens < closes
        before = _over_origins(y, opens, closes, 0 * width, meets * is_spread, n_nodes)
        within = _over_origins(
            y, opens, closes, meets, np.minimum(width, closes) * is_spread, n_nodes
        )
        return _joined([plain, before, within, *_of_exact_events(y, n_nodes)])

    @classmethod
    def of_sampling(cls, y: Target, n_nodes: int) -> "Alternatives":
        """Only for the rows with delayed entry or a deadline."""
        y = as_delays(y)
        entry, deadline, width = y["entry"], y["deadline"], y["width"] * np.isfinite(y["deadline"])
        plain = cls(np.arange(len(y)), entry, deadline, 0 * entry)
        plain = plain._take(((entry > 0) | np.isfinite(deadline)) & (width == 0))
        latest = np.minimum(width, deadline)
        return _joined([plain, _over_origins(y, entry, deadline, 0 * width, latest, n_nodes)])

    def _take(self, chosen: Bools | Ints) -> "Alternatives":
        return Alternatives(*(own[chosen] for own in vars(self).values()))

    @cached_property
    def rows(self) -> Ints:
        return np.unique(self.row)

    def hazards(self, family: Family, values: Mapping[str, Jet]) -> tuple[Jet, Jet, Jet]:
        """Up to each left end, within each interval, and the log hazard at each exact time."""
        later, closed, exact = self._kinds
        lived, log_hazard = family.hazards(values, self.row[later], self.left[later])
        lived = lived.placed(later, len(self.row))
        within = family.hazards(values, self.row[closed], self.right[closed])[0] - lived[closed]
        # Rounding can leave less than nothing within a very short interval.
        within = replace(within, value=within.value.clip(0))
        return lived, within, log_hazard[later.searchsorted(exact)]

    @cached_property
    def _kinds(self) -> tuple[Ints, Ints, Ints]:
        closed = (self.left < self.right) & (self.right < np.inf)
        return (
            np.flatnonzero(self.left),
            np.flatnonzero(closed),
            np.flatnonzero(self.left == self.right),
        )

    def log_sums(
        self, family: Family, values: Mapping[str, Jet], hazards: tuple[Jet, Jet, Jet]
    ) -> Jet:
        """For each of the `rows`."""
        return self._log_terms(family, values, hazards).log_sums(self.row)

    def shares(self, family: Family, values: Mapping[str, Jet]) -> Floats:
        """Each interval's part of its row's sum."""
        logs = self._log_terms(family, values, self.hazards(family, values))
        return np.exp(logs.value - logs.log_sums(self.row).value[self.rows.searchsorted(self.row)])

    def _log_terms(
        self, family: Family, values: Mapping[str, Jet], hazards: tuple[Jet, Jet, Jet]
    ) -> Jet:
        (lived, within, log_hazard), (_, closed, exact), n = hazards, self._kinds, len(self.row)
        if "frailty" in values:
            frailty = values["frailty"][self.row]
            factor = frailty.exp()
            lived, within, log_hazard = (
                lived * factor,
                within * factor[closed],
                log_hazard + frailty[exact],
            )
        logs = within.log_chance().placed(closed, n) + log_hazard.placed(exact, n) - lived
        if family.cure:
            cure, censored = values["cure"][self.row], np.flatnonzero(np.isinf(self.right))
            events = np.flatnonzero(np.isfinite(self.right))
            still = family.log_survival(lived[censored], cure[censored])
            logs = (logs - cure.softplus())[events].placed(events, n) + still.placed(censored, n)
        return logs + self.log_weight


@dataclass(frozen=True)
class RowSums:
    """The two sums of each row of `y`, with as many nodes in a window as the `resolution` says."""

    y: Target
    resolution: Resolution
    _built: dict[int, tuple[Alternatives, Alternatives]] = field(default_factory=dict)

    @classmethod
    def of(cls, y: Target, total_weight: float) -> "RowSums":
        return cls(y, Resolution(_SIZES, total_weight, _TOO_WIDE))

    @cached_property
    def has_windows(self) -> bool:
        return bool(as_delays(self.y)["width"].any())

    def current(self) -> tuple[Alternatives, Alternatives]:
        """Those of the events, and of being sampled."""
        size = self.resolution.size
        if size not in self._built:
            self._built[size] = (
                Alternatives.of_events(self.y, size),
                Alternatives.of_sampling(self.y, size),
            )
        return self._built[size]


def _nodes(y: Target, low: Floats, high: Floats, n_nodes: int) -> tuple[Ints, Floats, Floats]:
    """The row, place and log weight of Gauss's nodes for origins from `low` to `high`.

    They are closer together near `high`, where a delay may reach 0.
    """
    rows = np.flatnonzero(high > low)
    points, weights = _legendre(n_nodes)
    share, length = (points + 1) / 2, (high - low)[rows, None]
    origin = high[rows, None] - length * share**2
    density = log_density(origin, y["width"][rows, None], y["growth"][rows, None])
    log_weight = np.log(weights * share * length) + density
    return rows.repeat(n_nodes), origin.ravel(), log_weight.ravel()


def _over_origins(
    y: Target, opens: Floats, closes: Floats, low: Floats, high: Floats, n_nodes: int
) -> Alternatives:
    """The chance of an event from `opens` to `closes`, with an origin from `low` to `high`."""
    row, origin, log_weight = _nodes(y, low, high, n_nodes)
    left, right = ((own[row] - origin).clip(0) for own in (opens, closes))
    return Alternatives(row, left, right, log_weight)


def _of_exact_events(y: Target, n_nodes: int) -> list[Alternatives]:
    """The mean density over a window, by parts, since a delay's density may be infinite at 0.

    The origin's density is its least value, plus layers of height |r| g(u) du that reach from each
    u to the likelier end. Over a layer, the delay's density adds up to the chance of an interval.
    """
    time, width, growth = y["right"], y["width"], y["growth"]
    latest = np.minimum(width, time) * (y["opens"] == time)
    exact = np.flatnonzero(latest)
    least = log_density((latest * (growth < 0))[exact], width[exact], growth[exact])
    whole = Alternatives(exact, y["left"][exact], time[exact], least)

    row, origin, log_weight = _nodes(y, 0 * width, latest * (growth != 0), n_nodes)
    delay, rises = time[row] - origin, growth[row] > 0
    left, right = np.where(rises, y["left"][row], delay), np.where(rises, delay, time[row])
    layers = Alternatives(row, left, right, log_weight + np.log(np.abs(growth[row])))
    return [whole, layers._take(left < right)]


def _joined(parts: list[Alternatives]) -> Alternatives:
    whole = Alternatives(
        *map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True))
    )
    return whole._take(np.argsort(whole.row, kind="stable"))


def log_likelihoods(y: Target, family: Family, values: Mapping[str, Jet]) -> Floats:
    """Of new rows, by the finest rule, as no search has said which is enough for them."""
    found = np.zeros(len(y))
    for rows in np.array_split(np.arange(len(y)), 1 + len(y) // 2000):  # for the sake of memory
        some = {name: variable[rows] for name, variable in values.items()}
        for sign, build in [(1, Alternatives.of_events), (-1, Alternatives.of_sampling)]:
            sums = build(y[rows], _SIZES[-1])
            with np.errstate(all="ignore"):
                logs = sums.log_sums(family, some, sums.hazards(family, some)).value
                found[rows[sums.rows]] += sign * logs
    return np.nan_to_num(found, nan=-1e300, posinf=-1e300)
