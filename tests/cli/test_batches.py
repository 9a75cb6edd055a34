"""Separate sites, fitted by the command in one call."""

from argparse import Namespace

import numpy as np
import pandas as pd
import pytest

import ssm_jax as ssm
from ssm_jax.cli import main
from ssm_jax.cli.many import batches


@pytest.mark.parametrize("is_learned", [False, True])
def test_a_learned_prior_keeps_a_site_out_of_a_batch(is_learned, monkeypatch):
    model = ssm.Model(ssm.models.Exponential(), {"n": ssm.models.Poisson()})
    model = model.with_learned_shares({"r": np.full(24, 1 / 24)} if is_learned else None)
    jobs = [Namespace(flags=Namespace(method=None, only=n), model=model, saved=None) for n in "ab"]
    monkeypatch.setattr(batches, "_outline", lambda _: 0)
    monkeypatch.setattr(batches, "_engine_takes", lambda _: True)
    monkeypatch.setattr(batches, "_together", lambda *_: dict.fromkeys("ab", "batched"))
    found = [fit for _, fit in batches.with_fits(jobs, None)]
    assert found == [None if is_learned else "batched"] * 2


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
