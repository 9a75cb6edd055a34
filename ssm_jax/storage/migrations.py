"""What opens the saved fits and checkpoints of earlier releases. No other module knows of those.

The numbers here are those of the files, and must never change.
"""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import numpyro.distributions as nd
import pandas as pd

from ssm_jax import models
from ssm_jax.core.calendars.units import Unit
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import param
from ssm_jax.models.defaults import Size, filled, intercept, size_of
from ssm_jax.models.populations.population import Offsets, Population
from ssm_jax.storage import table_record


def upgraded(header: dict[str, Any], groups: table_record.Groups) -> dict[str, Any]:
    """The header of a saved fit or a checkpoint, in today's format."""
    if "clock" in header:
        header = header | {"calendar": _calendar_of(header["clock"], groups["times"]["t"])}
    # Files that do not say were made when the wide priors were the only ones.
    return {"wide_defaults": True, "ragged": False} | header


def _calendar_of(clock: Mapping[str, Any], t: np.ndarray) -> dict[str, Any]:
    """Format 1 has a clock, whose step counts days, months or working days."""
    fields = {name: clock.get(name) for name in ("step", "origin", "irregular", "zone")}
    fields |= {"unit": None, "own_units": ()}
    calendar = table_record.to_calendar(fields)
    if calendar.origin is None:
        return fields
    dates = pd.DatetimeIndex(calendar.labels(np.unique(t), ""))
    if clock["monthly"]:
        fields["unit"] = Unit.month(31 if dates.is_month_end.all() else calendar.origin.day)
    elif days := clock.get("workdays"):
        offset = pd.offsets.CustomBusinessDay(weekmask=days["week"], holidays=days["holidays"])
        fields["unit"] = Unit.of(offset, (dates[0] - dates[0].normalize()) / pd.Timedelta(days=1))
    return fields


def options_in(notes: Mapping[str, Any]) -> dict[str, Any]:
    """The flags that the command kept among the notes of a fit of format 1, as today's options."""
    if not isinstance(flags := notes.get("flags"), dict):
        return {}
    options = {"time_parts" if name == "parts" else name: value for name, value in flags.items()}
    options |= {name: dict(flags[name]) for name in ("prior", "fill", "ensemble") if name in flags}
    options.get("prior", {}).pop("defaults", None)
    if "where" in flags:
        options |= {"where": {}, "exclude": {}}
        for column, value in flags["where"]:
            rule = options["exclude" if column.endswith("!") else "where"]
            rule.setdefault(column.removesuffix("!").strip(), []).append(value)
    # The first release took one count, and did not store what it inferred from the table.
    options |= {name: [flags[name]] for name in ("count", "sd") if isinstance(flags.get(name), str)}
    if options.get("count") and not options.get("errors"):
        error = options.get("error") or ("lognormal" if options.get("sd") else "negbin")
        options["errors"] = dict.fromkeys(options["count"], error)
        options["sds"] = dict(zip(options["count"], options.get("sd", ()), strict=False))
    return options


def asked_for_wide_priors(notes: Mapping[str, Any]) -> bool:
    """For one of the separate sites in a file of format 1, whose header does not say."""
    return dict(notes.get("flags", {}).get("prior", ())).get("defaults") == "wide"


def with_wide_priors(model: Model, data: Data) -> Model:
    """The model with the first release's default priors in each ready-made process."""
    bound = model.with_columns_of(data)
    streams = [s for s in bound.streams if set(bound.columns_of(s)) <= set(data.columns)]
    size = size_of((bound.observed(stream, data) for stream in streams), data)

    def is_ready_made(part: object) -> bool:
        return isinstance(part, Population | models.MatrixProcess)

    def widened(part: Any) -> Any:
        if isinstance(part, models.MatrixProcess):
            return _wide_matrix(part)
        is_unset = isinstance(part, Population) and part.scaling is None
        return _wide_population(part, data, size) if is_unset and size else part

    return model.with_process(jax.tree.map(widened, model.process, is_leaf=is_ready_made))


def _wide_matrix(process: Any) -> Any:
    if isinstance(process, models.Deer):
        survivals = {f"{n}_survival": param(nd.Uniform(0.0, 1.0)) for n in ("fawn", "doe", "buck")}
        process = filled(process, fecundity=param(nd.Uniform(0.0, 3.0)), **survivals)
    return filled(process, sigma=param(nd.HalfNormal(1.0)))


def _wide_population(written: Any, data: Data, size: Size) -> Any:
    process, offsets = written.with_driver_priors(data, size, 0, effect=0.5, interaction=0.5)
    process = filled(
        process,
        start=nd.LogNormal(size.log_first, size.log_first_spread),
        sigma=param(nd.HalfNormal(size.mean if process.noise == "moments" else 1.0)),
        **({"rho": param(nd.Uniform(-1.0, 1.0))} if process.autocorrelated else {}),
    )
    match process:
        case models.Exponential():
            return filled(process, r=intercept(offsets.to_rate, 1.0))
        case models.Gompertz():
            if process.is_stationary:
                process = filled(process, b=param(nd.Uniform(-2.0, 0.0)))
            return _wide_slopes(process, 1.0, size.log_mean, offsets)
        case models.Ricker(form="ab"):
            return _wide_slopes(process, 2 / size.mean, size.mean, offsets)
        case models.Ricker() | models.BevertonHolt() | models.ThetaLogistic():
            capacity = nd.LogNormal(np.log(size.mean), 1.0)
            process = filled(process, r=param(nd.HalfNormal(1.5)), K=param(capacity))
            is_theta = isinstance(process, models.ThetaLogistic)
            return filled(process, theta=param(nd.LogNormal(0.0, 0.75))) if is_theta else process
    return written


def _wide_slopes(process: Any, scale: Any, density: Any, offsets: Offsets) -> Any:
    process = filled(process, b=intercept(offsets.to_density_slope, scale))
    if process.lags == 2:
        process = filled(process, b2=param(nd.Normal(0.0, scale)))
    slopes = {name: (getattr(process, name), density) for name in ("b", "b2")[: process.lags]}
    return filled(process, a=intercept(slopes | offsets.to_rate, 1.0))
