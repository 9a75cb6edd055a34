import numpy as np
import pandas as pd
import pytest

import ssm_jax as ssm
from ssm_jax.analysis import answers, estimation
from ssm_jax.cli import main
from ssm_jax.cli.question_text import parse_goal
from ssm_jax.reporting.contents import Checks
from tests.cli.flags import parse, spec_of
from tests.outside import BUNDLED

TABLE = "year,n,cull\n2000,90,0\n2001,95,5\n2002,110,0\n2003,104,9\n2004,100,0\n"
# With no growth and no noise, a herd of 100 loses just what is culled.
STILL = "--process exponential --error poisson --removals cull --prior sigma=0 --horizon 2"


@pytest.fixture
def words(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "herd.csv").write_text(TABLE)
    return ["forecast", "herd.csv", "--time", "year", "--count", "n", *STILL.split()]


@pytest.mark.parametrize(
    ("text", "goal"),
    [
        ("below 4e3", {"below": 4000}),
        ("Above  -5 Throughout", {"above": -5, "when": "throughout"}),
        ("between 1 and 2 in 2015", {"above": 1, "below": 2, "when": "2015"}),
        ("below 9 ever from 3 until 5", {"below": 9, "when": "ever", "start": "3", "until": "5"}),
        ("adult does above 7", {"above": 7, "variable": "adult does"}),
    ],
)
def test_goals_in_words(text, goal):
    assert parse_goal(text) == ssm.Goal(**goal)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--goal", "under 5"], "--goal takes words"),
        (["--goal", "below 4,000"], "'4,000' is not a number"),
        (["--goal", "below 5 at 2010"], "no year 2010"),
        (["--goal", "between 9 and 5"], "Nothing lies"),
        (["--goal", "not below 5"], "leave out 'not'"),
        (["--scenario", "cull=5"], "has no changes"),
        (["--scenario", "no action", "cull=5"], "is taken"),
        (["--scenario", "a", "cul=5"], "Did you mean 'cull'"),
        (["--scenario", "a", "cull=1,2,3"], "one value or 2"),
        (["--scenario", "a", "cull=1", "Cull=2"], "twice"),
        (["--scenario", "a", "r=1,2"], "takes one value"),
        (["--goal", "below 5", "--sweep", "cull=0:9:0"], "FIRST:LAST:STEP"),
        (["--backtest", "2004"], "last but one"),
        (["--backtest", "2001"], "third row"),
    ],
)
def test_mistakes_are_caught_before_the_fit(words, capsys, monkeypatch, flags, message):
    monkeypatch.setattr(estimation, "fit", lambda *_, **__: pytest.fail("it went on to fit"))
    assert main([*words, *flags]) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    "flags",
    [
        "--sweep cull=0:9:1",
        "--probability 0.5",
        "--method if2 --chains 2",
        "--horizon 1000000000",
        "--devices 0",
        "--fit out/fit.nc",
    ],
)
def test_flags_that_do_not_go_together(words, flags):
    with pytest.raises(SystemExit, match="2"):
        parse([*words, *flags.split()])


def test_the_backtests_model_has_not_seen_the_data(words):
    spec = spec_of([*words, "--backtest", "2002"])
    assert spec.questions.origins == [2002, 2003]
    assert spec.backtest_model.process.start is None and spec.model.process.start is not None


def test_answers_and_a_report_that_outlives_a_failed_backtest(words, monkeypatch, capsys, tmp_path):
    def by_hand(model, data, *_, **__):
        herd = np.linspace(95.005, 104.995, 1000)
        return ssm.Fit.from_draws(model, data, params={"r": np.zeros(1000)}, final_state=herd)

    def failing(*_, **__):
        raise ssm.ModelError("No luck.")

    monkeypatch.setattr(estimation, "fit", by_hand)
    monkeypatch.setattr(estimation, "backtest", failing)
    monkeypatch.setattr(answers, "run_checks", lambda *_: Checks())
    monkeypatch.setattr(answers, "_FUTURE_DRAWS", 10_000)
    flags = "--scenario =1+1 cull=10,2 --sweep cull=0:10:2 --probability 0.8 --backtest 2002"
    assert main([*words, *flags.split(), "--goal", "below 90"]) == 1
    said = capsys.readouterr()
    assert "Error: The backtest failed. No luck." in said.err and "“=1+1”" in said.out

    goals = pd.read_csv("out/goals.csv", index_col="action")["probability"]
    assert goals.to_dict() == pytest.approx({"no action": 0, "'=1+1": 0.7})
    effects = pd.read_csv("out/scenarios.csv", index_col=["action", "time"])["difference"]
    assert effects["'=1+1"].to_dict() == pytest.approx({2005: -10, 2006: -12})
    np.testing.assert_allclose(pd.read_csv("out/sweep.csv")["probability"], [0, 0, 0.3, 0.7, 1, 1])
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert "of being below 90 at the end is 8." in page and "No luck." in page


@pytest.mark.slow
@pytest.mark.parametrize(
    ("goal", "verdict"),
    [("between 60 and 140", "A threshold rule is enough"), ("between 99 and 101", "No threshold")],
)
def test_a_threshold_rule_is_tried_when_no_level_is_enough(
    words, monkeypatch, capsys, tmp_path, goal, verdict
):
    def by_hand(model, data, *_, **__):
        growth = np.random.default_rng(0).uniform(0, 0.3, 1000)
        return ssm.Fit.from_draws(model, data, params={"r": growth}, final_state=np.full(1000, 100))

    monkeypatch.setattr(estimation, "fit", by_hand)
    monkeypatch.setattr(answers, "run_checks", lambda *_: Checks())
    monkeypatch.setattr(answers, "_FUTURE_DRAWS", 10_000)
    assert main([*words[:-1], "6", "--sweep", "cull=0:30:5", "--goal", goal]) == 0
    said = capsys.readouterr()
    assert verdict in said.out and "No candidate" not in said.err
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert "No cull that was tried" in page and verdict in page and "Threshold rules," in page


@pytest.mark.validate
@pytest.mark.filterwarnings("default::ssm_jax.ReliabilityWarning")
def test_cloning_and_a_backtest(tmp_path):
    flags = "--time t --count ricker_poisson_count --process ricker --error poisson --horizon 2"
    flags += " --method cloning --backtest 27"
    table = str(BUNDLED / "tutorial_series.csv")
    assert main(["forecast", table, *flags.split(), "--out", str(tmp_path)]) == 0
    summary = pd.read_csv(tmp_path / "summary.csv", index_col="parameter")
    assert summary.loc["b", "lower"] < summary.loc["b", "estimate"] < 0
    assert set(pd.read_csv(tmp_path / "backtest.csv")["origin"]) == {27, 28, 29}
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Maximum likelihood by “cloning”" in page and "In 3 past forecasts" in page
