"""The registry of the fitting methods that `ssm.fit` and the command line know by name."""

# ruff: noqa: F401, I001
from ssm_jax.fitting.methods.method import Method

# In the order in which messages offer them.
from ssm_jax.fitting.methods.importance import Importance
from ssm_jax.fitting.methods.hmc import HMC
from ssm_jax.fitting.methods.pmmh import PMMH
from ssm_jax.fitting.methods.correlated_pmmh import CorrelatedPMMH
from ssm_jax.fitting.methods.pgas import PGAS
from ssm_jax.fitting.methods.smc import SMC
from ssm_jax.fitting.methods.smc2 import SMC2

METHODS: dict[str, type[Method]] = {
    kind.name: kind
    for kind in list(globals().values())
    if isinstance(kind, type) and issubclass(kind, Method) and kind is not Method
}
