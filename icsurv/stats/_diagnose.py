"""One table of every check that applies to a fit."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import _safe_indexing

from icsurv._checks.departures import (
    Effects,
    Rate,
    baseline_forms,
    of_histories,
    with_baseline_forms,
)
from icsurv._checks.evidence import Departure, Evidence
from icsurv._checks.judging import Finding, Judge
from icsurv._design.frames import row_clusters
from icsurv._design.regression import follow_up
from icsurv._estimators.gate import has_states, require_model, warn_of_dropped_weights
from icsurv._estimators.protocol import Can, Model
from icsurv._estimators.solving import Solved
from icsurv._inference.sandwich import Units
from icsurv._support.alerts import recording, warn
from icsurv._support.catalogue import CLASS_OF
from icsurv._support.resources import frugal
from icsurv._support.wrappers import unwrap
from icsurv._targets.columns import as_weights, check_lengths
from icsurv._targets.delays import holds_delays
from icsurv._targets.order import same_order
from icsurv._typing import Floats, Target
from icsurv.exceptions import ConvergenceWarning
from icsurv.stats._absent_moves import refit_with_moves
from icsurv.stats._agreement import refuse_selected_clusters
from icsurv.stats._remedies import CHECKS, Remedies
from icsurv.stats._transitions import transition_counts

# A flag needs an adjusted p-value below the first, and a typical change in a log rate above the
# second.
_LEVEL, _MATTERS = 0.05, 0.05
# Below this, the signs of a wrong graph are worth a few refits.
_SUSPECT = 0.01
_MOST_PIECES = 25
_Rows = list[tuple[Departure, Finding]]


@same_order
@frugal()
def diagnose(
    model: BaseEstimator, X: Any, y: Target, *, sample_weight: ArrayLike | None = None
) -> pd.DataFrame:
    """Check every assumption of a model that its data can refute.

    Each check is a score test that allows for the fitted parameters, and for the model's clusters
    and weights. A row is flagged if its departure is both more than chance and large enough to
    matter: its adjusted p-value is below 0.05, and it changes a rate by about 5% or more.

    One fault can raise several flags. Apply the remedy with the smallest p-value, and check again.

    Parameters
    ----------
    model : regression
        Gives the parameters, and a copy of it is fitted. A Pipeline or search must be fitted.
        A lasso and boosted trees are refused. `Turnbull` assumes no form, so its table is empty.
    X, y, sample_weight
        As in its ``fit``.

    Returns
    -------
    table : DataFrame
        One row for each ``check`` and place, which ``where`` names. ``p_value`` is adjusted for all
        the rows. ``remedy`` says what to do about a row that is ``flagged``, and is otherwise
        empty. The checks are ``"baseline_form"``, ``"proportional_hazards"``, ``"linearity"``,
        ``"interaction"``, ``"visit_times"``, ``"missing_transition"``, ``"time_in_state"``,
        ``"heterogeneity"``, ``"growth"`` and ``"goodness_of_fit"``. One that does not apply has no
        row.

    Examples
    --------
    >>> from icsurv import CoxPHIC
    >>> from icsurv.datasets import load_breast_cosmesis
    >>> from icsurv.stats import diagnose
    >>> table = diagnose(CoxPHIC(), *load_breast_cosmesis())
    >>> table.loc[table["flagged"], ["check", "where"]]
                      check         where
    0  proportional_hazards  chemotherapy
    """
    model, X = unwrap(model, X)
    checked = require_model(model, "diagnose", fitted=False)
    _refuse_lasso(checked)
    checked._read_target(y)
    if Can.COVARIATES not in checked._traits.can:  # a lone step function assumes no form
        return _as_table([])
    require_model(model, "diagnose", Can.STANDARD_ERRORS, fitted=False)
    warn_of_dropped_weights(checked, sample_weight, "diagnose")
    weight = as_weights(sample_weight, y)
    if not weight.all():
        check_lengths(X=y if X is None else X, y=y)
        kept = np.flatnonzero(weight)
        X, y, weight = None if X is None else _safe_indexing(X, kept), y[kept], weight[kept]

    parameters = model.get_params(deep=False)
    fitted, solved, rows = _fit_copy(checked, parameters.get("baseline"), X, y, weight)
    with recording(withhold=True), np.errstate(all="ignore"):
        evidence, rates = fitted._evidence(X, y, solved), _rates(fitted)
        first = Judge(evidence, *_units(fitted, X, weight), evidence.fitted)
        judge = replace(first, known=with_baseline_forms(evidence, rates))
        departures = _departures(fitted, evidence, X, y, parameters)
        rows += first.findings(baseline_forms(evidence, rates)) + judge.findings(departures)
        if _doubts_graph(rows, evidence, solved):
            gains = partial(fitted._gains, X, y, weight, solved)
            better = list(refit_with_moves(judge, transition_counts(y, weight), gains))
            rows = better + [row for row in rows if all(row[0] is not own for own, _ in better)]
    if not solved.fit.is_level:
        rows = [row for row in rows if row[0].check in ("missing_transition", "visit_times")]
        warn(
            "no_single_maximum",
            "The fit reached no maximum, so the table has only the checks that can say why. Attend "
            "to the fit's own warning, and check again.",
        )
    return _table(rows, Remedies(parameters, fitted, evidence.middle, holds_delays(y)))


def _refuse_lasso(model: Model) -> None:
    penalty = model._settings().penalty
    if penalty.alpha and penalty.l1_ratio:
        raise ValueError(
            "diagnose does not take a lasso, which chose its columns from the same data. Check a "
            "fit of the chosen columns with l1_ratio=0."
        )


def _fit_copy(
    model: Model, baseline: object, X: Any, y: Target, weight: Floats
) -> tuple[Model, Solved, _Rows]:
    """The fit to test and its maximum, and the rows on the times of visits.

    For one curve, a sieve stands in for a step or a smooth baseline, since it has few parameters.
    """
    plain = {"variance": None if has_states(model) else "analytic", "bias_correction": False}
    needs_sieve = baseline in ("step", "smooth") and not has_states(model)
    rows: _Rows = []
    with recording(withhold=True) as said:
        if not (needs_sieve and baseline == "smooth"):
            fitted, solved = model._refit(X, y, weight, **plain, verbose=0)
            rows = list(_visit_times(solved, "visits_differ" in dict(said)))
        if needs_sieve:
            const = min(
                1.0, _MOST_PIECES / model._settings().scale_weights(weight).sum() ** (1 / 3)
            )
            sieve = {"baseline": "sieve", "knots": None, "sieve_rate": 1 / 3, "sieve_const": const}
            fitted, solved = model._refit(X, y, weight, **plain, **sieve, smoothing="auto")
    if not has_states(model) and not solved.fit.converged:
        reasons = [text for code, text in said if CLASS_OF[code] is ConvergenceWarning]
        raise ValueError(" ".join(["The fit has no maximum to check.", *reasons[-1:]]))
    return fitted, solved, rows


def _visit_times(solved: Solved | None, is_misled: bool) -> Iterator[tuple[Departure, Finding]]:
    """They matter only if the fit found that they mislead its baseline."""
    if solved is None or solved.uneven is None:
        return
    uneven, names = solved.uneven, solved.attributes["_coef_names_"]
    matters = uneven.suspect & (is_misled or not solved.fit.converged)
    j = np.lexsort([uneven.pvalue, ~matters])[0]
    pvalue = min(float(uneven.pvalue[j]) * len(names), 1)
    yield Departure("visit_times", []), Finding(names[j], pvalue, float(matters[j]))


def _rates(fitted: Model) -> list[Rate]:
    if fitted._facts().has_deaths:
        parts = fitted._coefficients().parts
        return [Rate(place, part, str(part)) for place, part in enumerate(parts)]
    return Rate.of_graph(fitted._graph()) if has_states(fitted) else [Rate(0, None, "overall")]


def _units(fitted: Model, X: Any, weight: Floats) -> tuple[Floats, Units]:
    """The weights as the fit took them, and what is independent."""
    settings = fitted._settings()
    copies = np.ones(len(weight)) if settings.method.is_sampled else weight
    return settings.scale_weights(weight), Units(row_clusters(fitted._facts().encoding, X), copies)


def _departures(
    fitted: Model, evidence: Evidence, X: Any, y: Target, parameters: dict[str, object]
) -> list[Departure]:
    """All but those of the baselines' forms."""
    window, encoding = follow_up(fitted._read_target(y)), fitted._facts().encoding
    refuse_selected_clusters(fitted, window[0])
    covariates, table = fitted._read_covariates(X, len(y), window)[1], fitted._coefficients()
    # With one event, a frailty shows only through the form of the model that could have it.
    if not has_states(fitted) and ("frailty" not in parameters or parameters["frailty"]):
        evidence = replace(evidence, frailty=None)
    departures = [*evidence.others, *of_histories(evidence, _rates(fitted))]
    for rate in _rates(fitted):
        own = table.transition == rate.place
        places = table.entries[own] % max(covariates.Z.shape[1], 1)
        coef = dict(zip(places.tolist(), np.nan_to_num(table.values[own]), strict=True))
        departures += Effects(evidence, rate, covariates, encoding, coef).departures()
    return departures


def _doubts_graph(rows: _Rows, evidence: Evidence, solved: Solved) -> bool:
    if not any(own.check == "missing_transition" for own in evidence.others):
        return False
    pvalues = [found.pvalue for own, found in rows if any(own is o for o in evidence.others)]
    return not solved.fit.converged or any(own * len(pvalues) < _SUSPECT for own in pvalues)


def _table(rows: _Rows, remedies: Remedies) -> pd.DataFrame:
    """Bonferroni's rule, with an equal share for each check, which its places share in turn."""
    n_places, table = Counter(departure.check for departure, _ in rows), []
    for departure, found in sorted(rows, key=lambda row: CHECKS.index(row[0].check)):
        pvalue = min(found.pvalue * len(n_places) * n_places[departure.check], 1.0)
        flagged = pvalue < _LEVEL and found.size > _MATTERS
        remedy = remedies.of(departure) if flagged else ""
        table.append((departure.check, found.where, pvalue, flagged, remedy))
    return _as_table(table)


def _as_table(rows: list[tuple[str, str, float, bool, str]]) -> pd.DataFrame:
    columns = {"check": str, "where": str, "p_value": float, "flagged": bool, "remedy": str}
    return pd.DataFrame(rows, columns=list(columns)).astype(columns)
