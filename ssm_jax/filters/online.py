"""`ssm.online_filter`: a filter that takes in rows as they arrive, in constant memory.

A step should cost little more than its arithmetic. So the model is checked and the step compiled
once, at the start, and the filter is held as flat lists of arrays that go straight to the program.
"""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ssm_jax.core import dynamics, retries, validation
from ssm_jax.core.arriving_rows import Cells, Columns, RowReader
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model, fixed_values
from ssm_jax.core.parameters import Params
from ssm_jax.core.precision import BeyondFloat32
from ssm_jax.core.problem import Problem, prepare
from ssm_jax.core.row import Row
from ssm_jax.core.sites import alignment
from ssm_jax.core.tracing import indices
from ssm_jax.core.traits import traits
from ssm_jax.errors import DataError, ModelError, suggest
from ssm_jax.filters.gaussian import kalman_pass
from ssm_jax.filters.online_recursions import Carry, Kalman, Particles, Recursion, Report
from ssm_jax.filters.particle.feynman_kac import FilterState
from ssm_jax.filters.particle_filter import choose_filter, particle_filter
from ssm_jax.numerics import hardware, random, trace_context, trees
from ssm_jax.numerics.cache.programs import is_under_a_transform
from ssm_jax.numerics.compile import is_traced, jit
from ssm_jax.numerics.packing import Flattened
from ssm_jax.progress import say_once


@dataclasses.dataclass(frozen=True)
class _Plan:
    """The static part of an `OnlineFilter`.

    Attributes:
        others: With `structure`, the `Flattened` form of the `Recursion`, less its arrays.
        carried: The structure of the `Carry`.
        width: How many numbers a step moves, by which its device is chosen.
    """

    reader: RowReader
    others: tuple
    structure: Any
    carried: Any
    cache_key: str | None
    is_float64: bool
    width: int

    def flattened(self, arrays: list) -> Flattened:
        given = iter(arrays)
        leaves = [next(given) if other is None else None for other in self.others]
        return Flattened(leaves, self.others, self.structure)

    @contextlib.contextmanager
    def settings(self) -> Iterator[None]:
        """Those in which the step is traced and compiled."""
        placed = hardware.placed(self.width, None, None, say_once, can_insist=False)
        with jax.enable_x64(self.is_float64), placed, trace_context.keyed_by(self.cache_key):
            yield

    @functools.cached_property
    def programs(self) -> list[Callable[[list], list] | None]:
        """Holds the step's executable, once that has been found."""
        return []


