"""`dist.Diffuse` is the flat prior of an initial state of which nothing is known."""

import math
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as nd
from jaxtyping import Array, ArrayLike

from ssm_jax.dist.noise import unwrap


class Diffuse(nd.Normal):
    """An exact diffuse start: a flat law on the real line, for a part of `initial`.

    It is the limit of `Normal(loc, k)` as `k` grows, with `log k` added to the log-likelihood
    (Durbin & Koopman 2012, sec. 7.2.2), so its density is `(2 pi)^(-1/2)` everywhere. That is the
    convention of statsmodels. KFAS and TMB take the density to be 1, so their log-likelihoods are
    higher by `log(2 pi) / 2` for each diffuse number.

    Args:
        loc: A rough guess at the value, where searches begin. No exact result depends on it.
        scale: How far off the guess may be. An array for either gives the part its shape.
    """

    def __init__(self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        super().__init__(loc, scale, validate_args=False)

    def log_prob(self, value: ArrayLike) -> Array:
        shape = jnp.broadcast_shapes(jnp.shape(value), self.batch_shape)
        return jnp.full(shape, -0.5 * math.log(2 * math.pi))

    def expand(self, batch_shape: Any) -> "Diffuse":
        return Diffuse(*(jnp.broadcast_to(x, tuple(batch_shape)) for x in (self.loc, self.scale)))


def diffuse_base(part: Any) -> Diffuse | None:
    """The `Diffuse` that a distribution is, or is a transform of; otherwise `None`."""
    part = unwrap(part)
    if isinstance(part, nd.TransformedDistribution):
        return diffuse_base(part.base_dist)
    return part if isinstance(part, Diffuse) else None
