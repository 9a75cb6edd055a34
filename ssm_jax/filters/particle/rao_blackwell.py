"""The Rao-Blackwellised particle filter (Chen & Liu 2000), for conditionally linear states.

Particles sample one part of the state, and each carries a Kalman filter for the rest.
"""

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics, laws
from ssm_jax.core.laws import Noise
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.errors import ModelError
from ssm_jax.filters.particle import conditional_kalman as kalman
from ssm_jax.filters.particle import score_function
from ssm_jax.filters.particle.conditional_kalman import MixtureParticle
from ssm_jax.filters.particle.feynman_kac import FeynmanKac, LogWeights
from ssm_jax.filters.particle.linear_part import LinearPart, linear_part, obstacle
from ssm_jax.numerics import random, trees

NAME = "rao_blackwell"
_BERNOULLI = nd.BernoulliProbs, nd.BernoulliLogits
_LABELS = (*_BERNOULLI, nd.CategoricalProbs, nd.CategoricalLogits)
# Continued fractions with small terms. The multiples of each fill the unit interval evenly.
_STRIDES = np.array(
    [
        2**32 * functools.reduce(lambda tail, n: 1 / (n + tail), terms, (math.sqrt(5) - 1) / 2)
        for terms in itertools.product((1, 2, 3, 4), repeat=3)
    ]
).astype(np.uint32)


class RaoBlackwell(FeynmanKac):
    """The mixture Kalman filter (Chen & Liu 2000; Doucet, Godsill & Andrieu 2000).

    A particle draws the rest of the state from its step, and carries the exact normal law of the
    linear part. A regime is drawn by a randomly shifted lattice over the particles: each has the
    right law, so the likelihood stays unbiased, and a rare regime gets its due share of them.
    """

    model: Model

    def __check_init__(self) -> None:
        if why := obstacle(self.model):
            raise ModelError(
                f"The Rao-Blackwellised filter cannot serve {type(self.model.process).__name__}: "
                f"{why}. Leave proposal out, for the bootstrap filter."
            )

    @property
    def part(self) -> LinearPart:
        part = linear_part(self.model)
        assert part is not None
        return part

    def initial(
        self, key: PRNGKeyArray, num_particles: int, row: Row
    ) -> tuple[MixtureParticle, LogWeights]:
        return self._into(key, num_particles, None, row)

    def move(
        self, key: PRNGKeyArray, particles: MixtureParticle, row: Row
    ) -> tuple[MixtureParticle, LogWeights]:
        return self._into(key, len(particles.mean), particles, row)

    def _into(
        self, key: PRNGKeyArray, count: int, particles: MixtureParticle | None, u: Row
    ) -> tuple[MixtureParticle, LogWeights]:
        model, part = self.model, self.part
        origin, like = jnp.zeros(part.size), part.split(jax.tree.leaves(part.like))[1]

        def one(
            noise: Noise, uniforms: Array, before: MixtureParticle | None
        ) -> tuple[MixtureParticle, Array]:
            law = kalman.law_into(model, part, origin, before, u)
            own = part.split(laws.parts(law))[1]
            rest = [
                (_label(each, uniform) if _is_label(each) else drawn).astype(leaf.dtype)
                for each, uniform, drawn, leaf in zip(
                    own, uniforms, laws.draw(own, noise), like, strict=True
                )
            ]
            rest = rest if before is None else dynamics.finish_step(rest, before.rest, u)
            x, score = score_function.with_score(model, law, part.state(origin, rest), u)
            x, pinned = dynamics.pin(model, law, x, u)
            rest = part.split(jax.tree.leaves(x))[1]
            after, linear, _ = kalman.assimilate(model, part, before, rest, u)
            others = dynamics.stream_log_densities(model, x, u)
            total = sum((others[s] for s in others if s not in part.streams), linear + pinned)
            is_finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in (*rest, after.mean)]).all()
            return after, jnp.where(is_finite, total + score, -jnp.inf)

        keys, index = random.keys_at(key, jnp.arange(2)), jax.lax.iota(jnp.uint32, count)
        size = dynamics.noise_sizes(model, u)[particles is not None]
        noise, uniforms = (
            laws.bulk_noise(keys[0], size, index),
            _lattices(keys[1], len(like), index),
        )
        return jax.vmap(one, (laws.NOISE_AXES, 1, 0))(noise, uniforms, particles)

    def means(self, particles: MixtureParticle) -> PyTree:
        """Each particle's mean of the whole state."""
        return jax.vmap(functools.partial(kalman.mean_state, self.part))(particles)

    def states(self, particles: MixtureParticle, key: PRNGKeyArray) -> PyTree:
        """A draw of the whole state from each particle."""
        scores = random.normal(key, particles.mean.shape)
        return jax.vmap(functools.partial(kalman.state_at, self.part))(particles, scores)

    def path_of(self, key: PRNGKeyArray, lineage: MixtureParticle, rows: Row) -> PyTree:
        return kalman.completed(self.model, self.part, trees.on_device(rows), lineage.rest, key)


def is_named(proposal: object) -> bool:
    """Whether a `proposal=` asks for this filter."""
    return isinstance(proposal, str) and proposal == NAME


def _is_label(part: Any) -> bool:
    return type(part) in _LABELS and part.shape() == ()


def _label(part: Any, uniform: Float[Array, ""]) -> Array:
    if isinstance(part, _BERNOULLI):
        return uniform < part.probs
    ends = list(itertools.accumulate(jnp.asarray(part.probs)))
    return sum((uniform * ends[-1] >= end for end in ends[:-1]), jnp.int32(0))


def _lattices(key: PRNGKeyArray, count: int, index: Array) -> Float[Array, "count particles"]:
    """Uniform numbers: independent down a column, and evenly spread along a row.

    The stride is drawn too. With one stride, particles that were alike once would stay alike.
    """
    shifts, choices = random.bits(key, (2, count, 1))
    words = shifts + jnp.asarray(_STRIDES)[choices % len(_STRIDES)] * index
    kept = min(jnp.finfo(jnp.result_type(float)).nmant, 31)
    return ((words >> np.uint32(32 - kept)).astype(jnp.int32).astype(float) + 0.5) * 2.0**-kept
