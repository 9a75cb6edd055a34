"""Observations that are normal, or outliers, on a Box-Cox scale, and may be rounded or cut at 0.

A count or a zero stands for an interval on that scale, as in the warped dynamic linear model (King
& Kowal 2023).
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpyro.distributions as nd
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, ArrayLike

from ssm_jax.dist.inversion import DrawnFromNoise
from ssm_jax.numerics.linalg import stored
from ssm_jax.numerics.random import polynomial

_ROOT_2_PI, _MILLS_SCALE = math.sqrt(2 * math.pi), 4.0
# Mills' ratio over t = 4 / (4 + x), in powers of 2t - 1, interpolated at Chebyshev's points.
# fmt: off
_MILLS_32 = (
    -1.0485951158691684e-06, 9.846133287086641e-05, 8.366513753605366e-05, -0.0009796762341419585,
    -0.0021806606167057326, 0.0047073802005460725, 0.03784795933854164, 0.11688834145156335,
    0.24260238771813122, 0.3809425739341302, 0.4733047658271218,
)
_MILLS_64 = (
    -1.532469851602065e-08, 5.3890337432293515e-08, 1.0682867325254172e-07, -5.549579662711994e-07,
    -3.3180487279375816e-07, 3.6184492512946137e-06, 4.1069178654365e-07, -2.196509994614883e-05,
    -1.1813028448303061e-06, 0.00014479452434257883, 8.355788563108034e-05, -0.0010219587065292718,
    -0.002180573415628828, 0.004725112067648421, 0.03784794055528358, 0.11688524078625642,
    0.24260238871728537, 0.3809427277043857, 0.47330476582712133,
)
# fmt: on
# In sds: an interval this narrow is as good as a point, and an end this far is as good as none.
NARROW, _FAR, _ENDLESS = 0.25, 11.0, 1e10


class Interval(NamedTuple):
    """The values on the Box-Cox scale that give one observation.

    For a measurement the ends are equal, and `log_width` is the log of the Jacobian.
    """

    low: Array
    high: Array
    log_width: Array


class BoxCox(eqx.Module):
    """`g(y) = (v^power - 1) / power`, where `v = (y + offset) / unit` (Box & Cox 1964).

    Above the largest value seen, `v = knot`, it goes on along its tangent,
    so that no forecast has a lognormal's tail. If `is_signed` it is a line throughout; otherwise
    nothing lies below 0. With a `resolution` of 1, values are rounded to counts.
    """

    power: Any
    unit: Any
    offset: Any
    knot: Any
    is_signed: Any
    resolution: Any

    def _power_and_slope(self) -> tuple[Array, Array]:
        power = jnp.maximum(self.power, 1e-4)
        return power, jnp.exp((power - 1) * jnp.log(self.knot))

    def __call__(self, y: ArrayLike) -> Array:
        (power, slope), v = self._power_and_slope(), (y + self.offset) / self.unit
        curved = jnp.expm1(power * jnp.log(jnp.clip(v, 1e-30, self.knot))) / power
        return jnp.where(self.is_signed, v - 1, curved + slope * jnp.maximum(v - self.knot, 0))

    def inverse(self, z: ArrayLike) -> Array:
        """The value before any rounding."""
        power, slope = self._power_and_slope()
        top = (slope * self.knot - 1) / power
        curved = jnp.exp(jnp.log1p(jnp.maximum(power * jnp.minimum(z, top), -1 + 1e-7)) / power)
        v = curved + jnp.maximum(z - top, 0) / slope
        y = jnp.where(self.is_signed, 1 + jnp.asarray(z), v) * self.unit - self.offset
        return jnp.where(self.is_signed, y, jnp.maximum(y, 0))

    def point(self, y: ArrayLike) -> Interval:
        """`interval`, for a value that is neither rounded nor 0."""
        z, log_v = self(y), jnp.log(jnp.clip((y + self.offset) / self.unit, 1e-30, self.knot))
        log_slope = jnp.where(self.is_signed, 0.0, (self._power_and_slope()[0] - 1) * log_v)
        return Interval(z, z, log_slope - jnp.log(self.unit))

    def interval(self, y: ArrayLike) -> Interval:
        is_zero = (y <= self.resolution / 2) & ~jnp.asarray(self.is_signed, bool)
        y = jnp.where(is_zero, 0.0, y)
        low, high = self(y - self.resolution / 2), self(y + self.resolution / 2)
        # Among large counts the difference would be lost to rounding.
        is_wide = is_zero | (high - low > 1e-3)
        log_width = jnp.where(is_wide, jnp.log(jnp.where(is_zero | ~is_wide, 1.0, high - low)), 0.0)
        log_width = jnp.where(is_wide, log_width, self.point(y).log_width)
        return Interval(jnp.where(is_zero, -_ENDLESS, low), high, log_width)


class Truncated(NamedTuple):
    """A standard normal, given an interval: its log-probability, mean and loss of variance."""

    log_probability: Array
    mean: Array
    information: Array


def at_point(interval: Interval, mean: ArrayLike, sd: ArrayLike) -> Truncated:
    """`truncated`, for an interval that is narrow."""
    z = ((interval.low + interval.high) / 2 - mean) / sd
    return Truncated(interval.log_width - z**2 / 2 - jnp.log(sd * _ROOT_2_PI), z, 1 + 0 * z)


def truncated(interval: Interval, mean: ArrayLike, sd: ArrayLike) -> Truncated:
    """The noise of `Normal(mean, sd)`, given that its draw lies in the interval."""
    low, high, sign = _in_the_lower_tail(interval, mean, sd)
    is_narrow, bottom = high - low < NARROW, jnp.clip(low, -_ENDLESS, high - NARROW)
    # Densities and masses are over the highest density in the interval, so that none underflows.
    peak = jnp.minimum(high, 0)
    lower, upper = (jnp.exp((peak - x) * (peak + x) / 2) for x in (bottom, high))
    beyond = upper * _mills_ratio(jnp.abs(high))
    mass = jnp.where(high > 0, _ROOT_2_PI - beyond, beyond) - lower * _mills_ratio(-bottom)
    mass = stored(mass)
    centre = (lower - upper) / mass
    information = centre**2 + (high * upper - bottom * lower) / mass
    point = at_point(interval, mean, sd)
    curvature = 1 + jnp.minimum(high - low, NARROW) ** 2 * (point.mean**2 - 1) / 24
    height = jnp.where(is_narrow, interval.log_width - point.mean**2 / 2, -(peak**2) / 2)
    return Truncated(
        height + jnp.log(jnp.where(is_narrow, curvature / sd, mass) / _ROOT_2_PI),
        jnp.where(is_narrow, point.mean, sign * centre),
        jnp.where(is_narrow | (high < -_FAR), 1.0, jnp.clip(information, 0, 1)),
    )


def _mills_ratio(x: Array) -> Array:
    """The normal's upper tail over its density, for `x >= 0`. It costs a fifth of `ndtr`."""
    t = _MILLS_SCALE / (_MILLS_SCALE + x)
    return t * polynomial(_MILLS_64 if jnp.result_type(x) == jnp.float64 else _MILLS_32, 2 * t - 1)


