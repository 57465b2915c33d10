"""The weights of an average over the rows of X."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from icsurv._design.frames import as_table, row_clusters
from icsurv._estimators.gate import warn_of_dropped_weights
from icsurv._estimators.protocol import Model
from icsurv._support.alerts import warn
from icsurv._targets.columns import as_weights
from icsurv._targets.spells import shares_of_subjects
from icsurv._typing import Floats


def population_shares(
    model: Model, X: Any, n_rows: int, sample_weight: ArrayLike | None, rows_differ: bool
) -> Floats:
    """They add up to 1, and count each subject once, however many spells it has in X."""
    weight, facts = as_weights(sample_weight, np.empty(n_rows)), model._facts()
    if rows_differ:
        warn_of_dropped_weights(model, sample_weight, "the average over X")
    if facts.repeats and X is not None:
        subject = row_clusters(facts.encoding, X) if facts.clusters_are_subjects else None
        if subject is not None:
            weight = shares_of_subjects(subject, weight)
        elif rows_differ and sample_weight is None and as_table(X).duplicated().any():
            warn(
                "spells_as_subjects",
                "The fit is of repeated events, and no cluster column in X says which rows are one "
                "subject's. If X has a row for each spell, those with many events count too much: "
                "pass one row for each subject. If it already has, pass ones as sample_weight.",
            )
    return weight / weight.sum()
