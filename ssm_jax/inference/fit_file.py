"""Saved fits: netCDF-4, with no pickled code. docs/file-format.md describes the layout."""

import dataclasses
import json
import os
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PyTree

from ssm_jax.core import dynamics, laws
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import Problem, prepare
from ssm_jax.core.row import Row
from ssm_jax.core.timeline import Clock
from ssm_jax.errors import DataError, ModelError, warn
from ssm_jax.inference.fit import Fit
from ssm_jax.inference.likelihood.result import MaximumLikelihood
from ssm_jax.io.atomic import replacing
from ssm_jax.numerics import trees
from ssm_jax.numerics.compile import jit_brief

FORMAT_VERSION = 1
_PLAIN = ("method", "settings", "log_evidence", "log_evidence_se", "defaults_until", "notes")
_TUPLES = ("doubts", "by_site")


def save(fit: Fit, path: str | os.PathLike) -> None:
    """See `Fit.save`."""
    import xarray as xr

    data, clock = fit.data, fit.data.clock
    groups = {
        "params": fit.params,
        "states": trees.named_leaves(fit.states, "state"),
        "final_state": trees.named_leaves(fit.final_state, "state"),
        "stats": fit.stats,
        "times": {"t": data.t},
        "columns": data.columns,
    }
    header = {name: getattr(fit, name) for name in _PLAIN + _TUPLES}
    header["names"] = {group: list(arrays) for group, arrays in groups.items()}
    header["data"] = {
        name: getattr(data, name) for name in ("time", "site", "sites", "lengths", "absent")
    }
    origin = None if clock.origin is None else clock.origin.isoformat()
    header["clock"] = dataclasses.asdict(clock) | {"origin": origin}
    header["model"] = None if fit.model is None else _describe(fit.problem(), fit)
    attributes = {
        "ssm_jax_format": FORMAT_VERSION,
        "ssm_jax_version": metadata.version("ssm-jax"),
        "header": json.dumps(header, default=lambda value: value.item()),
    }
    # Users' names may hold anything, so variables are numbered and the names go in the header.
    variables = {
        f"{group}_{number}": xr.Variable(
            [f"{group}_{number}_dim_{axis}" for axis in range(np.ndim(values))],
            np.asarray(values),
            {"long_name": name},
        )
        for group, arrays in groups.items()
        for number, (name, values) in enumerate(arrays.items())
    }
    # Built in memory, because HDF5 does not survive a full disk gracefully.
    content = xr.Dataset(variables, attrs=attributes).to_netcdf(
        engine="h5netcdf", encoding={name: {"fletcher32": True} for name in variables}
    )
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def load(path: str | os.PathLike, model: Model | None = None) -> Fit:
    """Open a fit that `Fit.save` wrote. No code is run from the file.

    Args:
        path: The netCDF file.
        model: The model that was fitted, built again by your own code. It is checked against the
            file. Without it the draws can be read and summarised, but not forecast or updated.
    """
    header, groups = _read(Path(path))
    data = _data(header, groups)

    def as_state(leaves: dict[str, np.ndarray]) -> PyTree:
        return leaves["state"] if list(leaves) == ["state"] else leaves or None

    kind = MaximumLikelihood if "maximum" in header["settings"] else Fit
    fit = kind(
        model=None,
        data=data,
        params=groups["params"],
        states=as_state(groups["states"]),
        final_state=as_state(groups["final_state"]),
        stats=groups["stats"],
        **{name: header[name] for name in _PLAIN},
        **{name: tuple(header[name]) for name in _TUPLES},  # type: ignore[arg-type]
    )
    return fit if model is None else _with_model(fit, model, groups, header["model"], path)


def _read(path: Path) -> tuple[dict[str, Any], dict[str, dict[str, np.ndarray]]]:
    import xarray as xr

    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    damaged = DataError(f"{path} is damaged, cut short, or not a fit that ssm_jax saved.")
    try:
        stored = xr.load_dataset(path, engine="h5netcdf", decode_times=False)
        version = int(stored.attrs["ssm_jax_format"])
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise damaged from error
    if version > FORMAT_VERSION:
        raise DataError(
            f"{path} has format {version}, from ssm_jax {stored.attrs.get('ssm_jax_version')}; "
            f"this version reads up to {FORMAT_VERSION}. Upgrade ssm_jax."
        )
    try:
        header = json.loads(stored.attrs["header"])
        return header, {
            group: {
                name: stored[f"{group}_{number}"].to_numpy() for number, name in enumerate(names)
            }
            for group, names in header["names"].items()
        }
    except (KeyError, ValueError) as error:
        raise damaged from error


