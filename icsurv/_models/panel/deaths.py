"""What a fit of counts keeps of the deaths, and what it predicts with them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypedDict

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from icsurv._baselines.curves import Baseline, change_points
from icsurv._baselines.spans import Spans, own_spans, spans_of
from icsurv._design.additive_columns import curve_names
from icsurv._design.covariates import Covariates
from icsurv._design.encoding import stratum_names
from icsurv._design.regression import follow_up
from icsurv._design.trajectories import Window
from icsurv._estimators.baseline import WithRegressionFunctions
from icsurv._estimators.baseline_parameters import increments_part
from icsurv._estimators.coefficients import Coefficients
from icsurv._estimators.frailty import FrailCurves
from icsurv._estimators.protocol import Facts
from icsurv._estimators.solving import Solved
from icsurv._inference.record import Attributes, Part
from icsurv._likelihoods.frailty_laws import NO_FRAILTY, Law
from icsurv._models.panel.joint_problem import JointProblem
from icsurv._predictions.cautions import Covariance
from icsurv._predictions.curves import Conditional, Curves
from icsurv._predictions.episodes import AlongEpisodes
from icsurv._predictions.frailty import Mixed
from icsurv._predictions.held_out import ScoreRule, held_out_given, learn_score_rule
from icsurv._predictions.increments import Uncertainty
from icsurv._predictions.multiplicative import Hazards
from icsurv._predictions.observed import Observed
from icsurv._predictions.until_death import Dying, Mortality, UntilDeath
from icsurv._targets.columns import check_lengths
from icsurv._targets.panel_rows import Panel
from icsurv._typing import Floats, Ints, Target

PARTS = ("events", "death")


class FittedDeath(TypedDict):
    """The curves of death, as a fit keeps those of the counts. Part of the pickle format.

    `covariance` is that of the coefficients of both. The fit's joint covariance has those, the
    increments of the counts, those of death, and any power and σ.
    """

    baseline: Baseline
    knots: Floats
    uncertainty: Uncertainty | None
    spans: Spans
    score_rule: ScoreRule
    covariance: Floats


def death_attributes(
    problem: JointProblem, solved: Solved, n_strata: int, n_levels: list[int]
) -> Attributes:
    """They take the place of those in which the two parts are together."""
    found, p = solved.attributes, problem.Z.shape[-1] // 2
    # With the power among the coefficients, it comes before the increments and not with σ.
    basis = solved.variance.whitening.basis[: 2 * p + (problem.frailty is not None)]
    both = replace(solved, basis=basis).uncertainty(problem.layout, problem.knots)
    joint, of_counts, of_deaths = both["_joint_covariance_"], None, None
    if joint is not None:
        of_counts, of_deaths = _split(both["_uncertainty_"], problem.generators.n_curves)
        if problem.frailty is not None:
            order = np.insert(np.delete(np.arange(len(joint)), 2 * p), -1, 2 * p)
            joint = joint[np.ix_(order, order)]
    lifetimes = problem.panel.lifetimes()
    return {
        "coef_": found["coef_"][:p],
        "standard_errors_": found["standard_errors_"][:p],
        "covariance_": found["covariance_"][:p, :p],
        "death_coef_": found["coef_"][p:],
        "_coef_names_": found["_coef_names_"][:p],
        "_joint_covariance_": joint,
        "_uncertainty_": of_counts,
        "_death_": FittedDeath(
            baseline=problem.death_baseline(solved.fit, n_strata, n_levels),
            knots=problem.smoother.splines[1].kept_knots
            if problem.smoother
            else problem.death_knots,
            uncertainty=of_deaths,
            spans=spans_of(lifetimes, problem.weight, problem.generators),
            score_rule=learn_score_rule(lifetimes, problem.weight),
            covariance=found["covariance_"],
        ),
    }


def _split(both: Uncertainty, n_curves: int) -> list[Uncertainty]:
    part, curve = np.divmod(both["curve"], n_curves)
    return [
        Uncertainty(curve=curve[own], lower=both["lower"][own], upper=both["upper"][own])
        for own in (part == 0, part == 1)
    ]


class WithDeaths(WithRegressionFunctions, FrailCurves):
    """A fit to a target without deaths has no `_death_`, and is as if this class were not there."""

    _death_: FittedDeath | None = None

    def _facts(self) -> Facts:
        return replace(super()._facts(), has_deaths=self._death_ is not None)

    def _sieve(self, transition: int = 0) -> Floats:
        return self._death_["knots"] if self._death_ and transition else self.knots_

    def _coefficients(self) -> Coefficients:
        table = super()._coefficients()
        if self._death_ is None:
            return table
        covariance, p = self._death_["covariance"], len(self.coef_)
        labels, groups = (
            pd.MultiIndex.from_product([PARTS, own], names=["part", "covariate"])
            for own in (table.labels, table.groups)
        )
        return replace(
            table,
            effect="ratio",
            labels=labels,
            groups=groups,
            places=np.arange(2 * p),
            entries=np.arange(2 * p),
            values=np.append(self.coef_, self.death_coef_),
            errors=np.sqrt(covariance.diagonal().clip(0)),
            transition=np.arange(2).repeat(p),
            covariance=lambda: covariance,
            note=", ".join(filter(None, ["of rates, or of hazards of death", table.note])),
            parts=PARTS,
        )

    def _parts(self) -> list[Part]:
        first, *others = super()._parts()
        if self._death_ is None:
            return [first, *others]

        def attributes(both: Floats) -> Attributes:
            return dict(zip(["coef_", "death_coef_"], np.split(both, 2), strict=True))

        return [Part(np.append(self.coef_, self.death_coef_), first.blocks, attributes), *others]

    def _curve_parts(self) -> list[Part]:
        if (death := self._death_) is None:
            return super()._curve_parts()
        assert death["uncertainty"] is not None
        curves, n_levels = curve_names(self._box_, self._encoding_), self._box_["n_levels"]
        places = [
            ", ".join(filter(None, ["death", stratum, curve]))
            for stratum in stratum_names(self._encoding_)
            for curve in curves
        ]
        for_counts, for_deaths = (np.kron(own, self._centre_) for own in np.eye(2))
        deaths = increments_part(
            death["baseline"], death["uncertainty"], places, for_deaths, n_levels, self._is_smooth
        )

        def attributes(increments: Floats) -> Attributes:
            return {"_death_": {**death, "baseline": deaths.attributes(increments)["_baseline_"]}}

        return [
            self._increments(curves, for_counts, n_levels),
            replace(deaths, attributes=attributes),
        ]

    @property
    def _is_smooth(self) -> bool:
        return self._baseline_kind() == "smooth"

    def _covariance_of_parts(self) -> Covariance:
        return super()._curve_covariance()

    def _curve_covariance(self) -> Covariance:
        joint = self._covariance_of_parts()
        if self._death_ is None or not isinstance(joint, np.ndarray):
            return joint
        kept = self._places()[0] if self._frailty_ is None else np.append(self._places()[0], -1)
        return joint[np.ix_(kept, kept)]

    def _places(self) -> list[Ints]:
        """In the joint covariance: those of the parameters of the counts, and of death."""
        assert self._death_ is not None
        assert self._death_["uncertainty"] is not None
        sizes = [len(own["curve"]) for own in (self._uncertainty_, self._death_["uncertainty"])]
        part = np.repeat([0, 1, 0, 1], [len(self.coef_)] * 2 + sizes)
        return [np.flatnonzero(part == 0), np.flatnonzero(part == 1)]

    def _covariance_with_deaths(self, parts: slice) -> Covariance:
        """Of the parameters of some of the two parts, and then any power and σ."""
        joint = self._covariance_of_parts()
        if not isinstance(joint, np.ndarray):
            return joint
        kept = np.concatenate([*self._places()[parts], np.arange(-2 * bool(self._frailty_), 0)])
        return joint[np.ix_(kept, kept)]

    def _joint_law(self) -> Law:
        return NO_FRAILTY if self._frailty_ is None else self._law()

    def _counts(self, found: Covariates) -> Curves:
        """The mean counts at a frailty of 1. Those of a step rise over the jumps' intervals.

        Its events came before each jump, when more were alive.
        """
        each = replace(self._hazards(found, alert=False), baseline=_as_ramps(self._baseline_))
        return _along(each, found)

    def _deaths(self, found: Covariates) -> Curves:
        """The cumulative hazards at a frailty of 1."""
        assert self._death_ is not None
        death = self._death_
        hazards = replace(
            self._hazards(found, alert=False),
            baseline=death["baseline"],
            coef=self.death_coef_,
            uncertainty=death["uncertainty"],
        )
        return _along(hazards, found)

    def _mortality(
        self, X: Any, n_rows: int = 1, start: ArrayLike | None = None, history: Target | None = None
    ) -> Mortality:
        assert self._death_ is not None
        panel = None if history is None else self._read_target(history)
        forecast, found = self._forecast(X, n_rows), self._read_covariates(X, n_rows)[1]
        if panel is not None:
            check_lengths(X=forecast.curves, history=panel)
        forecast = forecast.given(start if panel is None else panel.end)
        each, death, law = self._hazards(found, alert=False), self._death_, self._joint_law()
        knots = np.concatenate(
            [death["knots"], self.unique_times_, _formula_mesh(death["baseline"])]
            + [table["lower"].ravel() for table in self._baseline_["strata"]]
        )
        deaths, first = self._deaths(found), forecast.first
        counts = UntilDeath(self._counts(found), deaths, np.unique(knots), law, first)
        hazards: Curves = Conditional(Dying(deaths, law) if self._frailty_ else deaths, first)
        if panel is not None:
            frailty, chances = self._frailty_after(X, panel)
            counts = replace(counts, known=(frailty.T, (chances * ~panel.died).T))
            hazards = Mixed(Conditional(deaths, first), law.on_hazard(frailty), chances, False)
        changes = change_points(death["baseline"], death["knots"])
        rows = slice(None) if found.episodes is None else found.episodes.bounds[:-1]
        observed = Observed(own_spans(death["spans"], each.generators)[rows], changes[-1])
        return Mortality(
            replace(forecast, curves=counts, covariance=self._covariance_with_deaths(slice(2))),
            replace(
                forecast,
                curves=hazards,
                changes=changes,
                observed=observed,
                covariance=self._covariance_with_deaths(slice(1, 2)),
                step=False,
                start=first,
            ),
            np.zeros(len(deaths), dtype=bool) if panel is None else panel.died,
        )

    def _frailty_after(self, X: Any, panel: Panel) -> tuple[Floats, Floats]:
        """By node and subject: a frailty, and its chance given the history."""
        if self._frailty_ is None:
            return np.ones((1, len(panel))), np.ones((1, len(panel)))
        return self._posterior(X, panel, np.ones(len(panel)), held_out=False).of_rows()

    def _frailty_at_visits(self, X: Any, panel: Panel, window: Window) -> Floats:
        if self._death_ is None or self._frailty_ is None:
            return super()._frailty_at_visits(X, panel, window)
        deaths, law = self._deaths(self._read_covariates(X, len(panel), window)[1]), self._law()
        (frailty, _), found = law.nodes(), np.empty(len(panel.time))
        # A count that was taken at death is of one who was frail enough to die just then.
        tilts, is_at_death = np.array([0 * frailty + 1, law.on_hazard(frailty)]), panel.is_at_death
        for rows, some in deaths.take(panel.subject).batches(len(frailty)):
            chances = law.among_survivors(some.at(panel.time[rows, None])[:, 0])[0]
            chances = chances * tilts[is_at_death[rows].astype(np.intp)]
            found[rows] = chances @ frailty / chances.sum(axis=1)
        return found / law.mean

    def _death_terms(
        self, X: Any, panel: Panel, held_out: bool
    ) -> tuple[Callable[[Floats], Floats], Floats]:
        """Each subject's log-likelihood of death given its frailty, and its hazard before entry."""
        if self._death_ is None:
            return np.zeros_like, np.zeros(len(panel))
        if held_out and panel.deaths is None:
            raise ValueError(
                "The fit models death, so it can score only a target that records deaths. Build y "
                "with PanelCounts.from_visits(death=...)."
            )
        deaths = self._deaths(self._read_covariates(X, len(panel), follow_up(panel))[1])
        on_hazard = self._joint_law().on_hazard
        before, by_end = deaths.at(np.column_stack([panel.start, panel.end])).T
        if held_out:
            rule = self._death_["score_rule"]
            given = held_out_given(deaths.smoothed_between, panel.lifetimes(), rule)
            return lambda frailty: given(on_hazard(frailty)), before

        def terms(frailty: Floats) -> Floats:
            factor = on_hazard(frailty)
            return panel.died * np.log(factor) - factor * (by_end - before)

        return terms, before


def _formula_mesh(baseline: Baseline) -> Floats:
    """Times between which any formula is all but straight, from near the start to far ahead."""
    if "formula" not in baseline:
        return np.empty(0)
    shares = np.geomspace(1e-6, 0.01, 30), np.linspace(0.01, 1, 100), np.geomspace(1, 1e4, 600)
    return baseline["start"] + (baseline["stop"] - baseline["start"]) * np.concatenate(shares)


def _along(hazards: Hazards, found: Covariates) -> Curves:
    return hazards if found.episodes is None else AlongEpisodes(hazards, found.episodes)


def _as_ramps(baseline: Baseline) -> Baseline:
    """A step with each jump spread evenly over its interval. It stays level after the last."""
    if baseline["sieve"]:
        return baseline
    return Baseline(strata=baseline["strata"], sieve=True, start=baseline["start"], stop=np.inf)
