"""A table of visits, drawn from any fitted model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import issparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_random_state

from icsurv._design.frames import as_table
from icsurv._estimators.gate import has_counts, has_states, require_model
from icsurv._estimators.protocol import Model
from icsurv._predictions.functions import read_start
from icsurv._support.alerts import once_each
from icsurv._support.resources import frugal
from icsurv._support.wrappers import unwrap
from icsurv._targets.columns import listing
from icsurv._targets.order import same_order
from icsurv._targets.origins import draw_origins, read_growth
from icsurv._typing import Floats
from icsurv.simulation._events import draw_events
from icsurv.simulation._schedule import Schedule, Visits, read_until, read_visits, require_room
from icsurv.simulation._states import draw_states
from icsurv.stats._table_input import Labels, State

Seed: TypeAlias = int | np.random.RandomState | np.random.Generator | None
_MOST_OWN_COLUMNS = 5


@same_order
@frugal()
def simulate(
    model: BaseEstimator,
    X: Any,
    visits: Visits | None = None,
    *,
    until: ArrayLike | None = None,
    start: ArrayLike | None = None,
    state: State = None,
    growth: ArrayLike | None = None,
    random_state: Seed = None,
) -> pd.DataFrame:
    """Draw what a study would see of some subjects, if the model were true.

    The frequencies follow the model's predictions, with any frailty, cure, test errors and
    prompted visits. The parameters are taken as known; to allow for their uncertainty, simulate
    from each copy that `icsurv.stats.draw` gives.

    Parameters
    ----------
    model : fitted estimator, Pipeline or search
        Or one from `assume`.
    X : array-like or DataFrame of shape (n_samples, n_features), or None
        A row for each subject. Rows of one cluster share a frailty. Without covariates, pass
        ``pd.DataFrame(index=range(n))``, or None if another argument has a value for each subject.
    visits : array-like of shape (n_visits,) or (n_samples, n_visits), or list of lists, optional
        Times since the origin: common ones, or each row's own, with NaN for a missed visit.
        Those up to `start` are left out. Without `visits`, every event is listed at its exact
        time, with no test errors.
    until : float or array-like of shape (n_samples,), optional
        The end of follow-up, by default the last visit. Later visits are left out. Deaths and
        prompted visits are seen up to it, and a survivor's last row then has a missing state.
    start : float or array-like of shape (n_samples,), optional
        When the subjects enter, event-free or in `state`. By default it is the earliest entry.
    state : label, array-like of shape (n_samples,), dict or DataFrame, optional
        For several states, the true one at `start`: one for all, one for each row, or the
        probability of each by its label. By default it is the first, or is drawn from
        ``initial_probabilities_`` if the fit had to estimate those, or from each row's own chances
        under `initial_covariates`.
    growth : float or array-like of shape (n_samples,), optional
        Put the subjects on a calendar that runs from 0 to `until`, as in an epidemic. Each one's
        origin is drawn with a density proportional to exp(growth * time), and it is followed for
        the time that is left. `visits`, `start` and the table's times still count from the origin.
    random_state : int, RandomState or Generator, optional

    Returns
    -------
    table : DataFrame
        In order of subject and time. A subject's first visit is at its start.

        - ``subject`` is the position of the row in X, unless X has such a column itself.
        - ``time`` counts from the origin.
        - ``status`` is 1 once the event has happened; or ``count`` is the number of events since
          the row before; or ``state`` is the state that was found. A state whose times were exact
          in the fit, such as death, has a row at the time of each entry. The rows stop once an
          absorbing state is found, unless it is found at visits and has test errors or prompted
          visits.
        - For counts with deaths, ``death`` is 1 in a row at the time of each. A last row that is
          no visit has a missing count.
        - With test errors, ``certain`` marks a first state that is known, and so is not tested.
        - On the reset clock, ``observed`` marks each first row as the entry to its state.
        - With informative visits, ``prompted`` marks those that were not scheduled.
        - Without `visits`, one event or counts have no row at the start. Each row covers the
          time since its own ``start``.
        - With `growth`, ``origin`` is the subject's place on the calendar.
        - X's columns follow.

    Notes
    -----
    With ``names = dict(subject="subject", time="time", covariates=list(X))``, the builders read a
    table of visits like this::

        IntervalSurv.from_visits(table, status="status", entry="first_visit", **names)
        IllnessDeathSurv.from_visits(table, state="state", entry="first_visit", **names)
        PanelCounts.from_visits(
            table, count="count", cumulative=False, entry="first_visit", **names
        )
        MultiStateSurv.from_visits(table, state="state", exact="dead", **names)

    `PanelCounts` also takes ``death="death"``, and the last ``certain="certain"``,
    ``observed="observed"`` and ``prompted="prompted"``, if those columns are there. A list of every
    event has exact times, so read it by ``MultiStateSurv.from_visits(..., exact=True)``, or by
    ``IntervalSurv.from_episodes`` with ``stop="time"``, and for counts ``repeated=True``.

    A simulation holds only what the fit does. A step baseline has its events at its jumps, and
    none after the last; a list of repeated ones spreads them over the time before each jump.
    Without a frailty, counts are Poisson and the subjects of a cluster are independent, even if
    those in the data were not. Times past the data draw the same warning as in a prediction.

    Examples
    --------
    >>> from icsurv import CoxPHIC, IntervalSurv, simulation
    >>> from icsurv.datasets import load_breast_cosmesis
    >>> X, y = load_breast_cosmesis()
    >>> model = CoxPHIC(baseline="smooth").fit(X, y)
    >>> table = simulation.simulate(model, X, visits=[12, 24, 36], random_state=0)
    >>> table.shape
    (380, 4)
    >>> X_new, y_new = IntervalSurv.from_visits(
    ...     table, subject="subject", time="time", status="status", covariates=list(X)
    ... )
    """
    inner, rows = unwrap(model, X)
    fitted, times = require_model(inner, "simulate"), read_visits(visits)
    n_rows = count_subjects(X, times, until, start, state, growth)
    n_columns = _MOST_OWN_COLUMNS + (0 if X is None else np.shape(X)[-1])
    rng, origins = generator(random_state), None
    if growth is not None:
        origins, until = _on_a_calendar(growth, until, n_rows, rng)
    table = draw_table(fitted, rows, times, rng, (n_rows, n_columns), until, start, state)
    if origins is not None:
        table["origin"] = origins[table["subject"]]
    if X is None:
        return table
    return _with_columns(table, as_table(X.toarray() if issparse(X) else X))


def _on_a_calendar(
    growth: ArrayLike, until: ArrayLike | None, n_rows: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Each subject's origin, and the time from then to the calendar's end."""
    if until is None:
        raise ValueError("growth needs until, the end of the calendar on which origins are drawn.")
    end = read_until(until, n_rows)
    origins = draw_origins(end, read_growth(growth, end), rng)
    return origins, end - origins


