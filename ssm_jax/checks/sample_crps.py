"""The continuous ranked probability score of weighted draws, as a loss to train on."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


def crps(
    draws: Float[ArrayLike, " draws *shape"],
    observed: Float[ArrayLike, "*shape"],
    log_weights: Float[ArrayLike, " draws *leading"] | None = None,
) -> Float[Array, "*shape"]:
    """The CRPS of each observed value. Lower is better. It works under `jit`, `vmap` and `grad`.

        E|X - y| - E|X - X'| / 2

    The second mean is over pairs of distinct draws, which makes the score unbiased for independent
    draws of equal weight (Ferro 2014). With each draw's own pair included, training on few draws
    would make a forecast too narrow. The cost is that of sorting them.

    Args:
        draws: `(draws, ...)`, as from `ssm.forecast_draws`. One that is NaN makes the score NaN,
            unless its weight is 0.
        observed: Shaped like one draw. A blank (NaN) scores 0, and has no part in a gradient.
        log_weights: `(draws,)`, or with more of the draws' leading axes, such as sites. They need
            not be normalised.
    """
    x, y = jnp.asarray(draws, float), jnp.asarray(observed, float)
    if x.ndim == 0 or len(x) < 2 or y.shape != x.shape[1:]:
        raise ValueError(
            f"Give at least two draws along a first axis, each shaped like the observed {y.shape}; "
            f"the draws have the shape {x.shape}."
        )
    logs = jnp.zeros(len(x)) if log_weights is None else jnp.asarray(log_weights, float)
    if not logs.ndim or logs.shape != x.shape[: logs.ndim]:
        raise ValueError(f"log_weights of shape {logs.shape} do not fit draws of shape {x.shape}.")
    weights = jax.nn.softmax(logs, axis=0).reshape(logs.shape + (1,) * (x.ndim - logs.ndim))
    errors = jnp.where(jnp.isnan(y) | (weights == 0), 0.0, x - jnp.nan_to_num(y))
    order = jnp.argsort(errors, axis=0)
    errors = jnp.take_along_axis(errors, order, axis=0)
    if log_weights is not None:
        weights = jnp.take_along_axis(weights, order, axis=0)
    # Over pairs, each gap between neighbours counts with the weight below it times that above.
    below, above = jnp.cumsum(weights, 0)[:-1], jax.lax.cumsum(weights, 0, reverse=True)[1:]
    spread = jnp.sum(jnp.diff(errors, axis=0) * below * above, axis=0)
    pairs = 2 * jnp.sum(weights[1:] * below, axis=0)
    return jnp.sum(weights * jnp.abs(errors), axis=0) - spread / jnp.where(pairs > 0, pairs, 1.0)
