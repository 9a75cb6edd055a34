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
from ssm_jax.errors import DataError, ModelError
from ssm_jax.fitting.result import Fit
from ssm_jax.forecasting.future_rows import Future, Horizon, future_rows_of
from ssm_jax.forecasting.rule_reads import RuleReads
from ssm_jax.forecasting.site_origins import future_rows_by_site
from ssm_jax.models.populations.population import Population
from ssm_jax.numerics import loops, random, trees
from ssm_jax.numerics.compile import shapes_of
from ssm_jax.simulation import simulator
from ssm_jax.simulation.policy import Past, Policy
from ssm_jax.simulation.simulator import NoiseLevel, Report, Taken
from ssm_jax.storage.draws import pooled

Quantity = Callable[[PyTree], PyTree] | Callable[[PyTree, Model], PyTree]


class Draw(NamedTuple):
    """All that one simulated future starts from, apart from its noise."""

    params: Params
    state: PyTree
    inputs: dict[str, Array]


class Trajectory(eqx.Module):
    """One simulated future, as a utility receives it.

    Its series are shaped `(horizon, ...)`, or with sites `(sites, horizon, ...)`, with no total.

    Attributes:
        quantity: What is forecast.
        inputs: The inputs by name, as the action set them, and the simulated counts that were read.
        params: The draw's parameters by name, before the action changes them.
    """

    quantity: PyTree
    inputs: dict[str, Array]
    params: Params
    _taken: PyTree

    @property
    def taken(self) -> PyTree:
        """What was removed before each step, in the form of the process's own quantity.

        That is what the action's `rule` took from the state, and for a ready-made population its
        `removals` too, as far as there were any left to take.
        """
        if self._taken is None:
            raise ModelError(
                "Nothing is taken, since no action has a rule= and the process has no removals=. "
                'Where the harvest is an input, read that, as in path.inputs["catch"].'
            )
        return self._taken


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
        y = simulator.draw_stream(model, self.stream, x, u, key)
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
        values = self.with_total(self._reports(draw, number, report, noisy, held))
        return last(values) if last else values

    def trajectory(self, draw: Draw, number: Int[Array, ""]) -> Trajectory:
        """The same future as `run` gives, with what the action did along it."""

        def report(model: Model, x: PyTree, u: Row, key: PRNGKeyArray) -> PyTree:
            return self.target(model, x, u, key), dict(u.columns)

        (quantity, inputs), taken = self._reports(draw, number, report, taken=_taken)
        process, changes = self.model.process, self.policy.changes if self.policy else ()
        has_removals = isinstance(process, Population) and process.removals
        takes = has_removals or any(change.rule is not None for change in changes)
        return Trajectory(quantity, inputs, draw.params, taken if takes else None)

    def with_total(self, values: PyTree) -> PyTree:
        """One draw's series, followed by their sum over the sites if there are any."""
        if self.model.num_sites is None or not self.has_total:
            return values
        return jax.tree.map(lambda v: jnp.concatenate([v, v.sum(0, keepdims=True)]), values)

    def _reports(
        self,
        draw: Draw,
        number: Int[Array, ""],
        report: Report,
        noisy: NoiseLevel = True,
        held: Mapping[str, tuple[Array, Array]] | None = None,
        taken: Taken | None = None,
    ) -> PyTree:
        def one_site(
            model: Model, rows: Row, x: PyTree, key: PRNGKeyArray, others: Row | None, past: Past
        ) -> PyTree:
            swap = ({name: on for name, (on, _) in held.items()}, others) if held else None
            path = simulator.simulate_path(
                model, rows, x, key, number, report, noisy, self.policy, swap, past, taken
            )
            return trees.take(path, slice(-self.horizon, None))

        keys = dynamics.site_keys(self.model, random.keys_at(self.key, 1))
        rows = self.future.rows(draw.inputs)
        others = self.future.rows({name: x for name, (_, x) in held.items()}) if held else None
        return dynamics.over_sites(
            one_site, self.model, draw.params, rows, draw.state, keys, others, self.future.past
        )

    def report_like(self) -> PyTree:
        """The shapes of what `run` gives."""
        return shapes_of(_first_run, self)


def _taken(model: Model, before: PyTree, after: PyTree, u: Row) -> PyTree:
    process = model.process
    taken = jax.tree.map(
        lambda a, b: jnp.asarray(a, float) - b, process.quantity(before), process.quantity(after)
    )
    return taken + process.removed(after, u) if isinstance(process, Population) else taken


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
    reads: RuleReads | None = None,
) -> tuple[Projection, Axes]:
    """Set up the projection of a fit, whose `problem` this is, and the labels of its results.

    `inputs` are as `by_name` gives them. The rows also hold what `other_streams` need, and what
    the actions' rules read.
    """
    streams = target.stream, *other_streams
    if own_origins and problem.data.sites:
        future, axes = future_rows_by_site(problem, horizon, inputs, *streams)
    else:
        reads = reads or RuleReads()
        past = reads.past(problem, inputs)
        future, axes = future_rows_of(
            problem, horizon, inputs, *streams, read_by_rules=reads.columns
        )
        future = future._replace(past=past)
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
