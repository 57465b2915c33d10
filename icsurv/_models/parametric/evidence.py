"""What `diagnose` tests, for a target with a deadline or windows.

A row's likelihood is a ratio of two sums over intervals. Its score for anything is therefore the
mean of the intervals' scores under the upper sum's shares, less that under the lower sum's.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from icsurv._checks.evidence import Departure, Direction, Evidence
from icsurv._checks.of_curves import Blend, blended_evidence
from icsurv._models.parametric.alternatives import Alternatives, log_likelihoods
from icsurv._models.parametric.general_curves import GeneralParametricHazards
from icsurv._targets.delays import as_delays
from icsurv._targets.times import build_target
from icsurv._typing import Floats, Target

# A change in the growth times the width, for the slope in it.
_STEP = 1e-4


def delay_evidence(
    curves: GeneralParametricHazards,
    y: Target,
    weight: Floats,
    sums: tuple[Alternatives, Alternatives],
) -> Evidence:
    """`sums` are those of the events and of being sampled. The curves count from time 0."""
    with np.errstate(all="ignore"):
        events, sampling = (own.shares(curves.family, curves.variables()) for own in sums)
    share = np.append(events, -sampling)
    row, left, right = (
        np.concatenate([getattr(own, name) for own in sums])[share != 0]
        for name in ("row", "left", "right")
    )
    shares = sparse.csr_array((share[share != 0], (row, np.arange(len(row)))), (len(y), len(row)))
    blend = Blend(build_target(left=left, right=right, entry=0 * left), row, shares)
    evidence = blended_evidence(curves, y, weight, blend)
    return replace(evidence, others=_other_growth(curves, as_delays(y), weight))


def _other_growth(curves: GeneralParametricHazards, y: Target, weight: Floats) -> list[Departure]:
    """The origins' rate of growth may differ from the stated one by a constant."""
    if not y["width"].any():
        return []
    step, terms = _STEP / y["width"].max(), []
    for change in (step, -step):
        moved = y.copy()
        moved["growth"] += change
        terms.append(log_likelihoods(moved, curves.family, curves.variables()))
    events = float(weight @ (np.isfinite(y["right"]) & (y["width"] > 0)))
    direction = Direction("origins' windows", (terms[0] - terms[1]) / (2 * _STEP), events)
    return [Departure("growth", [direction])]
