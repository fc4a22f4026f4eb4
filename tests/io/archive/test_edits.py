"""Archives that another program is editing, or has edited."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

import msxr
from msxr.io.archive import coding
from tests.archives import assert_same, printed
from tests.tables import random_table

either_way = pytest.mark.parametrize("chunks", [None, 1])


@pytest.fixture
def study():
    ds = random_table(sex=["f", "m"])
    return {"table": ds, "summary": ds.mslt.summary()}


@pytest.fixture
def path(tmp_path, study):
    msxr.save(study, tmp_path / "study.nc")
    return tmp_path / "study.nc"


def loaded(path, chunks):
    study = msxr.load(path, chunks=chunks)
    return study | {"table": study["table"].compute()}


@either_way
def test_an_added_attribute_is_loaded(study, path, chunks):
    with netCDF4.Dataset(path, "r+") as file:
        file["table"].note = "checked"
    study["table"].attrs["note"] = "checked"
    assert_same(loaded(path, chunks), study)


@either_way
@pytest.mark.parametrize("name", ["history", "valid_range", "missing_value", "scale_factor"])
def test_an_added_attribute_that_netcdf_knows_is_loaded_and_not_applied(study, path, chunks, name):
    value = {"history": "checked", "valid_range": np.array([0.0, 1.0])}.get(name, 0.5)
    with netCDF4.Dataset(path, "r+") as file:
        for target in (file["table"], file["table/probability"]):
            target.setncattr(name, value)
    table = loaded(path, chunks)["table"]
    for attrs in (table.attrs, table.probability.attrs):
        np.testing.assert_array_equal(attrs[name], value)
    xr.testing.assert_equal(table, study["table"])


@pytest.mark.parametrize("own", [{}, {"history": "mine\nolder"}, {"history": ["a list"]}])
@pytest.mark.parametrize("as_array", [False, True])
def test_the_history_of_the_file_is_loaded_once_it_is_edited(study, path, own, as_array):
    saved = (study["table"].probability if as_array else study["table"]).assign_attrs(own)
    msxr.save(saved, path)
    assert_same(msxr.load(path), saved)
    with netCDF4.Dataset(path, "r+") as file:
        file.history = history = f"ncatted -a note\n{file.history}"
        file.note = "checked"
    assert_same(msxr.load(path), saved.assign_attrs(history=history, note="checked"))


def test_an_added_attribute_that_has_no_place_is_named(study, path):
    with netCDF4.Dataset(path, "r+") as file:
        file.note = file["summary/s0"].note = "checked"
    with pytest.warns(msxr.MsxrWarning, match="added ':note', 'summary/s0:note' to"):
        assert_same(msxr.load(path), study)


@either_way
def test_what_xarray_appends_is_named_and_the_rest_is_loaded(study, path, chunks):
    people = xr.Dataset({"people": ("sex", [3.0, 4.0])})
    for group in ("table", "census"):
        people.to_netcdf(path, mode="a", group=group)
    with pytest.warns(msxr.MsxrWarning, match="added 'census', 'table/people' to.*group="):
        assert_same(loaded(path, chunks), study)
    xr.testing.assert_identical(xr.load_dataset(path, group="census"), people)


@either_way
@pytest.mark.parametrize("saved_lazily", [False, True])
def test_changed_values_are_refused_and_the_remedy_gives_them(study, path, chunks, saved_lazily):
    msxr.save({"table": study["table"].chunk(sex=1)} if saved_lazily else study, path)
    swapped = study["table"].probability.values[::-1]
    with netCDF4.Dataset(path, "r+") as file:
        file["table/probability"][...] = swapped
    with pytest.raises(msxr.FileError, match="'probability' are not those.*group=.*another name"):
        msxr.load(path, chunks=chunks)
    msxr.save(xr.load_dataset(path, group="table"), path.with_name("new.nc"))
    np.testing.assert_array_equal(msxr.load(path.with_name("new.nc")).probability, swapped)


def test_a_renamed_variable_is_missed(path):
    with netCDF4.Dataset(path, "r+") as file:
        file["table"].renameVariable("probability", "p")
    with pytest.raises(msxr.FileError, match="'probability' is missing"):
        msxr.load(path)


@pytest.mark.parametrize("cells", [2, 5, 30, 1000])
def test_values_on_disk_are_checked_in_parts_of_any_size(tmp_path, monkeypatch, cells):
    array = xr.DataArray(np.arange(36.0).reshape(3, 4, 3), name="v")
    msxr.save(array, path := tmp_path / "a.nc")
    netCDF4.Dataset(path, "r+").close()
    monkeypatch.setattr(coding, "_RUN_CELLS", cells)
    assert_same(msxr.load(path, chunks=2).compute(), array)
    with netCDF4.Dataset(path, "r+") as file:
        file["v"][-1, -1, -1] = 0
    with pytest.raises(msxr.FileError, match="not those that were saved"):
        msxr.load(path, chunks=2)


@pytest.mark.slow
def test_a_file_that_is_open_for_writing_loads(study, path):
    code = """
import netCDF4
from tests.archives import printed
with netCDF4.Dataset(path, "r+") as file:
    print(*printed("print(list(msxr.load(path)))", path))
    for chunks in (None, 1, None):
        print(msxr.load(path, chunks=chunks)["table"].probability.sum().values)
"""
    names, *sums = printed(code, path)
    assert names == str(list(study))
    assert [float(s) for s in sums] == pytest.approx([study["table"].probability.sum().item()] * 3)
