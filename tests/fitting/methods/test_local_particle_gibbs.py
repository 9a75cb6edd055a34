"""`ssm.PGAS` with Particle-MALA and Particle-mGRAD."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.models.populations.multiplicative import LogNormal
from tests import oracles
from tests.cases import AR1, Census, Noisy, series
from tests.filters.models import COUNTS, Y, written
from tests.outside import assert_agrees

DRIFT = ssm.param(dist.Normal(0.3, 0.5))


def fitted(model, data, **options):
    return ssm.fit(model, data, ssm.PGAS(**options), progress=False, key=0)


@pytest.mark.validate
def test_sites_of_unequal_length_agree_with_quadrature():
    y, grid = [COUNTS, COUNTS[4:7]], np.linspace(-1.5, 2, 36)
    frame = pd.DataFrame({"t": [*range(8), 0, 1, 2], "s": [*"aaaaaaaabbb"], "y": np.hstack(y)})
    each = np.array([np.r_[oracles.poisson(y[0], a)] for a in grid])
    weights = np.exp(each[:, 0] + [oracles.poisson(y[1], a)[0] for a in grid]) * stats.norm.pdf(
        grid, 0.3, 0.5
    )
    means, sds = np.c_[grid, each[:, 1:9]], np.c_[0 * grid, each[:, 9:]]
    mean, square = (np.average(x, 0, weights) for x in (means, means**2 + sds**2))
    exact = pd.DataFrame({"mean": mean, "sd": np.sqrt(square - mean**2)}, ["a", *"01234567"])
    model = ssm.Model(AR1(a=DRIFT), {"y": Census()})
    fit = fitted(model, ssm.Data(frame, "t", site="s"), proposal="mala")
    assert_agrees({**fit.params, **{str(t): fit.states[:, :, 0, t] for t in range(8)}}, exact)


class Many(AR1):
    def initial(self, u):
        return dist.Normal(jnp.ones(20), 0.8)


@pytest.mark.slow
def test_a_large_state_sticks_until_the_suggested_proposal_is_taken():
    y = 1 + np.random.default_rng(0).normal(size=(4, 20))
    model, data = ssm.Model(Many(), {"y": Noisy()}), ssm.Data.from_arrays({"y": y})
    with pytest.warns(ssm.ReliabilityWarning) as caught:
        ssm.fit(model, data, ssm.PGAS(4, warmup=100), draws=50, progress=False, key=0)
    assert any('PGAS(proposal="mgrad") for a large state' in str(w.message) for w in caught)
    fit = ssm.fit(model, data, ssm.PGAS(proposal="mgrad"), draws=4000, progress=False, key=0)
    assert 0.35 < fit.settings["renewal_rate"] < 0.5
    mean, sd = np.transpose([oracles.gaussian(column)[1:] for column in y.T], (1, 2, 0))
    exact = pd.DataFrame({"mean": mean.ravel(), "sd": sd.ravel()}, list(map(str, range(80))))
    draws = np.reshape(fit.states, (*fit.states.shape[:2], -1))
    assert_agrees({str(n): draws[..., n] for n in range(80)}, exact)


@pytest.mark.validate
def test_extinction_gets_its_share_though_no_local_move_leads_there():
    model = written(
        lambda x, u: LogNormal(jnp.maximum(x - 1, 0), 0.3),
        lambda x, u: dist.Normal(x, 1.0),
        lambda u: dist.LogNormal(0.0, 0.5),
    )
    fit = fitted(model, series(y=[1.0, np.nan]), proposal="mgrad")
    x = np.linspace(0.0005, 8, 8000)
    mass = stats.lognorm.pdf(x, 0.5) * stats.norm.pdf(1, x)
    share = mass[x <= 1].sum() / mass.sum()
    exact = pd.DataFrame({"mean": share, "sd": np.sqrt(share * (1 - share))}, ["extinct"])
    assert_agrees({"extinct": 1.0 * (fit.states[..., 1] == 0)}, exact)
    assert np.ptp((fit.states[..., 1] == 0).mean(axis=1)) < 0.2


@pytest.mark.validate
def test_independent_series_are_tuned_apart():
    frame = pd.DataFrame({"t": [*range(8)] * 2, "s": [*"a" * 8, *"b" * 8], "y": [*Y, *-Y]})
    drift = ssm.param(dist.Normal(0.3, 0.5), sites="separate")
    fit = fitted(
        ssm.Model(AR1(a=drift), {"y": Noisy()}), ssm.Data(frame, "t", site="s"), proposal="mgrad"
    )
    for site, y in enumerate([Y, -Y]):
        grid, prior = {"a": np.linspace(-2.2, 2.8, 81)}, lambda a: stats.norm.logpdf(a, 0.3, 0.5)
        exact = oracles.posterior(oracles.gaussian, y, grid, prior)[0].loc[["a"]]
        assert_agrees({"a": fit.params["a"][..., site]}, exact)


def test_a_proposal_that_does_not_suit_the_steps_is_refused():
    model = written(lambda x, u: dist.StudentT(3.0, x, 1.0))
    with pytest.raises(ssm.ModelError, match=r'StudentT, .*not normal.*proposal="mgrad"'):
        fitted(model, series(y=Y), proposal="mgrad")
    with pytest.raises(ValueError, match=r'"mgrad".*"mala".*not \'MALA\''):
        ssm.PGAS(proposal="MALA")
