"""`ssm.Auxiliary` holds data beside the time series, and their law given the parameters."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
from jaxtyping import Array, Float, PRNGKeyArray

from ssm_jax.core import laws
from ssm_jax.core.parameters import as_arrays
from ssm_jax.dist.noise import unwrap
from ssm_jax.errors import DataError, ModelError
from ssm_jax.numerics.compile import is_traced


class Auxiliary(eqx.Module):
    """Data beside the time series that inform the parameters, such as capture histories.

    Given the parameters they are independent of the states and the table, so the likelihoods
    multiply, as in an integrated population model (Besbeas et al. 2002):

        p(y, w | theta) = p(y[1:T] | theta) p(w | theta)

    Fits, their evidence, maximum likelihood and predictive checks count `p(w | theta)` once,
    however many rows and sites there are. A filter's log-likelihood is that of the table alone.

    Args:
        observed: The values `w`: an array, Series or DataFrame of any shape. NaN is missing.
        law: A function of `arguments` that returns the distribution of `observed`. One of a
            smaller shape is broadcast, as independent values.
        arguments: By keyword, each an `ssm.param` or a fixed value. Pass the same `ssm.param` that
            the process holds, to tie them. One that differs by site has a leading site axis.
    """

    observed: Any
    law: Callable[..., nd.Distribution] = eqx.field(static=True)
    arguments: dict[str, Any]

    def __init__(
        self, observed: Any, law: Callable[..., nd.Distribution], /, **arguments: Any
    ) -> None:
        if isinstance(law, nd.Distribution) or not callable(law):
            raise ModelError(
                "ssm.Auxiliary takes the values, and then a function of the parameters that "
                "returns their distribution: ssm.Auxiliary(y, lambda f: dist.Poisson(f), f=f)."
            )
        self.observed = observed if is_traced(observed) else _as_numbers(observed)
        self.law = law
        self.arguments = {name: as_arrays(value) for name, value in arguments.items()}

    def log_likelihood(self) -> Float[Array, ""]:
        """`log p(w | theta)`, once `Model.with_params` has fixed the parameters."""
        return jnp.sum(self.terms())

    def distribution(self) -> nd.Distribution:
        """The law, with a shape that fits the values."""
        law, shape = self.law(**self.arguments), jnp.shape(self.observed)
        if not isinstance(law, nd.Distribution):
            raise ModelError(f"Its law must return a distribution, not {type(law).__name__}.")
        own, events = law.shape(), len(law.event_shape)
        pairs = enumerate(zip(own[::-1], shape[::-1], strict=False))
        if len(own) > len(shape) or any(a != b and (a != 1 or n < events) for n, (a, b) in pairs):
            raise ModelError(f"Its law describes values of shape {own}, but they have {shape}.")
        return law

    def terms(self, blank: float | None = 0.0) -> Float[Array, "*independent"]:
        """The log-density of each independent value or vector.

        A missing one gives `blank` or, if that is `None`, the log-density of a stand-in.
        """
        law, y = unwrap(self.distribution()), jnp.asarray(self.observed)
        is_seen = ~jnp.isnan(y).any(axis=tuple(range(y.ndim - len(law.event_shape), y.ndim)))
        filler = jnp.zeros_like(y)
        if law.support is not None:
            filler = jax.lax.stop_gradient(law.support.feasible_like(filler))
        y = jnp.where(jnp.isnan(y), filler, y)
        if isinstance(law, nd.CategoricalProbs | nd.CategoricalLogits):
            y = y.astype(int)
        terms = laws.log_prob(law, y)
        if terms.shape != is_seen.shape:
            raise ModelError(
                f"The log_prob of {type(law).__name__} has shape {terms.shape}, where its "
                f"event_shape needs {is_seen.shape}."
            )
        return terms if blank is None else jnp.where(is_seen, terms, blank)

    def replicate(self, key: PRNGKeyArray) -> Array:
        """New values, as floats; NaN where these are missing."""
        law, shape = self.distribution(), jnp.shape(self.observed)
        drawn = laws.sample(law.expand(shape[: len(shape) - len(law.event_shape)]), key)
        return jnp.where(jnp.isnan(self.observed), jnp.nan, drawn)


def _as_numbers(observed: Any) -> np.ndarray:
    try:
        if hasattr(observed, "iloc"):
            observed = observed.to_numpy(float, na_value=np.nan)
        values: np.ndarray = np.ma.filled(np.ma.array(observed, float, copy=True), np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(f"ssm.Auxiliary takes an array of numbers, but: {error}.") from None
    if np.isnan(values).all():
        raise DataError("ssm.Auxiliary was given no values, or only missing ones.")
    return values
