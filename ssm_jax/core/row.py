"""`Row` is the `u` that a model's methods receive: the time and inputs of one row of the table."""

import zlib
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from ssm_jax.core import laws
from ssm_jax.core.sites import site_axis
from ssm_jax.errors import DataError, ModelError, suggest


class Row(eqx.Module):
    """The `u` that a model's methods receive.

    `u["rain"]` is this row's input and `u.previous("rain")` that of the row before (at row 1, its
    own). `u.t` is the time, and `u.dt` the time since the row before; for dates both are in days,
    and `u.t` counts from the first row. With many sites, a process can tie them together by
    `u.shared`, `u.all_sites` and `u.site`.

    Inside the library a whole table is a `Row` whose leaves have a leading time axis, and before
    that a site axis if there are sites. `active` is then false on the rows that pad a short site.
    """

    t: Array
    dt: Array
    columns: Mapping[str, Array]
    before: Mapping[str, Array]
    active: Array | None = None
    # A model may read an observed column as an input. A simulation then feeds its own draws back:
    # `fed` names those columns, and `drawn` holds this row's draws of their streams.
    fed: tuple[str, ...] = eqx.field(static=True, default=())
    drawn: Mapping[str, Array] | None = None
    # The standard normal noise of each effect that the sites share, where one has been drawn.
    common: Any = None

    def __getitem__(self, name: str) -> Array:
        """This row's value of the input `name`."""
        return _look_up(self.columns, name)

    def previous(self, name: str) -> Array:
        """The input `name` one row earlier."""
        return _look_up(self.before, name)

    def shared(self, name: str, law: Any) -> Array:
        """A random effect that all sites share, new at each time: a year effect.

        `law` is its distribution, such as `dist.Normal(0, self.sd)`. The sites share the noise
        behind it, so its arguments may differ between them. One `name` is one draw.
        """
        if not (isinstance(name, str) and laws.is_random(law) and laws.is_smooth(law)):
            raise ModelError(
                'Write u.shared("name", law), with a law that is a smooth function of normal '
                f"noise, such as Normal, LogNormal or MultivariateNormal; not {type(law).__name__}."
            )
        size, noise = laws.noise_size(law), (self.common or {}).get(name)
        if noise is None or isinstance(self.common, site_axis.LinkRecorder):
            site_axis.require_sites(self.common, "u.shared")
            if isinstance(self.common, site_axis.LinkRecorder):
                site_axis.require_one_size(name, self.common.setdefault(name, size), size)
            # This is only traced, for shapes. NaN makes sure that no result is mistaken as real.
            noise = jnp.full(size, jnp.nan) * float(zlib.crc32(name.encode()))
        return laws.draw(law, laws.Noise(noise))

    def all_sites(self, value: PyTree) -> PyTree:
        """What `value` is at every site, along a new first axis in the order of `data.sites`."""
        self._note_use_of_other_sites("u.all_sites")
        return site_axis.gathered(value)

    @property
    def site(self) -> Int[Array, ""]:
        """This site's place in `data.sites`, to index a matrix of distances or flows."""
        self._note_use_of_other_sites("u.site")
        return site_axis.site_index()

    def _note_use_of_other_sites(self, use: str) -> None:
        site_axis.require_sites(self.common, use)
        if isinstance(self.common, site_axis.LinkRecorder):
            self.common.across = True


def _look_up(columns: Mapping[str, Array], name: str) -> Array:
    try:
        return columns[name]
    except KeyError:
        raise DataError(
            f"The model reads the column {name!r}, which the data lack. {suggest(name, columns)}",
            column=name,
        ) from None
