"""The training data of a regression, as arrays."""

from dataclasses import dataclass, replace
from typing import Any, TypedDict

import numpy as np

from icsurv._design.covariates import Covariates, encode, learn_origins, read_clusters
from icsurv._design.encoding import Encoding, Roles, learn_encoding, same_but_for_period, terms
from icsurv._design.pooling import equal_rows
from icsurv._design.schedules import Unevenness, acts_as_step, screen_visits
from icsurv._design.sizes import check_size
from icsurv._design.table import Table
from icsurv._design.trajectories import Window
from icsurv._design.whitening import Penalty, Whitening
from icsurv._targets.columns import check_lengths, refuse_rows
from icsurv._targets.panel_rows import Panel
from icsurv._targets.spells import (
    are_together,
    find_subjects,
    shares_of_subjects,
    warn_of_unclustered_spells,
)
from icsurv._targets.times import fields_of, last_seen
from icsurv._typing import Bools, Columns, Floats, Ints, Target


@dataclass(frozen=True)
class Sample:
    """The targets and weights of the `rows` that have a weight, out of `n_given`.

    With `may_pool`, nothing is wanted for each subject, so equal rows may become one.
    `subject` numbers the subjects, if the target says that its rows are their spells. A model of
    states adds any `offset`, by transition and row, to the logarithms of its rates.
    """

    y: Any
    weight: Floats
    rows: Ints
    n_given: int
    may_pool: bool = False
    subject: Ints | None = None
    offset: Floats | None = None

    def pooled(self, covariates: list[np.ndarray]) -> tuple["Sample", Ints | slice]:
        """With equal rows as one, if that pays; and the rows that are kept."""
        fields = [self.y[name] for name in self.y.dtype.names]
        found = equal_rows(fields + covariates) if self.may_pool else None
        if found is None:
            return self, slice(None)
        first, weight = found[0], np.bincount(found[1], self.weight).astype(float)
        pooled = replace(self, y=self.y[first], weight=weight, rows=self.rows[first], subject=None)
        return pooled, first

    def refuse(self, bad: Bools, problem: str, remedy: str) -> None:
        """Raise a ValueError that names the rows where `bad` holds, as the user numbers them."""
        if bad.any():
            refuse_rows(np.isin(np.arange(self.n_given), self.rows[bad]), problem, remedy)


class Spells(TypedDict):
    """What a fit of repeated events knows of its subjects. Part of the pickle format."""

    n_subjects: float
    are_clusters: bool


def read_spells(sample: Sample, cluster: Ints | None, frailty: str | None) -> Spells | None:
    """None unless the rows are spells between repeated events."""
    subject = find_subjects(sample.y, sample.subject, cluster)
    if subject is None:
        return None
    if frailty is not None and not are_together(subject, cluster):
        raise ValueError(
            "y holds repeated events, and the spells of one subject must share a frailty. The "
            "cluster must be the subject, or a column that groups whole subjects."
        )
    warn_of_unclustered_spells(subject, cluster)
    are_clusters = (
        cluster is not None and are_together(subject, cluster) and are_together(cluster, subject)
    )
    n_subjects = float(shares_of_subjects(subject, sample.weight).sum())
    return Spells(n_subjects=n_subjects, are_clusters=are_clusters)


