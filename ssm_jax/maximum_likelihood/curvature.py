"""The shape of the likelihood about a point: its scales, edges, flat directions and covariance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ssm_jax.maximum_likelihood.coordinates import Coordinates, Mask, Vector
from ssm_jax.maximum_likelihood.estimator import MANY, keys
from ssm_jax.maximum_likelihood.surface import FEW_RUNS, RUNS, Level, Surface

Matrix = Float[np.ndarray, "rows columns"]
_MOST_PROBES, _LONGEST_BOUNDED_STEP, _TO_THE_EDGE = 10, 2.0, 10.0
_ROUNDS, _MOST_GROWTH = 4, 3.0
# The most coordinates for which a noisy surface is mapped: the runs needed grow as the square.
MOST_MAPPED = 20


class Shape(NamedTuple):
    """A normal approximation, which leaves out the directions that have no curvature.

    Attributes:
        root: `root @ root.T` is the covariance.
        flat: A column for each direction left out, exactly 0 in coordinates that take no part.
        rise: How much higher the log-likelihood seems to go nearby.
    """

    root: Matrix
    flat: Matrix
    rise: float = 0.0

    @classmethod
    def of(
        cls, axes: Matrix, is_flat: Mask, scales: Vector, tolerance: float, rise: float = 0.0
    ) -> "Shape":
        """From columns one sd long. In a flat one, parts under the share `tolerance` are noise."""
        loadings = np.abs(axes[:, is_flat]) / scales[:, None]
        takes_part = loadings > tolerance * loadings.max(axis=0)
        return cls(axes[:, ~is_flat], np.where(takes_part, axes[:, is_flat], 0.0), rise)


def generator(key: PRNGKeyArray) -> np.random.Generator:
    """Random numbers for work on the host."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def probe_scales(
    surface: Surface, coordinates: Coordinates, at: Vector, level: Level, key: PRNGKeyArray
) -> Vector:
    """Roughly, each coordinate's standard error if the others were known.

    Steps to either side are resized until they bend the log-likelihood by clearly more than noise.
    """
    steps = 0.1 * np.minimum(coordinates.spread, 1.0)
    if len(at) > MANY:
        return 0.2 * steps
    goal, usual = max(6 * level.run_sd, 2.0) if np.isfinite(level.run_sd) else 100.0, level.value
    key_usual, *probes = keys(key, 1 + _MOST_PROBES)
    if level.run_sd:
        # The level lies near the best of its runs, so against it single runs would all look bent.
        runs = surface.heights(np.tile(at, (FEW_RUNS, 1)), key_usual)
        usual = runs[np.isfinite(runs)].mean() if np.isfinite(runs).any() else usual
    longest = np.where(coordinates.bounded, _LONGEST_BOUNDED_STEP, 3 * coordinates.spread)
    open_ = np.ones(len(at), bool)
    for each in probes:
        moves = np.diag(steps)[open_]
        sides = surface.heights(np.concatenate([at + moves, at - moves]), each).reshape(2, -1)
        with np.errstate(invalid="ignore", divide="ignore"):
            bend = np.nan_to_num(np.abs(usual - sides.mean(axis=0)), nan=np.inf)
            factor = np.clip(np.sqrt(goal / bend), 0.1, 5.0)
        old = steps.copy()
        steps[open_] = np.minimum(steps[open_] * factor, longest[open_])
        if not (open_ := np.abs(np.log(steps / old)) > np.log(1.6)).any():
            break
    return steps / np.sqrt(2 * goal)


def scales_at(surface: Surface, coordinates: Coordinates, at: Vector, key: PRNGKeyArray) -> Vector:
    """`probe_scales`, at a point whose level is not known yet."""
    key_level, key_probes = keys(key, 2)
    level = surface.level(at, FEW_RUNS, key_level)
    return probe_scales(surface, coordinates, at, level, key_probes)


