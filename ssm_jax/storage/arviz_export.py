"""A fit as xarray datasets and as ArviZ's container. The one place that knows ArviZ's versions."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from ssm_jax.core.calendars import zones
from ssm_jax.core.calendars.calendar import describe
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.problem import Problem
from ssm_jax.core.row import Row
from ssm_jax.errors import warn
from ssm_jax.numerics import random, trees
from ssm_jax.storage import pointwise
from ssm_jax.storage.auxiliary_draws import against_auxiliary
from ssm_jax.storage.draws import pooled
from ssm_jax.storage.record import Record

if TYPE_CHECKING:
    import xarray as xr

# ArviZ's own dimensions, kept apart from any column of the same name until they are written.
_DRAWN = ("\0chain", "\0draw")
# The columns that are left out together: those of a stream, or one by itself.
Units = dict[str, tuple[str, ...]]


class Variable(NamedTuple):
    """An array with the names of its leading dimensions, and the labels of any of its own."""

    dims: tuple[str, ...]
    values: np.ndarray
    labels: Any = None


def dataset(fit: Record, variables: Mapping[str, Variable]) -> "xr.Dataset":
    """Label arrays by their leading dimensions; further ones are named after the variable."""
    import xarray as xr

    data = fit.data
    known: dict[str, Any] = {
        **dict(zip(_DRAWN, map(np.arange, fit.shape), strict=True)),
        data.time: zones.as_array(data.times),
        str(data.site): list(data.sites or ()),
    }
    named = {}
    coords: dict[str, Any] = {}
    for name, (dims, values, labels) in variables.items():
        coords |= {_legal(dim): known.get(dim, labels) for dim in dims}
        further = (f"{name}_dim_{i}" for i in range(values.ndim - len(dims)))
        named[_legal(name)] = tuple(map(_legal, (*dims, *further))), values
    return xr.Dataset(named, coords)


def _legal(name: str) -> str:
    # A slash separates groups in a DataTree and in netCDF.
    return (f"{name}_" if f"\0{name}" in _DRAWN else name).removeprefix("\0").replace("/", "_per_")


def by_time(data: Data, values: Any, *, drawn: bool) -> Variable:
    """An array over the table's rows with its dimensions. Sites are aligned by time, with NaN."""
    values, lead = np.asarray(values), _DRAWN if drawn else ()
    if not data.sites:
        return Variable((*lead, data.time), values)
    site, row = np.nonzero(data.real_rows)
    times = np.unique(data.t)
    whole: tuple[Any, ...] = (slice(None),) * len(lead)
    shape = (*values.shape[: len(lead) + 1], len(times), *values.shape[len(lead) + 2 :])
    aligned = np.full(shape, np.nan, np.result_type(values.dtype, np.float32))
    aligned[*whole, site, np.searchsorted(times, data.t[site, row])] = values[*whole, site, row]
    return Variable((*lead, str(data.site), data.time), aligned)


def _where_seen(units: Units, data: Data, unit: str, values: Any, *, drawn: bool) -> Variable:
    """`by_time`, but along a dimension of its own if the unit has gaps, which break LOO."""
    seen = np.any([~np.isnan(data[column]) for column in units[unit]], axis=0)
    if seen.sum() == len(data.lengths) * len(data.times):
        return by_time(data, values, drawn=drawn)
    labels: Any = zones.as_array(data.calendar.labels(data.t[seen], data.time))
    if data.sites:
        places = zip(np.nonzero(seen)[0], data.calendar.labels(data.t[seen], ""), strict=True)
        labels = [f"{data.sites[site]} {describe(time)}" for site, time in places]
    dims = (*(_DRAWN if drawn else ()), f"{unit}_{data.time}")
    return Variable(dims, np.asarray(values)[..., seen], labels)


def _posterior(fit: Record) -> dict[str, Variable]:
    data, with_sites = fit.data, (*_DRAWN, str(fit.data.site))
    found = {
        name: Variable(with_sites if name in fit.by_site else _DRAWN, values)
        for name, values in fit.params.items()
    }
    taken = {*found, data.time, *with_sites}
    for name, values in trees.named_leaves(fit.states, "state").items():
        found[f"state_{name}" if name in taken else name] = by_time(data, values, drawn=True)
    if fit.paths is None:
        for name, values in trees.named_leaves(fit.final_state, "state").items():
            found[f"final_{name}"] = Variable(with_sites if data.sites else _DRAWN, values)
    return found


def _along_path(
    model: Model,
    rows: Row,
    path: PyTree,
    key: PRNGKeyArray,
    streams: tuple[str, ...],
    split: tuple[str, ...],
) -> tuple[dict[str, Array], dict[str, Array]]:
    def draw(x: PyTree, u: Row, key: PRNGKeyArray) -> dict[str, Array]:
        drawn = pointwise.replicate(model, x, u, key, streams)
        for stream in (stream for stream in split if stream in streams):
            drawn |= pointwise.given_the_others(model, stream, x, u, drawn)
        return drawn

    replicates = jax.vmap(draw)(path, rows, pointwise.row_keys(key, rows))
    return pointwise.log_likelihood(model, rows, path, split), replicates


