"""Public calls at small sizes. Each takes a number that varies its data, priors and key."""

import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd

import ssm_jax as ssm
from ssm_jax import dist
from tests.cases import AR1, Census, Noisy, ar1_path, series

# Sizes that no other loop's length can be mistaken for.
MANY, SOME = 1213, 53
ROWS = 6


def table(version):
    counts = np.random.default_rng(version).poisson(np.exp(ar1_path(ROWS, version))).astype(float)
    counts[1 + version] = np.nan
    years = 2000 + 10 * version + np.arange(ROWS)
    return ssm.Data(pd.DataFrame({"year": years, "y": counts, "rain": 0.1 * version}), time="year")


def model(version, observation=Census):
    a = ssm.param(dist.Normal(0.3 + 0.1 * version, 0.3))
    sigma = ssm.param(dist.LogNormal(-0.7, 0.2 + 0.1 * version))
    return ssm.Model(AR1(a=a, c=0.7 - 0.1 * version, sigma=sigma), {"y": observation()})


def quietly(function, *args, **options):
    """These runs are too short to trust, and say so."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ssm.ReliabilityWarning)
        return function(*args, **options)


def filtering(**options):
    def call(version):
        params = {"a": 0.3 + 0.1 * version, "sigma": 0.5}
        return ssm.particle_filter(
            model(version),
            table(version),
            num_particles=MANY,
            params=params,
            key=version,
            **options,
        )

    return call


def fitting(method, observation=Census, draws=20):
    def call(version):
        problem = model(version, observation), table(version)
        return quietly(ssm.fit, *problem, method, draws=draws, chains=2, key=version)

    return call


def separately(version, **options):
    frames = [
        table(version).to_frame().assign(site=k, y=lambda f, k=k: f["y"] + k) for k in range(4)
    ]
    each = model(version)
    apart = ssm.Model(each.process, each.observations, sites="separate")
    data, method = ssm.Data(pd.concat(frames), "year", site="site"), ssm.PMMH(50, warmup=100)
    return quietly(ssm.fit, apart, data, method, draws=200, chains=2, key=version, **options)


def maximising(method, observation=Census):
    def call(version):
        problem = model(version, observation), table(version)
        return quietly(ssm.mle, *problem, method, starts=2, num_particles=MANY, key=version)

    return call


class Stages(ssm.Process):
    """Written with a plain matrix product, as a user would."""

    c: ssm.Scalar
    sigma: ssm.Scalar

    def initial(self, u):
        return dist.Normal(jnp.zeros(2), 1.0)

    def step(self, x, u):
        return dist.Normal(jnp.array([[self.c, 0.2], [0.1, 0.5]]) @ x + u["rain"], self.sigma)


class Total(ssm.Observation):
    def observe(self, x, u):
        return dist.Normal(total(x), 0.5)


class Both(ssm.Observation):
    def observe(self, x, u):
        return dist.MultivariateNormal(x, jnp.array([[0.5, 0.3], [0.3, 0.4]]))


def staged(function, **options):
    """With a vector state and correlated errors, whose densities take matrix products."""

    def call(version):
        a, b, rain = np.random.default_rng(version).normal(size=(3, ROWS))
        a[1 + version] = np.nan
        stages = ssm.Model(Stages(0.6 + 0.1 * version, 0.5), {("a", "b"): Both()})
        return function(stages, series(a=a, b=b, rain=rain), **options)

    return call


def total(x):
    return x[0] + x[1]


def cull(x, u):
    return 0.8 * x


def future(version, draws=MANY):
    """A fit, and the arguments that forecasts, scenarios and partitions share."""
    rng = np.random.default_rng(version)
    process = Stages(ssm.param(dist.Normal()), ssm.param(dist.HalfNormal()))
    fit = ssm.Fit.from_draws(
        ssm.Model(process, {"y": Total()}),
        table(version),
        params={"c": rng.normal(0.6, 0.1, 200), "sigma": rng.uniform(0.2, 0.4, 200)},
        final_state=rng.normal(1.0, 0.3, (200, 2)),
    )
    inputs = {"rain": ssm.Ensemble(rng.normal(size=(5, 3)))}
    return fit, {"horizon": 3, "inputs": inputs, "quantity": total, "draws": draws, "key": version}


def forecast(version, **options):
    fit, shared = future(version)
    return ssm.forecast(fit, **shared | options).summary()


def partition(version, **options):
    fit, shared = future(version)
    return quietly(ssm.partition, fit, **shared | options)


def scenarios(version, **options):
    fit, shared = future(version)
    actions = {
        "dry": ssm.Action(inputs={"rain": 0.1 * version}),
        "slow": ssm.Action(params={"c": 0.2 + 0.1 * version}),
        "cull": ssm.Action(rule=cull),
    }
    return ssm.scenarios(fit, actions, goals=ssm.Goal(below=1.0 + version), **shared | options)


QUICK = {
    "bootstrap filter": filtering(),
    "Kalman filter": staged(ssm.kalman_filter),
    "forecast": forecast,
    "partition": partition,
    "scenarios": scenarios,
}
SLOW = {
    "guided filter": staged(
        ssm.particle_filter,
        num_particles=MANY,
        proposal="auto",
        look_ahead="auto",
        resampler="residual",
        key=0,
    ),
    "whitened HMC": fitting(ssm.HMC(warmup=150, parameterisation="whitened")),
    "centred HMC": fitting(ssm.HMC(warmup=150, parameterisation="centred")),
    "marginal HMC": fitting(ssm.HMC(parameterisation="marginal"), Noisy),
    "importance": fitting("importance"),
    "PMMH": fitting(ssm.PMMH(num_particles=MANY, warmup=100)),
    "correlated PMMH": fitting(ssm.CorrelatedPMMH(num_particles=MANY, warmup=100)),
    "PGAS": fitting(ssm.PGAS(num_particles=MANY, warmup=100)),
    "SMC": fitting("smc", draws=MANY),
    "SMC2": fitting(ssm.SMC2(num_particles=151), draws=SOME),
    "separate series": separately,
    "IF2": maximising(ssm.IF2(num_particles=MANY, iterations=10)),
    "gradient ascent": maximising("gradient", Noisy),
}
