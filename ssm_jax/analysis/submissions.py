"""What forecasters hand in: quantiles of the counts, of their sums, and a hub's file."""

import zlib

import jax
import numpy as np
import pandas as pd

from ssm_jax.analysis.answers import Tables
from ssm_jax.core.labels import TOTAL, Axes
from ssm_jax.core.problem import prepare
from ssm_jax.fitting.result import Fit
from ssm_jax.forecasting.forecast import Forecast, forecast
from ssm_jax.forecasting.future_rows import future_rows_of
from ssm_jax.forecasting.hubverse import LEVELS
from ssm_jax.numerics import random
from ssm_jax.specification.options import Options
from ssm_jax.specification.specify import Specification

_DRAWS = 4000


class Submissions:
    """Gathers each site's forecast. The options are first tried on zeros, to fail before a fit."""

    def __init__(self, specs: list[Specification]) -> None:
        self.options = options = specs[0].options
        self._is_wanted = bool(
            options.quantiles or options.group or options.sum_steps or options.hub
        )
        self._futures: dict[str | None, Forecast] = {}
        if self._is_wanted:
            _tables(
                options,
                _joined(options, {spec.options.site_name: self._blank(spec) for spec in specs}),
            )

    def _blank(self, spec: Specification) -> Forecast:
        axes = future_rows_of(prepare(spec.model, spec.data), *_ahead(spec))[1]
        shape = axes.by_site().shape[not axes.sites :]
        return Forecast(np.zeros((2, *shape)), axes, spec.data.times[-1])

    def add(self, spec: Specification, fitted: Fit) -> None:
        """Forecast the first stream, or the state if future errors would have to be known."""
        if not self._is_wanted:
            return
        has_errors = spec.options.sds or spec.options.sd or spec.options.catch
        horizon, inputs = _ahead(spec)
        self._futures[spec.options.site_name] = forecast(
            fitted,
            horizon=horizon,
            inputs=inputs,
            stream=None if has_errors else spec.model.streams[0],
            draws=_DRAWS,
            progress=False,
            key=random.keys_at(spec.keys[1], 1),
        )

    def tables(self) -> Tables:
        return _tables(self.options, _joined(self.options, self._futures)) if self._futures else {}


def _ahead(spec: Specification) -> tuple[int, dict]:
    return spec.to_common_end or (spec.options.horizon, spec.inputs)


def _joined(options: Options, futures: dict[str | None, Forecast]) -> Forecast:
    if None in futures:
        return futures[None]

    def shuffled(name: str | None, draws: np.ndarray) -> np.ndarray:
        # All sites drew the same random numbers, which would tie them together in a sum.
        return np.random.default_rng([*seed, zlib.crc32(str(name).encode())]).permutation(draws)

    seed = jax.random.key_data(random.as_key(options.key)).tolist()
    last = np.s_[-options.horizon :]
    each = [
        jax.tree.map(lambda x, n=n: shuffled(n, x[:, last]), f.draws) for n, f in futures.items()
    ]
    first, *others = (own.axes.times[last] for own in futures.values())
    times, calendar = first.append(others), next(iter(futures.values())).axes.calendar
    axes = Axes(times, np.ones(len(times), bool), "site", tuple(map(str, futures)), calendar)
    origin = max(own.origin for own in futures.values())
    draws = jax.tree.map(lambda *x: np.stack(x, axis=1), *each)
    return Forecast(draws, axes, origin, next(iter(futures.values())).target)


def _tables(options: Options, future: Forecast) -> Tables:
    levels, found = options.quantiles or LEVELS, {}

    def quantiles(of: Forecast) -> pd.DataFrame:
        table = of.quantiles(levels).rename(columns=str).reset_index()
        return table.rename(columns={of.axes.times.name: "time", of.axes.site: "site"})

    if options.quantiles:
        found["quantiles"] = quantiles(future)
    if options.group or options.sum_steps:
        every = [site for site in future.axes.sites or () if site != TOTAL]
        groups = {name: every if sites == "*" else sites for name, sites in options.group.items()}
        found["sums"] = quantiles(future.summed(sites=groups or None, times=options.sum_steps))
    if options.hub:
        found["hub"] = future.to_hubverse(target=options.hub, levels=levels)
    return found
