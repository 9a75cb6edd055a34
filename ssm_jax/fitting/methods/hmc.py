"""`ssm.HMC`: Hamiltonian Monte Carlo on the parameters and the path together, and its warm-up."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, ClassVar, Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from ssm_jax.core.problem import Problem
from ssm_jax.core.tracing.point_masses import has_point_mass
from ssm_jax.errors import Message, require_count, suggest
from ssm_jax.filters.particle.genealogy import Trajectory
from ssm_jax.fitting.methods import convergence
from ssm_jax.fitting.methods.chains import BLOCK, ChainMethod, iterate, replace_outliers
from ssm_jax.fitting.methods.fit_context import FitContext
from ssm_jax.fitting.methods.starting_points import (
    Starts,
    find_starts,
    require_possible,
    search,
    with_warm_start,
)
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.compile import is_traced, jit_small, jit_unoptimised
from ssm_jax.samplers.gradient import metric as metrics
from ssm_jax.samplers.gradient.centred import Centred
from ssm_jax.samplers.gradient.target import Position, Target
from ssm_jax.samplers.gradient.whitened import Whitened
from ssm_jax.storage.draws import Draws, Sample

Parameterisation = Literal["auto", "whitened", "centred", "marginal", "sitewise"]
_FIRST_WINDOWS = (15, 15, 20, 25, 25)
_EARLY_MAX_STEPS = 24
_THOROUGH_ACCEPTANCE, _HIGHEST_ACCEPTANCE = 0.95, 0.97
_LEAST_EFFICIENCY = 0.05
# So many standard deviations from the other chains is another mode.
_OTHER_MODE = 15
# Whitening goes row by row, which past so many rows costs more than the steps that it saves.
LONG = 512
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


class HMCState(NamedTuple):
    """The chains, and the tuning that they share. Only a `Sitewise` target has `latents`."""

    target: Target
    positions: Float[Array, "chains size"]
    metric: metrics.Metric
    step_size: Float[Array, ""]
    widest: Float[Array, ""]
    target_acceptance: Float[Array, ""]
    latents: PyTree = None

    @classmethod
    def untuned(
        cls, target: Target, positions: Array, metric: metrics.Metric, acceptance: float
    ) -> "HMCState":
        """The state before warm-up."""
        tuning = (jnp.asarray(x, positions.dtype) for x in (0.1, 1.0, acceptance))
        return cls(target, positions, metric, *tuning)


class HMC(ChainMethod):
    """Hamiltonian Monte Carlo (Neal 2011), on BlackJAX's kernel, for continuous states.

    All chains take the same, varying, number of leapfrog steps, so they vectorise fully, and they
    pool their draws to learn the scaling, the step size and the length of a trajectory. If a
    trajectory diverges after warm-up, drawing starts again with smaller steps, up to three times.

    Args:
        warmup: Iterations spent tuning.
        target_acceptance: Higher gives smaller steps. Warm-up raises it if it meets divergences.
        max_steps: The most leapfrog steps in one iteration.
        parameterisation: `"whitened"` samples the process noise, standardised given the data; it
            copes with tiny process or observation error and with deterministic parts. `"centred"`
            samples the states, with a density vectorised over time; it needs no noise form.
            `"auto"` whitens a state of one number. For a larger state, exact observations or a long
            series it tries centring, which then costs far less, and whitens if that mixes poorly.
            `"marginal"` integrates out the states of a linear Gaussian model by the Kalman filter.
            It sums out a finite state, as `"auto"` does too.
            `"sitewise"` moves only what the sites share by gradients, and each site's own
            parameters and path by Metropolis steps. `method="auto"` takes it for many sites.
    """

    name: ClassVar[str] = "hmc"
    per_chain: ClassVar[tuple[str, ...]] = ("positions",)

    warmup: int = 300
    target_acceptance: float = 0.85
    max_steps: int = 256
    parameterisation: Parameterisation = "auto"

    def __check_init__(self) -> None:
        require_count("warmup", self.warmup, least=sum(_FIRST_WINDOWS) + BLOCK)
        require_count("max_steps", self.max_steps)
        if not 0 < self.target_acceptance < 1:
            raise ValueError(f"target_acceptance must be in (0, 1), not {self.target_acceptance}.")
        if self.parameterisation not in (choices := get_args(Parameterisation)):
            raise ValueError(
                f"parameterisation={self.parameterisation!r} is unknown. "
                f"{suggest(self.parameterisation, choices)}"
            )

    def _usable(self, problem: Problem) -> list[str]:
        found = problem.traits
        plain = found.has_density and not found.has_fixed_part and not found.discrete
        joint = "joint" in found.initial_supports + found.step_supports
        possible = {"whitened": found.smooth, "centred": plain and not joint}
        if found.smooth and self.parameterisation == "auto" and has_point_mass(problem.model):
            # The states' density would leave out every path that stops there.
            possible["centred"] = False
        order = list(possible)[:: -1 if problem.model.exact_streams else 1]
        return [k for k in order if possible[k] and self.parameterisation in ("auto", k)]

    @property
    def takes_diffuse_start(self) -> bool:
        return True

    def obstacle(self, problem: Problem) -> str | None:
        found = problem.traits
        if self._usable(problem):
            return None
        if found.discrete:
            return "its state is discrete, so there are no gradients"
        if not found.has_density and not found.smooth:
            return "its process can only be simulated, so there is no transition density"
        if self.parameterisation != "auto":
            return f"its state cannot be {self.parameterisation}"
        return "its step has no smooth noise form, and is partly deterministic or constrained"

    def run(
        self,
        problem: Problem,
        draws: int | None,
        chains: int | None,
        key: PRNGKeyArray,
        context: FitContext,
    ) -> Sample:
        size = problem.traits.state_size
        is_long = problem.rows.t.shape[-1] > LONG
        cheaper_centred = size > 1 or bool(problem.model.exact_streams) or is_long
        # A subclass brings its own target, so it has no choice to make.
        if type(self) is not HMC or len(self._usable(problem)) < 2 or not cheaper_centred:
            return super().run(problem, draws, chains, key, context)
        centred = dataclasses.replace(self, parameterisation="centred")
        trial = centred.run(problem, draws or self.default_draws, chains, key, context)
        drawn = problem.model, trial.params, trial.states
        if trial.doubts or convergence.efficiency(*drawn) < _LEAST_EFFICIENCY:
            context.progress.say(
                "The centred states mix poorly, so they are drawn again, whitened."
            )
            whitened = dataclasses.replace(self, parameterisation="whitened")
            sample = whitened.run(problem, draws, chains, key, context)
            missed = convergence.missed_mass(trial.params, sample.params, "A first run")
            return dataclasses.replace(sample, doubts=(*sample.doubts, *filter(None, [missed])))
        if draws or convergence.has_enough_draws(*drawn):
            return trial
        return centred.run(problem, None, chains, key, context)

    def start(self, problem: Problem, chains: int, key: PRNGKeyArray) -> HMCState:
        model, rows = problem.model, problem.rows
        centred = self._usable(problem)[0] == "centred"
        target = Centred.of(model, rows) if centred else Whitened(model, rows)
        if not centred and not problem.traits.noise_sizes[1]:
            found = _search_whole_target(target, chains, key)
            starts = require_possible(problem, with_warm_start(problem, found))
        else:
            # In a batch of series every search would last as long as the slowest.
            starts = find_starts(problem, chains, key, rough=is_traced(rows))
        return self.start_at(target, starts, key)

    def start_at(self, target: Target, starts: Starts, key: PRNGKeyArray) -> HMCState:
        """The state before warm-up, on any target."""
        best = np.zeros(len(starts.positions), int)
        target = _retuned(target, *trees.take((starts.positions, starts.trajectories.path), best))
        positions, metric = _first_positions(target, starts, key)
        return HMCState.untuned(target, positions, metric, self.target_acceptance)

    def windows(self) -> Sequence[int]:
        return (*_FIRST_WINDOWS, *[BLOCK] * math.ceil((self.warmup - sum(_FIRST_WINDOWS)) / BLOCK))

    def warm(self, problem: Problem, state: HMCState, window: int, key: PRNGKeyArray) -> HMCState:
        early, length = window < len(_FIRST_WINDOWS), self.windows()[window]
        max_steps = min(self.max_steps, _EARLY_MAX_STEPS * (window + 1))
        state, draws, trace = _advance(state, key, *map(np.asarray, (length, max_steps, True)))
        if window == len(self.windows()) - 1:
            return state
        state, paths = _adapt(state, draws, trace, np.asarray(length), np.asarray(early))
        return self.retuned(state, paths) if early else state

    def retuned(self, state: HMCState, paths: PyTree) -> HMCState:
        """The state with its target fitted to the chains, whose last `paths` these are."""
        return state._replace(target=_retuned(state.target, state.positions, paths))

    def draw(self, problem: Problem, state: HMCState, key: PRNGKeyArray) -> tuple[HMCState, Draws]:
        return _advance(state, key, *map(np.asarray, (BLOCK, self.max_steps, False)))[:2]

    def more_careful(self, state: HMCState, stats: dict[str, np.ndarray]) -> HMCState | None:
        return (
            state._replace(step_size=0.55 * state.step_size) if stats["diverging"].any() else None
        )

    def more_thorough(self) -> "HMC":
        acceptance = max(self.target_acceptance, _THOROUGH_ACCEPTANCE)
        return dataclasses.replace(self, warmup=2 * self.warmup, target_acceptance=acceptance)

    def review(
        self, state: HMCState, stats: dict[str, np.ndarray]
    ) -> tuple[dict[str, Any], list[str]]:
        settings = {
            "parameterisation": type(state.target).__name__.lower(),
            "step_size": float(state.step_size),
            "mean_steps": float(stats["n_steps"].mean()),
        }
        if not (diverged := int(stats["diverging"].sum())):
            return settings, []
        return settings, [
            Message(
                f"{diverged} of {stats['diverging'].size} iterations diverged, so a narrow part of "
                "the posterior may be missed. Smaller steps did not cure it: try tighter priors, "
                "or "
                'compare with method="pmmh".',
                kind="divergences",
            )
        ]


@jit_small
def _search_whole_target(target: Whitened, chains: int, key: PRNGKeyArray) -> Starts:
    """With no process noise a filter has nothing to correct, so search the initial state too."""

    def evaluate(_: PRNGKeyArray, position: Position) -> tuple[Array, Trajectory]:
        params, latent, log_prior = target.split(position)
        trajectory, log_latent = target.unroll(params, latent)
        return log_prior + log_latent + target.log_auxiliary(params), trajectory

    centre, spread = target.model.space.typical()
    centre = jnp.concatenate([centre, jnp.zeros(target.latent_size)])
    spread = jnp.concatenate([spread, jnp.ones(target.latent_size)])
    return search(evaluate, centre, spread, chains, 256, 80, key)


def _retuned(target: Target, positions: Float[Array, "count size"], paths: PyTree) -> Target:
    # Stripped of what differs between calls, so that they share one compiled program.
    return _retune(target.untuned(), positions[:, : target.model.space.size], paths)


@jit_unoptimised
def _retune(target: Target, positions: Float[Array, "count size"], paths: PyTree) -> Target:
    return target.retuned(positions.mean(axis=0), paths)


@jit_unoptimised
def _first_positions(
    target: Target, starts: Starts, key: PRNGKeyArray
) -> tuple[Array, metrics.Metric]:
    def complete(position: Position, path: PyTree, key: PRNGKeyArray) -> Position:
        if len(position) == target.size:
            return position
        latent = target.latent_near(target.split(position)[0], path, key)
        return jnp.concatenate([position, latent])

    keys = random.keys_at(key, jnp.arange(len(starts.positions)) + 2**30)
    positions = jax.vmap(complete)(starts.positions, starts.trajectories.path, keys)
    seen = positions[:, len(starts.spread) :].std(axis=0)
    scales = jnp.concatenate([starts.spread, jnp.where(seen > 0, seen, 0.1)])
    return positions, metrics.Metric.of(scales, target.correlated_size)


@jit_small
def _advance(
    state: HMCState, key: PRNGKeyArray, length: Array, max_steps: Array, adapting: Array
) -> tuple[HMCState, Draws, tuple[Array, Array]]:
    """Up to `BLOCK` iterations. Also gives the whitened positions and gradients."""
    from blackjax.mcmc import hmc
    from blackjax.optimizers.dual_averaging import dual_averaging

    target, metric, (chains, size) = state.target, state.metric, state.positions.shape
    anchor, kernel = state.positions.mean(axis=0), hmc.build_kernel()
    start_averaging, update_averaging, _ = dual_averaging(t0=5, gamma=0.15)

    def move(key: PRNGKeyArray, current: Any, size: Array, steps: Array, latents: PyTree) -> tuple:
        given: Any = target if latents is None else target.given(latents)  # type: ignore[attr-defined]

        def log_density(white: Position) -> Array:
            return given.log_density(anchor + metric.unwhiten(white))

        return kernel(key, current, log_density, size, jnp.ones(len(anchor)), steps)

    def refresh(key: PRNGKeyArray, white: Position, latents: PyTree) -> tuple:
        return target.given(latents).refreshed(anchor + metric.unwhiten(white), key)  # type: ignore[attr-defined]

    def step(carry: tuple, i: Array, key: PRNGKeyArray) -> tuple[tuple, tuple]:
        (current, averaging, latents), drawn = carry, None
        base = jnp.where(adapting, jnp.exp(averaging.log_x), state.step_size)
        uniform = (random.bits(random.keys_at(key, chains), (chains,)) >> 8).astype(float) / 2**24
        # Evenly spread, and the same for every series in a batch, which waits for the longest.
        duration = state.widest * (0.6 + 2.0 * (i * _GOLDEN_RATIO % 1))
        steps = jnp.where(i < 0, 1, jnp.clip(jnp.ceil(duration / base), 1, max_steps)).astype(int)
        # Some steps are short, so that a chain can leave a region of high curvature.
        sizes = jnp.where(i < 0, 0.0, base * jnp.minimum(0.2 + 3.2 * uniform, 1.0))
        keys, moves = random.keys_at(key, jnp.arange(chains)), jax.vmap(move, (0, 0, 0, None, 0))
        if latents is None:
            moved, info = moves(keys, current, sizes, steps, None)
        else:
            own_keys = random.keys_at(key, chains + 1 + jnp.arange(chains))
            latents, *drawn = refreshes(own_keys, current.position, latents)
            # The density has changed, so a step of size 0 evaluates it again.
            unknown = current._replace(logdensity=jnp.full_like(current.logdensity, -jnp.inf))
            plan = jnp.stack([0 * sizes, sizes]), jnp.stack([1, steps])
            moved, info = jax.lax.scan(lambda s, x: moves(keys, s, *x, latents), unknown, plan)
            info = trees.take(info, 1)
        alive = jnp.isfinite(moved.logdensity)
        error = state.target_acceptance - jnp.mean(info.acceptance_rate, where=alive | ~alive.any())
        averaging = trees.select(i < 0, averaging, update_averaging(averaging, error))
        stats = {
            "lp": moved.logdensity,
            "acceptance_rate": info.acceptance_rate,
            "diverging": info.is_divergent,
            "energy": info.energy,
            "n_steps": jnp.full(chains, steps),
        }
        return (moved, averaging, latents), (moved.position, moved.logdensity_grad, stats, drawn)

    # Iteration -1 takes a step of size 0 from a density of -inf. That evaluates the start without
    # compiling the gradient a second time.
    white = metric.whiten(state.positions - anchor)
    first = hmc.HMCState(white, jnp.full_like(white[:, 0], -jnp.inf), jnp.zeros_like(white))
    averaging = start_averaging(state.step_size)._replace(mu=jnp.log(state.step_size))
    number, flag = first.logdensity, jnp.zeros(chains, bool)
    stats = dict.fromkeys(("lp", "acceptance_rate", "energy"), number)
    refreshes, drawn = jax.jit(jax.vmap(refresh)), None
    if state.latents is not None:
        _, *drawn = refreshes.eval_shape(
            random.keys_at(key, jnp.arange(chains)), white, state.latents
        )
    like = white, white, stats | {"diverging": flag, "n_steps": flag.astype(int)}, drawn
    (last, averaging, latents), (whites, gradients, stats, drawn) = iterate(
        step, (first, jax.tree.map(jnp.asarray, averaging), state.latents), like, key, -1, length
    )

    def unpack(white: Position, key: PRNGKeyArray) -> tuple:
        params, latent, _ = target.split(anchor + metric.unwhiten(white))
        return params, target.path(params, latent, key)

    if drawn is None:
        keys = random.keys_at(key, BLOCK + 1 + jnp.arange(BLOCK * chains))
        drawn = jax.vmap(unpack)(whites.reshape(BLOCK * chains, size), keys)
        drawn = jax.tree.map(lambda x: x.reshape(BLOCK, chains, *x.shape[1:]), drawn)
    state = state._replace(
        latents=latents,
        positions=anchor + jax.vmap(metric.unwhiten)(last.position),
        step_size=jnp.where(adapting, jnp.exp(averaging.log_x_avg), state.step_size),
    )
    return state, Draws(drawn[0], drawn[1], stats), (whites, gradients)


@jit_unoptimised
def _adapt(
    state: HMCState, draws: Draws, trace: tuple[Array, Array], length: Array, early: Array
) -> tuple[HMCState, PyTree]:
    """Retune after a window. Also gives each chain's last path."""
    size, iteration = state.positions.shape[1], jnp.arange(BLOCK)[:, None]
    recent = (iteration < length) & (iteration >= jnp.where(early, length // 3, 0))
    level = jnp.mean(draws.stats["lp"], axis=0, where=recent)
    acceptance = jnp.mean(draws.stats["acceptance_rate"], axis=0, where=recent)
    stuck = acceptance < 0.05
    # Steps that suit a wide mode stall a chain in a narrow one, which must not be lost for that.
    stuck &= ~stuck.all() & ~_in_another_mode(draws.params, recent, ~stuck)
    level = jnp.where(stuck, -jnp.inf, level)
    # A wide mode can be far lower than a narrow one and hold as much. Its gradients are smaller.
    squares = jnp.mean(trace[1] ** 2, axis=0, where=recent[..., None])
    # The log of a mean of few squares runs low, by this much (for normal gradients).
    half = (1 + acceptance * recent.sum() / 2) / 2
    shortfall = jnp.log(half) - digamma(half)
    (positions, paths), is_kept = replace_outliers(
        (state.positions, trees.take(draws.states, length - 1)),
        level,
        margin=15 + 3 * math.sqrt(size),
        log_volume=-0.5 * jnp.sum(jnp.log(squares) + shortfall[:, None], axis=1),
    )
    used = recent & is_kept
    white, gradients = (points.reshape(used.size, size) for points in trace)
    metric, widest = metrics.refit(state.metric, white, gradients, used.ravel())
    cautious = ~early & jnp.any(draws.stats["diverging"] & used)
    raised = jnp.clip((1 + state.target_acceptance) / 2, max=_HIGHEST_ACCEPTANCE)
    return state._replace(
        positions=positions,
        metric=metric,
        step_size=jnp.where(early, jnp.maximum(state.step_size, 0.1), state.step_size),
        widest=jnp.where(early, jnp.minimum(widest, 2.0), widest),
        target_acceptance=jnp.maximum(state.target_acceptance, cautious * raised),
    ), paths


def _in_another_mode(params: PyTree, recent: Array, others: Array) -> Bool[Array, " chains"]:
    """Whether each chain's parameters are far from all that some `others` have visited."""
    values = jax.vmap(jax.vmap(trees.flatten, axis_size=len(others)), axis_size=BLOCK)(params)
    visited = (recent & others)[..., None]
    centre, sd = (f(values, axis=(0, 1), where=visited) for f in (jnp.mean, jnp.std))
    own = jnp.mean(values, axis=0, where=recent[..., None])
    return jnp.any(jnp.abs(own - centre) > _OTHER_MODE * sd, axis=1)
