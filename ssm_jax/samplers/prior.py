"""Draws from the prior, for the methods that start there."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ssm_jax.core.model import Model
from ssm_jax.numerics import random
from ssm_jax.numerics.compile import jit_unoptimised, shapes_of


def why_no_prior_draws(model: Model) -> str | None:
    """An obstacle to any method that starts from the prior."""
    return shapes_of(_why_no_draws, model)


def _why_no_draws(model: Model) -> str | None:
    try:
        jax.eval_shape(lambda: model.space.sample(jax.random.key(0)))
    except NotImplementedError:
        return "one of its priors cannot be drawn from, and an improper prior has no evidence"
    return None


@jit_unoptimised
def prior_positions(model: Model, latent_size: int, shape: tuple[int, int], key: Any) -> Array:
    """Draws of the parameters from their prior, each followed by standard normal coordinates."""

    def one(key: PRNGKeyArray) -> Array:
        position = model.space.unconstrain(model.space.sample(random.keys_at(key, 0)))
        return jnp.concatenate([position, random.normal(random.keys_at(key, 1), (latent_size,))])

    positions = jax.vmap(one)(random.keys_at(key, jnp.arange(math.prod(shape))))
    return positions.reshape(*shape, positions.shape[1])
