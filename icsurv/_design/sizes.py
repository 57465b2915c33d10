"""Refuse at once a design that periods or factors would make too large, and name them."""

from icsurv._design.encoding import Encoding, period_cuts, term_names, terms
from icsurv._support.resources import require_memory

MAX_CUTS, MAX_LEVELS = 200, 2000
_FEWER_LEVELS = "Merge rare levels, name it in strata, or fit it with CoxnetIC."
_FEWER_CUTS = "Use fewer: a few periods show how an effect changes."


def check_size(encoding: Encoding, n_subjects: int, is_lasso: bool) -> None:
    """A lasso's path needs no matrix of all the pairs of terms."""
    n_cuts, n_terms = len(period_cuts(encoding)), len(terms(encoding)[0])
    if n_cuts > MAX_CUTS:
        raise ValueError(
            f"time_effects has {n_cuts:,} cut points; the limit is {MAX_CUTS}. {_FEWER_CUTS}"
        )
    floats = 4 * n_subjects * (1 + n_cuts) * n_terms + 8 * n_terms**2 * (not is_lasso)
    if n_cuts:
        what = f"With {n_cuts} cut points in time_effects, a fit of {n_subjects:,} subjects"
        require_memory(floats, what, _FEWER_CUTS)
    for j in encoding["levels"].keys() & encoding["multiplicative"]:
        factor = f"Column {encoding['names'][j]!r} of X"
        n_levels = len(encoding["levels"][j])
        if n_levels > MAX_LEVELS and not is_lasso:
            raise ValueError(
                f"{factor} is a factor with {n_levels:,} levels; the limit is {MAX_LEVELS:,}. "
                f"{_FEWER_LEVELS}"
            )
        if 2 * len(term_names(encoding, j)) > n_terms and not is_lasso:
            require_memory(floats, f"{factor} has {n_levels:,} levels, so the fit", _FEWER_LEVELS)
