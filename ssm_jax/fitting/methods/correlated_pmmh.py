"""`ssm.CorrelatedPMMH`: particle marginal Metropolis-Hastings with correlated estimates."""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from ssm_jax import samplers
from ssm_jax.core.problem import Problem
from ssm_jax.errors import Message, require_count
from ssm_jax.filters.particle import rao_blackwell
from ssm_jax.filters.particle.resampling import Resampler, as_resampler
from ssm_jax.fitting.methods import filter_choice, proposal_tuning
from ssm_jax.fitting.methods.convergence import has_enough_paths
from ssm_jax.fitting.methods.mcmc import MCMC, Chains
from ssm_jax.fitting.methods.pmmh import estimates_and_acceptance
from ssm_jax.fitting.methods.proposal_tuning import History
from ssm_jax.numerics.compile import is_traced, jit
from ssm_jax.samplers import Kernel, ModelTarget, Proposal
from ssm_jax.storage.draws import Draws

_FIRST_PARTICLES, _MOST_PARTICLES = 32, 2048
_MOST_STORED_NUMBERS = 2**26
# The goal for the sd of the error in the log-likelihood ratio, and the iterations that gauge it.
_RATIO_SD, _PROBES = 1.0, 12
# Under these shares of fresh noise, the noise itself is what mixes slowly.
_RETUNE_BELOW, _WARN_BELOW = 0.12, 0.04


class Tuning(NamedTuple):
    """A proposal's noise is `sqrt(1 - fresh^2) * noise + fresh * new`."""

    proposal: Proposal
    num_particles: int
    fresh: Float[Array, ""]


class CorrelatedPMMH(MCMC):
    """The correlated pseudo-marginal method (Deligiannidis, Doucet & Pitt 2018).

    PMMH whose filter reuses most of its noise, so that errors cancel in the likelihood ratio and a
    long series needs far fewer particles. The posterior is still exact. The gain is greatest for a
    state of one dimension, and memory grows as chains x rows x particles. The kernel is
    `samplers.correlated_pmmh`.

    Args:
        num_particles: By default 32, raised during warm-up if the noise would mix too slowly.
        correlation: Between the noise of one iteration and the next, from 0 to under 1. By default
            tuned, so that the error of the log-likelihood ratio has an sd near 1.
        warmup: Iterations spent tuning.
        proposal: For the states: `"auto"`, `"rao_blackwell"` or a function, as in
            `ssm.particle_filter`. By default the bootstrap filter.
        resampler: As in `ssm.particle_filter`.
        feynman_kac: In place of a proposal, a function from the model, at fixed parameters and one
            site, to your own `filters.FeynmanKac`.
    """

    name: ClassVar[str] = "correlated_pmmh"

    num_particles: int | None = None
    correlation: float | None = None
    warmup: int = 600
    proposal: Any = None
    resampler: str | Resampler = "systematic"
    feynman_kac: filter_choice.Build = None

    def __check_init__(self) -> None:
        filter_choice.require_valid(self.proposal, self.feynman_kac, rao_blackwell.NAME, "auto")
        as_resampler(self.resampler)
        if self.num_particles is not None:
            require_count("num_particles", self.num_particles)
        if self.correlation is not None and not 0 <= self.correlation < 1:
            raise ValueError(f"correlation must be from 0 to under 1, not {self.correlation}.")

    def obstacle(self, problem: Problem) -> str | None:
        return filter_choice.obstacle(self.proposal, problem)

    def kernel(self, target: ModelTarget, tuning: Tuning) -> Kernel:
        target = filter_choice.chosen(target, self.proposal, self.feynman_kac)
        correlation = jnp.sqrt(1 - tuning.fresh**2)
        return samplers.correlated_pmmh(
            target, tuning.proposal, tuning.num_particles, correlation, resampler=self.resampler
        )

    def first_tuning(self, target: ModelTarget, proposal: Proposal, key: PRNGKeyArray) -> Tuning:
        fresh = 0.5 if self.correlation is None else math.sqrt(1 - self.correlation**2)
        count = self.num_particles or _FIRST_PARTICLES
        return Tuning(proposal, count, jnp.asarray(fresh, proposal.scale.dtype))

    def tune(
        self, target: ModelTarget, chains: Chains, history: History, window: int, key: PRNGKeyArray
    ) -> Chains:
        (states, tuning), keys, count = chains, jax.random.split(key), len(self.windows())
        states, proposal = proposal_tuning.retuned(states, tuning.proposal, history, window)
        if self.correlation is not None:
            return Chains(states, tuning._replace(proposal=proposal))
        still = Chains(states, tuning._replace(proposal=proposal_tuning.standing_still(proposal)))
        (states, _), _, probes = self._iterate(target, still, keys[0], _PROBES)
        fresh = _retuned(tuning.fresh, probes.info.accepted, proposal_tuning.memory_at(window))
        chains = Chains(states, Tuning(proposal, tuning.num_particles, fresh))
        if not (count // 4 <= window + 1 <= count // 2 and self._needs_more_particles(chains)):
            return chains
        larger = Tuning(proposal, 4 * tuning.num_particles, 2 * fresh)
        return self._started(target, states.position, states.path, larger, keys[1])

    def _needs_more_particles(self, chains: Chains) -> bool:
        if self.num_particles or is_traced(chains):
            return False
        count, fresh = chains.tuning[1:]
        room = 4 * chains.states.noise.moves.size <= _MOST_STORED_NUMBERS
        return room and count < _MOST_PARTICLES and bool(fresh < _RETUNE_BELOW)

    def has_enough_draws(self, problem: Problem, drawn: Draws) -> bool:
        # The path follows the noise, which may be renewed more slowly than the parameters move.
        return has_enough_paths(problem.model, drawn.params, drawn.states)

    def stats(self, history: History) -> dict[str, Array]:
        return estimates_and_acceptance(history)

    def review(
        self, state: Chains, stats: dict[str, np.ndarray]
    ) -> tuple[dict[str, Any], list[str]]:
        count, fresh = state.tuning.num_particles, float(state.tuning.fresh)
        correlation = math.sqrt(1 - fresh**2)
        settings = {
            "num_particles": count,
            "correlation": correlation,
            "acceptance_rate": float(stats["accepted"].mean()),
        }
        if fresh >= _WARN_BELOW:
            return settings, []
        return settings, [
            Message(
                f"With {count} particles the filter's noise has a correlation of "
                f"{correlation:.5f} between iterations, so it is renewed too slowly. Try "
                f"method={filter_choice.with_more_particles(self, 8 * count)}.",
                kind="slow renewal",
            )
        ]


@jit
def _retuned(fresh: Array, accepted: Array, memory: Array) -> Array:
    """At fixed parameters, an error of sd `k` in the ratio gives acceptance `2 Phi(-k/2)`."""
    rate = jnp.clip(accepted[:_PROBES].mean(dtype=fresh.dtype), 0.02, 0.9)
    return jnp.minimum(fresh * (_RATIO_SD / (-2 * ndtri(rate / 2))) ** (1 - memory / 2), 1.0)
