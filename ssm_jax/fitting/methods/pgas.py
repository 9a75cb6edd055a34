"""`ssm.PGAS`: particle Gibbs with ancestor sampling, and its warm-up."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics
from ssm_jax.core.auxiliary.term import log_auxiliary
from ssm_jax.core.model import Model
from ssm_jax.core.problem import Problem
from ssm_jax.core.row import Row
from ssm_jax.errors import Message, require_count
from ssm_jax.filters.particle.backward_sampling import why_parents_are_fixed
from ssm_jax.filters.particle.conditional_smc import conditional_smc
from ssm_jax.fitting.methods.chains import BLOCK, ChainMethod, replace_outliers
from ssm_jax.fitting.methods.starting_points import Starts, find_starts
from ssm_jax.numerics import trees
from ssm_jax.numerics.compile import is_traced, jit
from ssm_jax.numerics.linalg import inverse_cholesky, matmul
from ssm_jax.numerics.mesh import to_host
from ssm_jax.samplers.particle import gibbs_densities
from ssm_jax.samplers.particle.gibbs_densities import Conditioning
from ssm_jax.samplers.particle.proposal import Position, factor_of
from ssm_jax.storage.draws import Draws

_FIRST_PARTICLES, _MOST_PARTICLES = 16, 1024
# For the share of iterations that renew the state at the row where that is hardest.
_RETUNE_BELOW, _WARN_BELOW = 0.15, 0.02
_LEAPFROG_STEPS, _TARGET_ACCEPTANCE = 4, 0.8


class Tuning(NamedTuple):
    """For one update of the parameters: the map from whitened coordinates, and the step in them."""

    factor: Float[Array, "size size"]
    step_size: Float[Array, ""]


class PGASState(NamedTuple):
    """The chains, and the tuning that they share."""

    positions: Float[Array, "chains size"]
    paths: PyTree
    tunings: tuple[Tuning, ...]
    num_particles: int


class _Update(NamedTuple):
    gradient: Position
    acceptance_rate: Float[Array, ""]
    log_density: Float[Array, ""]


class PGAS(ChainMethod):
    """Particle Gibbs with ancestor sampling (Lindsten, Jordan & Schon 2014).

    Each iteration renews the path by conditional SMC and moves the parameters by BlackJAX's HMC
    kernel: once given the states and, where steps are normal or lognormal, once given their noise.
    It needs a transition density. The state may be discrete, and may have deterministic parts
    such as lags.

    Args:
        num_particles: By default 16, raised during warm-up if the state at some row seldom moves.
        warmup: Iterations spent tuning.
    """

    name: ClassVar[str] = "pgas"
    per_chain: ClassVar[tuple[str, ...]] = ("positions", "paths")

    num_particles: int | None = None
    warmup: int = 500

    def __check_init__(self) -> None:
        require_count("warmup", self.warmup, least=2 * BLOCK)
        if self.num_particles is not None:
            require_count("num_particles", self.num_particles, least=2)

    def obstacle(self, problem: Problem) -> str | None:
        return why_parents_are_fixed(problem.traits)

    def start(self, problem: Problem, chains: int, key: PRNGKeyArray) -> PGASState:
        starts = find_starts(problem, chains, key)
        tunings = _first_tunings(problem.model, problem.rows, starts)
        count = self.num_particles or _FIRST_PARTICLES
        return PGASState(starts.positions, starts.trajectories.path, tunings, count)

    def windows(self) -> Sequence[int]:
        return [BLOCK] * math.ceil(self.warmup / BLOCK)

    def warm(self, problem: Problem, state: PGASState, window: int, key: PRNGKeyArray) -> PGASState:
        state, draws, updates = _advance(problem.model, problem.rows, state, key, np.asarray(True))
        count = len(self.windows())
        if window < count - 1:
            state = _adapt(state, updates, np.asarray(window < count // 2))
        if self.num_particles or is_traced(state) or not count // 3 <= window < count - 1:
            return state
        if to_host(draws.stats["renewal_rate"]).mean() < _RETUNE_BELOW:
            return state._replace(num_particles=min(4 * state.num_particles, _MOST_PARTICLES))
        return state

    def draw(
        self, problem: Problem, state: PGASState, key: PRNGKeyArray
    ) -> tuple[PGASState, Draws]:
        return _advance(problem.model, problem.rows, state, key, np.asarray(False))[:2]

    def review(
        self, state: PGASState, stats: dict[str, np.ndarray]
    ) -> tuple[dict[str, Any], list[str]]:
        renewal = float(stats["renewal_rate"].mean())
        settings = {"num_particles": state.num_particles, "renewal_rate": renewal}
        doubts: list[str] = []
        if not np.isfinite(stats.get("lp", 0.0)).all():
            doubts.append(
                Message(
                    "The density of some paths is not finite, so the parameters could not move. "
                    "If a "
                    'step has a spread of 0, use method="hmc" or "pmmh".',
                    kind="no density",
                )
            )
        if renewal < _WARN_BELOW:
            doubts.append(
                Message(
                    f"With {state.num_particles} particles the state at some row changed in only "
                    f"{renewal:.1%} of iterations. Try method="
                    f'ssm.PGAS(num_particles={8 * state.num_particles}), or "hmc" for precise '
                    "data.",
                    kind="low renewal",
                )
            )
        return settings, doubts


def _conditionings(model: Model, rows: Row, position: Position) -> tuple[Conditioning, ...]:
    if not model.space.size:
        return ()
    found: list[bool] = []

    def note(model: Model, _: Row) -> None:
        found.append(gibbs_densities.has_recoverable_noise(model))

    dynamics.over_sites(note, model, model.space.constrain(position)[0], rows)
    return (gibbs_densities.GIVEN_STATES, gibbs_densities.GIVEN_NOISE)[: 1 + found[0]]


@jit
def _first_tunings(model: Model, rows: Row, starts: Starts) -> tuple[Tuning, ...]:
    first = Tuning(jnp.diag(starts.spread), jnp.asarray(0.1, starts.spread.dtype))
    return (first,) * len(_conditionings(model, rows, starts.positions[0]))


def _move_parameters(
    model: Model,
    rows: Row,
    given: Conditioning,
    tuning: Tuning,
    key: PRNGKeyArray,
    position: Position,
    path: PyTree,
) -> tuple[Position, PyTree, _Update]:
    from blackjax.mcmc import hmc

    held = dynamics.over_sites(given.hold, model, model.space.constrain(position)[0], rows, path)

    def evaluate(white: Position) -> tuple[Array, PyTree]:
        params, log_prior = model.space.constrain(position + matmul(tuning.factor, white))
        path, log_density = dynamics.over_sites(given.rebuild, model, params, rows, held)
        total = log_prior + jnp.sum(log_density) + log_auxiliary(model, params)
        return jnp.where(jnp.isfinite(total), total, -jnp.inf), path

    def log_density(white: Position) -> Array:
        return evaluate(white)[0]

    key_size, key_move = jax.random.split(key)
    # The conditional's width varies with the path, so some steps are far shorter than usual.
    size = tuning.step_size * 1.5 * jax.random.uniform(key_size, minval=0.02) ** 0.7
    start = hmc.init(jnp.zeros_like(position), log_density)
    moved, info = hmc.build_kernel()(
        key_move, start, log_density, size, jnp.ones_like(position), _LEAPFROG_STEPS
    )
    proposed = position + matmul(tuning.factor, moved.position), evaluate(moved.position)[1]
    accepted = info.is_accepted & jnp.isfinite(start.logdensity)
    update = _Update(start.logdensity_grad, info.acceptance_rate, moved.logdensity)
    return *trees.select(accepted, proposed, (position, path)), update


@jit
def _advance(
    model: Model, rows: Row, state: PGASState, key: PRNGKeyArray, adapting: ArrayLike
) -> tuple[PGASState, Draws, tuple[_Update, ...]]:
    chains, space = len(state.positions), model.space
    conditionings = _conditionings(model, rows, state.positions[0])

    def renew(model: Model, rows: Row, path: PyTree, key: PRNGKeyArray) -> tuple[PyTree, Array]:
        new, renewed = conditional_smc(model, rows, path, key, state.num_particles)
        return new, renewed if rows.active is None else renewed | ~rows.active

    def sweep(key: PRNGKeyArray, position: Position, path: PyTree, tunings: tuple) -> tuple:
        key_path, *keys = jax.random.split(key, 1 + len(tunings))
        params, site_keys = space.constrain(position)[0], dynamics.site_keys(model, key_path)
        path, renewed = dynamics.over_sites(renew, model, params, rows, path, site_keys)
        updates = []
        for given, tuning, key in zip(conditionings, tunings, keys, strict=True):
            position, path, update = _move_parameters(
                model, rows, given, tuning, key, position, path
            )
            updates.append(update)
        return position, path, renewed, tuple(updates)

    def step(carry: tuple, key: PRNGKeyArray) -> tuple[tuple, tuple]:
        keys = jax.random.split(key, chains)
        positions, paths, renewed, updates = jax.vmap(sweep, (0, 0, 0, None))(keys, *carry)
        errors = [each.acceptance_rate.mean() - _TARGET_ACCEPTANCE for each in updates]
        tunings = tuple(
            tuning._replace(step_size=tuning.step_size * jnp.exp(0.4 * adapting * error))
            for tuning, error in zip(carry[2], errors, strict=True)
        )
        return (positions, paths, tunings), (positions, paths, renewed, updates)

    last, (positions, paths, renewed, updates) = jax.lax.scan(
        step, tuple(state[:3]), jax.random.split(key, BLOCK)
    )
    params = jax.vmap(jax.vmap(space.constrain))(positions)[0]
    slowest = jnp.min(renewed.mean(axis=(0, 1), dtype=float))
    stats = {"renewal_rate": jnp.full((BLOCK, chains), slowest)}
    if updates:
        stats |= {"lp": updates[0].log_density, "acceptance_rate": updates[0].acceptance_rate}
    return (
        PGASState(last[0], last[1], last[2], state.num_particles),
        Draws(params, paths, stats),
        updates,
    )


@jit
def _adapt(state: PGASState, updates: tuple[_Update, ...], early: ArrayLike) -> PGASState:
    """Rescale each update so that its gradients, which measure its information, become white."""

    def refit(tuning: Tuning, update: _Update) -> Tuning:
        size = len(tuning.factor)
        gradients = update.gradient[BLOCK // 5 :].reshape(-1, size)
        gradients = jnp.where(jnp.isfinite(gradients), gradients, 0.0)
        # Near a vanishing noise scale, gradients have no variance to speak of, so they are clipped.
        squares = jnp.sum(gradients**2, axis=1) + 1e-30
        weights = jnp.minimum(4 * jnp.median(squares) / squares, 1.0) / len(squares)
        seen = matmul(gradients.T * weights, gradients)
        shrunk = seen + jnp.diag(jnp.diag(seen) * (size / len(squares)) + 1e-2)
        root = matmul(tuning.factor, inverse_cholesky(shrunk).T)
        factor = factor_of(matmul(root, root.T), tuning.factor)
        return Tuning(factor, jnp.where(early, 0.3, tuning.step_size))

    if not updates:
        return state
    tunings = tuple(map(refit, state.tunings, updates))
    # A path's density swings widely with the noise scale, so only hopeless chains are moved.
    level = updates[-1].log_density[BLOCK // 2 :].mean(axis=0)
    cells = sum(leaf[0].size for leaf in jax.tree.leaves(state.paths))
    positions, paths = replace_outliers(
        (state.positions, state.paths), level, margin=15 + 3 * cells
    )[0]
    return state._replace(positions=positions, paths=paths, tunings=tunings)
