"""Imputed right-censored targets."""

import numpy as np
import pytest
from sksurv.linear_model import CoxPHSurvivalAnalysis

from icsurv import CoxPHIC, IllnessDeathSurv, IntervalSurv, impute
from icsurv.datasets import make_cox_aalen

# Progressed after a short and a long gap, died and was censored with the status known, then the
# same with it unknown for a short and a long time.
HISTORIES = IllnessDeathSurv.from_arrays(
    left=[1, 1, 4, 4, 3, 3, 1, 1],
    right=[2, 4, None, None, None, None, None, None],
    time=[5, 5, 4, 4, 4, 4, 4, 4],
    death=[1, 0, 1, 0, 1, 0, 1, 0],
)


@pytest.mark.parametrize(
    ("options", "events", "times"),
    [
        ({}, "11101010", "24444444"),
        ({"unknown": "censor"}, "11100000", "24443311"),
        ({"unknown": "backdate"}, "11101010", "24443311"),
        ({"carry_limit": 1}, "11101000", "24444411"),
        ({"max_gap": 2.5}, "10101000", "21444411"),
    ],
)
def test_progression_free_survival(options, events, times):
    expected = [(event == "1", float(time)) for event, time in zip(events, times, strict=True)]
    assert impute.progression_free_survival(HISTORIES, **options).tolist() == expected


def test_exact_times_stay_and_delayed_entry_is_refused():
    for function in (impute.midpoint, impute.right_endpoint):
        assert function(IntervalSurv.from_arrays([3], [3])).tolist() == [(True, 3)]
        with pytest.raises(ValueError, match="delayed entry in row 1"):
            function(IntervalSurv.from_arrays([1, 1], [2, 2], entry=[0, 1]))


def test_scikit_survival_takes_the_result():
    X, y = make_cox_aalen(200, random_state=0)
    imputed = impute.midpoint(y)
    assert np.allclose(
        CoxPHSurvivalAnalysis().fit(X, imputed).coef_, CoxPHIC().fit(X, imputed).coef_
    )
