"""What to say when the data do not determine a multi-state model's own parameters."""

from collections.abc import Hashable

from icsurv._support.alerts import ridge_advice
from icsurv._targets.columns import listing


def explain_extras(
    shapes: list[str], chances: list[str], has_effects: bool, alpha: float
) -> list[str]:
    """`chances` names the observation's parameters, which may include effects of covariates."""
    found = []
    if shapes:
        found.append(
            f"The data do not determine {' or '.join(shapes)}: too few subjects make that move, or "
            "all make it at about one time. Give it a constant rate in baseline."
        )
    if has_effects:
        found.append(
            f"The data do not determine {' or '.join(chances)}: that chance runs to 0 for some "
            "subjects or all, or too few are tested again. Leave the column out of "
            "misclassification_covariates or initial_covariates, give a known rate in "
            f"misclassification, or {ridge_advice(alpha)}."
        )
    elif chances:
        found.append(
            f"The data cannot tell {' or '.join(chances)} from the transitions. That takes "
            "repeated tests, which go on after a positive one. Give known error rates in "
            "misclassification, or a known first state as initial."
        )
    return found


def explain_labels(states: list[Hashable]) -> str:
    return (
        f"The likelihood rises until state {listing(states)} is no likelier to be seen as itself "
        "than as another, and the fit stops there, at no maximum. Give known error rates in "
        "misclassification, mark some visits as certain, or merge the states."
    )


def explain_wild_shapes(transitions: list[Hashable]) -> str:
    return (
        f"The shape of {listing(transitions)} has no finite estimate: the few who make that move "
        "seem to make it at once, or all at one time. The search did not level off, so trust no "
        "estimate. Give it a constant rate in baseline."
    )
