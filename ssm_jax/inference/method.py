"""What every way of fitting has in common."""

import abc
import dataclasses
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import PRNGKeyArray, PyTree

from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import Problem
from ssm_jax.progress import Progress


@dataclasses.dataclass(frozen=True)
class Sample:
    """Equally weighted posterior draws. Every leaf is a NumPy array `(chains, draws, ...)`.

    Attributes:
        states: Each draw's own path.
        stats: Diagnostics of each draw, under ArviZ's names where it has them.
        settings: What tuning settled on, as numbers and strings.
        doubts: The method's own reasons for doubt, each saying what to do.
    """

    params: Params
    states: PyTree
    stats: dict[str, Any] = dataclasses.field(default_factory=dict)
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)
    doubts: tuple[str, ...] = ()
    log_evidence: float | None = None
    log_evidence_se: float | None = None


class Method(eqx.Module):
    """A way of fitting, with its settings."""

    name: ClassVar[str]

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
        progress: Progress,
    ) -> Sample:
        """Draw from the posterior. `None` leaves a size to the method."""
