"""Finds the most probable path given the data, by damped Gauss-Newton steps from a rough start.

The twisted filter and Laplace's approximation are built about this mode.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.filters.gaussian import path_proposal
from ssm_jax.filters.gaussian.path_proposal import Guide, PathProposal, Reference
from ssm_jax.filters.particle.bootstrap import Bootstrap
from ssm_jax.filters.particle.feynman_kac import ParticleFilter
from ssm_jax.filters.particle.genealogy import sample_trajectory
from ssm_jax.numerics import loops, trees
from ssm_jax.numerics.linalg import matmul

# The step lengths of the line search, tried in parallel. Toward a large count a full one
# overshoots.
_SHARES = (1.0, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-5, 0.0)
_MOST_STEPS, _STRIDE, _START_PARTICLES = 40, 4, 32
# Where a log-density has no curvature, a damped step is very short, and that of a count far above
# its mean has none but for rounding. So from this step on, every other one is undamped.
_FIRST_UNDAMPED = 8


class Mode(NamedTuple):
    """A path at a local maximum, and the proposal about it.

    `log_likelihood` is Laplace's approximation of that maximum's share of `p(y)`.
    """

    reference: Reference
    proposal: PathProposal
    log_likelihood: Float[Array, ""]


def bootstrap_start(model: Model, rows: Row, key: PRNGKeyArray) -> Reference:
    """A start from a small bootstrap filter, which may lie near any of the path's modes."""
    loop = ParticleFilter(Bootstrap(model), _START_PARTICLES, 1.0)
    return path_proposal.reference_at(model, sample_trajectory(loop, key, rows).path)


def find_mode(model: Model, rows: Row, start: Reference, tolerance: float = 1e-2) -> Mode:
    """Damped Gauss-Newton steps, until one gains less than `tolerance`. It has no gradient.

    Each trial step is taken by the true model, with the proposal's feedback, so that every
    reference but the first is a possible path and none is less probable than the one before.
    """

    def improve(carry: tuple) -> tuple:
        mode, log_joint, _, number = carry
        old, is_undamped = mode.reference, (number >= _FIRST_UNDAMPED) & (number % 2 == 0)
        proposal = path_proposal.proposal_at(model, rows, old, None, is_undamped)

        def trial(share: Array) -> path_proposal.PathDraw:
            later = jax.vmap(_damped, (0, 0, None))(proposal.later, old.states[1:], share)
            damped = PathProposal(_damped(proposal.first, old.states[0], share), later)
            return path_proposal.draw_path(model, rows, damped, None)

        trials = jax.vmap(trial)(jnp.array(_SHARES))
        best = trees.take(trials, jnp.argmax(trials.log_joint))
        new = Reference(
            path_proposal.reference_at(model, best.path).states, best.first_noise, best.noise
        )
        kept = trees.select(jnp.isfinite(best.log_joint), new, old)
        # The search never ends on an undamped step.
        gain = jnp.where(is_undamped, jnp.inf, best.log_joint - log_joint)
        return Mode(kept, proposal, best.log_weight), best.log_joint, gain, number + 1

    def unfinished(carry: tuple) -> Array:
        return (carry[2] > tolerance) & (carry[3] < _MOST_STEPS)

    infinity = jnp.full((), jnp.inf, float)
    first = (
        Mode(start, path_proposal.blank_proposal(start), -infinity),
        -infinity,
        infinity,
        jnp.int32(0),
    )
    return loops.while_loop(unfinished, improve, first, _STRIDE)[0]


def _damped(guide: Guide, state: Array, share: Array) -> Guide:
    """A guide whose centre is only a `share` of the way from the reference."""
    shift, gain, _ = guide.noise_law
    staying = guide.usual - matmul(gain, guide.offset - state)
    return guide._replace(
        noise_law=guide.noise_law._replace(shift=staying + share * (shift - staying))
    )
