"""Sampling and log-densities for laws, the pytrees of distributions that a model returns.

A law is shaped like the value that it describes. Each leaf, or part, is a distribution that is
independent of the others, or a plain array if that part is deterministic. `dist/noise.py` explains
noise forms, by which most parts are drawn.
"""

import copy
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from ssm_jax.dist import noise as forms
from ssm_jax.dist.diffuse import diffuse_base
from ssm_jax.errors import ModelError
from ssm_jax.numerics import linalg, random

Law: TypeAlias = PyTree


class Noise(NamedTuple):
    """The randomness of one draw. The key is touched only by parts that have no noise form."""

    normal: Float[Array, " size"]
    key: PRNGKeyArray | None = None


class Simulator(eqx.Module):
    """The law of a process that can only be simulated."""

    sample: Callable[[PRNGKeyArray], PyTree]
    skeleton: Callable[[], PyTree]


def is_random(part: object) -> bool:
    """Whether a leaf of a law is a distribution rather than a plain value."""
    return isinstance(part, nd.Distribution | Simulator) or forms.has_own_form(part)


def parts(law: Law) -> list[Any]:
    """The leaves of a law."""
    return jax.tree.leaves(law, is_leaf=is_random)


def map_parts(function: Callable[..., Any], law: Law, *rest: PyTree) -> PyTree:
    """`jax.tree.map` over the leaves of a law."""
    return jax.tree.map(function, law, *rest, is_leaf=is_random)


def is_fixed(part: object) -> bool:
    """Whether a leaf of a law is deterministic."""
    if isinstance(part, nd.Distribution):
        return isinstance(forms.unwrap(part), nd.Delta)
    return not is_random(part)


def _size(part: Any) -> int | None:
    if isinstance(part, Simulator):
        return None
    return forms.noise_size(part) if is_random(part) else 0


def noise_size(law: Law) -> int:
    """How many standard normal numbers one draw takes."""
    return sum(_size(part) or 0 for part in parts(law))


def flat_noise(law: Law) -> tuple[Bool[np.ndarray, " size"], Float[Array, " size"]]:
    """Which numbers of a draw's noise belong to diffuse parts, and their log scales (else 0)."""
    is_flat, log_scales = [np.zeros(0, bool)], [jnp.zeros(0)]
    for part in parts(law):
        base, size = diffuse_base(part), _size(part) or 0
        is_flat.append(np.full(size, base is not None))
        scale = jnp.ones(()) if base is None else jnp.broadcast_to(base.scale, base.batch_shape)
        log_scales.append(jnp.resize(jnp.log(scale), (size,)))
    return np.concatenate(is_flat), jnp.concatenate(log_scales)


def is_diffuse(law: Law) -> bool:
    """Whether some part is `dist.Diffuse`."""
    return any(diffuse_base(part) is not None for part in parts(law))


def needs_key(law: Law) -> bool:
    """Whether some part has no noise form."""
    return any(_size(part) is None for part in parts(law))


def is_smooth(law: Law) -> bool:
    """Whether a draw is a differentiable function of its normal noise alone."""
    return not needs_key(law) and all(forms.is_smooth(p) for p in parts(law) if is_random(p))


def has_density(law: Law) -> bool:
    """Whether every part is either deterministic or has a log-density."""
    return all(isinstance(part, nd.Distribution) or not is_random(part) for part in parts(law))


def _as_value(part: Any) -> Array:
    # A bare Python integer stands for a real number; an integer array is meant as one.
    return jnp.asarray(part, float if type(part) is int else None)


def draw(law: Law, noise: Noise) -> PyTree:
    """One draw, as a function of its noise."""
    leaves, structure = jax.tree.flatten(law, is_leaf=is_random)
    values, used = [], 0
    for position, part in enumerate(leaves):
        size = _size(part)
        if size is None:
            assert noise.key is not None
            values.append(part.sample(random.keys_at(noise.key, position)))
        elif is_random(part):
            values.append(forms.from_noise(part, noise.normal[used : used + size]))
            used += size
        else:
            values.append(part)
    return jax.tree.map(_as_value, jax.tree.unflatten(structure, values))


def sample(law: Law, key: PRNGKeyArray) -> PyTree:
    """One draw from a key."""
    normal = random.normal(random.keys_at(key, 0), (noise_size(law),))
    return draw(law, Noise(normal, random.keys_at(key, 1)))


def bulk_noise(key: PRNGKeyArray, size: int, index: Array) -> Noise:
    """Noise for the draws numbered `index`, to be mapped over with `NOISE_AXES`."""
    normal = random.normal_at(key, 1 + jnp.arange(size)[:, None], index[None, :])
    return Noise(normal, random.keys_at(key, index))


# Draws lie along the last axis of the normal noise, where they vectorise best.
NOISE_AXES = Noise(1, 0)  # type: ignore[arg-type]


def noise_free(law: Law) -> PyTree:
    """The value with the noise switched off."""

    def value(part: Any) -> PyTree:
        if isinstance(part, Simulator):
            return part.skeleton()
        return forms.noise_free(part) if is_random(part) else part

    return jax.tree.map(_as_value, map_parts(value, law))


def log_prob(part: nd.Distribution, value: Array) -> Array:
    """`part.log_prob`, which is -inf outside the support even with NumPyro's validation off."""
    return jnp.asarray(_validating(part).log_prob(value))


