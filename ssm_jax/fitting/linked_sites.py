"""The steps that `ssm.fit` adds for sites that interact or share a random effect.

`core.sites.unlinking` rewrites such a model as an ordinary one. This adjusts the default method for
it, and converts the draws back.
"""

import dataclasses

from ssm_jax.core.problem import Problem
from ssm_jax.core.sites.unlinking import is_joined, sites_first
from ssm_jax.fitting.methods.method import Method
from ssm_jax.fitting.methods.pgas import PGAS
from ssm_jax.fitting.methods.pmmh import PMMH
from ssm_jax.storage.draws import Sample


def suited(as_written: Problem, unlinked: Problem, method: Method, why: str) -> tuple[Method, str]:
    """The default method and why, but no random walk on an effect for every row."""
    has_effects = as_written.traits.links is not None and not is_joined(as_written)
    if has_effects and isinstance(method, PMMH) and not PGAS().obstacle(unlinked):
        return PGAS(), "given the states, the shared effects have gradients"
    return method, why


def by_site(as_written: Problem, sample: Sample) -> Sample:
    """A sample of the unlinked problem, as one of the problem itself. `stats` keeps the effects."""
    if as_written.traits.links is None:
        return sample
    states = sites_first(as_written, sample.states, 2) if is_joined(as_written) else sample.states
    params = {name: sample.params[name] for name in as_written.model.space.names}
    stats = sample.stats | {name: x for name, x in sample.params.items() if name not in params}
    return dataclasses.replace(sample, params=params, states=states, stats=stats)
