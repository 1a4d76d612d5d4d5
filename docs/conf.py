"""Sphinx settings."""

import dataclasses

import skics

project = "skics"
author = "The skics developers"
copyright = f"2026, {author}"
release = skics.__version__

extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
myst_enable_extensions = ["dollarmath"]
templates_path = ["templates"]
exclude_patterns = ["_build", "templates"]
html_theme = "furo"
html_static_path = ["static"]
html_css_files = ["manual.css"]
myst_heading_anchors = 3
toc_object_entries_show_parents = "hide"
# Quoted options in docstrings must be copyable as code.
smartquotes = False

autodoc_default_options = {"members": True, "inherited-members": "BaseEstimator,BaseException"}
autodoc_typehints = "none"
# This differs from a class only in case, which some file systems ignore.
autosummary_filename_map = {"skics.metrics.calibration": "skics.metrics.calibration-function"}
numpydoc_show_class_members = False


def skip_request_setters(app, what, name, obj, would_skip, options):
    """Leave out the request setters, which scikit-learn generates and documents."""
    return True if name.startswith("set_") and name.endswith("_request") else None


def hide_constructors_of_results(app, what, name, obj, options, signature, annotation):
    """Users get results and never build them, so their arguments are private."""
    return ("", None) if what == "class" and dataclasses.is_dataclass(obj) else None


def setup(app):
    """Connect the hooks above."""
    app.connect("autodoc-skip-member", skip_request_setters)
    app.connect("autodoc-process-signature", hide_constructors_of_results)
