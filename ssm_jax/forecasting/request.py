"""Checks the arguments that forecasts, scenarios and partitions share, and sets up their runs."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PyTree

from ssm_jax.core import laws
from ssm_jax.core.data import Data
from ssm_jax.core.labels import Axes
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.tracing import cache_keys, feedback, indices
from ssm_jax.errors import require_count
from ssm_jax.fitting.result import Fit
from ssm_jax.forecasting.actions import Action, rules_of, under
from ssm_jax.forecasting.chunks import Futures
from ssm_jax.forecasting.future_rows import Horizon, by_name
from ssm_jax.forecasting.projection import Logarithm, Projection, Quantity, Target, project
from ssm_jax.forecasting.rule_reads import RuleReads, traced_like
from ssm_jax.numerics import random
from ssm_jax.numerics.compile import jit_small
from ssm_jax.numerics.mesh import Devices, as_mesh
from ssm_jax.simulation.policy import kind_of

DRAWS = 10_000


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
        least_default_draws: int = DRAWS,
        own_origins: bool = False,
    ) -> "Request":
        """From the arguments of `ssm.forecast`."""
        mesh = as_mesh(devices)
        if not isinstance(fit, Fit):
            raise TypeError(f"Expected the result of ssm.fit, not {type(fit).__name__}.")
        if quantity is not None and not callable(quantity):
            raise TypeError(f"quantity must be a function of the state, not {quantity!r}.")
        problem = fit.problem()
        is_plain = stream is None and (quantity is None or isinstance(quantity, Logarithm))
        if is_plain and problem.model.process.forecasts_observations:
            stream = problem.model.streams[0]
        target = Target(quantity, stream)
        if stream is not None:
            problem.model.columns_of(stream)
        reads = RuleReads.of(rules_of(actions), problem.model)
        inputs = by_name(problem, inputs, reads.columns)
        plain, axes = project(fit, problem, horizon, inputs, target, key, own_origins, reads=reads)
        draws = _number_of_draws(plain, draws, least_default_draws)
        runs = [plain]
        if actions:
            runs = under(actions, plain, fit.data, axes.times.unique(), inputs)
        model = _keyed(runs[0], actions, reads)
        runs = [dataclasses.replace(run, model=model) for run in runs]
        if indices.may_be_out_of_range(plain.model):
            for run in runs:
                _check_indices(run, fit.data)
        return cls(runs, axes, fit.data, draws, mesh, progress)

    @functools.cached_property
    def futures(self) -> Futures:
        """The draws of all the runs, which are simulated when they are asked for."""
        return Futures.of(self.runs, self.draws, self.mesh, self.progress)


def _keyed(projection: Projection, actions: Sequence[Action], reads: RuleReads) -> Model:
    """The model, marked with what the quantity and the actions' functions compute now."""
    target, shapes = projection.target, projection.model.space.shapes
    functions = (pair for action in actions for pair in action.params.items() if callable(pair[1]))
    rules, changes = (
        rules_of(actions),
        list({(n, kind_of(f)): (n, f) for n, f in functions}.values()),
    )

    def everything(model: Model, x: PyTree, u: Row) -> list[Any]:
        values = [traced_like(f, u.t)(jnp.full(shapes.get(name, ()), u.t)) for name, f in changes]
        # A rule may return a law of the user's own.
        seen = reads.row(u)
        states = [laws.sample(traced_like(rule, u.t)(x, seen), projection.key) for rule in rules]
        return [values, states, target.quantity and target(model, x, u, projection.key)]

    return cache_keys.extended(projection.model, (target.quantity, rules, changes), everything)


def _check_indices(projection: Projection, data: Data) -> None:
    """Refuse an index that the future's rows take out of range."""
    future, found = projection.future, _indices_out_of_range(projection)

    def where(index: tuple[int, ...]) -> str:
        time = f"{data.time} {data.calendar.label(np.asarray(future.t)[index])}"
        return f"{time} ({data.site} {data.sites[index[0]]})" if data.sites else time

    read: Any = True if future.active is None else future.active
    indices.report(projection.model, found, dict.fromkeys(found, read), where, are_fitted=True)


@jit_small
def _indices_out_of_range(projection: Projection) -> indices.Found:
    model, future, stream = projection.model, projection.future, projection.target.stream
    streams = {feedback.owners(model)[name] for name in future.fed} | (
        {stream} if stream else set()
    )

    count, size = indices.num_paths(future.t.size), projection.posterior_size

    def one_path(number: Array) -> indices.Found:
        draw = projection.draw(number * max(size // count, 1) % size, number)
        rows, key = future.rows(draw.inputs), random.keys_at(projection.key, number)
        return indices.along(model, draw.params, rows, draw.state, sorted(streams), key)

    return jax.vmap(one_path)(jnp.arange(count))


def _number_of_draws(projection: Projection, draws: int | None, at_least: int) -> int:
    """The user's number, or else enough whole passes through the posterior draws."""
    if draws is None:
        return math.ceil(at_least / projection.posterior_size) * projection.posterior_size
    require_count("draws", draws, least=2)
    if draws >= 2**31:
        raise ValueError(f"draws must be under 2**31, not {draws:,}.")
    return int(draws)
