"""Tools for the default priors of ready-made models, which take their scale from the data.

Such priors do not depend on the data's units. This file has the summaries of the data that they
use, and the functions that set a model's fields.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
from jaxtyping import Array

from ssm_jax.core.data import Data
from ssm_jax.core.modules import Scalar
from ssm_jax.core.parameters import as_arrays, is_param, param
from ssm_jax.core.sites.per_site import GROUP, agreed, expanded, grouped, num_rows
from ssm_jax.errors import DataError, InPython, Message, ModelError, Option
from ssm_jax.numerics import trees
from ssm_jax.numerics.compile import is_traced

T = TypeVar("T")
_USUAL_CHANGE = 0.3
# The lags at which `is_noise_free` differences a series: 0 finds a constant, 1 a line, and the rest
# the usual seasons. At least `_LEAST_REPEATS` differences must be equal.
_LAGS, _LEAST_REPEATS = (0, 1, 2, 4, 7, 12, 24, 52), 3
# Sparsity rises from 0 to 1 between these shares of zeros. It falls back to 0 between these ratios
# of the largest value to the least positive one, as outbreaks show their growth despite the zeros.
_ZEROS, _RANGES = np.array([0.1, 0.4]), np.log([50.0, 1000.0])
# `Size.mostly_zero` rises from 0 to 1 between these shares.
_MOST_ZEROS = np.array([0.4, 0.6])


class Size(NamedTuple):
    """How large a series is: its mean, and the centre and spread of its first value's log.

    `roughness` is the typical change in its log from row to row, and `log_spread` the log's sd.
    `sparsity` rises from 0 to 1 as zeros become common among small counts, and `mostly_zero` as
    they become the majority. A zero stands at a small positive value, except in `mean_with_zeros`.
    """

    mean: Any
    log_mean: Any
    log_first: Any
    log_first_spread: Any
    roughness: Any = _USUAL_CHANGE
    log_spread: Any = 1.0
    sparsity: Any = 0.0
    mostly_zero: Any = 0.0
    mean_with_zeros: Any = 1.0

    def if_sparse(self, usual: Any, sparse: Any) -> Any:
        """Interpolate geometrically from `usual` to `sparse`, by the series' sparsity."""
        return usual * (sparse / usual) ** self.sparsity


def _namespace(values: Any) -> Any:
    return jnp if is_traced(values) else np


def size_of(streams: Iterable[Any], data: Data) -> Size | None:
    """The size of the first stream that has a value, or `None` if none has."""
    for values in streams:
        xp, y = _namespace(values), grouped(values, data)
        if xp is np and agreed(np.isnan(y).all(GROUP)):
            continue
        seen, positive = xp.isfinite(y), xp.isfinite(y) & (y > 0)
        # A zero stands at half the smallest positive value, or at 1 if there is no such value.
        least = xp.where(positive.any(GROUP), xp.where(positive, y, np.inf).min(GROUP) / 2, 1.0)
        zeros, y = _mean_where(y == 0, seen), xp.where(positive, y, expanded(least))
        small = xp.interp(xp.log(y.max(GROUP) / (2 * least)), _RANGES, np.array([1.0, 0.0]))
        common, most = (small * xp.interp(zeros, x, np.arange(2.0)) for x in (_ZEROS, _MOST_ZEROS))
        first = xp.log(xp.take_along_axis(y, seen.argmax(-1)[..., None], -1))
        has_first = seen.any(-1, keepdims=True)
        centre = _mean_where(first, has_first)
        spread = xp.sqrt(1 + _mean_where((first - expanded(centre)) ** 2, has_first))
        logs = xp.log(y)
        log_mean, pairs = _mean_where(logs, seen), seen[..., 1:] & seen[..., :-1]
        variation = _shrunk_rms(xp.diff(logs), pairs), _shrunk_rms(logs - expanded(log_mean), seen)
        # One zero keeps its stand-in, so that this mean is never 0.
        with_zeros = _mean_where(y * positive, seen) + least / seen.sum(GROUP)
        mean = _mean_where(y, seen)
        return Size(mean, log_mean, centre, spread, *variation, common, most, with_zeros)
    return None


def _shrunk_rms(changes: Any, mask: Any) -> Any:
    """A root mean square, shrunk to `_USUAL_CHANGE` by two pseudo-observations, so never 0."""
    xp = _namespace((changes, mask))
    squares = xp.where(mask, changes**2, 0).sum(GROUP)
    return xp.sqrt((squares + 2 * _USUAL_CHANGE**2) / (mask.sum(GROUP) + 2))


def is_noise_free(values: Any, data: Data) -> Any:
    """Whether a stream is exactly constant, linear or periodic, on its own scale or the log scale.

    The posterior density of its errors' sds would then grow without limit at 0.
    """
    y = grouped(values, data)
    y = np.moveaxis(y.reshape(*y.shape[:-1], len(data), -1), -2, -1)
    found = np.False_
    scales = y, np.log(np.where((y <= 0).any(-1, keepdims=True), np.nan, y))
    for scaled, lag in itertools.product(scales, (lag for lag in _LAGS if lag < len(data))):
        later = scaled[..., lag:] - scaled[..., :-lag] if lag else scaled
        high, low = np.fmax.reduce(later, -1), np.fmin.reduce(later, -1)
        is_shown = np.isfinite(later).sum(-1) >= max(lag, _LEAST_REPEATS)
        is_same = high - low <= 1e-9 * np.fmax.reduce(np.abs(scaled), -1)
        found = found | (is_shown & is_same).all(GROUP)
    return found


