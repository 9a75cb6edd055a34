"""The facts about a model that decide which methods can serve it, such as the shape of its state.

They are found by tracing the model once, without compiling, and are cached like its programs.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as nd
from jaxtyping import Array, PyTree

from ssm_jax.core import dynamics, laws
from ssm_jax.core.model import Model
from ssm_jax.core.model_errors import explained, require_indices_in_range
from ssm_jax.core.row import Row
from ssm_jax.core.sites import site_axis
from ssm_jax.dist.noise import unwrap
from ssm_jax.errors import ModelError
from ssm_jax.numerics import trace_context, trees
from ssm_jax.numerics.cache import entries
from ssm_jax.numerics.packing import pack

T = TypeVar("T")


class Reads(NamedTuple):
    """The inputs that one method reads from its own row, and from the row before."""

    now: frozenset[str]
    before: frozenset[str]


class StreamTraits(NamedTuple):
    """One stream's inputs, and what its distribution can give."""

    reads: Reads
    family: str
    values: str  # "count", "positive", "non-negative", "proportion", "joint" or "any"
    allows_partial: bool


@dataclasses.dataclass(frozen=True)
class Traits:
    """Facts about a model that decide which methods can serve it.

    Attributes:
        state: The shapes and types of one site's state.
        links: What ties the sites together, if anything does.
        smooth: The path is a differentiable function of normal noise.
        has_density: The initial law and the step have log-densities, deterministic parts aside.
        has_fixed_part: Some part of the step is deterministic.
        discrete: Some part of the state is drawn from a discrete distribution.
        needs_key: Some part of the process has no noise form.
        noise_sizes: How many standard normal numbers the initial state takes, and a step.
        initial_supports: For each leaf of the state, `"fixed"` or the values it takes, in the terms
            of `StreamTraits`. Likewise `step_supports`.
        diffuse: The names of the state's numbers that start diffuse, in the order of their noise.
    """

    state: PyTree
    links: site_axis.Links | None
    initial_reads: Reads
    step_reads: Reads
    streams: dict[str, StreamTraits]
    smooth: bool
    has_density: bool
    has_fixed_part: bool
    discrete: bool
    needs_key: bool
    noise_sizes: tuple[int, int]
    initial_supports: tuple[str, ...]
    step_supports: tuple[str, ...]
    diffuse: tuple[str, ...] = ()

    @property
    def state_size(self) -> int:
        """The numbers in one site's state."""
        return sum(leaf.size for leaf in jax.tree.leaves(self.state))


class _Recorder(Mapping[str, Array]):
    """Columns that hold every name, and note which are read."""

    def __init__(self) -> None:
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Array:
        self.read.add(name)
        return jnp.ones(())

    def __iter__(self) -> Iterator[str]:
        return iter(sorted(self.read))

    def __len__(self) -> int:
        return len(self.read)


def recording_row() -> Row:
    """A row that holds every input, and notes which are read."""
    return Row(
        jnp.ones(()), jnp.ones(()), _Recorder(), _Recorder(), common=site_axis.LinkRecorder()
    )


def _reads(u: Row) -> Reads:
    return Reads(frozenset(u.columns), frozenset(u.before))


def traits(model: Model) -> Traits:
    """Trace a model, refusing one whose pieces do not fit together."""
    return inspect(_trace, model)


def inspect(function: Callable[[Model], T], model: Model) -> T:
    """`function` of the model at one site, with traced values. It runs once for each structure."""
    leaves, structure = jax.tree.flatten(model)
    abstract = tuple(
        jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype))
        if eqx.is_array(leaf)
        else leaf
        for leaf in leaves
    )
    return _inspect(function, structure, abstract, jnp.result_type(float))


@functools.lru_cache(maxsize=512)
def _inspect(function: Callable, structure: Any, leaves: tuple, _precision: object) -> Any:
    model, found = jax.tree.unflatten(structure, leaves), []

    def trace(model: Model) -> None:
        space = model.space
        shapes = {n: s[1:] if space.site_axes[n] == 0 else s for n, s in space.shapes.items()}
        with site_axis.tracing_one_site(model.num_sites, is_recording=function is _trace):
            found.append(function(model.with_params({n: jnp.ones(s) for n, s in shapes.items()})))

    def find() -> Any:
        with trace_context.keyed_by(model.cache_key):
            require_indices_in_range(eqx.filter_make_jaxpr(trace)(model)[0])
        return found[0]

    packed, packed_structure = jax.tree.flatten(pack(model))
    shapes = [repr(x) if isinstance(x, jax.ShapeDtypeStruct) else x for x in packed]
    return entries.cached(find, "inspection", function, packed_structure, shapes)


def _trace(model: Model) -> Traits:
    process, key = model.process, jax.random.key(0)
    first, later = recording_row(), recording_row()

    def drawn(law: laws.Law) -> tuple[laws.Law, PyTree]:
        return law, laws.sample(law, key)

    moves = dynamics.transition_method(process)
    initial, x = explained(process, "initial", lambda: drawn(process.initial(first)))
    step, after = explained(process, moves, lambda: drawn(dynamics.step_law(model, x, later)))
    _require_same_shapes(process, x, after)
    x = dynamics.as_state(model, x, later)
    explained(process, "quantity", lambda: process.quantity(x))
    parts = laws.parts((initial, step))
    return Traits(
        state=jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), x),
        links=site_axis.links_in(first.common, later.common),
        initial_reads=_reads(first),
        step_reads=_reads(later),
        streams={stream: _trace_stream(model, stream, x, step) for stream in model.streams},
        smooth=laws.is_smooth((initial, step)),
        has_density=laws.has_density((initial, step)),
        has_fixed_part=any(map(laws.is_fixed, laws.parts(step))),
        discrete=any(isinstance(p, nd.Distribution) and p.is_discrete for p in parts),
        needs_key=laws.needs_key((initial, step)),
        noise_sizes=(laws.noise_size(initial), laws.noise_size(step)),
        initial_supports=_supports(initial, x),
        step_supports=_supports(step, x),
        diffuse=_diffuse_names(process, initial, step, x),
    )


