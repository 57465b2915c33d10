"""Sphinx settings for the manual. `make docs` builds it into docs/_build.

The build writes two folders that git ignores: docs/examples holds copies of the notebooks, and
docs/api a page for every name in a public module's ``__all__``.
"""

import shutil
from inspect import isclass, ismodule
from pathlib import Path

import icsurv
from sklearn.base import BaseEstimator

project, release = "icsurv", icsurv.__version__
extensions = [
    "myst_nb",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx-mathjax-offline",  # so that formulas show without a network
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
default_role = "literal"
myst_heading_anchors = 3
nb_execution_mode = "off"

autodoc_typehints = "none"
autosummary_generate = True
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"
# The methods by which scikit-learn routes metadata, whose docstrings link into its own manual.
autosummary_context = {
    "hidden": ["get_metadata_routing", "set_fit_request", "set_score_request"]
}

html_theme = "pydata_sphinx_theme"
html_title = f"icsurv {release}"
html_static_path = ["_static"]
html_css_files = ["icsurv.css"]
html_show_copyright = html_show_sourcelink = html_copy_source = False
html_sidebars = {"index": [], "migrating": []}
html_theme_options = {"navbar_align": "left", "secondary_sidebar_items": ["page-toc"]}

DOCS = Path(__file__).parent


def public_names():
    """For each page of the reference: its title, its module and the names that it lists."""
    exports = {name: getattr(icsurv, name) for name in icsurv.__all__}
    modules = {name: item for name, item in exports.items() if ismodule(item)}
    estimators = [
        name
        for name, item in exports.items()
        if isclass(item) and issubclass(item, BaseEstimator)
    ]
    others = [
        name for name in exports if name not in modules and name not in estimators
    ]
    return {
        "estimators": ("Estimators", icsurv, estimators),
        "targets": ("Targets and utilities", icsurv, others),
        **{
            name: (module.__name__, module, module.__all__)
            for name, module in modules.items()
        },
    }


def write_reference():
    shutil.rmtree(DOCS / "api", ignore_errors=True)
    (DOCS / "api").mkdir()
    for page, (title, module, names) in public_names().items():
        lines = [
            title,
            "=" * len(title),
            "",
            f".. currentmodule:: {module.__name__}",
            "",
        ]
        lines += [".. autosummary::", "   :toctree: generated", "   :nosignatures:"]
        lines += ["   :template: object.rst", "", *(f"   {name}" for name in names), ""]
        (DOCS / "api" / f"{page}.rst").write_text("\n".join(lines), "utf-8")


def copy_notebooks():
    shutil.rmtree(DOCS / "examples", ignore_errors=True)
    shutil.copytree(
        DOCS.parent / "notebooks",
        DOCS / "examples",
        ignore=shutil.ignore_patterns(".*"),
    )


write_reference()
copy_notebooks()
