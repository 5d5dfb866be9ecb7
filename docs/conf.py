"""Sphinx's settings. Build the site with ``sphinx-build -W docs build/site``."""

import torchppk

project, release = "torchppk", torchppk.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
autodoc_default_options = {"members": True}
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # nearly every argument takes several kinds of value, which the text describes
napoleon_custom_sections = ["Shapes"]
napoleon_use_ivar = True
html_theme = "furo"
html_title = "torchppk"
html_show_copyright = False
