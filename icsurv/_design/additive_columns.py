"""The additive covariates W, and the box of values that they were seen to take."""

from typing import TypedDict

import numpy as np

from icsurv._baselines.generators import Generators
from icsurv._design.covariates import Covariates
from icsurv._design.encoding import Encoding
from icsurv._design.whitening import Whitening
from icsurv._support.alerts import warn
from icsurv._targets.columns import listing, refuse_rows
from icsurv._typing import Bools, Floats


class Box(TypedDict):
    """The values of W seen in each stratum. Part of the pickle format.

    `n_levels` is 0 for a numeric column, and `seen` marks the curves that some subject used.
    """

    names: list[str]
    n_levels: list[int]
    low: Floats
    high: Floats
    seen: Bools


def learn_box(covariates: Covariates, encoding: Encoding, weight: Floats) -> tuple[Box, Generators]:
    """Find the ranges of the additive columns, and check that their effects are distinct."""
    W, stratum, columns = covariates.W, covariates.stratum, encoding["additive"]
    names = [encoding["names"][j] for j in columns]
    n_levels = [len(encoding["levels"].get(j, ())) for j in columns]
    low = np.full((len(encoding["combinations"]), len(columns)), np.inf)
    high = -low
    if columns:
        contrasts, owners = [], []
        for k, (values, name, levels) in enumerate(zip(W.T, names, n_levels, strict=True)):
            np.minimum.at(low[:, k], stratum, values)
            np.maximum.at(high[:, k], stratum, values)
            own = [values == level for level in range(1, levels)] or [values]
            contrasts += own
            owners += [name] * len(own)
        Whitening.learn(np.array(contrasts, dtype=float).T, stratum, weight, None, owners)
    box = Box(names=names, n_levels=n_levels, low=low, high=high, seen=np.empty(0, dtype=bool))
    generators = _generators(box, covariates)
    box["seen"] = np.bincount(generators.curve.ravel(), minlength=generators.n_curves) > 0
    return box, generators


def is_one_factor(box: Box, covariates: Covariates) -> bool:
    """Whether the additive part only splits the subjects into groups."""
    if len(box["names"]) != 1:
        return not box["names"]
    at_end = [end[covariates.stratum] == covariates.W for end in (box["low"], box["high"])]
    return bool(box["n_levels"][0] or (at_end[0] | at_end[1]).all())


def place_in_box(box: Box, covariates: Covariates, *, alert: bool) -> Generators:
    """Generators for new subjects. One outside the box is moved to its nearest edge."""
    generators = _generators(box, covariates)
    refuse_rows(
        np.logical_or.reduce(~box["seen"][generators.curve]),
        f"A level of {listing(box['names'])} was not seen in the subject's stratum in fit",
        "Merge rare levels or strata.",
    )
    low, high = box["low"][covariates.stratum], box["high"][covariates.stratum]
    margin = 1e-9 * (high - low)
    outside = (low - margin > covariates.W) | (high + margin < covariates.W)
    if alert and outside.any():
        names = np.array(box["names"])[outside.any(axis=0)]
        warn(
            "outside_training_range",
            f"Additive column {listing(names)} is outside its training range in rows "
            f"{listing(np.flatnonzero(outside.any(axis=1)))}. The fitted hazard may be negative "
            "there, so the nearest value in the range is used.",
        )
    return generators


def _generators(box: Box, covariates: Covariates) -> Generators:
    low, high = box["low"][covariates.stratum], box["high"][covariates.stratum]
    scaled = (covariates.W.clip(low, high) - low) / np.where(high > low, high - low, 1)
    additive = np.where(np.array(box["n_levels"], dtype=bool), covariates.W, scaled)
    return Generators.build(covariates.stratum, len(box["low"]), additive, box["n_levels"])


def curve_names(box: Box, encoding: Encoding) -> list[str]:
    """What each curve of a stratum stands for: an additive column at a level, or at an end."""
    names = [
        f"{name}={level}"
        for name, j in zip(box["names"], encoding["additive"], strict=True)
        for level in encoding["levels"].get(j, ["lowest", "highest"])
    ]
    return names or [""]
