"""How the proposal and the effort spent on each draw are settled, before and between attempts."""

import math
from typing import NamedTuple

import numpy as np

from ssm_jax.samplers.importance import adapt, audit
from ssm_jax.samplers.importance import weights as weighting
from ssm_jax.samplers.importance.adapt import Guess, Pool, Round, Source
from ssm_jax.samplers.importance.explore import Explored
from ssm_jax.samplers.importance.weigher import BATCH, PARTICLES, SCOUTS, Effort

FIRST_STEPS, _MOST_STEPS = 2, 8
_MOST_ROUNDS, _GOOD_EFFICIENCY, _FAIR_EFFICIENCY = 10, 0.35, 0.14
# Data are weak if this share of the draws from the prior is effective.
_WEAK_DATA, _MOVED_WEIGHT = 0.12, 0.03
# One Gauss-Newton step will do if its paths keep this share of the draws effective.
_ONE_STEP_EFFICIENCY = 0.8
# Under this share, filters replace whole paths. They are sized for this variance of their logs.
_PATH_EFFICIENCY, _FILTER_NOISE = 0.15, 0.5
# A bootstrap filter is tried on up to this many rows in all, and taken if its variance is under 1.
_BLIND_PARTICLES, _MOST_BLIND_ROWS = (128, 512), 400


class Learned(NamedTuple):
    """What the next attempt starts from. `other_modes` is the worst that an audit has found."""

    guess: Guess
    pool: Pool
    effort: Effort
    other_modes: float = 0.0


def first_lesson(source: Source, explored: Explored, effort: Effort, may_grow: bool) -> Learned:
    """From a guess with a component for each run."""
    guess = adapt.first_guess(explored.runs, source.prior, explored.from_prior, explored.tried)
    if guess.prior_share > _WEAK_DATA and _needs_more_steps(source, guess, explored, effort):
        # Draws far out in the prior's tails then count, and their paths lie far from any reference.
        effort = effort._replace(steps=_MOST_STEPS)
    learned, last = _refined(source, Learned(guess, explored.from_prior, effort))
    if last is None or not source.weigher.has_path or not may_grow:
        return learned
    return learned._replace(effort=_least_effort(source, learned, last))


def _needs_more_steps(source: Source, guess: Guess, explored: Explored, effort: Effort) -> bool:
    """Whether they would move the weights of the draws from the prior."""
    if not source.weigher.has_path:
        return False
    pool, quiet = explored.from_prior, effort._replace(particles=0)
    few, many = (
        source.again(guess, pool.positions, quiet._replace(steps=steps)).log_target - pool.log_cover
        for steps in (effort.steps, _MOST_STEPS)
    )
    with np.errstate(all="ignore"):
        few, many = np.exp([few, many] - many.max())
    return not np.abs(few - many).sum() < _MOVED_WEIGHT * many.sum()


def _least_effort(source: Source, learned: Learned, quiet: Round) -> Effort:
    """From how much luck whole paths have at likely parameters."""
    effort, count = learned.effort, source.batch
    chosen = weighting.resample(source.rng, weighting.tempered(quiet.log_weights, count)[0], count)

    def luck(steps: int) -> np.ndarray:
        found = source.again(learned.guess, quiet.positions[chosen], effort._replace(steps=steps))
        return found.log_target - quiet.found.log_target[chosen]

    share = weighting.effective_size(luck(1)) / count
    if (
        share > _ONE_STEP_EFFICIENCY
        and learned.guess.prior_share <= _WEAK_DATA
        and effort.steps == FIRST_STEPS
    ):
        return effort._replace(steps=1)
    found = None if share > _PATH_EFFICIENCY else luck(effort.steps)
    if found is None or weighting.effective_size(found) > _PATH_EFFICIENCY * count:
        return effort
    needed = weighting.upper_variance(found) / _FILTER_NOISE
    enough = (size for size in PARTICLES[1:] if size >= needed)
    return effort._replace(particles=next(enough, PARTICLES[-1]))


