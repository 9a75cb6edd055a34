"""The engine's programs for a finite state, whose likelihood is exact.

Weights need no path then, so paths are drawn only for the draws that are kept.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Int, PyTree

from ssm_jax.core import dynamics
from ssm_jax.core.auxiliary.term import log_auxiliary
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import Problem
from ssm_jax.core.row import Row
from ssm_jax.filters.discrete import forward
from ssm_jax.filters.discrete.finite_states import finite_states
from ssm_jax.filters.gaussian.path import Reference
from ssm_jax.numerics import hardware, trees
from ssm_jax.numerics.compile import jit
from ssm_jax.numerics.mesh import in_blocks, to_host
from ssm_jax.numerics.packing import Sealed
from ssm_jax.samplers.importance.device_work import Weighed
from ssm_jax.samplers.importance.mixture import Points
from ssm_jax.samplers.importance.weigher import BATCH, Effort, Weigher
from ssm_jax.storage.draws import Draws

# The numbers that a block of draws may hold at once; on a CPU they should fit in the cache.
_AT_ONCE = {"cpu": 2**17, "accelerator": 2**26}


class SummedWeigher(Weigher):
    """A `Weigher` by the forward filter."""

    @classmethod
    def of(cls, problem: Problem, mesh: Mesh | None, length: int | None = None) -> "SummedWeigher":
        fixed, blank = Sealed.of((problem.model, problem.rows)), Reference(*np.zeros((3, 1, 1)))
        fixed = fixed if mesh else trees.on_device(fixed)
        return cls(fixed, problem.rows.t.shape, blank, 0, False, mesh)

    def prepare(self) -> None:
        """There is only one large program."""

    def weigh(
        self,
        rng: np.random.Generator,
        positions: Points,
        references: Reference | None,
        chosen: Int[np.ndarray, " draws"],
        effort: Effort,
    ) -> Weighed:
        return _in_batches(lambda batch: _weigh(self.fixed, batch, self.mesh), positions)

    def with_paths(self, rng: np.random.Generator, block: Draws) -> Draws:
        shape = block.stats["log_likelihood_estimate"].shape
        params = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), block.params)
        words = rng.integers(2**32, size=(math.prod(shape), 2), dtype=np.uint32)
        paths = _in_batches(lambda batch: _paths(self.fixed, *batch, self.mesh), (params, words))
        return block._replace(states=jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), paths))


def _in_batches(program: Callable[[Any], PyTree], inputs: PyTree) -> Any:
    count = len(jax.tree.leaves(inputs)[0])
    starts = range(0, count, BATCH)
    parts = [program(trees.take(inputs, (start + np.arange(BATCH)) % count)) for start in starts]
    return jax.tree.map(lambda *x: np.concatenate(x)[:count], *to_host(parts))


def _mapped(one: Callable, model: Model, rows: Row, mesh: Mesh | None) -> Callable:
    states = finite_states(model).size
    numbers = states * (rows.t.size + states * (model.num_sites or 1))
    most = hardware.at_once(_AT_ONCE["cpu" if hardware.is_cpu() else "accelerator"]) // numbers

    def block(*inputs: PyTree) -> PyTree:
        width = math.gcd(len(inputs[-1]), 2 ** max(most, 1).bit_length())
        return jax.lax.map(lambda each: one(*each), inputs, batch_size=width)

    return in_blocks(block, mesh)


@jit
def _weigh(fixed: Sealed, positions: Array, mesh: Mesh | None) -> Weighed:
    model, rows = fixed.opened()

    def one(position: Array) -> Weighed:
        params, log_prior = model.space.constrain(position)
        total = jnp.sum(dynamics.over_sites(forward.terms, model, params, rows))
        return Weighed(log_prior, total + log_auxiliary(model, params), params, None, None)

    return _mapped(one, model, rows, mesh)(positions)


@jit
def _paths(fixed: Sealed, params: Params, words: Array, mesh: Mesh | None) -> PyTree:
    model, rows = fixed.opened()

    def one(params: Params, words: Array) -> PyTree:
        keys = dynamics.site_keys(model, jax.random.wrap_key_data(words, impl="threefry2x32"))
        return dynamics.over_sites(forward.trajectory, model, params, rows, keys).path

    return _mapped(one, model, rows, mesh)(params, words)
