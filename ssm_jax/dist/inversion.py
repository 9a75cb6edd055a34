"""The base class of distributions that are drawn by inverting their CDF at normal noise."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ssm_jax.dist.noise import sample_by_noise


class DrawnFromNoise:
    """Gives a NumPyro distribution a noise form (see `noise.py`), and a `sample` that uses it."""

    smooth: ClassVar[bool] = False
    batch_shape: Any
    mean: Any

    @property
    def _noises_each(self) -> int:
        return 1

    def _draw(self, z: Float[Array, " noises_each *batch"]) -> Array:
        raise NotImplementedError

    @property
    def noise_size(self) -> int:
        """How many standard normal numbers one draw takes."""
        return self._noises_each * math.prod(self.batch_shape)

    def from_noise(self, noise: Float[Array, " noise_size"]) -> Array:
        """One draw."""
        return self._draw(noise.reshape(self._noises_each, *self.batch_shape))

    def noise_free(self) -> Array:
        """The mean."""
        return jnp.asarray(self.mean, float)

    def sample(self, key: PRNGKeyArray | None, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws of shape `sample_shape + batch_shape + event_shape`, as floats."""
        return sample_by_noise(self, key, tuple(sample_shape))  # type: ignore[arg-type]


def is_count(value: Array) -> Array:
    """Whether each value is a whole number of at least 0."""
    return (value >= 0) & (value == jnp.floor(value)) & (value < jnp.inf)
