"""What the pointwise intervals of the nonparametric estimators share."""

import numpy as np
import pandas as pd

from icsurv._support.parameters import check_number
from icsurv._typing import Floats


def level_at_each(level: float, times: Floats, simultaneous: bool) -> float:
    """Estimates at distinct times are independent in the limit, so their levels multiply."""
    check_number("level", level, below=1)
    return level ** (1 / max(len(np.unique(times)), 1)) if simultaneous else level


def interval_table(times: Floats, estimate: Floats, lower: Floats, upper: Floats) -> pd.DataFrame:
    """The limits hold the estimate even where rounding error would have it otherwise."""
    columns = {
        "estimate": estimate,
        "lower": np.minimum(lower, estimate),
        "upper": np.maximum(upper, estimate),
    }
    return pd.DataFrame(columns, index=pd.Index(times, name="time"))
