"""A state as JSON and plain arrays. Reading one back imports and calls nothing that it names."""

import dataclasses
import io
import json
import sys
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ssm_jax.numerics.packing import pack, unpack

_CONTAINERS = {"tuple": tuple, "list": list}


def encode(tree: Any, templates: Mapping[str, PyTree]) -> bytes:
    """An .npz file of `tree`.

    The user's own classes and functions are never stored. A part that is shaped like one of the
    `templates` is stored as its arrays, and takes all else from that template when it is read.
    """
    arrays: dict[str, Any] = {}

    def array(leaf: Any) -> dict[str, Any]:
        kind = "scalar" if isinstance(leaf, np.generic) else "numpy"
        if isinstance(leaf, jax.Array):
            if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
                kind, leaf = "key", jax.random.key_data(leaf)
            else:
                kind = "weak" if leaf.weak_type else "jax"
        arrays[name := str(len(arrays))] = np.asarray(leaf)
        return {"array": name, "kind": kind, "dtype": leaf.dtype.name}

    def visit(node: Any) -> Any:
        if eqx.is_array(node):
            return array(node)
        if node is None or isinstance(node, bool | int | float | str):
            return node
        for name, template in templates.items():
            if type(node) is type(template) and _outline(node) == _outline(template):
                leaves = jax.tree.leaves(pack(node))
                return {
                    "like": name,
                    "leaves": [array(x) if eqx.is_array(x) else None for x in leaves],
                }
        if type(node) is dict:
            return {"dict": [[visit(key), visit(value)] for key, value in node.items()]}
        if type(node) in _CONTAINERS.values():
            return {type(node).__name__: [visit(each) for each in node]}
        if (fields := _fields(type(node))) is None:
            raise TypeError(f"A checkpoint cannot hold a {type(node).__name__}.")
        return {
            "class": [type(node).__module__, type(node).__name__],
            "fields": {name: visit(getattr(node, name)) for name in fields},
        }

    text, buffer = json.dumps(visit(tree)).encode(), io.BytesIO()
    np.savez(buffer, tree=np.frombuffer(text, np.uint8), **arrays)
    return buffer.getvalue()


def decode(content: bytes, templates: Mapping[str, PyTree]) -> Any:
    """The inverse of `encode`. A `ValueError` if the library's classes are no longer the same."""
    arrays = np.load(io.BytesIO(content), allow_pickle=False)

    def visit(node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        if "array" in node:
            return _restored(arrays[node["array"]].view(jnp.dtype(node["dtype"])), node["kind"])
        if "like" in node:
            own, shape = jax.tree.flatten(pack(templates[node["like"]]))
            pairs = zip(node["leaves"], own, strict=True)
            leaves = [mine if stored is None else visit(stored) for stored, mine in pairs]
            return unpack(jax.tree.unflatten(shape, leaves))
        if "dict" in node:
            return {visit(key): visit(value) for key, value in node["dict"]}
        if "class" in node:
            module, name = node["class"]
            return _instance(module, name, {k: visit(v) for k, v in node["fields"].items()})
        ((container, items),) = node.items()
        return _CONTAINERS[container](map(visit, items))

    return visit(json.loads(arrays["tree"].tobytes()))


def _outline(tree: PyTree) -> tuple:
    """A tree's structure, and which of its leaves are arrays."""
    leaves, shape = jax.tree.flatten(pack(tree))
    return shape, [eqx.is_array(x) or isinstance(x, jax.ShapeDtypeStruct) for x in leaves]


def _restored(values: np.ndarray, kind: str) -> Any:
    if kind == "key":
        return jax.random.wrap_key_data(jnp.asarray(values), impl="threefry2x32")
    if kind == "weak":
        # A strong type would promote otherwise than in the unbroken run.
        like = jnp.asarray(values.dtype.type().item())
        return jax.vmap(lambda x: jax.lax.full_like(like, x))(values.ravel()).reshape(values.shape)
    return jnp.asarray(values) if kind == "jax" else values[()] if kind == "scalar" else values


def _fields(kind: Any) -> list[str] | None:
    """The fields of one of the library's own named tuples or dataclasses."""
    if not isinstance(kind, type) or not kind.__module__.startswith("ssm_jax."):
        return None
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(kind._fields) if hasattr(kind, "_fields") else None


def _instance(module: str, name: str, values: dict[str, Any]) -> Any:
    kind: Any = vars(sys.modules[module]).get(name) if module in sys.modules else None
    if _fields(kind) != list(values):
        raise ValueError(f"this ssm_jax has no {name} with the fields {', '.join(values)}")
    # No code of the class is called.
    if issubclass(kind, tuple):
        return tuple.__new__(kind, values.values())
    made = object.__new__(kind)
    for field, value in values.items():
        object.__setattr__(made, field, value)
    return made
