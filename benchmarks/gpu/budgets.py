"""The calls that are counted, and the limits on each."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
import pandas as pd

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.numerics import loops

ROWS, FEW_ROWS, HORIZON = 100, 30, 20
VALUES = {"a": 2.0, "b": -0.5, "sigma": 0.1}


class Budget(NamedTuple):
    """A call, and the most that some fields of its `Totals` may be.

    Attributes:
        steps: The length of its loop over rows or the horizon, if it should have one.
        watched: Only these programs are counted, and only for what one step of them takes.
        reached: Where a limit is not met, what must not be exceeded, on all cards or on each.
            docs/gpus.md says why.
        multiple: Its launches may be at most so many times those of an earlier, named call.
        is_long: Left to `--all`, since the CPU takes minutes to stand in for the GPU.
        is_batch: It fits many series, as many at a time as a card's memory holds.
    """

    name: str
    call: Callable[[], Any]
    limits: Mapping[str, float]
    steps: int | None = None
    watched: tuple[str, ...] = ()
    reached: Mapping[str, float | tuple[float, ...]] = {}
    is_long: bool = False
    multiple: tuple[int, str] | None = None
    is_batch: bool = False


def counts(rows: int = ROWS, sites: int = 1) -> ssm.Data:
    rng, logs = np.random.default_rng(0), np.full((rows, sites), 4.0)
    for row in range(1, rows):
        logs[row] = 1.2 + 0.7 * logs[row - 1] + 0.2 * rng.normal(size=sites)
    table = pd.DataFrame(rng.poisson(np.exp(logs))).rename_axis(index="year", columns="site")
    return ssm.Data(table.stack().reset_index(name="n"), "year", site="site" if sites > 1 else None)


def gompertz(error: Callable = ssm.models.Poisson, **options: Any) -> ssm.Model:
    return ssm.Model(ssm.models.Gompertz(), {"n": error()}, **options)


class Trend(ssm.Process):
    def initial(self, u: ssm.Row) -> Any:
        return dist.Normal(np.array([50.0, 0.0]), 10.0)  # type: ignore[attr-defined]

    def step(self, x: Any, u: ssm.Row) -> Any:
        return dist.Normal(x.at[0].add(x[1]), np.array([5.0, 0.5]))  # type: ignore[attr-defined]


class Level(ssm.Observation):
    def observe(self, x: Any, u: ssm.Row) -> Any:
        return dist.Normal(x[0], 7.0)  # type: ignore[attr-defined]


def bootstrap_filter(particles: int, **options: Any) -> Any:
    settings: dict[str, Any] = {"params": VALUES, "num_particles": particles, "key": 0}
    return ssm.particle_filter(gompertz(), counts(), **settings | options)


def linear(function: Callable, rows: int) -> Any:
    return function(ssm.Model(Trend(), {"n": Level()}), counts(rows))


def briefly(function: Callable, method: Any, **options: Any) -> Any:
    """Such runs are too short to trust, and say so."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ssm.ReliabilityWarning)
        return function(gompertz(), counts(FEW_ROWS), method, **options, progress=False, key=0)


def future(function: Callable, **options: Any) -> Any:
    rng = np.random.default_rng(0)
    draws = {name: value + 0.01 * rng.normal(size=1000) for name, value in VALUES.items()}
    fit = ssm.Fit.from_draws(
        gompertz(), counts(), params=draws, final_state=rng.gamma(50, size=1000)
    )
    return function(fit, horizon=HORIZON, progress=False, key=0, **options)


def default_fit(sites: int = 1, error: Callable = ssm.models.Poisson) -> Any:
    model = gompertz(error, sites="separate") if sites > 1 else gompertz(error)
    return ssm.fit(model, counts(sites=sites), keep="final", progress=False, key=0)


def _of_filter(particles: int, standard_error: bool = False) -> Budget:
    name = f"Bootstrap filter, {particles:,} particles, with{'out' * (not standard_error)} its se"
    call = partial(bootstrap_filter, particles, standard_error=standard_error)
    limits = {"kernels_a_step": 21 if standard_error else 16, "waits_a_step": 0}
    return Budget(name, call, limits, ROWS - 1)


def _of_kalman(name: str, function: Callable, reached: tuple, is_long: bool) -> list[Budget]:
    """Squaring the rows doubles their logarithm."""
    short, long = (
        Budget(
            f"Kalman {name}, {rows:,} rows", partial(linear, function, rows), {}, is_long=is_long
        )
        for rows in (ROWS, ROWS**2)
    )
    return [short, long._replace(multiple=(2, short.name), reached={"launches": reached})]


def _of_particles(name: str, watched: tuple[str, ...], *given: Any, **options: Any) -> Budget:
    call = partial(briefly, *given, **options)
    return Budget(name, call, {"waits_a_step": 0}, FEW_ROWS - 1, watched)


def _of_future(name: str, function: Callable, draws: int, **options: Any) -> Budget:
    """Summaries may take a twentieth of the bytes that the draws would."""
    limits = {"kernels_a_step": 3, "waits_a_step": 0, "fetched": 4 * HORIZON * draws // 20}
    return Budget(name, partial(future, function, draws=draws, **options), limits, HORIZON)


BUDGETS = [
    _of_filter(2**14),
    _of_filter(2**14, standard_error=True),
    _of_filter(2**18)._replace(reached={"kernels_a_step": 30}, is_long=True),
    Budget("Default fit, 100 rows", default_fit, {"launches": 10_000, "waits": 30}),
    Budget(
        "Default fit, with negative binomial error",
        partial(default_fit, error=ssm.models.NegativeBinomial),
        {"launches": 10_000, "waits": 30},
        reached={"launches": 11_750},
        is_long=True,
    ),
    Budget(
        "Default fit, 1,000 series of 100 rows",
        partial(default_fit, 1000),
        {"launches": 25_000, "waits": 40, "overfetch": 2},
        reached={"launches": (25_000, 89_300), "waits": (40, 42)},
        is_long=True,
        is_batch=True,
    ),
    *_of_kalman("filter", ssm.kalman_filter, reached=(330, 460), is_long=True),
    *_of_kalman("smoother", ssm.smooth, reached=(655, 870), is_long=False),
    _of_particles("PMMH", ("_advance",), ssm.fit, ssm.PMMH(256), chains=2),
    _of_particles("SMC²", ("_run_filters", "_move"), ssm.fit, ssm.SMC2(64), draws=64, chains=2),
    _of_particles("IF2", ("_pass",), ssm.mle, ssm.IF2(num_particles=256), num_particles=256),
    _of_future("Forecast, 10⁶ draws, 4,000 kept", ssm.forecast, draws=10**6, keep=4000),
    _of_future("Partition, 200,000 draws", ssm.partition, draws=200_000),
]


def _with_a_branch() -> None:
    with mock.patch.object(loops, "cond", jax.lax.cond):
        bootstrap_filter(2**6)


# The check must fail this one.
PLANTED = Budget("A branch at every row", _with_a_branch, {"waits_a_step": 0}, ROWS - 1)
