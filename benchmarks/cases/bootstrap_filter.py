"""The bootstrap filter on a Ricker model, as a user of each library would write it."""

import ctypes
import math
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import Case, Outcome, Run, Side, Workload, peers

A, B, SIGMA, START, START_SD, ROWS = 1.0, -0.02, 0.3, math.log(50.0), 0.3, 100


def counts() -> np.ndarray:
    # The legacy generator gives the same numbers in every version of NumPy.
    rng = np.random.RandomState(0)
    x = [rng.normal(START, START_SD)]
    for _ in range(ROWS - 1):
        x.append(rng.normal(x[-1] + A + B * math.exp(x[-1]), SIGMA))
    return rng.poisson(np.exp(x)).astype(float)


def _outcome(log_likelihoods: Any, particles: int) -> Outcome:
    work = len(log_likelihoods) * particles * ROWS
    return Outcome(work=work, values={"log-likelihood": log_likelihoods})


def _compiled(log_likelihood: Callable, particles: int, filters: int, together: int | None) -> Run:
    """One program that runs the filters, `together` at a time."""
    import jax

    # ssm_jax asks for wide vectors when it compiles for itself, so every side has them here.
    options = {"xla_cpu_prefer_vector_width": 512} if jax.default_backend() == "cpu" else {}

    @jax.jit(compiler_options=options)
    def each(seed: int) -> jax.Array:
        keys = jax.random.split(jax.random.key(seed), filters)
        return jax.lax.map(log_likelihood, keys, batch_size=together)

    return lambda seed: _outcome(each(seed), particles)


def with_ssm_jax(particles: int, filters: int, together: int | None) -> Run:
    import jax.numpy as jnp

    import ssm_jax as ssm
    from ssm_jax import dist

    class Ricker(ssm.Process):
        a: ssm.Scalar
        b: ssm.Scalar
        sigma: ssm.Scalar

        def initial(self, u):
            return dist.Normal(START, START_SD)

        def step(self, x, u):
            return dist.Normal(x + self.a + self.b * jnp.exp(x), self.sigma)

    class Census(ssm.Observation):
        def observe(self, x, u):
            return dist.Poisson(jnp.exp(x))

    model = ssm.Model(Ricker(A, B, SIGMA), {"count": Census()})
    data = ssm.Data.from_arrays({"count": counts()})

    def log_likelihood(key):
        return ssm.particle_filter(
            model, data, num_particles=particles, ess_threshold=1, store="likelihood", key=key
        ).log_likelihood

    return _compiled(log_likelihood, particles, filters, together)


def with_particles(particles: int, filters: int, together: int | None) -> Run:
    from particles import SMC, distributions, state_space_models

    class Ricker(state_space_models.StateSpaceModel):
        def PX0(self):
            return distributions.Normal(START, START_SD)

        def PX(self, t, xp):
            return distributions.Normal(xp + A + B * np.exp(xp), SIGMA)

        def PY(self, t, xp, x):
            return distributions.Poisson(np.exp(x))

    model = state_space_models.Bootstrap(ssm=Ricker(), data=counts())

    def run(seed):
        np.random.seed(seed)
        runs = [SMC(fk=model, N=particles, ESSrmin=1, collect="off") for _ in range(filters)]
        for smc in runs:
            smc.run()
        return _outcome([smc.logLt for smc in runs], particles)

    return run


def _jax_model() -> tuple[Callable, Callable, Callable]:
    """The initial sampler, the step and the observation's log-density."""
    import jax
    import jax.numpy as jnp
    from jax.scipy.stats import poisson

    return (
        lambda key, shape=(): START + START_SD * jax.random.normal(key, shape),
        lambda key, x: x + A + B * jnp.exp(x) + SIGMA * jax.random.normal(key, jnp.shape(x)),
        lambda y, x: poisson.logpmf(y, jnp.exp(x)),
    )


def with_pypomp(particles: int, filters: int, together: int | None) -> Run:
    import jax.numpy as jnp
    import pandas as pd
    import pypomp
    from pypomp import functional

    initial, step, log_density = _jax_model()

    # Its first observation follows a step, so that step is given no length.
    @pypomp.vectorized
    def rproc(X_, theta_, key, covars, t, dt):
        return {"x": jnp.where(dt > 0, step(key, X_["x"]), X_["x"])}

    model = pypomp.Pomp(
        ys=pd.DataFrame({"count": counts()}, index=np.arange(float(ROWS))),
        theta=pypomp.PompParameters({"unused": 0.0}),
        statenames=["x"],
        t0=0.0,
        rinit=lambda theta_, key, covars, t0: {"x": initial(key)},
        rproc=rproc,
        dmeas=lambda Y_, X_, theta_, covars, t: log_density(Y_["count"], X_["x"]),
        nstep=1,
        validate_logic=False,
    ).to_struct()

    def log_likelihood(key):
        result = functional.pfilter(model, jnp.zeros((1, 1)), particles, key[None, None], thresh=0)
        return result["logLik"][0, 0]

    return _compiled(log_likelihood, particles, filters, together)


