"""The numbers of `predict_table`: by a model's own methods, or else by differences."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from icsurv._estimators.gate import has_states
from icsurv._estimators.protocol import Model
from icsurv._estimators.survival import SurvivalEstimator
from icsurv._predictions.averages import Averaging, average_curves
from icsurv._predictions.bands import errors_of
from icsurv._predictions.cautions import require_covariance
from icsurv._predictions.functions import Prediction, read_start
from icsurv._predictions.lifetimes import sojourns
from icsurv._predictions.limits import limits
from icsurv._predictions.outlook import CurveOutlook, Outlook, StateOutlook, shares_of
from icsurv._predictions.questions import ENDED_BY_DEATH, FOLLOWED, OF_DEATH, OF_SURVIVAL, Question
from icsurv._predictions.until_death import Mortality
from icsurv._targets.columns import refuse_rows
from icsurv._typing import Floats, Target
from icsurv.stats._parameters import deviations_of, recorded
from icsurv.stats._table_input import Labels, State


@dataclass(frozen=True)
class Subjects:
    """The rows `X` as the model takes them, and where they start from."""

    X: Any
    n_rows: int
    start: ArrayLike | None
    state: State
    history: Target | None
    labels: Labels

    @cached_property
    def chances(self) -> Floats | None:
        """Of the states at the start, if they were given."""
        if self.state is None:
            return None
        if not self.labels.states:
            raise ValueError("Counts and repeated events have no states. Leave out state.")
        return self.labels.chances(self.state, self.n_rows)

    @property
    def label(self) -> Hashable:
        """The state that all start in, if they do."""
        if self.chances is None or not (self.chances == 1).all(axis=0).any():
            return None
        return self.labels.states[self.chances[0].argmax()]

    @property
    def are_plain(self) -> bool:
        return self.history is None and (self.state is None or self.label is not None)

    def mortality(self, model: Model) -> Mortality:
        return model._mortality(self.X, self.n_rows, self.start, self.history)

    def outlook(self, model: Model, question: Question) -> Outlook:
        if question.quantity in ENDED_BY_DEATH and model._facts().has_deaths:
            return CurveOutlook.of(self.mortality(model).counts, 1.0, counts=True)
        if question.quantity in OF_DEATH and model._facts().has_deaths:
            mortality = self.mortality(model)
            return CurveOutlook.of(mortality.hazards, 1.0 - mortality.dead, counts=False)
        if self.history is not None:
            return model._after(self.X, self.history)
        if not has_states(model):
            at_risk = 1.0 if self.chances is None else self.chances[:, 0]
            forecast = model._forecast(self.X, self.n_rows).given(self.start)
            return CurveOutlook.of(forecast, at_risk, counts=not self.labels.states)
        course = model._course(self.X, self.n_rows)
        if question.of_endpoint and self.state is None and self.start is not None:
            return CurveOutlook.of(course.endpoint(question.endpoint).given(self.start), 1.0, False)
        first = course.subjects.origin if self.start is None else self.start
        start = read_start(first, self.n_rows)
        chances = (
            self.labels.chances(self.labels.states[0], self.n_rows)
            if self.chances is None
            else self.chances
        )
        shares = list(shares_of(course.subjects, start, chances))
        return StateOutlook(course, shares, np.broadcast_to(start, (self.n_rows, 1)))


def by_method(
    model: Model, subjects: Subjects, question: Question, points: Floats, level: float | None
) -> list[Floats] | None:
    """The answer of the model's own methods, with their written gradients, if they have one."""
    quantity, X, start = question.quantity, subjects.X, subjects.start
    is_plain = subjects.are_plain and question.weight is None and points.ndim == 1
    if quantity == "mean_until_death":
        return _until_death(model, subjects, question, points, level)
    if quantity in ("hazard", "sojourn"):
        is_conditional = subjects.state is not None or (quantity == "hazard" and start is not None)
        if is_conditional or not is_plain:
            other = "cumulative_hazard" if quantity == "hazard" else "restricted_mean"
            raise ValueError(
                f"quantity={quantity!r} is for each row as it is, at common times. It takes no "
                f"{'start, ' * (quantity == 'hazard')}state, history or average. Those go with "
                f"{other!r}."
            )
    elif (
        not is_plain
        or quantity == "value"
        or (X is None and subjects.n_rows > 1)
        or (np.isinf(points).any() and quantity in OF_SURVIVAL)
    ):
        return None
    answer = _of_states if has_states(model) else _of_one_curve
    found = answer(model, subjects, question, points, level)
    if found is None:
        return None
    arrays = [found] if isinstance(found, np.ndarray) else list(found)
    if quantity in ("survival", "risk"):
        risks = [-np.expm1(-own) for own in arrays]
        arrays = (
            risks if quantity == "risk" else [np.exp(-own) for own in arrays[:1] + arrays[:0:-1]]
        )
    return [own.reshape(len(own), len(points), -1) for own in arrays]


