"""The filters' results, and pure pieces to build your own filter from.

The pieces serve one site, with fixed parameters: `rows_of` gives their `model` and `rows`. A
resampler takes a JAX key and weights `(particles,)`, which need not be normalised, and returns
`num_samples` sorted indices. Each particle is chosen in proportion to its weight, on average.
"""

from ssm_jax.filters.forward_filter import ForwardResult
from ssm_jax.filters.gaussian.kalman_likelihood import kalman_log_likelihood
from ssm_jax.filters.gaussian.kalman_pass import simulation_smoother
from ssm_jax.filters.gaussian.laplace_likelihood import laplace_log_likelihood
from ssm_jax.filters.kalman_filter import KalmanResult, is_linear_gaussian
from ssm_jax.filters.particle.bootstrap import Bootstrap
from ssm_jax.filters.particle.feynman_kac import FeynmanKac, FilterInfo, FilterState, ParticleFilter
from ssm_jax.filters.particle.fixed_lag import FixedLagResult, fixed_lag
from ssm_jax.filters.particle.guided import Guided
from ssm_jax.filters.particle.paris import Paris, ParisState
from ssm_jax.filters.particle.quasi_monte_carlo import sqmc
from ssm_jax.filters.particle.resampling import multinomial, residual, stratified, systematic
from ssm_jax.filters.particle.twisted import Twisted
from ssm_jax.filters.particle.variational import variational_bound
from ssm_jax.filters.particle_filter import FilterResult, rows_of
from ssm_jax.filters.smoothing import SmoothResult
from ssm_jax.filters.tapers import gaspari_cohn

__all__ = [
    "Bootstrap",
    "FeynmanKac",
    "FilterInfo",
    "FilterResult",
    "FilterState",
    "FixedLagResult",
    "ForwardResult",
    "Guided",
    "KalmanResult",
    "Paris",
    "ParisState",
    "ParticleFilter",
    "SmoothResult",
    "Twisted",
    "fixed_lag",
    "gaspari_cohn",
    "is_linear_gaussian",
    "kalman_log_likelihood",
    "laplace_log_likelihood",
    "multinomial",
    "residual",
    "rows_of",
    "simulation_smoother",
    "sqmc",
    "stratified",
    "systematic",
    "variational_bound",
]
