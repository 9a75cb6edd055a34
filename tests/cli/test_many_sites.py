"""The files of a run with many sites. Each fit is made by hand: a herd that never grows."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssm_jax as ssm
from ssm_jax.analysis import answers, batches, estimation
from ssm_jax.cli import main
from ssm_jax.reporting.contents import Checks

pytestmark = pytest.mark.slow
FIT = "forecast t.csv --time week --count n --site site --process exponential --error poisson "
FIT += "--prior sigma=0 --removals cull --horizon 2"
SPREAD = np.linspace(-20, 20, 4000)


def table(*ends):
    rows = [
        (site, f"2025-W{week}", count, cull)
        for site, count, cull, last in zip(("01", "02"), (100, 200), (1, 3), ends, strict=True)
        for week in range(44, last + 1)
    ]
    return pd.DataFrame(rows, columns=["site", "week", "n", "cull"])


def by_hand(model, data, *_, **__):
    params, herd = {"r": np.zeros(len(SPREAD))}, data["n"][-1] + SPREAD
    return ssm.Fit.from_draws(model, data, params=params, final_state=herd)


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table(52, 50).to_csv("t.csv", index=False)
    monkeypatch.setattr(estimation, "fit", by_hand)
    monkeypatch.setattr(batches, "_engine_takes", lambda _: False)
    monkeypatch.setattr(answers, "run_checks", lambda *_: Checks())
    monkeypatch.setattr(answers, "_FUTURE_DRAWS", 2 * len(SPREAD))
    return lambda line: main(shlex.split(line))


def means():
    found = pd.read_csv("out/forecast.csv", dtype={"site": str}, index_col=["site", "time"])
    return found["mean"].to_dict()


@pytest.mark.filterwarnings("default::ssm_jax.ReliabilityWarning")
def test_each_site_has_its_own_rows_in_every_result_and_goes_on_from_a_file(command, monkeypatch):
    assert command(f"{FIT} --goal 'below 110' --scenario cull cull=10") == 0
    expected = {("01", "2026-W01"): 100, ("01", "2026-W02"): 100}
    expected |= {("02", "2025-W51"): 200, ("02", "2025-W52"): 200}
    assert means() == pytest.approx(expected)
    for file in Path("out").glob("*.csv"):
        found = pd.read_csv(file, dtype=str)
        assert found.columns[0] == "site" and set(found["site"]) == {"01", "02"}, file
    goals = pd.read_csv("out/goals.csv")["probability"]
    assert goals.tolist() == pytest.approx([0.75, 1, 0, 0], abs=1e-3)
    page = Path("out/report.html").read_text("utf-8")
    assert 'id="overview"' in page and "In 2025-W52, the middle forecast of n is 200" in page

    still = ssm.models.Exponential(sigma=0, removals="cull")
    for model in (None, ssm.Model(still, {"n": ssm.models.Poisson()}, sites="separate")):
        loaded = ssm.load("out/fit.nc", model)
        future = ssm.forecast(loaded, horizon=1, inputs={"cull": 0}, origin="own", key=0)
        assert future.summary()["mean"].tolist() == pytest.approx([100, 200])
    monkeypatch.setattr(estimation, "fit", lambda *_, **__: pytest.fail("it fitted again"))
    Path("plan.csv").write_text("site,week,cull\n02,2025-W51,30\n")
    assert command("forecast plan.csv --fit out/fit.nc --horizon 2") == 0
    assert means() == pytest.approx({k: v - 30 * (k[0] == "02") for k, v in expected.items()})

    table(52, 51).to_csv("t.csv", index=False)
    assert command("update t.csv --fit out/fit.nc --horizon 1") == 0
    herd = 197 + SPREAD
    mean = np.average(herd, weights=stats.poisson.pmf(200, herd))
    error = 4 * SPREAD.std() / len(SPREAD) ** 0.5
    assert means() == pytest.approx({("01", "2026-W01"): 100, ("02", "2025-W52"): mean}, abs=error)


def test_quantiles_sums_and_a_hub_file_come_from_independent_draws(command, capsys):
    asked = "--quantiles 0.1,0.5,0.9 --group all=* --sum-steps 2 --hub cases"
    assert command(f"{FIT} {asked}") == 0
    spread = (SPREAD.var() + np.array([100, 200])) ** 0.5
    each = pd.read_csv("out/quantiles.csv", dtype={"site": str})
    assert each["time"].tolist() == ["2026-W01", "2026-W02"] * 2
    assert each["0.5"].tolist() == pytest.approx([100, 100, 200, 200], abs=2)
    assert (each["0.9"] - each["0.1"]).tolist() == pytest.approx(2.56 * spread.repeat(2), rel=0.1)
    # A site's herd counts twice. Had both drawn the same numbers, this would be 40% wider.
    ((_, total),) = pd.read_csv("out/sums.csv").iterrows()
    sd = (8 * SPREAD.var() + 600) ** 0.5
    assert total["0.5"] == pytest.approx(600, abs=4)
    assert total["0.9"] - total["0.1"] == pytest.approx(2.56 * sd, rel=0.08)
    hub = pd.read_csv("out/hub.csv", dtype={"location": str})
    assert hub.groupby(["location", "horizon"]).size().to_dict() == {
        (site, step): 3 for site in ("01", "02") for step in (0, 1)
    }
    assert hub["value"].tolist() == each[["0.1", "0.5", "0.9"]].round().to_numpy().ravel().tolist()


@pytest.mark.parametrize(
    ("asked", "said"),
    [("--group north=01,03", "no site '03'"), ("--sum-steps 3", "no whole number of 3 steps")],
)
def test_a_slip_in_a_sum_is_refused_before_any_fit(command, monkeypatch, capsys, asked, said):
    monkeypatch.setattr(estimation, "fit", lambda *_, **__: pytest.fail("it fitted"))
    assert command(f"{FIT} {asked}") == 1
    assert said in capsys.readouterr().err


@pytest.mark.filterwarnings("default::ssm_jax.ReliabilityWarning")
def test_a_site_that_cannot_be_fitted_spares_the_rest(command, monkeypatch):
    def fit(model, data, *_, **__):
        if data["n"][0] == 100:
            raise ssm.ModelError("No parameters explain it.")
        return by_hand(model, data)

    monkeypatch.setattr(estimation, "fit", fit)
    assert command(FIT) == 0
    assert {site for site, _ in means()} == {"02"}
    assert pd.read_csv("out/series.csv")["failure"].fillna("").tolist() == [
        "No parameters explain it.",
        "",
    ]
