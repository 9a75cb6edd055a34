"""PaRIS (Olsson & Westerborn 2017): smooths a sum over the rows, in one pass forward."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32, PRNGKeyArray, PyTree

from ssm_jax.errors import require_count
from ssm_jax.filters.particle.feynman_kac import FilterInfo, FilterState, ParticleFilter, gather
from ssm_jax.filters.particle.resampling import systematic
from ssm_jax.numerics import loops, random, trees


class ParisState(NamedTuple):
    """The filter's state, and for each particle the expected sum along the paths that end in it."""

    filter: FilterState
    sums: PyTree

    @property
    def estimate(self) -> PyTree:
        """The expected sum over the rows so far, given those rows."""
        return self.filter.mean_of(self.sums)


class Paris(eqx.Module):
    """The particle-based rapid incremental smoother (Olsson & Westerborn 2017).

    It estimates `E[sum of function(x[t - 1], x[t], row[t]) | y]` in memory for O(particles). The
    variance grows linearly with the rows, where that of sums along the ancestors grows as their
    square. Each particle averages over some possible parents `j`,

        sums[i] = sum over j of p[j] * (sums[j] + function(x[j], x[i], row)),

    with `p[j]` in proportion to the model's `log_density` from `j` to `i`. One is its own parent
    and the others are drawn by their weights. That is a Markov step which keeps the backward
    kernel, so unlike rejection sampling it has a fixed cost and needs no bound (Dau & Chopin 2023).

    Args:
        loop: Any filter whose model defines `log_density`.
        function: `(previous, particle, row)` for one particle, which gives a pytree of arrays. At
            the first row `previous` is `None`. For the score, give the gradient of `log_density`.
        num_parents: How many parents each particle weighs. 1 follows the ancestors, and needs no
            density. More than 2 help where a step is narrow beside the spread of the particles.
    """

    loop: ParticleFilter
    function: Callable[[PyTree, PyTree, Any], PyTree]
    num_parents: int = eqx.field(static=True, default=2)

    def __check_init__(self) -> None:
        require_count("num_parents", self.num_parents)

    def init(self, key: random.KeyLike, row: Any) -> tuple[ParisState, FilterInfo]:
        """Assimilate the first row."""
        state, info = self.loop.init(key, row)
        return ParisState(state, self._terms(None, state.particles, row)), info

    def step(
        self, key: random.KeyLike, state: ParisState, row: Any
    ) -> tuple[ParisState, FilterInfo]:
        """Assimilate one more row. Pass the same key as to `init`."""
        before = state.filter
        after, info = self.loop.step(key, before, row)

        def through(parents: Int32[Array, " particles"]) -> PyTree:
            previous, sums = gather((before.particles, state.sums), parents)
            return jax.tree.map(jnp.add, sums, self._terms(previous, after.particles, row))

        def log_density(parents: Int32[Array, " particles"]) -> Float[Array, " particles"]:
            each = jax.vmap(self.loop.model.log_density, (0, 0, None))
            return each(gather(before.particles, parents), after.particles, row)

        def with_another(carry: tuple[PyTree, Array], parents: Array) -> tuple[tuple, None]:
            (sums, log_total), new = carry, log_density(parents)
            # A particle that has no density from its own parent lies on a point mass, and stays.
            is_usable = jnp.isfinite(log_total) & jnp.isfinite(new)
            share = jax.nn.sigmoid(new - log_total)
            mixed = jax.vmap(_towards)(sums, through(parents), share)
            with_it = mixed, jnp.logaddexp(log_total, new)
            return trees.select(is_usable, with_it, carry), None

        sums = through(info.ancestors)
        if self.num_parents > 1:
            # The loop counts its keys up from 0.
            own_key = random.keys_at(random.as_key(key), 2**31 - 1 - before.rows_seen)
            others = _by_weight(own_key, before.weights, self.num_parents - 1)
            sums = lax.scan(with_another, (sums, log_density(info.ancestors)), others)[0][0]
        return ParisState(after, sums), info

    def run(
        self,
        key: random.KeyLike,
        rows: Any,
        record: Callable[[ParisState, FilterInfo], Any] = lambda state, info: None,
    ) -> tuple[ParisState, Any]:
        """Assimilate every row. Returns the last state, and what `record` gave at each row."""

        def assimilate(state: ParisState, row: Any) -> tuple[ParisState, Any]:
            state, info = self.step(key, state, row)
            return state, record(state, info)

        first = self.init(key, trees.take(rows, 0))
        state, records = loops.scan(assimilate, first[0], trees.take(rows, slice(1, None)))
        return state, trees.prepend(record(*first), records)

    def _terms(self, previous: PyTree, particles: PyTree, row: Any) -> PyTree:
        terms = jax.vmap(self.function, (0, 0, None))(previous, particles, row)
        return jax.tree.map(lambda leaf: leaf.astype(float), terms)


def _towards(start: PyTree, end: PyTree, share: Float[Array, ""]) -> PyTree:
    return jax.tree.map(lambda a, b: a + share * (b - a), start, end)


def _by_weight(
    key: PRNGKeyArray, weights: Float[Array, " particles"], count: int
) -> Int32[Array, "count particles"]:
    """Indices that each follow the weights: picks from a resampled pool, which need no search."""
    key_pool, key_pick = random.split(key)
    picks = random.bits(key_pick, (count, len(weights))) % len(weights)
    return gather(systematic(key_pool, weights, len(weights)), picks.astype(jnp.int32))
