"""Bulk random numbers that fuse with the arithmetic around them.

The generator is JAX's own, Threefry-2x32 with 20 rounds (Salmon et al. 2011), and `bits` equals
`jax.random.bits`. JAX compiles it for the CPU as a loop over rounds, which can be neither fused
nor vectorised well; written out, it is several times faster. A draw depends only on its key and
its counter, so work can be cut into chunks or shards without changing any number.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, UInt32

from ssm_jax.numerics.linalg import stored

KeyLike = int | np.integer | Array

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))

# Phi^-1(1 - p) = t P(t) / Q(t) with t = sqrt(-log p) - sqrt(log 2), highest power first. Fitted by
# least squares in 50-digit arithmetic; relative error 7e-10 and 5e-18 before rounding.
# fmt: off
_QUANTILE_32 = (
    (0.08207828560043501, 0.977311147729864, 3.4630530243381314, 4.6629287459098245,
     2.08690492764377),
    (0.05801543685389069, 0.6441040642660445, 2.043642714808235, 2.4663686169008243, 1.0),
)
_QUANTILE_64 = (
    (5.470901789767766e-05, 0.003050512685712211, 0.05577871782528717, 0.4849305686174178,
     2.3720054538351705, 7.066011736554804, 13.02389135072575, 14.328789521673244,
     8.519142483796479, 2.0869049285023036),
    (3.868425316213735e-05, 0.002125031481785406, 0.037790207772857, 0.31625667422273185,
     1.4813857664570582, 4.212612763406042, 7.37661266258738, 7.678950014694666,
     4.314183432502904, 1.0),
)
# fmt: on


def as_key(key: KeyLike) -> PRNGKeyArray:
    """A Threefry key from an integer seed or any kind of JAX key."""
    if not hasattr(key, "dtype") and (isinstance(key, bool) or not isinstance(key, int)):
        raise TypeError(f"key must be an integer seed or a JAX key, not {key!r}.")
    seed = key.tolist() if isinstance(key, np.integer | np.ndarray) else key
    if isinstance(seed, int) and not -(2**31) <= seed < 0:
        return _wrap(_words(seed))
    if isinstance(key, int) or (jnp.ndim(key) == 0 and jnp.issubdtype(key.dtype, jnp.integer)):
        return jax.random.key(key, impl="threefry2x32")  # type: ignore[arg-type]
    assert isinstance(key, jax.Array | np.ndarray)
    words = jax.random.key_data(key)
    return _wrap(words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32))


def _words(seed: int) -> UInt32[np.ndarray, " 2"]:
    """A seed's key, with nothing compiled. In float32 JAX would keep only its last 32 bits."""
    if -(2**63) <= seed < 2**64:
        return np.array(divmod(seed % 2**64, 2**32), np.uint32)
    return np.random.SeedSequence([int(seed < 0), abs(seed)]).generate_state(2, np.uint32)  # type: ignore[return-value]


def _wrap(words: UInt32[Any, "*shape 2"]) -> PRNGKeyArray:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


@jax.jit
def _threefry(key: PRNGKeyArray, high: Array, low: Array) -> tuple[Array, Array]:
    return _rounds(jax.random.key_data(key), high, low)


def _rounds(words: Any, high: Any, low: Any) -> tuple[Any, Any]:
    """In JAX or in NumPy."""
    schedule = (words[0], words[1], words[0] ^ words[1] ^ np.uint32(0x1BD11BDA))
    a, b = high.astype(np.uint32) + schedule[0], low.astype(np.uint32) + schedule[1]
    for group in range(1, 6):
        for shift in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = ((b << np.uint32(shift)) | (b >> np.uint32(32 - shift))) ^ a
        a, b = a + schedule[group % 3], b + schedule[(group + 1) % 3] + np.uint32(group)
    return a, b


def keys_at(key: PRNGKeyArray, index: ArrayLike) -> PRNGKeyArray:
    """`jax.random.fold_in` for a whole array of indices."""
    if isinstance(index, int | np.integer | np.ndarray):
        words = jax.random.key_data(key)
        if not isinstance(words, jax.core.Tracer):
            # A program for this would take far longer to compile than NumPy takes to run.
            with np.errstate(over="ignore"):
                found = _rounds(np.asarray(words), np.uint32(0), np.asarray(index))
            return _wrap(np.stack(found, axis=-1))
    return _wrap(jnp.stack(_threefry(key, jnp.uint32(0), jnp.asarray(index)), axis=-1))


def words_at(key: PRNGKeyArray, index: Array) -> tuple[Array, Array]:
    """The two words of `keys_at`, apart. LLVM can hang as it vectorises a hash into a stack."""
    return _threefry(key, jnp.uint32(0), index)


