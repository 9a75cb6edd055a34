"""HMC on what many sites share, with each site's own parameters and path drawn site by site."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from ssm_jax.core.problem import Problem
from ssm_jax.core.sites.state_augmentation import augmented, can_augment
from ssm_jax.fitting.methods import convergence
from ssm_jax.fitting.methods.fit_context import FitContext
from ssm_jax.fitting.methods.hmc import HMC, HMCState
from ssm_jax.numerics import random
from ssm_jax.numerics.compile import jit_small, jit_unoptimised
from ssm_jax.samplers.gradient.metric import Metric
from ssm_jax.samplers.gradient.sitewise import Sitewise
from ssm_jax.storage.draws import Sample

# The chains start this share of a prior's spread apart.
_SCATTER = 0.2
# Draws in doubt that are worth less than this each are given up.
_LEAST_EFFICIENCY = 0.05


class SitewiseHMC(HMC):
    """HMC on a `Sitewise` target. Its draws are nearly independent, so it needs fewer."""

    per_chain: ClassVar[tuple[str, ...]] = ("positions", "latents")
    default_draws: ClassVar[int] = 500

    def obstacle(self, problem: Problem) -> str | None:
        model, found = problem.model, problem.traits
        is_real = all(jnp.issubdtype(x.dtype, jnp.floating) for x in jax.tree.leaves(found.state))
        if not (model.num_sites and len(problem.data) > 1):
            return "it needs a table of sites, with several rows"
        if not (found.smooth and is_real and found.noise_sizes[1]):
            return "its step is not a smooth function of normal noise"
        if found.diffuse or model.exact_streams:
            return "it has a diffuse start or an exact stream"
        if not can_augment(model):
            return "a site's own parameter is read elsewhere, or its prior has no noise form"
        return None if augmented(model).space.size else "the sites share nothing"

    def run(
        self,
        problem: Problem,
        draws: int | None,
        chains: int | None,
        key: PRNGKeyArray,
        context: FitContext,
    ) -> Sample:
        sample = super().run(problem, draws, chains, key, context)
        drawn = problem.model, sample.params, sample.states
        if self.parameterisation != "auto" or convergence.efficiency(*drawn) > _LEAST_EFFICIENCY:
            return sample
        if not convergence.doubts(*drawn):
            return sample
        context.progress.say("Site by site the chains mix poorly, so all is drawn again together.")
        together = HMC().run(problem, draws, chains, key, context)
        missed = convergence.missed_mass(sample.params, together.params, "A first run")
        return dataclasses.replace(together, doubts=(*together.doubts, *filter(None, [missed])))

    def start(self, problem: Problem, chains: int, key: PRNGKeyArray) -> HMCState:
        return self.retuned(
            _start(problem.model, problem.rows, self.target_acceptance, chains, key)
        )

    def retuned(self, state: HMCState, paths: PyTree = None) -> HMCState:
        target, positions = _fitted(state.target, state.positions)
        return state._replace(target=target, positions=positions)


@jit_unoptimised
def _start(model: Any, rows: Any, acceptance: float, chains: int, key: PRNGKeyArray) -> HMCState:
    target, keys = Sitewise(model, rows), random.split(key)
    centre, spread = target.inner.space.typical()
    positions = centre + _SCATTER * spread * random.normal(keys[0], (chains, len(centre)))
    normals = jax.vmap(target.fresh_normals)(random.keys_at(keys[1], jnp.arange(chains)))
    metric = Metric.of(spread / model.num_sites**0.5, len(centre))
    return HMCState.untuned(target.blank(), positions, metric, acceptance)._replace(latents=normals)


@jit_small
def _fitted(target: Any, positions: Any) -> tuple[Sitewise, Any]:
    return target.fitted_to(positions)
