import re

import numpy as np
import pandas as pd
import pytest

import ssm_jax as ssm
from ssm_jax.cli import main
from tests.cli.flags import spec_of
from tests.outside import shared_path

TABLE = """year,Count,cull,rain,se
2000,40.5,,1.0,4
2001,52,3,2.5,4
2002,47,,0.5,5
2004,61,2,3.0,6
2003,,,2.0,
2005,58,5,1.5,6
2006,,,4.0,
"""
OWN_MODEL = """
import jax.numpy as jnp
import ssm_jax as ssm
from ssm_jax import dist

class Walk(ssm.Process):
    sigma: ssm.Scalar
    def initial(self, u):
        return dist.LogNormal(4.0, 1.0)
    def step(self, x, u):
        return dist.LogNormal(jnp.log(x) + 0.01 * u["rain"], self.sigma)

model = ssm.Model(Walk(ssm.param(dist.HalfNormal(1))), {"Count": ssm.models.Poisson()})
"""


@pytest.fixture
def words(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "herd.csv").write_text(TABLE)
    (tmp_path / "own.py").write_text(OWN_MODEL)
    return lambda flags: ["forecast", "herd.csv", "--time", "year", *flags.split()]


def test_every_choice_is_made_and_noted(words):
    spec = spec_of(words("--count count --removals cull --driver rain --horizon 3"))
    assert spec.data.times[-1] == 2005
    assert spec.data["Count"][0] == 40
    np.testing.assert_array_equal(spec.inputs["cull"], 0)
    members = spec.inputs["rain"].members
    assert (members[:, 0] == 4).all()
    assert sorted(members[:, 1]) == sorted(spec.data["rain"])
    for said in ("last count is at 2005", "2 blank values of cull", "rounded", "resampled"):
        assert said in " ".join(spec.notes)


@pytest.mark.filterwarnings("ignore:Only 3 rows")
def test_later_rows_give_known_inputs_and_held_out_counts(words):
    spec = spec_of(words("--count Count --sd se --removals cull --until 2003 --horizon 2"))
    np.testing.assert_array_equal(spec.inputs["cull"], [2, 5])
    assert spec.held_out["Count"].to_dict() == {2004: 61, 2005: 58}
    assert spec.data["Count"][0] == 40.5


def test_priors_replace_the_defaults(words):
    flags = "--count Count --prior a=normal(0.1,0.02) --prior b=0 --prior size=Uniform(0,50)"
    space = spec_of(words(flags)).model.space
    priors = {entry.name: entry.prior for entry in space.entries}
    assert set(priors) == {"a", "sigma", "size"}
    assert (priors["a"].scale, priors["size"].high) == (0.02, 50)


def test_the_users_own_model(words):
    spec = spec_of(words("--model own.py:model --horizon 1"))
    assert spec.model.space.names == ("sigma",)
    np.testing.assert_array_equal(spec.inputs["rain"], [4])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--count cuont", "Did you mean 'Count'"),
        ("--count Count --driver se --method if2", "'se' is blank at year 2003"),
        ("--count Count --until soon", "--until takes a year"),
        ("--count Count --until 2030", "no row"),
        ("--count Count --prior a=Nrmal(0,1)", "Did you mean 'Normal'"),
        ("--count Count --prior a=Normal(0,-1)", "invalid scale"),
        ("--count Count --prior a=open('x')", "write a number"),
        ("--count Count --prior sigm=1", "Did you mean 'sigma'"),
        ("--count Count --driver rain --ensemble rain=herd.csv", "'rain' has no value for year"),
        ("--count Count --out herd.csv/out", "Cannot write to the folder"),
        ("--model own.py:modle", "Did you mean 'model'"),
        ("--count Count --prior sigma=Normal(0,1)", "cannot be negative"),
        ("--count Count --prior size=Uniform(9,1)", "from 9.0 to 1.0"),
        ("--count Count --driver count", "both --count and --driver"),
        ("--count Count --step 2", "not a whole number of steps"),
        ("--count Count --devices 999", "JAX sees"),
    ],
)
def test_mistakes_end_in_one_line_before_any_fit(words, capsys, flags, message):
    assert main(words(flags)) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("Error: ") and message in line


