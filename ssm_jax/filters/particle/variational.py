"""The objective of variational SMC, which is maximised to learn a proposal."""

from typing import Any

from jax import lax
from jaxtyping import Array, Float, Int32, PRNGKeyArray, PyTree

from ssm_jax.filters.particle.feynman_kac import Forwarding, LogWeights, ParticleFilter
from ssm_jax.filters.particle.resampling import Resampler
from ssm_jax.numerics import random, trees


class _FixedAncestors(Forwarding):
    """`model`, with no gradient through the choice of ancestors."""

    def select(
        self, resampler: Resampler, key: PRNGKeyArray, particles: PyTree, weights: Array, row: Any
    ) -> tuple[Int32[Array, " particles"], LogWeights]:
        return self.model.select(resampler, key, particles, lax.stop_gradient(weights), row)


def variational_bound(loop: ParticleFilter, key: random.KeyLike, rows: Any) -> Float[Array, ""]:
    """A filter's log-likelihood, with the gradient of variational SMC (Naesseth et al. 2018).

    Its mean is a lower bound on `log p(y)`, short by about half the estimate's variance. So raising
    it trains a proposal, and the model too if that is differentiated. The gradient is the slope at
    a fixed key with the ancestors held. That is biased, but far steadier than the gradient of
    `loop.run`, which has a score term for resampling and estimates the slope of `log p(y)` itself,
    on which a proposal has no effect.

    Args:
        loop: A filter of any Feynman-Kac model whose draws are differentiable, such as `Guided`.
        key: A JAX key or an integer seed.
        rows: What the filter runs over.
    """
    held = trees.replace(loop, model=_FixedAncestors(loop.model))
    return held.run(key, rows)[0].log_likelihood