@jax.tree_util.register_pytree_node_class
class OnlineFilter:
    """A filter after some rows, from `ssm.online_filter`. It is a pytree, and can be pickled.

    Its size does not grow with the rows. With sites, its arrays have a leading site axis.
    """

    __slots__ = ("_carry", "_fixed", "_last", "_plan", "_totals")

    def __init__(self, plan: _Plan, fixed: list, carry: list, last: Cells, totals: tuple) -> None:
        self._plan, self._fixed, self._carry, self._last = plan, fixed, carry, last
        self._totals = totals

    def update(self, row: Mapping[str, Any]) -> "OnlineFilter":
        """The filter after one more row. This one is left as it is, also if the row is refused.

        The row is checked as a table's would be. A time on the grid that it skips is a blank row.
        Under your own `jit`, `scan` or `vmap` values go unchecked and no time may be skipped: one
        that is not the next makes the log-likelihood NaN.

        Args:
            row: Values by column. A column that is left out, `None` or NaN is blank. Without a
                time, the row is the next on the grid. With sites, either name the row's site, or
                give each column a value for every site, in their order or as a dict.
        """
        if is_under_a_transform():
            return self._traced(row)
        new = self
        try:
            with jax.enable_x64(self._plan.is_float64):
                for cells, is_absent in self._plan.reader.read(row, self._last):
                    new = new._moved(cells, is_absent)
        except (retries.NeedsFloat64, retries.NumericalFailure):
            return self._in_float64().update(row)
        return new

    @property
    def log_likelihood(self) -> Float[Any, ""]:
        """Of all the rows so far, at all the sites."""
        return self._totals[0]

    @property
    def log_likelihood_increment(self) -> Float[Any, ""]:
        """Of the last row, given those before it."""
        return self._totals[1]

    @property
    def mean(self) -> PyTree:
        """The filtered mean of the state at the last row."""
        return self._read().mean

    @property
    def sd(self) -> PyTree:
        """From the Kalman filter, the filtered standard deviations; otherwise `None`."""
        return self._read().sd

    @property
    def state(self) -> FilterState | None:
        """From the particle filter, its weighted particles; otherwise `None`."""
        return state if isinstance(state := self._read().state, FilterState) else None

    @property
    def data(self) -> Data:
        """The last row as a table, after which `ssm.forecast_draws` can go on from `state`."""
        reader = self._plan.reader
        # One row cannot show that a call which goes on from it needs float64 too.
        beyond = BeyondFloat32(tuple(sorted(reader.observed)) if self._plan.is_float64 else ())
        return trees.replace(reader.table(self._last), beyond_float32=beyond)

    @property
    def model(self) -> Model:
        """The model, with the defaults that the first table set."""
        return self._recursion().model

    def _read(self) -> Carry:
        # Outside that setting, JAX would round a float64 array of its own at the first operation.
        is_wider = self._plan.is_float64 and not retries.is_float64()
        return self._plan.carried.unflatten(trees.on_host(self._carry) if is_wider else self._carry)

    def _recursion(self) -> Recursion:
        fixed = self._fixed if is_traced(self._fixed) else trees.on_host(self._fixed)
        return self._plan.flattened(fixed).unflatten()

    def _arguments(self, cells: Cells) -> tuple:
        plan = self._plan
        carry = plan.carried.unflatten(self._carry)
        return plan.flattened(self._fixed), plan.reader.columns, carry, cells

    def _program(self) -> Callable[[list], list] | None:
        if not (plan := self._plan).programs:
            with plan.settings():
                cells = np.asarray(self._last, jnp.result_type(float))
                plan.programs.append(_step.executable(*self._arguments(cells)))
        return plan.programs[0]

    def _moved(self, cells: np.ndarray, is_absent: bool) -> "OnlineFilter":
        rounded = cells if self._plan.is_float64 else cells.astype(np.float32)
        if program := self._program():
            *carry, found = program([*self._fixed, *self._carry, rounded])
        else:
            with self._plan.settings():
                *carry, found = _step(*self._arguments(rounded))
        increment, needs_a_look, *by_site = np.asarray(found).tolist()
        if needs_a_look:
            self._examine(cells, is_absent, np.reshape(by_site, (2, -1, 1)))
        # The sum is in float64, since a long stream's would swallow its terms in float32.
        totals = float(self.log_likelihood) + increment, increment
        return OnlineFilter(self._plan, self._fixed, carry, cells, totals)

    def _examine(self, cells: Cells, is_absent: bool, by_site: np.ndarray) -> None:
        """Give the errors and warnings of a table that holds the last row and this one."""
        data = self._plan.reader.table(self._last, cells, is_absent)
        increments, doubts = np.pad(by_site, ((0, 0), (0, 0), (1, 0))).reshape(2, *data.t.shape)
        # In float64 there is nothing left to try.
        with retries.second_try() if self._plan.is_float64 else contextlib.nullcontext():
            recursion = self._recursion()
            problem = prepare(recursion.model, data, continued=True)
            _require_lagged_inputs(problem)
            recursion.warn(problem, Report(increments, doubts > 0))

    def _in_float64(self) -> "OnlineFilter":
        """The same filter, as a whole table's is at its second try."""
        with retries.second_try():
            recursion, carry = retries.for_this_try((self._recursion(), self._read()))
            new = _assembled(recursion, carry, self._plan.reader, self._last, self._totals)
        return new._ready()

    def _traced(self, row: Mapping[str, Any]) -> "OnlineFilter":
        plan = self._plan
        if plan.is_float64 != retries.is_float64():
            raise retries.NeedsFloat64(
                f"This filter works in float{64 if plan.is_float64 else 32}, and here your own "
                "program sets another precision. Set jax_enable_x64 before the filter starts."
            )
        cells = plan.reader.read_traced(row, self._last)
        with trace_context.keyed_by(plan.cache_key):
            *carry, found = _step(*self._arguments(cells))
        return OnlineFilter(plan, self._fixed, carry, cells, (self._totals[0] + found[0], found[0]))

    def _ready(self) -> "OnlineFilter":
        """On its device, and compiled while the user's code is still what was checked."""
        if is_under_a_transform():
            return self
        with self._plan.settings():
            fixed, carry = trees.on_device((self._fixed, self._carry))
        (new := OnlineFilter(self._plan, fixed, carry, self._last, self._totals))._program()
        return new

    def tree_flatten(self) -> tuple[tuple, _Plan]:
        return (self._fixed, self._carry, self._last, self._totals), self._plan

    @classmethod
    def tree_unflatten(cls, plan: _Plan, parts: tuple) -> "OnlineFilter":
        return cls(plan, *parts)

    def __reduce__(self) -> tuple:
        # JAX's own arrays would be loaded in whatever precision is set by then.
        carry, last, totals = trees.on_host((self._read(), self._last, self._totals))
        parts = self._recursion(), carry, self._plan.reader, last, totals
        return _unpickled, (self._plan.is_float64, *parts)

    def __repr__(self) -> str:
        return f"OnlineFilter(log_likelihood={self.log_likelihood})"