def _validating(part: Any) -> Any:
    """The distribution, with NumPyro's check of the support on in it and in any that it wraps."""
    if isinstance(part, list | tuple) and any(isinstance(each, nd.Distribution) for each in part):
        own = [_validating(each) for each in part]
        return part if all(map(operator.is_, own, part)) else own
    if not isinstance(part, nd.Distribution):
        return part
    changes = {k: new for k, old in vars(part).items() if (new := _validating(old)) is not old}
    # The library's own densities enforce their supports whatever the flag.
    is_flagged = hasattr(type(part).log_prob, "__wrapped__")
    if is_flagged and not part._validate_args and part.support is not nd.constraints.real:
        changes["_validate_args"] = True
    if changes:
        part = copy.copy(part)
        vars(part).update(changes)
    return part


def log_density(law: Law, value: PyTree) -> Float[Array, ""]:
    """The log-density of the random parts. Deterministic parts are not checked."""

    def term(part: Any, leaf: Array) -> Array:
        if is_fixed(part):
            return jnp.zeros(())
        if not isinstance(part, nd.Distribution):
            raise ModelError("This process can only be simulated: it has no transition density.")
        return jnp.sum(log_prob(part, leaf))

    return sum(jax.tree.leaves(map_parts(term, law, value)), jnp.zeros(()))


def allows_partial(part: nd.Distribution) -> bool:
    """Whether `observed_log_density` is exact when only some components are seen."""
    base = forms.unwrap(part)
    marginal = is_joint_normal(base) or hasattr(base, "marginal_log_prob")
    return marginal or not base.event_shape or _is_elementwise_transform(base)


def is_joint_normal(part: object) -> bool:
    """Whether a part is a multivariate normal, with its usual density."""
    return isinstance(part, nd.MultivariateNormal) and not forms.is_rewritten(part, "log_prob")


def _is_elementwise_transform(part: nd.Distribution) -> bool:
    return (
        isinstance(part, nd.TransformedDistribution)
        and not forms.is_rewritten(part, "log_prob")
        and all(transform.domain.event_dim == 0 for transform in part.transforms)
        and allows_partial(part.base_dist)
    )


def observed_log_density(part: nd.Distribution, value: Array) -> Float[Array, ""]:
    """The marginal log-density of the components of `value` that are not NaN.

    A missing component adds exactly 0, and is replaced first so that gradients stay finite. A
    distribution with dependent components takes part by defining `marginal_log_prob(value, seen)`.
    """
    seen = ~jnp.isnan(value)
    base = forms.unwrap(part)
    if hasattr(base, "marginal_log_prob"):
        return jnp.sum(base.marginal_log_prob(jnp.where(seen, value, 0.0), seen))
    if is_joint_normal(base):
        assert isinstance(base, nd.MultivariateNormal)
        return _marginal_normal(base, value, seen)
    if base.event_shape and _is_elementwise_transform(base):
        assert isinstance(base, nd.TransformedDistribution)
        transform = nd.transforms.ComposeTransform(base.transforms)
        origin = jnp.asarray(transform.inv(jnp.where(seen, value, transform(0.5))))
        jacobian = jnp.where(seen, transform.log_abs_det_jacobian(origin, transform(origin)), 0.0)
        origin = jnp.where(seen, origin, jnp.nan)
        return observed_log_density(base.base_dist, origin) - jnp.sum(jacobian)
    assert base.support is not None
    filler = jax.lax.stop_gradient(base.support.feasible_like(jnp.zeros_like(value)))
    filled = jnp.where(seen, value, filler)
    if isinstance(forms.unwrap(base), nd.CategoricalProbs | nd.CategoricalLogits):
        filled = filled.astype(int)
    events = tuple(range(value.ndim - len(base.event_shape), value.ndim))
    return jnp.sum(jnp.where(seen.all(events), log_prob(base, filled), 0.0))


def condition_on_observed(
    law: nd.MultivariateNormal, drawn: Float[Array, " k"], value: Float[Array, " k"]
) -> Float[Array, " k"]:
    """Turn a draw of `law` into a draw given the components of `value` that are not NaN."""
    seen, root = ~jnp.isnan(value), jnp.asarray(law.scale_tril)
    whiten, residual = _whitening(law, seen), jnp.where(seen, jnp.nan_to_num(value) - drawn, 0.0)
    weighted = linalg.matmul(whiten.T, linalg.matmul(whiten, residual))
    return drawn + linalg.matmul(root, linalg.matmul(root.T, weighted))


def _whitening(law: nd.MultivariateNormal, seen: Bool[Array, " k"]) -> Float[Array, "k k"]:
    # A covariance that was given is read as it is, which leaves NumPyro's call of LAPACK unused.
    if (covariance := vars(law).get("covariance_matrix")) is None:
        covariance = linalg.matmul(root := jnp.asarray(law.scale_tril), root.T)
    # Unseen components become independent N(0, 1) variables at 0, whose constant is left out.
    return linalg.inverse_cholesky(jnp.where(seen[:, None] & seen, covariance, jnp.eye(len(seen))))


def _marginal_normal(
    law: nd.MultivariateNormal, value: Float[Array, " k"], seen: Bool[Array, " k"]
) -> Float[Array, ""]:
    whiten = _whitening(law, seen)
    z = linalg.matmul(whiten, jnp.where(seen, jnp.nan_to_num(value) - law.loc, 0.0))
    return jnp.sum(jnp.log(jnp.diag(whiten)) - 0.5 * z**2 - 0.5 * jnp.log(2 * jnp.pi) * seen)
