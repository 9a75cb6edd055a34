"""The Kalman filter and smoother by an associative scan (Sarkka & Garcia-Fernandez 2021). Pure.

Only square roots are carried, as in Yaghoobi, Corenflos, Hassan & Sarkka (2022), so float32 keeps
its digits. No matrix is inverted, but every observation needs some error.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ssm_jax.filters.gaussian.linearise import Measurement, Transition
from ssm_jax.numerics import trees
from ssm_jax.numerics.linalg import matmul, narrowed, triangular
from ssm_jax.numerics.loops import each_scalar, prefixes

Means: TypeAlias = Float[Array, "rows d"]
Roots: TypeAlias = Float[Array, "rows d d"]


class _Stretch(NamedTuple):
    """Some rows, given the state `z` before them.

    Their data make the last state `means @ [1, z] + root @ e`, for standard normal `e`. Those data
    tell as much of `z` as would seeing that `told @ [1, z]` is standard normal.
    """

    root: Float[Array, "d d"]
    means: Float[Array, "d 1+d"]
    told: Float[Array, "d 1+d"]


def filtered(moves: Transition, seen: Measurement) -> tuple[Means, Roots]:
    """Each row's state given the data so far. The first move gives the initial law."""
    found = prefixes(_joined, jax.vmap(_one_row)(moves, seen))
    return found.means[..., 0], found.root


def smoothed(roots: Roots, moves: Transition, seen: Measurement) -> tuple[Means, Roots]:
    """Each row's state given all the data, where its filtered law has mean 0 and these roots."""
    later = jax.vmap(_one_row)(*trees.take((moves, seen), slice(1, None)))
    told = jnp.pad(prefixes(_joined, later, reverse=True).told, ((0, 1), (0, 0), (0, 0)))

    def one(root: Array, told: Array) -> tuple[Array, Array]:
        root, means, _ = _given(root, jnp.zeros_like(root[:, :1]), *_as_observations(told))
        return means[:, 0], root

    return jax.vmap(one)(roots, told)


def _one_row(move: Transition, seen: Measurement) -> _Stretch:
    means = jnp.hstack([move.offset[:, None], move.matrix])
    root, means, told = _given(triangular(move.factor)[0], means, *seen[:3])
    return _Stretch(root, means, _squared_up(told))


def _joined(first: _Stretch, second: _Stretch) -> _Stretch:
    root, means, told = _given(first.root, first.means, *_as_observations(second.told))
    offset, onward = second.means[:, 0], second.means[:, 1:]
    return _Stretch(
        triangular(jnp.hstack([matmul(onward, root), second.root]))[0],
        matmul(onward, means) + jnp.outer(offset, jnp.eye(1, means.shape[1])[0]),
        _squared_up(jnp.vstack([first.told, told])),
    )


def _as_observations(told: Array) -> tuple[Array, Array, Array]:
    return -told[:, 0], told[:, 1:], jnp.ones_like(told[:, 0])


def _given(
    root: Array, means: Array, values: Array, matrix: Array, sds: Array
) -> tuple[Array, ...]:
    """A law after `values[i] ~ N(matrix[i] @ state, sds[i])`, and its standardised errors."""

    def scalar(law: tuple[Array, Array], y: tuple[Array, ...]) -> tuple[tuple, Array]:
        (root, means), (value, row, sd) = law, y
        loading = matmul(root.T, row)
        errors = matmul(means.T, row) - value * jnp.eye(1, means.shape[1])[0]
        variance = matmul(loading[None], loading)[0] + sd**2
        means -= jnp.outer(matmul(root, loading) / variance, errors)
        return (narrowed(root, loading, 1 / variance, sd), means), errors * lax.rsqrt(variance)

    law, told = each_scalar(scalar, (root, means), (values, matrix, sds))
    return *law, told


def _squared_up(told: Float[Array, "k 1+d"]) -> Float[Array, "d 1+d"]:
    """As many rows as the state has numbers, which tell the same."""
    lower, basis = triangular(told[:, 1:].T)
    return jnp.hstack([matmul(basis, told[:, 0])[:, None], lower.T])
