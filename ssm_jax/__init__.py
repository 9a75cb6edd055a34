"""Particle filters and SMC for Bayesian state-space models, in JAX.

What docs/api.md lists is public. Every other module and member is internal, and may change.
`__init__.pyi` lists the public names, and each is imported when it is first used.
"""

import lazy_loader

__version__ = "0.2.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
