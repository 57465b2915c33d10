"""The rows that share a frailty, and their likelihood."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from icsurv._likelihoods.quadrature import SIZES, Nodes, Resolution
from icsurv._likelihoods.smooth import Smoothed
from icsurv._problems.hazard_mixture import HazardMixture
from icsurv._problems.hazard_objective import HazardObjective
from icsurv._problems.mixture import Mixture
from icsurv._problems.row_mixture import RowMixture
from icsurv._solvers.objective import Objective, RowObjective
from icsurv._support.alerts import warn
from icsurv._typing import Bools, Floats, Ints

FRAILTY = "the frailty"
_TOO_WIDE = (
    "The frailty's variance is so large that its integral may be off by {error:.2g} in the "
    "log-likelihood, so the estimates are approximate. If the clusters differ that much, make them "
    "strata or add covariates."
)
_MOST_WHOLE = 4


@dataclass(frozen=True)
class Frailty:
    """For each row: the subjects that it is within its unit, and whether it is only `entering`.

    Such a row is event-free up to an entry, and the unit's likelihood is conditional on that.
    """

    kind: str
    copies: Floats
    entering: Bools

    def take(self, rows: Ints) -> "Frailty":
        return Frailty(self.kind, self.copies[rows], self.entering[rows])

    def mix(
        self,
        inner: RowObjective | HazardObjective,
        owner: Ints,
        weight: Floats,
        subject: Ints | slice,
        penalty: Floats,
        powered: Bools | None = None,
    ) -> Mixture:
        """`owner` and `weight` are the problem's, in which `inner` has the rows `subject`."""
        _, first, integral = np.unique(
            2 * owner + self.entering, return_index=True, return_inverse=True
        )
        signed = (weight / self.copies * np.where(self.entering, -1, 1))[first]
        nodes = Nodes.plain(len(first))
        # A power can put a cliff beside the mode. The nodes then crowd there, so the farthest are
        # needed too, to reach along the other side.
        if powered is not None:
            nodes = replace(nodes, least_weight=0.0)
        resolution = Resolution(SIZES, float(np.abs(signed).sum()), _TOO_WIDE)
        shared = self.kind, integral[subject], owner[first], signed, penalty, nodes, resolution
        if powered is None and isinstance(inner, HazardObjective):
            return HazardMixture(inner, *shared)
        return RowMixture(cast(RowObjective, inner), *shared, powered)


def read_units(cluster: Ints | None, weight: Floats, is_sampled: bool) -> tuple[Ints, Floats]:
    """Each row's unit and `copies`. A frequency weight adds subjects to a cluster."""
    if cluster is None:
        return np.arange(len(weight)), np.ones(len(weight))
    if not is_sampled:
        return cluster, weight
    mean = np.bincount(cluster, weight) / np.bincount(cluster)
    if not np.allclose(weight, mean[cluster], rtol=1e-9, atol=0):
        raise ValueError(
            "With a frailty, the rows of a cluster must have one sampling weight, that of the "
            "cluster. Otherwise leave out frailty, and keep cluster for the standard errors."
        )
    return cluster, weight / mean[cluster]


def warn_of_selection(owner: Ints, copies: Floats, late: Ints) -> None:
    """Only small clusters of one size, such as pairs of eyes, look as if they entered whole."""
    sizes = np.bincount(owner, copies)
    is_whole = np.ptp(sizes) < 1e-9 and sizes[0] < _MOST_WHOLE + 1e-9
    if not is_whole and (sizes[owner[late]] > 1 + 1e-9).any():
        warn(
            "frailty_with_entry",
            "With delayed entry, a shared frailty assumes that a cluster is in the data only if "
            "all its members were event-free at their entry. If members joined one by one, as a "
            "hospital's patients do, survival comes out far too low. Then leave out frailty, and "
            "keep cluster for the standard errors.",
        )


def without_frailty(objective: Objective) -> Objective | None:
    """The plain likelihood, if this is a mixture or a smooth one."""
    if isinstance(objective, Smoothed) and isinstance(objective.whole, Mixture):
        return replace(objective, whole=objective.whole.without_frailty())
    return objective.without_frailty() if isinstance(objective, Mixture) else None
