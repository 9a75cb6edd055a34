"""The base class of HMC's targets: the log posterior of one unconstrained vector."""

import abc
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssm_jax.core.auxiliary.term import log_auxiliary
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.row import Row
from ssm_jax.core.traits import traits
from ssm_jax.numerics import trees

Position = Float[Array, " size"]


class Target(eqx.Module):
    """A log-density on a position: the unconstrained parameters, then coordinates of the path.

    It is normalised as the joint density is, so its integral is the evidence.
    """

    model: Model
    rows: Row

    @property
    @abc.abstractmethod
    def latent_size(self) -> int:
        """How many coordinates follow the parameters."""

    @abc.abstractmethod
    def log_conditional(self, params: Params, latent: Position) -> Float[Array, ""]:
        """`log p(latent, y | params)`."""

    @abc.abstractmethod
    def path(self, params: Params, latent: Position, key: PRNGKeyArray) -> PyTree:
        """The states, `([sites,] rows, ...)`. A target that integrates them out draws them."""

    @abc.abstractmethod
    def latent_near(self, params: Params, path: PyTree, key: PRNGKeyArray) -> Position:
        """Coordinates to start from, given a plausible path."""

    @property
    def correlated_size(self) -> int:
        """How many leading coordinates may be strongly correlated in the posterior."""
        return self.size

    def retuned(self, position: Position, paths: PyTree) -> Self:
        """This target with coordinates fitted to typical parameters and a batch of paths."""
        return self

    def untuned(self) -> Self:
        """This target as it was before any `retuned`."""
        return self

    @property
    def size(self) -> int:
        return self.model.space.size + self.latent_size

    def split(self, position: Position) -> tuple[Params, Position, Float[Array, ""]]:
        """The parameters, the latent coordinates and the log prior."""
        count = self.model.space.size
        own, latent = trees.split(position, [count, len(position) - count])
        params, log_prior = self.model.space.constrain(own)
        return params, latent, log_prior

    def log_auxiliary(self, params: Params) -> Any:
        """What the auxiliary data add to `log_conditional`."""
        return log_auxiliary(self.model, params)

    def log_density(self, position: Position) -> Float[Array, ""]:
        """The unnormalised log posterior; -inf wherever it is not finite."""
        params, latent, log_prior = self.split(position)
        total = log_prior + self.log_conditional(params, latent) + self.log_auxiliary(params)
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)


def site_shape(model: Model) -> tuple[int, ...]:
    """`(sites,)`, or `()` if there are none."""
    return (model.num_sites,) if model.num_sites else ()


def path_like(model: Model, rows: Row) -> PyTree:
    """The shapes and types of a path."""
    return jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((*rows.t.shape, *x.shape), x.dtype), traits(model).state
    )


def unknown_cells(model: Model, rows: Row, xp: Any) -> PyTree:
    """Marks the path's cells that are not observed exactly, fixed by `initial`, or padding.

    `xp` is NumPy or `jax.numpy`.
    """
    leaves, structure = jax.tree.flatten(path_like(model, rows))
    later = np.arange(rows.t.shape[-1]) > 0
    masks = []
    for leaf, support in zip(leaves, traits(model).initial_supports, strict=True):
        open_rows = xp.broadcast_to(later | (support != "fixed"), rows.t.shape)
        open_rows = open_rows if rows.active is None else open_rows & xp.asarray(rows.active)
        trailing = (1,) * (leaf.ndim - rows.t.ndim)
        masks.append(xp.broadcast_to(open_rows.reshape(*rows.t.shape, *trailing), leaf.shape))
    unknown = jax.tree.unflatten(structure, masks)
    for stream, exact in model.exact_streams.items():
        missing = xp.isnan(model.observed(stream, rows))
        unknown = exact.replace(unknown, exact.part(unknown) & missing)
    return unknown
