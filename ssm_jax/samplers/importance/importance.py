"""`ssm.Importance`: weighted draws of the parameters, each with its path."""

from typing import ClassVar

from jaxtyping import PRNGKeyArray

from ssm_jax.core.problem import Problem
from ssm_jax.errors import require_count
from ssm_jax.filters.discrete.finite_states import is_finite
from ssm_jax.filters.gaussian import path
from ssm_jax.samplers import prior
from ssm_jax.samplers.importance import adaptive, corrected
from ssm_jax.samplers.importance.verdict import Judged
from ssm_jax.samplers.job import Job
from ssm_jax.samplers.method import Method
from ssm_jax.samplers.start import find_starts
from ssm_jax.storage.draws import Sample

FEW_PARAMETERS = 20


class Importance(Method):
    """Importance sampling, from a normal approximation of the path. It gives the evidence.

    Parameters are drawn from a mixture of Student-t laws `q(theta)`, learned in rounds that start
    from the prior (Cappe et al. 2008). Each draws its path from `q(x | theta)`, which a few
    Gauss-Newton steps derive from the model (Durbin & Koopman 1997). The weight

        p(theta) p(x, y | theta) / (q(theta) q(x | theta))

    makes the posterior exact, and its mean is the evidence. Where whole paths weigh too unevenly,
    a twisted filter takes their place. With more than 20 parameters, HMC samples the approximate
    marginal posterior and the weights correct it (Vihola, Helske & Franks 2020). Each chain is
    resampled from weighted draws of its own. A finite state is summed out exactly instead.

    Args:
        num_particles: The size of each draw's twisted filter, or 1 for whole paths. By default it
            grows from 1 to 128 as the weights demand, or a bootstrap filter takes over.
    """

    name: ClassVar[str] = "importance"

    num_particles: int | None = None

    def __check_init__(self) -> None:
        if self.num_particles is not None:
            require_count("num_particles", self.num_particles)

    @property
    def takes_diffuse_start(self) -> bool:
        return True

    def obstacle(self, problem: Problem) -> str | None:
        if not problem.model.space.size:
            return "it has no parameter to estimate"
        if problem.traits.diffuse and not problem.traits.noise_sizes[1]:
            return "its steps have no noise, and its diffuse start has no prior to draw from"
        unfit = None if is_finite(problem.model) else path.obstacle(problem.traits)
        return unfit or prior.why_no_prior_draws(problem.model)

    def run(
        self, problem: Problem, draws: int | None, chains: int | None, key: PRNGKeyArray, job: Job
    ) -> Sample:
        try:
            return self.judged(problem, draws, chains, key, job).sample
        except adaptive.Lost:
            # The search names the datum, if that is what is impossible.
            find_starts(problem, 1, key)
            raise

    def judged(
        self, problem: Problem, draws: int | None, chains: int | None, key: PRNGKeyArray, job: Job
    ) -> Judged:
        """The draws, with the verdict on them."""
        by_chains = problem.model.space.size > FEW_PARAMETERS and problem.traits.noise_sizes[1]
        route = corrected if by_chains and not is_finite(problem.model) else adaptive
        return route.run(problem, self.num_particles, draws, chains, key, job)
