"""`ssm.PMMH`: particle marginal Metropolis-Hastings, and the tuning of its number of particles."""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ssm_jax import samplers
from ssm_jax.core.problem import Problem
from ssm_jax.errors import Message, require_count
from ssm_jax.filters import filter_options
from ssm_jax.filters.gaussian.path_proposal import Reference
from ssm_jax.filters.particle import rao_blackwell
from ssm_jax.filters.particle.resampling import Resampler, as_resampler
from ssm_jax.fitting.methods import filter_choice, proposal_tuning
from ssm_jax.fitting.methods.chains import BLOCK
from ssm_jax.fitting.methods.filter_choice import particles_for
from ssm_jax.fitting.methods.mcmc import MCMC, Chains
from ssm_jax.fitting.methods.proposal_tuning import History
from ssm_jax.numerics.compile import is_traced
from ssm_jax.numerics.mesh import to_host
from ssm_jax.samplers import Kernel, ModelTarget, Proposal
from ssm_jax.samplers.particle.targets import TwistedTarget

_FIRST_PARTICLES, _FIRST_IF_STEADY, _MOST_PARTICLES = 128, 16, 2**14
_REPLICATES = 64
# Pitt, Silva, Giordani & Kohn (2012): the cost of a draw is least near a variance of 1.
_RETUNE_ABOVE, _WARN_ABOVE = 1.5, 3.0


class Tuning(NamedTuple):
    """`variance` is that of the log-likelihood. Only a twisted filter has a `reference`."""

    proposal: Proposal
    num_particles: int
    variance: Any
    reference: Reference | None


