"""`Trend` models log abundance as a level with a damped slope, AR(1) deviations and a season."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
from jaxtyping import Array, Float, PyTree

from ssm_jax.core import laws
from ssm_jax.core.data import Data
from ssm_jax.core.modules import Scalar
from ssm_jax.core.parameters import param
from ssm_jax.core.row import Row
from ssm_jax.core.sites import per_site
from ssm_jax.errors import Message, ModelError, Option
from ssm_jax.models.defaults import Size, as_field, filled, replaced
from ssm_jax.models.populations import multiplicative, priors
from ssm_jax.models.populations.multiplicative import log_or_zero
from ssm_jax.models.populations.population import Offsets, Population

_HARMONICS = 3


class Trend(Population):
    """A wandering trend with no equilibrium, for when the aim is the forecast and not the cause.

        log z[t] = log level[t] + deviation[t]
        log level[t] = log level[t-1] + slope[t-1] + s(t) - s(t-1) + sum_k effect_k x_k[t]
        slope[t] = damping slope[t-1] + Normal(0, sigma_slope exp(seasonal_noise s(t)))
        deviation[t] = rho deviation[t-1] + Normal(0, sigma)

    The state is a dict of `"abundance"`, `"level"` and `"slope"`. Removals cut the level in the
    same proportion as the abundance. With `d` the typical change in the log count from one row to
    the next, by default `sigma ~ Weibull(0.7 d, 2)`, `sigma_slope ~ Weibull(0.11 sqrt(d), 1.5)`,
    `damping ~ Normal(0.5, 0.25)` within (0, 1), and `rho ~ Normal(0.5, 0.4)` within (-1, 1).
    See Gardner & McKenzie (1985) for the damped slope.

    Args:
        season: The period of `s` in rows, whole or not, such as 12 or 52.18. By default none.
        seasonal: The coefficients of `s`: of the cosine and sine of each harmonic in turn, with
            phase 0 at the first row. Their number sets that of the harmonics. By default there are
            three, or as many as the period can hold, and those of harmonic `k` are
            `Normal(0, sd of the log counts / k)`.
        seasonal_noise: How the slope's noise follows the season, as that of an epidemic does. By
            default `Normal(0, 0.4 / sd of the log counts)`, or 0 if `sigma_slope` is given.
        **shared: The keywords of `Population` for drivers, removals, the start and `sigma`.
    """

    sigma_slope: Scalar = None
    damping: Scalar = None
    seasonal: Scalar = None
    seasonal_noise: Scalar = None
    season: float | None = eqx.field(static=True, default=None)
    has_slope_noise: bool = eqx.field(static=True, default=True)
    # The first time, and the season's length in units of time, once the data have been seen.
    cycle: tuple[Any, Any] | None = None

    def __init__(
        self,
        *,
        season: float | None = None,
        sigma_slope: Scalar = None,
        damping: Scalar = None,
        rho: Scalar = None,
        seasonal: Scalar = None,
        seasonal_noise: Scalar = None,
        **shared: Any,
    ) -> None:
        for name in ("interactions", "noise", "demographic", "autocorrelated"):
            if name in shared:
                raise ModelError(f"Trend takes no {name!r}.")
        if season is not None and not (isinstance(season, numbers.Real) and 2 <= season < np.inf):
            raise ModelError(
                Message(Option("season"), f" is a period of at least 2 rows, not {season!r}.")
            )
        for name, value in {"seasonal": seasonal, "seasonal_noise": seasonal_noise}.items():
            if value is not None and season is None:
                raise ModelError(Message(f"{name} needs a period: give ", Option("season"), "."))
        for name, value, low, high in [
            ("damping", damping, 0, 1),
            ("rho", rho, -1, 1),
            ("sigma_slope", sigma_slope, 0, np.inf),
        ]:
            if isinstance(value, int | float) and not low <= value <= high:
                raise ModelError(f"{name} must lie from {low} to {high}, not {value}.")
        super().__init__(**shared)
        self.season = None if season is None else float(season)
        self.rho, self.damping = as_field("rho", rho), as_field("damping", damping)
        self.seasonal = as_field("seasonal", seasonal)
        is_constant = season and seasonal_noise is None and sigma_slope is not None
        self.seasonal_noise = as_field("seasonal_noise", 0.0 if is_constant else seasonal_noise)
        self.sigma_slope = as_field("sigma_slope", sigma_slope)
        self.has_slope_noise = not (isinstance(sigma_slope, int | float) and sigma_slope == 0)

    def growth(self, n: Array, previous: Array) -> Array:
        return jnp.zeros_like(n)

    def initial(self, u: Row) -> laws.Law:
        start = level = self._start_law(u)
        if self.noise and not laws.is_random(start):
            level = multiplicative.LogNormal(start, self.sigma)
        # The slope's stationary law, which is capped where damping leaves it none.
        spread = self.sigma_slope / jnp.sqrt(jnp.maximum(1 - self.damping**2, 0.01))
        return {"abundance": start, "level": level, "slope": self._slope(0.0, spread)}

    def step(self, x: PyTree, u: Row) -> laws.Law:
        z = x["abundance"]
        deviation, left = log_or_zero(z) - log_or_zero(x["level"]), self._left(z, u)
        rate, spread = self._driven(x["slope"], left, u), self.sigma_slope
        if self.season:
            now = self._season_at(u.t)
            rate = rate + now - self._season_at(u.t - u.dt)
            spread = spread * jnp.exp(self.seasonal_noise * now)
        level = left * jnp.exp(rate - deviation)
        expected = level * jnp.exp(self.rho * deviation)
        return {
            "abundance": self._once_begun(self._about(expected, x), u),
            "level": level if self.begins is None else jnp.where(self._waits(u), x["level"], level),
            "slope": self._slope(self.damping * x["slope"], spread),
        }

    def _slope(self, centre: Any, spread: Any) -> laws.Law:
        return nd.Normal(centre, spread, validate_args=False) if self.has_slope_noise else centre

    def _season_at(self, t: Array) -> Float[Array, ""]:
        assert self.cycle is not None
        coefficients = jnp.atleast_1d(self.seasonal)
        terms = np.arange(len(coefficients))
        phases = ((t - self.cycle[0]) / self.cycle[1]) % 1 * (1 + terms // 2) - terms % 2 / 4
        return jnp.sum(coefficients * jnp.cos(2 * jnp.pi * phases))

    def _coefficients(self) -> tuple[str, ...]:
        return ("rho", "sigma_slope", "damping")

    @per_site.broadcasts
    def with_defaults(self, data: Data, observed: Mapping[str, np.ndarray]) -> Self:
        process = super().with_defaults(data, observed)
        if not self.season or process.cycle is not None:
            return process
        row = data.calendar.mean_step or 1.0
        first = per_site.grouped(data.t, data).min(per_site.GROUP)
        return replaced(process, cycle=(first + np.zeros(()), row * self.season))

    def _noise_prior(self, size: Size) -> nd.Distribution:
        return priors.noise(size, 0.7 * size.roughness, 2.0, 0.4)

    def _with_growth_priors(self, size: Size, offsets: Offsets) -> Self:
        process = filled(
            self,
            rho=param(priors.correlation(0.5)),
            sigma_slope=param(priors.noise(size, 0.11 * size.roughness**0.5, 1.5, 0.012)),
            damping=param(nd.TruncatedNormal(0.5, 0.25, low=0.0, high=1.0)),
        )
        if not self.season:
            return process
        # A sine whose period is two rows is 0 at every row.
        count = min(2 * _HARMONICS, 2 * math.floor(self.season / 2), math.ceil(self.season) - 1)
        scales = per_site.for_vector(size.log_spread) / (1 + np.arange(count) // 2)
        return filled(
            process,
            seasonal=param(nd.Normal(np.zeros(count), scales)),
            seasonal_noise=param(nd.Normal(0.0, size.if_sparse(0.4 / size.log_spread, 0.1))),
        )
