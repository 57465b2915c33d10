"""The elastic-net path of the proportional hazards model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from icsurv._baselines.graph import Pair
from icsurv._design.covariates import Covariates
from icsurv._design.encoding import terms
from icsurv._design.regression import Sample
from icsurv._design.table import Table
from icsurv._estimators.coefficients import Coefficients
from icsurv._estimators.protocol import Can, Outcome, PenaltyPath, Traits
from icsurv._estimators.regression import Regression, TransitionRegression
from icsurv._estimators.shared_docs import shared_docs
from icsurv._learners.base import Learner, TraitsByTarget
from icsurv._learners.folds import split
from icsurv._learners.lasso_path import Net, Walk, score_path
from icsurv._predictions.cautions import SELECTED
from icsurv._support.alerts import warn
from icsurv._support.parameters import check_count, check_number
from icsurv._targets.columns import as_numbers, listing
from icsurv._typing import Columns, Floats


@shared_docs
class CoxnetIC(Learner, Regression):
    r"""Cox regression on many columns, with an elastic net chosen by cross-validation.

    The cumulative hazard is :math:`\Lambda(t) \exp(Z^\top \theta)`, as in `CoxPHIC`. For each
    penalty α, with ρ the `l1_ratio`, the fit maximises the total log-likelihood less

    .. math:: \alpha \sum_j \left( \rho |s_j \theta_j| + (1 - \rho) (s_j \theta_j)^2 / 2 \right),

    where s is a column's standard deviation. X may be sparse, and stays so.

    With a target of several states, each transition's rate has its own Λ and θ, under one penalty.
    The fit then predicts, scores and simulates as `MultiStateIC` does.

    Parameters
    ----------
    l1_ratio : float in (0, 1], default=1
        The lasso's share of the penalty.
    alphas : array-like, optional
        The penalties. By default they fall geometrically from the least that selects nothing.
        Each is n times the penalty of scikit-survival's Coxnet, which takes a mean.
    cv : int, splitter, iterable of splits or None, default=5
        The folds whose `score` chooses the penalty. A number makes folds with similar outcomes,
        and keeps each row and cluster whole. With None, or one penalty, the lightest is used.
    graph : list of (from, to) pairs, optional
        The direct moves of a `MultiStateSurv` target, as in `MultiStateIC`. An illness-death target
        or one of competing risks needs none.
    n_alphas : int, default=50
    alpha_min_ratio : float, optional
        The lightest automatic penalty over the heaviest. By default it is 0.05 with more
        coefficients than rows, and otherwise 0.001.
    unpenalized : str, int or list of them, optional
        Names or positions of columns that always stay in the model, unshrunk.
    standardize : bool, default=True
        If False, s is 1. The coefficients are in the units of X either way.
    <<strata>> <<held_out_cluster>>
    baseline : {"auto", "step", "sieve", "smooth", "weibull", "gompertz"}, default="auto"
        As in `CoxPHIC`, but ``"auto"`` is the step only if every event is exact, which gives the
        partial likelihood. Otherwise it is the sieve, which predicts better. A smooth baseline or
        a formula is fitted last, to the coefficients found with a sieve. For several states it is
        as in `MultiStateIC`, so it may be ``"constant"`` or a dictionary but not a step, and
        ``"auto"`` is smooth.
    <<sieve>> <<smoothing>>
    random_state : int or RandomState, optional
        Shuffles the folds. Without it they are the same each time.
    max_iter : int, default=200
        Limit on the Newton iterations at each penalty.
    tol : float, default=1e-9
        The optimality gap to reach at each.
    verbose : int, default=0
        If positive, print a line for each.

    Attributes
    ----------
    alpha_ : float
        The chosen penalty.
    alphas_ : ndarray of shape (n_alphas,)
        From the heaviest down.
    coef_ : ndarray of shape (n_terms,), or for several states (n_transitions, n_terms)
        At `alpha_`, in the order of the rows of `summary`.
    coef_path_ : ndarray
        With one more axis than `coef_`, for the penalties.
    cv_scores_ : ndarray of shape (n_alphas,)
        The mean held-out `score`. It is NaN for the light penalties that were skipped once it had
        clearly passed its peak. The best is optimistic, having been chosen.
    states_, graph_ : list
        Only for several states, as in `MultiStateIC`. The next ones are then dictionaries too.
    <<baseline>> <<state>> <<features>>

    See Also
    --------
    icsurv.plot.coefficient_path

    Examples
    --------
    >>> import numpy as np
    >>> from icsurv import CoxnetIC
    >>> from icsurv.datasets import make_cox_aalen
    >>> X, y = make_cox_aalen(random_state=0)
    >>> X = np.column_stack([X, np.random.default_rng(0).normal(size=(len(y), 500))])
    >>> model = CoxnetIC().fit(X, y)
    >>> np.argsort(-np.abs(model.coef_))[:2]
    array([1, 2])
    """

    _traits = TraitsByTarget(
        Traits(
            Outcome.EVENT,
            Can.COVARIATES | Can.RATES | Can.COEFFICIENTS | Can.SPARSE_COLUMNS | Can.A_PATH,
            {
                Can.STANDARD_ERRORS: f"{SELECTED}. Refit the chosen columns on other subjects",
                Can.TRAJECTORIES: "Use its value at entry, or CoxPHIC with l1_ratio.",
            },
        )
    )

    def __init__(
        self,
        l1_ratio: float = 1.0,
        alphas: ArrayLike | None = None,
        cv: Any = 5,
        *,
        graph: Sequence[Pair] | None = None,
        n_alphas: int = 50,
        alpha_min_ratio: float | None = None,
        unpenalized: Columns = None,
        standardize: bool = True,
        strata: Columns = None,
        cluster: Columns = None,
        weight_type: str = "frequency",
        baseline: str = "auto",
        sieve_rate: float = 1 / 3,
        sieve_const: float = 1.0,
        knots: ArrayLike | None = None,
        smoothing: float | str = "auto",
        random_state: int | np.random.RandomState | None = None,
        max_iter: int = 200,
        tol: float = 1e-9,
        verbose: int = 0,
    ) -> None:
        self.l1_ratio = l1_ratio
        self.alphas = alphas
        self.cv = cv
        self.graph = graph
        self.n_alphas = n_alphas
        self.alpha_min_ratio = alpha_min_ratio
        self.unpenalized = unpenalized
        self.standardize = standardize
        self.strata = strata
        self.cluster = cluster
        self.weight_type = weight_type
        self.baseline = baseline
        self.sieve_rate = sieve_rate
        self.sieve_const = sieve_const
        self.knots = knots
        self.smoothing = smoothing
        self.random_state = random_state
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose

    def _fit(self, X: Any, sample: Sample) -> None:
        settings = self._settings()
        if not self.l1_ratio:
            raise ValueError("l1_ratio must be positive. For a ridge, search CoxPHIC's alpha.")
        design = self._learn_design(X, sample)
        plan, (names, source) = self._plan(sample, design), terms(design.encoding)
        free = design.table.positions(self.unpenalized, "unpenalized")
        if not set(free) <= set(source):
            raise ValueError("unpenalized names a strata or cluster column. Give it one role.")
        Z, centre = _centred(design.covariates.Z)
        net = Net(
            plan.cohort,
            Z,
            np.isin(source, free),
            self.l1_ratio,
            self.standardize,
            **settings.control,
        )
        unidentified: list[str] = []
        if net.free.any():
            kept = Z[:, np.flatnonzero(net.free)]
            kept = kept.toarray() if sparse.issparse(kept) else kept
            unidentified = plan.unidentified(kept, np.array(names)[net.free].tolist())

        walk = Walk(net, np.arange(len(sample.y)))
        alphas, scores = self._penalties(walk.heaviest(), walk.coef.size > Z.shape[0]), None
        short = np.zeros(len(alphas), dtype=bool)
        if self.cv is not None and len(alphas) > 1:
            splits = split(self.cv, X, sample, plan.cohort, design.cluster, self.random_state)
            scores, short = score_path(net, alphas, splits)
        path, gaps, n_iter = np.empty((*walk.coef.shape, len(alphas))), np.empty(len(alphas)), 0
        for k, alpha in enumerate(alphas):
            solution = walk.move(alpha)
            path[..., k], gaps[k], n_iter = walk.coef, solution.gap, n_iter + solution.n_iter
            if self.verbose:
                print(f"alpha {alpha:.4g}: {np.count_nonzero(path[..., k])} coefficients")
        best = len(alphas) - 1 if scores is None else int(np.nanargmax(scores))
        coef = path[..., best].copy()
        predictor = (Z @ coef.T + centre @ coef.T).T
        state = plan.fit(predictor, predictor, settings.control, unidentified)
        plan.check_visits(design.covariates.Z, names, np.count_nonzero(coef, axis=0) > 0)
        if "graph_" in state:
            state["_effects_"] = np.arange(coef.size).reshape(coef.shape)
        else:
            coef, path = coef[0], path[0]
        short = short | ~(gaps <= self.tol)
        if short.any() and not unidentified:
            warn(
                "not_converged",
                f"The fit stopped short of the maximum at alpha {listing(alphas[short].round(6))}. "
                "Raise max_iter, or leave out the lightest penalties.",
            )
        automatic = scores is not None and self.alphas is None
        if automatic and best == len(alphas) - 1 and alphas[best] > 0.002 * alphas[0]:
            warn(
                "lightest_penalty",
                "The lightest penalty scored best, so a lighter one may do better. Lower "
                "alpha_min_ratio.",
            )
        state["converged_"] = state["converged_"] and not (short.any() or unidentified)
        state |= {"n_iter_": n_iter, "optimality_gap_": float(gaps[best])}
        self._keep(
            **state,
            alpha_=float(alphas[best]),
            alphas_=alphas,
            coef_=coef,
            coef_path_=path,
            cv_scores_=np.full(len(alphas), np.nan) if scores is None else scores,
            standard_errors_=np.full(coef.shape, np.nan),
            _coef_names_=names,
            _lasso_=True,
        )

    def _penalties(self, heaviest: float, is_wide: bool) -> Floats:
        if self.alphas is not None:
            alphas = as_numbers(np.atleast_1d(self.alphas), "alphas")
            if not (len(alphas) and ((alphas > 0) & (alphas < np.inf)).all()):
                raise ValueError(f"alphas must hold positive numbers, not {self.alphas!r}.")
            return np.sort(alphas)[::-1].copy()
        ratio = self.alpha_min_ratio
        if ratio is None:
            ratio = 0.05 if is_wide else 1e-3
        check_number("alpha_min_ratio", ratio, below=1)
        check_count("n_alphas", self.n_alphas, 2)
        return heaviest * np.geomspace(1, ratio, self.n_alphas)

    def _predictors(self, table: Table, found: Covariates, alert: bool = True) -> Floats:
        return (found.Z @ np.atleast_2d(self.coef_).T).T

    def _coefficients(self) -> Coefficients:
        if not self._has_states:
            return super()._coefficients()
        return TransitionRegression._coefficients(self._view()._copy_with({"coef_": self.coef_}))

    def _path(self) -> PenaltyPath:
        names, path = self._coef_names_, self.coef_path_.reshape(-1, len(self.alphas_))
        if self._has_states:
            names = [f"{name}: {move}" for move in self._graph().transition_names for name in names]
        return PenaltyPath(names, self.alphas_, path, self.alpha_)


def _centred(Z: Any) -> tuple[Any, Floats]:
    """Centre our own dense copy in place, or else a large mean would swamp a column's variance."""
    if sparse.issparse(Z):
        # A column with many zeros has a spread of the order of its mean, and must stay sparse.
        Z = sparse.csc_array(Z)
        Z.sum_duplicates()
        counts = np.diff(Z.indptr)
        centre = np.where(counts == Z.shape[0], Z.mean(axis=0), 0)
        Z.data -= centre.repeat(counts)
        return Z, centre
    centre = Z.mean(axis=0)
    Z -= centre
    return Z, centre
