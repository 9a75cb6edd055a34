"""Measures the log-likelihood's curvature about a point, for step sizes and standard errors.

It also finds the parameters that lie on a boundary, and the directions that are flat.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ssm_jax.maximum_likelihood.coordinates import Coordinates, Mask, Vector
from ssm_jax.maximum_likelihood.estimator import MANY, keys
from ssm_jax.maximum_likelihood.surface import FEW_RUNS, RUNS, LogLikelihood, Surface
from ssm_jax.numerics import random

Matrix = Float[np.ndarray, "rows columns"]
_MOST_PROBES, _LONGEST_BOUNDED_STEP, _TO_THE_BOUNDARY = 10, 2.0, 10.0
_ROUNDS, _MOST_GROWTH = 4, 3.0
# The most coordinates for which a noisy surface is mapped: the runs needed grow as the square.
MOST_FITTED = 20


class NormalApproximation(NamedTuple):
    """A normal approximation, which leaves out the directions that have no curvature.

    Attributes:
        root: `root @ root.T` is the covariance.
        flat: A column for each direction left out, exactly 0 in coordinates that take no part.
        rise: How much higher the log-likelihood seems to go nearby.
    """

    root: Matrix
    flat: Matrix
    remaining_gain: float = 0.0

    @classmethod
    def of(
        cls,
        axes: Matrix,
        is_flat: Mask,
        scales: Vector,
        tolerance: float,
        remaining_gain: float = 0.0,
    ) -> "NormalApproximation":
        """From columns one sd long. In a flat one, parts under the share `tolerance` are noise."""
        loadings = np.abs(axes[:, is_flat]) / scales[:, None]
        takes_part = loadings > tolerance * loadings.max(axis=0)
        return cls(axes[:, ~is_flat], np.where(takes_part, axes[:, is_flat], 0.0), remaining_gain)


def generator(key: PRNGKeyArray) -> np.random.Generator:
    """Random numbers for work on the host."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def probe_scales(
    surface: Surface,
    coordinates: Coordinates,
    at: Vector,
    likelihood: LogLikelihood,
    key: PRNGKeyArray,
) -> Vector:
    """Roughly, each coordinate's standard error if the others were known.

    Steps to either side are resized until the log-likelihood falls by clearly more than noise.
    """
    steps = 0.1 * np.minimum(coordinates.spread, 1.0)
    if len(at) > MANY:
        return 0.2 * steps
    goal, usual = (
        max(6 * likelihood.run_sd, 2.0) if np.isfinite(likelihood.run_sd) else 100.0,
        likelihood.value,
    )
    key_usual, *probes = keys(key, 1 + _MOST_PROBES)
    if likelihood.run_sd:
        # A log mean lies near the best of its runs, so single runs would all seem to fall from it.
        runs = surface.log_likelihoods(np.tile(at, (FEW_RUNS, 1)), key_usual)
        usual = runs[np.isfinite(runs)].mean() if np.isfinite(runs).any() else usual
    longest = np.where(coordinates.bounded, _LONGEST_BOUNDED_STEP, 3 * coordinates.spread)
    open_ = np.ones(len(at), bool)
    for each in probes:
        moves = np.diag(steps)[open_]
        sides = surface.log_likelihoods(np.concatenate([at + moves, at - moves]), each).reshape(
            2, -1
        )
        with np.errstate(invalid="ignore", divide="ignore"):
            fall = np.nan_to_num(np.abs(usual - sides.mean(axis=0)), nan=np.inf)
            factor = np.clip(np.sqrt(goal / fall), 0.1, 5.0)
        old = steps.copy()
        steps[open_] = np.minimum(steps[open_] * factor, longest[open_])
        if not (open_ := np.abs(np.log(steps / old)) > np.log(1.6)).any():
            break
    return steps / np.sqrt(2 * goal)


def scales_at(surface: Surface, coordinates: Coordinates, at: Vector, key: PRNGKeyArray) -> Vector:
    """`probe_scales`, at a point whose likelihood is not known yet."""
    key_loglik, key_probes = keys(key, 2)
    likelihood = surface.log_mean_likelihood(at, FEW_RUNS, key_loglik)
    return probe_scales(surface, coordinates, at, likelihood, key_probes)


