"""The default engine's target: the log prior and the likelihoods at unconstrained points.

It also maps a function over many points, in blocks that fit in memory.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from ssm_jax.core.auxiliary.term import log_auxiliary
from ssm_jax.core.parameters import Params
from ssm_jax.core.traits import traits
from ssm_jax.numerics import hardware, random, trees
from ssm_jax.numerics.jaxprs import batch_last
from ssm_jax.numerics.mesh import in_blocks
from ssm_jax.samplers.gradient.target import Position
from ssm_jax.samplers.importance.likelihoods import Likelihood, LikelihoodEstimate, log_normal
from ssm_jax.samplers.importance.mirrors import Mirrors
from ssm_jax.samplers.prior import prior_positions

# A prior has heavy tails if some of its draws lie this many spreads from its centre.
_HEAVY = 12.0
# The slope on a count of billions may need this many decades less than its vague prior.
_DECADES = 14
# The numbers that a block of draws may hold at once. On a CPU they should fit in the cache.
_AT_ONCE = {"cpu": 2**18, "accelerator": 2**27}
_LEAST_WIDTH = 128


class Particles(NamedTuple):
    """Points, their log prior, and their approximate log-likelihood under the key that it had."""

    points: Float[Array, "*particles size"]
    log_prior: Float[Array, "*particles"]
    log_likelihood: Float[Array, "*particles"]
    keys: PRNGKeyArray


class ImportanceTarget(eqx.Module):
    """A point is the unconstrained parameters, and then any latent noise.

    Where the prior has heavy tails, a point holds the `asinh` of the distance from its centre. A
    Student-t law of that is heavier still, and the tail of one coordinate needs none in the others.
    With `mirrors`, a point is also `signed`.
    """

    likelihood: Likelihood
    centre: Position
    spread: Position
    is_heavy: Bool[Array, " size"]
    mesh: Mesh | None = eqx.field(static=True)
    mirrors: Mirrors | None = None
    is_batch_last: bool = eqx.field(static=True, default=False)

    @classmethod
    def with_prior_draws(
        cls, likelihood: Likelihood, count: int, mesh: Mesh | None, key: PRNGKeyArray
    ) -> tuple["ImportanceTarget", Float[Array, "count size"]]:
        model, latent = likelihood.model, likelihood.latent_size
        drawn = prior_positions(model, latent, (1, count), key)[0]
        centre, spread = model.space.typical()
        centre, spread = (
            jnp.pad(centre, (0, latent)),
            jnp.pad(spread, (0, latent), constant_values=1),
        )
        # A draw that has underflowed to a bound is as near to it as a number can be.
        furthest = -0.9 * math.log(jnp.finfo(drawn.dtype).tiny)
        drawn = jnp.nan_to_num(drawn, posinf=furthest, neginf=-furthest)
        scaled = (drawn - centre) / spread
        is_heavy = jnp.abs(scaled).max(axis=0) > _HEAVY
        points = jnp.where(is_heavy, jnp.arcsinh(scaled), drawn)
        return cls(likelihood, centre, spread, is_heavy, mesh), points

    def shrunk(self, points: Array, key: PRNGKeyArray) -> Array:
        """With most coordinates nearer to the prior's centre, each by a factor of any size."""
        centre = jnp.where(self.is_heavy, 0.0, self.centre)
        decades = jnp.maximum(random.uniform(key, points.shape) * 4 / 3 - 1 / 3, 0.0) * _DECADES
        return centre + (points - centre) * jnp.exp(-math.log(10) * decades)

    def with_mirrors(self, found: Mirrors, points: Array) -> tuple["ImportanceTarget", Array]:
        """The target for gradient moves, and these points as its own."""
        latent = 0, self.likelihood.latent_size
        found = Mirrors(
            jnp.pad(found.reflections, ((0, 0), latent)), jnp.pad(found.is_anchor, latent)
        )
        points = jnp.where(found.is_anchor, jax.vmap(self.position)(points), points)
        changes = {"is_heavy": self.is_heavy & ~found.is_anchor, "is_batch_last": True}
        return trees.replace(self, mirrors=found, **changes), found.signed(points)

    def position(self, point: Position) -> Position:
        return self._stretched(point if self.mirrors is None else self.mirrors.anchored(point)[0])

    def _stretched(self, point: Position) -> Position:
        return jnp.where(self.is_heavy, self.centre + self.spread * self._sinh(point), point)

    def _sinh(self, point: Position) -> Position:
        return jnp.sinh(jnp.where(self.is_heavy, point, 0.0))

    def split(self, point: Position) -> tuple[Params, Position, Float[Array, ""]]:
        """The parameters, the latent noise, and the log prior of the point."""
        space = self.likelihood.model.space
        point, log_jacobian = (point, 0.0) if self.mirrors is None else self.mirrors.anchored(point)
        own, latent = trees.split(self._stretched(point), [space.size, self.likelihood.latent_size])
        params, log_prior = space.constrain(own)
        log_prior += log_jacobian
        slopes = jnp.where(self.is_heavy, self.spread * jnp.hypot(1.0, self._sinh(point)), 1.0)
        return params, latent, _possible(log_prior + log_normal(latent) + jnp.sum(jnp.log(slopes)))

    def particle(self, point: Position, key: PRNGKeyArray) -> Particles:
        params, latent, log_prior = self.split(point)
        total = self.likelihood.approximate(params, latent, key) + self._auxiliary(params)
        return Particles(point, log_prior, _possible(total, log_prior), key)

    def draw(self, point: Position, key: PRNGKeyArray) -> tuple[Params, Array, LikelihoodEstimate]:
        """The parameters, the log prior, and the likelihoods with a path."""
        params, latent, log_prior = self.split(point)
        total, path, approximation = self.likelihood.estimate(params, latent, key)
        total = jnp.where(jnp.isfinite(trees.flatten(path)).all(), total, -jnp.inf)
        total, approximation = (
            _possible(each + self._auxiliary(params), log_prior) for each in (total, approximation)
        )
        return params, log_prior, LikelihoodEstimate(total, path, approximation)

    def _auxiliary(self, params: Params) -> Any:
        return log_auxiliary(self.likelihood.model, params)

    def mapped(self, function: Callable[..., PyTree], *inputs: PyTree) -> Any:
        """`vmap`, over the devices, and on each in blocks that fit."""
        most = _AT_ONCE["cpu" if hardware.is_cpu() else "accelerator"]
        widest = 2 ** max(most // self.likelihood.numbers_for_a_draw, _LEAST_WIDTH).bit_length()

        def on_a_device(*inputs: PyTree) -> PyTree:
            count = len(jax.tree.leaves(inputs)[0])
            if self.is_batch_last and batch_last.suits(traits(self.likelihood.model).state_size):
                return batch_last.in_blocks(function, widest)(*inputs)
            if count <= widest:
                return jax.vmap(function)(*inputs)
            width = math.gcd(count, widest)
            return jax.lax.map(lambda each: function(*each), inputs, batch_size=width)

        return in_blocks(on_a_device, self.mesh)(*inputs)


def _possible(log_density: Array, log_prior: Any = 0.0) -> Array:
    return jnp.where(jnp.isfinite(log_density + log_prior), log_density, -jnp.inf)
