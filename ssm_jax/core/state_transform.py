"""Maps a model's state to an unconstrained vector and back, by log and logit transforms.

Gaussian approximations linearise the model on this scale, where its steps are most nearly linear.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ssm_jax.core.model import Model
from ssm_jax.core.traits import traits
from ssm_jax.numerics import trees

_TINY = 1e-30


class StateTransform:
    """Positive parts are on the log scale and, with `logits`, proportions on the logit scale.

    Values beyond those ranges are clamped, so it may shape a proposal but never a density.
    """

    def __init__(self, model: Model, logits: bool = False) -> None:
        found = traits(model)
        self.like = found.state
        links = {"positive": "log", "non-negative": "log", "proportion": "logit" if logits else ""}
        kinds = [
            first if later == "fixed" else later
            for first, later in zip(found.initial_supports, found.step_supports, strict=True)
        ]
        self.links = jax.tree.unflatten(
            jax.tree.structure(found.state), [links.get(kind, "") for kind in kinds]
        )

    def to_vector(self, x: PyTree) -> Float[Array, " state"]:
        def log(value: Any) -> Array:
            return jnp.log(jnp.where(value > _TINY, value, _TINY))

        def forward(link: str, leaf: Any) -> Array:
            if link == "logit":
                return log(leaf) - log(1 - leaf)
            return log(leaf) if link else leaf

        return trees.flatten(jax.tree.map(forward, self.links, x))

    def to_state(self, vector: Float[Array, " state"]) -> PyTree:
        inverses = {"log": jnp.exp, "logit": jax.nn.sigmoid, "": lambda leaf: leaf}
        return jax.tree.map(
            lambda link, leaf, like: inverses[link](leaf).astype(like.dtype),
            self.links,
            trees.unflatten(vector, self.like),
            self.like,
        )

    @property
    def is_transformed(self) -> Bool[Array, " state"]:
        """Which coordinates are on the log or the logit scale."""
        marks = jax.tree.map(lambda link, x: jnp.full(x.shape, bool(link)), self.links, self.like)
        return trees.flatten(marks) > 0

    def is_clamped(self, x: PyTree) -> Bool[Array, " state"]:
        """The coordinates that `to_vector` cannot represent, as those of an extinct population."""

        def one(link: str, leaf: Any) -> Array:
            if link == "logit":
                return (leaf <= _TINY) | (leaf >= 1)
            return leaf <= _TINY if link else jnp.zeros(jnp.shape(leaf), bool)

        return trees.flatten(jax.tree.map(one, self.links, x)) > 0
