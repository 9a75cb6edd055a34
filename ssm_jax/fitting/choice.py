"""Chooses the inference method for "auto", or checks that the one asked for can fit the model."""

from ssm_jax.core.problem import Problem
from ssm_jax.core.tracing.finite_states import is_finite
from ssm_jax.errors import ModelError, suggest
from ssm_jax.filters.gaussian.linearity import is_log_concave
from ssm_jax.filters.particle.linear_part import linear_part
from ssm_jax.fitting.automatic import Automatic, chains_for, is_sitewise
from ssm_jax.fitting.independent import batched_chains, shared_importance
from ssm_jax.fitting.independent.batched_importance import EachSeries
from ssm_jax.fitting.methods.catalogue import METHODS
from ssm_jax.fitting.methods.chains import ChainMethod
from ssm_jax.fitting.methods.hmc import HMC
from ssm_jax.fitting.methods.importance import Importance
from ssm_jax.fitting.methods.marginal_hmc import MarginalHMC
from ssm_jax.fitting.methods.method import Method
from ssm_jax.fitting.methods.pmmh import PMMH
from ssm_jax.fitting.methods.sitewise_hmc import SitewiseHMC
from ssm_jax.samplers.gradient.marginal import can_marginalise
from ssm_jax.samplers.gradient.metric import MAX_DENSE
from ssm_jax.samplers.importance.budget import FEW_PARAMETERS

# The approximation of the path costs the cube of the state's size for each draw.
_LARGEST_STATE, _LARGEST_DIFFERENTIATED = 16, 4
# Pooling makes funnels, which a mixture covers only in few dimensions.
_FEW_POOLED = 12
# The variance of an importance weight grows with the sites.
_MANY_SITES = 20


def by_default(problem: Problem) -> tuple[Method, str]:
    """What `"auto"` begins with, and why."""
    model, (first, later) = problem.model, problem.traits.noise_sizes
    is_independent, sites = batched_chains.are_independent(model), model.num_sites or 1
    if shared_importance.serves(model):
        return shared_importance.SharedImportance(), "series can share their Kalman gains"
    if is_sitewise(problem) and (sites >= _MANY_SITES or model.space.size > _FEW_POOLED):
        return by_chains(problem)
    if Importance().obstacle(problem):
        return _rao_blackwellised(problem) or by_chains(problem)
    why = "the step is a smooth function of its noise"
    if is_finite(model):
        first, later, why = 0, 0, "the state is finite, so it is summed out exactly"
    unknowns = (model.space.size + (0 if later else first * sites)) // (
        sites if is_independent else 1
    )
    state = problem.traits.state_size
    is_pooled = not is_independent and any(entry.by_site for entry in model.space.entries)
    if FEW_PARAMETERS < unknowns <= MAX_DENSE and _suits_gradient_moves(problem, is_independent):
        why = "its many parameters can follow the gradient of a filter's likelihood"
    elif unknowns > (_FEW_POOLED if is_pooled else FEW_PARAMETERS) or (
        later and state > _LARGEST_STATE
    ):
        return by_chains(problem)
    return EachSeries(None) if is_independent else Automatic(), why


def _suits_gradient_moves(problem: Problem, is_independent: bool) -> bool:
    """Elsewhere Laplace's approximation costs more than HMC on the path, or may lose its modes."""
    model, found = problem.model, problem.traits
    if is_finite(model) or not found.noise_sizes[1] or (model.num_sites and not is_independent):
        return False
    is_cheap = found.state_size <= _LARGEST_DIFFERENTIATED and is_log_concave(model)
    return is_cheap or can_marginalise(model)


def by_chains(problem: Problem) -> tuple[Method, str]:
    """What `"auto"` uses where the engine does not serve, and why."""
    method, why = chains_for(problem)
    return _for_sites(problem, method), why


def _rao_blackwellised(problem: Problem) -> tuple[Method, str] | None:
    """In place of plain PMMH, where a Kalman filter can take over a small part of the state."""
    part = linear_part(problem.model) if isinstance(chains_for(problem)[0], PMMH) else None
    # A part that no stream sees adds nothing to the variance of the likelihood.
    if part is None or not part.streams or part.size > _LARGEST_STATE:
        return None
    method = _for_sites(problem, PMMH(proposal="rao_blackwell"))
    return method, "a part of its state is linear Gaussian given the rest"


def by_name(problem: Problem, method: str | Method) -> Method:
    """The method asked for, after checking that it can serve the model."""
    if not isinstance(method, Method):
        if not isinstance(method, str):
            raise TypeError(
                f"method is a name or an object such as ssm.PMMH(), not {method!r}. For a kernel "
                "of your own, subclass ssm.MCMC, define kernel(target, tuning), and give an "
                "instance."
            )
        if method not in METHODS:
            raise ValueError(f"There is no method {method!r}. {suggest(method, METHODS)}")
        method = METHODS[method]()
    summed = ("marginal", "auto") if is_finite(problem.model) else ("marginal",)
    if type(method) is HMC and method.parameterisation in summed:
        method = MarginalHMC(method.warmup, method.target_acceptance, method.max_steps)
    if type(method) is HMC and method.parameterisation == "sitewise":
        method = SitewiseHMC(method.warmup, method.target_acceptance, method.max_steps, "sitewise")
    if obstacle := _obstacle(problem, method):
        able = [f'"{name}"' for name, kind in METHODS.items() if not _obstacle(problem, kind())]
        raise ModelError(
            f'"{method.name}" cannot fit this model: {obstacle}. Use {" or ".join(able)}.'
        )
    return _for_sites(problem, method)


def _obstacle(problem: Problem, method: Method) -> str | None:
    if problem.traits.diffuse and not method.takes_diffuse_start:
        return "it would have to draw the diffuse start from its flat prior"
    return method.obstacle(problem)


def _for_sites(problem: Problem, method: Method) -> Method:
    if not batched_chains.are_independent(problem.model):
        return method
    if isinstance(method, Importance):
        return EachSeries(method)
    return batched_chains.Separately(method) if isinstance(method, ChainMethod) else method
