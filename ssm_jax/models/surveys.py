"""Ready-made observation models of surveys: imperfect detection, indices, and counts by class."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from ssm_jax import dist
from ssm_jax.core.data import Data
from ssm_jax.core.modules import Scalar
from ssm_jax.core.parameters import param
from ssm_jax.core.row import Row
from ssm_jax.core.sites import per_site
from ssm_jax.core.validation import first_index
from ssm_jax.errors import DataError, ModelError
from ssm_jax.models.defaults import filled, parameter
from ssm_jax.models.observations import OfAbundance, typical_value
from ssm_jax.models.populations import multiplicative
from ssm_jax.numerics.compile import is_traced


class _Detected(nd.Distribution):
    """Binomial counts from a real `abundance`, rounded up or down at random to keep its mean."""

    arg_constraints: ClassVar[dict[str, Any]] = {"detection": nd.constraints.unit_interval}  # type: ignore[misc]
    support = nd.constraints.nonnegative_integer
    pytree_data_fields = ("abundance", "detection")

    def __init__(self, abundance: ArrayLike, detection: ArrayLike) -> None:
        self.abundance, self.detection = jnp.broadcast_arrays(abundance, detection)
        super().__init__(self.abundance.shape, validate_args=False)

    def _among(self, whole: Array) -> nd.Distribution:
        return dist.Binomial(whole, self.detection, validate_args=False)

    def sample(self, key: PRNGKeyArray | None, sample_shape: tuple[int, ...] = ()) -> Array:
        assert key is not None
        rounding, counting = jax.random.split(key)
        whole = jnp.floor(self.abundance)
        up = jax.random.uniform(rounding, self.shape(sample_shape)) < self.abundance - whole
        return jnp.asarray(self._among(whole + up).sample(counting))

    def log_prob(self, value: ArrayLike) -> Array:
        whole = jnp.floor(jax.lax.stop_gradient(self.abundance))
        fraction, missed = self.abundance - whole, jnp.maximum(whole + 1 - value, 0)
        # Binomial(y; n) = Binomial(y; n + 1) (n + 1 - y) / ((n + 1) (1 - p)), so one is enough.
        certain = self.detection == 1
        lower = missed / ((whole + 1) * jnp.where(certain, 1.0, 1 - self.detection))
        upper = self._among(whole + 1).log_prob(value)
        exact = fraction * (value == whole + 1) + (1 - fraction) * (value == whole)
        weight = jnp.where(certain, exact, fraction + (1 - fraction) * lower)
        return jnp.log(weight) + jnp.where(certain, 0.0, upper)

    @property
    def mean(self) -> Array:
        return self.abundance * self.detection


class Binomial(OfAbundance):
    """Imperfect detection: `y ~ Binomial(z, detection)`. By default `detection ~ Uniform(0, 1)`.

    An abundance that is no whole number is rounded up or down at random, so the mean of `y` is
    `z * detection` and the likelihood is continuous in `z`. Telling `detection` from `z` takes
    replicate counts (a tuple of columns), another stream, or an informative prior.
    """

    detection: Scalar = parameter()

    def observe(self, x: PyTree, u: Row) -> nd.Distribution:
        return _Detected(self.abundance(x), self.detection)

    @per_site.broadcasts
    def with_defaults(self, data: Data, observed: np.ndarray) -> Self:
        return filled(self, detection=param(nd.Uniform(0.0, 1.0)))


class Calibrated(OfAbundance):
    """An index of abundance: `y ~ Normal(intercept + slope * z, sigma_obs)`.

    An index cannot fix its own scale, so `slope` has no default prior. Give it one from a
    calibration study, or a wide one if another stream observes `z` itself.

    Args:
        log: Use `log y ~ Normal(intercept + slope * log z, sigma_obs)`.
    """

    slope: Scalar = parameter()
    intercept: Scalar = parameter(0.0)
    sigma_obs: Scalar = parameter()
    log: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        if self.slope is None or self.intercept is None:
            raise ModelError("Calibrated needs a number or an ssm.param for slope and intercept.")

    def observe(self, x: PyTree, u: Row) -> nd.Distribution:
        z = self.abundance(x)
        if not self.log:
            return nd.Normal(self.intercept + self.slope * z, self.sigma_obs, validate_args=False)
        median = jnp.exp(self.intercept + self.slope * multiplicative.log_or_zero(z))
        return multiplicative.LogNormal(jnp.where(z == 0, 0.0, median), self.sigma_obs)

    @per_site.broadcasts
    def with_defaults(self, data: Data, observed: np.ndarray) -> Self:
        if self.sigma_obs is not None:
            return self
        scale = 0.5 if self.log else typical_value(observed, data, self) / 2
        return filled(self, sigma_obs=param(nd.HalfNormal(scale)))


class _ClassCounts(nd.Distribution):
    """Counts by class, given their sum. The density takes that from the value; a draw, `total`."""

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    support = nd.constraints.independent(nd.constraints.nonnegative_integer, 1)
    pytree_data_fields = ("shares", "concentration", "total")

    def __init__(self, z: Array, concentration: Array | None, total: ArrayLike | None) -> None:
        if z.ndim != 1:
            raise ModelError(f"Class counts need a vector of abundances, not shape {z.shape}.")
        self.shares = z / jnp.where(z.sum() == 0, 1.0, z.sum())
        self.concentration, self.total = concentration, total
        super().__init__((), z.shape, validate_args=False)

    def _given(self, total: ArrayLike | None) -> nd.Distribution:
        if total is None:
            raise ModelError(
                "To draw class counts, say how many animals are classified: give total= a number "
                "or a column."
            )
        if self.concentration is None:
            return dist.Multinomial(total, self.shares, validate_args=False)
        # An empty class has no Dirichlet; one of the least positive weight stands in for it.
        weights = jnp.maximum(self.concentration * self.shares, 1e-18)
        return dist.DirichletMultinomial(weights, total, validate_args=False)

    def sample(self, key: PRNGKeyArray | None, sample_shape: tuple[int, ...] = ()) -> Array:
        return jnp.where(self.shares == 0, 0, self._given(self.total).sample(key, sample_shape))

    def log_prob(self, value: ArrayLike) -> Array:
        possible = jnp.all((self.shares != 0) | (value == 0), axis=-1)
        return jnp.where(possible, self._given(jnp.sum(value, axis=-1)).log_prob(value), -jnp.inf)

    @property
    def mean(self) -> Array:
        return jnp.asarray(self._given(self.total).mean)


class _ByClass(OfAbundance):
    total: str | int | None = eqx.field(static=True, default=None, kw_only=True)

    def _counts(self, x: PyTree, u: Row, concentration: Array | None) -> nd.Distribution:
        total = u[self.total] if isinstance(self.total, str) else self.total
        return _ClassCounts(self.abundance(x), concentration, total)

    @per_site.broadcasts
    def with_defaults(self, data: Data, observed: np.ndarray) -> Self:
        if self.total is None or observed.shape[:-1] != data.t.shape:
            return self
        totals = data[self.total] if isinstance(self.total, str) else self.total
        if not is_traced((totals, observed)):
            sums, totals = np.broadcast_arrays(observed.sum(-1), totals)
            if (wrong := np.abs(sums - totals) > 0).any():
                index = first_index(wrong)
                raise DataError(
                    f"The class counts add up to {sums[index]:.10g} at {data.where(index)}, but "
                    f"total={self.total!r} gives {totals[index]:.10g}. Count only the animals that "
                    "were classified.",
                    value=sums[index],
                    option="total",
                    **data.facts_at(index),
                )
        return self


class Multinomial(_ByClass):
    """Counts by class, in a tuple of columns: `y ~ Multinomial(sum y, z / sum z)`.

    Args:
        total: How many animals are classified: a number or a column. Only simulation, predictive
            checks and forecasts of this stream need it.
    """

    def observe(self, x: PyTree, u: Row) -> nd.Distribution:
        return self._counts(x, u, None)


class DirichletMultinomial(_ByClass):
    """`Multinomial` whose shares vary between rows as `Dirichlet(concentration * z / sum z)`.

    It suits animals that are met in groups. By default `concentration ~ LogNormal(4, 2)`.
    """

    concentration: Scalar = parameter()

    def observe(self, x: PyTree, u: Row) -> nd.Distribution:
        return self._counts(x, u, self.concentration)

    @per_site.broadcasts
    def with_defaults(self, data: Data, observed: np.ndarray) -> Self:
        checked = super().with_defaults(data, observed)
        return filled(checked, concentration=param(nd.LogNormal(4.0, 2.0)))
