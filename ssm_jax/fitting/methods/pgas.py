"""`ssm.PGAS`: particle Gibbs with ancestor sampling, and its warm-up."""

import dataclasses
import functools
import operator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ssm_jax import samplers
from ssm_jax.core.problem import Problem
from ssm_jax.core.traits import traits
from ssm_jax.errors import Message, Option, require_count
from ssm_jax.filters.particle import local_coordinates
from ssm_jax.filters.particle.backward_sampling import why_parents_are_fixed
from ssm_jax.filters.particle.conditional_smc import ConditionalResampler, as_conditional
from ssm_jax.fitting.methods import filter_choice
from ssm_jax.fitting.methods.chains import BLOCK, replace_outliers
from ssm_jax.fitting.methods.fit_context import FitContext
from ssm_jax.fitting.methods.mcmc import MCMC, Chains
from ssm_jax.fitting.methods.proposal_tuning import History
from ssm_jax.numerics.compile import is_traced, jit
from ssm_jax.numerics.linalg import inverse_cholesky, matmul
from ssm_jax.numerics.mesh import to_host
from ssm_jax.samplers import GibbsState, Kernel, ModelTarget, Proposal
from ssm_jax.samplers.particle.gibbs import Given, HMCInfo
from ssm_jax.samplers.particle.proposal import factor_of
from ssm_jax.storage.draws import Sample

_FIRST_PARTICLES, _MOST_PARTICLES = 16, 1024
# For the share of iterations that renew the state at the row where that is hardest.
_RETUNE_BELOW, _WARN_BELOW = 0.15, 0.02
_TARGET_ACCEPTANCE = 0.8
_GIVEN: tuple[Given, ...] = ("states", "noise")
# The updates that scatter particles about the path, with the better one first.
_LOCAL = {"mgrad": samplers.particle_mgrad, "mala": samplers.particle_mala}
_BOUNDED = {"positive", "non-negative", "proportion"}
# The steps of warm-up after which the step sizes adapt half as fast as at first.
_HALF_RATE_AFTER = 20


class Leapfrog(NamedTuple):
    """For one update of the parameters: the map from whitened coordinates, and the step in them."""

    factor: Float[Array, "size size"]
    step_size: Float[Array, ""]


class Scatter(NamedTuple):
    """For a local update of the path: its step sizes, and the rate at which they now adapt."""

    step_sizes: Float[Array, "*sites rows"]
    rate: Float[Array, ""]


class Tuning(NamedTuple):
    """The path's number of particles, and the settings of each update."""

    num_particles: int
    leapfrogs: tuple[Leapfrog, ...]
    scatter: Scatter | None = None


