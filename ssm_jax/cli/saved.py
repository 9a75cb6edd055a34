"""What a saved fit remembers of the flags, so that they need not be typed again."""

import argparse
import contextlib
import hashlib
from pathlib import Path
from typing import Any

import pandas as pd

from ssm_jax.cli.arguments import (
    COLUMN_FLAGS,
    FITTING_FLAGS,
    MODEL_FLAGS,
    SETTLED,
    TABLE_OPTIONS,
    changed,
)
from ssm_jax.core.data import Data
from ssm_jax.errors import DataError, ModelError
from ssm_jax.fitting.result import Fit
from ssm_jax.io.table import match_column
from ssm_jax.loading import load
from ssm_jax.maximum_likelihood.result import MaximumLikelihood
from ssm_jax.storage.netcdf import EACH_ALONE

# A last line would cut off the very rows that a longer table adds.
_READING = [name for name in TABLE_OPTIONS if name != "last_line"]


def remembered(flags: argparse.Namespace) -> dict[str, Any]:
    """The entry for a fit's notes. One of many separate sites holds only what its rows settled."""
    names = (*COLUMN_FLAGS, *MODEL_FLAGS, *SETTLED, *_READING, "model", "ensemble", "fill")
    if flags.only:
        return {"flags": {name: getattr(flags, name) for name in (*SETTLED, "prior")}}
    return {"flags": {name: value for name in names if (value := getattr(flags, name))}}


def recall(flags: argparse.Namespace, notes: list[str]) -> tuple[Fit, argparse.Namespace]:
    """The fit of `--fit`, as yet without a model, and the flags completed from it."""
    if Path(flags.fit).is_dir():
        raise DataError(
            f"--fit takes a file such as out/fit.nc, and {flags.fit} is a folder. To go on from a "
            "checkpoint, repeat the command that made it."
        )
    fit = load(flags.fit)
    kinds = [fit.kind, *(own["kind"] for own in fit.settings.get(EACH_ALONE, {}).values())]
    if flags.command == "update" and MaximumLikelihood.kind in kinds:
        raise ModelError(
            f"{flags.fit} is a maximum-likelihood fit, which cannot be updated. Fit the whole "
            f"table again with ssm-jax forecast --method {fit.method}."
        )
    before = found if isinstance(found := fit.notes.get("flags"), dict) else {}
    # The name of a model's file is only ever shown: a fit may come from anyone.
    if not flags.model and (before.get("model") or not before.get("count")):
        made_with = f"--model {before['model']}" if before.get("model") else "a model in Python"
        raise ModelError(
            f"{flags.fit} was fitted with {made_with}. A saved fit holds no code, so name that "
            "model with --model FILE.py:NAME."
        )
    kept = {n: before[n] for n in (*COLUMN_FLAGS, *MODEL_FLAGS, *SETTLED) if n in before}
    kept |= {name: [kept[name]] for name in ("count", "sd") if isinstance(kept.get(name), str)}
    kept = {"parts": {"time": fit.data.time}} | kept | {"time": fit.data.time}
    if fit.data.site:
        kept = {"site": [fit.data.site]} | kept | {"pool": EACH_ALONE not in fit.settings}
    rules = [
        pair
        for pair in before.get("fill", ())
        if not any(_means(n, pair[0]) for n, _ in flags.fill)
    ]
    reading = {n: before[n] for n in _READING if n in before and getattr(flags, n) is None}
    if reading and flags.table:
        spelt = ", ".join("--" + name.replace("_", "-") for name in reading)
        notes.append(f"The table is read with the saved fit's {spelt}.")
    for name, file in before.get("ensemble", ()):
        if not any(_means(typed, name) for typed, _ in flags.ensemble):
            notes.append(f"The earlier run had --ensemble {name}={file}; this one does not.")
    return fit, changed(flags, **kept, **reading, fill=[*rules, *flags.fill])


def _means(typed: str, name: str) -> bool:
    try:
        return bool(match_column(typed, [name]))
    except DataError:
        return False


def respelt(frame: pd.DataFrame, data: Data) -> pd.DataFrame:
    """A table with its headers spelt as those of the fitted one were."""
    names = {}
    for name in (data.time, *data.columns):
        with contextlib.suppress(DataError):
            names[match_column(name, frame.columns)] = name
    return frame.rename(columns={old: new for old, new in names.items() if new not in frame})


def signature(flags: argparse.Namespace, data: Data) -> str:
    """A short name for a fit, which is the same whatever is then asked of it."""
    names = (*COLUMN_FLAGS, *MODEL_FLAGS, *FITTING_FLAGS, "model", "seed", "only")
    digest = hashlib.sha256(repr([getattr(flags, name) for name in names]).encode())
    digest.update(data.to_frame().to_csv().encode())
    if flags.precision != "float64":
        digest.update(flags.precision.encode())
    if flags.model:
        digest.update(Path(flags.model.rpartition(":")[0]).read_bytes())
    return digest.hexdigest()[:8]
