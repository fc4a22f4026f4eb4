"""Run the notebook and the demo as a reader would."""

import os
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient
from traitlets.config import Config

import msxr

ROOT = Path(__file__).resolve().parents[1]
TOUR = ROOT / "docs" / "tour.ipynb"


def shown(notebook):
    """Each cell's outputs: "figure", or the words and numbers of its text."""
    return [
        [
            "figure" if "image/png" in out.data else out.data["text/plain"].split()
            for out in cell.get("outputs", [])
            if "data" in out
        ]
        for cell in notebook.cells
    ]


@pytest.mark.slow
def test_the_tour_runs_without_warnings_and_its_stored_outputs_are_current(tmp_path):
    stored, fresh = (nbformat.read(TOUR, as_version=4) for _ in range(2))
    environment = os.environ | {"PYTHONPATH": str(ROOT), "IPYTHONDIR": str(tmp_path / "ipython")}
    environment.pop("MPLBACKEND", None)
    client = NotebookClient(fresh, timeout=300, config=Config(KernelManager={"ip": "127.0.0.1"}))
    client.execute(cwd=str(tmp_path), env=environment)
    assert shown(fresh) == shown(stored)
    assert "MsxrWarning" not in nbformat.writes(fresh)
    assert sum(outputs.count("figure") for outputs in shown(fresh)) >= 10


def test_the_stored_tour_is_small_and_has_no_messages_or_paths():
    assert TOUR.stat().st_size < 300_000
    notebook = nbformat.read(TOUR, as_version=4)
    nbformat.validate(notebook)
    kinds = {out.output_type for cell in notebook.cells for out in cell.get("outputs", [])}
    assert kinds == {"display_data", "execute_result"}
    assert not re.search(r"/\w+/\w+", str(shown(notebook)))


def test_the_demo_writes_its_archive_and_the_figure_of_the_readme(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    ax = runpy.run_path(str(ROOT / "docs" / "demo.py"))["ax"]
    plt.close(ax.figure)
    years = msxr.load("demo.nc")["expectancy"].sel(age=65, origin="healthy", state="disabled")
    assert [bar.get_width() for bar in ax.containers[1]] == pytest.approx(years.values.ravel())
    kept = plt.imread(ROOT / "docs" / "expectancy.png")
    assert plt.imread("demo.png").shape == pytest.approx(kept.shape, rel=0.02)
