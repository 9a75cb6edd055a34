"""Saved fits: netCDF-4, with no pickled code. docs/file-format.md describes the layout."""

import dataclasses
import io
import json
import os
import reprlib
import zlib
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, PyTree

from ssm_jax.core import dynamics, laws
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import Problem, on_process_rows, prepare
from ssm_jax.core.row import Row
from ssm_jax.core.sites import learned_prior
from ssm_jax.errors import DataError, ModelError, warn
from ssm_jax.io.atomic import replacing
from ssm_jax.numerics import trees
from ssm_jax.numerics.compile import jit_unoptimised
from ssm_jax.numerics.padding import padded, unpadded
from ssm_jax.storage import migrations, table_record
from ssm_jax.storage.checkpoint import identity, keeper
from ssm_jax.storage.ragged import Ragged
from ssm_jax.storage.record import Record
from ssm_jax.storage.table_record import Groups

R = TypeVar("R", bound=Record)
FORMAT_VERSION = 2
# The setting of a file that holds several fits of one series each, side by side.
EACH_ALONE = "each_alone"
# The setting of one whose separate sites took default priors from their own data.
OWN_DEFAULTS = "own_defaults"
_PLAIN = ("method", "settings", "log_evidence", "log_evidence_se", "notes", "wide_defaults")
_AUXILIARY = "auxiliary data"
_TUPLES = ("doubts", "by_site")


def save(fit: Record, path: str | os.PathLike) -> None:
    """See `Fit.save`."""
    import xarray as xr

    header, table = table_record.of(fit.data)
    groups = {
        "params": fit.params,
        "states": _leaves(fit.paths),
        "final_state": trees.named_leaves(fit.final_state, "state"),
        "stats": fit.stats,
        **table,
    }
    if len(groups["final_state"]) < len(jax.tree.leaves(fit.final_state)):
        raise ModelError('Two parts of the state have one name, as "a.b" and "b" within "a" do.')
    header |= {name: getattr(fit, name) for name in (*_PLAIN, *_TUPLES, "defaults_until")}
    header |= {"kind": fit.kind, "ragged": isinstance(fit.paths, Ragged)}
    if fit.model is not None and fit.model.own:
        header["settings"] = fit.settings | {OWN_DEFAULTS: True}
    header["bare_state"] = eqx.is_array(fit.final_state)
    header["names"] = {group: list(arrays) for group, arrays in groups.items()}
    header["model"] = None if fit.model is None else _describe(fit.problem(), fit)
    text = json.dumps(header, default=_as_json)
    # Users' names may hold anything, so variables are numbered and the names go in the header.
    variables = {
        f"{group}_{number}": xr.Variable(
            [f"{group}_{number}_dim_{axis}" for axis in range(np.ndim(values))],
            np.asarray(values),
            {"long_name": "".join(c if c.isprintable() else "?" for c in name)},
        )
        for group, arrays in groups.items()
        for number, (name, values) in enumerate(arrays.items())
    }
    attributes = {
        "ssm_jax_format": FORMAT_VERSION,
        "ssm_jax_version": metadata.version("ssm-jax"),
        "header": text,
        "checksum": _checksum(text, groups),
    }
    # Built in memory, because HDF5 does not survive a full disk gracefully.
    content = io.BytesIO()
    xr.Dataset(variables, attrs=attributes).to_netcdf(content, engine="h5netcdf")
    with replacing(path) as temporary:
        temporary.write_bytes(content.getvalue())


def _leaves(paths: Any) -> dict[str, np.ndarray]:
    return trees.named_leaves(paths.cells if isinstance(paths, Ragged) else paths, "state")


def _as_json(value: Any) -> Any:
    if eqx.is_array(value):
        return value.tolist()
    raise TypeError(
        f"A fit's notes can hold text, numbers, lists and dicts, but not {reprlib.repr(value)}."
    )


def _checksum(header: str, groups: Groups) -> str:
    """HDF5's own checksums would leave out the header, and the types and shapes."""
    total = zlib.crc32(header.encode())
    for arrays in groups.values():
        for values in map(np.asarray, arrays.values()):
            little = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
            total = zlib.crc32(f"{little.dtype.str}{list(values.shape)}".encode(), total)
            total = zlib.crc32(little.data, total)
    return f"{total:08x}"


