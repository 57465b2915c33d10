"""Each way in which `MultiStateIC` saves work gives what the plain computation does."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from icsurv import MultiStateIC, MultiStateSurv
from icsurv._design.regression import Sample
from icsurv._models.multi_state.markov import MarkovPoint
from icsurv._models.multi_state.pooled import PooledPoint
from icsurv._targets.state_rows import StateRows
from oracles import plain_states
from oracles.plain_states import CAV

ERRORS = {"misclassification": {(1, 2): None, (2, 1): None}}


def scheduled(n=900, n_visits=3, columns=("arm",), **options):
    """Visits one or two years apart, of which a few find nothing, and binary covariates."""
    rng = np.random.default_rng(0)
    visits = np.pad(1.0 + (rng.random((n, n_visits)) < 0.1), [(0, 0), (1, 0)]).cumsum(axis=1)
    rates = np.tile([0.3, 0.02, 0.2, 0.3, 0.02, 0.15, 0.05], (n, 1))
    course = plain_states.paths(rng, CAV, rates, rng.integers(1, 3, n), 0.0, visits[:, -1])
    table = plain_states.visit_table(*course, visits, options.get("exact", ()), [4])
    is_first = ~table["id"].duplicated()
    table = table.assign(
        state=table["state"].mask(~is_first & (rng.random(len(table)) < 0.03)),
        first=is_first,
        arm=rng.integers(2, size=n)[table["id"]],
        site=rng.integers(2, size=n)[table["id"]],
        dose=rng.integers(2, size=len(table)),
    )
    names = {"subject": "id", "time": "time", "state": "state", "certain": "first"}
    return MultiStateSurv.from_visits(table, **names | options, covariates=list(columns))


def posed(X, y, **parameters):
    """A likelihood under unequal weights, and a point that is no maximum."""
    rng, n = np.random.default_rng(1), len(y)
    sample = Sample(StateRows.read(y), rng.uniform(0.5, 2, n), np.arange(n), n)
    problem = MultiStateIC(CAV, **parameters)._pose(X, sample).problem
    rates = (problem.crude * problem.unit)[problem.transition]
    coef = rng.normal(0, 0.1, len(problem.penalty))
    return problem.objective, coef, rates * rng.uniform(0.5, 2, len(rates))


def assert_same_point(found, wanted, rtol=1e-10, rtol_of_curvature=1e-7):
    def parts(point):
        scores = point.scores()
        yield from (point.value, point.terms, point.coef_gradient, point.gain, point.cost)
        yield from (point.residuals(), point.hazards(), scores.coef, scores.terms.toarray())

    def assert_close(ours, theirs, rtol):
        assert_allclose(ours, theirs, rtol, atol=rtol * np.abs(theirs).max(initial=0))

    for ours, theirs in zip(parts(found), parts(wanted), strict=True):
        assert_close(ours, theirs, rtol)
    every = np.ones(len(found.increments), dtype=bool)
    ours, theirs = found.curvature(every), wanted.curvature(every)
    for name in ("top", "cross", "block"):
        assert_close(getattr(ours, name), getattr(theirs, name), rtol_of_curvature)


@pytest.mark.parametrize(
    ("data", "parameters"),
    [
        ({"exact": [4]}, {}),
        ({"columns": ["arm", "site"]}, {"strata": "site"}),
        ({"time_varying": ["dose"]}, {}),
        ({}, {"baseline": "sieve", "knots": [1.5]}),
        ({"n": 400}, {"baseline": "gompertz"}),
        ({"certain": None}, ERRORS),
        ({"columns": ["site"]}, ERRORS | {"misclassification_covariates": "site"}),
    ],
)
def test_equal_chains_count_as_often_as_they_occur(data, parameters):
    likelihood, coef, rates = posed(*scheduled(**data), **parameters)
    pooled, plain = likelihood.at(coef, rates), MarkovPoint(likelihood, coef, rates)
    assert isinstance(pooled, PooledPoint)
    assert_same_point(pooled, plain)
    assert_allclose(pooled.by_segment(7, 1).slopes, plain.by_segment(7, 1).slopes)


def test_an_offset_or_a_further_column_tells_equal_subjects_apart():
    likelihood, coef, rates = posed(*scheduled())
    shift = np.random.default_rng(2).choice([-1.0, 1.0], len(likelihood.weight))
    higher, lower = (likelihood.at(coef, rates * np.exp(side)).terms for side in (1, -1))
    wanted = np.where(shift > 0, higher, lower)
    assert_allclose(
        replace(likelihood, offset=np.tile(shift, (7, 1))).at(coef, rates).terms, wanted
    )
    wider = likelihood.extended(shift[:, None], np.ones(1), np.zeros((len(coef) + 1,) * 2))
    assert_allclose(wider.at(np.append(coef, 1), rates).terms, wanted)
