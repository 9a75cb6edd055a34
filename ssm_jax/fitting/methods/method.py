"""What every way of fitting has in common."""

import abc
from typing import ClassVar

import equinox as eqx
from jaxtyping import PRNGKeyArray

from ssm_jax.core.problem import Problem
from ssm_jax.fitting.methods.fit_context import FitContext
from ssm_jax.storage.draws import Sample


class Method(eqx.Module):
    """A way of fitting, with its settings."""

    name: ClassVar[str]

    @property
    def takes_diffuse_start(self) -> bool:
        """Whether it finds the first state from the data, and not by drawing it blindly."""
        return False

    def obstacle(self, problem: Problem) -> str | None:
        """Why this method cannot serve the model, as a clause; `None` if it can."""
        return None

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
