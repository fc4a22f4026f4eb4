"""Moments, Sullivan's method and counts of entries, against other people's answers."""

import pandas as pd
import pytest

import msxr
from msxr import rewards
from tests.reference.agreement import agree

CANCER = ["preclinical early", "preclinical late", "clinical early", "clinical late"]
CLINICAL = [("preclinical early", "clinical early"), ("preclinical late", "clinical late")]
REWARDS = {
    "total": rewards.occupancy,
    "normal": lambda ds: rewards.occupancy(ds, "normal"),
    "cancer_free": lambda ds: rewards.occupancy(ds, ~ds.origin.isin(CANCER)),
    "early_cancer": lambda ds: rewards.occupancy(ds, ds.origin.isin(CANCER) & (ds.age < 65)),
    "late_cancer": lambda ds: rewards.occupancy(ds, ds.origin.isin(CANCER) & (ds.age >= 65)),
    "clinical_entries": lambda ds: rewards.transitions(ds, CLINICAL),
    "years_lost": lambda ds: rewards.years_lost(ds, "cancer death", timing="end"),
}


@pytest.mark.parametrize("measure", REWARDS)
def test_colorectal_moments(reference, measure):
    ds = msxr.from_probabilities(pd.read_csv(reference / "colorectal" / "probabilities.csv"))
    answers = pd.read_csv(reference / "colorectal" / "expected_moments.csv", index_col=[0, 1, 2])
    expected = answers.loc[measure]
    found = ds.mslt.moments(REWARDS[measure](ds)).to_series().unstack().loc[expected.index]
    agree("colorectal moments", found, expected, 1e-9, relative=True)


def test_sullivan_belgium(reference):
    frame = pd.read_csv(reference / "sullivan_belgium" / "women_2004.csv")
    ds = msxr.from_life_table(frame[["age", "lx", "Lx", "ex"]])
    survey = frame.set_index("age")
    found = ds.mslt.sullivan(survey.disabled, sample_size=survey.sample_size).sel(state="without")
    agree("Sullivan expectancies", found.estimate, survey.disability_free, 1e-9, relative=True)
    agree("Sullivan standard errors", found.se, survey.se, 1e-9, relative=True)


def test_the_entry_counts_of_schneider_and_myrskyla():
    """Their table after eq. 12, from probabilities that they print to two decimals."""
    printed = [[0.03, 0.59, 0.10], [0.32, 0.15, 0.30], [0.35, 0.74, 0.40]]
    agree("cognition entries", msxr.datasets.load("cognition").mslt.summary("ncnt"), printed, 0.01)
