"""HMC on the parameters alone, where the Kalman or the forward filter integrates the states out."""

from jaxtyping import Array, PRNGKeyArray

from ssm_jax.core import dynamics
from ssm_jax.core.problem import Problem
from ssm_jax.filters.gaussian import kalman_likelihood
from ssm_jax.filters.particle.genealogy import Trajectory
from ssm_jax.fitting.methods.hmc import HMC, HMCState
from ssm_jax.fitting.methods.starting_points import (
    Starts,
    require_possible,
    search,
    with_warm_start,
)
from ssm_jax.numerics.compile import jit_small
from ssm_jax.samplers.gradient.marginal import Marginal, Summed, can_marginalise, marginal_of
from ssm_jax.samplers.gradient.target import Position


class MarginalHMC(HMC):
    """HMC on a `Marginal` target."""

    def obstacle(self, problem: Problem) -> str | None:
        able = can_marginalise(problem.model)
        only = "only a linear Gaussian model with parameters can be marginal, or a finite one"
        return None if able else only

    def start(self, problem: Problem, chains: int, key: PRNGKeyArray) -> HMCState:
        target = marginal_of(problem.model, problem.rows)
        starts = with_warm_start(problem, _search(target, chains, key))
        return self.start_at(target, require_possible(problem, starts), key)


@jit_small
def _search(target: Marginal, chains: int, key: PRNGKeyArray) -> Starts:
    def evaluate(_: PRNGKeyArray, position: Position) -> tuple[Array, Trajectory]:
        params, _, log_prior = target.split(position)
        log_prior += target.log_auxiliary(params)
        if isinstance(target, Summed):
            return log_prior, Trajectory(None, target.terms(params))
        increments = dynamics.over_sites(kalman_likelihood.terms, target.model, params, target.rows)
        return log_prior, Trajectory(None, increments)

    return search(evaluate, *target.model.space.typical(), chains, 64, 80, key)
