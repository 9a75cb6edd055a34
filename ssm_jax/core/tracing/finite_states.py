"""Lists every value that a discrete state can take, so that the forward algorithm can sum it out.

The values are proved from the supports of the model's distributions, once, as it is traced.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as nd
from jaxtyping import Array, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics, laws
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.tracing import methods, user_code
from ssm_jax.core.traits import inspect, traits
from ssm_jax.dist.noise import is_rewritten, unwrap
from ssm_jax.numerics import trees
from ssm_jax.numerics.compile import is_traced
from ssm_jax.numerics.jaxprs import dependence

# A row costs the square of the number of states. Beyond this many, particles cost less.
MOST_STATES = 128
_TOO_MANY = f"its state can take more than {MOST_STATES} values"
Flat = tuple[float, ...]


class FiniteStates(NamedTuple):
    """`values` has the state's pytree, with leaves `(size, ...)`, in rising order."""

    values: PyTree
    size: int
    step_reads_row: bool


class _NotFinite(Exception):
    """Its argument is the reason, as a clause."""


def why_not_finite(model: Model) -> str | None:
    """Why the state cannot be summed out, as a clause; `None` if it can."""
    if not traits(model).discrete:
        return "its state is not drawn from discrete distributions"
    if traits(model).links:
        return "its sites interact or share an effect"
    found = inspect(_search, model)
    return found if isinstance(found, str) else None


def is_finite(model: Model) -> bool:
    """Whether the state takes the same few values at every parameter value and input."""
    return why_not_finite(model) is None


def finite_states(model: Model) -> FiniteStates:
    """The states of a model that `is_finite`. Some may have probability 0."""
    found = inspect(_search, model)
    assert not isinstance(found, str), found
    return found


def _search(model: Model) -> FiniteStates | str:
    like, found = traits(model).state, []

    def search(model: Model, u: Row, one: Array, _: PRNGKeyArray) -> None:
        x = jax.tree.map(lambda leaf: jnp.full(leaf.shape, one, leaf.dtype), like)
        first = _ranges(model.process.initial(u), like)
        later = _ranges(dynamics.step_law(model, x, u), like)
        if is_traced((first, later)):
            flat = _reachable(model, u, like)
        else:
            flat = _between(*map(_flat, first)) | _between(*map(_flat, later))
        if len(flat) > MOST_STATES:
            raise _NotFinite(_TOO_MANY)
        values = _stacked(sorted(flat), like)
        found.append(FiniteStates(values, len(flat), _step_reads_row(model, x, u)))

    try:
        # There, every parameter, field and input is traced, so what is not traced is constant.
        methods.traced(model, search)
    except _NotFinite as reason:
        return str(reason)
    return found[0]


def _step_reads_row(model: Model, x: PyTree, u: Row) -> bool:
    def step(t: Array, dt: Array) -> list[Array]:
        law = dynamics.step_law(model, x, Row(t, dt, u.columns, u.before))
        return [leaf for leaf in jax.tree.leaves(law) if isinstance(leaf, jax.Array)]

    reads_time = any(dependence.used_inputs(jax.make_jaxpr(step)(u.t, u.dt)))
    # A distribution of the user's may keep the time where no leaf shows it.
    is_opaque = user_code.has_own_code(dynamics.step_law(model, x, u))
    return is_opaque or any(traits(model).step_reads) or reads_time


def _reachable(model: Model, u: Row, like: PyTree) -> set[Flat]:
    """Follow the step from each state found so far, as a lag or a binomial of the state needs."""

    def after(x: PyTree) -> tuple[list, list]:
        return _ranges(dynamics.step_law(model, x, u), like)

    with jax.ensure_compile_time_eval(), numpyro.validation_enabled(False):
        known = new = _between(*map(_flat, _ranges(model.process.initial(u), like)))
        while new and len(known) <= MOST_STATES:
            # One size, so that each operation is compiled once.
            padded = list(itertools.islice(itertools.cycle(new), MOST_STATES))
            ends = _constant(jax.vmap(after)(_stacked(padded, like)))
            each = (_between(*map(_flat, trees.take(ends, n))) for n in range(len(new)))
            new = set().union(*each) - known
            known = known | new
    return known


def _ranges(law: laws.Law, like: PyTree) -> tuple[list, list]:
    """The least and the greatest value of each leaf of the state."""

    def shaped(end: Any, leaf: Any) -> Any:
        return (jnp if is_traced(end) else np).broadcast_to(end, leaf.shape)

    ends = [_range(part) for part in laws.parts(law)]
    low, high = (list(map(shaped, side, jax.tree.leaves(like))) for side in zip(*ends, strict=True))
    return low, high


def _range(part: Any) -> tuple[Any, Any]:
    if not laws.is_random(part):
        return part, part
    if not isinstance(part, nd.Distribution):
        raise _NotFinite("part of its state has no density")
    base: Any = unwrap(part)
    if laws.is_fixed(part):
        return base.v, base.v
    family, support = type(base).__name__, base.support
    if is_rewritten(base, "sample") and not is_rewritten(base, "log_prob"):
        raise _NotFinite(f"{family} has its own sample method, but no log_prob to match")
    while isinstance(support, nd.constraints.independent):
        support = support.base_constraint
    if isinstance(support, type(nd.constraints.boolean)):
        return 0, 1
    if isinstance(support, nd.constraints.integer_interval):
        return support.lower_bound, support.upper_bound
    raise _NotFinite(f"part of its state is drawn from {family}, whose values are not a fixed few")


def _constant(ends: PyTree) -> PyTree:
    if is_traced(ends):
        raise _NotFinite("the values that its state can take depend on a field or an input")
    return jax.tree.map(np.asarray, ends)


def _flat(leaves: list) -> np.ndarray:
    return np.concatenate([np.ravel(leaf).astype(float) for leaf in _constant(leaves)])


def _between(low: np.ndarray, high: np.ndarray) -> set[Flat]:
    """Every vector of whole numbers within the ends."""
    ends = np.array([low, high])
    if not np.all(np.isfinite(ends) & (ends == np.round(ends))):
        raise _NotFinite("its state is not always whole numbers")
    counts = [max(int(count), 0) for count in high - low + 1]
    if math.prod(counts) > MOST_STATES:
        raise _NotFinite(_TOO_MANY)
    return {tuple((low + steps).tolist()) for steps in itertools.product(*map(range, counts))}


def _stacked(flat: list[Flat], like: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(like)
    pieces = trees.split(np.array(flat).T, [leaf.size for leaf in leaves])
    shaped = [
        piece.T.reshape(len(flat), *leaf.shape).astype(leaf.dtype)
        for piece, leaf in zip(pieces, leaves, strict=True)
    ]
    return jax.tree.unflatten(structure, shaped)
