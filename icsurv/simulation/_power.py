"""What a planned study would show, by simulating it many times."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from joblib import delayed
from numpy.typing import ArrayLike
from scipy.special import ndtri
from sklearn.base import BaseEstimator, clone
from sklearn.utils import _safe_indexing

from icsurv._estimators.gate import has_states, require_model
from icsurv._estimators.protocol import Can, Model
from icsurv._inference.workers import Workers
from icsurv._support.alerts import Finding, pass_on, recording, warn
from icsurv._support.catalogue import CLASS_OF
from icsurv._support.levels import notes_level
from icsurv._support.parameters import check_count, check_number
from icsurv._support.resources import TooLargeError, frugal, require_memory
from icsurv._support.wrappers import unfitted_core, unwrap
from icsurv._targets.order import same_order
from icsurv._typing import Floats
from icsurv.exceptions import ConvergenceWarning
from icsurv.simulation._reading import check_analysis, needs_exact_times, read_table
from icsurv.simulation._schedule import Visits, read_visits
from icsurv.simulation._simulate import Seed, count_subjects, draw_table, draws_counts, generator
from icsurv.simulation._truths import true_effects
from icsurv.stats._table_input import State

# The share of failed fits that draws a warning, and that of fits whose own warning is passed on.
_MANY_FAILURES, _MANY_WARNINGS = 0.05, 0.25
# The first counts as a failure, and the second is about predictions.
_NOT_PASSED_ON = ("no_single_maximum", "other_first_state")
# What a replicate holds until the end, in floats, and the columns of its table.
_REPLICATE_SIZE, _N_COLUMNS = 1000, 5


@same_order
@notes_level
def power(
    model: BaseEstimator,
    X: Any,
    visits: Visits | Callable[[np.random.Generator], Visits],
    *,
    start: ArrayLike | None = None,
    state: State = None,
    estimator: BaseEstimator | None = None,
    n_replicates: int = 500,
    level: float = 0.95,
    n_jobs: int | None = None,
    random_state: Seed = None,
) -> pd.DataFrame:
    """Simulate a study many times, analyse each, and tabulate how well every effect is found.

    Parameters
    ----------
    model : fitted estimator, Pipeline or search
        The truth, from data or from `assume`.
    X : array-like or DataFrame of shape (n_samples, n_features)
        The subjects of the study, who are the same in every replicate.
    visits : array-like, or function
        As in `simulate`. A function gets a NumPy ``Generator`` and returns the visits of one
        replicate, with NaN for those lost to dropout. A regression of repeated events sees each of
        them up to the last visit.
    start, state
        When and in which state the subjects enter, as in `simulate`. By default they all enter at
        the model's earliest entry. On the age scale, give each its age at entry.
    estimator : estimator, Pipeline or search, optional
        The planned analysis. By default it is the model's own, with any transformers and the
        choice of any search held as they are. A model of one event can analyse two states, and
        `IllnessDeathSieve` three; they take the first positive test for the event.
    n_replicates : int, default=500
        The standard error of a share is at most ``0.5 / sqrt(n_replicates)``, or 0.022.
    level : float, default=0.95
        Of the Wald intervals. The two-sided tests have the size ``1 - level``.
    n_jobs : int, optional
        Processes for the replicates. The result does not depend on it.
    random_state : int, RandomState or Generator, optional

    Returns
    -------
    table : DataFrame
        A row for each of the analysis' ``summary``, on the scale of its ``coef``.

        - ``power``: the share of all replicates whose interval leaves out 0. For an effect of 0,
          it is the rate of false findings.
        - ``bias``, ``sd``: the mean error of the estimates, and their standard deviation.
        - ``mean_standard_error``: what the fits themselves take that deviation to be.
        - ``coverage``: the share of the intervals that hold the true value.
        - ``failed``: the share of fits that were refused, did not converge or gave no standard
          error. They count against the power, and are left out of the other columns.

        Bias and coverage are NaN where the model has no such coefficient, as when it has hazard
        ratios and the analysis has time ratios, or an `estimator` transforms the columns.

    Examples
    --------
    >>> import pandas as pd
    >>> from icsurv import MultiStateIC, simulation
    >>> X = pd.DataFrame({"treated": [0, 1] * 200})
    >>> move = ("well", "ill")
    >>> model = simulation.assume(
    ...     MultiStateIC(), X, rates={move: 0.3}, hazard_ratios={move: {"treated": 0.4}}
    ... )
    >>> table = simulation.power(model, X, [1, 2, 3], n_replicates=20, random_state=0)
    >>> table[["power", "failed"]]
                           power  failed
    transition  covariate
    (well, ill) treated      1.0     0.0
    """
    inner, rows = unwrap(model, X)
    truth = require_model(inner, "power")
    check_count("n_replicates", n_replicates, 2)
    check_number("level", level, below=1)
    require_memory(n_replicates * _REPLICATE_SIZE, "This study", "Use fewer replicates.")
    if visits is None:
        raise ValueError("power needs visits. Give their times, or a function that draws them.")
    planned = clone(inner if estimator is None else estimator)
    core = unfitted_core(planned)
    analysis = require_model(core, "power", Can.STANDARD_ERRORS, fitted=False)
    check_analysis(truth, analysis)
    if Can.A_CHOICE_OF_GRAPH in analysis._traits.can and core.get_params()["graph"] is None:
        graph = truth._graph()
        core.set_params(
            graph=[(graph.states[a], graph.states[b]) for a, b in graph.pairs if a != b]
        )
    _refuse_without_errors(analysis)
    _warn_of_independence(truth)
    study = _Study(
        truth, rows, visits, planned, analysis, rows if estimator is None else X, start, state
    )
    seeds = generator(random_state).integers(2**63, size=n_replicates)
    with Workers(n_jobs, verbose=0) as workers:
        replicates = workers.run("power", (delayed(study.run)(seed) for seed in seeds))
    table = _tabulate(replicates, level)
    _pass_on_warnings(replicates, table["failed"].max())
    return table


@dataclass(frozen=True)
class _Replicate:
    """The warnings of the simulation and of the fit, and the `effects` or else why it `failed`."""

    of_simulation: list[Finding]
    of_fit: list[Finding]
    effects: pd.DataFrame | None = None
    failed: str | None = None


@dataclass(frozen=True)
class _Study:
    """The `truth` takes the `rows`. The `planned` estimator takes X, and has `analysis` inside."""

    truth: Model
    rows: Any
    visits: Visits | Callable[[np.random.Generator], Visits]
    planned: BaseEstimator
    analysis: Model
    X: Any
    start: ArrayLike | None
    state: State

    def _draw(self, rng: np.random.Generator) -> pd.DataFrame:
        visits = read_visits(self.visits(rng) if callable(self.visits) else self.visits)
        if visits is None:
            raise ValueError("The function in visits returned None. Make it return the times.")
        if self.start is None:
            _warn_of_staggered_visits(visits)
        shape = count_subjects(self.rows, visits), _N_COLUMNS
        if needs_exact_times(self.truth, self.analysis):
            until = np.fmax.reduce(visits, axis=-1, initial=0)
            return draw_table(
                self.truth, self.rows, None, rng, shape, until, self.start, self.state
            )
        return draw_table(self.truth, self.rows, visits, rng, shape, None, self.start, self.state)

    def run(self, seed: int) -> _Replicate:
        with frugal(), recording(withhold=True) as of_simulation:
            table = self._draw(np.random.default_rng(seed))
        with recording(withhold=True) as of_fit:
            try:
                subject, y = read_table(table, self.truth, self.analysis)
                X = None if self.X is None else _safe_indexing(self.X, subject)
                fitted = clone(self.planned).fit(X, y)
            except TooLargeError:
                raise
            except ValueError as error:  # as when a small study has no event
                return _Replicate(of_simulation, [], failed=str(error))
        # A fit of states says itself which effects such a fault spoils, by their NaN.
        spared = {"failed_refits", *["no_single_maximum"] * has_states(self.analysis)}
        for code, text in of_fit:
            if CLASS_OF[code] is ConvergenceWarning and code not in spared:
                return _Replicate(of_simulation, [], failed=text)
        inner, columns = unwrap(fitted, X)
        model = require_model(inner, "power")
        found = model._coefficients()
        effects = pd.DataFrame({"coef": found.values, "error": found.errors}, found.labels)
        are_same_columns = columns is X and self.X is self.rows
        effects["truth"] = true_effects(self.truth, model, found) if are_same_columns else np.nan
        return _Replicate(of_simulation, of_fit, effects)


def _refuse_without_errors(analysis: Model) -> None:
    settings = analysis._settings()
    if settings.method.variance is None or (settings.penalty.alpha and settings.penalty.l1_ratio):
        raise ValueError(
            "power needs an analysis with standard errors, which a lasso and variance=None do not "
            "give. Pass an estimator with l1_ratio=0 and variance='analytic'."
        )


def _warn_of_staggered_visits(visits: Floats) -> None:
    """The first visits are spread more widely than a typical subject's own visits."""
    if visits.ndim == 1:
        return
    first, last = np.fmin.reduce(visits, axis=1), np.fmax.reduce(visits, axis=1)
    followed = last > first
    if followed.mean() > 0.5 and np.nanstd(first) > np.median((last - first)[followed]) / 2:
        warn(
            "missing_entry",
            "The subjects' visits begin at very different times, but all are taken to be followed "
            "from the model's earliest entry, which overstates the power if they are not. Give "
            "each its own start, and its state then. If they do enter together, pass that time.",
        )


