"""`ssm.Covariates` holds inputs on a time grid of their own, and interpolates between its times."""

from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float

from ssm_jax.core import data as tables
from ssm_jax.core import frames
from ssm_jax.core.calendars import grids
from ssm_jax.core.calendars.calendar import Calendar, describe
from ssm_jax.errors import DataError, ModelError

# Times that differ by this share of the shortest gap are one time, printed to different places.
_TOLERANCE = 1e-3


class Covariates(eqx.Module):
    """Inputs on a time grid of their own, such as daily rain beside monthly counts.

    Put it in any field of a process or an observation, and read its columns as `u["name"]`. They
    are interpolated at the row's time, or within the `drift`, `diffusion`, `vector_field` or
    `flows` of the process that holds it, at the time of each sub-step. They count as known at all
    times, and are the same at every site.

    The table must span the data. If it does not span a forecast too, give each column's future in
    `inputs=`, as a number or as a pandas Series on any times. An `ssm.Action` takes those forms,
    or a function. A Series replaces the table from its first time to its last.

    Args:
        frame: A table, as for `Data`, of columns of numbers. None may be blank.
        time: The column (or index) of times, in the data's units, at any spacing.
        interpolation: `"linear"`, or `"constant"` to hold each value until the next time.
    """

    columns: dict[str, Float[Any, " knots"]]
    # The times, less the first, to spare float32's digits. `start` is the first, as `u.t` counts.
    offsets: Float[Any, " knots"]
    start: Any
    # Times closer than this are the same time.
    slack: Any
    first_date: pd.Timestamp | None = eqx.field(static=True)
    is_wall: bool = eqx.field(static=True)
    interpolation: Literal["linear", "constant"] = eqx.field(static=True)

    def __init__(
        self,
        frame: frames.Table,
        time: str,
        *,
        interpolation: Literal["linear", "constant"] = "linear",
    ) -> None:
        if interpolation not in ("linear", "constant"):
            raise ModelError(
                f'interpolation must be "linear" or "constant", not {interpolation!r}.'
            )
        frame = frames.tidy(frame, time, None)[0]
        calendar, t = grids.read_times(frames.as_series(frame[time]), None, None)
        frame, t, self.first_date = frame.iloc[t.argsort()], np.sort(t), calendar.origin
        self.is_wall = calendar.is_wall
        self.columns, unusable = tables.numeric_columns(
            frame, time, None, lambda row: calendar.time_at(t[row])
        )
        for name, reason in unusable.items():
            raise DataError(f"{reason} Leave it out of the covariates.", column=name)
        if len(t) < 2 or not self.columns:
            raise DataError("Covariates need at least two times, and a column beside them.")
        if (repeated := np.diff(t) == 0).any():
            when = calendar.time_at(t[repeated.argmax()])
            raise DataError(
                f"The covariates have {time} {describe(when)} more than once. They serve all sites "
                "alike; an input that differs by site belongs in the data's own table.",
                column=time,
                time=when,
            )
        for name, values in self.columns.items():
            require_numbers(name, values, t, calendar)
        self.interpolation, self.start = interpolation, np.asarray(t[0])
        self.offsets, self.slack = t - t[0], np.asarray(_TOLERANCE * np.diff(t).min())

    @property
    def times(self) -> Float[np.ndarray, " knots"]:
        return self.start + self.offsets

    def at(self, t: ArrayLike, earlier: ArrayLike = 0.0) -> dict[str, Array]:
        """Every column at the time `t - earlier`, where `t` counts as `u.t` does."""
        knots = jnp.asarray(self.offsets)
        offset = jnp.subtract(t, self.start) - earlier
        if self.interpolation == "constant":
            # Rounding must not send a sub-step that begins on a knot back to the one before.
            offset += self.slack + 2 * jnp.finfo(knots.dtype).eps * jnp.abs(t)
        after = jnp.searchsorted(knots, offset, side="right", method="scan_unrolled")
        left = jnp.clip(after - 1, 0, len(knots) - 2)
        share = jnp.clip((offset - knots[left]) / (knots[left + 1] - knots[left]), 0, 1)
        share = jnp.floor(share) if self.interpolation == "constant" else share
        return {
            name: (1 - share) * column[left] + share * column[left + 1]
            for name, column in jax.tree.map(jnp.asarray, self.columns).items()
        }

    def between(self, knots: np.ndarray, values: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Interpolate any `values` at `knots` to the times `t` as `at` does, but in NumPy."""
        if self.interpolation == "linear":
            return np.interp(t, knots, values)
        return values[np.maximum(np.searchsorted(knots, t + self.slack, "right") - 1, 0)]


def is_table(part: object) -> bool:
    """Whether a part of a model is a `Covariates`."""
    return isinstance(part, Covariates)


def tables_in(module: Any) -> list[Covariates]:
    """The `Covariates` that a model, or a part of one, holds."""
    return list(filter(is_table, jax.tree.leaves(module, is_leaf=is_table)))


def names_in(module: Any) -> set[str]:
    """The names of all the covariates that a module holds."""
    return {name for table in tables_in(module) for name in table.columns}


def values_in(module: Any, t: ArrayLike, earlier: ArrayLike = 0.0) -> dict[str, Array]:
    """The values at the time `t - earlier` of all the covariates that a module holds."""
    return {name: x for table in tables_in(module) for name, x in table.at(t, earlier).items()}


def require_numbers(name: str, values: np.ndarray, t: np.ndarray, calendar: Calendar) -> None:
    """Refuse a blank or an infinity."""
    if (missing := ~np.isfinite(values)).any():
        value, when = values[missing][0], calendar.time_at(t[missing][0])
        raise DataError(
            f"The covariate {name!r} is {'blank' if np.isnan(value) else value} at "
            f"{describe(when)}. Give it a value, or leave that row out to interpolate across it.",
            column=name,
            time=when,
            value=value,
        )
