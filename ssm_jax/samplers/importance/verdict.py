"""Whether weighted draws can be trusted, and what to tell the user if not."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ssm_jax.errors import Message, Option
from ssm_jax.samplers.importance import weights as weighting
from ssm_jax.samplers.start import Leads
from ssm_jax.storage.draws import Sample

MOST_PARETO_K, _MOST_LEFT_BEHIND = 0.7, 0.01
# An evidence with a larger standard error is not reported.
_ROUGHEST_EVIDENCE = 0.5


class Verdict(NamedTuple):
    """The diagnostics of some weighted draws.

    Attributes:
        enough: The effective size that they need.
        left_behind, other_modes: From `audit`.
        trouble: What R-hat or a sampler found wrong, as a clause.
    """

    weighted_draws: int
    effective_draws: float
    pareto_k: float
    enough: float
    left_behind: float = 0.0
    other_modes: float = 0.0
    trouble: str | None = None

    @classmethod
    def of(cls, log_weights: np.ndarray, enough: float, **audits: Any) -> "Verdict":
        size, shape = weighting.effective_size(log_weights), weighting.pareto_k(log_weights)
        return cls(len(log_weights), size, shape, enough, **audits)

    @property
    def fault(self) -> str | None:
        """Why the draws fall short, as a clause; `None` if they do not."""
        if self.other_modes:
            return "the path has more than one mode, and the normal approximation follows only one"
        if self.left_behind > _MOST_LEFT_BEHIND:
            return "an earlier round found posterior mass that the last one did not reach"
        if self.effective_draws < self.enough:
            return (
                f"{self.weighted_draws:,} weighted draws are worth only {self.effective_draws:,.0f}"
            )
        if self.pareto_k > MOST_PARETO_K:
            return (
                f"the weights have a heavy tail, with a Pareto k of {self.pareto_k:.2f} where "
                f"{MOST_PARETO_K} is the limit"
            )
        return self.trouble

    @property
    def remedy(self) -> str:
        """The method that suits what went wrong. Gradients would not cross between paths."""
        return "pmmh" if self.other_modes else "hmc"

    def stamped(self, sample: Sample, particles: int, evidence: tuple[float, float]) -> Sample:
        """The sample with these diagnostics, any doubt that they raise, and the evidence."""
        settings = {name: getattr(self, name) for name in self._fields[:3]}
        settings |= {"parameterisation": "marginal", "num_particles": particles}
        said = f"Importance sampling fell short: {self.fault}. Its draws and evidence may be wrong."
        doubt = Message(said, " Fit with ", Option("method", self.remedy), ".")
        return dataclasses.replace(
            sample,
            settings=sample.settings | settings,
            doubts=(doubt,) if self.fault else (),
            **if_precise(*evidence),
        )


def if_precise(log_evidence: float, error: float) -> dict[str, Any]:
    """The evidence as fields of a `Sample`, unless it is too rough to compare models by."""
    is_precise = error < _ROUGHEST_EVIDENCE
    return {"log_evidence": log_evidence, "log_evidence_se": error} if is_precise else {}


class Judged(NamedTuple):
    """The engine's result. `leads` are where another method should start, if it must."""

    sample: Sample
    verdict: Verdict
    leads: Leads | None
