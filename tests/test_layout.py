"""The package's imports point one way."""

import re
from pathlib import Path

import pytest

import icsurv

LAYERS = [
    "_typing",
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
    "_estimators",
    "_models",
    "datasets",
    "impute",
    "stats",
    "metrics",
    "plot",
]


@pytest.mark.parametrize("layer", LAYERS[2:])
def test_imports_point_down(layer):
    sources = "".join(
        p.read_text("utf-8") for p in Path(icsurv.__file__).parent.glob(f"{layer}/*.py")
    )
    imported = set(re.findall(r"^from icsurv\.(\w+)", sources, re.M))
    assert imported
    assert imported <= set(LAYERS[: LAYERS.index(layer) + 1])