def _refined(source: Source, learned: Learned) -> tuple[Learned, Round | None]:
    """Rounds on Laplace's likelihood, which has no noise, until the guess stops improving.

    A blind filter is used as it is. Also gives the last round, unless it was lost.
    """
    (before, pool, effort, _), best, stalls = learned, 0.0, 0
    guess = before._replace(skirt_share=adapt.SEARCHING_SKIRT)
    size = guess.core.means.shape[1]
    count = source.batch * (1 + size // (3 if source.is_brisk else 4))
    for number in range(_MOST_ROUNDS):
        drawn = source.draw(
            guess, count, effort if effort.is_blind else effort._replace(particles=0)
        )
        if not np.isfinite(drawn.log_weights).any():
            return learned, None
        pool, efficiency = adapt.pooled_with(pool, before, guess, drawn), _efficiency(drawn)
        before, guess = guess, adapt.improved(guess, pool, drawn, source)
        stalls, best = (stalls + 1) * (efficiency < 1.15 * best), max(best, efficiency)
        needed = _FAIR_EFFICIENCY if stalls else _GOOD_EFFICIENCY
        if (number and efficiency > needed) or stalls > 3:
            break
    learned = learned._replace(guess=guess._replace(skirt_share=adapt.SETTLED_SKIRT), pool=pool)
    if source.weigher.has_path and not effort.is_blind:
        learned = _audited(source, learned, drawn)
    return learned, drawn


def _efficiency(drawn: Round) -> float:
    """The effective share of a round, for the posterior or for the skirt if that is worse."""
    skirt = adapt.SKIRT_POWER * drawn.found.log_target - drawn.log_proposal
    sizes = weighting.effective_size(drawn.log_weights), 1.5 * weighting.effective_size(skirt)
    return min(sizes) / len(skirt)


def _audited(source: Source, learned: Learned, quiet: Round) -> Learned:
    seen, effort = (quiet.positions, quiet.found, quiet.log_weights), learned.effort
    scouts = source.weigher.scouts_in_a_task if source.is_brisk else SCOUTS
    found = audit.audit_path(source.weigher, source.rng, *seen, scouts)
    effort = effort._replace(widths=found.widths)
    if found.error > 0.3:
        effort = effort._replace(steps=min(2 * effort.steps, _MOST_STEPS))
    return learned._replace(effort=effort, other_modes=max(learned.other_modes, found.other_modes))


def after_failure(source: Source, learned: Learned, drawn: Round, may_grow: bool) -> Learned:
    """With more particles if the paths are to blame, and a guess that covers the heavy draws."""
    guess, pool, effort = learned[:3]
    if effort.is_blind:
        better = adapt.improved(
            guess, pool := adapt.pooled_with(pool, guess, guess, drawn), drawn, source
        )
        return Learned(better, pool, effort._replace(particles=_BLIND_PARTICLES[-1]))
    was_hasty, effort = effort.steps == 1, effort._replace(steps=max(effort.steps, FIRST_STEPS))
    weights = weighting.tempered(drawn.log_weights, 20)[0]
    chosen = weighting.resample(source.rng, weights, BATCH)
    quiet = source.again(guess, drawn.positions[chosen], effort._replace(particles=0))
    with np.errstate(invalid="ignore"):
        luck = drawn.found.log_likelihood[chosen] - quiet.log_likelihood
    heaviest = np.argsort(-weights[chosen])[: BATCH // 20]
    if np.nanmean(np.abs(luck[heaviest])) > 1.0 and not was_hasty:
        if may_grow and effort.particles > 1 and (blind := _blind(source, guess, drawn, chosen)):
            # What the pool holds are Laplace's values, which are now known to mislead.
            empty = Pool(pool.positions[:0], np.empty(0), np.empty(0), np.empty(0), 0)
            return _refined(source, Learned(guess, empty, blind))[0]
        more = next((count for count in PARTICLES if count > effort.particles), effort.particles)
        effort = Effort(max(effort.steps, 3), more if may_grow else effort.particles, effort.widths)
    # A lucky path says nothing about where the parameters lie.
    sober = drawn.found.log_likelihood.copy()
    sober[chosen] = np.fmin(sober[chosen], quiet.log_likelihood + 1)
    drawn = drawn._replace(found=drawn.found._replace(log_likelihood=sober))
    pool = adapt.pooled_with(pool, guess, guess, drawn)
    latest = Round(drawn.positions[chosen], quiet, drawn.log_proposal[chosen])
    better = adapt.improved(guess, pool, latest, source)
    return _refined(source, learned._replace(guess=better, pool=pool, effort=effort))[0]


def _blind(source: Source, guess: Guess, drawn: Round, chosen: np.ndarray) -> Effort | None:
    """A bootstrap filter, if it is steady. Vague data suit it, and may be far from normal."""
    if math.prod(source.weigher.shape) > _MOST_BLIND_ROWS or source.weigher.is_diffuse:
        return None
    effort, twice = Effort(0, _BLIND_PARTICLES[0], is_blind=True), np.repeat(chosen[::2], 2)
    found = source.again(guess, drawn.positions[twice], effort).log_target
    if not np.isfinite(found).all():
        return None
    needed = np.mean((found[::2] - found[1::2]) ** 2) / 2 * effort.particles
    return next((effort._replace(particles=n) for n in _BLIND_PARTICLES if n >= needed), None)
