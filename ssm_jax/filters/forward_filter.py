"""`ssm.forward_filter`: exact inference for a hidden Markov model, at fixed parameters."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ssm_jax.core import dynamics
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model, fixed_values
from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import Problem, prepare
from ssm_jax.core.retries import retrying
from ssm_jax.core.row import Row
from ssm_jax.core.tracing.finite_states import finite_states, why_not_finite
from ssm_jax.core.validation import first_index
from ssm_jax.errors import ModelError, warn
from ssm_jax.filters.discrete import forward_backward
from ssm_jax.filters.particle_filter import failure_place
from ssm_jax.numerics.compile import is_traced, jit


class ForwardResult(eqx.Module):
    """The output of `forward_filter`.

    Attributes:
        log_likelihood: `log p(y[1:T])`, added over sites.
        log_likelihood_increments: `log p(y[t] | y[1:t-1])`, `([sites,] rows)`.
        states: Every value of the state, in rising order: the model's pytree, with leaves
            `(states, ...)`.
        filtered_probabilities: `P(x[t] | y[1:t])` for each of `states`, `([sites,] rows, states)`.
        smoothed_probabilities: Likewise `P(x[t] | y[1:T])`.
        likeliest_path: The whole path of greatest probability given the data, with leaves
            `([sites,] rows, ...)`.
    """

    log_likelihood: Float[Array, ""]
    log_likelihood_increments: Float[Array, "*sites rows"]
    states: PyTree
    filtered_probabilities: Float[Array, "*sites rows states"]
    smoothed_probabilities: Float[Array, "*sites rows states"]
    likeliest_path: PyTree


@retrying
def forward_filter(model: Model, data: Data, *, params: Params | None = None) -> ForwardResult:
    """Sum a finite state out exactly, as in a hidden Markov model (Rabiner 1989).

        p(x[t] = j, y[1:t]) = g(y[t] | j) sum_i f(j | i) p(x[t-1] = i, y[1:t-1])

    The states are found from the model. Each part must be drawn from a distribution of a few whole
    numbers, such as `Bernoulli`, `Categorical` or `Binomial`, or be computed from the earlier state
    alone, as a lag is. There may be up to 128 in all. It works under `jit`, `vmap` and `grad`.

    Args:
        model: A model whose parameters are all fixed, in its fields or by `params`.
        data: The table.
        params: Values for the fields that hold an `ssm.param`.
    """
    problem = prepare(model, data)
    require_finite(problem.model)
    result = _run(problem.model, fixed_values(problem.model, params, "A filter"), problem.rows)
    report_failure(problem, result.log_likelihood_increments)
    return result


def require_finite(model: Model) -> None:
    """Refuse a model whose state cannot be summed out."""
    if reason := why_not_finite(model):
        raise ModelError(f"The forward filter cannot serve this model: {reason}. Use particles.")


def require_proper(problem: Problem, increments: Float[Array, "*sites rows"]) -> None:
    """Refuse a law that the recursion found not to be a distribution."""
    if (improper := np.isnan(increments)).any():
        index = first_index(improper)
        method = f"{type(problem.model.process).__name__}.{'step' if index[-1] else 'initial'}"
        raise ModelError(
            f"At {problem.data.where(index)}, the probabilities that {method} gives are negative, "
            "undefined, or do not sum to 1. Categorical does not rescale them, as JAGS's dcat does."
        )


def report_failure(problem: Problem, increments: Float[Array, "*sites rows"]) -> None:
    """`require_proper`, and a warning of impossible data. Traced values go unchecked."""
    if is_traced((increments, problem.data)):
        return
    require_proper(problem, increments)
    if not np.isfinite(increments).all():
        warn(
            f"The data are impossible in every state {failure_place(problem, increments)}. The "
            "log-likelihood is -inf, and the states mean nothing.",
            kind="impossible data",
        )


@jit
def _run(model: Model, params: Params, rows: Row) -> ForwardResult:
    def one_site(model: Model, rows: Row) -> tuple:
        found = forward_backward.run(chain := forward_backward.Chain.of(model, rows))
        chances = jax.nn.softmax(found.logs), forward_backward.smoothed(chain, found)
        return found.increments, *chances, forward_backward.likeliest_path(chain)

    increments, *rest = dynamics.over_sites(one_site, model, params, rows)
    states = jax.tree.map(jnp.asarray, finite_states(model).values)
    return ForwardResult(jnp.sum(increments), increments, states, *rest)
