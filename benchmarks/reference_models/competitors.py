"""Poisson counts of one or more competing species, for ssm_jax and for particles."""

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks import Outcome, Run

START, START_SD, SIGMA = 1.5, 0.5, 0.3


def _mean(x: Any, species: int) -> Any:
    """The last axis is the species', if there are several."""
    return 0.3 + 0.8 * x - (0.1 * (x[..., ::-1] - START) if species > 1 else 0)


def counts(rows: int, species: int) -> np.ndarray:
    # The legacy generator gives the same numbers in every version of NumPy.
    rng, x = np.random.RandomState(0), [np.full(species, START)]
    for _ in range(rows - 1):
        x.append(rng.normal(_mean(x[-1], species), SIGMA))
    return rng.poisson(np.exp(x)).astype(float).squeeze()


def for_ssm_jax(rows: int, species: int = 1) -> tuple[Any, Any]:
    import jax.numpy as jnp

    import ssm_jax as ssm
    from ssm_jax import dist

    class Gompertz(ssm.Process):
        def initial(self, u):
            return dist.Normal(np.full(species, START).squeeze(), START_SD)

        def step(self, x, u):
            return dist.Normal(_mean(x, species), SIGMA)

    class Census(ssm.Observation):
        def observe(self, x, u):
            return dist.Poisson(jnp.exp(x))

    data = ssm.Data.from_arrays({"count": counts(rows, species)})
    return ssm.Model(Gompertz(), {"count": Census()}), data


def for_particles(rows: int, species: int = 1, term: Callable | None = None) -> Any:
    """The bootstrap Feynman-Kac model. `term(previous, x)` is what a smoother adds up."""
    from particles import distributions, state_space_models

    def each(law: Callable, values: np.ndarray) -> Any:
        return law(values) if species == 1 else distributions.IndepProd(*map(law, values.T))

    class Gompertz(state_space_models.StateSpaceModel):
        def PX0(self):
            start = np.full(species, START).squeeze()
            return each(lambda mean: distributions.Normal(mean, START_SD), start)

        def PX(self, t, xp):
            return each(lambda mean: distributions.Normal(mean, SIGMA), _mean(xp, species))

        def PY(self, t, xp, x):
            return each(distributions.Poisson, np.exp(x))

        def add_func(self, t, xp, x):
            return term(xp, x)

        def upper_bound_log_pt(self, t):
            return -np.log(SIGMA * np.sqrt(2 * np.pi))

    y = counts(rows, species)
    return state_space_models.Bootstrap(ssm=Gompertz(), data=y if species == 1 else y[:, None])


def replicates_in_jax(estimate: Callable, runs: int) -> Callable[[int], np.ndarray]:
    """`estimate(key)` for one key after another, in one program."""
    import jax

    options = {"xla_cpu_prefer_vector_width": 512} if jax.default_backend() == "cpu" else {}

    @jax.jit(compiler_options=options)
    def each(seed: int) -> jax.Array:
        return jax.lax.map(estimate, jax.random.split(jax.random.key(seed), runs))

    return lambda seed: np.asarray(each(seed))


def replicates_in_numpy(estimate: Callable, runs: int) -> Callable[[int], np.ndarray]:
    def each(seed: int) -> np.ndarray:
        np.random.seed(seed)
        return np.array([estimate() for _ in range(runs)])

    return each


def at_equal_size(replicates: Callable[[int], np.ndarray], steps: int, side: str) -> Run:
    """Counts the `steps` of each run as its work, and shows the variance beside the answer."""

    def run(seed: int) -> Outcome:
        found = replicates(seed)
        values = {"estimate": found, f"variance ({side})": [found.var(ddof=1)]}
        return Outcome(len(found) * steps, values)

    return run
