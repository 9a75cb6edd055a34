"""Defines the sources of uncertainty in a partition, and simulates with some of them switched off.

It also decides which parameters move the noise-free forecast, and which only scale its noise.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
from jaxtyping import Array, Bool, PyTree

from ssm_jax.core import dynamics, laws
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.row import Row
from ssm_jax.core.tracing import feedback
from ssm_jax.dist.noise import is_rewritten, unwrap
from ssm_jax.errors import suggest
from ssm_jax.forecasting.chunks import chunk_size, chunks, side_by_side
from ssm_jax.forecasting.projection import Draw, Projection, Target
from ssm_jax.numerics import trees
from ssm_jax.numerics.compile import jit_unoptimised
from ssm_jax.numerics.jaxprs import dependence
from ssm_jax.simulation import simulator
from ssm_jax.simulation.policy import places
from ssm_jax.uncertainty.centres import tied_elements

_PROBE_DRAWS, _MOST_PROBES = 64, 256
# Their scale drops out of the noise-free value in a way that the program does not show.
_SYMMETRIC = nd.Normal, nd.Laplace, nd.Logistic, nd.Cauchy, nd.StudentT


class Switches(NamedTuple):
    """What varies in a run. `draw` mirrors a `Draw`, with booleans that broadcast against it."""

    draw: Draw
    noisy: Any = np.False_
    observed: Any = np.False_


def run_with(
    projection: Projection,
    centre: Draw,
    switches: Switches,
    drawn: Draw,
    number: Array,
    labels: Array | None = None,
) -> PyTree:
    """One draw's future, with the sources that are off standing at their centre.

    Where process error is off, categories are still drawn if `labels` numbers their noise.
    """
    noisy = switches.noisy
    if labels is not None:
        noisy = simulator.LabelsStayRandom(noisy, jnp.where(noisy, number, labels))
    draw = jax.tree.map(jnp.where, switches.draw, drawn, centre)._replace(inputs=drawn.inputs)
    held = {name: (jnp.any(on), centre.inputs[name]) for name, on in switches.draw.inputs.items()}
    return projection.run(draw, number, noisy, switches.observed, held)


def first_order(
    projection: Projection, centre: Draw, switches: Switches, drawn: Draw, number: Array
) -> PyTree:
    """What one source adds to the central future to first order: slope times departure.

    The slope is taken by forward differentiation through the whole horizon. Errors are drawn along
    the central path, so their distribution needs no derivative and may be discrete.
    """
    draw = jax.tree.map(jnp.where, switches.draw, drawn, centre)
    # The parameters of an error size it, and move nothing else: they keep their drawn values.
    start = trees.select(switches.noisy | switches.observed, draw, centre)

    def future(weight: Array) -> PyTree:
        moved = jax.tree.map(lambda a, b: a + weight * (b - a), start, draw)
        return projection.run(moved, number, weight * switches.noisy, weight * switches.observed)

    values, slopes = jax.jvp(future, (jnp.zeros(()),), (jnp.ones(()),))
    return jax.tree.map(lambda v, s: jnp.where(jnp.isfinite(v + s), s, jnp.nan), values, slopes)


def sources_of(projection: Projection, centre: Draw, split: Sequence[str]) -> dict[str, Switches]:
    """Initial conditions, parameters, drivers, process error and, for a stream, its error."""
    off = jax.tree.map(lambda leaf: np.zeros(leaf.shape, bool), centre)
    on, in_mean = jax.tree.map(np.logical_not, off), mean_parameters(projection, centre)
    members = projection.future.members
    uncertain = {name: on.inputs[name] & np.ptp(members[name], axis=0).any() for name in members}
    kinds = {"parameter": ("params", in_mean), "driver": ("inputs", uncertain)}
    known = [*kinds, *(n for _, masks in kinds.values() for n in masks if masks[n].any())]
    for name in (name for name in split if name not in known):
        raise ValueError(
            f"split= takes uncertain inputs, and parameters that move the noise-free forecast; "
            f"{name!r} is neither. {suggest(name, known)}"
        )

    def only(field: str, masks: dict[str, Any]) -> Draw:
        return off._replace(**{field: getattr(off, field) | masks})

    found = {"initial": Switches(off._replace(state=on.state))}
    for kind, (field, masks) in kinds.items():
        varying = {name: mask for name, mask in masks.items() if mask.any()}
        separate = [name for name in varying if kind in split or name in split]
        found |= {f"{kind}[{n}]": Switches(only(field, {n: varying.pop(n)})) for n in separate}
        if varying or not separate:
            found[kind] = Switches(only(field, varying))

    where = places(projection.model)

    def noise_of(*owners: str) -> Draw:
        owned = [n for n in in_mean if any(p[0].name in owners for p in where.get(n, {}).values())]
        return only("params", {name: ~in_mean[name] for name in owned})

    found["process"] = Switches(
        noise_of("process", *["observations"] * bool(projection.future.fed)), noisy=np.True_
    )
    if projection.target.stream is not None:
        found["observation"] = Switches(noise_of("observations"), observed=np.True_)
    return found


def stacked(sources: dict[str, Switches], membership: Bool[np.ndarray, "runs sources"]) -> Switches:
    """The switches of many runs, each with some of the sources on."""
    return jax.tree.map(
        lambda *masks: np.tensordot(membership * 1, np.stack(masks) * 1, 1) > 0, *sources.values()
    )


def mean_parameters(projection: Projection, centre: Draw) -> dict[str, np.ndarray]:
    """For each element of each parameter, whether it moves the noise-free forecast at all.

    One that does not can act only through the noise, and so belongs to the process or observation
    source. The traced program says which elements reach the forecast, however rarely. Trials on
    some draws settle what it cannot: one that may cancel out, as `k` in `Gamma(k, k / mean)`, and
    one that enters through an adaptive solver. They try whole arrays if there are many elements.
    """
    sizes = [leaf.size for leaf in jax.tree.leaves(centre.params)]
    if not sizes:
        return {}
    by_element = sum(sizes) <= _MOST_PROBES
    group = np.arange(sum(sizes)) if by_element else np.repeat(np.arange(len(sizes)), sizes)
    cells = projection.future.t.shape[-1] * sum(leaf.size for leaf in jax.tree.leaves(centre.state))
    size = chunk_size(projection, int(group[-1]) + 2, cells, _PROBE_DRAWS, looped=False)
    moved = np.zeros(group[-1] + 1, bool)
    # The most extreme states are tried too, since that is where a threshold is crossed.
    states = side_by_side(projection.state)[: _PROBE_DRAWS // 4]
    extremes = np.r_[states.argmin(axis=1), states.argmax(axis=1)]
    # The trials ignore the quantity, so all quantities share their program.
    whole = dataclasses.replace(projection, target=Target(None, projection.target.stream))
    for sources, numbers, _ in chunks(projection, _PROBE_DRAWS, range(_PROBE_DRAWS), size):
        sources = np.where(numbers < len(extremes), extremes.take(numbers, mode="clip"), sources)
        moved |= np.asarray(_moves(whole, centre, group, len(moved), sources, numbers))
    masks: Any = trees.unflatten(moved[group] | _reach(projection, centre), centre.params)
    tied = tied_elements(projection)
    return {name: mask | (name in tied and mask.any()) for name, mask in masks.items()}


def _reach(projection: Projection, centre: Draw) -> Bool[np.ndarray, " elements"]:
    """The elements that reach a noise-free value, other than by several arguments of one law."""
    stream, owners = projection.target.stream, feedback.owners(projection.model)
    streams = {owners[name] for name in projection.future.fed} | ({stream} if stream else set())

    def one_site(model: Model, rows: Row, x: PyTree) -> list[tuple[PyTree, list]]:
        u = simulator.without_effects(model, trees.take(rows, 0))
        seen = [model.observations[name].observe(x, u) for name in streams]
        parts = laws.parts((dynamics.step_law(model, x, u), seen))
        if stream is None:
            reported = projection.target(model, x, u, projection.key)
        else:
            y = jnp.ones(
                () if stream in model.columns_of(stream) else len(model.columns_of(stream))
            )
            reported = projection.target.of_observation(model, y)
        return [*map(_centre_and_arguments, parts), (reported, [])]

    def every_site(params: Params, x: PyTree, inputs: dict[str, Array], given: dict) -> PyTree:
        rows = projection.future._replace(**given).rows(inputs)
        return dynamics.over_sites(one_site, projection.model, params, rows, x)

    # As constants, the first row's times would settle the branches for every row.
    given = {name: getattr(projection.future, name) for name in ("t", "dt", "last")}
    reached = 0
    for value, arguments in dependence.reaching(every_site, *centre, given):
        once = twice = 0
        for bits in jax.tree.leaves(arguments):
            once, twice = once | bits, twice | (once & bits)
        for bits in jax.tree.leaves(value):
            reached |= bits & ~twice
    count = sum(leaf.size for leaf in jax.tree.leaves(centre.params))
    return np.array([reached >> element & 1 for element in range(count)], bool)


def _centre_and_arguments(part: Any) -> tuple[PyTree, list]:
    base = unwrap(part)
    if isinstance(base, nd.TransformedDistribution) and isinstance(base.base_dist, _SYMMETRIC):
        return nd.transforms.ComposeTransform(base.transforms)(base.base_dist.loc), []
    if isinstance(base, _SYMMETRIC) and not is_rewritten(base, "sample"):
        return base.loc, []
    names = base.arg_constraints if isinstance(base, nd.Distribution) else ()
    return simulator.noise_free_value(part), [
        vars(base)[name] for name in names if name in vars(base)
    ]


@jit_unoptimised
def _moves(
    projection: Projection, centre: Draw, group: Array, count: int, sources: Array, numbers: Array
) -> Bool[Array, " count"]:
    def without(held: Array, source: Array, number: Array) -> Array:
        varying = trees.unflatten(group != held, centre.params)
        on = jax.tree.map(lambda _: True, centre)._replace(params=varying)
        switches, drawn = Switches(on, False, False), projection.draw(source, number)
        return trees.flatten([run_with(each, centre, switches, drawn, number) for each in watched])

    # The whole state is watched, since a quantity can hide what a parameter does to it.
    watched = [
        dataclasses.replace(projection, target=Target(lambda x: x, stream))
        for stream in dict.fromkeys([None, projection.target.stream])
    ]
    runs = jax.vmap(lambda held: jax.vmap(lambda s, n: without(held, s, n))(sources, numbers))
    values = runs(jnp.arange(-1, count))
    tolerance = 64 * jnp.finfo(values.dtype).eps
    same = jnp.isclose(values[1:], values[:1], rtol=tolerance, atol=0, equal_nan=True)
    return ~same.all(axis=(1, 2))
