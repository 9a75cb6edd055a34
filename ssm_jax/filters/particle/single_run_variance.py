"""The variance of a particle filter's log-likelihood, estimated from the one run.

A family is the descendants of some founding particles. Families evolve almost independently, so the
spread between them measures the filter's error (Chan & Lai 2013; Lee & Whiteley 2018). Between two
resamplings, let the weights change family `k`'s share of the population by `d[k]`, to `s[k]`, and
let `c[k]` be the sum of its earlier changes. Then the variance grows by

    sum(d * (2 * c + d)) / (1 - sum(s ** 2)).

What resampling itself does to the shares is left out, so that this holds for any scheme, and at any
threshold. In time one family would take over, so the founders lag a limited way behind (Olsson &
Douc 2019): a younger set of families replaces the older whenever it has itself grown uneven.

The founders are `sqrt(particles)` runs of neighbours, or 64. Sorted ancestors keep each run in one
piece, so only its ends are followed, and no particle carries a label.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32

from ssm_jax.numerics import reductions

_MOST_FAMILIES = 64
# A set of families is uneven once `sum(s ** 2)` has grown by this, as the variance has too.
_UNEVEN = 1 / 16
_FEWEST_IN_EFFECT = 1.5
_IS_OLDER = np.array([[True], [False]])


class Families(NamedTuple):
    """The older and the younger families, and their terms of the variance at the last resampling.

    Family `k` is the particles from `edges[k - 1]` up to `edges[k]`. Edges are even, so that
    neighbours with antithetic noise are in one family. The fields have one shape, so that one
    kernel updates them all; the older families' `terms` are those that count.
    """

    edges: Int32[Array, "2 families"]
    changes: Float[Array, "2 families"]
    terms: Float[Array, "2 families"]

    @classmethod
    def founded(cls, num_particles: int) -> "Families":
        edges = jnp.asarray(np.stack([_founders(num_particles)] * 2))
        return cls(edges, jnp.zeros(edges.shape), jnp.zeros(edges.shape))

    def resampled(
        self, weights: Float[Array, " particles"], ancestors: Int32[Array, " particles"]
    ) -> "Families":
        """After `ancestors` have been drawn by `weights`, which need not be normalised."""
        count, founders = len(weights), _founders(len(weights))
        changes, terms, concentration = self._weighted(weights)
        edges = reductions.count_under(ancestors, self.edges)
        edges = jnp.where(edges == count, count, edges & ~1)
        is_uneven = concentration[1] > 1 / len(founders) + _UNEVEN

        def aged(both: Array, new: Any) -> Array:
            return jnp.where(is_uneven, jnp.where(_IS_OLDER, both[1], new), both)

        # Unsorted ancestors soon show in a sample.
        is_sorted = _steps(ancestors[founders - 1]) >= 0
        return Families(
            aged(edges, founders), aged(changes, 0), jnp.where(is_sorted, terms, jnp.nan)
        )

    def standard_error(self, weights: Float[Array, " particles"]) -> Float[Array, ""]:
        """With the particles' present weights; NaN if there is no valid estimate."""
        changes, terms, _ = self._weighted(weights)
        # By chance the whole may come out under that of the older families' rows, or under 0.
        return jnp.sqrt(jnp.maximum(jnp.sum(terms[0]), jnp.sum(changes[0] ** 2)))

    def _weighted(self, weights: Float[Array, " particles"]) -> tuple[Array, Array, Array]:
        """The `changes` and `terms` under these weights, and each set's `sum(s ** 2)`."""
        held = reductions.sum_before(lax.stop_gradient(weights), self.edges)
        shares = _steps(held) / held[:, -1:]
        change = shares - _steps(self.edges) / len(weights)
        concentration = jnp.sum(shares**2, axis=1, keepdims=True)
        added = change * (2 * self.changes + change) / (1 - concentration)
        added = jnp.where(concentration < 1 / _FEWEST_IN_EFFECT, added, jnp.nan)
        return self.changes + change, self.terms + added, concentration


def _founders(count: int) -> Int32[np.ndarray, " families"]:
    """The edges of runs of about equal length."""
    families = min(math.isqrt(count), _MOST_FAMILIES)
    return np.array([*(k * count // families & ~1 for k in range(1, families)), count], np.int32)


def _steps(running: Array) -> Array:
    """The inverse of a running sum along the last axis."""
    return running - jnp.pad(running[..., :-1], [(0, 0)] * (running.ndim - 1) + [(1, 0)])
