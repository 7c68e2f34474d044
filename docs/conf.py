"""Sphinx builds the manual from the README, the pages beside this file and the docstrings."""

import inspect
import os
from importlib import metadata
from typing import Any

from sphinx.util.inspect import stringify_signature

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")

project, release = "iqi-sionna", metadata.version("iqi-sionna")
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]

html_theme, html_title = "furo", project
html_show_copyright = False
html_static_path, html_css_files = ["manual.css"], ["manual.css"]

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
# Otherwise "a, b: text" becomes two entries with the same text.
napoleon_use_param = False


def _layer_signature(app: Any, what: str, name: str, member: Any, *_: Any) -> Any:
    """Keras's `__new__` would show every layer as taking `(*args, **kwargs)`."""
    if what != "class" or not hasattr(member, "compute_output_spec"):
        return None
    full = inspect.signature(member.__init__)
    arguments = full.replace(parameters=list(full.parameters.values())[1:])
    return stringify_signature(arguments, show_annotation=False), None


def setup(app: Any) -> None:
    app.connect("autodoc-process-signature", _layer_signature)
