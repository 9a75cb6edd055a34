"""A compiled program as bytes, and back. The one place that uses JAX's private classes.

JAX's own way is a pickle, and its own cache is reached only by tracing and lowering first. If a
version of JAX differs from what is written here, these functions raise, and the caller compiles.
"""

import contextlib
import sys
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from ssm_jax.numerics.cache import outlines
from ssm_jax.numerics.cache.entries import Entry

try:
    from jax._src.core import trace_state_clean as _is_outermost
    from jax._src.util import cache as _memo
except ImportError:
    _memo = None  # type: ignore[assignment]

_MOST_EMBEDDED_BYTES = 2**24


def remembering(function: Callable) -> Callable:
    """A memo that heeds JAX's settings, such as the precision, and `jax.clear_caches`."""
    return _memo()(function) if _memo is not None else function


def is_plain_call() -> bool:
    """Whether a call is made outside all of JAX's transformations, and with none of its modes."""
    if _memo is None or not _is_outermost() or jax.process_count() > 1:
        return False
    is_debugged = jax.config.jax_disable_jit or jax.config.jax_debug_nans  # type: ignore[attr-defined]
    return not is_debugged and jax.sharding.get_abstract_mesh().empty


def embedding_constants() -> contextlib.AbstractContextManager:
    """Newer JAX passes all but tiny constants beside the code, which is then not whole."""
    setting = getattr(sys.modules.get("jax._src.config"), "embedded_constants_max_bytes", None)
    return setting(_MOST_EMBEDDED_BYTES) if setting is not None else contextlib.nullcontext()


def calls_python(lowered: jax.stages.Lowered) -> bool:
    """Whether a program has a callback."""
    try:
        return bool(lowered._lowering.compile_args["host_callbacks"])  # type: ignore[attr-defined]
    except (AttributeError, KeyError):
        return "callback" in lowered.as_text()


def compiled_afresh(lowered: jax.stages.Lowered, options: dict) -> tuple[jax.stages.Compiled, bool]:
    """The program, and whether it is new. One from JAX's cache would be saved without its code."""
    _this_thread.was_served = False
    return lowered.compile(options), not _this_thread.was_served


def _note(event: str, **_: Any) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _this_thread.was_served = True


_this_thread = threading.local()
jax.monitoring.register_event_listener(_note)


def as_entry(compiled: jax.stages.Compiled) -> Entry:
    """For a program that takes one list of arrays, and returns another."""
    parts = compiled._executable._unloaded_executable  # type: ignore[attr-defined]
    extras = parts.host_callbacks, parts.ordered_effects, parts.unordered_effects, parts.mut
    if any(extras) or compiled._params.const_args or any(parts.dispatch_in_layouts):
        raise TypeError("The program needs more than its machine code.")
    header = {
        "name": parts.name,
        "devices": [_device_name(device) for device in parts.device_list],
        "read": sorted(parts.kept_var_idx),
        "results": outlines.encode([shape_of(aval) for aval in parts.output_avals]),
        "inputs": [described(each) for each in parts.input_shardings],
        "outputs": [described(each) for each in parts.output_shardings],
        "committed": parts.committed,
    }
    return Entry(header, parts.backend.serialize_executable(parts.xla_executable))


def loaded(entry: Entry, arguments: Sequence[Any]) -> jax.stages.Compiled:
    """The inverse of `as_entry`, given the abstract values of the arguments."""
    from jax._src import core, stages
    from jax._src.interpreters import pxla
    from jax._src.lax import linalg
    from jax._src.lib import xla_client

    header = entry.header
    # Lowering would have done this. It takes a while, so only if the code names a routine.
    if b"lapack_" in entry.code or b"blas_" in entry.code:
        linalg.initialize_lapack()
    devices = xla_client.DeviceList(tuple(map(_device, header["devices"])))
    client, read = devices[0].client, header["read"]
    results = [
        core.ShapedArray(each.shape, each.dtype, weak_type=each.weak_type)
        for each in outlines.decode(header["results"])
    ]
    executable = pxla.UnloadedMeshExecutable(
        xla_executable=client.deserialize_executable(entry.code, executable_devices=devices),
        device_list=devices,
        backend=client,
        input_avals=[arguments[place] for place in read],
        input_shardings=[_sharding(each) for each in header["inputs"]],
        output_avals=results,
        output_shardings=[_sharding(each) for each in header["outputs"]],
        committed=header["committed"],
        name=header["name"],
        unordered_effects=[],
        ordered_effects=[],
        keepalive=[],
        host_callbacks=[],
        kept_var_idx=set(read),
        mut=None,
        xla_in_layouts=[None] * len(read),
        dispatch_in_layouts=[None] * len(read),
        xla_out_layouts=[None] * len(results),
        all_args_info=None,
        pgle_profiler=None,
    ).load()
    about: Any = ([stages.ArgInfo(each, False) for each in arguments],), {}
    return stages.Compiled(executable, [], about, jax.tree.structure([0] * len(results)))


def shape_of(aval: Any) -> jax.ShapeDtypeStruct:
    """An abstract value, less its place."""
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def described(sharding: Any) -> dict[str, Any]:
    """Where an array lies, as JSON."""
    found = {"memory": sharding.memory_kind}
    if isinstance(sharding, NamedSharding):
        mesh: Any = sharding.mesh
        if len(mesh.axis_names) == 1 and mesh.axis_types == (AxisType.Auto,):
            devices = [_device_name(device) for device in mesh.devices]
            return found | {"devices": devices, "axis": mesh.axis_names, "spec": [*sharding.spec]}
        raise TypeError("Only programs on a line of devices are kept.")
    found["devices"] = [_device_name(device) for device in sharding._device_assignment]
    if not hasattr(sharding, "_hlo_sharding"):
        return found
    return found | {"tiles": sharding._hlo_sharding.to_proto().SerializeToString().hex()}


def _sharding(found: dict[str, Any]) -> Any:
    from jax._src.lib import xla_client
    from jax._src.sharding_impls import GSPMDSharding, make_single_device_sharding

    devices, memory = [_device(name) for name in found["devices"]], found["memory"]
    if "spec" in found:
        mesh = Mesh(np.array(devices), tuple(found["axis"]), axis_types=(AxisType.Auto,))
        return NamedSharding(mesh, PartitionSpec(*found["spec"]), memory_kind=memory)
    if "tiles" in found:
        tiles = xla_client.OpSharding()
        tiles.ParseFromString(bytes.fromhex(found["tiles"]))
        return GSPMDSharding(devices, tiles, memory_kind=memory)
    return make_single_device_sharding(devices[0], memory_kind=memory)


def _device_name(device: Any) -> list:
    return [device.platform, device.id, device.device_kind]


def _device(name: list) -> Any:
    return next(each for each in jax.local_devices(backend=name[0]) if _device_name(each) == name)
