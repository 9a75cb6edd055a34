"""`Structural` is a structural time series: a level, with a slope, season, cycle and regressors."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, Self, get_args

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
from jaxtyping import Array, PyTree

from ssm_jax import dist
from ssm_jax.core import laws
from ssm_jax.core.data import Data
from ssm_jax.core.modules import Observation, Process, Scalar
from ssm_jax.core.parameters import param
from ssm_jax.core.row import Row
from ssm_jax.core.sites import per_site
from ssm_jax.errors import ModelError, require_count, suggest
from ssm_jax.models.defaults import as_field, filled, named, replaced, size_of
from ssm_jax.models.observations import Normal, OfAbundance, StudentT
from ssm_jax.models.time_series import components
from ssm_jax.models.time_series.components import Link, Signal
from ssm_jax.numerics.compile import is_traced

_HARMONICS = 3
_SPARSE_SDS = {"level": 0.08, "slope": 0.002, "season": 0.03, "cycle": 0.15}


class Structural(Process):
    """A structural time series (Harvey 1989; Durbin & Koopman 2012, ch. 3), under any observation.

        link(z[t]) = level[t] + season[t] + cycle[t] + regression[t]
        level[t] = level[t-1] + slope[t-1] + Normal(0, sigma_level)
        slope[t] = slope[t-1] + Normal(0, sigma_slope)
        season[t] = -(season[t-1] + ... + season[t-period+1]) + Normal(0, sigma_season)
        regression[t] = sum_k effect_k (x_k[t] - x_k[1])

    The cycle is a pair that turns by `2 pi / period`, shrinks by `damping`, and takes the noise
    `sigma_cycle`. It starts from its stationary law, and every other part starts diffuse. The state
    is a dict of those parts that the model has. Forecasts report `z`, and ready-made observations
    observe it. In one of your own it is `Structural.signal(x)`, before the link is undone.

    Each parameter takes a number, an `ssm.param`, or `None` for its default prior. An sd of 0 fixes
    its part. With `d` the root mean square change of the first stream from one value to the next,
    on the link's scale, each sd is `HalfNormal(d)` by default, but the slope's is
    `HalfNormal(d / 10)`. `damping` is `Beta(4, 1.5)`, and `period` log-uniform from 2 rows to
    half the table. Zeros bound a log from one side only, so sparse counts get narrower priors and
    a proper start.

    Args:
        slope: Whether the level has a slope.
        season: The period in rows, such as 4, 12 or 52.18. By default none.
        harmonics: Make the season a sum of this many waves, each an undamped cycle with the noise
            `sigma_season`. That keeps a long season's state small. A period that is not whole
            has three by default.
        cycle: Whether there is a cycle. Giving `period`, in rows, implies it.
        drivers: The columns `x_k`. The coefficient of column `NAME` is the state's diffuse part
            `"effect_NAME"`, or a parameter if you give the keyword `effect_NAME`.
        link: `"identity"`, `"log"` or `"logit"`. By default `"log"` if a ready-made observation
            needs a positive `z`, as `Poisson` does, and otherwise the data's own scale.
        initial: Numbers or distributions for the start, by part of the state, or one for all.
            Only a start with nothing diffuse can be simulated.
    """

    sigma_level: Scalar = None
    sigma_slope: Scalar = None
    sigma_season: Scalar = None
    sigma_cycle: Scalar = None
    period: Scalar = None
    damping: Scalar = None
    effect: dict[str, Scalar] = eqx.field(default_factory=dict)
    start: dict[str, Any] = eqx.field(default_factory=dict)
    # A rough location and scale for each diffuse part, from the data.
    guesses: dict[str, tuple[Any, Any]] | None = None
    # Sparse counts get a normal start, not a diffuse one. Its sd is this times the guessed scale.
    start_width: Any = eqx.field(default=None, metadata={"when_absent": 30.0})
    slope: bool = eqx.field(static=True, default=False)
    season: float | None = eqx.field(static=True, default=None)
    harmonics: int | None = eqx.field(static=True, default=None)
    cycle: bool = eqx.field(static=True, default=False)
    link: Link | None = eqx.field(static=True, default=None)
    # The sds that are 0, whose parts take no noise.
    zero_sds: tuple[str, ...] = eqx.field(static=True, default=())

    def __init__(
        self,
        *,
        slope: bool = False,
        season: float | None = None,
        harmonics: int | None = None,
        cycle: bool = False,
        drivers: Sequence[str] = (),
        link: Link | None = None,
        initial: Any = None,
        sigma_level: Scalar = None,
        sigma_slope: Scalar = None,
        sigma_season: Scalar = None,
        sigma_cycle: Scalar = None,
        period: Scalar = None,
        damping: Scalar = None,
        **effects: Scalar,
    ) -> None:
        for name, flag, instead in [("slope", slope, "sigma_slope"), ("cycle", cycle, "period")]:
            if not isinstance(flag, bool | np.bool_):
                raise ModelError(f"{name} is True or False, not {flag!r}. Did you mean {instead}=?")
        if link not in (None, *get_args(Link)):
            raise ModelError(f"link={link!r} is unknown. {suggest(str(link), get_args(Link))}")
        self.slope, self.cycle, self.link = bool(slope), bool(cycle) or period is not None, link
        self.season, self.harmonics = _season(season, harmonics)
        given = {
            "sigma_level": (sigma_level, True, ""),
            "sigma_slope": (sigma_slope, self.slope, "slope=True"),
            "sigma_season": (sigma_season, self.season, "season="),
            "sigma_cycle": (sigma_cycle, self.cycle, "cycle=True"),
            "period": (period, self.cycle, ""),
            "damping": (damping, self.cycle, "cycle=True"),
        }
        for name, (value, is_used, needs) in given.items():
            if value is not None and not is_used:
                raise ModelError(f"{name} goes with {needs}.")
            _require_in_range(name, value)
            setattr(self, name, as_field(name, value))
        self.zero_sds = tuple(
            n for n, (x, *_) in given.items() if isinstance(x, int | float) and not x
        )
        drivers = [drivers] if isinstance(drivers, str) else list(drivers)
        known = [f"effect_{name}" for name in drivers]
        for name in effects.keys() - known:
            choices = [*given, *known, "slope", "season", "cycle", "drivers", "link", "initial"]
            raise ModelError(f"Structural takes no {name!r}. {suggest(name, choices)}")
        self.effect = {
            driver: named(as_field(name, effects.get(name)), name)
            for driver, name in zip(drivers, known, strict=True)
        }
        parts = self._shapes()
        if not isinstance(initial, Mapping):
            initial = {} if initial is None else dict.fromkeys(parts, initial)
        for name in initial.keys() - parts.keys():
            raise ModelError(f"The state has no part {name!r} to start. {suggest(name, parts)}")
        self.start = {
            name: x if isinstance(x, nd.Distribution) else as_field("initial", x)
            for name, x in initial.items()
        }
        self.guesses = None

    @staticmethod
    def signal(x: PyTree) -> Array:
        """`level + season + cycle + regression` of one state, on the link's scale."""
        return Signal("identity")(x)

    def quantity(self, x: PyTree) -> Array:
        return Signal(self.link or "identity")(x)

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        """The parts of the state that have a start of their own."""
        shapes: dict[str, tuple[int, ...]] = {"level": ()}
        if self.slope:
            shapes["slope"] = ()
        if self.season and self.harmonics:
            partners = self.harmonics - (2 * self.harmonics == self.season)
            shapes |= {"season": (self.harmonics,), "season_partner": (partners,)}
        elif self.season:
            shapes |= {"season": (), "season_lags": (int(self.season) - 2,)}
        if self.cycle:
            shapes |= {"cycle": (), "cycle_partner": ()}
        shapes |= {f"effect_{name}": () for name, own in self.effect.items() if own is None}
        return {name: shape for name, shape in shapes.items() if shape != (0,)}

    def initial(self, u: Row) -> laws.Law:
        def start(name: str, shape: tuple[int, ...]) -> Any:
            if name in self.start:
                law = self.start[name]
            elif name.startswith("cycle"):
                law = self._noisy(0.0, "sigma_cycle", 1 / jnp.sqrt(1 - self.damping**2))
            elif self.start_width is not None:
                centre, spread = (self.guesses or {})[name]
                law = nd.Normal(centre, self.start_width * spread, validate_args=False)
            else:
                law = dist.Diffuse(*(self.guesses or {}).get(name, ()))
            is_random = isinstance(law, nd.Distribution)
            return law.expand(shape) if is_random else jnp.broadcast_to(law, shape).astype(float)

        law = {name: start(name, shape) for name, shape in self._shapes().items()}
        return law | {"regression": jnp.zeros(())} if self.effect else law

    def step(self, x: PyTree, u: Row) -> laws.Law:
        law = dict(x, level=self._noisy(x["level"] + x.get("slope", 0.0), "sigma_level"))
        if self.slope:
            law["slope"] = self._noisy(x["slope"], "sigma_slope")
        if self.season and self.harmonics:
            partners = x.get("season_partner", jnp.zeros(0))
            waves = components.harmonic_step(x["season"], partners, self.season)
            for name, centre in zip(("season", "season_partner"), waves, strict=True):
                law[name] = self._noisy(centre, "sigma_season")
        elif self.season:
            recent = jnp.append(x["season"], x.get("season_lags", jnp.zeros(0)))
            law["season"] = self._noisy(-jnp.sum(recent), "sigma_season")
            law["season_lags"] = recent[:-1]
        if self.cycle:
            angle = 2 * jnp.pi / self.period
            pair = components.rotated(
                x["cycle"], x["cycle_partner"], jnp.cos(angle), jnp.sin(angle)
            )
            for name, centre in zip(("cycle", "cycle_partner"), pair, strict=True):
                law[name] = self._noisy(self.damping * centre, "sigma_cycle")
        for name, own in self.effect.items():
            # In differences, so that the initial state needs no product of two unknowns.
            effect = x[f"effect_{name}"] if own is None else own
            law["regression"] = law["regression"] + effect * (u[name] - u.previous(name))
        return {name: law[name] for name in x}

    def _noisy(self, centre: Any, sd: str, times: Any = 1.0) -> Any:
        if sd in self.zero_sds:
            return centre
        return nd.Normal(centre, times * getattr(self, sd), validate_args=False)

    def joined_to(self, observations: dict[str, Observation]) -> tuple[Self, dict]:
        """Choose the link, and point the ready-made observations at `z`."""
        of_default = {
            stream: each
            for stream, each in observations.items()
            if isinstance(each, OfAbundance) and each.of is None
        }
        positive = any(not isinstance(each, Normal | StudentT) for each in of_default.values())
        link: Link = self.link or ("log" if positive else "identity")
        of_signal = {stream: replaced(each, of=Signal(link)) for stream, each in of_default.items()}
        return self if self.link else replaced(self, link=link), observations | of_signal

    @per_site.broadcasts
    def with_defaults(self, data: Data, observed: Mapping[str, np.ndarray]) -> Self:
        if self.guesses is not None:
            return self
        sds = ["level"] + [name for name in ("slope", "season", "cycle") if getattr(self, name)]
        unset = [name for name in sds if getattr(self, f"sigma_{name}") is None]
        sizes = _sizes(observed, data, self.link or "identity")
        if sizes is None and unset:
            raise ModelError(
                "Structural scales its default priors by the observed values, and there are none. "
                f"Give sigma_{unset[0]} a number or an ssm.param."
            )
        first, spread, change = sizes or (0.0, 1.0, 1.0)
        size = size_of(observed.values(), data) if self.link == "log" else None
        scales = {name: change / (10 if name == "slope" else 1) for name in unset}
        width = None
        if size and not is_traced(size) and per_site.agreed(size.sparsity > 0):
            scales = {name: size.if_sparse(x, _SPARSE_SDS[name]) for name, x in scales.items()}
            width = np.full(np.shape(change), 2.0)
        priors = {f"sigma_{name}": nd.HalfNormal(scale) for name, scale in scales.items()}
        if self.cycle:
            longest = np.maximum(per_site.num_rows(data) / 2, 4.0)
            priors |= {"damping": nd.Beta(4.0, 1.5), "period": nd.LogUniform(2.0, longest)}
        process = filled(self, **{name: param(prior) for name, prior in priors.items()})
        shapes, guesses = self._shapes(), {"level": (first, spread)}
        seasonal = [name for name in shapes if name.startswith("season")]
        count = sum(math.prod(shapes[name]) for name in seasonal)
        guesses |= {name: (0.0, change / math.sqrt(count)) for name in seasonal}
        guesses["slope"] = 0.0, spread / per_site.num_rows(data)
        for name in self.effect:
            guesses[f"effect_{name}"] = 0.0, spread / _range_of(per_site.grouped(data[name], data))
        guesses = {name: guesses[name] for name in shapes if name in guesses}
        return replaced(process, guesses=guesses, start_width=width)


