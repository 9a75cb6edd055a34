"""The default ODE methods, as Diffrax solvers: explicit, stiff, and one that switches.

Each takes a state that is one vector.
"""

from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float

Vector = Float[Array, " size"]
# Tsit5 is stable while the step times the Jacobian's largest eigenvalue is under 3.5.
_STABLE = 3.0
# A solve that needs no more steps than this gains nothing from a stiff method.
_FEW_STEPS = 32


class _Stepper(diffrax.AbstractAdaptiveSolver):
    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def func(self, terms: Any, t0: Any, y0: Vector, args: Any) -> Vector:
        return terms.vf(t0, y0, args)


class Tsit5(_Stepper):
    """`diffrax.Tsit5` with its stages written out, which is faster for a small system."""

    def order(self, terms: Any) -> int:
        return 5

    def init(self, terms: Any, t0: Any, t1: Any, y0: Vector, args: Any) -> Vector:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Vector, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple:
        y, error, slope, _ = _tsit5(terms, t0, t1, y0, args, solver_state)
        return y, error, {"y0": y0, "y1": y}, slope, diffrax.RESULTS.successful


def _tsit5(terms: Any, t0: Any, t1: Any, y0: Vector, args: Any, slope: Vector) -> tuple:
    """The solution, its error and its slope, and whether the step was within the stable region."""
    tableau, h, slopes, points = diffrax.Tsit5.tableau, t1 - t0, [slope], []

    def blend(weights: Any) -> Vector:
        return h * sum(float(w) * slope for w, slope in zip(weights, slopes, strict=True))

    # The last stage is at the solution, and its slope is the next step's first.
    for weights, part in zip(tableau.a_lower, tableau.c, strict=True):
        points.append(y0 + blend(weights))
        slopes.append(terms.vf(t0 + float(part) * h, points[-1], args))
    # The last two stages share a time, so they show the Jacobian (Hairer & Wanner 1996, IV.2).
    rise, run = (jnp.sum(jnp.abs(each[-1] - each[-2])) for each in (slopes, points))
    return points[-1], blend(tableau.b_error), slopes[-1], h * rise <= _STABLE * run


class Rodas3(_Stepper):
    """The L-stable Rosenbrock method of order 3(2) of Sandu et al. (1997), for stiff systems.

    Diffrax's implicit solvers raise an error when the derivative of one failed solve in a batch is
    taken. This method needs only linear solves, so a failure stays a NaN.
    """

    def order(self, terms: Any) -> int:
        return 3

    def init(self, terms: Any, t0: Any, t1: Any, y0: Vector, args: Any) -> None:
        return None

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Vector, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple:
        def rate(t: Array, y: Vector) -> Vector:
            return terms.vf(t, y, args)

        h = t1 - t0
        slope, in_time = jax.jvp(lambda t: rate(t, y0), (t0,), (h,))
        factors = lu_factor(2 / h * jnp.eye(len(y0)) - jax.jacfwd(rate, 1)(t0, y0))
        k1 = lu_solve(factors, slope + 0.5 * in_time)
        k2 = lu_solve(factors, slope + 4 * k1 / h + 1.5 * in_time)
        k3 = lu_solve(factors, rate(t1, y0 + 2 * k1) + (k1 - k2) / h)
        rough = y0 + 2 * k1 + k3
        error = lu_solve(factors, rate(t1, rough) + (k1 - k2 - 8 / 3 * k3) / h)
        y = rough + error
        return y, error, {"y0": y0, "y1": y}, None, diffrax.RESULTS.successful


class Switching(_Stepper):
    """`Tsit5`, with `Rodas3` for each step that only the latter can take stably."""

    def order(self, terms: Any) -> int:
        return 5

    def init(self, terms: Any, t0: Any, t1: Any, y0: Vector, args: Any) -> tuple[Vector, Array]:
        return terms.vf(t0, y0, args), jnp.int32(0)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Vector, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple:
        slope, taken = solver_state
        y, *explicit, is_stable = _tsit5(terms, t0, t1, y0, args, slope)

        def implicit(carry: tuple) -> tuple:
            y, error, *_ = Rodas3().step(terms, t0, t1, carry[0], args, None, made_jump)  # type: ignore[assignment]
            return y, error, terms.vf(t1, y, args), jnp.bool(False)

        # Under `vmap` a `cond` runs both branches. This runs only if some member is stiff.
        is_stiff = ~is_stable & (taken >= _FEW_STEPS)
        # The start goes in the carry, or XLA would move the whole step out of the loop.
        carry = jnp.where(is_stiff, y0, y), *explicit, is_stiff
        y, error, slope, _ = jax.lax.while_loop(lambda x: x[-1], implicit, carry)
        return y, error, {"y0": y0, "y1": y}, (slope, taken + 1), diffrax.RESULTS.successful
