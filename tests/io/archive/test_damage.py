"""Flipped bits and cuts. The sweeps run in a process of their own, which a fault could kill."""

import faulthandler
import os
import shutil
import struct
from collections import Counter
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

import msxr
from msxr.io.archive import integrity
from tests.archives import assert_same, linux, printed
from tests.io.archive.test_archive import VERSION_1
from tests.programs import run
from tests.tables import random_table

SECONDS = 30  # for any one load


def small():
    table = random_table(states=1, ages=[0, 1], sex=["f", "m"])
    return table.assign_attrs(note="Łódź cohort 1990")


def flipped(content, at, bit):
    return content[:at] + bytes([content[at] ^ 1 << bit]) + content[at + 1 :]


def outcome(path, content, expected=None, chunks=None):
    path.write_bytes(content)
    faulthandler.dump_traceback_later(SECONDS, exit=True)
    try:
        loaded = msxr.load(path, chunks=chunks)
    except msxr.FileError:
        return "refused"
    finally:
        faulthandler.cancel_dump_traceback_later()
    if expected is not None:
        assert_same(loaded.compute(), expected)
    return "loaded"


def sweep(path, flips=400, cuts=50):
    path, rng, ds, found = Path(path), np.random.default_rng(0), small(), Counter()
    for obj, chunks in ((ds, None), (ds.chunk(sex=1), 1)):
        msxr.save(obj, path)
        content = path.read_bytes()
        end = range(len(content) - 48, len(content), 4)
        places = [content.index(b"cohort 1990") + 9, *end, *rng.choice(len(content), flips)]
        found.update(
            outcome(path, flipped(content, at, rng.integers(8)), ds, chunks) for at in places
        )
        for at in (*end, *rng.choice(len(content), cuts)):
            found[outcome(path, content[:at], ds, chunks)] += 1
    print(found["refused"], found["loaded"], sep="\n")


def sweep_heap_sizes(path):
    """Flip each low bit of the sizes of a heap, its last string and its free space."""
    content = VERSION_1.read_bytes()
    start = content.index(b"GCOL")
    at, last = start + 16, None
    while (header := struct.unpack_from("<H6xQ", content, at))[0]:
        last, at = at, at + 16 + -(-header[1] // 8) * 8
    for size in (start + 8, last + 8, at + 8):
        for bit in range(3, 16):
            print(outcome(Path(path), flipped(content, size + bit // 8, bit % 8)))


@pytest.mark.slow
def test_any_flipped_bit_or_cut_gives_the_saved_object_or_an_error(tmp_path):
    code = "from tests.io.archive.test_damage import sweep; sweep(path)"
    refused, loaded = map(int, printed(code, tmp_path / "a.nc"))
    assert refused > 900
    assert 0 < loaded < 25  # the damage was to the seal's own mark


@pytest.mark.slow
def test_a_damaged_heap_in_a_file_of_0_1_0_does_not_hang(tmp_path):
    code = "from tests.io.archive.test_damage import sweep_heap_sizes; sweep_heap_sizes(path)"
    assert printed(code, tmp_path / "a.nc") == ["refused"] * 39


def test_a_heap_across_two_blocks_is_checked(tmp_path, monkeypatch):
    content = VERSION_1.read_bytes()
    start = content.index(b"GCOL")
    monkeypatch.setattr(integrity, "_BLOCK_BYTES", start + 3)
    (tmp_path / "a.nc").write_bytes(flipped(content, start + 8, 4))
    with (tmp_path / "a.nc").open("rb") as file, pytest.raises(ValueError, match="unreadable"):
        integrity.verify(file)


def test_a_flipped_bit_cannot_pass_for_the_mark_of_a_file_being_written(tmp_path):
    msxr.save(small(), path := tmp_path / "a.nc")
    assert outcome(path, flipped(path.read_bytes(), 11, 0)) == "refused"


def test_a_copy_by_another_program_has_no_seal_and_loads(tmp_path):
    ds = small()
    msxr.save(ds.chunk(sex=1), tmp_path / "a.nc")
    run("nccopy", tmp_path / "a.nc", tmp_path / "b.nc")
    assert b"msxr-xxh3" not in (tmp_path / "b.nc").read_bytes()
    assert_same(msxr.load(tmp_path / "b.nc"), ds)


def test_an_edit_after_a_lazy_load_is_noticed(tmp_path):
    msxr.save(xr.DataArray(np.ones((2, 2)), name="v"), path := tmp_path / "a.nc")
    lazy = msxr.load(path, chunks=1)
    shutil.copy(path, tmp_path / "b.nc")
    (tmp_path / "b.nc").replace(path)
    assert lazy.sum() == 4
    with netCDF4.Dataset(path, "r+") as file:
        file["v"][0] = 2
    with pytest.raises(msxr.FileError, match="changed, replaced or removed"):
        lazy.compute()


@linux
def test_a_refused_file_is_not_left_open(tmp_path):
    msxr.save(small(), path := tmp_path / "a.nc")
    content, before = path.read_bytes(), set(os.listdir("/dev/fd"))
    for damaged in (content[:20], content[:100], content[:-50], flipped(content, 50, 0)):
        path.write_bytes(damaged)
        with pytest.raises(msxr.FileError, match="truncated or damaged"):
            msxr.load(path)
    assert len(os.listdir("/dev/fd")) <= len(before)
