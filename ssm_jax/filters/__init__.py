"""Filters, and the pieces to build your own from."""

from ssm_jax.filters.bootstrap import Bootstrap
from ssm_jax.filters.feynman_kac import FeynmanKac, FilterInfo, FilterState, ParticleFilter
from ssm_jax.filters.gaussian import kalman_log_likelihood, simulation_smoother
from ssm_jax.filters.kalman import KalmanResult
from ssm_jax.filters.linearise import is_linear_gaussian
from ssm_jax.filters.particle import FilterResult
from ssm_jax.filters.resampling import multinomial, residual, stratified, systematic

__all__ = [
    "Bootstrap",
    "FeynmanKac",
    "FilterInfo",
    "FilterResult",
    "FilterState",
    "KalmanResult",
    "ParticleFilter",
    "is_linear_gaussian",
    "kalman_log_likelihood",
    "multinomial",
    "residual",
    "simulation_smoother",
    "stratified",
    "systematic",
]
