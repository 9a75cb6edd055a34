"""Decides whether a model is linear Gaussian, or log-concave, from the operations in its code.

The answer is a proof, so the Kalman filter is never taken for exact in error.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpyro.distributions as nd
from jaxtyping import Array, PyTree

from ssm_jax.core import dynamics, laws
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.traits import inspect, traits
from ssm_jax.dist.noise import is_rewritten, unwrap
from ssm_jax.filters.gaussian.linearise import (
    coordinates,
    example_row,
    initial_map,
    normal_base,
    observed_from_noise,
    step_map,
    stream_law,
)
from ssm_jax.numerics.jaxprs import affine


def why_not_linear_gaussian(model: Model) -> str | None:
    """The first reason found, as a clause."""
    return inspect(_obstacle, model)


def is_log_concave(model: Model) -> bool:
    """Whether the path surely has one mode: a linear Gaussian process, under such errors or counts.

    Poisson and negative binomial counts must have a mean that is linear on the log scale.
    """
    return inspect(_is_log_concave, model)


def _is_log_concave(model: Model) -> bool:
    if _process_obstacle(model):
        return False
    coords, u = coordinates(model), example_row(model)

    def is_log_linear(stream: str) -> bool:
        def moments(z: Array) -> tuple:
            law = unwrap(stream_law(model, stream, coords.to_state(z), u))
            is_count = isinstance(law, nd.Poisson | nd.NegativeBinomial2)
            if is_count and not is_rewritten(law, "log_prob"):
                return law.mean, getattr(law, "concentration", 0.0)
            return z, z

        mean, size = affine.dependence(moments, coords.origin)([affine.AFFINE])
        return mean in (affine.EXPONENTIAL, affine.MONOMIAL) and size is affine.CONSTANT

    return all(
        is_linear_stream(model, stream, coords.to_state, coords.origin, u) or is_log_linear(stream)
        for stream in model.streams
        if stream not in model.exact_streams
    )


def _obstacle(model: Model) -> str | None:
    if reason := _process_obstacle(model):
        return reason
    coords, u = coordinates(model), example_row(model)
    for stream in model.streams:
        if stream not in model.exact_streams and not is_linear_stream(
            model, stream, coords.to_state, coords.origin, u
        ):
            return f"stream {stream!r} is not normal or lognormal, and linear in the state"
    return None


def _process_obstacle(model: Model) -> str | None:
    found, name = traits(model), type(model.process).__name__
    floats = all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(found.state))
    if not (found.smooth and floats):
        return f"the state of {name} is not a smooth function of normal noise"
    coords, u = coordinates(model), example_row(model)
    step = dynamics.step_law(model, coords.to_state(coords.origin), u)
    methods = {"initial": (initial_map, model.process.initial(u)), "step": (step_map, step)}
    for (method, (move, law)), size in zip(
        methods.items(), dynamics.noise_sizes(model, u), strict=True
    ):
        drawn = [p for p in laws.parts(law) if isinstance(p, nd.Distribution)]
        if any(normal_base(part) is None for part in drawn if not laws.is_fixed(part)):
            return f"{name}.{method} is not normal or lognormal"
        if not affine.is_affine(move(model, coords, u), coords.origin, jnp.zeros(size)):
            return f"{name}.{method} is not linear with a spread that is free of the state"
    return None


def is_linear_stream(
    model: Model, stream: str, state: Callable[[Array], PyTree], z: Array, u: Row
) -> bool:
    """Whether a stream, or its logarithm, is affine in `z` plus normal noise, given `state(z)`."""

    def observe(z: Array, normal: Array) -> Array:
        law = stream_law(model, stream, state(z), u)
        return jnp.square(normal) if normal_base(law) is None else observed_from_noise(law, normal)

    return affine.is_affine(observe, z, jnp.zeros(len(model.columns_of(stream))))
