"""Simulates one posterior draw forward, for forecasts, scenarios and variance partitions."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics
from ssm_jax.core.covariates import covariate_times
from ssm_jax.core.labels import TOTAL, Axes
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import Problem
from ssm_jax.core.row import Row
from ssm_jax.errors import DataError
from ssm_jax.fitting.result import Fit
from ssm_jax.forecasting.future_rows import Future, Horizon, future_rows_of
from ssm_jax.forecasting.site_origins import future_rows_by_site
from ssm_jax.numerics import loops, random, trees
from ssm_jax.numerics.compile import shapes_of
from ssm_jax.simulation import simulator
from ssm_jax.simulation.policy import Policy
from ssm_jax.simulation.simulator import NoiseLevel
from ssm_jax.storage.draws import pooled

Quantity = Callable[[PyTree], PyTree] | Callable[[PyTree, Model], PyTree]


class Draw(NamedTuple):
    """All that one simulated future starts from, apart from its noise."""

    params: Params
    state: PyTree
    inputs: dict[str, Array]


class Logarithm(eqx.Module):
    """As a quantity: the log of the usual one, which is first raised to `floor`.

    Unlike a function of the state it is taken last, so that the sites' total is the log of a sum.
    Unless it `is_taken` it does nothing, which lets both scales share one program.
    """

    floor: Any
    is_taken: Any = np.True_

    def __call__(self, values: PyTree) -> PyTree:
        def taken() -> PyTree:
            return jax.tree.map(lambda value: jnp.log(jnp.maximum(value, self.floor)), values)

        return loops.cond(self.is_taken, taken, lambda: values)


class Target(eqx.Module):
    """What is forecast: a function of the state, or of a stream's future observations."""

    quantity: Quantity | None
    stream: str | None = eqx.field(static=True)

    def __call__(
        self, model: Model, x: PyTree, u: Row, key: PRNGKeyArray, noisy: NoiseLevel = True
    ) -> PyTree:
        if self.stream is None:
            return dynamics.quantity_of(model, self.quantity, x)
        y = dynamics.draw_observation(model, self.stream, x, u, key)
        law = model.observations[self.stream].observe(x, u)
        y = simulator.scale_noise(
            noisy, y, lambda: simulator.noise_free_value(law, simulator.CATEGORICAL)
        )
        return self.of_observation(model, y)

    def of_observation(self, model: Model, y: Array) -> PyTree:
        """What is reported of one value of the stream."""
        assert self.stream is not None
        if y.ndim:
            y = dict(zip(model.columns_of(self.stream), y, strict=True))  # type: ignore[assignment]
        return dynamics.quantity_of(model, self.quantity, y) if self.quantity else y


class Projection(eqx.Module):
    """A fit's draws and a future, as arrays. Its methods are pure and handle one draw.

    A simulated future has a `number`, which sets its noise and its ensemble member, and a `source`,
    the posterior draw that it goes on from.
    """

    model: Model
    future: Future
    params: Params
    state: PyTree
    target: Target
    key: PRNGKeyArray
    horizon: int = eqx.field(static=True)
    policy: Policy | None = None
    has_total: bool = eqx.field(static=True, default=True)

    @property
    def posterior_size(self) -> int:
        return len(jax.tree.leaves(self.state)[0])

    def draw(self, source: Int[Array, ""], number: Int[Array, ""]) -> Draw:
        """Each draw keeps its own parameters together with its own final state."""
        params, state = trees.take((self.params, self.state), source)
        return Draw(params, state, self.future.pick(random.keys_at(self.key, 0), number))

    def run(
        self,
        draw: Draw,
        number: Int[Array, ""],
        noisy: NoiseLevel = True,
        observed: NoiseLevel = True,
        held: Mapping[str, tuple[Array, Array]] | None = None,
    ) -> PyTree:
        """The target over the horizon: leaves `(horizon, ...)`, or `(sites + 1, horizon, ...)`.

        The last of the sites is their total. `noisy` and `observed` set the process error and the
        observation error. `held` gives for every input whether the draw's own values are used,
        and the values to use if not.
        """
        target = self.target
        last: Any = None
        if isinstance(target.quantity, Logarithm):
            target, last = Target(None, target.stream), target.quantity
        report = functools.partial(target, noisy=observed)

        def one_site(
            model: Model, rows: Row, x: PyTree, key: PRNGKeyArray, others: Row | None
        ) -> PyTree:
            swap = ({name: on for name, (on, _) in held.items()}, others) if held else None
            path = simulator.simulate_path(
                model, rows, x, key, number, report, noisy, self.policy, swap
            )
            return trees.take(path, slice(-self.horizon, None))

        keys = dynamics.site_keys(self.model, random.keys_at(self.key, 1))
        rows = self.future.rows(draw.inputs)
        others = self.future.rows({name: x for name, (_, x) in held.items()}) if held else None
        values = dynamics.over_sites(
            one_site, self.model, draw.params, rows, draw.state, keys, others
        )
        if self.model.num_sites is not None and self.has_total:
            values = jax.tree.map(lambda v: jnp.concatenate([v, v.sum(0, keepdims=True)]), values)
        return last(values) if last else values

    def report_like(self) -> PyTree:
        """The shapes of what `run` gives."""
        return shapes_of(_first_run, self)


def _first_run(projection: Projection) -> PyTree:
    return projection.run(projection.draw(jnp.int32(0), jnp.int32(0)), jnp.int32(0))


def project(
    fit: Fit,
    problem: Problem,
    horizon: Horizon,
    inputs: Mapping[str, Any],
    target: Target,
    key: random.KeyLike,
    own_origins: bool = False,
    other_streams: Sequence[str] = (),
) -> tuple[Projection, Axes]:
    """Set up the projection of a fit, whose `problem` this is, and the labels of its results.

    `inputs` are as `by_name` gives them. The rows also hold what `other_streams` need.
    """
    lay_out = future_rows_by_site if own_origins and problem.data.sites else future_rows_of
    future, axes = lay_out(problem, horizon, inputs, target.stream, *other_streams)
    steps = len(axes.times) // len(problem.data.lengths)
    has_total = not own_origins
    if axes.sites and has_total:
        if TOTAL in axes.sites:
            raise DataError(f"A site is named {TOTAL!r}, which forecasts use for the sum of sites.")
        times = axes.times.append(axes.times[:steps])
        real, sites = np.ones(len(times), bool), (*axes.sites, TOTAL)
        axes = axes._replace(times=times, real=real, sites=sites, has_total=True)
    params, state = pooled((fit.params, fit.final_state))
    key = random.as_key(key)
    model = covariate_times.for_forecast(problem.model, problem.data, inputs, np.asarray(future.t))
    return Projection(model, future, params, state, target, key, steps, None, has_total), axes
