"""The default priors: plausible paths, and the release's own numbers when those are asked for."""

import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import ssm_jax as ssm
from ssm_jax import models
from ssm_jax.models.populations.priors import SplitNormal
from ssm_jax.storage.migrations import with_wide_priors
from tests.cases import series
from tests.models.helpers import assert_mean

DATA = ssm.Data(
    {
        "year": np.arange(2001, 2009),
        "n": [np.nan, 12, 15, 21, 19, 30, 41, 38],
        "rain": [3, 1, 4, 1, 5, 9, 2, 6],
        "cull": [0, 1, 0, 2, 0, 3, 1, 0],
    },
    time="year",
)
# Release 1bdaa19 saved this, with the log prior of its first draw among its notes.
RELEASED = Path(__file__).parents[1] / "storage" / "gompertz_1bdaa19.nc"
EVERYTHING = {"drivers": ["rain"], "interactions": ["rain"], "removals": "cull", "lags": 2}


def counts_of(process):
    return jnp.sum if isinstance(process, models.Deer) else None


def counted(process):
    return ssm.Model(process, {"n": models.NegativeBinomial(of=counts_of(process))})


def test_the_split_normal_draws_from_its_density():
    law = SplitNormal(-0.1, 0.4, 0.05)
    grid = np.linspace(-4, 1, 50_001)
    density = np.exp(law.log_prob(grid))
    moments = [integrate.trapezoid(grid**power * density, grid) for power in range(3)]
    assert moments == pytest.approx(np.r_[1, law.mean, law.variance + law.mean**2], rel=1e-6)
    draws = np.asarray(law.sample(jax.random.key(0), (50_000,)))
    assert_mean(np.c_[draws, draws**2, draws > -0.1], [*moments[1:], 1 / 9])


@pytest.mark.validate
@pytest.mark.parametrize(
    "process",
    [
        models.Exponential(),
        models.Gompertz(lags=2, drivers=["rain"]),
        models.Gompertz(initial="stationary"),
        models.Gompertz(),
        models.Ricker(),
        models.Ricker(form="rK"),
        models.BevertonHolt(),
        models.ThetaLogistic(),
        models.Trend(),
        models.Deer(),
    ],
    ids=lambda process: type(process).__name__,
)
def test_prior_paths_stay_within_a_thousandfold_of_the_counts(process):
    rng = np.random.default_rng(0)
    data = series(n=rng.poisson(100 * rng.lognormal(0, 0.3, 11)), rain=rng.normal(size=11))
    model = ssm.Model(process, {"n": models.LogNormal(0.1, of=counts_of(process))})
    model = model.with_defaults(data)
    states = ssm.simulate(model, data, draws=4000, key=0).states
    last = np.asarray(model.process.quantity(states))[:, -1]
    assert np.mean(last < 1e5) > 0.98
    assert np.mean(last > 0.1) > 0.95


@pytest.mark.parametrize(
    ("kind", "options", "released"),
    [
        (models.Gompertz, EVERYTHING | {"standardise": False}, -69.89911447),
        (models.Gompertz, {"initial": "stationary"}, -4.70911146),
        (models.Ricker, {"drivers": ["rain"], "autocorrelated": True}, -41.76516656),
        (models.Exponential, {"noise": "moments"}, -7.02736224),
        (models.ThetaLogistic, {}, -13.06776702),
        (models.Deer, {}, -4.14517206),
    ],
)
def test_the_wide_priors_are_those_of_the_release(kind, options, released):
    space = with_wide_priors(counted(kind(**options)), DATA).with_defaults(DATA).space
    assert space.names == counted(kind(**options)).with_defaults(DATA).space.names
    values = {name: 0.3 + 0.05 * number for number, name in enumerate(space.names)}
    values |= {"b": -0.3} if "initial" in options else {}
    assert jax.jit(lambda: space.log_prior(values))() == pytest.approx(released)


def test_a_saved_fit_keeps_its_priors_however_it_is_saved_again(tmp_path):
    def log_prior(fit):
        return fit.model.space.log_prior({k: v[0, 0] for k, v in fit.params.items()})

    model = counted(models.Gompertz(drivers=["rain"]))
    old = ssm.load(RELEASED, model)
    old.save(tmp_path / "with.nc")
    ssm.load(RELEASED).save(tmp_path / "without.nc")
    for fit in (old, *(ssm.load(tmp_path / name, model) for name in ("with.nc", "without.nc"))):
        assert log_prior(fit) == pytest.approx(old.notes["log_prior"])
    new = dataclasses.replace(old, model=model.with_defaults(old.data), wide_defaults=False)
    new.save(tmp_path / "new.nc")
    assert log_prior(ssm.load(tmp_path / "new.nc", model)) == log_prior(new) != log_prior(old)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [models.Gompertz, models.Trend])
def test_blank_rows_before_the_first_count_change_nothing(kind):
    counts, rain = [30.0, 42, np.nan, 55, 38], [1.0, 3, 2, 6, 4]
    results = []
    for blanks in (0, 6):
        data = series(n=[np.nan] * blanks + counts, rain=[50] * blanks + rain)
        model = ssm.Model(kind(drivers=["rain"]), {"n": models.LogNormal(0.2)}).with_defaults(data)
        params = model.space.sample(jax.random.key(0))
        results.append(ssm.kalman_filter(model, data, params=params, method="extended"))
    assert results[0].log_likelihood == pytest.approx(results[1].log_likelihood)


def test_a_start_that_cannot_wait_for_the_first_count_says_so():
    with pytest.warns(ssm.DataWarning, match="applies to year 2001, 1 row"):
        counted(models.Exponential(sigma=0)).with_defaults(DATA)
