"""Checks that the indices which a model computes stay in range, since JAX would not say.

The model is simulated along many paths before any filter runs, so the filters pay nothing for it.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics, laws
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.row import Row
from ssm_jax.core.stacked_rows import stacked
from ssm_jax.core.tracing import methods
from ssm_jax.core.traits import inspect, traits
from ssm_jax.errors import ModelError, warn
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.compile import is_traced, jit_small
from ssm_jax.numerics.jaxprs import index_bounds
from ssm_jax.numerics.padding import padded, unpadded

# The paths times their rows, and the fewest and most paths.
_STEPS, _FEWEST, _MOST = 2**18, 16, 8192
# A larger state counts as several, and so gets fewer paths.
_NUMBERS_A_CELL = 64
_PATHS = "paths"
# By stream, and under `_MOVE` for the process: an out-of-range index, and whether it matters.
Found = dict[str, tuple[index_bounds.OutOfRange, Bool[Array, "..."]]]
_MOVE, _OVERFLOWED = "", 2**30


def may_be_out_of_range(model: Model) -> bool:
    """Whether the user's code has any index that is not plainly in range."""
    return model.cache_key is not None and inspect(_may_be_out_of_range, model)


def _may_be_out_of_range(model: Model) -> bool:
    return index_bounds.is_possible(methods.traced(model, methods.every_method).program)


