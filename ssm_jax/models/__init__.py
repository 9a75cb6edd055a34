"""Ready-made processes and observations.

`z` is abundance, in the units of the counts, and `y` an observed value. A parameter's keyword takes
a number, an `ssm.param`, or `None` for its default prior. An observation's `of=` says what it
observes instead of abundance: a key of a dict state, an index, or a function of the state.
"""

from ssm_jax.models.compartments import SEIR, SIR, Compartments, Flow
from ssm_jax.models.differential.continuous import ODE, SDE
from ssm_jax.models.observations import LogNormal, NegativeBinomial, Normal, Poisson, StudentT
from ssm_jax.models.populations.growth import (
    BevertonHolt,
    Exponential,
    Gompertz,
    Ricker,
    ThetaLogistic,
)
from ssm_jax.models.populations.long_run import (
    elasticities,
    growth_rate,
    sensitivities,
    stable_structure,
)
from ssm_jax.models.populations.production import StockIndex, SurplusProduction
from ssm_jax.models.populations.stages import Deer, MatrixProcess
from ssm_jax.models.renewal import Renewal
from ssm_jax.models.surveys import Binomial, Calibrated, DirichletMultinomial, Multinomial
from ssm_jax.models.time_series.automatic_model import automatic
from ssm_jax.models.time_series.factor_model import dynamic_factors
from ssm_jax.models.time_series.structural import Structural
from ssm_jax.models.time_series.trend import Trend

__all__ = [
    "ODE",
    "SDE",
    "SEIR",
    "SIR",
    "BevertonHolt",
    "Binomial",
    "Calibrated",
    "Compartments",
    "Deer",
    "DirichletMultinomial",
    "Exponential",
    "Flow",
    "Gompertz",
    "LogNormal",
    "MatrixProcess",
    "Multinomial",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Renewal",
    "Ricker",
    "StockIndex",
    "Structural",
    "StudentT",
    "SurplusProduction",
    "ThetaLogistic",
    "Trend",
    "automatic",
    "dynamic_factors",
    "elasticities",
    "growth_rate",
    "sensitivities",
    "stable_structure",
]
