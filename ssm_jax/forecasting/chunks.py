"""Simulates many draws of the future in bounded memory, for forecasts, scenarios and partitions.

A draw depends only on its number. So draws can be made a chunk at a time, on any device, and made
again when a new question is asked of them. They are either collected, or summed and dropped.
"""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, Int, PyTree

from ssm_jax.forecasting import batch_means, sketch
from ssm_jax.forecasting.projection import Projection
from ssm_jax.numerics import hardware, trees
from ssm_jax.numerics import mesh as meshes
from ssm_jax.numerics.compile import jit
from ssm_jax.progress import Progress

# Simulated numbers, `(runs, cells, draws)`, in JAX or NumPy. A run is an action or a set of
# sources, and the cells are the sites, times and variables.
Values: TypeAlias = Any
# From `Values`, a pytree of arrays with draws last. It is a pytree itself, such as `eqx.Partial`,
# so that new numbers compile nothing.
Statistic: TypeAlias = Callable[[Values], PyTree]
# What to keep of one draw, `measure(projection, source, number)`: a pytree, as a `Statistic` is.
Measure: TypeAlias = Callable[[Projection, Array, Array], PyTree]
Numbers: TypeAlias = range | np.ndarray

# Numbers that one chunk holds at once on a CPU: few enough to stay in the cache.
_CACHED = 2**18
# A narrower chunk leaves vector units idle, so the cache gives way to this, up to `_MOST_ELEMENTS`.
_LEAST_DRAWS, _MOST_ELEMENTS = 512, 2**22
# Draws that fill whole vector registers, however a loop is unrolled.
_WIDE = 128
# The most in one call. Few, so that sums in single precision stay accurate and the bar moves.
_CHUNKS_A_CALL, _DRAWS_A_CALL = 256, 2**15


class Tally(NamedTuple):
    """Sums over each batch of draws, `(batches, ...)`, and counts by slot, `(..., SLOTS)`."""

    sums: PyTree
    counts: PyTree


