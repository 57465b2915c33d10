"""Each way in which `MultiStateIC` saves work gives what the plain computation does."""

from dataclasses import replace

import numpy as np
import pytest
from joblib.externals.loky.backend.reduction import dumps, loads
from numpy.testing import assert_allclose
from scipy.linalg import expm

from icsurv import MultiStateIC, MultiStateSurv
from icsurv._design.regression import Sample
from icsurv._likelihoods.exponential import Advance, Moves
from icsurv._likelihoods.smooth import Smoothed
from icsurv._models.multi_state import markov
from icsurv._models.multi_state.likelihood import StatesLikelihood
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


def irregular(n=300, n_covariates=0, **options):
    table = plain_states.four_states(n, n_covariates=n_covariates, exact=options.get("exact", ()))[
        0
    ]
    names = {"subject": "id", "time": "time", "state": "state"}
    columns = list(table.filter(like="x"))
    return MultiStateSurv.from_visits(table, **names | options, covariates=columns)


def posed(X, y, graph=CAV, **parameters):
    """A likelihood under unequal weights, and a point that is no maximum."""
    rng, n = np.random.default_rng(1), len(y)
    sample = Sample(StateRows.read(y), rng.uniform(0.5, 2, n), np.arange(n), n)
    problem = MultiStateIC(graph, **parameters)._pose(X, sample).problem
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


@pytest.mark.parametrize(
    ("data", "parameters", "speed"),
    [
        ({}, {}, 1),
        ({}, {}, np.array([1, 0, 1, 1, 0, 1, 1])),
        ({"n": 60}, {}, np.array([300, 1, 300, 1, 1, 1, 1])),
        ({"exact": [4]}, {}, 1),
        ({"exact": [3, 4]}, {}, 1),
        ({"exact": [4]}, ERRORS, 1),
    ],
)
def test_gaps_that_share_their_rates_are_as_if_each_had_its_own(data, parameters, speed):
    likelihood, coef, rates = posed(*irregular(**data), **parameters)
    apart = replace(likelihood, offset=np.zeros((7, len(likelihood.weight))))
    shared, plain = likelihood.at(coef, rates * speed), apart.at(coef, rates * speed)
    assert all(passes.shared for passes in shared.passes())
    assert not any(passes.shared for passes in plain.passes())
    assert_same_point(shared, plain, rtol_of_curvature=1e-6)


@pytest.mark.parametrize("scale", [1e-4, 0.5, 40])
def test_many_states_keep_the_digits_of_each_wanted_chance(scale):
    """On a ladder of seven states and an exact end, from the lowest state to each of the others."""
    pairs = [(a, b) for a in range(7) for b in (a - 1, a + 1, 7) if b >= 0]
    source, target = np.transpose(list(dict.fromkeys(pairs)))
    moves = Moves(8, source, target, target != 7, np.ones(len(source), dtype=bool))
    hazard = scale * np.random.default_rng(0).uniform(0.5, 1, (len(source), 7))
    hazard[target == 7] = 0.1
    a, b = np.eye(8)[:, [0] * 7], np.eye(8)[:, :7]

    def chances(values):
        """A complex step gives derivatives without the rounding error of a difference."""
        generators = np.tensordot(moves.directions, values, 1).transpose(2, 0, 1)
        return np.array([expm(generator)[0] for generator in generators]).T

    advance = Advance(moves, hazard, a, b > 0)
    wanted = np.diagonal(moves.matrices(hazard)[0])
    assert_allclose(np.diagonal(advance.reached()), wanted, rtol=1e-12)
    assert_allclose(advance.reached(), chances(hazard), atol=1e-13)
    found = advance.slopes(b / wanted, True, True)
    for h, step in enumerate(np.eye(len(source))[..., None] * hazard):
        assert_allclose(
            found.ahead[h], chances(hazard + 1e-20j * step).imag / 1e-20 / step[h], atol=1e-7
        )
        more, less = (moves.slopes(hazard + side * step, a, b / wanted) for side in (1e-5, -1e-5))
        change = (more.gain - more.cost - less.gain + less.cost) / 2e-5
        assert_allclose(found.bend[h] * step[h] * hazard, change * hazard, atol=1e-6)


def test_passes_that_are_not_kept_give_their_gradient_at_once(monkeypatch):
    likelihood, coef, rates = posed(*irregular(n_covariates=1, exact=[4]))
    kept = likelihood.at(coef, rates)
    monkeypatch.setattr(markov, "MOST_KEPT", 0)
    assert_same_point(replace(likelihood, is_climbed=True).at(coef, rates), kept)


@pytest.mark.parametrize(
    ("n", "baseline"), [(200, "constant"), (200, {(1, 2): "smooth"}), (4500, "constant")]
)
def test_fewer_exact_curvatures_lead_to_the_same_fit(n, baseline, monkeypatch):
    X, y = irregular(n, n_covariates=1, exact=[4])
    exact, counted = MarkovPoint._hessian, []
    monkeypatch.setattr(MarkovPoint, "_hessian", lambda point: counted.append(1) or exact(point))
    quick, n_quick = MultiStateIC(CAV, baseline=baseline).fit(X, y), len(counted)
    monkeypatch.setattr(StatesLikelihood, "is_dear", False)
    monkeypatch.setattr(Smoothed, "resume", lambda *_: None)
    plain = MultiStateIC(CAV, baseline=baseline).fit(X, y)
    assert quick.converged_
    assert n_quick < len(counted) - n_quick
    assert_allclose(quick.coef_, plain.coef_, atol=1e-6)
    assert_allclose(quick.standard_errors_, plain.standard_errors_, rtol=1e-6)


@pytest.mark.parametrize("parameters", [{}, {"baseline": "weibull", "clock": "reset"}])
def test_a_likelihood_and_its_point_can_be_sent_to_a_worker(parameters):
    likelihood, coef, rates = posed(*irregular(50), **parameters)
    point = likelihood.at(coef, rates)
    assert loads(dumps(likelihood)).at(coef, rates).value == point.value
    assert_allclose(loads(dumps(point)).gain, point.gain)
