"""Containers for a sampler's output: a block of draws, the state to resume from, and a sample."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.storage.ragged import Ragged


@dataclasses.dataclass(frozen=True)
class Sample:
    """Equally weighted posterior draws. Every leaf is a NumPy array `(chains, draws, ...)`.

    Attributes:
        states: Each draw's own path. Those of independent series may be `Ragged`.
        stats: Diagnostics of each draw, under ArviZ's names where it has them.
        settings: What tuning settled on, as numbers and strings.
        doubts: The method's own reasons for doubt, each saying what to do.
        diagnostics: The `ess` and `r_hat` of these draws by name, if the method has found them.
        method: The name of the method that made them, if another handed over to it.
        is_judged: The method has checked its own convergence, and `doubts` holds all that it found.
            No R-hat or ESS is then computed for the warnings of a fit.
        has_paths: False if the method chose to cut each path to its last row.
    """

    params: Params
    states: PyTree
    stats: dict[str, Any] = dataclasses.field(default_factory=dict)
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)
    doubts: tuple[str, ...] = ()
    log_evidence: float | None = None
    log_evidence_se: float | None = None
    diagnostics: pd.DataFrame | None = None
    method: str | None = None
    is_judged: bool = False
    has_paths: bool = True


class Draws(NamedTuple):
    """One block of draws, with leaves `(draws, chains, ...)`."""

    params: Params
    states: PyTree
    stats: dict[str, Any]


class Stage(NamedTuple):
    """All that a method needs to go on from here.

    Attributes:
        state: Arrays and plain values, in containers, the library's named tuples and dataclasses,
            and pytrees shaped like the model's process, observations or state.
        blocks: The posterior draws so far, on the host.
    """

    state: Any
    blocks: tuple[Draws, ...] = ()
    finished: bool = False


def by_chain(blocks: Sequence[Draws]) -> Draws:
    """The blocks end to end, with leaves `(chains, draws, ...)`."""

    def join(*parts: np.ndarray) -> np.ndarray:
        # Sums round by the order in memory, which must not depend on where the blocks came from.
        _, chains, *rest = parts[0].shape
        whole = np.empty((chains, sum(map(len, parts)), *rest), parts[0].dtype)
        np.concatenate(parts, out=whole.swapaxes(0, 1))
        return whole

    return jax.tree.map(join, *blocks)


def pooled(draws: PyTree) -> PyTree:
    """Leaves `(chains, draws, ...)` as `(chains * draws, ...)`, one chain after another."""
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), draws)


def final_state(model: Model, states: PyTree) -> PyTree:
    """The last row of paths shaped `(chains, draws, [sites,] rows, ...)`."""
    if isinstance(states, Ragged):
        return states.final()
    return jax.tree.map(lambda x: x[:, :, :, -1] if model.num_sites else x[:, :, -1], states)