def edges(
    surface: Surface, coordinates: Coordinates, at: Vector, level: Level, key: PRNGKeyArray
) -> np.ndarray:
    """-1 or 1 for a coordinate whose likelihood is as high at that end of its range; else 0."""
    found, tried = np.zeros(len(at), int), np.flatnonzero(coordinates.bounded)
    if not 0 < len(tried) <= 4 * MANY:
        return found
    high = []
    for side, each in zip((-1, 1), keys(key, 2), strict=True):
        points = np.tile(at, (len(tried), 1))
        furthest = np.maximum(side * at, side * coordinates.centre + _TO_THE_EDGE)
        points[np.arange(len(tried)), tried] = side * furthest[tried]
        close = surface.heights(points, each) > level.value - 0.02 - min(4 * level.run_sd, 5.0)
        for number in np.flatnonzero(close):
            there = surface.level(points[number], RUNS, jax.random.fold_in(each, 2**30))
            allowance = 0.02 + min(2.5 * np.hypot(level.se, there.se), 0.5)
            close[number] = there.value > level.value - allowance
        high.append(close)
    found[tried] = high[1].astype(int) - high[0]
    return found


def exact_shape(surface: Surface, at: Vector, scales: Vector, inside: Mask) -> Shape:
    """From the observed information of the coordinates `inside`."""
    tolerance = 1e-5 if jnp.result_type(float) == jnp.float64 else 5e-4
    basis = np.diag(scales)[:, inside]
    slope, information = surface.information(at, basis)
    values, vectors = np.linalg.eigh((information + information.T) / 2)
    is_flat = values < tolerance
    whitened = vectors / np.sqrt(np.where(is_flat, 1.0, values))
    rise = 0.5 * np.sum((slope @ whitened) ** 2)
    return Shape.of(basis @ whitened, is_flat, scales, 0.02, rise)


def noisy_shape(
    surface: Surface, at: Vector, scales: Vector, inside: Mask, level: Level, key: PRNGKeyArray
) -> Shape:
    """From a quadratic fitted to runs of the filter, which needs no derivative.

    Points lie in opposite pairs on an ellipsoid, so that skewness cancels. The ellipsoid is
    reshaped between rounds until the log-likelihood falls alike in all directions, by just enough
    to stand out from the noise.
    """
    size, rng = int(inside.sum()), generator(key)
    drop = float(np.clip(10 * level.run_sd, 0.25, 6.0))
    basis = np.diag(scales)[:, inside] * np.sqrt(2 * drop)
    upper = np.triu_indices(size)
    for number, each in enumerate(keys(key, _ROUNDS)):
        pairs = (8 + len(upper[0]) * 2) * (2 if number == _ROUNDS - 1 else 1)
        z = rng.normal(size=(pairs, size))
        z /= np.linalg.norm(z, axis=1, keepdims=True)
        heights = surface.heights(at + np.concatenate([z, -z]) @ basis.T, each)
        # One run is low by half its variance. A cliff is cut short, so as not to swamp the fit.
        usual = level.value - min(level.run_sd, 3.0) ** 2 / 2
        ahead, behind = np.clip((usual - heights) / drop, -20, 20).reshape(2, -1)
        bend = np.zeros((size, size))
        bend[upper] = np.linalg.lstsq(z[:, upper[0]] * z[:, upper[1]], (ahead + behind) / 2)[0]
        values, vectors = np.linalg.eigh((bend + bend.T) / 2)
        whitened = vectors / np.sqrt(np.maximum(values, _MOST_GROWTH**-2))
        basis = basis @ whitened
    is_flat = values < _MOST_GROWTH**-2
    slope = np.linalg.lstsq(z, (behind - ahead) / 2)[0] @ whitened
    rise = drop * np.sum(slope[~is_flat] ** 2) / 4
    return Shape.of(basis / np.sqrt(2 * drop), is_flat, scales, 0.25, rise)
