"""Finds the compiled program for a call: in memory, or else on disk, or else by compiling it.

JAX's own persistent cache is reached only after tracing and lowering, which take longer than a
small fit. So executables are stored with `jax.experimental.serialize_executable`, under a key made
from the function's name and its static arguments. If those hold code of the user's that no
`CacheKey` accounts for, the function is lowered first, and its text takes their place in the key.
"""

import copyreg
import dataclasses
import functools
import re
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.layout import Layout
from jax.extend.core import get_opaque_trace_state
from jaxtyping import PyTree

from ssm_jax.errors import warn
from ssm_jax.numerics import hardware, trace_context
from ssm_jax.numerics.cache import entries, keys
from ssm_jax.numerics.jaxprs import digests
from ssm_jax.numerics.packing import pack, unpack

_CALLBACK = re.compile(r"custom_call @\w*callback")
with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()
if repr(Layout.AUTO) == "AutoLayout":
    # JAX 0.12 compares this singleton by identity, yet pickles a copy with each result's type.
    # A loaded program's results could then not be the carry of a loop. Pickle it by name instead.
    copyreg.pickle(type(Layout.AUTO), repr)


def run_packed(function: Callable, packed: PyTree) -> PyTree:
    """The packed result of a function on `pack((args, kwargs))`, as every program is traced."""
    args, kwargs = unpack(packed)
    # A GPU's default would round the user's own products, and NumPyro's, to 10 bits.
    with jax.default_matmul_precision("highest"), trace_context.current():
        return pack(function(*args, **kwargs))


def is_under_a_transform() -> bool:
    """Whether `jit`, `vmap` or `grad` is tracing, whatever the arguments of the present call."""
    return get_opaque_trace_state() != _UNTRANSFORMED


def is_plain_call() -> bool:
    """Whether a call is made in one process, outside JAX's transformations and its debug modes."""
    if is_under_a_transform() or jax.process_count() > 1:
        return False
    is_debugged = jax.config.jax_disable_jit or jax.config.jax_debug_nans  # type: ignore[attr-defined]
    return not is_debugged and jax.sharding.get_abstract_mesh().empty


@dataclasses.dataclass(frozen=True)
class Call:
    """A call of a function on packed arguments, less the values of their arrays.

    Attributes:
        options: The compiler's.
        statics: Each leaf with its type, or `None` for an array.
        shardings: For each array, its sharding if it is committed to one.
    """

    function: Callable
    options: tuple[tuple[str, Any], ...]
    structure: Any
    statics: tuple
    avals: tuple
    shardings: tuple

    @classmethod
    def of(cls, function: Callable, options: tuple, structure: Any, leaves: list) -> "Call":
        arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
        statics = tuple(None if eqx.is_array(x) else (type(x), x) for x in leaves)
        shardings = tuple(x.sharding if _is_committed(x) else None for x in arrays)
        return cls(function, options, structure, statics, tuple(map(jax.typeof, arrays)), shardings)

    def signature(self) -> tuple:
        """What decides the trace."""
        shapes = [(aval.shape, str(aval.dtype), aval.weak_type) for aval in self.avals]
        return self.function, self.structure, [x and [x[1]] for x in self.statics], shapes

    def target(self) -> tuple:
        """What decides the machine code, beside the trace."""
        default = jax.device_put(np.int32(0)).sharding
        return self.options, hardware.is_cpu(), self.shardings, default

    def trace(self, arrays: list) -> tuple[Any, PyTree]:
        """The function from a list of arrays to another, jitted, and the shapes of its result."""
        found = []

        def flat(arrays: list) -> list:
            given = iter(arrays)
            leaves = [static[1] if static else next(given) for static in self.statics]
            result = run_packed(self.function, self.structure.unflatten(leaves))
            found.append(jax.tree.map(lambda x: _shape(x) if eqx.is_array(x) else x, result))
            return [leaf for leaf in jax.tree.leaves(result) if eqx.is_array(leaf)]

        flat.__name__ = flat.__qualname__ = self.function.__name__
        jitted = jax.jit(flat)
        jitted.trace(arrays)
        return jitted, found[0]


class _Entry(NamedTuple):
    """A program as it is stored. `shapes` is `None` under a key that took a trace to make."""

    shapes: PyTree
    working_bytes: int
    platform: str
    device_ids: list[int]
    executable: bytes


