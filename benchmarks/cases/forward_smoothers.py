"""PaRIS and fixed-lag smoothing against those of `particles`, with as many particles."""

from typing import Any

import numpy as np

from benchmarks import Case, Run, Side, Workload, peers
from benchmarks.reference_models import competitors


def _lagged_product(previous: Any, x: Any) -> Any:
    return 0 * x if previous is None else previous * x


def with_ssm_jax(rows: int, size: int, runs: int, lag: int | None) -> Run:
    import ssm_jax as ssm

    model, data = competitors.for_ssm_jax(rows)

    def term(previous: Any, x: Any, u: Any) -> Any:
        return _lagged_product(previous, x)

    def estimate(key: Any) -> Any:
        if lag is None:
            return ssm.smoothed_sum(model, data, term, num_particles=size, key=key)
        found = ssm.smooth(model, data, lag=lag, num_particles=size, key=key)
        return found.smoothed_mean[: rows - lag].sum()

    replicates = competitors.replicates_in_jax(estimate, runs)
    return competitors.at_equal_size(replicates, size * rows, "ssm_jax")


def with_particles(rows: int, size: int, runs: int, lag: int | None) -> Run:
    from particles import SMC, collectors

    model = competitors.for_particles(rows, term=_lagged_product)

    def estimate() -> float:
        if lag is None:
            (smc := SMC(fk=model, N=size, collect=[collectors.Paris()])).run()
            return smc.summaries.paris[-1]
        oldest = collectors.Fixed_lag_smooth(phi=lambda window: window[0])
        (smc := SMC(fk=model, N=size, collect=[oldest], store_history=lag + 1)).run()
        return np.sum(smc.summaries.fixed_lag_smooth[lag:])

    replicates = competitors.replicates_in_numpy(estimate, runs)
    return competitors.at_equal_size(replicates, size * rows, "particles")


CASE = Case(
    title="PaRIS and fixed-lag smoothing",
    method="""Smoothing in one pass forward, over Poisson counts under a Gompertz model. PaRIS
        estimates the sum of the products of successive states, with two parents for each particle;
        particles draws them by rejection, one particle at a time, so the size is small. The
        fixed-lag smoother estimates each state given 20 more rows, and the answer is the sum of
        those. Each side runs its replicates one after another in one process, in float64, and
        shows the variance between them.""",
    unit="particle-steps",
    sides=[Side("ssm_jax", with_ssm_jax), Side("particles", with_particles, peers.PARTICLES)],
    workloads=[
        Workload("PaRIS, 64 particles", {"rows": 20, "size": 64, "runs": 15, "lag": None}),
        Workload("lag 20, 10,000 particles", {"rows": 100, "size": 10_000, "runs": 25, "lag": 20}),
    ],
)
