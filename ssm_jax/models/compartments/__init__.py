"""Compartment models: declare the flows once, for a stochastic process or its ODE."""

from ssm_jax.models.compartments.epidemics import SEIR, SIR
from ssm_jax.models.compartments.flows import Flow
from ssm_jax.models.compartments.process import Compartments

__all__ = ["SEIR", "SIR", "Compartments", "Flow"]
