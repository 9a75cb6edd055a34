"""Maximises by gradients: L-BFGS on an exact likelihood, or Adam on a particle filter's."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, PRNGKeyArray

from ssm_jax.core.problem import Problem
from ssm_jax.core.tracing import cache_keys
from ssm_jax.errors import require_count
from ssm_jax.fitting.methods.fit_context import FitContext
from ssm_jax.maximum_likelihood.coordinates import Points, Vector
from ssm_jax.maximum_likelihood.estimator import (
    Estimator,
    SearchResult,
    Task,
    Trace,
    keys,
    polyak_average,
)
from ssm_jax.maximum_likelihood.if2 import IF2
from ssm_jax.maximum_likelihood.surface import Surface
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.compile import jit, jit_small

# Adam's first step, in standard errors, and the share of it that is left at the end.
_FIRST_RATE, _LAST_SHARE = 0.7, 0.05
_MEMORY = 0.95


class Gradient(Estimator):
    """Gradient ascent by Optimistix or Optax.

    An exact likelihood is maximised by L-BFGS. Otherwise Adam follows the gradient of a particle
    filter, whose resampling carries its own score so that the gradient is consistent (Scibior &
    Wood 2021). Each row is recomputed on the way back, so only the rows' particles are stored.
    That gradient is noisy under chaos, so where the steps have densities it is blended with
    the gradient along one drawn path, each in inverse proportion to its recent mean square.

    Args:
        iterations: The most steps of L-BFGS, or the number of steps of any other optimiser, whose
            estimate is the mean over the last fifth.
        num_particles: The size of the filter that is differentiated.
        optimiser: An Optax optimiser, such as `optax.adam(1e-3)`, to use instead. It minimises
            minus the log-likelihood, on the unconstrained scale.
        after: Iterated filtering to run first, for starts that may be far from the maximum.
    """

    name: ClassVar[str] = "gradient"

    iterations: int = 300
    num_particles: int = 500
    optimiser: Any = None
    after: IF2 | None = None

    def __check_init__(self) -> None:
        require_count("iterations", self.iterations)
        require_count("num_particles", self.num_particles, least=2)
        if not (self.optimiser is None or hasattr(self.optimiser, "update")):
            raise TypeError(f"optimiser must be one of Optax's, not {self.optimiser!r}.")
        if not (self.after is None or isinstance(self.after, IF2)):
            raise TypeError(f"after must be ssm.IF2(...), not {self.after!r}.")

    def obstacle(self, problem: Problem, surface: Surface) -> str | None:
        if surface.is_exact or problem.traits.smooth:
            return self.after.obstacle(problem, surface) if self.after else None
        return "its state is not a smooth function of normal noise, so there are no gradients"

    def described(self) -> str:
        if (own := self.optimiser) is None:
            return super().described()

        def first_step(gradient: Array) -> Any:
            return own.update(gradient, own.init(gradient), gradient)[0]

        plain = dataclasses.replace(self, optimiser=None).described()
        return f"{plain} with the optimiser {cache_keys.of_call(first_step, np.zeros(2))}"

    def maximise(
        self, task: Task, starts: Points, key: PRNGKeyArray, context: FitContext
    ) -> SearchResult:
        key_before, key = keys(key, 2)
        if self.after:
            starts = self.after.maximise(task, starts, key_before, context).ends
        if self.optimiser or not task.surface.is_exact:
            return self._by_optax(task, starts, key, context)
        context.progress.begin("Compiling and maximising", None)
        scales, limit = task.scales * task.free, self.iterations
        if task.surface.is_climbed_singly:
            ends = [_lbfgs_on_host(task.surface, start, scales, limit) for start in starts]
            return SearchResult(np.array(ends))
        return SearchResult(
            np.asarray(_batched_lbfgs(task.surface, starts, scales, limit, key), float)
        )

    def _by_optax(
        self, task: Task, starts: Points, key: PRNGKeyArray, context: FitContext
    ) -> SearchResult:
        surface, count = task.surface, self.iterations
        if not surface.is_exact:
            surface = dataclasses.replace(surface, num_particles=self.num_particles)
        surface = trees.on_device(surface)
        cosine = _LAST_SHARE + (1 - _LAST_SHARE) * np.cos(np.linspace(0, np.pi / 2, count)) ** 2
        # A checkpoint holds none of Optax's classes.
        leaves, structure = jax.tree.flatten(_first_state(self.optimiser, starts))

        def one_step(number: int, carried: tuple) -> tuple:
            positions, leaves, records = carried
            state = jax.tree.unflatten(structure, leaves)
            rate = 1.0 if self.optimiser else _FIRST_RATE * cosine[number] * task.scales
            positions, state, *record = _step(
                surface, self.optimiser, positions, state, rate * task.free, key, np.asarray(number)
            )
            records = [*records, jax.device_get((positions, *record))]
            return positions, jax.tree.leaves(state), records

        records: list = context.repeat(
            "Following the gradient", count, one_step, (starts, leaves, [])
        )[2]
        path, logliks, usable = (np.stack(part, axis=1) for part in zip(*records, strict=True))
        doubts = [
            f"The gradient was not finite in {1 - usable.mean():.0%} of the steps, which were "
            'skipped. Look for an overflow in the model, or use "if2".'
        ] * bool(usable.mean() < 0.8)
        return SearchResult(
            polyak_average(path), Trace(path, logliks), None, {"iterations": count}, (*doubts,)
        )


def _or_adam(optimiser: Any) -> Any:
    import optax

    # A short memory, because gradients shrink by orders of magnitude on the way up.
    return optimiser or optax.adam(1.0, b2=0.95)


@jit_small
def _first_state(optimiser: Any, positions: Any) -> Any:
    """The optimiser's state, and the running mean square of each estimate of the gradient."""
    return jax.vmap(_or_adam(optimiser).init)(positions), jnp.zeros((len(positions), 2))


