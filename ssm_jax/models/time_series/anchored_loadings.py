"""The prior of a factor model's loadings, under the constraints that identify them.

Factor `j` has an anchor: a column that loads positively on it, and not at all on later factors.
With the anchors first, the matrix is lower triangular. That fixes the factors' rotation and signs.
"""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions.transforms import Transform, biject_to

Loadings = Float[Array, "*batch columns factors"]


class _Anchored(nd.constraints.Constraint):
    """`order[i, j]` is 1 if column `i` comes `j`th, and `scale` is the unit of each column."""

    event_dim = 2

    def __init__(self, scale: Any, order: Any, factors: int) -> None:
        self.scale, self.order, self.factors = scale, order, factors

    @property
    def free(self) -> tuple[np.ndarray, ...]:
        return np.tril_indices(self.order.shape[-1], 0, self.factors)

    def triangle(self, value: Any) -> Loadings:
        return jnp.matmul(self.order.T, value / self.scale[:, None], precision="highest")

    def loadings(self, free: Float[Array, "*batch free"]) -> Loadings:
        # As a product, which is quicker to differentiate than a scatter.
        shape = len(self.scale), self.factors
        places = np.eye(math.prod(shape))[np.ravel_multi_index(self.free, shape)]
        triangle = jnp.matmul(free, places, precision="highest").reshape(*free.shape[:-1], *shape)
        return self.scale[:, None] * jnp.matmul(self.order, triangle, precision="highest")

    def __call__(self, value: Any) -> Any:
        triangle = self.triangle(value)
        is_lower = (jnp.triu(triangle, 1) == 0).all(axis=(-2, -1))
        return is_lower & (jnp.diagonal(triangle, 0, -2, -1) >= 0).all(axis=-1)

    def feasible_like(self, prototype: Any) -> Any:
        return jnp.broadcast_to(self.order[:, : self.factors], prototype.shape)

    def tree_flatten(self) -> tuple:
        return (self.scale, self.order), (("scale", "order"), {"factors": self.factors})


class _FromFree(Transform):
    domain = nd.constraints.real_vector

    def __init__(self, support: _Anchored) -> None:
        self.support = support

    @property
    def codomain(self) -> _Anchored:  # type: ignore[override]
        return self.support

    def _is_anchor(self) -> np.ndarray:
        return np.equal(*self.codomain.free)

    def __call__(self, x: Any) -> Any:
        is_anchor = self._is_anchor()
        return self.support.loadings(jnp.where(is_anchor, jnp.exp(x * is_anchor), x))

    def _inverse(self, y: Any) -> Any:
        free = self.support.triangle(y)[..., *self.support.free]
        return jnp.where(self._is_anchor(), jnp.log(jnp.abs(free)), free)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Any:
        return jnp.sum(x * self._is_anchor(), axis=-1) + _log_unit(self.support)

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return *shape[:-1], self.codomain.order.shape[-1], self.codomain.factors

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return *shape[:-2], len(self._is_anchor())

    def tree_flatten(self) -> tuple:
        return (self.support,), (("support",), {})


biject_to.register(_Anchored)(_FromFree)


def _log_unit(support: _Anchored) -> Float[Array, ""]:
    """The log of the product of the free loadings' scales."""
    counts = np.bincount(support.free[0]).astype(float)
    return jnp.sum(jnp.log(support.scale)[:, None] * support.order * counts)


class AnchoredNormal(nd.Distribution):
    """Each free loading of column `i` is `Normal(0, scale[i])`, or half of that for an anchor."""

    arg_constraints: ClassVar[dict[str, Any]] = {"scale": nd.constraints.positive}  # type: ignore[misc]
    pytree_data_fields = ("scale", "order")

    def __init__(
        self, scale: Float[Any, " columns"], order: Float[Any, "columns columns"], factors: int
    ) -> None:
        self.scale, self.order = scale, order
        super().__init__((), (len(scale), factors), validate_args=False)

    @nd.constraints.dependent_property(is_discrete=False, event_dim=2)
    def support(self) -> _Anchored:  # type: ignore[override]
        return _Anchored(self.scale, self.order, self.event_shape[1])

    @property
    def mean(self) -> Loadings:
        return self.support.loadings(math.sqrt(2 / math.pi) * np.equal(*self.support.free))

    def sample(self, key: PRNGKeyArray | None, sample_shape: tuple[int, ...] = ()) -> Loadings:
        assert key is not None
        is_anchor = np.equal(*self.support.free)
        normal = jax.random.normal(key, (*sample_shape, len(is_anchor)))
        return self.support.loadings(jnp.where(is_anchor, jnp.abs(normal), normal))

    def log_prob(self, value: Any) -> Float[Array, "*batch"]:
        support, squares = self.support, jnp.sum((value / self.scale[:, None]) ** 2, axis=(-2, -1))
        constant = support.factors * math.log(2) - len(support.free[0]) * math.log(math.tau) / 2
        return jnp.where(support(value), constant - _log_unit(support) - squares / 2, -jnp.inf)
