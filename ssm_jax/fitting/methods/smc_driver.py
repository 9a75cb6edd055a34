"""The loop that `ssm.SMC` and `ssm.SMC2` share: tempering stages, then moves at the posterior."""

import abc
import copy
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh

from ssm_jax.core.problem import Problem
from ssm_jax.errors import ModelError
from ssm_jax.fitting.methods.convergence import has_enough_paths
from ssm_jax.fitting.methods.fit_context import FitContext
from ssm_jax.fitting.methods.method import Method
from ssm_jax.fitting.methods.smc_population import Population
from ssm_jax.storage.draws import Draws, Sample, Stage, by_chain

_MOST_STAGES, _MOST_REPEATS = 500, 8
_DOING = "Compiling, then stages"


@dataclasses.dataclass(kw_only=True)
class Sampler(Population, abc.ABC):
    """Particles with a Markov move, which are tempered on one block of data or several in turn.

    `repeats` is the number of moves for each draw at the posterior, and 0 until that is reached.
    """

    repeats: int = 0
    block_began: int = 0

    @abc.abstractmethod
    def advance(self, method: Any, problem: Problem, open_ended: bool, mesh: Mesh | None) -> None:
        """Take one stage. If it ends with `repeats`, the particles are draws of the posterior."""

    @abc.abstractmethod
    def review(self, method: Any) -> tuple[dict[str, Any], tuple[str, ...]]:
        """The settings that tuning chose, and any doubts."""

    @property
    def is_at_posterior(self) -> bool:
        return self.power == 1

    def next_repeats(self, open_ended: bool) -> int:
        """The moves for each particle of this stage: one, but ever more at the posterior."""
        if self.is_at_posterior:
            # Enough that most draws differ from the one before.
            due = math.ceil(0.7 / max(self.acceptance, 0.1)) if open_ended else 1
            self.repeats = min(max(2 * self.repeats, due), _MOST_REPEATS)
        return max(self.repeats, 1)


def temper(
    method: Method,
    problem: Problem,
    first: Callable[[], Sampler],
    open_ended: bool,
    context: FitContext,
) -> Sample:
    """Take a sampler to the posterior. If `open_ended`, move it there until it has enough draws."""

    def begin() -> Stage:
        context.progress.begin(_DOING, None)
        return Stage(first())

    def advance(stage: Stage) -> Stage:
        sampler = copy.copy(stage.state)
        context.progress.reach(_DOING, sampler.stages, None)
        if stage.blocks:
            drawn, most = by_chain(stage.blocks), sampler.repeats == _MOST_REPEATS
            if (
                not open_ended
                or most
                or has_enough_paths(problem.model, drawn.params, drawn.states)
            ):
                return stage._replace(finished=True)
        if sampler.power < 1 and sampler.stages - sampler.block_began >= _MOST_STAGES:
            raise ModelError(
                f"Tempering stalled at a power of {sampler.power:.2g} after {_MOST_STAGES} stages. "
                'Narrow the priors, or use method="auto".'
            )
        sampler.advance(method, problem, open_ended, context.mesh)
        if not sampler.repeats:
            return Stage(sampler)
        params, states = sampler.draws_of(problem, sampler.members)
        block = jax.tree.map(lambda x: x.swapaxes(0, 1), Draws(params, states, {}))
        return Stage(sampler, (block,))

    def conclude(stage: Stage) -> Sample:
        sampler = stage.state
        own, doubts = sampler.review(method)
        settings = {
            "stages": sampler.stages,
            "moves_per_draw": sampler.repeats,
            "acceptance_rate": sampler.acceptance,
        }
        return Sample(*by_chain(stage.blocks), settings | own, doubts, *sampler.evidence())

    return context.loop(begin, advance, conclude)
