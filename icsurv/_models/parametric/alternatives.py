"""Each row's likelihood as a ratio of two weighted sums of the chances of intervals.

The sums run over the origin's place in its window. The lower one is the chance of being sampled.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np

from icsurv._likelihoods.quadrature import Resolution
from icsurv._models.parametric.distributions import Family
from icsurv._models.parametric.jets import Jet
from icsurv._targets.delays import as_delays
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
        is_exact, is_spread = opens == closes, (width > 0) & (opens < closes)
        # An exact event has the mean density over the window, which is the chance of an interval.
        log_weight = -np.log(np.where(is_exact & (width > 0), width, 1))
        plain = cls(rows, y["left"], closes, log_weight)._take(~is_spread)
        # The integrand has a kink where the origin passes the start of the event's window.
        meets = np.minimum(width, opens)
        before = _over_origins(opens, closes, 0 * width, meets * is_spread, width, n_nodes)
        within = _over_origins(
            opens, closes, meets, np.minimum(width, closes) * is_spread, width, n_nodes
        )
        return _joined([plain, before, within])

    @classmethod
    def of_sampling(cls, y: Target, n_nodes: int) -> "Alternatives":
        """Only for the rows with delayed entry or a deadline."""
        y = as_delays(y)
        entry, deadline, width = y["entry"], y["deadline"], y["width"] * np.isfinite(y["deadline"])
        plain = cls(np.arange(len(y)), entry, deadline, 0 * entry)
        plain = plain._take(((entry > 0) | np.isfinite(deadline)) & (width == 0))
        return _joined(
            [
                plain,
                _over_origins(
                    entry, deadline, 0 * width, np.minimum(width, deadline), width, n_nodes
                ),
            ]
        )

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
        return (logs + self.log_weight).log_sums(self.row)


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


def _over_origins(
    opens: Floats, closes: Floats, low: Floats, high: Floats, width: Floats, n_nodes: int
) -> Alternatives:
    """Gauss's nodes for origins from `low` to `high`, closer together where a delay may reach 0."""
    rows = np.flatnonzero(high > low)
    points, weights = _legendre(n_nodes)
    share, length = (points + 1) / 2, (high - low)[rows, None]
    origin = high[rows, None] - length * share**2
    left, right = ((own[rows, None] - origin).clip(0).ravel() for own in (opens, closes))
    return Alternatives(
        rows.repeat(n_nodes),
        left,
        right,
        np.log(weights * share * length / width[rows, None]).ravel(),
    )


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
