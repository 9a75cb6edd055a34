"""The parameters' conditional densities in particle Gibbs: given the states, and given the noise.

The states nearly determine the process's parameters when the data are vague, and the noise does
when they are precise. Alternating the two (Yu & Meng 2011) mixes well in either case. The functions
here take a model with fixed parameters at one site.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ssm_jax.core import dynamics, laws
from ssm_jax.core.laws import Noise
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.traits import traits
from ssm_jax.filters.gaussian import linearise
from ssm_jax.filters.particle import deterministic_parts
from ssm_jax.numerics import trees
from ssm_jax.numerics.jaxprs import affine
from ssm_jax.numerics.linalg import inverse_cholesky, matmul

_LATER = slice(1, None)


class Conditioning(NamedTuple):
    """What to `hold` of a path, and how to `rebuild` it with its log-density from that."""

    hold: Callable[[Model, Row, PyTree], Any]
    rebuild: Callable[[Model, Row, Any], tuple[PyTree, Float[Array, ""]]]


def _first_state(model: Model, u: Row, x: PyTree) -> tuple[PyTree, Float[Array, ""]]:
    """`x` with the parts that the parameters fix brought up to date, and its log-density."""
    law = model.process.initial(u)
    x, pinned = dynamics.pin(model, law, deterministic_parts.with_random_parts(law, x), u)
    return x, jnp.where(pinned > -jnp.inf, laws.log_density(law, x), -jnp.inf)


def _from_states(model: Model, rows: Row, path: PyTree) -> tuple[PyTree, Float[Array, ""]]:
    first, log_first = _first_state(model, trees.take(rows, 0), trees.take(path, 0))
    path = trees.prepend(first, trees.take(path, _LATER))
    if traits(model).has_fixed_part:
        # Those parts may depend on the parameters, so only the random ones are held.
        path, terms = deterministic_parts.rebuilt(model, rows, path)
        seen = dynamics.observation_log_density(model, first, trees.take(rows, 0))
        return path, log_first + seen + jnp.sum(terms)
    if rows.active is not None:
        path = trees.take(path, jnp.minimum(jnp.arange(len(rows.t)), rows.active.sum() - 1))
    return path, jnp.where(
        log_first > -jnp.inf, dynamics.path_log_density(model, rows, path), -jnp.inf
    )


def _random_parts(model: Model, x: PyTree) -> Array:
    """The parts of a state that a step draws, as a vector, with positive ones on the log scale."""
    logged = jax.tree.leaves(linearise.coordinates(model).logged)
    parts = zip(jax.tree.leaves(x), logged, traits(model).step_supports, strict=True)
    return trees.flatten([jnp.log(x) if log else x for x, log, kind in parts if kind != "fixed"])


def _mover(model: Model, before: PyTree, u: Row) -> Callable[[Array], Array]:
    return lambda e: _random_parts(model, laws.draw(dynamics.step_law(model, before, u), Noise(e)))


def has_recoverable_noise(model: Model) -> bool:
    """Whether a step, or its logarithm, is an affine function of as much noise as it draws."""
    found = traits(model)
    x = jax.tree.map(jnp.ones_like, found.state)
    zero_noise = jnp.zeros(found.noise_sizes[1])
    if not found.smooth or not 0 < len(zero_noise) == len(_random_parts(model, x)):
        return False
    u = linearise.example_row(model)
    # Pinning a part of a joint normal moves the rest, which then no longer shows its noise.
    law = dynamics.step_law(model, x, u)
    if any(laws.is_joint_normal(exact.part(law)) for exact in model.exact_streams.values()):
        return False
    return affine.is_affine(_mover(model, x, u), zero_noise)


def _noise_of(model: Model, rows: Row, path: PyTree) -> tuple[PyTree, Float[Array, "steps noise"]]:
    zero_noise = jnp.zeros(traits(model).noise_sizes[1])

    def recover(before: PyTree, x: PyTree, u: Row) -> Array:
        centre, factor = linearise.with_jacobian(_mover(model, before, u), zero_noise)
        whiten = inverse_cholesky(matmul(factor, factor.T))
        miss = _random_parts(model, x) - centre
        noise = matmul(matmul(whiten, factor).T, matmul(whiten, miss))
        return noise if u.active is None else jnp.where(u.active, noise, 0.0)

    steps = trees.take(path, slice(-1)), *trees.take((path, rows), _LATER)
    return trees.take(path, 0), jax.vmap(recover)(*steps)


def _from_noise(model: Model, rows: Row, held: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
    def step(x: PyTree, inputs: tuple[Row, Array]) -> tuple[PyTree, tuple[PyTree, Array]]:
        moved = dynamics.advance(model, x, inputs[0], Noise(inputs[1]))
        return moved[0], moved

    first, log_first = _first_state(model, trees.take(rows, 0), held[0])
    later, pinned = jax.lax.scan(step, first, (trees.take(rows, _LATER), held[1]))[1]
    path = trees.prepend(first, later)
    seen = jax.vmap(lambda x, u: dynamics.observation_log_density(model, x, u))(path, rows)
    # The noise of a path that overflows or dies out cannot be recovered, so there is no way back.
    reversible = jnp.isfinite(jax.vmap(lambda x: _random_parts(model, x))(later)).all()
    return path, jnp.where(reversible, log_first + jnp.sum(pinned) + jnp.sum(seen), -jnp.inf)


GIVEN_STATES = Conditioning(lambda model, rows, path: path, _from_states)
GIVEN_NOISE = Conditioning(_noise_of, _from_noise)
