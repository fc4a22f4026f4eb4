"""Other handles, other processes and other users."""

import os
import struct
from contextlib import suppress

import pytest

import msxr
from msxr.io.archive import integrity
from msxr.io.atomic import replacing
from tests.archives import assert_same, linux, posix, printed
from tests.tables import random_table


@pytest.fixture
def ds():
    return random_table(sex=["f", "m"])


@pytest.fixture
def path(tmp_path, ds):
    msxr.save(ds, tmp_path / "archive.nc")
    return tmp_path / "archive.nc"


@pytest.mark.slow
def test_loading_beside_other_handles_on_the_file(path):
    code = """
import netCDF4, xarray
from concurrent.futures import ThreadPoolExecutor
ds = msxr.datasets.load("disability")
msxr.save({"table": ds, "years": ds.mslt.expectancy(age=65)}, path)
def same(chunks):
    return msxr.load(path, chunks=chunks)["table"].compute().identical(ds)
with xarray.open_dataset(path, group="table") as held:
    print(all(map(same, [None, None, 1, None, 1])), held.equals(ds))
    with ThreadPoolExecutor(3) as pool:
        print(all(pool.map(same, [None, 1] * 3)))
with netCDF4.Dataset(path) as held:
    print(all(map(same, [None, None, 1])), list(held["table/sex"][:]) == list(ds.sex))
"""
    assert printed(code, path) == ["True True", "True", "True True"]


@linux
@pytest.mark.slow
def test_a_file_larger_than_the_memory_allowed(path):
    code = """
import os, resource, dask, netCDF4, numpy, xarray
dask.config.set(scheduler="synchronous")
msxr.save(xarray.DataArray(numpy.ones((4, 4)), {"label": "a"}), path)
def total():
    try:
        print(int(msxr.load(path, chunks=2).sum()))
    except msxr.LimitError as error:
        print("open elsewhere" in str(error))
total()
os.truncate(path, 300_000_000)  # HDF5 ignores the zeros beyond its end
used = [int(n) * resource.getpagesize() for n in open("/proc/self/statm").read().split()]
resource.setrlimit(resource.RLIMIT_DATA, (used[5] + 200_000_000, -1))
with netCDF4.Dataset(path):
    total()
resource.setrlimit(resource.RLIMIT_AS, (used[0] + 200_000_000, -1))
total()
with netCDF4.Dataset(path):
    total()
"""
    assert printed(code, path) == ["16", "16", "16", "True"]


@posix
@pytest.mark.parametrize("change", ["replaced", "removed"])
def test_a_load_reads_the_file_that_it_opened(ds, path, monkeypatch, change):
    verify = integrity.verify

    def meanwhile(source):
        verify(source)
        msxr.save(ds.isel(sex=[0]), path) if change == "replaced" else path.unlink()

    monkeypatch.setattr(integrity, "verify", meanwhile)
    assert_same(msxr.load(path), ds)


@posix
@pytest.mark.slow
def test_loading_while_another_process_saves(path):
    code = """
import os, signal, xarray
arrays = [xarray.DataArray([n] * n, {"x": list("abc"[:n])}, "x") for n in (2, 3)]
msxr.save(arrays[0], path)
if not (saver := os.fork()):
    for turn in range(2000):
        msxr.save(arrays[turn % 2], path)
    os._exit(0)
try:
    loaded = [msxr.load(path) for _ in range(150)]
finally:
    os.kill(saver, signal.SIGKILL)
print(all(one.identical(arrays[one.size - 2]) for one in loaded), {one.size for one in loaded})
"""
    assert printed(code, path) == ["True {2, 3}"]


@linux
@pytest.mark.parametrize("name", [os.fsdecode(b"caf\xe9"), "a\\b", "x#mode=nczarr,file", "é ü"])
def test_odd_names_of_files_and_folders(ds, tmp_path, name):
    path = tmp_path / name / f"{name}.nc"
    path.parent.mkdir()
    for obj in (ds, ds.chunk(sex=1)):
        msxr.save(obj, path)
        assert_same(msxr.load(path), ds)
    assert_same(msxr.load(path, chunks=1).compute(), ds)
    assert list(tmp_path.rglob("*")) == [path.parent, path]


@posix
def test_a_replaced_file_keeps_its_links_and_permissions_and_is_private_meanwhile(path):
    path.chmod(0o640)
    link = path.with_name("link.nc")
    link.symlink_to(path)
    with replacing(link) as temporary:
        assert (temporary.parent, temporary.suffix) == (path.parent, ".nc")
        temporary.write_text("new")
        assert temporary.stat().st_mode & 0o777 == 0o600
    assert link.is_symlink()
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", 0o640)


@posix
def test_a_replaced_file_keeps_its_group_or_gives_no_other_its_access(ds, path, monkeypatch):
    for group in (*os.getgroups(), 1234):
        with suppress(OSError):
            os.chown(path, -1, group if group != os.getegid() else -1)
    if (group := path.stat().st_gid) == os.getegid():
        pytest.skip("this user has one group")
    path.chmod(0o664)
    msxr.save(ds, path)
    assert (path.stat().st_gid, path.stat().st_mode & 0o777) == (group, 0o664)

    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "chown", refuse)
    with pytest.warns(msxr.MsxrWarning, match=f"belonged to group {group}"):
        msxr.save(ds, path)
    assert path.stat().st_mode & 0o777 == 0o644


@linux
def test_a_replaced_file_keeps_its_access_list(ds, path):
    anyone = 2**32 - 1  # entries: the owner, user 1234, the group, the mask and others
    entries = [(1, 6, anyone), (2, 4, 1234), (4, 0, anyone), (16, 4, anyone), (32, 0, anyone)]
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *entry) for entry in entries)
    try:
        os.setxattr(path, "system.posix_acl_access", acl)
    except OSError:
        pytest.skip("this file system has no access lists")
    msxr.save(ds, path)
    assert os.getxattr(path, "system.posix_acl_access") == acl
