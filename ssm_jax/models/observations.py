"""Ready-made observation models of an abundance: Poisson, negative binomial, normal and others."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
from jaxtyping import Array, PyTree

from ssm_jax import dist
from ssm_jax.core.data import Data
from ssm_jax.core.modules import Observation, Scalar
from ssm_jax.core.parameters import param
from ssm_jax.core.row import Row
from ssm_jax.core.sites import per_site
from ssm_jax.core.validation import first_index
from ssm_jax.errors import DataError, ModelError, suggest
from ssm_jax.models import defaults
from ssm_jax.models.defaults import filled, parameter
from ssm_jax.models.populations import multiplicative
from ssm_jax.numerics.compile import is_traced

Selector = str | int | Callable[[PyTree], Array] | None
# The floor on the error's sd for a noise-free series, as a share of its prior's scale.
_LEAST_ERROR = 0.002


class OfAbundance(Observation):
    """An observation of `z`: the state, or the entry `"abundance"` of a dict state.

    Args:
        of: Something else to observe: a key of a dict state, an index into a vector, or a function
            of the state such as `jnp.sum`.
        catchability: For an index with a scale of its own, the factor by which `z` is multiplied.
    """

    of: Selector = eqx.field(static=True, default=None, kw_only=True)
    catchability: Scalar = parameter(kw_only=True)

    def abundance(self, x: PyTree) -> Array:
        """What this stream observes of the state."""
        z = self._part(x)
        return z if self.catchability is None else self.catchability * z

    def _part(self, x: PyTree) -> Array:
        if callable(self.of):
            return jnp.asarray(self.of(x), float)
        who = type(self).__name__
        if isinstance(x, Mapping) or isinstance(self.of, str):
            name = self.of if isinstance(self.of, str) else "abundance"
            entries = x if isinstance(x, Mapping) else {}
            if name not in entries:
                raise ModelError(
                    f"{who} looks for the entry {name!r} of the state; choose one with of=. "
                    f"{suggest(name, entries)}"
                )
            x = x[name]
        z = jnp.asarray(x, float)
        if not isinstance(self.of, int):
            return z
        # JAX would clamp the index in silence.
        if not z.ndim or not -len(z) <= self.of < len(z):
            raise ModelError(f"{who} has of={self.of}, but the state has shape {z.shape}.")
        return z[self.of]


class Poisson(OfAbundance):
    """`y ~ Poisson(z)`."""

    def observe(self, x: PyTree, u: Row) -> nd.Distribution:
        return dist.Poisson(self.abundance(x), validate_args=False)


class NegativeBinomial(OfAbundance):
    """Counts with mean `z` and variance `z + z^2 / size`. By default `size ~ LogNormal(3, 2)`.

    For sparse counts the 3 falls to 1, so that lumps count as error sooner than as growth.
    """

    size: Scalar = parameter()

    def observe(self, x: PyTree, u: Row) -> nd.Distribution:
        return dist.NegativeBinomial2(self.abundance(x), self.size, validate_args=False)

    @per_site.broadcasts
    def with_defaults(self, data: Data, observed: np.ndarray) -> Self:
        if self.size is not None:
            return self
        size = defaults.size_of([observed], data) if observed.size else None
        sparsity = size.sparsity if size else 0.0
        return filled(self, size=param(nd.LogNormal(3.0 - 2 * sparsity, 2.0)))


def typical_value(observed: np.ndarray, data: Data, who: object) -> Any:
    """The mean size of a stream's values, to scale a default prior."""
    size = defaults.size_of([abs(observed)], data)
    if size is None:
        raise ModelError(
            f"{type(who).__name__} scales its default priors by the observed values, and there are "
            "none. Give each of its parameters a number or an ssm.param."
        )
    return size.mean


