"""The library's replacements for `jax.jit`, which tune the compiler and cache programs on disk."""

import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ssm_jax.numerics import hardware
from ssm_jax.numerics.cache import programs
from ssm_jax.numerics.packing import pack, unpack

R = TypeVar("R")
_SMALL_ELEMENTS = 200_000
_LIBRARY_FUSIONS = "xla_cpu_experimental_ynn_fusion_type"


class Jitted(Generic[R]):
    """`eqx.filter_jit` (arrays are traced, all else is static), with a cache on disk."""

    def __init__(
        self, function: Callable[..., R], level: int | None = None, has_short_sums: bool = False
    ) -> None:
        functools.update_wrapper(self, function)
        self._function, self._level, self._has_short_sums = function, level, has_short_sums

        def on_packed(packed: PyTree) -> PyTree:
            return programs.run_packed(function, packed)

        on_packed.__name__ = on_packed.__qualname__ = function.__name__
        self._plain = functools.cache(
            lambda options: eqx.filter_jit(on_packed, compiler_options=dict(options))  # type: ignore[call-overload]
        )

    def __call__(self, *args: Any, **kwargs: Any) -> R:
        packed = pack((args, kwargs))
        program, arrays = self._program(packed)
        return unpack(program(arrays) if program else self._plain(self._options(arrays))(packed))

    def partial(self, *args: Any) -> Callable[[np.ndarray], R]:
        """For many calls that differ only in a last array's values. It finds its program once."""
        found: list = []

        def call(last: np.ndarray) -> R:
            found[:] = found or self._program(pack(((*args, last), {})))
            program, arrays = found
            return unpack(program([*arrays[:-1], last])) if program else self(*args, last)

        return call

    def executable(self, *args: Any) -> Callable[[list], list] | None:
        """For calls of microseconds: the bare program, from a list of arrays to another.

        It is found now, by one call. In JAX's debug modes, and in several processes, there is none.
        """
        program, arrays = self._program(pack((args, {})))
        return program and program.executable(arrays)

    def _program(self, packed: PyTree) -> tuple[programs.Program | None, list]:
        leaves, structure = jax.tree.flatten(packed)
        arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
        if not programs.is_plain_call() or is_traced(arrays):
            return None, arrays
        call = programs.Call.of(self._function, self._tuning(arrays), structure, leaves)
        return programs.program_for(call), arrays

    def _options(self, arrays: list) -> tuple:
        # Only an outermost program can have options, and a model may close over a traced value.
        return () if programs.is_under_a_transform() else self._tuning(arrays)

    def _tuning(self, arrays: list) -> tuple:
        if not hardware.is_cpu():
            return ()
        is_small = sum(leaf.size for leaf in arrays) <= _SMALL_ELEMENTS
        return tuple(_cpu_options(self._level if is_small else None, self._has_short_sums).items())


def jit(function: Callable[..., R]) -> Jitted[R]:
    """For a program that runs long enough to repay a full compilation."""
    return Jitted(function)


def jit_small(function: Callable[..., R]) -> Jitted[R]:
    """`jit` for a program of many tiny kernels, as a sampler is, where vectorising gains little.

    On a CPU, and with small arguments, it compiles two to three times faster.
    """
    return Jitted(function, 1)


def jit_unoptimised(function: Callable[..., R]) -> Jitted[R]:
    """`jit` for a program that runs for far less time than it takes to compile."""
    return Jitted(function, 0)


def jit_draws(function: Callable[..., R]) -> Jitted[R]:
    """`jit` for a batch of many draws, each with small arrays of its own."""
    return Jitted(function, has_short_sums=True)


def compiled_afresh(function: Callable[..., R], *arrays: PyTree) -> Callable[..., R]:
    """A function of such arrays, compiled now as `jit` would, and kept in no cache of ours."""
    options = _cpu_options(None, False) if hardware.is_cpu() else {}
    return jax.jit(function).lower(*arrays).compile(options)


def shapes_of(function: Callable[..., R], *args: Any) -> R:
    """`eqx.filter_eval_shape`, which no later call or process repeats."""
    leaves, structure = jax.tree.flatten(pack((args, {})))
    return unpack(programs.result_shapes(programs.Call.of(function, (), structure, leaves)))


def _cpu_options(level: int | None, has_short_sums: bool) -> dict[str, Any]:
    # XLA stops at 256 bits unless asked. A processor without wider vectors ignores this.
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if has_short_sums and jax.__version_info__[:2] in ((0, 10), (0, 11), (0, 12)):
        # XLA hands sums to a library, which is slow at those of a few numbers.
        options[_LIBRARY_FUSIONS] = ""
    elif jax.__version_info__ < (0, 12):
        # In float32 that library gets `c + sum(a * b)` wrong, where `vmap` broadcasts `c` and `a`.
        options[_LIBRARY_FUSIONS] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    if level is not None:
        options["xla_backend_optimization_level"] = level
        if jax.__version_info__[:2] == (0, 10):
            options["xla_cpu_use_fusion_emitters"] = False
    return options


def require_untransformed(call: str, advice: str, *arguments: PyTree) -> None:
    """Refuse a driver under `jit`, `vmap` or `grad`, since it must look at its results."""
    if is_transformed(arguments):
        raise TypeError(
            f"{call} looks at its results as it goes, so it cannot run under jax.jit, jax.vmap or "
            f"jax.grad. {advice}"
        )


def is_transformed(arguments: PyTree) -> bool:
    """Whether a call with these arguments is made under `jit`, `vmap` or `grad`."""
    # Under `jit` even a new array is a tracer.
    return is_traced([arguments, jax.device_put(np.int32(0))])


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be looked at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