@pytest.mark.parametrize(
    ("rows", "flags", "message"),
    [
        ("2005,-3,1", "", "'n' is -3 at year 2005"),
        ("2005,0,1", "--error lognormal", "'n' is 0 at year 2005"),
        ("2005,9,-1", "--sd x", "'x' is -1 at year 2005"),
        ("2005,9,1", "--driver x", "'x' is 1 at every step"),
        ("2005,few,1", "--until 2004", "'n' has the text 'few' at year 2005"),
        ("2005,9,wet\n2006,,1", "--driver x", "'x' has the text 'wet' at year 2005"),
        ("2004,9,1", "", "2004 more than once.*pass --site"),
        ("20050000,9,1", "", r"mistyped time.* with --step\. "),
        ('2005,"1,234",1', "", r'line 7.*--decimal "\." if'),
        ("2005,9,1", "--count none", "nothing to fit: none holds no values"),
        (
            "2005,9,1",
            "--count small --error negbin",
            "fractions such as 0.3.*--error logn",
        ),
    ],
)
def test_bad_values_end_in_one_line(words, tmp_path, capsys, rows, flags, message):
    lines = [*(f"{year},9,1" for year in range(2000, 2005)), *rows.splitlines()]
    table = "year,n,x,none,small\n" + "".join(f"{line},,3e-1\n" for line in lines)
    (tmp_path / "herd.csv").write_text(table)
    assert main(words(flags if "--count" in flags else f"--count n {flags}")) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert re.match(f"Error: .*{message}", line) and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("jnp.log(x)", "jnp.log(x if x > 1 else 1)", "Walk.step uses Python's if"),
        ("jnp.log(x)", "jnp.zeros(2)", "must keep the shape"),
        ("jnp.log(x)", "jnp.lg(x)", "Walk.step failed on line 11"),
        ("model = ", "raise SystemExit(0)\nmodel = ", "own.py failed on line 13 with SystemExit"),
        ("model = ", "model = (", "own.py failed with SyntaxError.*line 13"),
    ],
)
def test_a_broken_model_ends_in_one_line(words, tmp_path, capsys, old, new, message):
    (tmp_path / "own.py").write_text(OWN_MODEL.replace(old, new))
    assert main(words("--model own.py:model")) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert re.search(message, line)


def test_a_single_count_and_negative_removals_warn(words, tmp_path):
    with pytest.warns(ssm.ReliabilityWarning, match="Only 1 row has a count"):
        assert len(spec_of(words("--count Count --until 2000")).data) == 1
    (tmp_path / "herd.csv").write_text(TABLE.replace("52,3", "52,-3"))
    with pytest.warns(ssm.DataWarning, match="cull is negative at year 2001"):
        spec_of(words("--count Count --removals cull"))


@pytest.mark.filterwarnings("ignore:Only 4 rows")
def test_future_inputs_are_found_by_time_when_the_process_skips_absent_rows(words, tmp_path):
    (tmp_path / "own.py").write_text(OWN_MODEL.replace("Scalar", "Scalar\n    fixed_step = False"))
    (tmp_path / "herd.csv").write_text(TABLE.replace("2003,,,2.0,\n", ""))
    spec = spec_of(words("--model own.py:model --until 2004 --horizon 2"))
    np.testing.assert_array_equal(spec.inputs["rain"], [1.5, 4])


def test_a_monthly_driver_is_resampled_from_the_same_months(words, tmp_path):
    months = pd.period_range("2019-11", "2023-05", freq="M")
    table = {"year": months, "n": 50, "rain": 100 * (months.year - 2000) + months.month}
    pd.DataFrame(table).to_csv(tmp_path / "herd.csv", index=False)
    members = spec_of(words("--count n --driver rain --horizon 14")).inputs["rain"].members
    assert (members % 100 == (5 + np.arange(14)) % 12 + 1).all()
    assert sorted(members[:, 0]) == [2006, 2106, 2206]


def assert_complete(out, times):
    summary = pd.read_csv(out / "summary.csv")
    assert (summary["r_hat"] < 1.01).all() and (summary["ess"] > 400).all()
    future, parts = pd.read_csv(out / "forecast.csv"), pd.read_csv(out / "partition.csv")
    assert future.columns.tolist() == ["time", "mean", "sd", "q025", "q50", "q975"]
    assert parts.columns.tolist() == ["time", "term", "variance", "share", "mcse"]
    assert future["time"].tolist() == list(times) and len(parts) == 15 * len(times)
    np.testing.assert_allclose(parts.groupby("time")["share"].sum(), 1)
    np.testing.assert_allclose(ssm.load(out / "fit.nc").summary()["mean"], summary["mean"])
    assert (out / "forecast.png").read_bytes().startswith(b"\x89PNG")
    assert "was skipped" not in (out / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_demo(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    assert_complete(tmp_path, range(1935, 1945))
    assert "sunspots" in capsys.readouterr().out


@pytest.mark.validate
def test_bison(tmp_path):
    flags = (
        "--time year --count count_mean --process gompertz --error negbin --removals "
        "winter_removal --driver jan_precip_in --until 2010 --horizon 7 --seed 0"
    )
    ensemble = f"jan_precip_in={shared_path('data/bison_gcm_jan_precip_in.csv')}"
    table = str(shared_path("data/bison.csv"))
    assert (
        main(["forecast", table, *flags.split(), "--ensemble", ensemble, "--out", str(tmp_path)])
        == 0
    )
    assert_complete(tmp_path, range(2011, 2018))
