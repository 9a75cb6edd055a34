"""A batch of series is diagnosed once, and its doubts are those of any other fit."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.fitting.many import series
from ssm_jax.samplers import convergence
from ssm_jax.storage.draws import Sample
from tests import cases


def test_the_table_by_site_is_that_of_the_whole():
    rng = np.random.default_rng(0)
    params = {"b": rng.normal(size=(2, 50, 3, 2)), "a": np.ones((2, 50, 3))}
    states = {"x": rng.normal(size=(2, 50, 3, 4)), "n": rng.poisson(3, (2, 50, 3, 4, 2))}
    states["n"][:, :, 1] = 7
    whole = convergence._monitored(SimpleNamespace(num_sites=3), params, states)
    assert len(whole) == 6 + 3 + 3 + 4
    pd.testing.assert_frame_equal(convergence.SiteDiagnostics.of(params, states).table(), whole)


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

    monkeypatch.setattr(series._Batch, "run", stuck_at_the_second_site)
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
