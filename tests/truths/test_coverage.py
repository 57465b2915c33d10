"""A slice of the check of coverage, and proof that the check can fail."""

import re
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import resuming, shortfalls
from benchmarks.coverage.__main__ import faults, main, run
from benchmarks.coverage.measure import Study, measure
from benchmarks.coverage.questions import ASKED
from benchmarks.coverage.studies import QUICKEST, STUDIES
from benchmarks.coverage.verdicts import judge
from benchmarks.truths import judge as grid
from benchmarks.truths.models import MODELS
from icsurv._estimators.base import Estimator
from icsurv._estimators.regression import Regression
from icsurv._problems.variance import METHODS

REPLICATES = 100
SLICE = [
    replace(study, replicates=REPLICATES)
    for study in STUDIES
    if (study.design, study.model)
    in [
        ("Exact times", "Weibull"),
        ("Current status", "Cox, sieve"),
        ("Visits that depend on a covariate", "Cox, smooth"),
        ("Visits that depend on a covariate", "Panel, smooth"),
        ("Twelve randomised villages", "Cox, sieve"),
        ("Continuous visits", "Illness-death, sieve"),
        ("Dropout that differs by arm", "Multi-state, recovery"),
        ("Overlapping visits", "Cox, step"),
    ]
    and "variance" not in study.options
    and not study.is_cautious
    and study.way not in ("Simultaneous bands", "Values, histories and functions")
    and "tests_of_no_effect" not in study.asks[1:]
    and (study.way == "Tests") == (study.model == "Cox, step")
]


def scale_errors(monkeypatch, effects, curves):
    """Make every fit report wrong standard errors."""
    table, covariance = Regression._coefficients, Estimator._curve_covariance
    monkeypatch.setattr(
        Regression,
        "_coefficients",
        lambda model: replace(table(model), errors=effects * table(model).errors),
    )
    monkeypatch.setattr(Estimator, "_curve_covariance", lambda model: curves**2 * covariance(model))


def questions_at_fault(study, tmp_path):
    """With the side on which their standard errors are wrong."""
    ((_, figures),) = run([study], 0, tmp_path / "log", 1)
    return {
        (figure.where.split()[0], "narrow" if figure.value < 1 else "wide")
        for figure in figures
        if figure.is_fault and figure.kind == "standard error"
    }


@pytest.mark.parametrize("study", SLICE, ids=lambda study: study.name)
def test_limits_cover_and_tests_keep_their_size(study, tmp_path):
    assert not faults(run([study], 0, tmp_path / "log", 1))


@pytest.mark.parametrize(("effects", "curves"), [(0.8, 1.3), (1.3, 0.8)])
def test_the_check_fails_if_errors_are_a_little_off(effects, curves, monkeypatch, tmp_path):
    scale_errors(monkeypatch, effects, curves)
    sides = {0.8: "narrow", 1.3: "wide"}
    expected = {("effects", sides[effects]), ("curves", sides[curves])}
    assert questions_at_fault(QUICKEST, tmp_path) == expected


@pytest.mark.parametrize(
    ("question", "factor", "side"),
    [(name, *how) for name in ("effects", "curves") for how in [(0.5, "narrow"), (2, "wide")]],
)
def test_the_slice_fails_if_errors_are_far_off(question, factor, side, monkeypatch, tmp_path):
    scale_errors(monkeypatch, **{"effects": 1, "curves": 1} | {question: factor})
    assert questions_at_fault(SLICE[0], tmp_path) == {(question, side)}


def normal_replicates(n=1000, bias=0.0, p=lambda u: u, warned=0.0, refused=0.0):
    rng = np.random.default_rng(0)
    return [
        {
            "codes": ["zero_rate"] * (rng.random() < warned),
            "answers": {
                "limits": None if rng.random() < refused else [[x, x - 1.96, x + 1.96, 0]],
                "test": [[p(rng.random())]],
            },
        }
        for x in rng.normal(bias, size=n)
    ]


