import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import msxr
from tests.files import CSV, LONG, STATES, assert_is_the_table, read, saved, wide

MOVES = LONG[LONG.origin != LONG.destination]
BY_DESTINATION = LONG.pivot(
    index=["age", "origin"], columns="destination"
).probability.reset_index()


@pytest.mark.parametrize(
    "header",
    [
        "age,origin,destination,probability",
        "TIME,FROM,TO,P",
        "Age (years),From state,To state,Prob",
        "x,state,next_state,transition.probability",
        "age_group,from,to,value",
    ],
)
def test_long_with_the_usual_names(tmp_path, header):
    assert_is_the_table(read(tmp_path, LONG.set_axis(header.split(","), axis=1)))


@pytest.mark.parametrize("arrow", ["->", " -> ", "→", " to ", "_"])
def test_long_with_one_column_for_the_move(tmp_path, arrow):
    name = "transition" if arrow == "_" else "what"
    rows = LONG.assign(**{name: LONG.origin + arrow + LONG.destination})
    assert_is_the_table(read(tmp_path, rows.drop(columns=["origin", "destination"])))


def test_columns_settle_unusual_and_ambiguous_names(tmp_path):
    rows = LONG.set_axis(["alder", "fra", "til", "andel"], axis=1)
    with pytest.raises(msxr.TableError, match="table.csv: The layout is not recognised.*columns="):
        read(tmp_path, rows)
    columns = dict(zip(LONG.columns, ["Alder", "fra", "til", "andel"], strict=True))
    assert_is_the_table(read(tmp_path, rows, columns=columns))
    rows = LONG.rename(columns={"age": "x"}).assign(time=2000)
    with pytest.raises(msxr.TableError, match="'x', 'time' could each be the age"):
        read(tmp_path, rows)
    assert read(tmp_path, rows, columns={"age": "x"}).attrs["unused_columns"] == "time"


@pytest.mark.parametrize(
    ("pattern", "states"),
    [
        ("p{}{}", "123"),
        ("P_{}_{}", ("1", "2", "10")),
        ("p[{},{}]", "012"),
        ("p_{}_{}", STATES),
        ("{}_{}", STATES),
        ("{}_to_{}", STATES),
        ("{}->{}", STATES),
        ("prob_from_{}_to_{}", STATES),
        ("{}{}", "HUD"),
        ("p{}{}", "hud"),
        ("fitted.{}.{}", STATES),
        ("p_{}_{}", ("no_limitation", "severe_limitation", "dead")),
        ("{} to {}", ("state 1", "state 2", "state 3")),
    ],
)
def test_wide(tmp_path, pattern, states):
    rows = wide(pattern, states).assign(sample_size=[9, 8, 7], year=2000, ID=[1, 2, 3])
    assert_is_the_table(read(tmp_path, rows), tuple(states))


def test_wide_implies_the_stay_or_death(tmp_path):
    assert_is_the_table(read(tmp_path, wide("p_{}_{}", rows=MOVES)))
    living = wide("p{}{}", "123", LONG[LONG.destination != "dead"])
    assert_is_the_table(read(tmp_path, living), ("1", "2", "dead"))
    labels = {1: "H", 2: "U", 3: "gone"}
    assert_is_the_table(read(tmp_path, living, labels=labels), ("H", "U", "gone"))


def test_one_faulty_row_of_a_closed_system_is_not_taken_for_deaths(tmp_path):
    text = "age,p11,p12,p21,p22\n0,0.9,0.1,0.2,0.8\n1,0.5,0.1,0.2,0.8\n"
    with pytest.raises(msxr.TableError, match="sum to 0.6"):
        read(tmp_path, text, closure="truncate")


def test_rates_and_probabilities_are_never_told_by_their_size(tmp_path):
    rows = wide("{}_to_{}", rows=MOVES)
    with pytest.raises(msxr.TableError, match="never guessed.*values="):
        read(tmp_path, rows)
    assert_is_the_table(read(tmp_path, rows, values="probability"))
    expected = msxr.from_rates(MOVES, columns={"rate": "probability"}, closure="open")
    for content, options in [
        (rows, {"values": "rate"}),
        (wide("mu_{}_{}", rows=MOVES), {}),
        (MOVES.rename(columns={"probability": "Hazard"}), {}),
        (
            MOVES.assign(p=1000 * MOVES.probability).set_axis(
                [*LONG.columns[:3], "z", "rate per 1,000"], axis=1
            ),
            {},
        ),
    ]:
        xr.testing.assert_allclose(read(tmp_path, content, closure="open", **options), expected)
    with pytest.raises(msxr.TableError, match="named like a probability"):
        read(tmp_path, MOVES, values="rate")


