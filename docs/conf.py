"""Sphinx's settings. `make docs` writes the site to `outputs/site`."""

import bptorch

project, release = "bptorch", bptorch.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"  # the docstrings mark code as Markdown does
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
html_theme = "furo"
html_title = "bptorch"
html_show_copyright = False
suppress_warnings = ["misc.highlighting_failure"]  # Pygments knows no CSV
