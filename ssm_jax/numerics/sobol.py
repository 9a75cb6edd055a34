"""Scrambled Sobol points, for randomised quasi-Monte Carlo."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from ssm_jax.numerics import loops, random

# Even, so that a bit of a product depends only on the bits below it.
_MULTIPLIERS = np.array([0x9E3779B8, 0x6A09E666, 0xBB67AE84, 0x3C6EF372], np.uint32)


def normal(key: PRNGKeyArray, size: int, count: int) -> Float[Array, "size count"]:
    """The first `count` points of the sequence in `size` dimensions, as standard normal numbers.

    Each point alone is standard normal. Each run of `2 ** k` that starts at a multiple of its
    length is spread evenly, so the points stay so when their own numbers are one more coordinate.
    """
    if not size:
        return jnp.zeros((0, count))
    seeds = random.bits(key, (size, len(_MULTIPLIERS)))
    # In turn, or a CPU would work them out within their reader's kernel, unvectorised.
    found = loops.map_first(_coordinate, size, seeds, *map(jnp.asarray, _tables(size, count)))
    return found.reshape(size, -1)[:, :count]


def _coordinate(
    seeds: UInt32[Array, " 4"], starts: UInt32[Array, " blocks"], offsets: UInt32[Array, " width"]
) -> Float[Array, "blocks width"]:
    words = starts[:, None] ^ offsets
    # Owen's nested scrambling flips each digit at random, given those before it. With the digits
    # reversed, sums and even products do that (Laine & Karras 2011; Burley 2020).
    for seed, multiplier in zip(seeds, _MULTIPLIERS, strict=True):
        words += seed
        words ^= words * multiplier
    return random.normal_quantile(_reversed(words))


@functools.cache
def _tables(size: int, count: int) -> tuple[UInt32[np.ndarray, "size _"], ...]:
    """With reversed digits: the first point of each block, and the points of the first block.

    The sequence is linear in the bits of a point's number, so these two give every point.
    """
    from scipy.stats import qmc  # It is slow to import.

    half = count.bit_length() // 2
    sequence = qmc.Sobol(size, scramble=False)
    offsets = sequence.random_base2(half)
    starts = [offsets[0]]
    for _ in range(1, -(-count // 2**half)):
        starts.append(sequence.random(2**half)[0])
    words: list = [(np.array(x).T * 2.0**32).astype(np.uint32) for x in (starts, offsets)]
    return tuple(map(_reversed, words))  # type: ignore[arg-type]


def _reversed(words: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    """The bits of each word in the opposite order, in JAX or in NumPy."""
    for shift in (1, 2, 4, 8, 16):
        mask = np.uint32((2**32 - 1) // (2**shift + 1))
        words = (words >> np.uint32(shift)) & mask | (words & mask) << np.uint32(shift)
    return words
