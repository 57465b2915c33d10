"""Every warning has a class and a code, is on the manual's page, and leaves the filters alone."""

import ast
import pickle
import re
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import sklearn.exceptions

from icsurv import CoxPHIC, MultiStateIC, MultiStateSurv, exceptions, stats
from icsurv._support.alerts import recording, warn
from icsurv._support.catalogue import CLASS_OF
from icsurv.datasets import load_breast_cosmesis, make_illness_death
from tests.test_layout import ROOT, nodes, source


def test_the_source_the_catalogue_and_the_manual_have_the_same_codes():
    calls = [node for node in nodes("", ast.Call) if ast.unparse(node.func) == "warn"]
    assert {ast.literal_eval(call.args[0]) for call in calls} == set(CLASS_OF)
    listed = {}
    page = Path(ROOT.parent, "docs", "warnings.md").read_text("utf-8")
    for section in page.split("\n## ")[1:]:
        for code, cause, remedy in re.findall(r"^\| `(\w+)` \|(.*)\|(.*)\|$", section, re.M):
            assert cause.strip()
            assert remedy.strip()
            listed[code] = getattr(exceptions, section.split()[0].strip("`"))
    assert listed == CLASS_OF


def test_one_function_warns_and_nothing_touches_the_filters():
    used = [ast.unparse(node) for node in nodes("", ast.Attribute)]
    assert [name for name in used if name.startswith("warnings.")] == ["warnings.warn"]
    assert "from warnings" not in source("")


def test_a_fit_keeps_its_own_warnings():
    X, y = load_breast_cosmesis()
    model = CoxPHIC(max_iter=1, knots=[10])
    with pytest.warns(exceptions.IcsurvWarning) as caught:
        model.fit(X, y)
    given = [(warning.message.code, str(warning.message)) for warning in caught]
    assert [code for code, _ in given] == ["ignored_parameter", "not_converged"]
    assert isinstance(caught[1].message, sklearn.exceptions.ConvergenceWarning)
    assert caught[1].filename == __file__
    assert pickle.loads(pickle.dumps(caught[1].message)).code == "not_converged"
    assert pickle.loads(pickle.dumps(model)).warnings_ == given
    assert "stopped short of the maximum" in model._repr_html_()
    assert "stopped short of the maximum" in model._repr_mimebundle_()["text/html"]

    with warnings.catch_warnings(action="ignore"):
        assert model.fit(X, y).warnings_ == given
    assert model.set_params(max_iter=200, knots=None).fit(X, y).warnings_ == []
    assert "warned" not in model._repr_html_()


def test_a_code_can_be_filtered():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r".*\[ignored_parameter\]")
        assert CoxPHIC(knots=[10]).fit(*load_breast_cosmesis()).warnings_


def test_what_one_thread_withholds_reaches_no_other():
    entered, done = threading.Event(), threading.Event()

    def withholding():
        with recording(withhold=True) as findings:
            entered.set()
            warn("zero_rate", "Inner.")
            done.wait(10)
        return findings

    with ThreadPoolExecutor(1) as pool:
        inner = pool.submit(withholding)
        entered.wait(10)
        with pytest.warns(UserWarning, match="Outer"):
            warn("past_data", "Outer.")
        done.set()
    assert inner.result() == [("zero_rate", "Inner. [zero_rate]")]


def test_checks_in_two_threads_leave_the_filters_as_they_were():
    y = MultiStateSurv.from_illness_death(make_illness_death(150, random_state=0)[1])
    model, before = MultiStateIC([(0, 1), (0, 2), (1, 2)]), list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda n: stats.constant_rate_test(model, None, y[:n]), [130, 150] * 2))
    assert warnings.filters == before
