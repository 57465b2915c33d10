"""A second look at the moves that a graph lacks, by likelihood ratios.

A fit can mimic an absent move by making others very fast. The score of that move then says little.
"""

from collections.abc import Callable, Hashable, Iterator

import pandas as pd

from icsurv._checks.evidence import Departure
from icsurv._checks.judging import Finding, Judge
from icsurv._typing import Floats

_MOST_REFITS = 3


def refit_with_moves(
    judge: Judge, counts: pd.DataFrame, gains: Callable[[Hashable], Floats | None]
) -> Iterator[tuple[Departure, Finding]]:
    """For those that are commonest in the `counts` of successive states."""
    seen = counts.stack().to_dict()
    absent = [own for own in judge.evidence.others if own.check == "missing_transition"]
    for departure in sorted(absent, key=lambda own: -seen.get(own.move, 0))[:_MOST_REFITS]:
        if seen.get(departure.move) and (gain := gains(departure.move)) is not None:
            yield departure, judge.likelihood_ratio(departure.directions[0], gain)
