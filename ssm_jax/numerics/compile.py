"""The one place where the library's programs are compiled."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ssm_jax.numerics.packing import pack, unpack

R = TypeVar("R")
_SMALL_ELEMENTS = 200_000


def jit(function: Callable[..., R]) -> Callable[..., R]:
    """`eqx.filter_jit` (arrays are traced, all else is static), on `pack`ed trees."""
    return _jit(function, None)


def jit_small(function: Callable[..., R]) -> Callable[..., R]:
    """`jit` for a program of many tiny kernels, as a sampler is, where vectorising gains little.

    On a CPU, and with small arguments, it compiles two to three times faster.
    """
    return _jit(function, 1)


def jit_brief(function: Callable[..., R]) -> Callable[..., R]:
    """`jit` for a program that runs for far less time than it takes to compile."""
    return _jit(function, 0)


def jit_draws(function: Callable[..., R]) -> Callable[..., R]:
    """`jit` for a batch of many draws, each with small arrays of its own."""
    return _jit(function, None, has_short_sums=True)


def _jit(
    function: Callable[..., R], optimisation_level: int | None, has_short_sums: bool = False
) -> Callable[..., R]:
    @functools.wraps(function)
    def on_packed(packed: PyTree) -> R:
        args, kwargs = unpack(packed)
        # A GPU's default would round the user's own products, and NumPyro's, to 10 bits.
        with jax.default_matmul_precision("highest"):
            return pack(function(*args, **kwargs))

    del on_packed.__wrapped__

    @functools.cache
    def compiled(tuned: bool, level: int | None) -> Callable[[PyTree], R]:
        options = {"compiler_options": _cpu_options(level, has_short_sums)} if tuned else {}
        return eqx.filter_jit(on_packed, **options)  # type: ignore[call-overload]

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> R:
        packed = pack((args, kwargs))
        arrays = [leaf for leaf in jax.tree.leaves(packed) if eqx.is_array(leaf)]
        if not _is_outermost_on_cpu(arrays):
            return unpack(compiled(False, None)(packed))
        is_small = sum(leaf.size for leaf in arrays) <= _SMALL_ELEMENTS
        return unpack(compiled(True, optimisation_level if is_small else None)(packed))

    return call


def _is_outermost_on_cpu(arrays: list) -> bool:
    if jax.default_backend() != "cpu" or is_traced(arrays):
        return False
    # Only an outermost program can have options, and only there is a new array no tracer.
    return not is_traced(jax.device_put(np.int32(0)))


def _cpu_options(level: int | None, has_short_sums: bool) -> dict[str, Any]:
    # XLA stops at 256 bits unless asked. A processor without wider vectors ignores this.
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if has_short_sums and jax.__version_info__[:2] in ((0, 10), (0, 11), (0, 12)):
        # XLA hands sums to a library, which is slow at those of a few numbers.
        options["xla_cpu_experimental_ynn_fusion_type"] = ""
    if level is not None:
        options["xla_backend_optimization_level"] = level
        if jax.__version_info__[:2] == (0, 10):
            options["xla_cpu_use_fusion_emitters"] = False
    return options


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be looked at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
