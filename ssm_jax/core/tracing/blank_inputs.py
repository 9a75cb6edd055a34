"""Checks the blank inputs on rows where only some columns of a stream are observed.

A blank is refused if the density of the observed values changes with the input.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ssm_jax.core import dynamics, laws
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.stacked_rows import stacked
from ssm_jax.core.traits import Traits
from ssm_jax.core.validation import first_index, observed_cells
from ssm_jax.errors import DataError
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.compile import is_traced, jit_unoptimised
from ssm_jax.numerics.padding import padded, unpadded


def check(model: Model, data: Data, found: Traits, rows: Row) -> None:
    """Refuse a blank input on which the density of the values that are there depends.

    One that serves only the missing columns, such as their own standard error, may be blank.
    """
    for stream, about in found.streams.items():
        if len(model.columns_of(stream)) == 1 or not any(about.reads):
            continue
        is_seen = observed_cells(model, data, stream).any(-1)
        for field, names in zip(("columns", "before"), about.reads, strict=True):
            for name in sorted(names):
                values = np.asarray(getattr(rows, field)[name])
                if not (holes := is_seen & np.isnan(values)).any():
                    continue
                others = np.array([0.5, 2.0, np.max(values, where=np.isfinite(values), initial=3)])
                arrays = stacked(model, padded(rows, -1))
                matters = _depends(model, arrays, stream, field, name, others)
                if is_traced(matters):
                    continue
                if (holes := holes & unpadded(matters, -1, len(data))).any():
                    index = first_index(holes)
                    cell = (*index[:-1], max(index[-1] - (field == "before"), 0))
                    raise DataError(
                        f"Input {name!r} is blank at {data.where(cell)}, but stream {stream!r} has "
                        f"a value at {data.where(index)} that depends on it. Give the input a "
                        "value, or leave the whole stream blank there.",
                        column=name,
                        value=np.nan,
                        **data.facts_at(cell),
                    )


@jit_unoptimised
def _depends(
    model: Model, rows: Row, stream: str, field: str, name: str, others: Array
) -> Bool[Array, "*sites rows"]:
    def one_site(model: Model, rows: Row) -> Array:
        first, key = trees.take(rows, 0), random.as_key(0)
        x = dynamics.as_state(model, laws.sample(model.process.initial(first), key), first)
        # A state of 0 would hide an input that it multiplies.
        x = jax.tree.map(lambda leaf: jnp.where(leaf == 0, jnp.ones_like(leaf), leaf), x)

        def density(u: Row, value: Array) -> Array:
            changed: dict[str, Any] = {field: {**getattr(u, field), name: value}}
            filled = dataclasses.replace(u, **changed)
            law = dynamics.observation_law(model, stream, x, filled)
            return laws.observed_log_density(law, model.observed(stream, u))

        found = jax.vmap(jax.vmap(density, (None, 0)), (0, None))(rows, others)
        return ~jnp.isclose(found, found[:, :1], rtol=1e-6, atol=0, equal_nan=True).all(axis=1)

    params = model.space.constrain(model.space.typical()[0] + 0.1)[0]
    return dynamics.over_sites(one_site, model, params, rows)
