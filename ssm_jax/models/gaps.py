"""Imputes the missing values of a driver, as parameters with a prior from its observed values."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
from jaxtyping import Array, Float

from ssm_jax.core.data import Data
from ssm_jax.core.modules import Scalar
from ssm_jax.core.parameters import param
from ssm_jax.core.row import Row
from ssm_jax.errors import DataError, InPython, Message, Option

MOST = 60
_FEWEST_VALUES, _MOST_CORRELATION = 3, 0.95


class Gaps(NamedTuple):
    """The times at which a driver is blank, and its values there, which are an `ssm.param`.

    `usual` is the driver's mean, which stands in the table's blank cells.
    """

    times: Float[Array, " gaps"]
    values: Scalar
    usual: Any

    def read(self, name: str, u: Row) -> Array:
        """The driver's value at a row, imputed if it is blank."""
        if self.values is None:
            return u[name]
        here = jnp.abs(self.times - u.t) < u.dt / 2
        return u[name] + jnp.sum(jnp.where(here, self.values - u[name], 0.0))


def blank_times(data: Data, name: str, first: int = 0) -> Float[np.ndarray, " gaps"]:
    """The times after row `first` at which the driver is blank."""
    read = data.real_rows & (np.arange(len(data)) > first)
    return np.unique(data.t[read & np.isnan(data[name])])


def of(data: Data, name: str, first: int) -> Gaps:
    """A driver's gaps. Their prior is an AR(1), fitted to the observed values and given them."""
    if not len(times := blank_times(data, name, first)):
        return Gaps(times, None, np.asarray(np.nanmean(data[name])))  # type: ignore[arg-type]
    seen = data.real_rows & np.isfinite(data[name]) & (np.arange(len(data)) >= first)
    t, places, back = np.unique(data.t[seen], return_index=True, return_inverse=True)
    x = data[name][seen][places]
    if (x[back] != data[name][seen]).any() or np.isin(times, t).any():
        raise _refusal(data, name, times, "it differs between sites")
    if len(times) > min(MOST, 2 * len(x)) or len(x) < _FEWEST_VALUES:
        raise _refusal(data, name, times, f"that is too many for its {len(x)} values")
    rows, blanks = (np.round(data.calendar.slots(each, t[0])) for each in (t, times))
    mean, sd = x.mean(), x.std(ddof=1)
    z, adjacent = (x - mean) / (sd or 1.0), np.diff(rows) == 1
    # Two pseudo-observations shrink the estimate to 0 when there are few pairs.
    correlation = (z[1:] * z[:-1])[adjacent].sum() / (adjacent.sum() + 2)
    correlation = np.clip(correlation, 0, _MOST_CORRELATION)
    # In a Markov chain, a gap depends only on its two observed neighbours.
    after = np.searchsorted(rows, blanks)
    near = np.unique(np.clip([after - 1, after], 0, len(rows) - 1))

    def between(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return correlation ** np.abs(np.subtract.outer(a, b))

    gain = np.linalg.solve(between(rows[near], rows[near]), between(rows[near], blanks)).T
    covariance = between(blanks, blanks) - gain @ between(rows[near], blanks)
    root = np.linalg.cholesky(covariance) * (sd or 1.0)
    prior = nd.MultivariateNormal(mean + sd * gain @ z[near], scale_tril=root)
    return Gaps(times, param(prior, name=f"{name}_gaps"), np.asarray(mean))  # type: ignore[arg-type]


def _refusal(data: Data, name: str, times: np.ndarray, why: str) -> DataError:
    remedy = InPython(
        "Fill them in.", otherwise=Message("Fill them with ", Option("fill", f"{name}=linear"), ".")
    )
    return DataError(
        Message(
            f"The driver {name!r} is blank at {len(times)} time(s), the first being {data.time} "
            f"{data.calendar.label(times[0])}, and they cannot be estimated: {why}. ",
            remedy,
        ),
        column=name,
        time=data.calendar.time_at(times[0]),
    )
