"""Calendar changes and days off add no rows, and a forecast keeps to the table's calendar."""

from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ssm_jax as ssm
from ssm_jax.checks.backtest_origins import origins_of
from ssm_jax.core.calendars import zones
from ssm_jax.core.problem import prepare
from ssm_jax.forecasting.ranges import between
from tests import cases
from tests.cli.flags import parse

ZONES = "America/New_York", "Australia/Lord_Howe", "dateutil/Europe/London"
NIGHT = pd.date_range("2022-11-05 21:00", periods=10, freq="h", tz=ZONES[0], name="when")
SHIFTS = pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue Thu", holidays=["2024-05-07"])
DAYS = pd.date_range("2024-04-21", periods=12, freq=SHIFTS, name="when")


def later(data, count):
    return data.calendar.labels(data.calendar.after(data.t[-1], 1 + np.arange(count)), "when")


@settings(max_examples=12)
@given(
    st.sampled_from(ZONES),
    st.sampled_from(["30min", "h", "6h", "D", "7D", "MS"]),
    st.sampled_from(["2022-03-12", "2022-03-26", "2022-04-02", "2022-10-01", "2022-11-05"]),
)
def test_an_even_grid_in_any_zone_has_just_its_own_rows(zone, frequency, start):
    times = pd.date_range(start, periods=63, freq=frequency, tz=zone)
    data = ssm.Data({"when": times[:60].delete(7), "y": 1.0}, "when")
    assert np.flatnonzero(np.isnan(data["y"])).tolist() == [7] and len(data) == 60
    assert (later(data, 3) == times[60:]).all()
    np.testing.assert_array_equal(data.until(data.times[40]).t, data.t[:41])


FREQUENCIES = "250us 8ms 7s 90min D 3D 28D W-WED MS ME BMS BME SMS SME QS-FEB QE 2MS YS-JUL YE"
OFFSETS = [*FREQUENCIES.split(), "WOM-2TUE", "LWOM-FRI"]


@settings(max_examples=150)
@given(
    st.sampled_from(OFFSETS),
    st.datetimes(datetime(1700, 1, 1), datetime(2200, 1, 1)),
    st.sets(st.integers(6, 26), max_size=3),
    st.randoms(),
)
def test_any_frequency_is_found_from_its_dates_and_goes_on(frequency, start, lost, random):
    times = pd.date_range(start.replace(microsecond=0), periods=33, freq=frequency, unit="us")
    given = times[:30].delete(sorted(lost)).tolist()
    random.shuffle(given)
    data = ssm.Data({"when": given, "y": 1.0}, "when")
    assert data.absent == (tuple(sorted(lost)),)
    assert data.times.append(later(data, 3)).tolist() == times.tolist()


@given(st.integers(1, 31), st.integers(1, 12), st.integers(3, 30))
def test_a_day_of_the_month_stays_that_day(day, month, count):
    first = pd.Timestamp(2021, month, 1, 12)
    times = [first + pd.DateOffset(months=n, day=day) for n in range(count + 3)]
    assert later(ssm.Data({"when": times[:count]}, "when"), 3).tolist() == times[count:]


@pytest.mark.parametrize(
    "times",
    [
        [
            pd.Timestamp(y, 1, 1) + pd.Timedelta(days=n)
            for y in (2019, 2020)
            for n in range(0, 365, 8)
        ],
        [pd.Timestamp(y, 1, 7) + pd.Timedelta(weeks=n) for y in (2019, 2020) for n in range(52)],
        [pd.Timestamp(2020, month, day) for month in range(1, 8) for day in (1, 11, 21)],
    ],
    ids=["8 days", "52 weeks", "thirds of months"],
)
def test_steps_may_begin_again_each_year_or_month(times):
    data = ssm.Data({"when": times[:-4]}, "when")
    assert len(data) == len(times) - 4 and later(data, 4).tolist() == times[-4:]


def test_three_centuries_of_nanoseconds_do_not_overflow():
    data = ssm.Data({"when": pd.date_range("1930", periods=330, freq="YS", unit="ns")}, "when")
    assert len(data) == 330 and later(data, 5)[-1].year == 2264


def test_a_frequency_may_be_declared():
    hours = pd.date_range("2024-05-03 14:00", periods=12, freq="bh", name="when")
    for data in (
        ssm.Data(pd.DataFrame({"y": 1}, hours[:9]), "when"),
        ssm.Data({"when": list(hours[:9])}, "when", step="bh"),
    ):
        assert len(data) == 9 and later(data, 3).tolist() == hours[9:].tolist()
    with pytest.raises(ssm.DataError, match="pandas frequency"):
        ssm.Data({"when": hours}, "when", step="fortnightly")


