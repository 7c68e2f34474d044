"""Sphinx builds the manual from the README, the pages beside this file and the docstrings."""

import os
from importlib import metadata

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")

project, release = "iqi-sionna", metadata.version("iqi-sionna")
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]

html_theme, html_title = "furo", project
html_show_copyright = False

# GitHub gives headings anchors too, so one link works in both places.
myst_heading_anchors = 3
# These are the two ways of writing maths that GitHub renders too.
myst_enable_extensions, myst_fence_as_directive = ["dollarmath"], ["math"]

nb_execution_mode = "force"
nb_execution_timeout = 600
nb_execution_raise_on_error = nb_execution_in_temp = True
# TensorFlow's start-up lines.
nb_output_stderr = "remove"

# Docstrings mark code as Markdown does.
default_role = "code"
add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_inherit_docstrings = False
