"""Pads a table to one of a few lengths, so that a few more rows need no new compilation."""

import math

import jax
import numpy as np
from jaxtyping import PyTree


def padded_length(rows: int) -> int:
    """The next multiple of 8, or beyond 64 the next of four sizes in each doubling."""
    step = 2 ** max(math.ceil(math.log2(rows)) - 3, 3)
    return math.ceil(rows / step) * step


def padded(tree: PyTree, axis: int, length: int | None = None) -> PyTree:
    """With the last row repeated along an axis, on the host; by default to `padded_length`."""

    def one(leaf: np.ndarray) -> np.ndarray:
        index = np.arange(length or padded_length(leaf.shape[axis]))
        return np.take(np.asarray(leaf), index, axis, mode="clip")

    return jax.tree.map(one, tree)


def unpadded(tree: PyTree, axis: int, rows: int) -> PyTree:
    """Results on the host, without those that come of padding a table of so many rows."""

    def one(leaf: np.ndarray) -> np.ndarray:
        real = slice(leaf.shape[axis] - (padded_length(rows) - rows))
        return np.asarray(leaf)[(*[slice(None)] * (axis % leaf.ndim), real)]

    return jax.tree.map(one, tree)
