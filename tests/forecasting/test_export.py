import csv

import numpy as np
import pandas as pd
import pytest

import ssm_jax as ssm
from ssm_jax.core.labels import Axes
from ssm_jax.forecasting.export import write_csv
from tests.forecasting.linear import DRAWS, fit_of


def by_hand(times, draws, sites=None):
    """`times` begins with the origin."""
    labels = pd.Index(list(times[1:]) * len(sites or "."), name="day")
    return ssm.Forecast(
        draws,
        Axes(labels, np.ones(len(labels), bool), "lake", sites, has_total=bool(sites)),
        times[0],
    )


def lakes():
    values = np.arange(4.0 * 3 * 2 * 2).reshape(4, 3, 2, 2)
    values[1, 0, 1] = np.nan
    draws = {"oxygen": values[..., 0], "algae": values}
    return by_hand(pd.date_range("2024-02-28", periods=3), draws, ("=A1", "BARC", "total"))


def test_a_yearly_forecast_in_the_efi_format(tmp_path):
    fit = fit_of([0.5] * 2, 0.4, 2.0)
    future = ssm.forecast(fit, horizon=3, inputs={"rain": 1}, stream="y", draws=DRAWS, key=0)
    future.to_efi(tmp_path / "out.csv.gz", model_id="ar1", site_id="YELL", members=10)
    table = pd.read_csv(tmp_path / "out.csv.gz")
    assert len(table) == 30
    assert table.iloc[4].to_dict() == {
        "project_id": "neon4cast",
        "model_id": "ar1",
        "datetime": "2003-01-01 00:00:00",
        "reference_datetime": "2001-01-01 00:00:00",
        "duration": "P1Y",
        "site_id": "YELL",
        "family": "ensemble",
        "parameter": 2,
        "variable": "y",
        "prediction": pytest.approx(future.draws[DRAWS // 10, 1], rel=1e-12),
    }


def test_members_are_whole_paths_and_the_total_is_no_site(tmp_path):
    table = lakes().to_efi(tmp_path / "out.csv", model_id="m", variable={"algae[1]": "chla"})
    values = table.set_index(["parameter", "site_id", "datetime"])["prediction"]
    np.testing.assert_array_equal(values, lakes().draws["algae"][[0, 2, 3], :2, :, 1].ravel())
    assert values[2, "BARC", "2024-03-01 00:00:00"] == lakes().draws["algae"][2, 1, 1, 1]
    assert set(pd.read_csv(tmp_path / "out.csv")["site_id"]) == {"'=A1", "BARC"}


@pytest.mark.parametrize(
    ("step", "duration"),
    [("D", "P1D"), ("7D", "P1W"), ("30min", "PT30M"), ("ME", "P1M"), ("QS", "P3M")],
)
def test_durations_follow_iso_8601(step, duration):
    future = by_hand(pd.date_range("2024-01-01", periods=4, freq=step), np.ones((2, 3)))
    assert set(future.to_efi(model_id="m", site_id="s")["duration"]) == {duration}


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([1, 2, 3], {}, "dates or calendar years"),
        ([2000, 2001, 2005], {}, "uneven"),
        ([2000, 2001, 2002], {"site_id": None}, "site_id"),
        ([2000, 2001, 2002], {"model_id": "my model"}, "without spaces"),
        ([2000, 2001, 2002], {"members": 3}, "too few"),
    ],
)
def test_what_the_format_cannot_hold_is_refused(times, options, message):
    with pytest.raises(ValueError, match=message):
        by_hand(times, np.ones((2, 2))).to_efi(**{"model_id": "m", "site_id": "s"} | options)


def test_xarray_labels_every_axis():
    dataset = lakes().to_xarray()
    assert dataset["algae"].dims == ("draw", "lake", "day", "algae_dim_0")
    picked = dataset["oxygen"].sel(draw=2, lake="BARC", day="2024-03-01")
    assert picked == lakes().draws["oxygen"][2, 1, 1]


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_text_cells_stay_text_and_numbers_stay_numbers(tmp_path, dtype):
    risky, plain = ["=1+1", "+x", "-20% cull", "@a", " =1", "\t1"], ["a;=1", 'a,"b"', "-1"]
    table = pd.DataFrame({"=name": pd.Series(risky + plain, dtype=dtype), "value": -1.5})
    write_csv(table, tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(newline="") as file:
        header, *rows = csv.reader(file, quoting=csv.QUOTE_NONNUMERIC)
    assert header == ["'=name", "value"]
    assert rows == [[text, -1.5] for text in [f"'{each}" for each in risky] + plain]
    assert table.iloc[0, 0] == "=1+1"
