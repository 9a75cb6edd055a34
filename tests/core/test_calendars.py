"""Calendar changes and days off add no rows, and a forecast keeps to the table's calendar."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ssm_jax as ssm
from ssm_jax.cli.arguments import parse
from ssm_jax.core.calendars import zones
from ssm_jax.forecasting.ranges import between
from tests import cases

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
    assert later(data, 3).tz_localize(None).equals(times[60:].tz_localize(None))
    np.testing.assert_array_equal(data.until(data.times[40]).t, data.t[:41])


def test_readings_by_the_local_clock_stay_on_it():
    wall = pd.date_range("2022-03-11 06:00", periods=8, freq="12h")
    assert ssm.Data({"when": wall.tz_localize(ZONES[0]), "y": 1}, "when").times.equals(wall)


def test_offsets_in_text_are_counted(tmp_path):
    frame = pd.DataFrame({"when": [time.isoformat() for time in NIGHT], "y": range(10)})
    frame.to_csv(tmp_path / "night.csv", index=False)
    for table in (lambda: frame, lambda: ssm.read_table(tmp_path / "night.csv")):
        with pytest.warns(ssm.DataWarning, match="daylight saving"):
            assert ssm.Data(table(), "when")["y"].tolist() == list(range(10))


def test_weekdays_are_steps_only_when_declared():
    table = {"day": list(pd.bdate_range("2021-06-02", periods=30).delete(4)), "y": 1.0}
    with pytest.warns(ssm.DataWarning, match='step="weekday"'):
        assert len(ssm.Data(table, "day")) == len(ssm.Data(table, "day", step=1)) == 42
    flags = parse(["forecast", "t.csv", "--time", "day", "--count", "y", "--step", "weekday"])
    data = ssm.Data(table, "day", step=flags.step)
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
    assert found.times.equals(times[4:10])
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
