"""The particles of SMC and SMC^2, and their waste-free move (Dau & Chopin 2022).

A few ancestors are each moved along a Markov chain, and every state of those chains is kept.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssm_jax.numerics import random, trees
from ssm_jax.numerics.mesh import in_blocks


class Members(NamedTuple):
    """Particles whose tempered log-density is `log_prior + log_base + power * log_gain`.

    `log_gain` is the log-likelihood that is being tempered in. `log_base` is what already counts in
    full: the density of the latent noise, or the likelihood of earlier rows.
    """

    position: Float[Array, "... size"]
    log_prior: Float[Array, "..."]
    log_base: Float[Array, "..."]
    log_gain: Float[Array, "..."]
    params: Any
    trajectory: PyTree

    @property
    def log_likelihood(self) -> Float[Array, "..."]:
        """What is tempered: the gain, wherever the prior allows the position."""
        return jnp.where(jnp.isfinite(self.log_prior), self.log_gain, -jnp.inf)

    def bare(self) -> "Members":
        """Without the parameters and paths, which weights do not depend on."""
        return self._replace(params={}, trajectory=None)


def waste_free(
    init: Callable,
    step: Callable,
    key: PRNGKeyArray,
    starts: PyTree,
    length: int,
    mesh: Mesh | None,
    batch: Callable[[int], int] = lambda _: 0,
) -> tuple[PyTree, PyTree]:
    """BlackJAX's waste-free move: each start's chain of `length` in turn, and what `step` noted.

    `batch` says how many of a device's chains to run at once; 0 is all.
    """
    from blackjax.smc.waste_free import update_waste_free

    def chains(keys: PRNGKeyArray, starts: PyTree) -> tuple[PyTree, PyTree]:
        count = len(keys)
        update, _ = update_waste_free(
            lambda start, _: init(start),
            None,
            lambda key, state, _: step(key, state),
            count * length,
            length,
            count,
            batch_size=batch(count),
        )
        moved, notes = update(keys, starts, {})
        order = np.concatenate(
            [np.arange(count)[:, None], np.arange(count, count * length).reshape(count, -1)], 1
        )
        return trees.take(moved, order), notes

    keys = random.keys_at(key, jnp.arange(len(jax.tree.leaves(starts)[0])))
    moved, notes = in_blocks(chains, mesh)(keys, starts)
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), moved), notes
