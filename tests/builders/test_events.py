import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import msxr
from msxr import from_events
from msxr.kernels.ending import OPEN
from tests.reference.agreement import agree
from tests.reference.conftest import reference  # noqa: F401

MOVES = [("well", "ill"), ("well", "heart"), ("ill", "well"), ("ill", "heart"), ("ill", "other")]


def register(seed=0, ages=(60, 61, 62), scale=1):
    """Simulated moves and person-years."""
    rng = np.random.default_rng(seed)
    years = {(age, o): scale * rng.uniform(300, 900) for age in ages for o in ("well", "ill")}
    rows = [(age, o, d, years[age, o]) for age in ages for o, d in MOVES]
    frame = pd.DataFrame(rows, columns=["age", "origin", "destination", "exposure"])
    return frame.assign(events=1 + rng.poisson(0.08 * frame.exposure))


def deaths(seed=0, ages=range(111)):
    age = np.array(ages)
    exposure = 1e5 * np.exp(-((age / 85) ** 8)) + 5
    mean = exposure * np.minimum(5e-5 * np.exp(0.09 * age), 0.7)
    counts = 1 + np.random.default_rng(seed).poisson(mean)
    return pd.DataFrame({"age": age, "deaths": counts, "exposure": exposure})


def dense_covariance(frame, name, measure):
    """The delta method, one cell of the data at a time."""
    columns = []
    for i, count in enumerate(frame[name]):
        step = 1e-4 * np.sqrt(count) * (np.arange(len(frame)) == i)
        up, down = (measure((frame[name] + d) / frame.exposure) for d in (step, -step))
        columns.append(np.ravel(up - down) / 2e-4)
    return np.array(columns).T @ np.array(columns)


def total(table):
    return table.mslt.expectancy().sum("state")


@pytest.mark.parametrize(
    ("method", "closure"), [("exponential", "absorb"), ("linear", "open"), ("linear", "truncate")]
)
def test_moves_have_the_table_of_their_rates_and_the_errors_of_poisson_counts(method, closure):
    frame, options = register(ages=(60, 61)), {"method": method, "closure": closure}

    def func(table):  # the split of the closing row matters to the second term
        return total(table) + table.probability.isel(age=-1, drop=True).sel(
            destination="heart", drop=True
        )

    def table(rate):
        return msxr.from_rates(frame.assign(rate=rate), **options)

    ds, plain = from_events(frame, **options), table(frame.events / frame.exposure)
    if closure == "open":  # The last row of data is an open age group, not a model for all ages.
        plain["ending"][-1] = OPEN
    xr.testing.assert_identical(ds[list(plain)], plain)
    expected = dense_covariance(frame, "events", lambda rate: func(table(rate)))
    result = ds.mslt.infer(func)
    np.testing.assert_allclose(result.se.values.ravel() ** 2, np.diag(expected), 1e-6, 1e-14)
    found = msxr.covariance(result).values.reshape(expected.shape)
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize("extra", [{}, {"ax": [0.1, 2.0, 2.6, np.nan]}])
def test_deaths_by_age(extra):
    frame = deaths(ages=[0, 1, 5, 10]).assign(deaths=[900, 200, 80, 9000], **extra)

    def table(rate):
        return msxr.from_life_table(frame[["age", *extra]].assign(mx=rate), closure="open")

    ds, plain = from_events(frame, closure="open"), table(frame.deaths / frame.exposure)
    xr.testing.assert_identical(ds[list(plain)], plain)
    expected = dense_covariance(frame, "deaths", lambda rate: total(table(rate)))
    np.testing.assert_allclose(ds.mslt.infer(total).se.values.ravel() ** 2, np.diag(expected), 1e-6)


def test_the_error_is_the_spread_of_simulated_counts_and_of_the_bootstrap():
    frame = register(scale=5)
    ds = from_events(frame, closure="absorb")
    se = ds.mslt.infer(total).se.isel(age=slice(3))
    cube = frame.set_index(["age", "origin", "destination"]).to_xarray().fillna(0)
    counts = np.random.default_rng(1).poisson(cube.events, (4000, *cube.events.shape))
    again = cube.events.expand_dims(draw=4000).copy(data=counts) / cube.exposure.max("destination")
    for draws in (
        msxr.from_rates(again, closure="absorb"),
        ds.mslt.bootstrap(4000, seed=1, progress=False),
    ):
        np.testing.assert_allclose(total(draws).std("draw").sel(se.coords), se, rtol=0.05)


