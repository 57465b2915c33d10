"""Sphinx settings for the manual. `make docs` builds it into docs/_build."""

import icsurv

project, release = "icsurv", icsurv.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
exclude_patterns = ["_build"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_typehints = "none"
numpydoc_show_class_members = False
html_show_copyright = False
