"""One row of the table, as a model sees it."""

from collections.abc import Mapping

import equinox as eqx
from jaxtyping import Array

from ssm_jax.errors import DataError, suggest


class Row(eqx.Module):
    """The `u` that a model's methods receive.

    `u["rain"]` is this row's input and `u.previous("rain")` that of the row before (at row 1, its
    own). `u.t` is the time, and `u.dt` the time since the row before; for dates both are in days,
    and `u.t` counts from the first row.

    Inside the library a whole table is a `Row` whose leaves have a leading time axis, and before
    that a site axis if there are sites. `active` is then false on the rows that pad a short site.
    """

    t: Array
    dt: Array
    columns: Mapping[str, Array]
    before: Mapping[str, Array]
    active: Array | None = None
    # In a simulation, the observed columns that it draws because the model reads them, and this
    # row's draws of their streams.
    fed: tuple[str, ...] = eqx.field(static=True, default=())
    drawn: Mapping[str, Array] | None = None

    def __getitem__(self, name: str) -> Array:
        """This row's value of the input `name`."""
        return _look_up(self.columns, name)

    def previous(self, name: str) -> Array:
        """The input `name` one row earlier."""
        return _look_up(self.before, name)


def _look_up(columns: Mapping[str, Array], name: str) -> Array:
    try:
        return columns[name]
    except KeyError:
        raise DataError(
            f"The model reads the column {name!r}, which the data lack. {suggest(name, columns)}",
            column=name,
        ) from None