def online_filter(
    model: Model,
    data: Data,
    *,
    method: Literal["particle", "kalman"] = "particle",
    params: Params | None = None,
    key: random.KeyLike | None = None,
    **options: Any,
) -> OnlineFilter:
    """Filter the rows so far, and be ready for more: see `OnlineFilter.update`.

    After each row, the results are those of `ssm.particle_filter` with the same key, or of
    `ssm.kalman_filter`, on the table up to there. The model's code is checked and compiled once,
    here, so a later change to a variable that it reads has no effect on the steps.

    Args:
        model: A model whose parameters are all fixed, in its fields or by `params`.
        data: At least one row. It sets the sites, the time step, a ready-made model's defaults, and
            the precision. If it is too short to show the step, give it `step=`.
        method: `"kalman"` is exact, for a linear Gaussian model.
        params: Values for the fields that hold an `ssm.param`.
        key: A JAX key or an integer seed, for the particle filter.
        options: Those of `ssm.particle_filter`, such as `num_particles`, but not `store`, `devices`
            or the twisted proposal, which needs the later rows. `standard_error` is off unless you
            ask, since it is a large part of a small step; `state.log_likelihood_se` then has it.
    """
    if method not in (choices := ("particle", "kalman")):
        raise ValueError(f"method={method!r} is unknown. {suggest(method, choices)}")
    return _started(model, data, method, params, key, options)._ready()


@retries.retrying
def _started(
    model: Model, data: Data, method: str, params: Params | None, key: Any, options: dict
) -> OnlineFilter:
    problem = prepare(model, data)
    params = fixed_values(problem.model, params, "A filter")
    _require_lagged_inputs(problem)
    reader, last = RowReader.after(problem)
    recursion = (_kalman if method == "kalman" else _particles)(problem, params, key, options)
    width = np.inf if is_under_a_transform() else _width(recursion)
    with hardware.placed(width, None, None, say_once, can_insist=False):
        carry, report = _start(recursion, problem.rows, min(problem.data.lengths))
    if not is_traced((report, problem.data)):
        report = jax.tree.map(np.asarray, report)
        recursion.warn(problem, report)
        report = report._replace(increments=report.increments.astype(float))
    at_the_end = np.arange(len(problem.data)) == np.array(problem.data.lengths)[:, None] - 1
    by_site = report.increments.reshape(at_the_end.shape)
    return _assembled(recursion, carry, reader, last, (by_site.sum(), by_site[at_the_end].sum()))


