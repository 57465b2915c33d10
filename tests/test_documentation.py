"""Every example in the docstrings, the manual and the notebooks runs."""

import doctest
import json
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import icsurv

ROOT = Path(__file__).resolve().parents[1]
PUBLIC = [getattr(icsurv, name) for name in icsurv.__all__ if name != "datasets"] + [
    getattr(icsurv.datasets, name) for name in icsurv.datasets.__all__
]


def blocks(path, language):
    return re.findall(rf"^```{language}\n(.*?)^```", path.read_text("utf-8"), re.S | re.M)


@pytest.mark.parametrize("item", PUBLIC, ids=lambda item: item.__name__)
def test_docstring(item):
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    for test in doctest.DocTestFinder().find(item, module=False, globs={}):
        runner.run(test)
    assert runner.tries > 0
    assert runner.failures == 0


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)
def test_page(page, capsys):
    """What the Python blocks print is what the text blocks show, and the links lead somewhere."""
    exec("".join(blocks(page, "python")), {})
    assert capsys.readouterr().out.split() == "".join(blocks(page, "text")).split()
    for target in re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebook(path):
    plt.switch_backend("agg")
    cells = json.loads(path.read_text("utf-8"))["cells"]
    exec("\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"), {})
    assert plt.get_fignums()
    plt.close("all")
