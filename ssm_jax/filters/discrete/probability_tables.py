"""The initial, transition and observation log-probabilities of a finite state, as arrays.

Such tables are full of exact zeros. Each is -inf with a gradient of 0, where the plain logarithm
would pass NaN back to every parameter.
"""

import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as nd
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, PyTree

from ssm_jax.core import dynamics, laws
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.dist.noise import is_rewritten, unwrap

# Probabilities that were rounded for print sum to 1 within this.
_ROUNDING = 0.005
_UNROLLED = 4


class LogProbabilities(NamedTuple):
    """Log-probabilities along the last axis, and whether they fail to be a distribution."""

    logs: Float[Array, "*before states"]
    is_improper: Bool[Array, "*before"]


def of_law(law: laws.Law, values: PyTree) -> LogProbabilities:
    """The probability of each of the stacked `values`."""

    def log_mass(x: PyTree) -> Array:
        return sum(jax.tree.leaves(laws.map_parts(_log_mass, law, x)), jnp.zeros(()))

    logs = jax.vmap(log_mass)(values)
    total = jnp.sum(jnp.exp(logs))
    is_proper = jnp.abs(total - 1) < _ROUNDING
    return LogProbabilities(logs - jnp.log(jnp.where(is_proper, total, 1.0)), ~is_proper)


def of_step(model: Model, values: PyTree, u: Row) -> LogProbabilities:
    """The transition matrix into row `u`, with a row for each earlier state."""
    return jax.vmap(lambda x: of_law(dynamics.step_law(model, x, u), values))(values)


def of_observations(model: Model, x: PyTree, u: Row) -> Float[Array, ""]:
    """`log g(y | x)` over all streams. An exact stream rules out the states that differ from it."""
    total = jnp.zeros(())
    for stream in model.streams:
        y = model.observed(stream, u)
        if exact := model.exact_streams.get(stream):
            total += jnp.where((jnp.isnan(y) | (exact.part(x) == y)).all(), 0.0, -jnp.inf)
        else:
            total += _log_observed(dynamics.observation_law(model, stream, x, u), y)
    return total


def _log_observed(law: nd.Distribution, y: Array) -> Array:
    if not _is_plain(law, nd.BernoulliProbs):
        return _guarded(laws.observed_log_density, law, y)
    return reduced(jnp.add, jnp.ravel(jnp.where(jnp.isnan(y), 0.0, _log_bernoulli(law, y))))


def reduced(operation: Any, values: Array) -> Array:
    """`operation.reduce` over the first axis. A short one is unrolled, so that it fuses."""
    if len(values) > _UNROLLED:
        return operation.reduce(values, axis=0)
    return functools.reduce(operation, list(values))


def _log_mass(part: Any, value: Array) -> Array:
    if laws.is_fixed(part):
        return jnp.where(jnp.all(laws.noise_free(part) == value), 0.0, -jnp.inf)
    if isinstance(unwrap(part), nd.CategoricalProbs | nd.CategoricalLogits):
        value = value.astype(int)
    # NumPyro's own densities for these two give an impossible step a little probability.
    if _is_plain(part, nd.BernoulliProbs):
        return jnp.sum(_log_bernoulli(part, value))
    if _is_plain(part, nd.CategoricalProbs):
        logs = _log(jnp.asarray(unwrap(part).probs, float))  # type: ignore[attr-defined]
        logs = jnp.broadcast_to(logs, (*value.shape, logs.shape[-1]))
        chosen = jnp.take_along_axis(logs, value[..., None], -1, mode="clip")[..., 0]
        return jnp.sum(jnp.where((value >= 0) & (value < logs.shape[-1]), chosen, -jnp.inf))
    return _guarded(lambda law, value: jnp.sum(laws.log_prob(law, value)), part, value)


def _is_plain(part: nd.Distribution, family: type) -> bool:
    return isinstance(unwrap(part), family) and not is_rewritten(unwrap(part), "log_prob")


def _log_bernoulli(part: nd.Distribution, value: Array) -> Array:
    """A chance beyond 0 or 1 counts as that bound, as it does in a draw."""
    probs = jnp.asarray(unwrap(part).probs, float)  # type: ignore[attr-defined]
    yes, no = (_log(jnp.where(each > 1, 1.0, each)) for each in (probs, 1 - probs))
    return jnp.where(value == 1, yes, jnp.where(value == 0, no, -jnp.inf))


def _log(probs: Array) -> Array:
    return jnp.where(probs > 0, jnp.log(jnp.where(probs > 0, probs, 1.0)), -jnp.inf)


def _guarded(log_density: Callable[[Any, Array], Array], law: Any, value: Array) -> Array:
    """A log-density, which is -inf with no gradient where it would be -inf or NaN."""
    is_possible = log_density(law, value) > jnp.finfo(jnp.result_type(float)).min / 2
    return jnp.where(is_possible, log_density(_held_unless(is_possible, law), value), -jnp.inf)


def _held_unless(is_free: Array, part: Any) -> Any:
    """The same distribution, whose arguments pass on a gradient only if `is_free`."""
    if eqx.is_inexact_array(part) and isinstance(part, jax.core.Tracer):
        return jnp.where(is_free, part, stop_gradient(part))
    if not isinstance(part, nd.Distribution):
        return part
    part = copy.copy(part)
    vars(part).update({name: _held_unless(is_free, old) for name, old in vars(part).items()})
    if isinstance(part, nd.CategoricalProbs):
        # It takes the logarithm of every category's probability, and caches them.
        vars(part).pop("logits", None)
        part.probs = _held_unless(part.probs > 0, part.probs)  # type: ignore[arg-type]
    return part
