"""A table as saved fits and checkpoints hold it. The layout is promised: docs/file-format.md."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ssm_jax.core.calendars import zones
from ssm_jax.core.calendars.calendar import Calendar
from ssm_jax.core.calendars.units import Unit
from ssm_jax.core.data import Data
from ssm_jax.core.precision import BeyondFloat32

Groups = dict[str, dict[str, np.ndarray]]


def of(data: Data) -> tuple[dict[str, Any], Groups]:
    """What JSON can hold, and the arrays."""
    about = ("time", "site", "sites", "lengths", "absent")
    calendar = dataclasses.asdict(data.calendar)
    origin, _ = calendar["origin"], calendar.pop("caution")
    calendar |= {"origin": origin and origin.isoformat(), "zone": zones.name_of(data.calendar.zone)}
    header = {"data": {name: getattr(data, name) for name in about}, "calendar": calendar}
    return header, {"times": {"t": data.t}, "columns": dict(data.columns)}


def to_calendar(stored: Mapping[str, Any]) -> Calendar:
    """A calendar from its part of the header."""
    fields = {name: _as_tuples(value) for name, value in stored.items()}
    origin, zone = fields["origin"] and pd.Timestamp(fields["origin"]), fields.pop("zone")
    fields["origin"] = origin.tz_convert(zone) if zone else origin
    fields["unit"] = fields["unit"] and Unit(*fields["unit"])
    fields["own_units"] = tuple((site, Unit(*unit)) for site, unit in fields["own_units"])
    return Calendar(**fields)


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list | tuple) else value


def to_data(header: Mapping[str, Any], groups: Groups) -> Data:
    """The inverse of `of`. The table is not read again, as the rules for reading may change."""
    about, t = header["data"], groups["times"]["t"]
    data = object.__new__(Data)
    for field, value in {
        "t": t,
        "columns": groups["columns"],
        "time": about["time"],
        "calendar": to_calendar(header["calendar"]),
        "site": about["site"],
        "sites": about["sites"] and tuple(about["sites"]),
        "lengths": tuple(about["lengths"]),
        "absent": tuple(map(tuple, about["absent"])),
        "unusable": (),
        "beyond_float32": BeyondFloat32.of(t, groups["columns"]),
    }.items():
        object.__setattr__(data, field, value)
    return data
