"""Traces a model's methods to a jaxpr with no table at hand, so that they can be analysed.

Every parameter, field and input is a traced value there, and a row holds any column that is read.
"""

import contextlib
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
from jaxtyping import Array, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics, laws
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.sites import site_axis
from ssm_jax.core.tracing.user_code import has_own_code, members
from ssm_jax.dist.noise import has_own_form, unwrap
from ssm_jax.numerics import trace_context
from ssm_jax.numerics.jaxprs.digests import of_results
from ssm_jax.numerics.packing import pack, unpack


class Trace(NamedTuple):
    """A closed jaxpr, and all the members of the function's result, with `None` for each tracer."""

    program: Any
    statics: list[Any]


class _Inputs(Mapping[str, Array]):
    """Columns that hold every name, each with a value of its own."""

    def __init__(self, one: Array) -> None:
        self.one, self.read = one, dict[str, None]()

    def __getitem__(self, name: str) -> Array:
        # The value is not stored, since one that is made inside a loop's body must stay there.
        self.read[name] = None
        return self.one * float(zlib.crc32(str(name).encode()) >> 8)

    def __iter__(self) -> Iterator[str]:
        return iter(self.read)

    def __len__(self) -> int:
        return len(self.read)


def traced(model: Model, call: Callable[[Model, Row, Array, PRNGKeyArray], Any]) -> Trace:
    """The trace of `call(model, u, a number, key)` at one site."""
    space = model.space
    axes = space.site_axes
    fixed = model.with_params({n: np.ones(s[axes[n] == 0 :]) for n, s in space.shapes.items()})

    def on_a_row(model: Model, t: Array, dt: Array, now: Array, before: Array, words: Array) -> Any:
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        u = Row(t, dt, _Inputs(now), _Inputs(before))
        return call(model, u, now, key), sorted(u.columns), sorted(u.before)

    with site_axis.tracing_one_site(model.num_sites):
        return trace_call(on_a_row, fixed, *[np.ones(())] * 4, np.zeros(2, np.uint32))


def trace_call(function: Callable[..., Any], *arguments: Any) -> Trace:
    """The trace of a function of the arrays among its arguments."""
    leaves, structure = jax.tree.flatten(pack(arguments))
    places = [n for n, x in enumerate(leaves) if eqx.is_array(x) or type(x) is jax.ShapeDtypeStruct]
    statics: list[Any] = []

    def flat(*arrays: Array) -> list[Array]:
        given = dict(zip(places, arrays, strict=True))
        own = [given.get(place, leaf) for place, leaf in enumerate(leaves)]
        found = list(members(function(*unpack(jax.tree.unflatten(structure, own)))))
        statics.extend(None if isinstance(each, jax.core.Tracer) else each for each in found)
        return [each for each in found if isinstance(each, jax.core.Tracer)]

    return Trace(jax.make_jaxpr(flat)(*(leaves[place] for place in places)), statics)


def every_method(model: Model, u: Row, one: Array, key: PRNGKeyArray) -> list[Any]:
    """All that the library may ask of a process and its observations."""
    results: list[Any] = []

    def value_of(part: Any) -> PyTree:
        if not laws.is_random(part):
            results.append(part)
            return laws.draw(part, laws.Noise(np.zeros(0)))  # type: ignore[arg-type]
        is_plain = isinstance(part, nd.Distribution) and not has_own_code(part)
        if is_plain and not laws.is_fixed(part):
            # A draw would take longer to trace than all the rest.
            results.append(part)
            value = jax.lax.broadcast(one + len(results), part.shape())
            # NumPyro's counts are integers, and the library's are floats.
            return (
                value.astype(int) if part.is_discrete and not has_own_form(unwrap(part)) else value
            )
        value = laws.sample(part, key)
        results.extend([type(part), value])
        for more in (lambda: laws.noise_free(part), lambda: part.log_prob(value)):
            with contextlib.suppress(Exception):
                results.append(more())
        return value

    x = laws.map_parts(value_of, model.process.initial(u))
    # A constant start would pass for a constant index at every row.
    x = jax.tree.map(lambda leaf: jnp.where(one > 0, leaf, leaf), x)
    after = laws.map_parts(value_of, dynamics.step_law(model, x, u))
    results.extend([x, after, model.process.quantity(x)])
    for observation in model.observations.values():
        results.append(law := observation.observe(x, u))
        if has_own_code(law):
            y = jax.lax.broadcast(one, law.shape())
            for more in (lambda: laws.observed_log_density(law, y), lambda: value_of(law)):  # noqa: B023
                with contextlib.suppress(Exception):
                    results.append(more())
    return results


def reads_time(model: Model, or_interval: bool = False) -> bool:
    """Whether anything that the model computes depends on `u.t`, or if asked on `u.dt`."""
    with trace_context.current():
        program = traced(model, every_method).program
    names = list(map(str, range(len(program.jaxpr.invars))))
    # They are the first two of the five arguments that `traced` adds to the model's own.
    renamed = [*names[:-5], "t", "dt" if or_interval else names[-4], *names[-3:]]
    return of_results(program, names) != of_results(program, renamed)
