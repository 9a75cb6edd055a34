"""Separate sites, fitted by the command in one call."""

import numpy as np
import pandas as pd
import pytest

import ssm_jax as ssm
from ssm_jax.cli import main


@pytest.mark.validate
@pytest.mark.filterwarnings("default::ssm_jax.ReliabilityWarning")
def test_sites_fitted_in_one_call_have_the_posteriors_that_they_have_alone(tmp_path):
    rng, lengths = np.random.default_rng(0), {"ash": (12, 8), "elm": (9, 4000), "oak": (15, 60)}
    counts = {k: rng.poisson(size * rng.lognormal(0, 0.3, n)) for k, (n, size) in lengths.items()}
    rows = pd.concat(pd.DataFrame({"s": k, "t": range(len(y)), "n": y}) for k, y in counts.items())
    rows.to_csv(tmp_path / "t.csv", index=False)
    line = f"forecast {tmp_path}/t.csv --time t --count n --site s --horizon 2 --out {tmp_path}"
    assert main([*line.split(), "--error", "poisson", "--backtest", "last 1"]) == 0
    assert (pd.read_csv(tmp_path / "series.csv")["ess"] > 400).all()
    scores = pd.read_csv(tmp_path / "backtest.csv")
    assert scores.groupby("site")["origin"].max().tolist() == [10, 7, 13]
    found = pd.read_csv(tmp_path / "summary.csv", index_col=["site", "parameter"])
    model = ssm.Model(ssm.models.Gompertz(), {"n": ssm.models.Poisson()})
    for site, own in rows.groupby("s"):
        alone, ours = ssm.fit(model, ssm.Data(own, "t"), key=1).summary(), found.loc[site]
        error = alone["sd"] * (1 / alone["ess"] + 1 / ours["ess"]) ** 0.5
        assert (abs(ours["mean"] - alone["mean"]) < 4 * error).all()
    assert main(["forecast", "--fit", f"{tmp_path}/fit.nc", "--out", f"{tmp_path}/again"]) == 0