def with_cuthbert(particles: int, filters: int, together: int | None) -> Run:
    import cuthbert
    import jax
    import jax.numpy as jnp
    from cuthbert.smc.particle_filter import build_filter
    from cuthbertlib.resampling import systematic

    initial, step, log_density = _jax_model()
    # Its initial state is not observed, so the step into the first row is held.
    rows = {"count": counts(), "first": np.arange(ROWS) == 0}
    bootstrap = build_filter(
        init_sample=initial,
        propagate_sample=lambda key, x, row: jnp.where(row["first"], x, step(key, x)),
        log_potential=lambda previous, x, row: log_density(row["count"], x),
        n_filter_particles=particles,
        resampling_fn=systematic.resampling,
    )

    def log_likelihood(key):
        start_key, run_key, spare_key = jax.random.split(key, 3)
        # The first step would otherwise reuse the key that drew the initial particles.
        start = bootstrap.init_prepare(key=start_key)._replace(key=spare_key)
        return cuthbert.filter(bootstrap, rows, start, key=run_key).log_normalizing_constant[-1]

    return _compiled(log_likelihood, particles, filters, together)


def with_smcx(particles: int, filters: int, together: int | None) -> Run:
    import jax.numpy as jnp
    import smcx

    initial, step, log_density = _jax_model()
    observed = jnp.asarray(counts())

    def log_likelihood(key):
        return smcx.bootstrap_filter(
            key,
            lambda key, n: initial(key, (n, 1)),
            step,
            lambda y, x: log_density(y[0], x[0]),
            observed,
            particles,
            resampling_threshold=2.0,
            store_history=False,
        ).marginal_loglik

    return _compiled(log_likelihood, particles, filters, together)


def with_c(particles: int, filters: int, together: int | None, real: str) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        built, source = f"{folder}/filter.so", Path(__file__).with_suffix(".c")
        options = ["-O3", "-march=native", "-ffast-math", "-fPIC", f"-DREAL={real}"]
        subprocess.run(["cc", *options, "-c", source, "-o", f"{built}.o"], check=True)
        subprocess.run(["cc", "-shared", f"{built}.o", "-o", built, "-lm"], check=True)
        function = ctypes.CDLL(built).log_likelihood
    vector, whole = np.ctypeslib.ndpointer(np.float64), ctypes.c_int
    function.argtypes, function.restype = (
        [vector, whole, whole, vector, ctypes.c_uint64],
        ctypes.c_double,
    )
    y, model = counts(), np.array([A, B, SIGMA, START, START_SD])

    def run(seed):
        states = np.random.default_rng(seed).integers(2**63, size=filters).tolist()
        return _outcome([function(y, ROWS, particles, model, s) for s in states], particles)

    return run


def _workload(label: str, bits: int, particles: int, filters: int, together=None) -> Workload:
    real = {"real": "float" if bits == 32 else "double"}
    sides = [
        Side("ssm_jax", with_ssm_jax, per_core=True),
        Side("particles", with_particles, peers.PARTICLES, per_core=True),
        Side("pypomp", with_pypomp, peers.PYPOMP, per_core=True),
        Side("cuthbert", with_cuthbert, peers.CUTHBERT, per_core=True),
        Side("smcx", with_smcx, peers.SMCX, per_core=True),
        Side("C loop", with_c, None, real, per_core=True, compiles=False, rival=False),
    ]
    settings = {"particles": particles, "filters": filters, "together": together}
    return Workload(f"{label}, float{bits}", settings, bits == 64, sides)


_SIZES = {
    "1,000 particles": (1000, 20),
    "100,000 particles": (100_000, 1),
    "1,000,000 particles": (1_000_000, 1),
    "512 filters of 256": (256, 256, 256),
}

CASE = Case(
    title="Bootstrap filter",
    method="""The log-likelihood of 100 Poisson counts under a user-written Ricker model (a = 1,
        b = -0.02, sigma = 0.3), with systematic resampling at every step and no history kept. Every
        side runs one process on each core. A process runs its filters one after another, except
        that the JAX sides vmap the small ones, 256 to a core. The JAX peers are compiled whole, and
        pypomp's step is `@vectorized`. particles always computes in float64. The C loop is a
        yardstick, with a cheaper generator, compiled with `-O3 -march=native -ffast-math`.""",
    unit="particle-steps",
    workloads=[_workload(name, bits, *size) for name, size in _SIZES.items() for bits in (32, 64)],
)
