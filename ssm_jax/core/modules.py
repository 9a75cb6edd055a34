"""The base classes that a user writes a model with: `ssm.Process` and `ssm.Observation`.

Both are Equinox modules. `ssm.Exact`, the observation that has no error, is here too.
"""

import abc
import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any, ClassVar, Self, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
from jaxtyping import Array, PRNGKeyArray, PyTree

from ssm_jax.core.data import Data
from ssm_jax.core.laws import Law
from ssm_jax.core.parameters import as_arrays
from ssm_jax.core.row import Row
from ssm_jax.core.sites import per_site
from ssm_jax.errors import ModelError, suggest

Scalar: TypeAlias = Any
"""The type of a field that holds a number, an array or an `ssm.param`."""


class Component(eqx.Module):
    """A module whose numbers become arrays. Fields annotated `int` or `bool` stay as they are."""

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            # Equinox 0.13 cannot flatten a module whose constructor leaves just five fields unset.
            if not hasattr(default := inspect.getattr_static(self, field.name), "__get__"):
                vars(self).setdefault(field.name, default)
            annotation = str(getattr(field.type, "__name__", field.type)).replace("|", " ").split()
            if field.metadata.get("static") or {"int", "bool"} & set(annotation):
                continue
            value = getattr(self, field.name)
            if isinstance(value, float) and np.isnan(value):
                raise ModelError(f"The field {field.name} of {type(self).__name__} is NaN.")
            if type(value) in (int, float) or isinstance(value, nd.Distribution):
                object.__setattr__(self, field.name, as_arrays(value))
            elif isinstance(value, list) and value and _all_numbers(value):
                object.__setattr__(self, field.name, np.asarray(value, float))


def _all_numbers(value: Any) -> bool:
    return all(map(_all_numbers, value)) if isinstance(value, list) else type(value) in (int, float)


class Process(Component):
    """How the hidden state begins and moves: `x[1] ~ initial(u[1])`, `x[t] ~ step(x[t-1], u[t])`.

    Write the methods for one particle; the library does the batching. A state is an array or any
    pytree of arrays. `initial` and `step` return the same pytree, with a distribution at each
    random leaf and a plain value at each deterministic one. A process with no density defines
    `simulate` instead of `step`.

    Attributes:
        fixed_step: True if one call of `step` is one step of the time grid, so that a time absent
            from the table is a row with no observation. Set it to False in a process that uses
            `u.dt` to cross any interval; it then sees only the table's own rows.
        needs_gradient_moves: Set it to True for the default engine to treat even a few parameters
            as it does 20 or more. That suits mirror images, and a curved posterior.
    """

    fixed_step: ClassVar[bool] = True
    needs_gradient_moves: ClassVar[bool] = False
    # Whether a forecast is of the first stream, and not of the state, unless it says otherwise.
    forecasts_observations: ClassVar[bool] = False

    @abc.abstractmethod
    def initial(self, u: Row) -> Law:
        """The law of the state at row 1."""

    def step(self, x: PyTree, u: Row) -> Law:
        """The law of the state at row `u`, given the state `x` one row earlier."""
        raise ModelError(f"{type(self).__name__} must define step(x, u) or simulate(key, x, u).")

    def simulate(self, key: PRNGKeyArray, x: PyTree, u: Row) -> PyTree:
        """One random draw of the next state, for a process that defines no `step`."""
        raise NotImplementedError

    def skeleton(self, x: PyTree, u: Row) -> PyTree:
        """The next state with process error off, for a process that defines `simulate`."""
        raise ModelError(
            f"{type(self).__name__} can only be simulated, so its process error cannot be switched "
            "off. Define skeleton(self, x, u), returning the next state without noise."
        )

    def quantity(self, x: PyTree) -> PyTree:
        """What forecasts and partitions report unless told otherwise: the whole state."""
        return x

    def blank_inputs(self) -> Mapping[str, float]:
        """The inputs whose blank cells in the table have a meaning, and their value there."""
        return {}

    @per_site.broadcasts
    def with_defaults(self, data: Data, observed: Mapping[str, np.ndarray]) -> Self:
        """This process with its unset fields chosen from the data, such as unit-free priors.

        Called before filtering or fitting, with each stream's values. Once set, a field must be
        left as it is, so that a fit can take in new rows under the same model.
        """
        return self

    def joined_to(self, observations: dict[str, "Observation"]) -> tuple[Self, dict]:
        """This process and the model's observations, once each is adapted to the other."""
        return self, observations


class Observation(Component):
    """How one stream of data arises from the state: `y[t] ~ observe(x[t], u[t])`."""

    @abc.abstractmethod
    def observe(self, x: PyTree, u: Row) -> nd.Distribution:
        """The distribution of this row's value, or vector of values."""

    @per_site.broadcasts
    def with_defaults(self, data: Data, observed: np.ndarray) -> Self:
        """This observation with its unset fields chosen from the data and its stream's values."""
        return self


class Exact(Observation):
    """A state, or one entry of a dict state, that is observed without error.

    Where the stream has a value the state equals it, and the likelihood is the density of the step
    that led there. Only the missing rows are latent.

    Args:
        of: The key of the entry, for a dict state. By default `"abundance"`.
    """

    of: str | None = eqx.field(static=True, default=None)

    def part(self, tree: PyTree) -> Any:
        """The observed part of a state, or of its law."""
        if not isinstance(tree, Mapping) and self.of is None:
            return tree
        name, entries = self.of or "abundance", tree if isinstance(tree, Mapping) else {}
        if name not in entries:
            raise ModelError(f"The state has no entry {name!r}. {suggest(name, entries)}")
        return tree[name]

    def replace(self, x: PyTree, value: Array) -> PyTree:
        """The state with its observed part set to `value`."""
        return {**x, self.of or "abundance": value} if isinstance(x, Mapping) else value

    def observe(self, x: PyTree, u: Row) -> nd.Distribution:
        return nd.Delta(jnp.asarray(self.part(x)))
