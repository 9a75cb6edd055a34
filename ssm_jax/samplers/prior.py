"""Draws unconstrained positions from the prior, as the first particles of an SMC sampler."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ssm_jax.core.model import Model
from ssm_jax.numerics import random


def prior_positions(model: Model, latent_size: int, shape: tuple[int, int], key: Any) -> Array:
    """Draws of the parameters from their prior, each followed by standard normal coordinates."""

    def one(key: PRNGKeyArray) -> Array:
        position = model.space.unconstrain(model.space.sample(random.keys_at(key, 0)))
        return jnp.concatenate([position, random.normal(random.keys_at(key, 1), (latent_size,))])

    positions = jax.vmap(one)(random.keys_at(key, jnp.arange(math.prod(shape))))
    return positions.reshape(*shape, positions.shape[1])
