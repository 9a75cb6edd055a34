"""The marginal posterior of the parameters, where the Kalman or the forward filter is exact."""

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.row import Row
from ssm_jax.core.tracing.finite_states import is_finite
from ssm_jax.filters.discrete import forward_backward
from ssm_jax.filters.gaussian import kalman_likelihood, kalman_pass
from ssm_jax.filters.gaussian.linearity import why_not_linear_gaussian
from ssm_jax.samplers.gradient.target import Position, Target


class Marginal(Target):
    """The posterior of the parameters alone. Paths come from the simulation smoother."""

    @property
    def latent_size(self) -> int:
        return 0

    def log_conditional(self, params: Params, latent: Position) -> Float[Array, ""]:
        return jnp.sum(
            dynamics.over_sites(
                kalman_likelihood.kalman_log_likelihood, self.model, params, self.rows
            )
        )

    def path(self, params: Params, latent: Position, key: PRNGKeyArray) -> PyTree:
        keys = dynamics.site_keys(self.model, key)
        return dynamics.over_sites(
            kalman_pass.simulation_smoother, self.model, params, self.rows, keys
        )

    def latent_near(self, params: Params, path: PyTree, key: PRNGKeyArray) -> Position:
        return jnp.zeros(0)


class Summed(Marginal):
    """The same for a finite state. Paths come from backward sampling."""

    def terms(self, params: Params) -> Float[Array, "*sites rows"]:
        return dynamics.over_sites(forward_backward.terms, self.model, params, self.rows)

    def log_conditional(self, params: Params, latent: Position) -> Float[Array, ""]:
        return jnp.sum(self.terms(params))

    def path(self, params: Params, latent: Position, key: PRNGKeyArray) -> PyTree:
        keys = dynamics.site_keys(self.model, key)
        return dynamics.over_sites(
            forward_backward.trajectory, self.model, params, self.rows, keys
        ).path


def marginal_of(model: Model, rows: Row) -> Marginal:
    """The target for a model that is linear Gaussian or has a finite state."""
    return (Summed if is_finite(model) else Marginal)(model, rows)


def can_marginalise(model: Model) -> bool:
    """Whether the Kalman filter or the forward filter is exact, and leaves something to sample."""
    return model.space.size > 0 and (is_finite(model) or not why_not_linear_gaussian(model))
