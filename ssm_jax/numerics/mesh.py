"""Turns the `devices=` argument into a mesh of one axis, and shards arrays along it.

Under `jax.distributed` every process makes the same calls in the same order, with the same host
data. Each then feeds its own devices, and `to_host` gives all of them the whole result.
"""

import functools
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.experimental.compilation_cache import compilation_cache
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from ssm_jax.errors import InPython, Message, Option, require_count
from ssm_jax.numerics.packing import pack, unpack

T = TypeVar("T")
Devices: TypeAlias = Literal["all"] | int | Sequence[Any] | Mesh | None
AXIS = "devices"


def as_mesh(devices: Devices) -> Mesh | None:
    """A mesh with the one axis `AXIS`, or None for the default device alone.

    A user's own mesh gives its devices, whatever its shape and its axis types.
    """
    if devices is None:
        return None
    chosen = _choose(devices)
    if chosen == jax.local_devices()[:1]:
        return None
    if len(set(chosen)) < len(chosen):
        raise ValueError("devices= names a device twice.")
    if len({device.platform for device in chosen}) > 1:
        raise ValueError("devices= mixes kinds of device. Give only CPUs, or only GPUs.")
    owners = {device.process_index for device in chosen}
    if owners != {jax.process_index()} and len(owners) < jax.process_count():
        raise ValueError(
            f"devices= covers {len(owners)} of {jax.process_count()} processes. Give devices of "
            'every process, as "all" does, or only those of this one: jax.local_devices().'
        )
    if not jax.sharding.get_abstract_mesh().empty:
        raise ValueError(
            "devices= cannot be used inside jax.set_mesh or shard_map. Make this call outside, and "
            "give it the mesh: devices=mesh."
        )
    if len(owners) > 1 and chosen[0].platform == "cpu":
        _turn_off_persistent_cache()
    return Mesh(np.array(chosen), (AXIS,), axis_types=(AxisType.Auto,))


def _turn_off_persistent_cache() -> None:
    # On CPUs only the first process finds its programs in the cache, so it saves no time. Under
    # JAX 0.12 a loaded program and a newly compiled one can then wait for each other for ever.
    if jax.config.values["jax_enable_compilation_cache"]:
        jax.config.update("jax_enable_compilation_cache", False)
        compilation_cache.reset_cache()


def _choose(devices: Any) -> list[Any]:
    if isinstance(devices, str) and devices == "all":
        return jax.devices()
    if isinstance(devices, int | np.integer):
        return _first(devices)
    listed = devices.devices if isinstance(devices, Mesh) else devices
    chosen = list(np.ravel(np.array(listed, dtype=object)))
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
        raise ValueError(
            'devices must be None, "all", a number, a sequence of JAX devices or a Mesh, not '
            f"{devices!r}."
        )
    return chosen


def _first(count: Any) -> list[Any]:
    """`count` devices, taken from the processes in turn."""
    require_count("devices", count)
    present = jax.devices()
    if count > len(present):
        remedy = (
            f' For {count} CPU devices, call jax.config.update("jax_num_cpu_devices", {count}) '
            "before anything is computed."
        )
        raise ValueError(
            Message(
                Option("devices", count),
                f", but JAX sees {len(present)}.",
                InPython(remedy if present[0].platform == "cpu" else ""),
            )
        )
    if count == 1:
        return jax.local_devices()[:1]
    taken: Counter[int] = Counter()
    turn = {}
    for device in present:
        turn[device] = taken[device.process_index]
        taken[device.process_index] += 1
    chosen = set(sorted(present, key=turn.__getitem__)[:count])
    return [device for device in present if device in chosen]


def size(mesh: Mesh | None) -> int:
    """The number of devices."""
    return 1 if mesh is None else mesh.size