class Program:
    """The compiled program of a `Call`. It takes the call's arrays, and gives the packed result."""

    def __init__(self, call: Call) -> None:
        self.call = call
        self._run: Callable[[list], list] | None = None
        self._shapes: PyTree = None
        self._working_bytes = 0
        # A program from the disk that fails its first run is compiled after all.
        self._is_untried, self._may_load = False, True

    def __call__(self, arrays: list) -> PyTree:
        self._run = self._run or self._load_or_compile(arrays)
        hardware.require_room(self.call.function.__name__, self._working_bytes)
        try:
            results = self._run(arrays)
            # A CPU reads the host's arrays in place, and the caller may go on to change them.
            if self._is_untried or hardware.is_cpu():
                jax.block_until_ready(results[:1])
        except jax.errors.JaxRuntimeError:
            if not self._is_untried:
                raise
            self._run, self._is_untried, self._may_load = None, False, False
            return self(arrays)
        self._is_untried = False
        return filled(*self._flat_shapes, results)

    def executable(self, arrays: list) -> Callable[[list], list] | None:
        """What a call runs, once it has been tried on these arrays."""
        self(arrays)
        return self._run

    @functools.cached_property
    def _flat_shapes(self) -> tuple[list, Any]:
        return jax.tree.flatten(self._shapes)

    def _load_or_compile(self, arrays: list) -> Callable:
        call = self.call
        key = entries.key_of(call.signature(), call.target())
        if self._may_load and (loaded := entries.load(key, self._loaded)):
            return loaded
        jitted, self._shapes = call.trace(arrays)
        traced, options = jitted.trace(arrays), dict(call.options)
        text = (lowered := traced.lower()).as_text()
        if _CALLBACK.search(text):
            # Python functions cannot be stored, and Equinox words the errors that they raise.
            return eqx.filter_jit(jitted, compiler_options=options)  # type: ignore[call-overload]
        shapes = self._shapes
        if not (key and entries.encode(key, shapes)):
            # Newer JAX leaves large constants out of the text.
            constants = digests.of_constants(traced.jaxpr)
            # The text also leaves out unused arguments, whose shapes the executable checks.
            avals = [str(aval) for aval in call.avals]
            key, shapes = entries.key_of(text, constants, avals, call.target()), None
            if self._may_load and (loaded := entries.load(key, self._loaded)):
                return loaded
        _this_thread.hit_jaxs_cache = False
        compiled = lowered.compile(options)
        self._working_bytes = _working_bytes(compiled)
        # An executable that JAX has itself loaded would be serialised without its machine code.
        if key and not _this_thread.hit_jaxs_cache:
            _save(key, compiled, shapes, self._working_bytes)
        return compiled

    def _loaded(self, entry: _Entry) -> Callable:
        shapes = self._shapes if entry.shapes is None else entry.shapes
        if b"lapack_" in entry.executable or b"blas_" in entry.executable:
            _initialise_lapack()
        by_id = {device.id: device for device in jax.local_devices(backend=entry.platform)}
        compiled = serialize_executable.deserialize_and_load(
            entry.executable,
            in_tree=jax.tree.structure((([0] * len(self.call.avals),), {})),
            out_tree=jax.tree.structure([0 for x in jax.tree.leaves(shapes) if _is_shape(x)]),
            backend=entry.platform,
            execution_devices=[by_id[number] for number in entry.device_ids],
        )
        self._shapes, self._working_bytes, self._is_untried = shapes, entry.working_bytes, True
        return compiled


def program_for(call: Call) -> Program:
    """The same one for an equal call."""
    programs = _memory.eval_shape().programs
    return programs.get(call) or programs.setdefault(call, Program(call))


def result_shapes(call: Call) -> PyTree:
    """What the call returns, with a `jax.ShapeDtypeStruct` for each array. Nothing is compiled."""
    known = _memory.eval_shape().shapes
    if call not in known:
        arrays = list(map(_shape, call.avals))
        known[call] = entries.cached(lambda: call.trace(arrays)[1], "shapes", call.signature())
    return known[call]


def filled(shapes: list, structure: Any, arrays: list) -> PyTree:
    """The pytree with these leaves, but with `arrays` in place of those that are shapes."""
    given = iter(arrays)
    return structure.unflatten(next(given) if _is_shape(leaf) else leaf for leaf in shapes)


@jax.tree_util.register_static
class _Memory:
    def __init__(self) -> None:
        self.programs: dict[Call, Program] = {}
        self.shapes: dict[Call, PyTree] = {}


@jax.jit
def _memory() -> _Memory:
    """JAX caches this trace, so each of its settings has a memory that `jax.clear_caches` ends."""
    return _Memory()


def _save(key: keys.Key, compiled: jax.stages.Compiled, shapes: PyTree, working_bytes: int) -> None:
    try:
        executable = serialize_executable.serialize(compiled)[0]
    except (ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
        return  # Not every backend or program can be serialised.
    devices = compiled.runtime_executable().local_devices()  # type: ignore[union-attr]
    ids = [device.id for device in devices]
    entries.save(key, _Entry(shapes, working_bytes, devices[0].platform, ids, executable))


def _working_bytes(compiled: jax.stages.Compiled) -> int:
    """The memory that a run takes beyond its arguments."""
    if (sizes := compiled.memory_analysis()) is not None:
        return sizes.temp_size_in_bytes + sizes.output_size_in_bytes
    if not hardware.is_cpu():
        message = "JAX does not say how much memory a program needs here, so that is not checked."
        warn(message, RuntimeWarning)
    return 0


@functools.cache
def _initialise_lapack() -> None:
    """JAX finds LAPACK as it lowers a call to it. A loaded program would crash without that."""

    def find_lapack(matrix: jax.Array) -> jax.Array:
        return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)

    jax.jit(find_lapack).trace(np.eye(2, dtype=np.float32)).lower(lowering_platforms=("cpu",))


def _note_event(event: str, **_: Any) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _this_thread.hit_jaxs_cache = True


_this_thread = threading.local()
jax.monitoring.register_event_listener(_note_event)


def _shape(array: Any) -> jax.ShapeDtypeStruct:
    aval = jax.typeof(array) if eqx.is_array(array) else array
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def _is_shape(leaf: Any) -> bool:
    return type(leaf) is jax.ShapeDtypeStruct


def _is_committed(array: Any) -> bool:
    return (
        isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer) and array.committed
    )
