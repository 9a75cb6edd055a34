"""`ssm.Analysis`, `ssm.report` and `ssm.load` give in Python what the command gives."""

import shlex
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import ssm_jax as ssm
from ssm_jax import dist, models
from ssm_jax.cli import main
from ssm_jax.errors import Message
from ssm_jax.specification import separate_fits
from ssm_jax.specification.site_messages import grouped
from tests import cases
from tests.cli.flags import spec_of

HERD = pd.DataFrame(
    {
        "year": range(2000, 2012),
        "n": [np.nan, 52.5, 47, 55, 61, 58, 66, 60, 71, 69, 75, np.nan],
        "cull": [0, 3, np.nan, 0, 2, 5, 0, 1, 0, 4, 2, 6],
        "rain": [1, 2.5, 0.5, np.nan, 3, 1.5, 4, 2, 1, 3, 2, 1],
    }
)
OPTIONS = {"time": "year", "count": "n", "removals": "cull", "driver": "rain", "horizon": 3}
OPTIONS |= {"fill": {"rain": "linear"}, "prior": {"b": 0}}
FLAGS = "--time year --count n --removals cull --driver rain --horizon 3 --fill rain=linear "
FLAGS += "--prior b=0"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    HERD.to_csv("herd.csv", index=False)


def sites(**counts):
    return pd.concat(pd.DataFrame({"s": s, "t": range(len(y)), "n": y}) for s, y in counts.items())


@pytest.mark.parametrize(
    "table",
    ["herd.csv", HERD, HERD.set_index("year"), pl.from_dict(HERD.to_dict("list"), strict=False)],
    ids=["file", "pandas", "index", "polars"],
)
def test_any_table_gives_the_commands_rows_model_and_inputs(table):
    found, typed = ssm.Analysis(table, **OPTIONS), spec_of(["forecast", "herd.csv", *FLAGS.split()])
    pd.testing.assert_frame_equal(found.data.to_frame(), typed.data.to_frame())
    assert found.data["n"][0] == 52 and found.data["rain"][2] == 1.75
    assert found.notes == typed.notes and found.inputs["cull"].tolist() == [6, 0, 0]
    values = dict.fromkeys(typed.model.space.names, 0.2)
    assert found.model.space.log_prior(values) == typed.model.space.log_prior(values)


@pytest.mark.parametrize(
    ("change", "error", "said"),
    [
        ({"proces": "ricker"}, TypeError, "Did you mean 'process'"),
        ({"impute": True}, TypeError, "no option 'impute'"),
        ({"process": "riker"}, ValueError, 'process="riker" is unknown. Did you mean'),
        ({"pool": True}, ValueError, "pool= goes with site="),
        ({"decimal": ","}, ValueError, "decimal= is for reading a file"),
        ({"horizon": 0}, ValueError, "horizon must be a whole number"),
        ({"until": 2030}, ssm.DataError, "until=: 2030 is no row"),
        ({"where": {"cull": 9}}, ssm.DataError, "where=: no row has cull '9'"),
        ({"scenarios": {"a": {"cull": [1, 2]}}}, ssm.DataError, "one value or 3"),
    ],
)
def test_mistakes_are_named_in_pythons_terms(change, error, said):
    with pytest.raises(error, match=said):
        ssm.Analysis(HERD, **OPTIONS | change)


def test_separate_sites_are_one_model_if_they_can_be():
    table = sites(a=[5, 7, 6, 9, 8], b=[500, 700, 650, 900, 800, 750])
    found = ssm.Analysis(table, time="t", count="n", site="s")
    assert found.model.sites == "separate" and found.data.lengths == (5, 6)
    starts = found.model.own.parts[0].start.loc
    np.testing.assert_allclose(starts, np.log([5, 500]))
    mixed = ssm.Analysis(table.assign(n=table["n"] / 10), time="t", count="n", site="s")
    with pytest.raises(ssm.ModelError, match="differ in structure"):
        _ = mixed.model


