"""Curves along covariates that change in time."""

from dataclasses import dataclass

import numpy as np

from icsurv._baselines.episodes import Episodes
from icsurv._predictions.curves import Conditional, Curves, own_times
from icsurv._typing import Floats, Ints


@dataclass(frozen=True)
class AlongEpisodes(Curves):
    """The sum of the growth of `each` episode's curve while that episode is in force."""

    each: Curves
    episodes: Episodes

    def __len__(self) -> int:
        return len(self.episodes.bounds) - 1

    def take(self, rows: Ints) -> "AlongEpisodes":
        return AlongEpisodes(self.each.take(self.episodes.of(rows)[0]), self.episodes.take(rows))

    def _total(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.episodes.bounds[:-1]) if len(values) else values

    def _growth(self, times: Floats) -> tuple[Curves, Floats]:
        episodes = self.episodes
        ends = np.minimum(own_times(times, episodes.subject), episodes.stop[:, None].clip(0))
        return Conditional(self.each, episodes.start[:, None].clip(-1)), ends

    def at(self, times: Floats) -> Floats:
        curves, ends = self._growth(times)
        return self._total(curves.at(ends))

    def gradients(self, times: Floats) -> Floats:
        curves, ends = self._growth(times)
        return self._total(curves.gradients(ends))

    def _in_force(self, values: Floats, times: Floats) -> Floats:
        own = self.episodes.find(np.arange(len(self))[:, None], times, after=times == 0)
        return values[own, np.arange(len(times))]

    def rates(self, times: Floats) -> Floats:
        return self._in_force(self.each.rates(times), times)

    def rate_gradients(self, times: Floats) -> Floats:
        return self._in_force(self.each.rate_gradients(times), times)

    def spread(self) -> tuple[Curves, Floats]:
        each, starts = self.each.spread()
        return AlongEpisodes(each, self.episodes), starts

    def bends(self) -> Floats:
        return np.unique(self.episodes.start.clip(0))

    def after(self, start: Floats) -> Curves:
        each = self.each.after(own_times(start, self.episodes.subject))
        return AlongEpisodes(each, self.episodes)

    def smoothed_between(self, start: Floats, stop: Floats) -> Floats:
        episodes = self.episodes
        ends = (
            own[episodes.subject].clip(episodes.start, episodes.stop.clip(0))
            for own in (start, stop)
        )
        return self._total(self.each.smoothed_between(*ends))