def truncated_draw(interval: Interval, mean: ArrayLike, sd: ArrayLike, uniform: Array) -> Array:
    """A draw of that noise, by inversion. In a narrow interval its density is taken as linear."""
    low, high, sign = _in_the_lower_tail(interval, mean, sd)
    top = jnp.clip(high, -_FAR, _FAR)
    below = ndtr(jnp.minimum(low - jnp.minimum(high + _FAR, 0), top))
    level = jnp.clip(below + uniform * (ndtr(top) - below), 1e-35, 1 - 1e-7)
    width = jnp.minimum(high - low, NARROW)
    tilt = jnp.clip(-(low + high) * width / 4, -1, 1) * uniform * (1 - uniform)
    wide = ndtri(level) + jnp.minimum(high + _FAR, 0)
    return sign * jnp.where(high - low < NARROW, low + width * (uniform + tilt), wide)


def _in_the_lower_tail(interval: Interval, mean: ArrayLike, sd: ArrayLike) -> tuple[Array, ...]:
    """The ends in sds, mirrored to the side where `ndtr` is accurate, and -1 if they were."""
    low, high = (interval.low - mean) / sd, (interval.high - mean) / sd
    is_above = low + high > 0
    return jnp.where(is_above, -high, low), jnp.where(is_above, -low, high), 1.0 - 2 * is_above


class BoxCoxNormal(DrawnFromNoise, nd.Distribution):
    """`g(y)` is `Normal(loc, scale)`, or with probability `outliers`, `Normal(loc, wide_scale)`."""

    pytree_data_fields = ("transform", "loc", "scale", "wide_scale", "outliers")
    pytree_aux_fields = ("is_count",)
    _noises_each = 2

    def __init__(
        self,
        transform: BoxCox,
        loc: ArrayLike,
        scale: ArrayLike,
        wide_scale: ArrayLike,
        outliers: ArrayLike,
        is_count: bool = False,
    ) -> None:
        self.transform, self.loc, self.outliers, self.is_count = transform, loc, outliers, is_count
        self.scale, self.wide_scale = scale, wide_scale
        super().__init__(jnp.shape(loc), validate_args=False)

    @property
    def support(self) -> Any:  # type: ignore[override]
        return nd.constraints.nonnegative_integer if self.is_count else nd.constraints.real

    def _draw(self, z: Array) -> Array:
        scale = jnp.where(z[1] < ndtri(self.outliers), self.wide_scale, self.scale)
        y = self.transform.inverse(self.loc + scale * z[0])
        return jnp.where(self.transform.resolution > 0, jnp.round(y), y)

    def noise_free(self) -> Array:
        """The median, before any rounding."""
        return self.transform.inverse(self.loc)

    def log_prob(self, value: ArrayLike) -> Array:
        interval = self.transform.interval(value)
        usual, wide = (truncated(interval, self.loc, s) for s in (self.scale, self.wide_scale))
        return jnp.logaddexp(
            jnp.log1p(jnp.negative(self.outliers)) + usual.log_probability,
            jnp.log(self.outliers) + wide.log_probability,
        )

    def cdf(self, value: ArrayLike) -> Array:
        error = self.transform.interval(value).high - self.loc
        usual, wide = ndtr(error / self.scale), ndtr(error / self.wide_scale)
        is_below = jnp.less(value, 0) & ~jnp.asarray(self.transform.is_signed, bool)
        return jnp.where(is_below, 0.0, usual + self.outliers * (wide - usual))