def round_up(count: int, mesh: Mesh | None) -> int:
    """The least number from `count` up that the devices can share equally."""
    return -(-count // size(mesh)) * size(mesh)


def spread(tree: T, mesh: Mesh | None, axis: int | None = 0) -> T:
    """Cut every array along `axis` into one block for each device. Works under `jit` too.

    An array that lacks the axis, or whose length the devices cannot share equally, is copied whole
    to each. So is every array if `axis` is None.
    """
    if mesh is None:
        return tree

    def place(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        spec = PartitionSpec()
        if axis is not None and leaf.ndim > axis and leaf.shape[axis] % mesh.size == 0:
            spec = PartitionSpec(*[None] * axis, AXIS)
        return _place(leaf, NamedSharding(mesh, spec))

    return _map_in_order(place, tree)


def _place(leaf: Any, sharding: NamedSharding) -> Array:
    if isinstance(leaf, jax.core.Tracer):
        return jax.lax.with_sharding_constraint(leaf, sharding)
    if sharding.is_fully_addressable:
        return jax.device_put(leaf, sharding)
    if not _is_local(leaf):
        return _mover(sharding)(leaf)
    if _is_key(leaf):
        words = _place(jax.random.key_data(leaf), sharding)
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))
    # `device_put` would first send every process's copy to every other, to compare them.
    return jax.make_array_from_callback(leaf.shape, sharding, np.asarray(leaf).__getitem__)


@functools.cache
def _mover(sharding: NamedSharding) -> Callable[[Array], Array]:
    return jax.jit(lambda array: array, out_shardings=sharding)


def in_blocks(function: Callable[..., T], mesh: Mesh | None) -> Callable[..., T]:
    """Under `jit`: each device runs a batched `function` on its own block, with no traffic.

    Every array among the arguments and results has the batch as its first axis, and the members of
    the batch must not interact, as after `vmap`. What they share, `function` closes over; JAX
    may refuse an array there that `spread` has placed. A batch that the devices cannot share
    equally is padded with copies of its last member.
    """
    if mesh is None:
        return function

    def call(*args: PyTree) -> T:
        count = len(jax.tree.leaves(args)[0])
        along = PartitionSpec(AXIS)
        mapped = jax.shard_map(
            function, mesh=mesh, in_specs=along, out_specs=along, check_vma=False
        )
        if count % mesh.size == 0:
            return mapped(*args)
        members = jnp.minimum(jnp.arange(round_up(count, mesh)), count - 1)
        padded = jax.tree.map(lambda leaf: leaf[members], args)
        return jax.tree.map(lambda leaf: leaf[:count], mapped(*padded))

    return call


def on_own_device(function: Callable[..., T], *args: PyTree) -> T:
    """Call a function that has no traffic and no gradient, perhaps under a user's `shard_map`.

    JAX would refuse there each loop that starts from a constant and then varies by device.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return function(*args)
    arrays, others = eqx.partition(pack(args), eqx.is_array)
    whole = PartitionSpec()
    unchecked = jax.shard_map(
        lambda arrays: function(*unpack(eqx.combine(arrays, others))),
        in_specs=whole,
        out_specs=whole,
        axis_names=frozenset(),
        check_vma=False,
    )
    # This marks the results as varying wherever the arguments do.
    varies = jnp.stack([jnp.any(leaf == leaf) for leaf in jax.tree.leaves(arrays)]).any()
    return jax.tree.map(lambda leaf: jnp.where(varies, leaf, leaf), unchecked(arrays))


def to_host(tree: T) -> T:
    """Every array whole, as NumPy, on every process. Keys stay keys, on the default device."""

    def fetch(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array):
            return leaf
        if _is_key(leaf):
            words = fetch(jax.random.key_data(leaf))
            return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))
        if _is_local(leaf) or leaf.is_fully_replicated:
            return np.asarray(leaf)
        return multihost_utils.process_allgather(leaf, tiled=True)

    # All the copies start before any is waited for.
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and _is_local(leaf):
            leaf.copy_to_host_async()
    return _map_in_order(fetch, tree)


def is_first_process() -> bool:
    """Whether this is the process that writes files and shows progress."""
    return jax.process_index() == 0


def from_first_process(tree: T, mesh: Mesh | None) -> T:
    """The first process's NumPy values, for a choice that rests on its clock or its disk.

    Processes that chose differently would go on to run different programs, and wait for ever.
    """
    if mesh is None or not mesh.is_multi_process:
        return tree
    return multihost_utils.broadcast_one_to_all(tree)


def _map_in_order(function: Callable[[Any], Any], tree: T) -> T:
    """`jax.tree.map`, in an order that every process shares. NumPyro's own order differs."""
    return unpack(jax.tree.map(function, pack(tree)))


def _is_local(leaf: Any) -> bool:
    return not isinstance(leaf, jax.Array) or leaf.sharding.is_fully_addressable


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
