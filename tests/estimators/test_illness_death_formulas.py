"""Weibull and Gompertz rates in the illness-death model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from icsurv import IllnessDeathSieve, IllnessDeathSurv, Trajectory, stats
from icsurv.datasets import load_heart_transplant
from icsurv.exceptions import IcsurvWarning
from oracles import plain_illness_death
from oracles.audit import audit

MIXED = {"01": "weibull", "02": "gompertz", "12": "weibull"}


def sample(n, **options):
    X, y = plain_illness_death.simulate(n, **options)
    return pd.DataFrame(X, columns=["a", "b"]), y


@pytest.mark.parametrize("clock", ["forward", "reset"])
@pytest.mark.parametrize("baseline", [MIXED, {"12": "gompertz"}], ids=str)
def test_the_likelihood_is_that_of_a_plain_integral(baseline, clock):
    X, y = sample(60, delayed=0.3)
    model = IllnessDeathSieve(baseline=baseline, clock=clock, sieve_const=0.4).fit(X, y)
    value, violation = audit(model, X, y)
    assert model.log_likelihood_ == pytest.approx(value, abs=1e-4)
    assert violation < 1e-3
    assert model.baseline_ == {"01": "sieve", "02": "sieve"} | baseline


@pytest.mark.parametrize("clock", ["forward", "reset"])
def test_a_trajectory_that_keeps_its_value_changes_nothing(clock):
    X, y = sample(150)
    model = IllnessDeathSieve(baseline=MIXED, clock=clock).fit(X, y)
    held = X.assign(b=[Trajectory([0, 0.7], [b, b + 1e-9]) for b in X["b"]])
    other = IllnessDeathSieve(baseline=MIXED, clock=clock).fit(held, y)
    assert other.log_likelihood_ == pytest.approx(model.log_likelihood_, abs=1e-4)
    assert_allclose(other.coef_, model.coef_, atol=1e-6)


def test_neither_the_unit_nor_the_zero_of_time_matters():
    X, y = sample(200)
    found = []
    for unit, zero in [(1, 0), (12, 2000)]:
        times = {name: zero + unit * y[name] for name in ("left", "right", "time", "entry")}
        moved = IllnessDeathSurv.from_arrays(**times, death=y["death"])
        model = IllnessDeathSieve(baseline="gompertz", strata="b").fit(X, moved)
        chances = model.predict_state_probabilities(X[:3], [zero + unit], start=zero, level=0.9)
        found.append(np.append(model.coef_, chances))
    assert_allclose(*found, atol=1e-5)


def test_diagnose_checks_the_form_of_each_formula():
    X, y = sample(1500)
    times = {name: y[name] ** 2 for name in ("left", "right", "time")}
    y = IllnessDeathSurv.from_arrays(**times, death=y["death"])
    for kind, remedies in [("weibull", {""}), ("gompertz", {"Use baseline='smooth'."})]:
        table = stats.diagnose(IllnessDeathSieve(baseline={"01": kind, "02": "weibull"}), X, y)
        forms = table[table["check"] == "baseline_form"]
        assert len(forms) == 2
        assert set(forms["remedy"][:1]) == remedies


def test_a_death_as_a_weibull_clock_starts_is_refused():
    y = IllnessDeathSurv.from_arrays([1, 0, 1], [2, np.inf, np.inf], [3, 0, 2], [1, 1, 0])
    with pytest.raises(ValueError, match=r"time 0 on the clock of a Weibull rate.*1"):
        IllnessDeathSieve(baseline="weibull").fit(None, y)


def test_the_semi_markov_weibull_model_matches_surpyval():
    # The errors and the chances are from a plain likelihood with the same maximum as SurPyval's.
    model = IllnessDeathSieve(baseline="weibull", clock="reset").fit(
        None, load_heart_transplant()[1]
    )
    assert model.log_likelihood_ == pytest.approx(-1487.45530594, abs=0.02)

    def as_published(fitted):
        """The rate is exp(a) k u^(k - 1)."""
        values = stats.parameters(fitted)[0]
        levels, shapes = values.to_numpy().reshape(2, 3)
        centres = [float(name.split()[4][:-1]) for name in values.index[:3]]
        return np.append(levels - shapes - np.expm1(shapes) * np.log(centres), shapes)

    estimates = [-2.853362, -2.621519, -2.474268, 0.294563, -0.650450, 0.303110]
    errors = np.array([0.153521, 0.135390, 0.322530, 0.058120, 0.132361, 0.110465])
    found = stats.limits(model, as_published)
    assert_allclose((found["estimate"] - estimates) / errors, 0, atol=0.05)
    assert_allclose(found["standard_error"], errors, rtol=0.02)

    chances = [0.877795, 0.051624, 0.070582, 0.220831, 0.293961, 0.485209]
    errors = np.array([0.011505, 0.007727, 0.008941, 0.020845, 0.019492, 0.021788])
    found = stats.limits(model, lambda fit: fit.predict_state_probabilities(None, [1, 10]).ravel())
    assert_allclose((found["estimate"] - chances) / errors, 0, atol=0.05)
    assert_allclose(found["standard_error"], errors, rtol=0.02)


def test_knots_for_a_formula_are_named_as_idle():
    model = IllnessDeathSieve(baseline={"01": "weibull"}, knots={"01": [2], "02": [1], "12": []})
    with pytest.warns(IcsurvWarning, match="knots are ignored by a weibull"):
        model.fit(None, load_heart_transplant()[1])
    assert [len(knots) for knots in model.knots_.values()] == [2, 3, 2]
