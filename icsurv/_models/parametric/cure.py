"""The covariates of a cure model's two parts, and the check on its follow-up."""

from collections.abc import Mapping

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit

from icsurv._design.encoding import terms
from icsurv._design.regression import Design
from icsurv._design.whitening import Penalty, Whitening
from icsurv._models.parametric.general_curves import GeneralParametricHazards
from icsurv._support.alerts import warn
from icsurv._targets.columns import listing
from icsurv._typing import Bools, Floats

_PARTS = ("timing", "fraction")
# The share of the uncured who may still be waiting at the last time without a warning.
_FEW_LEFT = 0.1


def cure_terms(design: Design, cure: object) -> Bools:
    """Mark the terms of the timing, and in a second row those of the cured share."""
    source, given = terms(design.encoding)[1], cure if isinstance(cure, Mapping) else {}
    if unknown := [key for key in given if key not in _PARTS]:
        raise ValueError(f"cure has the key {listing(unknown)}. Use 'fraction' and 'timing'.")
    chosen = np.ones((2, len(source)), dtype=bool)
    for row, part in zip(chosen, _PARTS, strict=True):
        if given.get(part) is not None:
            row[:] = np.isin(source, design.covariate_positions(given[part], "cure"))
    return chosen


def cure_names(names: list[str], chosen: Bools) -> list[str]:
    return [f"{'cure: ' * bool(part)}{names[j]}" for part, j in np.argwhere(chosen)]


def whiten_parts(
    design: Design, chosen: Bools, weight: Floats, penalty: Penalty
) -> tuple[Whitening, Floats]:
    """The solver's scale, and Z on it by row, part and coefficient."""
    Z, stratum = design.covariates.Z, design.covariates.stratum
    stacked = block_diag(Z[:, chosen[0]], Z[:, chosen[1]]).reshape(2 * len(Z), chosen.sum())
    group = np.append(stratum, design.n_strata + stratum)
    names = cure_names(terms(design.encoding)[0], chosen)
    whitening = Whitening.learn(stacked, group, np.tile(weight, 2), penalty, names, copies=2)
    return whitening, whitening.apply(stacked, group).reshape(2, len(Z), len(names)).swapaxes(0, 1)


def warn_of_short_follow_up(curves: GeneralParametricHazards, last: Floats, weight: Floats) -> None:
    """`last` is the last observed time in each subject's stratum."""
    values = curves.variables()
    with np.errstate(all="ignore"):
        waiting = np.exp(-curves.family.hazards(values, np.arange(len(last)), last)[0].value)
    share = np.average(waiting, weights=weight * expit(-values["cure"].value))
    if share > _FEW_LEFT:
        warn(
            "short_follow_up",
            "Follow-up is too short to tell a cured share from a long tail: by the fit, "
            f"{share:.0%} of those who will have the event are still waiting at the last observed "
            "time. The share rests on the assumed distribution, so compare several, and report "
            "survival within the data.",
        )
