"""`ssm.PMMH`: particle marginal Metropolis-Hastings, and the tuning of its number of particles."""

import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ssm_jax.core import dynamics
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import Problem
from ssm_jax.core.row import Row
from ssm_jax.errors import Message, Option, require_count
from ssm_jax.filters import filter_options
from ssm_jax.filters.gaussian.path_proposal import Reference
from ssm_jax.filters.particle import linear_part, rao_blackwell, twisted
from ssm_jax.filters.particle.bootstrap import Bootstrap
from ssm_jax.filters.particle.feynman_kac import ParticleFilter
from ssm_jax.filters.particle.genealogy import Trajectory, sample_trajectory
from ssm_jax.fitting.methods.chains import BLOCK, ChainMethod, iterate
from ssm_jax.fitting.methods.pseudo_marginal import (
    Point,
    adapt,
    as_draws,
    first_points,
    memory_at,
    metropolis,
    record_like,
)
from ssm_jax.fitting.methods.starting_points import find_starts
from ssm_jax.numerics import random
from ssm_jax.numerics.compile import is_traced, jit
from ssm_jax.numerics.mesh import to_host
from ssm_jax.samplers.particle.proposal import Proposal
from ssm_jax.storage.draws import Draws

_FIRST_PARTICLES, _FIRST_TWISTED, _MOST_PARTICLES = 128, 16, 2**14
_REPLICATES = 64
# Pitt, Silva, Giordani & Kohn (2012): the cost of a draw is least near a variance of 1.
_RETUNE_ABOVE, _WARN_ABOVE = 1.5, 3.0


class PMMHState(NamedTuple):
    """The chains, and the tuning that they share. Only a twisted filter has a `reference`."""

    points: Point
    proposal: Proposal
    num_particles: int
    variance: float
    reference: Reference | None = None


