"""`ssm-jax stream`, which passes its flags to `ssm.forecast_series`."""

import functools
from typing import Any

import jax

import ssm_jax as ssm
from ssm_jax.cli.users_model import users_model


def stream(flags: dict[str, Any]) -> None:
    """Forecast every series of a Parquet file, and say how they fared."""
    structure: Any = {"season": flags.get("season"), "column": flags.get("count")}
    automatic = functools.partial(ssm.models.automatic, **structure)
    given = {n: flags[n] for n in ("time", "site", "step", "levels", "share") if n in flags}
    out = flags.get("out", "out")
    found = ssm.forecast_series(
        users_model(flags["model"]) if "model" in flags else automatic,
        flags["table"],
        out,
        horizon=flags.get("horizon", 10),
        devices=flags.get("devices", "all" if jax.device_count() > 1 else None),
        key=flags.get("key", 0),
        **given,
    )
    failed = int((found["failure"] != "").sum()) if len(found) else 0
    print(f"Forecast {len(found) - failed:,} series, and left out {failed:,}.")
    print(f"The folders forecast, parameters and series in {out} each open as one Parquet table.")
