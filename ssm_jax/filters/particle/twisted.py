"""The twisted particle filter, whose proposal and resampling weights depend on all later data.

The twisting functions come from the Gaussian approximation in `gaussian.path_proposal`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.traits import traits
from ssm_jax.errors import ModelError
from ssm_jax.filters.gaussian import path_mode, path_proposal
from ssm_jax.filters.gaussian.path_proposal import Guide, PathProposal, Reference
from ssm_jax.filters.gaussian.tail_inflation import log_look_ahead, widened
from ssm_jax.filters.particle.bootstrap import log_joint
from ssm_jax.filters.particle.feynman_kac import FeynmanKac, LogWeights
from ssm_jax.numerics import random, trees

# Gauss-Newton steps from a stored reference path to the proposal for other parameters.
REFINEMENTS = 3


class GuidedRows(NamedTuple):
    """The table's rows, each with its guide. The first row's guide is a placeholder."""

    row: Row
    guide: Guide


class Twisted(FeynmanKac):
    """A filter twisted by the normal approximation of the path. `for_rows` makes one.

    The approximation is both the proposal and the look-ahead (Guarniero, Johansen & Lee 2017;
    Vihola, Helske & Franks 2020), so the likelihood is unbiased however poor it is, and exact for
    a linear Gaussian model. Each pair of neighbours takes antithetic noise, which cancels
    most of what skewness adds to the variance (Durbin & Koopman 1997).
    """

    model: Model
    first: Guide

    @classmethod
    def for_rows(
        cls, model: Model, rows: Row, key: random.KeyLike = 0
    ) -> tuple["Twisted", GuidedRows]:
        """The Feynman-Kac model, and the rows to run it over: those given, each with its proposal.

        It searches for the path's mode, from a small bootstrap filter that takes `key`. No gradient
        passes through the search, and none is needed for that of the likelihood to be consistent.
        """
        # The filter may be given the same key, and counts its own up from 0.
        return from_scratch(model, rows, random.keys_at(random.as_key(key), 2**31 - 1))

    def initial(
        self, key: PRNGKeyArray, num_particles: int, row: GuidedRows
    ) -> tuple[PyTree, LogWeights]:
        return self.move_by(antithetic(key, len(self.first.usual), num_particles), None, row)

    def move(
        self, key: PRNGKeyArray, particles: PyTree, row: GuidedRows
    ) -> tuple[PyTree, LogWeights]:
        count = len(jax.tree.leaves(particles)[0])
        return self.move_by(antithetic(key, len(row.guide.usual), count), particles, row)

    @property
    def noise_size(self) -> int:
        return max(traits(self.model).noise_sizes)

    def move_by(
        self, noise: Float[Array, "noise particles"], previous: PyTree, row: GuidedRows
    ) -> tuple[PyTree, LogWeights]:
        guide = self.first if previous is None else row.guide
        one = functools.partial(weighted_step, self.model, guide, row.row)
        return jax.vmap(one, (0, 1))(previous, noise[: len(guide.usual)])

    def log_density(self, previous: PyTree, particle: PyTree, row: GuidedRows) -> Float[Array, ""]:
        return log_joint(self.model, previous, particle, row.row)

    def look_ahead(self, particles: PyTree, row: GuidedRows) -> LogWeights:
        def one(before: PyTree) -> Array:
            return log_look_ahead(self.model, row.guide, before, row.row)

        return jax.lax.stop_gradient(jax.vmap(one)(particles))


def weighted_step(
    model: Model, guide: Guide, u: Row, before: PyTree, z: Float[Array, " noise"]
) -> tuple[PyTree, Float[Array, ""]]:
    """The state that a guide makes of standard normal `z`, and its log importance weight."""
    x, _, log_density = path_proposal.step_by(model, guide, before, u, z)
    return x, log_density + path_proposal.log_volume(guide, z)


def antithetic(key: PRNGKeyArray, size: int, count: int) -> Float[Array, "size count"]:
    """Standard normal noise for each particle. Each odd one has minus that of the one before."""
    # XLA would otherwise draw them inside the interleaving, which it does not vectorise.
    half = jax.lax.optimization_barrier(random.normal(key, (size, -(-count // 2))))
    return jnp.stack([half, -half], -1).reshape(size, 2 * half.shape[1])[:, :count]


def from_proposal(model: Model, rows: Row, proposal: PathProposal) -> tuple[Twisted, GuidedRows]:
    """The filter's model and rows. No gradient passes through the proposal."""
    proposal = jax.lax.stop_gradient(proposal)
    padded = jax.tree.map(lambda x: jnp.pad(x, [(1, 0)] + [(0, 0)] * (x.ndim - 1)), proposal.later)
    return Twisted(model, proposal.first), GuidedRows(rows, padded)


def from_scratch(model: Model, rows: Row, key: PRNGKeyArray) -> tuple[Twisted, GuidedRows]:
    """`from_proposal`, after a search for the path's mode. `key` must not be the filter's own."""
    require_twistable(model)
    frozen = trees.stop_gradient((model, rows))
    mode = path_mode.find_mode(*frozen, path_mode.bootstrap_start(*frozen, key))
    return from_proposal(model, rows, widened(*frozen, mode.proposal, mode.reference))


def proposal_from(model: Model, rows: Row, kept: Reference) -> tuple[PathProposal, Reference]:
    """A proposal and its mode, at a fixed cost, from a reference that suits other parameters."""
    proposal, mode = path_proposal.refine(model, rows, kept, REFINEMENTS)
    return widened(model, rows, proposal, mode), mode


def reference_for(model: Model, position: Any, rows: Row, key: PRNGKeyArray) -> Reference:
    """A reference path at an unconstrained position: each site's best of a few mode searches."""

    def one_site(model: Model, rows: Row, key: PRNGKeyArray) -> Reference:
        modes = jax.vmap(
            lambda k: path_mode.find_mode(model, rows, path_mode.bootstrap_start(model, rows, k))
        )(random.keys_at(key, jnp.arange(4)))
        return trees.take(modes.reference, jnp.argmax(modes.log_likelihood))

    params = model.space.constrain(position)[0]
    return dynamics.over_sites(one_site, model, params, rows, dynamics.site_keys(model, key))


def require_twistable(model: Model) -> None:
    """Refuse a model whose path has no normal approximation."""
    if why := path_proposal.obstacle(traits(model)):
        raise ModelError(
            f"The twisted filter cannot serve {type(model.process).__name__}: {why}. Leave "
            "proposal out, for the bootstrap filter."
        )
