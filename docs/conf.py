"""Sphinx's settings. The site needs no network, to build or to read."""

import re
import sys
from pathlib import Path

import msxr

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE / "reference"))

project = "msxr"
release = version = msxr.__version__
copyright = "the msxr developers"

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",
    "sphinx_copybutton",
    "reference_pages",
]
exclude_patterns = [".ipynb_checkpoints"]
myst_enable_extensions = ["deflist", "dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # The tour stores its outputs, and a test checks that they are current.
default_role = "py:obj"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_param = napoleon_use_rtype = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

# The button copies what a reader would type, without the prompts and the printed results.
copybutton_exclude = ".linenos, .gp, .go"
copybutton_copy_empty_lines = True

html_theme = "pydata_sphinx_theme"
html_title = f"msxr {version}"
html_show_sourcelink = False
html_static_path = ["static"]
html_css_files = ["site.css"]
html_sidebars = {page: [] for page in ("index", "start", "tour", "recipes", "gallery", "glossary")}
html_theme_options = {
    "navigation_with_keys": False,
    "show_toc_level": 2,
    "header_links_before_dropdown": 8,
}


def include_notes_on_datasets(app, name, source):
    """The notes on the example data lie beside the data, and are a page of the site too."""
    if name == "datasets":
        notes = (HERE.parent / "datasets" / "README.md").read_text(encoding="utf-8")
        source[0] = notes.replace("](../docs/", "](")
    source[0] = re.sub(r"\]\((\.\./)+datasets/README\.md", "](/datasets.md", source[0])


def setup(app):
    app.connect("source-read", include_notes_on_datasets)
