"""Estimates how many numbers a method computes in parallel, to decide whether a GPU would gain."""

from ssm_jax.core.problem import Problem
from ssm_jax.fitting.methods.importance import Importance
from ssm_jax.fitting.methods.method import Method
from ssm_jax.fitting.methods.smc import SMC
from ssm_jax.fitting.methods.smc2 import SMC2

# Typical sizes, where a method settles its own.
_CHAINS, _PARTICLES, _MEMBERS, _DRAWS = 8, 200, 1000, 128


def of_method(problem: Problem, method: Method, chains: int | None) -> int:
    """Importance sampling moves all its particles at once, and computes all the rows at once."""
    if method.name == Importance.name:
        return problem.numbers_in_a_row * _DRAWS * len(problem.data)
    method = getattr(method, "method", method)
    particles = getattr(method, "num_particles", 1) or _PARTICLES
    members = _MEMBERS if isinstance(method, SMC | SMC2) else 1
    return problem.numbers_in_a_row * (chains or _CHAINS) * particles * members
