"""The default priors of the ready-made population models.

Their numbers were chosen on 250 yearly series of the Global Population Dynamics Database, for the
skill and coverage of their forecasts, and checked on 250 more. Those for sparse counts were chosen
on 61 series of monthly sales of car parts, and checked on others.
"""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as nd
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from ssm_jax.core.modules import Scalar
from ssm_jax.models.defaults import CentredIntercept, Size, intercept_of_kind

# The sd of a steady trend in log abundance, and of a driver's effect on it, in one step.
TREND, EFFECT, INTERACTION = 0.15, 0.25, 0.1
# The scale of the sd of a year effect. Many sites soon determine it.
YEAR = 0.5


class SplitNormal(nd.Distribution):
    """Halves of two normals that meet at `mode`, with the scales `below` and `above`.

    As a prior it all but rules out one side, yet has no bound that would stop maximum likelihood.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {  # type: ignore[misc]
        "mode": nd.constraints.real,
        "below": nd.constraints.positive,
        "above": nd.constraints.positive,
    }
    support = nd.constraints.real
    mode: Any = None

    def __init__(self, mode: Any, below: Any, above: Any) -> None:
        self.mode, self.below, self.above = mode, below, above
        super().__init__(validate_args=False)

    def sample(self, key: PRNGKeyArray | None, sample_shape: tuple[int, ...] = ()) -> Array:
        assert key is not None
        side, size = jax.random.normal(key, (2, *sample_shape))
        is_below = ndtr(side) < self.below / (self.below + self.above)
        return self.mode + jnp.where(is_below, -self.below, self.above) * jnp.abs(size)

    def log_prob(self, value: ArrayLike) -> Array:
        z = (value - self.mode) / jnp.where(value < self.mode, self.below, self.above)
        return -0.5 * z**2 - jnp.log(math.sqrt(math.pi / 2) * (self.below + self.above))

    def cdf(self, value: ArrayLike) -> Array:
        scale = jnp.where(value < self.mode, self.below, self.above)
        beyond = scale * (2 * ndtr((value - self.mode) / scale) - 1)
        return (self.below + beyond) / (self.below + self.above)

    @property
    def mean(self) -> Array:
        return jnp.asarray(self.mode + math.sqrt(2 / math.pi) * (self.above - self.below))

    @property
    def variance(self) -> Array:
        gap = self.above - self.below
        return jnp.asarray((1 - 2 / math.pi) * gap**2 + self.above * self.below)


class Regulating(CentredIntercept):
    """A slope that, with the given ones, adds up to `SplitNormal(mode, scale, above)`."""

    mode: Any
    above: Any

    def __call__(self, **slopes: Array) -> nd.Distribution:
        return SplitNormal(self.mode - self.total(slopes), self.scale, self.above)


class Anchored(CentredIntercept):
    """An intercept whose scale grows with the strength of density dependence.

    Without any, the growth rate is a steady trend, and must be small. With some, it only places
    the equilibrium, whose distance from the typical density has the sd `leeway`.
    """

    leeway: Any
    known_pull: Any
    pulls: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, **slopes: Array) -> nd.Distribution:
        pull = sum((slopes[name] for name in self.pulls), self.known_pull)
        return nd.Normal(-self.total(slopes), jnp.sqrt(self.scale**2 + (self.leeway * pull) ** 2))


def regulating(others: Mapping[str, tuple[Scalar, Any]], total: SplitNormal) -> Scalar:
    """The last coefficient of density dependence, such that their sum has the prior `total`."""
    return intercept_of_kind(Regulating, others, total.below, total.mode, total.above)


def trend(size: Size) -> Any:
    """The sd of a steady trend. A run of zeros is no sign of one."""
    return size.if_sparse(TREND, 0.01)


def noise(size: Size, scale: Any, shape: float, sparse_scale: float) -> nd.Distribution:
    """The prior of an sd of changes in log abundance.

    A Weibull vanishes at 0, which keeps forecasts from being too sure, and compiles four times as
    fast as a gamma. Over `h` steps the mean grows as `exp(h sd^2 / 2)`, which only a tail lighter
    than a normal's always holds finite. Sparse counts bound no sd from above, so they get that.
    """
    return nd.Weibull(size.if_sparse(scale, sparse_scale), size.if_sparse(shape, 2 * shape))


def correlation(centre: float) -> nd.Distribution:
    """The prior of an autocorrelation."""
    return nd.TruncatedNormal(centre, 0.4, low=-1.0, high=1.0)
