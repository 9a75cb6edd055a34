"""What the models of one population share: drivers, removals, lags, noise and the start."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
from jaxtyping import Array, PyTree

from ssm_jax import dist
from ssm_jax.core import laws
from ssm_jax.core.data import Data
from ssm_jax.core.modules import Process, Scalar
from ssm_jax.core.parameters import is_param, param
from ssm_jax.core.row import Row
from ssm_jax.core.sites import per_site
from ssm_jax.errors import DataError, DataWarning, Message, ModelError, Option, suggest, warn
from ssm_jax.models import defaults, gaps
from ssm_jax.models.defaults import Size, as_field, filled, named, replaced
from ssm_jax.models.populations import multiplicative, priors
from ssm_jax.numerics import trees
from ssm_jax.numerics.compile import is_traced


class Offsets(NamedTuple):
    """What drivers that are not centred add on average, as slopes and the values they multiply.

    `trend` is the scale of a plausible steady growth rate, which must make up for any removals.
    """

    to_rate: dict[str, tuple[Scalar, Any]]
    to_density_slope: dict[str, tuple[Scalar, Any]]
    trend: Any


class Population(Process):
    """One population, whose abundance `z` grows by a rule `g` that a subclass gives:

        n = max(z[t-1] - removals[t], floor)
        log z[t] = log n + g(n) + sum_k effect_k x_k[t] + sigma e[t],    e[t] ~ N(0, 1)

    The state is `z`; with a second lag or autocorrelated errors, a dict with `z` as `"abundance"`.
    Each parameter's keyword takes a number, an `ssm.param`, or `None` for a default prior that is
    scaled by the model's first stream.

    Args:
        drivers: Columns `x_k`. The coefficient of column `NAME` is the keyword `effect_NAME`.
        interactions: Those drivers whose effect changes with density. Each adds the term
            `interaction_NAME * x * n` (`log n` in `Gompertz`).
        standardise: Centre and scale the drivers by the mean and sd of the data first fitted.
            Future values are given in the column's own units either way.
        impute: Estimate a driver where it is blank, as the parameter `NAME_gaps`, in order of time.
            Its prior is an AR(1) matched to the driver, given the values on either side.
        removals: The column of known removals. A row's are taken before the growth that leads to
            it; blank is none.
        removal_weight: What one removal takes from `z`, if the counts see only a part of the
            population or are in other units. By default 1.
        floor: What is left when removals exceed the population. At 0 it dies out, for good.
        initial: The abundance at row 1: a number, a distribution, an `ssm.param`, or a function
            of the row that returns a number or a distribution. By default lognormal about the
            first count, with sd 1 on the log scale, and rows before that count change nothing.
        sigma: The size of the environmental noise; 0 for none.
        noise: Whether the expected abundance is the lognormal's `"median"` or its `"mean"`.
            `"moments"` matches the mean and takes `sigma` as an sd in the units of abundance.
        demographic: Draw `z[t]` as a Poisson count about the value above.
        autocorrelated: Let the errors follow `sigma e[t] + rho * (the error one row earlier)`,
            from their stationary law. Giving `rho` implies it.
        year_effect: Add to the growth of all sites one `Normal(0, sd_year)` effect at each row. By
            default `sd_year ~ HalfNormal(0.5)`. Giving `sd_year` implies it.
    """

    # Every rule's coefficients are here so that summaries list them first; unused ones stay None.
    r: Scalar = None
    K: Scalar = None
    theta: Scalar = None
    b: Scalar = None
    b2: Scalar = None
    a: Scalar = None
    interaction: dict[str, Scalar] = eqx.field(default_factory=dict)
    effect: dict[str, Scalar] = eqx.field(default_factory=dict)
    sigma: Scalar = None
    sd_year: Scalar = None
    rho: Scalar = None
    start: Any = None
    floor: Scalar = None
    removal_weight: Scalar = None
    imputed: dict[str, gaps.Gaps] = eqx.field(default_factory=dict)
    # Each driver's centre and spread, once the data have been seen.
    scaling: dict[str, tuple[Any, Any]] | None = None
    # The time of the first count, if the default start must wait for it.
    begins: Any = eqx.field(default=None, metadata={"when_absent": -np.inf})
    removals: str | None = eqx.field(static=True, default=None)
    lags: int = eqx.field(static=True, default=1)
    standardise: bool = eqx.field(static=True, default=False)
    impute: bool = eqx.field(static=True, default=False)
    noise: multiplicative.Matching | None = eqx.field(static=True, default=None)
    demographic: bool = eqx.field(static=True, default=False)
    autocorrelated: bool = eqx.field(static=True, default=False)
    year_effect: bool = eqx.field(static=True, default=False)

    def __init__(
        self,
        *,
        drivers: Sequence[str] = (),
        interactions: Sequence[str] = (),
        standardise: bool = True,
        impute: bool = False,
        removals: str | None = None,
        removal_weight: Scalar = None,
        floor: float = 0.0,
        initial: Any = None,
        sigma: Scalar = None,
        noise: multiplicative.Matching = "median",
        demographic: bool = False,
        autocorrelated: bool = False,
        rho: Scalar = None,
        year_effect: bool = False,
        sd_year: Scalar = None,
        **effects: Scalar,
    ) -> None:
        drivers, interactions = (
            [names] if isinstance(names, str) else list(names) for names in (drivers, interactions)
        )
        if unlisted := [name for name in interactions if name not in drivers]:
            raise ModelError(f"The interaction {unlisted[0]!r} must be among the drivers as well.")
        interactions += [name for name in drivers if f"interaction_{name}" in effects]
        known = [f"effect_{name}" for name in drivers] + [f"interaction_{n}" for n in interactions]
        for name in effects.keys() - known:
            choices = [*self._coefficients(), "sigma", *known, "drivers", "removals", "initial"]
            raise ModelError(f"{type(self).__name__} takes no {name!r}. {suggest(name, choices)}")
        values = {name: named(as_field(name, effects.get(name)), name) for name in known}
        self.effect = {name: values[f"effect_{name}"] for name in drivers}
        self.interaction = {name: values[f"interaction_{name}"] for name in interactions}
        self.sigma, self.rho = as_field("sigma", sigma), as_field("rho", rho)
        self.start, self.floor = named(initial, "initial"), floor if floor or removals else None
        self.removals, self.standardise, self.demographic = removals, standardise, demographic
        self.autocorrelated = autocorrelated or rho is not None
        self.sd_year, self.year_effect = (
            as_field("sd_year", sd_year),
            year_effect or sd_year is not None,
        )
        self.impute, self.imputed = impute, {}
        self.removal_weight = as_field("removal_weight", removal_weight)
        if removal_weight is not None and not removals:
            raise ModelError(Message("removal_weight goes with ", Option("removals"), "."))
        multiplicative.require_matching(noise)
        self.noise = None if isinstance(sigma, int | float) and sigma == 0 else noise
        if self.autocorrelated and (demographic or self.noise != "median"):
            raise ModelError(
                'Autocorrelated errors need sigma above 0, noise="median" and no demographic noise.'
            )
        for name, value in {
            "floor": floor,
            "initial": initial,
            "sigma": sigma,
            "sd_year": sd_year,
        }.items():
            if isinstance(value, int | float) and not value >= 0:
                raise ModelError(f"{name} must be at least 0, not {value}.")
        if isinstance(rho, int | float) and not abs(rho) < 1:
            raise ModelError(f"rho must lie between -1 and 1, not {rho}.")
        if isinstance(initial, str):
            raise ModelError(
                f"initial={initial!r} is not a number, a distribution, an ssm.param or a function "
                'of the row. Only Gompertz takes "stationary".'
            )

    @abc.abstractmethod
    def growth(self, n: Array, previous: Array) -> Array:
        """The log growth rate `g` at abundance `n > 0`, one row after abundance `previous`."""

    @abc.abstractmethod
    def _coefficients(self) -> tuple[str, ...]:
        """The fields that `growth` reads."""

    @abc.abstractmethod
    def _with_growth_priors(self, size: Size, offsets: Offsets) -> Self:
        """Give a prior to each coefficient that has no value."""

    def _density(self, n: Array) -> Array:
        return n

    def _typical_density(self, size: Size) -> tuple[Any, Any]:
        """A typical value of `_density`, and a large change in it."""
        return size.mean, size.mean

    def _start_law(self, u: Row) -> laws.Law:
        is_function = callable(self.start) and not laws.is_random(self.start)
        return self.start(u) if is_function else self.start

    def initial(self, u: Row) -> laws.Law:
        start = self._start_law(u)
        return self._state(start, previous=start, expected=0.0)

    def step(self, x: PyTree, u: Row) -> laws.Law:
        z = self.quantity(x)
        left = self._left(z, u)
        n = jnp.where(left == 0, 1.0, left)
        rate = self._driven(self.growth(n, x["previous"] if self.lags == 2 else n), n, u)
        expected = left * jnp.exp(jnp.where(left == 0, 0.0, rate))
        law = self._once_begun(self._about(expected, x), u)
        if self.begins is not None:
            expected = jnp.where(self._waits(u), 0.0, expected)
        return self._state(law, previous=z, expected=expected)

    def removed(self, x: PyTree, u: Row) -> Array:
        """What the removals of row `u` take from the abundance: no more than is there."""
        z = self.quantity(x)
        return jnp.maximum(z - self._left(z, u), 0.0)

    def _left(self, z: Array, u: Row) -> Array:
        left = z
        if self.removals:
            taken = u[self.removals]
            left = z - (taken if self.removal_weight is None else self.removal_weight * taken)
        return left if self.floor is None else jnp.maximum(left, self.floor)

    def _driven(self, rate: Array, n: Array, u: Row) -> Array:
        for name, (centre, spread) in (self.scaling or {}).items():
            slope = self.effect[name]
            if name in self.interaction:
                slope = slope + self.interaction[name] * self._density(n)
            value = self.imputed[name].read(name, u) if name in self.imputed else u[name]
            rate = rate + slope * (value - centre) / spread
        if self.year_effect:
            rate = rate + u.shared("year", nd.Normal(0.0, self.sd_year, validate_args=False))
        return rate

    def _waits(self, u: Row) -> Array:
        return u.t < self.begins + u.dt / 2

    def _once_begun(self, law: laws.Law, u: Row) -> laws.Law:
        """Up to the first count each row starts afresh, so those before it tell nothing."""
        if self.begins is None:
            return law
        start = jnp.exp(self.start.loc), self.start.scale, 0.0
        fields = trees.select(self._waits(u), start, (law.centre, law.scale, law.shift))
        return multiplicative.LogNormal(*fields)

    def _about(self, expected: Array, x: PyTree) -> laws.Law:
        if self.noise is None:
            return dist.Poisson(expected, validate_args=False) if self.demographic else expected
        if self.autocorrelated:
            # Keeping the expectation in the state, not the error, leaves the step a density.
            first = x["expected"] == 0
            ratio = jnp.where(first, 1.0, x["abundance"] / jnp.where(first, 1.0, x["expected"]))
            carried = jnp.exp(self.rho * multiplicative.log_or_zero(ratio))
            sigma = self.sigma / jnp.sqrt(1 - jnp.where(first, self.rho, 0.0) ** 2)
            return multiplicative.LogNormal(expected * carried, sigma)
        law = multiplicative.about(expected, self.sigma, self.noise)
        return multiplicative.PoissonAbout(law) if self.demographic else law

    def _state(self, abundance: Any, previous: Any, expected: Any) -> PyTree:
        memory = {"previous": previous} if self.lags == 2 else {}
        memory |= {"expected": expected} if self.autocorrelated else {}
        return {"abundance": abundance, **memory} if memory else abundance

    def quantity(self, x: PyTree) -> Array:
        return x["abundance"] if isinstance(x, Mapping) else x

    def blank_inputs(self) -> Mapping[str, float]:
        blanks = {name: each.usual for name, each in self.imputed.items()}
        return blanks | ({self.removals: 0.0} if self.removals else {})

    @per_site.broadcasts
    def with_defaults(self, data: Data, observed: Mapping[str, np.ndarray]) -> Self:
        if self.scaling is not None:
            self._warn_of_new_gaps(data)
            return self
        if self.impute and self.effect:
            per_site.one_at_a_time(data)
        _require_an_abundance(type(self).__name__, data, observed)
        size = defaults.size_of(observed.values(), data) or self._size_of_start()
        first, begins = self._first_count(data, observed)
        process, offsets = self.with_driver_priors(
            data, size, first, effect=priors.EFFECT, interaction=priors.INTERACTION
        )
        process = filled(
            process,
            start=nd.LogNormal(size.log_first, size.log_first_spread),
            sigma=param(self._noise_prior(size)),
            begins=begins,
            **({"rho": param(priors.correlation(0.0))} if self.autocorrelated else {}),
            **({"sd_year": param(nd.HalfNormal(priors.YEAR))} if self.year_effect else {}),
        )
        return process._with_growth_priors(size, offsets)

    def with_driver_priors(
        self, data: Data, size: Size, first: Any, effect: float, interaction: float
    ) -> tuple[Self, Offsets]:
        """Scale the drivers from row `first` on, and give their coefficients these prior sds."""
        typical, change = self._typical_density(size)
        scaling, effects, interactions = {}, dict(self.effect), dict(self.interaction)
        offsets = Offsets({}, {}, self._trend_scale(data, size))
        for name in effects:
            estimated = effects[name] is None or interactions.get(name, 0.0) is None
            centre, spread = 0.0, 1.0
            if self.standardise or estimated:
                centre, spread = defaults.centre_and_spread(data, name, first)
            scaling[name] = (centre, spread) if self.standardise else (0.0, 1.0)
            unit = 1.0 if self.standardise else spread
            own = {}
            if name in interactions:
                if interactions[name] is None:
                    interactions[name] = param(nd.Normal(0.0, interaction / unit / change))
                interactions[name] = named(interactions[name], f"interaction_{name}")
                own = {f"interaction_{name}": (interactions[name], typical)}
            if effects[name] is None:
                effects[name] = named(defaults.intercept(own, effect / unit), f"effect_{name}")
            if not self.standardise:
                offsets.to_rate[f"effect_{name}"] = effects[name], centre
                for key, (slope, at) in own.items():
                    offsets.to_rate[key] = slope, at * centre
                    offsets.to_density_slope[key] = slope, centre
        imputed = {name: gaps.of(data, name, first) for name in effects if self.impute}
        fields = {"effect": effects, "interaction": interactions, "imputed": imputed}
        return replaced(self, scaling=scaling, **fields), offsets

    def _warn_of_new_gaps(self, data: Data) -> None:
        for name, known in () if is_traced((data, self.imputed)) else self.imputed.items():
            blank = np.setdiff1d(gaps.blank_times(data, name), known.times)
            if len(new := blank if self.begins is None else blank[blank > self.begins]):
                warn(
                    f"The driver {name!r} is blank at {data.time} {data.calendar.label(new[0])}, "
                    "after the rows that were first fitted. It is taken at its mean there; a new "
                    "fit would estimate it.",
                    DataWarning,
                    kind="new gaps",
                )

    def _noise_prior(self, size: Size) -> nd.Distribution:
        unit = size.mean if self.noise == "moments" else 1.0
        # While most counts are positive they show the noise, which a smaller scale understates.
        sparse = 0.55 * (0.22 / 0.55) ** size.mostly_zero
        return priors.noise(size, 0.55 * unit, 2.0, sparse * unit)

    def _trend_scale(self, data: Data, size: Size) -> Any:
        if self.removals not in data.columns:
            return priors.trend(size)
        xp = jnp if is_traced((data[self.removals], size, self.removal_weight)) else np
        taken = xp.abs(xp.nan_to_num(per_site.grouped(data[self.removals], data))).sum(
            per_site.GROUP
        )
        weight: Any = 1.0 if self.removal_weight is None else self.removal_weight
        weight = laws.noise_free(weight.prior) if is_param(weight) else weight
        usual = (
            weight * taken / per_site.grouped(data.real_rows, data).sum(per_site.GROUP) / size.mean
        )
        return xp.hypot(priors.trend(size), xp.minimum(usual, 1.0))

    def _first_count(self, data: Data, observed: Mapping[str, np.ndarray]) -> tuple[Any, Any]:
        """The row and time of the first count, if the default start must wait for it."""
        if self.start is not None:
            return 0, None
        rows = defaults.rows_before_counts(observed.values(), data)
        if not per_site.agreed(per_site.grouped(rows, data).any(per_site.GROUP)):
            return 0, None
        times = np.atleast_2d(data.t)[np.arange(len(rows)), rows]
        first = per_site.grouped(rows, data), per_site.grouped(times, data)
        is_common = not any(np.ptp(each, per_site.GROUP).any() for each in first)
        if self.noise and not self.demographic and is_common:
            return first[0][..., 0, 0], first[1][..., 0, 0]
        first_row = (int(rows.argmax()), 0) if data.sites else (0,)
        warn(
            f"The default start is about the first count, but applies to {data.where(first_row)}, "
            f"{rows.max()} row(s) earlier. Drop the rows before the first count, or give initial=.",
            DataWarning,
            kind="early start",
        )
        return 0, None

    def _size_of_start(self) -> Size:
        """With no counts to go by, as in a simulation, the start sets the scale."""
        start = self.start.prior if is_param(self.start) else self.start
        if start is not None and (laws.is_random(start) or not callable(start)):
            value = laws.noise_free(start)
            value = jnp.where(value > 0, value, 1.0)
            return Size(value, jnp.log(value), jnp.log(value), 1.0)
        if start is None or any(getattr(self, name) is None for name in self._coefficients()):
            raise ModelError(
                f"{type(self).__name__} takes its scale from the counts, and there are none, so "
                "there is nothing to fit. To simulate it, give initial= a number or a distribution."
            )
        return Size(1.0, 0.0, 0.0, 1.0)


def _require_an_abundance(who: str, data: Data, observed: Mapping[str, np.ndarray]) -> None:
    def has_any(cells: np.ndarray) -> bool:
        return per_site.agreed(per_site.grouped(cells, data).any(per_site.GROUP))

    if is_traced(observed) or any(has_any(values > 0) for values in observed.values()):
        return
    for stream in (stream for stream, values in observed.items() if has_any(values < 0)):
        raise DataError(
            f"No value of {stream!r} is above 0, but {who} describes an abundance. If they are "
            "logarithms, give the values themselves."
        )
