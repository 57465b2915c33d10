"""What to do about each departure, in the arguments that the model has."""

from collections.abc import Mapping
from dataclasses import dataclass

from icsurv._baselines.formulas import FORMULAS
from icsurv._checks.evidence import Departure
from icsurv._estimators.gate import has_states
from icsurv._estimators.protocol import Model
from icsurv._estimators.solving import SMOOTH_REMEDY

# In the order of the table.
CHECKS = (
    "baseline_form",
    "proportional_hazards",
    "linearity",
    "interaction",
    "visit_times",
    "missing_transition",
    "time_in_state",
    "heterogeneity",
    "growth",
    "goodness_of_fit",
)


@dataclass(frozen=True)
class Remedies:
    """`parameters` are the user's own. `middle` is a time that halves the events.

    A target that `has_delays` suits only a parametric model, so no other is advised.
    """

    parameters: Mapping[str, object]
    fitted: Model
    middle: float
    has_delays: bool

    def of(self, departure: Departure) -> str:
        return str(getattr(self, departure.check)(departure))

    def _column(self, departure: Departure) -> str | int:
        """As a parameter names it. The columns of an array have only positions."""
        assert departure.column is not None
        name = self.fitted._facts().encoding["names"][departure.column]
        return departure.column if name == f"x{departure.column}" else name

    def baseline_form(self, departure: Departure) -> str:
        if self.has_delays:
            return (
                "Try another distribution. Check the deadline too, and the growth of any windows."
            )
        if "distribution" in self.parameters:
            return "Try another distribution, or fit CoxPHIC(baseline='smooth')."
        if departure.is_reset:
            return (
                f"The rate of {departure.move!r} changes with the time since the origin too. Add "
                "that time, or age, as a covariate that changes, or put it on the forward clock."
            )
        if "graph" in self.parameters:
            own = self.parameters["baseline"]
            own = own.get(departure.move) if isinstance(own, Mapping) else own
            others = " or ".join(repr(kind) for kind in sorted(FORMULAS) if kind != own)
            return (
                f"Give {departure.move!r} a smooth rate, or all of them with baseline='smooth'. "
                f"To predict past the data, try {others}."
            )
        return SMOOTH_REMEDY

    def proportional_hazards(self, departure: Departure) -> str:
        column = self._column(departure)
        periods = f"time_effects={{{column!r}: [{float(f'{self.middle:.3g}'):g}]}}"
        if "time_effects" in self.parameters:
            return f"Set {periods}."
        if self.fitted._facts().repeats or self.has_delays or "method" in self.parameters:
            return f"Set strata={column!r}, after grouping its values if it has many."
        return f"Set strata={column!r} if it has few values, or fit CoxPHIC({periods})."

    def linearity(self, departure: Departure) -> str:
        column = self._column(departure)
        return f"Expand {column!r} with SplineTransformer(include_bias=False), or transform it."

    def interaction(self, departure: Departure) -> str:
        return "Add the product of the two to X, or for a trajectory to the table of visits."

    def visit_times(self, departure: Departure) -> str:
        return SMOOTH_REMEDY

    def missing_transition(self, departure: Departure) -> str:
        return f"Add {departure.move!r} to graph."

    def time_in_state(self, departure: Departure) -> str:
        if departure.is_reset:
            return f"Give {departure.move!r} a smooth rate, which can follow any time in the state."
        if "graph" not in self.parameters:
            return "Set clock='reset'."
        return (
            f"Set clock='reset', for all moves or for {departure.move!r}, with a baseline such as "
            "'weibull'. A frailty or errors of the test can look the same."
        )

    def heterogeneity(self, departure: Departure) -> str:
        if self.fitted._facts().has_deaths:
            return "Set frailty='gamma', which joins the counts to the deaths."
        if self.parameters.get("baseline") == "step":
            return "Add the covariates that are missing, or set frailty='gamma', baseline='smooth'."
        if "graph" in self.parameters and self.fitted._examination().timed:
            return (
                "Add the covariates that are missing, or try frailty='gamma' on the forward clock."
            )
        if "frailty" in self.parameters:
            return "Add the covariates that are missing, or set frailty='gamma'."
        return "Add the covariates that are missing, or fit MultiStateIC with frailty='gamma'."

    def growth(self, departure: Departure) -> str:
        return (
            "Pass the epidemic's rate to from_windows as growth, or correct it. Delays that differ "
            "between wide and narrow windows can look the same."
        )

    def goodness_of_fit(self, departure: Departure) -> str:
        if has_states(self.fitted) and departure.move is None:
            return (
                "Mend any other flag first. "
                "If a test can be wrong, set misclassification, with None for the rates that are "
                "not certain. If an illness brings a visit forward, set informative_visits. If "
                "only survivors are listed, leave out initial. If states change only at the "
                "visits, as monthly accounts do, no model here fits: use the shares in "
                "transition_counts."
            )
        other = "distribution" if self.has_delays else "kind of model"
        return f"Mend any other flag first. Then try another {other}."