def test_what_no_sum_of_rates_would_show(tmp_path):
    rates = MOVES.rename(columns={"probability": "rate"})
    with pytest.warns(
        msxr.MsxrWarning, match="'healthy' to 'ill' in line 2 has no row at the next"
    ):
        read(tmp_path, rates.drop(7), closure="open")
    with pytest.warns(msxr.MsxrWarning, match="a note says 'per 1,000'"):
        read(tmp_path, "Moves per 1,000\n" + rates.to_csv(index=False), closure="open")
    ds = read(tmp_path, rates.rename(columns={"rate": "rate_per_100"}), closure="open")
    assert ds.rate.sel(age=52, destination="dead").values.tolist() == [0.01, 0.01]


def test_counts(tmp_path):
    rows = LONG.assign(n=(LONG.probability * 200).round()).drop(columns="probability")
    assert_is_the_table(read(tmp_path, rows))


def test_wide_beside_other_columns_of_moves(tmp_path):
    def beside(first, second):
        return wide(first).join(wide(second).drop(columns="age") / 10)

    assert_is_the_table(read(tmp_path, beside("{}_{}", "se_{}_{}")))
    assert_is_the_table(read(tmp_path, beside("p_{}_{}", "m_{}_{}")))
    rows = beside("men_{}_{}", "women_{}_{}")
    with pytest.raises(msxr.TableError, match="prefixes.*columns="):
        read(tmp_path, rows)
    columns = {(a, b): f"men_{a}_{b}" for a in STATES[:2] for b in STATES}
    assert_is_the_table(read(tmp_path, rows, columns=columns))


def test_a_move_that_would_be_lost_is_pointed_out(tmp_path):
    rows = wide("m_{}_{}", rows=MOVES)
    with pytest.warns(msxr.MsxrWarning, match="'ill healthy' is not read"):
        read(tmp_path, rows.rename(columns={"m_ill_healthy": "ill healthy"}), closure="open")
    with pytest.warns(msxr.MsxrWarning, match="'m_ill_healthy' is empty throughout"):
        read(tmp_path, rows.assign(m_ill_healthy=np.nan), closure="open")


@pytest.mark.parametrize("prefix", ["", "to_", "p_", "to "])
def test_a_column_for_each_destination(tmp_path, prefix):
    rows = BY_DESTINATION.rename(columns={state: prefix + state for state in STATES})
    both = pd.concat([rows.assign(year=2000), rows.assign(year=2001)]).assign(Total=1, n=range(12))
    assert_is_the_table(read(tmp_path, both).sel(year=2001))


def test_destinations_in_capitals_are_no_moves(tmp_path):
    ds = read(tmp_path, BY_DESTINATION.rename(columns=str.upper))
    assert_is_the_table(ds, ("healthy", "ill", "DEAD"))


def test_destinations_that_need_naming(tmp_path):
    rows = BY_DESTINATION.rename(columns={"dead": "gone"})
    assert_is_the_table(read(tmp_path, rows), ("healthy", "ill", "gone"))
    rates = rows.assign(healthy=rows.healthy.where(rows.origin == "ill"), ill=0, size=range(6))
    with pytest.raises(msxr.TableError, match="'gone', 'size' are destinations.*absorbing="):
        read(tmp_path, rates, values="rate", closure="open")
    ds = read(tmp_path, rates, values="rate", closure="open", absorbing="gone")
    assert ds.rate.sel(age=50).values.tolist() == [[0, 0, 0.1], [0.25, 0, 0.25]]


MCWR = """age,p11,p12,p13,p21,p22,p23
50,NA,NA,NA,NA,NA,NA
51,0.7,0.2,0.1,0.25,0.5,0.25
52,0.5,0.3,0.2,0.1,0.5,0.4
53,NA,NA,1,NA,NA,1
"""


def mcwr(tmp_path, **columns):
    frame = pd.read_csv(saved(tmp_path, MCWR))
    return frame.assign(**{name: [np.nan, *values] for name, values in columns.items()})


def test_mcwr_ages_mark_the_end(tmp_path):
    assert_is_the_table(read(tmp_path, MCWR, labels=dict(enumerate(STATES, 1))))
    rows = mcwr(tmp_path)[1:]
    with pytest.raises(msxr.TableError, match="age_marks="):
        read(tmp_path, rows)
    assert_is_the_table(read(tmp_path, rows, layout="mcwr"), "123")
    assert read(tmp_path, rows, age_marks="start").age.values.tolist() == [51, 52, 53]
    assert_is_the_table(read(tmp_path, LONG.assign(age=LONG.age + 1), age_marks="end"))


