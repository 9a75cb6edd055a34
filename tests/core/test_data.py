import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ssm_jax as ssm
from ssm_jax.core.problem import prepare
from tests import cases


@pytest.mark.filterwarnings("ignore:.*adds .* rows of missing values")
@given(st.lists(st.integers(1950, 2020), min_size=1, max_size=30, unique=True))
def test_years_in_any_order_land_on_their_rows(years):
    data = ssm.Data({"year": years, "y": years, "remark": "text"}, time="year")
    assert data.times.tolist() == list(range(min(years), max(years) + 1))
    np.testing.assert_array_equal(data["y"], np.where(data.times.isin(years), data.times, np.nan))
    assert data.to_frame()["year"].tolist() == sorted(years)


@pytest.mark.parametrize("frequency", ["D", "7D", "MS", "ME", "QS", "YS"])
def test_an_absent_date_becomes_a_missing_row(frequency):
    dates = pd.date_range("2019-12-01", periods=9, freq=frequency)
    data = ssm.Data({"date": dates[:6].delete(3), "y": 1.0}, time="date")
    assert data.times.tolist() == dates[:6].tolist()
    assert np.isnan(data["y"]).tolist() == [False] * 3 + [True] + [False] * 2
    later = data.calendar.labels(data.calendar.after(data.t[-1], np.arange(1, 4)), "date")
    assert later.tolist() == dates[6:].tolist()


def test_rounded_decimal_times_share_a_grid():
    times = np.delete(np.round(1995 + np.arange(200) / 52, 4), 70)
    assert len(ssm.Data({"t": times, "y": 1.0}, time="t")) == 200


def test_the_missing_value_of_r_is_an_ordinary_blank():
    y = np.r_[1.0, np.array([0x7FF00000000007A2], np.uint64).view(float), 3.0]
    with np.errstate(invalid="raise"):
        rounded = ssm.Data.from_arrays({"y": y})["y"].astype(np.float32)
    np.testing.assert_array_equal(rounded, [1, np.nan, 3])


def test_until_keeps_the_step():
    data = ssm.Data({"day": [0, 2, 4, 5], "y": 1.0}, time="day").until(4)
    assert data.times.tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"Year": [1]}, "Did you mean 'Year'"),
        ({"year": [2000, 2001, 2001]}, "2001 more than once"),
        ({"year": [2000, np.nan]}, "blank in row 2"),
        ({"year": ["2000", "2001-02"]}, "'2001-02' in row 2"),
        ({"year": []}, "no rows"),
    ],
)
def test_bad_times_are_named(table, message):
    with pytest.raises(ssm.DataError, match=message):
        ssm.Data(table, time="year")


class Wet(cases.AR1):
    def step(self, x, u):
        return ssm.dist.Normal(x + u["rain"], self.sigma)


class Surveyed(ssm.Observation):
    def observe(self, x, u):
        return ssm.dist.LogNormal(x, u["se"])


@pytest.mark.parametrize(
    ("observation", "changes", "message"),
    [
        (cases.Census(), {"y": [1, -2, 3]}, "'y' is -2 at year 2001"),
        (cases.Census(), {"y": [1, 2.5, 3]}, "'y' is 2.5 at year 2001"),
        (cases.Census(), {"y": [1, "few", 3]}, "'y' has the text 'few' at year 2001"),
        (cases.Noisy(), {"y": [1, np.inf, 3]}, "'y' is inf at year 2001"),
        (Surveyed(), {"y": [1, 0, 3]}, "'y' is 0 at year 2001"),
        (Surveyed(), {"se": [1, -1, 1]}, "year 2001.*scale -1.*'se'"),
        (Surveyed(), {"se": [1, np.nan, 1]}, "'se' is blank at year 2001"),
        (cases.Noisy(), {"rain": [1, 1, np.nan]}, "'rain' is blank at year 2002"),
        (cases.Noisy(), {"year": [2000, 2001, 2003]}, "'rain' is blank at year 2002.*leaves out"),
        (cases.Noisy(), {"year": [2000, 2001, 20020]}, "2001 to 20020.*mistyped"),
        (cases.Noisy(), {"year": [2000, 2001, 2002.37]}, "not a whole number of steps"),
    ],
)
def test_bad_values_name_the_column_time_and_value(observation, changes, message):
    table = {"year": [2000, 2001, 2002], "y": 1, "rain": 1, "se": 1} | changes
    with pytest.raises(ssm.DataError, match=message):
        prepare(ssm.Model(Wet(), {"y": observation}), ssm.Data(table, time="year"))


def test_inputs_may_be_blank_where_nothing_reads_them():
    data = cases.series(
        y=[1, np.nan, 3], se=[1, np.nan, 1], rain=[np.nan, 1, 1], other=[np.nan] * 3
    )
    rows = prepare(ssm.Model(Wet(), {"y": Surveyed()}), data).rows
    assert set(rows.columns) == {"y", "se", "rain"}


