"""The backward information filter of `path`, by an associative scan. Pure."""

from typing import NamedTuple

import jax.numpy as jnp

from ssm_jax.filters.gaussian.steering import Matrix, Steering, Vector, steer
from ssm_jax.numerics.linalg import matmul, triangular
from ssm_jax.numerics.loops import prefixes


class Span(NamedTuple):
    """Some rows, given the error `d` of the state before them.

    Their data have the log-density `pull @ d - d @ precision @ d / 2`, and make the last error
    `miss + carry @ d + loading @ e`, for standard normal `e`.
    """

    precision: Matrix
    pull: Vector
    miss: Vector
    carry: Matrix
    loading: Matrix

    def steered(self, steering: Steering) -> "Span":
        """With the noise drawn by a steering, and a square loading."""
        left = jnp.eye(len(self.miss)) - matmul(self.loading, steering.gain)
        return self._replace(
            miss=matmul(left, self.miss) + matmul(self.loading, steering.shift),
            carry=matmul(left, self.carry),
            loading=triangular(matmul(self.loading, steering.scale))[0],
        )


def to_the_end(spans: Span) -> tuple[Matrix, Vector]:
    """The precision and the pull of each span together with all later ones."""
    return prefixes(_joined, spans, reverse=True)[:2]


def _joined(first: Span, second: Span) -> Span:
    steering, precision, pull = steer(second.precision, second.pull, first.loading)
    middle = first.steered(steering)
    return Span(
        first.precision + matmul(first.carry.T, matmul(precision, first.carry)),
        first.pull + matmul(first.carry.T, pull - matmul(precision, first.miss)),
        second.miss + matmul(second.carry, middle.miss),
        matmul(second.carry, middle.carry),
        triangular(jnp.hstack([matmul(second.carry, middle.loading), second.loading]))[0],
    )
