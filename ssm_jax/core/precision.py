"""Finds the columns of a table that need float64, as their changes are tiny beside their values."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

# The least change, as a share of the value, that float32's 24 bits resolve well enough. An error in
# an observation enters the likelihood on every row, so those need two bits more than inputs do.
_OBSERVED, _INPUT = 2.0**-15, 2.0**-17
# A smaller change is float64's own rounding.
_ROUNDING = 2.0**-48
# Beyond this size, or its inverse, a variance overflows or vanishes.
_LARGEST = 1e15
_LARGEST_COUNT = 2**24


class BeyondFloat32(NamedTuple):
    """The columns that need float64 if read as observations, as counts or as inputs.

    `times` says whether the times need it.
    """

    observed: tuple[str, ...] = ()
    counts: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()
    times: bool = False

    @classmethod
    def of(cls, t: Any, columns: Mapping[str, Any]) -> "BeyondFloat32":
        """Examine the columns that are NumPy arrays. Those of JAX have been rounded already."""
        known = {name: x for name, x in sorted(columns.items()) if isinstance(x, np.ndarray)}
        # Second differences show the noise about a steep trend.
        return cls(
            tuple(name for name, x in known.items() if _needs_float64(x, _OBSERVED, 2)),
            tuple(name for name, x in known.items() if (x > _LARGEST_COUNT).any()),
            tuple(name for name, x in known.items() if _needs_float64(x, _INPUT, 1)),
            isinstance(t, np.ndarray) and _needs_float64(t, _INPUT, 1),
        )


def is_too_fine(t: Any, dt: Any) -> Any:
    """Whether a time in float32 is too large for its step."""
    return (t.dtype == np.float32) & (dt < _INPUT * abs(t))


def is_too_large(count: Any) -> Any:
    """Whether a count in float32 may have been rounded."""
    return (count.dtype == np.float32) & (count >= _LARGEST_COUNT)


def _needs_float64(column: Float[np.ndarray, "*sites rows"], least: float, orders: int) -> bool:
    """Whether, at some site, most differences of some order are under `least` times the value."""
    is_known = np.isfinite(table := np.atleast_2d(column))
    values, sites = table[is_known], np.nonzero(is_known)[0]
    sizes = np.abs(values)
    if sizes.any() and not 1 / _LARGEST < sizes.max() < _LARGEST:
        return True
    for order in range(1, orders + 1):
        changes, own = np.abs(np.diff(values, order)), sites[order:]
        counts = (own == sites[:-order]) & (changes > _ROUNDING * sizes[order:])
        votes = np.where(changes < least * sizes[order:], 1, -1) * counts
        if (np.bincount(own, votes) > 0).any():
            return True
    return False
