"""Every Bayesian method on 500 data sets from the prior. `pytest -s` prints the manual's rows."""

import collections

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.samplers.gradient.target import Target
from ssm_jax.storage.draws import pooled
from tests import cases
from tests.fitting.methods.forcing import fall_short
from tests.fitting.methods.ranks import coverage, uniform_ranks, uniformity

SETS, ROWS, HORIZON, BLANK = 500, 8, 3, 2
# With 11 samplers and 9 checks of each, right code fails by chance less than once in a hundred.
FALSE_ALARM = 1e-4
LEVELS = (0.5, 0.8, 0.95)
BATCHED = {
    "hmc": ssm.HMC(warmup=150),
    "hmc, centred": ssm.HMC(warmup=150, parameterisation="centred"),
    "hmc, Kalman": ssm.HMC(parameterisation="marginal"),
    "pmmh": ssm.PMMH(num_particles=16, warmup=200),
    "correlated_pmmh": ssm.CorrelatedPMMH(num_particles=8, warmup=200),
    "pgas": ssm.PGAS(num_particles=8, warmup=150),
}
ONE_AT_A_TIME = {
    "smc": "smc",
    "smc2": ssm.SMC2(num_particles=16),
    "importance": "importance",
    "auto": "auto",
}

# The runs are short, and all but 20 of their draws are dropped.
pytestmark = pytest.mark.filterwarnings("ignore::ssm_jax.ReliabilityWarning")


def simulated(gaussian):
    """Truths and data, by NumPy alone. The counts are small, so their posteriors are skewed."""
    rng = np.random.default_rng(0)
    a, sigma, x = rng.normal(0.3, 0.3, SETS), rng.gamma(4, 1 / 8, SETS), [rng.normal(1, 0.8, SETS)]
    for _ in range(ROWS + HORIZON - 1):
        x.append(rng.normal(a + 0.7 * x[-1], sigma))
    x = np.transpose(x)
    y = rng.normal(x, 0.6) if gaussian else rng.poisson(np.exp(x)).astype(float)
    y[:, BLANK] = np.nan
    return {"a": a, "sigma": sigma, "x": x[:, :ROWS], "future": x[:, -1]}, y[:, :ROWS]


def model_of(gaussian, **options):
    process = cases.AR1(a=ssm.param(dist.Normal(0.3, 0.3)), sigma=ssm.param(dist.Gamma(4.0, 8.0)))
    return ssm.Model(process, {"y": cases.Noisy() if gaussian else cases.Census()}, **options)


def draws_of(fit, key):
    future = ssm.forecast(fit, horizon=HORIZON, draws=500, progress=False, key=key).draws
    return pooled(fit.params | {"x": fit.states}) | {"future": np.asarray(future)[..., -1]}


def fit_together(method, y, gaussian):
    site, time = np.divmod(np.arange(y.size), ROWS)
    data = ssm.Data(pd.DataFrame({"site": site, "t": time, "y": y.ravel()}), "t", site="site")
    model = model_of(gaussian, sites="separate")
    fit = ssm.fit(model, data, method, draws=250, chains=2, progress=False, key=0)
    # A forecast ends with the total of the sites.
    return {name: draws.swapaxes(0, 1)[:SETS] for name, draws in draws_of(fit, 1).items()}


def fit_in_turn(method, y):
    model, sizes = model_of(False), {"draws": 250, "chains": 2, "progress": False}
    each, methods = [], collections.Counter()
    for number, own in enumerate(y):
        fit = ssm.fit(model, cases.series(y=own), method, **sizes, key=number)
        each.append(draws_of(fit, SETS + number))
        methods[fit.method] += 1
    print(dict(methods))
    assert method != "auto" or min(methods["importance"], methods["hmc"]) > SETS / 20
    return jax.tree.map(lambda *parts: np.stack(parts), *each)


def p_values(truth, draws, y, gaussian):
    def quantities(values, y):
        x = values["x"]
        terms = stats.norm.logpdf(y, x, 0.6) if gaussian else y * x - np.exp(x)
        # A sampler that ignored the data would pass on all the others.
        states = {"blank row": x[..., BLANK], "last row": x[..., -1], "fit": np.nansum(terms, -1)}
        return {"a": values["a"], "sigma": values["sigma"], **states, "forecast": values["future"]}

    true, drawn = quantities(truth, y), quantities(draws, y[:, None])
    return {name: uniformity(uniform_ranks(true[name], drawn[name])) for name in true}


