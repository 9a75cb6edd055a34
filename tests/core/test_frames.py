"""Tables of pandas, Polars and Arrow, with several site columns, as data and as future inputs."""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import ssm_jax as ssm
from tests import cases

DAYS = [datetime.date(2024, 2, day) for day in (26, 27, 28)]
PAST = {
    "chain": [*"xxxyyy"],
    "item": [7] * 6,
    "day": DAYS * 2,
    "y": [decimal.Decimal("1.5"), None, *map(decimal.Decimal, "2345")],
    "rain": [0.0] * 6,
}
AHEAD = {
    "chain": [*"yxyx"],
    "item": [7] * 4,
    "day": [datetime.date(2024, 3, 1)] * 2 + [datetime.date(2024, 2, 29)] * 2,
    "rain": [1.0, 2.0, 4.0, 8.0],
}
KINDS = {
    "pandas": pd.DataFrame,
    "arrow": pa.table,
    "polars": lambda table: pl.from_arrow(pa.table(table)),
    "lazy": lambda table: pl.from_arrow(pa.table(table)).lazy(),
    "pandas on arrow": lambda table: pa.table(table).to_pandas(types_mapper=pd.ArrowDtype),
}
MODEL = cases.written(step=lambda self, x, u: x + u["rain"])


def fitted(kind=pd.DataFrame):
    data = ssm.Data(kind(PAST), "day", site=["chain", "item"])
    return ssm.Fit.from_draws(MODEL, data, final_state=np.zeros((4, 2)))


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_every_kind_of_table_gives_the_same_data_and_forecast(kind):
    data = (fit := fitted(kind)).data
    assert (data.site, data.sites) == ("chain / item", ("x / 7", "y / 7"))
    assert data.times.date.tolist() == DAYS and data.with_frame(kind(PAST)).sites == data.sites
    np.testing.assert_array_equal(data["y"], [[1.5, np.nan, 2], [3, 4, 5]])
    for inputs in (kind(AHEAD), {"rain": kind(AHEAD)}):
        found = ssm.forecast(fit, horizon=2, inputs=inputs, origin="own", progress=False, key=0)
        assert found.draws[0].tolist() == [[8, 10], [4, 5]]


def test_a_long_table_of_inputs_names_its_faults():
    ahead = pd.DataFrame(AHEAD)
    for table, fault in [
        (ahead.iloc[[0, 0, 1, 2, 3]], "2024-03-01 more than once for chain / item y / 7"),
        (ahead.iloc[1:], "no value for day 2024-03-01 at chain / item y / 7"),
        (ahead.iloc[::2], "no values for chain / item x / 7"),
    ]:
        with pytest.raises(ssm.DataError, match=fault):
            ssm.forecast(fitted(), horizon=2, inputs=table, key=0)


def test_sites_whose_joined_names_clash_are_refused():
    with pytest.raises(ssm.DataError, match="both be named 'a / b / c'"):
        ssm.Data({"p": ["a / b", "a"], "q": ["c", "b / c"], "t": 1}, "t", site=["p", "q"])


@pytest.mark.parametrize("column", ["time", "site", "y", "rain"])
@pytest.mark.parametrize("name", ["draw", "chain"])
def test_a_column_may_share_its_name_with_a_dimension_of_draws(column, name, tmp_path):
    names = {each: name if each == column else each for each in ("time", "site", "y", "rain")}
    frame = pd.DataFrame({"time": [1, 2] * 2, "site": [*"aabb"], "y": 1.0, "rain": 2.0})
    data = ssm.Data(frame.rename(columns=names), names["time"], site=names["site"])
    model = ssm.Model(cases.AR1(), {names["y"]: cases.Noisy()})
    fit = ssm.Fit.from_draws(model, data, final_state=np.zeros((4, 2)))
    exported = fit.to_arviz()
    exported.to_netcdf(tmp_path / "fit.nc")
    assert exported.posterior["final_state"].shape == (1, 4, 2)
    future = ssm.forecast(fit, horizon=3, stream=names["y"], draws=8, progress=False, key=0)
    (drawn,) = future.to_xarray().values()
    assert drawn.dims[0] == "draw" and drawn.shape == (8, 3, 3)


@pytest.mark.parametrize("slip", ["north bay", "North Bay.", " North  Bay", "\uff2eorth Bay"])
def test_a_misspelt_site_is_named(slip):
    table = pd.DataFrame({"site": ["North Bay", slip, "a", "A"], "t": [0, 1, 0, 0], "y": 1})
    with pytest.warns(ssm.DataWarning, match="different sites") as caught:
        assert len(ssm.Data(table, "t", site="site").sites) == 4
    assert [f"'North Bay' and {slip!r}," in str(each.message) for each in caught] == [True]


def test_an_accent_is_one_letter_however_it_was_saved(tmp_path):
    (tmp_path / "t.csv").write_text("site,t,y\nR\u00e9,0,1\nRe\u0301,1,2\n", encoding="utf-8")
    assert ssm.read_table(tmp_path / "t.csv")["site"].tolist() == ["R\u00e9"] * 2
