"""Mixtures of Student-t laws, and their fit to weighted points. NumPy, in double precision."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

Points = Float[np.ndarray, "points size"]


class Mixture(NamedTuple):
    """`roots[k] @ roots[k].T` is a component's scale matrix, and the root is lower triangular."""

    shares: Float[np.ndarray, " components"]
    means: Float[np.ndarray, "components size"]
    roots: Float[np.ndarray, "components size size"]
    degrees: Float[np.ndarray, " components"]

    @classmethod
    def of(
        cls, shares: np.ndarray, means: Points, covariances: np.ndarray, degrees: float
    ) -> "Mixture":
        return cls(shares, means, root_of(covariances, means), np.full(len(shares), degrees))

    @property
    def covariances(self) -> Float[np.ndarray, "components size size"]:
        return self.roots @ self.roots.swapaxes(1, 2)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance of the whole, were its components normal."""
        shares = self.shares / self.shares.sum()
        mean = shares @ self.means
        between = ((self.means - mean).T * shares) @ (self.means - mean)
        return mean, np.tensordot(shares, self.covariances, 1) + between

    def draw(self, rng: np.random.Generator, count: int) -> Points:
        """Independent draws."""
        chosen = rng.choice(len(self.shares), count, p=self.shares / self.shares.sum())
        degrees = self.degrees[chosen]
        z = rng.standard_normal((count, self.means.shape[1]))
        z *= np.sqrt(degrees / rng.chisquare(degrees))[:, None]
        return self.means[chosen] + np.einsum("nij,nj->ni", self.roots[chosen], z)

    def distances(self, points: Points) -> Float[np.ndarray, "components points"]:
        """Squared Mahalanobis distances."""
        white = np.linalg.inv(self.roots) @ (points.T - self.means[:, :, None])
        return np.einsum("kin,kin->kn", white, white)

    def log_volumes(self) -> Float[np.ndarray, "components 1"]:
        return np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1, keepdims=True)

    def log_terms(self, points: Points) -> Float[np.ndarray, "components points"]:
        """Each component's log-density, with its share."""
        size, degrees = points.shape[1], self.degrees[:, None]
        constant = special.gammaln((degrees + size) / 2) - special.gammaln(degrees / 2)
        constant += np.log(self.shares[:, None]) - size / 2 * np.log(degrees * math.pi)
        constant -= self.log_volumes()
        return constant - (degrees + size) / 2 * np.log(1 + self.distances(points) / degrees)


def log_total(terms: Float[np.ndarray, "components points"]) -> Float[np.ndarray, " points"]:
    """`logsumexp` over the first axis, without SciPy's overhead."""
    peak = np.maximum(terms.max(axis=0), -1e300)
    return peak + np.log(np.exp(terms - peak).sum(axis=0))


def joined(*mixtures: Mixture) -> Mixture:
    """All their components."""
    return Mixture(*map(np.concatenate, zip(*mixtures, strict=True)))


def root_of(covariances: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Cholesky factors, of matrices that may be singular and whose scales may differ widely."""
    variances = np.diagonal(covariances, axis1=-2, axis2=-1)
    sd = np.sqrt(np.maximum(variances, (1e-12 * means) ** 2 + 1e-200))
    correlations = covariances / sd[..., None] / sd[..., None, :]
    unit = np.eye(sd.shape[-1])
    return sd[..., None] * np.linalg.cholesky(correlations * (1 - unit) + (1 + 1e-10) * unit)


def refit(
    old: Mixture, points: Points, weights: Float[np.ndarray, " points"], iterations: int
) -> Mixture:
    """Weighted EM from an earlier fit (Cappe, Douc, Guillin, Marin & Robert 2008).

    Components are fitted as normals, so that each stretches to its outlying points, and keep
    their heavier tails for drawing. Each leans on its earlier self as far as its points are few.
    """
    size, earlier, fitted = points.shape[1], old.covariances, old
    for _ in range(iterations):
        terms = np.log(fitted.shares[:, None]) - fitted.log_volumes() - fitted.distances(points) / 2
        own = np.exp(terms - terms.max(axis=0))
        own *= weights / own.sum(axis=0)
        shares = own.sum(axis=1) + 1e-100
        own /= shares[:, None]
        seen = np.minimum(1 / (np.sum(own**2, axis=1) + 1e-100), shares / np.mean(weights) + 1)
        trust = (own.sum(axis=1) * seen / (seen + size + 2))[:, None]
        means = fitted.means + own @ points - own.sum(axis=1)[:, None] * fitted.means
        centred = points.T - means[:, :, None]
        spread = (centred * own[:, None]) @ centred.swapaxes(1, 2)
        covariances = trust[:, None] * spread + (1 - trust[:, None]) * earlier
        fitted = Mixture(shares, means, root_of(covariances, means), old.degrees)
    return fitted
