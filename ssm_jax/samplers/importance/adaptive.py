"""With few parameters: learn a proposal, draw from it afresh, judge the weights, and try again."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ssm_jax.core.model import Model
from ssm_jax.core.problem import Problem
from ssm_jax.errors import ModelError
from ssm_jax.filters.discrete.finite_states import is_finite
from ssm_jax.numerics import trees
from ssm_jax.samplers import convergence
from ssm_jax.samplers.importance import audit, hills, learning
from ssm_jax.samplers.importance import weights as weighting
from ssm_jax.samplers.importance.adapt import Round, Source
from ssm_jax.samplers.importance.explore import explore, from_prior_alone
from ssm_jax.samplers.importance.learning import Learned
from ssm_jax.samplers.importance.summed import SummedWeigher
from ssm_jax.samplers.importance.verdict import Judged, Verdict
from ssm_jax.samplers.importance.weigher import BATCH, Effort, Weigher
from ssm_jax.samplers.job import Job
from ssm_jax.samplers.start import LEADS, Leads
from ssm_jax.storage.draws import Draws, Sample, Stage, by_chain

_CHAINS, _DRAWS = 8, 1000
# With fewer effective draws, runs that are right would often fail R-hat.
_ENOUGH_FOR_A_CHAIN, _LEAST_ENOUGH, _MARGIN = 200, 800, 1.5
_PILOT, _MOST_ATTEMPTS = 4 * BATCH, 5
# A brisk try goes on until this share of the draws that it returns is effective.
_BRISK_SHARE, _BRISK_ATTEMPTS, _BRISK_STREAM = 0.4, 3, 2**16
# Numbers of the paths that may be held at once.
_MOST_NUMBERS = 2**27
_DOING = "Compiling, then rounds"


class Lost(ModelError):
    """No draw had any weight."""

    def __init__(self) -> None:
        super().__init__("Importance sampling found no parameters that make the data possible.")


class _Course(NamedTuple):
    """What has been learned, and all but the draws of the latest attempt."""

    learned: Learned
    attempts: int = 0
    verdict: Verdict | None = None
    particles: int = 1
    evidence: tuple[float, float] = (math.nan, math.inf)
    leads: Leads | None = None


def run(
    problem: Problem,
    particles: int | None,
    draws: int | None,
    chains: int | None,
    key: PRNGKeyArray,
    job: Job,
) -> Judged:
    """Attempt until the verdict is good, or cannot become so."""
    kind = SummedWeigher if is_finite(problem.model) else Weigher
    weigher, seed = kind.of(problem, job.mesh), np.asarray(jax.random.key_data(key))
    return thoroughly(
        problem.model, weigher, particles, (chains or _CHAINS, draws or _DRAWS), seed, job
    )


def briskly(
    model: Model, weigher: Weigher, shape: tuple[int, int], seed: np.ndarray
) -> Judged | None:
    """A try at a fraction of the cost, for one of many series. Any sign of trouble ends it.

    It climbs only along ridges, takes whole paths only, and stops as soon as its draws are enough.
    """
    source = Source(weigher, np.random.default_rng([*seed, _BRISK_STREAM]), is_brisk=True)
    explored = from_prior_alone(source, learning.FIRST_STEPS + 1)
    if not explored.runs:
        return None
    effort = Effort(learning.FIRST_STEPS, 1)
    learned = learning.first_lesson(source, explored, effort, True)
    if _is_troubled(learned) or hills.beyond_valleys(source, learned, explored):
        return None
    if more := hills.with_runs(explored, hills.along_ridges(source, learned)):
        learned = learning.first_lesson(source, more, effort, True)
        if _is_troubled(learned):
            return None
    enough, drawn = max(_enough(shape), _BRISK_SHARE * math.prod(shape)), None
    for number in range(_BRISK_ATTEMPTS):
        # Chains may disagree by chance, or a few draws weigh too much. More draws settle either.
        drawn = _attempt(source, learned, 0, enough * 1.5**number, 1, drawn)
        if not np.isfinite(drawn.log_weights).any():
            break
        verdict, evidence, _, sample = _judged(model, source, learned, drawn, shape, enough)
        if sample and not verdict.fault:
            return Judged(verdict.stamped(sample, 1, evidence), verdict, None)
    return None


def _is_troubled(learned: Learned) -> bool:
    return bool(learned.other_modes) or learned.effort.particles > 1


def _enough(shape: tuple[int, int]) -> float:
    return max(_ENOUGH_FOR_A_CHAIN * shape[0], _LEAST_ENOUGH, math.prod(shape) / 5)


def _judged(
    model: Model,
    source: Source,
    learned: Learned,
    drawn: Round,
    shape: tuple[int, int],
    enough: float,
) -> tuple[Verdict, tuple[float, float], Draws, Sample | None]:
    """The verdict, the evidence and the draws; and those diagnosed, if the weights are sound."""
    evidence, block = weighting.log_mean(drawn.log_weights), _by_run(source.rng, drawn, *shape)
    block = source.weigher.with_paths(source.rng, block)
    left = audit.share_left_behind(learned.pool, learned.guess, drawn, evidence[0])
    audits = {"left_behind": left, "other_modes": learned.other_modes}
    if (verdict := Verdict.of(drawn.log_weights, enough, **audits)).fault:
        return verdict, evidence, block, None
    sample = convergence.diagnosed(model, Sample(*by_chain([block])))
    return verdict._replace(trouble=_disagreement(sample, *shape)), evidence, block, sample


def thoroughly(
    model: Model,
    weigher: Weigher,
    particles: int | None,
    shape: tuple[int, int],
    seed: np.ndarray,
    job: Job,
) -> Judged:
    """`run`, for `(chains, draws)`. It calls no device but through the weigher."""
    enough = _enough(shape)
    # The latest draws with their diagnostics, so that they are found once; and the last course.
    diagnosed: dict[int, Sample | None] = {}
    courses: list[_Course] = []

    def source_at(number: int) -> Source:
        return Source(weigher, np.random.default_rng([*seed, number]))

    def begin() -> Stage:
        job.progress.begin(_DOING, None)
        weigher.prepare()
        source, effort = source_at(0), Effort(learning.FIRST_STEPS, particles or 1)
        explored = explore(source, effort.steps, job.progress.advance)
        if not explored.runs:
            raise Lost
        learned = learning.first_lesson(source, explored, effort, particles is None)
        if more := hills.with_other_hills(source, learned, explored):
            learned = learning.first_lesson(source, more, effort, particles is None)
        return Stage(_Course(learned))

    def advance(stage: Stage) -> Stage:
        learned, number = stage.state.learned, stage.state.attempts + 1
        source = source_at(number)
        drawn = _attempt(source, learned, math.prod(shape), enough, number)
        if not np.isfinite(drawn.log_weights).any():
            raise Lost
        verdict, evidence, block, diagnosed[number] = _judged(
            model, source, learned, drawn, shape, enough
        )
        job.progress.advance()
        course = _Course(learned, number, verdict, learned.effort.particles, evidence)
        if not verdict.fault:
            return Stage(course, (block,), True)
        if verdict.other_modes or number == _MOST_ATTEMPTS:
            return Stage(course._replace(leads=_leads(source.rng, drawn)), (block,), True)
        learned = learning.after_failure(source, learned, drawn, may_grow=particles is None)
        return Stage(course._replace(learned=learned), (block,))

    def conclude(stage: Stage) -> Sample:
        courses.append(course := stage.state)
        sample = diagnosed.get(course.attempts) or Sample(*by_chain(stage.blocks))
        return course.verdict.stamped(sample, course.particles, course.evidence)

    sample = job.loop(begin, advance, conclude)
    assert courses[-1].verdict is not None
    return Judged(sample, courses[-1].verdict, courses[-1].leads)


def _attempt(
    source: Source,
    learned: Learned,
    least: int,
    enough: float,
    patience: int,
    earlier: Round | None = None,
) -> Round:
    """At least `least` fresh draws, and more while an effective size of `enough` is within reach.

    If a pilot shows that it is not, the pilot is all. They follow any `earlier` ones by this guess.
    """
    most = 10 * enough * patience / learned.effort.particles**0.3
    # Filters cost several times as much, so some of their draws are used twice.
    least = least if learned.effort.particles == 1 else least // 2
    most = max(min(most, _MOST_NUMBERS / source.weigher.path_size), least, 2 * enough)
    count, margin = (enough, 1.0) if source.is_brisk else (_PILOT, _MARGIN)
    parts = [earlier] if earlier else []
    while count > 0:
        count = source.batch * math.ceil(count / source.batch)
        parts.append(source.draw(learned.guess, count, learned.effort))
        log_weights = np.concatenate([part.log_weights for part in parts])
        made, size = len(log_weights), weighting.effective_size(log_weights)
        if size / made * most < enough:
            break
        needed = 1.1 * margin * enough * made / size if size < margin * enough else 0
        count = math.ceil(min(max(needed, least), most) - made)
    return jax.tree.map(lambda *x: np.concatenate(x), *parts)


def _by_run(rng: np.random.Generator, drawn: Round, chains: int, draws: int) -> Draws:
    """A block of equally weighted draws. Each chain is resampled from weighted draws of its own."""
    index = weighting.resample_apart(rng, drawn.log_weights, chains, draws)
    found = drawn.found
    stats = {"log_likelihood_estimate": found.log_likelihood}
    return trees.take(Draws(found.params, found.paths, stats), index.T)


def _disagreement(sample: Sample, chains: int, draws: int) -> str | None:
    """Chains of too few draws would fail however good the weights were."""
    assert sample.diagnostics is not None
    if draws < 2 * _ENOUGH_FOR_A_CHAIN:
        return None
    worst = sample.diagnostics["r_hat"].max()
    disagree = f"its independent runs disagree, with an R-hat of {worst:.3f}"
    least = sample.diagnostics["ess"].min()
    is_short = least < convergence.least_ess(chains * draws)
    few = f"its draws are worth only {least:,.0f}" if is_short else None
    return disagree if worst >= convergence.MAX_R_HAT else few


def _leads(rng: np.random.Generator, drawn: Round) -> Leads:
    """Distinct draws that weigh much, in no order."""
    weights, power = weighting.tempered(drawn.log_weights, 4 * LEADS)
    chosen = rng.permutation(weighting.resample(rng, weights, LEADS))
    positions = drawn.positions[chosen]
    spread = positions.std(axis=0) if power > 0.1 else None
    return Leads(positions, trees.take(drawn.found.paths, chosen), spread)
