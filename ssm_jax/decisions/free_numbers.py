"""Makes a family of actions, such as a rule at every threshold, share one compiled program.

Each function in such an action is a new closure, and would be compiled apart. So it is replaced by
a pytree that holds the numbers as arrays, and makes the action from them while it is traced.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ssm_jax.core import laws
from ssm_jax.core.row import Row
from ssm_jax.errors import ModelError
from ssm_jax.forecasting.actions import Action
from ssm_jax.forecasting.future_rows import Ensemble
from ssm_jax.numerics.compile import is_traced

Family = Callable[[PyTree], Action]


class _Part(eqx.Module):
    family: Family
    numbers: PyTree
    name: str = eqx.field(static=True, default="")

    @property
    def action(self) -> Action:
        return self.family(self.numbers)


class _StateRule(_Part):
    def __call__(self, x: PyTree, u: Row) -> laws.Law:
        return self.action.rule(x, u)  # type: ignore[misc]


class _Input(_Part):
    def __call__(self, x: PyTree, u: Row) -> laws.Law:
        action = self.action
        if callable(value := action.inputs[self.name]):
            return value(x, u) if self.name in action.input_rules else value(u[self.name])
        return value


class _Parameter(_Part):
    def __call__(self, old: Array) -> Array:
        value = self.action.params[self.name]
        return value(old) if callable(value) else value


def sharing_code(action: Action, family: Family, numbers: PyTree) -> Action:
    """`action`, which is `family(numbers)`, with its rules and other traced functions shared."""
    params = [name for name, value in action.params.items() if callable(value)]
    return _with_parts(action, family, numbers, [*action.input_rules], params)


def with_free_numbers(family: Family, numbers: PyTree) -> Action:
    """`family(numbers)`, in which only arrays depend on the numbers: see `with_numbers`."""
    found = []

    def trace(traced: PyTree) -> None:
        if not isinstance(action := family(traced), Action):
            raise TypeError(f"action must return an ssm.Action, not {action!r}.")
        if is_traced((action.start, action.until)):
            raise ModelError("start= and until= cannot be free numbers. Let a rule compare u.t.")
        inputs, params = (
            [name for name, value in given.items() if callable(value) or _is_free(value)]
            for given in (action.inputs, action.params)
        )
        for name in inputs:
            if not callable(value := action.inputs[name]) and getattr(value, "shape", None) != ():
                raise ModelError(
                    f"Input {name!r} depends on the free numbers, so it must be one number, or a "
                    "rule of x and u. A rule can read the time as u.t, and the site as u.site."
                )
        found.append((inputs, params))

    jax.eval_shape(trace, numbers)
    return _with_parts(family(numbers), family, numbers, *found[0])


def with_numbers(tree: PyTree, numbers: PyTree) -> PyTree:
    """A tree that holds a batch of actions from `with_free_numbers`, at other numbers."""
    shapes = jax.tree.map(np.shape, numbers)

    def replaced(part: Any) -> Any:
        is_batch = isinstance(part, _Part) and jax.tree.map(np.shape, part.numbers) == shapes
        return dataclasses.replace(part, numbers=numbers) if is_batch else part

    return jax.tree.map(replaced, tree, is_leaf=lambda part: isinstance(part, _Part))


def _is_free(value: Any) -> bool:
    return is_traced(jax.tree.map(lambda x: x.members if isinstance(x, Ensemble) else x, value))


def _with_parts(
    action: Action, family: Family, numbers: PyTree, inputs: list[str], params: list[str]
) -> Action:
    numbers = jax.tree.map(lambda number: np.asarray(number, jnp.result_type(float)), numbers)
    return dataclasses.replace(
        action,
        inputs={**action.inputs, **{name: _Input(family, numbers, name) for name in inputs}},
        params={**action.params, **{name: _Parameter(family, numbers, name) for name in params}},
        rule=None if action.rule is None else _StateRule(family, numbers),
    )
