"""Selects the posterior or prior draws, and the observation streams, that a model check uses."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import Problem
from ssm_jax.errors import ModelError, require_count, warn
from ssm_jax.fitting.result import Fit
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.compile import jit_unoptimised
from ssm_jax.storage.draws import pooled

Names = str | Sequence[str]


def problem_of(fit: Fit) -> Problem:
    """A fit's model and data, after checking that it is a fit."""
    if not isinstance(fit, Fit):
        raise TypeError(f"Expected the result of ssm.fit, not {type(fit).__name__}.")
    return fit.problem()


def as_names(names: Names) -> tuple[str, ...]:
    """One name or several, without repeats."""
    return (names,) if isinstance(names, str) else tuple(dict.fromkeys(names))


def posterior_draws(fit: Fit, count: int) -> tuple[Params, PyTree]:
    """Parameters and paths `(count, ...)`, spread evenly over the chains."""
    require_count("draws", count, least=2)
    size = fit.shape[0] * fit.shape[1]
    return trees.take(pooled((fit.params, fit.states)), np.arange(count) * size // count)


def prior_draws(model: Model, count: int, key: PRNGKeyArray) -> Params:
    """Parameters `(count, ...)` from the prior."""
    require_count("draws", count, least=2)
    try:
        return jax.device_get(_from_prior(model, random.keys_at(key, np.arange(count))))
    except NotImplementedError:
        entries = model.space.entries
        names = [repr(e.name) for e in entries if type(e.prior).__name__ == "ImproperUniform"]
        raise ModelError(
            f"Nothing can be drawn from the prior of {' and '.join(names) or 'some parameter'}. "
            "Give it a proper prior with a sample method."
        ) from None


@jit_unoptimised
def _from_prior(model: Model, keys: PRNGKeyArray) -> Params:
    return jax.vmap(model.space.sample)(keys)


def choose_streams(
    problem: Problem, asked: Names | None, obstacles: Mapping[str, str], purpose: str
) -> tuple[tuple[str, ...], dict[str, str]]:
    """The streams that can serve a purpose, and why the others cannot.

    It is an error if a stream that was asked for cannot serve, or if none can.
    """
    model, usable, skipped = problem.model, [], {}
    for stream in model.streams if asked is None else as_names(asked):
        if all(np.isnan(problem.data[column]).all() for column in model.columns_of(stream)):
            skipped[stream] = "Every value is missing."
        elif stream in obstacles:
            skipped[stream] = obstacles[stream]
        else:
            usable.append(stream)
    reasons = " ".join(f"Stream {s!r} gives no {purpose}. {why}" for s, why in skipped.items())
    if not usable or (skipped and asked is not None):
        raise ModelError(reasons or f"There is no stream to give a {purpose}.")
    if skipped:
        warn(
            f"{reasons} To go on without this warning, pass streams={usable}.", kind="check skipped"
        )
    return tuple(usable), skipped


def columns_of(model: Model, streams: Sequence[str]) -> list[str]:
    """The columns of some streams, in order."""
    return [column for stream in streams for column in model.columns_of(stream)]
