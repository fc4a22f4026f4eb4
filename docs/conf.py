"""Sphinx's settings. The site needs no network, to build or to read."""

import re
import shutil
from pathlib import Path

import msxr

HERE = Path(__file__).parent

project = "msxr"
release = version = msxr.__version__
copyright = "the msxr developers"

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",
]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "py:obj"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_param = napoleon_use_rtype = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "pydata_sphinx_theme"
html_title = f"msxr {version}"
html_show_sourcelink = False
html_static_path = ["static"]
html_css_files = ["site.css"]
html_sidebars = {"index": [], "start": []}
html_theme_options = {"navigation_with_keys": False, "show_toc_level": 2}


def reference_pages():
    """A page for each public name, by section, so that none can be forgotten."""
    ds = msxr.datasets.load("cognition")
    for name in sorted(set(msxr.__all__) - {"__version__"}, key=str.lower):
        found = getattr(msxr, name)
        if name in ("datasets", "rewards"):
            for inner in found.__all__:
                yield "Functions", f"{name}.{inner}", f".. autofunction:: msxr.{name}.{inner}"
        elif isinstance(found, type):
            members = "\n   :members:" * (name != "LifeTableAccessor")
            section = "Errors and warnings" if issubclass(found, Exception) else "Classes"
            yield section, name, f".. autoclass:: msxr.{name}{members}"
        else:
            method = f"\n\nAlso a method: ``.mslt.{name}()``." * any(
                hasattr(type(owner.mslt), name) for owner in (ds, ds["probability"])
            )
            yield "Functions", name, f".. autofunction:: msxr.{name}{method}"
    for title, owner in (("Dataset", ds), ("DataArray", ds["probability"])):
        kind = type(owner.mslt)
        for name in sorted(vars(kind).keys() - set(msxr.__all__)):
            if not name.startswith("_") and callable(getattr(kind, name)):
                path = f"msxr.accessor.{kind.__name__}.{name}"
                yield "Methods alone", f"{title}.mslt.{name}", f".. automethod:: {path}"


def write_reference(app):
    folder = HERE / "reference" / "generated"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    sections = {
        name: [] for name in ("Functions", "Methods alone", "Classes", "Errors and warnings")
    }
    for section, name, body in reference_pages():
        # Annuity and annuity are one file name on some systems.
        page = f"{name}-class" if section == "Classes" else name
        text = f"{name}\n{'=' * len(name)}\n\n.. currentmodule:: msxr\n\n{body}\n"
        (folder / f"{page}.rst").write_text(text, encoding="utf-8")
        sections[section].append(page)
    index = "Functions and classes\n=====================\n\nThe version is ``msxr.__version__``.\n"
    for section, pages in sections.items():
        entries = "".join(f"\n   {page}" for page in pages)
        index += f"\n.. toctree::\n   :caption: {section}\n   :maxdepth: 1\n{entries}\n"
    (folder / "api.rst").write_text(index, encoding="utf-8")


def for_the_site(app, name, source):
    """The notes on the example data lie beside the data, and are a page of the site too."""
    if name == "datasets":
        notes = (HERE.parent / "datasets" / "README.md").read_text(encoding="utf-8")
        source[0] = notes.replace("](../docs/", "](")
    source[0] = re.sub(r"\]\((\.\./)+datasets/README\.md", "](/datasets.md", source[0])


def setup(app):
    app.connect("builder-inited", write_reference)
    app.connect("source-read", for_the_site)
