"""Tables as they were found, from file to report in one command."""

import shlex

import numpy as np
import pandas as pd
import pytest

import ssm_jax as ssm
from ssm_jax.cli import main
from tests.cli.test_tables import TABLES, YEARLY
from tests.outside import shared_path

pytestmark = [
    pytest.mark.validate,
    pytest.mark.filterwarnings("default::ssm_jax.ReliabilityWarning"),
    pytest.mark.filterwarnings("default::ssm_jax.DataWarning"),
]
# Each table's flags, and its number of series.
FIELD = {
    "isle_royale": (
        '--time year --count moose --driver wolves --driver "snow depth (cm)" --missing "NA yet"',
        1,
    ),
    "swedish_lynx": ("--time year --count census --removals harvest", 1),
    "monarchs": ("--time yr --count dec --driver dense", 1),
    "garamba": ("--time date --count count --site species --limits lower_ci upper_ci", 10),
    "swordfish_cpue": (
        "--time Year --count JPN_LL2 --count SPA_LL2 --count SA_LL --removals Catch "
        "--join {folder}/swordfish_catch.csv",
        1,
    ),
    "living_planet": ("--times-across count --time year --count count --site ID", 60),
    "flusight_admissions": (
        "--time date --count value --site location --process trend --from 2026 --horizon 4",
        53,
    ),
    "ilinet": ("--time YEAR --week WEEK --count ILITOTAL --season 52.18 --from 2017-W40", 1),
}


def results(table, flags, out):
    assert main(["forecast", str(table), *shlex.split(flags), "--out", str(out)]) == 0
    names = ("forecast", "partition_log", "summary")
    return [pd.read_csv(out / f"{name}.csv", dtype={"site": str}) for name in names]


@pytest.mark.parametrize("name", FIELD)
def test_a_field_table_gets_a_sensible_forecast(name, tmp_path):
    (flags, count), table = FIELD[name], shared_path(f"data/field/{name}.csv")
    future, parts, _ = results(table, flags.format(folder=table.parent), tmp_path)
    fit = ssm.load(tmp_path / "fit.nc")
    largest = np.atleast_1d(np.nanmax(fit.data[fit.notes["analysis"]["count"][0]], axis=-1))
    assert len(largest) == count
    assert (future["q975"].to_numpy().reshape(count, -1) < 1000 * largest[:, None]).all()
    sources = parts[~parts["term"].str.contains(":")]
    least = sources["share"].to_numpy().reshape(count, -1, 4).sum(axis=2).min(axis=1)
    if name == "living_planet":
        # Its counts end in zeros, so the state and its level are both in doubt. The same scheme,
        # written out in NumPy on 10^6 draws, gives 0.387. One forecast's error is 0.026.
        place = fit.data.sites.index("7071")
        assert least[place] == pytest.approx(0.387, abs=3 * 0.026)
        least = np.delete(least, place)
    assert least.min() > 0.4
    assert "on the log scale" in (tmp_path / "report.html").read_text("utf-8")


def test_a_stock_is_assessed_from_its_catches_indices_and_errors(tmp_path):
    table = shared_path("data/field/swordfish_cpue.csv")
    counts = " ".join(f"--count {name}" for name in pd.read_csv(table).columns[1:])
    joins = " ".join(f"--join {table.parent}/swordfish_{name}.csv" for name in ("catch", "se"))
    flags = (
        f'--time Year --catch Catch {counts} {joins} --cv "swordfish_se.{{}}" --scenario low '
        'Catch=10000 --scenario high Catch=16000 --goal "B_over_BMSY above 1"'
    )
    summary = results(table, flags, tmp_path)[2]
    assert summary["r_hat"].max() < 1.01 and summary["ess"].min() > 400
    points = pd.read_csv(tmp_path / "reference_points.csv", index_col=0)["q50"]
    draws = ssm.load(tmp_path / "fit.nc").params
    assert points["MSY"] == pytest.approx(np.median(draws["r"] * draws["K"] / 4))
    status = pd.read_csv(tmp_path / "stock_status.csv", index_col=[0, 1])["q50"]["B_over_BMSY"]
    assert status[1950] == pytest.approx(2, rel=0.05) and status[2005] < status[1980]
    chances = pd.read_csv(tmp_path / "goals.csv", index_col="action")["probability"]
    assert chances["high"] < chances["low"] < chances["no action"]
    assert "maximum sustainable yield" in (tmp_path / "report.html").read_text("utf-8")


def test_a_short_growing_series_has_a_usable_mean_and_partition(tmp_path):
    future, parts, _ = results(TABLES / "k_short_growing.csv", YEARLY, tmp_path)
    assert (future["mean"] < 5 * future["q50"]).all()
    assert parts[~parts["term"].str.contains(":")].groupby("time")["share"].sum().min() > 0.5


def test_removals_above_the_counts_get_an_answer(tmp_path):
    table = TABLES / "f_removals_above_counts.csv"
    _, _, summary = results(table, f"{YEARLY} --removals removed --horizon 3", tmp_path)
    assert summary["r_hat"].max() < 1.01 and summary["ess"].min() > 400


def test_weeks_are_written_as_weeks(tmp_path):
    flags = "--time year --week week --count cases --horizon 3"
    future, _, _ = results(TABLES / "b_year_and_week.csv", flags, tmp_path)
    assert future["time"].tolist() == ["2021-W20", "2021-W21", "2021-W22"]
    # The season ends at 2 cases, and peaked at 203.
    assert future["q50"].max() < 10


def test_a_gap_in_a_driver_is_learned_from_the_growth(tmp_path):
    _, _, summary = results(TABLES / "l_driver_gaps.csv", f"{YEARLY} --driver rain_mm", tmp_path)
    found = summary.set_index("parameter")["q50"]
    # The count rose by 18% into 2011 and fell by 11% into 2018, and it rises with the rain.
    assert found["rain_mm_gaps[0]"] > 600 > 500 > found["rain_mm_gaps[1]"]


def test_pooled_sites_keep_their_sizes(tmp_path):
    flags = f"{YEARLY} --site site --pool --horizon 3"
    future, parts, summary = results(TABLES / "e_site_codes.csv", flags, tmp_path)
    first = future.groupby("site")["q50"].first()
    assert 35 < first["01"] < 55 and 65 < first["02"] < 100
    assert set(parts["site"]) == {"01", "02", "total"}
    assert summary.dropna(subset="site")["parameter"].tolist() == ["a", "a"]
