"""A Sphinx extension that writes the reference, and links the rest of the manual to it.

Every public name gets a page with its docstring. The index groups the names by task, and
describes each by the first line of its docstring. In the other pages, inline code that names a
public function becomes a link, so their Markdown stays readable without Sphinx.
"""

import inspect
import re
import shutil
from pathlib import Path
from typing import NamedTuple

from docutils import nodes
from sphinx import addnodes

import msxr
from msxr.accessor import LifeTableAccessor, ResultAccessor

# Each task has a title, the pages of the guide that explain it, and its public names.
TASKS = [
    (
        "Build a table",
        "tables prevalence",
        "from_probabilities from_rates from_counts from_events from_spells from_life_table "
        "from_prevalence combine validate datasets.load datasets.names",
    ),
    (
        "Read, write and archive",
        "reading archive",
        "read_table read_hmd write_table save load fingerprint",
    ),
    ("Fit a model to individual data", "fitting", "fit fit_rates Model"),
    (
        "Change a table",
        "transformations",
        "scale extend regrid calibrate merge_states by_duration by_cohort",
    ),
    (
        "Expectancies and life tables",
        "tables prevalence outcomes",
        "expectancy life_table transition_probability sullivan life_disparity outcome summary",
    ),
    (
        "Rewards and their variance",
        "rewards",
        "rewards.occupancy rewards.transitions rewards.value rewards.years_lost moments "
        "variance_components",
    ),
    (
        "Risks, distributions and simulation",
        "distributions simulation",
        "lifetime_risk occupation_time joint_occupation_time first_entry final_exit "
        "time_to_absorption episode_count transition_count describe quantile cdf simulate to_panel",
    ),
    (
        "Present values, premiums and reserves",
        "contingencies",
        "Annuity Insurance Endowment present_value annuity insurance endowment premium reserve "
        "cash_flows commutation joint_lives",
    ),
    (
        "Confidence intervals and tests",
        "inference",
        "infer covariance wald_test bootstrap percentile_interval from_parameters with_covariance",
    ),
    ("Compare groups", "comparison", "compare decompose decompose_sullivan sensitivity"),
    (
        "Figures and printed tables",
        "figures",
        "plot plot_probabilities plot_survivorship plot_diagram format to_frame",
    ),
    (
        "Errors, warnings and types",
        "limits",
        "MsxrError TableError ArgumentError FileError FitError LimitError MsxrWarning "
        "LifeTableAccessor",
    ),
]
ACCESSORS = {"Dataset": LifeTableAccessor, "DataArray": ResultAccessor}


class Entry(NamedTuple):
    """One page of the reference."""

    name: str  # as in TASKS
    title: str
    target: str  # the full name by which Sphinx knows the object
    summary: str
    body: str

    @property
    def file(self):
        # Annuity and annuity would be one file name on some systems.
        return self.title + "-class" * self.body.startswith(".. autoclass")


def first_sentence(obj):
    return " ".join(inspect.getdoc(obj).split("\n\n")[0].split())


def entries():
    """The pages of all public names. They are found in the package, so none can be forgotten."""
    for name in msxr.__all__:
        obj, target = getattr(msxr, name), f"msxr.{name}"
        if inspect.ismodule(obj):
            for inner in obj.__all__:
                short, summary = f"{name}.{inner}", first_sentence(getattr(obj, inner))
                body = f".. autofunction:: msxr.{short}"
                yield Entry(short, short, f"msxr.{short}", summary, body)
        elif inspect.isclass(obj):
            members = "\n   :members:" * (obj is not LifeTableAccessor)
            yield Entry(
                name, name, target, first_sentence(obj), f".. autoclass:: {target}{members}"
            )
        elif callable(obj):
            body = f".. autofunction:: {target}"
            if any(hasattr(accessor, name) for accessor in ACCESSORS.values()):
                body += (
                    f"\n\nThis function is also a method of its first argument: ``.mslt.{name}()``."
                )
            yield Entry(name, name, target, first_sentence(obj), body)
    for owner, accessor in ACCESSORS.items():
        for name, method in inspect.getmembers(accessor, inspect.isfunction):
            if not name.startswith("_") and name not in msxr.__all__:
                target = f"msxr.accessor.{accessor.__name__}.{name}"
                title, body = f"{owner}.mslt.{name}", f".. automethod:: {target}"
                yield Entry(name, title, target, first_sentence(method), body)


def heading(text, underline):
    return f"{text}\n{underline * len(text)}\n\n.. currentmodule:: msxr\n\n"


def overview(guide_pages, members):
    """A task's links to the guide, and its table of names."""
    guide = "; ".join(f":doc:`/{page}`" for page in guide_pages.split())
    rows = "".join(f"   * - :doc:`{entry.file}`\n     - {entry.summary}\n" for entry in members)
    return f"Explained in: {guide}.\n\n.. list-table::\n   :class: names\n\n{rows}\n"


def hidden_toctree(files):
    return ".. toctree::\n   :hidden:\n\n" + "".join(f"   {file}\n" for file in files)


def write_reference(app):
    public = list(entries())
    pages = {entry.file: heading(entry.title, "=") + entry.body + "\n" for entry in public}
    index = heading("Functions by task", "=") + (
        "Most functions are also methods: ``msxr.expectancy(ds)`` is the same as "
        "``ds.mslt.expectancy()``. In Python, ``help(msxr.expectancy)`` shows the text of the "
        "function's page, and ``msxr.__version__`` is the version.\n\n"
    )
    task_files = []
    for title, guide_pages, names in TASKS:
        members = [entry for name in names.split() for entry in public if entry.name == name]
        table = overview(guide_pages, members)
        index += heading(title, "-") + table
        task_files.append(re.sub(r"\W+", "-", title.lower()))
        files = [entry.file for entry in members]
        pages[task_files[-1]] = heading(title, "=") + table + hidden_toctree(files)
    pages["api"] = index + hidden_toctree(task_files)

    folder = Path(app.srcdir) / "reference" / "generated"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for file, text in pages.items():
        (folder / f"{file}.rst").write_text(text, encoding="utf-8")


def link_targets():
    """The full name of each public object, by the short name that a page may use for it."""
    # For a name that both accessors have, such as plot, the later entry wins: that of results.
    targets = {entry.name: entry.target for entry in entries()}
    for member in dir(msxr.Model):
        if not member.startswith("_"):
            targets[f"Model.{member}"] = targets[f"model.{member}"] = f"msxr.Model.{member}"
    return targets


def named_in(code):
    """The name that inline code calls: "scale" for ``ds.mslt.scale(...)`` or ``msxr.scale``."""
    return re.sub(r"^(\w*\.?mslt|msxr)\.", "", code.partition("(")[0])


def link_inline_code(app, doctree):
    if app.env.docname.startswith("reference/generated/"):
        return
    targets = link_targets()
    for code in list(doctree.findall(nodes.literal)):
        target = targets.get(named_in(code.astext()))
        if target and not isinstance(
            code.parent, nodes.title | nodes.reference | nodes.inline | addnodes.pending_xref
        ):
            link = addnodes.pending_xref(
                "", refdomain="py", reftype="obj", reftarget=target, refdoc=app.env.docname
            )
            code.replace_self(link)
            link.append(code)


def setup(app):
    app.connect("builder-inited", write_reference)
    app.connect("doctree-read", link_inline_code)
