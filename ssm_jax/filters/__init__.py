"""Filters, and the pieces to build your own from."""

from ssm_jax.filters.bootstrap import Bootstrap
from ssm_jax.filters.feynman_kac import FeynmanKac, FilterInfo, FilterState, ParticleFilter
from ssm_jax.filters.particle import FilterResult
from ssm_jax.filters.resampling import multinomial, residual, stratified, systematic

__all__ = [
    "Bootstrap",
    "FeynmanKac",
    "FilterInfo",
    "FilterResult",
    "FilterState",
    "ParticleFilter",
    "multinomial",
    "residual",
    "stratified",
    "systematic",
]