RAINY = cases.written(step=lambda self, x, u: x + u["rain"])
MONTHS = pd.period_range("2021-10", periods=8, freq="M")
WEEKS = pd.period_range("2020-12-14", periods=8, freq="W")
QUARTERS = pd.period_range("2021Q3", periods=8, freq="Q")
LABELS = {
    "periods": MONTHS,
    "weekly periods": WEEKS,
    "months in digits": MONTHS.strftime("%Y%m").astype(int),
    "months in text": MONTHS.strftime("%Y-%m"),
    "quarters in digits": QUARTERS.strftime("%Y%q").astype(int),
    "days in digits": pd.date_range("2021-12-28", periods=8).strftime("%Y%m%d").astype(int),
    "weeks in digits": pd.Index(WEEKS.start_time.strftime("%G%V").astype(int)),
    "weeks in text": WEEKS.start_time.strftime("%G-W%V"),
    "dates": pd.Index(pd.date_range("2021-12-28", periods=8).date),
    "days in a zone": pd.date_range("2022-03-10", periods=8, tz=ZONES[0]),
    "hours with offsets": pd.Index([time.isoformat() for time in NIGHT[:8]]),
    "durations": pd.to_timedelta(np.arange(8), "h"),
}


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_whatever_labels_the_data_labels_inputs_horizons_and_origins(labels):
    whole = ssm.Data({"when": labels, "y": 1.0, "rain": 0.0}, "when")
    data, rain = whole.until(labels[4]), pd.Series(np.arange(8.0), labels)[::-1]
    assert (len(whole), len(data)) == (8, 5)
    assert [cut.number for cut in origins_of(whole, labels[[2, 4]])] == [2, 4]
    fit = ssm.Fit.from_draws(RAINY, data, final_state=np.zeros(4))
    found = ssm.forecast(fit, horizon=labels[5:], inputs={"rain": rain}, progress=False, key=0)
    assert found.draws[0].tolist() == [5, 11, 18]
    np.testing.assert_allclose(whole.calendar.numbers(found.times), whole.t[5:])


def test_numbers_that_look_like_dates_stay_numbers_given_a_step():
    assert ssm.Data({"t": [202111, 202112, 202201]}, "t", step=1).times[2] == 202113


def test_each_site_keeps_its_own_days():
    own = {
        "a": pd.date_range("2021-02-28", periods=7, freq=pd.DateOffset(months=1)),
        "b": pd.date_range("2021-02-28", periods=7, freq="ME"),
        "c": pd.date_range("2021-01-01", periods=7, freq="MS"),
    }
    rows = [pd.DataFrame({"s": s, "when": days[:5].delete(2), "y": 1.0}) for s, days in own.items()]
    data = ssm.Data(pd.concat(rows), "when", site="s")
    assert data.lengths == (5, 5, 5) and data.absent == ((2,),) * 3
    fit = ssm.Fit.from_draws(cases.written(), data, final_state=np.zeros((4, 3)))
    found = ssm.forecast(fit, horizon=2, progress=False, key=0).summary().index
    assert found.tolist() == [(site, day) for site, days in own.items() for day in days[5:]]


def test_a_grid_of_mostly_added_rows_is_never_silent():
    weeks = pd.date_range("2021-01-04", periods=20, freq="7D")
    stray = ssm.Data({"when": weeks.insert(9, weeks[8] + pd.Timedelta(days=2)), "y": 1.0}, "when")
    with pytest.raises(ssm.DataError, match="mostly 7 days apart, but 2021-03-03"):
        prepare(cases.written(), stray)
    with pytest.warns(
        ssm.DataWarning, match=r"\(for series b\), and a step of 1 day.* adds 114 rows"
    ):
        days = pd.date_range("2021-01-04", periods=134).append(weeks)
        ssm.Data({"when": days, "s": ["a"] * 134 + ["b"] * 20}, "when", site="s")
    with pytest.warns(ssm.DataWarning, match="adds 176 rows"):
        ssm.Data(
            {"t": [100 * year + month for year in (21, 22, 23) for month in range(1, 13)]}, "t"
        )
    # A differential equation may cross these gaps, so only a fixed step is warned.
    uneven = ssm.Data({"t": [0, 1, 2, 4, 8, 12, 24], "y": 1.0}, "t")
    with pytest.warns(ssm.DataWarning, match="adds 18 rows"):
        bound = prepare(cases.written(), uneven)
    assert len(prepare(bound.model, bound.data).data) == 25


