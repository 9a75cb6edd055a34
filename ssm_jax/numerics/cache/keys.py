"""The name of a program on disk: a digest of all that decides what it computes."""

import contextlib
import functools
import hashlib
import os
import platform
import sys
import types
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import jax
import numpyro.distributions as nd

from ssm_jax.numerics.cache.snapshots import TRUSTED, snapshot

# They say where JAX logs or keeps things, and not what it computes.
_IDLE_SETTINGS = ("cache", "_log_", "logging", "traceback", "num_cpu_devices")
_LIBRARIES = {*TRUSTED, "blackjax", "jax_cuda", "lineax", "optax", "optimistix", "scipy"}
_PACKAGE = Path(__file__).parents[2]


def of_call(*parts: Any) -> str | None:
    """For a function and what it is traced with; `None` if some of that cannot be read."""
    found = snapshot(parts, has_arguments=False)
    return _digest([_portable(each) for each in found]) if found else None


def of_module(text: str, *parts: Any) -> str:
    """For a program that has been lowered."""
    return _digest([text, *map(repr, parts)])


def _digest(parts: list[str]) -> str:
    now = jax.config.values
    settings = [(name, str(now[name])) for name in _SETTINGS]
    devices = [(each.platform, each.device_kind) for each in jax.devices()[:1]]
    machine = devices, jax.devices()[0].client.platform_version, _processor()
    variables = sorted(
        pair for pair in os.environ.items() if pair[0].startswith(("XLA_F", "EQX_", "NUMPYRO_"))
    )
    whole = parts, settings, machine, variables, nd.Distribution._validate_args, _SOFTWARE
    return hashlib.sha256(repr(whole).encode()).hexdigest()[:40]


def _portable(value: Hashable) -> str:
    """A member of a snapshot, as text that means the same in another process."""
    if isinstance(value, types.CodeType):
        counts = value.co_argcount, value.co_kwonlyargcount, value.co_flags
        names = value.co_names, value.co_varnames, value.co_freevars, value.co_cellvars
        return repr((value.co_code, value.co_exceptiontable, counts, names)) + _portable(
            value.co_consts
        )
    if isinstance(value, tuple):
        return repr([_portable(each) for each in value])
    if isinstance(value, frozenset):
        return repr(sorted(map(_portable, value)))
    if isinstance(value, types.ModuleType):
        return value.__name__
    if callable(value):
        return f"{value.__module__}:{getattr(value, '__qualname__', None) or value.__name__}"  # type: ignore[attr-defined]
    return repr(value)


@functools.cache
def _processor() -> str:
    """Machine code is for one processor, and a cluster's nodes may share a home folder."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        wanted = ("model name", "flags", "Features", "CPU part")
        return repr(sorted({line for line in lines if line.startswith(wanted)}))
    return repr((platform.machine(), platform.processor(), platform.node()))


def _software() -> str:
    """Python, the libraries' versions, and this package's source, which may have been edited."""
    total = hashlib.sha256(sys.version.encode())
    for path in sorted(_PACKAGE.rglob("*.py")):
        total.update(path.read_bytes())
    # The names of these folders hold the versions, also of libraries that are not imported yet.
    installed = []
    for folder in sys.path:
        with contextlib.suppress(OSError):
            names = sorted(name.lower() for name in os.listdir(folder or "."))
            installed += [n for n in names if n.endswith("-info") and n.startswith((*_LIBRARIES,))]
    loaded = [sys.modules[name].__version__ for name in ("jax", "jaxlib", "numpy", "numpyro")]
    return total.hexdigest() + repr((installed, loaded))


# Read on import, since a file that is edited later is not what runs.
_SOFTWARE = _software()
# Later imports add settings, and differ between a process that compiles and one that does not.
_SETTINGS = sorted(n for n in jax.config.values if not any(word in n for word in _IDLE_SETTINGS))