def _streams_to_split(problem: Problem) -> tuple[str, ...]:
    wide = [s for s in problem.model.streams if len(problem.model.columns_of(s)) > 1]
    for stream in (stream for stream in wide if not pointwise.can_split(problem, stream)):
        warn(
            f"Stream {stream!r} is kept whole: its {problem.traits.streams[stream].family} "
            "distribution does not give the law of one column given the others.",
            kind="stream kept whole",
        )
    return tuple(stream for stream in wide if pointwise.can_split(problem, stream))


def _units(model: Model, split: tuple[str, ...]) -> Units:
    units: Units = {}
    for stream in model.streams:
        columns = model.columns_of(stream)
        units |= {c: (c,) for c in columns} if stream in split else {stream: columns}
    return units


def _pointwise(
    fit: Record, key: PRNGKeyArray, split: tuple[str, ...]
) -> tuple[dict[str, dict[str, Variable]], str]:
    """The groups log_likelihood and posterior_predictive, and what the second leaves out."""
    problem = fit.problem()
    model, data, units = problem.model, problem.data, _units(problem.model, split)
    skipped = dict.fromkeys(model.exact_streams, "It is exact.") | pointwise.undrawable(problem)
    streams = tuple(stream for stream in model.streams if stream not in skipped)
    (params, states), count = pooled((fit.params, fit.states)), fit.shape[0] * fit.shape[1]
    densities, replicates = jax.tree.map(
        lambda values: values.reshape(*fit.shape, *values.shape[1:]),
        pointwise.over_draws(_along_path, problem, params, states, count, key, streams, split),
    )
    found = {
        "log_likelihood": {
            unit: _where_seen(units, data, unit, densities[unit], drawn=True) for unit in units
        },
        "posterior_predictive": {
            column: _where_seen(units, data, unit, replicates[column], drawn=True)
            for unit, columns in units.items()
            for column in columns
            if column in replicates
        },
    }
    for name, (terms, again, _) in against_auxiliary(model, params, count, key).items():
        # As for a stream, the missing values are left out.
        terms = terms.reshape(*fit.shape, -1)
        seen = np.flatnonzero(~np.isnan(terms[0, 0]))
        found["log_likelihood"][name] = Variable((*_DRAWN, f"{name}_term"), terms[..., seen], seen)
        if again is None:
            skipped[name] = "Its distribution has no sample method."
        else:
            again = again.reshape(*fit.shape, *again.shape[1:])
            found["posterior_predictive"][name] = Variable(_DRAWN, again)
    return found, " ".join(f"Stream {stream!r}: {why}" for stream, why in skipped.items())


def groups(fit: Record, key: random.KeyLike, by_column: bool = False) -> dict[str, "xr.Dataset"]:
    """ArviZ's groups. The pointwise ones need the model and each draw's path."""
    data, model, left_out = fit.data, fit.model, ""
    split = _streams_to_split(fit.problem()) if by_column else ()
    units = {} if model is None else _units(model, split)
    observed = {
        column: _where_seen(units, data, unit, data[column], drawn=False)
        for unit, columns in units.items()
        for column in columns
    }
    beside = {} if model is None else model.auxiliary or {}
    observed |= {name: Variable((), np.asarray(each.observed)) for name, each in beside.items()}
    found = {
        "posterior": _posterior(fit),
        "sample_stats": {
            name: Variable(_DRAWN, values) for name, values in fit.stats.items() if values.ndim == 2
        },
        "observed_data": observed,
        "constant_data": {
            name: by_time(data, values, drawn=False)
            for name, values in data.columns.items()
            if name != data.time and name not in observed
        },
    }
    if model is None or fit.paths is None:
        left_out = "Every stream: the fit lacks its model or its paths of states."
    else:
        more, left_out = _pointwise(fit, random.as_key(key), split)
        found |= more
    datasets = {name: dataset(fit, variables) for name, variables in found.items() if variables}
    if left_out:
        datasets["posterior"].attrs["not_replicated"] = left_out
    return datasets


def as_arviz(datasets: Mapping[str, "xr.Dataset"]) -> Any:
    """ArviZ 0.x wants its own `InferenceData`, and 1.x a `DataTree`."""
    import arviz
    import xarray as xr

    if int(arviz.__version__.split(".")[0]) < 1:
        return arviz.InferenceData(**datasets)  # type: ignore[arg-type]
    return xr.DataTree.from_dict(dict(datasets))


def to_arviz(fit: Record, key: random.KeyLike, by_column: bool = False) -> Any:
    """See `Fit.to_arviz`."""
    return as_arviz(groups(fit, key, by_column))
