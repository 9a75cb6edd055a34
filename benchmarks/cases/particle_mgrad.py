"""Particle-mGRAD against our plain particle Gibbs, on the path of 30 stochastic volatilities."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks import Case, Outcome, Run, Side, Workload

_SIZE, _ROWS, _PERSISTENCE, _CORRELATION = 30, 128, 0.9, 0.25
_PARTICLES, _WARMUP = 16, 100


def simulated(variance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A root of the step's covariance, the log variances, and the returns."""
    rng = np.random.default_rng(0)
    root = np.linalg.cholesky(variance * (_CORRELATION + (1 - _CORRELATION) * np.eye(_SIZE)))
    path = rng.normal(size=(_ROWS, _SIZE)) @ root.T
    path[0] /= np.sqrt(1 - _PERSISTENCE**2)
    for row in range(1, _ROWS):
        path[row] += _PERSISTENCE * path[row - 1]
    return root, path, np.exp(path / 2) * rng.normal(size=path.shape)


def _chains(
    variance: float, is_mgrad: bool, warmup: int, draws: int
) -> Callable[[int], np.ndarray]:
    """From a seed to the first halves of two chains' paths, `(2, draws, rows, size)`."""
    import jax
    import jax.numpy as jnp

    import ssm_jax as ssm
    from ssm_jax import dist, samplers

    class LogVariances(ssm.Process):
        root: jax.Array

        def initial(self, u):
            return dist.MultivariateNormal(0.0, scale_tril=self.root / (1 - _PERSISTENCE**2) ** 0.5)

        def step(self, x, u):
            return dist.MultivariateNormal(_PERSISTENCE * x, scale_tril=self.root)

    class Returns(ssm.Observation):
        def observe(self, x, u):
            return dist.Normal(0.0, jnp.exp(x / 2))

    root, path, returns = simulated(variance)
    model = ssm.Model(LogVariances(jnp.asarray(root)), {"y": Returns()})
    target = ssm.particle_target(model, ssm.Data.from_arrays({"y": returns}))

    def sweep(carry: tuple, inputs: tuple) -> tuple[tuple, Any]:
        (state, sizes), (key, rate) = carry, inputs
        update = samplers.ancestor_sampling(_PARTICLES)
        update = samplers.particle_mgrad(_PARTICLES, sizes) if is_mgrad else update
        state, (renewed,) = samplers.particle_gibbs(target, update).step(key, state)
        sizes = samplers.adapted_step_sizes(sizes, renewed, _PARTICLES, rate)
        return (state, sizes), state.path[: _ROWS // 2]

    number = np.arange(warmup + draws)
    rates = (number < warmup) / (1 + number / 5)
    first = samplers.GibbsState(jnp.zeros(0), jnp.asarray(path)), jnp.full(_ROWS, 0.1, float)
    options = {"xla_cpu_prefer_vector_width": 512} if jax.default_backend() == "cpu" else {}

    @jax.jit(compiler_options=options)
    def chain(seed: int) -> jax.Array:
        keys = jax.random.split(jax.random.key(seed), len(rates))
        return jax.lax.scan(sweep, first, (keys, rates))[1][warmup:]

    return lambda seed: np.stack([chain(2 * seed), chain(2 * seed + 1)])


def _variances(paths: np.ndarray) -> tuple[float, float]:
    """That of the posterior and that of one chain's mean, each averaged over the numbers."""
    between = paths.mean(axis=1).var(axis=0, ddof=1).mean()
    return paths.var(axis=1).mean() + between, between


def _timed(chains: Callable[[int], np.ndarray], per_chain: Callable[[np.ndarray], float]) -> Run:
    def run(seed: int) -> Outcome:
        start = time.perf_counter()
        paths = chains(seed)
        seconds = time.perf_counter() - start
        return Outcome(len(paths) * float(per_chain(paths)), seconds=seconds)

    return run


def with_mgrad(variance: float, draws: int) -> Run:
    return _timed(_chains(variance, True, _WARMUP, draws), lambda x: np.divide(*_variances(x)))


def with_the_process(variance: float, draws: int) -> Run:
    # Chains that hardly move cannot tell the posterior's variance, so others do.
    posterior_variance = _variances(_chains(variance, True, _WARMUP, 100)(0))[0]

    def upper_bound(paths: np.ndarray) -> float:
        """A reversible chain's ESS is at most an autoregression's with its first correlation."""
        jumps = np.mean(np.diff(paths, axis=1) ** 2, axis=-1) / (2 * posterior_variance)
        # If no row is ever renewed, 3 renewals are the upper 95% limit.
        correlation = 1 - max(jumps.sum(), 3) / jumps.size
        return draws * (1 - correlation) / (1 + correlation)

    return _timed(_chains(variance, False, 0, draws), upper_bound)


CASE = Case(
    title="Particle-mGRAD on a large state",
    method=f"""The path of {_SIZE} correlated stochastic volatilities over {_ROWS} rows, at fixed
        parameters, against an upper bound on the ESS of plain particle Gibbs. The model is that of
        Corenflos & Finke (2024). Each side runs two chains with {_PARTICLES} particles from the
        simulated path, which is a draw from the posterior. The time of mGRAD includes {_WARMUP}
        sweeps that tune it. Only the first half of the rows is scored, since plain particle Gibbs
        renews the last few easily however stuck the rest are. The ESS of mGRAD is the posterior's
        variance over that between the chains' means, pooled over the numbers, because these chains
        are too short for autocorrelations, which would overstate it. The other side leaves many
        rows unchanged for the whole run, so its ESS cannot be estimated. It is credited with
        `(1 - r) / (1 + r)` a sweep, where `1 - r` is its mean squared jump over twice the
        posterior's variance. So the true ratio is higher than the one shown.""",
    unit="effective draws",
    sides=[Side("ssm_jax", with_mgrad), Side("plain particle Gibbs, at most", with_the_process)],
    workloads=[
        Workload(f"step variance {v}, float32", {"variance": v, "draws": draws}, float64=False)
        for v, draws in ((1.0, 500), (0.1, 900))
    ],
    rounds=1,
    has_answers=False,
)
