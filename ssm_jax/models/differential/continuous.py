"""`ODE` and `SDE` are processes in continuous time, solved from each row to the next."""

import abc
import collections
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ssm_jax import dist
from ssm_jax.core import laws
from ssm_jax.core.covariates import covariate_table
from ssm_jax.core.modules import Process
from ssm_jax.core.retries import NumericallySolved
from ssm_jax.core.row import Row
from ssm_jax.core.tracing import cache_keys, user_code
from ssm_jax.errors import ModelError, require_count, suggest
from ssm_jax.models.differential import euler_maruyama
from ssm_jax.numerics import trace_context, trees

# The steps between two rows at a first try, and at a second.
_STEPS, _MORE_STEPS = 1000, 1_000_000


class _InputRecorder(Mapping[str, Array]):
    """A row's inputs, with a record of which ones are read."""

    def __init__(self, u: Row) -> None:
        self.u = u
        self.read: dict[str, None] = {}

    def __getitem__(self, name: str) -> Array:
        self.read[name] = None
        return self.u[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.read)

    def __len__(self) -> int:
        return len(self.read)


class Interval(eqx.Module):
    """What a solver needs to go from one row to the next, with time counted from the earlier.

    Calendar time would leave float32 too few digits for short steps.
    """

    process: "_Continuous"
    u: Row
    like: Any = eqx.field(static=True)
    nonnegative: bool | tuple[str, ...] = eqx.field(static=True, default=False)
    # A digest of the user's rates. Solvers are slow to trace, so their traces are cached under it.
    cache_key: str | None = eqx.field(static=True, default=None)

    def row(self, elapsed: Array) -> Row:
        """The time and inputs part of the way through."""
        u, inputs, s = self.u, self.u.columns, elapsed / self.u.dt
        if self.process.interpolation == "linear":
            inputs = {name: u.before[name] + s * (u[name] - u.before[name]) for name in inputs}
        known = covariate_table.values_in(self.process, u.t, u.dt - elapsed)
        return Row(u.t - (u.dt - elapsed), u.dt, {**inputs, **known}, u.before)

    def state(self, y: Float[Array, " size"]) -> PyTree:
        """A vector as the user's state."""
        structure, leaves = self.like
        return trees.unflatten(y, jax.tree.unflatten(structure, leaves))

    def evaluate(self, method: str, elapsed: Array, y: Float[Array, " size"]) -> PyTree:
        """One of the user's methods, part of the way through."""
        return self.rates(method, self.state(y), self.row(elapsed))

    def rates(self, method: str, x: PyTree, u: Row) -> PyTree:
        """One of the user's methods, at a state and a row that `row` made."""
        return _shaped_like(x, getattr(self.process, method)(x, u))


def _shaped_like(x: PyTree, value: PyTree) -> PyTree:
    """Let a list or tuple of rates stand for a vector."""
    return jnp.asarray(value, float) if eqx.is_array(x) and not isinstance(value, dict) else value