def _data(header: Mapping[str, Any], groups: Mapping[str, dict[str, np.ndarray]]) -> Data:
    about, clock = header["data"], header["clock"]
    origin = None if clock["origin"] is None else pd.Timestamp(clock["origin"])
    data = object.__new__(Data)
    for field, value in {
        "t": groups["times"]["t"],
        "columns": groups["columns"],
        "time": about["time"],
        "clock": Clock(**clock | {"origin": origin}),
        "site": about["site"],
        "sites": about["sites"] and tuple(about["sites"]),
        "lengths": tuple(about["lengths"]),
        "absent": tuple(map(tuple, about["absent"])),
        "unusable": (),
    }.items():
        object.__setattr__(data, field, value)
    return data


def _with_model(
    fit: Fit, model: Model, groups: Mapping[str, dict], saved: dict | None, path: Any
) -> Fit:
    if fit.defaults_until is not None:
        until = fit.data.clock.labels(np.array([fit.defaults_until]), "")[0]
        model = prepare(model, fit.data.until(until)).model
    problem = prepare(model, fit.data)
    like, lead = problem.traits.state, 1 + np.ndim(fit.data.t)
    for what, wanted, found in [
        ("parameters", problem.model.space.shapes, {k: v.shape[2:] for k, v in fit.params.items()}),
        (
            "state",
            {name: leaf.shape for name, leaf in trees.named_leaves(like, "state").items()},
            {name: leaf.shape[lead:] for name, leaf in groups["final_state"].items()},
        ),
    ]:
        if wanted != found:
            raise ModelError(f"{path} holds the {what} {found}, but this model has {wanted}.")

    def as_state(leaves: dict[str, np.ndarray]) -> PyTree:
        ordered = [leaves[name] for name in trees.named_leaves(like, "state")]
        return jax.tree.unflatten(jax.tree.structure(like), ordered)

    fit = dataclasses.replace(
        fit,
        model=problem.model,
        states=as_state(groups["states"]) if groups["states"] else None,
        final_state=as_state(groups["final_state"]),
    )
    now = _describe(problem, fit)["fingerprint"]
    for part, before in (saved or {}).get("fingerprint", {}).items():
        if np.shape(now.get(part)) != np.shape(before) or not np.allclose(
            now[part], before, rtol=2e-4, atol=1e-5, equal_nan=True
        ):
            warn(
                f"The model given differs in its {part} from the one that was fitted in {path}. "
                "The draws belong to the old model: fit again, unless the change is meant."
            )
    return fit


def _describe(problem: Problem, fit: Fit) -> dict[str, Any]:
    model = problem.model
    prints = _fingerprint(model, *trees.take((fit.params, fit.final_state), (0, 0)), problem.rows)
    return {
        "process": type(model.process).__name__,
        "observations": {name: type(each).__name__ for name, each in model.observations.items()},
        "fingerprint": {name: np.asarray(values).tolist() for name, values in prints.items()},
    }


@jit_brief
def _fingerprint(model: Model, params: Params, state: PyTree, rows: Row) -> dict[str, Array]:
    """A few numbers that depend on what the model computes, and not on how it is written."""

    def one_site(model: Model, rows: Row, x: PyTree) -> dict[str, Array]:
        def one_row(u: Row) -> dict[str, Array]:
            law = dynamics.step_law(model, x, u)
            terms = {"observations": dynamics.observation_log_density(model, x, u)[None]}
            if laws.has_density(law) or laws.is_smooth(law):
                terms["process"] = trees.flatten(laws.noise_free(law))
            if laws.has_density(law):
                terms["process error"] = laws.log_density(law, x)[None]
            return terms

        values = jax.vmap(one_row)(rows)
        return jax.tree.map(lambda v: jnp.where(jnp.isfinite(v), jnp.abs(v), 0).mean(0), values)

    prints = dynamics.over_sites(one_site, model, params, rows, state)
    prints = {name: v.mean(axis=0) if model.num_sites else v for name, v in prints.items()}
    return prints | {"priors": model.space.log_prior(params)[None]}
