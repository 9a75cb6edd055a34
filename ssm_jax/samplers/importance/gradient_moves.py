"""One iteration of many short Markov chains at once, at one power of the approximate likelihood.

Each chain is labelled with its mirror image, and then makes three Metropolis moves: to another
image, to a draw from a mixture, and along a Hamiltonian trajectory (Neal 2011).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ssm_jax.numerics import random, trees
from ssm_jax.samplers import tempering
from ssm_jax.samplers.gradient import metric as metrics
from ssm_jax.samplers.importance.importance_target import ImportanceTarget, Particles
from ssm_jax.samplers.importance.mirrors import Fold, Points
from ssm_jax.samplers.importance.mixture import Mixture

_ACCEPTANCE, _GAIN, _MOST_STEPS = 0.8, 1.5, 32
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


class Tuning(NamedTuple):
    """What the chains share. It describes folded points, whose `widest` sd the metric leaves."""

    fold: Fold
    metric: metrics.Metric
    widest: Float[Array, ""]
    step_size: Float[Array, ""]

    def refitted(
        self, points: Points, gradients: Points, used: Bool[Array, " points"], acceptance: Array
    ) -> "Tuning":
        """To some recent points, and the latest mean acceptance."""
        fold, size = Fold.fitted(self.fold.reflections, points, used), points.shape[1]
        signs, unit = fold.likeliest(points), metrics.Metric.of(jnp.ones(size), size)
        metric, widest = metrics.refit(unit, signs * points, signs * gradients, used)
        step_size = self.step_size * jnp.exp(_GAIN * (acceptance - _ACCEPTANCE))
        return Tuning(fold, metric, widest, jnp.minimum(step_size, 1.5))


class Record(NamedTuple):
    """Where each chain ended, and the gradient there.

    The ratios are the logs of the target over the mixture, at the chain and at a fresh draw.
    """

    points: Points
    gradients: Points
    log_likelihood: Float[Array, " points"]
    ratio_at_chain: Float[Array, " points"]
    ratio_at_draw: Float[Array, " points"]


def iterate(
    key: PRNGKeyArray,
    target: ImportanceTarget,
    old: Particles,
    power: Array,
    tuning: Tuning,
    mixture: Mixture,
    number: Int[Array, ""],
) -> tuple[Particles, Record, Float[Array, ""]]:
    """The particles, their record, and the mean acceptance of the trajectories.

    At `number` 0 the particles have not been evaluated yet, and they make no jump.
    """
    keys, fold, count = random.split(key, 6), tuning.fold, len(old.points)
    log_uniform = jnp.log(random.uniform(keys[0], (3, count)))

    def height(particles: Particles) -> Array:
        return particles.log_prior + tempering.log_weights(particles.log_likelihood, power)

    signs = fold.draw(keys[1], old.points)
    folded = jnp.vstack([signs * old.points, mixture.draw(keys[2], count).T])
    images = fold.draw(keys[3], jnp.zeros_like(folded))
    found = target.mapped(target.particle, images * folded, jnp.concatenate([old.keys] * 2))
    mirrored, drawn = (trees.take((found, images), slice(n, n + count)) for n in (0, count))
    here, there = (fold.log_density(folded) - mixture.log_density(folded.T)).reshape(2, count)
    is_mirrored = (log_uniform[0] < height(mirrored[0]) - height(old)) & (number > 0)
    old, signs = trees.select(is_mirrored, mirrored, (old, signs))
    ratios = height(old) + here, height(drawn[0]) + there
    is_drawn = (log_uniform[1] < ratios[1] - ratios[0]) & (number > 0)
    old, signs = trees.select(is_drawn, drawn, (old, signs))

    def evaluate(point: Array, key: PRNGKeyArray) -> tuple[Array, Particles]:
        found = target.particle(point, key)
        return found.log_prior + power * found.log_likelihood, found

    def leap(step: Array, last: tuple) -> tuple:
        """Step 0 only evaluates the start, so that the gradient is compiled once."""
        first, (particles, _), momentum, force = last
        size = jnp.where(step == 0, 0.0, sizes)
        momentum += size / 2 * force
        points = particles.points + signs * unwhiten(size * momentum)
        gradients, particles = target.mapped(jax.grad(evaluate, has_aux=True), points, old.keys)
        # Any force that depends on the point alone leaves the move exact.
        gradients = jnp.where(jnp.isfinite(gradients), gradients, 0.0)
        pull = jax.grad(lambda x: fold.log_density(x).sum())(signs * points)
        force = jax.linear_transpose(unwhiten, momentum)(signs * gradients + pull)[0]
        here = particles, gradients
        return trees.select(step == 0, here, first), here, momentum + size / 2 * force, force

    def energy(particles: Particles, momentum: Array) -> Array:
        labelled = height(particles) + fold.log_density(signs * particles.points)
        return jnp.sum(momentum**2, axis=1) / 2 - labelled

    # Some steps are short, so that a chain can leave a region of high curvature.
    sizes = tuning.step_size * jnp.minimum(0.1 + 4 * random.uniform(keys[4], (count, 1)), 1.0)
    duration = tuning.widest * (1 + number * _GOLDEN_RATIO % 1)
    steps = jnp.clip(jnp.ceil(duration / tuning.step_size), 1, _MOST_STEPS).astype(int)
    unwhiten, momentum = jax.vmap(tuning.metric.unwhiten), random.normal(keys[5], signs.shape)
    blank = old, jnp.zeros_like(momentum)
    first, last, after, _ = jax.lax.fori_loop(
        0, 1 + steps, leap, (blank, blank, momentum, blank[1])
    )
    gain = jnp.nan_to_num(energy(first[0], momentum) - energy(last[0], after), nan=-jnp.inf)
    new, gradients = trees.select(log_uniform[2] < gain, last, first)
    acceptance = jnp.mean(jnp.exp(jnp.minimum(gain, 0)), where=height(first[0]) > -jnp.inf)
    record = Record(new.points, gradients, new.log_likelihood, *ratios)
    return new, record, jnp.nan_to_num(acceptance)
