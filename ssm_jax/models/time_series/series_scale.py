"""What `models.automatic` takes from a series' own values: its units, start and size of noise."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array
from scipy import special

from ssm_jax.core.sites.per_site import GROUP, expanded
from ssm_jax.dist.box_cox import BoxCox

# So many of the last values set the unit.
_RECENT = 12
# A series of fewer values than `_FEW` is taken to change by about this share of its size.
_USUAL_CHANGE, _FEW = 0.3, 4
# From this share of zeros on, a series is sparse. It is taken to have had one more value, this far
# above 0 on the Box-Cox scale, and to centre at least so many sds below 0.
_SPARSE, _USUAL_EXCESS, _LEAST_DEPTH = 0.35, 0.6, 0.8


class SeriesScale(eqx.Module):
    """The transform, the centre of the first level, and `sigma^2 ~ InverseGamma(shape, rate)`."""

    transform: BoxCox
    first: Any
    shift: Any
    shape: Any
    rate: Any
    is_sparse: Any

    def first_level(self) -> Array:
        return self.transform(self.first) + self.shift


def of(y: np.ndarray, periods: tuple[float, ...], power: Any) -> SeriesScale:
    """From values that are shaped by `per_site.grouped`."""
    y = np.where(is_seen := np.isfinite(y), y, np.nan)
    transform, count = _transform(y, power), is_seen.sum(GROUP)
    # The square root stands for any power.
    v = (y + expanded(transform.offset)) / expanded(transform.unit)
    z = np.where(expanded(transform.is_signed), v, 2 * np.sqrt(np.abs(v)))
    sd = np.hypot(_change(z, periods), transform.resolution / 2 / transform.unit)
    first = np.take_along_axis(y, is_seen.argmax(-1)[..., None], -1)
    first, shape = _mean(first, ~np.isnan(first)), np.maximum(_FEW + 1 - count, 1) / 2

    zeros, threshold = _mean(y == 0, is_seen) * (1 - transform.is_signed), transform.resolution / 2
    excess = z - expanded(2 * np.sqrt(np.abs(transform.offset + threshold) / transform.unit))
    depth, censored_sd = _censored_normal(excess, y > 0, count)
    is_sparse, sparsity = zeros >= _SPARSE, np.minimum(zeros / _SPARSE, 1)
    sd = sd ** (1 - sparsity) * censored_sd**sparsity
    # Zeros say little of sigma, so they hold it near that estimate.
    shape = shape + sparsity * zeros * count
    shift = is_sparse * -np.maximum(depth, _LEAST_DEPTH) * censored_sd
    first = np.where(is_sparse, threshold, first)
    return SeriesScale(transform, first, shift, shape, shape * sd**2, 1.0 * is_sparse)


def range_of(values: np.ndarray) -> Any:
    """The largest value less the least, or 1 if they are the same."""
    width = np.fmax.reduce(values, GROUP) - np.fmin.reduce(values, GROUP)
    return np.where(width > 0, width, 1.0)


def _transform(y: np.ndarray, power: Any) -> BoxCox:
    is_seen = ~np.isnan(y)
    low, high = np.fmin.reduce(y, GROUP, initial=np.inf), np.fmax.reduce(y, GROUP, initial=0.0)
    is_signed = low < 0
    is_count = ~is_signed & (np.nan_to_num(y) % 1 == 0).all(GROUP)
    recent = _mean(y, is_seen & (is_seen[..., ::-1].cumsum(-1)[..., ::-1] <= _RECENT))
    # An offset gives 0 a finite logarithm.
    least = np.where(y > 0, y, np.inf).min(GROUP)
    offset = np.where(low > 0, low / 1000, np.maximum(least / 2, _mean(y, is_seen) / 100))
    offset = np.where(is_count | ~np.isfinite(offset), 1.0, offset)
    spread = np.sqrt(_mean((y - expanded(recent)) ** 2, is_seen))
    # Near its recent values a series is then the same under any power, which keeps the posteriors
    # of the power and the state apart.
    unit = np.where(is_signed, np.where(spread > 0, spread, -low), recent + offset)
    offset = np.where(is_signed, unit - recent, offset)
    knot = np.maximum((high + offset) / unit, 1)
    return BoxCox(power, unit, offset, knot, 1.0 * is_signed, 1.0 * is_count)


def _change(z: np.ndarray, periods: tuple[float, ...]) -> Any:
    """A low guess at the noise, since its prior has a long tail only upward."""
    is_seen = ~np.isnan(z)
    closed_up = np.take_along_axis(z, np.argsort(~is_seen, -1, kind="stable"), -1)
    lags, steps = [round(period) for period in periods], np.diff(closed_up)
    variance = _mean(steps**2, ~np.isnan(steps))
    for each in [np.diff(closed_up, 2) / np.sqrt(3), *(z[..., n:] - z[..., :-n] for n in lags)]:
        is_known = ~np.isnan(each)
        own = np.where(is_known.sum(GROUP) >= _FEW, _mean(each**2, is_known), np.inf)
        variance = np.minimum(variance, own)
    usual = np.maximum(1 - is_seen.sum(GROUP) / _FEW, 1e-6)
    return np.sqrt((1 - usual) * variance / 2 + usual * _USUAL_CHANGE**2)


def _censored_normal(excess: np.ndarray, is_above: np.ndarray, count: Any) -> tuple[Any, Any]:
    """The depth in sds, and the sd, of a normal that passes a threshold so often and so far."""
    above = is_above.sum(GROUP)
    mean = (np.where(is_above, excess, 0).sum(GROUP) + _USUAL_EXCESS) / (above + 1)
    share = (above + 1) / (count + 2)
    depth = -special.ndtri(share)
    return depth, np.abs(mean) / (np.exp(-(depth**2) / 2) / np.sqrt(2 * np.pi) / share - depth)


def _mean(values: np.ndarray, where: np.ndarray) -> Any:
    return np.where(where, values, 0).sum(GROUP) / where.sum(GROUP).clip(1)
