"""Chooses between the CPU and an accelerator, and checks that a program fits in memory there."""

import contextlib
import math
from collections.abc import Callable

import jax
from jax.sharding import Mesh

from ssm_jax.errors import Message, Option

# A row costs an accelerator some 50 microseconds of launches however narrow it is. An H100 draws
# level with a CPU at about 1,000 numbers, but takes over twice as long to compile.
MIN_BATCH_WIDTH = 2**13
# What one number of a program's work takes, with its copies.
_BYTES_A_NUMBER = 32
_CONTEXT = "jax.default_device"


def is_cpu() -> bool:
    """Whether programs made now are for a CPU. Any other device gets wide, shallow ones."""
    return _device_asked_for() == "cpu" or jax.default_backend() == "cpu"


def _device_asked_for() -> str | None:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(device, "platform", device)


def placed(
    width: float,
    devices: object,
    mesh: Mesh | None,
    say: Callable[[str], None],
    can_insist: bool = True,
) -> contextlib.AbstractContextManager:
    """Keeps on the CPU a call whose kernels would each move only so many numbers.

    The caller's `devices`, or a `jax.default_device`, comes first.
    """
    if is_cpu():
        return contextlib.nullcontext()
    if mesh is not None and (first := mesh.local_devices[0]).platform == "cpu":
        return jax.default_device(first)
    if devices is None and not _device_asked_for() and width < MIN_BATCH_WIDTH:
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out.
            cpu = jax.local_devices(backend="cpu")[0]
            advice = "To insist, use ", Option("devices", 1) if can_insist else _CONTEXT, "."
            say(Message("The CPU runs this, as it is too small to gain from the GPU. ", *advice))
            return jax.default_device(cpu)
    return contextlib.nullcontext()


def free_memory() -> float:
    """The bytes that are left on the accelerator; infinite on a CPU, or if it does not say."""
    about = None if is_cpu() else jax.local_devices()[0].memory_stats()
    if not about or "bytes_limit" not in about:
        return math.inf
    return about["bytes_limit"] - about.get("bytes_in_use", 0)


def at_once(wanted: int, bytes_each: float = _BYTES_A_NUMBER) -> int:
    """`wanted`, or the power of two that fills at most half of the free memory, or else 1."""
    most = free_memory() / 2 / bytes_each
    return wanted if wanted <= most else 2 ** math.floor(math.log2(max(most, 1)))


def numbers_at_once(on_a_cpu: int) -> int:
    """The numbers that a call should work on. An accelerator's must outlast the host's delay."""
    return on_a_cpu if is_cpu() else at_once(2**27)


def series_in_a_call(count: float, most: int) -> int:
    """On an accelerator, the power of 4 that holds `count` series, from 16 to `most`.

    Each width takes many seconds to compile, and a few series take no less time than 16.
    """
    return min(4 ** max(math.ceil(math.log2(count) / 2), 2), most)


def require_room(name: str, size: float) -> None:
    """Refuse a program whose results and working arrays take more bytes than are free."""
    if size > (room := free_memory()):
        raise MemoryError(
            f"The program {name!r} needs about {size / 1e9:,.1f} GB on the GPU, and "
            f"{room / 1e9:,.1f} GB are free. Use float32, fewer particles, draws or sites at a "
            "time, or more devices; or run it on the CPU, with JAX_PLATFORMS=cpu."
        )