@dataclass(frozen=True)
class Design:
    """The columns of X in their roles, for the rows of a `Sample`."""

    table: Table
    encoding: Encoding
    covariates: Covariates
    cluster: Ints | None

    @classmethod
    def learn(
        cls,
        table: Table,
        roles: Roles,
        sample: Sample,
        covariates: bool = True,
        is_lasso: bool = False,
    ) -> "Design":
        check_lengths(X=table, y=range(sample.n_given))
        encoding = learn_encoding(table, roles, sample.rows, sample.weight.sum(), covariates)
        check_size(encoding, len(sample.rows), is_lasso)
        window = follow_up(sample.y)
        encoding["origins"] = learn_origins(table, encoding, sample.rows, sample.weight, window)
        found = encode(table, encoding, sample.rows, window, _all_times(sample.y))
        if found.episodes is not None:
            found = replace(found, episodes=found.episodes.within(*window))
        return cls(table, encoding, found, read_clusters(table, encoding, sample.rows))

    def pooled(self, sample: Sample) -> tuple["Design", Sample]:
        """Both with equal rows as one, if that pays."""
        found = self.covariates
        if self.cluster is not None or found.episodes is not None:
            return self, sample
        sample, kept = sample.pooled([found.stratum, *found.W.T, *found.Z.T])
        found = Covariates(found.Z[kept], found.W[kept], found.stratum[kept], None, found.begins)
        return replace(self, covariates=found), sample

    @property
    def n_strata(self) -> int:
        return len(self.encoding["combinations"])

    def by_episode(self, weight: Floats) -> tuple[Floats, Ints, Floats]:
        """Z, the stratum and a share of the subject's weight, for each episode."""
        found, episodes = self.covariates, self.covariates.episodes
        if episodes is None:
            return found.Z, found.stratum, weight
        return (
            episodes.Z,
            found.stratum[episodes.subject],
            (weight / np.diff(episodes.bounds))[episodes.subject],
        )

    def on_solver_scale(self, Z: Floats) -> dict[str, Any]:
        """The covariates of a `Problem`, from those of each episode."""
        episodes = self.covariates.episodes
        if episodes is None:
            return {"Z": Z}
        return {"Z": Z[episodes.bounds[:-1]], "episodes": episodes.with_Z(Z)}

    def whiten(self, weight: Floats, penalty: Penalty) -> tuple[Whitening, dict[str, Any]]:
        """The solver's scale, and the covariates on it."""
        Z, stratum, weight = self.by_episode(weight)
        whitening = Whitening.learn(
            Z, stratum, weight, penalty, terms(self.encoding)[0], by_rows=True
        )
        return whitening, self.on_solver_scale(whitening.apply(Z, stratum))

    def changes_before_entry(self, sample: Sample) -> Ints:
        """The rows whose covariates change after the earliest entry, and by their own."""
        entry, found = sample.y["entry"], [np.empty(0, dtype=np.intp)]
        for history in filter(None, map(self.table.history, self.encoding["multiplicative"])):
            places, owner = history.of(sample.rows)
            times, later = history.times[places], np.diff(owner, prepend=-1) == 0
            found.append(owner[later & (times > entry.min()) & (times <= entry[owner])])
        return sample.rows[np.unique(np.concatenate(found))]

    def covariate_positions(self, chosen: Columns, parameter: str) -> list[int]:
        """Those of the columns that a parameter names, which must have coefficients."""
        found = self.table.positions(chosen, parameter)
        for j in set(found) - set(self.encoding["multiplicative"]):
            raise ValueError(
                f"{self.table.label(j)} is a stratum or cluster. Remove it from {parameter}."
            )
        return found

    def screen_visits(
        self, y: Target | Panel, weight: Floats, knots: Floats | None
    ) -> Unevenness | None:
        """How the times of the visits depend on each term, if that can mislead the baseline."""
        found, episodes = self.covariates, self.covariates.episodes
        if not (found.Z.shape[1] and acts_as_step(y, weight, knots)):
            return None
        if episodes is not None:  # a term that is cut into periods counts as a whole in each
            episodes = episodes.with_Z(episodes.Z @ same_but_for_period(self.encoding))
        return screen_visits(y, weight, found.stratum, found.Z, episodes)

    def screen_transitions(
        self, y: Target | Panel, weight: Floats, sieves: dict[int, Floats], numbers: Ints
    ) -> Unevenness | None:
        """The same for each coefficient of a model of states, given some transitions' sieves."""
        steps = [h for h, knots in sieves.items() if acts_as_step(y, weight, knots)]
        uneven = self.screen_visits(y, weight, None) if steps else None
        return uneven and uneven.of_effects(numbers[steps], numbers.max() + 1)

    def earliest(self, times: Floats) -> Floats:
        """The least of the subjects' times in each stratum."""
        least = np.full(self.n_strata, np.inf)
        np.minimum.at(least, self.covariates.stratum, times)
        return least


def follow_up(y: Any) -> Window:
    """From each subject's entry to just before the end of what its target says."""
    if not isinstance(y, np.ndarray):
        first, last = y.start, y.end
    else:
        first, last = y["entry"], last_seen(y)
    return first, np.maximum(last * (1 - 1e-12), first)


def _all_times(y: Any) -> list[Floats]:
    if not isinstance(y, np.ndarray):
        return [y.start, y.time, y.end]
    return [y[name] for name in ("entry", "left", "right", "time") if name in fields_of(y)]


def refuse_trajectories(found: Covariates, model: str, remedy: str) -> None:
    if found.begins is not None:
        raise ValueError(f"{model} cannot take a column of Trajectory objects. {remedy}")


def seen_window(y: Any, hindsight: bool) -> Window:
    """The whole `follow_up`, or else the entry alone, so that nothing later is seen."""
    first, last = follow_up(y)
    return first, last if hindsight else first
