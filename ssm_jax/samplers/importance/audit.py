"""Checks that healthy weights cannot make: of the path's other modes and of regions left behind."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from ssm_jax.filters.gaussian.path_tails import Widths
from ssm_jax.numerics import trees
from ssm_jax.samplers.importance import weights as weighting
from ssm_jax.samplers.importance.adapt import Guess, Pool, Round
from ssm_jax.samplers.importance.device_work import Scouted, Weighed
from ssm_jax.samplers.importance.mixture import Points
from ssm_jax.samplers.importance.weigher import SCOUTS, Weigher

# Another mode counts if it is this many sds away, and no more than this far under a typical height.
_APART, _DEPTH = 3.0, 4.5
# One that is no further under than this is followed up.
_PROMISING, _FOLLOWED = 20.0, 6
# Half of the searches are made where this power of the posterior lies.
_BROAD = 0.25
_MOST_SEARCHES = 3
# A place is unlikely to be visited if one draw there would take this share of the weight.
_HEAVY = 0.05


class PathAudit(NamedTuple):
    """What searches from random starts found, at likely parameters.

    Attributes:
        other_modes: The share of them that ended at another mode of some weight.
        error: How far the rest differ from the engine's own few steps, in log-likelihood.
        widths: The widening that suits most of them.
    """

    other_modes: float
    error: float
    widths: Widths


def audit_path(
    weigher: Weigher,
    rng: np.random.Generator,
    positions: Points,
    quiet: Weighed,
    log_weights: np.ndarray,
    scouts: int = SCOUTS,
) -> PathAudit:
    """Search for the path's mode afresh, at some positions whose Laplace values are known.

    Where there are other modes, though none yet that counts, the search is repeated.
    """
    for _ in range(_MOST_SEARCHES):
        found, is_settled = _search(weigher, rng, positions, quiet, log_weights, scouts)
        if is_settled:
            break
    return found


def _search(
    weigher: Weigher,
    rng: np.random.Generator,
    positions: Points,
    quiet: Weighed,
    log_weights: np.ndarray,
    scouts: int,
) -> tuple[PathAudit, bool]:
    """Another mode may prevail only at other parameters, so this goes beyond the usual ones."""
    heights, half = quiet.log_target, scouts // 2
    broad = log_weights - (1 - _BROAD) * np.where(np.isfinite(heights), heights, 0)
    tempered = (weighting.tempered(each, SCOUTS)[0] for each in (log_weights, broad))
    chosen = np.concatenate([weighting.resample(rng, each, half) for each in tempered])
    places, ours = positions[chosen], trees.take(quiet.modes, chosen)
    shortfall = np.maximum(np.median(heights[chosen[:half]]) - heights[chosen], 0)[:, None]
    found = weigher.scout(rng, places)
    excess = _by_site(found.values).sum(axis=1) - quiet.log_likelihood[chosen]
    apart = _apart(found, ours)
    errors = np.abs(excess[:half][(np.isfinite(excess) & ~apart.any(axis=1))[:half]])
    error = float(np.median(errors)) if len(errors) else 0.0
    widths = jax.tree.map(lambda x: np.sort(x[:half], axis=0)[half * 2 // 3], found.widths)
    # With sites only the total is known so far, and one site's gain may hide in another's loss.
    if not (apart & ((excess[:, None] > -_PROMISING) | (apart.shape[1] > 1))).any():
        return PathAudit(0.0, error, widths), True
    # Our few steps may only have stopped short of the same mode.
    finished = weigher.scout(rng, places, ours)

    def gains(other: Scouted) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            gain = _by_site(other.values - finished.values) - shortfall
        return np.where(_apart(other, finished.modes) & np.isfinite(gain), gain, -np.inf)

    if -_PROMISING < (best := gains(found)).max() <= -_DEPTH:
        # Each site's best strays are followed to other parameters.
        count = np.clip((best > -_PROMISING).sum(axis=0), 1, _FOLLOWED)
        which = np.take_along_axis(np.argsort(-best, axis=0), np.arange(scouts)[:, None] % count, 0)
        index = (which, np.arange(len(count))) if found.values.ndim > 1 else which[:, 0]
        best = gains(weigher.scout(rng, places, trees.take(found.modes, index)))
    share = float((best > -_DEPTH).any(axis=1).mean())
    return PathAudit(share, error, widths), bool(share) or best.max() <= -_PROMISING


def _by_site(values: np.ndarray) -> np.ndarray:
    return values.reshape(len(values), -1)


def _apart(found: Scouted, others: Any) -> Bool[np.ndarray, "scouts sites"]:
    states = found.modes.states
    limit = _APART * found.sd + 1e-4 * (1 + np.abs(states))
    return (np.abs(states - others.states) > limit).any(axis=(-2, -1)).reshape(len(states), -1)


def share_left_behind(pool: Pool, guess: Guess, drawn: Round, log_evidence: float) -> float:
    """The posterior mass at earlier draws that a round from a guess was unlikely to visit.

    Its unit is the evidence, so it can exceed 1.
    """
    count, log_ratios = len(drawn.positions), pool.log_target - log_evidence
    log_visits = np.log(count) + guess.log_density(pool.positions, pool.log_prior)
    unvisited = log_ratios - log_visits > np.log(_HEAVY)
    log_shares = (log_ratios - np.logaddexp(pool.log_cover, log_visits))[unvisited]
    return float(np.exp(np.minimum(log_shares, 50)).sum())
