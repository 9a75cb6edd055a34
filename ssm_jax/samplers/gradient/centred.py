"""The centred parameterisation for HMC, in which the states themselves are sampled.

Its density is vectorised over time. It suits data that are informative about the states.
"""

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
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.compile import is_traced
from ssm_jax.samplers.gradient.target import Position, Target, path_like, unknown_cells

_LINKS = {"positive": ExpTransform, "non-negative": ExpTransform, "proportion": SigmoidTransform}


class Centred(Target):
    """The posterior of a model whose every part has a density, on unconstrained states.

    `free` lists the `unknown_cells` of the flattened path. For a traced table it is `None` and
    every cell is a coordinate, the spare ones being standard normal.
    """

    free: Int[Array, " latent"] | None

    @classmethod
    def of(cls, model: Model, rows: Row) -> "Centred":
        """The target with as few coordinates as the table allows."""
        if is_traced(rows):
            return cls(model, rows, None)
        leaves = jax.tree.leaves(unknown_cells(model, rows, np))
        return cls(model, rows, np.flatnonzero(np.concatenate([x.ravel() for x in leaves])))  # type: ignore[arg-type]

    @property
    def latent_size(self) -> int:
        cells = sum(leaf.size for leaf in jax.tree.leaves(path_like(self.model, self.rows)))
        return cells if self.free is None else len(self.free)

    def _spread_out(self, values: Array) -> PyTree:
        like = path_like(self.model, self.rows)
        count = sum(leaf.size for leaf in jax.tree.leaves(like))
        if self.free is None or len(self.free) == count:
            return trees.unflatten(values, like)
        cells = jnp.zeros(count, values.dtype)
        return trees.unflatten(cells.at[self.free].set(values, unique_indices=True), like)

    def _unroll(self, params: Params, latent: Position) -> tuple[PyTree, Array]:
        unknown = unknown_cells(self.model, self.rows, jnp)
        return dynamics.over_sites(
            _constrain, self.model, params, self.rows, self._spread_out(latent), unknown
        )

    def log_conditional(self, params: Params, latent: Position) -> Float[Array, ""]:
        path, log_jacobian = self._unroll(params, latent)
        joint = dynamics.over_sites(dynamics.path_log_density, self.model, params, self.rows, path)
        if self.free is not None:
            return jnp.sum(joint + log_jacobian)
        spare = trees.flatten(unknown_cells(self.model, self.rows, jnp)) == 0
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
        spare = trees.flatten(unknown_cells(self.model, self.rows, jnp)) == 0
        return jnp.where(spare, random.normal(key, spare.shape), trees.flatten(free))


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
        (first_link, link), (head, rest) = links, trees.split(leaf, [1, len(leaf) - 1])
        # The first link acts on each element alone too, whatever its declared event shape.
        first, slope = jax.jvp(first_link, (head[0],), (jnp.ones_like(head[0]),))
        later = link(rest)
        log_jacobian += jnp.sum(jnp.log(jnp.abs(slope)), where=counts[0])
        log_jacobian += jnp.sum(link.log_abs_det_jacobian(rest, later), where=counts[1:])
        leaves.append(trees.prepend(laws.noise_free(part) if laws.is_fixed(part) else first, later))
    path = jax.tree.unflatten(jax.tree.structure(free), leaves)
    for stream, exact in model.exact_streams.items():
        y = model.observed(stream, rows)
        path = exact.replace(path, jnp.where(jnp.isnan(y), exact.part(path), y))
    if rows.active is not None:
        path = trees.take(path, jnp.minimum(jnp.arange(len(rows.t)), rows.active.sum() - 1))
    return path, log_jacobian
