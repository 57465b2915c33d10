"""Targets of repeated events, in which a subject has a row for each spell between them.

The builder gives such a target a `subject` field. One that was saved without it, or built by hand,
is recognised by rows that continue each other within a cluster.
"""

import numpy as np
import pandas as pd

from icsurv._support.alerts import warn
from icsurv._targets.times import fields_of, last_seen
from icsurv._typing import Floats, Ints, Target

_FIELDS = {"left", "right", "entry"}
_LEAST_EVENTS = 5


def stated_subjects(y: object, rows: Ints | slice = slice(None)) -> Ints | None:
    """Number the subjects of some rows, if y names them and any has several."""
    if not isinstance(y, np.ndarray) or fields_of(y) != _FIELDS | {"subject"}:
        return None
    subject, labels = pd.factorize(y["subject"][rows], use_na_sentinel=False)
    return subject if len(labels) < len(subject) else None


def find_subjects(y: object, stated: Ints | None, cluster: Ints | None) -> Ints | None:
    """The subject of each spell, or None if the rows are not spells. y is in normal form."""
    if stated is not None or cluster is None:
        return stated
    is_one_event = isinstance(y, np.ndarray) and fields_of(y) == _FIELDS
    return cluster if is_one_event and _continue_each_other(np.asarray(y), cluster) else None


def _continue_each_other(y: Target, cluster: Ints) -> bool:
    """A lack of overlap is not enough: on the age scale, a child's row ends before its parent's."""
    if not y["entry"].any():
        return False
    order = np.lexsort((y["entry"], cluster))
    y, is_followed = y[order], np.append(np.diff(cluster[order]) == 0, False)
    pause = (np.roll(y["entry"], -1) - last_seen(y))[is_followed]
    is_event = np.isfinite(y["right"])
    after_event = is_event[is_followed]
    if (pause < 0).any() or after_event.sum() < _LEAST_EVENTS:
        return False
    # Either rows start at the very time of an event, or only an event ever brings a further row.
    start_at_events = np.mean(pause[after_event] == 0) > 0.1
    need_events = after_event.mean() > 0.9 and is_event[~is_followed].mean() < 0.5
    return bool(start_at_events or need_events)


def are_together(subject: Ints, cluster: Ints | None) -> bool:
    """Whether all the rows of each subject are in one cluster."""
    if cluster is None:
        return False
    cluster_of = np.empty(subject.max() + 1, dtype=cluster.dtype)
    cluster_of[subject] = cluster
    return bool((cluster_of[subject] == cluster).all())


def shares_of_subjects(subject: Ints, weight: Floats) -> Floats:
    """Weights under which each subject counts once, however many of its rows have a weight."""
    return weight / np.bincount(subject, weight > 0).clip(1)[subject]


def warn_of_unclustered_spells(subject: Ints | None, cluster: Ints | None) -> None:
    if subject is not None and not are_together(subject, cluster):
        warn(
            "unclustered_repeats",
            "y holds repeated events, whose rows depend on each other, so standard errors and "
            "p-values will be too small. Give the subject's column as cluster.",
        )


def refuse_continued_rows(y: Target, cluster: Ints | None) -> None:
    """A frailty would take a row that goes on from another for a new subject who enters late."""
    entry, end = y["entry"], last_seen(y)
    if (n_late := np.count_nonzero(entry)) < 5:
        return
    group = np.zeros(len(y), dtype=int) if cluster is None else cluster
    counts = [
        np.sum((entry[now] == end[last]) & (entry[now] > 0) & (group[now] == group[last]))
        for order in (np.arange(len(y)), np.lexsort((entry, group)))
        for last, now in [(order[:-1], order[1:])]
    ]
    # In any other order only an untied time shows it, since round times meet by chance.
    starts, ends = (
        pd.DataFrame({"time": times, "group": group}).drop_duplicates("time", keep=False)
        for times in (entry, end)
    )
    if max(*counts, len(starts.merge(ends))) > max(n_late / 2, 4):
        raise ValueError(
            "Most rows with a late entry start just when another row ends, so they seem to be "
            "spells of one subject, and a frailty would take them for new subjects. For repeated "
            "events, build y by from_episodes with repeated=True; the cluster must be the subject "
            "or hold it. For one event, give each subject one row, as from_episodes does. "
            "Otherwise leave out frailty."
        )
