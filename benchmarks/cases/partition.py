"""The factorial partition of a bison forecast, against the same work written out in NumPy."""

import itertools
from typing import Any

import numpy as np

from benchmarks import Case, Outcome, Run, Side, Workload

POSTERIOR, MEMBERS, REMOVAL = 4000, 40, 100.0
SOURCES = ("initial", "parameter", "driver", "process")
# Each call is one estimate of these terms at the last time.
COMPARED = (*SOURCES, "initial:parameter", "driver:process")


def posterior(horizon: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Draws of about the bison's size and spread, and an ensemble of snow, members x horizon."""
    # The legacy generator gives the same numbers in every version of NumPy.
    rng = np.random.RandomState(0)
    draws = {
        "z": rng.lognormal(8.3, 0.1, POSTERIOR),
        "r": rng.normal(0.1, 0.01, POSTERIOR),
        "b": rng.normal(-0.005, 0.001, POSTERIOR),
        "b1": rng.normal(-0.03, 0.01, POSTERIOR),
        "sigma": rng.uniform(0.05, 0.12, POSTERIOR),
    }
    return draws, rng.normal(size=(MEMBERS, horizon))


def bison(horizon: int) -> tuple[Any, dict[str, Any]]:
    """The fit, and the arguments of its forecast."""
    import pandas as pd

    import ssm_jax as ssm
    from benchmarks.reference_models import bison_process

    process = bison_process.with_published_priors()
    data = ssm.Data(pd.DataFrame({"year": [2009, 2010], "removal": 0.0, "snow": 0.0}), "year")
    params, snow = posterior(horizon)
    state = params.pop("z")
    fit = ssm.Fit.from_draws(ssm.Model(process, {}), data, params=params, final_state=state)
    return fit, {"horizon": horizon, "inputs": {"removal": REMOVAL, "snow": ssm.Ensemble(snow)}}


def with_ssm_jax(draws: int, horizon: int, bits: int) -> Run:
    import ssm_jax as ssm

    fit, request = bison(horizon)

    def run(seed: int) -> Outcome:
        last = ssm.partition(fit, **request, draws=draws, progress=False, key=seed).terms.iloc[-1]
        return Outcome(work=draws, values={name: last[name] for name in COMPARED})

    return run


def with_numpy(draws: int, horizon: int, bits: int, block: int | None = None) -> Run:
    dtype = np.dtype(f"float{bits}")
    found, snow = posterior(horizon)
    table, snow = np.stack([*found.values()]).astype(dtype), snow.T.astype(dtype, order="C")
    centre, mean_snow = table.mean(axis=1), snow.mean(axis=1)
    sets = [on for n in range(1, 5) for on in itertools.combinations(SOURCES, n)]

    def add_block(sums: np.ndarray, numbers: np.ndarray, rng: np.random.Generator) -> None:
        drawn = table.take(numbers * POSTERIOR // draws, axis=1)
        members = snow.take(rng.integers(MEMBERS, size=len(numbers)), axis=1)
        noise = rng.standard_normal((horizon, len(numbers)), dtype)
        noise *= drawn[4]
        z, scratch, ones = np.ones((3, len(numbers)), dtype)
        for own, on in zip(sums, sets, strict=True):
            z[:] = drawn[0] if "initial" in on else centre[0]
            r, b, b1 = drawn[1:4] if "parameter" in on else centre[1:4]
            slope = 1 + b
            for step in range(horizon):
                z -= REMOVAL
                np.log(np.maximum(z, ones, out=z), out=z)
                z *= slope
                z += r
                z += b1 * (members[step] if "driver" in on else mean_snow[step])
                if "process" in on:
                    z += noise[step]
                gaps = np.subtract(np.exp(z, out=z), centre[0], out=scratch)
                own[step] += gaps @ ones, gaps @ gaps

    def run(seed: int) -> Outcome:
        rng, sums = np.random.Generator(np.random.SFC64(seed)), np.zeros((len(sets), horizon, 2))
        for first in range(0, draws, block or draws):
            add_block(sums, np.arange(first, min(first + (block or draws), draws)), rng)
        variances = (sums[..., 1] - sums[..., 0] ** 2 / draws) / (draws - 1)
        terms: dict[tuple[str, ...], np.ndarray] = {}
        for on, variance in zip(sets, variances, strict=True):
            terms[on] = variance - sum(term for part, term in terms.items() if {*part} < {*on})
        return Outcome(work=draws, values={n: terms[tuple(n.split(":"))][-1] for n in COMPARED})

    return run


CASE = Case(
    title="The partition of forecast variance",
    method="""All 16 combinations of four sources (the one with none on needs no run), for the
        bison's Gompertz model over 7 years, with 1,000,000 draws and common random numbers. The
        NumPy versions are written for this one model, in place and in the same precision: one on
        whole arrays, and one on blocks of 16,384 draws that stay in the cache. They give the
        variances alone, while `ssm.partition` also checks the request, watches for overflow and
        gives Monte Carlo errors. Every side runs one process on each core.""",
    unit="draws",
    sides=[
        Side("ssm_jax", with_ssm_jax, per_core=True),
        Side("NumPy, whole arrays", with_numpy, per_core=True, compiles=False),
        Side("NumPy, blocks", with_numpy, settings={"block": 2**14}, per_core=True, compiles=False),
    ],
    workloads=[
        Workload(f"float{bits}", {"draws": 10**6, "horizon": 7, "bits": bits}, bits == 64)
        for bits in (32, 64)
    ],
    # A term with no noise in it has no Monte Carlo error, only rounding: 1e-4 of its size.
    allowance=dict.fromkeys(("initial", "parameter", "initial:parameter"), 50.0),
)
