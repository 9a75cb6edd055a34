"""Samples the approximate posterior of many parameters, which no mixture fits well enough to weigh.

Tempered SMC with gradient moves takes a few hundred particles from the prior to that posterior.
Each then goes on as a Markov chain. They start in equilibrium, so short chains are enough, and they
run as one wide batch. The evidence is by bridge sampling (Meng & Wong 1996).
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ssm_jax.numerics import random, trees
from ssm_jax.samplers import tempering
from ssm_jax.samplers.gradient.metric import Metric
from ssm_jax.samplers.importance import gradient_moves, moves, verdict
from ssm_jax.samplers.importance import mixture as mixtures
from ssm_jax.samplers.importance.budget import Budget
from ssm_jax.samplers.importance.gradient_moves import Record, Tuning
from ssm_jax.samplers.importance.importance_target import ImportanceTarget, Particles
from ssm_jax.samplers.importance.mirrors import Fold
from ssm_jax.samplers.importance.mixture import Mixture
from ssm_jax.samplers.tempering import Moved, Tempered

# The iterations at a power of 1 that still tune, and the most that may go to each kept draw.
_WARM_UP, _MOST_THINNING = 12, 8
# The chains stop well clear of the verdict's limits.
_STOPPING_R_HAT, _SPARE = 1.007, 1.25
# Filters are dear, and their uneven weights lose more, so draws that get one should be worth this
# share of their number. Even independent ones measure only about 0.8, in their worst coordinate.
_WORTH_A_FILTER = 2 / 3
# The power is raised only after a move that was accepted this often.
_LEAST_ACCEPTANCE = 0.5
_FIRST_STEP, _BRIDGE_STEPS = 0.5, 40


class Sampled(NamedTuple):
    """Draws, chain after chain, with the lowest effective size of any coordinate."""

    points: Float[Array, "draws size"]
    log_likelihood: Float[Array, " draws"]
    ess: Float[Array, ""]
    is_tempered: Bool[Array, ""]
    log_evidence: Float[Array, ""]
    log_evidence_se: Float[Array, ""]


class _Run(NamedTuple):
    """`number` counts all the iterations, and `settled` those at a power of 1.

    The leaves of `records` are `(length, chains, ...)`, and keep one iteration in `thinning`.
    """

    tempered: Tempered
    tuning: Tuning
    mixture: Mixture
    records: Record
    number: Int[Array, ""]
    settled: Int[Array, ""]
    thinning: Int[Array, ""]
    is_finished: Any


def sample(
    target: ImportanceTarget, points: Float[Array, "chains size"], budget: Budget, key: PRNGKeyArray
) -> Sampled:
    """From draws of the prior. The chains double in length until they have mixed enough."""
    (count, size), keys = points.shape, random.split(key)
    length = max(2 * math.ceil(budget.draws / count / 2), _WARM_UP)
    kept = np.arange(budget.draws) * (count * length) // budget.draws
    aim = _SPARE * budget.enough if budget.filter_size == 1 else _WORTH_A_FILTER * budget.draws

    def in_order(leaf: Array) -> Array:
        return leaf.swapaxes(0, 1).reshape(-1, *leaf.shape[2:])[kept]

    def ess_of(records: Record) -> Array:
        values = jnp.dstack([records.points, records.log_likelihood]).T
        return jnp.minimum(verdict.chains_effective_size(values), budget.draws)

    def is_lost(run: _Run) -> Array:
        is_late = (run.number >= budget.most_stages) & (run.settled == 0)
        return is_late | (
            (run.number > 0) & (run.tempered.particles.log_likelihood == -jnp.inf).all()
        )

    def lengthen(run: _Run) -> _Run:
        run = jax.lax.while_loop(
            lambda run: (run.settled < _WARM_UP + length * run.thinning) & ~is_lost(run),
            lambda run: _advance(random.keys_at(keys[0], run.number), target, run),
            run,
        )
        r_hat = verdict.r_hat(
            in_order(run.records.points).T, jnp.zeros(len(kept)), 2 * budget.chains
        )
        is_enough = (ess_of(run.records) >= aim) & (r_hat < _STOPPING_R_HAT)
        is_finished = is_enough | (run.thinning == _MOST_THINNING) | is_lost(run)
        halved = jax.tree.map(lambda x: jnp.concatenate([x[1::2]] * 2), run.records)
        records = trees.select(is_finished, run.records, halved)
        return run._replace(records=records, thinning=2 * run.thinning, is_finished=is_finished)

    assert target.mirrors is not None
    reflections = target.mirrors.reflections
    fold, blank, one = (
        Fold(reflections, jnp.zeros(reflections.shape)),
        jnp.zeros(count),
        jnp.ones(()),
    )
    particles = Particles(points, blank, blank, random.consecutive(keys[1], count))
    first = _Run(
        Tempered(particles, blank + 1 / count, blank[0]),
        Tuning(fold, Metric.of(points.std(axis=0), size), one, _FIRST_STEP * one),
        Mixture.standard(size, _WARM_UP * count),
        trees.stack([Record(points, points, blank, blank, blank)] * length),
        number=jnp.int32(0),
        settled=jnp.int32(0),
        thinning=jnp.int32(1),
        is_finished=jnp.bool(False),
    )
    last = jax.lax.while_loop(lambda run: ~run.is_finished, lengthen, first)
    found, evidence = last.records, _bridged(*last.records[3:])
    drawn = map(in_order, (found.points, found.log_likelihood))
    return Sampled(*drawn, ess_of(found), ~is_lost(last), *evidence)  # type: ignore[call-arg]


def _advance(key: PRNGKeyArray, target: ImportanceTarget, run: _Run) -> _Run:
    """One iteration. At a power of 1 the weights are equal, so resampling changes nothing."""
    power, is_warm = run.tempered.power, run.settled >= _WARM_UP

    def move(key: PRNGKeyArray, old: Particles, power: Array) -> Moved:
        new, record, acceptance = gradient_moves.iterate(
            key, target, old, power, run.tuning, run.mixture, run.number
        )
        is_mixed = moves.is_stationary(old.points, new.points) & (acceptance > _LEAST_ACCEPTANCE)
        return Moved(new, is_mixed, (record, acceptance))

    tempered, (_, _, (record, acceptance)) = tempering.tempered_smc(move).step(key, run.tempered)
    slot = jnp.where(is_warm, (run.settled - _WARM_UP) // run.thinning, run.settled)
    records = jax.tree.map(lambda every, new: every.at[slot].set(new), run.records, record)
    recent = jax.tree.map(lambda x: x[:_WARM_UP].reshape(-1, *x.shape[2:]), records)
    used = jnp.arange(_WARM_UP).repeat(len(record.points)) <= slot
    used &= recent.log_likelihood > -jnp.inf

    def fitted() -> Mixture:
        folded = tuning.fold.likeliest(recent.points) * recent.points
        components = len(run.mixture.shares)
        return mixtures.fit(
            random.keys_at(key, 2), folded.T, used / used.sum(dtype=float), components
        )

    tuning = jax.lax.cond(
        is_warm,
        lambda: run.tuning,
        lambda: run.tuning.refitted(recent.points, recent.gradients, used, acceptance),
    )
    mixture = jax.lax.cond(run.settled == _WARM_UP - 1, fitted, lambda: run.mixture)
    counts = run.number + 1, run.settled + (power == 1)
    return _Run(tempered, tuning, mixture, records, *counts, run.thinning, run.is_finished)


def _bridged(
    at_chains: Float[Array, "length chains"], at_draws: Float[Array, "length chains"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The log evidence and its error, from the log of the target over a density of known mass."""

    def overlaps(guess: Array) -> Array:
        return jax.nn.sigmoid(jnp.stack([guess - at_chains, at_draws - guess])).mean(axis=1)

    def improve(_: int, guess: Array) -> Array:
        ours, theirs = jnp.log(overlaps(guess).mean(axis=1))
        return guess + theirs - ours

    found = jax.lax.fori_loop(0, _BRIDGE_STEPS, improve, at_chains.mean())
    each = overlaps(found)
    error = jnp.sqrt(jnp.sum(each.var(axis=1) / each.mean(axis=1) ** 2) / each.shape[1])
    is_known = jnp.isfinite(found + error)
    return jnp.where(is_known, found, 0.0), jnp.where(is_known, error, jnp.inf)
