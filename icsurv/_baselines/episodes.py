"""The stretches of time in which a subject's covariates are constant."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from icsurv._targets.times import build_target
from icsurv._typing import Bools, Floats, Ints, Target


@dataclass(frozen=True)
class Episodes:
    """In order of `subject` and `start`. Each subject's first starts at -inf."""

    subject: Ints
    start: Floats
    Z: Floats

    @classmethod
    def fixed(cls, Z: Floats) -> "Episodes":
        return cls(np.arange(len(Z)), np.full(len(Z), -np.inf), Z)

    @cached_property
    def bounds(self) -> Ints:
        """Where each subject's episodes begin, and where the last one's end."""
        return np.append(np.flatnonzero(self.start == -np.inf), len(self.start))

    @cached_property
    def stop(self) -> Floats:
        following = np.roll(self.start, -1)
        return np.where(following == -np.inf, np.inf, following)

    @cached_property
    def _keys(self) -> np.ndarray:
        return paired(self.subject, self.start)

    def find(self, subject: Ints, times: Floats, after: Bools | bool = False) -> Ints:
        """The episode in force at each time, or just `after` it."""
        times = np.where(after, np.nextafter(times, np.inf), times)
        return self._keys.searchsorted(paired(subject, times)) - 1

    def of(self, rows: Ints) -> tuple[Ints, Ints]:
        """The episodes of some subjects, and for each the place of its subject among them."""
        return ranges(self.bounds[rows], self.bounds[rows + 1])

    def take(self, rows: Ints) -> "Episodes":
        chosen, owner = self.of(rows)
        return Episodes(owner, self.start[chosen], self.Z[chosen])

    def keep(self, chosen: Bools) -> "Episodes":
        """Some of the episodes, at least one for each subject, stretched over the rest."""
        subject = self.subject[chosen]
        start = np.where(np.diff(subject, prepend=-1) > 0, -np.inf, self.start[chosen])
        return Episodes(subject, start, self.Z[chosen])

    def within(self, first: Floats, last: Floats) -> "Episodes":
        """Those in force between each subject's two times, or else just after the first."""
        first, last = first[self.subject], last[self.subject]
        return self.keep((self.stop > first) & ((self.start < last) | (self.start <= first)))

    def with_Z(self, Z: Floats) -> "Episodes":
        return replace(self, Z=Z)

    def split(self, y: Target, subject: Ints) -> tuple[Target, Ints, Ints]:
        """Cut intervals at their subjects' changes. Also return each part's row and episode.

        A part that may hold the event has a right end, and one that was only lived through has
        none.
        """
        end = np.where(np.isinf(y["right"]), y["left"], y["right"])
        first = self.find(subject, y["entry"], after=True)
        episode, row = ranges(first, np.maximum(self.find(subject, end), first) + 1)
        entry, left, end = (
            np.maximum(self.start[episode], y["entry"][row]),
            y["left"][row],
            end[row],
        )
        stop = np.minimum(self.stop[episode], end)
        fails = np.isfinite(y["right"][row]) & ((stop > left) | (stop == end))
        parts = build_target(
            left=np.clip(left, entry, stop), right=np.where(fails, stop, np.inf), entry=entry
        )
        return parts, row, episode


def ranges(first: Ints, stop: Ints) -> tuple[Ints, Ints]:
    """The numbers of all the ranges in turn, and the range that each belongs to."""
    counts = np.maximum(stop - first, 0)
    owner = np.arange(len(counts)).repeat(counts)
    return np.arange(len(owner)) + (first + counts - counts.cumsum())[owner], owner


def paired(subject: Ints, times: Floats) -> np.ndarray:
    """Complex numbers sort by their real part first, so they order the pairs."""
    keys = np.empty(np.broadcast(subject, times).shape, dtype=complex)
    keys.real, keys.imag = subject, times
    return keys
