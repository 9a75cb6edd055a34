"""The process and the observation of `models.automatic`: unobserved components on a Box-Cox scale.

Every sd is a multiple of the series' own `sigma`. So one value of the other parameters gives every
series the same Kalman gains, which is what makes a table of thousands quick to fit.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
import pandas as pd
from jaxtyping import Array, Float, PyTree

from ssm_jax.core import laws
from ssm_jax.core.data import Data
from ssm_jax.core.modules import Observation, Process, Scalar
from ssm_jax.core.parameters import param
from ssm_jax.core.row import Row
from ssm_jax.core.sites import per_site
from ssm_jax.dist.box_cox import BoxCoxNormal
from ssm_jax.errors import DataError
from ssm_jax.models.defaults import filled, replaced
from ssm_jax.models.time_series import series_scale
from ssm_jax.models.time_series.components import rotated

_LONGEST_SEASON = 53


class Season(NamedTuple):
    """A period in rows, and the multiples of its frequency that it is made of."""

    period: float
    harmonics: tuple[int, ...]


class BoxCoxError(Observation):
    """`g(y) = signal + sigma noise e`, to which a share `outliers` add `sigma outlier_size e'`."""

    periods: tuple[float, ...] = eqx.field(static=True)
    is_count: bool = eqx.field(static=True)
    noise: Scalar = None
    outliers: Scalar = None
    outlier_size: Scalar = None
    sigma: Scalar = None
    scale: Any = None

    def observe(self, x: PyTree, u: Row) -> nd.Distribution:
        scales = self.sigma * self.noise, self.sigma * jnp.hypot(self.noise, self.outlier_size)
        return BoxCoxNormal(self.scale.transform, signal(x), *scales, self.outliers, self.is_count)

    @per_site.broadcasts
    def with_defaults(self, data: Data, observed: np.ndarray) -> Self:
        if self.scale is not None:
            return self
        power = param(nd.Uniform(0.0, 1.0), name="power")
        scale = series_scale.of(per_site.grouped(observed, data), self.periods, power)
        precision = nd.Gamma(scale.shape, scale.rate)
        priors = {
            "noise": nd.LogNormal(-0.7, 0.7),
            "outliers": nd.LogUniform(0.003, 0.1),
            "outlier_size": nd.LogUniform(0.5, 15.0),
            "sigma": nd.TransformedDistribution(precision, nd.transforms.PowerTransform(-0.5)),
        }
        return _with_priors(self, priors, scale=scale)


def _with_priors(module: Any, priors: dict[str, nd.Distribution], **fields: Any) -> Any:
    return filled(module, **{n: param(prior, name=n) for n, prior in priors.items()}, **fields)


def signal(x: PyTree) -> Float[Array, ""]:
    """The sum of a state's components, on the Box-Cox scale."""
    return x["level"] + x["swing"] + jnp.sum(x.get("season", 0.0)) + x.get("regression", 0.0)


