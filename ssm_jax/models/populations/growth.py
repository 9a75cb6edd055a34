"""The growth rules of one population. `Population` describes the keywords that they share."""

import math
from typing import Any, Literal, Self

import equinox as eqx
import jax.numpy as jnp
import numpyro.distributions as nd
from jaxtyping import Array

from ssm_jax.core import laws
from ssm_jax.core.modules import Scalar
from ssm_jax.core.parameters import is_param, param
from ssm_jax.core.row import Row
from ssm_jax.errors import ModelError
from ssm_jax.models import defaults
from ssm_jax.models.defaults import Size, as_field, filled, named, replaced
from ssm_jax.models.populations import multiplicative, priors
from ssm_jax.models.populations.population import Offsets, Population


class Exponential(Population):
    """Growth with no density dependence: `g = r`. By default `r ~ Normal(0, 0.15)`."""

    def __init__(self, *, r: Scalar = None, **shared: Any) -> None:
        self.r = as_field("r", r)
        super().__init__(**shared)

    def growth(self, n: Array, previous: Array) -> Array:
        return self.r

    def _coefficients(self) -> tuple[str, ...]:
        return ("r",)

    def _with_growth_priors(self, size: Size, offsets: Offsets) -> Self:
        return filled(self, r=defaults.intercept(offsets.to_rate, offsets.trend))


class _Linear(Population):
    """`g = a + b density(n) + b2 density(previous)`."""

    def __init__(self, a: Scalar, b: Scalar, b2: Scalar, lags: int | None, **shared: Any) -> None:
        if lags not in (None, 1, 2):
            raise ModelError(f"lags must be 1 or 2, not {lags!r}.")
        if lags == 1 and b2 is not None:
            raise ModelError("b2 is the coefficient of the second lag, so it needs lags=2.")
        self.a, self.b, self.b2 = as_field("a", a), as_field("b", b), as_field("b2", b2)
        self.lags = lags or (1 if b2 is None else 2)
        super().__init__(**shared)

    def growth(self, n: Array, previous: Array) -> Array:
        rate = self.a + self.b * self._density(n)
        return rate + self.b2 * self._density(previous) if self.lags == 2 else rate

    def _coefficients(self) -> tuple[str, ...]:
        return ("a", "b", "b2")[: 1 + self.lags]

    def _slopes(self, at: Any) -> dict[str, tuple[Scalar, Any]]:
        return {name: (getattr(self, name), at) for name in self._coefficients()[1:]}

    def _with_slopes(
        self, total: priors.SplitNormal, leeway: Any, size: Size, offsets: Offsets
    ) -> Self:
        """`total` is the prior of `b + b2`, which is what keeps the population from exploding."""
        process, others = self, offsets.to_density_slope
        if self.lags == 2 and self.b2 is None:
            # A fixed term of the sum moves the first lag's prior to a mild dependence.
            mild = {"mild": (total.below / 2, 1.0)}
            process = filled(self, b=defaults.intercept(others | mild, total.below))
            process = filled(process, b2=priors.regulating(others | {"b": (process.b, 1.0)}, total))
        elif self.b is None:
            if self.lags == 2:
                process = replaced(self, b2=named(self.b2, "b2"))
                others = others | {"b2": (process.b2, 1.0)}
            process = filled(process, b=priors.regulating(others, total))
        slopes = process._slopes(self._typical_density(size)[0])
        pulls = tuple(name for name, (slope, _) in slopes.items() if is_param(slope))
        known = sum((slope for slope, _ in slopes.values() if not is_param(slope)), 0.0)
        # An interaction with a driver that is not centred is part of the pull, and hides its size.
        fields = (
            (leeway, known, pulls) if not offsets.to_density_slope else (leeway, -total.below, ())
        )
        a = defaults.intercept_of_kind(
            priors.Anchored, slopes | offsets.to_rate, offsets.trend, *fields
        )
        return filled(process, a=a)


def _stationary(u: Row) -> laws.Law:
    raise AssertionError("A marker: Gompertz computes this law from its own parameters.")


