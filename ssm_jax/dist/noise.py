"""Draws from distributions as functions of standard normal noise (reparameterisation).

A distribution's noise form maps a vector of independent N(0, 1) draws to one draw of it. That
allows random numbers made in bulk, non-centred sampling, gradients, and common random numbers
across scenarios. A distribution without one is drawn from a key instead.
"""

import abc
import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as nd
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssm_jax.dist.derivatives import Partials, with_derivatives
from ssm_jax.numerics import linalg, random

_BY_QUANTILE = (
    nd.Cauchy,
    nd.Exponential,
    nd.Gumbel,
    nd.HalfCauchy,
    nd.HalfNormal,
    nd.Laplace,
    nd.Logistic,
    nd.Uniform,
)
_TRUNCATED = (
    nd.LeftTruncatedDistribution,
    nd.RightTruncatedDistribution,
    nd.TwoSidedTruncatedDistribution,
)
_DRAWING = {"sample", "from_noise", "_draw"}
_CENTRE_DRAWS = 255
# A bound this many sd away is no bound.
_NO_BOUND = 1e4


class NoiseForm(eqx.Module):
    """What a distribution defines to be drawn from standard normal noise.

    Any object with the attribute `noise_size` counts as one; inheriting is optional, so that a
    NumPyro subclass can take part. If it is no NumPyro distribution it has no density, and its
    draws may be pytrees. `smooth` says whether draws are differentiable in the noise.
    """

    smooth: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def noise_size(self) -> int:
        """How many standard normal numbers one draw takes."""

    @abc.abstractmethod
    def from_noise(self, noise: Float[Array, " noise_size"]) -> PyTree:
        """One draw."""

    def noise_free(self) -> PyTree:
        """The value with the noise switched off."""
        return self.from_noise(jnp.zeros(self.noise_size))


def has_own_form(law: object) -> bool:
    """Whether `law` follows the `NoiseForm` protocol."""
    return hasattr(type(law), "noise_size")


def is_rewritten(law: object, method: str) -> bool:
    """Whether a distribution's method is the user's own, and not NumPyro's or this library's."""
    owner = next((kind for kind in type(law).__mro__ if method in vars(kind)), None)
    return owner is not None and not owner.__module__.startswith(("numpyro.", "ssm_jax."))


def _overrides_sample(law: object) -> bool:
    """Whether a subclass has its own `sample`, which an inherited noise form knows nothing of."""
    if not isinstance(law, nd.Distribution) or not is_rewritten(law, "sample"):
        return False
    names = next(own for kind in type(law).__mro__ if (own := _DRAWING & vars(kind).keys()))
    return names == {"sample"} and not is_rewritten(law, "from_noise")


def unwrap(law: nd.Distribution) -> nd.Distribution:
    """The distribution inside any `to_event` and `expand` wrappers."""
    if isinstance(law, nd.Independent | nd.ExpandedDistribution):
        return unwrap(law.base_dist)
    return law


def _shape(law: nd.Distribution) -> tuple[int, ...]:
    return tuple(law.batch_shape) + tuple(law.event_shape)


def noise_size(law: nd.Distribution) -> int | None:
    """How many standard normal numbers one draw takes; `None` if there is no noise form."""
    if _overrides_sample(law):
        return None
    if has_own_form(law):
        return law.noise_size  # type: ignore[attr-defined]
    if isinstance(law, nd.Delta):
        return 0
    if isinstance(law, nd.Independent | nd.TransformedDistribution):
        return noise_size(law.base_dist)
    if isinstance(law, nd.ExpandedDistribution):
        each = noise_size(law.base_dist)
        return each and each * _copies(law)
    truncated = isinstance(law, _TRUNCATED) and isinstance(law.base_dist, nd.Normal)
    if truncated or isinstance(law, (nd.Normal, nd.MultivariateNormal, *_BY_QUANTILE)):
        return math.prod(_shape(law))
    return None


def _copies(law: nd.ExpandedDistribution) -> int:
    return math.prod(law.batch_shape) // math.prod(law.base_dist.batch_shape)


def is_smooth(law: nd.Distribution) -> bool:
    """Whether a draw is a differentiable function of its noise."""
    if _overrides_sample(law):
        return False
    if has_own_form(law):
        return getattr(law, "smooth", True)
    if isinstance(law, nd.Independent | nd.TransformedDistribution | nd.ExpandedDistribution):
        return is_smooth(law.base_dist)
    return noise_size(law) is not None


def from_noise(law: nd.Distribution, noise: Float[Array, " noise_size"]) -> PyTree:
    """One draw of a distribution that has a noise form."""
    if has_own_form(law):
        return law.from_noise(noise)  # type: ignore[attr-defined]
    if isinstance(law, nd.Delta):
        return jnp.asarray(law.v)
    if isinstance(law, nd.Independent):
        return from_noise(law.base_dist, noise)
    if isinstance(law, nd.TransformedDistribution):
        return _push_forward(law, from_noise(law.base_dist, noise))
    if isinstance(law, nd.ExpandedDistribution):
        return _expanded_from_noise(law, noise)
    z = noise.reshape(_shape(law))
    if isinstance(law, nd.Normal):
        return _full(law.loc, z) + _full(law.scale, z) * z
    if isinstance(law, nd.MultivariateNormal):
        if z.ndim == 1:
            return law.loc + linalg.matmul(jnp.asarray(law.scale_tril), z)
        return law.loc + jnp.sum(law.scale_tril * z[..., None, :], axis=-1)
    if isinstance(law, _TRUNCATED):
        return _truncated_normal(law, z)
    limits = jnp.finfo(z.dtype)
    return jnp.asarray(law.icdf(jnp.clip(ndtr(z), limits.tiny, 1 - limits.epsneg)))