def test_mcwr_rewards_and_ax_become_the_timing(tmp_path):
    plain = read(tmp_path, MCWR)
    for columns, timing in [
        ({"r1_12": [0.25] * 3, "r2_12": [0.75] * 3, "r1_11": [1] * 3}, {(1, 2): 0.25}),
        ({"r2_12": [0.75] * 3}, {(1, 2): 0.25}),
        ({"ax": [0.1] * 3}, {(None, 3): 0.1}),
    ]:
        ds = read(tmp_path, mcwr(tmp_path, **columns))
        assert_allclose(ds.mslt.expectancy(), plain.mslt.expectancy(timing=timing))


def test_mcwr_rewards_that_are_no_timing_are_kept_as_rewards(tmp_path):
    with pytest.warns(msxr.MsxrWarning, match="line 3 do not divide.*'reward_1'"):
        ds = read(tmp_path, mcwr(tmp_path, r1_11=[3, 3, 3]))
    assert "ax" not in ds
    mean = ds.mslt.moments("reward_1", order=1).sel(age=50, origin="1")
    assert mean.item() == pytest.approx(1.57 + 2 * (0.7 + 0.35))


def aged(pattern="{}_{}", rows=LONG):
    arrival = [pattern.format(*pair) for pair in zip(rows.destination, rows.age + 1, strict=True)]
    return rows.assign(
        origin=[pattern.format(*pair) for pair in zip(rows.origin, rows.age, strict=True)],
        destination=np.where(rows.destination == "dead", "dead", arrival),
    )


def test_dtms(tmp_path):
    rows = aged().set_axis(["time", "from", "to", "P"], axis=1)
    assert_is_the_table(read(tmp_path, rows.to_csv()))
    assert_is_the_table(read(tmp_path, rows.drop(columns="time")))
    assert_is_the_table(read(tmp_path, aged("{}.{}")))
    with pytest.raises(msxr.TableError, match="labelled with age 50, but its time is 0"):
        read(tmp_path, rows.assign(time=rows.time - 50))
    with pytest.raises(msxr.TableError, match="line 9 leads from age 51 to 53"):
        read(tmp_path, rows.replace({"to": {"ill_52": "ill_53"}}))
    with pytest.raises(msxr.TableError, match="line 2 is labelled with age 50, but its time is 5"):
        read(tmp_path, rows.assign(time=[5, *rows.time[1:]]))


def test_numbered_states_are_not_dtms_labels(tmp_path):
    states = ("stage_1", "stage_2", "stage_3")
    rows = LONG.replace(dict(zip(STATES, states, strict=True)))
    assert_is_the_table(read(tmp_path, rows), states)


def matrix(pattern="{}_{}"):
    rows = aged(pattern, LONG[LONG.probability > 0])
    labels = [*dict.fromkeys(rows.origin), "dead"]
    full = rows.pivot(index="origin", columns="destination", values="probability")
    full = full.reindex(index=labels, columns=labels).fillna(0).rename_axis(index=None)
    full.loc["dead", "dead"] = 1
    return full


@pytest.mark.parametrize("pattern", ["{}_{}", "{1}::{0}", "{} {}", "{}{}"])
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("death", [False, True])
def test_a_matrix_in_either_orientation(tmp_path, pattern, transposed, death):
    full = matrix(pattern) if death else matrix(pattern).iloc[:-1, :-1]
    assert_is_the_table(read(tmp_path, (full.T if transposed else full).to_csv()))


def test_a_matrix_with_an_open_class_or_a_stray_cell(tmp_path):
    full = matrix()
    full.loc["ill_52", ["ill_52", "dead"]] = 0.5
    assert read(tmp_path, full.to_csv()).mslt.expectancy(age=52)[1, 1] == pytest.approx(1.5)
    full.loc["ill_50", "ill_52"] = 0.1
    with pytest.raises(msxr.TableError, match="0.1 in line 3, between 'ill_50' and 'ill_52'"):
        read(tmp_path, full.to_csv())


@pytest.mark.parametrize(
    "text",
    [
        "age,qx,ax\n0,0.1,0.2\n1,0.2,1.5\n5,1,30",
        "Age,q(x),a(x)\n<1,0.1,0.2\n1-4,0.2,1.5\n5+,1,30",
        "x,lx,Lx,ex\n0,1000,920,25.67\n1,900,3150,27.5\n5,720,21600,30",
        "AGE,nPx,nAx\nunder 1,0.9,0.2\n1 to 4 years,0.8,1.5\n5 and over,0,30",
        "age,qx (per 1000),ax\n0,100,0.2\n1,200,1.5\n5,1000,30",
        "x;lx;Lx;ex\n0;1.000;920;25,67\n1;900;3.150;27,5\n5;720;21.600;30",
    ],
)
def test_life_tables(tmp_path, text):
    assert_allclose(read(tmp_path, text).mslt.expectancy().squeeze(), [25.67, 27.5, 30])


