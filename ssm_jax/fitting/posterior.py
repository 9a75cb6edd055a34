"""`ssm.posterior`: weighted posterior draws from the default engine, as a pure function.

Unlike `ssm.fit`, it can be called under `jit`, `vmap` and `shard_map`.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from ssm_jax.core import retries
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import prepare
from ssm_jax.core.retries import retrying
from ssm_jax.core.row import Row
from ssm_jax.core.sites.unlinking import unlinked
from ssm_jax.errors import ModelError, require_count
from ssm_jax.fitting.independent.batched_chains import are_independent
from ssm_jax.fitting.methods.importance import Importance
from ssm_jax.numerics import hardware, random, trees
from ssm_jax.numerics.compile import jit_draws
from ssm_jax.numerics.mesh import on_own_device
from ssm_jax.samplers.importance import budget as budgets
from ssm_jax.samplers.importance import engine, verdict
from ssm_jax.samplers.importance.budget import Budget

_GROUPS = 4
# A solver that fails on more of the draws is cutting into the posterior.
_MOST_FAILED = 0.02


class Posterior(eqx.Module):
    """Weighted draws from `ssm.posterior`, as a pytree.

    Independent series each have their own weights and verdict, along a last axis of sites.

    Attributes:
        params: The parameters by name, `(draws, ...)`.
        final_state: The state at the last row, with leaves `(draws, [sites,] ...)`.
        log_weights: `(draws,)`, normalised so that the weights add up to 1. A draw that the data
            rule out has -inf, and the values of the heaviest draw, so weighted sums stay finite.
        log_evidence: `log p(y)`, and `log_evidence_se` its error. With under 20 parameters, its
            exponential is unbiased.
        ess: The effective size of the weights.
        pareto_k: The shape of their upper tail.
        is_reliable: Whether the effective size is at least a fifth of the draws, Pareto k at most
            0.7, and R-hat between groups of draws under 1.01; tempering reached the posterior; no
            mode of the path was left out; single paths are near enough to normal for their weights
            to be trusted; and a solver failed on under 2% of the draws.
    """

    params: Params
    final_state: PyTree
    log_weights: Float[Array, " draws *sites"]
    log_evidence: Float[Array, "*sites"]
    log_evidence_se: Float[Array, "*sites"]
    ess: Float[Array, "*sites"]
    pareto_k: Float[Array, "*sites"]
    is_reliable: Bool[Array, "*sites"]


@retrying
def posterior(
    model: Model,
    data: Data,
    *,
    draws: int = 4096,
    num_particles: int | None = None,
    key: random.KeyLike,
) -> Posterior:
    """One try of the default engine. It works under `jit`, `vmap` and `shard_map`.

    Tempered SMC (Del Moral, Doucet & Jasra 2006) carries particles of the parameters from the
    prior to the posterior under an approximate likelihood, from one pass of a Gaussian filter.
    Fresh draws come from a Student-t mixture `q(theta)` that is fitted to those particles, and each
    takes a path from a normal approximation `q(x | theta)`. The weight

        p(theta) p(x, y | theta) / (q(theta) q(x | theta))

    makes the posterior exact, and its mean is the evidence (Vihola, Helske & Franks 2020). A linear
    Gaussian model or a finite state has its exact likelihood throughout.

    With 20 parameters or more, the particles move by gradients and then go on as short Markov
    chains, whose law takes the place of `q(theta)`. The evidence is then by bridge sampling.

    It neither warns nor tries again, as `ssm.fit` does, so read `is_reliable`.

    Args:
        model: A model that `"importance"` can fit.
        data: The table. `Data.from_arrays` takes traced columns.
        draws: The weighted draws. They are rounded up to a multiple of 128.
        num_particles: For a harder model, the size of a twisted filter for each draw, or 1 for
            whole paths. Either way the path gets more passes and a mixture over its modes, and the
            proposal is fitted again to exact weights, at ten times the cost or more.
        key: A JAX key or an integer seed.
    """
    require_count("draws", draws)
    written = prepare(model, data)
    problem = unlinked(written)
    if obstacle := Importance().obstacle(problem):
        raise ModelError(f"ssm.posterior cannot serve this model: {obstacle}. Use ssm.fit.")
    model, is_independent = problem.model, are_independent(problem.model)
    budget = budgets.first(model.of_sites(np.arange(1)) if is_independent else model, _GROUPS, 1)
    if num_particles is not None:
        require_count("num_particles", num_particles)
        budget = budgets.thorough(budget, num_particles, budgets.STARTS)
    count = -(-draws // 128) * 128
    budget = budget._replace(draws=count, enough=count / 5)
    found = _run(is_independent, model, problem.rows, budget, random.as_key(key))
    params = {name: found.params[name] for name in written.model.space.names}
    return eqx.tree_at(lambda found: found.params, found, params)


@jit_draws
def _run(is_independent: bool, *arguments: Any) -> Posterior:
    return on_own_device(_of_each if is_independent else _of_all, *arguments)


def _of_all(model: Model, rows: Row, budget: Budget, key: PRNGKeyArray) -> Posterior:
    length = rows.t.shape[-1] if hardware.is_cpu() else None
    found = engine.run(model, rows, budget, key, keeps_paths=False, length=length)
    final = jax.tree.map(lambda leaf: leaf.squeeze(rows.t.ndim), found.paths)
    log_weights, quality = found.log_weights, found.verdict
    heaviest = trees.take((found.params, final), log_weights.argmax())
    params, final = trees.select(log_weights > -jnp.inf, (found.params, final), heaviest)
    normalised = jnp.log(verdict.normalised(log_weights))
    evidence = found.log_evidence
    is_reliable = quality.is_reliable
    if retries.solved_parts(model):
        is_reliable &= engine.share_failed(found) < _MOST_FAILED
    return Posterior(
        params, final, normalised, *evidence, quality.ess, quality.pareto_k, is_reliable
    )


def _of_each(model: Model, rows: Row, budget: Budget, key: PRNGKeyArray) -> Posterior:
    alone = model.of_sites(np.arange(1))

    def one(own: PyTree, rows: Row, key: PRNGKeyArray) -> Posterior:
        own, rows = trees.take((own, rows), None)
        found = _of_all(alone.with_own(own), rows, budget, key)
        drawn = trees.take((found.params, found.final_state), (slice(None), 0))
        return eqx.tree_at(lambda found: (found.params, found.final_state), found, drawn)

    found = engine.over_series(one, model.own, rows, random.keys_at(key, jnp.arange(len(rows.t))))
    return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1) if leaf.ndim > 1 else leaf, found)
