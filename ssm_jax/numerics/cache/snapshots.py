"""All that some code can read, so that code which cannot have changed is not traced again.

This is only a short cut. Whatever is not plainly understood here, such as a DataFrame or a module
of the user's, gives no snapshot, and the code is then traced.
"""

import collections
import dataclasses
import dis
import enum
import functools
import hashlib
import sys
import types
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
import numpyro.distributions as nd

TRUSTED = ("ssm_jax", "numpyro", "jax", "jaxlib", "numpy", "equinox", "diffrax", "builtins")
NUMPYRO = nd.Distribution, nd.transforms.Transform, nd.constraints.Constraint
_STANDARD = "math", "functools", "itertools", "operator", "abc", "typing", "types", "dataclasses"
_STEADY = {*TRUSTED, *_STANDARD, "_operator"}
_PLAIN = {type(None), type(...), bool, int, float, complex, str, bytes, range}
# Through these, code may read what no variable holds.
_OUTSIDE = {"open", "input", "eval", "exec", "globals", "__import__", "__globals__", "config"}
_OUTSIDE |= {"load", "loadtxt", "genfromtxt", "fromfile", "memmap", "read_table", "datetime64"}
_TUPLE_FIELD = type(collections.namedtuple("Any", "field").field)  # type: ignore[attr-defined]
_MOST_VALUES, _MOST_ELEMENTS = 20_000, 1_000_000


class _OpaqueError(Exception):
    pass


def snapshot(tree: Any, has_arguments: bool = True) -> tuple[Hashable, ...] | None:
    """Equal for pytrees whose code computes the same; or else `None`.

    If it `has_arguments`, those are its array leaves, whose values do not count.
    """
    walk = _Walk()
    try:
        walk.add(tree, frozenset(map(id, jax.tree.leaves(tree) if has_arguments else ())))
    except (_OpaqueError, RecursionError):
        return None
    return tuple(walk.found)


def _is_steady(module: object) -> bool:
    return isinstance(module, str) and module.partition(".")[0] in _STEADY


def _is_a_constant(value: Any) -> bool:
    """Equinox's mark for an absent field, or a member of one of the libraries' enumerations."""
    is_named = isinstance(value, enum.Enum) or type(value).__name__ == "_Missing"
    return is_named and _is_steady(type(value).__module__)


def _is_the_librarys(value: Any) -> bool:
    module, name = getattr(value, "__module__", ""), getattr(value, "__name__", "")
    is_listed = _is_steady(module) and getattr(sys.modules.get(module), name, None) is value
    return is_listed and name not in _OUTSIDE


@functools.lru_cache(maxsize=4096)
def _globals_read(code: types.CodeType) -> tuple[str, ...]:
    operations = list(dis.get_instructions(code))
    if _OUTSIDE & {*code.co_names} or any(each.opname == "IMPORT_NAME" for each in operations):
        raise _OpaqueError
    names = [each.argval for each in operations if each.opname in ("LOAD_GLOBAL", "LOAD_NAME")]
    nested = [each for each in code.co_consts if isinstance(each, types.CodeType)]
    return tuple(dict.fromkeys(names + [name for each in nested for name in _globals_read(each)]))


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
        elif kind is types.ModuleType and _is_steady(value.__name__):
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
            if value.__module__ != "builtins" and not _is_the_librarys(value):
                self.add([value.__bases__, *filter(_is_written, vars(value).items())])
        elif _is_the_librarys(value):
            self.found.append(value)
        else:
            self.found.append(value.__code__)
            is_own = not _is_steady(value.__globals__.get("__name__"))
            names = _globals_read(value.__code__) if is_own else ()
            try:
                cells = [cell.cell_contents for cell in value.__closure__ or ()]
            except ValueError:  # A variable that is not yet set.
                raise _OpaqueError from None
            read = {name: value.__globals__[name] for name in names if name in value.__globals__}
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
    if kind is dict:
        return [*value, *value.values()]
    if kind in (staticmethod, classmethod):
        return [value.__func__]
    if kind is types.MethodType:
        return [value.__func__, value.__self__]
    if kind is property:
        return [value.fget]
    if kind is functools.partial:
        return [value.func, value.args, value.keywords]
    if kind is jax.tree_util.PyTreeDef:
        return [*(value.node_data() or ()), *value.children()]
    if kind is jax.ShapeDtypeStruct:
        return [value.shape, str(value.dtype), value.weak_type]
    if kind is jax.sharding.Mesh:
        return [value.device_ids.tolist(), value.axis_names, repr(value.axis_types)]
    is_record = dataclasses.is_dataclass(value) or isinstance(
        value, (*NUMPYRO, types.SimpleNamespace)
    )
    return [fields_of(value)] if is_record and hasattr(value, "__dict__") else None


def fields_of(record: Any) -> dict[str, Any]:
    """In the same order in every process, and without a transform's memo of its inverse."""
    fields = getattr(record, "__dict__", {})
    if not isinstance(record, NUMPYRO):
        return fields
    memo = fields.get("_inv")
    is_memo = memo is None or isinstance(memo, weakref.ref)
    return {name: fields[name] for name in sorted(fields) if not (is_memo and name == "_inv")}