def test_a_learned_prior_keeps_a_site_apart_from_the_others():
    plain = ssm.Model(models.Exponential(), {"n": models.Poisson()})
    learned = plain.with_learned_shares({"r": np.full(24, 1 / 24)})
    assert separate_fits.structure_of(plain) == separate_fits.structure_of(plain)
    assert separate_fits.one_model({"a": learned, "b": learned}, None) is None


def test_messages_are_grouped_by_their_fields_and_not_their_words():
    def few(text, column="n"):
        return ssm.DataWarning(Message(text, kind="few counts", column=column))

    said = {"a": ["All.", few("Two.")], "b": ["All.", few("A mere three.")], "c": ["All."]}
    everywhere, some = grouped(said, "lake")
    assert (everywhere, some) == ("All.", "lake a: Two. Likewise at b.")
    warning = ssm.DataWarning(some)
    assert (warning.kind, warning.column, warning.sites) == ("few counts", "n", ("a", "b"))
    assert len(grouped({"a": [few("Two.", "ice")], "b": [few("Two.", "sun")]}, "lake")) == 2


@pytest.mark.slow
def test_a_run_gives_the_commands_results_and_its_fit_opens_with_its_model():
    line = f"forecast herd.csv {FLAGS} --goal 'below 90' --scenario more cull=5 --devices 1"
    assert main(shlex.split(line)) == 0
    asked = {"goals": ssm.Goal(below=90), "scenarios": {"more": {"cull": 5}}}
    found = ssm.Analysis(HERD, **OPTIONS, **asked).run(progress=False)
    assert {file.stem for file in Path("out").glob("*.csv")} == found.tables.keys()
    for name, table in found.tables.items():
        written = pd.read_csv(f"out/{name}.csv").select_dtypes("float")
        np.testing.assert_allclose(table[written.columns], written, rtol=1e-9, atol=1e-12)
    loaded = ssm.load("out/fit.nc")
    assert isinstance(loaded.model.process, models.Gompertz)
    again = ssm.report(loaded, "again.html", table=HERD, horizon=3)
    pd.testing.assert_frame_equal(again.tables["forecast"], found.tables["forecast"])
    assert Path("again.html").read_text("utf-8") == again.html


@pytest.mark.slow
def test_sites_of_unlike_models_open_together_and_one_by_one():
    table = sites(a=[50, 70, 60, 90, 80, 85], b=[0.5, 0.7, 0.65, 0.9, 0.8])
    options = {"time": "t", "count": "n", "site": "s", "process": "exponential", "horizon": 2}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ssm.ReliabilityWarning)
        found = ssm.Analysis(table, **options).run("out", progress=False)
    whole = ssm.load("out/fit.nc")
    assert whole.model is None and whole.by_series()["rows"].tolist() == [6, 5]
    with pytest.raises(ssm.ModelError, match="site="):
        ssm.forecast(whole, horizon=1, key=0)
    for site, error in {"a": models.NegativeBinomial, "b": models.LogNormal}.items():
        one = ssm.load("out/fit.nc", site=site)
        assert isinstance(one.model.observations["n"], error)
        expected = found.tables["summary"].query("site == @site")["mean"]
        np.testing.assert_allclose(one.summary()["mean"], expected)


@pytest.mark.slow
def test_a_report_of_a_fit_from_python_takes_its_inputs_and_refuses_a_leaky_backtest():
    def step(self, x, u):
        return dist.Normal(x + self.a * u["rain"], 0.1)

    model = cases.written(step=step)
    data = ssm.Data({"t": range(6), "y": [1, 2, 1, 3, 2, 2], "rain": [0, 1, 0, 1, 0, 1]}, "t")
    fit = ssm.Fit.from_draws(model, data, final_state=np.linspace(0.9, 1.1, 500))
    found = ssm.report(fit, horizon=2, inputs={"rain": [2, 4]})
    means = found.tables["forecast"]["mean"]
    np.testing.assert_allclose(means, 1 + np.cumsum([2, 4]) * model.process.a, atol=0.01)
    assert "the middle forecast" in Path("report.html").read_text("utf-8")
    assert "resampled from its history" in " ".join(ssm.report(fit, None, horizon=2).notes)
    with pytest.raises(ssm.ModelError, match="needs the model as it was written"):
        ssm.report(fit, backtest=3)
