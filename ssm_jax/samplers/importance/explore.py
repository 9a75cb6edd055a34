"""From the prior to the posterior's modes, by independent runs.

Runs start far apart and see only their own draws, so a narrow mode does not lose its run to a broad
one.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from ssm_jax.filters.gaussian.path import Reference
from ssm_jax.numerics import trees
from ssm_jax.samplers.importance import weights as weighting
from ssm_jax.samplers.importance.adapt import Pool, Source
from ssm_jax.samplers.importance.climber import Run, draws_needed
from ssm_jax.samplers.importance.device_work import Weighed
from ssm_jax.samplers.importance.mixture import Points, root_of
from ssm_jax.samplers.importance.weigher import BATCH, SCOUTS, Effort

_MOST_ROUNDS, _ROUNDS_FOR_STRAGGLERS = 60, 3
_RUNS, _SHORTLIST = 8, 128
# A log-likelihood this low at each row is absurd. Heights this close make a start for a climb.
_ABSURD, _GATHERED, _MOST_ZOOMS = 1e3, 1e2, 8


class Explored(NamedTuple):
    """The runs that found something, best first, and the draws from the prior that began them."""

    runs: list[Run]
    from_prior: Pool
    tried: int = BATCH


def explore(source: Source, steps: int, on_round: Callable[[], None]) -> Explored:
    """Climb until the best run has arrived, and the others have had their chance."""
    (runs, from_prior), effort, patience, rounds = (
        _first_runs(source, steps),
        Effort(steps, 0),
        0,
        0,
    )
    while (climbing := [run for run in runs if not run.has_arrived]) and rounds < _MOST_ROUNDS:
        advance(source, climbing, effort)
        runs, rounds = _distinct(runs), rounds + 1
        patience = patience + 1 if runs[0].has_arrived else 0
        on_round()
        if patience > _ROUNDS_FOR_STRAGGLERS:
            break
    margin = 12 + len(runs[0].mean) if runs else 0
    return Explored([run for run in runs if run.level >= runs[0].level - margin], from_prior)


def climbed(source: Source, runs: list[Run], steps: int, most_rounds: int) -> list[Run]:
    """The distinct places that some runs reach, best first."""
    for _ in range(most_rounds):
        if climbing := [run for run in runs if not run.has_arrived]:
            advance(source, climbing, Effort(steps, 0))
            runs = _distinct(runs)
    return runs


def from_prior_alone(source: Source, steps: int) -> Explored:
    """One run, where some draws from the prior weigh most. It suits priors that are not vague."""
    weigher, rng, drawn = source.weigher, source.rng, source.from_prior(count := 3 * source.batch)
    if not np.isfinite(drawn).all():
        return Explored([], Pool(drawn[:0], np.empty(0), np.empty(0), np.empty(0), 0))
    references = None
    if weigher.has_path:
        scouted = np.r_[source.prior[:1], drawn[: weigher.scouts_in_a_task - 1]]
        references = _best_by_site(*weigher.scout(rng, scouted)[:2])
    found = weigher.weigh(rng, drawn, references, np.zeros(count, int), Effort(steps, 0))
    pool = _pool_of(drawn, found)
    if len(pool.positions) < count / 2:
        return Explored([], pool)
    weights = weighting.tempered(pool.log_weights, 10 + 5 * drawn.shape[1])[0]
    covariance = np.atleast_2d(np.cov(pool.positions.T, aweights=weights))
    reference = trees.take(found.modes, found.log_target.argmax())
    return Explored([Run(weights @ pool.positions, covariance, reference)], pool, count)


def _pool_of(drawn: Points, found: Weighed) -> Pool:
    """Of draws from the prior, which are the first of those that were weighed."""
    heights = found.log_target[: len(drawn)]
    seen = np.flatnonzero(np.isfinite(drawn).all(axis=1) & np.isfinite(heights))
    log_prior = np.asarray(found.log_prior[seen], float)
    return Pool(drawn[seen], log_prior, heights[seen], math.log(len(drawn)) + log_prior, 0)


def _first_runs(source: Source, steps: int) -> tuple[list[Run], Pool]:
    """Runs at the best of many draws from the prior and about its centre; none if all fail."""
    rng, drawn = source.rng, source.from_prior(BATCH)
    centre, spread = source.prior
    # A prior may be far too vague for any of its draws to be plausible, in any of its coordinates.
    shrinking = 10 ** (-7 * rng.uniform(size=(BATCH, 1)) ** 2 * rng.uniform(size=drawn.shape))
    near = centre + 2 * spread * shrinking * rng.standard_normal(drawn.shape)
    # With a vague prior of a variance, even the centre is absurd.
    is_far = (np.abs(centre) > 3 * spread) & (rng.uniform(size=drawn.shape) < 0.3)
    near = np.where(is_far, 2 * rng.standard_normal(drawn.shape), near)
    positions = np.concatenate([np.where(np.isfinite(drawn), drawn, centre), near])
    scouted = np.concatenate([positions[: SCOUTS // 2], near[: SCOUTS // 2]])
    found = _weighed_afresh(source, positions, scouted, steps)
    pool = _pool_of(drawn, found)
    if np.sort(found.log_target)[-_SHORTLIST // 2] < -_ABSURD * math.prod(source.weigher.shape):
        positions, found = _zoomed(source, positions, found, steps)
    heights = found.log_target
    best = np.argsort(-heights)[: min(_SHORTLIST, int(np.isfinite(heights).sum()))]
    if not len(best):
        return [], pool
    return [
        Run(positions[best[seed]], np.diag(sd**2), trees.take(found.modes, best[seed]))
        for seed, sd in _niches(positions[best], spread)
    ], pool


def _zoomed(
    source: Source, positions: Points, found: Weighed, steps: int
) -> tuple[Points, Weighed]:
    """Points bred from the best by moving coordinates nearer to the prior's centre, by any factor.

    The slope on a count of millions may have a billionth of the spread of its vague prior.
    """
    rng, centre = source.rng, source.prior[0]
    for _ in range(_MOST_ZOOMS):
        heights = found.log_target
        distances = ranks_of(np.abs(positions - centre)).sum(axis=1)
        best = np.lexsort((distances, -heights))[:_SHORTLIST]
        if heights[best[_SHORTLIST // 2]] > heights[best[0]] - _GATHERED:
            break
        offsets = positions[best[(SCOUTS * rng.uniform(size=BATCH) ** 2).astype(int)]] - centre
        shrunk = 10 ** rng.uniform(-4, 0, offsets.shape) * rng.standard_normal(offsets.shape)
        nearer = centre + offsets * np.where(rng.uniform(size=offsets.shape) < 0.5, shrunk, 1)
        both = (
            trees.take((positions, found), best),
            (nearer, _weighed_afresh(source, nearer, nearer[:SCOUTS], steps)),
        )
        positions, found = jax.tree.map(lambda *x: np.concatenate(x), *both)
    return positions, found


def _weighed_afresh(source: Source, positions: Points, scouted: Points, steps: int) -> Weighed:
    """Laplace's values, from the best modes of the path that the `scouted` positions have."""
    weigher, rng = source.weigher, source.rng
    references, chosen = None, np.zeros(len(positions), int)
    if weigher.has_path:
        references = _best_by_site(*weigher.scout(rng, scouted)[:2])
        # Half start from the best, and the rest from others, which may be other modes of the path.
        chosen = np.maximum(rng.integers(-_RUNS, _RUNS, len(positions)), 0)
    return weigher.weigh(rng, positions, references, chosen, Effort(steps, 0))