def num_paths(cells: int) -> int:
    """For so many rows at all the sites."""
    return int(np.clip(2 ** (_STEPS // cells).bit_length() // 2, _FEWEST, _MOST))


def check_table(model: Model, data: Data, rows: Row, observed: bool) -> None:
    """Refuse an index that the table's rows take out of range."""
    if not may_be_out_of_range(model) or is_traced(
        found := _from_the_start(model, stacked(model, padded(rows, -1)), observed)
    ):
        return
    found = unpadded(found, -1, len(data))
    read = {_MOVE: data.real_rows}
    for stream in model.streams:
        columns = model.columns_of(stream) if observed else ()
        read[stream] = data.real_rows & ~(
            np.all([np.isnan(data[c]) for c in columns], 0) & observed
        )
    report(model, found, read, data.where, are_fitted=not model.space.names)


def may_be_refused(model: Model, params: Params, u: Row) -> Bool[Array, "*sites"]:
    """A screen for one later row, within a compiled program: it follows a single path into it."""
    if not may_be_out_of_range(model):
        return jnp.zeros(u.t.shape, bool)
    found = along(model, params, trees.stack([u, u], -1), None, model.streams, random.as_key(0))
    return jnp.stack([matters & (x.length > 0) for x, matters in found.values()])[..., 1].any(0)


@jit_small
def _from_the_start(model: Model, rows: Row, observed: bool) -> Found:
    def one_path(key: PRNGKeyArray) -> Found:
        centre, spread = model.space.typical()
        params = model.space.constrain(centre + 0.5 * spread * random.normal(key, centre.shape))[0]
        return along(model, params, rows, None, model.streams, key, observed)

    cells = rows.t.size * -(-traits(model).state_size // _NUMBERS_A_CELL)
    keys = random.consecutive(random.as_key(0), num_paths(cells))
    return jax.vmap(one_path, axis_name=_PATHS)(keys)


def _toward_the_data(model: Model, x: PyTree, u: Row) -> PyTree:
    """Every other path is resampled, since the data may lead where the priors seldom do."""
    every, logs = jax.lax.all_gather((x, dynamics.observation_log_density(model, x, u)), _PATHS)
    weights = jax.nn.softmax(jnp.nan_to_num(logs[1::2], nan=-jnp.inf, posinf=-jnp.inf))
    place = jax.lax.axis_index(_PATHS)
    chosen = jnp.searchsorted(jnp.cumsum(weights), place / len(logs)).clip(max=len(weights) - 1)
    is_moved = (place % 2 == 1) & jnp.isfinite(weights[0])
    return trees.take(every, jnp.where(is_moved, 2 * chosen + 1, place))


def along(
    model: Model,
    params: Params,
    rows: Row,
    x: PyTree,
    streams: Sequence[str],
    key: PRNGKeyArray,
    follows_data: bool = False,
) -> Found:
    """The out-of-range indices at each row of a path that starts from `x` or the initial law."""

    def take_in(model: Model, before: PyTree, inputs: tuple[Row, Array]) -> tuple[PyTree, Found]:
        given, key = inputs
        u = jax.tree.map(lambda column: jnp.nan_to_num(column, nan=1.0), given)
        move = functools.partial(_law_into, model, before, u)
        x = laws.sample(move(), key)
        x = dynamics.as_state(model, x, u) if before is None else dynamics.finish_step(x, before, u)
        owners = {s: functools.partial(model.observations[s].observe, x, u) for s in streams}
        sound = jnp.isfinite(trees.flatten((before, x))).all()
        found = {
            owner: index_bounds.find(functools.partial(_numbers, law, key))
            for owner, law in (owners | {_MOVE: move}).items()
        }
        x = _toward_the_data(model, x, given) if follows_data else x
        return x, {owner: (fault, matters & sound) for owner, (fault, matters) in found.items()}

    def one_site(model: Model, rows: Row, x: PyTree, key: PRNGKeyArray) -> Found:
        inputs = rows, random.keys_at(key, jnp.arange(len(rows.t)))
        step = functools.partial(take_in, model)
        if x is not None:
            return jax.lax.scan(step, x, inputs)[1]
        x, first = step(None, trees.take(inputs, 0))
        return trees.prepend(first, jax.lax.scan(step, x, trees.take(inputs, slice(1, None)))[1])

    return dynamics.over_sites(one_site, model, params, rows, x, dynamics.site_keys(model, key))


def _law_into(model: Model, before: PyTree, u: Row) -> laws.Law:
    return model.process.initial(u) if before is None else dynamics.step_law(model, before, u)


def _numbers(law: Callable[[], laws.Law], key: PRNGKeyArray) -> list[Array]:
    """The arguments of a law, or a draw of it where it has none."""
    parts = [p.sample(key) if isinstance(p, laws.Simulator) else p for p in laws.parts(law())]
    return [leaf for leaf in jax.tree.leaves(parts) if isinstance(leaf, jax.Array)]


def report(
    model: Model,
    found: Found,
    read: dict[str, np.ndarray],
    where: Callable[[tuple[int, ...]], str],
    are_fitted: bool,
) -> None:
    """Refuse a read that is out of range alike on every path, and warn of others that matter.

    Paths whose parameters are not fitted may go anywhere, so their indices count only if all are
    the same, as with one regime too many, or if most paths that follow the data are out of range.
    """
    for owner, (fault, matters) in jax.device_get(found).items():
        matters = matters & read[owner] & (fault.length > 0) & (abs(fault.element) < _OVERFLOWED)
        if not matters.any():
            continue
        alike = (fault.length > 0).all(0) & (np.ptp(fault.element, axis=0) == 0)
        certain = matters & alike & ~fault.is_write
        if not (are_fitted or np.ptp(fault.element[matters]) == 0):
            matters = matters & (alike | (matters[1::2].mean(axis=0) > 0.5))
        if not matters.any():
            continue
        flagged = np.argwhere(certain if certain.any() else matters)
        cell = tuple(map(int, flagged[flagged[:, -1].argmin()]))
        element, length, is_write = trees.take(fault, cell)
        module = model.process if owner == _MOVE else model.observations[owner]
        said = (
            f"At {where(cell[1:])}, {type(module).__name__} {'sets' if is_write else 'takes'} "
            f"element [{element}] of an array whose last is [{length - 1}]"
            f"{'' if alike[cell[1:]] else ', for some states'}. That index is out of range, and "
            f"JAX would silently {'drop the value' if is_write else 'take the nearest element'}. "
            "Make the array longer, or say what is meant with jnp.clip or jnp.where."
        )
        if certain.any():
            raise ModelError(said + " An effect that is new at each time belongs in the state.")
        warn(said, kind="index out of range")
