"""Ready-made processes and observations."""

from ssm_jax.models.growth import BevertonHolt, Exponential, Gompertz, Ricker, ThetaLogistic
from ssm_jax.models.observations import LogNormal, NegativeBinomial, Normal, Poisson, StudentT

__all__ = [
    "BevertonHolt",
    "Exponential",
    "Gompertz",
    "LogNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Ricker",
    "StudentT",
    "ThetaLogistic",
]
