"""`ssm.MCMC`: runs any kernel with `init` and `step` as the chains of a fit."""

import abc
import inspect
import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from ssm_jax.core.problem import Problem
from ssm_jax.errors import require_count
from ssm_jax.fitting.methods import proposal_tuning
from ssm_jax.fitting.methods.chains import BLOCK, ChainMethod, iterate
from ssm_jax.fitting.methods.proposal_tuning import History
from ssm_jax.fitting.methods.starting_points import find_starts
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.compile import jit, jit_unoptimised
from ssm_jax.samplers import Kernel, ModelTarget, Proposal
from ssm_jax.samplers.gradient.target import path_like
from ssm_jax.storage.draws import Draws


class Chains(NamedTuple):
    """The kernel's state for each chain, and the tuning that they share."""

    states: PyTree
    tuning: Any


class MCMC(ChainMethod):
    """Markov chains of a kernel. Subclass it, define `kernel`, and give an instance to `ssm.fit`.

    The fit finds starting points, tunes a proposal, runs the chains as one batch until they have
    converged, and supplies progress, checkpoints, devices and diagnostics. Fields of a subclass are
    its settings; one called `warmup` sets the iterations spent tuning, which are otherwise 600.
    `PMMH`, `CorrelatedPMMH` and `PGAS` are such subclasses.

    To tune something other than the proposal, define `first_tuning`, and `tune` or `adapt`.
    """

    name: ClassVar[str] = "mcmc"
    per_chain: ClassVar[tuple[str, ...]] = ("states",)
    # Not a field, so that a subclass can put its own in any order.
    warmup = 600

    def __check_init__(self) -> None:
        require_count("warmup", self.warmup, least=2 * BLOCK)

    @abc.abstractmethod
    def kernel(self, target: ModelTarget, tuning: Any) -> Kernel:
        """The pure kernel of one chain: anything with `init(position, key)` and `step(key, state)`.

        `tuning` is by default a `samplers.Proposal`. A state must have a `position` and a `path`.
        If it has a `logdensity`, warm-up replaces chains that lie far below the others. If `init`
        takes a `path`, it is given one that the data allow. Where `step` reports a named tuple, its
        single numbers go into `Fit.stats`.
        """

    def first_tuning(self, target: ModelTarget, proposal: Proposal, key: PRNGKeyArray) -> Any:
        """The tuning before warm-up, given a cautious proposal about the best starting point.

        A checkpoint can hold arrays, numbers and proposals, in tuples, lists and dicts.
        """
        return proposal

    def adapt(self, tuning: Any, info: Any) -> Any:
        """The tuning after one step of the warm-up, given every chain's `info`. It is compiled."""
        return tuning

    def tune(
        self, target: ModelTarget, chains: Chains, history: History, window: int, key: PRNGKeyArray
    ) -> tuple[PyTree, Any]:
        """The chains' states and their tuning, after each window of 50 steps of the warm-up.

        `chains` is that pair. `history` has each step's `position`, `moved`, `logdensity` and
        `info`, with leaves that begin `(50, chains)`. It is not compiled, but for independent
        series it runs under `vmap`. By default it refits a tuning that is a `samplers.Proposal`.
        """
        if not isinstance(chains.tuning, Proposal):
            return chains
        return proposal_tuning.retuned(*chains, history, window)

    def stats(self, history: History) -> dict[str, Array]:
        """What a fit keeps of each draw, as `(iterations, chains)`."""
        fields = history.info._asdict() if hasattr(history.info, "_asdict") else {}
        found = {"accepted": history.moved, "lp": history.logdensity, **fields}
        return {name: x for name, x in found.items() if getattr(x, "ndim", None) == 2}

    def review(
        self, state: Chains, stats: dict[str, np.ndarray]
    ) -> tuple[dict[str, Any], list[str]]:
        if "accepted" not in stats:
            return {}, []
        return {"acceptance_rate": float(stats["accepted"].mean())}, []

    def start(self, problem: Problem, chains: int, key: PRNGKeyArray) -> Chains:
        starts = find_starts(problem, chains, key)
        given = starts.positions, starts.trajectories.path, starts.spread
        return self._start_at(target_of(problem), *given, jax.random.fold_in(key, 2**30))

    def _start_at(
        self, target: ModelTarget, positions: Array, paths: PyTree, spread: Array, key: PRNGKeyArray
    ) -> Chains:
        proposal, keys = proposal_tuning.cautious(positions, spread), jax.random.split(key)
        tuning = self.first_tuning(target, proposal, keys[0])
        return self._started(target, positions, paths, tuning, keys[1])

    def _started(
        self, target: ModelTarget, positions: Array, paths: PyTree, tuning: Any, key: PRNGKeyArray
    ) -> Chains:
        return Chains(_init(self._as_argument(), target, positions, paths, tuning, key), tuning)

    def windows(self) -> Sequence[int]:
        return [BLOCK] * math.ceil(self.warmup / BLOCK)

    def warm(self, problem: Problem, state: Chains, window: int, key: PRNGKeyArray) -> Chains:
        target, keys = target_of(problem), jax.random.split(key)
        state, _, history = self._iterate(target, state, keys[0], adapting=True)
        return Chains(*self.tune(target, state, history, window, keys[1]))

    def draw(self, problem: Problem, state: Chains, key: PRNGKeyArray) -> tuple[Chains, Draws]:
        return self._iterate(target_of(problem), state, key)[:2]

    def example(self, problem: Problem) -> tuple[PyTree, Any]:
        target, key = target_of(problem), random.as_key(0)
        like = path_like(problem.model, problem.rows)
        paths = jax.tree.map(lambda x: jnp.ones((1, *x.shape), x.dtype), like)
        chains = self._start_at(
            target, jnp.zeros((1, target.size)), paths, jnp.ones(target.size), key
        )
        result = self._iterate(target, chains, key, adapting=True)
        return result[0].states, result

    def _iterate(
        self,
        target: ModelTarget,
        chains: Chains,
        key: PRNGKeyArray,
        length: int = BLOCK,
        adapting: bool = False,
    ) -> tuple[Chains, Draws, History]:
        settings = np.asarray(length), np.asarray(adapting)
        return _advance(self._as_argument(), target, chains, key, *settings)

    def _as_argument(self) -> "MCMC":
        """So that methods which differ only in their warm-up share their programs."""
        return (
            eqx.tree_at(lambda method: method.warmup, self, 0) if "warmup" in vars(self) else self
        )


