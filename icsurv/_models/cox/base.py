"""The fit of the hazard W'Λ(t) exp(Z'θ), of which Cox's is the case W = 1."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from icsurv._baselines.spans import own_spans
from icsurv._design.additive_columns import is_one_factor, learn_box
from icsurv._design.encoding import period_cuts
from icsurv._design.frequent_changes import check_step_with_changes
from icsurv._design.regression import Design, Sample, read_covariates, typical_covariates
from icsurv._design.small_strata import warn_of_small_strata
from icsurv._design.trajectories import Window
from icsurv._design.whitening import Penalty
from icsurv._estimators.baseline import interval_baseline
from icsurv._estimators.settings import control
from icsurv._estimators.solving import Solved, solve
from icsurv._predictions.episodes import AlongEpisodes
from icsurv._predictions.forecast import Forecast
from icsurv._predictions.held_out import learn_score_rule
from icsurv._predictions.multiplicative import Hazards
from icsurv._problems.interval import IntervalProblem
from icsurv._problems.pieces import choose_pieces
from icsurv._support.alerts import warn
from icsurv._support.parameters import check_option
from icsurv._targets.columns import listing
from icsurv._targets.episode_rows import follow_each_other
from icsurv._targets.interval import require_events
from icsurv._typing import Floats


def fit_hazards(model: Any, X: Any, sample: Sample, r: float = 0.0) -> Solved:
    require_events(sample.y)
    design, sample = Design.learn(model, X, sample).pooled(sample)
    y, weight = sample.y, sample.weight
    score_rule = learn_score_rule(y, weight)
    if r and len(early := design.changes_before_entry(sample)):
        warn(
            f"The trajectories of rows {listing(early)} change before their entry. Under a "
            "transformation the risk depends on the whole past, but the fit takes the values at "
            "entry to have held all along, so it is approximate. CoxPHIC needs no such assumption."
        )
    box, generators = learn_box(design.covariates, design.encoding, weight)
    whitening, covariates = design.whiten(weight, Penalty.of(model))

    exact = y["left"] == y["right"]
    kind = _choose_baseline(
        model.baseline, not exact.any() or is_one_factor(box, design.covariates)
    )
    knots, smoother = choose_pieces(
        model, kind, y, weight, weight.sum(), generators.n_curves, period_cuts(design.encoding)
    )
    if knots is None:
        check_step_with_changes(design.covariates, y, np.arange(len(y)))
    if whitening.names:
        warn_of_small_strata(y, weight, design.covariates.stratum, knots is None and not r)
    problem = IntervalProblem(
        y=y,
        weight=weight,
        density=exact,
        generators=generators,
        **covariates,
        **whitening.penalties,
        knots=knots,
        smoother=smoother,
        r=r,
        **control(model),
    )
    solved = solve(model, problem, whitening, design)
    model._keep(
        **solved.attributes,
        **interval_baseline(problem, solved.fit, design.n_strata, box["n_levels"]),
        baseline_=kind,
        knots_=knots,
        _box_=box,
        _centre_=whitening.centre,
        _entry_=design.earliest(y["entry"]),
        _repeats_=follow_each_other(y, design.cluster),
        _score_rule_=score_rule,
        _uncertainty_=solved.uncertainty(problem.layout, knots),
    )
    return solved


def forecast_hazards(
    model: Any, X: Any, n_rows: int = 1, alert: bool = True, window: Window | None = None
) -> Forecast:
    _, found = read_covariates(model, X, n_rows, window)
    each = Hazards.of_model(model, found, alert)
    curves = each if found.episodes is None else AlongEpisodes(each, found.episodes)
    spans = own_spans(model._spans_, each.generators)
    first = slice(None) if found.episodes is None else found.episodes.bounds[:-1]
    return Forecast.of_model(model, curves, spans[first], found.begins)


def _choose_baseline(kind: str, step_is_consistent: bool) -> str:
    check_option("baseline", kind, ("auto", "step", "sieve", "smooth"))
    if kind == "auto":
        return "step" if step_is_consistent else "sieve"
    if kind == "step" and not step_is_consistent:
        warn(
            "With exact times and an additive part that is more than one factor, the step "
            "baseline is inconsistent: its bias does not shrink with the sample size. "
            "Use baseline='sieve'."
        )
    return kind


class LinearRisk:
    """For a model whose risk is linear in its terms."""

    coef_: Floats

    def predict(self, X: Any = None) -> Floats:
        """Return the linear predictor Z'θ, which orders subjects within a stratum by risk.

        A trajectory counts by its value at entry, and a coefficient in `time_effects` by its mean
        over the training events.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features)
            Covariates.

        Returns
        -------
        risk : ndarray of shape (n_samples,)
        """
        check_is_fitted(self)
        return typical_covariates(self, X, from_zero=True).Z @ self.coef_