class Gompertz(_Linear):
    """Density dependence on the log scale: `g = a + b log n + b2 log z[t-2]`.

    By default `b`, or `b + b2`, peaks at -0.04 and falls off as a normal with sd 0.35 below that
    and 0.025 above, so explosive growth has under 1% of the prior. `a` is such that the growth rate
    at the counts' geometric mean is normal about 0, with variance `0.15^2 + (1.5 b)^2`. See Dennis,
    Ponciano, Lele, Taper & Staples (2006).

    Args:
        lags: 2 adds the term in `b2`.
        initial: As in `Population`, or `"stationary"` for the process's own long-run law without
            drivers or removals, `log z ~ Normal(-a / b, sigma / sqrt(1 - (1 + b)^2))`. That needs
            `-2 < b < 0`, and the default prior of `b` is then confined to that range.
        **shared: The keywords of `Population`.
    """

    def __init__(
        self,
        *,
        a: Scalar = None,
        b: Scalar = None,
        b2: Scalar = None,
        lags: Literal[1, 2] | None = None,
        initial: Any = None,
        **shared: Any,
    ) -> None:
        stationary = isinstance(initial, str) and initial == "stationary"
        super().__init__(a, b, b2, lags, initial=_stationary if stationary else initial, **shared)
        if not stationary:
            return
        is_dependent = self.lags == 2 or self.autocorrelated or self.year_effect
        if is_dependent or self.demographic or self.noise == "moments":
            raise ModelError(
                'initial="stationary" needs one lag and independent errors of constant size on the '
                "log scale. Give initial= a distribution instead."
            )
        if isinstance(b, int | float) and not -2 < b < 0:
            raise ModelError(f"Gompertz has a stationary law only if -2 < b < 0, and b is {b}.")

    @property
    def is_stationary(self) -> bool:
        """Whether the first row has the long-run law."""
        return self.start is _stationary

    def _start_law(self, u: Row) -> laws.Law:
        if not self.is_stationary:
            return super()._start_law(u)
        drift = self.a - (self.sigma**2 / 2 if self.noise == "mean" else 0.0)
        spread = self.sigma / jnp.sqrt(-self.b * (2 + self.b))
        return multiplicative.LogNormal(jnp.exp(-drift / self.b), spread)

    def _density(self, n: Array) -> Array:
        return multiplicative.log_or_zero(n)

    def _typical_density(self, size: Size) -> tuple[Any, Any]:
        return size.log_mean, 1.0

    def _with_growth_priors(self, size: Size, offsets: Offsets) -> Self:
        process = self
        total = priors.SplitNormal(-0.04, 0.35, 0.025)
        if self.is_stationary:
            stable = nd.TruncatedNormal(total.mode, total.below, low=-2.0, high=0.0)
            process = filled(self, b=param(stable))
            # The start lies about the equilibrium, which any steady trend would put far away.
            offsets = offsets._replace(trend=offsets.trend - priors.trend(size))
        return process._with_slopes(total, 1.5 * size.log_first_spread, size, offsets)


def _with_capacity(process: Any, size: Size) -> Any:
    # A capacity above sparse counts would leave their zeros to an error with a very heavy tail.
    mean = size.if_sparse(size.mean, size.mean_with_zeros)
    capacity = nd.LogNormal(jnp.log(mean), size.log_first_spread)
    return filled(process, r=param(nd.HalfNormal(0.75)), K=param(capacity))


def _positive(name: str, value: Scalar) -> Scalar:
    if isinstance(value, int | float) and not value > 0:
        raise ModelError(f"{name} must be above 0, not {value}.")
    return as_field(name, value)


