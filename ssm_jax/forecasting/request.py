"""The one way in for forecasts, scenarios, sweeps and partitions."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

from jax.sharding import Mesh

from ssm_jax.core.data import Data
from ssm_jax.core.labels import Axes
from ssm_jax.errors import require_count
from ssm_jax.fitting.result import Fit
from ssm_jax.forecasting.actions import Action, under
from ssm_jax.forecasting.chunks import Futures
from ssm_jax.forecasting.future_rows import Horizon
from ssm_jax.forecasting.projection import Projection, Quantity, project
from ssm_jax.numerics import random
from ssm_jax.numerics.mesh import Devices, as_mesh


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """What is to be simulated, once it has been checked.

    Attributes:
        runs: The projection under each action, or the plain one alone.
        axes: The labels of one run's results.
        data: The rows that were fitted.
    """

    runs: Sequence[Projection]
    axes: Axes
    data: Data
    draws: int
    mesh: Mesh | None
    progress: bool

    @classmethod
    def checked(
        cls,
        fit: Fit,
        horizon: Horizon,
        inputs: Mapping[str, Any] | None,
        quantity: Quantity | None,
        stream: str | None,
        draws: int | None,
        devices: Devices,
        progress: bool,
        key: random.KeyLike,
        *,
        actions: Sequence[Action] = (),
        least_default_draws: int = 10_000,
    ) -> "Request":
        """From the arguments of `ssm.forecast`."""
        mesh = as_mesh(devices)
        plain, axes = project(fit, horizon, inputs, quantity, stream, key)
        draws = _number_of_draws(plain, draws, least_default_draws)
        runs = under(actions, plain, fit.data, axes.times.unique(), inputs) if actions else [plain]
        return cls(runs, axes, fit.data, draws, mesh, progress)

    @functools.cached_property
    def futures(self) -> Futures:
        """The draws of all the runs, which are simulated when they are asked for."""
        return Futures.of(self.runs, self.draws, self.mesh, self.progress)


def _number_of_draws(projection: Projection, draws: int | None, at_least: int) -> int:
    """The user's number, or else enough whole passes through the posterior draws."""
    if draws is None:
        return math.ceil(at_least / projection.posterior_size) * projection.posterior_size
    require_count("draws", draws, least=2)
    if draws >= 2**31:
        raise ValueError(f"draws must be under 2**31, not {draws:,}.")
    return int(draws)
