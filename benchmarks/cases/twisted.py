"""The twisted filter against our other filters, at equal variance of the log-likelihood."""

from typing import Any

import numpy as np

from benchmarks import Case, Outcome, Run, Side, Workload
from benchmarks.reference_models import bison

# Near the posterior mean.
_BISON = {"r": 0.101, "b": -0.0008, "b1": -0.044, "sigma": 0.088, "kappa": 45.0}
_ROWS = 300


def _bison() -> tuple[Any, Any, dict]:
    return *bison.for_ssm_jax(bison.table()), _BISON


def _counts() -> tuple[Any, Any, dict]:
    import jax.numpy as jnp

    import ssm_jax as ssm
    from ssm_jax import dist

    class Gompertz(ssm.Process):
        def initial(self, u):
            return dist.Normal(3.0, 0.5)

        def step(self, x, u):
            return dist.Normal(0.6 + 0.8 * x, 0.3)

    class Census(ssm.Observation):
        def observe(self, x, u):
            return dist.Poisson(jnp.exp(x))

    rng, x = np.random.RandomState(0), [3.0]
    for _ in range(_ROWS - 1):
        x.append(rng.normal(0.6 + 0.8 * x[-1], 0.3))
    data = ssm.Data.from_arrays({"count": rng.poisson(np.exp(x)).astype(float)})
    return ssm.Model(Gompertz(), {"count": Census()}), data, {}


def with_filter(problem: str, filters: int, particles: int, proposal: str | None) -> Run:
    import jax

    import ssm_jax as ssm

    model, data, params = {"bison": _bison, "counts": _counts}[problem]()
    settings = {"num_particles": particles, "proposal": proposal, "store": "likelihood"}
    options = {"xla_cpu_prefer_vector_width": 512} if jax.default_backend() == "cpu" else {}

    @jax.jit(compiler_options=options)
    def each(seed: int) -> jax.Array:
        def one(key: jax.Array) -> jax.Array:
            found = ssm.particle_filter(model, data, params=params, key=key, **settings)
            return found.log_likelihood

        return jax.lax.map(one, jax.random.split(jax.random.key(seed), filters))

    def run(seed: int) -> Outcome:
        estimates = np.asarray(each(seed))
        variance = estimates.var(ddof=1)
        # A log-likelihood is low by half its variance.
        return Outcome(filters / variance, {"log-likelihood": estimates + variance / 2})

    return run


def _sides(label: str, proposal: str | None) -> list[Side]:
    return [
        Side("ssm_jax, twisted", with_filter, settings={"proposal": "twisted"}),
        Side(f"ssm_jax, {label}", with_filter, settings={"proposal": proposal}, rival=False),
    ]


CASE = Case(
    title="Twisted filter",
    method=f"""Independent estimates of one log-likelihood by `ssm.particle_filter`, one after
        another. The speed is 1 / (their variance x the seconds for one), so a ratio of speeds is
        one of costs at equal variance. Each twisted filter finds its own normal approximation
        from nothing. The bison are at parameters near their posterior mean; the {_ROWS} Poisson
        counts, of about 20, follow a Gompertz model. A variance from 100 filters has an error of
        14%.""",
    unit="units of precision",
    workloads=[
        Workload(
            "bison, 10,000 particles",
            {"problem": "bison", "filters": 100, "particles": 10_000},
            sides=_sides("bootstrap", None),
        ),
        Workload(
            f"{_ROWS} counts, 500 particles",
            {"problem": "counts", "filters": 100, "particles": 500},
            sides=_sides("guided", "auto"),
        ),
    ],
)
