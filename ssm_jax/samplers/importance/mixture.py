"""The default engine's proposal: a mixture of Student-t distributions, fitted to particles by EM.

Points lie along the last axis, where they vectorise best.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from ssm_jax.filters.particle.resampling import systematic
from ssm_jax.numerics import random, trees

Points = Float[Array, "size points"]
_DEGREES, _EM_STEPS, _MOST_COMPONENTS = 6, 3, 8
# This much of a mixture is shared equally, so that a small mode is visited often.
_EVEN_SHARE = 0.1


class Mixture(NamedTuple):
    """A component's scale matrix is `root @ root.T`, and `whiten` is the inverse of its root."""

    shares: Float[Array, " components"]
    means: Float[Array, "components size"]
    roots: Float[Array, "components size size"]
    whiten: Float[Array, "components size size"]

    @classmethod
    def standard(cls, size: int, points: int) -> "Mixture":
        """With as many components as so many points can determine."""
        count = int(np.clip(points // (3 * size * (size + 3)), 1, _MOST_COMPONENTS))
        unit = jnp.tile(jnp.eye(size), (count, 1, 1))
        return cls(jnp.full(count, 1 / count, float), jnp.zeros((count, size)), unit, unit)

    @property
    def sd(self) -> Float[Array, " size"]:
        """That of each coordinate, were the components normal."""
        between = (self.means - self.shares @ self.means) ** 2
        return jnp.sqrt(self.shares @ (between + jnp.sum(self.roots**2, axis=2)))

    def joined(self, other: "Mixture", share: float) -> "Mixture":
        """With another, which takes a `share` of the whole."""
        parts = (
            self._replace(shares=(1 - share) * self.shares),
            other._replace(shares=share * other.shares),
        )
        return trees.concatenate(parts)

    def draw(self, key: PRNGKeyArray, count: int) -> Points:
        """Independent draws."""
        keys = random.consecutive(key, 2)
        normal = random.normal(keys[0], (self.means.shape[1], count))
        choice, *others = random.uniform(keys[1], (1 + _DEGREES // 2, count))
        radius = jnp.sqrt(-_DEGREES / 2 / jnp.log(math.prod(others)))
        chosen = jnp.searchsorted(jnp.cumsum(self.shares)[:-1], choice, method="compare_all")
        is_chosen = jax.nn.one_hot(chosen, len(self.shares), axis=0)
        spread = jnp.einsum("kij,kjn->in", self.roots, is_chosen[:, None] * (normal * radius))
        return self.means.T @ is_chosen + spread

    def log_density(self, points: Points) -> Float[Array, " points"]:
        return jax.nn.logsumexp(self._log_terms(points), axis=0)

    def _log_terms(self, points: Points) -> Float[Array, "components points"]:
        size = len(points)
        squares = _sum((self.whiten @ (points - self.means[..., None])) ** 2, axis=1)
        constant = math.lgamma((_DEGREES + size) / 2) - math.lgamma(_DEGREES / 2)
        constant -= size / 2 * math.log(_DEGREES * math.pi)
        scales = jnp.log(self.shares) + jnp.log(jnp.diagonal(self.whiten, 0, 1, 2)).sum(axis=1)
        return constant + scales[:, None] - (_DEGREES + size) / 2 * jnp.log(1 + squares / _DEGREES)


def moments(points: Points, weights: Float[Array, " points"]) -> tuple[Array, Array]:
    """Each coordinate's mean and sd, under weights that add up to 1. The sd is never 0."""
    mean = points @ weights
    sd = jnp.sqrt(jnp.where(weights > 0, points - mean[:, None], 0.0) ** 2 @ weights)
    about = jnp.finfo(sd.dtype)
    return mean, jnp.maximum(sd, about.eps * jnp.abs(mean) + about.tiny**0.45)


def fit(
    key: PRNGKeyArray, points: Points, weights: Float[Array, " points"], components: int
) -> Mixture:
    """To a resample: seeds by k-means++ (Arthur & Vassilvitskii 2007), and a few steps of EM.

    Each component takes the covariance of its points for its scale, so it is wider than they are.
    """
    size, (mean, sd), count = len(points), moments(points, weights), len(weights) // 2
    keys = random.consecutive(key, 2)
    scaled = (points[:, systematic(keys[0], weights, count)] - mean[:, None]) / sd[:, None]
    odds = -1 / jnp.log(random.uniform(keys[1], (count,)))
    unit, eps = jnp.eye(size), jnp.finfo(sd.dtype).eps

    def seed(nearest: Array, _: None) -> tuple[Array, Array]:
        squares = _sum((scaled - scaled[:, jnp.argmax(nearest * odds), None]) ** 2)
        return jnp.minimum(nearest, squares), -4 * squares

    def maximise(log_terms: Array) -> Mixture:
        responsibilities = jnp.exp(log_terms - functools.reduce(jnp.maximum, log_terms))
        responsibilities /= _sum(responsibilities)
        seen = responsibilities.sum(axis=1, keepdims=True) + 1e-6
        means = responsibilities @ scaled.T / seen
        about = scaled - means[..., None]
        scatter = (responsibilities[:, None] * about) @ about.swapaxes(1, 2) / seen[..., None]
        # A component of few points is shrunk toward its own diagonal, so a narrow one stays narrow.
        # One of a single point has only those of the whole.
        shrinkage = jnp.maximum((size / (size + seen)) ** 2, 8 * size * eps)[..., None]
        least = (eps**2 + 1e-2 / (1 + seen) ** 4)[..., None]
        roots = jnp.linalg.cholesky(scatter * (1 - shrinkage * (1 - unit)) + least * unit)
        whiten = solve_triangular(roots, jnp.broadcast_to(unit, roots.shape), lower=True)
        shares = (1 - _EVEN_SHARE) * seen[:, 0] / seen.sum() + _EVEN_SHARE / components
        return Mixture(shares, means, roots, whiten)

    def improve(_: int, last: tuple[Mixture, Array]) -> tuple[Mixture, Array]:
        return (found := maximise(last[1])), found._log_terms(scaled)

    seeded = jax.lax.scan(seed, jnp.full(count, 1e6, float), length=components)[1]
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(maximise, seeded))
    shares, means, roots, whiten = jax.lax.fori_loop(0, 1 + _EM_STEPS, improve, (blank, seeded))[0]
    return Mixture(shares, mean + sd * means, sd[:, None] * roots, whiten / sd)


def _sum(terms: Array, axis: int = 0) -> Array:
    """Over a short axis. Written out, it fuses and vectorises."""
    return functools.reduce(jnp.add, jnp.unstack(terms, axis=axis))
