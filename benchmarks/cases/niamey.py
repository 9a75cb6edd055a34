"""The bootstrap filter on the seasonal SEIR model of measles in Niamey."""

from typing import Any

import numpy as np
from scipy.interpolate import BSpline

from benchmarks import Case, Outcome, Run, Side, Workload, peers

WEEKS, SUBSTEPS, DT = 572, 7, 1 / 364
START = {"S": 0.10970, "E": 0.00011852, "I": 0.00013373}
SEASON = (1.2885, 1.4878, 0.9782, -5.8276, 1.1729, 0.3921)
BETA, NOISE, IMPORTS, BIRTH_RATE = 370.63, 0.08867, 23.277, 0.052
ONSET, RECOVERY, REPORTING, SIZE = 365 / 8, 365 / 5, 0.26224, 1 / 0.052605

TIME = np.arange(WEEKS) / 52
POPULATION = 628_696 * np.exp(0.035 * TIME)


def transmission(t: np.ndarray) -> np.ndarray:
    spline = BSpline(np.arange(-3, 10) / 6, np.take(SEASON, range(-1, 8), mode="wrap"), 3)
    return BETA * (1 + np.exp(spline(t % 1)))


def reports() -> np.ndarray:
    """A simulated series, since the real one is not ours to ship."""
    # The legacy generator gives the same numbers in every version of NumPy.
    rng = np.random.RandomState(0)
    s, e, i = (round(POPULATION[0] * share) for share in START.values())
    cases = np.zeros(WEEKS)
    for step, beta in enumerate(transmission(np.arange((WEEKS - 1) * SUBSTEPS) * DT)):
        week = step // SUBSTEPS + 1
        force = beta * i / POPULATION[week] * rng.gamma(DT / NOISE**2, NOISE**2)
        hazards = np.array([force, ONSET * DT, RECOVERY * DT])
        infected, ill, recovered = rng.binomial([s, e, i], -np.expm1(-hazards))
        s += rng.poisson(0.3 * BIRTH_RATE * POPULATION[week] * DT) - infected
        e, i = e + infected - ill, i + ill - recovered + rng.poisson(IMPORTS * DT)
        cases[week] += recovered
    seen = rng.negative_binomial(SIZE, SIZE / (SIZE + REPORTING * cases[1:]))
    return np.append(np.nan, seen)


def _compiled(log_likelihood: Any, particles: int) -> Run:
    import jax

    compiled = jax.jit(lambda seed: log_likelihood(jax.random.key(seed)))
    return lambda seed: Outcome(work=particles * WEEKS, values={"log-likelihood": compiled(seed)})


def with_ssm_jax(particles: int) -> Run:
    import ssm_jax as ssm
    from tests import niamey

    columns = {"reports": reports(), "population": POPULATION}
    data = ssm.Data.from_arrays({**columns, "birth_rate": np.full(WEEKS, BIRTH_RATE)}, TIME)
    settings = {"num_particles": particles, "ess_threshold": 1, "store": "likelihood"}
    model = niamey.model()
    return _compiled(
        lambda key: ssm.particle_filter(model, data, key=key, **settings).log_likelihood, particles
    )


def with_pypomp(particles: int) -> Run:
    import jax
    import jax.numpy as jnp
    import pandas as pd
    import pypomp
    from jax.scipy.stats import nbinom
    from pypomp import functional
    from pypomp.random import fast_binomial, fast_gamma, fast_poisson

    def rinit(theta_, key, covars, t0):
        return {name: float(round(POPULATION[0] * x)) for name, x in START.items()} | {"C": 0.0}

    @pypomp.vectorized
    def rproc(X_, theta_, key, covars, t, dt):
        keys, ones = jax.random.split(key, 6), jnp.ones_like(X_["S"])
        noise = fast_gamma(keys[0], ones * dt / NOISE**2) * NOISE**2
        force = covars["beta"] * X_["I"] / covars["population"] * noise
        infected = fast_binomial(keys[1], X_["S"], -jnp.expm1(-force))
        ill = fast_binomial(keys[2], X_["E"], -jnp.expm1(-ONSET * dt) * ones)
        recovered = fast_binomial(keys[3], X_["I"], -jnp.expm1(-RECOVERY * dt) * ones)
        born = fast_poisson(keys[4], 0.3 * BIRTH_RATE * covars["population"] * dt * ones)
        return {
            "S": X_["S"] + born - infected,
            "E": X_["E"] + infected - ill,
            "I": X_["I"] + ill - recovered + fast_poisson(keys[5], IMPORTS * dt * ones),
            "C": X_["C"] + recovered,
        }

    def dmeas(Y_, X_, theta_, covars, t):
        return nbinom.logpmf(Y_["reports"], SIZE, SIZE / (SIZE + REPORTING * X_["C"]))

    # Each value is listed half a sub-step early, so that rounding cannot pick the one before.
    steps = np.arange(WEEKS * SUBSTEPS)
    arriving = np.minimum(steps // SUBSTEPS + 1, WEEKS - 1)
    inputs = {"beta": transmission(steps * DT), "population": POPULATION[arriving]}
    model = pypomp.Pomp(
        ys=pd.DataFrame({"reports": reports()[1:]}, index=TIME[1:]),
        theta=pypomp.PompParameters({"unused": 0.0}),
        statenames=[*START, "C"],
        accumvars=["C"],
        covars=pd.DataFrame(inputs, index=(steps - 0.5) * DT),
        order="constant",
        t0=0.0,
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
        nstep=SUBSTEPS,
        validate_logic=False,
    ).to_struct()

    def log_likelihood(key):
        keys, unused = key[None, None], jnp.zeros((1, 1))
        return functional.pfilter(model, unused, particles, keys, thresh=0)["logLik"][0, 0]

    return _compiled(log_likelihood, particles)


CASE = Case(
    title="Measles in Niamey",
    method="""The log-likelihood of 572 weekly reports under a seasonal SEIR model with gamma noise,
        in 7 Euler-multinomial sub-steps a week, with resampling at every week. The reports are
        simulated from the model. pypomp's step is `@vectorized`, uses its `fast_` samplers on their
        defaults, and reads the transmission rate from a table. Each side runs one process on each
        core.""",
    unit="particle-weeks",
    sides=[
        Side("ssm_jax", with_ssm_jax, per_core=True),
        Side("pypomp", with_pypomp, peers.PYPOMP, per_core=True),
    ],
    workloads=[
        Workload(f"2,000 particles, float{bits}", {"particles": 2_000}, bits == 64)
        for bits in (32, 64)
    ],
)
