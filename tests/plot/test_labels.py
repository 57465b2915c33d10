"""Every picture prints a user's labels as they were written."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.cbook import is_math_text
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose

from icsurv import CoxAalenIC, CoxnetIC, CoxPHIC, MultiStateIC, MultiStateSurv, plot, stats
from oracles.designs import simulate

LOW, HIGH = LABELS = "$0-$10k", "_high"
X, y = simulate(300, n_additive=1)
X = X[["z1", "z2"]].set_axis(LABELS, axis=1)
GROUPS = np.array(LABELS)[np.arange(300) % 2]


def incomes():
    """A model in which no state is absorbing."""
    rng, rows = np.random.default_rng(0), np.arange(1200)
    state = np.array(LABELS, dtype=object)[np.cumsum(rng.random(1200) < 0.2) % 2]
    table = pd.DataFrame({"id": rows // 4, "t": rows % 4, "s": state})
    histories = MultiStateSurv.from_visits(table, subject="id", time="t", state="s")[1]
    return MultiStateIC([(LOW, HIGH), (HIGH, LOW)]).fit(X, histories), histories


def printed(ax):
    """What a reader sees, without the formulas."""
    ax.figure.draw_without_rendering()
    for text in ax.figure.findobj(Text):
        if not text.get_parse_math():
            yield text.get_text()
        elif not is_math_text(text.get_text()):
            yield text.get_text().replace(r"\$", "$")


PICTURES = {
    "hazard_curves": lambda ax: plot.hazard_curves(incomes()[0], X[:1], ax=ax),
    "hazards of rows": lambda ax: plot.hazard_curves(incomes()[0], X[:2].set_axis(LABELS), ax=ax),
    "observed_expected": lambda ax: plot.observed_expected(incomes()[0], X, incomes()[1], ax=ax),
    "state_probabilities": lambda ax: plot.state_probabilities(incomes()[0], X[:1], ax=ax),
    "transition_graph": lambda ax: plot.transition_graph(incomes()[0], ax=ax),
    "forest": lambda ax: plot.forest(incomes()[0], ax=ax),
    "subgroups": lambda ax: plot.forest(
        stats.subgroup_effects(CoxPHIC(), X, y, HIGH, pd.DataFrame({LOW: GROUPS})), ax=ax
    ),
    "effect_curve": lambda ax: plot.effect_curve(incomes()[0], X, LOW, ax=ax),
    "survival_by_group": lambda ax: plot.survival_by_group(y, GROUPS, at_risk=False, ax=ax),
    "survival_curves": lambda ax: plot.survival_curves(
        CoxPHIC().fit(X, y), X[:2].set_axis(LABELS), ax=ax
    ),
    "regression_functions": lambda ax: plot.regression_functions(
        CoxAalenIC(additive=list(LABELS)).fit(X, y), ax=ax
    ),
    "coefficient_path": lambda ax: plot.coefficient_path(CoxnetIC().fit(X, y), ax=ax),
}


@pytest.mark.parametrize("name", PICTURES)
def test_dollars_and_underscores_are_plain_text(name):
    ax = PICTURES[name](Figure().subplots())
    texts = list(printed(ax))
    assert all(any(label in text for text in texts) for label in LABELS)
    assert not any("\\" in text for text in texts)
    if ax.get_legend() is not None:
        named = [line for line in ax.lines if not line.get_label().startswith("_child")]
        assert len(ax.get_legend().get_texts()) >= len(named)


def test_hazards_need_no_absorbing_state():
    model = incomes()[0]
    ax = plot.hazard_curves(model, X[:1], level=0.95, ax=Figure().subplots())
    legend = [text.get_text() for text in ax.get_legend().get_texts()]
    assert legend == [f"{LOW} to {HIGH}", f"{HIGH} to {LOW}"]
    rates = model.predict_hazard_function(X[:1], times=[1]).ravel()
    assert_allclose([line.get_ydata()[0] for line in ax.lines], rates)
