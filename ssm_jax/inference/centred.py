"""The states themselves as coordinates, so that the density is vectorised over time."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree
from numpyro.distributions.transforms import (
    ExpTransform,
    IdentityTransform,
    SigmoidTransform,
    biject_to,
)

from ssm_jax.core import dynamics, laws
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.row import Row
from ssm_jax.core.traits import traits
from ssm_jax.inference.target import Position, Target, path_like
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.compile import is_traced

_LINKS = {"positive": ExpTransform, "non-negative": ExpTransform, "proportion": SigmoidTransform}


class Centred(Target):
    """The posterior of a model whose every part has a density, on unconstrained states.

    `free` lists the cells of the flattened path that are unknown: not observed exactly, not fixed
    by `initial`, and not padding. For a traced table it is `None` and every cell is a coordinate,
    the spare ones being standard normal.
    """

    free: Int[Array, " latent"] | None

    @classmethod
    def of(cls, model: Model, rows: Row) -> "Centred":
        """The target with as few coordinates as the table allows."""
        if is_traced(rows):
            return cls(model, rows, None)
        leaves = jax.tree.leaves(_unknown(model, rows, np))
        return cls(model, rows, np.flatnonzero(np.concatenate([x.ravel() for x in leaves])))  # type: ignore[arg-type]

    @property
    def latent_size(self) -> int:
        cells = sum(leaf.size for leaf in jax.tree.leaves(path_like(self.model, self.rows)))
        return cells if self.free is None else len(self.free)

    def _spread_out(self, values: Array) -> PyTree:
        like = path_like(self.model, self.rows)
        if self.free is None:
            return trees.unflatten(values, like)
        cells = jnp.zeros(sum(leaf.size for leaf in jax.tree.leaves(like)), values.dtype)
        return trees.unflatten(cells.at[self.free].set(values, unique_indices=True), like)

    def _unroll(self, params: Params, latent: Position) -> tuple[PyTree, Array]:
        unknown = _unknown(self.model, self.rows, jnp)
        return dynamics.over_sites(
            _constrain, self.model, params, self.rows, self._spread_out(latent), unknown
        )

    def log_conditional(self, params: Params, latent: Position) -> Float[Array, ""]:
        path, log_jacobian = self._unroll(params, latent)
        joint = dynamics.over_sites(dynamics.path_log_density, self.model, params, self.rows, path)
        if self.free is not None:
            return jnp.sum(joint + log_jacobian)
        spare = trees.flatten(_unknown(self.model, self.rows, jnp)) == 0
        return jnp.sum(joint + log_jacobian) + jnp.sum(norm.logpdf(latent), where=spare)

    def path(self, params: Params, latent: Position, key: PRNGKeyArray) -> PyTree:
        return self._unroll(params, latent)[0]

    def latent_near(self, params: Params, path: PyTree, key: PRNGKeyArray) -> Position:
        def unconstrain(model: Model, rows: Row, path: PyTree) -> list[Array]:
            return [
                trees.prepend(first.inv(leaf[0]), later.inv(leaf[1:]))
                for leaf, (first, later) in zip(
                    jax.tree.leaves(path), _links(model, rows), strict=True
                )
            ]

        free = dynamics.over_sites(unconstrain, self.model, params, self.rows, path)
        if self.free is not None:
            return trees.flatten(free)[self.free]
        spare = trees.flatten(_unknown(self.model, self.rows, jnp)) == 0
        return jnp.where(spare, random.normal(key, spare.shape), trees.flatten(free))


def _unknown(model: Model, rows: Row, xp: Any) -> PyTree:
    """A mask shaped like the path, in NumPy or in JAX."""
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


def _links(model: Model, rows: Row) -> list[tuple[Any, Any]]:
    """For each leaf of the state, its transform at the first row and at later ones."""
    initial = laws.parts(model.process.initial(trees.take(rows, 0)))
    return [
        (
            IdentityTransform() if laws.is_fixed(part) else biject_to(part.support),
            _LINKS.get(support, IdentityTransform)(),
        )
        for part, support in zip(initial, traits(model).step_supports, strict=True)
    ]


def _constrain(model: Model, rows: Row, free: PyTree, unknown: PyTree) -> tuple[PyTree, Array]:
    initial = laws.parts(model.process.initial(trees.take(rows, 0)))
    leaves, log_jacobian = [], jnp.zeros(())
    for part, links, leaf, counts in zip(
        initial, _links(model, rows), jax.tree.leaves(free), jax.tree.leaves(unknown), strict=True
    ):
        values = []
        for link, where in zip(links, (0, slice(1, None)), strict=True):
            values.append(link(leaf[where]))
            # Every link here acts on each element alone, whatever its declared event shape.
            slope = jax.jvp(link, (leaf[where],), (jnp.ones_like(leaf[where]),))[1]
            log_jacobian += jnp.sum(jnp.where(counts[where], jnp.log(jnp.abs(slope)), 0.0))
        first = laws.noise_free(part) if laws.is_fixed(part) else values[0]
        leaves.append(trees.prepend(first, values[1]))
    path = jax.tree.unflatten(jax.tree.structure(free), leaves)
    for stream, exact in model.exact_streams.items():
        y = model.observed(stream, rows)
        path = exact.replace(path, jnp.where(jnp.isnan(y), exact.part(path), y))
    if rows.active is not None:
        path = trees.take(path, jnp.minimum(jnp.arange(len(rows.t)), rows.active.sum() - 1))
    return path, log_jacobian
