"""Draw the frailties of subjects who have come as far as their start."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from icsurv._design.frames import as_table, row_clusters
from icsurv._estimators.protocol import Facts
from icsurv._likelihoods.frailty_laws import Law
from icsurv._predictions.frailty import Posterior
from icsurv._targets.columns import refuse_rows
from icsurv._typing import Floats, Ints

_BATCH = 5000


def frailty_units(facts: Facts, X: Any, n_rows: int) -> Ints:
    """Number the groups of rows that share a frailty."""
    unit, columns = row_clusters(facts.encoding, X), facts.encoding["cluster"]
    if unit is not None:
        refuse_rows(
            as_table(X).iloc[:, columns].isna().any(axis=1).to_numpy(),
            "The cluster is missing",
            "Give every row a cluster. A subject who is independent of the others gets its own.",
        )
        return unit
    if columns and not facts.clusters_are_subjects:
        raise ValueError(
            "The rows of a cluster share a frailty, so X needs its cluster column here. For "
            "independent subjects, give each a cluster of its own."
        )
    return np.arange(n_rows)


def draw_frailties(
    law: Law,
    unit: Ints,
    log_chances: Callable[[Ints, Floats], Floats] | None,
    rng: np.random.Generator,
) -> Floats:
    """One for each row. The frail are lost first, so a late start tells of a frailty.

    `log_chances` takes some rows and their frailties, and gives those of being as they are at
    their start. As in a fit, a cluster is in the data only if all its rows are.
    """
    n_units = unit.max() + 1
    if log_chances is None:
        return np.exp(law.logs(rng.standard_normal(n_units))[:, 0])[unit]
    order, frailty = np.argsort(unit, kind="stable"), np.empty(n_units)
    firsts = np.append(np.unique(unit[order[::_BATCH]]), n_units)
    for (first, stop), places in zip(
        pairwise(firsts), pairwise(unit[order].searchsorted(firsts)), strict=True
    ):
        rows = order[slice(*places)]
        given, ones = partial(log_chances, rows), np.ones(len(rows))
        frailty[first:stop] = Posterior(law, given, 0 * ones, unit[rows] - first, ones).draw(rng)
    return frailty[unit]