def test_a_process_in_continuous_time_sees_only_the_tables_rows():
    class Continuous(cases.AR1):
        fixed_step = False

    data = ssm.Data({"day": [0, 1, 3, 7], "y": [1, 2, 3, 4]}, time="day")
    rows = prepare(ssm.Model(Continuous(), {"y": cases.Noisy()}), data).rows
    assert rows.dt[1:].tolist() == [1, 2, 4] and rows["y"].tolist() == [1, 2, 3, 4]


def test_traced_columns_keep_their_gaps():
    placed = jax.jit(lambda y: ssm.Data.from_arrays({"y": y}, np.array([1, 2, 4]))["y"])
    np.testing.assert_array_equal(placed(np.array([5.0, 6, 7])), [5, 6, np.nan, 7])


class Pair(ssm.Observation):
    def observe(self, x, u):
        return ssm.dist.Normal(x * np.array([1.0, 2.0]), 0.5)


MATRICES = np.random.default_rng(0).normal(size=(2, 6, 2))
MATRICES[0, 2, 1] = np.nan


@pytest.mark.parametrize("key", ["y", ("a", "b")])
def test_a_matrix_is_a_stream_of_several_columns(key):
    def evidence(model, columns):
        return ssm.kalman_filter(model, ssm.Data.from_arrays(columns)).log_likelihood

    def of_matrix(y):
        return evidence(ssm.Model(cases.AR1(), {key: Pair()}), {key: y})

    by_column = ssm.Model(cases.AR1(), {("a", "b"): Pair()})
    expected = [evidence(by_column, {"a": y[:, 0], "b": y[:, 1]}) for y in MATRICES]
    np.testing.assert_allclose(of_matrix(MATRICES[0]), expected[0])
    mesh, along = jax.sharding.Mesh(jax.devices()[:1], "series"), jax.P("series")
    sharded = jax.shard_map(
        jax.vmap(of_matrix), mesh=mesh, in_specs=along, out_specs=along, check_vma=False
    )
    np.testing.assert_allclose(jax.jit(sharded)(MATRICES), expected, rtol=1e-6)


def test_a_matrix_keeps_its_name_as_a_stream(tmp_path):
    model, data = ssm.Model(cases.AR1(), {"y": Pair()}), ssm.Data.from_arrays({"y": MATRICES[0]})
    ssm.Fit.from_draws(model, data, final_state=np.zeros(4)).save(tmp_path / "fit.nc")
    fit = ssm.load(tmp_path / "fit.nc", model)
    draws = ssm.forecast(fit, horizon=3, stream="y", draws=4, progress=False, key=0).draws
    assert {name: x.shape for name, x in draws.items()} == {"y[0]": (4, 3), "y[1]": (4, 3)}


def test_a_traced_matrix_keeps_its_gaps_beside_a_vector():
    def columns(y):
        return ssm.Data.from_arrays({("a", "b"): y, "c": [7, 8, 9]}, np.array([1, 2, 4])).columns

    found = jax.jit(columns)(np.array([[1, 2], [3, 4], [5, 6]]))
    np.testing.assert_array_equal([found["b"], found["c"]], [[2, 4, np.nan, 6], [7, 8, np.nan, 9]])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({("a", "b"): np.ones((4, 3))}, r"need the shape \(rows, 2\)"),
        ({"y": np.ones((4, 2, 2))}, r"must be \(rows,\) or \(rows, columns\)"),
        ({"y": np.ones((4, 2)), "x": np.ones(3)}, "one length"),
        ({("a", "b"): np.ones((4, 2)), "a": np.ones(4)}, "Two columns are named 'a'"),
    ],
)
def test_arrays_that_make_no_table_are_refused(columns, message):
    with pytest.raises(ssm.DataError, match=message):
        ssm.Data.from_arrays(columns)


@pytest.mark.parametrize("frequency", ["D", "MS", "ME", "QE", "B"])
def test_each_site_has_the_rows_that_it_would_have_alone(frequency):
    dates, step = pd.date_range("2019-12-30", periods=12, freq=frequency), None
    if frequency == "B":
        step = "weekday"
    rows = {"a": [0, 1, 2, 6], "b": [3, 4, 7, 8, 11], "c": [5], 7: [2, 3, 4]}
    tables = {k: pd.DataFrame({"date": dates[own], "y": own}) for k, own in rows.items()}
    frame = pd.concat(tables, names=["site"]).reset_index().sample(frac=1, random_state=0)
    data = ssm.Data(frame, "date", site="site", step=step)
    for site, own in rows.items():
        place, every = data.sites.index(str(site)), range(own[0], own[-1] + 1)
        assert data.lengths[place] == len(every)
        assert data.absent[place] == tuple(row - own[0] for row in every if row not in own)
        padded = np.minimum(own[0] + np.arange(len(data)), own[-1])
        assert list(data.calendar.labels(data.t[place], "")) == list(dates[padded])
        np.testing.assert_array_equal(data["y"][place, np.subtract(own, own[0])], own)
