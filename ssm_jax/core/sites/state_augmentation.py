"""Moves each site's own parameters into its state, so that only shared ones are left as parameters.

A filter for one site then integrates them out together with its path. The new state is
`{"own": ..., "state": ...}`, with each parameter on its unconstrained scale.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as nd
from jaxtyping import Array, PyTree
from numpyro.distributions.transforms import biject_to

from ssm_jax.core import laws
from ssm_jax.core.dynamics import law_after
from ssm_jax.core.model import Model
from ssm_jax.core.modules import Observation, Process
from ssm_jax.core.parameters import Entry, Param, Params
from ssm_jax.core.row import Row
from ssm_jax.core.sites.joint_laws import OfNoise
from ssm_jax.core.sites.unlinking import keyed_like, with_placed_params
from ssm_jax.core.traits import traits
from ssm_jax.numerics.compile import shapes_of


class _Own(eqx.Module):
    """Marks a field that holds one of the site's own parameters."""

    name: str = eqx.field(static=True)


class OwnParameters(eqx.Module):
    """A site's own parameters, and the shared values that their priors are given."""

    entries: tuple[Entry, ...]
    shared: dict[str, Any]

    def values(self, free: Params) -> Params:
        """On their own scales."""
        found: Params = {}
        for entry in self.entries:
            found[entry.name] = biject_to(entry.law(self.shared | found).support)(free[entry.name])
        return found

    def fill(self, module: Any, free: Params) -> Any:
        """A process or an observation, with these values in its marked fields."""
        values, is_own = self.values(free), lambda leaf: isinstance(leaf, _Own)
        return jax.tree.map(lambda x: values[x.name] if is_own(x) else x, module, is_leaf=is_own)


class Augmented(Process):
    """`takes` has the values of each leaf of the first state."""

    own: OwnParameters
    process: Process
    takes: tuple[str, ...] = eqx.field(static=True)

    def initial(self, u: Row) -> laws.Law:
        sizes: list[int] = []

        def draw(normal: Array | None) -> PyTree:
            """With no noise given, it notes how much each part takes."""
            sizes.clear()

            def of(law: laws.Law) -> PyTree:
                start, size = sum(sizes), laws.noise_size(law)
                sizes.append(size)
                own = jnp.zeros(size) if normal is None else normal[start : start + size]
                return laws.draw(law, laws.Noise(own))

            known, free = dict(self.own.shared), {}
            for entry in self.own.entries:
                known[entry.name] = of(law := entry.law(known))
                free[entry.name] = biject_to(law.support).inv(known[entry.name])
            return {"own": free, "state": of(self.own.fill(self.process, free).initial(u))}

        jax.eval_shape(lambda: draw(None))
        return OfNoise(draw, sum(sizes), True, self.takes)

    def step(self, x: PyTree, u: Row) -> laws.Law:
        return x | {"state": law_after(self.own.fill(self.process, x["own"]), x["state"], u)}


class _OfAugmented(Observation):
    own: OwnParameters
    observation: Observation

    def observe(self, x: PyTree, u: Row) -> nd.Distribution:
        return self.own.fill(self.observation, x["own"]).observe(x["state"], u)


def can_augment(model: Model) -> bool:
    """Whether each site's parameter is read there alone, and has a prior in noise form."""
    entries = model.space.entries
    own = {entry.name for entry in entries if entry.by_site}
    is_read = any(name in own for e in entries if not e.by_site for _, name in e.given)
    if model.own or model.learned_shares or is_read or (own and model.auxiliary):
        return False
    return shapes_of(_has_smooth_priors, model)


def _has_smooth_priors(model: Model) -> bool:
    space = model.space
    known = {n: jnp.ones(s[1:] if space.site_axes[n] == 0 else s) for n, s in space.shapes.items()}
    return all(laws.is_smooth(entry.law(known)) for entry in space.entries if entry.by_site)


def augmented(model: Model) -> Model:
    """The model whose parameters are the shared ones, with the same joint posterior."""
    made: dict[str, Param] = {}

    def note(entry: Entry, own: Param) -> Param:
        return made.setdefault(entry.name, own)

    process, observations, auxiliary = with_placed_params(
        model, note, lambda entry, own: _Own(entry.name) if entry.by_site else own
    )
    entries = tuple(dataclasses.replace(e, init=None) for e in model.space.entries if e.by_site)
    given = {name: made[name] for entry in entries for _, name in entry.given}
    own = OwnParameters(entries, {name: x for name, x in given.items() if not x.by_site})
    process = Augmented(own, process, ("any",) * len(entries) + traits(model).initial_supports)
    streams = model.by_column({s: _OfAugmented(own, each) for s, each in observations.items()})
    return keyed_like(
        model, Model(process, streams, auxiliary=auxiliary, _num_sites=model.num_sites)
    )
