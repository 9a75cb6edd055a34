"""What forecasters hand in: quantiles of the counts, of their sums, and a hub's file."""

import argparse
import zlib

import jax
import numpy as np
import pandas as pd

from ssm_jax.cli.answers import Tables
from ssm_jax.cli.assignment import Job
from ssm_jax.core.labels import TOTAL, Axes
from ssm_jax.core.problem import prepare
from ssm_jax.fitting.result import Fit
from ssm_jax.forecasting.forecast import Forecast, forecast
from ssm_jax.forecasting.future_rows import future_rows_of
from ssm_jax.forecasting.hubverse import LEVELS
from ssm_jax.numerics import random

_DRAWS = 4000


class Handing:
    """Gathers each job's forecast. The flags are tried on blanks, so no slip waits for a fit."""

    def __init__(self, jobs: list[Job]) -> None:
        self.flags = flags = jobs[0].flags
        self._is_wanted = bool(flags.quantiles or flags.group or flags.sum_steps or flags.hub)
        self._futures: dict[str | None, Forecast] = {}
        if self._is_wanted:
            _tables(flags, _joined(flags, {job.flags.only: self._blank(job) for job in jobs}))

    def _blank(self, job: Job) -> Forecast:
        axes = future_rows_of(prepare(job.model, job.data), *_ahead(job))[1]
        shape = axes.by_site().shape[not axes.sites :]
        return Forecast(np.zeros((2, *shape)), axes, job.data.times[-1])

    def add(self, job: Job, fitted: Fit) -> None:
        """Forecast the first stream, or the state if future errors would have to be known."""
        if not self._is_wanted:
            return
        has_errors = job.flags.sds or job.flags.sd or job.flags.catch
        horizon, inputs = _ahead(job)
        self._futures[job.flags.only] = forecast(
            fitted,
            horizon=horizon,
            inputs=inputs,
            stream=None if has_errors else job.model.streams[0],
            draws=_DRAWS,
            progress=False,
            key=random.keys_at(job.keys[1], 1),
        )

    def tables(self) -> Tables:
        return _tables(self.flags, _joined(self.flags, self._futures)) if self._futures else {}


def _ahead(job: Job) -> tuple[int, dict]:
    return job.catching_up or (job.flags.horizon, job.inputs)


def _joined(flags: argparse.Namespace, futures: dict[str | None, Forecast]) -> Forecast:
    if None in futures:
        return futures[None]

    def shuffled(name: str | None, draws: np.ndarray) -> np.ndarray:
        # All sites drew the same random numbers, which would tie them together in a sum.
        return np.random.default_rng([flags.seed, zlib.crc32(str(name).encode())]).permutation(
            draws
        )

    last = np.s_[-flags.horizon :]
    each = [
        jax.tree.map(lambda x, n=n: shuffled(n, x[:, last]), f.draws) for n, f in futures.items()
    ]
    first, *others = (own.axes.times[last] for own in futures.values())
    times, calendar = first.append(others), next(iter(futures.values())).axes.calendar
    axes = Axes(times, np.ones(len(times), bool), "site", tuple(map(str, futures)), calendar)
    origin = max(own.origin for own in futures.values())
    draws = jax.tree.map(lambda *x: np.stack(x, axis=1), *each)
    return Forecast(draws, axes, origin, next(iter(futures.values())).target)


def _tables(flags: argparse.Namespace, future: Forecast) -> Tables:
    levels, found = flags.quantiles or LEVELS, {}

    def quantiles(of: Forecast) -> pd.DataFrame:
        table = of.quantiles(levels).rename(columns=str).reset_index()
        return table.rename(columns={of.axes.times.name: "time", of.axes.site: "site"})

    if flags.quantiles:
        found["quantiles.csv"] = quantiles(future)
    if flags.group or flags.sum_steps:
        every = [site for site in future.axes.sites or () if site != TOTAL]
        groups = {
            n: every if text == "*" else [*map(str.strip, text.split(","))]
            for n, text in flags.group
        }
        found["sums.csv"] = quantiles(future.summed(sites=groups or None, times=flags.sum_steps))
    if flags.hub:
        found["hub.csv"] = future.to_hubverse(target=flags.hub, levels=levels)
    return found
