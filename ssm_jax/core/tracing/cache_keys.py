"""A model is what it traces to.

JAX keys a compiled program by a function's identity, and so misses a global or a closure that has
changed since. Each public call therefore traces the user's code afresh, and puts the digest in the
model's structure, which keys every program. Ready-made models have no such code and cost nothing,
and tracing is skipped if nothing that the code can read has changed.
"""

import contextlib
import dataclasses
import types
import uuid
import zlib
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
from jaxtyping import Array, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics, laws
from ssm_jax.core.auxiliary.term import log_auxiliary
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.sites import site_axis
from ssm_jax.core.traits import traits
from ssm_jax.dist.noise import has_own_form, unwrap
from ssm_jax.errors import ModelError
from ssm_jax.numerics import trace_context
from ssm_jax.numerics.cache.snapshots import NUMPYRO, TRUSTED, fields_of, snapshot
from ssm_jax.numerics.jaxprs.digests import digest, of_results
from ssm_jax.numerics.packing import pack, unpack

_MOST_REMEMBERED = 4096
_repeatable: set[str] = set()
_by_snapshot: dict[Hashable, str] = {}


def keyed(model: Model) -> Model:
    """The model, marked with what its methods and priors compute now."""
    if not has_own_code((model.process, model.observations, model.auxiliary)):
        return _marked(model, None)
    before = _circumstances(model)
    if (stamp := _by_snapshot.get(before)) is None:
        with trace_context.fresh():
            stamp = _repeatable_stamp(model)
        if stamp and before and before == _circumstances(model):
            if len(_by_snapshot) > _MOST_REMEMBERED:
                _by_snapshot.clear()
            _by_snapshot[before] = stamp
    # Without a stamp, `traits` will say what is wrong, since it cannot have met this one.
    return _marked(model, stamp or uuid.uuid4().hex)


def _marked(model: Model, stamp: str | None) -> Model:
    trace_context.set_current(stamp)
    return model.with_cache_key(stamp)


def _circumstances(model: Model) -> Hashable | None:
    read = snapshot(model.with_cache_key(None))
    return read and (read, jnp.result_type(float), nd.Distribution._validate_args)


def _repeatable_stamp(model: Model) -> str | None:
    stamps = [_stamp(model)]
    while stamps[-1] not in _repeatable and stamps[-1] not in stamps[:-1]:
        if stamps[-1] is None:
            return None
        if len(stamps) == 3:
            traits(model.with_cache_key(stamps[-1]))
            raise ModelError(
                "The model computes something else each time it is traced, as when a method draws "
                "from a generator such as np.random.default_rng(). JAX runs it once, so every "
                "particle and row would get the same number. Return a distribution, or define "
                "simulate(self, key, x, u) and draw with jax.random."
            )
        stamps.append(_stamp(model))
    if len(_repeatable) > _MOST_REMEMBERED:
        _repeatable.clear()
    _repeatable.add(str(stamps[-1]))
    return stamps[-1]


def extended(model: Model, code: Any, call: Callable[[Model, PyTree, Row], Any]) -> Model:
    """A keyed model, marked also with what `call(model, x, u)` computes by the user's `code`."""
    if not has_own_code(code):
        return model
    like = traits(model).state

    def on_a_state(model: Model, u: Row, one: Array, _: PRNGKeyArray) -> Any:
        leaves, structure = jax.tree.flatten(like)
        x = [jnp.full(leaf.shape, one * (n + 2), leaf.dtype) for n, leaf in enumerate(leaves)]
        return call(model, jax.tree.unflatten(structure, x), u)

    with trace_context.fresh():
        own = _digest_of(lambda: traced(model, on_a_state))
    return _marked(model, digest(model.cache_key, own or uuid.uuid4().hex))


def of_call(function: Callable[..., Any], *arguments: Any) -> str:
    """What a function computes from the arrays among its arguments, whatever their values."""
    with trace_context.fresh():
        return _digest_of(lambda: _program(function, arguments)) or uuid.uuid4().hex


def reads_time(model: Model) -> bool:
    """Whether anything that the model computes rests on `u.t`."""
    with trace_context.current():
        program = traced(model, every_method)[0]
    names = list(map(str, range(len(program.jaxpr.invars))))
    # The time is the first of the five arguments that `traced` adds to the model's own.
    return of_results(program, names) != of_results(program, [*names[:-5], "t", *names[-4:]])