def consecutive(key: PRNGKeyArray, count: int) -> PRNGKeyArray:
    """Keys for a batch, which count on from one that has no other use.

    Any two distinct keys give independent numbers, so these need no hashing, which XLA is slow at.
    """
    steps = lax.iota(jnp.uint32, count)[:, None] * np.array([0, 1], np.uint32)
    return _wrap(jax.random.key_data(key) + steps)


def split(key: PRNGKeyArray, count: int = 2) -> list[PRNGKeyArray]:
    """`jax.random.split`, with nothing compiled outside a program and one hash within it."""
    if isinstance(key, jax.core.Tracer):
        return list(keys_at(key, jnp.arange(count)))
    return [keys_at(key, number) for number in range(count)]


def bits(key: PRNGKeyArray, shape: Sequence[int] = ()) -> UInt32[Array, "..."]:
    """Uniform 32-bit words."""
    a, b = _threefry(key, jnp.uint32(0), lax.iota(jnp.uint32, math.prod(shape)))
    return (a ^ b).reshape(shape)


def uniform(key: PRNGKeyArray, shape: Sequence[int] = ()) -> Float[Array, "..."]:
    """Uniform draws of 23 bits, which are never 0 or 1."""
    return stored(((bits(key, shape) >> 9).astype(jnp.int32).astype(float) + 0.5) / 2**23)


def normal(key: PRNGKeyArray, shape: Sequence[int] = ()) -> Float[Array, "..."]:
    """Standard normal draws in the default precision."""
    return normal_at(key, 0, lax.iota(jnp.uint32, math.prod(shape))).reshape(shape)


def normal_at(key: PRNGKeyArray, high: ArrayLike, low: ArrayLike) -> Float[Array, "..."]:
    """The standard normal draws at the counters `(high, low)`, which broadcast.

    By inversion, of 32 random bits in float32 (tails to 6.3 sd) and 53 in float64 (8.3 sd).
    """
    return _normal_of(*_threefry(key, *jnp.broadcast_arrays(high, low)))


@jax.jit  # So that it is traced once, and not for each draw in a program.
def _normal_of(a: UInt32[Array, "..."], b: UInt32[Array, "..."]) -> Float[Array, "..."]:
    if jnp.result_type(float) == jnp.float64:
        word = (a.astype(jnp.uint64) << np.uint64(20)) | (b >> np.uint32(12)).astype(jnp.uint64)
        one_to_two = lax.bitcast_convert_type(word | np.uint64(1023 << 52), jnp.float64)
        # Stored, being a division, so that the rounds above are not repeated for the sign.
        signed = (one_to_two - (1.0 - 2.0**-53)) / jnp.where(b & np.uint32(1) == 1, 2.0, -2.0)
        return _with_tail(jnp.abs(signed), signed > 0)
    word = a ^ b
    return _with_tail(_midpoint(word >> np.uint32(1)), word & np.uint32(1) == 1)


def normal_quantile(words: UInt32[Array, "..."]) -> Float[Array, "..."]:
    """The standard normal quantiles at `(words + 1 / 2) / 2 ** 32`."""
    is_upper = words >= np.uint32(2**31)
    return _with_tail(_midpoint(jnp.where(is_upper, ~words, words)), is_upper)


def _midpoint(word: UInt32[Array, "..."]) -> Float[Array, "..."]:
    """For a word under `2 ** 31`."""
    return (word.astype(jnp.int32).astype(float) + 0.5) * 2.0**-32


def _with_tail(tail: Float[Array, "..."], sign: Bool[Array, "..."]) -> Float[Array, "..."]:
    """The normal number that has the probability `tail` beyond it, and is positive if `sign`."""
    is_double = tail.dtype == jnp.float64
    numerator, denominator = _QUANTILE_64 if is_double else _QUANTILE_32
    t = jnp.sqrt(-(_log64 if is_double else jnp.log)(tail)) - math.sqrt(math.log(2))
    # The division comes last because XLA stores its result, where it would repeat cheaper work.
    return jnp.where(sign, t, -t) * polynomial(numerator, t) / polynomial(denominator, t)


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """A polynomial, highest power first, by Estrin's scheme: half the latency of Horner's."""
    terms: list[Any] = list(coefficients[::-1])
    while len(terms) > 1:
        pairs = [terms[i : i + 2] for i in range(0, len(terms), 2)]
        terms, x = [pair[0] + pair[1] * x if pair[1:] else pair[0] for pair in pairs], x * x
    return terms[0]


def _log64(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The logarithm of normal positive doubles. XLA's own is not vectorised before JAX 0.12."""
    word = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (word - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(word - (exponent << 52), jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    series = polynomial([2 / k for k in range(21, 0, -2)], s * s)
    return exponent.astype(jnp.int32).astype(jnp.float64) * math.log(2) + s * series