def test_groups_are_independent_through_combine_and_the_archive(tmp_path):
    frames = {"a": register(1), "b": register(2, ages=(61, 62))}
    tables = {key: from_events(frame, closure="open") for key, frame in frames.items()}
    together = pd.concat(frames, names=["group", None])

    def years(table):
        return total(table).sel(age=61, origin="well")

    alone = np.hypot(*(table.mslt.infer(years).se for table in tables.values()))
    msxr.save(msxr.combine(tables), tmp_path / "t.nc")
    for ds in (msxr.load(tmp_path / "t.nc"), from_events(together, by="group", closure="open")):
        assert ds.mslt.infer(lambda t: years(t).diff("group")).se.item() == pytest.approx(alone)
    twice = msxr.combine({1: tables["a"], 2: tables["a"]})
    assert twice.mslt.infer(lambda t: years(t).diff("group")).se.item() == 0


def test_many_years_of_single_ages_stay_small():
    frame = pd.concat({year: deaths(year) for year in range(1990, 2020)}, names=["year", None])
    ds = from_events(frame, by="year", closure="open")
    assert ds.nbytes < 25 * ds.probability.nbytes
    se = ds.mslt.infer(lambda t: t.mslt.expectancy(age=0, total=True)).se
    # Chiang's variance, with the derivative of the open class's 1 / m as its last term.
    m, d = (frame.deaths / frame.exposure).loc[2000].values, frame.deaths.loc[2000].values
    lx = np.exp(-np.append(0, m[:-1].cumsum()))
    lived = lx * np.append(-np.expm1(-m[:-1]), 1) / m
    slope = np.append(lived[:0:-1].cumsum()[::-1], 0) + (lived - np.append(lx[1:], 0)) / m
    assert se.sel(year=2000).item() == pytest.approx(np.sqrt((slope**2 * m**2 / d).sum()), 1e-6)


def test_the_thin_end_of_a_population_is_one_open_class():
    def frame(d, e):
        return pd.DataFrame({"age": range(len(d)), "deaths": d, "exposure": e})

    thin = frame([90, 80, 2, 0, 0, 1, 0], [900, 400, 5, 1, 0, 0.5, 0])
    ds, pooled = (
        from_events(f, closure="open") for f in (thin, frame([90, 80, 2, 1], [900, 400, 5, 1.5]))
    )
    xr.testing.assert_identical(ds, pooled)
    with pytest.raises(msxr.TableError, match="age=1"):
        from_events(frame([90, 0, 80], [900, 0, 400]), closure="open")
    with pytest.raises(msxr.TableError, match="age=4"):  # unknown is not empty
        from_events(thin.assign(exposure=thin.exposure.where(thin.age != 4)), closure="open")


@pytest.mark.parametrize(("count", "exposure"), [(500, 0), (500, np.nan), (1, np.nan)])
def test_deaths_of_a_last_class_that_lacks_its_exposure_are_not_pooled(count, exposure):
    data = {"age": [75, 80, 85], "deaths": [400, 600, count], "exposure": [9e3, 7e3, exposure]}
    with pytest.raises(msxr.TableError, match=f"{count} deaths at age=85.*but no exposure"):
        from_events(data, closure="open")


def test_the_thin_end_of_deaths_by_cause_is_one_open_class():
    def table(a, b, exposure):
        cells = ("age", "destination")
        data = {"deaths": (cells, np.transpose([a, b])), "exposure": ("age", exposure)}
        labels = {"age": range(len(a)), "destination": ["a", "b"]}
        return from_events(xr.Dataset(data, labels), closure="open")

    xr.testing.assert_identical(
        table([90, 80, 0, 1, 0], [30, 20, 0, 0, 0], [900, 400, 0, 0.5, 1]),
        table([90, 81], [30, 20], [900, 401.5]),
    )


@pytest.mark.parametrize("arrivals", [0, 3])
def test_a_state_without_exposure_at_one_age_is_named_with_a_remedy_that_works(arrivals):
    frame = register()
    frame.loc[(frame.age == 61) & (frame.origin == "ill"), ["events", "exposure"]] = 0
    frame.loc[(frame.age == 61) & (frame.destination == "ill"), "events"] = arrivals
    with pytest.raises(msxr.TableError, match="age=61, origin='ill', because it has no exposure"):
        from_events(frame, closure="open")
    joined = frame.replace({"age": {61: 60}}).groupby(["age", "origin", "destination"]).sum()
    assert from_events(joined, closure="open", width=[2, 1]).age.values.tolist() == [60, 62]


