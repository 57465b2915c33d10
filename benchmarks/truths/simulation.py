"""Questions about the data that a model simulates, and about planned studies."""

import numpy as np
import pandas as pd

import icsurv as ic
from benchmarks.truths.answers import Answer, has_times, law_is, question
from benchmarks.truths.predictions import curve_error, survival

N_SUBJECTS = 4000


def copies_of_subject(cell):
    if cell.rows is None:
        return pd.DataFrame(index=range(N_SUBJECTS))
    return cell.rows.iloc[np.zeros(N_SUBJECTS, dtype=int)]


def can_simulate(cell):
    return has_times(cell) and not isinstance(cell.model.estimator, ic.impute.Imputed)


@question("simulation.simulate", applies=can_simulate)
def simulated_survival(cell):
    table = ic.simulation.simulate(
        cell.fitted, copies_of_subject(cell), cell.times * cell.unit, random_state=0, **cell.given
    )
    spared = table[table["state" if "state" in table else "status"] == 0]
    shares = [np.sum(spared["time"] == time) / N_SUBJECTS for time in cell.times * cell.unit]
    error = np.hypot(curve_error(cell), 0.5 / np.sqrt(N_SUBJECTS))
    yield Answer.of(shares, survival(cell, cell.times), error)


def is_first_of_its_design(cell):
    """A plan rests on no data, so one model's cells are enough."""
    return law_is("hazards")(cell) and isinstance(cell.model.estimator, ic.Turnbull)


@question("simulation.assume", "simulation.power", applies=is_first_of_its_design)
def planned_study(cell):
    """With one visit, each arm's log hazard is the complementary log-log of a binomial share."""
    X, visit, hazards = pd.DataFrame({"arm": [0, 1] * 300}), cell.times[-1] * cell.unit, [0.8, 0.4]
    model = ic.simulation.assume(
        ic.MultiStateIC(),
        X,
        rates={(0, 1): hazards[0] / visit},
        hazard_ratios={(0, 1): {"arm": hazards[1] / hazards[0]}},
    )
    found = model.predict_cumulative_hazard_function(X[:2], times=[visit])
    yield Answer.of(found, hazards, 1e-9)
    error = np.sqrt((np.expm1(hazards) / np.square(hazards)).sum() / 300)
    table = ic.simulation.power(model, X, [visit], n_replicates=8, random_state=0)
    yield Answer.of(table["mean_standard_error"], error, 0.02 * error)
    yield Answer.of(table["bias"], 0, error / np.sqrt(8))
