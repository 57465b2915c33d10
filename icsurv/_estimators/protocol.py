"""What a model tells the tests, scorers and pictures. They use nothing else of it."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum, Flag, auto
from typing import Any, ClassVar, Protocol, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from icsurv._baselines.graph import Graph, Pair
from icsurv._baselines.shapes import Shapes
from icsurv._checks.evidence import Evidence
from icsurv._design.covariates import Covariates
from icsurv._design.encoding import Encoding
from icsurv._design.table import Table
from icsurv._design.trajectories import Window
from icsurv._estimators.coefficients import Coefficients
from icsurv._estimators.settings import Settings
from icsurv._estimators.solving import Solved
from icsurv._inference.record import Record
from icsurv._predictions.cautions import Covariance
from icsurv._predictions.course import Course
from icsurv._predictions.curves import Curves
from icsurv._predictions.forecast import Forecast
from icsurv._predictions.outlook import Outlook
from icsurv._predictions.regression_functions import RegressionFunctions
from icsurv._predictions.until_death import Mortality
from icsurv._targets.endpoints import Endpoint
from icsurv._targets.panel_rows import Panel
from icsurv._typing import Bools, Floats, Ints, Target


class Outcome(Enum):
    """What a model's target holds."""

    EVENT = "the time of one event"
    STATES = "several states"
    COUNTS = "counts"


class Can(Flag):
    """What a model can do, beyond the curves that all have."""

    COVARIATES = auto()
    TRAJECTORIES = auto()
    SPARSE_COLUMNS = auto()
    RATES = auto()
    COEFFICIENTS = auto()
    STANDARD_ERRORS = auto()
    LIKELIHOOD_RATIOS = auto()
    PROPORTIONAL_HAZARDS = auto()
    ADDITIVE_EFFECTS = auto()
    CONSTANT_RATES = auto()
    REGRESSION_FUNCTIONS = auto()
    A_PATH = auto()
    A_MEAN_FUNCTION = auto()
    A_CHOICE_OF_GRAPH = auto()


NOTHING = Can(0)
REGRESSION = Can.COVARIATES | Can.RATES | Can.COEFFICIENTS | Can.STANDARD_ERRORS


@dataclass(frozen=True)
class Traits:
    """What a class of models is. `why_not` explains some of what it cannot do."""

    outcome: Outcome
    can: Can
    why_not: Mapping[Can, str] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Facts:
    """What is known of one fit.

    Attributes
    ----------
    origin, horizon : float
        The earliest entry, and the time at which pictures end.
    changes : array
        As in `Forecast`.
    n_subjects : float
        The sum of the subjects' frequency weights.
    is_weighted, repeats : bool
        Whether the rows had unequal weights, and whether they were spells between repeated events.
    clusters_are_subjects : bool
        Whether each cluster was the spells of one subject.
    encoding : Encoding
        The roles of the columns. It is empty if the model does not read them itself.
    idle : list
        The columns that only name clusters, by name or else by position.
    has_deaths : bool
        Whether a fit of counts models death too.
    means : dict
        The terms at which a model of states keeps its rates, if all subjects share them.
    """

    origin: float
    horizon: float
    changes: Floats
    is_step: bool
    n_subjects: float
    is_weighted: bool
    repeats: bool
    clusters_are_subjects: bool
    encoding: Encoding
    idle: list[str | int]
    has_deaths: bool = False
    means: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class PenaltyPath:
    """Each named coefficient at each of the `alphas`, and the choice among them."""

    names: list[str]
    alphas: Floats
    coef: Floats
    chosen: float


@dataclass(frozen=True)
class Examination:
    """How the true states show in the data.

    Attributes
    ----------
    exact : array
        Marks the states whose time of entry is seen.
    findings : array, optional
        If a test can err: a row for each true state, with the chance that each is seen.
    first_states : array, optional
        Their law, if the fit had to estimate it.
    by_row : callable, optional
        If covariates act on those two, which are then for their means: from X, some of its rows
        and a time for each, to a table for each, with the findings and then a row for the law.
    timed : tuple
        The states whose rates need the time of entry, which a history must then give.
    """

    exact: Bools
    findings: Floats | None = None
    first_states: Floats | None = None
    by_row: Callable[[Any, Ints, Floats], Floats] | None = None
    timed: tuple[int, ...] = ()


