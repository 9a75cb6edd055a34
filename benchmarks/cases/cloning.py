"""Sixteen clones of the tutorial's Ricker model with Poisson counts."""

import numpy as np

from benchmarks import Case, Outcome, Run, Side, peers

CLONES, CHAINS, DRAWS, JAGS_DRAWS = 16, 8, 500, 10_000
START = {"a": 0.32, "b": -0.065, "log_sigma": -2.8}

MODEL = """model {
  for (k in 1:K) {
    x[1, k] <- first
    for (t in 2:T) {
      x[t, k] ~ dnorm(x[t - 1, k] + a + b * exp(x[t - 1, k]), precision)
      y[t, k] ~ dpois(exp(x[t, k]))
    }
  }
  a ~ dnorm(1, 0.01)
  b ~ dnorm(0, 1)
  log_sigma ~ dnorm(0, 1)
  precision <- exp(-2 * log_sigma)
}"""


def with_ssm_jax() -> Run:
    import jax

    import ssm_jax as ssm
    from ssm_jax.core.problem import prepare
    from ssm_jax.fitting.methods.fit_context import FitContext
    from ssm_jax.maximum_likelihood.mle import begin
    from ssm_jax.maximum_likelihood.surface import Surface
    from tests.cases import ricker_poisson

    problem = prepare(*ricker_poisson())
    given = {name: value + np.linspace(-0.01, 0.01, CHAINS) for name, value in START.items()}
    task, starts = begin(problem, Surface.of(problem, 200), given, jax.random.key(0))
    method = ssm.Cloning(CLONES, draws=DRAWS)

    def run(seed: int) -> Outcome:
        search = method.maximise(task, starts, jax.random.key(seed), FitContext())
        draws = search.clone_draws[CLONES]
        return Outcome(draws={n: draws[..., i] for i, n in enumerate(task.coordinates.names)})

    return run


def _by_clone(column: np.ndarray) -> np.ndarray:
    """A copy of `column` for each clone, with its first row blank."""
    return np.tile(np.array([np.nan, *column[1:]])[:, None], CLONES)


def with_jags() -> Run:
    import ssm_jax as ssm
    from benchmarks import jags

    y = ssm.datasets.tutorial_series()["ricker_poisson_count"].to_numpy(float)
    data = {"K": CLONES, "T": len(y), "first": np.log(y[0]), "y": _by_clone(y)}

    def run(seed: int) -> Outcome:
        # A path from the process itself, since JAGS would take long to leave any other.
        x = [np.log(y[0])]
        for noise in np.random.default_rng(seed).normal(0, np.exp(START["log_sigma"]), len(y) - 1):
            x.append(x[-1] + START["a"] + START["b"] * np.exp(x[-1]) + noise)
        start = START | {"x": _by_clone(np.array(x))}
        sizes = {"warmup": 1000, "draws": JAGS_DRAWS}
        return Outcome(draws=jags.sample(MODEL, data, start, list(START), **sizes, seed=seed))

    return run


CASE = Case(
    title="Data cloning",
    method="""The posterior of 16 clones of a Ricker model with 30 Poisson counts, from the tutorial
        of Solymos and Lele: 3 parameters and 464 states. Warm-up is timed. ssm_jax runs 8 chains of
        500 draws, and JAGS one chain of 10,000 after 1,000 to adapt, both from near the centre.
        Each side runs one process on each core.""",
    unit="effective draws",
    sides=[
        Side("ssm_jax", with_ssm_jax, per_core=True),
        Side("JAGS", with_jags, peers.JAGS, per_core=True, compiles=False),
    ],
)
