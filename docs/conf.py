"""Sphinx settings for the manual."""

import doctest

import gmmboot

project = "gmmboot"
author = "The gmmboot developers"
copyright = f"2026, {author}"
release = gmmboot.__version__

extensions = [
    "matplotlib.sphinxext.plot_directive",
    "sphinx.ext.autodoc",
    "sphinx.ext.doctest",
    "sphinx.ext.napoleon",
]
html_theme = "furo"
exclude_patterns = ["_build"]
default_role = "literal"

autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
doctest_default_flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
plot_formats = [("png", 110)]
plot_html_show_formats = plot_html_show_source_link = False
