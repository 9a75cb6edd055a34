"""The one simulator, behind `simulate`, `forecast` and `partition`. Pure.

Noise depends only on the key, the row and the number of the draw. So two runs with one key share
their random numbers, and a run gives the same draws however it is cut into chunks.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics, laws
from ssm_jax.core.laws import Noise
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.numerics import random, trees

Number = Int[Array, ""]
# What to keep of one row: `report(model, x, u, key)`.
Report = Callable[[Model, PyTree, Row, PRNGKeyArray], PyTree]


def noise_of(law: laws.Law, key: PRNGKeyArray, number: Number) -> Noise:
    """The noise of the draw with this number."""
    normal = random.normal_at(key, 1 + jnp.arange(laws.noise_size(law)), number)
    return Noise(normal, random.keys_at(key, number))


def walk(
    model: Model,
    rows: Row,
    x: PyTree,
    key: PRNGKeyArray,
    number: Number,
    report: Report,
    noisy: bool | Bool[Array, ""] = True,
) -> PyTree:
    """Step one draw of one site from `x` through `rows`, and stack its reports.

    With `noisy` false, each step takes its noise-free value. Once a state is not finite the draw
    has failed, and its reports are NaN from there on.
    """

    def step(carry: tuple[PyTree, Array], inputs: tuple[Row, Array]) -> tuple[tuple, PyTree]:
        (x, sound), (u, keys) = carry, inputs
        law = dynamics.step_law(model, x, u)
        new = laws.draw(law, noise_of(law, keys[0], number))
        if noisy is not True:
            new = trees.select(noisy, new, laws.noise_free(law))
        sound &= is_finite(new) | (False if u.active is None else ~u.active)
        x = dynamics.settle(new, x, u)
        return (x, sound), reported(report, model, x, u, random.keys_at(keys[1], number), sound)

    keys = random.keys_at(key, jnp.arange(2 * len(rows.t)).reshape(-1, 2))
    return jax.lax.scan(step, (x, is_finite(x)), (rows, keys))[1]


def reported(
    report: Report, model: Model, x: PyTree, u: Row, key: PRNGKeyArray, sound: Array
) -> PyTree:
    """One row's report as floats, with NaN for all that has failed or overflowed."""
    values = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), report(model, x, u, key))
    return jax.tree.map(lambda v: jnp.where(sound & jnp.isfinite(v), v, jnp.nan), values)


def is_finite(x: PyTree) -> Bool[Array, ""]:
    """Whether every number in a state is finite."""
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(x)]).all()
