"""What rests on the coefficients that a model of states does not determine.

Those have a huge variance in the joint covariance, and so has whatever moves along with them.
"""

import numpy as np

from icsurv._typing import Bools, Floats, Ints

# Of a log rate. No data leave so much, and the stand-in for no information leaves far more.
_BOUNDLESS = 1e3


def variances_given(joint: Floats, held: Ints) -> Floats:
    """Of each estimate, if those at the places `held` were known."""
    if not (len(held) and np.isfinite(joint).all()):
        return joint.diagonal()
    cross = joint[:, held]
    explained = (cross @ np.linalg.pinv(cross[held], hermitian=True) * cross).sum(axis=1)
    return (joint.diagonal() - explained).clip(0)


def has_loose_row(
    Z: Floats, joint: Floats, variances: Floats, of_coef: Ints, rates: Floats, of_rates: Ints
) -> bool:
    """Whether an undetermined effect leaves one transition's rate open for some row of Z.

    `of_coef` and `of_rates` are places in `joint`. The `variances` take those effects as known.
    """
    with np.errstate(all="ignore"):
        doubt = np.where(rates > 0, variances[of_rates] / rates**2, np.inf)
    best = doubt.argmin()
    if not doubt[best] < _BOUNDLESS:  # the move is not made at all, whatever the row
        return False
    slopes = np.column_stack([Z, np.full(len(Z), 1 / rates[best])])
    places = np.append(of_coef, of_rates[best])
    return bool(((slopes @ joint[np.ix_(places, places)] * slopes).sum(axis=1) > _BOUNDLESS).any())


def is_made_up_for(deviations: Floats, of_parameter: Floats) -> Bools:
    """Mark the numbers in which other parameters cancel an undetermined one.

    So it is for the other levels, if the reference has no events. Both arguments have the
    deviations along some independent axes, which are their last.
    """
    variance = of_parameter @ of_parameter
    shared = (deviations @ of_parameter) ** 2
    return (variance > _BOUNDLESS) & (shared < 0.01 * variance * (deviations**2).sum(axis=-1))