class Ricker(_Linear):
    """Density dependence on the natural scale: `g = a + b n + b2 z[t-2]`, or `g = r (1 - n / K)`.

    With `m` the mean count, by default `b m`, or `(b + b2) m`, peaks at -0.08 and falls off as a
    normal with sd 0.7 below that and 0.025 above. `a` is such that the growth rate at `m` is normal
    about 0, with variance `0.15^2 + (0.3 b m)^2`. In the other form, `r ~ HalfNormal(0.75)` and
    `K ~ LogNormal(log m, 1)`, where sparse counts keep their zeros in `m`. See Ricker (1954).

    Args:
        form: `"ab"` or `"rK"`. By default `"rK"` if `r` or `K` is given, and otherwise `"ab"`.
        lags: 2 adds the term in `b2`.
        **shared: The keywords of `Population`.
    """

    form: str = eqx.field(static=True, default="ab")

    def __init__(
        self,
        *,
        a: Scalar = None,
        b: Scalar = None,
        b2: Scalar = None,
        r: Scalar = None,
        K: Scalar = None,
        form: Literal["ab", "rK"] | None = None,
        lags: Literal[1, 2] | None = None,
        **shared: Any,
    ) -> None:
        if form not in (None, "ab", "rK"):
            raise ModelError(f'form must be "ab" or "rK", not {form!r}.')
        self.form = form or ("ab" if r is None and K is None else "rK")
        others = (r, K) if self.form == "ab" else (a, b, b2, 2 if lags == 2 else None)
        if any(value is not None for value in others):
            raise ModelError("Ricker takes a, b and a second lag, or r and K, but not a mixture.")
        self.r, self.K = as_field("r", r), _positive("K", K)
        super().__init__(a, b, b2, lags, **shared)

    def growth(self, n: Array, previous: Array) -> Array:
        return super().growth(n, previous) if self.form == "ab" else self.r * (1 - n / self.K)

    def _coefficients(self) -> tuple[str, ...]:
        return super()._coefficients() if self.form == "ab" else ("r", "K")

    def _with_growth_priors(self, size: Size, offsets: Offsets) -> Self:
        if self.form == "rK":
            return _with_capacity(self, size)
        # One prior must serve sites that are this many times smaller or larger than the mean.
        factor = math.e ** ((size.log_first_spread**2 - 1) ** 0.5)
        small, large = size.mean / factor**2, size.mean * factor
        total = priors.SplitNormal(-0.08 / large, 0.7 / small, size.if_sparse(0.025, 0.002) / large)
        return self._with_slopes(total, size.mean * (1.3 - 1 / factor), size, offsets)


class ThetaLogistic(Population):
    """`g = r (1 - (n / K)^theta)`; Gilpin & Ayala (1973).

    `r` and `K` have the default priors of `Ricker`, and `theta ~ LogNormal(0, 0.5)`. Counts that
    stay near `K` determine only the product `r theta`.
    """

    def __init__(
        self, *, r: Scalar = None, K: Scalar = None, theta: Scalar = None, **shared: Any
    ) -> None:
        self.r, self.K, self.theta = as_field("r", r), _positive("K", K), as_field("theta", theta)
        super().__init__(**shared)

    def growth(self, n: Array, previous: Array) -> Array:
        return -self.r * jnp.expm1(self.theta * jnp.log(n / self.K))

    def _coefficients(self) -> tuple[str, ...]:
        return ("r", "K", "theta")

    def _with_growth_priors(self, size: Size, offsets: Offsets) -> Self:
        return filled(_with_capacity(self, size), theta=param(nd.LogNormal(0.0, 0.5)))


class BevertonHolt(Population):
    """`n` grows to `R n / (1 + (R - 1) n / K)`, where `R = exp(r)`; Beverton & Holt (1957).

    `r` and `K` have the default priors of `Ricker`.
    """

    def __init__(self, *, r: Scalar = None, K: Scalar = None, **shared: Any) -> None:
        self.r, self.K = as_field("r", r), _positive("K", K)
        super().__init__(**shared)

    def growth(self, n: Array, previous: Array) -> Array:
        return self.r - jnp.log1p(jnp.expm1(self.r) * n / self.K)

    def _coefficients(self) -> tuple[str, ...]:
        return ("r", "K")

    def _with_growth_priors(self, size: Size, offsets: Offsets) -> Self:
        return _with_capacity(self, size)
