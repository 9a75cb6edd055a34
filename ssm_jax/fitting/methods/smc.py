"""`ssm.SMC`: a tempered SMC sampler with Hamiltonian moves, for models that have gradients."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray

from ssm_jax.core.problem import Problem
from ssm_jax.errors import require_count
from ssm_jax.filters.particle.genealogy import Trajectory
from ssm_jax.fitting.methods import smc_population as populations
from ssm_jax.fitting.methods.fit_context import FitContext
from ssm_jax.fitting.methods.hmc import HMC
from ssm_jax.fitting.methods.method import Method, why_no_prior_draws
from ssm_jax.fitting.methods.smc_driver import Sampler, temper
from ssm_jax.fitting.methods.starting_points import find_starts
from ssm_jax.numerics import random
from ssm_jax.numerics.compile import jit_small, jit_unoptimised
from ssm_jax.numerics.mesh import in_blocks, spread, to_host
from ssm_jax.samplers import tempering
from ssm_jax.samplers.gradient.marginal import can_marginalise, marginal_of
from ssm_jax.samplers.gradient.metric import MAX_DENSE, Metric
from ssm_jax.samplers.gradient.target import Position, Target
from ssm_jax.samplers.gradient.whitened import Whitened
from ssm_jax.samplers.importance.likelihoods import log_normal
from ssm_jax.samplers.tempering import Moved, Tempered
from ssm_jax.samplers.waste_free import Members, waste_free
from ssm_jax.storage.draws import Sample, pooled

_ACCEPTANCE, _DURATION = 0.75, 1.6


class SMC(Method):
    """Adaptive, waste-free tempered SMC (Dau & Chopin 2022), which also estimates the evidence.

    Particles start from the prior, and the likelihood's power rises in steps that halve the
    effective sample size. A linear Gaussian model or a finite state is tempered on its exact
    likelihood, and any other on its whole path, in coordinates that are nearly standard normal
    given the parameters and the data. Moves are BlackJAX's HMC, scaled by the population. Each of
    the fit's chains is an independent run of `draws` particles.

    Args:
        max_steps: The most leapfrog steps in one move.
    """

    name: ClassVar[str] = "smc"

    max_steps: int = 16

    def __check_init__(self) -> None:
        require_count("max_steps", self.max_steps)

    def obstacle(self, problem: Problem) -> str | None:
        if not (problem.traits.smooth or can_marginalise(problem.model)):
            return HMC().obstacle(problem) or "its step has no smooth noise form"
        return why_no_prior_draws(problem.model)

    def run(
        self,
        problem: Problem,
        draws: int | None,
        chains: int | None,
        key: PRNGKeyArray,
        context: FitContext,
    ) -> Sample:
        keys, (runs, count) = jax.random.split(key, 4), populations.shape_of(chains, draws)
        shape = runs, populations.size_after_move(count)

        def first() -> Sampler:
            target = _target(problem, keys[0])
            drawn = populations.prior_positions(problem.model, target.latent_size, shape, keys[1])
            members = _all_members(target, np.asarray(drawn), keys[2], context.mesh).bare()
            sampler = _Hamiltonian.of(members, keys[3], draws=count, target=target)
            sampler.raise_power()
            return sampler

        return temper(self, problem, first, draws is None, context)


@dataclasses.dataclass(kw_only=True)
class _Hamiltonian(Sampler):
    target: Target
    step_size: float = 0.5

    def advance(self, method: Any, problem: Problem, open_ended: bool, mesh: Mesh | None) -> None:
        target, size = self.target, self.step_size
        mean, *metric = self.moments(min(target.correlated_size, MAX_DENSE))
        steps = min(math.ceil(_DURATION / size), method.max_steps)
        numbers: Any = map(np.asarray, (size, steps, self.next_repeats(open_ended)))
        tuning = _Tuning(mean, Metric(*metric), *numbers)
        weighted: Any = self.weights_within_runs(), np.asarray(self.power)
        before = Tempered(pooled(self.members.bare()), *weighted)
        after, log_mean, acceptance = to_host(
            _stage(target, before, tuning, self.runs, self.draws, self.next_key(), mesh)
        )
        self.replace(after.particles, float(acceptance))
        if self.power == 1:
            # Only draws of the posterior need their parameters and paths.
            self.members = _all_members(target, self.members.position, self.next_key(), mesh)
        else:
            self.take_stage(after.weights, log_mean, after.power)
        self.step_size = min(size * math.exp(2 * (self.acceptance - _ACCEPTANCE)), 1.2)

    def review(self, method: Any) -> tuple[dict[str, Any], tuple[str, ...]]:
        kind = type(self.target).__name__.lower()
        return {"parameterisation": kind, "step_size": self.step_size}, ()


def _all_members(target: Target, positions: Any, key: PRNGKeyArray, mesh: Mesh | None) -> Members:
    return populations.in_batches(lambda *each: _members(target, *each, mesh), positions, key)


def _target(problem: Problem, key: PRNGKeyArray) -> Target:
    if can_marginalise(problem.model):
        return marginal_of(problem.model, problem.rows)
    target = Whitened(problem.model, problem.rows)
    if not problem.traits.noise_sizes[1]:
        return target
    # The reference path only shapes the coordinates; the evidence does not depend on it.
    starts = find_starts(problem, populations.DEFAULT_RUNS, key)
    return _retuned(target, starts.positions[0], starts.trajectories.path)


@jit_unoptimised
def _retuned(target: Target, position: Position, paths: Array) -> Target:
    return target.retuned(position, paths)


class _Tuning(NamedTuple):
    anchor: Position
    metric: Metric
    step_size: Array
    steps: Array
    repeats: Array


def _terms(target: Target, position: Position) -> tuple[Array, Array, Array]:
    """The log prior, the standard normal density of the latent part, and what the data add."""
    params, latent, log_prior = target.split(position)
    log_base = log_normal(latent)
    log_joint = target.log_conditional(params, latent) + target.log_auxiliary(params)
    return log_prior, log_base, log_joint - log_base


@jit_small
def _members(
    target: Target, positions: Float[Array, "count size"], key: PRNGKeyArray, mesh: Mesh | None
) -> Members:
    def one(position: Position, key: PRNGKeyArray) -> Members:
        params, latent, _ = target.split(position)
        trajectory = Trajectory(target.path(params, latent, key), jnp.zeros(0))
        return Members(position, *_terms(target, position), params, trajectory)

    return in_blocks(jax.vmap(one), mesh)(
        positions, random.keys_at(key, jnp.arange(len(positions)))
    )


@jit_small
def _stage(
    target: Target,
    state: Tempered,
    tuning: _Tuning,
    runs: int,
    draws: int,
    key: PRNGKeyArray,
    mesh: Mesh | None,
) -> tuple[Tempered, Float[Array, ""], Float[Array, ""]]:
    """The next state, the log of its mean weight, and the mean acceptance."""
    count, length = runs * populations.num_ancestors(draws), populations.chain_length(draws)

    def along_chain(positions: Float[Array, "length size"]) -> tuple[Array, Array, Array]:
        return jax.lax.map(lambda position: _terms(target, position), positions)

    def move(key: PRNGKeyArray, ancestors: Members, power: Array) -> Moved:
        positions, acceptance = _move(target, ancestors.position, power, tuning, length, key, mesh)
        terms = in_blocks(jax.vmap(along_chain), mesh)(populations.by_run(positions, count))
        # Each device holds them all, so that the search for the next power needs no traffic.
        log_prior, log_base, log_gain = spread(pooled(terms), mesh, None)
        return Moved(Members(positions, log_prior, log_base, log_gain, {}, None), info=acceptance)

    after, info = tempering.tempered_smc(move, runs=runs, num_resampled=count).step(key, state)
    return after, info.log_evidence_increment, info.move


def _move(
    target: Target,
    ancestors: Float[Array, "count size"],
    power: Float[Array, ""],
    tuning: _Tuning,
    length: int,
    key: PRNGKeyArray,
    mesh: Mesh | None,
) -> tuple[Array, Array]:
    """The positions of every chain, and the mean acceptance."""
    from blackjax.mcmc import hmc

    kernel, metric = hmc.build_kernel(), tuning.metric

    def log_density(white: Position) -> Array:
        log_prior, log_base, log_gain = _terms(target, tuning.anchor + metric.unwhiten(white))
        total = log_prior + log_base + power * log_gain
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)

    def unevaluated(white: Position) -> hmc.HMCState:
        return hmc.HMCState(white, jnp.full((), -jnp.inf, white.dtype), jnp.zeros_like(white))

    def step(key: PRNGKeyArray, state: hmc.HMCState) -> tuple[hmc.HMCState, Array]:
        # Move -1, of size 0, evaluates an ancestor without compiling the gradient a second time.
        def once(i: Array, carry: tuple) -> tuple:
            keys = random.keys_at(key, 2 * i + jnp.arange(2, 4))
            # Some steps are short, so that a particle can leave a region of high curvature.
            size = tuning.step_size * 1.3 * 0.03 ** (ndtr(random.normal(keys[0])) ** 3) * (i >= 0)
            unit = jnp.ones_like(state.position)
            moved, info = kernel(keys[1], carry[0], log_density, size, unit, tuning.steps)
            return moved, info.acceptance_rate

        first = -jnp.isneginf(state.logdensity).astype(tuning.repeats.dtype)
        return jax.lax.fori_loop(first, tuning.repeats, once, (state, jnp.zeros(())))

    white = metric.whiten(ancestors - tuning.anchor)
    white, acceptance = waste_free(unevaluated, step, key, white, length, mesh)
    return tuning.anchor + jax.vmap(metric.unwhiten)(white), acceptance.mean()
