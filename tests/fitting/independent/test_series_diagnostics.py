"""A batch of series is diagnosed once, and its doubts are those of any other fit."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.core import labels
from ssm_jax.fitting.independent import batched_chains, empirical_bayes
from ssm_jax.fitting.methods import convergence, diagnostics
from ssm_jax.numerics import trees
from ssm_jax.storage.draws import Sample
from tests import cases


def test_the_table_by_site_is_that_of_the_whole():
    rng = np.random.default_rng(0)
    params = {"b": rng.normal(size=(2, 50, 3, 2)), "a": np.ones((2, 50, 3))}
    states = {"x": rng.normal(size=(2, 50, 3, 4)), "n": rng.poisson(3, (2, 50, 3, 4, 2))}
    states["n"][:, :, 1] = 7
    table = convergence.SiteDiagnostics.of(params, states).table()
    assert len(table) == 6 + 3 + 3 + 4
    last = labels.components(trees.take(states, np.s_[:, :, :, -1]), "state", 2)
    named = labels.named_draws(params, (), None) | {f"the final {k}": v for k, v in last.items()}
    for name, row in table.drop(["a[0]", "a[1]", "a[2]"]).iterrows():
        np.testing.assert_allclose(row, diagnostics.diagnose(named[name]))
    assert table.loc["a[1]"].tolist() == [0, np.inf] and "the final n[1, 0]" not in table.index
    whole = convergence._monitored(SimpleNamespace(num_sites=3), params, states)
    pd.testing.assert_frame_equal(table, whole)


def test_each_run_is_diagnosed_once_and_the_doubts_follow_the_last(monkeypatch):
    rng, diagnose, diagnosed = np.random.default_rng(0), convergence.diagnose, []

    def stuck_at_the_second_site(batch, *_):
        a = rng.normal(size=(4, 500, len(batch.sites)))
        a[0] += (batch.sites == 1) * 3 / batch.thinning**0.5
        return Sample(
            {"a": a}, rng.normal(size=(*a.shape, 2)), {}, {"warmup": 0, "diverged": [], "stuck": []}
        )

    def counting(draws):
        diagnosed.append(draws[0, 0].size)
        return diagnose(draws)

    monkeypatch.setattr(batched_chains._Batch, "run", stuck_at_the_second_site)
    monkeypatch.setattr(convergence, "diagnose", counting)
    process = cases.AR1(a=ssm.param(dist.Normal(0, 1)))
    model = ssm.Model(process, {"y": cases.Census()}, sites="separate")
    data = ssm.Data({"site": [*"aabbcc"], "t": [1, 2] * 3, "y": range(6)}, "t", site="site")
    with pytest.warns(ssm.ReliabilityWarning):
        fit = ssm.fit(model, data, "hmc", progress=False, key=0)
    # A parameter and a final state, for three sites and then twice for one.
    assert sum(diagnosed) == 2 * (3 + 1 + 1)
    afresh = convergence.doubts(fit.problem().model, fit.params, fit.states)
    assert afresh and list(fit.doubts[1:]) == afresh


def test_a_sample_that_its_method_has_judged_is_not_diagnosed(monkeypatch):
    monkeypatch.delattr(convergence, "diagnose")
    sample = Sample({"a": np.ones((2, 9))}, np.ones((2, 9, 3)), doubts=("Own.",), is_judged=True)
    assert convergence.doubts_of(None, sample) == ("Own.",)


def batch(sites):
    rng, names = np.random.default_rng(0), [f"s{site}" for site in range(sites)]
    process = cases.AR1(a=ssm.param(dist.Normal(np.zeros(2), 1)), c=ssm.param(dist.Normal(0, 1)))
    params = {"a": rng.normal(size=(4, 500, sites, 2)), "c": rng.normal(size=(4, 500, sites))}
    return ssm.Fit(
        model=ssm.Model(process, {"y": cases.Noisy()}, sites="separate"),
        data=ssm.Data({"site": names, "t": 1, "y": 0}, "t", site="site"),
        params=params,
        states=None,
        final_state=params["c"],
        method="external",
        by_site=("a", "c"),
        settings={"effective_draws": [50.0] + [5000.0] * (sites - 1)},
    )


def test_the_summary_of_a_batch_has_each_numbers_own_statistics():
    fit = batch(70)
    table, draws = fit.summary(), fit.params["a"][:, :, 68, 1]
    moments = draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.025, 0.5, 0.975])
    expected = *moments, *diagnostics.diagnose(draws), diagnostics.tail_effective_size(draws)
    np.testing.assert_allclose(table.loc["a[s68][1]"], expected)
    assert table.index[table["ess"] == 50].tolist() == ["a[s0][0]", "a[s0][1]", "c[s0]"]


def test_each_chain_of_each_series_is_resampled_by_its_own_weights():
    rng = np.random.default_rng(0)
    weights = rng.exponential(size=(2, 40, 3)) * (rng.random((2, 40, 3)) < 0.7)
    index = empirical_bayes._resampled(rng, weights)
    for chain, site in np.ndindex(2, 3):
        copies = np.bincount(index[chain, :, site] - 40 * chain, minlength=40)
        own = weights[chain, :, site]
        assert (abs(copies - 40 * own / own.sum()) < 1).all()
