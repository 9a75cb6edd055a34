"""NumPyro's distributions, with a few replaced by faster or more accurate ones of the same name.

Scales are standard deviations, never precisions.
"""

from numpyro.distributions import *  # noqa: F403
from numpyro.distributions import __all__ as _numpyro_names

from ssm_jax.dist.counts import (  # type: ignore[assignment]
    Binomial,
    Gamma,
    NegativeBinomial2,
    Poisson,
)
from ssm_jax.dist.diffuse import Diffuse
from ssm_jax.dist.large_counts import (  # type: ignore[assignment]  # noqa: F401
    BetaBinomial,
    BinomialLogits,
    BinomialProbs,
    GammaPoisson,
    HurdleNegativeBinomial2,
    HurdlePoisson,
    NegativeBinomial,
    NegativeBinomialLogits,
    NegativeBinomialProbs,
    ZeroInflatedNegativeBinomial2,
    ZeroInflatedPoisson,
)
from ssm_jax.dist.multinomials import (  # type: ignore[assignment]
    DirichletMultinomial,
    EulerMultinomial,
    Multinomial,
)
from ssm_jax.dist.noise import NoiseForm

__all__ = [
    "Binomial",
    "Diffuse",
    "DirichletMultinomial",
    "EulerMultinomial",
    "Gamma",
    "Multinomial",
    "NegativeBinomial2",
    "NoiseForm",
    "Poisson",
]
__all__ += [name for name in _numpyro_names if name not in __all__]