class _WithError(OfAbundance):
    """An error that is estimated (`sigma_obs`), known for each row (`sd_column`), or both."""

    sigma_obs: Scalar = parameter()
    sd_column: str | None = eqx.field(static=True, default=None, kw_only=True)
    # For a noise-free series, an sd whose variance is added to that of a default `sigma_obs`.
    least_sd: Any = eqx.field(default=None, kw_only=True, repr=False, metadata={"when_absent": 0.0})

    def __check_init__(self) -> None:
        fixed = self.sigma_obs
        if isinstance(fixed, np.ndarray) and (fixed < 0).any():
            raise ModelError(f"sigma_obs is an sd, so it cannot be {fixed}.")

    def _sd(self, u: Row) -> Array:
        if self.sd_column is None:
            return (
                self.sigma_obs
                if self.least_sd is None
                else jnp.hypot(self.sigma_obs, self.least_sd)
            )
        known = u[self.sd_column]
        return known if self.sigma_obs is None else jnp.hypot(known, self.sigma_obs)

    def _error_scale(self, data: Data, observed: np.ndarray) -> Any:
        return typical_value(observed, data, self) / 2

    @per_site.broadcasts
    def with_defaults(self, data: Data, observed: np.ndarray) -> Self:
        self._check_known_error(data, observed, self.sd_column)
        if self.sd_column is not None or self.sigma_obs is not None:
            return self
        scale = self._error_scale(data, observed)
        is_concrete = observed.size and not is_traced((data, observed))
        is_noise_free = is_concrete and per_site.agreed(defaults.is_noise_free(observed, data))
        least = _LEAST_ERROR * scale + np.zeros(()) if is_noise_free else None
        return filled(self, sigma_obs=param(nd.HalfNormal(scale)), least_sd=least)

    def _check_known_error(self, data: Data, observed: np.ndarray, column: str | None) -> None:
        if column is None or not observed.size or is_traced((data, observed)):
            return
        sd, seen = data[column], ~np.isnan(observed).reshape(*data.t.shape, -1).all(-1)
        if (wrong := seen & (sd <= 0 if self.sigma_obs is None else sd < 0)).any():
            index = first_index(wrong)
            raise DataError(
                f"Column {column!r} is {sd[index]:.10g} at {data.where(index)}, but a "
                "standard error must be above 0. Mend the value, or leave the observation blank.",
                column=column,
                value=sd[index],
                **data.facts_at(index),
            )


class Normal(_WithError):
    """`y ~ Normal(z, sigma_obs)`. By default `sigma_obs ~ HalfNormal(half the mean of |y|)`.

    Values that are constant, on a line or exactly periodic would drive that to 0. They are given a
    further error of 0.1% of their mean, as they are by `StudentT` and `LogNormal`.

    Args:
        sd_column: The column of each row's known standard error. It replaces `sigma_obs`; if that
            is given too, the variances add.
    """

    def observe(self, x: PyTree, u: Row) -> nd.Distribution:
        return nd.Normal(self.abundance(x), self._sd(u), validate_args=False)


class StudentT(_WithError):
    """`Normal` with heavy tails: `y = z + sigma_obs * t(df)`. `df` may be an `ssm.param`."""

    df: Scalar = parameter(4.0, kw_only=True)

    def observe(self, x: PyTree, u: Row) -> nd.Distribution:
        return nd.StudentT(self.df, self.abundance(x), self._sd(u), validate_args=False)


class LogNormal(_WithError):
    """`log y ~ Normal(log z, sigma_obs)`. By default `sigma_obs ~ HalfNormal(0.5)`.

    Args:
        sd_column: The column of each row's known standard error, in the units of `y`. Then `y` has
            mean `z` and that sd. If `sigma_obs` is given too, it is a further error on `log y`.
    """

    def observe(self, x: PyTree, u: Row) -> nd.Distribution:
        z = self.abundance(x)
        if self.sd_column is None:
            return multiplicative.LogNormal(z, self._sd(u))
        known = multiplicative.about(z, u[self.sd_column], "moments")
        if self.sigma_obs is None:
            return known
        return multiplicative.LogNormal(z, jnp.hypot(known.scale, self.sigma_obs), known.shift)

    def _error_scale(self, data: Data, observed: np.ndarray) -> float:
        return 0.5
