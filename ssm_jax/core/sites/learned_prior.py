"""The form of a prior that is learned across many series: each one's own prior, reweighted.

The weight is a mixture of beta densities (a Bernstein polynomial; Petrone 1999) of the parameter's
quantile in its own prior, so series in different units can share it.
`fitting.independent.empirical_bayes` estimates the mixture.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
from jaxtyping import Array, Float, PRNGKeyArray
from scipy import special

from ssm_jax.dist.noise import unwrap

COMPONENTS = 24
# The setting of a fit that holds, by parameter, the shares of the components.
SETTING = "learned_prior"


def even_shares(shape: tuple[int, ...]) -> Float[np.ndarray, "*shape components"]:
    """Those that leave a prior as it is."""
    return np.full((*shape, COMPONENTS), 1 / COMPONENTS)


def level(law: nd.Distribution, value: Array) -> Array | None:
    """Each element's distribution function at its value; `None` if the law has no such thing."""
    try:
        return None if unwrap(law).event_shape else unwrap(law).cdf(value)
    except NotImplementedError:
        return None


def components(levels: Any) -> Float[Any, "*shape components"]:
    """The density of each order statistic of `COMPONENTS` uniform numbers. They average to 1."""
    below, most = np.arange(COMPONENTS), COMPONENTS - 1
    xp = np if isinstance(levels, np.ndarray) else jnp
    inside = xp.clip(levels, 1e-7, 1 - 1e-7)[..., None]
    ways = np.log(COMPONENTS * special.comb(most, below))
    return xp.exp(ways + below * xp.log(inside) + (most - below) * xp.log1p(-inside))


class LearnedPrior(nd.Distribution):
    """`base(x) g(F(x))`, where `g` mixes the `components` by `shares`, for each element.

    It keeps the base's support and tails, and is at most `COMPONENTS` times as dense.
    """

    pytree_data_fields = ("base", "shares")

    def __init__(self, base: nd.Distribution, shares: Float[Any, "*shape components"]) -> None:
        self.base, self.shares = base, shares
        super().__init__(base.batch_shape, base.event_shape, validate_args=False)

    @property
    def support(self) -> Any:  # type: ignore[override]
        return self.base.support

    def log_ratio(self, value: Any) -> Array:
        """`log g(F(value))`, for each element."""
        return jnp.log(jnp.sum(self.shares * components(level(self.base, value)), axis=-1))

    def log_prob(self, value: Any) -> Array:
        event = tuple(range(-self.event_dim, 0))
        return self.base.log_prob(value) + jnp.sum(self.log_ratio(value), event)

    def sample(self, key: PRNGKeyArray | None, sample_shape: tuple[int, ...] = ()) -> Array:
        assert key is not None
        keys = jax.random.split(key)
        ranks = jax.random.categorical(
            keys[0], jnp.log(self.shares), shape=self.shape(sample_shape)
        )
        ordered = jnp.sort(self.base.sample(keys[1], (COMPONENTS, *sample_shape)), axis=0)
        return jnp.take_along_axis(ordered, ranks[None], axis=0)[0]
