"""One device, four devices and two processes give the same answers."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.fitting.methods.diagnostics import effective_sample_size
from ssm_jax.numerics.mesh import to_host
from tests import oracles
from tests.cases import AR1, Census, Noisy, gaussian_series, series
from tests.filters.models import COUNTS, POISSON
from tests.scale import calls, launch, programs

pytestmark = [
    pytest.mark.validate,
    pytest.mark.parametrize("layout", ["four devices", "two processes"]),
]
PRIOR = (0.3, 0.4)
METHODS = {
    "hmc": (ssm.HMC(warmup=150, parameterisation="centred"), 4),
    "pmmh": (ssm.PMMH(num_particles=50, warmup=100), 4),
    "smc": ("smc", 2),
    "smc2": (ssm.SMC2(num_particles=30), 2),
}


def filters(devices):
    # Five sites of different lengths, which four devices cannot share equally.
    frames = [
        pd.DataFrame({"site": f"s{i}", "t": range(4 + i), "y": gaussian_series(4 + i, i)})
        for i in range(5)
    ]
    own, shared = ssm.param(dist.Normal(), sites="separate"), ssm.param(dist.Normal())
    sites = ssm.particle_filter(
        ssm.Model(AR1(a=own, c=shared), {"y": Noisy()}),
        ssm.Data(pd.concat(frames), "t", site="site"),
        params={"a": np.linspace(0, 0.5, 5), "c": 0.6},
        devices=devices,
        key=0,
    )
    runs = [
        ssm.particle_filter(POISSON, series(y=COUNTS), num_particles=4000, devices=devices, key=key)
        for key in range(30)
    ]
    return {
        "sites, likelihood": sites.log_likelihood,
        "sites, mean": sites.mean,
        "sites, particles": to_host(sites.state.particles),
        "one series": [[run.log_likelihood, run.mean[-1]] for run in runs],
    }


def fits(devices):
    model, found = ssm.Model(AR1(a=ssm.param(dist.Normal(*PRIOR))), {"y": Census()}), {}
    for name, (method, chains) in METHODS.items():
        options = {"draws": 400, "chains": chains, "devices": devices, "key": 0}
        fit = calls.quietly(ssm.fit, model, series(y=COUNTS), method, **options)
        found[f"{name}, draws"], found[f"{name}, states"] = fit.params["a"], fit.states
        if name.startswith("smc"):
            found[f"{name}, evidence"] = fit.log_evidence
        with programs.lowerings() as lowered:
            calls.quietly(ssm.fit, model, series(y=COUNTS[::-1]), method, **options)
        found[f"lowered again by {name}"] = np.array(lowered, str)
    return found | {"series, draws": calls.separately(0, devices=devices).params["a"]}


def projections(devices):
    forecast, parts = calls.forecast(0, devices=devices), calls.partition(0, devices=devices)
    streamed = calls.forecast(0, draws=20_011, keep=4000, devices=devices)
    return {
        "forecast, summary": forecast.to_numpy(float),
        "forecast, streamed": streamed.to_numpy(float),
        "scenarios, summary": calls.scenarios(0, devices=devices).summary().to_numpy(float),
        "partition, terms": parts.terms.to_numpy(),
        "partition, errors": parts.mcse.to_numpy(),
    }


def everything(devices):
    return filters(devices) | fits(devices) | projections(devices)


@pytest.fixture(scope="module")
def on(tmp_path_factory):
    @functools.cache
    def found(layout):
        return launch.run(f"{__name__}:everything", layout, tmp_path_factory.mktemp("run"))

    return found


@pytest.mark.parametrize(
    "work", ["sites", "series", "pmmh", "smc", "smc2", "forecast", "scenarios", "partition"]
)
def test_work_that_is_only_split_agrees_to_rounding(work, layout, on):
    names = [name for name in on("one device") if name.startswith(f"{work}, ")]
    assert names
    for name in names:
        np.testing.assert_allclose(on(layout)[name], on("one device")[name], 1e-8, 1e-10, False)


def test_a_shared_filter_agrees_within_monte_carlo_error(layout, on):
    log_likelihood, mean, _ = oracles.poisson(COUNTS)
    spread, alone = on(layout)["one series"], on("one device")["one series"]
    assert not np.allclose(spread, alone, rtol=1e-6)
    error = stats.sem(alone)
    for runs in (spread, alone):
        assert (abs(runs.mean(axis=0) - [log_likelihood, mean[-1]]) < 4.5 * error).all()


@functools.cache
def exact_posterior():
    grid = {"a": np.linspace(-1.5, 2.0, 71)}
    return oracles.posterior(oracles.poisson, COUNTS, grid, lambda a: stats.norm.logpdf(a, *PRIOR))


@pytest.mark.parametrize("method", ["hmc", "pmmh"])
def test_chains_agree_within_monte_carlo_error(method, layout, on):
    mean, sd = exact_posterior()[0].loc["a"]
    for where in (layout, "one device"):
        draws = on(where)[f"{method}, draws"]
        assert len(np.unique(draws[:, -1])) == len(draws)
        for moment, exact in ((draws, mean), ((draws - mean) ** 2, sd**2)):
            error = moment.std() / np.sqrt(effective_sample_size(moment, rank=False))
            assert abs(moment.mean() - exact) < 4.5 * error


@pytest.mark.parametrize("method", METHODS)
def test_a_second_fit_compiles_nothing(method, layout, on):
    assert on(layout)[f"lowered again by {method}"].tolist() == []
