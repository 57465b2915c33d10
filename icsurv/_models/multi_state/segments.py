"""Cut the histories into segments: stretches of time with one set of covariates, and instants."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import TypeAlias

import numpy as np

from icsurv._baselines.episodes import Episodes, ranges
from icsurv._baselines.knots import sieve_piece
from icsurv._models.multi_state.observation import LAW, NOTHING_SEEN, Observation, table_rows
from icsurv._targets.state_rows import ENTERED, PROMPTED, STAYED, StateRows
from icsurv._typing import Bools, Floats, Ints

# A segment's kind: a stretch of time, the entry to a state at a known instant, or a prompted visit.
STRETCH, ENTRY, VISIT = range(3)
_MOST_PARTS = 6
_Scale: TypeAlias = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Segments:
    """In order of subject and time.

    Each leads up to a `row` of the data, lies in one `cell` of time, has the covariates of an
    `episode`, and ends with a row of the observation's table, which it has `seen`. In a stretch
    that `is_stay`, no move is made. `half` is -1 or 1 for the earlier or later half of the time
    from `start` to `stop`, and 0 for all of it.
    """

    row: Ints
    subject: Ints
    episode: Ints
    cell: Ints
    kind: Ints
    start: Floats
    stop: Floats
    half: Floats
    seen: Ints
    is_stay: Bools

    @classmethod
    def cut(
        cls,
        rows: StateRows,
        edges: Floats,
        episodes: Episodes | None,
        observation: Observation,
        prompted: bool,
    ) -> "Segments":
        """`edges` starts the cells.

        A first row with a law has two segments without length: the law, and its finding.
        """
        later, opening = rows.later, rows.first[observation.needs_law(rows)].repeat(2)
        row = np.concatenate([opening, later])
        start, stop = rows.time[np.concatenate([opening, later - 1])], rows.time[row]
        entry, episode = rows.start[rows.subject], rows.subject[row]
        if episodes is not None:
            first = episodes.find(episode, start, after=(start < stop) | (start == entry[row]))
            episode, gap = ranges(first, np.maximum(episodes.find(episode, stop), first) + 1)
            row = row[gap]
            start = np.maximum(start[gap], episodes.start[episode])
            stop = np.minimum(stop[gap], episodes.stop[episode])
        last = sieve_piece(edges, stop, entry[row])
        cell, part = ranges(np.minimum(edges.searchsorted(start, "right") - 1, last), last + 1)
        start, stop = np.maximum(start[part], edges[cell]), np.minimum(stop[part], edges[cell + 1])
        row, episode = row[part], episode[part]

        kind = np.select([rows.marked(ENTERED), rows.marked(PROMPTED) & prompted], [ENTRY, VISIT])
        instant = later[kind[later] != STRETCH]
        order = np.argsort(row, kind="stable")
        before = order[row[order].searchsorted(instant, "right") - 1]  # the stretch up to it
        source = np.append(np.arange(len(row)), before)
        order = np.argsort(row[source], kind="stable")
        source, kind = source[order], np.append(np.full(len(row), STRETCH), kind[instant])[order]
        row = row[source]
        closes = np.diff(row, append=-1) != 0
        unseen = np.where(np.isin(row, rows.first), LAW, NOTHING_SEEN)
        return cls(
            row=row,
            subject=rows.subject[row],
            episode=episode[source],
            cell=cell[source],
            kind=kind,
            start=np.where(kind == STRETCH, start[source], stop[source]),
            stop=stop[source],
            half=np.zeros(len(row)),
            seen=np.where(closes, table_rows(rows)[row], unseen),
            is_stay=rows.marked(STAYED)[row] & (kind == STRETCH),
        )

    def __len__(self) -> int:
        return len(self.row)

    def take(self, places: Ints | slice) -> "Segments":
        return Segments(*(getattr(self, field.name)[places] for field in fields(Segments)))

    def split(self, longest: float) -> "Segments":
        """Cut each long stretch evenly, into a few parts that are about as long as `longest`."""
        n_parts = np.round((self.stop - self.start) / longest).clip(1, _MOST_PARTS)
        return self._parts(n_parts.astype(np.intp), np.asarray, np.asarray)

    def halved(self, times: Floats, steps: Floats, n_each: int) -> "Segments":
        """Cut each stretch evenly into `n_each` parts for each of the `steps`, and halve those.

        The steps are counted at some `times`.
        """

        def to_steps(values: Floats) -> Floats:
            return np.interp(values, times, steps)

        def to_times(values: Floats) -> Floats:
            return np.interp(values, steps, times)

        n_steps = np.ceil(to_steps(self.stop) - to_steps(self.start)).astype(np.intp).clip(1)
        parts = self._parts(
            np.where(self.stop > self.start, n_each * n_steps, 1), to_steps, to_times
        )
        is_cut = parts.stop > parts.start
        place, source = ranges(np.zeros(len(parts), dtype=np.intp), 1 + is_cut)
        return replace(parts._copies(source), half=(2.0 * place - 1) * is_cut[source])

    def _parts(self, n_parts: Ints, to_scale: _Scale, to_times: _Scale) -> "Segments":
        """They are equal on some scale."""
        part, source = ranges(0 * n_parts, n_parts)
        whole, n_parts = self._copies(source), n_parts[source]
        first, last = to_scale(whole.start), to_scale(whole.stop)
        start, stop = to_times(first + (last - first) * np.array([part, part + 1]) / n_parts)
        return replace(
            whole,
            start=np.where(part == 0, whole.start, start),
            stop=np.where(part == n_parts - 1, whole.stop, stop),
        )

    def _copies(self, source: Ints) -> "Segments":
        """Of a segment's copies, only the last ends with its finding."""
        copies = self.take(source)
        return replace(copies, seen=np.where(np.diff(source, append=-1), copies.seen, NOTHING_SEEN))
