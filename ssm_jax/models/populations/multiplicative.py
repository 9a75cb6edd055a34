"""Multiplicative error about an expected abundance, which leaves zero at zero."""

import math
from typing import Any, ClassVar, Literal

import jax.numpy as jnp
import numpyro.distributions as nd
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ssm_jax import dist
from ssm_jax.core import laws
from ssm_jax.dist import noise as forms
from ssm_jax.errors import ModelError, suggest
from ssm_jax.numerics import linalg

Matching = Literal["median", "mean", "moments"]


def require_matching(noise: str) -> None:
    """Refuse an unknown kind of lognormal error."""
    if noise not in (choices := ("median", "mean", "moments")):
        raise ModelError(f"noise={noise!r} is unknown. {suggest(noise, choices)}")


def log_or_zero(value: ArrayLike) -> Array:
    """`log(value)`, but 0 with a finite gradient where the value is 0. NaN stays NaN."""
    return jnp.log(jnp.where(value == 0, 1.0, value))


class LogNormal(nd.Distribution):
    """`centre * exp(shift + scale * z)` for standard normal `z`: surely 0 if `centre` is.

    With the noise off its value is `centre`, whatever the shift.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"scale": nd.constraints.positive}  # type: ignore[misc]
    support = nd.constraints.positive
    pytree_data_fields = ("centre", "scale", "shift")
    # So that the laws of linked sites can be joined into one of this kind.
    elementwise_arguments = pytree_data_fields

    def __init__(self, centre: ArrayLike, scale: ArrayLike, shift: ArrayLike = 0.0) -> None:
        self.centre, self.scale, self.shift = jnp.broadcast_arrays(centre, scale, shift)
        super().__init__(self.centre.shape, validate_args=False)

    @property
    def noise_size(self) -> int:
        return math.prod(self.batch_shape)

    def from_noise(self, noise: Float[Array, " noise_size"]) -> Array:
        return self.centre * jnp.exp(self.shift + self.scale * noise.reshape(self.batch_shape))

    def noise_free(self) -> Array:
        return self.centre

    def sample(self, key: PRNGKeyArray | None, sample_shape: tuple[int, ...] = ()) -> Array:
        assert key is not None
        return forms.sample_by_noise(self, key, sample_shape)

    def log_prob(self, value: ArrayLike) -> Array:
        alive = (self.centre != 0) & (value > 0)  # type: ignore[operator]
        log_value, scale = jnp.log(jnp.where(alive, value, 1.0)), jnp.where(alive, self.scale, 1.0)
        z = (log_value - log_or_zero(self.centre) - self.shift) / scale
        density = -0.5 * z**2 - jnp.log(scale) - log_value - 0.5 * math.log(2 * math.pi)
        return jnp.where(alive, density, jnp.where(value == self.centre, 0.0, -jnp.inf))

    @property
    def mean(self) -> Array:
        return self.centre * jnp.exp(self.shift + self.scale**2 / 2)

    @property
    def variance(self) -> Array:
        return self.mean**2 * jnp.expm1(self.scale**2)


def about(centre: ArrayLike, sigma: ArrayLike, matching: Matching) -> LogNormal:
    """The lognormal whose median or mean is `centre`.

    `sigma` is the sd of the log, except that with `"moments"` it is the sd of the value itself.
    """
    if matching == "median":
        return LogNormal(centre, sigma)
    if matching == "moments":
        relative = sigma / jnp.where(centre == 0, 1.0, centre)
        sigma = jnp.sqrt(jnp.log1p(relative**2))
    return LogNormal(centre, sigma, -0.5 * jnp.square(sigma))


class Correlated(nd.Distribution):
    """A `LogNormal` vector whose logs have the correlation matrix `factor @ factor.T`."""

    support = nd.constraints.independent(nd.constraints.positive, 1)
    pytree_data_fields = ("margins", "factor")

    def __init__(self, margins: LogNormal, factor: Float[Array, "k k"]) -> None:
        self.margins, self.factor = margins, factor
        super().__init__((), margins.batch_shape, validate_args=False)

    @property
    def noise_size(self) -> int:
        return self.margins.noise_size

    def from_noise(self, noise: Float[Array, " k"]) -> Array:
        return self.margins.from_noise(linalg.matmul(self.factor, noise))

    def noise_free(self) -> Array:
        return self.margins.centre

    def sample(self, key: PRNGKeyArray | None, sample_shape: tuple[int, ...] = ()) -> Array:
        assert key is not None
        return forms.sample_by_noise(self, key, sample_shape)

    def log_prob(self, value: ArrayLike) -> Array:
        margins = self.margins
        logs = nd.MultivariateNormal(
            log_or_zero(margins.centre) + margins.shift,
            scale_tril=margins.scale[:, None] * self.factor,
            validate_args=False,
        )

        def one(value: Array) -> Array:
            alive = (margins.centre != 0) & (value > 0)
            log_value = jnp.log(jnp.where(alive, value, 1.0))
            joint = laws.observed_log_density(logs, jnp.where(alive, log_value, jnp.nan))
            return joint + jnp.sum(jnp.where(alive, -log_value, margins.log_prob(value)))

        return jnp.vectorize(one, signature="(k)->()")(value)


class PoissonAbout(dist.NoiseForm):
    """Poisson counts whose rate is lognormal: demographic noise on top of environmental noise."""

    smooth: ClassVar[bool] = False
    rate: LogNormal

    @property
    def noise_size(self) -> int:
        counts = forms.noise_size(dist.Poisson(self.rate.centre, validate_args=False))
        assert counts is not None
        return self.rate.noise_size + counts

    def from_noise(self, noise: Float[Array, " noise_size"]) -> Array:
        first, rest = jnp.split(noise, [self.rate.noise_size])
        counts = dist.Poisson(self.rate.from_noise(first), validate_args=False)
        return forms.from_noise(counts, rest).astype(float)

    def noise_free(self) -> Array:
        return self.rate.centre
