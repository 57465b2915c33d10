"""The models of the grid, each with a law under which it is right."""

from dataclasses import dataclass

from sksurv.linear_model import CoxPHSurvivalAnalysis

import icsurv as ic
from benchmarks.truths.designs import DESIGNS
from benchmarks.truths.graphs import ONE_EVENT, RECOVERY
from benchmarks.truths.laws import SCALE

THREE_STATES = [(0, 1), (0, 2), (1, 2)]
# Delays have no visits to vary. A cure needs long follow-up in every stratum. A frailty's
# cluster needs one weight, unlike the survey's, and in a multi-state model one time of entry.
_FOR_DELAYS = ["Continuous visits", "Exact times"]
_FOR_MIXTURES = [
    *_FOR_DELAYS,
    "A jittered schedule",
    "Dropout that differs by arm",
]
# The rate of death after progression is constant, so either formula fits it.
_FORMULAS = {"01": "weibull", "02": "weibull", "12": "gompertz"}
_LATE = "Late entry to a mixture"
_STRATA, _SURVEY = "Strata with unequal follow-up", "A clustered, weighted survey"
_OF_ALL = {
    "curves",
    "quantiles",
    "restricted_mean",
    "hazards",
    "contrasts",
    "effects",
    "risk_scores",
    "bands",
    "values",
    "any_function",
    "draws",
    "risk_ratios",
}
OF_DELAYS = _OF_ALL | {
    "tests_of_no_effect",
    "shapes",
    "curves_past_the_data",
    "early_middle_and_late_delays",
    "simulated_survival",
    "diagnosis",
}
OF_FRAILTIES = _OF_ALL | {
    "mean_counts",
    "concordance",
    "observed_expected",
    "forest",
    "effects_on_moves",
    "frailty_variance",
    "own_frailties",
    "frailty_of_moves",
    "after_a_frail_history",
    "diagnosis",
    "diagnosis_of_moves",
}
OF_DEATHS = OF_FRAILTIES - {"after_a_frail_history", "values"} | {
    "residuals",
    "frailty_power",
    "mean_until_death",
    "contrasts_until_death",
}
# The truths of the others take a process to be Markov.
OF_RELAPSES = {
    "effects_on_moves",
    "tests_of_no_effect_on_moves",
    "occupancy",
    "endpoints",
    "contrasts_of_states",
    "bands_of_states",
    "brier_of_death",
    "shares_of_states",
    "diagnosis_of_moves",
    "life_expectancies",
    "rates_in_a_stay",
    "values_of_relapses",
    "after_an_unseen_relapse",
}


