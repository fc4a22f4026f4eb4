"""A table's labels and identity."""

import numpy as np
import pytest

import msxr
from msxr.table.labels import slip_for
from msxr.table.states import StateSpace
from tests.tables import random_table


def test_fingerprint_follows_the_numbers_and_labels():
    ds = random_table(sex=["f", "m"], draw=range(2000))
    same = [ds.transpose(), ds.chunk(draw=700), ds.assign_attrs(a=1), ds.assign(extra=1)]
    assert {msxr.fingerprint(table) for table in same} == {msxr.fingerprint(ds)}
    other = [ds, ds.assign_coords(sex=["m", "f"]), ds.assign(ax=0.5), ds.roll(draw=1)]
    assert len({msxr.fingerprint(table) for table in other}) == 4


def test_an_added_age_is_free_of_rounding_noise():
    ds = random_table(ages=(119 + np.arange(12) / 12).round(9))
    assert ds.mslt.expectancy().sel(age=120).age == 120


def test_states_and_moves_are_parsed_from_labels_alone():
    space = StateSpace(("well", "ill"), ("dead",))
    assert space.select("ill").tolist() == [False, True]
    assert space.moves(("ill", None)).tolist() == [[False] * 3, [True, False, True]]


@pytest.mark.parametrize(
    ("label", "meant"),
    [
        ("helthy", "healthy"),
        ("I.L.L", "ill"),
        ("hea1thy", "healthy"),
        ("stage 2", None),
        ("x", None),
    ],
)
def test_a_slip_is_told_from_a_state_of_its_own(label, meant):
    assert slip_for(label, ["healthy", "ill", "stage 1", label]) == meant
