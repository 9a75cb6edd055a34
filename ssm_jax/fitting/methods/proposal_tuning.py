"""Tunes the proposal of a Metropolis kernel in warm-up, from the history of all its chains."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ssm_jax.fitting.methods.chains import BLOCK, replace_outliers
from ssm_jax.numerics.compile import jit
from ssm_jax.numerics.linalg import matmul
from ssm_jax.samplers.particle.proposal import Proposal, best_scale, factor_of
from ssm_jax.samplers.particle.pseudo_marginal import PMMHInfo


class History(NamedTuple):
    """What the chains did in a window. Every leaf begins `(iterations, chains)`.

    Attributes:
        position: After each step.
        moved: Whether the step changed it.
        logdensity: That of the state, or `None` if a state has none.
        info: Whatever the kernel's `step` reported.
    """

    position: Float[Array, "iterations chains size"]
    moved: Bool[Array, "iterations chains"]
    logdensity: Float[Array, "iterations chains"] | None
    info: Any


@jit
def cautious(positions: Float[Array, "chains size"], spread: Array) -> Proposal:
    """The proposal before any tuning, given starting points with the best first."""
    scale, share = (jnp.asarray(value, spread.dtype) for value in (0.3, 0.0))
    return Proposal(positions[0], jnp.diag(spread), scale, share)


def standing_still(proposal: Proposal) -> Proposal:
    """One that proposes the present position, so that only the filter's noise changes."""
    return proposal._replace(scale=0 * proposal.scale, independent_share=0 * proposal.scale)


def memory_at(window: int) -> Any:
    """The share of the old tuning that a window of the warm-up keeps."""
    return np.asarray(0.0 if window < 2 else min(0.8, 1 - 3 / (window + 2)))


def retuned(
    states: PyTree, proposal: Proposal, history: History, window: int
) -> tuple[PyTree, Proposal]:
    """The states with any stray chains replaced, and the proposal refitted to the window."""
    # Independent draws are used only by a kernel that says which they were.
    is_told = isinstance(history.info, PMMHInfo) and len(history.info.notes) == 1
    independent = history.info.notes[0] if is_told else None
    return _retuned(states, proposal, history._replace(info=independent), memory_at(window))


@jit
def _retuned(
    states: PyTree, proposal: Proposal, history: History, memory: Array
) -> tuple[PyTree, Proposal]:
    size, is_kept = len(proposal.mean), jnp.ones(history.moved.shape[1], bool)
    if history.logdensity is not None:
        level = history.logdensity[BLOCK // 2 :].mean(axis=0)
        states, is_kept = replace_outliers(states, level, margin=15 + 3 * math.sqrt(size))
    weights = jnp.tile(is_kept / (BLOCK * is_kept.sum()), BLOCK)
    positions = history.position.reshape(len(weights), size)
    mean = memory * proposal.mean + (1 - memory) * matmul(positions.T, weights)
    seen = matmul((positions - mean).T * weights, positions - mean)
    old = matmul(proposal.factor, proposal.factor.T)
    # Few accepted moves span few directions, so the old covariance always keeps a small share.
    covariance = (1 - memory) * seen + (memory + 0.02 * jnp.minimum(proposal.scale, 1) ** 2) * old

    def acceptance(among: Array) -> Array:
        return (jnp.sum(history.moved & among) + 0.5) / (jnp.sum(among) + 5)

    independent = jnp.zeros_like(history.moved) if history.info is None else history.info
    walking, jumping, best = acceptance(~independent), acceptance(independent), best_scale(size)
    scale = jnp.clip(proposal.scale * (walking / 0.15) ** 0.5, 0.2 * best, 1.2 * best)
    # An accepted jump is worth about as much as `size` accepted steps.
    share = jnp.clip(jumping * size / (jumping * size + walking), 0.1, 0.75)
    # A weakly typed number would make the sampler compile a second time.
    scale, share = (x.astype(mean.dtype) for x in (scale, share * (history.info is not None)))
    return states, Proposal(mean, factor_of(covariance, proposal.factor), scale, share)
