"""What every model does with its likelihood: maximise it, judge the maximum, and refit."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Self, TypedDict

import numpy as np
from joblib import delayed
from scipy.linalg import LinAlgError

from icsurv._baselines.episodes import Episodes
from icsurv._baselines.layout import Layout
from icsurv._inference.sandwich import Leverage
from icsurv._inference.score_test import tilt_scores, trusts_information
from icsurv._inference.workers import Workers
from icsurv._likelihoods.scores import Scores
from icsurv._likelihoods.smooth import SmoothedPoint
from icsurv._problems.formula_curves import FormulaCurve, formula_curves
from icsurv._problems.frailty import Frailty, warn_of_selection, without_frailty
from icsurv._problems.refinement import climb_refining, settle
from icsurv._problems.restarts import Restarts, Start, starts_around
from icsurv._problems.smoother import Smoother, SmoothFit
from icsurv._solvers.lasso import maximise_sparse
from icsurv._solvers.newton import Solution, maximise
from icsurv._solvers.objective import Objective, Point, in_use
from icsurv._solvers.quadratic import QuadraticModel
from icsurv._typing import Bools, Floats, Ints, Target

_FEW_ROWS = 60
# A row that is one in a hundred million lies this many standard deviations out.
_FARTHEST = 1e4
# The steps on the products of the scores, and the gap at which Newton's take over.
ROUGH_STEPS, ROUGH_TOL = 3, 1e-2
_LOOSE_SHAPE = (
    "The data do not determine the shape of the baseline's formula, in some stratum or in all: the "
    "events are seen at too few times. Trust its curves only at the times of the visits, or use "
    "baseline='sieve'."
)


class Control(TypedDict):
    """When the solver stops."""

    tol: float
    max_iter: int


@dataclass(frozen=True)
class Fit:
    """A solved `Problem`.

    `information` is the curvature of the profile likelihood of θ, and `slope` the move of the best
    increments with each coefficient. The columns of `flat` span the unidentified directions of θ,
    and `doubt` says what else is wrong with the maximum. A fit that has reached the likelihood's
    upper bound, though at no single point, may mark the parameters that are `undetermined`. The
    others then have standard errors. A maximum in θ may leave some rates loose, and its `caveat`
    then says which.
    """

    objective: Objective
    solution: Solution
    log_likelihood: float
    information: Floats
    slope: Floats
    flat: Floats
    smooth: SmoothFit | None = None
    doubt: str = ""
    undetermined: Bools | None = None
    caveat: str = ""

    @property
    def point(self) -> Point:
        return self.solution.point

    @property
    def plain(self) -> Any:
        """The point of the likelihood itself, whose increments are those of the baseline."""
        return getattr(self.point, "whole", self.point)

    def to_increments(self, moves: Floats) -> Floats:
        """Turn moves of the solver's increments, in columns, into those of the baseline's."""
        return self.point.jacobian @ moves if isinstance(self.point, SmoothedPoint) else moves

    @property
    def has_formulas(self) -> bool:
        return self.smooth is not None and bool(self.smooth.objective.warps)

    @property
    def unwarped(self) -> Floats:
        """The baseline's increments, with the rate of any formula held at its centre."""
        return (
            self.point.unwarped if isinstance(self.point, SmoothedPoint) else self.point.increments
        )

    def to_estimates(self, moves: Floats, chosen: Ints) -> Floats:
        """As `to_increments`, for the chosen ones of the `unwarped`, and then any slopes."""
        if isinstance(self.point, SmoothedPoint):
            return self.point.to_estimates(moves, chosen)
        return moves[chosen]

    def formula_curves(self, layout: Layout) -> list[FormulaCurve]:
        """Empty if the baseline has no formula."""
        if self.smooth is None or not isinstance(self.point, SmoothedPoint):
            return []
        return formula_curves(layout, self.smooth, self.point)

    @property
    def converged(self) -> bool:
        return self.solution.converged and not self.flat.size and not self.doubt

    @property
    def is_level(self) -> bool:
        """Whether the likelihood can rise no further."""
        return self.converged or self.undetermined is not None


