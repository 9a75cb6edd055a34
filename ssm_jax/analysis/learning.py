"""Finds where a run's uncertainty comes from, and what one could do to remove some of it."""

import contextlib
from typing import Any

import numpy as np
import pandas as pd

from ssm_jax.checks.model_average import ModelAverage
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.errors import ModelError
from ssm_jax.fitting.result import Fit
from ssm_jax.forecasting.forecast import by_time
from ssm_jax.forecasting.request import Request
from ssm_jax.plot import style
from ssm_jax.reporting.contents import Advice
from ssm_jax.uncertainty import intervals
from ssm_jax.uncertainty.explained import Cells
from ssm_jax.uncertainty.planned_surveys import NOW, Survey
from ssm_jax.uncertainty.regression import MOST_NUMBERS, Known, conditional_mean, varying
from ssm_jax.uncertainty.removable import removed
from ssm_jax.uncertainty.shares import reruns, shares_of
from ssm_jax.uncertainty.unknowns import LEAST_SAMPLE, Unknowns

# The most times that get shares, and the most later counts that are weighed.
_MOST_TIMES, _MOST_LATER = 30, 3
_COLUMNS = ["kind", "name", "removable_variance", "mcse", "narrowing"]


def advice_for(
    fit: Fit, floor: float | None, draws: int, is_brief: bool = False, **asked: Any
) -> Advice:
    """For the forecast that `horizon`, `inputs` and `key` ask for: its first variable, or total.

    With a `floor`, all is of the logarithm of what is first raised to that. If it `is_brief`, only
    the last time has shares, and only the main choices are weighed.
    """
    shared = asked["horizon"], asked["inputs"], None, None, draws, None, False, asked["key"]
    request = Request.checked(fit, *shared)
    places = by_time(request.axes, request.futures.like, {"cell": np.arange(request.futures.cells)})
    cells, subject = style.one_series(places["cell"], None, None)
    later = [] if is_brief else list(cells.index[: min(len(cells) // 2, _MOST_LATER)])
    model = request.runs[0].model
    streams = _running_streams(model, fit.data)
    plans, unknowns = _surveyed(request, streams, _plans(model, later, is_brief))
    shown = _shown(places["cell"], cells, is_brief, bool(model.sites and model.num_sites))
    runs = reruns(request, shown)
    if floor is not None:
        runs = np.log(np.maximum(runs, floor))
    shares = shares_of(request, runs, unknowns, shown)
    shares.of_logarithm = floor is not None

    counted = " and ".join(streams) if len(model.streams) > 1 else ""
    choices = {(kind, counted): [f"{kind} {s}" for s in streams] for kind in plans}
    # Among a few draws, each parameter's value gives away all the others.
    is_together = is_brief or np.min(fit.settings.get("effective_draws", np.inf)) < LEAST_SAMPLE
    for source in ("parameter", "driver"):
        parts = [name for name in unknowns.names if name.startswith(f"{source}[")]
        names = [part[len(source) + 1 : -1] for part in parts]
        if source == "driver":
            choices[source, " and ".join(names)] = parts
            continue
        choices["parameters", ""] = parts if parts[1:] or is_together else []
        if not is_together:
            choices |= {(source, name): [part] for name, part in zip(names, parts, strict=True)}
    outcome = runs[0, 0, :, np.searchsorted(shown, cells.iloc[-1])].astype(float)
    rows = [
        (*choice, *_gain(outcome, unknowns.known(*names)))
        for choice, names in choices.items()
        if names
    ]
    gains = pd.DataFrame(rows, columns=_COLUMNS).dropna()
    # All the parameters tell at least as much as one, though a wider regression may miss more.
    each = gains[gains["kind"].isin(["parameter", "parameters"])]
    for figures in (["removable_variance", "mcse"], ["narrowing"]) if len(each) else ():
        best = each.loc[each[figures[0]].idxmax(), figures]
        gains.loc[gains["kind"] == "parameters", figures] = best.to_numpy(float)
    gains = gains.sort_values(["narrowing", _COLUMNS[2]], ascending=False, ignore_index=True)
    return Advice(
        shares,
        gains,
        cells.index[-1],
        subject,
        later,
        isinstance(model.process, ModelAverage),
        np.nan if is_brief else _gain(outcome, unknowns.known("initial"))[0],
    )


def tables_of(advice: Advice) -> dict[str, pd.DataFrame]:
    """For `shares.csv` and `advice.csv`."""
    both = {"share": advice.shares, "mcse": advice.shares.mcse}
    shares = pd.DataFrame({name: x.stack() for name, x in both.items()})
    outer = ["variable" if name == "variable" else "site" for name in shares.index.names[:-2]]
    shares.index.names = [*outer, "time", "source"]
    gains = advice.gains.copy()
    gains.insert(0, "time", advice.time)
    scale = {"scale": "log" if advice.shares.of_logarithm else "natural"}
    return {
        "shares": shares.dropna().reset_index().assign(**scale),
        "advice": gains.assign(**scale),
    }


def _running_streams(model: Model, data: Data) -> list[str]:
    """Those with a value on the latest row that has any. The others have probably been given up."""
    latest = {}
    for stream in model.streams:
        is_seen = np.isfinite([data[column] for column in model.columns_of(stream)])
        latest[stream] = np.flatnonzero(is_seen.reshape(-1, len(data)).any(axis=0)).max(initial=-1)
    return [stream for stream, row in latest.items() if row == max(latest.values())]


def _plans(model: Model, later: list, is_brief: bool) -> dict[str, dict[str, Any]]:
    """The surveys that one could do. Where the noise is itself forecast, none can see past it."""
    plans: dict[str, dict[str, Any]] = {"later counts": {"times": later}} if later else {}
    if not model.process.forecasts_observations:
        plans["perfect count"] = {"cv": 0}
        plans |= {} if is_brief else {"another count": {"times": NOW}}
    return plans


def _surveyed(request: Request, streams: list[str], plans: dict) -> tuple[dict, Unknowns]:
    """The plans that can be simulated, and their data. A distribution may lack a mean, or draws."""
    for kept in (plans, {kind: plan for kind, plan in plans.items() if "cv" not in plan}):
        surveys = {f"{kind} {s}": Survey(s, **plan) for kind, plan in kept.items() for s in streams}
        with contextlib.suppress(ModelError):
            return kept, Unknowns(request, surveys=surveys)
    return {}, Unknowns(request)


def _shown(places: pd.Series, cells: pd.Series, is_brief: bool, is_separate: bool) -> Cells:
    """The cells that get shares: times all through the leading series, and each site's last.

    The total of separate sites needs each of them, so all have the first time and the last.
    """
    most = 1 if is_brief else 2 if is_separate else _MOST_TIMES
    leading = cells.iloc[np.linspace(len(cells) - 1, 0, min(len(cells), most)).round().astype(int)]
    times = leading.index if is_separate else leading.index[:1]
    others = places[places.index.get_level_values(-1).isin(times)]
    if "variable" in others.index.names[:-1]:
        others = others.xs(others.index.unique("variable")[0], level="variable")
    return np.union1d(leading, others)


def _gain(outcome: np.ndarray, known: Known) -> tuple[float, ...]:
    """The removable variance, its error, and the narrowing of the interval."""
    if varying(known.values).shape[1] > MOST_NUMBERS:
        return (np.nan,) * 3
    fitted = conditional_mean(outcome[:, None], known)
    share, error = removed(outcome[:, None], fitted, known)[:, 0]
    return share, error, intervals.narrowing(outcome, fitted[:, 0], known)