def boundaries(
    surface: Surface,
    coordinates: Coordinates,
    at: Vector,
    likelihood: LogLikelihood,
    key: PRNGKeyArray,
) -> np.ndarray:
    """-1 or 1 for a coordinate whose likelihood is as high at that end of its range; else 0."""
    found, tried = np.zeros(len(at), int), np.flatnonzero(coordinates.bounded)
    if not 0 < len(tried) <= 4 * MANY:
        return found
    high = []
    for side, each in zip((-1, 1), keys(key, 2), strict=True):
        points = np.tile(at, (len(tried), 1))
        furthest = np.maximum(side * at, side * coordinates.centre + _TO_THE_BOUNDARY)
        points[np.arange(len(tried)), tried] = side * furthest[tried]
        close = surface.log_likelihoods(points, each) > likelihood.value - 0.02 - min(
            4 * likelihood.run_sd, 5.0
        )
        for number in np.flatnonzero(close):
            there = surface.log_mean_likelihood(points[number], RUNS, random.keys_at(each, 2**30))
            allowance = 0.02 + min(2.5 * np.hypot(likelihood.se, there.se), 0.5)
            close[number] = there.value > likelihood.value - allowance
        high.append(close)
    found[tried] = high[1].astype(int) - high[0]
    return found


def from_information(
    surface: Surface, at: Vector, scales: Vector, inside: Mask
) -> NormalApproximation:
    """From the observed information of the coordinates `inside`."""
    tolerance = 1e-5 if jnp.result_type(float) == jnp.float64 else 5e-4
    basis = np.diag(scales)[:, inside]
    gradient, information = surface.information(at, basis)
    values, vectors = np.linalg.eigh((information + information.T) / 2)
    is_flat = values < tolerance
    whitened = vectors / np.sqrt(np.where(is_flat, 1.0, values))
    remaining_gain = 0.5 * np.sum((gradient @ whitened) ** 2)
    return NormalApproximation.of(basis @ whitened, is_flat, scales, 0.02, remaining_gain)


def from_quadratic_fit(
    surface: Surface,
    at: Vector,
    scales: Vector,
    inside: Mask,
    likelihood: LogLikelihood,
    key: PRNGKeyArray,
) -> NormalApproximation:
    """From a quadratic fitted to runs of the filter, which needs no derivative.

    Points lie in opposite pairs on an ellipsoid, so that skewness cancels. The ellipsoid is
    reshaped between rounds until the log-likelihood falls alike in all directions, by just enough
    to stand out from the noise.
    """
    size, rng = int(inside.sum()), generator(key)
    drop = float(np.clip(10 * likelihood.run_sd, 0.25, 6.0))
    basis = np.diag(scales)[:, inside] * np.sqrt(2 * drop)
    upper = np.triu_indices(size)
    for number, each in enumerate(keys(key, _ROUNDS)):
        pairs = (8 + len(upper[0]) * 2) * (2 if number == _ROUNDS - 1 else 1)
        z = rng.normal(size=(pairs, size))
        z /= np.linalg.norm(z, axis=1, keepdims=True)
        logliks = surface.log_likelihoods(at + np.concatenate([z, -z]) @ basis.T, each)
        # One run is low by half its variance. Huge falls are clipped, so as not to swamp the fit.
        usual = likelihood.value - min(likelihood.run_sd, 3.0) ** 2 / 2
        ahead, behind = np.clip((usual - logliks) / drop, -20, 20).reshape(2, -1)
        fall = np.zeros((size, size))
        fall[upper] = np.linalg.lstsq(z[:, upper[0]] * z[:, upper[1]], (ahead + behind) / 2)[0]
        values, vectors = np.linalg.eigh((fall + fall.T) / 2)
        whitened = vectors / np.sqrt(np.maximum(values, _MOST_GROWTH**-2))
        basis = basis @ whitened
    is_flat = values < _MOST_GROWTH**-2
    gradient = np.linalg.lstsq(z, (behind - ahead) / 2)[0] @ whitened
    remaining_gain = drop * np.sum(gradient[~is_flat] ** 2) / 4
    return NormalApproximation.of(basis / np.sqrt(2 * drop), is_flat, scales, 0.25, remaining_gain)