def _full(value: object, like: Array) -> Array:
    return jnp.broadcast_to(jnp.asarray(value), like.shape)


def _push_forward(law: nd.TransformedDistribution, value: Array) -> Array:
    for transform in law.transforms:
        value = jnp.asarray(transform(value))
    return value


def _expanded_from_noise(law: nd.ExpandedDistribution, noise: Array) -> Array:
    base, batch = law.base_dist, tuple(law.batch_shape)
    noise = noise.reshape(_copies(law), len(noise) // _copies(law))
    copies = jax.vmap(lambda z: from_noise(base, z))(noise)
    padded = (1,) * (len(batch) - len(base.batch_shape)) + tuple(base.batch_shape)
    grown = [axis for axis in range(len(batch)) if padded[axis] != batch[axis]]
    order = grown + [axis for axis in range(len(batch)) if axis not in grown]
    copies = copies.reshape(*(batch[axis] for axis in order), *law.event_shape)
    return jnp.moveaxis(copies, range(len(batch)), order)


def _truncated_normal(law: nd.Distribution, z: Array) -> Array:
    loc, scale = _full(law.base_dist.loc, z), _full(law.base_dist.scale, z)  # type: ignore[attr-defined]
    bounds = {name: _full(getattr(law, name), z) for name in ("low", "high") if hasattr(law, name)}

    def standardised(name: str, absent: float) -> Array:
        if name not in bounds:
            return jnp.full_like(z, absent)
        infinite = jnp.isinf(bounds[name])
        return jnp.where(infinite, absent, (jnp.where(infinite, 0, bounds[name]) - loc) / scale)

    x = _standard_truncated(z, standardised("low", -_NO_BOUND), standardised("high", _NO_BOUND))
    return jnp.clip(loc + scale * x, bounds.get("low"), bounds.get("high"))


def _both_tails(*scores: Array) -> tuple[Array, Array]:
    """`Phi(score)` and `Phi(-score)`, stacked."""
    stacked = jnp.stack(scores)
    nearer = 0.5 * jax.lax.erfc(jnp.where(stacked < 0, -stacked, stacked) * math.sqrt(0.5))
    return jnp.where(stacked < 0, nearer, 1 - nearer), jnp.where(stacked < 0, 1 - nearer, nearer)


def _truncated_partials(x: Array, z: Array, low: Array, high: Array) -> Partials:
    below, above = _both_tails(z, low, high)

    def density_ratio(score: Array) -> Array:
        return jnp.exp((x - score) * (x + score) / 2)

    return (
        lambda: jnp.where(low > 0, above[1] - above[2], below[2] - below[1]) * density_ratio(z),
        lambda: above[0] * density_ratio(low),
        lambda: below[0] * density_ratio(high),
    )


@with_derivatives(_truncated_partials, given_value=True)
def _standard_truncated(z: Array, low: Array, high: Array) -> Array:
    """The `x` with `Phi(x) = Phi(-z) Phi(low) + Phi(z) Phi(high)`.

    It is found through whichever tail is nearer, so that neither rounds to 1.
    """
    below, above = _both_tails(z, low, high)
    lower_tail = above[0] * below[1] + below[0] * below[2]
    upper_tail = above[0] * above[1] + below[0] * above[2]
    nearer = jnp.maximum(jnp.minimum(lower_tail, upper_tail), jnp.finfo(z.dtype).tiny)
    return jnp.where(lower_tail < upper_tail, 1, -1) * ndtri(nearer)


def noise_free(law: nd.Distribution) -> PyTree:
    """The value with the noise off: the location or median if continuous, the mean of counts."""
    if _overrides_sample(law) and not is_rewritten(law, "noise_free"):
        if is_rewritten(law, "mean"):
            return jnp.asarray(law.mean)
        # An inherited mean or location describes other draws than these.
        draws = jax.vmap(law.sample)(random.keys_at(random.as_key(0), jnp.arange(_CENTRE_DRAWS)))
        return jnp.mean(draws, axis=0) if law.is_discrete else jnp.median(draws, axis=0)
    if has_own_form(law):
        return getattr(type(law), "noise_free", NoiseForm.noise_free)(law)  # type: ignore[arg-type]
    if isinstance(law, nd.Independent | nd.ExpandedDistribution):
        return jnp.broadcast_to(noise_free(law.base_dist), _shape(law))
    if isinstance(law, nd.TransformedDistribution):
        return _push_forward(law, noise_free(law.base_dist))
    if (size := noise_size(law)) is not None:
        return from_noise(law, jnp.zeros(size))
    if isinstance(law, nd.StudentT | nd.MultivariateStudentT):
        return jnp.broadcast_to(jnp.asarray(law.loc, float), _shape(law))
    return jnp.asarray(law.mean)


def sample_by_noise(law: nd.Distribution, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """`law.sample(key, shape)` through the noise form, for distributions that define their own."""
    key, size = random.as_key(key), law.noise_size  # type: ignore[attr-defined]
    if not shape:
        return from_noise(law, random.normal(key, (size,)))
    # Draws lie along the last axis of the noise, where they vectorise best.
    draws = jax.vmap(lambda z: from_noise(law, z), 1)(random.normal(key, (size, math.prod(shape))))
    return draws.reshape(*shape, *_shape(law))