@dataclass(frozen=True)
class Model:
    """With no `estimator`, the cell asks the functions that take only a target and groups.

    One that is `alone` has no covariates, and is fitted to the control arm. A `mixture` names a
    `MixedLaw`, and with `delays` the sample is of the events that came by a deadline. Their
    origins grow more common at the rate `growth`. With `deaths`, counts end in them. A model that
    is slow has only a `share` of the grid's large sample.
    """

    estimator: object
    law: str
    alone: bool = False
    mixture: str = ""
    delays: bool = False
    growth: float = 0.0
    deaths: bool = False
    share: float = 1.0

    @property
    def parameters(self):
        return {} if self.estimator is None else self.estimator.get_params(deep=False)

    @property
    def is_step(self):
        if isinstance(self.estimator, ic.Turnbull | ic.impute.Imputed):
            return True
        return self.parameters.get("baseline") == "step"

    @property
    def is_multi_state(self):
        return self.parameters.get("graph") is not None

    @property
    def has_graph(self):
        return self.law in ("recovery", "changing recovery", "relapses", "hidden")

    @property
    def has_frailty(self):
        return bool(self.parameters.get("frailty"))

    def is_asked(self, question):
        """The truths of the other questions take subjects to be independent, or not truncated."""
        if self.law == "relapses":
            return question in OF_RELAPSES
        if self.deaths:
            return question in OF_DEATHS
        if self.has_frailty:
            return question in OF_FRAILTIES
        return not self.delays or question in OF_DELAYS

    @property
    def has_errors(self):
        return "variance" in self.parameters and not self.alone

    def may_speak(self, design):
        """Whether the design leaves the data silent on something that the whole fit rests on."""
        if design.origin:  # few are at risk at first, and nobody is followed long after progressing
            return self.is_step or self.parameters.get("clock") == "reset"
        if design.uneven:
            return self.is_step and not self.alone
        is_additive = isinstance(self.estimator, ic.AdditiveHazardsIC)
        is_pieced = self.law == "states" and self.parameters.get("baseline") == "sieve"
        return design.blind and (is_additive or is_pieced)

    def suits(self, design):
        """Whether the design keeps to the model's assumptions, and the model can be told of it."""
        if self.mixture:
            names = [
                *_FOR_MIXTURES,
                *[_LATE] * (not self.has_graph),
                *[_STRATA] * (self.mixture != "cure"),
                *[_SURVEY] * (not self.has_frailty),
            ]
            return design in [DESIGNS[name] for name in (_FOR_DELAYS if self.delays else names)]
        if design.for_mixtures:
            return False
        if design.hidden or self.law == "hidden":
            return bool(design.hidden) and self.law == "hidden"
        follows = {"weibull": design.is_weibull, "gompertz": design.is_gompertz}
        kind = self.parameters.get("baseline")
        if not follows.get(kind.get("01") if isinstance(kind, dict) else kind, True):
            return False
        if self.law == "relapses" and design.entry[1]:  # who enter part of the way through a stay
            return False
        if self.has_graph:  # one visit cannot show a recovery, and these laws have fixed effects
            return not (design.has_one_visit or design.exposure or design.cut)
        if self.estimator is None:
            return True
        if isinstance(self.estimator, ic.impute.Imputed):
            return design.exact  # anywhere else it is meant to show a bias
        if isinstance(self.estimator, ic.ParametricIC) and not design.is_weibull:
            return False
        if self.alone:
            return not (design.is_survey or (self.law == "counts" and design.origin))
        fixed = isinstance(self.estimator, ic.ParametricIC | ic.CoxnetIC | ic.GradientBoostingIC)
        return design.options.keys() <= self.parameters.keys() and not (design.exposure and fixed)