def _season(season: Any, harmonics: Any) -> tuple[float | None, int | None]:
    if season is None:
        if harmonics is not None:
            raise ModelError("harmonics goes with season=.")
        return None, None
    if not (isinstance(season, numbers.Real) and 2 <= float(season) < np.inf):
        raise ModelError(f"season is a period of at least 2 rows, not {season!r}.")
    period = float(season)
    if harmonics is None:
        return period, min(_HARMONICS, int(period // 2)) if period % 1 else None
    require_count("harmonics", harmonics)
    if harmonics > period / 2:
        raise ModelError(
            f"A season of {period:g} rows holds at most {int(period // 2)} harmonics, "
            f"not {harmonics}."
        )
    return period, int(harmonics)


def _require_in_range(name: str, value: Any) -> None:
    ranges = {"period": (2, np.inf, "at least 2 rows"), "damping": (0, 1, "from 0 to under 1")}
    low, high, words = ranges.get(name, (0, np.inf, "at least 0"))
    if isinstance(value, int | float) and not low <= value < high:
        raise ModelError(f"{name} must be {words}, not {value}.")


def _range_of(column: Any) -> Any:
    xp = jnp if is_traced(column) else np
    seen = xp.isfinite(column)
    highest = xp.where(seen, column, -np.inf).max(per_site.GROUP)
    width = highest - xp.where(seen, column, np.inf).min(per_site.GROUP)
    return xp.where(width > 0, width, 1.0)


def _sizes(observed: Mapping[str, Any], data: Data, link: Link) -> tuple[Any, Any, Any] | None:
    """The first value, the sd and the typical change of the first stream that has values."""
    for values in observed.values():
        xp: Any = jnp if is_traced(values) else np
        y = per_site.grouped(values, data)
        if xp is np and per_site.agreed(np.isnan(y).all(per_site.GROUP)):
            continue
        # A series for each site and column, with its missing values moved to the end.
        y = components.on_link_scale(link, y, xp).reshape(*y.shape[:-1], len(data), -1)
        y = xp.take_along_axis(y, xp.argsort(xp.isnan(y), axis=-2, stable=True), axis=-2)
        first = xp.nanmean(y[..., 0, :], per_site.GROUP)
        spread = xp.nanstd(per_site.grouped(y, data), per_site.GROUP)
        spread = xp.where(spread > 0, spread, xp.where(first == 0, 1.0, xp.abs(first) / 10))
        squares = per_site.grouped(xp.diff(y, axis=-2) ** 2, data)
        count = xp.maximum(xp.isfinite(squares).sum(per_site.GROUP), 1)
        change = xp.sqrt(xp.nansum(squares, per_site.GROUP) / count)
        return first, spread, xp.where(change > 0, change, spread)
    return None