def read(path: str | os.PathLike) -> tuple[str, Record, dict | None]:
    """The kind of result in a file or a checkpoint, its record, and what it says of the model."""
    path = Path(path)
    header, groups = _read_checkpoint(path) if path.is_dir() else _read(path)
    header = migrations.upgraded(header, groups)
    until = header["defaults_until"]

    def as_state(leaves: dict[str, np.ndarray]) -> PyTree:
        return leaves.get("state") if header["bare_state"] else leaves or None

    paths, lengths = as_state(groups["states"]), np.array(header["data"]["lengths"])
    fit = Record(
        model=None,
        data=table_record.to_data(header, groups),
        params=groups["params"],
        states=Ragged(paths, lengths) if header["ragged"] else paths,
        final_state=as_state(groups["final_state"]),
        stats=groups["stats"],
        defaults_until=tuple(until) if isinstance(until, list) else until,
        **{name: header[name] for name in _PLAIN},
        **{name: tuple(header[name]) for name in _TUPLES},  # type: ignore[arg-type]
    )
    return header["kind"], fit, header["model"]


def _read(path: Path) -> tuple[dict[str, Any], Groups]:
    import xarray as xr

    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}.")
    damaged = f"{path} is damaged, cut short, or not a fit that ssm_jax saved."
    with path.open("rb") as file:
        try:
            with xr.open_dataset(file, engine="h5netcdf", decode_times=False) as stored:
                if (version := int(stored.attrs["ssm_jax_format"])) > FORMAT_VERSION:
                    raise DataError(
                        f"{path} has format {version}, from ssm_jax "
                        f"{stored.attrs.get('ssm_jax_version')}; this version reads up to "
                        f"{FORMAT_VERSION}. Upgrade ssm_jax."
                    )
                header = json.loads(stored.attrs["header"])
                groups = {
                    group: {name: stored[f"{group}_{i}"].to_numpy() for i, name in enumerate(names)}
                    for group, names in header["names"].items()
                }
                is_whole = _checksum(stored.attrs["header"], groups) == stored.attrs["checksum"]
        except (DataError, MemoryError, ImportError):
            raise
        except Exception as error:  # HDF5 and xarray meet damage with errors of every kind.
            raise DataError(damaged) from error
    if not is_whole:
        raise DataError(damaged)
    return header, groups


def is_a_fit(path: Path) -> bool:
    """Whether a file is one that `save` wrote."""
    try:
        return bool(_read(path))
    except (DataError, OSError):
        return False


def _read_checkpoint(path: Path) -> tuple[dict[str, Any], Groups]:
    """A checkpoint's latest draws, as if they had been saved as a fit."""
    about, drawn, found = keeper.read(path)
    header = json.loads(about["header"])
    states = dict(zip(about["states"], drawn.states, strict=True))
    time = 3 if header["data"]["sites"] else 2
    groups = about["groups"] | {
        "params": {name: drawn.params[name] for name in about["params"]},
        "states": states,
        "final_state": {name: np.take(x, -1, axis=time) for name, x in states.items()},
        "stats": drawn.stats,
    }
    doubt = (
        "These draws come from a checkpoint. They have not been checked, and the fit may not have "
        "finished: call ssm.fit as before for its result."
    )
    header |= dict.fromkeys(("log_evidence", "log_evidence_se", "defaults_until"))
    header |= {name: about[name] for name in ("method", "by_site", "bare_state")}
    header |= {"kind": "posterior", "notes": {}, "doubts": [doubt]}
    header["settings"] = {OWN_DEFAULTS: True} if header.get(OWN_DEFAULTS) else {}
    # Digests of a model can be compared only under the software that made them.
    comparable = found["software"] == identity.software()
    return header | {"model": {"digests": found["model"]} if comparable else None}, groups


def first_fitted(fit: Record) -> Data:
    """The rows that set the model's defaults: those before any update."""
    data = fit.data
    if fit.defaults_until is None:
        return data
    frame, ends = data.to_frame(), np.atleast_1d(fit.defaults_until)
    if data.sites:
        ends = ends[pd.Categorical(frame[data.site], data.sites).codes]
    # Times come back from their labels rounded, but keep their order.
    times = np.unique(data.t)
    return data.with_frame(
        frame[data.times.get_indexer(frame[data.time]) <= np.searchsorted(times, ends)]
    )


