"""The terms whose smoothed sum is the score (Fisher's identity; Poyiadjis, Doucet & Singh 2011).

That is, grad log p(y) = E[sum over t of grad log(f(x[t] | x[t - 1]) g(y[t] | x[t])) | y]
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ssm_jax.core import dynamics, laws
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.row import Row
from ssm_jax.filters.particle.bootstrap import log_joint
from ssm_jax.filters.particle.deterministic_parts import with_random_parts
from ssm_jax.numerics import trees


def score_terms(
    model_at: Callable[[Params], Model], params: Params, rows: Row
) -> Callable[[PyTree, PyTree, Row], Params]:
    """The `function` of `Paris`, for a model whose step has no deterministic part.

    The identity fails for a parameter that moves a bound of the state's support, which gets NaN.
    """
    params = jax.tree.map(lambda value: jnp.asarray(value, float), params)
    first, second_time = trees.take(rows, 0), rows.t[min(1, len(rows.t) - 1)]

    def term(previous: PyTree, x: PyTree, u: Row) -> Params:
        def log_density(params: Params) -> Float[Array, ""]:
            model = model_at(params)
            # A part of the first state may be a parameter itself, and then moves with it.
            start = with_random_parts(
                model.process.initial(first), x if previous is None else previous
            )
            if previous is None:
                return log_joint(model, None, start, u)
            return log_joint(model, trees.select(u.t == second_time, start, previous), x, u)

        def bounds(params: Params) -> Float[Array, " bounds"]:
            model = model_at(params)
            if previous is None:
                return _bounds(model.process.initial(u))
            return _bounds(dynamics.step_law(model, previous, u))

        return jax.tree.map(
            lambda slope, moves: jnp.where((moves != 0).any(axis=0), jnp.nan, slope),
            jax.grad(log_density)(params),
            jax.jacrev(bounds)(params),
        )

    return term


def _bounds(law: laws.Law) -> Float[Array, " bounds"]:
    """The ends of the supports of a law's continuous parts."""
    parts = [part for part in laws.parts(law) if not laws.is_fixed(part) and not part.is_discrete]
    supports = [getattr(part.support, "base_constraint", part.support) for part in parts]
    ends = [getattr(each, end, None) for each in supports for end in ("lower_bound", "upper_bound")]
    return trees.flatten(ends)
