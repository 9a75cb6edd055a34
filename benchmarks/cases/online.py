"""One step of an online filter, from a dict in Python, against a row of the whole filter."""

from typing import Any

import numpy as np

from benchmarks import Case, Outcome, Run, Side, Workload

ROWS, FIRST_ROWS, PARTICLES, STREAMS = 2000, 2, 1000, 6


def problem(is_dated: bool) -> tuple[Any, Any]:
    """A model of counts with a driver, and its table."""
    import jax.numpy as jnp
    import pandas as pd

    import ssm_jax as ssm
    from ssm_jax import dist

    class Gompertz(ssm.Process):
        def initial(self, u):
            return dist.Normal(2.0, 0.5)

        def step(self, x, u):
            return dist.Normal(0.4 + 0.8 * x + 0.1 * u["rain"], 0.2)

    class Census(ssm.Observation):
        def observe(self, x, u):
            return dist.Poisson(jnp.exp(x))

    rng, x = np.random.RandomState(0), [2.0]
    for value in (rain := rng.normal(size=ROWS))[1:]:
        x.append(rng.normal(0.4 + 0.8 * x[-1] + 0.1 * value, 0.2))
    times = pd.date_range("2020-01-01", periods=ROWS, freq="h") if is_dated else range(ROWS)
    table = pd.DataFrame({"time": times, "rain": rain, "count": rng.poisson(np.exp(x))})
    return ssm.Model(Gompertz(), {"count": Census()}), table


def online(is_dated: bool) -> Run:
    import time

    import ssm_jax as ssm

    model, table = problem(is_dated)
    first, rows = ssm.Data(table[:FIRST_ROWS], "time"), table[FIRST_ROWS:].to_dict("records")

    def run(seed: int) -> Outcome:
        estimates, seconds = [], 0.0
        for key in range(STREAMS * seed, STREAMS * (seed + 1)):
            current = ssm.online_filter(model, first, num_particles=PARTICLES, key=key)
            began = time.perf_counter()
            for row in rows:
                current = current.update(row)
            seconds += time.perf_counter() - began
            estimates.append(current.log_likelihood)
        return Outcome(STREAMS * len(rows), {"log-likelihood": estimates}, seconds=seconds)

    return run


def whole(is_dated: bool) -> Run:
    import ssm_jax as ssm

    model, table = problem(is_dated)
    data, options = ssm.Data(table, "time"), {"num_particles": PARTICLES, "standard_error": False}

    def run(seed: int) -> Outcome:
        keys = range(STREAMS * seed, STREAMS * (seed + 1))
        found = [ssm.particle_filter(model, data, **options, key=key) for key in keys]
        return Outcome(STREAMS * ROWS, {"log-likelihood": [float(x.log_likelihood) for x in found]})

    return run


CASE = Case(
    title="Online filter",
    method=f"""`OnlineFilter.update` takes {ROWS:,} rows of counts and a driver, each as a dict,
        with {PARTICLES:,} particles. Each step checks its row and waits for its log-likelihood.
        The start of the filter is not timed. The yardstick is `ssm.particle_filter` on the whole
        table, with the same keys, and the aim is a step within 0.1 ms of one of its rows.""",
    unit="rows",
    sides=[
        Side("ssm_jax, online", online),
        Side("ssm_jax, whole table", whole, rival=False),
    ],
    workloads=[
        Workload("numbered rows, float32", {"is_dated": False}, float64=False),
        Workload("dated rows, float64", {"is_dated": True}),
    ],
)
