"""Particle filters and SMC for Bayesian state-space models, in JAX."""

from ssm_jax import dist, filters
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.modules import Exact, Observation, Process, Scalar
from ssm_jax.core.parameters import param
from ssm_jax.core.row import Row
from ssm_jax.errors import DataError, DataWarning, ModelError, ReliabilityWarning
from ssm_jax.filters.particle import particle_filter
