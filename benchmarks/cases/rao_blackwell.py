"""The Rao-Blackwellised filter against the bootstrap filter, at equal variance."""

import numpy as np

from benchmarks import Case, Outcome, Run, Side, Workload

_ROWS, _CHANCES, _STEPS = 100, (0.05, 0.5), (0.1, 2.0)


def _readings(tau: float) -> np.ndarray:
    rng, stormy, level, y = np.random.RandomState(0), 0, 0.0, []
    for _ in range(_ROWS):
        level = rng.normal(level, _STEPS[stormy])
        stormy = int(rng.uniform() < _CHANCES[stormy])
        y.append(rng.normal(level, tau))
    return np.array(y)


def with_filter(tau: float, filters: int, particles: int, proposal: str | None) -> Run:
    import jax
    import jax.numpy as jnp

    import ssm_jax as ssm
    from ssm_jax import dist

    class Switching(ssm.Process):
        def initial(self, u):
            return {"stormy": dist.Bernoulli(_CHANCES[0]), "level": dist.Normal(0.0, 1.0)}

        def step(self, x, u):
            chance, sd = (jnp.where(x["stormy"], *pair[::-1]) for pair in (_CHANCES, _STEPS))
            return {"stormy": dist.Bernoulli(chance), "level": dist.Normal(x["level"], sd)}

    class Gauge(ssm.Observation):
        def observe(self, x, u):
            return dist.Normal(x["level"], tau)

    model, data = (
        ssm.Model(Switching(), {"y": Gauge()}),
        ssm.Data.from_arrays({"y": _readings(tau)}),
    )
    settings = {"num_particles": particles, "proposal": proposal, "store": "likelihood"}
    options = {"xla_cpu_prefer_vector_width": 512} if jax.default_backend() == "cpu" else {}

    @jax.jit(compiler_options=options)
    def each(seed: int) -> jax.Array:
        def one(key: jax.Array) -> jax.Array:
            return ssm.particle_filter(model, data, key=key, **settings).log_likelihood

        return jax.lax.map(one, jax.random.split(jax.random.key(seed), filters))

    def run(seed: int) -> Outcome:
        estimates = np.asarray(each(seed))
        variance = estimates.var(ddof=1)
        # A log-likelihood is low by half its variance.
        return Outcome(filters / variance, {"log-likelihood": estimates + variance / 2})

    return run


CASE = Case(
    title="Rao-Blackwellised filter",
    method=f"""Independent estimates of one log-likelihood by `ssm.particle_filter`, one after
        another. The speed is 1 / (their variance x the seconds for one), so a ratio of speeds is
        one of costs at equal variance. The model is a switching local level over {_ROWS} rows: its
        steps have an sd of {_STEPS[0]} in calm rows and {_STEPS[1]:g} in stormy ones. The bootstrap
        filter has more particles, since its variance falls as their inverse only once it is small.
        The ratio has two causes: less variance for each particle, and regimes that are drawn by a
        lattice, which costs far less than JAX's Bernoulli sampler. A variance from 50 filters has
        an error of 20%.""",
    unit="units of precision",
    sides=[
        Side(
            "ssm_jax, Rao-Blackwellised",
            with_filter,
            settings={"proposal": "rao_blackwell", "particles": 500, "filters": 200},
        ),
        Side(
            "ssm_jax, bootstrap",
            with_filter,
            settings={"proposal": None, "particles": 2000, "filters": 50},
            rival=False,
        ),
    ],
    workloads=[Workload(f"observation sd {tau}", {"tau": tau}) for tau in (0.3, 1.0)],
)
