"""Forecasting from a saved fit, updating one, and what a failed run leaves behind."""

import dataclasses
import errno
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssm_jax as ssm
from ssm_jax.analysis import answers, estimation, runs
from ssm_jax.cli import main
from ssm_jax.reporting.contents import Checks
from tests.cli.flags import spec_of
from tests.cli.test_questions import STILL, TABLE

FIT = f"forecast herd.csv --time year --count n --missing -1 {STILL}"
HERD = np.linspace(80, 120, 8000)
OWN = """
import ssm_jax as ssm
open("ran", "w").close()
model = ssm.Model(ssm.models.Exponential(sigma=0, removals="cull"), {"n": ssm.models.Poisson()})
"""


def by_hand(model, data, *_, **__):
    return ssm.Fit.from_draws(model, data, params={"r": np.zeros(len(HERD))}, final_state=HERD)


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Runs a command whose fit is a herd that never grows, with the slow pictures left out."""
    monkeypatch.chdir(tmp_path)
    Path("herd.csv").write_text(TABLE)
    monkeypatch.setattr(estimation, "fit", by_hand)
    monkeypatch.setattr(answers, "run_checks", lambda *_: Checks())
    monkeypatch.setattr(runs, "render", lambda results, _: results.command)
    monkeypatch.setattr(runs.Run, "_draw", lambda *_: None)
    monkeypatch.setattr(answers, "_FUTURE_DRAWS", len(HERD))
    return lambda line: main(shlex.split(line))


def contents(folder):
    return {file.name: file.read_bytes() for file in Path(folder).glob("[!.]*") if file.is_file()}


def means(folder):
    return pd.read_csv(f"{folder}/forecast.csv", index_col="time")["mean"].to_dict()


@pytest.mark.slow
def test_a_saved_fit_gives_the_same_forecast_and_takes_new_plans(command, monkeypatch, capsys):
    assert command(f"{FIT} --goal 'below 90'") == 0
    monkeypatch.setattr(estimation, "fit", lambda *_, **__: pytest.fail("it fitted again"))
    assert command("forecast --fit out/fit.nc --horizon 2 --out again") == 0
    assert contents("again").items() - contents("out").items() == {
        ("report.html", b"ssm-jax forecast --fit out/fit.nc --horizon 2 --out again")
    }
    Path("plan.csv").write_text("Year;Cull\n2007;5\n2006;-1\n2005;10\n")
    assert command("forecast plan.csv --fit out/fit.nc --horizon 3") == 0
    assert means("out") == pytest.approx({2005: 90, 2006: 90, 2007: 85})
    assert "Left there from an earlier run: goals.csv" in capsys.readouterr().out
    assert not Path("out/unfinished").exists()


@pytest.mark.filterwarnings("default::ssm_jax.ReliabilityWarning")
@pytest.mark.slow
def test_an_update_weighs_the_draws_by_the_new_count(command, capsys):
    assert command(FIT) == 0
    Path("longer.csv").write_text(TABLE.upper() + "2005,74.6,10\n2006,-1,4\n")
    assert command("update longer.csv --fit out/fit.nc --horizon 2") == 0
    weights = stats.poisson.pmf(75, HERD - 10)
    # Systematic resampling of 8,000 draws leaves an error far below that of independent ones.
    expected = pytest.approx(np.average(HERD - 14, weights=weights), abs=4 * 7 / len(HERD) ** 0.5)
    assert means("out") == {2006: expected, 2007: expected}
    assert ssm.load("out/fit.nc").data["n"][-1] == 75
    assert command("forecast --fit out/fit.nc --horizon 2") == 0
    assert "differs" not in capsys.readouterr().err

    before = contents("out")
    Path("longer.csv").write_text(TABLE.replace("110", "111") + "2005,75,10\n2006,70,4\n")
    assert command("update longer.csv --fit out/fit.nc") == 1
    assert "'n' was 110 at year 2002" in capsys.readouterr().err and contents("out") == before


def test_the_users_code_runs_only_when_it_is_named_again(command, capsys):
    Path("own.py").write_text(OWN)
    assert command("forecast herd.csv --time year --model own.py:model --horizon 2") == 0
    Path("ran").unlink()
    assert command("forecast --fit out/fit.nc") == 1
    assert "fitted with --model own.py:model" in capsys.readouterr().err
    assert not Path("ran").exists()
    spec = spec_of(shlex.split("forecast --fit out/fit.nc --model own.py:model --horizon 2"))
    np.testing.assert_array_equal(spec.inputs["cull"], [0, 0])


def test_files_that_cannot_serve_are_named(command, capsys):
    assert command(FIT) == 0
    Path("cut.nc").write_bytes(Path("out/fit.nc").read_bytes()[:5000])
    dataclasses.replace(ssm.load("out/fit.nc"), notes={}).save("python.nc")
    Path("summary.csv").write_text(TABLE)
    for line, message in {
        "forecast --fit cut.nc": "damaged, cut short",
        "forecast --fit out": "out is a folder",
        "forecast --fit absent.nc": "no file absent.nc",
        "update herd.csv --fit python.nc": "a model in Python",
        "forecast summary.csv --fit out/fit.nc --out .": "replace summary.csv, an input",
    }.items():
        assert command(line) == 1
        assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("failure", "code"), [(OSError(errno.ENOSPC, ""), 1), (KeyError(), 1), (KeyboardInterrupt, 130)]
)
def test_a_late_failure_keeps_the_old_results_and_the_new_fit(
    command, monkeypatch, capsys, failure, code
):
    def failing(*_):
        raise failure

    assert command(FIT) == 0
    before = contents("out")
    Path("herd.csv").write_text(TABLE + "2005,99,0\n")
    with monkeypatch.context() as patch:
        patch.setattr(runs, "render", failing)
        assert command(FIT) == code
    assert contents("out") == before
    advice = capsys.readouterr().err.split("The draws are kept: ssm-jax ")[1]
    assert command(f"{advice} --horizon 2") == 0
    assert list(means("out")) == [2006, 2007] and not Path("out/unfinished").exists()


def test_a_fit_that_was_interrupted_is_kept_but_not_forecast(command, monkeypatch):
    def interrupted(*args, **_):
        return dataclasses.replace(by_hand(*args), settings={"interrupted": True})

    monkeypatch.setattr(estimation, "fit", interrupted)
    assert command(FIT) == 130
    assert not contents("out") and ssm.load("out/unfinished/fit.nc").shape == (1, len(HERD))


def test_only_the_same_fit_is_given_the_same_checkpoint(command, monkeypatch):
    folders = []

    def stopped(*_, checkpoint, **__):
        folders.append(checkpoint)
        raise KeyboardInterrupt

    monkeypatch.setattr(estimation, "fit", stopped)
    longer = FIT.replace("--horizon 2", "--horizon 5")
    for line in (FIT, longer, f"{FIT} --seed 1", f"{FIT} --prior r=0.1", f"{FIT} --draws 9"):
        assert command(line) == 130
    Path("herd.csv").write_text(TABLE.replace("110", "111"))
    assert command(FIT) == 130
    assert folders[0] == folders[1] and len(set(folders)) == 5


@pytest.mark.filterwarnings("ignore::ssm_jax.ReliabilityWarning")
def test_heavy_tails_get_more_draws(command, monkeypatch):
    def heavy(model, data, *_, **__):
        rates = stats.t.ppf((np.arange(len(HERD)) + 0.5) / len(HERD), 8)
        return ssm.Fit.from_draws(model, data, params={"r": rates}, final_state=HERD)

    asked = []
    monkeypatch.setattr(
        runs, "render", lambda found, _: asked.append(found.forecast.num_draws) or ""
    )
    assert command(FIT) == 0
    monkeypatch.setattr(estimation, "fit", heavy)
    assert command(FIT) == 0
    assert asked == [len(HERD), 5 * len(HERD)]


def test_an_unknown_name_in_a_scenario_is_told_the_users_own(command, capsys):
    assert command("forecast herd.csv --time year --count n --missing -1 --scenario a shot=3") == 1
    said = capsys.readouterr().err
    assert "'sigma'" in said and "--removals" in said and "start_" not in said
