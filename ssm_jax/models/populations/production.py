"""Surplus production: a fished stock, known through its catches and indices of its biomass."""

from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
from jaxtyping import Array, ArrayLike, PyTree

from ssm_jax.core import laws
from ssm_jax.core.data import Data
from ssm_jax.core.modules import Process, Scalar
from ssm_jax.core.parameters import param
from ssm_jax.core.row import Row
from ssm_jax.core.sites import per_site
from ssm_jax.core.validation import first_index
from ssm_jax.errors import DataError, ModelError
from ssm_jax.models import defaults
from ssm_jax.models.defaults import filled, parameter
from ssm_jax.models.observations import LogNormal
from ssm_jax.models.populations import multiplicative
from ssm_jax.numerics.compile import is_traced

# The share of K that is left when a catch would take the whole stock.
_FLOOR = 1e-3
# Within this of Fox's shape, a ratio that tends to 0 / 0 is taken from its series.
_NEAR_FOX = 1e-3


def _box_cox(log_x: ArrayLike, power: ArrayLike) -> Array:
    """`(x^power - 1) / power`, which is `log x` at a power of 0."""
    near, z = jnp.abs(power) < _NEAR_FOX, jnp.multiply(power, log_x)
    return jnp.where(near, log_x * (1 + z / 2 + z**2 / 6), jnp.expm1(z) / jnp.where(near, 1, power))


def _log_best_share(shape: ArrayLike) -> Array:
    """`log(B_MSY / K) = -log(shape) / (shape - 1)`."""
    excess = jnp.subtract(shape, 1.0)
    near = jnp.abs(excess) < _NEAR_FOX
    series = 1 - excess / 2 + excess**2 / 3
    return -jnp.where(near, series, jnp.log1p(excess) / jnp.where(near, 1, excess))


def _relative_biomass(x: PyTree) -> Array:
    return x["abundance"] * jnp.exp(-x["log_B_MSY"])


class SurplusProduction(Process):
    """A fished stock, whose biomass is `B = K P` in the units of the catches:

        P' = P + r P (1 - P^(shape - 1)) / (shape - 1) - catch / K,    all of row t - 1
        log P[t] ~ Normal(log max(P', 0.001), sigma),    log P[1] ~ Normal(log depletion, sigma)

    This is the model of Pella & Tomlinson (1969) in the state-space form of Meyer & Millar (1999).
    A row's biomass is that before its catch, so a catch first shows one row later. Forecasts
    report `"B_over_BMSY"` and `"biomass"`, and observations see `B`. What is carried from row to
    row is `B / B_MSY`, so an action that changes `K` changes the biomass in proportion.

    By default `r ~ LogNormal(log 0.3, 0.6)`, `K ~ LogNormal(log(8 x the largest catch), 1)` and
    `sigma ~ LogNormal(log 0.07, 0.5)`. Indices seldom tell `r` from `K`, so give `r` a prior from
    the species' life history if there is one.

    Args:
        catch: The column of catches. None may be blank.
        shape: 2 is Schaefer's model, where `B_MSY = K / 2`, and 1 is Fox's, where it is `K / e`.
        depletion: `B / K` at row 1. The default, 1, suits catches that begin with the fishery.
    """

    catch: str = eqx.field(static=True)
    r: Scalar = parameter(kw_only=True)
    K: Scalar = parameter(kw_only=True)
    sigma: Scalar = parameter(kw_only=True)
    shape: Scalar = parameter(2.0, kw_only=True)
    depletion: Scalar = parameter(1.0, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.catch, str):
            raise ModelError(f"catch takes the name of a column, not {self.catch!r}.")
        for name in ("r", "K", "shape", "depletion"):
            if isinstance(value := getattr(self, name), np.ndarray) and not (value > 0).all():
                raise ModelError(f"{name} must be above 0, not {value}.")

    def reference_points(self) -> dict[str, Array]:
        """`MSY`, the largest steady catch, with the biomass `B_MSY` and rate `F_MSY` that give it.

        They are those of the model without noise. For their posterior, use
        `fit.derive(lambda model: model.process.reference_points())`.
        """
        biomass, rate = self.K * jnp.exp(_log_best_share(self.shape)), self.r / self.shape
        return {"MSY": rate * biomass, "B_MSY": biomass, "F_MSY": jnp.asarray(rate)}

    def status(self, x: PyTree) -> dict[str, Array]:
        """`B_over_BMSY` and `F_over_FMSY` of a state, where `F` is the row's catch over `B`.

        Pass it as the `quantity` of `Fit.state_summary`, a forecast or a comparison of actions.
        """
        relative = _relative_biomass(x)
        return {"B_over_BMSY": relative, "F_over_FMSY": x["catch_over_MSY"] / relative}

    def quantity(self, x: PyTree) -> dict[str, Array]:
        return {"B_over_BMSY": _relative_biomass(x), "biomass": x["abundance"]}

    def initial(self, u: Row) -> laws.Law:
        return self._about(self.depletion, u)

    def step(self, x: PyTree, u: Row) -> laws.Law:
        log_p = jnp.log(x["abundance"]) - x["log_B_MSY"] + _log_best_share(self.shape)
        grown = jnp.exp(log_p) * (1 - self.r * _box_cox(log_p, self.shape - 1))
        return self._about(jnp.maximum(grown - u.previous(self.catch) / self.K, _FLOOR), u)

    def _about(self, share: ArrayLike, u: Row) -> laws.Law:
        # A quantity sees only the state, so the state carries what it is measured against.
        points = self.reference_points()
        return {
            "abundance": multiplicative.LogNormal(self.K * share, self.sigma),
            "log_B_MSY": jnp.log(points["B_MSY"]),
            "catch_over_MSY": u[self.catch] / points["MSY"],
        }

    @per_site.broadcasts
    def with_defaults(self, data: Data, observed: Mapping[str, np.ndarray]) -> Self:
        catches = per_site.grouped(data[self.catch], data)
        if not is_traced(catches):
            self._check_catches(data)
        largest = (jnp if is_traced(catches) else np).nanmax(catches, per_site.GROUP)
        return filled(
            self,
            r=param(nd.LogNormal(np.log(0.3), 0.6)),
            sigma=param(nd.LogNormal(np.log(0.07), 0.5)),
            shape=2.0,
            depletion=1.0,
            **({"K": param(nd.LogNormal(jnp.log(8 * largest), 1.0))} if self.K is None else {}),
        )

    def _check_catches(self, data: Data) -> None:
        catches = np.asarray(data[self.catch])
        if (negative := catches < 0).any():
            index = first_index(negative)
            raise DataError(
                f"The catch {self.catch!r} is {catches[index]:.10g} at {data.where(index)}, but it "
                "cannot be negative.",
                column=self.catch,
                value=catches[index],
                **data.facts_at(index),
            )
        if self.K is None and not per_site.agreed(
            per_site.grouped(catches > 0, data).any(per_site.GROUP)
        ):
            raise DataError(
                f"No catch in {self.catch!r} is above 0, and it is catches that give a stock its "
                "scale. For a population that is not fished, use Ricker or Gompertz.",
                column=self.catch,
            )


