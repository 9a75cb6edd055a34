"""The twisted filter: particles move and resample with all later data in view."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.traits import traits
from ssm_jax.errors import ModelError
from ssm_jax.filters.gaussian import path, path_mode
from ssm_jax.filters.gaussian.path import Guide, Plan
from ssm_jax.filters.particle.feynman_kac import FeynmanKac, LogWeights
from ssm_jax.numerics import random
from ssm_jax.numerics.linalg import matmul


class Planned(NamedTuple):
    """The table's rows, each with its guide. The first row's guide is a placeholder."""

    row: Row
    guide: Guide


class Twisted(FeynmanKac):
    """A filter twisted by the normal approximation of the path, over `Planned` rows.

    The approximation is both the proposal and the look-ahead (Guarniero, Johansen & Lee 2017;
    Vihola, Helske & Franks 2020), so the likelihood is unbiased however poor it is, and exact for
    a linear Gaussian model. The two halves of the particles take opposite noise, which cancels
    most of what skewness adds to the variance (Durbin & Koopman 1997).
    """

    model: Model
    first: Guide

    def initial(
        self, key: PRNGKeyArray, num_particles: int, row: Planned
    ) -> tuple[PyTree, LogWeights]:
        return self._into(key, num_particles, None, self.first, row.row)

    def move(self, key: PRNGKeyArray, particles: PyTree, row: Planned) -> tuple[PyTree, LogWeights]:
        return self._into(key, len(jax.tree.leaves(particles)[0]), particles, row.guide, row.row)

    def _into(
        self, key: PRNGKeyArray, count: int, particles: PyTree, guide: Guide, u: Row
    ) -> tuple[PyTree, LogWeights]:
        def one(before: PyTree, z: Array) -> tuple[PyTree, Array]:
            x, _, height = path.step_by(self.model, guide, before, u, z)
            return x, height + path.log_volume(guide, z)

        half = random.normal(key, (len(guide.usual), -(-count // 2)))
        return jax.vmap(one, (0, 1))(particles, jnp.concatenate([half, -half], 1)[:, :count])

    def look_ahead(self, particles: PyTree, row: Planned) -> LogWeights:
        def one(before: PyTree) -> Array:
            return log_prospect(self.model, row.guide, before, row.row)

        return jax.lax.stop_gradient(jax.vmap(one)(particles))


def log_prospect(model: Model, guide: Guide, before: PyTree, u: Row) -> Array:
    """The approximate log-density of the data from row `u` on, up to a constant."""
    miss = path.miss_of(model, guide, before, u)
    later = matmul((guide.pull - 0.5 * matmul(guide.precision, miss))[None], miss)[0]
    return later + path.pinned_density(model, before, u) if model.exact_streams else later


def by_plan(model: Model, rows: Row, plan: Plan) -> tuple[Twisted, Planned]:
    """The filter's model and rows. A plan only proposes, so no gradient passes through it."""
    plan = jax.lax.stop_gradient(plan)
    padded = jax.tree.map(lambda x: jnp.pad(x, [(1, 0)] + [(0, 0)] * (x.ndim - 1)), plan.later)
    return Twisted(model, plan.first), Planned(rows, padded)


def from_scratch(model: Model, rows: Row, key: PRNGKeyArray) -> tuple[Twisted, Planned]:
    """`by_plan`, about a mode found for these parameters. `key` must not be the filter's own."""
    require_twistable(model)
    frozen = jax.tree.map(_frozen, (model, rows))
    return by_plan(model, rows, path_mode.climb(*frozen, path_mode.scout(*frozen, key)).plan)


def require_twistable(model: Model) -> None:
    """Refuse a model whose path has no normal approximation."""
    if why := path.obstacle(traits(model)):
        raise ModelError(
            f"The twisted filter cannot serve {type(model.process).__name__}: {why}. Leave "
            "proposal out, for the bootstrap filter."
        )


def _frozen(leaf: Any) -> Any:
    return jax.lax.stop_gradient(leaf) if eqx.is_inexact_array(leaf) else leaf
