"""Simulates one path of a model forward, for forecasts, scenarios, partitions and synthetic data.

Noise depends only on the key, the row and the number of the draw. So two runs with one key share
their random numbers, and a run gives the same draws however it is cut into chunks.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics, laws
from ssm_jax.core.laws import Noise
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.sites import site_axis
from ssm_jax.core.tracing import feedback
from ssm_jax.core.traits import traits
from ssm_jax.dist.noise import unwrap
from ssm_jax.numerics import hardware, loops, random, trees
from ssm_jax.simulation.policy import Past, Policy, Realise, remembered

Number = Int[Array, ""]
# What to keep of one row: `report(model, x, u, key)`.
Report = Callable[[Model, PyTree, Row, PRNGKeyArray], PyTree]
# What to keep of the start of a step: `taken(model, x, x once the rule has acted, u)`.
Taken = Callable[[Model, PyTree, PyTree, Row], PyTree]
# Whether noise is on; or, as a float, a weight on it to differentiate by.
NoiseLevel = bool | Array
CATEGORICAL = (nd.CategoricalProbs, nd.CategoricalLogits)
LABELS = (*CATEGORICAL, nd.BernoulliProbs, nd.BernoulliLogits)
_STREAM_KEYS = 2**30


class LabelsStayRandom(NamedTuple):
    """A process noise level that leaves categories random, with the noise of the draw `number`."""

    is_on: Array
    number: Number


def noise_of(law: laws.Law, key: PRNGKeyArray, number: Number) -> Noise:
    """The noise of the draw with this number."""
    size = laws.noise_size(law)
    # In a batch this is the last axis. A short one is vectorised only if it is whole eights.
    is_padded = 2 < size < 32 and hardware.is_cpu()
    normal = random.normal_at(key, 1 + jnp.arange(size + is_padded * (-size % 8)), number)
    normal = jax.lax.optimization_barrier(normal)[:size] if is_padded else normal
    return Noise(normal, random.keys_at(key, number))


def _links(model: Model) -> site_axis.Links | None:
    return traits(model).links if site_axis.is_mapped() else None


def with_effects(
    model: Model, u: Row, key: PRNGKeyArray, number: Number, noise_level: NoiseLevel = True
) -> Row:
    """The row with new draws of the effects that the sites share; 0 if process error is off."""
    if (links := _links(model)) is None:
        return u
    weight = noise_level if jnp.result_type(noise_level) == jnp.bool_ else 1
    noise = site_axis.common_noise(links, key, number)
    return dataclasses.replace(u, common={name: weight * z for name, z in noise.items()})


def without_effects(model: Model, u: Row) -> Row:
    """The row with the noise of those effects at 0."""
    if (links := _links(model)) is None:
        return u
    return dataclasses.replace(u, common={name: np.zeros(size) for name, size in links.shared})


def first_state(model: Model, u: Row, key: PRNGKeyArray, number: Number) -> PyTree:
    """The state at row 1 of the draw with this number."""
    u = with_effects(model, u, key, number)
    return dynamics.draw_initial(model, u, noise_of(model.process.initial(u), key, number))


def noise_free_value(
    law: laws.Law, labels: tuple[type, ...] = LABELS, drawn: PyTree = None
) -> PyTree:
    """A law's noise-free value. A label has no mean, so it is as `drawn`, or else the likeliest."""

    def value(part: laws.Law, own: PyTree = None) -> PyTree:
        base = unwrap(part)
        if not isinstance(base, labels):
            return laws.noise_free(part)
        if own is not None:
            return own
        probs = jnp.asarray(base.probs)  # type: ignore[attr-defined]
        likeliest = probs.argmax(axis=-1) if isinstance(base, CATEGORICAL) else probs > 0.5
        return jnp.broadcast_to(likeliest.astype(int), part.shape())

    return laws.map_parts(value, law, *(() if drawn is None else (drawn,)))


def scale_noise(
    noise_level: NoiseLevel, drawn: PyTree, without_noise: Callable[[], PyTree]
) -> PyTree:
    """A draw, its noise-free value, or that plus a multiple of the error between them."""
    if noise_level is True:
        return drawn
    quiet = without_noise()
    if jnp.result_type(noise_level) == jnp.bool_:
        return trees.select(noise_level, drawn, quiet)
    return jax.tree.map(lambda a, b: b + noise_level * jax.lax.stop_gradient(a - b), drawn, quiet)