def generator(random_state: Seed) -> np.random.Generator:
    """A number gives another stream than ``default_rng``, with which X may have been drawn."""
    if isinstance(random_state, np.random.Generator):
        return random_state
    return np.random.default_rng(check_random_state(random_state).randint(2**31 - 1, size=4))


def count_subjects(X: Any, visits: Floats | None, *others: Any) -> int:
    """The `others` are arguments that may have a value for each subject."""
    sizes = [] if visits is None or visits.ndim == 1 else [len(visits)]
    sizes += [len(own) for own in others if not isinstance(own, Mapping) and np.ndim(own)]
    if X is not None and len(np.shape(X)) != 2:
        raise ValueError(
            "X must be a table with a row for each subject. If the model has no covariates, pass "
            "X=pd.DataFrame(index=range(n))."
        )
    if X is None and not sizes:
        raise ValueError(
            "X=None does not say how many subjects there are. If the model has no covariates, pass "
            "X=pd.DataFrame(index=range(n))."
        )
    if not (n_rows := sizes[0] if X is None else np.shape(X)[0]):
        raise ValueError("X has no rows. Give at least one subject.")
    return int(n_rows)


def draws_counts(model: Model) -> bool:
    return has_counts(model) or model._facts().repeats


def draw_table(
    model: Model,
    X: Any,
    visits: Floats | None,
    rng: np.random.Generator,
    shape: tuple[int, int],
    until: ArrayLike | None = None,
    start: ArrayLike | None = None,
    state: State = None,
) -> pd.DataFrame:
    """The table without X's columns. `shape` counts the subjects and all the columns to come."""
    facts, (n_rows, n_columns) = model._facts(), shape
    if state is not None and not has_states(model):
        raise ValueError(f"{type(model).__name__} has no states to start from. Leave out state.")
    if visits is None or visits.ndim == 1:
        require_room(n_rows * (1 if visits is None else 1 + len(visits)), n_columns)
    else:
        require_room(n_rows + int(np.isfinite(visits).sum()), n_columns)
    first = read_start(facts.origin if start is None else start, n_rows)
    schedule = Schedule.read(visits, until, np.broadcast_to(first.ravel(), n_rows), n_columns)
    with once_each():
        if not has_states(model):
            forecast = model._forecast(X, n_rows).given(start)
            deaths = model._mortality(X, n_rows, start).hazards if facts.has_deaths else None
            rows = draw_events(forecast, facts, X, schedule, draws_counts(model), rng, deaths)
            return pd.DataFrame(rows, copy=False)
        labels, examination = Labels.of(model), model._examination()
        if state is None and examination.first_states is not None:
            chances = np.broadcast_to(examination.first_states, (n_rows, len(labels.states)))
            if examination.by_row is not None:
                chances = examination.by_row(X, np.arange(n_rows), schedule.start)[:, -1]
        else:
            chances = labels.chances(labels.states[0] if state is None else state, n_rows)
        rows = draw_states(model._course(X, n_rows), examination, facts, X, chances, schedule, rng)
    states = pd.Series(labels.states).array.take(rows["state"], allow_fill=True)
    return pd.DataFrame(rows | {"state": states}, copy=False)


def _with_columns(table: pd.DataFrame, X: pd.DataFrame) -> pd.DataFrame:
    """A fit of repeated events has its subjects in X, and those then name the table's."""
    has_subjects = list(X.columns).count("subject") == 1 and X["subject"].is_unique
    own = table.drop(columns="subject") if has_subjects else table
    if clashes := [name for name in own.columns if name in X.columns]:
        raise ValueError(
            f"X has the column {listing(clashes)}, and so has a simulated table. Rename it in X "
            "and in the fit. A column 'subject' may stay if every row has its own."
        )
    columns = X.reset_index(drop=True).take(table["subject"]).set_axis(table.index)
    if has_subjects:
        own.insert(0, "subject", columns.pop("subject"))
    return pd.concat([own, columns], axis=1)