def _warn_of_independence(truth: Model) -> None:
    roles = truth._settings().roles
    if roles.frailty is None and (draws_counts(truth) or truth._facts().encoding["cluster"]):
        what = "a subject's events" if draws_counts(truth) else "the subjects of a cluster"
        warn(
            "unclustered_repeats",
            f"The model has no frailty, so {what} are simulated as independent. If they are not, "
            "the study will be less precise than this table says. Simulate from a fit with "
            "frailty='gamma'.",
        )


def _tabulate(replicates: list[_Replicate], level: float) -> pd.DataFrame:
    fits = [own.effects for own in replicates if own.effects is not None]
    if not fits:
        raise ValueError(f"The analysis failed in every replicate. First: {replicates[0].failed}")
    found = pd.concat(fits)
    if found.empty:
        raise ValueError(
            "The analysis has no effects to test. Give X a column, such as the arm. For any other "
            "quantity, call simulate in a loop."
        )
    is_usable = np.isfinite(found["coef"]) & np.isfinite(found["error"])
    coef, error = found["coef"].where(is_usable), found["error"].where(is_usable)
    miss, reach = coef - found["truth"], ndtri((1 + level) / 2) * error
    each = {
        "significant": coef.abs() > reach,
        "coef": coef,
        "miss": miss,
        "error": error,
        "covered": (miss.abs() <= reach).astype(float).where(miss.notna()),
    }
    by_effect = pd.DataFrame(each).groupby(level=list(range(found.index.nlevels)), sort=False)
    return pd.DataFrame(
        {
            "power": by_effect["significant"].sum() / len(replicates),
            "bias": by_effect["miss"].mean(),
            "sd": by_effect["coef"].std(),
            "mean_standard_error": by_effect["error"].mean(),
            "coverage": by_effect["covered"].mean(),
            "failed": 1 - by_effect["coef"].count() / len(replicates),
        }
    )


def _pass_on_warnings(replicates: list[_Replicate], failed: float) -> None:
    """One of each code: all from the simulation, and those that many fits gave."""
    texts = dict(finding for own in replicates for finding in own.of_simulation)
    of_fits = dict(finding for own in replicates for finding in own.of_fit)
    for code, count in Counter(code for own in replicates for code in dict(own.of_fit)).items():
        if count > _MANY_WARNINGS * len(replicates) and code not in _NOT_PASSED_ON:
            texts.setdefault(code, f"{count} of {len(replicates)} fits warned: {of_fits[code]}")
    for code, text in texts.items():
        pass_on(code, text)
    if failed > _MANY_FAILURES:
        reasons = [own.failed or dict(own.of_fit).get("no_single_maximum") for own in replicates]
        reason = next((f" One said: {own}" for own in reasons if own), "")
        warn(
            "failed_refits",
            f"Up to {failed:.0%} of the fits failed for an effect. They count against the power, "
            f"and the other columns describe only the rest.{reason}",
        )
