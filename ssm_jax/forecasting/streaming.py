"""`ssm.forecast_series`: fits and forecasts more series than fit in memory, a part at a time."""

import contextlib
import functools
import json
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from ssm_jax.core import labels
from ssm_jax.core.calendars.calendar import describe_all
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.problem import Problem, prepare
from ssm_jax.core.retries import retrying
from ssm_jax.core.sites.alignment import refusal
from ssm_jax.errors import DataError, ModelError, ReliabilityWarning, require_count, warn
from ssm_jax.fitting.fit import fit
from ssm_jax.fitting.methods.method import Method
from ssm_jax.fitting.result import Fit
from ssm_jax.forecasting import summaries
from ssm_jax.forecasting.forecast import forecast
from ssm_jax.forecasting.future_rows import Ensemble, by_name
from ssm_jax.forecasting.parquet_parts import ParquetParts
from ssm_jax.io.atomic import replacing
from ssm_jax.numerics import mesh as meshes
from ssm_jax.numerics import random
from ssm_jax.numerics.jaxprs.digests import digest
from ssm_jax.progress import Progress
from ssm_jax.storage.checkpoint import identity
from ssm_jax.storage.draws import pooled

# A part is finished once the last of these is there.
TABLES = ("forecast", "parameters", "series")
_SERIES_IN_A_PART, _FUTURE_DRAWS = 512, 2000
# Gives a part's table, and why each series that is not in it was left out.
_Reader = Callable[[], tuple[Data, dict[str, str]]]


@retrying
def forecast_series(
    model: Model | Callable[[Data], Model],
    data: Data | str | os.PathLike,
    folder: str | os.PathLike,
    *,
    horizon: int,
    time: str = "ds",
    site: str = "unique_id",
    step: Any = None,
    levels: Sequence[float] = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975),
    inputs: Mapping[str, Any] | None = None,
    stream: str | None = None,
    method: str | Method = "auto",
    share: tuple[int, int] = (0, 1),
    devices: meshes.Devices = None,
    progress: bool = True,
    key: random.KeyLike,
) -> pd.DataFrame:
    """Fit and forecast independent series 512 at a time, and write the results as Parquet.

    Beyond a table that is in memory, and a line for each series, memory stays level.
    `pd.read_parquet` opens each of
    `folder/forecast`, `folder/parameters` and `folder/series`. After a crash, the same call goes
    on with the unfinished parts; any other is refused. Each series is forecast from its own end.

    Args:
        model: A model with `sites="separate"`, or a function that makes one for each part's
            table, such as `models.automatic`. That one learns its prior within each part.
        data: A table of sites, or a long Parquet file, which is never read whole.
        folder: Where to write.
        horizon: The number of steps.
        time: For a file, its column of times.
        site: For a file, the column that names its series.
        step: For a file, as in `ssm.Data`.
        levels: The quantiles to write, beside the mean and sd.
        inputs: Future inputs, as in `ssm.forecast`.
        stream: Forecast this stream's observations, instead of the state.
        method: As in `ssm.fit`.
        share: `(i, n)` does every `n`-th part, from the `i`-th. So `n` jobs can fill one folder.
        devices: As in `ssm.fit`.
        progress: Show a bar.
        key: A JAX key or an integer seed.

    Returns:
        `Fit.by_series` for the series of this share. One with bad data is noted there as a failure.
    """
    require_count("horizon", horizon)
    if np.shape(share) != (2,) or share[0] not in range(share[1]):
        raise ValueError(f"share is (i, n), with i from 0 to n - 1, not {share!r}.")
    folder, key, mesh = Path(folder), random.as_key(key), meshes.as_mesh(devices)
    source = _Table(data) if isinstance(data, Data) else _File(data, time, site, step)
    wanted = summaries.checked_levels(levels).tolist()
    call = {"horizon": horizon, "levels": wanted, "stream": stream, "method": method}

    def valid(table: Data, failures: dict[str, str]) -> tuple[Model, Data, dict[str, str]]:
        own = model if isinstance(model, Model) else model(table)
        if not (isinstance(own, Model) and own.sites and source.sites[1:].size):
            raise ModelError(
                'forecast_series takes a model with sites="separate", and several sites.'
            )
        table, more = _valid_series(own, table)
        return own, table, failures | more

    with source.opened([source.parts[0][:8]], folder) as (first,):
        some = prepare(*valid(*first())[:2])
    if some.traits.links:
        raise refusal(some.model, "forecast_series", "Use ssm.fit and ssm.forecast.")
    inputs = by_name(some, inputs)
    _claim(folder, some, source.digest(some), call | {"inputs": _digest_of(inputs)}, key)
    how: dict[str, Any] = {"devices": devices, "progress": False}
    writes = meshes.is_first_process() or not (mesh and mesh.is_multi_process)

    def tables_of(read: _Reader, sites: list[int]) -> dict[str, pd.DataFrame]:
        own_model, some, failures = valid(*read())
        fitted = fit(own_model, some, method, keep="final", key=key, **how)
        own = {name: _for_sites(value, fitted.data) for name, value in (inputs or {}).items()}
        ahead: dict[str, Any] = {"horizon": horizon, "inputs": own, "stream": stream}
        future = forecast(
            fitted,
            **ahead,
            origin="own",
            draws=_FUTURE_DRAWS,
            key=random.keys_at(key, sites[0]),
            **how,
        )
        moments = future.summary()[["mean", "sd"]].assign(failed_draws=future.num_failed)
        table = moments.join(future.quantiles(wanted).rename(columns=str))
        found = (table, _parameters(fitted), _noted(fitted, failures))
        return dict(zip(TABLES, found, strict=True))

    def file_of(name: str, number: int) -> Path:
        return folder / name / f"part-{number:06}.parquet"

    mine = range(len(source.parts))[share[0] :: share[1]]
    are_done = np.array([file_of("series", number).exists() for number in mine], bool)
    are_done = meshes.from_first_process(are_done, mesh)
    left = [number for number, is_done in zip(mine, are_done, strict=True) if not is_done]
    done = (file_of("series", number) for number in mine if number not in left)
    found = [pd.read_parquet(file) for file in done if file.exists()]
    with (
        Progress(progress and meshes.is_first_process()) as bar,
        warnings.catch_warnings(),
        source.opened([source.parts[number] for number in left], folder) as readers,
    ):
        # Each doubt is in the table of series, and they are summed up below.
        warnings.simplefilter("ignore", ReliabilityWarning)
        for number, read in zip(left, readers, strict=True):
            bar.reach("Parts", len(found), len(mine))
            for name, table in tables_of(read, source.parts[number]).items():
                table = table.reset_index()
                if writes:
                    with replacing(file_of(name, number)) as temporary:
                        table.to_parquet(temporary, index=False)
            found.append(table)
    return _summed_up(found, source.sites)


