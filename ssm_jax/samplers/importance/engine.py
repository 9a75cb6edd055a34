"""The default engine, as one pure function: temper, draw afresh, weigh exactly, and judge."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.row import Row
from ssm_jax.filters.particle.resampling import systematic
from ssm_jax.numerics import random, trees
from ssm_jax.samplers import tempering
from ssm_jax.samplers.importance import mixture as mixtures
from ssm_jax.samplers.importance import moves, verdict
from ssm_jax.samplers.importance.budget import FEW_PARAMETERS, Budget
from ssm_jax.samplers.importance.likelihoods import likelihood_of
from ssm_jax.samplers.importance.mixture import Mixture
from ssm_jax.samplers.importance.space import Particles, Space
from ssm_jax.samplers.importance.verdict import Verdict
from ssm_jax.samplers.tempering import Moved, Tempered

# Moves at one power end once they are accepted this seldom.
_LEAST_ACCEPTANCE = 0.1
# The defensive components (Hesterberg 1995): one draw in so many comes from the prior, and a share
# of the rest from the mixture that was fitted at a power of at most a half.
_PRIOR_STRIDE, _BROAD_SHARE, _BROAD_POWER = 16, 0.2, 0.5
# The particles at which the path's modes are sought, and the draws that measure its variance.
_AUDITED, _MEASURED = 128, 256


class Weighted(NamedTuple):
    """Weighted draws from the posterior. The mean weight is unbiased for the evidence."""

    positions: Float[Array, "draws size"]
    params: Params
    paths: PyTree
    log_likelihood: Float[Array, " draws"]
    log_weights: Float[Array, " draws"]
    verdict: Verdict


class _Stage(NamedTuple):
    """`accepted` adds up the acceptance rates at this power, and `number` counts the stages."""

    tempered: Tempered
    mixture: Mixture
    broad: Mixture
    accepted: Float[Array, ""]
    number: Int[Array, ""]
    is_finished: Any


def run(
    model: Model,
    rows: Row,
    budget: Budget,
    key: PRNGKeyArray,
    *,
    keeps_paths: bool,
    length: Any = None,
    mesh: Mesh | None = None,
) -> Weighted:
    """Unless it `keeps_paths`, each is cut to its last row. Rows after `length` only pad."""
    keys = random.split(key, 5)
    is_differentiated = model.space.size > FEW_PARAMETERS
    likelihood = likelihood_of(model, rows, budget, None if is_differentiated else length)
    defensive = budget.draws // _PRIOR_STRIDE
    count = budget.particles + defensive
    space, drawn = Space.with_prior_draws(likelihood, count, mesh, keys[0])
    last = _temper(space, drawn[defensive:], budget, is_differentiated, keys[1])
    real = rows.t.shape[-1] if length is None else length

    def draw(point: Array, key: PRNGKeyArray) -> tuple:
        params, log_prior, (total, path, approximation) = space.draw(point, key)
        # Rows that only pad repeat the last state.
        places = jnp.minimum(jnp.arange(rows.t.shape[-1]), real - 1)
        path, final = (
            jax.tree.map(lambda x, own=own: jnp.take(x, own, rows.t.ndim - 1, mode="clip"), path)
            for own in (places, places[-1:])
        )
        kept = params, path if keeps_paths else final, total
        return kept, trees.flatten(final), log_prior, approximation

    def weigh(mixture: Mixture, key: PRNGKeyArray) -> tuple:
        proposal = mixture.joined(last.broad, _BROAD_SHARE)
        points = proposal.draw(random.keys_at(key, 0), budget.draws - defensive).T
        points = jnp.hstack([drawn[:defensive], points.reshape(defensive, -1)])
        points = points.reshape(budget.draws, -1)
        own = random.consecutive(random.keys_at(key, 1), budget.draws)
        kept, final, log_prior, approximation = space.mapped(draw, points, own)
        log_ratio = log_prior - jnp.logaddexp(
            log_prior - math.log(_PRIOR_STRIDE),
            proposal.log_density(points.T) + math.log1p(-1 / _PRIOR_STRIDE),
        )
        log_weights, rough = (
            jnp.nan_to_num(each + log_ratio, nan=-jnp.inf, neginf=-jnp.inf)
            for each in (kept[2], approximation)
        )
        return points, kept, final, log_weights, rough

    points, kept, final, log_weights, rough = _in_rounds(weigh, last.mixture, budget, keys[2])
    typical = systematic(keys[3], verdict.normalised(rough), _MEASURED)
    judged = Verdict(
        ess=verdict.effective_size(log_weights),
        enough=jnp.asarray(budget.enough, float),
        pareto_k=verdict.pareto_k(log_weights),
        r_hat=verdict.r_hat(jnp.hstack([points, final]).T, log_weights, 2 * budget.chains),
        is_tempered=last.tempered.power == 1,
        misses_a_mode=_misses_a_mode(space, last.tempered.particles, keys[4]),
        path_variance=verdict.upper_variance(log_weights[typical] - rough[typical]),
    )
    return Weighted(jax.vmap(space.position)(points), *kept, log_weights, judged)


def _temper(
    space: Space, points: Array, budget: Budget, is_differentiated: bool, key: PRNGKeyArray
) -> _Stage:
    """From draws of the prior to the approximate posterior, and a move or more there."""
    (count, size), blank = points.shape, jnp.zeros(len(points))

    def advance(stage: _Stage) -> _Stage:
        own, power = random.keys_at(key, stage.number), stage.tempered.power

        def move(key: PRNGKeyArray, old: Particles) -> Moved:
            new, rate = moves.metropolis(key, space, old, power, stage.mixture, stage.number == 0)
            if is_differentiated and not budget.is_bootstrap:
                new, more = moves.hamiltonian(
                    random.keys_at(key, 4), space, new, power, stage.mixture
                )
                rate += more / 2
            accepted = stage.accepted + jnp.maximum(rate, _LEAST_ACCEPTANCE)
            is_mixed = (stage.number == 0) | (accepted >= budget.moves)
            return Moved(new, is_mixed, jnp.where(is_mixed, 0.0, accepted))

        tempered, log_mean, (_, is_mixed, accepted) = tempering.step(own, stage.tempered, move)
        cloud = tempered.particles.points.T, tempered.weights
        mixture = mixtures.fit(random.keys_at(own, 2), *cloud, len(stage.mixture.shares))
        is_broad = (tempered.power <= _BROAD_POWER) | (stage.number == 0)
        is_finished = (is_mixed & (power == 1)) | ~jnp.isfinite(log_mean)
        broad = trees.select(is_broad, mixture, stage.broad)
        return _Stage(tempered, mixture, broad, accepted, stage.number + 1, is_finished)

    particles = Particles(points, blank, blank, random.consecutive(key, count))
    tempered, mixture = (
        Tempered(particles, blank + 1 / count, blank[0]),
        Mixture.standard(size, count),
    )
    first = _Stage(tempered, mixture, mixture, blank[0], jnp.int32(0), jnp.bool(False))
    return jax.lax.while_loop(
        lambda s: ~s.is_finished & (s.number < budget.most_stages), advance, first
    )


def _in_rounds(weigh: Any, mixture: Mixture, budget: Budget, key: PRNGKeyArray) -> tuple:
    """The last round's draws. Each refits the mixture to its exact weights (Cappe et al. 2008)."""
    if budget.rounds == 1:
        return weigh(mixture, key)

    def one(number: Array, last: tuple) -> tuple:
        own = random.keys_at(key, number)
        found = points, _, _, log_weights, _ = weigh(last[0], own)
        # Truncated, so that one lucky path cannot take a component (Ionides 2008).
        most = verdict.log_mean(log_weights)[0] + math.log(budget.draws) / 2
        weights = verdict.normalised(jnp.minimum(log_weights, most))
        return mixtures.fit(random.keys_at(own, 2), points.T, weights, len(mixture.shares)), found

    weigh = jax.jit(weigh)
    blank = jax.tree.map(jnp.zeros_like, weigh.eval_shape(mixture, key))
    return jax.lax.fori_loop(0, budget.rounds, one, (mixture, blank))[1]


def _misses_a_mode(space: Space, particles: Particles, key: PRNGKeyArray) -> Any:
    some = trees.take(particles, slice(None, None, len(particles.points) // _AUDITED))

    def one(point: Array, key: PRNGKeyArray, is_particle: Array) -> Any:
        return space.likelihood.misses_a_mode(space.split(point)[0], key, is_particle)

    # Copies of a particle share a key, so the searches that start at random get new ones.
    is_particle = jnp.arange(_AUDITED) % 2 == 0
    keys = jnp.where(is_particle, some.keys, random.consecutive(key, _AUDITED))
    return jax.vmap(one)(some.points, keys, is_particle).any()
