"""Holds each vector stream of a table's rows as one matrix.

A program takes time to trace and compile for each array that it is given, and a stream may have
tens of thousands of columns.
"""

import dataclasses

from ssm_jax.core.model import Model, matrix_name
from ssm_jax.core.row import Row
from ssm_jax.core.traits import needed_inputs, traits


def stacked(model: Model, rows: Row) -> Row:
    """The same rows to `Model.observed` and to the model's methods, in fewer arrays.

    The time axis of a matrix is not its last.
    """
    matrices, replaced = {}, set[str]()
    for stream, columns in model.columns:
        if not isinstance(columns, str) and all(name in rows.columns for name in columns):
            matrices[matrix_name(stream)] = model.observed(stream, rows)
            replaced.update(columns)
    replaced -= needed_inputs(traits(model)).now
    replaced -= {columns for _, columns in model.columns}
    kept = {name: column for name, column in rows.columns.items() if name not in replaced}
    return dataclasses.replace(rows, columns=kept | matrices)
