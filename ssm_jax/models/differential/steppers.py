"""The two default ODE methods, as Diffrax solvers for a state that is one vector."""

from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float

Vector = Float[Array, " size"]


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
        tableau, h, slopes = diffrax.Tsit5.tableau, t1 - t0, [solver_state]

        def blend(weights: Any) -> Vector:
            return h * sum(float(w) * slope for w, slope in zip(weights, slopes, strict=True))

        # The last stage is at the solution, and its slope is the next step's first.
        for weights, part in zip(tableau.a_lower, tableau.c, strict=True):
            y = y0 + blend(weights)
            slopes.append(terms.vf(t0 + float(part) * h, y, args))
        ends = {"y0": y0, "y1": y}
        return y, blend(tableau.b_error), ends, slopes[-1], diffrax.RESULTS.successful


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
