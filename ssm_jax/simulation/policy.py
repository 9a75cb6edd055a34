"""Applies a management action during simulation: new parameter values, and rules."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from ssm_jax.core import dynamics, laws
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.errors import ModelError
from ssm_jax.numerics import trees

Rule = Callable[[PyTree, Any], laws.Law]
# The last values of each column that a rule looks back on, the latest first.
Past = Mapping[str, tuple[Any, ...]]


class RuleRow(Row):
    """The `u` that a rule receives, which can look back any number of rows."""

    past: Past = eqx.field(default_factory=dict)

    def previous(self, name: str, lag: int = 1) -> Array:
        """The column `name`, `lag` rows earlier; where that is blank, its last value before."""
        return self.past[name][lag - 1]


class Realise(NamedTuple):
    """Draws from what the rules return, with noise of its own for the inputs and the state."""

    inputs: Callable[[laws.Law], PyTree]
    state: Callable[[laws.Law], PyTree]


class Change(eqx.Module):
    """One action's rules, and its values (or functions of the old ones) by place in the model."""

    values: dict[int, Any]
    inputs: dict[str, Rule]
    rule: Rule | None

    @property
    def has_rules(self) -> bool:
        return bool(self.inputs) or self.rule is not None

    def __call__(
        self, old: dict[int, Array], x: PyTree, u: RuleRow, realise: Realise
    ) -> tuple[dict[int, Array], PyTree, Mapping[str, Array]]:
        new = dict(old)
        for place, value in self.values.items():
            value = value(old[place]) if callable(value) else value
            new[place] = jnp.broadcast_to(jnp.asarray(value, old[place].dtype), old[place].shape)
        if self.inputs:
            chosen = realise.inputs({name: rule(_copy(x), u) for name, rule in self.inputs.items()})
            chosen = {name: _as_input(name, value, u[name]) for name, value in chosen.items()}
            u = dataclasses.replace(u, columns={**u.columns, **chosen})
        if self.rule is not None:
            x = _as_state(realise.state(self.rule(_copy(x), u)), x)
        return new, x, u.columns


class Policy(eqx.Module):
    """The change in force, among all the kinds that are being compared.

    Every action then runs through one compiled step, so that equal actions agree to the last bit.
    `is_ahead` is false on the rows where a site that ended early catches up.
    """

    changes: tuple[Change, ...]
    which: Int[Array | np.ndarray, ""]
    during: Bool[Array | np.ndarray, " rows"]
    is_ahead: Bool[Array | np.ndarray, " rows"]

    @property
    def inputs(self) -> list[str]:
        """The inputs that some rule sets."""
        return sorted({name for change in self.changes for name in change.inputs})

    def __call__(
        self, model: Model, x: PyTree, u: Row, past: Past, acting: Array, realise: Realise
    ) -> tuple[Model, PyTree, Row]:
        """The model and the state from which the step into row `u` is taken, and that row."""
        leaves, structure = jax.tree.flatten(model)
        old = {place: jnp.asarray(leaves[place]) for each in self.changes for place in each.values}
        branches = [functools.partial(change, realise=realise) for change in self.changes]
        seen = RuleRow(**{f.name: getattr(u, f.name) for f in dataclasses.fields(u)}, past=past)
        new, ruled, columns = jax.lax.switch(self.which, branches, old, x, seen)
        new, x = trees.select(acting, (new, ruled), (old, x))
        chosen = {name: jnp.where(acting, columns[name], u[name]) for name in self.inputs}
        leaves = [new.get(place, leaf) for place, leaf in enumerate(leaves)]
        u = dataclasses.replace(u, columns={**u.columns, **chosen})
        return jax.tree.unflatten(structure, leaves), x, u


def remembered(past: Past, u: Row, is_ahead: Array) -> Past:
    """The past once row `u` has joined it. Nobody saw the draws by which a site catches up."""
    later = {}
    for name, values in past.items():
        latest = jnp.where(is_ahead, u[name], values[0]) if name in u.fed else u[name]
        later[name] = latest, *values[:-1]
    return dynamics.finish_step(later, past, u)


def kind_of(tree: PyTree) -> Hashable:
    """Equal for trees that differ only in their arrays' values, and so can share compiled code."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, *(leaf.shape if eqx.is_array(leaf) else id(leaf) for leaf in leaves)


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


def _copy(x: PyTree) -> PyTree:
    """Fresh containers, so that a rule which assigns to `x["part"]` leaves the state as it was."""
    return jax.tree.map(lambda leaf: leaf, x)


def _as_input(name: str, new: PyTree, old: Array) -> Array:
    if not eqx.is_array(new) or new.shape:
        shape = jax.tree.map(jnp.shape, new)
        raise ModelError(f"The rule for input {name!r} must return one number, not {shape}.")
    return new.astype(old.dtype)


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