def target_of(problem: Problem) -> ModelTarget:
    """With the bootstrap filter."""
    return ModelTarget(problem.rows, problem.model)


@jit_unoptimised
def _init(
    method: MCMC,
    target: ModelTarget,
    positions: Array,
    paths: PyTree,
    tuning: Any,
    key: PRNGKeyArray,
) -> PyTree:
    init = method.kernel(target, tuning).init

    def one(position: Array, key: PRNGKeyArray, path: PyTree) -> Any:
        takes_path = "path" in inspect.signature(init).parameters
        state = init(position, key, path=path) if takes_path else init(position, key)
        for name, like in (("position", position), ("path", path)):
            own = getattr(state, name, None)
            if own is None or jax.tree.map(jnp.shape, own) != jax.tree.map(jnp.shape, like):
                raise TypeError(
                    f"The state of {type(method).__name__}'s kernel must have a `{name}` of shape "
                    f"{jax.tree.map(jnp.shape, like)}, as that of ssm.samplers.pmmh has."
                )
        return state

    return jax.vmap(one)(positions, random.keys_at(key, jnp.arange(len(positions))), paths)


@jit
def _advance(
    method: MCMC,
    target: ModelTarget,
    chains: Chains,
    key: PRNGKeyArray,
    length: Array,
    adapting: Array,
) -> tuple[Chains, Draws, History]:
    """Up to `BLOCK` steps of every chain."""
    count = len(chains.states.position)
    arrays, fixed = eqx.partition(chains.tuning, eqx.is_array)

    @jax.jit  # So that finding the shapes of its record does not trace the kernel a second time.
    def step(carry: Chains, key: PRNGKeyArray) -> tuple[Chains, tuple[History, PyTree]]:
        tuning, keys = eqx.combine(carry.tuning, fixed), random.keys_at(key, jnp.arange(count))
        states, info = jax.vmap(method.kernel(target, tuning).step)(keys, carry.states)
        moved = jnp.any(states.position != carry.states.position, axis=1)
        history = History(states.position, moved, getattr(states, "logdensity", None), info)
        adapted = eqx.filter(method.adapt(tuning, info), eqx.is_array)
        return Chains(states, trees.select(adapting, adapted, carry.tuning)), (history, states.path)

    first = Chains(chains.states, arrays)
    like = step.eval_shape(first, key)[1]
    last, (history, paths) = iterate(lambda c, _, key: step(c, key), first, like, key, 0, length)
    draws = Draws(jax.vmap(jax.vmap(target.params))(history.position), paths, method.stats(history))
    return Chains(last.states, eqx.combine(last.tuning, fixed)), draws, history