@dataclasses.dataclass(frozen=True, eq=False)
class Futures:
    """All the draws of a request, none of which is stored.

    Attributes:
        simulate: A pytree that gives `Values` from the draws' sources and numbers.
        projection: Any one of the runs, for its sizes.
    """

    simulate: Callable[[Array, Array], Values]
    projection: Projection
    runs: int
    draws: int
    mesh: Mesh | None
    progress: bool
    float64: bool = dataclasses.field(default_factory=lambda: jnp.result_type(float).itemsize == 8)

    @classmethod
    def of(
        cls,
        runs: Sequence[Projection],
        draws: int,
        mesh: Mesh | None,
        progress: bool,
        measure: Measure | None = None,
    ) -> "Futures":
        """The draws of projections that differ only in the numbers of their actions.

        With a `measure`, what is collected of each draw is its value, and not the target.
        """
        own, rest = eqx.partition([(run.future, run.policy) for run in runs], eqx.is_array)
        stacked = trees.stack(jax.device_get(own))
        simulate = eqx.Partial(_under_actions, runs[0], stacked, rest[0], measure or _target)
        return cls(simulate, runs[0], len(runs), draws, mesh, progress)

    @functools.cached_property
    def like(self) -> PyTree:
        """The shapes of one draw of one run, whose flattened leaves are the cells."""
        return self.projection.report_like()

    @property
    def cells(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.like))

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float64 if self.float64 else np.float32)

    def alone(self, run: Projection) -> "Futures":
        """One of the runs, to be made again later without waiting on any other process."""
        mesh = self.mesh and meshes.as_mesh(self.mesh.local_devices)
        return Futures.of([run], self.draws, mesh, self.progress)

    def collect(self, numbers: Numbers, stage: str) -> Float[np.ndarray, "runs cells draws"]:
        """The draws with these numbers."""
        devices = meshes.size(self.mesh)
        share = math.ceil(len(numbers) / devices)
        size = chunk_size(self.projection, self.runs, self.cells, share, looped=False)
        whole, done = np.empty(0), 0
        with self._bar(stage, len(numbers)) as bar:
            for *chunk, count in chunks(self.projection, self.draws, numbers, devices * size):
                own = [each.reshape(devices, size) for each in chunk]
                for part in self._call(operator.call, (), own):
                    if not done:
                        whole = np.empty((*part.shape[:-1], len(numbers)), self.dtype)
                    width = min(size, len(numbers) - done)
                    whole[..., done : done + width] = part[..., :width]
                    done += width
                bar.advance(count)
        return whole

    def tally(self, terms: Statistic, stage: str, slots: Statistic | None = None) -> Tally:
        """Sum `terms` over each batch of the draws, and count how many fall in each of `slots`."""
        edges = batch_means.edges(self.draws)
        with self._bar(stage, self.draws) as bar:
            return self._tally(terms, slots, [range(*e) for e in itertools.pairwise(edges)], bar)

    def pilot_sums(self, terms: Statistic) -> PyTree:
        """The sums of `terms` over a few draws from all through the posterior."""
        few = range(0, self.draws, math.ceil(self.draws / _LEAST_DRAWS))
        return trees.take(self._tally(terms, None, [few], Progress(False)).sums, 0)

    def _tally(
        self, terms: Statistic, slots: Statistic | None, batches: list[range], bar: Progress
    ) -> Tally:
        devices = meshes.size(self.mesh)
        share = math.ceil(np.diff(batch_means.edges(self.draws)).max() / devices)
        sums: list[PyTree] = []
        counts: PyTree = None
        # A later question must meet the same draws, whatever the precision is by then.
        with jax.enable_x64(self.float64):
            size = chunk_size(self.projection, self.runs, self.cells, share, looped=True)
            shared = self._shared((terms, slots))
            shape = devices, max(min(_CHUNKS_A_CALL, _DRAWS_A_CALL // size), 1), size
            for batch in batches:
                parts, length = [], math.prod(shape)
                for *chunk, count in chunks(self.projection, self.draws, batch, length, pad=False):
                    found = self._call(_tally, shared, _by_device(chunk, *shape))
                    parts.append(jax.tree.map(lambda x: x.sum(axis=0, dtype=float), found.sums))
                    more = jax.tree.map(lambda x: x.sum(axis=0, dtype=np.int32), found.counts)
                    counts = more if counts is None else jax.tree.map(np.add, counts, more)
                    bar.advance(count)
                sums.append(jax.tree.map(lambda *each: sum(each), *parts))
        return Tally(trees.stack(sums), counts)

    def _call(self, function: Callable, shared: tuple, own: list[np.ndarray]) -> PyTree:
        own = meshes.spread(own, self.mesh)
        return meshes.to_host(_on_each_device(function, (self._simulate, *shared), own, self.mesh))

    @functools.cached_property
    def _simulate(self) -> Callable:
        return self._shared(self.simulate)

    def _shared(self, tree: PyTree) -> PyTree:
        return trees.on_device(tree) if self.mesh is None else meshes.spread(tree, self.mesh, None)

    def _bar(self, stage: str, total: int) -> Progress:
        bar = Progress(self.progress and meshes.is_first_process())
        bar.begin(stage, total)
        return bar


def sums_of(terms: Statistic, runs: Sequence[PyTree]) -> PyTree:
    """`Futures.tally` for draws that are at hand: a pytree for each run, with draws first."""
    sums = []
    for first, stop in itertools.pairwise(batch_means.edges(len(jax.tree.leaves(runs)[0]))):
        values = [side_by_side(run) for run in trees.take(list(runs), slice(first, stop))]
        found = terms(np.stack(values, dtype=float))
        sums.append(jax.tree.map(lambda term: term.sum(axis=-1, dtype=float), found))
    return trees.stack(sums)


def side_by_side(draws: PyTree) -> Float[np.ndarray, "cells draws"]:
    """A pytree with draws first, as one run's `Values`. A single leaf is not copied."""
    rows = [np.reshape(leaf, (len(leaf), -1)).T for leaf in jax.tree.leaves(draws)]
    return np.concatenate(rows) if rows[1:] else np.asarray(rows[0])


def as_draws(values: Float[np.ndarray, "cells draws"], like: PyTree) -> PyTree:
    """The inverse of `side_by_side`, without a copy."""
    leaves, structure = jax.tree.flatten(like)
    rows = np.split(values, np.cumsum([leaf.size for leaf in leaves])[:-1])
    shaped = [own.T.reshape(-1, *leaf.shape) for own, leaf in zip(rows, leaves, strict=True)]
    return jax.tree.unflatten(structure, shaped)


def like_one(draws: PyTree) -> PyTree:
    """The shapes of one draw."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), draws)


def chunk_size(projection: Projection, runs: int, cells: int, count: int, looped: bool) -> int:
    """How many of `count` draws to simulate at once, if each takes so many runs of so many cells.

    Chunks are larger if each is a call from Python than if they are `looped` over within one.
    """
    held = sum(leaf.size for leaf in jax.tree.leaves((projection.params, projection.state)))
    rows = projection.future.t.size * (1 + len(projection.future.members))
    elements = runs * (cells + held // projection.posterior_size + rows)
    room = hardware.numbers_at_once(_CACHED if looped else _MOST_ELEMENTS)
    largest = max(room // elements, min(_LEAST_DRAWS, _MOST_ELEMENTS // elements), 1)
    # Powers of two, so that most numbers of draws share one compiled program.
    return min(2 ** int(math.log2(largest)), 2 ** math.ceil(math.log2(count)))


def chunks(
    projection: Projection, draws: int, numbers: Numbers, size: int, pad: bool = True
) -> Iterator[tuple[Int[np.ndarray, " size"], Int[np.ndarray, " size"], int]]:
    """The sources and numbers of each chunk, and how many of them are more than padding.

    The `draws` of the whole request are spread evenly over the posterior, in its order.
    """
    for first in range(0, len(numbers), size):
        own = numbers[first : first + size]
        if isinstance(own, range):
            own = np.arange(own.start, own.stop, own.step, dtype=np.int64)
        full = np.pad(own, (0, size - len(own)), "edge") if pad else own
        sources = full * projection.posterior_size // draws
        yield sources.astype(np.int32), full.astype(np.int32), len(own)


def _by_device(chunk: list[np.ndarray], devices: int, depth: int, size: int) -> list[np.ndarray]:
    """Sources and numbers as `(devices, depth, size)`, and how many of each device's are real."""
    share = math.ceil(len(chunk[0]) / devices)
    real = np.clip(len(chunk[0]) - share * np.arange(devices), 0, share).astype(np.int32)
    dealt = np.empty((2, devices, depth * size), np.int32)
    for table, own in zip(dealt, chunk, strict=True):
        table[:, : share + size] = own[-1]
        for device, count in enumerate(real):
            table[device, :count] = own[device * share :][:count]
    return [*dealt.reshape(2, devices, depth, size), real]


def _target(projection: Projection, source: Array, number: Array) -> PyTree:
    return projection.run(projection.draw(source, number), number)


def _under_actions(
    projection: Projection,
    stacked: PyTree,
    rest: PyTree,
    measure: Measure,
    sources: Array,
    numbers: Array,
) -> Values:
    def run(own: PyTree) -> Array:
        future, policy = eqx.combine(own, rest)
        each = dataclasses.replace(projection, future=future, policy=policy)

        def one(source: Array, number: Array) -> Array:
            return trees.flatten(measure(each, source, number))

        return jax.vmap(one, out_axes=-1)(sources, numbers)

    # Side by side, actions share the cost of the noise; but each would pay for every rule, and in a
    # narrow chunk equal actions might meet different instructions and so differ in the last bit.
    changes = projection.policy.changes if projection.policy else ()
    mixes_rules = len(changes) > 1 and any(change.has_rules for change in changes)
    if mixes_rules or len(numbers) < _WIDE or len(jax.tree.leaves(stacked)[0]) == 1:
        return jax.lax.map(run, stacked)
    return jax.vmap(run)(stacked)


@jit
def _on_each_device(function: Callable, shared: tuple, own: list, mesh: Mesh | None) -> PyTree:
    """`function(*shared, *row)` for each device's row of `own`, stacked."""
    # Passed in, because `shard_map` cannot close over arrays that already lie on the mesh.
    arrays, rest = eqx.partition(shared, eqx.is_array)

    def call(arrays: tuple, own: list) -> PyTree:
        return trees.take(function(*eqx.combine(arrays, rest), *trees.take(own, 0)), None)

    if mesh is None:
        return call(arrays, own)
    along = PartitionSpec(meshes.AXIS)
    return jax.shard_map(
        call, mesh=mesh, in_specs=(PartitionSpec(), along), out_specs=along, check_vma=False
    )(arrays, own)


def _tally(
    simulate: Callable,
    terms: Statistic,
    slots: Statistic | None,
    sources: Int[Array, "chunks size"],
    numbers: Int[Array, "chunks size"],
    real: Int[Array, ""],
) -> Tally:
    size = numbers.shape[-1]
    # Jitted so that finding the shapes does not trace the model a second time.
    chunk = jax.jit(functools.partial(_statistics, simulate, terms, slots))

    def add(index: Array, so_far: Tally) -> Tally:
        weights = (index * size + jnp.arange(size) < real).astype(float)
        sums, places = chunk(sources[index], numbers[index], weights)
        count = functools.partial(_counted, weights=weights.astype(jnp.int32))
        return Tally(
            jax.tree.map(jnp.add, so_far.sums, sums), jax.tree.map(count, so_far.counts, places)
        )

    sums, places = jax.eval_shape(chunk, sources[0], numbers[0], jnp.zeros(size))
    empty = Tally(
        jax.tree.map(jnp.zeros_like, sums),
        jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], sketch.SLOTS), jnp.int32), places),
    )
    return jax.lax.fori_loop(0, (real + size - 1) // size, add, empty)


def _statistics(
    simulate: Callable,
    terms: Statistic,
    slots: Statistic | None,
    sources: Array,
    numbers: Array,
    weights: Array,
) -> tuple[PyTree, PyTree]:
    def total(term: Array) -> Array:
        # As a product, because XLA's CPU reductions slow down whatever feeds them.
        return jnp.matmul(term.astype(float), weights, precision="highest")

    values = simulate(sources, numbers)
    return jax.tree.map(total, terms(values)), slots(values) if slots else None


def _counted(counts: Array, places: Array, weights: Array) -> Array:
    starts = sketch.SLOTS * jnp.arange(counts.size // sketch.SLOTS, dtype=jnp.int32)
    flat = starts[:, None] + places.reshape(len(starts), -1)
    return (
        counts.ravel().at[flat].add(weights[None], mode="promise_in_bounds").reshape(counts.shape)
    )
