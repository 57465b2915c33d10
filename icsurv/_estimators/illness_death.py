"""The illness-death model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_random_state

from icsurv._baselines.knots import add_ends, given_knots
from icsurv._baselines.rates import RateGrid
from icsurv._baselines.transition_knots import (
    MAX_TRANSITION_PIECES,
    TRANSITIONS,
    transition_knots,
)
from icsurv._design.encoding import Table, encode, learn_encoding
from icsurv._design.transition_effects import (
    assign_effects,
    by_transition,
    effect_names,
    expansion,
)
from icsurv._design.whitening import Whitening
from icsurv._estimators.base import Estimator, Solved
from icsurv._estimators.regression import RegressionMixin
from icsurv._inference.delta import RateUncertainty
from icsurv._likelihoods.paths import subject_log_likelihoods
from icsurv._predictions.functions import MAX_VALUES
from icsurv._predictions.held_out import mix, mixing_weight
from icsurv._predictions.states import StatePredictionMixin
from icsurv._problems.base import Fit
from icsurv._problems.illness_death import IllnessDeathProblem, crude_rates
from icsurv._support.alerts import warn
from icsurv._support.parameters import check_count, check_number
from icsurv._targets.columns import check_lengths
from icsurv._targets.illness_death import as_illness_death_target, progressions
from icsurv._typing import Columns, Floats, Ints, Target

_MEANING = {"02": "death without progression", "12": "death after progression"}
_FLAG_CODING = (
    "Equal left and right mean a progression at exactly that time. SmoothHazard writes them so for "
    "no event, with a separate flag: where that flag is 0, set right to inf."
)


class IllnessDeathSieve(StatePredictionMixin, RegressionMixin, Estimator):
    r"""Markov illness-death regression, for progression that is seen only at visits.

    Subjects move from state 0 to progression (state 1) or death (state 2), and from 1 to 2,
    with the intensities

    .. math:: \alpha_{hj}(t \mid Z) = \lambda_{hj}(t) \exp(Z^\top \theta_{hj}),

    where t is the time since the origin and each λ is piecewise constant [1]_. Progression may
    be exact, interval-censored or unknown after the last visit, in any mix. The likelihood sums
    over all that may have happened, so nothing is imputed. Transitions are keyed ``"01"``,
    ``"02"`` and ``"12"``, and `y` comes from `IllnessDeathSurv`.

    Parameters
    ----------
    transitions : dict, optional
        The columns, by name or position, that act on each transition. A transition that is not
        a key gets every column, so ``{"12": []}`` leaves all of them off 12 alone.
    shared : list or dict, optional
        Columns with one coefficient for all the transitions that they act on. A dictionary
        names the transitions that share it, as in ``{"age": ["02", "12"]}``.
    sieve_rate : float, default=1/3
        Each transition gets about ``sieve_const * n ** sieve_rate`` pieces, with equal shares
        of its events. With 0 and ``sieve_const=1`` the rates are constant.
    sieve_const : float, or a sequence or dict of three, default=1
        One value for all transitions, or one for each.
    knots : array-like or dict, optional
        Increasing times at which the rates change, in place of the rule above: for all
        transitions, or for those that are keys. An empty list gives a constant rate.
    n_init : int, default=1
        Number of starting points. The likelihood is not concave, so with weak data it may have
        several local maxima. The first start has constant rates and the others are random.
    alpha : float, default=0
        Ridge penalty: ``alpha / 2`` times the sum of the squared coefficients, a shared one
        counted once, is taken from the total log-likelihood.
    variance, n_bootstrap, coef_typ, coef_max
        How standard errors are found, as in `CoxAalenIC`.
    n_jobs : int, optional
        Number of joblib workers for the extra starts and for refits.
    random_state : int or RandomState, optional
        Seeds the extra starts and the bootstrap.
    max_iter, tol, verbose
        Control of the solver, as in `CoxAalenIC`.

    Attributes
    ----------
    coef_, standard_errors_ : ndarray of shape (3, n_features)
        In the order 01, 02, 12. Both are 0 where a column is left off a transition.
    covariance_ : ndarray of shape (3 * n_features, 3 * n_features)
        The covariance of ``coef_.ravel()``.
    knots_ : dict of ndarray
        The ends of each transition's pieces, from the earliest entry to the last time.
    unique_times_ : ndarray
        0 and the knots of all transitions.
    log_likelihood_, converged_, n_iter_, optimality_gap_, n_features_in_, feature_names_in_
        As in `CoxAalenIC`.

    References
    ----------
    .. [1] Boruvka, A. (2013). Semiparametric Methods for the Analysis of Progression-Related
       Endpoints. PhD thesis, University of Waterloo, chapters 3 and 4.

    Examples
    --------
    >>> from icsurv import IllnessDeathSieve
    >>> from icsurv.datasets import make_illness_death
    >>> X, y = make_illness_death(2000, random_state=0)
    >>> model = IllnessDeathSieve().fit(X, y)
    >>> model.summary()[["coef", "standard_error"]].round(2)
                          coef  standard_error
    transition covariate
    01         z         -0.62            0.07
    02         z         -0.64            0.08
    12         z         -0.16            0.07
    >>> model.predict_state_probabilities(X[:1], times=[0.5, 1]).round(2)
    array([[[0.6 , 0.15, 0.25],
            [0.39, 0.12, 0.49]]])
    """

    def __init__(
        self,
        *,
        transitions: Mapping[str, Columns] | None = None,
        shared: Columns | Mapping[str | int, Sequence[str]] = None,
        sieve_rate: float = 1 / 3,
        sieve_const: float | Sequence[float] | Mapping[str, float] = 1.0,
        knots: ArrayLike | Mapping[str, ArrayLike] | None = None,
        n_init: int = 1,
        alpha: float = 0.0,
        variance: str | None = "analytic",
        n_bootstrap: int = 200,
        coef_typ: float = 1.0,
        coef_max: float = 10.0,
        n_jobs: int | None = None,
        random_state: int | np.random.RandomState | None = None,
        max_iter: int = 200,
        tol: float = 1e-9,
        verbose: int = 0,
    ) -> None:
        self.transitions = transitions
        self.shared = shared
        self.sieve_rate = sieve_rate
        self.sieve_const = sieve_const
        self.knots = knots
        self.n_init = n_init
        self.alpha = alpha
        self.variance = variance
        self.n_bootstrap = n_bootstrap
        self.coef_typ = coef_typ
        self.coef_max = coef_max
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose

    def _read_target(self, y: Any) -> Target:
        return as_illness_death_target(y)

    def _study_target(self, y: Target, weight: Floats) -> None:
        if not progressions(y).any():
            raise ValueError(
                "Nobody was seen to progress after entry, so transitions '01' and '12' cannot be "
                "estimated. Check that right is finite for those who progressed, or model death "
                "with CoxPHIC."
            )
        if _looks_flag_coded(y):
            warn(f"Every subject in y has progressed. {_FLAG_CODING}")
        add_ends(np.empty(0), y)  # refuses data with no follow-up
        self._score_rule_: dict[str, Any] = {
            "rates": crude_rates(y, weight),
            "mixing": mixing_weight(weight),
        }

    def _fit(self, X: Any, y: Target, weight: Floats, rows: Ints) -> Solved:
        self._check_regression_parameters()
        check_count("n_init", self.n_init, 1)
        table = Table(self, X, len(y), reset=True)
        check_lengths(X=table, y=y)
        y, weight = y[rows], weight[rows]
        self._encoding_ = learn_encoding(table, None, None, rows)
        self._effects_ = assign_effects(table, self.transitions, self.shared)
        if 3 * (self._effects_.max(initial=0) + 1) * max(len(y), len(table.names)) > MAX_VALUES / 5:
            raise ValueError(
                f"{len(y):,} subjects with {self._effects_.max() + 1:,} coefficients would not fit "
                "in memory. Give each transition fewer columns, or share their effects."
            )
        self.knots_ = self._choose_knots(y, weight)
        self.unique_times_ = np.unique(np.concatenate([[0], *self.knots_.values()]))

        # Each transition is a stratum, with a copy of the subjects and its own columns.
        Z = encode(table, self._encoding_, rows).Z
        self._centre_ = weight @ Z / weight.sum()
        expand, stratum = expansion(self._effects_), np.arange(3).repeat(len(y))
        stacked, names = np.concatenate(Z @ expand), effect_names(self._effects_, table.names)
        whitening = Whitening.learn(
            stacked, stratum, np.tile(weight, 3), self.alpha, names, copies=3
        )
        seeds = check_random_state(self.random_state).randint(2**31 - 1, size=self.n_init - 1)
        problem = IllnessDeathProblem(
            y=y,
            weight=weight,
            Z=whitening.apply(stacked, stratum).reshape(3, len(y), len(names)).swapaxes(0, 1),
            penalty=whitening.penalty,
            knots=list(self.knots_.values()),
            seeds=tuple(seeds),
            n_jobs=self.n_jobs,
            tol=self.tol,
            max_iter=self.max_iter,
        )
        self._refuse_effects_without_events(problem)
        fit = problem.solve(bool(self.verbose))
        self._record_solver(fit, whitening.columns_along(fit.flat))
        self._record_coefficients(problem, fit, whitening, [Z])
        self._record_rates(problem, fit, whitening, expand.reshape(self._effects_.size, len(names)))
        return Solved(problem, fit, whitening.basis)

    def _choose_knots(self, y: Target, weight: Floats) -> dict[str, Floats]:
        check_number("sieve_rate", self.sieve_rate, allow_zero=True, below=1)
        consts: Any = self.sieve_const
        if np.ndim(consts) != 1:
            consts = by_transition("sieve_const", consts, 1.0)
        elif len(consts) != 3:
            raise ValueError(f"sieve_const must be one number or three, not {consts!r}.")
        chosen, given = {}, by_transition("knots", self.knots, None)
        for key, const, knots in zip(TRANSITIONS, consts, given, strict=True):
            check_number("sieve_const", const)
            if knots is None:
                chosen[key] = transition_knots(y, weight, key, self.sieve_rate, const)
            else:
                chosen[key] = given_knots(knots, y, MAX_TRANSITION_PIECES)
        return chosen

    def _refuse_effects_without_events(self, problem: IllnessDeathProblem) -> None:
        objective = problem.objective
        possible = np.bincount(objective.grid.transition, objective.usable) > 0
        for key, own in zip(
            np.array(TRANSITIONS)[~possible], self._effects_[~possible], strict=True
        ):
            remedy = f"Set transitions={{'{key}': []}} to fit it with a rate of 0."
            if key == "02" and _looks_flag_coded(problem.y):
                remedy = _FLAG_CODING
            if not self.alpha and not np.isin(own[own >= 0], self._effects_[possible]).all():
                raise ValueError(
                    f"No subject can have made transition '{key}' ({_MEANING[key]}), so the "
                    f"effects on it cannot be estimated. {remedy}"
                )

    def _record_rates(
        self, problem: IllnessDeathProblem, fit: Fit, whitening: Whitening, expand: Floats
    ) -> None:
        """Store the rates, and spread the coefficients over the transitions."""
        point, grid = fit.solution.point, problem.objective.grid
        self._rates_ = point.increments / problem.unit
        self.coef_ = (expand @ self.coef_).reshape(self._effects_.shape)
        self.covariance_ = expand @ self.covariance_ @ expand.T
        errors = np.sqrt(self.covariance_.diagonal()).reshape(self._effects_.shape)
        self.standard_errors_ = np.where(self._effects_ >= 0, errors, 0)

        self._joint_covariance_ = None
        undetermined = point.increments * grid.width > 1e4
        if fit.converged:
            uncertainty = RateUncertainty.at(point)
            undetermined = uncertainty.undetermined
            if self.variance is not None and np.isfinite(self.covariance_).all():
                to_solver = np.linalg.solve(whitening.basis, (expand / expand.sum(axis=0)).T)
                unit = np.r_[np.ones(len(expand)), np.full(grid.size, problem.unit)]
                joint = uncertainty.joint_covariance(self.covariance_, to_solver)
                self._joint_covariance_ = joint / np.outer(unit, unit)
        for key, block in zip(TRANSITIONS, grid.blocks, strict=True):
            pieces, knots = np.flatnonzero(undetermined[block]), self.knots_[key]
            if len(pieces):
                warn(
                    f"The data do not determine the rate of transition '{key}' between times "
                    f"{knots[pieces[0]]:g} and {knots[pieces[-1] + 1]:g}, so predictions that "
                    "involve it are unreliable. Give it fewer knots, or a lower sieve_const."
                )
            elif key == "02" and _looks_flag_coded(problem.y):
                continue  # the likely cause has been named
            elif key in _MEANING and not self._rates_[block].any():
                warn(
                    f"The estimated rate of transition '{key}' ({_MEANING[key]}) is 0 throughout: "
                    "no death is known to be of that kind. Effects on it cannot be estimated, "
                    f"so set transitions={{'{key}': []}} if there are any."
                )

    def _estimates(self) -> tuple[Any, Floats, Floats]:
        used = self._effects_ >= 0
        names = [TRANSITIONS, self._encoding_["names"]]
        index = pd.MultiIndex.from_product(names, names=["transition", "covariate"])
        return index[used.ravel()], self.coef_[used], self.standard_errors_[used]

    def _places(self) -> Ints:
        return self._effects_[self._effects_ >= 0]

    def _held_out_terms(self, X: Any, y: Target) -> Floats:
        Z = self._centred(X, len(y))
        check_lengths(X=Z, y=y)
        # The first rates reach back to 0, for subjects who enter before any in training.
        grid = RateGrid([np.append(0, knots[1:]) for knots in self.knots_.values()])
        model = subject_log_likelihoods(y, grid, self.coef_ @ Z.T, self._rates_)
        whole, rule = RateGrid([np.array([0.0, 1.0])] * 3), self._score_rule_
        constant = subject_log_likelihoods(y, whole, np.zeros((3, len(y))), rule["rates"])
        return mix(model, constant, rule["mixing"])


def _looks_flag_coded(y: Target) -> bool:
    return bool(np.isfinite(y["right"]).all() and (y["left"] == y["right"]).mean() > 0.1)