def test_readings_by_the_local_clock_stay_on_it():
    wall = pd.date_range("2022-03-11 06:00", periods=8, freq="12h")
    data = ssm.Data({"when": (zoned := wall.tz_localize(ZONES[0])), "y": 1}, "when")
    assert list(data.times) == list(zoned) and np.diff(data.t).tolist() == [0.5] * 7


def test_offsets_in_text_are_counted(tmp_path):
    frame = pd.DataFrame({"when": [time.isoformat() for time in NIGHT], "y": range(10)})
    frame.to_csv(tmp_path / "night.csv", index=False)
    for table in (lambda: frame, lambda: ssm.read_table(tmp_path / "night.csv")):
        data = ssm.Data(table(), "when")
        assert data["y"].tolist() == list(range(10)) and (data.times == NIGHT).all()


def test_weekdays_are_steps_only_when_declared():
    table = {"day": list(pd.bdate_range("2021-06-02", periods=30).delete(4)), "y": 1.0}
    with pytest.warns(ssm.DataWarning, match='step="weekday"'):
        assert len(ssm.Data(table, "day")) == len(ssm.Data(table, "day", step=1)) == 42
    flags = parse(["forecast", "t.csv", "--time", "day", "--count", "y", "--step", "weekday"])
    data = ssm.Data(table, "day", step=flags["step"])
    assert len(data) == 30 and data.absent == ((4,),)
    assert later(data, 4).day_name().tolist() == ["Wednesday", "Thursday", "Friday", "Monday"]
    with pytest.raises(ssm.DataError, match="Saturday 2021-06-05"):
        ssm.Data({"day": ["2021-06-04", "2021-06-05"]}, "day", step="weekday")


def test_the_28th_of_each_month_is_not_taken_for_its_end():
    data = ssm.Data({"when": ["2021-02-28", "2021-03-28", "2021-04-28"]}, "when")
    assert later(data, 1)[0] == pd.Timestamp("2021-05-28")


def test_a_time_without_a_zone_is_read_on_the_tables_clock():
    assert between(NIGHT, "2022-11-06 02:00", None).sum() == 4
    assert between(NIGHT, "2022-11-06T01:00-05:00", "2022-11-06").sum() == 5
    with pytest.raises(ssm.DataError, match="2022-11-06 01:00"):
        between(NIGHT, "2022-11-06 01:00", None)


@pytest.mark.parametrize("times", [NIGHT, DAYS], ids=["zone", "workdays"])
def test_a_saved_fit_forecasts_on_its_calendar(times, tmp_path):
    model = cases.written(step=lambda self, x, u: x + u["rain"])
    data = ssm.Data(pd.DataFrame({"y": 1.0, "rain": 0.0}, times[:4]), "when")
    ssm.Fit.from_draws(model, data, final_state=np.zeros(4)).save(tmp_path / "fit.nc")
    fit, rain = ssm.load(tmp_path / "fit.nc", model=model), pd.Series(range(len(times)), times)
    found = ssm.forecast(fit, horizon=6, inputs={"rain": rain}, progress=False, key=0)
    assert list(found.times) == list(times[4:10])
    np.testing.assert_array_equal(found.draws[0], np.cumsum(range(4, 10)))
    assert (found.to_xarray()["when"].values == zones.as_array(times[4:10])).all()
    assert len(found.summary()) == 6


@pytest.mark.validate
@pytest.mark.parametrize("times", [NIGHT, DAYS], ids=["zone", "workdays"])
def test_a_backtest_steps_through_the_calendar(times):
    model = ssm.Model(cases.AR1(ssm.param(ssm.dist.Normal())), {"y": cases.Noisy()})
    y, quiet = cases.gaussian_series(len(times)), {"horizon": 3, "progress": False, "key": 0}
    dated = ssm.backtest(
        model, ssm.Data({"when": times, "y": y}, "when"), origins=times[[3, 6]], **quiet
    )
    plain = ssm.backtest(model, cases.series(y=y), origins=[4, 7], **quiet)
    np.testing.assert_allclose(dated.scores["crps"], plain.scores["crps"])
    ssm.plot.forecast(ssm.forecast(dated.fit, **quiet), dated.fit).figure.canvas.draw()
    assert dated.fit.to_arviz().posterior["when"].dtype.kind == "M"


def test_quarters_written_out_are_those_periods():
    quarters = pd.period_range("2020Q3", periods=5, freq="Q")
    assert list(ssm.Data({"t": quarters.astype(str)}, "t").times) == list(quarters.start_time)
