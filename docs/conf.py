"""Sphinx's settings. The build needs Sphinx, the installed package, and no network."""

import lmec_scipy

project = "lmec_scipy"
version = release = lmec_scipy.__version__

extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]

# The docstrings give the types, and put the names of arguments in single backticks.
autodoc_typehints = "none"
default_role = "literal"
autodoc_member_order = "bysource"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = False  # Arguments that share a description are listed together.
napoleon_use_rtype = False

html_show_copyright = False
html_theme_options = {"page_width": "1100px"}
