"""Lists every value that a model's code can read, so that an unchanged model is not traced again.

Tracing a model for its cache key takes as long as a small filter takes to run. These lists are
compared only within one process. Whatever is not plainly understood, such as a DataFrame or a
module of the user's, gives no list, and the model is then traced at each call.
"""

import collections
import dataclasses
import enum
import functools
import hashlib
import sys
import types
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from ssm_jax.core.tracing.user_code import fields_of
from ssm_jax.numerics.cache.keys import NUMPYRO, is_library_module, library_name

_PLAIN = {type(None), type(...), bool, int, float, complex, str, bytes, range}
# Through these, code may read what no variable holds. `from . import x` gives the empty name.
_OUTSIDE = {"open", "input", "eval", "exec", "globals", "__import__", "__globals__", "config", ""}
_OUTSIDE |= {"load", "loadtxt", "genfromtxt", "fromfile", "memmap", "read_table", "datetime64"}
_OUTSIDE |= {"os", "sys", "io", "pathlib", "importlib", "subprocess", "sqlite3", "configparser"}
# Through these, code may hold a rule for a derivative, which its trace does not show.
_OUTSIDE |= {"defjvp", "defjvps", "defvjp", "def_jvp", "def_bwd", "def_vmap", "custom_gradient"}
_TUPLE_FIELD = type(collections.namedtuple("Any", "field").field)  # type: ignore[attr-defined]
_MOST_VALUES, _MOST_ELEMENTS = 20_000, 1_000_000


class _OpaqueError(Exception):
    pass


def reachable_values(tree: Any) -> tuple[Hashable, ...] | None:
    """A tuple that is equal only for pytrees whose code computes the same, or else `None`.

    The values of the tree's own arrays are left out, since they are arguments of a program.
    """
    walk = _Walk()
    try:
        walk.add(tree, frozenset(map(id, jax.tree.leaves(tree))))
    except (_OpaqueError, RecursionError):
        return None
    return tuple(walk.found)


def _is_a_constant(value: Any) -> bool:
    """Equinox's mark for an absent field, or a member of one of the libraries' enumerations."""
    is_named = isinstance(value, enum.Enum) or type(value).__name__ == "_Missing"
    return is_named and is_library_module(type(value).__module__)


def _is_the_librarys(value: Any) -> bool:
    return library_name(value) is not None and value.__name__ not in _OUTSIDE


@functools.lru_cache(maxsize=4096)
def _names_in(code: types.CodeType) -> tuple[str, ...]:
    """The globals, attributes and modules that a function names. They are not told apart."""
    nested = [each for each in code.co_consts if isinstance(each, types.CodeType)]
    return tuple(dict.fromkeys([*code.co_names, *(n for each in nested for n in _names_in(each))]))


def _globals_read(function: types.FunctionType) -> dict[str, Any]:
    names, space = _names_in(function.__code__), function.__globals__
    parents = (space.get("__package__") or "").split(".")
    prefixes = ["", *(".".join(parents[: n + 1]) + "." for n in range(len(parents)))]
    # The name of a module may be that of an import inside the function, perhaps a relative one.
    modules = {prefix + name for prefix in prefixes for name in names} & sys.modules.keys()
    # Those of Python's own modules are common attributes too, as in `jnp.array`.
    if _OUTSIDE & {*names} or not all(map(is_library_module, modules - sys.stdlib_module_names)):
        raise _OpaqueError
    return {name: space[name] for name in names if name in space}


class _Walk:
    def __init__(self) -> None:
        self.found: list[Hashable] = []
        self._places: dict[int, int] = {}

    def add(self, value: Any, arguments: frozenset[int] = frozenset()) -> None:
        """`arguments` holds the ids of the arrays whose values no program is keyed by."""
        kind, found = type(value), self.found
        if len(found) > _MOST_VALUES:
            raise _OpaqueError
        if kind in _PLAIN or isinstance(value, np.dtype) or _is_a_constant(value):
            found.append((kind, repr(value)))  # type: ignore[arg-type]
        elif kind is np.ndarray or isinstance(value, np.generic | jax.Array):
            found.append((value.shape, value.dtype, getattr(value, "weak_type", None)))
            found.append(None if id(value) in arguments else _contents(value))
        elif isinstance(value, type | types.FunctionType):
            self._add_code(value)
        elif kind is types.ModuleType and is_library_module(value.__name__):
            found.append(value)
        elif (members := _members(value)) is not None:
            found.append(len(members))
            self._add_code(kind)
            for member in members:
                # What a leaf holds is no argument.
                self.add(member, frozenset() if id(value) in arguments else arguments)
        elif callable(value) and _is_the_librarys(value):
            found.append(value)
        else:
            raise _OpaqueError

    def _add_code(self, value: Any) -> None:
        if id(value) in self._places:
            self.found.append(self._places[id(value)])
            return
        self._places[id(value)] = len(self.found)
        if isinstance(value, type):
            self.found.append(value)
            # A class made by calling `type` claims the module of its metaclass.
            is_pythons = value.__module__ == "builtins" or value is collections.OrderedDict
            if not is_pythons and not _is_the_librarys(value):
                self.add([value.__bases__, *filter(_is_written, vars(value).items())])
        elif _is_the_librarys(value):
            self.found.append(value)
        else:
            self.found.append(value.__code__)
            is_own = not is_library_module(value.__globals__.get("__name__"))
            read = _globals_read(value) if is_own else {}
            try:
                cells = [cell.cell_contents for cell in value.__closure__ or ()]
            except ValueError:  # A variable that is not yet set.
                raise _OpaqueError from None
            self.add([read, cells, value.__defaults__, value.__kwdefaults__, vars(value)])


def _is_written(member: tuple[str, Any]) -> bool:
    """Whether a member of a class is its author's, and not one that Python or a decorator adds."""
    name, value = member
    function = getattr(value, "__wrapped__", value)
    home = getattr(function, "__globals__", {}).get("__name__", "")
    if home == "collections" or home.startswith("namedtuple_") or type(value) is _TUPLE_FIELD:
        return False
    if not name.startswith(("__", "_abc_")):
        return True
    is_function = isinstance(function, types.FunctionType)
    return is_function and not function.__code__.co_qualname.startswith("__create_fn__")


def _contents(array: Any) -> bytes:
    is_numeric = getattr(array.dtype, "kind", "O") in "biufc"
    if isinstance(array, jax.core.Tracer) or not is_numeric or array.size > _MOST_ELEMENTS:
        raise _OpaqueError
    return hashlib.sha256(np.asarray(array).tobytes()).digest()


def _members(value: Any) -> list[Any] | None:
    """All that a container holds; `None` for anything else."""
    kind = type(value)
    if kind in (list, set, frozenset, tuple) or (
        isinstance(value, tuple) and hasattr(kind, "_make")
    ):
        return list(value)
    if kind in (dict, collections.OrderedDict):
        return [*value, *value.values()]
    if kind in (staticmethod, classmethod):
        return [value.__func__]
    if kind is types.MethodType:
        return [value.__func__, value.__self__]
    if kind is property:
        return [value.fget]
    if kind is functools.partial:
        return [value.func, value.args, value.keywords]
    is_record = dataclasses.is_dataclass(value) or isinstance(
        value, (*NUMPYRO, types.SimpleNamespace)
    )
    return [fields_of(value)] if is_record and hasattr(value, "__dict__") else None
