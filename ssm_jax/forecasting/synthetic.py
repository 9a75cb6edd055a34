"""`ssm.simulate`: synthetic states and observations, at given parameters or from the prior."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics, retries
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model, given_values
from ssm_jax.core.parameters import Params
from ssm_jax.core.precision import BeyondFloat32
from ssm_jax.core.problem import prepare, require_proper_start
from ssm_jax.core.retries import retrying
from ssm_jax.core.row import Row
from ssm_jax.core.tracing import feedback
from ssm_jax.errors import require_count, warn
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.compile import is_traced, jit
from ssm_jax.simulation import simulator


class Simulation(eqx.Module):
    """Simulated states and observations, with a leading axis of draws if `draws` was given.

    Attributes:
        params: The values used, by name.
        states: The state's pytree, with leaves `([sites,] rows, ...)`.
        observations: Each stream's columns by name, `([sites,] rows)`.
        data: The table of times and inputs, with the observations in it.
    """

    params: Params
    states: PyTree
    observations: dict[str, Array]
    _table: Data
    _draws: int | None = eqx.field(static=True, default=None)

    @property
    def data(self) -> Data:
        if any(y.ndim > np.ndim(self._table.t) for y in self.observations.values()):
            raise ValueError("There are many draws: pick one, as in simulation.draw(0).data.")
        columns = self.observations if is_traced(self) else jax.device_get(self.observations)
        table, columns = self._table, self._table.columns | columns
        beyond, absent = BeyondFloat32.of(table.t, columns), ((),) * len(table.absent)
        return trees.replace(table, columns=columns, beyond_float32=beyond, absent=absent)

    def draw(self, number: int) -> "Simulation":
        """One of many draws."""
        if self._draws is None:
            raise ValueError("There is only one simulation: pass draws= to get many.")
        if not is_traced(number) and not -self._draws <= number < self._draws:
            raise IndexError(f"There is no draw {number} among {self._draws}.")
        picked = trees.take((self.params, self.states, self.observations), number)
        return Simulation(*picked, self._table)

    def to_frame(self) -> pd.DataFrame:
        """`data` as a DataFrame."""
        return self.data.to_frame()


@retrying
def simulate(
    model: Model,
    data: Data | int,
    *,
    params: Params | None = None,
    draws: int | None = None,
    key: random.KeyLike,
) -> Simulation:
    """Simulate states and observations. It works under `jit` and `vmap`.

    An observed column that the model reads, as in `u.previous("y")`, feeds on its own simulated
    values. Only its first row is taken from the table. Auxiliary data are neither used nor drawn.

    Args:
        model: The model. Parameters not fixed by `params` are drawn from their priors.
        data: A table of times and inputs, or just a number of rows.
        params: Values for some or all of the fields that hold an `ssm.param`.
        draws: How many independent data sets. By default one, with no leading axis.
        key: A JAX key or an integer seed.
    """
    if not isinstance(data, Data | pd.DataFrame):
        require_count("The number of rows", data)
        data = Data.from_arrays({}, np.arange(1, data + 1))
    if draws is not None:
        require_count("draws", draws)
    model, data, rows, *_ = problem = prepare(model, data, observed=False)
    require_proper_start(problem, "A simulation")
    for name in sorted(feedback.owners(model).keys() & feedback.needs(model, model.streams).inputs):
        warn(
            f"Column {name!r} is observed, and is also read on its own row before it could be "
            "drawn. There the simulation uses the table's values, not its own.",
            kind="observed input",
        )
    drawn = _simulate(model, given_values(model, params), rows, draws, random.as_key(key))
    if not is_traced(drawn):
        failed = [~np.isfinite(leaf).reshape(draws or 1, -1) for leaf in jax.tree.leaves(drawn[1])]
        if count := np.concatenate(failed, axis=1).any(axis=1).sum():
            retries.request_retry(model)
            warn(
                f"{count} of {draws or 1} simulations overflowed or became undefined, and are NaN "
                "from there on. Check the parameters, or narrow the priors.",
                kind="overflow",
            )
    return Simulation(drawn[0], drawn[1], drawn[2], data, draws)


def _everything(model: Model, x: PyTree, u: Row, key: PRNGKeyArray) -> tuple[PyTree, dict]:
    columns: dict[str, Array] = {}
    for position, stream in enumerate(model.streams):
        y = dynamics.draw_observation(model, stream, x, u, random.keys_at(key, position))
        y = y if u.active is None else jnp.where(u.active, y, jnp.nan)
        columns |= dict(zip(model.columns_of(stream), jnp.atleast_1d(y), strict=True))
    return x, columns


@jit
def _simulate(model: Model, fixed: Params, rows: Row, draws: int | None, key: PRNGKeyArray) -> Any:
    key_params, key_path = random.keys_at(key, jnp.arange(2))

    def one_draw(number: Array) -> tuple:
        def one_site(model: Model, rows: Row, key: PRNGKeyArray) -> tuple:
            key_state, key_seen, key_later = random.keys_at(key, jnp.arange(3))
            x = simulator.first_state(model, trees.take(rows, 0), key_state, number)
            keys = random.keys_at(key_seen, number), key_later
            return simulator.from_first_row(
                model, rows, x, model.streams, keys, number, _everything
            )

        params = model.space.sample(random.keys_at(key_params, number), fixed)
        keys = dynamics.site_keys(model, key_path)
        return params, *dynamics.over_sites(one_site, model, params, rows, keys)

    return one_draw(jnp.int32(0)) if draws is None else jax.vmap(one_draw)(jnp.arange(draws))
