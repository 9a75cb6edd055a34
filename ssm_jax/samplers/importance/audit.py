"""Checks that healthy weights cannot make: of the path's other modes and of regions left behind."""

from typing import NamedTuple

import numpy as np

from ssm_jax.samplers.importance import weights as weighting
from ssm_jax.samplers.importance.adapt import Guess, Pool, Round
from ssm_jax.samplers.importance.mixture import Points
from ssm_jax.samplers.importance.weigher import SCOUTS, Weighed, Weigher

# A mode of the path counts if it is this many of its own sds away, with at least this log share.
_APART, _LEAST_LOG_SHARE = 3.0, -4.5
# A place is unlikely to be visited if one draw there would take this share of the weight.
_HEAVY = 0.05


class PathAudit(NamedTuple):
    """What searches from random starts found, at typical parameters.

    Attributes:
        other_modes: The share of them that ended at another mode of some weight.
        error: How far the rest differ from the engine's own few steps, in log-likelihood.
    """

    other_modes: float
    error: float


def audit_path(
    weigher: Weigher,
    rng: np.random.Generator,
    positions: Points,
    quiet: Weighed,
    log_weights: np.ndarray,
) -> PathAudit:
    """Search for the path's mode afresh at some positions, whose Laplace values are known."""
    chosen = weighting.resample(rng, weighting.normalised(log_weights), SCOUTS)
    modes, values, sd = weigher.scout(rng, positions[chosen])
    assert quiet.modes is not None
    gaps = np.abs(modes.states - quiet.modes.states[chosen])
    is_apart = (gaps > _APART * sd + 1e-4 * (1 + np.abs(modes.states).max())).any(axis=(-2, -1))
    excess = values.reshape(SCOUTS, -1).sum(axis=1) - quiet.log_likelihood[chosen]
    apart = is_apart.reshape(SCOUTS, -1)
    # With sites only the total is known, so each stray site is charged an equal part of it.
    counts = apart.any(axis=1) & (excess > _LEAST_LOG_SHARE * apart.sum(axis=1))
    same = excess[~apart.any(axis=1) & np.isfinite(excess)]
    return PathAudit(float(counts.mean()), float(np.median(np.abs(same))) if len(same) else 0.0)


def share_left_behind(pool: Pool, guess: Guess, drawn: Round, log_evidence: float) -> float:
    """The posterior mass at earlier draws that a round from a guess was unlikely to visit.

    Its unit is the evidence, so it can exceed 1.
    """
    count, log_ratios = len(drawn.positions), pool.log_target - log_evidence
    log_weights = log_ratios - guess.log_density(pool.positions, pool.log_prior)
    unvisited = log_weights > np.log(_HEAVY * count)
    log_shares = (log_ratios - pool.covered_by(guess, count))[unvisited]
    return float(np.exp(np.minimum(log_shares, 50)).sum())
