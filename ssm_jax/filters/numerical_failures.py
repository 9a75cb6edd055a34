"""Tells a numerical failure, such as an overflow, from impossible data. Filters give both weight 0.

A small bootstrap filter counts the particles that come out NaN. If it counts fewer in float64 and
with more steps for the solvers, the public call starts again with those.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics, retries
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import Problem
from ssm_jax.core.row import Row
from ssm_jax.core.validation import first_index
from ssm_jax.filters.particle.bootstrap import Bootstrap
from ssm_jax.filters.particle.feynman_kac import FeynmanKac, LogWeights, ParticleFilter
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.compile import jit_small

# The particles of all the filters at all the sites, and the fewest in one filter.
_PARTICLES, _FEWEST = 2048, 8
# A smaller share of failures is less than the Monte Carlo error of any result.
_NEGLIGIBLE = 0.002


class _Flagging(FeynmanKac):
    """The bootstrap filter, with a flag on each particle that failed."""

    moves: Bootstrap

    def initial(self, key: PRNGKeyArray, num_particles: int, row: Row) -> tuple[PyTree, LogWeights]:
        return self._flagged(*self.moves.initial(key, num_particles, row), row)

    def move(self, key: PRNGKeyArray, particles: PyTree, row: Row) -> tuple[PyTree, LogWeights]:
        return self._flagged(*self.moves.move(key, particles[0], row), row)

    def _flagged(self, states: PyTree, log_weights: LogWeights, row: Row) -> tuple[PyTree, Array]:
        is_finite = jax.vmap(lambda x: jnp.isfinite(trees.flatten(x)).all())(states)
        return (states, ~is_finite | jnp.isnan(log_weights)), log_weights


def at(problem: Problem, params: Params | None = None) -> str:
    """Look for failures at some parameters, or by default at typical ones.

    Returns:
        Sentences on where a solver fails and what to do, if a second try cannot mend that.
    """
    if params is None:
        space = problem.model.space
        params = space.constrain(space.typical()[0])[0]
    return _diagnosis(problem, trees.take(params, None), 1)


def around(problem: Problem, draws: Params) -> str:
    """The same just beyond draws `(chains, draws, ...)`, where failures would cut them off."""
    count = max(_PARTICLES // (_FEWEST * (problem.model.num_sites or 1)), 2) if draws else 1
    shape = next(iter(draws.values())).shape[:2] if draws else (1, 1)
    chosen = np.random.default_rng(0).integers(shape, size=(3 * count, 2))
    return _diagnosis(problem, trees.take(draws, tuple(chosen.T)), count)


def _diagnosis(problem: Problem, draws: Params, count: int) -> str:
    model, solved = problem.model, retries.solved_parts(problem.model)
    can_retry = retries.retry_may_help(model)
    if problem.traits.links or not (solved or can_retry):
        return ""
    size = max(_PARTICLES // (count * (model.num_sites or 1)), _FEWEST)

    def shares() -> np.ndarray:
        given = retries.for_this_try((model, draws))
        return np.asarray(_shares(*given, problem.rows, count, size, random.as_key(0)))

    if (first := shares()).max() < _NEGLIGIBLE:
        return ""
    if can_retry:
        with retries.second_try():
            second = shares()
        if ((first >= _NEGLIGIBLE) & (second < first / 2)).any():
            raise retries.NumericalFailure
    if not solved:
        return ""
    return (
        f"The solver of {type(solved[0]).__name__} fails on the way to "
        f"{problem.data.where(first_index(first >= _NEGLIGIBLE))}, in up to "
        f"{100 * first.max():.2g}% of trials, and those count as impossible. {solved[0].remedy}"
    )


@jit_small
def _shares(
    model: Model, draws: Params, rows: Row, count: int, size: int, key: PRNGKeyArray
) -> Float[Array, "*sites rows"]:
    """The share that fail. Each of many filters runs at a draw plus half the gap of two others."""
    if count > 1:
        start, a, b = jax.vmap(model.space.unconstrain)(draws).reshape(3, count, -1)
        moved = start + (a - b) / 2
        moved = jax.vmap(model.space.constrain)(moved)[0]
        # A draw that lies on a bound has no position.
        draws = jax.tree.map(
            lambda x, own: jnp.where(jnp.isfinite(x), x, own[:count]), moved, draws
        )

    def one_site(model: Model, rows: Row, key: PRNGKeyArray) -> Array:
        flagging = ParticleFilter(_Flagging(Bootstrap(model)), size, 1.0)
        return flagging.run(key, rows, lambda state, _: state.particles[1].mean(dtype=float))[1]

    def one(params: Params, key: PRNGKeyArray) -> Array:
        return dynamics.over_sites(one_site, model, params, rows, dynamics.site_keys(model, key))

    return eqx.filter_vmap(one)(draws, random.consecutive(key, count)).mean(axis=0)
