"""Samplers as pure kernels in BlackJAX's form, each with `init` and `step`.

They work under `jit` and `vmap`, and `ssm.fit` runs the same ones. A kernel samples a `Target`,
which `ssm.particle_target` makes of a model and its table. To have `ssm.fit` run a kernel of your
own, subclass `ssm.MCMC`.
"""

from ssm_jax.samplers.kernel import Kernel
from ssm_jax.samplers.particle.gibbs import (
    GibbsState,
    adapted_step_sizes,
    ancestor_sampling,
    hmc_update,
    metropolis_update,
    particle_gibbs,
    particle_mala,
    particle_mgrad,
)
from ssm_jax.samplers.particle.proposal import Proposal, random_walk
from ssm_jax.samplers.particle.pseudo_marginal import PMMHInfo, PMMHState, correlated_pmmh, pmmh
from ssm_jax.samplers.particle.smc_squared import SMC2State, smc2
from ssm_jax.samplers.particle.targets import ModelTarget, Target
from ssm_jax.samplers.tempering import TemperingInfo, tempered_smc

__all__ = [
    "GibbsState",
    "Kernel",
    "ModelTarget",
    "PMMHInfo",
    "PMMHState",
    "Proposal",
    "SMC2State",
    "Target",
    "TemperingInfo",
    "adapted_step_sizes",
    "ancestor_sampling",
    "correlated_pmmh",
    "hmc_update",
    "metropolis_update",
    "particle_gibbs",
    "particle_mala",
    "particle_mgrad",
    "pmmh",
    "random_walk",
    "smc2",
    "tempered_smc",
]