def show(name, found, covered):
    cells = [f"{p:.2g}" for p in found.values()] + [f"{share:.1%}" for share in covered]
    print(f"\n| {name} | {' | '.join(cells)} |")


def assert_calibrated(name, found, truth, draws):
    covered = [coverage(truth["future"], draws["future"], level) for level in LEVELS]
    show(name, found, covered)
    assert min(found.values()) > FALSE_ALARM, found
    for level, share in zip(LEVELS, covered, strict=True):
        assert stats.binomtest(round(share * SETS), SETS, level).pvalue > FALSE_ALARM, level


@pytest.mark.validate
@pytest.mark.parametrize("name", [*BATCHED, *ONE_AT_A_TIME])
def test_ranks_are_uniform_and_forecast_intervals_cover(name, monkeypatch):
    if name == "auto":
        # These sets are easy. A stricter verdict sends about half to MCMC, chosen by their weights.
        fall_short(monkeypatch, most_pareto_k=0.4)
    gaussian = "Kalman" in name
    truth, y = simulated(gaussian)
    if name in BATCHED:
        draws = fit_together(BATCHED[name], y, gaussian)
    else:
        draws = fit_in_turn(ONE_AT_A_TIME[name], y)
    assert_calibrated(name, p_values(truth, draws, y, gaussian), truth, draws)


@pytest.mark.validate
def test_the_pure_engine_under_jit():
    def one(each):
        return ssm.posterior(model_of(False), ssm.Data.from_arrays({"y": each[0]}), key=each[1])

    (truth, y), rng = simulated(False), np.random.default_rng(1)
    keys = jax.random.split(jax.random.key(0), SETS)
    found = jax.device_get(jax.jit(lambda *every: jax.lax.map(one, every))(y, keys))
    print(f"{found.is_reliable.sum()} of {SETS} are reliable")
    assert found.is_reliable.mean() > 0.9
    chosen = np.array([rng.choice(len(own), 500, p=own) for own in np.exp(found.log_weights)])
    draws = found.params | {"last row": found.final_state}
    draws = {name: np.take_along_axis(values, chosen, 1) for name, values in draws.items()}
    draws["future"] = draws["last row"]
    for _ in range(HORIZON):
        draws["future"] = rng.normal(draws["a"] + 0.7 * draws["future"], draws["sigma"])
    truth["last row"] = truth["x"][:, -1]
    # A sampler that ignored the data would pass on all the others.
    for values, count in [(truth, y[:, -1]), (draws, y[:, -1:])]:
        values["fit"] = count * values["last row"] - np.exp(values["last row"])
    names = "a", "sigma", "last row", "fit", "future"
    p = {name: uniformity(uniform_ranks(truth[name], draws[name])) for name in names}
    assert_calibrated("ssm.posterior (no blank row)", p, truth, draws)


@pytest.mark.validate
def test_a_sampler_that_forgets_a_jacobian_is_caught(monkeypatch):
    def without_jacobian(self, position):
        params, latent, _ = self.split(position)
        return self.model.space.log_prior(params) + self.log_conditional(params, latent)

    truth, y = simulated(False)
    monkeypatch.setattr(Target, "log_density", without_jacobian)
    jax.clear_caches()
    try:
        draws = fit_together(BATCHED["hmc"], y, False)
    finally:
        jax.clear_caches()
    found = p_values(truth, draws, y, False)
    show("broken", found, [coverage(truth["future"], draws["future"], level) for level in LEVELS])
    assert found["sigma"] < FALSE_ALARM


@pytest.mark.parametrize(
    ("shift", "scale", "is_right"), [(0, 1, True), (0.35, 1, False), (0, 0.75, False)]
)
def test_the_rank_test_on_a_conjugate_posterior(shift, scale, is_right):
    rng = np.random.default_rng(0)
    rate = rng.gamma(2, 1, SETS)
    shape = 2 + rng.poisson(rate)[:, None]
    draws = rng.gamma(shape, 1 / 2, (SETS, 200))
    draws = shape / 2 + shift * np.sqrt(shape) / 2 + scale * (draws - shape / 2)
    assert (uniformity(uniform_ranks(rate, draws)) > FALSE_ALARM) == is_right
