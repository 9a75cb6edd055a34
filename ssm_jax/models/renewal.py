"""`Renewal` is the renewal-equation model of an epidemic, with a delay to reporting."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, PyTree

from ssm_jax import dist
from ssm_jax.core import laws
from ssm_jax.core.data import Data
from ssm_jax.core.modules import Process, Scalar
from ssm_jax.core.parameters import param
from ssm_jax.core.row import Row
from ssm_jax.core.sites import per_site
from ssm_jax.core.validation import first_index
from ssm_jax.errors import DataError, ModelError, suggest
from ssm_jax.models import defaults
from ssm_jax.models.defaults import as_field, filled, named, replaced
from ssm_jax.models.populations import multiplicative, priors
from ssm_jax.numerics.compile import is_traced

Lags = Float[np.ndarray, " lags"]
_REPORTS, _RESERVED = "abundance", ("R", "infections", "baseline")
_NEWTON_STEPS, _SUM_TOLERANCE, _EFFECT_SD = 6, 0.05, 0.5


class _FunctionOfDraws(dist.NoiseForm):
    """A state that is a function of a few independent draws."""

    # The support of every part of the state, for `core.traits`.
    takes: ClassVar[str] = "non-negative"
    drawn: laws.Law
    state: Callable[[PyTree], PyTree]

    @property
    def noise_size(self) -> int:
        return laws.noise_size(self.drawn)

    def from_noise(self, noise: Float[Array, " noise_size"]) -> PyTree:
        return self.state(laws.draw(self.drawn, laws.Noise(noise)))


class Renewal(Process):
    """An epidemic whose reproduction number wanders, with no compartments:

        I[t] = R[t] sum_k generation[k] I[t-k] + imports,    reports[t] = sum_k delay[k] I[t-k]
        R[t] = contact * baseline[t] * exp(sum_j effect_j x_j[t])
        log baseline[t] ~ Normal(log baseline[t-1], sigma)

    Lags count rows, from 0. Observations see the expected `reports`, and forecasts give `"R"`,
    `"infections"` and `"reports"`. Before row 1 the epidemic grew steadily, at the rate that
    `R[1]` implies (Wallinga & Lipsitch 2007). The step has no density. See Fraser (2007).

    Args:
        generation: The probability of each lag from an infection to one that it causes, as a
            vector or a pandas Series indexed by lag. That of lag 0 must be 0.
        delay: Likewise from an infection to its report; by default no delay. For several streams,
            such as cases and deaths, give a dict of them. Each observation then names its own with
            `of=`, and the share that it sees with `catchability=`.
        cases: The column of counts that do the infecting, in place of the expected `I`, with none
            before row 1. This is the model of Cori et al. (2013), and takes no `delay`. Row 1 is
            taken as given, and forecasts feed on their own counts.
        R: The baseline at row 1: a number, a distribution or an `ssm.param`. By default
            `LogNormal(0.2, 0.5)`.
        sigma: 0 keeps the baseline constant. By default it is Weibull with shape 2, and with the
            scale that moves `log R` by 0.2 in a mean generation.
        initial: The expected reports at row 1, in the forms that `R` takes. By default lognormal
            about the first count, with sd 1 on the log scale.
        imports: The infections from outside, in each row.
        contact: A factor on `R`, for scenarios: `ssm.Action(params={"contact": 0.7})`.
        drivers: Columns `x_j`. The coefficient of column `NAME` is the keyword `effect_NAME`, by
            default `Normal(0, 0.5)` for each sd of the driver.
        standardise: Centre and scale the drivers by the mean and sd of the data first fitted.
    """

    # Static, so that no action can change them: it could not keep their sums at 1.
    generation: tuple[float, ...] = eqx.field(static=True)
    delays: tuple[tuple[str, tuple[float, ...]], ...] = eqx.field(static=True)
    cases: str | None = eqx.field(static=True)
    has_noise: bool = eqx.field(static=True)
    standardise: bool = eqx.field(static=True)
    R: Any
    effect: dict[str, Scalar]
    sigma: Scalar
    start: Any
    imports: Scalar
    contact: Scalar
    # Each driver's centre and spread, once the data have been seen.
    scaling: dict[str, tuple[Any, Any]] | None = None

    def __init__(
        self,
        generation: ArrayLike | Sequence[float] | pd.Series,
        *,
        delay: ArrayLike | Sequence[float] | pd.Series | Mapping[str, Any] | None = None,
        cases: str | None = None,
        R: Any = None,
        sigma: Scalar = None,
        initial: Any = None,
        imports: Scalar = 0.0,
        contact: Scalar = 1.0,
        drivers: Sequence[str] = (),
        standardise: bool = True,
        **effects: Scalar,
    ) -> None:
        self.generation = _probabilities("generation", generation)
        if self.generation[0] > 0:
            raise ModelError(
                f"generation gives lag 0 the probability {self.generation[0]:.3g}, but nobody "
                "infects on the row of their own infection. If it begins at lag 1, put a 0 first."
            )
        if cases is not None and (delay is not None or initial is not None):
            raise ModelError(
                "With cases=, the counts are the infections, so there is no delay= or initial=."
            )
        by_name = delay if isinstance(delay, Mapping) else {_REPORTS: delay}
        if not by_name or any(not isinstance(name, str) or name in _RESERVED for name in by_name):
            raise ModelError(f"Name each delay, by text other than {', '.join(_RESERVED)}.")
        self.delays = tuple(
            (name, _probabilities("delay", [1.0] if own is None else own))
            for name, own in by_name.items()
        )
        keywords = {f"effect_{n}": n for n in ([drivers] if isinstance(drivers, str) else drivers)}
        for name in effects.keys() - keywords.keys():
            choices = [*keywords, "delay", "cases", "R", "sigma", "initial", "imports", "drivers"]
            raise ModelError(f"Renewal takes no {name!r}. {suggest(name, choices)}")
        self.effect = {
            n: named(as_field(key, effects.get(key)), key) for key, n in keywords.items()
        }
        given = {"R": R, "sigma": sigma, "initial": initial, "imports": imports, "contact": contact}
        for name, value in given.items():
            if isinstance(value, str) or (isinstance(value, int | float) and not value >= 0):
                raise ModelError(f"{name} must be at least 0, not {value!r}.")
        for name in ("R", "initial"):
            if laws.is_random(given[name]) and not laws.is_smooth(given[name]):
                raise ModelError(f"To give {name} that distribution, wrap it in ssm.param(...).")
        self.R, self.start, self.cases = R, named(initial, "initial"), cases
        self.sigma, self.imports = as_field("sigma", sigma), as_field("imports", imports)
        self.contact, self.standardise = as_field("contact", contact), standardise
        self.has_noise = not (isinstance(sigma, int | float) and sigma == 0)

    @property
    def _num_lags(self) -> int:
        """How many rows of infections the state holds, latest first."""
        return max(len(self.generation) - 1, *(len(delay) for _, delay in self.delays))

    def _weighted(self, weights: Sequence[float], infections: Float[Array, " lags"]) -> Array:
        return jnp.sum(jnp.asarray(weights) * infections[: len(weights)])

    def _reproduction(self, baseline: Array, u: Row) -> Array:
        rate = sum(
            self.effect[name] * (u[name] - centre) / spread
            for name, (centre, spread) in (self.scaling or {}).items()
        )
        return self.contact * baseline * jnp.exp(rate)

    def _state(self, baseline: Array, number: Array, infections: Array) -> PyTree:
        reports = {name: self._weighted(delay, infections) for name, delay in self.delays}
        return {"R": number, "baseline": baseline, "infections": infections, **reports}

    def initial(self, u: Row) -> laws.Law:
        def state(drawn: tuple[Array, Array]) -> PyTree:
            baseline, reports = drawn
            number, ago = self._reproduction(baseline, u), np.arange(self._num_lags)
            if self.cases:
                return self._state(baseline, number, jnp.where(ago == 0, reports, 0.0))
            shape = jnp.exp(-_growth_rate(number, self.generation) * ago)
            infections = reports * shape / self._weighted(self.delays[0][1], shape)
            return self._state(baseline, number, infections)

        return _FunctionOfDraws((self.R, u[self.cases] if self.cases else self.start), state)

    def step(self, x: PyTree, u: Row) -> laws.Law:
        past = x["infections"]
        if self.cases:
            past = jnp.concatenate([jnp.asarray(u.previous(self.cases), float)[None], past[1:]])

        def state(baseline: Array) -> PyTree:
            number = self._reproduction(baseline, u)
            new = number * self._weighted(self.generation[1:], past) + self.imports
            return self._state(baseline, number, jnp.concatenate([new[None], past[:-1]]))

        moved = multiplicative.LogNormal(x["baseline"], self.sigma)
        return _FunctionOfDraws(moved if self.has_noise else x["baseline"], state)

    def quantity(self, x: PyTree) -> dict[str, Array]:
        reports = {"reports" if name == _REPORTS else name: x[name] for name, _ in self.delays}
        return {"R": x["R"], "infections": x["infections"][0], **reports}

    @per_site.broadcasts
    def with_defaults(self, data: Data, observed: Mapping[str, np.ndarray]) -> Self:
        if self.cases and not is_traced((data, observed, self.imports)):
            self._check_cases(data, observed)
        if self.scaling is not None:
            return self
        scaling, effect = {}, dict(self.effect)
        for name, value in self.effect.items():
            centre, spread = 0.0, 1.0
            if self.standardise or value is None:
                centre, spread = defaults.centre_and_spread(data, name)
            scaling[name] = (centre, spread) if self.standardise else (0.0, 1.0)
            if value is None:
                scale = _EFFECT_SD if self.standardise else _EFFECT_SD / spread
                effect[name] = param(nd.Normal(0.0, scale), name=f"effect_{name}")
        mean_lag = np.dot(self.generation, np.arange(len(self.generation)))
        counts = [data[self.cases]] if self.cases else observed.values()
        size = defaults.size_of(counts, data) or defaults.Size(1.0, 0.0, 0.0, 1.0)
        process = filled(
            replaced(self, scaling=scaling, effect=effect),
            R=nd.LogNormal(0.2, 0.5),
            sigma=param(priors.noise(size, 0.2 / mean_lag**0.5, 2.0, 0.02 / mean_lag**0.5)),
        )
        if self.cases or self.start is not None:
            return process
        # `initial` is in the units of the first delay's stream, which may share its name.
        first = [observed[name] for name, _ in self.delays[:1] if name in observed]
        if (start := defaults.size_of([*first, *observed.values()], data)) is None:
            raise ModelError(
                "Renewal takes its scale from the counts, and there are none. To simulate it, give "
                "initial= a number or a distribution."
            )
        return filled(process, start=nd.LogNormal(start.log_first, start.log_first_spread))

    def _check_cases(self, data: Data, observed: Mapping[str, np.ndarray]) -> None:
        """Refuse a count that nobody could have caused."""
        assert self.cases is not None
        counts = np.asarray(data[self.cases])
        faults = {"but a count cannot be negative.": counts < 0}
        if self.cases in observed and isinstance(self.imports, np.ndarray) and not self.imports:
            causes = np.apply_along_axis(np.convolve, -1, counts, self.generation)[..., : len(data)]
            why = (
                "but no earlier case could have caused it. Begin the table there, or give "
                "imports= a number or an ssm.param."
            )
            faults[why] = (counts > 0) & (causes == 0) & (np.arange(len(data)) > 0)
        for why, wrong in faults.items():
            if wrong.any():
                index = first_index(wrong)
                raise DataError(
                    f"Column {self.cases!r} is {counts[index]:.10g} at {data.where(index)}, {why}",
                    column=self.cases,
                    value=counts[index],
                    **data.facts_at(index),
                )


def _growth_rate(number: Array, generation: Sequence[float]) -> Array:
    """The `r` with `R sum_k generation[k] exp(-r k) = 1`.

    The logarithm of that sum is convex and nearly linear in `r`, so Newton's method is quick.
    """
    lags, weights = np.arange(len(generation)), jnp.asarray(generation)

    def improve(_: Array, rate: Array) -> Array:
        terms = weights * jnp.exp(-rate * lags)
        return rate + jnp.log(number * terms.sum()) * terms.sum() / (terms * lags).sum()

    return jax.lax.fori_loop(0, _NEWTON_STEPS, improve, jnp.zeros((), weights.dtype))


def _probabilities(name: str, given: Any) -> tuple[float, ...]:
    """Check a distribution of lags. The result starts at lag 0, sums to 1 and ends in no zeros."""
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        values = np.zeros(())
    if values.ndim != 1:
        raise ModelError(f"{name} takes fixed probabilities, one for each lag from 0, as a vector.")
    if isinstance(given, pd.Series):
        lags = given.index.to_numpy()
        if lags.dtype.kind not in "iuf" or (lags % 1).any() or (lags < 0).any():
            raise ModelError(f"{name} is read by its index, which must hold whole lags from 0.")
        values = np.bincount(lags.astype(int), values)
    if (wrong := ~(values >= 0)).any():
        raise ModelError(f"{name} is {values[wrong][0]} at lag {wrong.argmax()}: no probability.")
    if not abs(values.sum() - 1) <= _SUM_TOLERANCE:
        raise ModelError(
            f"The probabilities of {name} add up to {values.sum():.4g}, not 1. Give more lags, or "
            "divide by the sum. A share that is reported is the observation's catchability=."
        )
    return tuple((np.trim_zeros(values, "b") / values.sum()).tolist())