def profile_at(objective: Objective, point: Point, known: bool = True) -> tuple[Floats, Floats]:
    """The information and slope of a `Fit`: NaN where they are not `known` to have a meaning."""
    p, positive = len(point.coef), in_use(objective, point)
    information, slope = np.full((p, p), np.nan), np.zeros((len(positive), p))
    if p and known:
        with np.errstate(all="ignore"), suppress(LinAlgError):
            information, slope[positive] = QuadraticModel(objective, point, positive).profile()
    return information, slope


@dataclass(frozen=True, kw_only=True)
class Problem:
    """Base class. `Z` has one entry per subject along its first axis, on the solver's scale.

    If it changes in time it is the first value, and `episodes` holds them all. `penalty` is the
    ridge's matrix, and `price` what a lasso charges for a unit of each coefficient.

    θ may end in extra parameters, which have no column in Z. A likelihood that joins several rows
    in one term numbers those terms in `owner`. Their rows have one weight, and one row of scores.
    """

    # Whether the likelihood is only a working one, so that the variance is always a sandwich.
    working: ClassVar[bool] = False
    # Whether the baseline has so few parameters that they are corrected for bias along with θ.
    corrects_baseline: ClassVar[bool] = False
    # Whether it sums over unseen paths, so that θ leans on how the baselines share out the events.
    hides_paths: ClassVar[bool] = False
    # The parameters that a frailty adds to θ: any power, and then σ.
    n_of_frailty: ClassVar[int] = 1

    weight: Floats
    Z: Floats
    penalty: Floats
    price: Floats | None = None
    episodes: Episodes | None = None
    owner: Ints | None = None
    frailty: Frailty | None = None
    smoother: Smoother | None = None
    restarts: Restarts = field(default_factory=Restarts)
    tol: float = 1e-9
    max_iter: int = 200

    @property
    def is_penalised(self) -> bool:
        return self.price is not None or bool(self.penalty.any())

    @property
    def has_pieces(self) -> bool:
        """Whether the increments belong to pieces of time that were fixed before the fit."""
        return getattr(self, "knots", None) is not None

    def solve(self, verbose: bool = False) -> Fit:
        raise NotImplementedError

    def reweighted(self, weight: Floats) -> Objective:
        """The likelihood of the same parameters, under other positive weights."""
        raise NotImplementedError

    def count_events(self) -> float:
        """The weighted number of events that bear on θ."""
        raise NotImplementedError

    def outcomes(self) -> Floats:
        """One row per subject, equal for subjects with equal targets."""
        raise NotImplementedError

    def take(self, rows: Ints) -> Self:
        return replace(
            self,
            weight=self.weight[rows],
            Z=self.Z[rows],
            episodes=self.episodes and self.episodes.take(rows),
            owner=None
            if self.owner is None
            else np.unique(self.owner[rows], return_inverse=True)[1],
            frailty=self.frailty and self.frailty.take(rows),
            restarts=replace(self.restarts, n_jobs=None),  # refits have the workers
        )

    def by_term(self, values: np.ndarray) -> np.ndarray:
        """From a value for each row to one for each row of scores."""
        if self.owner is None:
            return values
        found = values[np.unique(self.owner, return_index=True)[1]]
        if not np.allclose(found[self.owner], values, rtol=1e-9, atol=0):
            raise ValueError(
                "Rows that share a term of the likelihood must share a weight and cluster."
            )
        return found

    @property
    def term_weight(self) -> Floats:
        """That of each row of scores."""
        return self.by_term(self.weight / (1 if self.frailty is None else self.frailty.copies))

    def sharing(self, kind: str, owner: Ints, copies: Floats) -> Self:
        """With a frailty for each `owner`. θ must already end in its extra parameter."""
        return replace(
            self, owner=owner, frailty=Frailty(kind, copies, np.zeros(len(owner), dtype=bool))
        )

    def mixed(self, inner: Any, subject: Ints | slice = slice(None)) -> Objective:
        """A likelihood of the rows `subject`, under any frailty."""
        if self.frailty is None or self.owner is None:
            return inner
        return self.frailty.mix(inner, self.owner, self.weight, subject, self.penalty)

    def cells(self) -> tuple[Floats, Ints]:
        """For each increment of a sieve: a time within its piece, and its transition."""
        raise NotImplementedError

    def acting_on(self, Z: Floats, transition: int) -> Floats:
        """From rows of Z to what multiplies the coefficients on one transition."""
        return Z.reshape(len(Z), -1, Z.shape[-1])[:, transition]

    def predictors(self, Z: Floats, coef: Floats) -> Floats:
        """The linear predictors of rows of Z, for one θ or for several in columns."""
        return Z @ coef[: Z.shape[-1]]

    def trusts_information(self) -> bool:
        """Whether a score test may use the observed information."""
        return False

    def scores(self, point: Point) -> Scores:
        """One row per subject, or per term of an `owner`."""
        return point.scores()

    def tilts(
        self, point: Point, z: Floats, rate: Floats, first: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """The `tilt_scores`. By default the increments are multiplied by exp(z * rate)."""
        return tilt_scores(
            lambda factor: self.reweighted(self.weight * factor),
            point,
            self.scores(point),
            z,
            first=rate * point.increments if first is None else first,
            rate=rate,
        )

    def leverage(self, fit: Fit, efficient: Floats) -> tuple[Leverage, Floats]:
        """The subjects' leverage, and on its scale their `efficient` scores for θ."""
        weight = self.term_weight
        leverage = Leverage.from_scores(efficient, weight)
        return leverage, leverage.roots * np.sqrt(weight)[:, None]

    def refit(self, weight: Floats) -> Floats:
        """The coefficients under other weights, or NaN if they have no maximum."""
        problem = replace(self, weight=weight).take(np.flatnonzero(weight))
        if problem.count_events() > 0 and (fit := problem.solve()).converged:
            return fit.point.coef
        return np.full(len(self.penalty), np.nan)

    def climb(
        self,
        objective: Objective,
        increments: Floats,
        verbose: bool = False,
        coef: Floats | None = None,
        tol: float = 0.0,
        least: int = 0,
    ) -> Solution:
        """Take at `least` some steps, and stop at the problem's tolerance or a looser `tol`."""

        def run(objective: Objective, coef: Floats, increments: Floats, tol: float) -> Solution:
            method = (
                maximise
                if self.price is None
                else partial(maximise_sparse, price=self.price[: len(coef)])
            )

            def leg(coef: Floats, increments: Floats, max_iter: int) -> Solution:
                return method(
                    objective,
                    coef=coef,
                    increments=increments,
                    tol=max(tol, self.tol),
                    max_iter=max_iter,
                    min_iter=least,
                    verbose=verbose,
                )

            return climb_refining(objective, leg, coef, increments, self.max_iter)

        if coef is None:
            coef = np.zeros(len(self.penalty))
            if (plain := without_frailty(objective)) is not None:  # which is far cheaper
                near = run(plain, coef[: -self.n_of_frailty], increments, 1e-3).point
                coef, increments = np.pad(near.coef, (0, self.n_of_frailty)), near.increments
        return run(objective, coef, increments, tol)

    def climb_after(
        self,
        rough: Objective,
        objective: Objective,
        increments: Floats,
        verbose: bool = False,
        coef: Floats | None = None,
    ) -> Solution:
        """Start on a `rough` copy of the objective, whose curvature is the products of the scores.

        Those are cheap, and unlike the curvature far from the maximum, positive.
        """
        first = replace(self, max_iter=min(ROUGH_STEPS, self.max_iter - 1))
        near = first.climb(rough, increments, verbose, coef, ROUGH_TOL)
        rest = replace(self, max_iter=self.max_iter - near.n_iter)
        best = rest.climb(objective, near.point.increments, verbose, near.point.coef)
        return replace(best, n_iter=best.n_iter + near.n_iter)

    def settled(self, objective: Objective, solution: Solution) -> Solution:
        """The same maximum, with as many nodes as any integrals need."""
        if solution.n_iter >= self.max_iter and not solution.converged:
            return solution
        return settle(
            objective, solution, lambda near: self.climb(objective, near.increments, coef=near.coef)
        )

    def solve_curves(
        self, objective: Objective, layout: Layout, total: Floats | float, verbose: bool
    ) -> Fit:
        """Maximise over the curves of a layout, each of which grows by about `total`.

        That may have an entry for each cell.
        """
        if self.smoother is None:
            start = total * layout.start
            fit = self.conclude(objective, self.climb(objective, start, verbose))
            # Few subjects who mix several curves can leave more than one maximum in θ.
            mixed = (
                len(layout.origin) > 1 and len(self.weight) <= _FEW_ROWS and self.frailty is None
            )
            if not (mixed and fit.converged):
                return fit
            starts = starts_around(fit.point.coef, fit.information, start)
            best = self.climb_again(objective, fit.solution, starts)
            return fit if best is fit.solution else self.conclude(objective, best)
        # Each spline has an equal run of the curves.
        splines = self.smoother.splines
        groups = np.arange(len(splines)).repeat(len(layout.anchors) // len(splines))
        shares = [np.append(0, spline.shares()) for spline in splines]
        scale = np.concatenate([shares[group] for group in groups]) * total / len(layout.origin)
        smooth = self.smoother.maximise(
            objective, scale, groups, partial(self.climb, verbose=verbose)
        )
        fit = self.conclude(smooth.objective, smooth.solution, smooth)
        return replace(fit, caveat=_LOOSE_SHAPE) if self._has_loose_shape(fit, layout) else fit

    def _has_loose_shape(self, fit: Fit, layout: Layout) -> bool:
        """Among the curves that a subject mixes, one may vanish or stand in for another."""
        if not (fit.smooth and fit.has_formulas and fit.converged):
            return False
        assert isinstance(fit.point, SmoothedPoint)
        is_loose = fit.smooth.loose_slopes(fit.point, self.weight.mean())
        events = np.add.reduceat(fit.plain.increments * fit.plain.gain, layout.anchors)
        is_loose = is_loose[events > self.weight.min() / 2]  # the others have their own warning
        return bool(is_loose.any() and (is_loose.all() or len(layout.origin) == 1))

    def climb_again(
        self, objective: Objective, best: Solution, starts: list[Start], verbose: bool = False
    ) -> Solution:
        """The highest maximum. Of two that are level, one that converged."""
        climbs = (delayed(self.climb)(objective, start, coef=coef) for coef, start in starts)
        for other in (
            Workers(self.restarts.n_jobs, verbose).run("extra starts", climbs) if starts else ()
        ):
            rise = (other.value - best.value) / objective.total_weight
            if rise > (1e-10 if best.converged or not other.converged else -1e-10):
                best = other
        return best

    def constant(self) -> float:
        """What the objective leaves out of the log-likelihood."""
        return 0.0

    def log_likelihood(self, point: Point) -> float:
        penalty = float(point.coef @ self.penalty @ point.coef) / 2
        return getattr(point, "whole", point).value + penalty + self.constant()

    def conclude(
        self, objective: Objective, solution: Solution, smooth: SmoothFit | None = None
    ) -> Fit:
        return self.profiled(objective, self.settled(objective, solution), smooth)

    def profiled(self, objective: Objective, solution: Solution, smooth: SmoothFit | None) -> Fit:
        """Judged by the profile likelihood of θ alone."""
        information, slope = profile_at(
            objective, solution.point, solution.converged and self.price is None
        )
        # The faint prior of a smooth baseline must not pass for information on θ.
        owed = 0 if smooth is None else 100 * smooth.faint_information(slope)
        flat = self._flat_directions(solution, information - owed)
        value = self.log_likelihood(solution.point)
        return Fit(objective, solution, value, information, slope, flat, smooth)

    def _flat_directions(self, solution: Solution, information: Floats) -> Floats:
        """Columns that span the directions in which the data do not pin θ down."""
        coef = solution.point.coef
        if not solution.converged:
            # Under complete separation θ and Λ run away together, too slowly to level off.
            tried_hard = solution.n_iter >= 100 or solution.n_iter < self.max_iter
            running = tried_hard and self._is_unbounded(solution)
            return coef[:, None] if running else np.empty((len(coef), 0))
        if self.price is not None:
            return coef[:, None][:, : int(self._is_runaway(solution, information))]
        if not np.isfinite(information).all():
            return np.eye(len(coef))
        # When a covariate separates the events, slope and curvature die away together, so a
        # small gap alone would pass for a maximum.
        slope = self.weight.sum() * min(solution.gap, 1e-5)
        least = 100 * slope
        if not self.is_penalised:
            least += 1e-6 * self.count_events()
        values, vectors = np.linalg.eigh(information)
        is_flat = (values <= least) | self.separates_few(values, vectors, solution.gap)
        if not is_flat.any() and self._is_runaway(solution, information):
            return coef[:, None]
        return vectors[:, is_flat]

    def separates_few(self, values: Floats, vectors: Floats, gap: float) -> Bools:
        """Mark the directions along which a Newton step could still move some predictor by 0.01.

        `values` are the curvatures along the columns of `vectors`. In a large sample, a handful of
        separated rows lie far out on the solver's scale, so a tiny step there is long for them.
        """
        least = 100 * self.weight.sum() * min(gap, 1e-8)
        found = (values < least * _FARTHEST) & (not self.is_penalised)
        if found.any():
            found[found] = values[found] < least * self._reach(vectors[:, found])
        return found

    def _reach(self, directions: Floats) -> Floats:
        """The most that a unit step along each column moves any linear predictor."""
        moves = np.abs(self.predictors((self.episodes or self).Z, directions))
        return moves.reshape(-1, directions.shape[1]).max(axis=0)

    def _is_unbounded(self, solution: Solution) -> bool:
        """Whether a search that did not end was on its way to infinity."""
        predictor = self.predictors((self.episodes or self).Z, solution.point.coef)
        return not self.is_penalised and bool(np.ptp(predictor) > 10)

    def _is_runaway(self, solution: Solution, information: Floats) -> bool:
        """Whether θ is absurd, yet within three standard errors of 0: separation all but holds."""
        coef = solution.point.coef
        if self.is_penalised or not 0 < coef @ information @ coef < 9:
            return False
        predictor = self.predictors(self.Z, coef).reshape(len(self.weight), -1)
        middle = np.quantile(predictor, [0.25, 0.75], 0, weights=self.weight, method="inverted_cdf")
        return bool(np.diff(middle, axis=0).max() > 15)


@dataclass(frozen=True, kw_only=True)
class TimeProblem(Problem):
    """A problem whose target has only numeric fields."""

    y: Target

    def outcomes(self) -> Floats:
        return np.column_stack([self.y[field] for field in self.y.dtype.names or ()])

    def trusts_information(self) -> bool:
        return trusts_information(self.y, self.weight)

    def with_target(self, y: Target) -> Self:
        return replace(self, y=y)

    def selected(self, origin: Floats) -> Self:
        """Under a frailty: followed from each row's `origin`, given that all reached entry."""
        n, late = len(self.y), np.flatnonzero(self.y["entry"] > origin)
        if self.frailty is None or not len(late):
            return self
        if self.owner is not None:
            warn_of_selection(self.owner, self.frailty.copies, late)
        rows = np.append(np.arange(n), late)
        y, entering = self.y[rows], np.arange(len(rows)) >= n
        y["left"][n:], y["right"][n:], y["entry"] = y["entry"][n:], np.inf, origin[rows]
        frailty = replace(self.frailty.take(rows), entering=entering)
        return replace(self.take(rows).with_target(y), frailty=frailty)

    def take(self, rows: Ints) -> Self:
        return replace(super().take(rows), y=self.y[rows])
