"""The base class of the MCMC methods: it starts the chains, warms them up, and draws in blocks.

It supplies checkpoints, sharding over devices, and the rule for when to stop.
"""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ssm_jax.core.problem import Problem
from ssm_jax.errors import Message
from ssm_jax.fitting.methods import convergence
from ssm_jax.fitting.methods.fit_context import FitContext
from ssm_jax.fitting.methods.method import Method
from ssm_jax.numerics import mesh as meshes
from ssm_jax.numerics import random, trees
from ssm_jax.storage.draws import Draws, Sample, Stage, by_chain

# Iterations in one compiled call. One program serves warm-up and sampling, of any length.
BLOCK = 50
_MOST_DOUBLINGS, _MOST_RESTARTS = 3, 3
_WARMING = "Compiling and warming up"
_GAVE_UP = (
    "The chains were stopped at {:,} draws each: they mix so slowly that {:,} would not be enough. "
    "Look for parameters that the data cannot tell apart, and fix them or narrow their priors."
)

State = TypeVar("State")


class _Run(NamedTuple):
    """A method's state after `calls` windows and blocks, on its way to `goal` draws a chain."""

    state: PyTree
    goal: int
    warmup: int
    calls: int = 0
    made: int = 0
    restarts: int = 0
    gave_up: bool = False


class ChainMethod(Method):
    """Markov chains, all advanced together. Their state is a pytree."""

    default_chains: ClassVar[int] = 8
    default_draws: ClassVar[int] = 1000
    # The fields of the state whose leaves have the chains as their first axis.
    per_chain: ClassVar[tuple[str, ...]]

    @abc.abstractmethod
    def start(self, problem: Problem, chains: int, key: PRNGKeyArray) -> PyTree:
        """The state before warm-up."""

    @abc.abstractmethod
    def windows(self) -> Sequence[int]:
        """The number of iterations in each window of the warm-up."""

    @abc.abstractmethod
    def warm(self, problem: Problem, state: Any, window: int, key: PRNGKeyArray) -> PyTree:
        """Run one window of the warm-up, and retune."""

    @abc.abstractmethod
    def draw(self, problem: Problem, state: Any, key: PRNGKeyArray) -> tuple[PyTree, Draws]:
        """Run `BLOCK` iterations with the tuning fixed."""

    def more_careful(self, state: Any, stats: dict[str, np.ndarray]) -> PyTree | None:
        """A retuned state, if a block's `stats` show that the steps were too large."""
        return None

    def more_thorough(self) -> "ChainMethod":
        """The settings for a second try at a series whose first run was in doubt."""
        return self

    @abc.abstractmethod
    def review(self, state: Any, stats: dict[str, np.ndarray]) -> tuple[dict[str, Any], list[str]]:
        """The settings that tuning chose, and any doubts."""

    def spread(self, state: Any, mesh: Mesh) -> PyTree:
        """The state on the mesh: each device has a share of `per_chain`, and all of the rest."""
        shares = {name: meshes.spread(getattr(state, name), mesh) for name in self.per_chain}
        rest = meshes.spread(state._replace(**dict.fromkeys(shares)), mesh, axis=None)
        return rest._replace(**shares)

    def num_chains(self, chains: int | None, mesh: Mesh | None) -> int:
        """The number of chains to run, which the devices must be able to share."""
        devices = meshes.size(mesh)
        enough = meshes.round_up(chains or self.default_chains, mesh)
        if chains and chains != enough:
            raise ValueError(
                f"{devices} devices cannot share chains={chains} equally. Ask for "
                f"chains={enough}, leave chains unset, or use devices={math.gcd(chains, devices)}."
            )
        return enough

    def has_enough_draws(self, problem: Problem, drawn: Draws) -> bool:
        """Whether a run of open length may stop at these draws, `(chains, draws, ...)`."""
        return convergence.has_enough_draws(problem.model, drawn.params, drawn.states)

    @property
    def _longest(self) -> int:
        return self.default_draws * 2**_MOST_DOUBLINGS

    def _is_hopeless(self, problem: Problem, drawn: Draws, chains: int) -> bool:
        """Whether, at this rate, even the longest run would fall far short."""
        rate = convergence.efficiency(problem.model, drawn.params, drawn.states)
        return rate * chains * self._longest < convergence.MIN_ESS / 2

    def run(
        self,
        problem: Problem,
        draws: int | None,
        chains: int | None,
        key: PRNGKeyArray,
        context: FitContext,
    ) -> Sample:
        chains, windows = self.num_chains(chains, context.mesh), self.windows()

        def call(method: Callable, run: _Run, *window: int) -> PyTree:
            own_key = jax.random.fold_in(key, 1 + run.calls)
            if context.mesh is None:
                return jax.block_until_ready(method(problem, run.state, *window, own_key))
            # Laid out afresh for each call, so that one program serves, also after resuming.
            state = self.spread(run.state, context.mesh)
            return meshes.to_host(method(problem, state, *window, own_key))

        def begin() -> Stage:
            context.progress.begin(_WARMING, sum(windows))
            state = self.start(problem, chains, jax.random.fold_in(key, 0))
            return Stage(_Run(state, draws or self.default_draws, sum(windows)))

        def advance(stage: Stage) -> Stage:
            run, blocks = stage.state, stage.blocks
            if run.calls < len(windows):
                context.progress.reach(_WARMING, sum(windows[: run.calls]), sum(windows))
                state = call(self.warm, run, run.calls)
                return Stage(run._replace(state=state, calls=run.calls + 1))
            made = run.made
            if made == run.goal:
                if (
                    draws
                    or made >= self._longest
                    or self.has_enough_draws(problem, by_chain(blocks))
                ):
                    return stage._replace(finished=True)
                if context.gives_up and self._is_hopeless(problem, by_chain(blocks), chains):
                    return Stage(run._replace(gave_up=True), blocks, True)
                run = run._replace(goal=2 * made)
            doing = "Drawing again, in smaller steps" if run.restarts else "Drawing"
            context.progress.reach(doing, made, run.goal)
            state, block = call(self.draw, run)
            run, block = run._replace(state=state, calls=run.calls + 1), jax.device_get(block)
            careful = self.more_careful(state, block.stats)
            if careful is None or run.restarts == _MOST_RESTARTS:
                run = run._replace(made=min(made + BLOCK, run.goal))
                return Stage(run, (*blocks, trees.take(block, slice(run.made - made))))
            # The draws so far become warm-up.
            run = run._replace(warmup=run.warmup + made + BLOCK, made=0, restarts=run.restarts + 1)
            return Stage(run._replace(state=careful))

        def conclude(stage: Stage) -> Sample:
            drawn = by_chain(stage.blocks)
            settings, doubts = self.review(stage.state.state, drawn.stats)
            if stage.state.gave_up:
                slow = _GAVE_UP.format(stage.state.made, self._longest)
                doubts = [Message(slow, kind="slow mixing"), *doubts]
            return Sample(*drawn, {"warmup": stage.state.warmup, **settings}, tuple(doubts))

        return context.loop(begin, advance, conclude)


