"""A search for modes and ridges of the parameters, too narrow for any draw to have hit them.

A draw from the prior that a valley parts from all that is known lies on the slope of one (Ursem
1999). A run that starts there with small steps cannot be drawn away by a broad mode.
"""

import itertools

import numpy as np

from ssm_jax.numerics import trees
from ssm_jax.samplers.importance.adapt import Source
from ssm_jax.samplers.importance.climber import Run
from ssm_jax.samplers.importance.explore import Explored, advance, climbed, gaps_to_higher, ranks_of
from ssm_jax.samplers.importance.learning import FIRST_STEPS, Learned
from ssm_jax.samplers.importance.mixture import Mixture, Points, log_total
from ssm_jax.samplers.importance.weigher import Effort

# Where the way from a draw is looked at, and how far under the draw a valley lies.
_ALONG, _VALLEY = np.array([0.0, 0.07, 0.25, 0.6]), 2.0
# Far under the top the approximation is rough, and from this depth it tells nothing.
_ROUGHNESS, _DEEPEST, _DEGREES = 1.1, 100.0, 15.0
# How many sds out a coordinate is held, and the share of its sd that it may still move.
_FAR_OUT, _PINNED, _MOST_HELD, _RIDGE_ROUNDS = (3.0, 8.0), 0.01, 4, 3
# A ridge counts if it is this near the top, and the log of a draw's relative weight this large.
_RIDGE_DEPTH, _UNDER_DRAWN = 6.0, 2.5
_TRIED, _CLIMBED, _MOST_ROUNDS, _MOST_RUNS = 32, 4, 10, 8


def beyond_valleys(source: Source, learned: Learned, explored: Explored) -> list[Run]:
    """A run for each such draw, highest first."""
    top = learned.pool.log_target.max(initial=-np.inf)
    if not len(far := _candidates(explored, top)):
        return []
    known = _summits(source, learned, explored)
    nearest = known.log_terms(far).argmax(axis=0)
    between = far + _ALONG[:, None, None] * (known.means[nearest] - far)
    quiet = learned.effort._replace(particles=0)
    found = source.again(learned.guess, between.reshape(-1, far.shape[1]), quiet)
    depths = top - found.log_target.reshape(len(_ALONG), -1)
    is_low = depths > _ROUGHNESS * np.maximum(depths[0], 2 * _VALLEY) + _VALLEY
    # A run's steps stay well short of its valley.
    room = _ALONG[is_low.argmax(axis=0)] ** 2 * known.distances(far)[nearest, np.arange(len(far))]
    covariances = known.covariances[nearest] * np.minimum(room / 64, 1)[:, None, None]
    parted = [n for n in np.argsort(depths[0]) if is_low[:, n].any()]
    return [Run(far[n], covariances[n], trees.take(found.modes, n)) for n in parted]


def _summits(source: Source, learned: Learned, explored: Explored) -> Mixture:
    """Not the guess's components, for one of those may straddle a narrow mode and hide it."""
    laws = [(run.mean, run.covariance) for run in explored.runs]
    if source.is_brisk:
        pool = learned.pool
        laws = [(pool.positions[pool.log_target.argmax()], learned.guess.core.moments()[1])]
    means, covariances = map(np.array, zip(*laws, strict=True))
    return Mixture.of(np.ones(len(laws)), means, covariances, _DEGREES)


def _candidates(explored: Explored, top: float) -> Points:
    """The highest, and those furthest from any higher one, each the top of its own district."""
    heights = explored.from_prior.log_target
    order = np.argsort(-heights)[: max(len(heights) // 2, _TRIED)]
    points = explored.from_prior.positions[order[heights[order] > top - _DEEPEST]]
    if len(points) <= 2 * _TRIED:
        return points
    lonely = np.argsort(-gaps_to_higher(ranks_of(points))[_TRIED:])[:_TRIED]
    return np.r_[points[:_TRIED], points[_TRIED + lonely]]


def along_ridges(source: Source, learned: Learned) -> list[Run]:
    """A run for each ridge that goes on, still high, where the guess seldom draws.

    When one error vanishes another must grow in its place, so moving either alone finds nothing.
    Each bounded coordinate is held far out on either side, while the others climb.
    """
    guess, pool = learned.guess, learned.pool
    if len(source.bounded) < 2 or not len(pool.positions):
        return []
    mean, covariance = guess.core.moments()
    sd = np.sqrt(np.diag(covariance))
    reference = trees.take(guess.references, guess.core.shares.argmax())
    widest = source.bounded[np.argsort(-sd[source.bounded])[:_MOST_HELD]]
    runs, held = [], np.repeat(np.eye(len(mean), dtype=bool)[widest], 2, axis=0)
    for is_held, side in zip(held, itertools.cycle((-1, 1))):
        # To the prior's centre, if that lies on this side and far enough.
        shift = side * sd * np.clip(side * (source.prior[0] - mean) / sd, *_FAR_OUT)
        shrink = np.where(is_held, _PINNED, 1)
        runs.append(Run(mean + is_held * shift, covariance * np.outer(shrink, shrink), reference))
    aside = source.aside()
    for _ in range(_RIDGE_ROUNDS):
        advance(aside, runs, Effort(max(learned.effort.steps, FIRST_STEPS), 0))
    for is_held, run in zip(held, runs, strict=True):
        along = np.diag(is_held * ((run.mean - mean) / 3) ** 2)
        run.covariance = run.covariance * np.outer(~is_held, ~is_held) + along
    drawn = log_total(guess.fitted().log_terms(np.array([run.mean for run in runs])))
    least = np.maximum(
        pool.log_target.max() - _RIDGE_DEPTH, log_total(pool.log_weights) + drawn + _UNDER_DRAWN
    )
    return [run for run, level in zip(runs, least, strict=True) if run.level > level]


def with_other_hills(source: Source, learned: Learned, explored: Explored) -> Explored | None:
    """The runs, with those that reach a new mode or ridge of some height; `None` if none does."""
    starts = beyond_valleys(source, learned, explored)[:_CLIMBED]
    best, size = explored.runs[0], len(explored.runs[0].mean)
    new = [
        run
        for run in climbed(source, starts, learned.effort.steps, _MOST_ROUNDS)
        if run.level > best.level - 12 - size
        and _summits(source, learned, explored).distances(run.mean[None]).min() > 3 * (size + 3)
    ]
    return with_runs(explored, new + along_ridges(source, learned))


def with_runs(explored: Explored, new: list[Run]) -> Explored | None:
    """As many as there is room for, in place of the worst; `None` if there are none."""
    new = new[:_CLIMBED]
    return explored._replace(runs=explored.runs[: _MOST_RUNS - len(new)] + new) if new else None
