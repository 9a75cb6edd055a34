"""Rewrites a model of linked sites as an ordinary one with the same posterior, for any method.

Sites that only share effects are independent given them, so the effects' noise becomes a parameter
and the cost stays linear in the sites. Sites that interact become one series with a large state.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
from jaxtyping import Array, PyTree

from ssm_jax.core import laws
from ssm_jax.core.data import Data
from ssm_jax.core.dynamics import law_after
from ssm_jax.core.model import Model
from ssm_jax.core.modules import Observation, Process
from ssm_jax.core.parameters import Entry, Identity, Param, param
from ssm_jax.core.problem import Problem
from ssm_jax.core.row import Row
from ssm_jax.core.sites import alignment, joint_laws
from ssm_jax.core.sites.site_axis import SITES, Links
from ssm_jax.core.traits import Reads, traits
from ssm_jax.numerics import trees
from ssm_jax.numerics.cache import keys

_ROW = "the row's number"


def unlinked(problem: Problem) -> Problem:
    """The problem to fit; the one given, if its sites are independent."""
    if (links := problem.traits.links) is None:
        return problem
    return joined(problem) if links.across else _given_effects(problem, links)


def noise_name(effect: str) -> str:
    """The name under which a shared effect's standard normal noise is sampled, and kept."""
    return f"the noise of {effect}"


def sites_first(problem: Problem, states: PyTree, axis: int = 0) -> PyTree:
    """States of `joined(problem)`, whose rows lie along `axis`, with the sites before the rows."""
    if problem.traits.links is None:
        return states
    return jax.tree.map(lambda leaf: leaf.swapaxes(axis, axis + 1), states)


def is_joined(problem: Problem) -> bool:
    """Whether the paths of `unlinked(problem)` have the rows before the sites."""
    return problem.traits.links is not None and problem.traits.links.across


def _law_into(process: Process, x: PyTree, u: Row) -> laws.Law:
    return process.initial(u) if x is None else law_after(process, x, u)


class GivenEffects(Process):
    """A process whose shared noise is a parameter, with a value for each row."""

    process: Process
    noise: dict[str, Any]

    def initial(self, u: Row) -> laws.Law:
        return self.step(None, u)

    def step(self, x: PyTree, u: Row) -> laws.Law:
        if u.common:
            return _law_into(self.process, x, u)
        row = jnp.asarray(u[_ROW]).astype(int)
        common = {name: jnp.take(z, row, axis=0, mode="clip") for name, z in self.noise.items()}
        return _law_into(self.process, x, dataclasses.replace(u, common=common))


def _given_effects(problem: Problem, links: Links) -> Problem:
    model, data, rows = problem.model, problem.data, problem.rows
    process, observations, auxiliary = with_placed_params(
        model, lambda _, own: own, lambda _, own: own
    )
    noise = {
        name: param(nd.Normal().expand((len(data), size)), name=noise_name(name))
        for name, size in links.shared
    }
    by_column = {columns: observations[stream] for stream, columns in model.columns}
    inner = Model(
        GivenEffects(process, noise), by_column, auxiliary=auxiliary, _num_sites=model.num_sites
    )
    numbers: dict[str, Any] = {
        _ROW: np.broadcast_to(np.arange(len(data), dtype=float), np.shape(data.t))
    }
    rows = dataclasses.replace(rows, columns={**rows.columns, **numbers})
    return _problem(model, inner, trees.replace(data, columns=data.columns | numbers), rows)


class _BySite(eqx.Module):
    """Marks a field that has a leading site axis."""

    values: Any


class _AtEachSite(eqx.Module):
    """A process or an observation, on a table that has each column once for each site."""

    module: Any
    sites: tuple[str, ...] = eqx.field(static=True)

    def each(self, method: Callable, reads: Reads, x: PyTree, u: Row) -> joint_laws.Each:
        def stacked(read: Callable[[str], Array], names: frozenset[str]) -> dict[str, Array]:
            return {
                n: jnp.stack([read(_at(n, site)) for site in self.sites]) for n in sorted(names)
            }

        leaves, structure = jax.tree.flatten(self.module, is_leaf=lambda x: isinstance(x, _BySite))
        own = {n: leaf.values for n, leaf in enumerate(leaves) if isinstance(leaf, _BySite)}
        inputs = stacked(u.__getitem__, reads.now), stacked(u.previous, reads.before)

        def mapped(function: Callable, common: Any, *more: PyTree) -> PyTree:
            def one(own: dict, x: PyTree, inputs: tuple, *more: PyTree) -> PyTree:
                module = jax.tree.unflatten(
                    structure, [own.get(*pair) for pair in enumerate(leaves)]
                )
                return function(
                    method(module, x, Row(u.t, u.dt, inputs[0], inputs[1], common=common)), *more
                )

            return jax.vmap(one, axis_name=SITES, axis_size=len(self.sites))(own, x, inputs, *more)

        return mapped


