"""Detects a step whose scale is exactly 0 for some states, so that it has no density there."""

import jax
import jax.numpy as jnp
import numpyro.distributions as nd
from jaxtyping import Array, PRNGKeyArray

from ssm_jax.core import dynamics, laws
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.tracing import methods
from ssm_jax.core.traits import inspect, traits
from ssm_jax.numerics.jaxprs import dependence


def has_point_mass(model: Model) -> bool:
    """Whether some scale of the step is cut to 0, as by `jnp.where` or `jnp.maximum`."""
    return model.cache_key is not None and inspect(_has_point_mass, model)


def _has_point_mass(model: Model) -> bool:
    def scales(model: Model, u: Row, one: Array, _: PRNGKeyArray) -> list[Array]:
        x = jax.tree.map(lambda leaf: jnp.full(leaf.shape, one, leaf.dtype), traits(model).state)
        found = []
        for part in laws.parts(dynamics.step_law(model, x, u)):
            while isinstance(part, nd.Distribution) and hasattr(part, "base_dist"):
                part = part.base_dist
            found.append(getattr(part, "scale", None))
        return [scale for scale in found if scale is not None]

    return any(dependence.can_vanish(methods.traced(model, scales).program))