class PMMH(ChainMethod):
    """Particle marginal Metropolis-Hastings (Andrieu, Doucet & Holenstein 2010).

    A filter's unbiased estimate stands in for the likelihood, and the posterior is still exact. It
    needs only a simulator of the process. The proposal adapts during warm-up and is then fixed.

    Args:
        num_particles: By default, enough that the log-likelihood estimate has a variance near 1 at
            the posterior mean, up to 16,384.
        warmup: Iterations spent tuning.
        proposal: `"twisted"` for the twisted filter (Guarniero, Johansen & Lee 2017), which needs
            far fewer particles, and a step that is a smooth function of normal noise.
            `"rao_blackwell"` integrates out the entries of the state that are linear Gaussian
            given the others. By default, the bootstrap filter.
    """

    name: ClassVar[str] = "pmmh"
    per_chain: ClassVar[tuple[str, ...]] = ("points",)

    num_particles: int | None = None
    warmup: int = 600
    proposal: Literal["twisted", "rao_blackwell"] | None = None

    def __check_init__(self) -> None:
        filter_options.require_proposal(self.proposal, rao_blackwell.NAME)
        require_count("warmup", self.warmup, least=2 * BLOCK)
        if self.num_particles is not None:
            require_count("num_particles", self.num_particles)

    @property
    def takes_diffuse_start(self) -> bool:
        return self.proposal == "twisted"

    def obstacle(self, problem: Problem) -> str | None:
        if rao_blackwell.is_named(self.proposal):
            why = linear_part.obstacle(problem.model)
            return why and f"{why}, which rules out {Option('proposal', self.proposal)}"
        return filter_options.obstacle(self.proposal, problem.traits)

    def start(self, problem: Problem, chains: int, key: PRNGKeyArray) -> PMMHState:
        starts = find_starts(problem, chains, key)
        points, proposal = first_points(problem.model, starts)
        first = _FIRST_TWISTED if self.proposal else _FIRST_PARTICLES
        return PMMHState(points, proposal, self.num_particles or first, math.nan)

    def windows(self) -> Sequence[int]:
        return [BLOCK] * math.ceil(self.warmup / BLOCK)

    def warm(self, problem: Problem, state: PMMHState, window: int, key: PRNGKeyArray) -> PMMHState:
        count = len(self.windows())
        retunings = (1, count // 3, 2 * count // 3)
        if self.proposal == "twisted" and window in (0, *retunings):
            # Only in warm-up: afterwards an estimate's law must depend on its parameters alone.
            arguments = state.proposal.mean, problem.rows, jax.random.fold_in(key, 2**30 + 1)
            state = state._replace(
                reference=filter_options.twisted_reference(problem.model, *arguments)
            )
        if window in retunings and not is_traced(state):
            state = self._with_enough_particles(problem, state, jax.random.fold_in(key, 2**30))
        points, record = _iterations(problem, state, self.proposal, key, BLOCK)
        points, proposal = adapt(points, state.proposal, record, memory_at(window))
        return state._replace(points=points, proposal=proposal)

    def _with_enough_particles(
        self, problem: Problem, state: PMMHState, key: PRNGKeyArray
    ) -> PMMHState:
        variance = _variance(problem, state, self.proposal, key)
        count = state.num_particles
        if self.num_particles or variance <= _RETUNE_ABOVE or count >= _MOST_PARTICLES:
            return state._replace(variance=variance)
        more = min(_particles_for(count, min(variance, 8)), _MOST_PARTICLES)
        # Estimates from the smaller filter that were accepted are too high, so they are dropped.
        points = state.points._replace(log_likelihood=state.points.log_likelihood - jnp.inf)
        state = state._replace(points=points, num_particles=more)
        return state._replace(variance=_variance(problem, state, self.proposal, key))

    def draw(
        self, problem: Problem, state: PMMHState, key: PRNGKeyArray
    ) -> tuple[PMMHState, Draws]:
        points, record = _iterations(problem, state, self.proposal, key, BLOCK)
        return state._replace(points=points), as_draws(record)

    def review(
        self, state: PMMHState, stats: dict[str, np.ndarray]
    ) -> tuple[dict[str, Any], list[str]]:
        settings = {
            "num_particles": state.num_particles,
            "log_likelihood_variance": state.variance,
            "acceptance_rate": float(stats["accepted"].mean()),
        }
        if not state.variance > _WARN_ABOVE:
            return settings, []
        enough = _particles_for(state.num_particles, min(state.variance, 1e3))
        twist = "" if self.proposal is None else f", {Option('proposal', self.proposal)}"
        return settings, [
            Message(
                f"With {state.num_particles} particles the log-likelihood estimate has a variance "
                f"of {state.variance:.3g}, so the chains stick; it should be near 1. Try "
                f"method=ssm.PMMH(num_particles={enough}{twist}).",
                kind="noisy likelihood",
            )
        ]


def _particles_for(count: int, variance: float) -> int:
    """A power of two, so that compiled programs are shared. Variance falls as 1 / particles."""
    return 2 ** math.ceil(math.log2(count * variance))


def _iterations(
    problem: Problem, state: PMMHState, kind: str | None, key: PRNGKeyArray, length: int
) -> tuple[Point, dict[str, Any]]:
    tuning = state.proposal, state.reference, kind, state.num_particles
    return _advance(problem.model, problem.rows, state.points, *tuning, key, np.asarray(length))


def _variance(problem: Problem, state: PMMHState, kind: str | None, key: PRNGKeyArray) -> float:
    """The estimate's variance at the posterior mean, from the sampler's own compiled program."""
    points, proposal = state.points, state.proposal
    length = min(math.ceil(_REPLICATES / len(points.position)), BLOCK)
    still = state._replace(
        points=points._replace(position=jnp.broadcast_to(proposal.mean, points.position.shape)),
        proposal=proposal._replace(scale=0 * proposal.scale, independent_share=0 * proposal.scale),
    )
    estimates = to_host(_iterations(problem, still, kind, key, length)[1]["proposed"])[:length]
    finite = np.isfinite(estimates)
    # A filter that sometimes dies is as bad as one with a large variance.
    return float(estimates[finite].var() / finite.mean() ** 4) if finite.sum() > 1 else math.inf


@jit
def _advance(
    model: Model,
    rows: Row,
    points: Point,
    proposal: Proposal,
    reference: Reference | None,
    kind: str | None,
    num_particles: int,
    key: PRNGKeyArray,
    length: Any,
) -> tuple[Point, dict[str, Any]]:
    def one_site(model: Model, rows: Row, key: PRNGKeyArray) -> Trajectory:
        if rao_blackwell.is_named(kind):
            return rao_blackwell.trajectory(model, rows, num_particles, key)
        return sample_trajectory(ParticleFilter(Bootstrap(model), num_particles, 1.0), key, rows)

    def estimate(params: Params, key: PRNGKeyArray) -> Trajectory:
        if reference is not None:
            return twisted.trajectory(model, params, rows, reference, num_particles, key)
        return dynamics.over_sites(one_site, model, params, rows, dynamics.site_keys(model, key))

    def step(points: Point, _: Array, key: PRNGKeyArray) -> tuple[Point, dict[str, Any]]:
        keys = random.keys_at(key, jnp.arange(len(points.position)))
        return jax.vmap(functools.partial(metropolis, model, proposal, estimate))(keys, points)

    return iterate(step, points, record_like(points), key, 0, length)
