"""The methods that `ssm.fit` and the command line know by name: one line each."""

# ruff: noqa: F401, I001
from ssm_jax.samplers.method import Method

# In the order in which messages offer them.
from ssm_jax.samplers.importance.importance import Importance
from ssm_jax.samplers.gradient.hmc import HMC
from ssm_jax.samplers.particle.pmmh import PMMH
from ssm_jax.samplers.particle.correlated import CorrelatedPMMH
from ssm_jax.samplers.particle.pgas import PGAS
from ssm_jax.samplers.sequential.smc import SMC
from ssm_jax.samplers.sequential.smc2 import SMC2

METHODS: dict[str, type[Method]] = {
    kind.name: kind
    for kind in list(globals().values())
    if isinstance(kind, type) and issubclass(kind, Method) and kind is not Method
}
