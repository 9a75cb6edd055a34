"""Lorenz-96 and Lorenz-63 as twin experiments: a true path, its observations, and the model.

Both step by RK4 with no process noise, and every variable is observed with normal error.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


def _ring(x, xp):
    return (xp.roll(x, -1, -1) - xp.roll(x, 2, -1)) * xp.roll(x, 1, -1) - x + 8


def _butterfly(state, xp):
    x, y, z = state
    return xp.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])


def _rk4(slope, h, x, xp):
    a = slope(x, xp)
    b = slope(x + h / 2 * a, xp)
    c = slope(x + h / 2 * b, xp)
    return x + h / 6 * (a + 2 * b + 2 * c + slope(x + h * c, xp))


class System(NamedTuple):
    """`steps` of length `h` lie between observations, whose errors have the sd `sd`."""

    slope: Callable
    size: int
    h: float
    steps: int
    sd: float
    start_sd: float

    def start(self) -> np.ndarray:
        """A point on the attractor. The first state is normal about it, with the sd `start_sd`."""
        x = np.random.default_rng(0).normal(3, 1, self.size)
        for _ in range(round(10 / self.h)):
            x = _rk4(self.slope, self.h, x, np)
        return x

    def simulated(self, rows: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """The true states and their observations, each `(rows, size)`."""
        rng = np.random.default_rng(seed)
        path = [rng.normal(self.start(), self.start_sd)]
        for _ in range((rows - 1) * self.steps):
            path.append(_rk4(self.slope, self.h, path[-1], np))
        truth = np.array(path[:: self.steps])
        return truth, rng.normal(truth, self.sd)

    def model(self):
        import jax
        import jax.numpy as jnp

        import ssm_jax as ssm

        slope, _, h, steps, sd, start_sd = self

        class Lorenz(ssm.Process):
            start: ssm.Scalar

            def initial(self, u):
                return ssm.dist.Normal(self.start, start_sd)

            def step(self, x, u):
                return jax.lax.fori_loop(0, steps, lambda _, x: _rk4(slope, h, x, jnp), x)

        class Gauge(ssm.Observation):
            def observe(self, x, u):
                return ssm.dist.Normal(x, sd)

        return ssm.Model(Lorenz(self.start()), {"y": Gauge()})


LORENZ_96 = System(_ring, 40, 0.05, 1, 1.0, 0.001**0.5)
LORENZ_63 = System(_butterfly, 3, 0.01, 25, 2**0.5, 2**0.5)


def ring_taper(size: int, half_width: float):
    """A sparse Gaspari-Cohn taper for variables on a ring, each observed where it lies."""
    from scipy import sparse

    from ssm_jax.filters import gaspari_cohn

    gaps = np.arange(-int(2 * half_width), int(2 * half_width) + 1)
    rows = np.repeat(np.arange(size), len(gaps))
    weights = np.tile(gaspari_cohn(gaps, half_width), size)
    return sparse.csr_array((weights, (rows, (rows + np.tile(gaps, size)) % size)))


def error(means, truth: np.ndarray, burn_in: int) -> float:
    """The root mean square error over the variables, averaged over the rows after `burn_in`."""
    return float(np.sqrt(np.mean((np.asarray(means) - truth) ** 2, axis=1))[burn_in:].mean())


class Published(NamedTuple):
    """A filter's tuning, and its error as DAPPER's `sakov2008` and `sakov2012` print it."""

    system: System
    members: int
    inflation: float
    half_width: float | None
    error: float


ENSEMBLES = {
    "Lorenz-96, 40 members": Published(LORENZ_96, 40, 1.06, None, 0.22),
    "Lorenz-96, 24 members": Published(LORENZ_96, 24, 1.013, None, 0.18),
    "Lorenz-96, 7 members, localised": Published(LORENZ_96, 7, 1.04, 7.28, 0.22),
    "Lorenz-63, 10 members": Published(LORENZ_63, 10, 1.02, None, 0.60),
}
# For Lorenz-63: the particles, the share at which they are resampled, and the printed error.
PARTICLES, ESS_THRESHOLD, PARTICLES_ERROR = 800, 0.2, 0.28
