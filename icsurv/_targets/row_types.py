"""How each row of a table of states was seen: at a visit, as a change, or as an entry."""

from typing import Any

import numpy as np
import pandas as pd

from icsurv._targets.columns import refuse_rows
from icsurv._targets.state_rows import ENTERED, REPORTED, STAYED
from icsurv._targets.tables import named_column
from icsurv._typing import Ints

# The marks that a type gives its row, until the rows are in order. No target keeps the first two.
VISITED, UNSTATED = 32, 64
_MARKS = {"visit": VISITED, "change": REPORTED | STAYED, "entry": REPORTED | ENTERED}
TYPE_MARKS = VISITED | UNSTATED | REPORTED | STAYED | ENTERED


def read_row_types(data: Any, observed: str) -> Ints:
    """The marks of each row."""
    column = named_column(data, observed).astype(object)
    given = column.where(column.notna(), "").map(str)
    place = pd.Index([*_MARKS, ""]).get_indexer(given)
    refuse_rows(
        place < 0,
        f"Column {observed!r} is not 'visit', 'change' or 'entry'",
        "Use those words. For msm's obstype, map it by {1: 'visit', 2: 'change', 3: 'entry'}.",
        given.to_numpy(),
    )
    return np.array([*_MARKS.values(), UNSTATED])[place]
