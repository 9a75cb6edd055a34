"""`ssm.CorrelatedPMMH`: particle marginal Metropolis-Hastings with correlated estimates."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from ssm_jax.core import dynamics
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import Problem
from ssm_jax.core.row import Row
from ssm_jax.errors import Message, require_count
from ssm_jax.filters.particle.correlated_filter import CorrelatedFilter, FilterNoise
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
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.compile import is_traced, jit
from ssm_jax.samplers.particle.proposal import Proposal
from ssm_jax.storage.draws import Draws

_FIRST_PARTICLES, _MOST_PARTICLES = 32, 2048
_MOST_STORED_NUMBERS = 2**26
# The goal for the sd of the error in the log-likelihood ratio, and the iterations that gauge it.
_RATIO_SD, _PROBES = 1.0, 12
# Under these shares of fresh noise, the noise itself is what mixes slowly.
_RETUNE_BELOW, _WARN_BELOW = 0.12, 0.04


class CorrelatedState(NamedTuple):
    """The chains with their filters' noise, and the tuning that they share.

    A proposal's noise is `sqrt(1 - fresh^2) * noise + fresh * new`.
    """

    points: Point
    noise: FilterNoise
    proposal: Proposal
    fresh: Float[Array, ""]

    @property
    def num_particles(self) -> int:
        return self.noise.moves.shape[-1]


class CorrelatedPMMH(ChainMethod):
    """The correlated pseudo-marginal method (Deligiannidis, Doucet & Pitt 2018).

    PMMH whose filter reuses most of its noise, so that errors cancel in the likelihood ratio and a
    long series needs far fewer particles. The posterior is still exact. The gain is greatest for a
    state of one dimension. Every draw of the process needs a noise form, and memory grows as
    chains x rows x particles.

    Args:
        num_particles: By default 32, raised during warm-up if the noise would mix too slowly.
        correlation: Between the noise of one iteration and the next, from 0 to under 1. By default
            tuned, so that the error of the log-likelihood ratio has an sd near 1.
        warmup: Iterations spent tuning.
    """

    name: ClassVar[str] = "correlated_pmmh"
    per_chain: ClassVar[tuple[str, ...]] = ("points", "noise")

    num_particles: int | None = None
    correlation: float | None = None
    warmup: int = 600

    def __check_init__(self) -> None:
        require_count("warmup", self.warmup, least=2 * BLOCK)
        if self.num_particles is not None:
            require_count("num_particles", self.num_particles)
        if self.correlation is not None and not 0 <= self.correlation < 1:
            raise ValueError(f"correlation must be from 0 to under 1, not {self.correlation}.")

    def obstacle(self, problem: Problem) -> str | None:
        needs_key = problem.traits.needs_key
        return "its process draws from a key, so its noise cannot be reused" if needs_key else None

    def start(self, problem: Problem, chains: int, key: PRNGKeyArray) -> CorrelatedState:
        key_search, key_noise = jax.random.split(key)
        points, proposal = first_points(problem.model, find_starts(problem, chains, key_search))
        count = self.num_particles or _FIRST_PARTICLES
        noise = _new_noise(problem.model, (chains, *problem.rows.t.shape), count, key_noise)
        fresh = 0.5 if self.correlation is None else math.sqrt(1 - self.correlation**2)
        return CorrelatedState(points, noise, proposal, jnp.asarray(fresh, proposal.scale.dtype))

    def windows(self) -> Sequence[int]:
        return [BLOCK] * math.ceil(self.warmup / BLOCK)

    def warm(
        self, problem: Problem, state: CorrelatedState, window: int, key: PRNGKeyArray
    ) -> CorrelatedState:
        key_move, key_probe, key_noise = jax.random.split(key, 3)
        model, rows, count = problem.model, problem.rows, len(self.windows())
        if count // 4 <= window <= count // 2 and self._needs_more_particles(state):
            shape = state.noise.resampling.shape[:-1]
            unknown = state.points._replace(log_likelihood=state.points.log_likelihood - jnp.inf)
            noise = _new_noise(model, shape, 4 * state.num_particles, key_noise)
            state = state._replace(points=unknown, noise=noise, fresh=2 * state.fresh)
        state, record = _advance(model, rows, state, key_move, np.asarray(BLOCK))
        memory = memory_at(window)
        (points, noise), proposal = adapt(state[:2], state.proposal, record, memory)
        if self.correlation is not None:
            return CorrelatedState(points, noise, proposal, state.fresh)
        still = proposal._replace(scale=0 * proposal.scale, independent_share=0 * proposal.scale)
        state = CorrelatedState(points, noise, still, state.fresh)
        state, record = _advance(model, rows, state, key_probe, np.asarray(_PROBES))
        fresh = _retuned(state.fresh, record["accepted"], memory)
        return state._replace(proposal=proposal, fresh=fresh)

    def _needs_more_particles(self, state: CorrelatedState) -> bool:
        if self.num_particles or self.correlation is not None or is_traced(state):
            return False
        room = 4 * state.noise.moves.size <= _MOST_STORED_NUMBERS
        return room and state.num_particles < _MOST_PARTICLES and bool(state.fresh < _RETUNE_BELOW)

    def draw(
        self, problem: Problem, state: CorrelatedState, key: PRNGKeyArray
    ) -> tuple[CorrelatedState, Draws]:
        state, record = _advance(problem.model, problem.rows, state, key, np.asarray(BLOCK))
        return state, as_draws(record)

    def review(
        self, state: CorrelatedState, stats: dict[str, np.ndarray]
    ) -> tuple[dict[str, Any], list[str]]:
        correlation = math.sqrt(1 - float(state.fresh) ** 2)
        settings = {
            "num_particles": state.num_particles,
            "correlation": correlation,
            "acceptance_rate": float(stats["accepted"].mean()),
        }
        if state.fresh >= _WARN_BELOW:
            return settings, []
        return settings, [
            Message(
                f"With {state.num_particles} particles the filter's noise has a correlation of "
                f"{correlation:.5f} between iterations, so it is renewed too slowly. Try "
                f"method=ssm.CorrelatedPMMH(num_particles={8 * state.num_particles}).",
                kind="slow renewal",
            )
        ]


def _normal_like(noise: FilterNoise, key: PRNGKeyArray) -> FilterNoise:
    keys = jax.random.split(key)
    return FilterNoise(*(random.normal(k, x.shape) for k, x in zip(keys, noise, strict=True)))


@jit
def _new_noise(model: Model, shape: tuple[int, ...], count: int, key: PRNGKeyArray) -> FilterNoise:
    return _normal_like(FilterNoise.zeros(model, shape, count), key)


@jit
def _retuned(fresh: Array, accepted: Array, memory: Array) -> Array:
    """At fixed parameters, an error of sd `k` in the ratio gives acceptance `2 Phi(-k/2)`."""
    rate = jnp.clip(accepted[:_PROBES].mean(dtype=fresh.dtype), 0.02, 0.9)
    return jnp.minimum(fresh * (_RATIO_SD / (-2 * ndtri(rate / 2))) ** (1 - memory / 2), 1.0)


@jit
def _advance(
    model: Model, rows: Row, state: CorrelatedState, key: PRNGKeyArray, length: Any
) -> tuple[CorrelatedState, dict[str, Any]]:
    chains = len(state.points.position)
    kept_share = jnp.sqrt(1 - state.fresh**2)

    def one_site(model: Model, rows: Row, noise: FilterNoise, key: PRNGKeyArray) -> Trajectory:
        loop = ParticleFilter(CorrelatedFilter(model), state.num_particles, ess_threshold=1)
        return sample_trajectory(loop, key, (rows, noise))

    def move(key: PRNGKeyArray, point: Point, noise: FilterNoise) -> tuple[tuple, dict[str, Any]]:
        key_noise, key_move = jax.random.split(key)
        # This step leaves the standard normal unchanged, so it adds nothing to the ratio.
        nearby = jax.tree.map(
            lambda old, new: kept_share * old + state.fresh * new,
            noise,
            _normal_like(noise, key_noise),
        )

        def estimate(params: Params, key: PRNGKeyArray) -> Trajectory:
            keys = dynamics.site_keys(model, key)
            return dynamics.over_sites(one_site, model, params, rows, nearby, keys)

        point, record = metropolis(model, state.proposal, estimate, key_move, point)
        return (point, trees.select(record["accepted"], nearby, noise)), record

    def step(carry: tuple, _: Array, key: PRNGKeyArray) -> tuple[tuple, dict[str, Any]]:
        return jax.vmap(move)(jax.random.split(key, chains), *carry)

    (points, noise), record = iterate(step, state[:2], record_like(state.points), key, 0, length)
    return state._replace(points=points, noise=noise), record
