"""`ssm.learn_proposal`: trains a guided filter's proposal by variational SMC.

This driver checks the call, runs Optax on `variational_bound` in blocks, and warns of failure.
"""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ssm_jax.core import dynamics
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model, fixed_values
from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import Problem, prepare
from ssm_jax.core.retries import for_this_try, retrying
from ssm_jax.core.row import Row
from ssm_jax.core.sites.alignment import refusal
from ssm_jax.errors import ModelError, require_count, warn
from ssm_jax.filters import filter_options
from ssm_jax.filters.particle.feynman_kac import ParticleFilter
from ssm_jax.filters.particle.guided import Guided
from ssm_jax.filters.particle.variational import variational_bound
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.compile import jit, jit_small, require_untransformed
from ssm_jax.progress import Progress

Module = TypeVar("Module")
# Iterations in one compiled call.
_BLOCK = 50
# Adam's first step, and the share of it that is left at the end.
_FIRST_RATE, _LAST_SHARE = 0.02, 0.02
_MOST_SKIPPED = 0.2


@retrying
def learn_proposal(
    model: Model,
    data: Data,
    proposal: Module,
    *,
    num_particles: int = 4,
    iterations: int = 1000,
    num_filters: int = 16,
    optimiser: Any = None,
    params: Params | None = None,
    progress: bool = True,
    key: random.KeyLike,
) -> tuple[Module, Float[np.ndarray, " iterations"]]:
    """Train a proposal for `particle_filter` by variational SMC (Naesseth et al. 2018).

    It raises the mean of the filter's log-likelihood, which is a lower bound on `log p(y)`, and so
    lowers its variance. To own the loop, or to train the model too, differentiate
    `ssm.filters.variational_bound`.

    Args:
        model: A model with a continuous state and a transition density, whose parameters are all
            fixed, in its fields or by `params`.
        data: The table. Its sites share the proposal.
        proposal: An Equinox module whose `__call__(model, x, u)` returns a law like `step`'s. Its
            floating-point arrays are trained. It moves the particles from the second row on.
        num_particles: The size of each filter in training. With more, the bound depends less on
            the proposal, which then learns more slowly. The result serves a filter of any size.
        iterations: The number of the optimiser's steps.
        num_filters: How many independent filters are averaged for each step.
        optimiser: An Optax optimiser. By default it is Adam, at a rate that falls from 0.02, which
            suits weights and inputs of about unit size.
        params: Values for the fields that hold an `ssm.param`.
        progress: Whether to show a progress bar.
        key: A JAX key or an integer seed.

    Returns:
        The trained proposal, and the estimate of the bound before each step.
    """
    instead = "Differentiate ssm.filters.variational_bound in a loop of your own."
    require_untransformed("ssm.learn_proposal", instead, model, data, proposal, params, key)
    sizes = {"num_particles": num_particles, "iterations": iterations, "num_filters": num_filters}
    for name, size in sizes.items():
        require_count(name, size)
    if not (optimiser is None or hasattr(optimiser, "update")):
        raise TypeError(f"optimiser must be one of Optax's, not {optimiser!r}.")
    problem, proposal = prepare(model, data), for_this_try(proposal)
    params = fixed_values(problem.model, params, "Learning a proposal")
    _require_trainable(problem, proposal)
    fixed = filter_options.keyed_with(problem.model, proposal), params, problem.rows
    numbers = np.arange(iterations + -iterations % _BLOCK)
    cosine = _LAST_SHARE + (1 - _LAST_SHARE) * np.cos(np.pi / 2 * numbers / iterations) ** 2
    rates = (numbers < iterations) * (_FIRST_RATE * cosine if optimiser is None else 1.0)
    state, key, records = _first_state(optimiser, proposal), random.as_key(key), []
    with Progress(progress) as bar:
        for block in np.split(numbers, len(numbers) // _BLOCK):
            bar.reach("Learning the proposal", block[0], iterations)
            steps = random.keys_at(key, block), rates[block]
            proposal, state, record = _train(
                *fixed, proposal, optimiser, state, steps, num_particles, num_filters
            )
            records.append(jax.device_get(record))
    bounds, is_usable = trees.take(trees.concatenate(records), slice(iterations))
    if (skipped := 1 - is_usable.mean()) > _MOST_SKIPPED:
        warn(
            f"The bound or its gradient was not finite in {skipped:.0%} of the steps, which were "
            "skipped. Give the proposal the same support as the step, start it nearer to the "
            "step, or lower the optimiser's rate.",
            kind="no gradient",
        )
    return proposal, bounds


def _require_trainable(problem: Problem, proposal: Any) -> None:
    if not (callable(proposal) and any(map(eqx.is_inexact_array, jax.tree.leaves(proposal)))):
        raise TypeError(
            "proposal must be an Equinox module with a method __call__(model, x, u) and with "
            "floating-point arrays to train. A Python float in a field is a constant."
        )
    found = problem.traits
    if found.links:
        raise refusal(problem.model, "a proposal", "Use ssm.particle_filter with blocks=.")
    filter_options.require_no_other_guide(found, proposal)
    if found.discrete or {*found.step_supports} == {"fixed"}:
        raise ModelError(
            "A proposal is learned by differentiating its draws, but the steps of "
            f"{type(problem.model.process).__name__} are "
            f"{'discrete' if found.discrete else 'not random'}."
        )


def _or_adam(optimiser: Any) -> Any:
    import optax

    # A short memory, because the first gradients can be orders of magnitude larger than the rest.
    return optax.adam(1.0, b2=0.95) if optimiser is None else optimiser


@jit_small
def _first_state(optimiser: Any, proposal: Any) -> Any:
    return _or_adam(optimiser).init(eqx.filter(proposal, eqx.is_inexact_array))


@jit
def _train(
    model: Model,
    params: Params,
    rows: Row,
    proposal: Module,
    optimiser: Any,
    state: Any,
    steps: tuple[PRNGKeyArray, Float[Any, " steps"]],
    num_particles: int,
    num_filters: int,
) -> tuple[Module, Any, tuple[Float[Array, " steps"], Bool[Array, " steps"]]]:
    """One step for each key and rate, with its bound and whether it could be taken."""
    weights, rest = eqx.partition(proposal, eqx.is_inexact_array)

    def loss(weights: Any, key: PRNGKeyArray) -> Array:
        def one_site(model: Model, rows: Row, key: PRNGKeyArray) -> Array:
            loop = ParticleFilter(Guided(model, eqx.combine(weights, rest)), num_particles)
            return variational_bound(loop, key, rows)

        def one_filter(key: PRNGKeyArray) -> Array:
            keys = dynamics.site_keys(model, key)
            return jnp.sum(dynamics.over_sites(one_site, model, params, rows, keys))

        return -jnp.mean(jax.vmap(one_filter)(random.keys_at(key, jnp.arange(num_filters))))

    def step(before: tuple, inputs: tuple[PRNGKeyArray, Array]) -> tuple[tuple, tuple]:
        (weights, state), (key, rate) = before, inputs
        value, gradient = jax.value_and_grad(loss)(weights, key)
        change, state = _or_adam(optimiser).update(gradient, state, weights)
        weights = jax.tree.map(lambda x, dx: (x + rate * dx).astype(x.dtype), weights, change)
        is_usable = jnp.isfinite(trees.flatten((value, gradient))).all()
        return trees.select(is_usable, (weights, state), before), (-value, is_usable)

    (weights, state), record = jax.lax.scan(step, (weights, state), steps)
    return eqx.combine(weights, rest), state, record