MODELS = {
    "Turnbull": Model(ic.Turnbull(), "hazards", alone=True),
    "Cox, step": Model(ic.CoxPHIC(), "hazards"),
    "Cox, sieve": Model(ic.CoxPHIC(baseline="sieve"), "hazards"),
    "Cox, smooth": Model(ic.CoxPHIC(baseline="smooth"), "hazards"),
    "Cox, Weibull": Model(ic.CoxPHIC(baseline="weibull"), "hazards"),
    "Cox, Gompertz": Model(ic.CoxPHIC(baseline="gompertz"), "hazards"),
    "Cox-Aalen": Model(ic.CoxAalenIC(additive="arm", baseline="smooth"), "hazards"),
    "Proportional odds": Model(ic.TransformationIC(baseline="smooth"), "odds"),
    "Weibull": Model(ic.ParametricIC(), "hazards"),
    "Additive hazards": Model(ic.AdditiveHazardsIC(), "additive"),
    "Lasso": Model(ic.CoxnetIC(n_alphas=8, cv=3), "hazards"),
    "Boosting": Model(ic.GradientBoostingIC(learning_rate=0.2, max_leaf_nodes=2), "hazards"),
    "Lasso, states": Model(ic.CoxnetIC(n_alphas=5, cv=2, graph=THREE_STATES), "states"),
    "Boosting, states": Model(
        ic.GradientBoostingIC(
            THREE_STATES, learning_rate=0.2, max_leaf_nodes=2, n_iter_no_change=5
        ),
        "states",
    ),
    "Imputed": Model(ic.impute.Imputed(CoxPHSurvivalAnalysis()), "hazards"),
    "Illness-death, sieve": Model(ic.IllnessDeathSieve(), "states"),
    "Illness-death, smooth": Model(ic.IllnessDeathSieve(baseline="smooth"), "states"),
    "Illness-death, reset": Model(ic.IllnessDeathSieve(clock="reset"), "states"),
    "Illness-death, formulas": Model(ic.IllnessDeathSieve(baseline=_FORMULAS), "states"),
    "Multi-state, smooth": Model(ic.MultiStateIC(THREE_STATES, baseline="smooth"), "states"),
    "Multi-state, mixed": Model(
        ic.MultiStateIC(THREE_STATES, baseline={(0, 1): "smooth", (0, 2): "smooth"}), "states"
    ),
    "Multi-state, recovery": Model(ic.MultiStateIC(RECOVERY.pairs), "recovery"),
    "Multi-state, smooth recovery": Model(
        ic.MultiStateIC(RECOVERY.pairs, baseline="smooth"), "changing recovery"
    ),
    "Multi-state, Weibull recovery": Model(
        ic.MultiStateIC(RECOVERY.pairs, baseline="weibull"), "changing recovery"
    ),
    "Multi-state, Gompertz recovery": Model(
        ic.MultiStateIC(RECOVERY.pairs, baseline="gompertz"), "changing recovery"
    ),
    "Multi-state, reset": Model(
        ic.MultiStateIC(RECOVERY.pairs, baseline="weibull", clock="reset"), "relapses", share=1 / 8
    ),
    "Multi-state, hidden": Model(ic.MultiStateIC(ONE_EVENT.pairs), "hidden"),
    "Multi-state, smooth hidden": Model(
        ic.MultiStateIC(ONE_EVENT.pairs, baseline="smooth"), "hidden"
    ),
    "Panel, step": Model(ic.PanelCountMean(), "counts"),
    "Panel, smooth": Model(ic.PanelCountMean(baseline="smooth"), "counts"),
    "Panel, isotonic": Model(ic.PanelCountMean(method="pseudo"), "counts", alone=True),
    "Mixture: Cox, gamma frailty": Model(
        ic.CoxPHIC(baseline="sieve", frailty="gamma", cluster="village"), "hazards", mixture="gamma"
    ),
    "Mixture: Weibull, log-normal frailty": Model(
        ic.ParametricIC(frailty="lognormal", cluster="village"), "hazards", mixture="lognormal"
    ),
    "Mixture: panel, gamma frailty": Model(
        ic.PanelCountMean(baseline="smooth", frailty="gamma", cluster="village"),
        "counts",
        mixture="gamma",
    ),
    "Mixture: counts and death": Model(
        ic.PanelCountMean(baseline="smooth", frailty="gamma"),
        "counts",
        mixture="gamma",
        deaths=True,
    ),
    "Mixture: multi-state, gamma frailty": Model(
        ic.MultiStateIC(RECOVERY.pairs, frailty="gamma", cluster="village"),
        "recovery",
        mixture="gamma",
    ),
    "Mixture: cure": Model(ic.ParametricIC(cure=True), "hazards", mixture="cure"),
    "Mixture: generalised gamma": Model(
        ic.ParametricIC("gengamma"), "hazards", mixture="gengamma times"
    ),
    "Mixture: delays, gamma of fixed scale": Model(
        ic.ParametricIC("gamma", scale=SCALE), "hazards", mixture="gamma times", delays=True
    ),
    "Mixture: delays, growing epidemic": Model(
        ic.ParametricIC("lognormal"), "hazards", mixture="lognormal times", delays=True, growth=0.35
    ),
    "Groups, one event": Model(None, "hazards"),
    "Groups, states": Model(None, "states"),
    "Groups, counts": Model(None, "counts"),
}
