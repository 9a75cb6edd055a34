"""`method="auto"`: tries importance sampling, and falls back to MCMC if its diagnostics are bad."""

import dataclasses
from typing import Any, ClassVar

import jax
from jaxtyping import PRNGKeyArray

from ssm_jax.core.problem import Problem
from ssm_jax.core.sites.state_augmentation import augmented
from ssm_jax.core.sites.unlinking import GivenEffects
from ssm_jax.core.tracing.finite_states import is_finite
from ssm_jax.fitting import batch_width
from ssm_jax.fitting.methods.chains import ChainMethod
from ssm_jax.fitting.methods.convergence import missed_mass
from ssm_jax.fitting.methods.fit_context import FitContext
from ssm_jax.fitting.methods.hmc import HMC
from ssm_jax.fitting.methods.importance import CheckedSample, Importance, ZeroWeights
from ssm_jax.fitting.methods.marginal_hmc import MarginalHMC
from ssm_jax.fitting.methods.method import Method
from ssm_jax.fitting.methods.pmmh import PMMH
from ssm_jax.fitting.methods.sitewise_hmc import SitewiseHMC
from ssm_jax.numerics import hardware
from ssm_jax.samplers.gradient.marginal import can_marginalise
from ssm_jax.storage.draws import Sample

# Fewer sites make too narrow a batch, and a larger state too costly an approximation.
_FEWEST_SITES, _LARGEST_STATE = 8, 16
_SITEWISE_WARMUP = 200


def is_sitewise(problem: Problem) -> bool:
    """Whether the sites are best integrated out one by one, given what they share."""
    model, sites = problem.model, problem.model.num_sites or 1
    if sites < _FEWEST_SITES or SitewiseHMC().obstacle(problem):
        return False
    own = (model.space.size - augmented(model).space.size) // sites
    has_effects = isinstance(model.process, GivenEffects)
    is_exact = not (own or has_effects) and can_marginalise(model)
    return not is_exact and problem.traits.state_size + own <= _LARGEST_STATE


def chains_for(problem: Problem, remedy: str = "hmc") -> tuple[ChainMethod, str]:
    """The Markov chain method that suits a model, and why."""
    if remedy == "pmmh":
        proposal: Any = "twisted" if problem.traits.diffuse else None
        return PMMH(proposal=proposal), "particles can cross between the modes of a path"
    if is_sitewise(problem):
        return SitewiseHMC(_SITEWISE_WARMUP), "the sites are independent given what they share"
    if can_marginalise(problem.model) and is_finite(problem.model):
        return MarginalHMC(), "the state is finite, so it is summed out exactly"
    if can_marginalise(problem.model):
        return MarginalHMC(), "the model is linear Gaussian, so it has a Kalman likelihood"
    obstacle = HMC().obstacle(problem)
    return (PMMH(), obstacle) if obstacle else (HMC(), "the model has gradients")


class Automatic(Method):
    """Importance sampling, and then MCMC if need be. Half of the chains start from its draws."""

    name: ClassVar[str] = Importance.name

    def run(
        self,
        problem: Problem,
        draws: int | None,
        chains: int | None,
        key: PRNGKeyArray,
        context: FitContext,
    ) -> Sample:
        first, fault = _run_importance(problem, draws, chains, key, context)
        if first is not None and fault is None:
            return first.sample
        method = chains_for(problem, first.remedy if first else "hmc")[0]
        context.progress.say(
            f'Importance sampling fell short: {fault}. Going on by "{method.name}".'
        )
        context.switch_method(method.name)
        led = problem._replace(warm_start=first.warm_start if first else None)
        width = batch_width.of_method(problem, method, chains)
        with hardware.placed(width, context.devices, context.mesh, context.progress.say):
            sample = method.run(led, draws, chains, jax.random.fold_in(key, 2**30), context)
        missed = first and missed_mass(first.sample.params, sample.params)
        return dataclasses.replace(
            sample,
            settings=sample.settings | {"handed_over": fault},
            doubts=(*sample.doubts, missed) if missed else sample.doubts,
        )


def _run_importance(
    problem: Problem, draws: int | None, chains: int | None, key: PRNGKeyArray, context: FitContext
) -> tuple[CheckedSample | None, str | None]:
    """The engine's result if it has one, and why it falls short if it does."""
    try:
        checked = Importance().checked(problem, draws, chains, key, context)
    except ZeroWeights:
        return None, "it found no parameters that make the data possible"
    except (NotImplementedError, TypeError) as error:
        if not lacks_forward_derivatives(error):
            raise
        return None, "the model has no second derivatives"
    return checked, checked.fault


def lacks_forward_derivatives(error: Exception) -> bool:
    """Whether these are JAX's words for a function with a gradient, but no forward mode."""
    return any(words in str(error) for words in ("forward-mode", "Differentiation rule"))
