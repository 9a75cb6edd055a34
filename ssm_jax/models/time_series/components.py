"""Pieces of `Structural`: the rotations of its cycle and harmonics, and its link function."""

import dataclasses
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ssm_jax.core.sites.per_site import GROUP

Link = Literal["identity", "log", "logit"]
_ADDED = ("level", "season", "cycle", "regression")


@dataclasses.dataclass(frozen=True)
class Signal:
    """The sum of a state's parts, through the inverse of a link."""

    link: Link

    def __call__(self, x: PyTree) -> Float[Array, ""]:
        total = sum(jnp.sum(x[name]) for name in _ADDED if name in x)
        return {"identity": jnp.asarray, "log": jnp.exp, "logit": jax.nn.sigmoid}[self.link](total)


def on_link_scale(link: Link, values: Any, xp: Any) -> Any:
    """Observed values, shaped by `per_site.grouped`, roughly on the link's scale. NaN stays NaN."""
    if link == "identity":
        return values
    if link == "logit":
        # Counts of successes say nothing without their trials.
        share = xp.clip(values, 0.02, 0.98)
        return xp.where(
            (values > 1).any(GROUP, keepdims=True), 0 * values, xp.log(share / (1 - share))
        )
    least = xp.where(values > 0, values, np.inf).min(GROUP, keepdims=True)
    return xp.log(xp.maximum(values, xp.where(xp.isfinite(least), least / 2, 1.0)))


def rotated(first: Array, second: Array, cos: Any, sin: Any) -> tuple[Array, Array]:
    """A pair of numbers, rotated."""
    return cos * first + sin * second, cos * second - sin * first


def harmonic_step(waves: Array, partners: Array, period: float) -> tuple[Array, Array]:
    """Rotate each harmonic by one row. `partners` are Harvey's auxiliary, starred, components.

    The harmonic of period 2 only changes sign, and has no partner.
    """
    angles = 2 * np.pi * np.arange(1, len(waves) + 1) / period
    padded = jnp.pad(partners, (0, len(waves) - len(partners)))
    waves, padded = rotated(waves, padded, np.cos(angles).round(15), np.sin(angles).round(15))
    return waves, padded[: len(partners)]
