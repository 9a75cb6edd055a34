"""The pseudo-marginal Metropolis-Hastings step, and the adaptation of its proposal.

The likelihood is an unbiased estimate. PMMH, correlated PMMH and SMC^2 all move by this step.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssm_jax.core.auxiliary.term import log_auxiliary
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.filters.particle.genealogy import Trajectory
from ssm_jax.fitting.methods.chains import BLOCK, replace_outliers
from ssm_jax.fitting.methods.starting_points import Starts
from ssm_jax.numerics import random
from ssm_jax.numerics.compile import jit
from ssm_jax.numerics.linalg import matmul
from ssm_jax.samplers.particle.proposal import Position, Proposal, factor_of
from ssm_jax.storage.draws import Draws


class Point(NamedTuple):
    """One chain's position, with the estimate and the path that were accepted along with it."""

    position: Position
    params: Params
    log_prior: Float[Array, ""]
    log_likelihood: Float[Array, ""]
    path: PyTree


@jit
def first_points(model: Model, starts: Starts) -> tuple[Point, Proposal]:
    """Points with no estimate yet, which any proposal will replace, and a cautious proposal."""
    params, log_prior = jax.vmap(model.space.constrain)(starts.positions)
    unknown = jnp.full_like(log_prior, -jnp.inf)
    points = Point(starts.positions, params, log_prior, unknown, starts.trajectories.path)
    scale, share = (jnp.asarray(value, log_prior.dtype) for value in (0.3, 0.0))
    return points, Proposal(starts.positions[0], jnp.diag(starts.spread), scale, share)


def metropolis(
    model: Model,
    proposal: Proposal,
    estimate: Callable[[Params, PRNGKeyArray], Trajectory],
    key: PRNGKeyArray,
    point: Point,
    is_whole: bool = False,
) -> tuple[Point, dict[str, Any]]:
    """One iteration of one chain, and its record. A whole `estimate` has the auxiliary term."""
    from blackjax.mcmc import random_walk

    def log_posterior(point: Point) -> Array:
        total = point.log_prior + point.log_likelihood
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)

    key_propose, key_filter, key_accept = random.keys_at(key, jnp.arange(3))
    position, independent, log_proposal = proposal.draw(key_propose, point.position)
    params, log_prior = model.space.constrain(position)
    path, increments = estimate(params, key_filter)
    auxiliary = 0.0 if is_whole else log_auxiliary(model, params)
    proposed = Point(position, params, log_prior, jnp.sum(increments) + auxiliary, path)
    # The estimate is part of the position, so a rejection keeps it: that makes the chain exact.
    moved, info = random_walk.build_rmh()(
        key_accept,
        random_walk.RWState(point, log_posterior(point)),
        log_posterior,
        lambda _key, _point: proposed,
        lambda _start, end: log_proposal(end.position.position),
    )
    return moved.position, {
        "point": moved.position,
        "accepted": info.is_accepted,
        "independent": independent,
        "proposed": proposed.log_likelihood,
    }


def record_like(points: Point) -> dict[str, Any]:
    """The shapes of one iteration's record, for all chains."""
    flag = jnp.zeros(len(points.position), bool)
    return {"point": points, "accepted": flag, "independent": flag, "proposed": points.log_prior}


def as_draws(record: dict[str, Any]) -> Draws:
    """The draws in a block's record."""
    kept = record["point"]
    stats = {"log_likelihood_estimate": kept.log_likelihood, "accepted": record["accepted"]}
    return Draws(kept.params, kept.path, stats)


def memory_at(window: int) -> Any:
    """The share of the old tuning that a window of the warm-up keeps."""
    return np.asarray(0.0 if window < 2 else min(0.8, 1 - 3 / (window + 2)))


@jit
def adapt(
    points: PyTree, proposal: Proposal, record: dict[str, Any], memory: Array
) -> tuple[PyTree, Proposal]:
    """Blend a window's moments into the proposal, keeping the share `memory` of the old ones."""
    size, kept = len(proposal.mean), record["point"]
    level = (kept.log_prior + kept.log_likelihood)[BLOCK // 2 :].mean(axis=0)
    points, is_kept = replace_outliers(points, level, margin=15 + 3 * math.sqrt(size))
    weights = jnp.tile(is_kept / (BLOCK * is_kept.sum()), BLOCK)
    positions = kept.position.reshape(len(weights), size)
    mean = memory * proposal.mean + (1 - memory) * matmul(positions.T, weights)
    seen = matmul((positions - mean).T * weights, positions - mean)
    old = matmul(proposal.factor, proposal.factor.T)
    # Few accepted moves span few directions, so the old covariance always keeps a small share.
    covariance = (1 - memory) * seen + (memory + 0.02 * jnp.minimum(proposal.scale, 1) ** 2) * old

    def acceptance(among: Array) -> Array:
        return (jnp.sum(record["accepted"] & among) + 0.5) / (jnp.sum(among) + 5)

    walking, jumping = acceptance(~record["independent"]), acceptance(record["independent"])
    best = 2.38 / math.sqrt(max(size, 1))
    scale = jnp.clip(proposal.scale * (walking / 0.15) ** 0.5, 0.2 * best, 1.2 * best)
    # An accepted jump is worth about as much as `size` accepted steps.
    share = jnp.clip(jumping * size / (jumping * size + walking), 0.1, 0.75)
    # A weakly typed number would make the sampler compile a second time.
    scale, share = (value.astype(mean.dtype) for value in (scale, share))
    return points, Proposal(mean, factor_of(covariance, proposal.factor), scale, share)
