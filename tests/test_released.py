"""Programs written against a release keep working.

Each ``data/signatures_*.json`` is what `surface` gave for that release. It is never regenerated.
"""

import inspect
import json
from pathlib import Path

import pytest

import msxr
from msxr.cli import main

DATA = Path(__file__).parent / "data"
every_release = pytest.mark.parametrize("release", ["0_1_0", "0_2_0"])


def parameters(value):
    """The name, kind and default of each parameter; None for what has no signature of ours."""
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Exception)):
        return None
    found = inspect.signature(value).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def surface():
    ds = msxr.datasets.load("disability")
    owners = {
        "msxr": (msxr, msxr.__all__),
        "msxr.rewards": (msxr.rewards, msxr.rewards.__all__),
        "msxr.datasets": (msxr.datasets, msxr.datasets.__all__),
        "msxr.errors": (msxr.errors, [n for n in dir(msxr.errors) if n[0].isupper()]),
    }
    classes = {
        "ds.mslt": type(ds.mslt),
        "ds.mslt.rewards": type(ds.mslt.rewards),
        "result.mslt": type(ds.probability.mslt),
        **{name: getattr(msxr, name) for name in ("Model", "Annuity", "Insurance", "Endowment")},
    }
    owners |= {k: (v, [n for n in dir(v) if not n.startswith("_")]) for k, v in classes.items()}
    found = {
        f"{prefix}.{name}": parameters(getattr(owner, name))
        for prefix, (owner, names) in owners.items()
        for name in names
    }
    return found | {"msxr.Model": None}  # made by the fits alone


@every_release
def test_every_released_name_and_argument_is_kept(release):
    now, released = surface(), DATA / f"signatures_{release}.json"
    for name, then in json.loads(released.read_text(encoding="utf-8")).items():
        assert name in now
        if then is None:
            continue
        assert [p for p in now[name] if p in then] == then, name
        positional = [p for p in then if p[1].startswith("POSITIONAL")]
        assert now[name][: len(positional)] == positional, name
        required = [p for p in now[name] if p[2] is None and not p[1].startswith("VAR")]
        assert all(p in then for p in required), name


@every_release
@pytest.mark.parametrize("command", ["expectancy", "check", "convert"])
def test_every_released_flag_is_kept(release, command, capsys):
    released = json.loads((DATA / f"flags_{release}.json").read_text(encoding="utf-8"))
    assert main([command, "--help"]) == 0
    words = capsys.readouterr().out.replace(",", " ").split()
    assert set(released[command]) <= set(words)