class _Continuous(Process, NumericallySolved):
    accumulators: ClassVar[Sequence[str]] = ()
    interpolation: Literal["linear", "constant"] = eqx.field(
        static=True, default="linear", kw_only=True
    )
    solver: Any = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.interpolation not in ("linear", "constant"):
            raise ModelError(
                f'interpolation must be "linear" or "constant", not {self.interpolation!r}.'
            )
        if self.solver not in (None, "stiff") and not hasattr(self.solver, "term_structure"):
            raise ModelError(
                f'solver must be "stiff" or a Diffrax solver such as diffrax.Dopri8(), not '
                f"{self.solver!r}."
            )

    @property
    def fixed_step(self) -> bool:  # type: ignore[override]
        # An accumulator must not run on across a row that the table leaves out.
        return bool(self.accumulators)

    def _named(self, attribute: str, x: PyTree) -> tuple[str, ...]:
        """The entries of the state that a class attribute names."""
        names, entries = getattr(self, attribute), x if isinstance(x, Mapping) else {}
        names = (names,) if isinstance(names, str) else tuple(names or ())
        for name in (name for name in names if name not in entries):
            raise ModelError(
                f"{type(self).__name__}.{attribute} names {name!r}, which is no entry of a dict "
                f"state. {suggest(name, entries)}"
            )
        return names

    def _with_accumulators_reset(self, x: PyTree) -> PyTree:
        names = self._named("accumulators", x)
        return {**x, **jax.tree.map(jnp.zeros_like, {n: x[n] for n in names})} if names else x

    def _interval(self, x: PyTree, u: Row, *methods: str) -> tuple[Interval, list[PyTree]]:
        """The interval before row `u` with just the inputs in use, and the methods' shapes."""
        now, before = _InputRecorder(u), _InputRecorder(Row(u.t, u.dt, u.before, {}))
        x = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), x)
        known = dict.fromkeys(covariate_table.names_in(self), jnp.ones(()))
        probe = Row(u.t, u.dt, collections.ChainMap(known, now), before)  # type: ignore[arg-type]
        found = jax.eval_shape(
            lambda: [_shaped_like(x, getattr(self, name)(x, probe)) for name in methods]
        )
        self._require_shapes(methods[0], x, found[0])
        earlier = [*before, *(now if self.interpolation == "linear" else ())]
        row = Row(u.t, u.dt, {n: u[n] for n in now}, {n: u.previous(n) for n in earlier})
        leaves, structure = jax.tree.flatten(x)
        like = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        interval = Interval(self, jax.tree.map(jnp.asarray, row), (structure, like))
        if not user_code.has_own_code(self):
            return interval, found

        def rates(interval: Interval, elapsed: Array, y: Array) -> list[PyTree]:
            return [interval.evaluate(method, elapsed, y) for method in methods]

        cache_key = cache_keys.of_call(rates, interval, interval.u.dt, trees.flatten(x))
        return dataclasses.replace(interval, cache_key=cache_key), found

    def _require_shapes(self, method: str, x: PyTree, value: PyTree) -> None:
        wanted, got = (jax.tree.map(jnp.shape, tree) for tree in (x, value))
        if wanted != got:
            raise ModelError(
                f"{type(self).__name__}.{method} must be shaped like the state, {wanted}, "
                f"but is {got}."
            )


class ODE(_Continuous):
    """`dx/dt = vector_field(x, u)`, solved by Diffrax between rows at any spacing.

    A subclass writes `initial` and `vector_field`. There is no process error unless it also writes
    `step`, as in `return dist.LogNormal(jnp.log(self.solve(x, u)), self.sigma)`. A solve that
    fails gives NaN for its own particle, and a call whose result that would change tries again.

    Args:
        interpolation: Inputs move in a `"linear"` way from the earlier row's value to this row's,
            or stay `"constant"` at this row's.
        solver: By default Tsitouras's explicit 5(4) method, which gives way to a Rosenbrock 3(2)
            method wherever the equation is stiff. `"stiff"` is the latter alone. Any Diffrax solver
            may be given, but the gradient of an implicit one raises an error if a solve fails.
        rtol: The relative error allowed in each step.
        atol: The absolute error allowed; it should be far below any value that matters.
        max_steps: A solve that needs more steps between two rows fails. The default becomes
            1,000,000 at a second try.
        substeps: Take this many equal steps between rows, with no error control. The gradient of
            an adaptive solve costs in proportion to the number of parameters, and this one's does
            not, so it suits a neural vector field.

    Attributes:
        accumulators: As in `SDE`.
    """

    rtol: float = eqx.field(static=True, default=1e-5, kw_only=True)
    atol: float = eqx.field(static=True, default=1e-9, kw_only=True)
    max_steps: int = eqx.field(static=True, default=_STEPS, kw_only=True)
    substeps: int | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        require_count("max_steps", self.max_steps)
        if self.substeps is not None:
            require_count("substeps", self.substeps)
        if not (self.rtol >= 0 and self.atol > 0):
            raise ModelError(f"Need rtol >= 0 and atol > 0, not {self.rtol} and {self.atol}.")

    def with_more_steps(self) -> Self:
        if self.max_steps != _STEPS or self.substeps:
            return self
        return trees.replace(self, max_steps=_MORE_STEPS)

    @property
    def remedy(self) -> str:
        more = "substeps" if self.substeps else "max_steps"
        return f"Raise {more}, or check that the solution stays finite."

    @abc.abstractmethod
    def vector_field(self, x: PyTree, u: Row) -> PyTree:
        """The rate of change, shaped like `x`, at time `u.t` and with the inputs of that time."""

    def solve(self, x: PyTree, u: Row) -> PyTree:
        """The solution at row `u`, from the state `x` one row earlier."""
        from ssm_jax.models.differential import solvers

        interval, _ = self._interval(x, u, "vector_field")
        start = trees.flatten(self._with_accumulators_reset(x))
        with trace_context.keyed_by(interval.cache_key):
            if self.substeps:
                return interval.state(solvers.in_equal_steps(interval, start))
            return interval.state(solvers.adaptive(interval, start))

    def step(self, x: PyTree, u: Row) -> laws.Law:
        return self.solve(x, u)


