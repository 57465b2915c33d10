"""State probabilities when the rate of death after progression runs on the time since then.

Nothing about state 0 changes. The chance of state 1 is the likelihood of a subject who is found
there, so it and its gradient come from the code that fits the model.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from icsurv._baselines.episodes import Episodes
from icsurv._baselines.rates import RateGrid
from icsurv._models.illness_death.general_likelihood import GeneralLikelihood
from icsurv._models.illness_death.state_probabilities import Occupation
from icsurv._predictions.equal_subjects import once_each, once_each_in_batches
from icsurv._predictions.occupancy import Occupancy, Quantity
from icsurv._targets.times import build_target
from icsurv._typing import Floats, Ints, Target

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_SHARES = np.append(0.5 ** np.arange(4, 14), np.arange(1, 12) / 12)


@dataclass(frozen=True, kw_only=True)
class ResetOccupation(Occupation):
    """The last sieve of the `grid` is that of a subject who progresses at the grid's first time.

    A subject in state 1 at `start` has progressed just then, unless each has `entered` it at a
    time of its own. Such subjects have no gradients.
    """

    entered: Floats | None = None

    def take(self, rows: Ints | slice) -> Self:
        entered = None if self.entered is None else self.entered[rows]
        return replace(super().take(rows), entered=entered)

    def marks(self) -> list[np.ndarray] | None:
        marks = super().marks()
        return marks if marks is None or self.entered is None else [*marks, self.entered.ravel()]

    @property
    def renewed(self) -> tuple[int, ...]:
        return (1,)

    def closing(self, states: Iterable[int]) -> Occupancy:
        closed = super().closing(states)
        return self.forward().closing(closed.closed) if 1 in closed.closed else closed

    def intensities(self, times: Floats) -> Floats:
        """The last is at each time since a progression at the origin, as its cumulative is."""
        found = super().intensities(times)
        found[:, :, 2] = super().intensities(self._after_origin(times))[:, :, 2]
        return found

    def intensity_gradients(self, times: Floats) -> Floats:
        found = super().intensity_gradients(times)
        found[:, :, 2] = super().intensity_gradients(self._after_origin(times))[:, :, 2]
        return found

    def _after_origin(self, times: Floats) -> Floats:
        """A duration of 0 meets the covariates that begin at the origin."""
        return np.maximum(times + self.origin, np.nextafter(self.origin, np.inf))

    @once_each
    def at(self, times: Floats) -> Floats:
        if self.quantity is Quantity.INCIDENCE:
            return super().at(times)
        return np.concatenate(
            [some._find(own, False)[..., 0] for some, own in self._batches(times, 300)]
        )

    @once_each_in_batches
    def gradients(self, times: Floats) -> Iterator[Floats]:
        if self.quantity is Quantity.INCIDENCE:
            yield from super().gradients(times)
            return
        for some, own in self._batches(times, 100 * self.rates.size):
            yield some._find(own, True)[..., 1:]

    def deaths_when_ill(self, times: Floats) -> Floats:
        return self._ill(times, True, False)[..., 0]

    def deaths_when_ill_gradients(self, times: Floats) -> Floats:
        return self._ill(times, True, True)[..., 1:]

    def _forward(self, times: Floats, derivatives: bool) -> Floats:
        """The quantities on the forward clock, and along one more axis any gradients."""
        forward = self.forward()
        parts = [forward.at(times)[..., None]]
        return np.concatenate(
            parts + [np.concatenate(list(forward.gradients(times)))] * derivatives, axis=-1
        )

    def _find(self, times: Floats, derivatives: bool) -> Floats:
        found = self._forward(times, derivatives)
        if self.quantity is Quantity.INTENSITIES:
            found[:, :, 2] = self._forward(times + self.origin, derivatives)[:, :, 2]
        elif self.quantity is Quantity.MOVES:  # whoever has been ill, and is no longer
            found[:, :, 2] += self._surplus(Quantity.CHANCES, times, derivatives)
            if self.discount:
                found[:, :, 2] += self.discount * self._surplus(Quantity.TIME, times, derivatives)
        else:
            ill = self._in_state_1(times, derivatives)
            found[:, :, 2] += found[:, :, 1] - ill
            found[:, :, 1] = ill
        return found

    def _surplus(self, quantity: Quantity, times: Floats, derivatives: bool) -> Floats:
        """How much more of state 1 the forward clock has."""
        same = self.following(quantity)
        return same._forward(times, derivatives)[:, :, 1] - same._in_state_1(times, derivatives)

    def _in_state_1(self, times: Floats, derivatives: bool) -> Floats:
        if self.quantity is Quantity.TIME:
            return self._time_ill(times, derivatives)
        return self._worth_ill(times, derivatives)

    def _worth_ill(self, times: Floats, derivatives: bool) -> Floats:
        """The chance of state 1, under any discount."""
        if self.entered is None:
            chances = self._ill(times, False, derivatives)
        else:
            anew = replace(self, start=self.entered, entered=None)
            chances = anew._ill(np.maximum(times, self.start), False, False)
            chances /= anew._ill(self.start, False, False).clip(1e-300)
        if not self.discount:
            return chances
        return chances * np.exp(-self.discount * (times - self.start).clip(0))[..., None]

    def _time_ill(self, times: Floats, derivatives: bool) -> Floats:
        """Integrate the chance of state 1 between the times at which it bends."""
        start = np.broadcast_to(np.maximum(self.start, self.origin), (len(self), 1))
        times = np.broadcast_to(times, (len(self), times.shape[-1]))
        span = np.maximum(times.max(axis=1, keepdims=True, initial=0) - start, 0)
        # Cells shrink towards the start, and grow past the data, whatever the horizon.
        scale = self.grid.knots[0][-1] - self.origin
        doublings = np.log2(max(span.max(initial=0) / scale, 1))
        later = 2 ** np.arange(0, doublings, 0.5)
        steps = np.concatenate(
            [self.grid.knots[2][1:-1] - self.origin, scale * _SHARES, scale * later]
        )
        extra = np.minimum(steps[steps < span.max(initial=0)], span)
        if self.entered is not None:
            bends = self.entered + self.own_knots()[2][1:-1] - start
            extra = np.hstack([extra, bends.clip(0, span)])
        stops, places = self._stops(np.hstack([times, start + extra]))
        half = np.diff(stops.T)[..., None] / 2
        nodes = (stops.T[:, :-1, None] + half * (1 + _POINTS)).reshape(len(self), -1)
        values = self._worth_ill(nodes, derivatives).reshape(*half.shape[:2], len(_POINTS), -1)
        areas = np.pad(half * (_WEIGHTS @ values), [(0, 0), (1, 0), (0, 0)]).cumsum(axis=1)
        return areas[np.arange(len(self))[:, None], places[:, : times.shape[1]]]

    def _ill(self, times: Floats, death: bool, derivatives: bool) -> Floats:
        """The chance of state 1, or the density of a death from it, and any gradients."""
        shape = len(self), times.shape[-1]
        start = np.broadcast_to(np.maximum(self.start, self.origin), shape)
        time, state = (
            np.maximum(times, start),
            np.broadcast_to(np.reshape(self.state, (-1, 1)), shape),
        )
        found = np.zeros((*shape, 1 + (self.coef.size + self.rates.size) * derivatives))
        possible = (state == 1) | ((state == 0) & (time > start) & (0 not in self.closed))
        for stratum in np.unique(self.stratum):
            chosen = possible & (self.stratum == stratum)[:, None]
            if not chosen.any():
                continue
            entry, end = start[chosen], time[chosen]
            right = np.where(state[chosen] == 1, entry, end)
            y = build_target(
                left=entry, right=right, time=end, death=np.full(len(end), death), entry=entry
            )
            with np.errstate(all="ignore"):
                point = likelihood_point(
                    self, self.own_knots(), y, chosen.nonzero()[0], stratum, True
                )
                chance = np.exp(point.log_likelihoods())
                found[chosen, 0] = chance
                if derivatives:
                    scores, first = point.scores(), 1 + self.coef.size + stratum * self.grid.size
                    found[chosen, 1 : 1 + self.coef.size] = np.nan_to_num(
                        chance[:, None] * scores.coef
                    )
                    found[chosen, first : first + self.grid.size] = np.nan_to_num(
                        chance[:, None] * scores.terms
                    )
        return found

    def own_knots(self) -> list[Floats]:
        return [*self.grid.knots[:2], self.grid.knots[2] - self.origin]


def likelihood_point(
    subjects: Occupation, knots: list[Floats], y: Target, subject: Ints, stratum: int, reset: bool
) -> Any:
    """The likelihood of some histories of the subjects of one stratum, at the fitted parameters."""
    episodes = subjects.episodes or Episodes.fixed(subjects.Z)
    Z = (np.eye(3)[:, :, None] * episodes.Z[:, None, None]).reshape(
        len(episodes.Z), 3, subjects.coef.size
    )
    penalty = np.zeros((subjects.coef.size,) * 2)
    model = GeneralLikelihood.build(
        RateGrid(knots), y, episodes.with_Z(Z), np.ones(len(y)), penalty, reset, subject
    )
    return model.at(subjects.coef.ravel(), subjects.rates[stratum])
