"""How often each state follows each."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from icsurv._targets.columns import as_weights
from icsurv._targets.multi_state import read_histories
from icsurv._targets.order import same_order
from icsurv._targets.state_labels import Code
from icsurv._typing import Ints, Target


@same_order
def transition_counts(y: Target, sample_weight: ArrayLike | None = None) -> pd.DataFrame:
    """Count how often each state is followed by each at the subject's next row.

    These are pairs of observations, not moves: a subject may have passed through other states in
    between. So a count does not show that a direct move is possible.

    Parameters
    ----------
    y : structured array of shape (n_samples,)
        From `MultiStateSurv` or `IllnessDeathSurv`. The latter keeps only the visits on either
        side of progression, so its other visits are not counted.
    sample_weight : array-like of shape (n_samples,), optional
        The number of subjects that each row of `y` stands for.

    Returns
    -------
    counts : DataFrame
        A row for each state that is followed by any, and a column for each that follows any. A
        partly known state has its own, such as ``"2 or 3"``, and so has ``"not examined"``.

    Examples
    --------
    >>> from icsurv.datasets import load_heart_transplant_states
    >>> from icsurv.stats import transition_counts
    >>> X, y = load_heart_transplant_states()
    >>> transition_counts(y).loc["mild"].to_dict()
    {'well': 46, 'mild': 134, 'severe': 54, 'dead': 48}
    """
    rows = read_histories(y)
    weight, codes = as_weights(sample_weight, y), rows.key["codes"]
    before, after = rows.code[rows.later - 1], rows.code[rows.later]
    counts = np.zeros((len(codes), len(codes)))
    np.add.at(counts, (before, after), weight[rows.subject[rows.later]])
    (sources, index), (ends, columns) = _axis(before, codes, "from"), _axis(after, codes, "to")
    table = pd.DataFrame(counts[np.ix_(sources, ends)], index, columns)
    return table.astype(np.int64) if sample_weight is None else table


def _axis(found: Ints, codes: list[Code], name: str) -> tuple[Ints, pd.Index]:
    """The codes that occur and their names, with the known states first."""
    used = np.unique(found).tolist()
    used.sort(key=lambda place: (codes[place] is None, len(codes[place] or ()) > 1))
    return np.array(used, dtype=np.intp), pd.Index([_name(codes[k]) for k in used], name=name)


def _name(code: Code) -> object:
    if code is None:
        return "not examined"
    return code[0] if len(code) == 1 else " or ".join(map(str, code))