class StockIndex(LogNormal):
    """An index of a `SurplusProduction` stock, in any units, such as a catch rate:

        log y ~ Normal(log(level B / B_MSY), sigma_obs)

    So its catchability is `level / B_MSY`. By default `level` is lognormal about the index's
    geometric mean with sd 4, and `sigma_obs ~ LogNormal(log 0.2, 0.75)`. For a prior on the
    catchability itself, use `LogNormal(catchability=...)`.

    Args:
        cv_column: The column of each row's known standard error of `log y`, or its CV. Published
            errors leave out changes in catchability, so their variance adds to that of
            `sigma_obs`, which is still estimated unless it is given as 0.
        sd_column: The same, for standard errors in the units of `y`.
    """

    level: Scalar = parameter(kw_only=True)
    cv_column: str | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.of is not None or self.catchability is not None:
            raise ModelError("StockIndex takes level=. For of= or catchability=, use LogNormal.")
        if self.cv_column and self.sd_column:
            raise ModelError("Give cv_column or sd_column, but not both.")

    def abundance(self, x: PyTree) -> Array:
        if not isinstance(x, Mapping) or "log_B_MSY" not in x:
            raise ModelError(
                "StockIndex observes a SurplusProduction process. For an index of any other, use "
                "LogNormal(catchability=...)."
            )
        return self.level * _relative_biomass(x)

    def observe(self, x: PyTree, u: Row) -> nd.Distribution:
        if self.cv_column is None:
            return super().observe(x, u)
        spread = jnp.hypot(u[self.cv_column], self.sigma_obs)
        return multiplicative.LogNormal(self.abundance(x), spread)

    @per_site.broadcasts
    def with_defaults(self, data: Data, observed: np.ndarray) -> Self:
        index: Any = filled(self, sigma_obs=param(nd.LogNormal(np.log(0.2), 0.75)))
        index._check_known_error(data, observed, self.cv_column or self.sd_column)
        if self.level is not None:
            return index
        if (size := defaults.size_of([observed], data)) is None:
            raise ModelError(
                "StockIndex takes its level from the observed values, and one stream has none. "
                "Leave it out, or give level= a number or an ssm.param."
            )
        # Each index's prior also pulls B towards B_MSY, and with many the pulls add up.
        return filled(index, level=param(nd.LogNormal(size.log_mean, 4.0)))
