"""The driver that every Markov chain method shares: start, warm up, then draw in blocks."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import Problem
from ssm_jax.errors import warn
from ssm_jax.inference import convergence
from ssm_jax.inference.method import Method, Sample
from ssm_jax.numerics import random, trees
from ssm_jax.progress import Progress

# Iterations in one compiled call. One program serves warm-up and sampling, of any length.
BLOCK = 50
_MOST_DOUBLINGS, _MOST_RESTARTS = 3, 3

State = TypeVar("State")


class Draws(NamedTuple):
    """One block of draws, with leaves `(BLOCK, chains, ...)`."""

    params: Params
    states: PyTree
    stats: dict[str, Array]


class ChainMethod(Method):
    """Markov chains, all advanced together. Their state is a pytree."""

    default_chains: ClassVar[int] = 8
    default_draws: ClassVar[int] = 1000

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
        """A retuned state, if a block's `stats` show that the tuning was too bold."""
        return None

    @abc.abstractmethod
    def review(self, state: Any, stats: dict[str, np.ndarray]) -> tuple[dict[str, Any], list[str]]:
        """The settings that tuning chose, and any doubts."""

    def run(
        self,
        problem: Problem,
        draws: int | None,
        chains: int | None,
        key: PRNGKeyArray,
        progress: Progress,
    ) -> Sample:
        def key_of(stage: int) -> PRNGKeyArray:
            return jax.random.fold_in(key, stage)

        windows = self.windows()
        progress.begin("Compiling and warming up", sum(windows))
        state = self.start(problem, chains or self.default_chains, key_of(0))
        for window, length in enumerate(windows):
            state = jax.block_until_ready(self.warm(problem, state, window, key_of(1 + window)))
            progress.advance(length)

        blocks: list[Draws] = []
        doublings, discarded, restarts = range(1 + _MOST_DOUBLINGS), 0, 0
        try:
            for goal in [draws] if draws else [self.default_draws * 2**k for k in doublings]:
                progress.begin("Drawing more" if blocks else "Drawing", goal - BLOCK * len(blocks))
                while BLOCK * len(blocks) < goal:
                    stage = 1 + len(windows) + discarded + len(blocks)
                    state, block = self.draw(problem, state, key_of(stage))
                    blocks.append(jax.device_get(block))
                    progress.advance(BLOCK)
                    careful = self.more_careful(state, blocks[-1].stats)
                    if careful is not None and restarts < _MOST_RESTARTS:
                        # The draws so far become warm-up.
                        state, discarded, restarts = careful, discarded + len(blocks), restarts + 1
                        blocks.clear()
                        progress.begin("Drawing again, in smaller steps", goal)
                drawn = _joined(blocks, goal)
                if draws or convergence.is_ample(problem.model, drawn.params, drawn.states):
                    break
        except KeyboardInterrupt:
            if not blocks:
                raise
            drawn = _joined(blocks, goal)
            warn(f"Interrupted: the fit holds the {BLOCK * len(blocks)} draws a chain made so far.")
        settings, doubts = self.review(state, drawn.stats)
        settings = {"warmup": sum(windows) + BLOCK * discarded, **settings}
        return Sample(*drawn, settings=settings, doubts=tuple(doubts))


def _joined(blocks: list[Draws], draws: int) -> Draws:
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:draws].swapaxes(0, 1), *blocks)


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


def rescue(
    chains: PyTree, log_density: Float[Array, " chains"], margin: float
) -> tuple[PyTree, Array]:
    """Move the chains that lie more than `margin` under the best onto the others, in warm-up.

    Also returns which were sound. A mode so much lower holds no posterior mass to speak of.
    """
    log_density = jnp.where(jnp.isfinite(log_density), log_density, -jnp.inf)
    sound = log_density >= log_density.max() - margin
    number = jnp.arange(len(sound))
    donors = jnp.argsort(-log_density)[number % jnp.maximum(sound.sum(), 1)]
    return trees.take(chains, jnp.where(sound, number, donors)), sound