def with_model(fit: R, model: Model, path: str, saved: dict | None) -> R:
    """A fit with its model, which is checked against the shapes and any `saved` description."""
    groups = {"states": _leaves(fit.paths), "final_state": _leaves(fit.final_state)}
    if isinstance(model, Model) and fit.wide_defaults:
        model = migrations.with_wide_priors(model, first_fitted(fit))
    if isinstance(model, Model) and learned_prior.SETTING in fit.settings:
        model = model.with_prior_of(fit)
    if fit.data.sites and isinstance(model, Model) and OWN_DEFAULTS not in fit.settings:
        model = model.with_shared_defaults(on_process_rows(model, first_fitted(fit)))
    elif fit.defaults_until is not None:
        model = prepare(model, first_fitted(fit)).model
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

    paths = as_state(groups["states"]) if groups["states"] else None
    fit = dataclasses.replace(
        fit,
        model=problem.model,
        states=Ragged(paths, fit.paths.lengths) if isinstance(fit.paths, Ragged) else paths,
        final_state=as_state(groups["final_state"]),
    )
    for part in _changed_parts(problem, fit, saved or {}):
        warn(
            f"The model given differs in its {part} from the one that was fitted in {path}. "
            "The draws belong to the old model: fit again, unless the change is meant.",
            kind="model changed",
        )
    return fit


def _changed_parts(problem: Problem, fit: Record, saved: Mapping[str, Any]) -> list[str]:
    if "digests" in saved:
        return [
            part
            for part, now in identity.of_model(problem).items()
            if now != saved["digests"][part]
        ]
    now: Any = _describe(problem, fit)["fingerprint"] if saved else {}
    added = [part for part in now if _AUXILIARY in part and part not in saved["fingerprint"]]
    return added + [
        part
        for part, before in saved.get("fingerprint", {}).items()
        if np.shape(now.get(part)) != np.shape(before)
        or not np.allclose(now[part], before, rtol=2e-4, atol=1e-5, equal_nan=True)
    ]


def _describe(problem: Problem, fit: Record) -> dict[str, Any]:
    model = problem.model
    draw, rank = trees.take((fit.params, fit.final_state), (0, 0)), np.ndim(fit.data.t)
    by_row, prints = jax.device_get(_fingerprint(model, *draw, padded(problem.rows, -1)))
    for name, values in unpadded(by_row, rank - 1, len(problem.data)).items():
        prints[name] = np.where(np.isfinite(values), abs(values), 0).mean(tuple(range(rank)))
    for name, each in (model.auxiliary or {}).items():
        # One changed value among thousands could hide in the log-likelihood's rounding.
        values = np.nan_to_num(np.asarray(each.observed, "<f4"), nan=np.inf)
        part, code = f"{_AUXILIARY} {name!r}", zlib.crc32(values.tobytes()).to_bytes(4, "little")
        prints[part] = np.r_[prints[part], list(code)]
    return {
        "process": type(model.process).__name__,
        "observations": {name: type(each).__name__ for name, each in model.observations.items()},
        "fingerprint": {
            name: np.asarray(values).tolist() for name, values in sorted(prints.items())
        },
    }


@jit_unoptimised
def _fingerprint(model: Model, params: Params, state: PyTree, rows: Row) -> tuple[dict, dict]:
    """What the model computes, however it is written: numbers by row, and others."""

    def one_site(model: Model, rows: Row, x: PyTree) -> dict[str, Array]:
        def one_row(u: Row) -> dict[str, Array]:
            law = dynamics.step_law(model, x, u)
            terms = {"observations": dynamics.observation_log_density(model, x, u)[None]}
            if laws.has_density(law) or laws.is_smooth(law):
                terms["process"] = trees.flatten(laws.noise_free(law))
            if laws.has_density(law):
                terms["process error"] = laws.log_density(law, x)[None]
            return terms

        return jax.vmap(one_row)(rows)

    prints = {"priors": model.space.log_prior(params)[None]}
    for name, each in (model.with_params(params).auxiliary or {}).items():
        prints[f"{_AUXILIARY} {name!r}"] = each.log_likelihood()[None]
    return dynamics.over_sites(one_site, model, params, rows, state), prints