def simulate_path(
    model: Model,
    rows: Row,
    x: PyTree,
    key: PRNGKeyArray,
    number: Number,
    report: Report,
    noisy: NoiseLevel | LabelsStayRandom = True,
    policy: Policy | None = None,
    swap: tuple[dict[str, Array], Any] | None = None,
    past: Past | None = None,
    taken: Taken | None = None,
) -> PyTree:
    """Step one draw of one site from `x` through `rows`, and stack its reports.

    With `noisy` false, each step takes its noise-free value. Once a state is not finite the draw
    has failed, and its reports are NaN from there on. `swap` says which inputs of `rows` are used,
    and holds other rows for the rest; choosing row by row spares a copy of the inputs for each run.

    The columns `rows.fed` are drawn along the way. What they carry forward is process error.
    `past` is what the policy's rules first see of earlier rows. With `taken`, each report is paired
    with its value.
    """
    used, others = swap or ({}, None)
    keeps_labels = isinstance(noisy, LabelsStayRandom)
    noise_level, step_number = noisy if isinstance(noisy, LabelsStayRandom) else (noisy, number)

    def chosen(own: Mapping[str, Array], other: Mapping[str, Array]) -> dict[str, Array]:
        return {name: jnp.where(used.get(name, True), own[name], other[name]) for name in own}

    def realise(law: laws.Law, key: PRNGKeyArray, quiet: laws.Law = None) -> PyTree:
        drawn, quiet = (
            laws.draw(law, noise_of(law, key, step_number)),
            law if quiet is None else quiet,
        )
        return scale_noise(
            noise_level,
            drawn,
            lambda: noise_free_value(quiet, drawn=drawn if keeps_labels else None),
        )

    def step(carry: tuple[PyTree, Array, dict, Past], inputs: tuple) -> tuple[tuple, PyTree]:
        (x, is_valid, last, past), (u, other, words, during, is_ahead) = carry, inputs
        keys = [jax.random.wrap_key_data(jnp.stack(pair), impl="threefry2x32") for pair in words]
        if other is not None:
            columns, before = chosen(u.columns, other.columns), chosen(u.before, other.before)
            u = dataclasses.replace(u, columns=columns, before=before)
        u = dataclasses.replace(u, before={**u.before, **last})
        u = with_effects(model, u, keys[0], step_number, noise_level)
        now, start = model, x
        if policy is not None:
            draws = Realise(lambda law: realise(law, keys[3]), lambda law: realise(law, keys[2]))
            now, x, u = policy(model, x, u, past, during, draws)
        removed = taken and taken(now, start, x, u)
        quiet = dynamics.step_law(now, x, without_effects(model, u)) if u.common else None
        new = realise(dynamics.step_law(now, x, u), keys[0], quiet)
        is_valid &= is_finite(new) | (False if u.active is None else ~u.active)
        x = dynamics.finish_step(new, x, u)
        key_seen = random.keys_at(keys[1], number)
        u = with_draws(now, x, u, key_seen, noise_level)
        last = dynamics.finish_step({name: u[name] for name in last}, last, u)
        kept: Report = (lambda *at: (report(*at), removed)) if taken else report
        carry = x, is_valid, last, remembered(past, u, is_ahead)
        return carry, reported(kept, now, x, u, key_seen, is_valid)

    row = jnp.arange(len(rows.t))
    counters = [2 * row, 2 * row + 1]
    if policy is not None:
        # Rules have noise of their own, from far counters, and leave the steps' as it was.
        counters += [2**31 - 1 - row, 2**30 + row]
    # Each word of the keys gets an array of its own: XLA does not vectorise over interleaved
    # sites' keys, and the noise then costs up to nine times as much.
    words = [random.words_at(key, each) for each in counters]
    inputs = rows, others, words, policy and policy.during, policy and policy.is_ahead
    lagged = [
        name for name in (*rows.fed, *(policy.inputs if policy else ())) if name in rows.before
    ]
    last = {name: jnp.asarray(rows.before[name][:1].sum(), float) for name in lagged}
    past = jax.tree.map(lambda value: jnp.asarray(value, float), past or {})
    return loops.scan(step, (x, is_finite(x), last, past), inputs)[1]


def draw_stream(model: Model, stream: str, x: PyTree, u: Row, key: PRNGKeyArray) -> Array:
    """A stream's value on one row: the same whether it is forecast, or read by a step or a rule."""
    own = random.keys_at(key, _STREAM_KEYS + model.streams.index(stream))
    return dynamics.draw_observation(model, stream, x, u, own)


def with_draws(
    model: Model, x: PyTree, u: Row, key: PRNGKeyArray, noise_level: NoiseLevel = True
) -> Row:
    """The row, with its columns `u.fed` drawn from the state."""
    for stream in feedback.drawing_order(model) if u.fed else ():
        if set(u.fed).isdisjoint(columns := model.columns_of(stream)):
            continue
        drawn = draw_stream(model, stream, x, u, key)
        law = model.observations[stream].observe(x, u)
        values = jnp.atleast_1d(
            scale_noise(noise_level, drawn, functools.partial(noise_free_value, law, CATEGORICAL))
        )
        new = {name: y for name, y in zip(columns, values, strict=True) if name in u.fed}
        u = dataclasses.replace(
            u, columns={**u.columns, **new}, drawn={**(u.drawn or {}), stream: drawn}
        )
    return u


def from_first_row(
    model: Model,
    rows: Row,
    x: PyTree,
    streams: Sequence[str],
    keys: tuple[PRNGKeyArray, PRNGKeyArray],
    number: Number,
    report: Report,
) -> PyTree:
    """The reports of some streams at every row of a table, given the state `x` at its first."""
    rows = dataclasses.replace(rows, fed=feedback.needs(model, streams).fed)
    u, later = with_draws(model, x, trees.take(rows, 0), keys[0]), trees.take(rows, slice(1, None))
    last = {name: jnp.full(later.t.shape, u[name]) for name in rows.fed if name in rows.before}
    later = dataclasses.replace(later, before={**later.before, **last})
    first = reported(report, model, x, u, keys[0], is_finite(x))
    return trees.prepend(first, simulate_path(model, later, x, keys[1], number, report))


def reported(
    report: Report, model: Model, x: PyTree, u: Row, key: PRNGKeyArray, is_valid: Array
) -> PyTree:
    """One row's report as floats, with NaN for all that has failed or overflowed."""
    values = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), report(model, x, u, key))
    return jax.tree.map(lambda v: jnp.where(is_valid & jnp.isfinite(v), v, jnp.nan), values)


def is_finite(x: PyTree) -> Bool[Array, ""]:
    """Whether every number in a state is finite."""
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(x)]).all()