def _diffuse_names(process: object, initial: laws.Law, step: laws.Law, x: PyTree) -> tuple:
    name = type(process).__name__
    if laws.is_diffuse(step):
        raise ModelError(f"dist.Diffuse is only for an initial state, not for {name}.step.")
    if not laws.is_diffuse(initial):
        return ()
    if not laws.is_smooth((initial, step)):
        raise ModelError(
            f"A diffuse start needs a state that is a smooth function of normal noise, and that of "
            f"{name} is not. Give it a proper initial law, such as a wide normal."
        )
    flat = laws.map_parts(lambda part, own: own if laws.is_diffuse(part) else None, initial, x)
    leaves = trees.named_leaves(flat, "state").items()
    return tuple(each for root, leaf in leaves for each in trees.element_names(root, leaf.shape))


def _supports(law: laws.Law, x: PyTree) -> tuple[str, ...]:
    def kinds(part: Any, value: PyTree) -> list[str]:
        # A noise form that draws several leaves together may say what values each takes.
        kind = _values(part) if isinstance(part, nd.Distribution) else getattr(part, "takes", "any")
        if isinstance(kind, tuple):
            return list(kind)
        return ["fixed" if laws.is_fixed(part) else kind] * len(jax.tree.leaves(value))

    return tuple(jax.tree.leaves(laws.map_parts(kinds, law, x)))


def _require_same_shapes(process: object, before: PyTree, after: PyTree) -> None:
    def shapes(x: PyTree) -> dict[str, tuple[int, ...]]:
        return {name: leaf.shape for name, leaf in trees.named_leaves(x, "state").items()}

    if not shapes(before):
        raise ModelError(f"{type(process).__name__}.initial returns nothing.")
    structures = {jax.tree.structure(x) for x in (before, after)}
    if len(structures) > 1 or shapes(before) != shapes(after):
        raise ModelError(
            f"{type(process).__name__} must keep the shape of its state, but initial gives "
            f"{shapes(before)} and a step gives {shapes(after)}."
        )


def _trace_stream(model: Model, stream: str, x: PyTree, step: laws.Law) -> StreamTraits:
    observation, u = model.observations[stream], recording_row()
    law = explained(observation, "observe", lambda: observation.observe(x, u))
    where = f"{type(observation).__name__}.observe"
    if site_axis.links_in(u.common):
        raise ModelError(
            f"{where} uses u.shared, u.all_sites or u.site, which only a process may. Keep the "
            "value in the state, and read it from there."
        )
    if not isinstance(law, nd.Distribution):
        raise ModelError(f"{where} must return a distribution. For no error, use ssm.Exact().")
    if laws.is_diffuse(law):
        raise ModelError(f"dist.Diffuse is only for an initial state, not for {where}.")
    if isinstance(x, Mapping) and any(vars(law).get(name) is x for name in law.arg_constraints):
        raise ModelError(
            f"{where} gives the whole state to a distribution. Choose a part, as in "
            f"x[{next(iter(x))!r}]."
        )
    columns = dict(model.columns)[stream]
    wanted = () if isinstance(columns, str) else (len(columns),)
    exact = model.exact_streams.get(stream)
    if law.shape() != wanted and (exact or law.shape() != ()):
        raise ModelError(
            f"{where} describes values of shape {law.shape()}, but stream {stream!r} has "
            f"{len(model.columns_of(stream))} column(s). A vector is observed through a tuple of "
            "columns, one for each element, or a matrix in Data.from_arrays."
        )
    if (
        exact
        and not isinstance(step, laws.Simulator)
        and isinstance(exact.part(step), nd.Distribution)
    ):
        # A component left free has to be drawn given the pinned ones.
        law = exact.part(step)
        partial = laws.is_joint_normal(law) or not unwrap(law).event_shape
        return StreamTraits(_reads(u), _family(law), _values(law), partial)
    return StreamTraits(_reads(u), _family(law), _values(law), laws.allows_partial(law))


def _family(law: nd.Distribution) -> str:
    return type(unwrap(law)).__name__


def _values(law: nd.Distribution) -> str:
    constraints = nd.constraints
    support = unwrap(law).support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if law.is_discrete:
        return "any" if isinstance(unwrap(law), nd.DiscreteUniform) else "count"
    kinds = {
        type(constraints.positive): "positive",
        type(constraints.nonnegative): "non-negative",
        type(constraints.unit_interval): "proportion",
    }
    return kinds.get(type(support), "joint" if support and support.event_dim else "any")


def needed_inputs(found: Traits) -> Reads:
    """Every input that the model reads."""
    reads = [found.initial_reads, found.step_reads, *(s.reads for s in found.streams.values())]
    return Reads(*(frozenset().union(*sets) for sets in zip(*reads, strict=True)))