class _Table:
    """A table in memory, whose parts are series of like lengths."""

    def __init__(self, data: Data) -> None:
        self._data, self.parts = data, _parts(np.argsort(data.lengths, kind="stable"))
        self.sites = pd.Index(data.sites or (), name=data.site)

    def digest(self, problem: Problem) -> str:
        data = self._data
        return digest(data.t, data.lengths, data.sites, *(data[n] for n in problem.rows.columns))

    @contextlib.contextmanager
    def opened(self, parts: list[list[int]], _: Path) -> Iterator[list[_Reader]]:
        yield [functools.partial(self._read, sites) for sites in parts]

    def _read(self, sites: list[int]) -> tuple[Data, dict[str, str]]:
        return self._data.of_sites(sites) if self._data.sites else self._data, {}


class _File:
    """A Parquet file, whose parts are series in the order in which they come."""

    def __init__(self, path: Any, time: str, site: str, step: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise DataError(f"Expected ssm.Data or a Parquet file, not {type(path).__name__}.")
        self._file, self._time, self._step = ParquetParts(path, time, site), time, step
        self.sites = self._file.sites.astype(str).rename(site)
        self.parts = _parts(np.arange(len(self.sites)))

    def digest(self, _: Problem) -> str:
        return digest(self._file.digest(), self._time, self.sites.name, str(self._step))

    @contextlib.contextmanager
    def opened(self, parts: list[list[int]], folder: Path) -> Iterator[list[_Reader]]:
        folder.mkdir(parents=True, exist_ok=True)
        with self._file.sorted_into(parts, folder) as folders:
            yield [functools.partial(self._read, each) for each in folders]

    def _read(self, folder: Path) -> tuple[Data, dict[str, str]]:
        """The series whose times can be read, and what is wrong with each of the rest."""
        frame, site, failures = pd.read_parquet(folder), self.sites.name, dict[str, str]()
        while True:
            try:
                return Data(frame, self._time, site=site, step=self._step), failures
            except DataError as error:
                is_other = frame[site].astype(str) != error.site
                if is_other.all() or not is_other.any():
                    raise
                frame, failures[str(error.site)] = frame[is_other], str(error)


def _parts(order: np.ndarray) -> list[list[int]]:
    """The series in this order, and never one alone."""
    cuts = range(_SERIES_IN_A_PART, len(order) - 1, _SERIES_IN_A_PART)
    return [part.tolist() for part in np.split(order, cuts)]


def _digest_of(inputs: Mapping[str, Any] | None) -> str:
    def described(value: Any) -> Any:
        if isinstance(value, Ensemble):
            return described(vars(value))
        if isinstance(value, Mapping):
            return [(str(name), described(each)) for name, each in value.items()]
        return (
            value.to_json()
            if isinstance(value, pd.Series | pd.DataFrame)
            else np.asarray(value).tolist()
        )

    return digest(repr(described(inputs or {})))


def _claim(folder: Path, problem: Problem, rows: str, call: dict, key: PRNGKeyArray) -> None:
    """Note what the folder's results come from, or refuse it if that was something else."""
    now = identity.of_call(problem, call, key, None)
    now["table"] = {"rows": rows}
    del now["call"]["devices"]
    if (note := folder / "call.json").exists():
        if changes := identity.differences(json.loads(note.read_text("utf-8")), now):
            raise ValueError(
                f"{folder} holds the results of another call: {'; '.join(changes)}. "
                "Give a new folder."
            )
    elif any(next((folder / name).glob("*.parquet"), None) for name in TABLES):
        raise ValueError(f"{folder} holds other results. Give a new folder.")
    for name in TABLES:
        (folder / name).mkdir(parents=True, exist_ok=True)
    with replacing(note) as temporary:
        temporary.write_text(json.dumps(now), "utf-8")


def _valid_series(model: Model, data: Data) -> tuple[Data, dict[str, str]]:
    """The series whose data the model can take, and what is wrong with each of the rest."""
    failures: dict[str, str] = {}
    together = Model(model.process, model.by_column(model.observations))
    while True:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                # Without each site's own defaults this is quick, and finds the same faults.
                prepare(together, data)
            return data, failures
        except DataError as error:
            names = data.sites or ()
            if error.site not in names or len(names) == 1:
                raise
            failures[error.site] = str(error)
            data = data.of_sites([place for place, name in enumerate(names) if name != error.site])


def _for_sites(value: Any, data: Data) -> Any:
    if not isinstance(value, Mapping):
        return value
    sites = set(data.sites or ())
    return {name: each for name, each in value.items() if str(name) in sites}


def _parameters(fitted: Fit) -> pd.DataFrame:
    """By site and parameter. Their diagnostics are in the table of series."""
    draws, sites = labels.components(pooled(fitted.params), "", 2), fitted.data.sites
    index = pd.MultiIndex.from_product([sites, list(draws)], names=[fitted.data.site, "parameter"])
    found = labels.describe(np.stack(list(draws.values()), axis=-1))
    return pd.DataFrame({name: values.ravel() for name, values in found.items()}, index)


def _noted(fitted: Fit, failures: dict[str, str]) -> pd.DataFrame:
    table = fitted.by_series()
    table = table.reindex([*table.index, *failures]).fillna({"method": "", "doubt": ""})
    table.loc[list(failures), "failure"] = list(failures.values())
    return table


def _summed_up(parts: list[pd.DataFrame], sites: pd.Index) -> pd.DataFrame:
    if not parts:
        return pd.DataFrame()
    table = pd.concat(parts).set_index(sites.name)
    table = table.loc[sites.intersection(table.index, sort=False)]
    for column, what in (("failure", "could not be fitted"), ("doubt", "are in doubt")):
        if len(causes := table.loc[table[column] != "", column]):
            warn(
                f"{len(causes):,} of the {len(table):,} series {what}: "
                f"{describe_all(causes.index, 'sites')}. {causes.iloc[0]} "
                f"The column {column!r} has each cause.",
                kind="doubtful series",
            )
    return table
