"""The stated limits, and the limit on memory."""

import re
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import msxr
from msxr.table import limits
from tests.archives import linux, printed

CAP = 2**31
SECONDS = 20  # of processor time for any one refusal, with room for a slow machine


def ring(states):
    names = [f"s{i}" for i in range(states)]
    rows = [
        (a, o, d, 0.5) for a in range(3) for i, o in enumerate(names) for d in (names[i - 1], "x")
    ]
    return pd.DataFrame(rows, columns=["age", "origin", "destination", "probability"])


def too_large():
    one = msxr.datasets.load("disability").sel(country="USA", sex="male")
    reward = one.mslt.rewards.occupancy("healthy")
    panel = msxr.datasets.load("panel").query("country == 'USA'")
    model = msxr.fit(panel, "origin + age", absorbing="dead")
    table = model.table(ages=range(66, 90), closure="absorb")
    coded = panel.assign(a=panel.id % 400, b=panel.id % 397)
    many = np.arange(200_000)
    return {
        "order=10**9": lambda: one.mslt.moments(reward, order=10**9),
        "order=10**400": lambda: one.mslt.moments(reward, order=10**400),
        "order=2000": lambda: one.mslt.moments(reward, order=2000),
        "C(id)": lambda: msxr.fit(panel, "origin + C(id)", absorbing="dead"),
        "C(a) * C(b)": lambda: msxr.fit(coded, "origin + C(a) * C(b)", absorbing="dead"),
        "10**8 ages": lambda: model.table(ages=range(10**8), closure="absorb"),
        "200,000 ages": lambda: msxr.from_life_table({"age": many, "qx": 0.1}, closure="open"),
        "5,000 states": lambda: msxr.from_probabilities(ring(5000), closure="absorb"),
        "2e6 draws": lambda: table.mslt.bootstrap(2 * 10**6, seed=1, progress=False),
        "10**400 draws": lambda: table.mslt.bootstrap(10**400, seed=1, progress=False),
        "2e6 refits": lambda: model.bootstrap(2 * 10**6, closure="absorb", progress=False),
    }


def try_under_a_cap():
    import resource

    cases = too_large()
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    assert limits.default_limit() <= CAP / 2
    for name, case in cases.items():
        print(name, end=": ", flush=True)
        signal.setitimer(signal.ITIMER_PROF, SECONDS)
        try:
            case()
            print("done")
        except Exception as error:
            print(type(error).__name__)


@linux
@pytest.mark.slow
def test_what_is_too_large_is_refused_soon_under_a_cap_of_2_gb(monkeypatch):
    for name in ("OPENBLAS_NUM_THREADS", "MSXR_THREADS"):  # each thread reserves address space
        monkeypatch.setenv(name, "1")
    lines = printed("from tests.table.test_limits import try_under_a_cap; try_under_a_cap()")
    assert len(lines) == 11
    assert [line for line in lines if not line.endswith(": LimitError")] == []


@pytest.mark.parametrize(
    ("listed", "files", "least"),
    [
        ("0::/", {"memory.max": "4000\n"}, 4000),
        ("0::/job/step", {"job/memory.max": "3000", "job/step/memory.max": "max"}, 3000),
        (
            "5:cpu:/other\n4:blkio,memory:/job",
            {"memory/job/memory.limit_in_bytes": "2000", "memory/other/memory.limit_in_bytes": "1"},
            2000,
        ),
        ("", {}, None),
    ],
)
def test_the_limit_of_a_container_or_a_batch_job_is_found(tmp_path, listed, files, least):
    texts = {"proc/self/cgroup": listed} | {f"sys/fs/cgroup/{k}": v for k, v in files.items()}
    for name, text in texts.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert min(limits.container_limits(tmp_path), default=None) == least


@pytest.mark.parametrize(("kind", "most"), limits.MOST.items())
def test_a_stated_limit_is_allowed_and_is_in_the_manual(kind, most):
    limits.check_count(kind, most, "This", "")
    with pytest.raises(msxr.LimitError, match=f"{most + 1:,} {kind}; the limit is {most:,}. Less"):
        limits.check_count(kind, most + 1, "This", "Less.")
    manual = (Path(__file__).parents[2] / "docs" / "limits.md").read_text(encoding="utf-8")
    assert re.search(rf"(?m)^\| {kind}\b.*\| {most:,} \|", manual)
