"""Finds the changes of sign that leave a model's likelihood as it is, and folds points by them.

Negating a latent factor and its loadings changes nothing that is observed, so `k` factors give the
posterior `2^k` modes that are mirror images. A sampler that knows the reflections can jump between
the images, and tune itself to the shape of one. Its moves are Metropolis moves, so a reflection
that is missed or mistaken costs only speed.

A prior that keeps one loading positive, the anchor, leaves one image. But if that loading may be
near 0, the image is cut in two there. So the sampler lets an anchor change its sign.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics
from ssm_jax.core.laws import Noise
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.traits import traits
from ssm_jax.numerics import random, trees

Points = Float[Array, "points size"]
Reflections = Bool[Array, "reflections size"]
_MOST_REFLECTIONS, _POWER_STEPS = 16, 16
# Trial values are small, so that no process explodes. Rounding may part two gradients by a share.
_TRIAL_SIZE, _ROUNDING = 0.05, 1e-2
# A step of a coordinate that would change the sign of its value, if any would.
_FAR = 3.0
# The mean of `|z|` over its root mean square for one normal law, and for two that are well apart;
# and the log-odds of an image at that root mean square, when they are.
_MERGED, _APART, _DECISIVE = 0.8, 0.95, 10.0


class Mirrors(NamedTuple):
    """The coordinates that each reflection negates. Rows that are all false only pad.

    A coordinate that `is_anchor` is the log of a positive number. The sampler holds that number
    itself, with either sign, and so has all the images.
    """

    reflections: Reflections
    is_anchor: Bool[Array, " size"]

    def signed(self, positions: Points) -> Points:
        return jnp.where(self.is_anchor, jnp.exp(positions), positions)

    def anchored(self, point: Float[Array, " size"]) -> tuple[Array, Float[Array, ""]]:
        """The position of a `signed` point or of any of its images, and the log Jacobian."""
        is_applied = (self.reflections & self.is_anchor & (point < 0)).any(axis=1)
        point *= _signs(is_applied, self.reflections)
        logs = jnp.log(jnp.where(self.is_anchor, point, 1.0))
        return jnp.where(self.is_anchor, logs, point), -jnp.sum(logs + self.is_anchor * math.log(2))


def find(model: Model, rows: Row, key: PRNGKeyArray) -> Mirrors:
    """Those of a model's positions, from the reflections of its parameters' values."""
    size, keys = model.space.size, random.split(key)
    if not traits(model).smooth:
        return Mirrors(jnp.zeros((1, size), bool), jnp.zeros(size, bool))
    normal = random.normal(keys[0], (size + sum(traits(model).noise_sizes),))
    position, factors = jnp.split(_TRIAL_SIZE * (normal + jnp.sign(normal)), [size])
    moved = position + _FAR * jnp.vstack([jnp.eye(size), -jnp.eye(size), jnp.zeros(size)])
    params = jax.vmap(lambda x: model.space.constrain(x)[0])(moved)
    values, like = jax.vmap(trees.flatten)(params), trees.take(params, -1)

    def log_density(z: Float[Array, " trial"]) -> Array:
        own, given = dynamics.site_keys(model, keys[1]), trees.unflatten(z[len(factors) :], like)
        along = functools.partial(_along_a_path, z[: len(factors)])
        return jnp.sum(dynamics.over_sites(along, model, given, rows, own))

    # Each coordinate stands for the value that it moves most.
    up, down = values[:-1].reshape(2, size, -1)
    element = jnp.argmax(jnp.abs(up - down), axis=1)
    is_signed = (jnp.sign(up) * down)[jnp.arange(size), element] < 0
    found = _reflections(log_density, jnp.append(factors, values[-1]))[:, len(factors) + element]
    found &= is_signed | (found.sum(axis=0) == 1)
    found &= ((found & is_signed).any(axis=1) & ((found & ~is_signed).sum(axis=1) <= 1))[:, None]
    found = found[jnp.argsort(~found.any(axis=1))[:_MOST_REFLECTIONS]]
    return Mirrors(found, found.any(axis=0) & ~is_signed)


def _reflections(function: Callable[[Array], Array], trial: Float[Array, " size"]) -> Reflections:
    """The changes of sign that leave a function as it is, given a point with nothing special.

    A reflection `S` has `gradient(S z) = S gradient(z)`. So from `z = 0`, the coordinates with a
    gradient show their signs, and then take their `trial` values, which gives others a gradient.
    Where none has one, the next coordinate's sign is free, and begins a reflection.
    """
    size = len(trial)

    def widen(carry: tuple) -> tuple:
        has_value, signs, *_ = carry
        gradients = jax.vmap(jax.grad(function))(signs * has_value * trial)
        is_shown = ~has_value & (gradients[0] != 0)
        is_free = (jnp.arange(size) == jnp.argmin(has_value)) & ~is_shown.any()
        holds = jnp.abs(gradients - signs * gradients[0]) <= _ROUNDING * jnp.abs(gradients[0])
        signs = jnp.where(is_shown, jnp.where(jnp.sign(gradients) * gradients[0] < 0, -1, 1), signs)
        return has_value | is_shown | is_free, signs, holds.all(axis=1), has_value.all()

    # The first row of signs changes none. Each other is for a coordinate, should its sign be free.
    signs = 1 - 2 * jnp.eye(1 + size, size, -1)
    # An error's sd, for one, cannot start from 0.
    is_needed = ~jnp.isfinite(jax.vmap(function)(trial * (1 - jnp.eye(size))))
    begun = is_needed, jnp.where(is_needed, 1, signs), jnp.zeros(1 + size, bool), jnp.bool(False)
    _, signs, holds, _ = jax.lax.while_loop(lambda carry: ~carry[3], widen, begun)
    return (signs < 0) & holds[:, None]


def _signs(is_applied: Bool[Array, "*points reflections"], reflections: Reflections) -> Array:
    """Those of some reflections, one after another."""
    return 1 - 2 * (is_applied.astype(float) @ reflections.astype(float) % 2)


def _along_a_path(factors: Array, model: Model, rows: Row, key: PRNGKeyArray) -> Float[Array, ""]:
    """The data's log-density, with factors on each number of a step's noise and of the start's."""
    later, first = jnp.split(factors, [traits(model).noise_sizes[1]])

    def step(x: PyTree, inputs: tuple[Row, Array]) -> tuple[PyTree, tuple]:
        after, pinned = dynamics.advance(model, x, inputs[0], Noise(later * inputs[1]))
        return after, (after, pinned)

    normal = random.normal(key, (len(rows.t), max(len(first), len(later))))
    x, pinned = dynamics.begin(model, trees.take(rows, 0), Noise(first * normal[0, : len(first)]))
    inputs = trees.take((rows, normal[:, : len(later)]), slice(1, None))
    path, terms = trees.prepend((x, pinned), jax.lax.scan(step, x, inputs)[1])
    seen = jax.vmap(lambda x, u: dynamics.observation_log_density(model, x, u))(path, rows)
    return jnp.sum(terms + seen)


