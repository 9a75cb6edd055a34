"""Adds the log-likelihood of auxiliary data, which belong to no row or site, to that of a table.

Every method adds it exactly once, and never to the prior: methods that start from the prior would
otherwise leave it out of their weights.
"""

from typing import Any, TypeVar

from jaxtyping import Array, Float

from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params

Drawn = TypeVar("Drawn")


def log_auxiliary(model: Model, params: Params) -> Any:
    """`log p(w | theta)` over all the model's auxiliary data; 0 if it has none."""
    if not model.auxiliary:
        return 0.0
    fixed = model.with_params(params).auxiliary or {}
    return sum(each.log_likelihood() for each in fixed.values())


def at_first_row(model: Model, params: Params, terms: Float[Array, "*sites rows"]) -> Array:
    """The rows' terms, with `log_auxiliary` added to the first row of the first site."""
    if not model.auxiliary:
        return terms
    return terms.at[(0,) * terms.ndim].add(log_auxiliary(model, params))


def with_auxiliary(model: Model, params: Params, drawn: Drawn) -> Drawn:
    """A drawn path, with `log_auxiliary` added to the first of its log-likelihood `increments`."""
    return drawn._replace(increments=at_first_row(model, params, drawn.increments))  # type: ignore[attr-defined]
