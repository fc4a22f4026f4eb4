"""What ``ds.mslt`` prints."""

import pytest

import msxr
from tests.panels import counted, fitted
from tests.tables import no_computing, random_table


def test_a_table_is_described_in_a_few_lines():
    assert repr(msxr.datasets.load("disability").sel(sex="male").mslt).splitlines() == [
        "msxr life table",
        "  living states     healthy, disabled",
        "  absorbing states  dead",
        "  transitions       healthy -> disabled, healthy -> dead, disabled -> healthy,",
        "                    disabled -> dead",
        "  ages              65 to 110, in 46 intervals of 1 year",
        "  ending            truncated at age 111",
        "  groups            country (China, USA); sex = male",
        "  variables         probability, rate",
        "  uncertainty       none stored",
    ]


def life_table(last, ax):
    age = list(range(75, last + 1, 5))
    before = len(age) - 1
    return msxr.from_life_table(
        {"age": age, "qx": [0.3] * before + [1], "ax": [2.5] * before + [ax]}
    )


@pytest.mark.parametrize(
    ("make", "text"),
    [
        (lambda: life_table(85, 6), "open age group 85+"),
        (
            lambda: msxr.combine(
                {1: life_table(85, 6), 2: life_table(90, 4), 3: life_table(90, 3)}
            ),
            "open age group 90+ (2 groups); open age group 85+ (1 group)",
        ),
        (lambda: counted(closure="open"), "the row at age 55 holds for ever"),
        (fitted, "closing row at age 75, in which all die"),
        (fitted, "from a fitted model"),
        (
            lambda: counted(g=range(30)).mslt.scale(("s0", "s1"), 0.5, on="probability"),
            "30 independent samples of counts",
        ),
        (lambda: counted(g=range(30)), "g (0, 1, 2 and 27 more)"),
        (lambda: 2 * random_table(), "not valid"),
        (lambda: random_table().sel(age=50), "not valid"),
        (lambda: random_table().mslt.expectancy(), "expected time in state"),
        (lambda: counted().mslt.infer(msxr.expectancy), "covariance stored"),
        (lambda: counted().mslt.infer(msxr.expectancy).diff("age"), "intervals untrue"),
    ],
)
def test_the_description_names(make, text):
    printed = repr(make().mslt)
    assert text in " ".join(printed.split())
    assert len(printed.splitlines()) < 20


def test_html_is_escaped_and_a_lazy_table_is_not_computed():
    ds = random_table(group=["<b>", "a & b"]).chunk(group=1)
    with no_computing():
        page = ds.mslt._repr_html_()
    assert "group (&lt;b&gt;, a &amp; b)" in page
    assert "the table is lazy" in page
