"""`ssm.particle_filter`: a model and a table in, the likelihood and filtered states out."""

from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model, fixed_values
from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import Problem, prepare
from ssm_jax.core.row import Row
from ssm_jax.core.validation import first_index
from ssm_jax.errors import suggest, warn
from ssm_jax.filters.bootstrap import Bootstrap
from ssm_jax.filters.feynman_kac import FilterInfo, FilterState, ParticleFilter
from ssm_jax.filters.resampling import Resampler
from ssm_jax.numerics import random, reductions, trees
from ssm_jax.numerics.compile import is_traced, jit

Store = Literal["likelihood", "mean", "particles"]


class FilterResult(eqx.Module):
    """The output of `particle_filter`. With sites, all but the first have a leading site axis.

    Attributes:
        log_likelihood: The log of an unbiased estimate of `p(y)`; -inf if at some row every
            particle was impossible.
        log_likelihood_increments: `log p(y[t] | y[:t])`, `(rows,)`.
        ess: The effective sample size after weighing each row, `(rows,)`.
        resampled: Whether the step into each row began by resampling, `(rows,)`.
        num_impossible: How many particles had weight 0 at each row, `(rows,)`.
        mean: The filtered mean `E[x[t] | y[1:t]]`: the state's pytree, with leaves `(rows, ...)`.
        particles: Leaves `(rows, particles, ...)`, if stored.
        log_weights: Normalised, `(rows, particles)`, if the particles are stored.
        ancestors: Each particle's parent one row earlier, if the particles are stored.
        state: The population after the last row.
    """

    log_likelihood: Float[Array, ""]
    log_likelihood_increments: Float[Array, "*sites rows"]
    ess: Float[Array, "*sites rows"]
    resampled: Bool[Array, "*sites rows"]
    num_impossible: Int32[Array, "*sites rows"]
    state: FilterState
    mean: PyTree = None
    particles: PyTree = None
    log_weights: Float[Array, "*sites rows particles"] | None = None
    ancestors: Int32[Array, "*sites rows particles"] | None = None


def particle_filter(
    model: Model,
    data: Data,
    *,
    num_particles: int = 1000,
    ess_threshold: float = 0.5,
    resampler: str | Resampler = "systematic",
    store: Store = "mean",
    params: Params | None = None,
    key: random.KeyLike,
) -> FilterResult:
    """Run a bootstrap particle filter (Gordon, Salmond & Smith 1993).

    It works under `jit` and `vmap`, over keys, parameters and tables. Traced values cannot be
    checked, so there a failure shows only in `log_likelihood` and `num_impossible`.

    Args:
        model: A model whose parameters are all fixed, in its fields or by `params`.
        data: The table.
        num_particles: The size of the population, for each site.
        ess_threshold: Resample when the effective sample size falls under this share of the
            particles. 1 resamples at every step, 0 never.
        resampler: `"systematic"`, `"stratified"`, `"multinomial"`, `"residual"` or a function.
        store: `"likelihood"` keeps the diagnostics alone, `"mean"` adds the filtered mean, and
            `"particles"` adds every particle, which takes memory for rows x particles.
        params: Values for the fields that hold an `ssm.param`.
        key: A JAX key or an integer seed.
    """
    if store not in (choices := ("likelihood", "mean", "particles")):
        raise ValueError(f"store={store!r} is unknown. {suggest(store, choices)}")
    problem = prepare(model, data)
    params = fixed_values(problem.model, params, "A filter")
    settings = (num_particles, ess_threshold, resampler)
    result = _run(problem.model, params, problem.rows, random.as_key(key), settings, store)
    if not is_traced((result, problem.data)) and not np.isfinite(result.log_likelihood):
        warn(
            f"Every particle is impossible {failure_place(problem, result.log_likelihood_increments)}"
            ", so the log-likelihood is -inf. Check that value and the parameters, or use more "
            "particles."
        )
    return result


def failure_place(problem: Problem, increments: Float[Array, "*sites rows"]) -> str:
    """The time, streams and values of the first row whose increment is -inf."""
    model, data = problem.model, problem.data
    index = first_index(~np.isfinite(increments))
    cells = [
        f"{column!r} is {value:.10g}"
        for stream in model.streams
        for column in model.columns_of(stream)
        if not np.isnan(value := np.asarray(data[column])[index])
    ]
    return f"at {data.where(index)}, where {' and '.join(cells) or 'no state is finite'}"


def weighted_mean(state: FilterState) -> PyTree:
    """The mean of the particles. One of weight 0 counts for nothing, even if it is NaN."""

    def mean(leaf: Array) -> Array:
        counted = trees.select(state.weights > 0, leaf.astype(float), 0.0)
        return reductions.weighted_sum(state.weights, counted) / state.total

    return jax.tree.map(mean, state.particles)


@jit
def _run(
    model: Model, params: Params, rows: Row, key: PRNGKeyArray, settings: tuple, store: Store
) -> FilterResult:
    def record(state: FilterState, info: FilterInfo) -> dict[str, PyTree]:
        kept = {
            "log_likelihood_increments": info.log_likelihood_increment,
            "ess": info.ess,
            "resampled": info.resampled,
            "num_impossible": info.num_impossible,
        }
        if store != "likelihood":
            kept["mean"] = weighted_mean(state)
        if store == "particles":
            kept["particles"], kept["ancestors"] = state.particles, info.ancestors
            kept["log_weights"] = state.normalised_log_weights
        return kept

    def one_site(model: Model, rows: Row, key: PRNGKeyArray) -> tuple[FilterState, dict]:
        return ParticleFilter(Bootstrap(model), *settings).run(key, rows, record)

    state, kept = dynamics.over_sites(one_site, model, params, rows, dynamics.site_keys(model, key))
    return FilterResult(log_likelihood=jnp.sum(state.log_likelihood), state=state, **kept)
