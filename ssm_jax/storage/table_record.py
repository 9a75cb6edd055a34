"""A table as saved fits and checkpoints hold it. The layout is promised: docs/file-format.md."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ssm_jax.core.calendars import zones
from ssm_jax.core.calendars.workdays import Workdays
from ssm_jax.core.data import Data
from ssm_jax.core.precision import BeyondFloat32
from ssm_jax.core.timeline import Clock

Groups = dict[str, dict[str, np.ndarray]]


def of(data: Data) -> tuple[dict[str, Any], Groups]:
    """What JSON can hold, and the arrays."""
    clock = data.clock
    header: dict[str, Any] = {
        "data": {
            name: getattr(data, name) for name in ("time", "site", "sites", "lengths", "absent")
        },
        "clock": {
            "step": None if clock.step is None else float(clock.step),
            "origin": None if clock.origin is None else clock.origin.isoformat(),
            "monthly": bool(clock.monthly),
            "irregular": clock.irregular,
        },
    }
    if clock.zone:
        header["clock"]["zone"] = zones.name_of(clock.zone)
    if clock.workdays:
        header["clock"]["workdays"] = clock.workdays._asdict()
    return header, {"times": {"t": data.t}, "columns": dict(data.columns)}


def to_data(header: Mapping[str, Any], groups: Groups) -> Data:
    """The inverse of `of`. The table is not read again, as the rules for reading may change."""
    about, clock = header["data"], header["clock"]
    origin = None if clock["origin"] is None else pd.Timestamp(clock["origin"])
    if origin is not None and clock.get("zone"):
        origin = origin.tz_convert(clock["zone"])
    if workdays := clock.get("workdays"):
        workdays = Workdays(workdays["week"], tuple(workdays["holidays"]))
    data = object.__new__(Data)
    for field, value in {
        "t": groups["times"]["t"],
        "columns": groups["columns"],
        "time": about["time"],
        "clock": Clock(clock["step"], origin, clock["monthly"], clock["irregular"], workdays),
        "site": about["site"],
        "sites": about["sites"] and tuple(about["sites"]),
        "lengths": tuple(about["lengths"]),
        "absent": tuple(map(tuple, about["absent"])),
        "unusable": (),
        "beyond_float32": BeyondFloat32.of(groups["times"]["t"], groups["columns"]),
    }.items():
        object.__setattr__(data, field, value)
    return data