class Fold(NamedTuple):
    """Labels each point with an image, as the signs that take it to the first image.

    For each reflection, `axes @ point` is the log-odds that it is not needed. A label that is drawn
    so, and then held, leaves the point's own law as it was. It gives the folded point `signs *
    point` a further `log_density`, which picks one image if they are apart and is flat if not.
    """

    reflections: Reflections
    axes: Float[Array, "reflections size"]

    @classmethod
    def fitted(
        cls, reflections: Reflections, points: Points, used: Bool[Array, " points"]
    ) -> "Fold":
        """Each axis is the first principal component of what its reflection alone negates."""
        points = jnp.where(used[:, None], points, 0.0) / jnp.sqrt(used.sum())
        scales = jnp.linalg.norm(points, axis=0)
        scaled, own = points / scales, reflections & (reflections.sum(axis=0) == 1)
        moments = scaled.T @ scaled

        def improve(_: int, axes: Array) -> Array:
            axes = own * (axes @ moments)
            return jnp.nan_to_num(axes / jnp.linalg.norm(scaled @ axes.T, axis=0)[:, None])

        axes = jax.lax.fori_loop(0, _POWER_STEPS, improve, own * scaled[jnp.argmax(used)])
        parting = jnp.abs(scaled @ axes.T).sum(axis=0) / jnp.sqrt(used.sum())
        slopes = _DECISIVE * jnp.clip((parting - _MERGED) / (_APART - _MERGED), 0, 1)
        return cls(reflections, jnp.nan_to_num(slopes[:, None] * axes / scales))

    def likeliest(self, points: Points) -> Points:
        """Each point's most probable label."""
        return _signs(points @ self.axes.T < 0, self.reflections)

    def draw(self, key: PRNGKeyArray, points: Points) -> Points:
        """A label for each point. That of a zero is any image, with equal chances."""
        odds = jnp.matmul(points, self.axes.T, precision="highest")
        return _signs(random.uniform(key, odds.shape) > jax.nn.sigmoid(odds), self.reflections)

    def log_density(self, folded: Float[Array, "*points size"]) -> Float[Array, "*points"]:
        """The log of a label's chance, over that of equal chances."""
        odds = jnp.matmul(folded, self.axes.T, precision="highest")
        return jnp.sum(jax.nn.log_sigmoid(odds) + jnp.log(2.0), axis=-1)
