"""The Kalman likelihood alone, in the least time and memory. Pure.

Matrices that no row changes are found once. The rest are found a block of rows at a time, and a
gradient keeps only the filter's state between blocks.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.traits import traits
from ssm_jax.filters.gaussian import affine, diffuse_start, linearise, recursions
from ssm_jax.filters.gaussian.linearise import Measurement, Transition
from ssm_jax.filters.gaussian.solution import solve
from ssm_jax.numerics import trees
from ssm_jax.numerics.linalg import matmul, narrowed, triangular
from ssm_jax.numerics.loops import each_scalar

# The numbers in the covariances of one block of rows.
_BLOCK_NUMBERS = 2**17


# Up to this size, a product costs less written out than as a call.
_WRITTEN_OUT = 8

# The state's covariance or its square root, its mean, and its slopes in a diffuse shift. They lie
# side by side because a row's time goes in launching kernels, not in arithmetic.
_Law: TypeAlias = Float[Array, "d d+1+q"]


def kalman_log_likelihood(model: Model, rows: Row) -> Float[Array, ""]:
    """The exact `log p(y)` of a linear Gaussian model, differentiable to any order."""
    return jnp.sum(terms(model, rows))


def terms(model: Model, rows: Row, square_root: bool = False) -> Float[Array, " rows"]:
    """`Solution.terms`, without the record."""
    if (
        len(rows.t) == 1
        or recursions.pins_a_fixed_part(model)
        or recursions.runs_in_parallel(model)
    ):
        return solve(model, rows, square_root=square_root).terms
    recursions.require_linear_gaussian(model)
    chart, u = linearise.coordinates(model), trees.take(rows, 0)
    square_root |= recursions.needs_roots(chart)
    start = linearise.transition(model, chart, chart.origin, u, True)
    slopes, log_flat = diffuse_start.loading(model, u, start.factor)
    spread = triangular(start.factor)[0] if square_root else matmul(start.factor, start.factor.T)

    def system(pair: tuple[Row, Row]) -> tuple[Measurement, Transition]:
        now, after = pair
        seen = linearise.measurement(model, chart, chart.origin, now)
        move = linearise.transition(model, chart, chart.origin, after, False)
        if not square_root:
            move = move._replace(factor=matmul(move.factor, move.factor.T))
        return seen, move

    # Each row is taken in and then stepped from. The last takes its own step again, to no effect.
    following = jax.tree.map(lambda x: jnp.concatenate([x[1:], x[-1:]]), rows)
    first = jnp.hstack([spread, start.offset[:, None], slopes])
    take_in = _on_root if square_root else _on_covariance
    block = max(_BLOCK_NUMBERS // spread.size, math.isqrt(len(rows.t)))
    told, (value, seen, log_jacobian) = _in_blocks(take_in, system, first, (rows, following), block)
    errors, variance = told[..., :-1], told[..., -1]
    counts = seen & (variance != 0)
    variance = jnp.where(counts, variance, 1.0)
    peaks = log_jacobian - 0.5 * jnp.log(math.tau * variance)
    found = jnp.sum(jnp.where(counts, peaks, linearise.agreement(value, errors[..., 0])), axis=1)
    scores = errors * (counts * lax.rsqrt(variance))[..., None]
    if not traits(model).diffuse:
        return found - 0.5 * jnp.sum(scores[..., 0] ** 2, axis=1)
    scores = scores.reshape(variance.size, -1)
    return found.at[-1].add(log_flat + diffuse_start.fitted(-scores[:, 1:], scores[:, 0]).log_gain)


def _in_blocks(
    take_in: Callable, system: Callable, law: _Law, inputs: PyTree, most: int
) -> tuple[Array, tuple[Array, Array, Array]]:
    """Scan `take_in` over each row's `system`, and keep what the likelihood needs of its data."""
    count, example = len(inputs[0].t), trees.take(inputs, 0)
    fixed, structure = jax.tree.flatten(system(example))
    kinds = affine.dependence(system, example)([affine.OTHER] * len(jax.tree.leaves(example)))

    def block(law: _Law, some: PyTree) -> tuple[_Law, tuple]:
        systems = jax.vmap(system)(some)
        leaves = zip(jax.tree.leaves(systems), kinds, strict=True)
        varying = [None if kind is affine.CONSTANT else leaf for leaf, kind in leaves]

        def row(law: _Law, own: list) -> tuple[_Law, Array]:
            leaves = [same if leaf is None else leaf for leaf, same in zip(own, fixed, strict=True)]
            return take_in(law, *jax.tree.unflatten(structure, leaves))

        law, told = lax.scan(row, law, varying, length=len(some[0].t))
        return law, (told, (systems[0].value, systems[0].seen, systems[0].log_jacobian))

    if count <= 2 * most:
        return block(law, inputs)[1]
    whole = count // most * most
    blocks = jax.tree.map(lambda x: x[:whole].reshape(-1, most, *x.shape[1:]), inputs)
    law, kept = lax.scan(jax.checkpoint(block, prevent_cse=False), law, blocks)
    kept = jax.tree.map(lambda x: x.reshape(whole, *x.shape[2:]), kept)
    if whole == count:
        return kept
    rest = block(law, trees.take(inputs, slice(whole, None)))[1]
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), kept, rest)


