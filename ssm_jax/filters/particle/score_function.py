"""Score-function gradients of a particle filter, for discrete draws such as counts and regimes.

Such a draw has no derivative in the parameters. Its particle's weight takes instead the gradient of
the draw's log-density, which keeps the gradient of the likelihood consistent (Scibior & Wood 2021).
A continuous draw may be treated so too, which is Fisher's identity.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as nd
from jaxtyping import Array, Float, PyTree

from ssm_jax.core import dynamics, laws
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.traits import inspect, traits
from ssm_jax.dist import noise as forms
from ssm_jax.filters.gaussian.linearise import example_row
from ssm_jax.numerics.jaxprs import dependence


def _has_fixed_support(part: Any) -> bool:
    """Where a bound moves with the parameters, the slope of the density misses that."""
    if not isinstance(part, nd.Distribution) or laws.is_fixed(part):
        return False
    base, kinds = forms.unwrap(part), nd.constraints
    if isinstance(base, nd.TransformedDistribution):
        base = forms.unwrap(base.base_dist)
        return base.support is kinds.real or base.support is kinds.real_vector
    fixed = kinds.real, kinds.real_vector, kinds.positive, kinds.nonnegative, kinds.unit_interval
    return any(base.support is each for each in fixed)


def _is_discontinuous(part: Any) -> bool:
    if not isinstance(part, nd.Distribution) or laws.is_fixed(part) or forms.is_smooth(part):
        return False
    return part.is_discrete or not (part.has_rsample or forms.is_rewritten(part, "sample"))


def jumps(part: Any) -> bool:
    """Whether a draw of one part of a law has no derivative in that part's arguments."""
    if isinstance(part, laws.Simulator):
        return dependence.jumps_with(part.sample, jax.random.key(0))
    return _is_discontinuous(part) if laws.has_density(part) else not forms.is_smooth(part)


def with_score(
    model: Model, law: laws.Law, x: PyTree, u: Row, by_density: Any = None
) -> tuple[PyTree, Float[Array, ""]]:
    """A draw `x` of `law`, and a log-weight of 0 whose gradient is the score of its discrete parts.

    If `by_density` is true, its continuous parts are treated alike, unless they have no spread.
    """

    def choice(part: Any, value: PyTree) -> Any:
        if _is_discontinuous(part) or by_density is None or not _has_fixed_support(part):
            return _is_discontinuous(part)
        return by_density & jnp.isfinite(part.log_prob(value)).all()

    chosen = laws.map_parts(choice, law, x)
    if all(each is False for each in jax.tree.leaves(chosen)):
        return x, jnp.zeros(())

    def held(is_chosen: Any, own: Array) -> Array:
        return own if is_chosen is False else jnp.where(is_chosen, jax.lax.stop_gradient(own), own)

    x, fixed = jax.tree.map(held, chosen, x), jax.lax.stop_gradient(x)

    def log_density() -> Array:
        free = fixed
        # What an exact stream pins has its density in the weight already.
        for stream, exact in model.exact_streams.items():
            is_free = jnp.isnan(model.observed(stream, u))
            free = exact.replace(free, jnp.where(is_free, exact.part(fixed), jnp.nan))
        terms = laws.map_parts(_term, law, free, chosen)
        return sum(jax.tree.leaves(terms), jnp.zeros(()))

    def _term(part: Any, value: Array, is_chosen: Any) -> Array | None:
        if is_chosen is False:
            return None
        if model.exact_streams:
            return jnp.where(is_chosen, laws.observed_log_density(part, value.astype(float)), 0.0)
        return jnp.where(is_chosen, jnp.sum(part.log_prob(value)), 0.0)

    try:
        score = _gradient_only(eqx.filter_closure_convert(log_density))
    except NotImplementedError:
        return x, jnp.zeros(())
    return x, score if u.active is None else jnp.where(u.active, score, 0.0)


@eqx.filter_custom_jvp
def _gradient_only(function: Any) -> Float[Array, ""]:
    # Under `vmap` a constant would lack the batch axis that its slope has.
    arrays = filter(eqx.is_inexact_array, jax.tree.leaves(function))
    return sum((0 * jnp.sum(x > 0) for x in arrays), jnp.zeros(()))


@_gradient_only.def_jvp
def _gradient_only_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    slopes = eqx.filter_grad(lambda function: function())(primals[0])
    slopes, changes = (jax.tree.leaves(t, lambda x: x is None) for t in (slopes, tangents[0]))
    # An outcome of probability 0, which was not drawn, may have a slope of 0 times infinity.
    terms = [
        jnp.sum(jnp.where(jnp.isfinite(slope), slope, 0.0) * change)
        for slope, change in zip(slopes, changes, strict=True)
        if slope is not None and change is not None
    ]
    return _gradient_only(*primals), sum(terms, jnp.zeros(()))


def is_consistent(model: Model) -> bool:
    """Whether the gradient of a filter's log-likelihood accounts for every random draw."""
    return traits(model).has_density or not inspect(_has_unscored_draws, model)


def _has_unscored_draws(model: Model) -> bool:
    """Whether some part of the process is discontinuous in its noise, and has no density."""
    u, x = example_row(model), jax.tree.map(jnp.ones_like, traits(model).state)
    parts = laws.parts((model.process.initial(u), dynamics.step_law(model, x, u)))
    return any(jumps(part) for part in parts if not laws.has_density(part))
