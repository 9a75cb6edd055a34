"""The central values at which a partition fixes a source of uncertainty that it switches off.

They are the means or medians of the parameters, the final state and the future inputs.
"""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
from jaxtyping import PyTree
from numpyro.distributions.transforms import biject_to

from ssm_jax.core import dynamics, laws
from ssm_jax.dist.noise import unwrap
from ssm_jax.errors import Message, Option, suggest, warn
from ssm_jax.forecasting.projection import Draw, Projection
from ssm_jax.numerics import trees
from ssm_jax.numerics.compile import shapes_of
from ssm_jax.simulation import simulator

Centre = Literal["mean", "median"]
# An integer with more values than this is taken for an amount, not a category.
_MOST_CATEGORIES = 32


def with_float_states(projection: Projection) -> tuple[Projection, PyTree]:
    """The projection with counts as floats, since a mean count is no whole number.

    The leaves that stay whole even without noise are labels, such as a regime or an index. They
    keep their type, and are marked true in the second result.
    """
    while True:
        later = jax.tree.leaves(shapes_of(_of_step, simulator.noise_free_value, projection))
        leaves, structure = jax.tree.flatten(projection.state)
        labels = [not jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in later]
        state = [
            x if is_label else np.asarray(x, float)
            for x, is_label in zip(leaves, labels, strict=True)
        ]
        projection = dataclasses.replace(projection, state=jax.tree.unflatten(structure, state))
        # A leaf that copies a count turns float one step after it.
        if all(new.dtype.kind == old.dtype.kind for new, old in zip(state, leaves, strict=True)):
            return projection, jax.tree.unflatten(structure, labels)


def draws_labels(projection: Projection) -> bool:
    """Whether the step draws a category."""
    return bool(jax.tree.leaves(shapes_of(_of_step, _labels_of, projection)))


def _labels_of(law: laws.Law) -> list[Any]:
    return [0 for part in laws.parts(law) if isinstance(unwrap(part), simulator.LABELS)]


def _of_step(function: Callable[[laws.Law], PyTree], projection: Projection) -> PyTree:
    draw = projection.draw(jnp.int32(0), jnp.int32(0))
    return dynamics.over_sites(
        lambda model, rows, x: function(dynamics.step_law(model, x, trees.take(rows, 0))),
        projection.model,
        draw.params,
        projection.future.rows(draw.inputs),
        draw.state,
    )


def centre_of(projection: Projection, labels: PyTree, centre: Centre) -> Draw:
    """The central parameters, state and inputs: always values that the model could take."""
    if centre not in ("mean", "median"):
        raise ValueError(f"centre={centre!r} is unknown. {suggest(centre, ['mean', 'median'])}")
    middle: Callable = getattr(np, centre)

    def of(draws: np.ndarray) -> np.ndarray:
        draws = np.asarray(draws, float)
        # The mean of equal numbers can differ from them by rounding.
        return np.where(np.ptp(draws, axis=0) == 0, draws[0], middle(draws, 0))

    def of_amounts(draws: np.ndarray) -> np.ndarray:
        value = of(draws)
        if not _has_fixed_sum(draws) or not value.sum(axis=-1).all():
            return value
        # The medians of the parts of a whole do not add up to it.
        return value * (np.sum(draws[0], -1, keepdims=True) / value.sum(axis=-1, keepdims=True))

    def of_labels(draws: np.ndarray) -> np.ndarray:
        values, counts = np.unique(draws, return_counts=True)
        return values[counts.argmax()] if len(values) <= _MOST_CATEGORIES else np.round(of(draws))

    def of_state(draws: np.ndarray, is_label: bool) -> np.ndarray:
        if not is_label:
            return of_amounts(draws)
        return np.asarray(np.apply_along_axis(of_labels, 0, draws), draws.dtype)

    params = {name: of_amounts(draws) for name, draws in projection.params.items()}
    for name, support in _joint_supports(projection).items():
        if not np.all(support(params[name])):
            link = biject_to(support)
            params[name] = np.asarray(link(of(link.inv(projection.params[name]))), float)  # type: ignore[arg-type]
    state = jax.tree.map(of_state, projection.state, labels)
    return Draw(params, state, jax.tree.map(of, projection.future.members))


def tied_elements(projection: Projection) -> set[str]:
    """The parameters whose elements constrain one another, and so must be switched together."""
    summed = {name for name, draws in projection.params.items() if _has_fixed_sum(draws)}
    return summed | _joint_supports(projection).keys()


def _has_fixed_sum(draws: np.ndarray) -> bool:
    if draws.ndim < 2 or draws.shape[-1] < 2 or np.min(draws) < 0:
        return False
    sums = np.sum(draws, axis=-1)
    return bool(np.ptp(sums, axis=0).max() < 1e-4 * np.ptp(draws, axis=0).max())


def _joint_supports(projection: Projection) -> dict[str, Any]:
    found = {}
    for entry in projection.model.space.entries:
        support = getattr(entry.prior, "support", None)
        while isinstance(support, nd.constraints.independent):
            support = support.base_constraint
        if isinstance(support, nd.constraints.Constraint) and not entry.given and support.event_dim:
            found[entry.name] = support
    return found


def warn_of_far_means(projection: Projection, centre: Draw, sources: Iterable[Any]) -> None:
    """Warn if a long tail has dragged a mean that shapes the forecast away from its draws."""
    in_mean = [each.draw.params for each in sources if not (each.noisy or each.observed)]
    names = [name for name in centre.params if any(masks[name].any() for masks in in_mean)]
    drawn, means = (
        trees.named_leaves(each.state, "the final state") | {n: each.params[n] for n in names}
        for each in (projection, centre)
    )
    for name, draws in drawn.items():
        low, high = np.quantile(np.asarray(draws, float), [0.1, 0.9], axis=0)
        if ((low < high) & ((means[name] < low) | (means[name] > high))).any():
            warn(
                Message(
                    f"The mean of {name} lies outside the central 80% of its draws, so the other "
                    "sources are measured about an untypical value. Pass ",
                    Option("centre", "median"),
                    ".",
                ),
                kind="untypical centre",
            )
            return
