"""Localisation: the Gaspari-Cohn function, and a user's taper checked and laid out for a filter."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from scipy import sparse

from ssm_jax.filters.gaussian.ensemble_update import Neighbourhoods, Taper
from ssm_jax.numerics.compile import is_traced

# A group of rows is padded to its longest, and to at most this many times their own entries.
_MOST_PADDING = 4
# A taper that is computed may stray so far beyond 0 and 1.
_ROUNDING = 1e-5


def gaspari_cohn(distance: ArrayLike, half_width: ArrayLike) -> Float[ArrayLike, "..."]:
    """The usual taper for `kalman_filter`, elementwise (Gaspari & Cohn 1999).

    It is a piecewise rational function of `|distance| / half_width`, shaped like a normal density
    whose sd is 0.55 half-widths. It is 1 at no distance, 5/24 at one half-width, and 0 from two on.
    The result is a NumPy array unless an argument is JAX's.

    Args:
        distance: An array of any shape. For a sparse matrix of distances, pass its `.data`.
        half_width: Above 0, in the same units.
    """
    if sparse.issparse(distance):
        raise TypeError(
            "A sparse matrix cannot tell a distance of 0 from one that it leaves out. Store every "
            "near pair, and write taper.data = gaspari_cohn(taper.data, half_width)."
        )
    if not is_traced(half_width) and not np.all(np.asarray(half_width) > 0):
        raise ValueError(f"half_width must be above 0, not {half_width}.")
    xp: Any = jnp if any(isinstance(x, jax.Array) for x in (distance, half_width)) else np
    r = xp.minimum(xp.abs(xp.asarray(distance) / xp.asarray(half_width)), 2.0)
    near = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    # In factors, so that rounding cannot make it negative.
    far = (2 - r) ** 4 * (r**2 + 2 * r - 1 / 2) / (12 * xp.maximum(r, 1.0))
    return xp.where(r <= 1, near, far)


def laid_out(taper: Any, shape: tuple[int, int]) -> Taper:
    """From the `taper=` of `ssm.kalman_filter`, in time and memory that follow its entries."""
    taper = taper if hasattr(taper, "shape") else np.asarray(taper)
    if taper.shape != shape:
        raise ValueError(
            f"taper must have the shape {shape}, a row for each number of the state and a column "
            f"for each observed number, not {taper.shape}."
        )
    if isinstance(taper, jax.core.Tracer):
        return _with_every_entry(jnp.asarray(taper, float))
    matrix = _checked(taper)
    counts, rows = np.diff(matrix.indptr), matrix.tocoo().row
    slots = np.arange(matrix.nnz) - matrix.indptr[rows]
    groups: list[Neighbourhoods] = []
    used = 0
    places, entries = np.zeros(shape[0], np.int32), np.zeros(matrix.nnz, np.int32)
    for states in _grouped(counts):
        size = max(counts[states].max(), 1), len(states)
        group = Neighbourhoods(states, np.zeros(size, np.int32), np.zeros(size))  # type: ignore[arg-type]
        columns = np.full(shape[0], -1)
        columns[states] = np.arange(len(states))
        own = columns[rows] >= 0
        cells = slots[own], columns[rows[own]]
        group.observations[cells], group.weights[cells] = matrix.indices[own], matrix.data[own]
        places[states] = sum(len(each.states) for each in groups) + columns[states]
        entries[own] = used + np.ravel_multi_index(cells, size)
        groups.append(group)
        used += group.weights.size
    claims, best = _claims(matrix.data, matrix.sum(axis=1)[rows]), np.zeros(shape[1])
    np.maximum.at(best, matrix.indices, claims)
    won = np.flatnonzero(claims == best[matrix.indices])
    homes, weights = used + np.arange(shape[1], dtype=np.int32), np.ones(shape[1])
    homes[matrix.indices[won]], weights[matrix.indices[won]] = entries[won], matrix.data[won]
    return Taper(tuple(groups), places, homes, weights)  # type: ignore[arg-type]


def _claims(weights: Any, totals: Any) -> Any:
    """An observation is at home where its weight is high, and a large share of the row's total."""
    return weights**2 / totals


def _checked(taper: Any) -> sparse.csr_array:
    """The entries above 0, in order."""
    if is_traced(taper):
        raise TypeError("A sparse taper cannot be traced. Build it outside jax.jit.")
    taper = taper.to_bcoo() if hasattr(taper, "to_bcoo") else taper
    if hasattr(taper, "nse"):  # JAX's own format, which pads with indices out of range.
        taper = taper.update_layout(n_batch=0, n_dense=0)
        values, cells = np.asarray(taper.data), np.asarray(taper.indices)
        real = (cells < taper.shape).all(axis=1)
        taper = sparse.coo_array((values[real], tuple(cells[real].T)), taper.shape)
    matrix = sparse.csr_array(taper if sparse.issparse(taper) else np.asarray(taper), dtype=float)
    matrix = matrix.copy()
    matrix.sum_duplicates()
    if (bad := ~(abs(matrix.data - 0.5) <= 0.5 + _ROUNDING)).any():
        cells, first = matrix.tocoo(), bad.argmax()
        raise ValueError(
            f"taper[{cells.row[first]}, {cells.col[first]}] is {cells.data[first]:.6g}, but a "
            "weight lies from 0 to 1. ssm.filters.gaspari_cohn turns distances into weights."
        )
    matrix.data = matrix.data.clip(0, 1)
    matrix.eliminate_zeros()
    if not matrix.nnz:
        raise ValueError("taper is 0 everywhere, so no observation would be used.")
    return matrix


def _grouped(counts: Int[np.ndarray, " d"]) -> list[Int[np.ndarray, " n"]]:
    """Rows of like lengths. One that sees everything, as a parameter may, then pads no other."""
    left, groups = np.arange(len(counts), dtype=np.int32), []
    while len(left):
        is_long = _MOST_PADDING * np.maximum(counts[left], 1) >= counts[left].max()
        groups.append(left[is_long])
        left = left[~is_long]
    return groups


def _with_every_entry(taper: Float[Array, "d k"]) -> Taper:
    """A traced taper, whose zeros are not known."""
    states, observations = (jnp.arange(size, dtype=jnp.int32) for size in taper.shape)
    group = Neighbourhoods(states, jnp.broadcast_to(observations[:, None], taper.T.shape), taper.T)
    claims = jnp.nan_to_num(_claims(taper, taper.sum(axis=1, keepdims=True)))
    # As above, the last of equal claims wins.
    rows = len(taper) - 1 - claims[::-1].argmax(axis=0)
    weights = taper[rows, observations]
    homes = jnp.where(weights > 0, observations * len(taper) + rows, taper.size + observations)
    return Taper((group,), states, homes, jnp.where(weights > 0, weights, 1.0))
