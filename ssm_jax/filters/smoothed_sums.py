"""`ssm.smoothed_sum`: the expectation of a sum over the rows, or the score, by PaRIS."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model, fixed_values
from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import Problem, prepare, require_proper_start
from ssm_jax.core.retries import retrying
from ssm_jax.core.row import Row
from ssm_jax.core.sites.unlinking import joined
from ssm_jax.core.tracing import cache_keys
from ssm_jax.errors import ModelError, require_count, warn
from ssm_jax.filters import filter_options
from ssm_jax.filters.particle.feynman_kac import ParticleFilter
from ssm_jax.filters.particle.fisher_identity import score_terms
from ssm_jax.filters.particle.guided import Guided, Proposal
from ssm_jax.filters.particle.paris import Paris
from ssm_jax.filters.particle_filter import COLLAPSED_ESS, place_of, warn_of_failure
from ssm_jax.numerics import random
from ssm_jax.numerics.compile import is_traced, jit

Term = Callable[[PyTree, PyTree, Row], PyTree]


@retrying
def smoothed_sum(
    model: Model,
    data: Data,
    function: Term | Literal["score"],
    *,
    num_particles: int = 1000,
    num_parents: int = 2,
    proposal: Proposal = None,
    params: Params | None = None,
    key: random.KeyLike,
) -> PyTree:
    """Estimate `E[sum of function(x[t - 1], x[t], u[t]) | y]` by PaRIS (Olsson & Westerborn 2017).

    It makes one pass forward and keeps no earlier particles, so it suits long series. The variance
    grows linearly with the rows, but as their square if the step has a deterministic part or no
    density, since a particle can then have only its own parent. It works under `jit` and `vmap`.

    Args:
        model: A model whose parameters are all fixed, in its fields or by `params`.
        data: The table.
        function: `(previous, x, u)` for one particle, which gives a pytree of arrays. At the first
            row `previous` is `None`. `"score"` gives the gradient of the log-likelihood in
            `params`, by Fisher's identity; NaN for one that moves a bound of the state's support.
        num_particles: The size of the population, for each site.
        num_parents: How many possible parents each particle averages over. More than 2 help where
            a step is narrow beside the spread of the particles.
        proposal: For the filter: `"auto"` or a function, as in `particle_filter`.
        params: Values for the fields that hold an `ssm.param`.
        key: A JAX key or an integer seed.

    Returns:
        The function's pytree, with a leading axis for independent sites. Linked sites are one
        series, whose states have the sites first. The score has the names and shapes of `params`.
    """
    is_score = isinstance(function, str) and function == "score"
    if not is_score and not callable(function):
        raise TypeError(f'Give a function (previous, x, u), or "score"; not {function!r}.')
    require_count("num_particles", num_particles)
    require_count("num_parents", num_parents)
    problem = joined(prepare(model, data))
    require_proper_start(problem, "smoothed_sum")
    params = fixed_values(problem.model, params, "A smoother")
    model = filter_options.keyed_with(problem.model, proposal)
    if callable(term := function):
        model = cache_keys.extended(
            model, term, lambda _, x, u: [term(previous, x, u) for previous in (None, _other(x))]
        )
    else:
        _require_a_score(problem, params)
    sizes = num_particles, num_parents if problem.traits.has_density else 1
    found, increments, ess = _run(
        model, params, problem.rows, random.as_key(key), function, proposal, *sizes
    )
    if is_traced((found, increments, problem.data)) or warn_of_failure(problem, params, increments):
        return found
    if (collapsed := np.asarray(ess) < COLLAPSED_ESS).any():
        warn(
            f"One of the {num_particles} particles holds nearly all the weight "
            f"{place_of(problem, collapsed)}, so the sum is unreliable. Check that value and the "
            "parameters, or use more particles.",
            kind="particle collapse",
        )
    return found


def _other(x: PyTree) -> PyTree:
    """A state that a trace can tell from `x`."""
    return jax.tree.map(lambda leaf: leaf + leaf, x)


def _require_a_score(problem: Problem, params: Params) -> None:
    if not params:
        raise ModelError(
            "The score is a gradient in the model's parameters, and it has none. Put an ssm.param "
            "in the fields that you want it for, and give their values by params=."
        )
    if not problem.traits.has_density or problem.traits.has_fixed_part:
        raise ModelError(
            "This score needs a density for every part of the step, which "
            f"{type(problem.model.process).__name__} lacks. Use jax.grad of ssm.particle_filter."
        )


@jit
def _run(
    model: Model,
    params: Params,
    rows: Row,
    key: PRNGKeyArray,
    function: Term | Literal["score"],
    proposal: Proposal,
    num_particles: int,
    num_parents: int,
) -> tuple[PyTree, Float[Array, "*sites rows"], Float[Array, "*sites rows"]]:
    """The estimate, and the filter's increments and effective sample sizes."""

    def one_site(fixed: Model, rows: Row, key: PRNGKeyArray, own: Params, defaults: Any) -> tuple:
        at_site = model.at_site(defaults).with_params
        term = function if callable(function) else score_terms(at_site, params | own, rows)

        def unless_padding(previous: PyTree, x: PyTree, u: Row) -> PyTree:
            is_real = True if u.active is None else u.active
            return jax.tree.map(lambda leaf: jnp.where(is_real, leaf, 0), term(previous, x, u))

        loop = ParticleFilter(Guided(fixed, proposal), num_particles)
        state, kept = Paris(loop, unless_padding, num_parents).run(
            key, rows, lambda _, info: (info.log_likelihood_increment, info.ess)
        )
        is_possible = jnp.isfinite(state.filter.log_likelihood)
        return jax.tree.map(lambda x: jnp.where(is_possible, x, jnp.nan), state.estimate), *kept

    own = {name: params[name] for name, axis in model.space.site_axes.items() if axis == 0}
    keys = dynamics.site_keys(model, key)
    found, *kept = dynamics.over_sites(one_site, model, params, rows, keys, own, model.own)
    if not callable(function) and model.num_sites is not None:
        found = {name: x if name in own else x.sum(axis=0) for name, x in found.items()}
    return found, *kept
