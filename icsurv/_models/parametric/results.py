"""The attributes of a fitted parametric model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from icsurv._design.encoding import Encoding, stratum_labels, stratum_names
from icsurv._estimators.coefficients import Coefficients
from icsurv._estimators.solving import Solved
from icsurv._inference.factored_covariance import variances
from icsurv._inference.record import Attributes, Part, Plain
from icsurv._models.parametric.distributions import Family
from icsurv._typing import Bools, Floats

# Each variable's estimate and standard error, by the names of their attributes.
_ATTRIBUTES = {
    "location": ("intercept_", "intercept_error_"),
    "log_scale": ("scale_", "log_scale_error_"),
    "shape": ("shape_", "shape_error_"),
    "cure": ("cure_intercept_", "cure_intercept_error_"),
}


def fitted_variables(
    solved: Solved, family: Family, chosen: Bools, centre: Floats, stratified: bool
) -> dict[str, Any]:
    """Undo the centring of Z. `chosen` marks the terms of the timing, and of any cured share."""
    point, basis, names = solved.fit.point, solved.basis, family.variables
    k, p = len(point.increments) // len(names), chosen.size
    in_coef = np.zeros((len(names), k, len(basis)))
    in_coef[[0, -1][: len(chosen)]] = -centre.reshape(len(chosen), k, len(basis))
    tail = in_coef.reshape(len(point.increments), len(basis))
    moves = np.zeros((p + len(tail), len(point.coef) + len(tail)))
    moves[np.flatnonzero(chosen), : len(point.coef)] = basis
    moves[p:] = np.hstack([tail @ basis, np.eye(len(tail))])
    values = moves @ np.append(point.coef, point.increments)
    errors, joint = np.full(len(values), np.nan), None
    if solved.variance.is_known:
        joint = solved.variance.of_curves(moves, tail)
        errors = np.sqrt(variances(joint)[: len(values)].clip(0))

    fixed = np.full(k, np.log(family.scale or 1)), errors[p : p + k] * 0
    found = {"log_scale": fixed} | dict(
        zip(
            names,
            zip(values[p:].reshape(-1, k), errors[p:].reshape(-1, k), strict=True),
            strict=True,
        )
    )
    found["log_scale"] = np.exp(found["log_scale"][0].clip(-300, 300)), found["log_scale"][1]
    attributes: dict[str, Any] = {
        attribute: own if stratified else own.item()
        for name, pair in found.items()
        for attribute, own in zip(_ATTRIBUTES[name], pair, strict=True)
    }
    if family.cure:
        attributes |= _cure_coefficients(solved, chosen)
    return attributes | {"_joint_covariance_": joint}


def _cure_coefficients(solved: Solved, chosen: Bools) -> dict[str, Any]:
    coef, covariance, used = np.zeros(chosen.shape), np.zeros((chosen.size,) * 2), chosen.ravel()
    coef[chosen], covariance[np.ix_(used, used)] = (
        solved.attributes["coef_"],
        solved.attributes["covariance_"],
    )
    errors, p = np.sqrt(covariance.diagonal().clip(0)).reshape(chosen.shape), chosen.shape[1]
    return {
        "coef_": coef[0],
        "cure_coef_": coef[1],
        "standard_errors_": errors[0],
        "cure_standard_errors_": errors[1],
        "covariance_": covariance[:p, :p],
        "_cure_": {"chosen": chosen, "covariance": covariance},
    }


def variables_part(fitted: Mapping[str, ArrayLike], family: Family, encoding: Encoding) -> Part:
    """Each variable's level in each stratum, as parameters."""
    kept = [_ATTRIBUTES[variable][0] for variable in family.variables]
    levels = np.array([np.atleast_1d(fitted[name]) for name in kept], dtype=float)
    is_scale = np.array(kept) == "scale_"
    levels[is_scale] = np.log(levels[is_scale])

    def attributes(changed: Floats) -> Attributes:
        rows = changed.reshape(levels.shape).copy()
        rows[is_scale] = np.exp(rows[is_scale])
        return {
            name: row if encoding["strata"] else row.item()
            for name, row in zip(kept, rows, strict=True)
        }

    names = [
        ": ".join(filter(None, ["log_scale" if name == "scale_" else name[:-1], stratum]))
        for name in kept
        for stratum in stratum_names(encoding)
    ]
    return Part(levels.ravel(), [Plain(names, np.arange(levels.size))], attributes)


def own_parameters(
    empty: Coefficients,
    found: Mapping[str, tuple[ArrayLike, ArrayLike]],
    encoding: Encoding,
    level: float,
) -> pd.DataFrame:
    """The table of a fit without covariates. Its ratios are the parameters' exponentials."""
    values, errors = (np.ravel(own, order="C") for own in zip(*found.values(), strict=True))
    labels = list(found)
    if encoding["strata"]:
        strata = [", ".join(map(str, own)) for own in stratum_labels(encoding)]
        labels = [f"{name}: {stratum}" for name in found for stratum in strata]
    with np.errstate(all="ignore"):
        table = replace(
            empty, labels=pd.Index(labels), values=values, errors=errors, note=None
        ).table(level)
    table.loc[table.index.str.startswith("shape"), table.columns[2:5]] = np.nan
    # An intercept of 0 is no hypothesis of interest, as a σ of 1 or a Q of 0 is.
    table.loc[table.index.str.contains("intercept") | (errors == 0), ["z", "p_value"]] = np.nan
    return table
