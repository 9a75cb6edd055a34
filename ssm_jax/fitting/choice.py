"""Which method serves a model."""

from ssm_jax.core.problem import Problem
from ssm_jax.errors import ModelError, suggest
from ssm_jax.progress import Progress
from ssm_jax.samplers.catalogue import METHODS
from ssm_jax.samplers.gradient.hmc import HMC
from ssm_jax.samplers.gradient.marginal import MarginalHMC, can_marginalise
from ssm_jax.samplers.method import Method
from ssm_jax.samplers.particle.pmmh import PMMH


def choose_method(problem: Problem, method: str | Method, progress: Progress) -> Method:
    """The method asked for, after checking that it can serve the model."""
    if method == "auto" and can_marginalise(problem.model):
        progress.say('Fitting by "hmc" on the Kalman likelihood: the model is linear Gaussian.')
        return MarginalHMC()
    if method == "auto":
        obstacle = HMC().obstacle(problem)
        chosen = PMMH() if obstacle else HMC()
        progress.say(f'Fitting by "{chosen.name}": {obstacle or "the model has gradients"}.')
        return chosen
    if not isinstance(method, Method):
        if method not in METHODS:
            raise ValueError(f"There is no method {method!r}. {suggest(method, METHODS)}")
        method = METHODS[method]()
    if obstacle := method.obstacle(problem):
        able = [f'"{name}"' for name, kind in METHODS.items() if not kind().obstacle(problem)]
        raise ModelError(
            f'"{method.name}" cannot fit this model: {obstacle}. Use {" or ".join(able)}.'
        )
    return method
