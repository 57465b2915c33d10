"""Gradient-boosted trees on the likelihood of interval-censored times."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from joblib import effective_n_jobs
from numpy.typing import ArrayLike
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted

from icsurv._baselines.graph import Pair
from icsurv._design.covariates import Covariates
from icsurv._design.regression import Sample
from icsurv._design.table import Table
from icsurv._estimators.protocol import Can, Outcome, Traits
from icsurv._estimators.settings import Settings
from icsurv._estimators.shared_docs import shared_docs
from icsurv._learners.base import Learner, TraitsByTarget
from icsurv._learners.cohort import Cohort
from icsurv._learners.folds import hold_out
from icsurv._learners.honest import without_own_outcomes
from icsurv._learners.plan import Plan
from icsurv._learners.state_plan import StatePlan
from icsurv._learners.tree_features import Features, learn_features, read_features
from icsurv._learners.trees import Grower, lightgbm
from icsurv._support.alerts import warn
from icsurv._support.parameters import check_count, check_flag, check_number, check_share
from icsurv._targets.columns import listing
from icsurv._typing import Columns, Floats, Ints

if TYPE_CHECKING:
    from lightgbm import Booster

_MOST_COPIES = 500_000


@shared_docs
class GradientBoostingIC(Learner):
    r"""Boosted trees for interval-censored times, with proportional hazards.

    The cumulative hazard is

    .. math:: H(t \mid X) = \Lambda(t) \exp f(X),

    where f is a sum of trees. Each is a Newton step on the log-likelihood, and Λ is refitted
    between them. With a target of several states, each transition's rate has its own Λ and f, and
    the fit predicts, scores and simulates as `MultiStateIC` does. X may have missing values and
    factors. The trees are LightGBM's, so this model needs ``pip install 'icsurv[boosting]'``. Its
    parameters are named as in scikit-learn's ``HistGradientBoostingRegressor``.

    Parameters
    ----------
    graph : list of (from, to) pairs, optional
        The direct moves of a `MultiStateSurv` target, as in `MultiStateIC`. An illness-death target
        or one of competing risks needs none.
    learning_rate : float, default=0.05
        Multiplies each tree.
    max_iter : int, default=1000
        The most trees for each f, and without early stopping their number.
    max_leaf_nodes, max_depth : int or None, default=6 and None
        Limits on each tree.
    min_samples_leaf : int, default=20
        About the fewest subjects in a leaf. A frequency weight counts as that many.
    l2_regularization : float, default=1
        Ridge penalty on the values of the leaves.
    max_features : float in (0, 1], default=1
        The share of the columns that each split chooses from.
    max_bins : int, default=255
        The most bins for a column's values.
    categorical_features : "from_dtype", str, int, list of them, or a mask, default="from_dtype"
        Numeric columns that are factors. Categorical and text columns always are.
    monotonic_cst : dict or array-like, optional
        By name, or for every column of X: 1 if the risk may only rise with it, -1 if it may only
        fall, and 0 for neither. With several states it holds for the rate of every transition.
    linear_start : bool or "auto", default="auto"
        Start f from the linear effects that stand out clearly from noise. Each column's
        is one more tree, of up to 64 steps, to which the limits above do not apply. ``"auto"`` does
        so for several states, and not for one event.
    honest_baseline : bool or "auto", default="auto"
        After an early stop, fit Λ with each subject's own outcome taken out of its f. Otherwise Λ
        is the best for the trees as they are, and overstates the mean risk of new subjects when the
        effects are strong. ``"auto"`` is as for `linear_start`.
    early_stopping : bool, default=True
        Choose the number of trees by the `score` of held-out subjects, then refit on all. Each
        transition gets its own number.
    validation_fraction : float, default=0.2
        The share of the rows, or of the clusters, that is held out.
    n_iter_no_change, tol : int and float, default=30 and 1e-7
        Stop once that many trees have not raised the score by `tol`.
    <<strata>> <<held_out_cluster>>
    baseline : {"smooth", "sieve", "step", "weibull", "gompertz", "auto"}, default="smooth"
        As in `CoxnetIC`, for states too. A smooth one or a formula is fitted last, to trees grown
        with a sieve.
    <<sieve>> <<smoothing>>
    n_jobs : int, optional
        LightGBM's threads; by default one.
    random_state : int or RandomState, optional
        Seeds the held-out rows and `max_features`. Without it they are the same each time.
    verbose : int, default=0
        If positive, print each held-out score.

    Attributes
    ----------
    n_iter_ : int
        The number of trees, or the most of any transition. It is 0 if none raised the held-out
        score.
    validation_score_ : ndarray
        The held-out score after 0, 1, 2... trees. It is empty without early stopping.
    feature_importances_ : ndarray of shape (n_features,)
        Each column's share of the gain from all splits. That favours columns with many values; for
        a held-out measure use scikit-learn's ``permutation_importance``.
    booster_ : lightgbm.Booster, or for several states a dict of them by (from, to) pair
        A copy of the trees, as SHAP's ``TreeExplainer`` takes them. They predict f from the columns
        of X, less any of `strata` and `cluster`. Give each factor the dtype ``category``, with
        ``"(missing)"`` for a missing level. A value that `predict` would warn of is not filled in.
    states_, graph_ : list
        Only for several states, as in `MultiStateIC`. The next ones are then dictionaries too.
    <<baseline>>
    unique_times_ : ndarray
        0, the jumps or knots of the baseline, and the last observed time.
    log_likelihood_, converged_, optimality_gap_
        As in `CoxPHIC`, for the baseline given the trees. `converged_` is also False if `max_iter`
        came before the early stop.
    <<features>>

    Examples
    --------
    >>> from icsurv import GradientBoostingIC
    >>> from icsurv.datasets import make_cox_aalen
    >>> X, y = make_cox_aalen(1000, random_state=0)
    >>> model = GradientBoostingIC(monotonic_cst={"z1": 1}).fit(X, y)
    >>> model.predict_survival_function(X[:2], times=[0.5, 1]).shape
    (2, 2)
    >>> print(X.columns[model.feature_importances_.argmax()])
    z1

    With an illness that competes with death:

    >>> from icsurv.datasets import make_illness_death
    >>> X, y = make_illness_death(500, random_state=0)
    >>> model = GradientBoostingIC().fit(X, y)
    >>> list(model.booster_), model.predict_cumulative_incidence(X[:2], times=[1]).shape
    ([(0, 1), (0, 2), (1, 2)], (2, 1, 3))
    """

    _traits = TraitsByTarget(
        Traits(
            Outcome.EVENT,
            Can.COVARIATES | Can.RATES,
            {
                Can.STANDARD_ERRORS: "trees have no covariance. Refit on resamples of the subjects "
                "to see the spread"
            },
        )
    )

    def __init__(
        self,
        graph: Sequence[Pair] | None = None,
        *,
        learning_rate: float = 0.05,
        max_iter: int = 1000,
        max_leaf_nodes: int | None = 6,
        max_depth: int | None = None,
        min_samples_leaf: int = 20,
        l2_regularization: float = 1.0,
        max_features: float = 1.0,
        max_bins: int = 255,
        categorical_features: Columns = "from_dtype",
        monotonic_cst: Mapping[str | int, int] | ArrayLike | None = None,
        linear_start: bool | str = "auto",
        honest_baseline: bool | str = "auto",
        early_stopping: bool = True,
        validation_fraction: float = 0.2,
        n_iter_no_change: int = 30,
        tol: float = 1e-7,
        strata: Columns = None,
        cluster: Columns = None,
        weight_type: str = "frequency",
        baseline: str = "smooth",
        sieve_rate: float = 1 / 3,
        sieve_const: float = 1.0,
        knots: ArrayLike | None = None,
        smoothing: float | str = "auto",
        n_jobs: int | None = None,
        random_state: int | np.random.RandomState | None = None,
        verbose: int = 0,
    ) -> None:
        self.graph = graph
        self.learning_rate = learning_rate
        self.max_iter = max_iter
        self.max_leaf_nodes = max_leaf_nodes
        self.max_depth = max_depth
        self.min_samples_leaf = min_samples_leaf
        self.l2_regularization = l2_regularization
        self.max_features = max_features
        self.max_bins = max_bins
        self.categorical_features = categorical_features
        self.monotonic_cst = monotonic_cst
        self.linear_start = linear_start
        self.honest_baseline = honest_baseline
        self.early_stopping = early_stopping
        self.validation_fraction = validation_fraction
        self.n_iter_no_change = n_iter_no_change
        self.tol = tol
        self.strata = strata
        self.cluster = cluster
        self.weight_type = weight_type
        self.baseline = baseline
        self.sieve_rate = sieve_rate
        self.sieve_const = sieve_const
        self.knots = knots
        self.smoothing = smoothing
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _fit(self, X: Any, sample: Sample) -> None:
        lightgbm()
        self._check_parameters()
        design = self._learn_design(X, sample, covariates=False)
        table, plan = design.table, self._plan(sample, design)
        features = learn_features(table, design.encoding, sample.rows, self.categorical_features)
        columns = features["columns"]
        if not columns:
            raise ValueError("GradientBoostingIC needs a covariate. Without any, use Turnbull.")
        values = read_features(table, features, sample.rows, alert=False)
        _warn_of_tiny_values(values, [table.names[j] for j in columns])
        rows, cohort, per_row = self._as_copies(plan.cohort)
        grower = Grower(
            cohort,
            values if len(rows) == len(values) else values[rows],
            [k for k, j in enumerate(columns) if j in features["levels"]],
            self._tree_options(per_row) | {"monotone_constraints": self._signs(table, features)},
            _is_chosen(self.linear_start, plan),
        )
        n_trees, cut_short = np.full(cohort.n_predictors, self.max_iter), False
        scores: Floats = np.empty(0)
        if self.early_stopping:
            cluster = None if design.cluster is None else design.cluster[rows]
            scores, n_trees = grower.stop_early(
                hold_out(self.validation_fraction, cohort, cluster, self.random_state),
                most=self.max_iter,
                patience=self.n_iter_no_change,
                tol=self.tol,
                verbose=bool(self.verbose),
            )
            cut_short = len(scores) > self.max_iter and bool(
                self.max_iter - n_trees.max() < self.n_iter_no_change
            )
        boosters, predictor, n_grown = grower.grow(n_trees)
        honest = predictor
        if _is_chosen(self.honest_baseline, plan) and self.early_stopping and not cut_short:
            honest = without_own_outcomes(cohort, predictor)
        if len(rows) > len(values):
            first = rows.searchsorted(np.arange(len(values)))
            predictor, honest = predictor[:, first], honest[:, first]
        # The model's own tol and max_iter are for the trees.
        baseline = plan.fit(predictor, honest, Settings.read({}).control)
        by_feature = sum(booster.feature_importance("gain") for booster in boosters)
        gains = np.bincount(columns, by_feature, len(table.names))
        trees = [booster.model_to_string() for booster in boosters]
        plan.check_visits(values, [table.names[j] for j in columns], gains[columns] > 0)
        self._warn_of_trees(n_grown, cut_short, could_grow=len(scores) > 1 or bool(gains.any()))
        self._keep(
            **baseline
            | {"n_iter_": n_grown, "converged_": baseline["converged_"] and not cut_short},
            validation_score_=scores,
            feature_importances_=gains / (gains.sum() or 1),
            _features_=features,
            _trees_=trees,
        )

    def _as_copies(self, cohort: Cohort) -> tuple[Ints, Cohort, float]:
        """Repeat each row as often as its frequency weight, since LightGBM counts rows.

        Return the rows, their cohort, and how many subjects a copy may be if there are too many.
        """
        weight = cohort.weight
        if self.weight_type == "sampling" or (weight == 1).all():
            return np.arange(len(weight)), cohort, 1.0
        per_row = max(1.0, weight.sum() / max(_MOST_COPIES, len(weight)))
        copies = np.ceil(weight / per_row).astype(np.intp)
        rows = np.arange(len(weight)).repeat(copies)
        return rows, cohort.take(rows, (weight / copies)[rows]), per_row

    def _warn_of_trees(self, n_grown: int, cut_short: bool, could_grow: bool) -> None:
        if cut_short:
            warn(
                "too_few_trees",
                f"Boosting reached max_iter={self.max_iter} before the held-out score stopped "
                "rising. Raise max_iter or learning_rate.",
            )
        elif not (n_grown or could_grow):
            warn(
                "no_trees",
                "No tree grew, so every subject gets the same risk: no split of any column leaves "
                "enough subjects on both sides. Check that the columns vary, or lower "
                f"min_samples_leaf from {self.min_samples_leaf}.",
            )

    def _check_parameters(self) -> None:
        check_number("learning_rate", self.learning_rate)
        check_number("l2_regularization", self.l2_regularization, allow_zero=True)
        check_number("validation_fraction", self.validation_fraction, below=1)
        check_number("max_features", self.max_features)
        check_share("max_features", self.max_features)
        if self.early_stopping != "auto":  # scikit-learn's default, which here means True
            check_flag("early_stopping", self.early_stopping)
        for name in ("linear_start", "honest_baseline"):
            if getattr(self, name) != "auto":
                check_flag(name, getattr(self, name))
        for name, least in [("min_samples_leaf", 1), ("max_bins", 2), ("n_iter_no_change", 1)]:
            check_count(name, getattr(self, name), least)
        for name, least in [("max_leaf_nodes", 2), ("max_depth", 1)]:
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least)

    def _tree_options(self, per_row: float) -> dict[str, Any]:
        least = int(np.ceil(self.min_samples_leaf / per_row))
        seed = 0 if self.random_state is None else self.random_state
        return {
            "objective": "none",
            "metric": "none",
            "learning_rate": self.learning_rate,
            "num_leaves": min(self.max_leaf_nodes or 2 ** (self.max_depth or 12), 2**17),
            "max_depth": self.max_depth or -1,
            "min_data_in_leaf": least,
            "min_data_per_group": least,
            "lambda_l2": self.l2_regularization,
            # A row that was all but sure of its outcome has no curvature to hold a step back.
            "max_delta_step": 5,
            "feature_fraction_bynode": self.max_features,
            "max_bin": self.max_bins,
            "feature_pre_filter": False,
            "num_threads": effective_n_jobs(self.n_jobs),
            "seed": check_random_state(seed).randint(2**31 - 1),
            "deterministic": True,
            "force_col_wise": True,
            "verbosity": -1,
        }

    def _signs(self, table: Table, features: Features) -> list[int]:
        given: Any = {} if self.monotonic_cst is None else self.monotonic_cst
        if isinstance(given, Mapping):
            places = table.positions(list(given), "monotonic_cst")
            signs = dict(zip(places, given.values(), strict=True))
        elif np.shape(given) == (len(table.names),):
            signs = dict(enumerate(given))
        else:
            raise ValueError(
                f"monotonic_cst must be a dictionary, or have {len(table.names)} entries, one for "
                f"each column of X; not {given!r}."
            )
        for j, sign in signs.items():
            if sign not in (-1, 0, 1):
                raise ValueError(f"monotonic_cst must hold -1, 0 or 1, not {sign!r}.")
            if sign and (j in features["levels"] or j not in features["columns"]):
                raise ValueError(
                    f"{table.label(j)} is in monotonic_cst, but is no numeric covariate. Give an "
                    "ordered factor as its codes."
                )
        return [int(signs.get(j, 0)) for j in features["columns"]]

    @property
    def booster_(self) -> Booster | dict[Pair, Booster]:
        check_is_fitted(self)
        boosters = self._boosters()
        for booster in boosters:
            # LightGBM turns the labels in a data frame into the places that they have here.
            factors = self._features_["levels"].values()
            booster.pandas_categorical = [[*levels, "(missing)"] for levels in factors]
        return dict(zip(self.graph_, boosters, strict=True)) if self._has_states else boosters[0]

    def _boosters(self) -> list[Booster]:
        return [lightgbm().Booster(model_str=text) for text in self._trees_]

    def _predictors(self, table: Table, found: Covariates, alert: bool = True) -> Floats:
        features = read_features(table, self._features_, np.arange(len(table)), alert)
        n_threads = effective_n_jobs(self.n_jobs)
        return np.array(
            [
                booster.predict(features, raw_score=True, num_threads=n_threads)
                for booster in self._boosters()
            ]
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _is_chosen(option: bool | str, plan: Plan) -> bool:
    return isinstance(plan, StatePlan) if option == "auto" else bool(option)


def _warn_of_tiny_values(values: Floats, names: list[str]) -> None:
    largest = np.nanmax(np.abs(values), axis=0, initial=0)
    tiny = [name for name, own in zip(names, largest, strict=True) if 0 < own < 1e-30]
    if tiny:
        warn(
            "tiny_values",
            f"Column {listing(tiny)} of X has only tiny values, and LightGBM reads those below "
            "1e-35 as 0, so it cannot split them. Multiply the column by a large constant.",
        )
