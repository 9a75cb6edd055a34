"""A table as saved fits and checkpoints hold it. The layout is promised: docs/file-format.md."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ssm_jax.core.data import Data
from ssm_jax.core.timeline import Clock

Groups = dict[str, dict[str, np.ndarray]]


def of(data: Data) -> tuple[dict[str, Any], Groups]:
    """What JSON can hold, and the arrays."""
    clock = data.clock
    header = {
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
    return header, {"times": {"t": data.t}, "columns": dict(data.columns)}


def to_data(header: Mapping[str, Any], groups: Groups) -> Data:
    """The inverse of `of`. The table is not read again, as the rules for reading may change."""
    about, clock = header["data"], header["clock"]
    origin = None if clock["origin"] is None else pd.Timestamp(clock["origin"])
    data = object.__new__(Data)
    for field, value in {
        "t": groups["times"]["t"],
        "columns": groups["columns"],
        "time": about["time"],
        "clock": Clock(clock["step"], origin, clock["monthly"], clock["irregular"]),
        "site": about["site"],
        "sites": about["sites"] and tuple(about["sites"]),
        "lengths": tuple(about["lengths"]),
        "absent": tuple(map(tuple, about["absent"])),
        "unusable": (),
    }.items():
        object.__setattr__(data, field, value)
    return data
