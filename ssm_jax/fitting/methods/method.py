"""`Method`, the base class of every method of `ssm.fit`."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
from jaxtyping import PRNGKeyArray, PyTree

from ssm_jax.core.model import Model
from ssm_jax.core.problem import Problem
from ssm_jax.fitting.methods.fit_context import FitContext
from ssm_jax.numerics.compile import shapes_of
from ssm_jax.storage.draws import Sample


class Method(eqx.Module):
    """A way of fitting, with its settings."""

    name: ClassVar[str]

    @property
    def takes_diffuse_start(self) -> bool:
        """Whether it finds the first state from the data, and not by drawing it from its prior."""
        return False

    def obstacle(self, problem: Problem) -> str | None:
        """Why this method cannot serve the model, as a clause; `None` if it can."""
        return None

    def example(self, problem: Problem) -> tuple[PyTree, Any]:
        """A state that a checkpoint must hold, and a result that needs all the code it compiles.

        It is traced, and never run, if the method holds code of the user's.
        """
        return None, None

    @abc.abstractmethod
    def run(
        self,
        problem: Problem,
        draws: int | None,
        chains: int | None,
        key: PRNGKeyArray,
        context: FitContext,
    ) -> Sample:
        """Draw from the posterior. `None` leaves a size to the method."""


def why_no_prior_draws(model: Model) -> str | None:
    """An obstacle to any method that starts from the prior."""
    return shapes_of(_why_no_draws, model)


def _why_no_draws(model: Model) -> str | None:
    try:
        jax.eval_shape(lambda: model.space.sample(jax.random.key(0)))
    except NotImplementedError:
        return "one of its priors cannot be drawn from, and an improper prior has no evidence"
    return None
