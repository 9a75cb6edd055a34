"""The regularised particle filter, which jitters the particles after each resampling.

Without process noise the copies of a particle never part, so in time one is left.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssm_jax.filters.particle.feynman_kac import Forwarding
from ssm_jax.numerics import linalg, random, trees

# In many dimensions the rule tends to 1, which would keep nothing of the particles but two moments.
_WIDEST = 0.9


class Jittered(Forwarding):
    """`model`, resampled from a normal kernel density estimate.

    The kernel has the particles' own covariance times `bandwidth ** 2`, and they are first shrunk
    toward their mean by as much (Liu & West 2001). So the mean and covariance stay as they are, and
    so does any sum that is fixed. By default the bandwidth is Silverman's, for the effective sample
    size.
    """

    bandwidth: float | None = eqx.field(static=True)

    def rejuvenate(
        self, key: PRNGKeyArray, offspring: PyTree, parents: PyTree, weights: Array
    ) -> PyTree:
        x, before = (jax.vmap(trees.flatten)(each) for each in (offspring, parents))
        count, size = x.shape
        # An impossible particle may be NaN. Measured from a real one, no spread is exactly 0.
        is_real = jnp.isfinite(before).all(axis=1)
        offsets = jnp.where(is_real[:, None], before - x[0], 0.0)
        weights = weights / jnp.sum(weights)
        ess = 1 / jnp.sum(weights**2)
        mean, covariance = _moments(offsets, weights)
        wide = _moments(offsets, is_real / jnp.sum(is_real))[1]
        # A few particles that hold all the weight show no spread, so the others' stands in.
        covariance += jnp.exp(1 - ess) * wide
        h = self.bandwidth or jnp.minimum((4 / ((size + 2) * ess)) ** (1 / (size + 4)), _WIDEST)
        noise = random.normal(random.keys_at(key, 2**31 - 1), (size, count))
        moved = x + (jnp.sqrt(1 - h**2) - 1) * (x - x[0] - mean)
        moved += h * linalg.matmul(linalg.semidefinite_root(covariance), noise).T
        # Where no particle is negative, the model may not allow it.
        crosses = jnp.any((moved < 0) & ~jnp.any(before < 0, axis=0), axis=1)
        like = trees.take(offspring, 0)
        return jax.vmap(lambda z: trees.unflatten(z, like))(trees.select(crosses, x, moved))


def _moments(
    x: Float[Array, "particles d"], weights: Float[Array, " particles"]
) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    mean = linalg.matmul(x.T, weights)
    return mean, linalg.matmul((x - mean).T * weights, x - mean)
