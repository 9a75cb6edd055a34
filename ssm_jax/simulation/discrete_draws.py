"""Refuses the gradient of a simulation where it would have to pass through a discrete draw.

Such a draw is a step function of its law's arguments. JAX would give it a slope of 0, although its
expectation has another. A draw whose law does not depend on what is differentiated does no harm.
"""

from collections.abc import Iterable
from typing import TypeVar

from jaxtyping import PyTree

from ssm_jax.core import dynamics, laws
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.errors import ModelError
from ssm_jax.filters.particle.score_function import jumps
from ssm_jax.numerics import trees

T = TypeVar("T")
_INSTEAD = (
    "Forecast a continuous quantity, hold that draw's arguments fixed with jax.lax.stop_gradient, "
    "or train on the log-likelihood of ssm.particle_filter, whose gradient allows for such draws."
)


def guarded(values: T, model: Model, x: PyTree, u: Row, streams: Iterable[str] = ()) -> T:
    """`values`, with no gradient if the step from `x`, or one of its `streams`, would spoil it."""
    owners = {type(model.process).__name__: dynamics.step_law(model, x, u)}
    owners |= {f"Stream {name!r}": model.observations[name].observe(x, u) for name in streams}
    for owner, law in owners.items():
        for part in filter(jumps, laws.parts(law)):
            # A simulator shows no arguments, so all that it can read counts.
            sources = (model.process, x, u) if isinstance(part, laws.Simulator) else part
            refusal = ModelError(
                f"{owner} makes a discrete draw, which has no derivative, so the gradient of this "
                f"forecast would be wrong. {_INSTEAD}"
            )
            values = trees.refusing_derivative(values, sources, refusal)
    return values