def _stamp(model: Model) -> str | None:
    def priors(space: Any) -> Any:
        return space.constrain(jnp.arange(space.size, dtype=float))

    methods = _digest_of(lambda: traced(model, every_method))
    if methods and model.auxiliary:
        params = {name: np.ones(shape) for name, shape in model.space.shapes.items()}
        beside = _digest_of(lambda: _program(log_auxiliary, (model, params)))
        methods = beside and digest(methods, beside)
    if methods is None or not has_own_code([entry.prior for entry in model.space.entries]):
        return methods
    own = _digest_of(lambda: _program(priors, (model.space,)))
    return own and digest(methods, own)


def _digest_of(trace: Callable[[], tuple[Any, list]]) -> str | None:
    """`None` if the code fails, or reads values that a transformation of the user's is tracing."""
    try:
        program, outline = trace()
    except Exception:  # The call that needs this code will fail too, in the user's terms.
        return None
    if any(isinstance(value, jax.core.Tracer) for value in program.consts):
        return None
    return digest(outline, of_results(program, inline=False))


class _Inputs(Mapping[str, Array]):
    """Columns that hold every name, each with a value of its own."""

    def __init__(self, one: Array) -> None:
        self.one, self.read = one, dict[str, Array]()

    def __getitem__(self, name: str) -> Array:
        if name not in self.read:
            self.read[name] = self.one * float(zlib.crc32(str(name).encode()) >> 8)
        return self.read[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.read)

    def __len__(self) -> int:
        return len(self.read)


def traced(
    model: Model, call: Callable[[Model, Row, Array, PRNGKeyArray], Any]
) -> tuple[Any, list]:
    """The program of `call(model, u, a number, key)` at one site, and all else that it gives."""
    space = model.space
    axes = space.site_axes
    fixed = model.with_params({n: np.ones(s[axes[n] == 0 :]) for n, s in space.shapes.items()})

    def on_a_row(model: Model, t: Array, dt: Array, now: Array, before: Array, words: Array) -> Any:
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        u = Row(t, dt, _Inputs(now), _Inputs(before))
        return call(model, u, now, key), sorted(u.columns), sorted(u.before)

    with site_axis.tracing_one_site(model.num_sites):
        return _program(on_a_row, (fixed, *[np.ones(())] * 4, np.zeros(2, np.uint32)))


def _program(function: Callable[..., Any], arguments: tuple) -> tuple[Any, list]:
    leaves, structure = jax.tree.flatten(pack(arguments))
    places = [n for n, x in enumerate(leaves) if eqx.is_array(x) or type(x) is jax.ShapeDtypeStruct]
    outline: list[Any] = []

    def flat(*arrays: Array) -> list[Array]:
        given = dict(zip(places, arrays, strict=True))
        own = [given.get(place, leaf) for place, leaf in enumerate(leaves)]
        found = list(_members(function(*unpack(jax.tree.unflatten(structure, own))), set()))
        outline.extend(None if _is_traced(each) else _described(each) for each in found)
        return [each for each in found if _is_traced(each)]

    return jax.make_jaxpr(flat)(*(leaves[place] for place in places)), outline


def _is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def _described(value: Any) -> Any:
    is_plain = eqx.is_array(value) or isinstance(value, int | float | str)
    return value if is_plain else getattr(value, "__qualname__", type(value).__qualname__)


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


def has_own_code(value: Any) -> bool:
    """Whether a value holds a class or a function of the user's."""
    return not all(map(_is_trusted, _members(value, set())))


def _is_trusted(value: Any) -> bool:
    if isinstance(value, type) or not callable(value) or dataclasses.is_dataclass(value):
        module = (value if isinstance(value, type) else type(value)).__module__
    else:
        # The library's own closures may wrap the user's.
        is_closure = getattr(value, "__closure__", None) or isinstance(value, types.MethodType)
        module = "" if is_closure else getattr(value, "__module__", None) or ""
    return module.partition(".")[0] in TRUSTED


def _members(value: Any, seen: set[int]) -> Iterator[Any]:
    """A value and all that it holds, static fields included."""
    yield value
    if isinstance(value, list | tuple):
        held: Any = value
    elif isinstance(value, dict):
        held = value.items()
    elif isinstance(value, type) or id(value) in seen:
        return
    elif dataclasses.is_dataclass(value) or isinstance(value, NUMPYRO):
        held, seen = fields_of(value).values(), seen | {id(value)}
    else:
        return
    for each in held:
        yield from _members(each, seen)
