"""The package's imports point one way, and helpers know a model only by its protocol."""

import ast
import re
from pathlib import Path

import pytest

import icsurv
from icsurv._estimators.protocol import Model

ROOT = Path(icsurv.__file__).parent
LAYERS = [
    "_typing",
    "exceptions",
    "_support",
    "_targets",
    "_baselines",
    "_likelihoods",
    "_solvers",
    "_design",
    "_inference",
    "_problems",
    "_predictions",
    "_pointwise",
    "_checks",
    "_estimators",
    "_models",
    "_learners",
    "datasets",
    "impute",
    "stats",
    "simulation",
    "metrics",
    "plot",
]
FAMILIES = sorted(path.parent.name for path in ROOT.glob("_models/*/__init__.py"))
ESTIMATORS = {name for name in icsurv.__all__ if hasattr(getattr(icsurv, name), "fit")}


def source(folder):
    return "\n".join(path.read_text("utf-8") for path in (ROOT / folder).rglob("*.py"))


def nodes(folder, kind):
    trees = (ast.parse(path.read_text("utf-8")) for path in (ROOT / folder).rglob("*.py"))
    return [node for tree in trees for node in ast.walk(tree) if isinstance(node, kind)]


@pytest.mark.parametrize("layer", LAYERS[3:])
def test_imports_point_down(layer):
    imported = set(re.findall(r"^from icsurv\.(\w+)", source(layer), re.M))
    assert imported
    assert imported <= set(LAYERS[: LAYERS.index(layer) + 1])


@pytest.mark.parametrize("family", FAMILIES)
def test_no_family_imports_another(family):
    assert set(re.findall(r"icsurv\._models\.(\w+)", source(f"_models/{family}"))) == {family}
    assert f"`{family}`" in (ROOT.parent / "docs" / "architecture.md").read_text("utf-8")


@pytest.mark.parametrize("layer", LAYERS[3 : LAYERS.index("_estimators")])
def test_nothing_below_an_estimator_touches_its_attributes(layer):
    names = {node.attr for node in nodes(layer, ast.Attribute) if ast.unparse(node.value) != "np"}
    assert not {name for name in names if re.fullmatch(r".*[a-z]_", name)} - {"is_"}


@pytest.mark.parametrize("package", ["stats", "simulation", "metrics", "plot"])
def test_helpers_use_the_protocol_alone(package):
    declared = {*vars(Model), *Model.__annotations__}
    own = {node.name for node in nodes(package, ast.FunctionDef)}
    private = {
        node.attr
        for node in nodes(package, ast.Attribute)
        if re.fullmatch(r"_[a-z].*|.*[a-z]_", node.attr)
        and ast.unparse(node.value) not in ("self", "np", "search")
    }
    assert private <= declared | own
    probes = [
        ast.unparse(node)
        for node in nodes(package, ast.Call)
        if ast.unparse(node.func) in ("hasattr", "getattr", "isinstance")
    ]
    suspect = rf"\((\w+\.)?(model|fitted|estimator|checked|copy)\b|{'|'.join(ESTIMATORS)}"
    assert not [probe for probe in probes if re.search(suspect, probe)]


def test_no_estimator_is_typed_any():
    loose = [
        node.arg
        for node in nodes("", ast.arg)
        if node.arg in ("model", "estimator", "fitted", "self", "search")
        and node.annotation is not None
        and ast.unparse(node.annotation) == "Any"
    ]
    assert not loose


def test_shared_code_names_no_transition():
    for layer in set(LAYERS) - {"_typing", "_targets", "_models", "datasets"}:
        assert not {node.value for node in nodes(layer, ast.Constant)} & {"01", "02", "12"}, layer


@pytest.mark.parametrize(
    ("folder", "barred"), [("oracles", "tests|benchmarks"), ("benchmarks", "tests")]
)
def test_the_tests_and_the_benchmarks_import_one_way(folder, barred):
    text = source(f"../{folder}")
    assert "from oracles" in text
    assert not re.findall(rf"^\s*(?:from|import) (?:{barred})\b", text, re.M)