def _particles(problem: Problem, params: Params, key: Any, options: dict) -> Particles:
    fixed = {"store": "mean", "devices": None}
    taken = inspect.signature(choose_filter).parameters.keys() - fixed.keys()
    usual = inspect.signature(particle_filter).parameters
    defaults = {name: each.default for name, each in usual.items() if name in taken}
    for name in options.keys() - defaults.keys():
        raise TypeError(f"An online filter has no option {name!r}. {suggest(name, defaults)}")
    if key is None:
        raise TypeError("The particle filter is random: pass key=, an integer or a JAX key.")
    if problem.traits.diffuse or options.get("proposal") == "twisted":
        raise ModelError(
            'The twisted filter, which a diffuse start needs too, looks at later rows. Use method="'
            'kalman", or give the start a proper law and leave the proposal out.'
        )
    chosen: dict[str, Any] = defaults | {"standard_error": False} | options | fixed
    model, how = choose_filter(problem, **chosen)
    return Particles(model, params, how, jax.random.key_data(random.as_key(key)))


def _kalman(problem: Problem, params: Params, _key: Any, options: dict) -> Kalman:
    for name in options:
        raise TypeError(f'method="kalman" has no option {name!r}.')
    instead = 'Use method="particle", or ssm.kalman_filter on the whole table.'
    if problem.traits.links:
        raise alignment.refusal(problem.model, "the online Kalman filter", instead)
    kalman_pass.require_linear_gaussian(problem.model)
    if kalman_pass.pins_a_fixed_part(problem.model):
        raise ModelError(
            "The online Kalman filter cannot observe a part of the state exactly if that part has "
            f"no noise. {instead}"
        )
    return Kalman(problem.model, params)


def _require_lagged_inputs(problem: Problem) -> None:
    """Refuse a blank now, if it would make the filter refuse every later row."""
    data, has_a_meaning = problem.data, problem.model.process.blank_inputs()
    for name in sorted(problem.traits.step_reads.before - has_a_meaning.keys()):
        if is_traced((data.t, problem.rows[name])):
            continue
        for site, length in enumerate(data.lengths):
            index = (site, length - 1) if data.sites else (length - 1,)
            if not np.isfinite(value := problem.rows[name][index]):
                raise DataError(
                    f"Input {name!r} is {'blank' if np.isnan(value) else value} at "
                    f"{data.where(index)}. The step into the next row reads it; give it a value.",
                    column=name,
                    value=value,
                    **data.facts_at(index),
                )


def _width(recursion: Recursion) -> int:
    count = recursion.how.settings["num_particles"] if isinstance(recursion, Particles) else 1
    return count * traits(recursion.model).state_size * (recursion.model.num_sites or 1)


def _assembled(
    recursion: Recursion, carry: Carry, reader: RowReader, last: Cells, totals: tuple
) -> OnlineFilter:
    flat, (leaves, carried) = Flattened.of(recursion), jax.tree.flatten(carry)
    facts = recursion.model.cache_key, retries.is_float64(), _width(recursion)
    plan = _Plan(reader, flat.others, flat.structure, carried, *facts)
    return OnlineFilter(plan, jax.tree.leaves(flat.arrays), leaves, last, totals)


def _unpickled(is_float64: bool, *parts: Any) -> OnlineFilter:
    with jax.enable_x64(is_float64):
        return _assembled(*parts)._ready()


@jit
def _start(recursion: Recursion, rows: Row, shortest: int) -> tuple[Carry, Report]:
    return recursion.start(rows, shortest)


@jit
def _step(flat: Flattened, columns: Columns, carry: Carry, cells: Cells) -> list[Array]:
    """The new carry's leaves, and then one vector.

    That holds the row's log-likelihood, whether the host should look at the row, and the `Report`.
    """
    recursion = flat.unflatten()
    model, params = recursion.model, recursion.params
    u, is_suspect = columns.row(model, cells)
    is_suspect |= dynamics.over_sites(validation.may_be_refused, model, params, u)
    is_suspect |= indices.may_be_refused(model, params, u)
    carry, (increments, is_doubtful) = recursion.step(carry, u)
    increments = jnp.where(jnp.isnan(u.dt), jnp.nan, increments)
    is_suspect = is_suspect if u.active is None else is_suspect & u.active
    needs_a_look = jnp.any(is_suspect | is_doubtful | ~jnp.isfinite(increments))
    found = trees.flatten((increments.sum(), needs_a_look, increments, is_doubtful))
    return [*jax.tree.leaves(carry), found]
