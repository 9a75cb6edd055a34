"""A second try may not hide what the first found."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.fitting.independent import batched_chains
from ssm_jax.fitting.methods.chains import replace_outliers
from ssm_jax.storage.draws import Sample
from tests import cases


def test_a_low_but_wide_mode_is_not_rescued_and_a_lost_chain_is():
    density, volume = jnp.array([0.0, -80, -200, -jnp.inf]), jnp.array([0.0, 78, -5, 300])
    chains, is_kept = replace_outliers(jnp.arange(4), density, 20, volume)
    assert is_kept.tolist() == [True, True, False, False] and chains.tolist() == [0, 1, 0, 1]


def test_a_series_keeps_a_mode_that_its_rerun_misses(monkeypatch):
    """Both series' first chains disagree. The rerun finds both modes of only the second."""
    rng, centres = np.random.default_rng(0), np.array([4.0, 4, 4, -4])[:, None, None]

    def run(batch, problem, draws, chains, key, context):
        theta = rng.normal(size=(chains, draws, len(batch.sites)))
        if batch.thinning == 1:
            theta += centres
        else:
            theta += np.where(batch.sites == 0, 4, rng.choice([-4, 4], theta.shape))
        return Sample(
            {"a": theta}, theta[..., None].copy(), {}, {"warmup": 1, "diverged": [], "stuck": []}
        )

    monkeypatch.setattr(batched_chains._Batch, "run", run)
    model = ssm.Model(cases.AR1(ssm.param(dist.Normal())), {"y": cases.Noisy()}, sites="separate")
    data = ssm.Data({"t": 1, "y": [0, 1], "site": ["fen", "moor"]}, "t", site="site")
    with pytest.warns(ssm.ReliabilityWarning) as said:
        fit = ssm.fit(model, data, "hmc", progress=False, key=0)
    assert "1 of the 2 series" in str(said[0].message) and ": fen." in str(said[0].message)
    assert np.mean(fit.params["a"][..., 0] < 0) == 0.25


class Mirrored(ssm.Process):
    theta: ssm.Scalar

    def initial(self, u):
        return self.step({"unseen": 0.0}, u)

    def step(self, x, u):
        unseen = dist.Normal(0.2 * jnp.sin(x["unseen"]), jnp.exp(-self.theta))
        return {"abundance": dist.Normal(jnp.abs(self.theta), 0.2), "unseen": unseen}


@pytest.mark.validate
def test_hmc_keeps_two_modes_of_very_different_width():
    y = np.random.default_rng(1).normal(1.2, 0.3, 40)
    model = ssm.Model(Mirrored(ssm.param(dist.Normal(0, 2))), {"y": ssm.models.Normal(0.25)})
    with warnings.catch_warnings(action="ignore"):
        fit = ssm.fit(model, cases.series(y=y), "hmc", draws=200, progress=False, key=0)
    assert 0 < np.mean(fit.params["theta"] > 0) < 1
    assert "several modes" in " ".join(fit.doubts)
