"""The descriptions of the parameters and attributes that the regressions share."""

import re
import textwrap
from collections.abc import Callable
from typing import TypeVar

_Class = TypeVar("_Class", bound=type)

_Method = TypeVar("_Method")

_PARTS = {
    "strata": """
strata : str, int or list of them, optional
    Names or positions of columns whose combinations each get their own baseline.
""",
    "cluster": """
cluster : str, int or list of them, optional
    A column that groups dependent rows, such as the two eyes of a person; or several, whose
    combinations do. It is no covariate, and predictions do not need it. Standard errors become a
    sandwich over the clusters, and the bootstrap draws clusters.
weight_type : {"frequency", "sampling"}, default="frequency"
    Whether ``sample_weight`` counts subjects, or is the inverse of the chance of being sampled.
    The scale of sampling weights has no effect, and their standard errors are a sandwich.
""",
    "frailty": """
frailty : {"gamma", "lognormal"}, optional
    An unseen factor on the hazard, which the rows of a `cluster` share, or without one each
    subject's own. The gamma has mean 1, and the log-normal median 1. Coefficients are then
    conditional on it, curves are averaged over it, and standard errors need no sandwich.
""",
    "frailty_variance": """
frailty_variance_, frailty_variance_error_ : float
    Only with a frailty: the variance of the gamma, or of the log-normal's logarithm, and its
    standard error. `frailty_summary` has limits and a test.
""",
    "held_out_cluster": """
cluster : str, int or list of them, optional
    Columns whose combinations group dependent rows, which are then held out together. They are no
    covariates, and predictions do not need them.
weight_type : {"frequency", "sampling"}, default="frequency"
    Whether ``sample_weight`` counts subjects, or is the inverse of the chance of being sampled, in
    which case its scale has no effect.
""",
    "time_effects": """
time_effects : dict, optional
    For some columns, increasing times at which their coefficients change, as in
    ``{"arm": [6, 12]}``. `summary` then has one hazard ratio for each period, and the baseline
    rate may jump at those times.
""",
    "sieve": """
sieve_rate, sieve_const : float, default=1/3 and 1
    A sieve has up to ``ceil(sieve_const * n ** sieve_rate)`` pieces for n subjects, with equal
    shares of the events. Other baselines do not use them.
knots : array-like, optional
    Increasing times at which the sieve's rates change, in place of the rule above.
""",
    "smoothing": """
smoothing : float or "auto", default="auto"
    A smooth baseline's penalty: half of it, times the weighted integral of the log rate's squared
    second derivative in log time, is taken from the log-likelihood. A large one gives a Weibull
    baseline. ``"auto"`` chooses it by the marginal likelihood, and widens the limits of curves to
    match.
""",
    "bias": """
bias_correction : bool, default=False
    Remove the leading term of the coefficients' bias in small samples. A step baseline refuses it.
""",
    "penalty": """
alpha : float, default=0
    Ridge penalty: ``alpha / 2`` times the sum of the squared coefficients is taken from the total
    log-likelihood, as in scikit-survival's ``CoxPHSurvivalAnalysis``. It depends on the
    covariates' units, so standardise them first.
l1_ratio : float in [0, 1], default=0
    The share of `alpha` that is a lasso instead, on the sum of the absolute coefficients. It sets
    some to exactly 0, and leaves the fit without standard errors.
""",
    "variance": """
variance : {"analytic", "robust", "profile", "bootstrap"} or None, default="analytic"
    The exact curvature of the profile likelihood; the sandwich over subjects, which holds even if
    the model does not; finite differences of the profile likelihood; resampling; or no standard
    errors. Where a sandwich is needed, the first and third give its bread.
n_bootstrap : int, default=200
    Number of resamples for ``variance="bootstrap"``.
coef_typ, coef_max : float, default=1 and 10
    Typical and largest size of a coefficient of a standardised covariate. They bound the steps of
    ``variance="profile"``.
n_jobs : int, optional
    Number of joblib workers for refits.
random_state : int or RandomState, optional
    Seeds whatever is random. A default fit has no such part.
""",
    "solver": """
max_iter : int, default=200
    Limit on the Newton iterations.
tol : float, default=1e-9
    The fit stops when `optimality_gap_` is at most this.
verbose : int, default=0
    If positive, print each iteration and the progress of refits.
""",
    "coefficients": """
coef_ : ndarray of shape (n_terms,)
    In the order of the columns of X, and of the rows of `summary`. A factor has one term for each
    level after its first. Additive, strata and cluster columns have none.
standard_errors_ : ndarray of shape (n_terms,)
    NaN if ``variance=None``, under a lasso, or if the fit did not converge.
covariance_ : ndarray of shape (n_terms, n_terms)
feature_importances_ : ndarray of shape (n_features,)
    For scikit-learn's selectors: the largest absolute coefficient of each column of X. Additive,
    strata and cluster columns rank just above all others, so that they are kept.
""",
    "baseline": """
baseline_ : str
    The kind of baseline that was fitted.
knots_ : ndarray or None
    The ends of its pieces, from the earliest entry to the last observed time. None for a step.
    A formula is one piece, unless `time_effects` cuts it. `icsurv.stats.parameters` has its shape.
smoothing_, effective_df_ : float
    Only for a smooth baseline: its penalty, and the number of parameters that it is worth.
""",
    "state": """
unique_times_ : ndarray
    0, the jumps or knots of the baseline, and the last observed time. A formula adds even steps.
log_likelihood_ : float
    The total at the estimate, without any penalty.
converged_ : bool
    Whether the first-order conditions hold and the data determine the coefficients. If not, `fit`
    issues a ConvergenceWarning.
n_iter_ : int
optimality_gap_ : float
    The largest violation of the first-order conditions, over the coefficients and the baseline, on
    a scale free of units and of the sample size.
""",
    "features": """
n_features_in_ : int
feature_names_in_ : ndarray of shape (n_features,)
    Present if X had string column names.
""",
}


def shared_docs(estimator: _Class) -> _Class:
    """Replace each line of the form ``<<name>> <<name>>`` in a docstring by those parts."""

    def parts(line: re.Match[str]) -> str:
        texts = (_PARTS[name].strip() for name in re.findall(r"\w+", line[2]))
        return textwrap.indent("\n".join(texts), line[1])

    estimator.__doc__ = re.sub(r"(?m)^( *)(<<.*>>)$", parts, estimator.__doc__ or "")
    return estimator


def same_docs(original: object) -> Callable[[_Method], _Method]:
    """Give a method the docstring of the one that it overrides."""

    def copy(method: _Method) -> _Method:
        method.__doc__ = original.__doc__
        return method

    return copy
