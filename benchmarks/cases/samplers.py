"""Poisson and binomial draws, with a different mean for every particle."""

from collections.abc import Callable

import numpy as np

from benchmarks import Case, Outcome, Run, Side, Workload, peers

PARTICLES, STEPS = 10_000, 50


def _timed(family: str, poisson: Callable, binomial: Callable) -> Run:
    """Draws in a compiled loop, summarised by the moments of their standardised values."""
    import jax
    import jax.numpy as jnp

    # The legacy generator gives the same numbers in every version of NumPy.
    rng = np.random.RandomState(0)
    means = 10 ** rng.uniform(-1, 4, (STEPS, PARTICLES))
    trials = np.ceil(means / 10 ** rng.uniform(-3, -0.05, means.shape))
    variances = means if family == "Poisson" else means * (1 - means / trials)
    arguments = [jnp.asarray(array) for array in (means, trials, means / trials, variances**-0.5)]

    def moments(inputs):
        key, mean, n, p, inverse_sd = inputs
        draws = poisson(key, mean) if family == "Poisson" else binomial(key, n, p)
        error = (draws - mean) * inverse_sd
        return error.mean(), error.var()

    @jax.jit
    def each(seed, *arguments):
        return jax.lax.map(moments, (jax.random.split(jax.random.key(seed), STEPS), *arguments))

    def run(seed: int) -> Outcome:
        mean, variance = each(seed, *arguments)
        return Outcome(work=means.size, values={"mean": mean, "variance": variance})

    return run


def with_ssm_jax(family: str) -> Run:
    from ssm_jax import dist

    return _timed(
        family,
        lambda key, rate: dist.Poisson(rate).sample(key),
        lambda key, n, p: dist.Binomial(n, p).sample(key),
    )


def with_jax(family: str) -> Run:
    import jax

    return _timed(family, jax.random.poisson, jax.random.binomial)


def with_pypomp(family: str) -> Run:
    from pypomp import random

    return _timed(family, random.fast_poisson, random.fast_binomial)


CASE = Case(
    title="Count samplers",
    method="""Fifty batches of 10,000 draws in one compiled loop, random numbers included. Means are
        log-uniform from 0.1 to 10,000, and binomial probabilities from about 0.001 to 0.9. Every
        side draws a batch from one key, and runs one process on each core. The answers are the mean
        and variance of the standardised draws.""",
    unit="draws",
    sides=[
        Side("ssm_jax", with_ssm_jax, per_core=True),
        Side("jax.random", with_jax, per_core=True),
        Side("pypomp", with_pypomp, peers.PYPOMP, per_core=True),
    ],
    workloads=[
        Workload(f"{family}, float{bits}", {"family": family}, bits == 64)
        for family in ("Poisson", "binomial")
        for bits in (32, 64)
    ],
)