def _until_death(
    model: Model, subjects: Subjects, question: Question, points: Floats, level: float | None
) -> list[Floats] | None:
    """An average has written gradients too, since differences of this quantity are slow."""
    if not subjects.are_plain or points.ndim > 1:
        return None
    forecast = subjects.mortality(model).counts
    if question.weight is None:
        found = forecast.predict(True, points, level, survival=False)
        return [own[..., None] for own in ([found] if isinstance(found, np.ndarray) else found)]
    asked = Averaging(points, question.weight, area=False, uncertain=level is not None)
    average = average_curves(forecast, asked, counts=True)
    mean = average.mean[None, :, None]
    if level is None:
        return [mean]
    errors = forecast.errors([average.gradient[None]], level)[..., None]
    return [mean, *limits(mean, errors, level, None)]


def _of_states(
    model: Model, subjects: Subjects, question: Question, points: Floats, level: float | None
) -> Prediction | None:
    course, quantity, start = model._course(subjects.X), question.quantity, subjects.start
    if quantity == "sojourn":
        return sojourns(course, start, level)
    if quantity == "hazard":
        rated = course if question.endpoint is None else course.endpoint(question.endpoint)
        return rated.rates(points, level)
    if not question.of_endpoint:
        return course.predict(points, level, FOLLOWED[quantity], start, subjects.label)
    if quantity == "restricted_mean":
        return None
    forecast = course.endpoint_since(question.endpoint, start, subjects.label)
    if quantity == "quantile":
        return forecast.quantiles(points, level)
    return forecast.predict(True, points, level, survival=False)


def _of_one_curve(
    model: Model, subjects: Subjects, question: Question, points: Floats, level: float | None
) -> Prediction | None:
    """By the public methods, because `Turnbull` has limits of its own."""
    X, quantity, start = subjects.X, question.quantity, subjects.start
    if quantity == "hazard":
        return model._forecast(X).rates(points, level)
    if quantity in OF_DEATH and model._facts().has_deaths:
        return subjects.mortality(model).hazards.predict(True, points, level, survival=False)
    if not subjects.labels.states:
        if np.isinf(points).any():
            return None
        return model._forecast(X).given(start).predict(True, points, level, survival=False)
    if subjects.label not in (None, subjects.labels.states[0]):
        return None
    public = cast(SurvivalEstimator, model)
    if quantity == "quantile":
        return public.predict_quantile(X, points, start=start, level=level)
    if quantity in ("restricted_mean", "sojourn"):
        return public.predict_restricted_mean_times(X, points, start=start, level=level)
    if quantity in OF_SURVIVAL:
        return public.predict_cumulative_hazard_function(X, times=points, start=start, level=level)
    return None


def by_differences(
    model: Model, subjects: Subjects, question: Question, points: Floats, level: float | None
) -> list[Floats]:
    """The estimates, and any limits from copies of the model with other parameters."""
    outlook, is_quantile = subjects.outlook(model, question), question.quantity == "quantile"
    if is_quantile:
        quantiles = question.quantiles(outlook, points)
        times = question.own_times(np.where(np.isinf(quantiles), outlook.start.min(), quantiles))
    else:
        times = points
        _refuse_early(times, outlook.start, subjects)
    question.warn_of_unobserved(outlook, times)
    estimate = question.linear(outlook, times)
    if level is None:
        return [quantiles[..., None]] if is_quantile else question.finished([estimate])

    require_covariance(model._curve_covariance())
    _, record = recorded(model, "predict_table with a level")

    def numbers(copy: Model) -> Floats:
        return question.linear(subjects.outlook(copy, question), times)

    error = errors_of(deviations_of(numbers, model, record, estimate), level)
    if not is_quantile:
        return question.finished(
            [estimate, *question.bounds(outlook, times, estimate, error, level)]
        )
    # A quantile's error is that of the risk there, over the risk's slope.
    first = outlook.start if question.weight is None else outlook.start.min()
    wait = (quantiles - first)[..., None]
    step = question.own_times(np.where(np.isfinite(wait), 0.02 * wait, 0)[..., 0])
    rise = question.linear(outlook, times + step) - question.linear(outlook, times - step)
    with np.errstate(all="ignore"):
        error = np.where(wait > 0, error * 0.04 * wait / rise, 0)
    ends = (np.where(np.isinf(wait), np.nan, end) for end in limits(wait, error, level, None))
    return [quantiles[..., None], *(np.reshape(first, (-1, 1, 1)) + end for end in ends)]


def _refuse_early(times: Floats, start: Floats, subjects: Subjects) -> None:
    is_early = (times < start * (1 - 1e-12)).sum(axis=1) > 0
    if subjects.history is not None:
        refuse_rows(
            is_early,
            "A time is before the end of the history",
            "Times count from the origin. Give later ones, or a row of times for each subject.",
        )
    elif subjects.start is not None and (times.ndim > 1 or not np.ndim(subjects.start)):
        refuse_rows(
            is_early,
            "A time is before start",
            "Both count from the origin: add start to times that count from it.",
        )
