"""Sphinx settings."""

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

autodoc_default_options = {"members": True, "inherited-members": "BaseEstimator,BaseException"}
autodoc_typehints = "none"
# This differs from a class only in case, which some file systems ignore.
autosummary_filename_map = {"skics.metrics.calibration": "skics.metrics.calibration-function"}
numpydoc_show_class_members = False


def setup(app):
    """Leave out the request setters, which scikit-learn generates and documents."""

    def skip(app, what, name, obj, would_skip, options):
        return True if name.startswith("set_") and name.endswith("_request") else None

    app.connect("autodoc-skip-member", skip)