@jit
def _step(
    surface: Surface,
    optimiser: Any,
    positions: Any,
    state: Any,
    rates: Any,
    key: PRNGKeyArray,
    number: Any,
) -> tuple[Any, Any, Array, Array]:
    def one(position: Array, state: Any, key: PRNGKeyArray) -> tuple[Array, Any, Array, Array]:
        (value, gradients), (inner, noise) = surface.scores(position, key), state
        # Each is weighed by the inverse of its recent mean square, so a noisy one drops out.
        squares = jnp.sum((gradients * rates) ** 2, axis=1)
        finite = jnp.isfinite(squares)
        recent = _MEMORY * noise[: len(gradients)] + jnp.where(finite, squares, 0.0)
        weights = jnp.where(finite, 1 / (recent + 1e-30), 0.0)
        gradient = jnp.sum(
            jnp.where(finite[:, None], gradients, 0.0) * (weights / weights.sum())[:, None], 0
        )
        usable = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        change, inner = _or_adam(optimiser).update(-gradient, inner, position)
        after = inner, noise.at[: len(gradients)].set(recent)
        moved = trees.select(usable, (position + rates * change, after), (position, state))
        return *moved, value, usable

    each = random.keys_at(random.keys_at(key, number), jnp.arange(len(positions)))
    return jax.vmap(one)(positions, state, each)


def _lbfgs_on_host(surface: Surface, start: Vector, scales: Vector, limit: int) -> Vector:
    """SciPy's L-BFGS from one start."""
    losses, differentiated = list[float](), surface.differentiated()

    def loss(z: Vector) -> tuple[float, Vector]:
        terms, gradient = (np.asarray(x, float) for x in differentiated(start + scales * z))
        if not (np.isfinite(terms).all() and np.isfinite(gradient).all()):
            # The line search backs away from a large loss, but not from an infinite one.
            return max(losses, default=0.0) + 1, 0 * z
        losses.append(-terms.sum())
        return losses[-1], -scales * gradient

    least_gain = float(jnp.finfo(jnp.result_type(float)).eps) ** 1.25
    options = {"maxiter": limit, "maxcor": 30, "ftol": least_gain, "gtol": 1e-7}
    found = scipy.optimize.minimize(loss, 0 * start, jac=True, method="L-BFGS-B", options=options)
    return start + scales * found.x


@jit_small
def _batched_lbfgs(
    surface: Surface, starts: Any, scales: Any, limit: int, key: PRNGKeyArray
) -> Array:
    import optimistix

    tolerance = float(jnp.finfo(starts.dtype).eps) ** 0.5
    solver: Any = optimistix.LBFGS(rtol=tolerance, atol=tolerance)

    def one(start: Array) -> Array:
        def loss(z: Array, _: None) -> Array:
            return -surface.log_likelihood(start + scales * z, key)

        found: Any = optimistix.minimise(loss, solver, 0 * start, max_steps=limit, throw=False)
        return start + scales * found.value

    return jax.vmap(one)(starts)
