"""One survival curve for each group, for the table and the picture."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import clone

from icsurv._baselines.spans import last_time
from icsurv._design.schedules import screen_visits, warn_of_visits
from icsurv._estimators.protocol import Model
from icsurv._likelihoods.scores import pooling
from icsurv._models.illness_death.estimator import IllnessDeathSieve
from icsurv._models.turnbull.estimator import Turnbull, design_weighted
from icsurv._problems.interval import without_covariates
from icsurv._support.parameters import check_number
from icsurv._targets.endpoints import Endpoint
from icsurv._targets.illness_death import endpoint_target, progressions
from icsurv._targets.spells import find_subjects, stated_subjects
from icsurv._targets.times import build_target
from icsurv._typing import Floats, Ints, Target
from icsurv.stats._samples import Grouped


@dataclass(frozen=True)
class GroupCurves:
    """`y` and any `states` are those of the sample's rows. Curves are conditional on `start`."""

    sample: Grouped
    y: Target
    states: Target | None
    start: float | None

    @classmethod
    def read(
        cls,
        y: Target,
        groups: ArrayLike,
        *,
        endpoint: str,
        start: float | None,
        sample_weight: ArrayLike | None,
        cluster: ArrayLike | None,
        weight_type: str,
    ) -> "GroupCurves":
        """By default the start is the first time at which every group is observed."""
        event = Endpoint.read(y, endpoint)
        sample = Grouped.read(y, groups, sample_weight, cluster, weight_type, event.at_risk)
        intervals = event.intervals[sample.rows]
        if find_subjects(intervals, stated_subjects(y, sample.rows), sample.cluster) is not None:
            raise ValueError(
                "y holds repeated events, which have no one survival curve or median. Keep each "
                "subject's first row, or report mean counts from CoxPHIC with the subject as "
                "cluster."
            )
        if start is None:
            start = max(float(intervals["entry"][own].min()) for own in sample.members()) or None
        else:
            check_number("start", start, allow_zero=True)
            start = float(start)
        states = None if event.states is None else event.states[sample.rows]
        return cls(sample, intervals, states, start)

    def warn_of_visits(self, remedy: str) -> None:
        """Step curves fall at the visits, so those of equal groups differ if their visits do."""
        sample = self.sample
        if self.states is not None:
            return
        members = sparse.csr_array(pooling(sample.group, len(sample.labels)).T)
        uneven = screen_visits(self.y, sample.weight, 0 * sample.group, members)
        harm = "A step curve falls at the visits, so equal groups can differ in curves and medians."
        warn_of_visits(["groups"] * len(sample.labels), uneven.plain, harm, remedy)

    def last_times(self) -> Floats:
        """When each group was last observed, a few late strays aside."""
        y = self.y
        if self.states is not None:
            y = build_target(**{end: self.states[end] for end in ("left", "right", "entry")})
        return np.array(
            [last_time(y[own], self.sample.weight[own]) for own in self.sample.members()]
        )

    def parts(self) -> list[tuple[Ints, "GroupCurves"]]:
        """The groups that need the illness-death likelihood, and the others, with their places.

        Where nobody was seen to progress, that rate is 0 and only the deaths are left to fit.
        """
        if self.states is None:
            return [(np.arange(len(self.sample.labels)), self)]
        group = self.sample.group
        found: list[tuple[Ints, GroupCurves]] = []
        progresses = np.bincount(group, progressions(self.states)) > 0
        for wanted in np.unique(progresses):
            places = np.flatnonzero(progresses == wanted)
            rows = np.flatnonzero(progresses[group] == wanted)
            sample = replace(
                self.sample.take(rows),
                group=places.searchsorted(group[rows]),
                labels=self.sample.labels[places],
            )
            states = self.states[rows]
            y = self.y[rows] if wanted else endpoint_target(states, "overall")
            found.append((places, GroupCurves(sample, y, states if wanted else None, self.start)))
        return found

    def informative(self, members: Ints) -> Ints:
        """A group without those whose curve fell to 0 by the start, who tell nothing after it."""
        while self.start:
            y = self.y[members]
            dead_end = without_covariates(y, self.sample.weight[members]).first_dead_end()
            if dead_end is None or dead_end > self.start or not (y["entry"] >= dead_end).any():
                break
            members = members[y["entry"] >= dead_end]
        return members

    def turnbull(self, members: Ints, design_effect: float = 1.0) -> Turnbull:
        return design_weighted(self.y[members], self.sample.weight[members] / design_effect)

    def illness_death(self) -> tuple[Model, pd.DataFrame]:
        """Smooth rates for each group in one fit, as clusters may span groups; and their rows."""
        assert self.states is not None
        model = IllnessDeathSieve(baseline="smooth", strata="group")
        rows = pd.DataFrame({"group": np.arange(len(self.sample.labels))})
        X = pd.DataFrame({"group": self.sample.group})
        return fit_by_design(model, X, self.states, self.sample), rows


def fit_by_design(model: Model, X: pd.DataFrame | None, y: Target, sample: Grouped) -> Model:
    """Fit a copy under the sample's weights and clusters, which have had their warnings."""
    copy = clone(model)
    if sample.needs_sandwich and "cluster" not in copy.get_params():
        raise ValueError(
            f"{type(model).__name__} takes no clusters or sampling weights. Leave out model, or "
            "pass CoxPHIC(baseline='smooth')."
        )
    if sample.is_sampled:
        copy.set_params(weight_type="sampling")
    if sample.cluster is not None:
        X = pd.DataFrame({} if X is None else X).assign(cluster=sample.cluster)
        copy.set_params(cluster="cluster")
    return copy.fit(X, y, sample.weight)
