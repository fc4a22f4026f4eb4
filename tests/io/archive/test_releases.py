"""Archives that msxr 0.1.0 and 0.2.0 wrote load whole, and give the results that they gave then."""

from pathlib import Path

import pytest
import xarray as xr

import msxr
from msxr.builders.endings import with_facts
from msxr.kernels.ending import CLOSING, TIMED_CLOSING
from tests.archives import assert_same
from tests.io.archive.make_release_archive import results, tables, with_interval

DATA = Path(__file__).parents[2] / "data"


@pytest.fixture(params=["0_1_0", "0_2_0"])
def path(request):
    return DATA / f"release_{request.param}.nc"


def test_everything_in_the_file_is_loaded(path, tmp_path):
    loaded = msxr.load(path)
    for name, ds in loaded["tables"].items():
        raw = xr.load_dataset(path, group=f"tables/{name.replace(' ', '_')}")
        xr.testing.assert_equal(ds, raw)
        assert msxr.fingerprint(ds) == raw.attrs["msxr_table_fingerprint"]
    msxr.save(loaded, tmp_path / "again.nc")
    assert_same(msxr.load(tmp_path / "again.nc"), loaded)


@pytest.mark.filterwarnings("ignore::msxr.MsxrWarning")  # Advice on the timing is no new result.
@pytest.mark.parametrize("chunks", [None, 1])
def test_the_tables_give_the_saved_results(path, chunks):
    loaded = msxr.load(path, chunks=chunks)
    for name, ds in loaded["tables"].items():
        # In 0.1.0, timing= wrongly shortened an open age group that is given by its ax.
        corrected = ["end"] * ("0_1_0" in path.name and name in ("open by ax", "combined"))
        both = (found.drop_vars(corrected) for found in (results(ds), loaded["results"][name]))
        xr.testing.assert_allclose(*both, rtol=1e-12)


def test_a_saved_table_and_a_saved_interval_keep_their_uncertainty(path):
    loaded = msxr.load(path)
    again = with_interval(loaded["tables"]["counts"])
    xr.testing.assert_allclose(again.se, loaded["interval"].se, rtol=1e-6)
    xr.testing.assert_allclose(*map(msxr.covariance, (again, loaded["interval"])), rtol=1e-6)


def test_a_saved_interval_can_be_rounded_rescaled_and_joined_to_a_new_one(path):
    loaded = msxr.load(path)
    old, new = loaded["interval"], with_interval(loaded["tables"]["counts"])
    assert old.round(2).mslt.format(digits=2).equals(new.mslt.format(digits=2))
    assert (12 * old).mslt.format().equals((12 * new).mslt.format())
    with pytest.raises(msxr.ArgumentError, match="intervals untrue"):
        old.diff("origin").mslt.format()
    both = xr.concat([old, new], "release").assign_coords(release=["old", "new"])
    assert both.mslt.format().size == 2 * new.estimate.size
    # msxr 0.1.0 did not record the order of a sample's counts, so that comparison is refused.
    for joined in (both, 12 * both) if "0_2_0" in path.name else ():
        gaps = joined.mslt.compare("release", "old")
        assert (gaps.se < 1e-4 * new.se).all()  # The two results come from the same sample.


def test_the_facts_that_the_numbers_show_are_those_that_the_builders_state_today(path):
    old, new = msxr.load(path)["tables"], tables()
    for name in ("closing row", "open by ax", "combined", "linear", "counts"):
        # The two stored forms of a closing row differ only if a timing is added later.
        stated = new[name].ending.where(new[name].ending != TIMED_CLOSING, CLOSING)
        xr.testing.assert_equal(with_facts(old[name]).ending, stated)
    assert with_facts(old["linear"]).linear_method[:-1].all()
    assert not with_facts(old["for ever"]).linear_method.any()
