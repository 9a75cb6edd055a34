"""Gives a model the cache key of its compiled programs: a hash of what its code traces to now.

JAX keys a compiled program by a function's identity, and so misses a global or a closure that has
changed since. Each public call therefore traces the user's code afresh, and puts the hash in a
static field of the model. Ready-made models have no such code, and need no key.
"""

import uuid
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
from jaxtyping import Array, PRNGKeyArray, PyTree

from ssm_jax.core.auxiliary.term import log_auxiliary
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import ParameterSpace
from ssm_jax.core.row import Row
from ssm_jax.core.tracing.methods import Trace, every_method, trace_call, traced
from ssm_jax.core.tracing.reachable_values import reachable_values
from ssm_jax.core.tracing.user_code import code_in, has_own_code
from ssm_jax.core.traits import traits
from ssm_jax.errors import ModelError
from ssm_jax.numerics import trace_context
from ssm_jax.numerics.cache.keys import NUMPYRO, CacheKey, is_code, joined, library_name
from ssm_jax.numerics.jaxprs import digests

_MOST_REMEMBERED = 4096
# All that some code reads, as `reachable_values` gives it.
_Read = tuple[Hashable, ...] | None
_repeatable: set[str] = set()
_known: dict[Hashable, tuple[str, _Read]] = {}


def keyed(model: Model) -> Model:
    """The model, with the key of what its methods and priors compute now."""
    if not (code := code_in((model.process, model.observations, model.auxiliary))):
        return _with_key(model, None)
    before = _circumstances(model)
    if before in _known:
        return _with_key(model, _key(*_known[before], code))
    with trace_context.fresh():
        digest = _repeatable_digest(model)
    read = reachable_values(code)
    if digest and before and before == _circumstances(model):
        if len(_known) > _MOST_REMEMBERED:
            _known.clear()
        _known[before] = digest, read
    return _with_key(model, _key(digest, read, code))


def extended(model: Model, code: Any, call: Callable[[Model, PyTree, Row], Any]) -> Model:
    """A model whose key also holds what `call(model, x, u)` computes by the user's `code`."""
    if not (own := code_in(code)):
        return model
    like = traits(model).state

    def on_a_state(model: Model, u: Row, one: Array, _: PRNGKeyArray) -> Any:
        leaves, structure = jax.tree.flatten(like)
        x = [jnp.full(leaf.shape, one * (n + 2), leaf.dtype) for n, leaf in enumerate(leaves)]
        return call(model, jax.tree.unflatten(structure, x), u)

    with trace_context.fresh():
        digest = _digest_of(lambda: [traced(model, on_a_state)])
    return _with_key(model, joined(model.cache_key, _key(digest, reachable_values(own), own)))


def of_call(function: Callable[..., Any], *arguments: Any) -> str:
    """A hash of what a function computes from the arrays among its arguments."""
    with trace_context.fresh():
        return _digest_of(lambda: [trace_call(function, *arguments)]) or uuid.uuid4().hex


def with_digest(model: Model, digest: str) -> Model:
    """A model whose key also holds a result of `of_call`."""
    return _with_key(model, joined(model.cache_key, CacheKey(digest)))


def _key(digest: str | None, read: _Read, code: list[Any]) -> CacheKey:
    if digest is None:
        # The call will say what is wrong as it traces the code, since it cannot have met this key.
        return CacheKey(uuid.uuid4().hex)
    classes = [each for each in read or () if isinstance(each, type) and not library_name(each)]
    # A trace shows neither a rule for a derivative, which leaves `read` unknown, nor the other
    # methods of a user's distribution, such as `cdf`.
    if read is None or any(issubclass(x, NUMPYRO) or hasattr(x, "from_noise") for x in classes):
        return CacheKey(digest)
    return CacheKey(digest, [*code, *classes], [lambda: reachable_values(code) == read])


def _with_key(model: Model, key: CacheKey | None) -> Model:
    trace_context.set_current(key)
    return model.with_cache_key(key)


def _circumstances(model: Model) -> Hashable | None:
    read = reachable_values(model.with_cache_key(None))
    return read and (read, jnp.result_type(float), nd.Distribution._validate_args)


def _repeatable_digest(model: Model) -> str | None:
    """A digest is trusted once it has come up twice."""
    seen: list[str] = []
    while (digest := _digest_of(lambda: _traces(model))) and digest not in _repeatable:
        if len(_repeatable) > _MOST_REMEMBERED:
            _repeatable.clear()
        if digest in seen:
            _repeatable.add(digest)
            break
        seen.append(digest)
        if len(seen) == 3:
            traits(model.with_cache_key(CacheKey(digest)))
            raise ModelError(
                "The model computes something else each time it is traced, as when a method draws "
                "from a generator such as np.random.default_rng(). JAX runs it once, so every "
                "particle and row would get the same number. Return a distribution, or define "
                "simulate(self, key, x, u) and draw with jax.random."
            )
    return digest


def _traces(model: Model) -> list[Trace]:
    found, space = [traced(model, every_method)], model.space
    if model.auxiliary:
        params = {name: np.ones(shape) for name, shape in space.shapes.items()}
        found.append(trace_call(log_auxiliary, model, params))
    if has_own_code([entry.prior for entry in space.entries]):
        found.append(trace_call(_priors, space))
    return found


def _priors(space: ParameterSpace) -> Any:
    return space.constrain(jnp.arange(space.size, dtype=float))


def _digest_of(trace: Callable[[], list[Trace]]) -> str | None:
    """`None` if the code fails, or reads values that a transformation of the user's is tracing."""
    try:
        traces = trace()
    except Exception:  # The call that needs this code will fail too, in the user's terms.
        return None
    programs = [each.program for each in traces]
    if any(isinstance(value, jax.core.Tracer) for each in programs for value in each.consts):
        return None
    statics = [_described(value) for each in traces for value in each.statics]
    return digests.digest(statics, [digests.of_results(each, inline=False) for each in programs])


def _described(value: Any) -> Any:
    if value is None or eqx.is_array(value) or isinstance(value, int | float | str):
        return value
    kind = value if is_code(value) else type(value)
    fields = getattr(kind, "_fields", None) or [*getattr(kind, "__dataclass_fields__", ())]
    return getattr(kind, "__qualname__", type(kind).__qualname__), fields
