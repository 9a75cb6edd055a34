"""Traces the user's code in a method of `ssm.fit`, such as a kernel or a Feynman-Kac model.

Its digest keys the compiled programs and names the fit in a checkpoint, so that neither outlives
a change to that code, or to a variable that it reads.
"""

from typing import Any, NamedTuple

import jax
from jaxtyping import PyTree

from ssm_jax.core.model import Model
from ssm_jax.core.problem import Problem
from ssm_jax.core.row import Row
from ssm_jax.core.tracing import cache_keys
from ssm_jax.core.tracing.user_code import has_own_code
from ssm_jax.fitting.methods.method import Method


class OwnCode(NamedTuple):
    """`state` has the shapes of the kernel's state, whose classes a checkpoint cannot store."""

    digest: str | None = None
    state: PyTree = None


def traced(problem: Problem, method: Method) -> tuple[Problem, OwnCode]:
    """The problem with its model keyed by the method's code too, and what the trace found."""
    if not has_own_code(method):
        return problem, OwnCode()
    states = [None]

    def example(model: Model, rows: Row) -> Any:
        state, result = method.example(problem._replace(model=model, rows=rows))
        states.append(jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), state))
        return result

    digest = cache_keys.of_call(example, problem.model, problem.rows)
    model = cache_keys.with_digest(problem.model, digest)
    return problem._replace(model=model), OwnCode(digest, states[-1])
