"""The key of an entry in the cache on disk: a hash of everything that decides its contents.

The libraries' code is identified by its name and version. The user's code can change under one
name, so it is identified only by a `CacheKey`, which is the hash of what it traces to.
"""

import contextlib
import dataclasses
import functools
import hashlib
import io
import os
import pickle
import platform
import sys
import types
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple, Self

import jax
import numpyro.distributions as nd

from ssm_jax.numerics.jaxprs.digests import digest

# The packages whose code is taken not to change while a process runs.
LIBRARIES = ("ssm_jax", "numpyro", "jax", "jaxlib", "numpy", "equinox", "diffrax", "builtins")
_STANDARD = "abc copyreg dataclasses functools itertools math operator _operator types typing"
_VERSIONED = (*LIBRARIES, "blackjax", "lineax", "optax", "optimistix", "scipy")
_UNCHANGING = {*LIBRARIES, *_STANDARD.split()}
NUMPYRO = nd.Distribution, nd.transforms.Transform, nd.constraints.Constraint
_CONTAINERS = *NUMPYRO, functools.partial, types.MethodType, jax.sharding.Mesh
# These say where JAX logs or stores things, and not what it computes.
_IDLE_SETTINGS = ("cache", "_log_", "logging", "traceback", "num_cpu_devices")
_PACKAGE = Path(__file__).parents[2]


class CacheKey(str):
    """The hash of what some code traces to. As a static field, it keys every compiled program.

    Attributes:
        code: The classes and functions for which the hash accounts in full. A program that holds
            any other code of the user's has to be traced before it can be found on disk.
        checks: Each says whether some of that code still reads the values that it was traced with.
    """

    code: tuple[Any, ...]
    checks: tuple[Callable[[], bool], ...]

    def __new__(cls, digest: str, code: Iterable = (), checks: Iterable = ()) -> Self:
        key = super().__new__(cls, digest)
        key.code, key.checks = tuple(code), tuple(checks)
        return key

    def __reduce__(self) -> tuple:
        # The code and its checks mean nothing in another process.
        return CacheKey, (str(self),)


def joined(first: CacheKey | None, second: CacheKey) -> CacheKey:
    """The key of the code of both."""
    first = first or CacheKey("")
    return CacheKey(digest(first, second), first.code + second.code, first.checks + second.checks)


class Key(NamedTuple):
    """An entry's name, and the user's objects, which the entry refers to by their place here."""

    name: str
    objects: list[Any]

    def is_current(self) -> bool:
        """False if the user has changed a variable, as before asking for a forecast's draws."""
        return all(check() for x in self.objects if isinstance(x, CacheKey) for check in x.checks)


def of(*parts: Any) -> Key | None:
    """The key of what depends only on `parts`, or `None` if they hold code that was not traced."""
    pickler = _Describer(file := io.BytesIO())
    try:
        pickler.dump((parts, _environment()))
    except (pickle.PicklingError, TypeError, ValueError, AttributeError, RecursionError):
        return None
    traced = [each for key in pickler.cache_keys for each in key.code]
    if not {*pickler.code} <= {*map(id, traced)}:
        return None
    return Key(hashlib.sha256(file.getvalue()).hexdigest()[:40], [*pickler.cache_keys, *traced])


def is_code(value: Any) -> bool:
    """Whether a value is a class or a function, and not a container that can be called."""
    is_container = dataclasses.is_dataclass(value) or isinstance(value, _CONTAINERS)
    return isinstance(value, type) or (callable(value) and not is_container)


def is_library_module(name: object) -> bool:
    """Whether a module belongs to one of the `LIBRARIES`, or is a pure part of Python's own."""
    return isinstance(name, str) and name.partition(".")[0] in _UNCHANGING


def library_name(code: Any) -> str | None:
    """The name under which a library offers this class or function, if one does."""
    module = getattr(code, "__module__", None)
    name = getattr(code, "__qualname__", None) or getattr(code, "__name__", "")
    if not is_library_module(module):
        return None
    found: Any = sys.modules.get(str(module))
    for part in name.split("."):
        found = getattr(found, part, None)
    # A decorator takes over the name of the function that it wraps.
    return f"{module}:{name}" if code is found or code is getattr(found, "__wrapped__", 0) else None


class _Describer(pickle.Pickler):
    """Writes equal values as equal bytes in any process, and notes the user's code among them."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.fast = True  # The memo would record which equal values are one object.
        self.cache_keys: list[CacheKey] = []
        self.code: dict[int, int] = {}

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, CacheKey):
            self.cache_keys.append(value)
            return [str(value), *map(_name, value.code)]
        if isinstance(value, jax.Device):
            return [value.platform, value.id, value.device_kind]
        if isinstance(value, set | frozenset):
            return sorted(value, key=repr)
        if not is_code(value):
            return None
        return library_name(value) or [
            self.code.setdefault(id(value), len(self.code)),
            _name(value),
        ]


def _name(code: Any) -> str:
    return getattr(code, "__qualname__", type(code).__qualname__)


def _environment() -> str:
    """JAX's settings, the machine and the software."""
    now, device = jax.config.values, jax.devices()[0]
    settings = [(name, str(now[name])) for name in _SETTINGS]
    machine = device.platform, device.device_kind, device.client.platform_version, _processor()
    variables = sorted(
        pair for pair in os.environ.items() if pair[0].startswith(("XLA_F", "EQX_", "NUMPYRO_"))
    )
    return repr((settings, machine, variables, nd.Distribution._validate_args, _SOFTWARE))


@functools.cache
def _processor() -> str:
    """Machine code is for one processor, and a cluster's nodes may share a home folder."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        wanted = ("model name", "flags", "Features", "CPU part")
        return repr(sorted({line for line in lines if line.startswith(wanted)}))
    return repr((platform.machine(), platform.processor(), platform.node()))


@functools.cache
def source_digest() -> str:
    """That of this package's source, which may have been edited, whatever its version."""
    files = sorted(_PACKAGE.rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()[:16]


def _software() -> str:
    """Python, the libraries' versions, and this package's source."""
    # The names of these folders hold the versions, also of libraries that are not imported yet.
    installed = []
    for folder in sys.path:
        with contextlib.suppress(OSError):
            names = sorted(name.lower() for name in os.listdir(folder or "."))
            installed += [n for n in names if n.endswith("-info") and n.startswith(_VERSIONED)]
    loaded = [sys.modules[name].__version__ for name in ("jax", "jaxlib", "numpy", "numpyro")]
    return repr((sys.version, source_digest(), installed, loaded))


# Read on import, since a file that is edited later is not what runs.
_SOFTWARE = _software()
# Later imports add settings, and differ between a process that compiles and one that does not.
_SETTINGS = sorted(n for n in jax.config.values if not any(word in n for word in _IDLE_SETTINGS))