@pytest.mark.parametrize(
    ("change", "kinds"),
    [
        ({}, set()),
        ({"bias": 0.8}, {"bias", "coverage"}),
        ({"bias": -0.8}, {"bias", "coverage"}),
        ({"p": lambda u: u / 2.5}, {"size"}),
        ({"p": lambda u: u**0.5}, {"size"}),
        ({"warned": 0.1}, {"warnings"}),
        ({"refused": 0.1}, {"refusals"}),
    ],
)
def test_each_kind_of_fault_is_found(change, kinds):
    study = Study("", "Exact times", "", 0, 1000, ("limits", "test"))
    figures = judge(study, normal_replicates(**change))
    assert {figure.kind for figure in figures if figure.is_fault} == kinds


def test_the_studies_reach_every_question_model_and_variance():
    assert {name for study in STUDIES for name in study.asks} == set(ASKED)
    with_limits = {type(model.estimator) for model in MODELS.values() if model.has_errors}
    assert with_limits <= {type(MODELS[study.model].estimator) for study in STUDIES}
    methods = {study.options.get("variance", "analytic") for study in STUDIES}
    assert methods == set(METHODS) - {None}
    assert len(SLICE) == 8


def test_samples_are_seeded_and_no_two_studies_share_them():
    def first_estimates(study, seed):
        (job,) = replace(study, replicates=2).jobs(seed)
        return [found["answers"]["effects"][0][0] for found in measure(*job)]

    other = replace(QUICKEST, asks=("effects",))
    found = [
        *first_estimates(QUICKEST, 0),
        *first_estimates(QUICKEST, 1),
        *first_estimates(other, 0),
    ]
    assert len(set(found)) == 6
    assert first_estimates(QUICKEST, 0) == found[:2]


def test_a_log_serves_only_the_code_that_wrote_it(monkeypatch, tmp_path):
    calls, log = [], tmp_path / "log"

    def double(value):
        calls.append(value)
        return 2 * value

    assert resuming.resume(double, [(1,)], log, 1) == [2]
    assert resuming.resume(double, [(1,), (2,)], log, 1) == [2, 4]
    assert calls == [1, 2]
    (tmp_path / "oracles").mkdir()
    monkeypatch.setattr(resuming, "ROOT", tmp_path)
    for source in ("a = 1", "a = 2"):
        (tmp_path / "oracles" / "law.py").write_text(source)
        resuming.resume(double, [(1,)], log, 1)
    assert calls == [1, 2, 1, 1]


def test_only_a_new_fault_fails_the_command(monkeypatch, tmp_path):
    def command(log):
        chosen = ["--only", "Parametric", "Exact times", "--share", "0.03", "--jobs", "1"]
        return main([*chosen, "--log", str(tmp_path / log)])

    assert command("right") == 0
    scale_errors(monkeypatch, 0.3, 1)
    assert command("wrong") == 1
    monkeypatch.setattr(shortfalls, "KNOWN", [shortfalls.Shortfall(r"\| (effects|all) ", "", "")])
    assert command("wrong") == 0


def test_the_known_shortfalls_are_few_and_in_the_manual():
    assert len(shortfalls.KNOWN) <= 5
    for known in shortfalls.KNOWN:
        page, anchor = known.manual.split("#")
        text = (resuming.ROOT / "docs" / page).read_text("utf-8")
        headings = re.findall(r"^#+ (.*)$", text, re.M)
        assert anchor in [re.sub(r"[^\w -]", "", own).lower().replace(" ", "-") for own in headings]


def test_a_miss_in_the_grid_is_a_fault_only_if_it_recurs(monkeypatch):
    def misses(seeds):
        def ask(design, model, n, seed):
            return {"curves": (grid.WRONG if seed in seeds else grid.RIGHT, "")}

        monkeypatch.setattr(grid, "at_large_n", ask)
        monkeypatch.setattr(grid, "in_disguise", lambda *given: {})
        return dict(grid.run_cell("", "Turnbull", 0, 0))["curves"][0]

    assert [misses(seeds) for seeds in ([], [0], [0, 1])] == [grid.RIGHT, grid.CHANCE, grid.WRONG]