class _Path(dist.NoiseForm):
    """Where an SDE ends, as a function of its standardised Brownian increments."""

    interval: Interval
    start: Float[Array, " size"]
    shape: tuple[int, int] = eqx.field(static=True)

    @property
    def noise_size(self) -> int:
        return self.shape[0] * self.shape[1]

    def from_noise(self, noise: Float[Array, " noise_size"]) -> PyTree:
        from ssm_jax.models.differential import solvers

        with trace_context.keyed_by(self.interval.cache_key):
            end = solvers.in_equal_steps(self.interval, self.start, noise.reshape(self.shape))
        return self.interval.state(end)


class _EulerPath(dist.NoiseForm):
    """The same by Euler-Maruyama steps on the state's own parts, which vectorise far better."""

    interval: Interval
    start: PyTree
    size: int = eqx.field(static=True)

    @property
    def noise_size(self) -> int:
        return self.size

    def from_noise(self, noise: Float[Array, " noise_size"]) -> PyTree:
        return euler_maruyama.solve(self.interval, self.start, noise)


class SDE(_Continuous):
    """`dx = drift(x, u) dt + diffusion(x, u) dW`, solved between rows at any spacing.

    A subclass writes `initial`, `drift` and `diffusion`. With process error off, the drift alone
    is followed. The step has no density, so methods that need one refuse it.

    Args:
        interpolation: As in `ODE`.
        substeps: The number of equal steps from one row to the next, however far apart they are.
        solver: By default Euler-Maruyama, which gives the Ito solution. Any Diffrax solver that
            needs only Brownian increments may be given: `ItoMilstein()`, or `Heun()` for the
            Stratonovich solution.

    Attributes:
        accumulators: Set it in your class to the entries of a dict state that return to 0 after
            each row, such as the deaths since the last. A time that the table leaves out is then
            a row with no observation. For uneven times, set `fixed_step = False` too.
        nonnegative: Likewise the entries that are set to 0 whenever a sub-step takes them below
            it, or True for the whole state.
    """

    nonnegative: ClassVar[bool | Sequence[str]] = False
    substeps: int = eqx.field(static=True, default=20, kw_only=True)

    def __check_init__(self) -> None:
        require_count("substeps", self.substeps)
        if self.solver == "stiff":
            raise ModelError('solver="stiff" is for an ODE. For an SDE, take more substeps.')

    @property
    def remedy(self) -> str:
        return "Raise substeps, or name the entries that are nonnegative."

    @abc.abstractmethod
    def drift(self, x: PyTree, u: Row) -> PyTree:
        """The expected rate of change, shaped like `x`."""

    @abc.abstractmethod
    def diffusion(self, x: PyTree, u: Row) -> PyTree:
        """Shaped like `x` for independent noises; or, for a vector, a matrix of `x` by noises.

        For a dict state, entries with no noise may be left out. A list of such dicts has one for
        each Brownian motion, so `[{"S": -size, "I": size}]` moves two entries by the same noise.
        """

    def step(self, x: PyTree, u: Row) -> laws.Law:
        interval, (_, spread) = self._interval(x, u, "drift", "diffusion")
        count = euler_maruyama.count_noises(type(self).__name__, x, spread)
        floored = self.nonnegative is True or self._named("nonnegative", x)
        interval, x = (
            dataclasses.replace(interval, nonnegative=floored),
            self._with_accumulators_reset(x),
        )
        if self.solver is None:
            start = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), x)
            return _EulerPath(interval, start, self.substeps * count)
        return _Path(interval, trees.flatten(x), (self.substeps, count))