def _best_by_site(modes: Reference, values: np.ndarray) -> Reference:
    best = np.argsort(-np.nan_to_num(values, nan=-np.inf), axis=0)[:_RUNS]
    return trees.take(modes, (best, np.arange(best.shape[1])) if best.ndim > 1 else best)


def _niches(points: Points, spread: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Among points in order of height, those furthest from any higher one (Preuss 2010).

    Each comes with a spread: the first run's covers all the good points, and the rest are local.
    """
    top = points[: max(len(points) // 2, 1)]
    sd = np.quantile(np.abs(top - np.median(top, axis=0)), 0.7, axis=0)
    sd = np.where(sd > 0, sd, 1e-3 * spread)
    # Ranks keep a wild coordinate in check, and distances see the gap between two modes.
    places = np.hstack([3 * ranks_of(points), np.clip((points - points[0]) / sd, -4, 4)])
    merit = gaps_to_higher(places) / (1 + 4 * np.arange(len(points)) / len(points))
    seeds = np.argsort(-merit)[:_RUNS]
    return [(seed, sd if seed == 0 else 0.4 * sd) for seed in seeds]


def ranks_of(points: Points) -> Points:
    """Each coordinate as the share of the points that lie below it."""
    return np.argsort(np.argsort(points, axis=0), axis=0) / len(points)


def gaps_to_higher(places: Points) -> np.ndarray:
    """For places in order of height, each one's squared distance from the nearest before it."""
    squares = np.sum(places**2, axis=1)
    gaps = squares[:, None] + squares - 2 * places @ places.T
    return np.where(np.tri(len(places), k=-1, dtype=bool), gaps, np.inf).min(axis=1)


def advance(source: Source, runs: list[Run], effort: Effort) -> None:
    """One round. The runs that are still climbing share the batch."""
    weigher, rng, size = source.weigher, source.rng, len(runs[0].mean)
    count = source.batch * math.ceil(draws_needed(size) * len(runs) / source.batch) // len(runs)
    z = rng.standard_normal((len(runs), count, size))
    means = np.array([run.mean for run in runs])
    roots = root_of(np.array([run.covariance for run in runs]), means)
    positions = means[:, None] + z @ roots.swapaxes(1, 2)
    references = jax.tree.map(lambda *x: np.stack(x), *(run.reference for run in runs))
    own: Int[np.ndarray, " draws"] = np.repeat(np.arange(len(runs)), count)
    found = weigher.weigh(rng, positions.reshape(len(own), size), references, own, effort)
    heights = found.log_target.reshape(len(runs), count)
    for number, run in enumerate(runs):
        if not np.isfinite(heights[number]).any():
            run.retreat()
            continue
        reference = trees.take(found.modes, number * count + heights[number].argmax())
        run.move(z[number], roots[number], heights[number], reference)


def _distinct(runs: list[Run]) -> list[Run]:
    """Best first, without those that have joined a better one."""
    kept: list[Run] = []
    for run in sorted(runs, key=lambda run: -run.level):
        twin = next((k for k in kept if k.reaches(run.mean) and run.reaches(k.mean)), None)
        if twin is None:
            kept.append(run)
    return kept