def rows_before_counts(streams: Iterable[Any], data: Data) -> np.ndarray:
    """For each site, how many rows come before its first observation; 0 if that is not known."""
    streams, seen = list(streams), np.zeros((len(data.lengths), len(data)), bool)
    for values in () if is_traced((streams, data.t)) else streams:
        seen |= ~np.isnan(np.reshape(values, (*seen.shape, -1))).all(axis=-1)
    return seen.argmax(axis=1)


def _mean_where(values: Any, mask: Any) -> Any:
    return _namespace((values, mask)).where(mask, values, 0).sum(GROUP) / mask.sum(GROUP).clip(1)


def centre_and_spread(data: Data, column: str, first: Any = 0) -> tuple[Any, Any]:
    """A driver's mean and standard deviation (n - 1), over the rows from `first`."""
    xp, values, row = _namespace(data[column]), grouped(data[column], data), np.arange(len(data))
    values = xp.where(xp.isfinite(values) & (row >= expanded(first)), values, np.nan)
    if xp is np:
        # No step leads to the first row, so its value alone does not make a driver vary.
        read = np.where(row >= expanded(first + (num_rows(data) - first > 2)), values, np.nan)
        low, high = np.fmin.reduce(read, GROUP), np.fmax.reduce(read, GROUP)
        if not agreed(low < high):
            value = np.max(low)
            found = "has no values" if np.isnan(value) else f"is {value:.10g} at every step"
            raise DataError(
                Message(
                    f"The driver {column!r} {found}, so its effect cannot be told from the growth "
                    "rate. Leave it out",
                    InPython("", otherwise=Message(" of ", Option("driver"))),
                    ".",
                ),
                column=column,
            )
    return xp.nanmean(values, GROUP), xp.nanstd(values, GROUP, ddof=1)


class CentredIntercept(eqx.Module):
    """The prior of an intercept given the slopes, as if each predictor had been centred.

    It is `Normal(-(known + sum(slope * typical)), scale)`. `typical` holds a typical value of the
    predictor of each estimated slope, and `known` the same sum over the fixed slopes.
    """

    known: Any
    typical: dict[str, Any]
    scale: Any

    def total(self, slopes: Mapping[str, Array]) -> Any:
        return sum((slopes[name] * value for name, value in self.typical.items()), self.known)

    def __call__(self, **slopes: Array) -> nd.Distribution:
        return nd.Normal(-self.total(slopes), self.scale)


def intercept(slopes: Mapping[str, tuple[Scalar, Any]], scale: Any) -> Scalar:
    """A parameter `c` such that `c + sum(slope * typical)` has the prior `Normal(0, scale)`.

    This is the prior of a regression on centred predictors, and samplers move in those
    well-conditioned coordinates, while `c` keeps its textbook meaning.
    """
    return intercept_of_kind(CentredIntercept, slopes, scale)


def intercept_of_kind(
    kind: type[CentredIntercept], slopes: Mapping[str, tuple[Scalar, Any]], *fields: Any
) -> Scalar:
    """Like `intercept`, with a prior of the class `kind`, which also takes `fields`."""
    given = {name: slope for name, (slope, _) in slopes.items() if is_param(slope)}
    known = sum((slope * at for name, (slope, at) in slopes.items() if name not in given), 0.0)
    prior = kind(known, {name: slopes[name][1] for name in given}, *fields)
    if not given:
        return param(prior())
    by_site = any(slope.by_site for slope in given.values())
    return param(prior, given=given, sites="separate" if by_site else "shared")


def as_field(name: str, value: Any) -> Scalar:
    """Check and convert the value of a parameter's keyword, such as a prior with no `ssm.param`."""
    if isinstance(value, nd.Distribution):
        raise ModelError(f"To estimate {name}, wrap its prior in ssm.param(...).")
    if isinstance(value, str):
        raise ModelError(f"{name} takes a number, an ssm.param or None, not {value!r}.")
    return np.asarray(value, float) if isinstance(value, list | tuple) else as_arrays(value)


def parameter(default: float | None = None, kw_only: bool = False) -> Any:
    """A field that takes a number, an `ssm.param`, or `None` for its default prior."""
    convert = functools.partial(as_field, "a parameter")
    return eqx.field(default=default, converter=convert, kw_only=kw_only)


def named(value: Scalar, name: str) -> Scalar:
    """A field's value, under `name` if it is a parameter with no name of its own."""
    return dataclasses.replace(value, name=name) if is_param(value) and not value.name else value


def filled(module: T, **values: Any) -> T:
    """A module with those of the given fields set that are still `None`."""
    unset = {name: value for name, value in values.items() if getattr(module, name) is None}
    return replaced(module, **unset) if unset else module


def replaced(module: T, **values: Any) -> T:
    """`trees.replace`, with Python numbers turned into arrays as a constructor would turn them."""
    return trees.replace(module, **{name: as_arrays(value) for name, value in values.items()})
