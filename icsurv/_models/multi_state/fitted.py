"""What a fitted multi-state model keeps, and what it says of its errors and of new histories."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from icsurv._baselines.graph import Graph, Pair
from icsurv._baselines.rates import RateGrid
from icsurv._design.covariates import Covariates
from icsurv._design.regression import follow_up, seen_window
from icsurv._estimators.frailty import WithFrailty
from icsurv._estimators.protocol import Examination
from icsurv._estimators.states import StatePredictions
from icsurv._inference.factored_covariance import as_matrix
from icsurv._inference.record import Part
from icsurv._models.multi_state.building import Fineness
from icsurv._models.multi_state.decoding import likeliest_path
from icsurv._models.multi_state.endpoints import endpoint_of
from icsurv._models.multi_state.graph import (
    graph_of,
)
from icsurv._models.multi_state.histories import Histories
from icsurv._models.multi_state.markov import MarkovPoint
from icsurv._models.multi_state.results import (
    chances_at,
    findings_part,
    findings_table,
    odds_table,
    with_findings,
)
from icsurv._predictions.cautions import Covariance
from icsurv._predictions.curves import Curves
from icsurv._predictions.frail_occupancy import FrailOccupancy
from icsurv._predictions.held_out import mix
from icsurv._predictions.occupancy import Occupancy
from icsurv._predictions.outlook import StateOutlook
from icsurv._predictions.renewal import Renewal
from icsurv._support.levels import notes_level
from icsurv._support.resources import frugal
from icsurv._targets.columns import listing
from icsurv._targets.endpoints import Endpoint
from icsurv._targets.multi_state import read_histories
from icsurv._targets.order import same_order
from icsurv._targets.state_rows import StateRows
from icsurv._typing import Floats, Ints, Target

# A study with more of its usual gaps than this may have stays that are far shorter than itself.
_GAPS_IN_SPAN = 15


class FittedStates(WithFrailty, StatePredictions):
    """The methods of `MultiStateIC` that need no further fit."""

    # Only `_assuming` sets it.
    _has_no_data_ = False
    # The places of the transitions for which the reset clock matters.
    _on_reset_clock_: tuple[int, ...] = ()
    _fineness_ = Fineness(level=0, usual_gap=1.0)

    def _curve_covariance(self) -> Covariance:
        if self._has_no_data_:
            return (
                "its rates were assumed, and rest on no data. Fit it to data, or use "
                "simulation.power to see how precise a study would be"
            )
        return super()._curve_covariance()

    def _examination(self) -> Examination:
        if self._exact_ is None:
            raise ValueError(
                "This MultiStateIC was saved by an earlier icsurv, which did not keep which states "
                "have exact times. Fit it again."
            )
        (*errors, law), estimated = self._findings_["values"], self._findings_["free"][0]
        return Examination(
            self._exact_,
            findings=np.array(errors) if self.misclassification else None,
            first_states=law if len(law) in estimated else None,
            by_row=self._chances_by_row if "ratios" in self._findings_ else None,
            timed=tuple({self._graph().pairs[h][0] for h in self._on_reset_clock_}),
        )

    def _chances_by_row(self, X: Any, row: Ints, time: Floats) -> Floats:
        probabilities, effects = chances_at(
            self._findings_, self._table(X), self._encoding_, row, time
        )
        assert effects is not None
        return probabilities.by_row(effects)

    def _graph(self) -> Graph:
        return graph_of(self.graph_)

    def _baseline_kind(self) -> str:
        return "smooth" if "smooth" in self.baseline_.values() else "sieve"

    def _is_smooth(self, transition: int) -> bool:
        return list(self.baseline_.values())[transition] == "smooth"

    def _parts(self) -> list[Part]:
        if not self._findings_["free"].size:
            return super()._parts()
        return [*super()._parts(), findings_part(self._findings_, self._graph())]

    def _covariance_of_parts(self) -> Covariance:
        covariance = self._curve_covariance()
        if isinstance(covariance, str) or not self._findings_["free"].size:
            return covariance
        if "odds" not in self._findings_:
            return (
                "it was saved by an earlier icsurv, which kept no covariance for its error rates "
                "and first states. Fit it again"
            )
        return with_findings(as_matrix(covariance), self._findings_)

    def _is_homogeneous(self) -> bool:
        shaped, reset = self._shapes().formulas, self._on_reset_clock_
        is_constant = [
            len(own) == 2 and h not in shaped for h, own in enumerate(self.knots_.values())
        ]
        return all(own or h in reset for h, own in enumerate(is_constant))

    def _clocks(self) -> dict[Pair, str]:
        """As the parameter, for a refit with other baselines or moves."""
        return {self.graph_[h]: "reset" for h in self._on_reset_clock_}

    def _subjects(self, found: Covariates) -> Occupancy:
        knots, first = list(self.knots_.values()), float(self._entry_.min())
        earliest = 0.0 if self._is_homogeneous() else first
        grid = RateGrid([np.append(min(earliest, own[0]), own[1:]) for own in knots])
        kind: Callable[..., Occupancy] = Occupancy
        if self._frailty_ is not None:
            kind = partial(FrailOccupancy, law=self._law())
        elif self._on_reset_clock_:
            span = self._fineness_.get("span", self.unique_times_[-1] - first)
            finer = np.clip(span / (_GAPS_IN_SPAN * self._fineness_["usual_gap"]), 1, 1e6)
            kind = partial(
                Renewal, reset=self._on_reset_clock_, earliest=earliest, span=span, finer=finer
            )
        return kind(
            grid,
            shapes=self._shapes(),
            rates=self._rates_.reshape(-1, grid.size),
            coef=self.coef_,
            Z=found.Z,
            stratum=found.stratum,
            smooth=self._baseline_kind() == "smooth",
            episodes=found.episodes,
            start=np.array([first]),
            graph=self._graph(),
            kinds=list(self.baseline_.values()),
            first=first,
        )

    @property
    def misclassification_(self) -> pd.DataFrame:
        index, columns = (pd.Index(self.states_, name=name) for name in ("true", "seen"))
        return pd.DataFrame(self._findings_["values"][:-1].copy(), index, columns)

    @notes_level
    def misclassification_summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the estimated error rates, and the law of an unknown first state.

        Where covariates act on them, they are for the mean covariates; see `odds_summary`.

        Parameters
        ----------
        level : float, default=0.95
            Confidence level. The limits are Wald's for the arcsine of the root, so they may reach
            0.

        Returns
        -------
        table : DataFrame
            One row for each estimated probability: ``estimate``, ``standard_error``, ``lower`` and
            ``upper``. The last three are NaN for one that the data do not determine.
        """
        check_is_fitted(self)
        return findings_table(self._findings_, self.states_, level)

    @notes_level
    def odds_summary(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the effects of `misclassification_covariates` and `initial_covariates`.

        Parameters
        ----------
        level : float, default=0.95
            Confidence level of the Wald intervals.

        Returns
        -------
        table : DataFrame
            With the columns of `summary`, for an ``odds_ratio``. The odds of an error are against
            the right reading, and those of a first state against the one most often seen, as each
            row's label says. An ``(intercept)`` has the odds themselves, when every covariate is 0.
            What the data do not determine is NaN.
        """
        check_is_fitted(self)
        return odds_table(self._findings_, self.states_, level)

    def _histories(self, X: Any, y: Any) -> Histories:
        """New subjects and their rows, under the fitted model."""
        check_is_fitted(self)
        rows = y if isinstance(y, StateRows) else read_histories(y)
        table, found = self._read_covariates(X, len(rows), follow_up(rows))
        chances = chances_at(self._findings_, table, self._encoding_, rows.subject, rows.time)
        return Histories.read(rows, self._course_of(found), *chances, self._fineness_)

    def _after(self, X: Any, y: Target) -> StateOutlook:
        rows = read_histories(y)
        histories, course = self._histories(X, rows), self._course(X, len(rows))
        if not (self._findings_["free"][0] == len(self.states_)).any():
            histories.require_first_states()
        if self._frailty_ is None:
            return histories.outlook(course)
        histories.require_start(course.subjects.origin)
        posterior = self._posterior(X, rows, np.ones(len(rows)), held_out=False)
        return histories.outlook(course, posterior.of_rows())

    def _held_out_terms(self, X: Any, y: StateRows) -> Floats:
        return self._terms_given(X, y, held_out=True)(None)

    def _given_frailty(
        self, X: Any, y: StateRows, held_out: bool
    ) -> tuple[Callable[[Floats], Floats], Floats]:
        return self._terms_given(X, y, held_out), np.zeros(len(y))

    def _terms_given(
        self, X: Any, y: StateRows, held_out: bool
    ) -> Callable[[Floats | None], Floats]:
        histories, rule = self._histories(X, y), self._score_rule_
        if not held_out:
            return histories.log_likelihoods
        constant = (
            histories.at_constant_rates(rule["rates"], rule["mixing"]).log_likelihoods().clip(-700)
        )
        return lambda frailty: mix(histories.log_likelihoods(frailty), constant, rule["mixing"])

    def _without_frailty(self, purpose: str) -> None:
        if self._frailty_ is not None:
            raise ValueError(f"{purpose} does not take a fit with a frailty. Leave out frailty.")

    def _residuals(self, X: Any, y: Target) -> Floats:
        self._without_frailty("martingale_residuals")
        return self._histories(X, y).point().residuals()

    def _event(
        self, X: Any, y: Target, endpoint: Hashable, hindsight: bool
    ) -> tuple[Endpoint, Curves]:
        histories = self._histories(X, y)
        rows, staying = histories.rows, self._graph().staying(endpoint)
        event = endpoint_of(rows, self._graph(), histories.possible, staying)
        subjects = self._course(X, len(rows), seen_window(rows, hindsight)).subjects
        return event, subjects.since(rows.start[:, None], histories.first_states()).leaving(staying)

    @same_order
    @frugal()
    def decode(self, X: Any, y: Target) -> pd.DataFrame:
        """Give the chance of each true state at each row of y, and the likeliest path.

        Both use a subject's whole history, its later visits too.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features), or None
        y : structured array of shape (n_samples,)
            From `MultiStateSurv`.

        Returns
        -------
        table : DataFrame
            Indexed by subject and time, with a column of probabilities for each of `states_`. The
            column ``path`` holds the likeliest sequence of states, by Viterbi's algorithm. The
            reset clock has no such column, since the algorithm needs a Markov process.
        """
        self._without_frailty("decode")
        histories = self._histories(X, y)
        rows, point, possible = histories.rows, histories.point(), histories.possible
        if not np.isfinite(point.terms).all():
            raise ValueError(
                f"The histories of subjects {listing(rows.ids[~np.isfinite(point.terms)])} have "
                "no chance under the fit, in which some rate is 0. Leave them out, or fit them "
                "too."
            )
        index = pd.MultiIndex.from_arrays(
            [rows.ids[rows.subject], rows.time], names=["subject", "time"]
        )
        table = pd.DataFrame(
            point.posteriors(possible), index, pd.Index(self.states_, dtype=object)
        )
        if isinstance(point, MarkovPoint):
            table["path"] = pd.Index(self.states_)[likeliest_path(point, possible)]
        return table