class UnobservedComponents(Process):
    """See `models.automatic`. The seasons' parameters have an element for each season."""

    forecasts_observations: ClassVar[bool] = True

    seasons: tuple[Season, ...] = eqx.field(static=True)
    drivers: tuple[str, ...] = eqx.field(static=True)
    holidays: tuple[tuple[str, tuple[str, ...]], ...] = eqx.field(static=True)
    start: Scalar = None
    level: Scalar = None
    drift: Scalar = None
    slope: Scalar = None
    damping: Scalar = None
    swing: Scalar = None
    memory: Scalar = None
    season: Scalar = None
    smoothness: Scalar = None
    wander: Scalar = None
    effect: Scalar = None
    # These two are the observation's.
    sigma: Scalar = None
    scale: Any = None
    # The range of each driver, and the start of each holiday in the table's numeric time.
    ranges: dict[str, Any] | None = None
    days: dict[str, Any] | None = None

    @property
    def angles(self) -> Float[np.ndarray, " waves"]:
        """How far each harmonic turns in a row."""
        return np.array([2 * np.pi * k / s.period for s in self.seasons for k in s.harmonics])

    @property
    def regressor_names(self) -> tuple[str, ...]:
        return (*self.drivers, *dict(self.holidays))

    @property
    def decays(self) -> dict[str, Array]:
        """The coefficient of each AR(1) component."""
        return {"slope": self.damping, "swing": jnp.exp(-1 / self.memory)}

    def regressors(self, u: Row, is_previous: bool = False) -> Float[Array, " regressors"]:
        """The drivers over their ranges, and 1 for each holiday that overlaps the row."""
        assert self.ranges is not None and self.days is not None
        read, t = (u.previous, u.t - u.dt) if is_previous else (u.__getitem__, u.t)
        found = [read(name) / self.ranges[name] for name in self.drivers]
        for name, _ in self.holidays:
            days, slack = self.days[name], jnp.minimum(u.dt, 1) / 4
            found.append(jnp.any((days < t + u.dt - slack) & (days + 1 > t + slack)))
        return jnp.asarray(found, float)

    def sds(self) -> tuple[dict[str, Array], dict[str, Array]]:
        """Those of each random component at the first row, and of its steps, over `sigma`."""
        first = {"level": self.start, "drift": self.drift, "slope": self.slope, "swing": self.swing}
        steps = {"level": self.level, "slope": self.slope * jnp.sqrt(1 - self.damping**2)}
        steps["swing"] = self.swing * jnp.sqrt(-jnp.expm1(-2 / self.memory))
        if self.seasons:
            sizes, changes = [], []
            for n, (period, harmonics) in enumerate(self.seasons):
                shares = np.array(harmonics, float) ** -self.smoothness[n]
                sizes.append(self.season[n] * jnp.sqrt(shares / shares.sum()))
                changes.append(sizes[-1] * self.wander[n] / np.sqrt(period))
            first |= dict.fromkeys(("season", "season_partner"), jnp.concatenate(sizes))
            steps |= dict.fromkeys(("season", "season_partner"), jnp.concatenate(changes))
            first["level"] = jnp.sqrt(self.start**2 + jnp.sum(self.season**2))
        if self.regressor_names:
            first["effect"] = jnp.full(len(self.regressor_names), self.effect)
        return first, steps

    def initial(self, u: Row) -> laws.Law:
        centres = {"level": self.scale.first_level()}
        law = {name: self._normal(centres.get(name, 0.0), sd) for name, sd in self.sds()[0].items()}
        return law | {"regression": jnp.zeros(())} if self.regressor_names else law

    def step(self, x: PyTree, u: Row) -> laws.Law:
        means = dict(x, level=x["level"] + x["drift"] + x["slope"])
        means |= {name: decay * x[name] for name, decay in self.decays.items()}
        if self.seasons:
            turn = np.cos(self.angles), np.sin(self.angles)
            means["season"], means["season_partner"] = rotated(
                x["season"], x["season_partner"], *turn
            )
        if self.regressor_names:
            # In differences, so that the initial state needs no product of two unknowns.
            change = self.regressors(u) - self.regressors(u, is_previous=True)
            means["regression"] = x["regression"] + jnp.sum(x["effect"] * change)
        return means | {name: self._normal(means[name], sd) for name, sd in self.sds()[1].items()}

    def _normal(self, mean: Any, sd: Any) -> nd.Distribution:
        return nd.Normal(mean, self.sigma * sd, validate_args=False)

    def quantity(self, x: PyTree) -> Array:
        return self.scale.transform.inverse(signal(x))

    def joined_to(self, observations: dict[str, Observation]) -> tuple[Self, dict]:
        if self.scale is not None:
            return self, observations
        (error,) = (each for each in observations.values() if isinstance(each, BoxCoxError))
        return replaced(self, scale=error.scale, sigma=error.sigma), observations

    @per_site.broadcasts
    def with_defaults(self, data: Data, observed: Mapping[str, np.ndarray]) -> Self:
        if self.ranges is not None:
            return self
        if self.holidays and data.calendar.origin is None:
            raise DataError(
                f"Holidays need dates, and {data.time!r} holds numbers.", column=data.time
            )
        ranges = {n: series_scale.range_of(per_site.grouped(data[n], data)) for n in self.drivers}
        zone = data.calendar.zone
        days = {
            name: data.calendar.numbers(
                pd.DatetimeIndex(dates).tz_localize(zone, True, "shift_forward")
            )
            for name, dates in self.holidays
        }
        return _with_priors(self, self._priors(), ranges=ranges, days=days)

    def _priors(self) -> dict[str, nd.Distribution]:
        """A sparse series has little trend, and swings slowly about its mean."""

        def either(usual: float, sparse: float) -> np.ndarray:
            return np.where(self.scale.is_sparse, sparse, usual)

        def of_seasons(values: Any) -> np.ndarray:
            return np.asarray(values)[..., None].repeat(len(self.seasons), axis=-1)

        # Trends are judged over a season, so that they mean the same in monthly and yearly rows.
        rows = min(max((season.period for season in self.seasons), default=1), _LONGEST_SEASON)
        priors = {
            "start": nd.LogNormal(either(1.1, -1.3), either(0.3, 1.0)),
            "level": nd.LogNormal(either(-1.0, -2.9), 1.2),
            "drift": nd.LogNormal(either(-1.0, -3.0) - np.log(rows), 1.2),
            "slope": nd.LogNormal(either(-2.0, -3.8) - np.log(rows) / 2, 1.2),
            "damping": nd.Uniform(0.2 ** (rows**-0.5), 0.85 ** (rows**-0.5)),
            "swing": nd.LogNormal(either(-1.0, -0.5), either(1.0, 0.5)),
            "memory": nd.LogUniform(either(0.3, 8.0), either(20.0, 50.0)),
        }
        if self.seasons:
            priors["season"] = nd.LogNormal(of_seasons(either(-0.3, -2.0)), of_seasons(1.4))
            priors["smoothness"] = nd.Uniform(of_seasons(0.0), of_seasons(3.0))
            priors["wander"] = nd.LogNormal(of_seasons(-2.5), of_seasons(1.0))
        return priors | ({"effect": nd.LogNormal(1.2, 0.8)} if self.regressor_names else {})