@pytest.mark.parametrize("moves", [False, True])
def test_groups_that_end_at_different_ages_are_as_they_are_alone(moves):
    frames = {last: (register if moves else deaths)(ages=range(80, last)) for last in (82, 85)}
    ds = from_events(pd.concat(frames, names=["last", None]), by="last", closure="open")

    def first(table):
        return total(table).sel(age=80)

    together = ds.mslt.infer(first)[["estimate", "se"]]
    for last, frame in frames.items():
        alone = from_events(frame, closure="open").mslt.infer(first)[["estimate", "se"]]
        xr.testing.assert_allclose(together.sel(last=last, drop=True), alone, rtol=1e-6)


@settings(max_examples=10)
@given(st.integers(0, 99), st.sampled_from(["once", "dataset", "shuffled", "renamed"]))
def test_every_form_of_the_data_gives_the_same_table(seed, form):
    frame, options = register(seed, ages=(60, 65)), {}
    expected = from_events(frame, closure="truncate").probability
    if form == "once":
        data = frame.assign(exposure=frame.exposure.mask(frame.duplicated(["age", "origin"])))
    elif form == "dataset":
        data = frame.set_index(["destination", "age", "origin"]).to_xarray().isel(age=[1, 0])
        data = data.assign(events=data.events.fillna(0), exposure=data.exposure.max("destination"))
    elif form == "shuffled":
        data = frame.sample(frac=1, random_state=seed)
    else:
        data, options = frame.rename(columns={"events": "n"}), {"columns": {"events": "n"}}
    before = data.copy(deep=True)
    found = from_events(data, closure="truncate", **options).probability
    xr.testing.assert_allclose(found.sel(expected.indexes), expected, rtol=1e-13)
    assert data.equals(before)


def test_deaths_by_cause():
    frame = pd.DataFrame({"age": 85, "cause": ["a", "b"], "deaths": [10, 30], "exposure": 400})
    ds = from_events(frame, columns={"destination": "cause"}, closure="open", method="linear")
    result = ds.mslt.infer(total)
    assert [result.estimate.item(), result.se.item()] == pytest.approx([10, 10 / 40**0.5])


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("events", -1, "events is -1 at age=60, origin='well', destination='ill'"),
        ("events", np.nan, "missing at age=60, origin='well', destination='ill'.*Give 0"),
        ("exposure", 5.0, "exposure at age=60, origin='well' differs"),
        ("destination", "well", "staying is no event.*from_counts"),
        ("deaths", 1, "both 'events' and 'deaths'"),
    ],
)
def test_bad_data_are_named(column, value, message):
    frame = register().astype({"events": float})
    frame.loc[0, column] = value
    with pytest.raises(msxr.TableError, match=message):
        from_events(frame, closure="open")


def test_what_is_lacking_is_named():
    for data, message in [
        (register().assign(exposure=0), "events at age=60.*but no exposure"),
        (register().drop(columns="exposure"), "need 'exposure'"),
        (register().query("origin == 'ill'").drop(columns="origin"), "no 'origin'"),
        (deaths().assign(deaths=0, exposure=0), "0 or missing at every age"),
        ("deaths.csv", "read_table"),
    ]:
        with pytest.raises(msxr.MsxrError, match=message):
            from_events(data, closure="open")


def test_migration_yugoslavia(reference):  # noqa: F811
    counts = pd.read_csv(reference / "migration_yugoslavia" / "YU61female.csv")
    names = {"to_SL": "Slovenia", "to_RYU": "Yugoslavia", "deaths": "death"}
    moves = counts.rename(columns=names).melt(
        ["x", "region", "population"], list(names.values()), "destination", "events"
    )
    columns = {"age": "x", "origin": "region", "exposure": "population"}
    ds = from_events(moves, columns=columns, method="linear", closure="open")
    found = ds.mslt.infer(lambda table: table.mslt.expectancy(age=0)).estimate
    agree("Yugoslavia from events", found, [[64.8989, 7.5792], [0.8107, 65.4348]], 5e-5)


def test_causes_of_death_are_not_mistaken_for_groups():
    heart = pd.DataFrame({"age": [85], "cause": "heart", "deaths": 30, "exposure": 500})
    frame = pd.concat([heart, heart.assign(cause="other", deaths=70)])
    with pytest.raises(msxr.TableError, match=r"positions 0 and 1.*\{'destination': 'cause'\}"):
        from_events(frame, closure="open")
    ds = from_events(frame, closure="open", columns={"destination": "cause"})
    assert ds.mslt.expectancy(timing="exact").item() == pytest.approx(5)