class PGAS(MCMC):
    """Particle Gibbs with ancestor sampling (Lindsten, Jordan & Schon 2014).

    Each iteration renews the path by conditional SMC and moves the parameters by BlackJAX's HMC
    kernel: once given the states and, where steps are normal or lognormal, once given their noise.
    It needs a transition density. The state may be discrete, and may have deterministic parts
    such as lags. The kernel is `samplers.particle_gibbs`.

    Args:
        num_particles: By default 16, raised during warm-up if the state at some row seldom moves.
        warmup: Iterations spent tuning.
        proposal: For the states. By default it is the process, whose draws seldom suit a large
            state or precise data. `"mala"` and `"mgrad"` propose near the present path, by
            `samplers.particle_mala` and `particle_mgrad`, with a step size for each row that is
            tuned in warm-up. Both need a continuous state, and `"mgrad"` normal or lognormal
            steps. A function is as in `ssm.particle_filter`.
        resampler: As in `samplers.ancestor_sampling`.
        feynman_kac: In place of a proposal, a function from the model, at fixed parameters and one
            site, to your own `filters.FeynmanKac`. Its particles must be the model's states.
    """

    name: ClassVar[str] = "pgas"

    num_particles: int | None = None
    warmup: int = 500
    proposal: Any = None
    resampler: str | ConditionalResampler = "multinomial"
    feynman_kac: filter_choice.Build = None

    def __check_init__(self) -> None:
        filter_choice.require_valid(self.proposal, self.feynman_kac, *_LOCAL)
        as_conditional(self.resampler)
        if self.num_particles is not None:
            require_count("num_particles", self.num_particles, least=2)

    @property
    def _is_local(self) -> bool:
        return isinstance(self.proposal, str)

    def obstacle(self, problem: Problem) -> str | None:
        if (why := why_parents_are_fixed(problem.traits)) or not self._is_local:
            return why
        why = _rules_out(self.proposal, problem)
        return why and f"{why}, which rules out {Option('proposal', self.proposal)}"

    def kernel(self, target: ModelTarget, tuning: Tuning) -> Kernel:
        paths = [samplers.ancestor_sampling(tuning.num_particles, self.resampler)]
        if tuning.scatter is None:
            target = filter_choice.chosen(target, self.proposal, self.feynman_kac)
        else:
            sizes = tuning.num_particles, tuning.scatter.step_sizes
            # The edge of a support may hold a point mass, which local moves cannot reach or leave.
            has_edge = bool({*traits(target.model).step_supports} & _BOUNDED)
            paths = [_LOCAL[self.proposal](*sizes, self.resampler), *paths[:has_edge]]
        return samplers.particle_gibbs(
            target,
            *paths,
            *(
                samplers.hmc_update(*leapfrog, given=given)
                for leapfrog, given in zip(tuning.leapfrogs, _GIVEN, strict=False)
            ),
        )

    def first_tuning(self, target: ModelTarget, proposal: Proposal, key: PRNGKeyArray) -> Tuning:
        count, scatter = self.num_particles or _FIRST_PARTICLES, None
        if self._is_local:
            # The best step of a Langevin move falls as the cube root of the dimension.
            size = traits(target.model).state_size ** (-1 / 3)
            scatter = Scatter(jnp.full(target.shape, size, float), jnp.ones(()))
        return Tuning(count, _first_leapfrogs(target, proposal.factor), scatter)

    def adapt(self, tuning: Tuning, info: tuple) -> Tuning:
        def adapted(leapfrog: Leapfrog, update: HMCInfo) -> Leapfrog:
            error = update.acceptance_rate.mean() - _TARGET_ACCEPTANCE
            return leapfrog._replace(step_size=leapfrog.step_size * jnp.exp(0.4 * error))

        count, leapfrogs, scatter = tuning
        if scatter is not None:
            renewal, (sizes, rate) = info[0].mean(axis=0, dtype=float), scatter
            sizes = samplers.adapted_step_sizes(sizes, renewal, count, rate)
            scatter = Scatter(sizes, 1 / (1 / rate + 1 / _HALF_RATE_AFTER))
        return Tuning(count, tuple(map(adapted, leapfrogs, _parted(info)[1])), scatter)

    def tune(
        self, target: ModelTarget, chains: Chains, history: History, window: int, key: PRNGKeyArray
    ) -> Chains:
        (states, (size, leapfrogs, scatter)), (renewed, updates) = chains, _parted(history.info)
        if window == (count := len(self.windows())) - 1:
            return chains
        if updates:
            states, leapfrogs = _refitted(
                states, leapfrogs, updates, np.asarray(window < count // 2)
            )
        may_grow = not (self.num_particles or is_traced(states)) and window >= count // 3
        if may_grow and to_host(renewed).mean(axis=(0, 1)).min() < _RETUNE_BELOW:
            size = min(4 * size, _MOST_PARTICLES)
        return Chains(states, Tuning(size, leapfrogs, scatter))

    def stats(self, history: History) -> dict[str, Array]:
        renewed, updates = _parted(history.info)
        slowest = jnp.min(renewed.mean(axis=(0, 1), dtype=float))
        stats = {"renewal_rate": jnp.full(history.moved.shape, slowest)}
        if updates:
            stats |= {"lp": updates[0].logdensity, "acceptance_rate": updates[0].acceptance_rate}
        return stats

    def review(
        self, state: Chains, stats: dict[str, np.ndarray]
    ) -> tuple[dict[str, Any], list[str]]:
        count, renewal = state.tuning.num_particles, float(stats["renewal_rate"].mean())
        doubts: list[str] = []
        if not np.isfinite(stats.get("lp", 0.0)).all():
            doubts.append(
                Message(
                    "The density of some paths is not finite, so the parameters could not move. "
                    'If a step has a spread of 0, use method="hmc" or "pmmh".',
                    kind="no density",
                )
            )
        return {"num_particles": count, "renewal_rate": renewal}, doubts

    def run(
        self,
        problem: Problem,
        draws: int | None,
        chains: int | None,
        key: PRNGKeyArray,
        context: FitContext,
    ) -> Sample:
        sample = super().run(problem, draws, chains, key, context)
        count, renewal = sample.settings["num_particles"], sample.settings["renewal_rate"]
        if renewal >= _WARN_BELOW:
            return sample
        better = filter_choice.with_more_particles(self, 8 * count)
        able = [name for name in _LOCAL if not _rules_out(name, problem)]
        if able and not (self._is_local or self.feynman_kac):
            better = f'ssm.PGAS(proposal="{able[0]}") for a large state, {better}'
        doubt = Message(
            f"With {count} particles the state at some row changed in only {renewal:.1%} "
            f'of iterations. Try method={better}, or "hmc" for precise data.',
            kind="low renewal",
        )
        return dataclasses.replace(sample, doubts=(*sample.doubts, doubt))


def _rules_out(proposal: str, problem: Problem) -> str | None:
    return local_coordinates.obstacle(problem.model, needs_normal=proposal == "mgrad")


def _parted(info: tuple) -> tuple[Array, list[HMCInfo]]:
    """Whether any update of the path renewed each row, and the parameters' reports."""
    updates = [each for each in info if isinstance(each, HMCInfo)]
    return functools.reduce(operator.or_, info[: len(info) - len(updates)]), updates


@jit
def _first_leapfrogs(target: ModelTarget, factor: Array) -> tuple[Leapfrog, ...]:
    count = target.size and 1 + target.has_recoverable_noise
    return (Leapfrog(factor, jnp.asarray(0.1, factor.dtype)),) * count


@jit
def _refitted(
    states: GibbsState, leapfrogs: tuple[Leapfrog, ...], updates: list[HMCInfo], early: ArrayLike
) -> tuple[GibbsState, tuple[Leapfrog, ...]]:
    """Rescale each update so that its gradients, which measure its information, become white."""

    def refit(tuning: Leapfrog, update: HMCInfo) -> Leapfrog:
        size = len(tuning.factor)
        gradients = update.gradient[BLOCK // 5 :].reshape(-1, size)
        gradients = jnp.where(jnp.isfinite(gradients), gradients, 0.0)
        # Near a vanishing noise scale, gradients have no variance to speak of, so they are clipped.
        squares = jnp.sum(gradients**2, axis=1) + 1e-30
        weights = jnp.minimum(4 * jnp.median(squares) / squares, 1.0) / len(squares)
        seen = matmul(gradients.T * weights, gradients)
        shrunk = seen + jnp.diag(jnp.diag(seen) * (size / len(squares)) + 1e-2)
        root = matmul(tuning.factor, inverse_cholesky(shrunk).T)
        factor = factor_of(matmul(root, root.T), tuning.factor)
        return Leapfrog(factor, jnp.where(early, 0.3, tuning.step_size))

    # A path's density swings widely with the noise scale, so only hopeless chains are moved.
    level = updates[-1].logdensity[BLOCK // 2 :].mean(axis=0)
    cells = sum(leaf[0].size for leaf in jax.tree.leaves(states.path))
    states = replace_outliers(states, level, margin=15 + 3 * cells)[0]
    return states, tuple(map(refit, leapfrogs, updates))