def _times(a: Array, b: Array) -> Array:
    return matmul(a, b, _WRITTEN_OUT)


def _inverse(variance: Array) -> Array:
    return 1 / jnp.where(variance == 0, jnp.inf, variance)


def _in_mean(law: _Law) -> Array:
    return jnp.eye(1, law.shape[1], len(law))[0]


def _on_covariance(law: _Law, seen: Measurement, move: Transition) -> tuple[_Law, Array]:
    """A row's observations and the step from it, with each scalar's errors and their variance.

    `move.factor` is the covariance of the step's noise. A missing value has no loading, and so no
    gain.
    """
    size, in_mean = len(law), _in_mean(law)

    def scalar(law: _Law, y: Measurement, move: Transition) -> tuple[_Law, Array]:
        # Joseph's form, joined to the step.
        loaded = _times(law.T, y.matrix)
        variance = _times(y.matrix[None], loaded[:size])[0] + y.sd**2
        gain = _times(move.matrix, loaded[:size]) * _inverse(variance)
        kept = move.matrix - jnp.outer(gain, y.matrix)
        law = _times(kept, law) + jnp.outer(move.offset + gain * y.value, in_mean)
        spread = _times(kept, law[:, :size].T) + y.sd**2 * jnp.outer(gain, gain) + move.factor
        told = jnp.append((y.value * in_mean - loaded)[size:], variance)
        return jnp.hstack([spread, law[:, size:]]), told

    if len(seen.value) == 1:
        law, last = scalar(law, trees.take(seen, 0), move)
        return law, last[None]
    stay = Transition(jnp.zeros(size), jnp.eye(size), jnp.zeros((size, size)))
    law, told = each_scalar(lambda law, y: scalar(law, y, stay), law, trees.take(seen, slice(-1)))
    law, last = scalar(law, trees.take(seen, -1), move)
    return law, jnp.vstack([told, last])


def _on_root(law: _Law, seen: Measurement, move: Transition) -> tuple[_Law, Array]:
    """The same on a square root."""
    size, in_mean = len(law), _in_mean(law)

    def scalar(law: _Law, y: Measurement) -> tuple[_Law, Array]:
        loading, errors = trees.split(
            _times(law.T, y.matrix) - y.value * in_mean, [size, len(in_mean) - size]
        )
        variance = jnp.sum(loading**2) + y.sd**2
        root, precision = law[:, :size], _inverse(variance)
        means = law[:, size:] - jnp.outer(_times(root, loading) * precision, errors)
        root = narrowed(root, loading, precision, y.sd)
        return jnp.hstack([root, means]), jnp.append(-errors, variance)

    law, told = each_scalar(scalar, law, seen)
    law = _times(move.matrix, law) + jnp.outer(move.offset, in_mean)
    root = triangular(jnp.hstack([law[:, :size], move.factor]))[0]
    return jnp.hstack([root, law[:, size:]]), told
