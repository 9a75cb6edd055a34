"""The options by which a particle method of `ssm.fit` chooses its Feynman-Kac model."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx

from ssm_jax.core.model import Model
from ssm_jax.core.problem import Problem
from ssm_jax.errors import Message, Option
from ssm_jax.filters import filter_options
from ssm_jax.filters.particle import linear_part, rao_blackwell
from ssm_jax.filters.particle.feynman_kac import FeynmanKac
from ssm_jax.filters.particle.guided import Guided
from ssm_jax.samplers import ModelTarget

Build = Callable[[Model], FeynmanKac] | None


def require_valid(proposal: Any, feynman_kac: Build, *names: str) -> None:
    """Refuse any `proposal` but `None`, a function and the method's own `names`."""
    if not (proposal is None or callable(proposal) or proposal in names):
        choices = [Message(Option("proposal", name), ", ") for name in names]
        raise ValueError(Message("Give ", *choices, f"a function or None, not {proposal!r}."))
    if feynman_kac is not None and not callable(feynman_kac):
        raise TypeError(
            "feynman_kac is a function from the model to a FeynmanKac, such as "
            f"ssm.filters.Bootstrap; not a {type(feynman_kac).__name__}."
        )
    if feynman_kac is not None and proposal is not None:
        raise ValueError("A feynman_kac makes its own moves, so leave proposal out.")


def obstacle(proposal: Any, problem: Problem) -> str | None:
    """Why a named `proposal` cannot serve the model, as a clause; `None` if it can."""
    if rao_blackwell.is_named(proposal):
        why = linear_part.obstacle(problem.model)
        return why and f"{why}, which rules out {Option('proposal', proposal)}"
    return filter_options.obstacle(proposal, problem.traits) if proposal == "twisted" else None


def chosen(target: ModelTarget, proposal: Any, feynman_kac: Build) -> ModelTarget:
    """The target with those moves. A twisted one needs a reference path, so it is made apart."""
    if rao_blackwell.is_named(proposal):
        return target.with_feynman_kac(rao_blackwell.RaoBlackwell)
    if proposal is not None:
        return target.with_feynman_kac(eqx.Partial(Guided, proposal=proposal))
    return target if feynman_kac is None else target.with_feynman_kac(feynman_kac)


def particles_for(count: int, variance: float) -> int:
    """A power of two, so that compiled programs are shared. Variance falls as 1 / particles."""
    return 2 ** math.ceil(math.log2(count * variance))


def with_more_particles(method: Any, count: int) -> str:
    """The call that a doubt suggests."""
    named = f", {Option('proposal', method.proposal)}" if isinstance(method.proposal, str) else ""
    others = ", ..." if callable(method.proposal) or method.feynman_kac else ""
    return f"ssm.{type(method).__name__}(num_particles={count}{named}{others})"