class PMMH(MCMC):
    """Particle marginal Metropolis-Hastings (Andrieu, Doucet & Holenstein 2010).

    A filter's unbiased estimate stands in for the likelihood, and the posterior is still exact. It
    needs only a simulator of the process. The parameters' proposal adapts during warm-up and is
    then fixed. The kernel is `samplers.pmmh`.

    Args:
        num_particles: By default, enough that the log-likelihood estimate has a variance near 1 at
            the posterior mean, up to 16,384.
        warmup: Iterations spent tuning.
        proposal: For the states, as in `ssm.particle_filter`; by default the bootstrap filter.
            `"twisted"` (Guarniero, Johansen & Lee 2017) needs far fewer particles, and a step that
            is a smooth function of normal noise. `"rao_blackwell"` integrates out the entries of
            the state that are linear Gaussian given the others.
        resampler: As in `ssm.particle_filter`.
        feynman_kac: In place of a proposal, a function from the model, at fixed parameters and one
            site, to your own `filters.FeynmanKac`.
    """

    name: ClassVar[str] = "pmmh"

    num_particles: int | None = None
    warmup: int = 600
    proposal: Any = None
    resampler: str | Resampler = "systematic"
    feynman_kac: filter_choice.Build = None

    def __check_init__(self) -> None:
        names = "twisted", rao_blackwell.NAME, "auto"
        filter_choice.require_valid(self.proposal, self.feynman_kac, *names)
        as_resampler(self.resampler)
        if self.num_particles is not None:
            require_count("num_particles", self.num_particles)

    @property
    def takes_diffuse_start(self) -> bool:
        return self.proposal == "twisted"

    def obstacle(self, problem: Problem) -> str | None:
        return filter_choice.obstacle(self.proposal, problem)

    def kernel(self, target: ModelTarget, tuning: Tuning) -> Kernel:
        if tuning.reference is None:
            target, threshold = filter_choice.chosen(target, self.proposal, self.feynman_kac), 1.0
        else:
            # Resampling separates the antithetic pairs, so it waits until it is needed.
            target = TwistedTarget(target.rows, target.model, reference=tuning.reference)
            threshold = 0.5
        return samplers.pmmh(
            target,
            tuning.proposal,
            tuning.num_particles,
            resampler=self.resampler,
            ess_threshold=threshold,
        )

    def first_tuning(self, target: ModelTarget, proposal: Proposal, key: PRNGKeyArray) -> Tuning:
        is_steady = self.proposal in ("twisted", rao_blackwell.NAME)
        count = self.num_particles or (_FIRST_IF_STEADY if is_steady else _FIRST_PARTICLES)
        return Tuning(proposal, count, np.asarray(np.nan), self._reference(target, proposal, key))

    def _reference(
        self, target: ModelTarget, proposal: Proposal, key: PRNGKeyArray
    ) -> Reference | None:
        if self.proposal != "twisted":
            return None
        return filter_options.twisted_reference(target.model, proposal.mean, target.rows, key)

    def tune(
        self, target: ModelTarget, chains: Chains, history: History, window: int, key: PRNGKeyArray
    ) -> Chains:
        (states, tuning), count = chains, len(self.windows())
        states, proposal = proposal_tuning.retuned(states, tuning.proposal, history, window)
        tuning, keys = tuning._replace(proposal=proposal), jax.random.split(key)
        if window + 1 not in (1, count // 3, 2 * count // 3):
            return Chains(states, tuning)
        # Only in warm-up: afterwards an estimate's law must depend on its parameters alone.
        tuning = tuning._replace(reference=self._reference(target, proposal, keys[0]))
        if is_traced(states):
            return Chains(states, tuning)
        variance, size = self._variance(target, states, tuning, keys[1]), tuning.num_particles
        if not self.num_particles and variance > _RETUNE_ABOVE and size < _MOST_PARTICLES:
            more = min(particles_for(size, min(variance, 8)), _MOST_PARTICLES)
            # Estimates from the smaller filter that were accepted are too high, so they go.
            states = states._replace(log_likelihood=states.log_likelihood - jnp.inf)
            tuning = tuning._replace(num_particles=more)
            variance = self._variance(target, states, tuning, keys[1])
        return Chains(states, tuning._replace(variance=np.asarray(variance)))

    def _variance(
        self, target: ModelTarget, states: Any, tuning: Tuning, key: PRNGKeyArray
    ) -> float:
        """The estimate's variance at the posterior mean, from the sampler's own program."""
        length = min(math.ceil(_REPLICATES / len(states.position)), BLOCK)
        still = Chains(
            states._replace(position=jnp.broadcast_to(tuning.proposal.mean, states.position.shape)),
            tuning._replace(proposal=proposal_tuning.standing_still(tuning.proposal)),
        )
        estimates = to_host(self._iterate(target, still, key, length)[2].info.proposed)[:length]
        finite = np.isfinite(estimates)
        # A filter that sometimes dies is as bad as one with a large variance.
        return float(estimates[finite].var() / finite.mean() ** 4) if finite.sum() > 1 else math.inf

    def stats(self, history: History) -> dict[str, Array]:
        return estimates_and_acceptance(history)

    def review(
        self, state: Chains, stats: dict[str, np.ndarray]
    ) -> tuple[dict[str, Any], list[str]]:
        count, variance = state.tuning.num_particles, float(state.tuning.variance)
        settings = {
            "num_particles": count,
            "log_likelihood_variance": variance,
            "acceptance_rate": float(stats["accepted"].mean()),
        }
        if not variance > _WARN_ABOVE:
            return settings, []
        better = filter_choice.with_more_particles(self, particles_for(count, min(variance, 1e3)))
        return settings, [
            Message(
                f"With {count} particles the log-likelihood estimate has a variance of "
                f"{variance:.3g}, so the chains stick; it should be near 1. Try method={better}.",
                kind="noisy likelihood",
            )
        ]


def estimates_and_acceptance(history: History) -> dict[str, Array]:
    """What a fit keeps of a pseudo-marginal kernel's reports."""
    return {name: getattr(history.info, name) for name in ("log_likelihood_estimate", "accepted")}