class AllSites(Process):
    """Every site's process. The state's leaves have a leading site axis."""

    fixed_step: ClassVar[bool] = False

    own: _AtEachSite
    links: Links = eqx.field(static=True)
    reads: tuple[Reads, Reads] = eqx.field(static=True)
    takes: tuple[tuple[str, ...], tuple[str, ...]] = eqx.field(static=True)

    def initial(self, u: Row) -> laws.Law:
        return self.step(None, u)

    def step(self, x: PyTree, u: Row) -> laws.Law:
        each = self.own.each(_law_into, self.reads[x is not None], x, u)
        return joint_laws.of_process(
            each, len(self.own.sites), self.links, self.takes[x is not None]
        )


class AtAllSites(Observation):
    """Every site's observation of one stream."""

    own: _AtEachSite
    reads: Reads = eqx.field(static=True)
    columns: int = eqx.field(static=True)

    def observe(self, x: PyTree, u: Row) -> nd.Distribution:
        each = self.own.each(lambda module, x, u: module.observe(x, u), self.reads, x, u)
        return joint_laws.of_stream(each, len(self.own.sites), self.columns)


def joined(problem: Problem) -> Problem:
    """Linked sites as one series, with the same parameters. Other problems are left as they are."""
    model, data, rows, found = problem[:4]
    if found.links is None:
        return problem
    sites, shapes = data.sites, model.space.shapes
    assert sites is not None

    def widened(entry: Entry, own: Param) -> Param:
        if not entry.by_site:
            return own
        prior = _Expanded(own.prior, shapes[entry.name])
        return dataclasses.replace(own, prior=prior if own.given else prior(), by_site=False)

    by_site = {entry.name for entry in model.space.entries if entry.by_site}
    for entry in model.space.entries:
        given = [name for _, name in entry.given if name in by_site]
        if given and any(len(shapes[name]) > 1 for name in (entry.name, *given)):
            what = f"the prior of {entry.name!r}, with arrays that differ by site,"
            raise alignment.refusal(model, what, "Make each element a parameter of its own.")
    process, observations, auxiliary = with_placed_params(
        model, widened, lambda entry, own: _BySite(own) if entry.by_site else own
    )
    streams: dict[Any, Observation] = {}
    for stream, facts in found.streams.items():
        columns, own = model.columns_of(stream), _AtEachSite(observations[stream], sites)
        wide = tuple(_at(column, site) for site in sites for column in columns)
        streams[wide] = AtAllSites(own, facts.reads, len(columns))
    about = (found.initial_reads, found.step_reads), (found.initial_supports, found.step_supports)
    inner = Model(
        AllSites(_AtEachSite(process, sites), found.links, *about), streams, auxiliary=auxiliary
    )

    def spread(columns: Any) -> dict[str, Any]:
        return {_at(c, site): columns[c][n] for c in columns for n, site in enumerate(sites)}

    rows = Row(rows.t[0], rows.dt[0], spread(rows.columns), spread(rows.before))
    table = {"t": data.t[0], "columns": rows.columns, "lengths": data.lengths[:1], "absent": ((),)}
    return _problem(model, inner, trees.replace(data, **table, site=None, sites=None), rows)


class _Expanded(eqx.Module):
    """One site's prior, for all of them."""

    prior: Any
    shape: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, **given: Array) -> nd.Distribution:
        law = self.prior(**given) if given else self.prior
        batch = self.shape[: len(self.shape) - len(law.event_shape)]
        if type(law) in (nd.TransformedDistribution, nd.LogNormal) and not law.event_shape:
            # In this form a hierarchical normal is still sampled by its standardised noise.
            return nd.TransformedDistribution(law.base_dist.expand(batch), law.transforms)
        return law.expand(batch)


def _at(column: str, site: str) -> str:
    return f"{column}[{site}]"


def with_placed_params(
    model: Model, make: Callable[[Entry, Param], Param], place: Callable[[Entry, Param], Any]
) -> tuple[Process, dict[str, Observation], Any]:
    """The model's parts, with each parameter under its own name wherever the parts are put."""
    made: dict[str, Param] = {}
    markers, placed = {name: np.zeros(()) for name in model.slots}, {}
    for entry in model.space.entries:
        given = {keyword: made[name] for keyword, name in entry.given}
        fields = entry.init, entry.name, entry.by_site, entry.centred, Identity()
        made[entry.name] = make(entry, Param(entry.prior, given, *fields))
        placed[id(markers[entry.name])] = place(entry, made[entry.name])
    marked = model.with_params(markers)
    parts = jax.tree.map(lambda x: placed.get(id(x), x), (marked.process, marked.observations))
    # Auxiliary data belong to no site, and see every site's values.
    whole = {id(markers[name]): each for name, each in made.items()}
    return *parts, jax.tree.map(lambda x: whole.get(id(x), x), marked.auxiliary)


def keyed_like(outer: Model, inner: Model) -> Model:
    """A rewritten model, with a cache key from that of the model as it was written."""
    own = keys.CacheKey(type(inner.process).__name__)
    return inner.with_cache_key(keys.joined(outer.cache_key, own))


def _problem(outer: Model, inner: Model, data: Data, rows: Row) -> Problem:
    """The model as it was written has been checked against the table."""
    inner = keyed_like(outer, inner)
    return Problem(inner, data, rows, traits(inner))
