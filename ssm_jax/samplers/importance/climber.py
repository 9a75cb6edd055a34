"""One run's way uphill, from the heights of its own draws. NumPy, in double precision.

A run draws from a normal law. Where the log posterior is nearly quadratic over the draws, it takes
a Newton step on that fit, which also sets its scales. Elsewhere it weighs the draws by a power of
their importance weights that leaves enough of them, and moves to their moments.
"""

import dataclasses
import math

import numpy as np
from jaxtyping import Float

from ssm_jax.filters.gaussian.path import Reference
from ssm_jax.samplers.importance import weights as weighting
from ssm_jax.samplers.importance.mixture import Points, root_of

Vector = Float[np.ndarray, " size"]
Matrix = Float[np.ndarray, "size size"]
Heights = Float[np.ndarray, " points"]
# The lowest draws are left out of a quadratic fit, since a cliff would rule it.
_FITTED_SHARE, _MOST_MISFIT = 0.75, 0.3
_MOST_GROWTH, _MOST_SHRINKING = 3.0, 20.0


def draws_needed(size: int) -> int:
    """For one round of one run."""
    return (size + 1) * (size + 2) + 8


@dataclasses.dataclass
class Run:
    """A normal law and its reference path. `level` is the height of its better draws."""

    mean: Vector
    covariance: Matrix
    reference: Reference | None
    level: float = -math.inf
    has_arrived: bool = False
    _stalls: int = 0
    # Where the weights led, in case a Newton step turns out to have gone too far.
    _safer: tuple[Vector, Matrix] | None = None

    def reaches(self, point: Vector) -> bool:
        """Whether a point lies well inside this law."""
        white = np.linalg.solve(root_of(self.covariance, self.mean), point - self.mean)
        return bool(white @ white < len(point) + 3)

    def retreat(self) -> None:
        """After a round that went badly."""
        self.mean, self.covariance = self._safer or (self.mean, self.covariance / 16)
        self._safer = None

    def move(self, z: Points, root: Matrix, heights: Heights, reference: Reference | None) -> None:
        """Learn from the heights at `mean + root @ z`, some of which are finite."""
        size, finite = z.shape[1], np.sort(heights[np.isfinite(heights)])
        level = float(finite[-1 - len(finite) // 10])
        if self._safer is not None and level < self.level - size - 2:
            return self.retreat()

        def placed(shift: Vector, spread: Matrix) -> tuple[Vector, Matrix]:
            return self.mean + root @ shift, root @ spread @ root.T

        shift, spread, power = _by_weights(z, heights)
        self._safer, is_near = None, power == 1
        if (newton := _by_newton(z, heights)) is not None:
            self._safer, (shift, spread), is_near = placed(shift, spread), newton, True
        variances = np.linalg.eigvalsh(spread)
        is_steady = shift @ shift < 1 + size / 4 and ((variances > 0.25) & (variances < 3.5)).all()
        self._stalls = self._stalls + 1 if level < self.level + 0.3 and power > 0.1 else 0
        self.has_arrived = bool(is_near and is_steady) or self._stalls >= 3
        self.mean, self.covariance = placed(shift, spread)
        self.level, self.reference = level, reference


def _by_weights(z: Points, heights: Heights) -> tuple[Vector, Matrix, float]:
    """The tempered mean and covariance, and the power of the weights."""
    size, log_weights = z.shape[1], heights + np.sum(z**2, axis=1) / 2
    weights, power = weighting.tempered(log_weights, min(len(z) / 5, 8 + 3 * size))
    seen, mean = 1 / np.sum(weights**2), weights @ z
    # The step itself counts as spread, or a run on a slope would shrink before it got far.
    spread = ((z - mean).T * weights) @ (z - mean) + np.outer(mean, mean) * (1 - power)
    trust = seen / (seen + size / 2 + 1)
    return mean, trust * spread + (1 - trust) * np.eye(size), power


def _by_newton(z: Points, heights: Heights) -> tuple[Vector, Matrix] | None:
    """The top of a quadratic fit within a trust region, and its covariance, unless it is poor."""
    size, kept = z.shape[1], np.argsort(-heights)[: int(_FITTED_SHARE * len(z))]
    z, heights, upper = z[kept], heights[kept] - heights.max(), np.triu_indices(size)
    if not heights[-1] > -1e100:
        return None
    design = np.column_stack([np.ones(len(z)), z, z[:, upper[0]] * z[:, upper[1]]])
    fitted = np.linalg.solve(design.T @ design, design.T @ heights)
    misfit = np.linalg.norm(heights - design @ fitted) / math.sqrt(len(z) - len(fitted))
    if misfit > _MOST_MISFIT * heights.std():
        return None
    half = np.zeros((size, size))
    half[upper] = fitted[1 + size :]
    curvatures, axes = np.linalg.eigh(-half - half.T)
    # A curvature that the misfit could hide is not known to be small.
    curvatures = np.clip(np.abs(curvatures), max(misfit / 2, _MOST_GROWTH**-2), None)
    curvatures = np.maximum(curvatures, curvatures.max() / 1e8)
    slopes, radius = axes.T @ fitted[1 : 1 + size], 2 + math.sqrt(size)
    dampings = np.r_[0, np.geomspace(1e-3, 1, 16) * np.linalg.norm(slopes) / radius]
    steps = slopes / (curvatures + dampings[:, None])
    step = steps[np.argmax(np.linalg.norm(steps, axis=1) <= 1.001 * radius)]
    # A long step is uncertain in proportion, so the next draws must be spread along it.
    variances = 1 / np.minimum(curvatures, _MOST_SHRINKING**2)
    return axes @ step, (axes * variances) @ axes.T + 0.05 * np.outer(axes @ step, axes @ step)