def iterate(
    step: Callable[[State, Array, PRNGKeyArray], tuple[State, PyTree]],
    state: State,
    record_like: PyTree,
    key: PRNGKeyArray,
    first: int | Array,
    stop: Int[Array, ""],
) -> tuple[State, PyTree]:
    """Run `step(state, i, key)` for `first <= i < stop <= BLOCK`, stacking what it records.

    `stop` is traced, so a short window compiles nothing new. An iteration -1 is not recorded.
    """
    keys = random.keys_at(key, jnp.arange(BLOCK + 1))
    records = jax.tree.map(lambda x: jnp.zeros((BLOCK, *x.shape), x.dtype), record_like)

    def body(i: Array, carry: tuple[State, PyTree]) -> tuple[State, PyTree]:
        state, record = step(carry[0], i, keys[i + 1])
        slot = jnp.maximum(i, 0)
        return state, jax.tree.map(lambda all_, one: all_.at[slot].set(one), carry[1], record)

    return jax.lax.fori_loop(first, stop, body, (state, records))


def replace_outliers(
    chains: PyTree, log_density: Float[Array, " chains"], margin: float, log_volume: Any = None
) -> tuple[PyTree, Array]:
    """Move the chains that lie more than `margin` under the best onto the others, in warm-up.

    Also returns which were kept. A mode so much lower holds no posterior mass to speak of, unless
    its `log_volume` makes up for it.
    """
    log_density = jnp.where(jnp.isfinite(log_density), log_density, -jnp.inf)
    is_kept = log_density >= log_density.max() - margin
    if log_volume is not None:
        mass = jnp.where(jnp.isfinite(log_volume), log_density + log_volume, -jnp.inf)
        is_kept |= (mass > -jnp.inf) & (mass >= mass.max() - margin)
    number = jnp.arange(len(is_kept))
    donors = jnp.argsort(jnp.where(is_kept, -log_density, jnp.inf))[
        number % jnp.maximum(is_kept.sum(), 1)
    ]
    return trees.take(chains, jnp.where(is_kept, number, donors)), is_kept
