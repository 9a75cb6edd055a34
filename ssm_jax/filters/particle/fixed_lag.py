"""Fixed-lag smoothing (Kitagawa & Sato 2001), in memory that does not grow with the rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32, PyTree

from ssm_jax.errors import require_count
from ssm_jax.filters.particle.feynman_kac import FilterInfo, FilterState, ParticleFilter, gather
from ssm_jax.numerics import loops, random, reductions, trees


class FixedLagResult(NamedTuple):
    """The output of `fixed_lag`.

    Attributes:
        mean: `E[function(x[t]) | y[1:t + lag]]`, with leaves `(rows, ...)`.
        sd: Likewise.
        ess: The effective number of distinct particles behind each row's estimate.
        log_likelihood_increments: From the filter, `(rows,)`.
    """

    mean: PyTree
    sd: PyTree
    ess: Float[Array, " rows"]
    log_likelihood_increments: Float[Array, " rows"]


class _Traced(NamedTuple):
    """For some row: the ancestor there of each of a later row's particles, and its value."""

    ancestors: Int32[Array, "*rows particles"]
    values: PyTree


def fixed_lag(
    loop: ParticleFilter,
    key: random.KeyLike,
    rows: Any,
    lag: int,
    function: Callable[[PyTree], PyTree] = lambda particle: particle,
) -> FixedLagResult:
    """Each row's state given `lag` more rows, from the particles' ancestors (Kitagawa & Sato 2001).

    It needs no density. A longer lag is nearer to smoothing on all the data, but leaves fewer
    distinct ancestors (Olsson, Cappé, Douc & Moulines 2008). Memory is O(lag x particles), and the
    work for a row does not depend on the lag.

    Args:
        loop: Any filter.
        key: A JAX key or an integer seed. The filter runs as `loop.run(key, rows)` would.
        rows: A pytree whose leaves have the rows first.
        lag: How many later rows inform each estimate. The last rows have fewer.
        function: What to estimate, as a pytree of arrays, from one particle.
    """
    require_count("lag", lag, least=0)
    key, rows, values_of = random.as_key(key), trees.on_device(rows), jax.vmap(function)
    count, identity = len(jax.tree.leaves(rows)[0]), lax.iota(jnp.int32, loop.num_particles)
    if not (lag := min(int(lag), count - 1)):

        def record(state: FilterState, info: FilterInfo) -> FixedLagResult:
            own = _Traced(identity, values_of(state.particles))
            return FixedLagResult(*_summary(state, own), info.log_likelihood_increment)

        return loop.run(key, rows, record)[1]

    # Rows go in blocks of `lag`. Each block is traced back once from its end, so an ancestor takes
    # two look-ups: to the end of the last block, and from there to its row.
    def one_row(carry: tuple[FilterState, Array], own: tuple[Array, _Traced]) -> tuple:
        (state, to_block_end), (number, lagging) = carry, own

        def step() -> tuple[FilterState, Array, Array]:
            after, info = loop.step(key, state, trees.take(rows, number))
            return after, info.ancestors, info.log_likelihood_increment

        def past_the_end() -> tuple[FilterState, Array, Array]:
            return state, identity, jnp.zeros_like(state.log_likelihood)

        state, ancestors, increment = loops.cond(number < count, step, past_the_end)
        to_block_end = gather(to_block_end, ancestors)
        summary = _summary(state, gather(lagging, to_block_end))
        return (state, to_block_end), ((values_of(state.particles), ancestors), summary, increment)

    def one_block(carry: tuple[FilterState, _Traced], numbers: Array) -> tuple:
        found: tuple
        (state, _), found = lax.scan(one_row, (carry[0], identity), (numbers, carry[1]))
        return (state, lax.scan(_one_row_back, identity, found[0], reverse=True)[1]), found[1:]

    state, info = loop.init(key, trees.take(rows, 0))
    first = _Traced(identity, values_of(state.particles))
    first = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (lag, *leaf.shape)), first)
    numbers = 1 + jnp.arange(-(-(count - 1 + lag) // lag) * lag, dtype=jnp.int32)
    found: list = lax.scan(one_block, (state, first), numbers.reshape(-1, lag))[1]
    summaries, increments = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), found)
    increments = trees.prepend(info.log_likelihood_increment, increments[: count - 1])
    mean, sd, ess = trees.take(summaries, slice(lag - 1, lag - 1 + count))
    return FixedLagResult(mean, sd, ess, increments)


def _one_row_back(index: Array, row: tuple[PyTree, Array]) -> tuple[Array, _Traced]:
    values, ancestors = row
    return gather(ancestors, index), _Traced(index, gather(values, index))


def _summary(state: FilterState, traced: _Traced) -> tuple[PyTree, PyTree, Float[Array, ""]]:
    mean = state.mean_of(traced.values)
    squares = jax.tree.map(lambda each, centre: (each - centre) ** 2, traced.values, mean)
    # In whole numbers, because a GPU's scatter adds in an order that varies between runs.
    units = (lax.stop_gradient(state.weights / state.total) * 2**30 + 0.5).astype(jnp.int32)
    places = jnp.zeros_like(units).at[traced.ancestors]
    shares = places.add(units, mode="promise_in_bounds", wrap_negative_indices=False).astype(float)
    total, total_of_squares = reductions.total_and_squares(shares)
    return mean, jax.tree.map(jnp.sqrt, state.mean_of(squares)), total**2 / total_of_squares
