"""Correlated PMMH against plain PMMH, on a long series of counts."""

import numpy as np

from benchmarks import Case, Outcome, Run, Side, Workload


def counts(rows: int) -> np.ndarray:
    rng, x = np.random.default_rng(0), [1.0]
    for _ in range(rows - 1):
        x.append(0.2 + 0.8 * x[-1] + 0.4 * rng.normal())
    return rng.poisson(np.exp(x)).astype(float)


def sampler(method: str, rows: int, draws: int) -> Run:
    import warnings

    import jax.numpy as jnp

    import ssm_jax as ssm
    from ssm_jax import dist

    class Reverting(ssm.Process):
        c: ssm.Scalar
        sigma: ssm.Scalar

        def initial(self, u):
            return dist.Normal(1.0, 0.7)

        def step(self, x, u):
            return dist.Normal(1 + self.c * (x - 1), self.sigma)

    class Census(ssm.Observation):
        def observe(self, x, u):
            return dist.Poisson(jnp.exp(x))

    process = Reverting(ssm.param(dist.Uniform(-1, 1)), ssm.param(dist.HalfNormal(1)))
    model, data = ssm.Model(process, {"y": Census()}), ssm.Data.from_arrays({"y": counts(rows)})

    def run(seed: int) -> Outcome:
        with warnings.catch_warnings():
            # The runs are short, and the harness judges their draws.
            warnings.simplefilter("ignore", ssm.ReliabilityWarning)
            fit = ssm.fit(model, data, method, draws=draws, chains=2, progress=False, key=seed)
        return Outcome(draws=fit.params)

    return run


def with_correlated_noise(rows: int, draws: int) -> Run:
    return sampler("correlated_pmmh", rows, draws)


def with_fresh_noise(rows: int, draws: int) -> Run:
    return sampler("pmmh", rows, draws)


CASE = Case(
    title="Correlated PMMH on a long series",
    method="Poisson counts of a first-order autoregression, with its coefficient and noise scale "
    "estimated. Both methods are this library's and tune themselves. A whole fit of two chains is "
    "timed, with its search for a start and its warm-up.",
    unit="effective draws",
    sides=[Side("ssm_jax", with_correlated_noise), Side("plain PMMH", with_fresh_noise)],
    workloads=[Workload("400 rows, float32", {"rows": 400, "draws": 600}, float64=False)],
)