def test_a_life_table_of_rates_is_open_if_its_label_says_so(tmp_path):
    assert read(tmp_path, "age,mx\n80-84,0.1\n85+,0.5").mslt.expectancy(age=85) == pytest.approx(2)
    with pytest.raises(msxr.TableError, match="closure="):
        read(tmp_path, "age,mx\n80,0.1\n85,0.5")


def test_an_annuity_called_ax_can_be_ignored(tmp_path):
    text = "x,qx,ax,Ax\n0,0.5,1.48,0.93\n1,1,1,0.95"
    assert read(tmp_path, text).mslt.expectancy(age=0) == 1
    with pytest.raises(msxr.TableError, match="ax is 1.48"):
        read(tmp_path, text, columns={"ax": "ax"})
    assert read(tmp_path, text, columns={"ax": None}).mslt.expectancy(age=0) == 1


def grouped(**groups):
    index = pd.MultiIndex.from_product(groups.values(), names=list(groups))
    return index.to_frame(index=False).merge(LONG, how="cross")


def test_groups_are_inferred(tmp_path):
    rows = grouped(country=["NA", "None"], year=[2001, 2000], fips=["01", "02"])
    rows = rows.assign(
        id=range(len(rows)), se=rows.probability / 9, model="m", born=1950 - rows.age
    )
    ds = read(tmp_path, rows)
    assert {dim: ds[dim].values.tolist() for dim in ds.probability.dims[:-3]} == {
        "country": ["NA", "None"],
        "year": [2000, 2001],
        "fips": ["01", "02"],
    }
    assert ds.attrs["unused_columns"] == "id, se, model, born"
    assert_is_the_table(ds.sel(country="NA", year=2000, fips="02"))


def test_groups_in_doubt(tmp_path):
    rows = grouped(state=["Ohio", "Utah"])
    with pytest.raises(msxr.TableError, match="candidates are 'state', 'code'.*by="):
        read(tmp_path, rows.assign(code=rows.state.str[:2]))
    with pytest.raises(msxr.TableError, match="cannot be called 'state'"):
        read(tmp_path, rows)
    assert read(tmp_path, rows, by="region", columns={"region": "state"}).sizes["region"] == 2


def test_several_files_become_a_dimension(tmp_path):
    paths = [saved(tmp_path, CSV, "ES.csv"), saved(tmp_path, wide("p_{}_{}"), "IT.csv")]
    for given in (paths, tmp_path / "*.csv", dict(zip(["ES", "IT"], paths, strict=True))):
        ds = msxr.read_table(given, dim="country")
        assert ds.country.values.tolist() == ["ES", "IT"]
        assert_is_the_table(ds.sel(country="IT"))
    with pytest.raises(msxr.ArgumentError, match="both be labelled 'ES'"):
        msxr.read_table([*paths, saved(tmp_path, CSV, "ES.txt")])


def test_labels_name_and_order_the_states(tmp_path):
    rows = wide("p{}{}", "123")
    ds = read(tmp_path, rows, labels={2: "ill", 1: "healthy", 3: "dead"}, initial="ill")
    assert ds.origin.values.tolist() == ["ill", "healthy"]
    assert_is_the_table(ds)
    with pytest.raises(msxr.ArgumentError, match="same name"):
        read(tmp_path, rows, labels={1: "alive", 2: "alive"})
    with pytest.raises(msxr.ArgumentError, match="the file's are '1', '2', '3'"):
        read(tmp_path, rows, labels={"healthy": 1})


def test_shares_from_a_file(tmp_path):
    shares = saved(tmp_path, "Sex;State;Share\nf;healthy;75%\nf;ill;25%\nm;ill;1", "shares.csv")
    ds = read(tmp_path, grouped(sex=["f", "m"]), initial=shares)
    assert ds.initial.sel(age=50).values.tolist() == [[0.75, 0.25], [0, 1]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layout": "tall"}, "layout='tall' is not known"),
        ({"columns": {"from": "origin"}}, "'from' is none of these"),
        ({"columns": {"age": "aeg"}}, "Did you mean 'age'"),
        ({"labels": ["a"]}, "must be a mapping"),
        ({"by": "sex"}, "by= names the column 'sex'"),
        ({"sheet": "a"}, "for .xlsx"),
        ({"separator": "::"}, "one character"),
        ({"encoding": "utf-9"}, "is not known"),
    ],
)
def test_bad_options(tmp_path, options, message):
    with pytest.raises(msxr.ArgumentError, match=message):
        read(tmp_path, CSV, **options)
