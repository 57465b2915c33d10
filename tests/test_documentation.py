"""Every example in the docstrings, the manual and the notebooks runs."""

import doctest
import json
import re
from inspect import isclass, isfunction, ismodule
from pathlib import Path
from pydoc import render_doc

import matplotlib.pyplot as plt
import pytest

import icsurv

plt.switch_backend("agg")
ROOT = Path(__file__).resolve().parents[1]
EXPORTS = {name: getattr(icsurv, name) for name in icsurv.__all__}
PUBLIC = {name: item for name, item in EXPORTS.items() if not ismodule(item)} | {
    name: getattr(module, name)
    for module in filter(ismodule, EXPORTS.values())
    for name in module.__all__
}


def blocks(path, language):
    return re.findall(rf"^```{language}\n(.*?)^```", path.read_text("utf-8"), re.S | re.M)


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring(name):
    item, runner = PUBLIC[name], doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    owners = [item] if isfunction(item) else (item if isclass(item) else type(item)).__mro__
    for owner in owners:
        if owner.__module__.startswith("icsurv"):
            for test in doctest.DocTestFinder().find(owner, module=False, globs={}):
                runner.run(test)
    plt.close("all")
    assert runner.tries > 0
    assert runner.failures == 0


@pytest.mark.parametrize("name", PUBLIC)
def test_help_spells_out_no_numpy_unions(name):
    assert not re.search(r"_SupportsArray|_NestedSequence|numpy\.dtype\[", render_doc(PUBLIC[name]))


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
    cells = json.loads(path.read_text("utf-8"))["cells"]
    exec("\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"), {})
    assert plt.get_fignums()
    plt.close("all")


def test_the_citation_has_the_version():
    assert f"\nversion: {icsurv.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
