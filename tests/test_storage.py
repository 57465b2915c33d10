"""Saved estimators and targets keep opening.

Each file in stored/ is written once, by ``python -m tests.test_storage NAME``, and never changed.
"""

import io
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from icsurv import CoxAalenIC, CoxPHIC, Turnbull
from tests.designs import simulate

STORED = Path(__file__).with_name("stored")


def outputs(model, X, y):
    found = {
        "survival": model.predict_survival_function(X, times=[0.3, 1, 5]),
        "risk": model.predict(X),
        "score": model.score(X, y),
    }
    if isinstance(model, Turnbull):
        return found | {"median": model.quantile()}
    functions = model.cumulative_regression_functions()
    return found | {"summary": model.summary().to_numpy(), "functions": functions.to_numpy()}


def snapshot():
    X, y = simulate(120, n_additive=1, exact=0.2, delayed=0.1)
    X["site"] = np.array(["a", "b", "c"])[X["site"]]
    models = [
        Turnbull(),
        CoxPHIC(strata="site"),
        CoxAalenIC(additive=["w0", "site"]),
        CoxAalenIC(additive="z2", strata="site", variance="profile"),
    ]
    fitted = [(model.fit(X, y), outputs(model, X[:10], y[:10])) for model in models]
    return pickle.dumps({"X": X[:10].to_dict("list"), "y": y[:10], "fitted": fitted}, protocol=4)


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert module == "icsurv" or module.split(".")[0] == "numpy", f"{module}.{name}"
        return super().find_class(module, name)


def assert_opens_whole(data):
    saved = PublicOnly(io.BytesIO(data)).load()
    for model, expected in saved["fitted"]:
        found = outputs(model, pd.DataFrame(saved["X"]), saved["y"])
        for name, values in expected.items():
            assert_allclose(found[name], values, rtol=1e-10, atol=1e-12, err_msg=name)


def test_a_new_pickle_holds_only_arrays_built_ins_and_public_classes():
    assert_opens_whole(snapshot())


@pytest.mark.parametrize("name", ["format-1.pkl"])
def test_stored_pickles(name):
    assert_opens_whole((STORED / name).read_bytes())


def test_a_later_format_is_refused():
    model = Turnbull()
    with pytest.raises(ValueError, match="later icsurv"):
        model.__setstate__(model.__getstate__() | {"_format": 10**6})


if __name__ == "__main__":
    with (STORED / sys.argv[1]).open("xb") as file:
        file.write(snapshot())
