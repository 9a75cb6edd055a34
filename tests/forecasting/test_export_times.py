"""The dates and steps that hubs and the Ecological Forecasting Initiative are given."""

import datetime

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import ssm_jax as ssm
from tests import cases

MODEL = cases.written()


def ahead(times, horizon=2, site=None):
    table = {"when": times, "y": 1.0} | ({"s": site} if site else {})
    data = ssm.Data(table, "when", site=site and "s")
    fit = ssm.Fit.from_draws(MODEL, data, final_state=np.zeros((4, *data.t.shape[:-1])))
    return ssm.forecast(fit, horizon=horizon, origin="own", draws=8, progress=False, key=0)


def dates(start, frequency, **options):
    return pd.date_range(start, periods=6, freq=frequency, **options)


@pytest.mark.parametrize(
    ("times", "ends", "first", "duration"),
    [
        (dates("2022-08-17", "28D"), ["2023-02-01", "2023-03-01"], "2023-02-01 00:00:00", "P4W"),
        (dates("2024-01-01", "BME"), ["2024-07-31", "2024-08-30"], "2024-07-31 00:00:00", "P1M"),
        (
            pd.period_range("2024-11-04", periods=6, freq="W"),
            ["2024-12-22", "2024-12-29"],
            "2024-12-16 00:00:00",
            "P1W",
        ),
        (
            dates("2022-06-01", "D", tz="Asia/Tokyo"),
            ["2022-06-07", "2022-06-08"],
            "2022-06-07 00:00:00",
            "P1D",
        ),
        (
            dates("2022-06-01", "3h", tz="America/Denver"),
            ["2022-06-02T00:00:00Z", "2022-06-02T03:00:00Z"],
            "2022-06-02 00:00:00",
            "PT3H",
        ),
        (
            dates("2022-06-01", "30min").strftime("%FT%T+05:30"),
            ["2022-05-31T21:30:00Z", "2022-05-31T22:00:00Z"],
            "2022-05-31 21:30:00",
            "PT30M",
        ),
    ],
)
def test_each_calendar_is_exported_in_the_formats_terms(times, ends, first, duration):
    future = ahead(times)
    hub = future.to_hubverse(location="01", levels=[0.5])
    assert hub["target_end_date"].tolist() == ends and hub["horizon"].tolist() == [0, 1]
    later = future.to_hubverse(location="01", levels=[0.5], reference_date=ends[1])
    assert later["horizon"].tolist() == [-1, 0] and set(later["reference_date"]) == {ends[1]}
    efi = future.to_efi(model_id="m", site_id="S", members=1)
    assert (efi["datetime"][0], efi["duration"][0]) == (first, duration)


def test_a_parquet_name_gives_typed_parquet(tmp_path):
    future = ahead(dates("2024-10-05", "7D"))
    future.to_hubverse(tmp_path / "hub.parquet", location="01", levels=[0.25], samples=1)
    found = pq.read_table(tmp_path / "hub.parquet").to_pydict()
    assert found["output_type_id"] == ["0.25", "0.25", "01_0", "01_0"]
    assert (found["location"][0], found["reference_date"][0]) == ("01", datetime.date(2024, 11, 16))
    future.to_efi(tmp_path / "efi.parquet", model_id="m", site_id="S")
    assert pd.read_parquet(tmp_path / "efi.parquet")["datetime"][0] == pd.Timestamp(
        "2024-11-16", tz="UTC"
    )


def test_own_origins_add_no_total_and_lose_no_site():
    future = ahead([2001, 2002] * 2, site=["a", "a", "total", "total"])
    assert future.draws.shape == (8, 2, 2)
    assert set(future.to_efi(model_id="m")["site_id"]) == {"a", "total"}
    assert set(future.to_hubverse()["location"]) == {"a", "total"}
