"""Applies a management action during simulation: new parameter values, and a rule on the state."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from ssm_jax.core import laws
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.errors import ModelError
from ssm_jax.numerics import trees

Rule = Callable[[PyTree, Row], laws.Law]
Realise = Callable[[laws.Law], PyTree]


class Change(eqx.Module):
    """One action's rule, and its values (or functions of the old ones) by place in the model."""

    values: dict[int, Any]
    rule: Rule | None

    @property
    def kind(self) -> tuple:
        """Equal for changes that differ only in their numbers, and so can share compiled code."""
        leaves, structure = jax.tree.flatten(self)
        return structure, *(leaf.shape if eqx.is_array(leaf) else id(leaf) for leaf in leaves)

    def __call__(
        self, old: dict[int, Array], x: PyTree, u: Row, realise: Realise
    ) -> tuple[dict[int, Array], PyTree]:
        new = dict(old)
        for place, value in self.values.items():
            value = value(old[place]) if callable(value) else value
            new[place] = jnp.broadcast_to(jnp.asarray(value, old[place].dtype), old[place].shape)
        return new, x if self.rule is None else _as_state(realise(self.rule(x, u)), x)


class Policy(eqx.Module):
    """The change in force, among all the kinds that are being compared.

    Every action then runs through one compiled step, so that equal actions agree to the last bit.
    """

    changes: tuple[Change, ...]
    which: Int[Array | np.ndarray, ""]
    during: Bool[Array | np.ndarray, " rows"]

    def __call__(
        self, model: Model, x: PyTree, u: Row, acting: Array, realise: Realise
    ) -> tuple[Model, PyTree]:
        """The model and the state from which the step into row `u` is taken."""
        leaves, structure = jax.tree.flatten(model)
        old = {place: jnp.asarray(leaves[place]) for each in self.changes for place in each.values}
        branches = [functools.partial(change, realise=realise) for change in self.changes]
        new, x = trees.select(acting, jax.lax.switch(self.which, branches, old, x, u), (old, x))
        leaves = [new.get(place, leaf) for place, leaf in enumerate(leaves)]
        return jax.tree.unflatten(structure, leaves), x


def places(model: Model) -> dict[str, dict[int, tuple]]:
    """Where each parameter, and each fixed number of the process, lies among the model's leaves.

    The leaves are those of the model with its parameters fixed; each place comes with its path.
    """
    markers = {name: np.zeros(()) for name in model.slots}
    names = {id(marker): name for name, marker in markers.items()}
    found: dict[str, dict[int, tuple]] = {}
    for place, (path, leaf) in enumerate(jax.tree.leaves_with_path(model.with_params(markers))):
        field = jax.tree_util.keystr(path[1:], simple=True, separator="_")
        if id(leaf) in names:
            found.setdefault(names[id(leaf)], {})[place] = path
        elif path[0].name == "process" and eqx.is_inexact_array(leaf) and field not in markers:
            found[field] = {place: path}
    return found


def offered(model: Model) -> list[str]:
    """The `places` to name in a message: the parameters, and the process's own fixed numbers."""
    given = inspect.signature(type(model.process)).parameters
    return [name for name in places(model) if name in model.slots or name in given]


def _as_state(new: PyTree, old: PyTree) -> PyTree:
    given, needed = (
        {name: jnp.shape(leaf) for name, leaf in trees.named_leaves(tree, "state").items()}
        for tree in (new, old)
    )
    if given != needed or len({jax.tree.structure(new), jax.tree.structure(old)}) > 1:
        raise ModelError(f"A rule must return the whole state, shaped {needed}, not {given}.")

    def cast(value: Array, like: Array) -> Array:
        # A bare cast would always round down, and so cull more than was asked.
        whole = jnp.issubdtype(like.dtype, jnp.integer)
        return (jnp.round(value) if whole else value).astype(like.dtype)

    return jax.tree.map(cast, new, old)