class Model(Protocol):
    """`Estimator` supplies the first group. The others come with what the `_traits` claim.

    The names are private to users, and are the contract within the package.
    """

    _traits: ClassVar[Traits]

    def _settings(self) -> Settings:
        """The shared parameters. This and `_refit` need no fit."""

    def _refit(
        self, X: Any, y: Target, sample_weight: ArrayLike | None, **parameters: object
    ) -> tuple[Self, Solved]:
        """A copy with those of the parameters that it has, and its maximum."""

    def _facts(self) -> Facts: ...

    def _curve_covariance(self) -> Covariance: ...

    def _record(self) -> Record | str:
        """Its parameters, or else why it has no covariance of them all."""

    def _at(self, record: Record, values: Floats) -> Self:
        """A copy with other values of the parameters. It shares all that stays the same."""

    def _read_target(self, y: Any) -> Any:
        """Check y, and return it in normal form. The caller's array must not change."""

    def _read_covariates(
        self, X: Any, n_rows: int = 1, window: Window | None = None
    ) -> tuple[Table, Covariates]:
        """New rows as numbers. Trajectories are read only within any `window`."""

    def fit(self, X: Any, y: Target, sample_weight: ArrayLike | None = None) -> Self: ...

    def predict(self, X: Any) -> Floats:
        """A risk score for each row."""

    def _forecast(
        self, X: Any, n_rows: int = 1, alert: bool = True, window: Window | None = None
    ) -> Forecast:
        """For one event or counts. Without X there are `n_rows`. Scorers want no `alert`."""
        raise NotImplementedError

    def _event(
        self, X: Any, y: Target, endpoint: Hashable, hindsight: bool
    ) -> tuple[Endpoint, Curves]:
        """For one event or states: an event of y, and each subject's hazards of it since entry."""
        raise NotImplementedError

    def _after(self, X: Any, y: Target) -> Outlook:
        """What lies ahead of each subject, from the end of its history and given all of that."""
        raise NotImplementedError

    def _graph(self) -> Graph:
        """For states."""
        raise NotImplementedError

    def _course(self, X: Any, n_rows: int = 1, window: Window | None = None) -> Course:
        """For states."""
        raise NotImplementedError

    def _examination(self) -> Examination:
        """For states."""
        raise NotImplementedError

    def _assuming(
        self,
        X: Any,
        rates: Mapping[Pair, float | Callable[[float], float]],
        hazard_ratios: Mapping[Pair, Mapping[str | int, float]],
        exact: Hashable | Iterable[Hashable],
    ) -> Self:
        """With `A_CHOICE_OF_GRAPH`: a copy that has these values, as if it had been fitted."""
        raise NotImplementedError

    def _residuals(self, X: Any, y: Target) -> Floats:
        """For states: each subject's martingale residual on each transition."""
        raise NotImplementedError

    def _shapes(self) -> Shapes:
        """For states: any formulas. Their `_piece_rates` are those at their centres."""
        raise NotImplementedError

    def _piece_rates(self) -> tuple[Floats, Floats, Covariance]:
        """For states: the rates at the mean covariates, their person-time, and their covariance.

        There is a row for each stratum, with the pieces of one transition after another.
        """
        raise NotImplementedError

    def _state_shares(self, X: Any, y: Target, times: Floats, weight: Floats) -> Floats:
        """For states without named endpoints: observed and expected, by time and state."""
        raise NotImplementedError

    def _held_out_means(self, X: Any, panel: Panel) -> Floats:
        """For counts: the mean since each previous visit, as `score` takes it."""
        raise NotImplementedError

    def _frailty_at_visits(self, X: Any, panel: Panel, window: Window) -> Floats:
        """For counts: the mean frailty of those who live to each visit, over that of everyone."""
        return np.ones(len(panel.time))

    def _mortality(
        self, X: Any, n_rows: int = 1, start: ArrayLike | None = None, history: Target | None = None
    ) -> Mortality:
        """For a fit that `has_deaths`: from a `start`, or from the end of each row's `history`."""
        raise NotImplementedError

    def _coefficients(self) -> Coefficients:
        """With `COEFFICIENTS`."""
        raise NotImplementedError

    def _terms(self, X: Any) -> Covariates:
        """With `COEFFICIENTS`: what they multiply, with any trajectories held as at entry."""
        raise NotImplementedError

    def _evidence(self, X: Any, y: Target, solved: Solved) -> Evidence:
        """With `STANDARD_ERRORS`: what `diagnose` tests, from a `_refit` on these rows."""
        raise NotImplementedError

    def _gains(
        self, X: Any, y: Target, weight: Floats, solved: Solved, move: Hashable
    ) -> Floats | None:
        """If its evidence names an absent move: each subject's gain in log-likelihood from it."""
        return None

    def _sieve(self, transition: int = 0) -> Floats:
        """With `PROPORTIONAL_HAZARDS`: the knots."""
        raise NotImplementedError

    def _trends(
        self, X: Any, y: Target, sample_weight: ArrayLike | None
    ) -> dict[Hashable, tuple[Floats, Floats]]:
        """With `CONSTANT_RATES`: each transition's slopes in time, and their covariance."""
        raise NotImplementedError

    def _regression_functions(self) -> RegressionFunctions:
        """With `REGRESSION_FUNCTIONS`."""
        raise NotImplementedError

    def _path(self) -> PenaltyPath:
        """With `A_PATH`."""
        raise NotImplementedError

    def _test_mean(self, time: float, value: float) -> tuple[float, float]:
        """With `A_MEAN_FUNCTION`: the statistic and p-value for its value at a time."""
        raise NotImplementedError

    def _band(self, times: Floats, level: float, start: float | None) -> pd.DataFrame | None:
        """Pointwise limits of a step's own, if it has any."""
        return None

    def _unplaced(self) -> Floats:
        """In rows: the ends of each interval within which the curve is unknown, and its fall."""
        return np.empty((0, 3))
