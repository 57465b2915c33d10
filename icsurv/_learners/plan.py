"""What a learner does about its baselines, before and after it has learned its predictors."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from icsurv._design.schedules import acts_as_step, screen_visits, warn_of_visits
from icsurv._estimators.solving import SMOOTH_REMEDY, STEP_HARM
from icsurv._inference.record import Attributes
from icsurv._learners.cohort import Cohort
from icsurv._problems.base import Control, Fit
from icsurv._solvers.objective import Objective
from icsurv._targets.panel_rows import Panel
from icsurv._typing import Bools, Floats, Ints, Target


class Plan:
    """The baselines that a model asks for. While it learns, sieves stand in for smooth ones.

    Attributes
    ----------
    cohort : Cohort
        The subjects, with the baselines that serve while the model learns.
    visits, stratum
        When the subjects were examined, and their strata.
    sieves : list
        The knots of each baseline that will stay a sieve, or None for a step.
    """

    cohort: Cohort
    visits: Target | Panel
    stratum: Ints
    sieves: list[Floats | None]

    def fit(
        self, predictor: Floats, honest: Floats, control: Control, unidentified: Sequence[str] = ()
    ) -> Attributes:
        """The attributes of the best baselines, and the solver's state.

        They are fitted under the `honest` version of the predictors, which may be the same.
        """
        raise NotImplementedError

    def unidentified(self, Z: Floats, names: list[str]) -> list[str]:
        """The columns of Z that have no finite estimate. Collinear ones are refused."""
        raise NotImplementedError

    def check_visits(self, values: Any, names: list[str], used: Bools) -> None:
        """Warn if a step may have led the model to use a column. `values` may be missing."""
        weight = self.cohort.weight
        if not (used.any() and any(acts_as_step(self.visits, weight, own) for own in self.sieves)):
            return
        values = values[:, np.flatnonzero(used)]
        if isinstance(values, np.ndarray):
            values = np.where(np.isnan(values), np.nanmean(values, axis=0), values)
        uneven = screen_visits(self.visits, weight, self.stratum, values)
        warn_of_visits(np.array(names)[used].tolist(), uneven.plain, STEP_HARM, SMOOTH_REMEDY)


def with_log_likelihood(fit: Fit, actual: Objective) -> Fit:
    """The same baselines, with their log-likelihood under the `actual` predictors."""
    with np.errstate(all="ignore"):
        gain = actual.at(fit.plain.coef, fit.plain.increments).value - fit.plain.value
    return replace(fit, log_likelihood=fit.log_likelihood + gain)
