"""A function for arguments of one shape: found in memory, or on disk, or else traced and compiled.

There are two keys. If all that the function can read is known, the first finds its program with no
tracing. Otherwise the function is traced, and the text of the program is the key.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ssm_jax.numerics import hardware
from ssm_jax.numerics.cache import entries, executables, keys, outlines
from ssm_jax.numerics.cache.entries import Entry

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Call:
    """A function of one pytree, with all of that but its arrays' values.

    Attributes:
        others: Each leaf with its type, or `None` for an array.
        places: For each array, its sharding if it is bound to one.
    """

    function: Callable[[PyTree], PyTree]
    options: tuple[tuple[str, Any], ...]
    structure: Any
    others: tuple
    avals: tuple
    places: tuple

    @classmethod
    def of(cls, function: Callable, options: tuple, structure: Any, leaves: list) -> "Call":
        arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
        others = tuple(None if eqx.is_array(x) else (type(x), x) for x in leaves)
        places = tuple(x.sharding if _is_bound(x) else None for x in arrays)
        return cls(function, options, structure, others, tuple(map(jax.typeof, arrays)), places)

    @property
    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        return [executables.shape_of(aval) for aval in self.avals]

    @property
    def subject(self) -> tuple:
        """What decides the trace."""
        return self.function, self.structure, [x and [x[1]] for x in self.others], self.shapes

    def setting(self) -> list:
        """What decides the machine code, beside the program."""
        default = jax.device_put(np.int32(0)).sharding
        return [
            self.options,
            hardware.is_cpu(),
            [x and executables.described(x) for x in (*self.places, default)],
        ]


class Program:
    """Calling it with the arrays of its `Call` gives the function's result."""

    def __init__(self, call: Call) -> None:
        self._call, self._folder = call, _folder()
        self._outline: Any = None
        self._key: str | None = None
        # A program from the disk that fails its first run is compiled after all.
        self._is_untried, self._may_load = False, True
        self._bytes = 0
        self._run: Callable[[list], list] | None = None

    def __call__(self, arrays: list) -> PyTree:
        if self._run is None:
            self._find_or_compile(arrays)
        assert self._run is not None
        hardware.require_room(self._call.function.__name__, self._bytes)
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
        leaves, structure = self._flat_outline
        given = iter(results)
        return structure.unflatten(next(given) if _is_shape(x) else x for x in leaves)

    @functools.cached_property
    def _flat_outline(self) -> tuple[list, Any]:
        return jax.tree.flatten(self._outline)

    def _find_or_compile(self, arrays: list) -> None:
        with _a_miss():
            if self._folder:
                self._key = keys.of_call(*self._call.subject, self._call.setting())
        if self._load(has_outline=True):
            return
        with executables.embedding_constants():
            traced, self._outline = _traced(self._call, arrays)
            lowered = traced.lower(arrays)
        options = dict(self._call.options)
        if executables.calls_python(lowered):
            # Python functions cannot be kept, and Equinox words the errors that they raise.
            self._run = eqx.filter_jit(traced, compiler_options=options)  # type: ignore[call-overload]
            return
        header = {}
        with _a_miss():
            header = {"outline": outlines.encode(self._outline)} if self._key else {}
        if self._folder and not header:
            self._key = None
            with _a_miss():
                self._key = keys.of_module(lowered.as_text(), self._call.setting())
            if self._load(has_outline=False):
                return
        self._run = self._compiled(lowered, options, header)

    def _load(self, has_outline: bool) -> bool:
        place = self._may_load and self._folder
        if place and self._key and (entry := entries.read(place, self._key)):
            with _a_miss():
                if has_outline:
                    self._outline = outlines.decode(entry.header["outline"])
                self._run = executables.loaded(entry, self._call.avals)
                self._is_untried, self._bytes = True, entry.header["bytes"]
        return self._run is not None

    def _compiled(self, lowered: Any, options: dict, more: dict) -> Callable:
        compiled, is_new = executables.compiled_afresh(lowered, options)
        with _a_miss():
            sizes: Any = compiled.memory_analysis()
            self._bytes = sizes.temp_size_in_bytes + sizes.output_size_in_bytes
        if is_new and self._folder and self._key:
            with _a_miss():
                header, code = executables.as_entry(compiled)
                entries.write(
                    self._folder, self._key, Entry(header | more | {"bytes": self._bytes}, code)
                )
        return compiled


program_for = executables.remembering(Program)


@executables.remembering
def outline_of(call: Call) -> PyTree:
    """What the function returns, with shapes for arrays. Nothing is compiled."""
    return fact(lambda: _traced(call, call.shapes)[1], "outline", *call.subject)


def fact(find: Callable[[], T], *subject: Any) -> T:
    """What `find` gives, in this process or an earlier one. Only the `subject` may decide that."""
    place, key = _folder(), None
    with _a_miss():
        if place and (key := keys.of_call(*subject)) and (entry := entries.read(place, key)):
            return outlines.decode(entry.header["fact"])
    found = find()
    if place and key:
        with _a_miss():
            entries.write(place, key, Entry({"fact": outlines.encode(found)}))
    return found


def _traced(call: Call, arrays: list) -> tuple[Any, PyTree]:
    """The function from a list of arrays to another, and the outline of its result."""
    found = []

    @functools.wraps(call.function, ("__name__", "__qualname__"), ())
    def flat(arrays: list) -> list:
        given = iter(arrays)
        leaves = [other[1] if other else next(given) for other in call.others]
        results, structure = jax.tree.flatten(call.function(call.structure.unflatten(leaves)))
        shapes = [executables.shape_of(jax.typeof(x)) if eqx.is_array(x) else x for x in results]
        found.append(jax.tree.unflatten(structure, shapes))
        return [each for each in results if eqx.is_array(each)]

    del flat.__wrapped__
    jitted = jax.jit(flat)
    jitted.trace(arrays)
    return jitted, found[0]


def _is_bound(array: Any) -> bool:
    return (
        isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer) and array.committed
    )


def _is_shape(leaf: Any) -> bool:
    return type(leaf) is jax.ShapeDtypeStruct


def _folder() -> Path | None:
    return entries.location() if jax.config.jax_enable_compilation_cache else None  # type: ignore[attr-defined]


def _a_miss() -> contextlib.AbstractContextManager:
    """Whatever goes wrong with the disk or with JAX's private classes, the program is compiled."""
    return contextlib.suppress(Exception)
