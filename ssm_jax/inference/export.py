"""A fit as xarray datasets and as ArviZ's container. The one place that knows ArviZ's versions."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ssm_jax.core.data import Data
from ssm_jax.inference.fit import Fit
from ssm_jax.numerics import trees

if TYPE_CHECKING:
    import xarray as xr


def dataset(fit: Fit, variables: Mapping[str, tuple[tuple[str, ...], np.ndarray]]) -> "xr.Dataset":
    """Label arrays by their leading dimensions; further ones are named after the variable."""
    import xarray as xr

    data = fit.data
    known: dict[str, Any] = {
        "chain": np.arange(fit.shape[0]),
        "draw": np.arange(fit.shape[1]),
        data.time: data.times.to_numpy(),
        str(data.site): list(data.sites or ()),
    }
    named = {
        name: ((*dims, *(f"{name}_dim_{i}" for i in range(values.ndim - len(dims)))), values)
        for name, (dims, values) in variables.items()
    }
    used = {dim for dims, _ in named.values() for dim in dims}
    return xr.Dataset(named, {dim: known[dim] for dim in known if dim in used})


def by_time(data: Data, values: Any, *, drawn: bool) -> tuple[tuple[str, ...], np.ndarray]:
    """An array over the table's rows with its dimensions. Sites are aligned by time, with NaN."""
    values, lead = np.asarray(values), ("chain", "draw") if drawn else ()
    if not data.sites:
        return (*lead, data.time), values
    site, row = np.nonzero(data.real_rows)
    times, whole = np.unique(data.t), (slice(None),) * len(lead)
    shape = (*values.shape[: len(lead) + 1], len(times), *values.shape[len(lead) + 2 :])
    aligned = np.full(shape, np.nan, np.result_type(values.dtype, np.float32))
    aligned[*whole, site, np.searchsorted(times, data.t[site, row])] = values[*whole, site, row]
    return (*lead, str(data.site), data.time), aligned


def groups(fit: Fit) -> dict[str, "xr.Dataset"]:
    """ArviZ's groups: posterior, sample_stats, observed_data and constant_data."""
    data, drawn = fit.data, ("chain", "draw")
    posterior = {
        name: ((*drawn, str(data.site)) if name in fit.by_site else drawn, values)
        for name, values in fit.params.items()
    }
    taken = {*posterior, data.time, data.site, *drawn}
    for name, values in trees.named_leaves(fit.states, "state").items():
        posterior[f"state_{name}" if name in taken else name] = by_time(data, values, drawn=True)
    if fit.states is None:
        for name, values in trees.named_leaves(fit.final_state, "state").items():
            posterior[f"final_{name}"] = (*drawn, str(data.site)) if data.sites else drawn, values
    model, columns = fit.model, {k: v for k, v in data.columns.items() if k != data.time}
    observed = {c for stream in model.streams for c in model.columns_of(stream)} if model else ()
    tables = {name: by_time(data, values, drawn=False) for name, values in columns.items()}
    found = {
        "posterior": posterior,
        "sample_stats": {name: (drawn, values) for name, values in fit.stats.items()},
        "observed_data": {name: table for name, table in tables.items() if name in observed},
        "constant_data": {name: table for name, table in tables.items() if name not in observed},
    }
    return {name: dataset(fit, variables) for name, variables in found.items() if variables}


def as_arviz(datasets: Mapping[str, "xr.Dataset"]) -> Any:
    """ArviZ 0.x wants its own `InferenceData`, and 1.x a `DataTree`."""
    import arviz
    import xarray as xr

    if int(arviz.__version__.split(".")[0]) < 1:
        return arviz.InferenceData(**datasets)
    return xr.DataTree.from_dict(dict(datasets))


def to_arviz(fit: Fit) -> Any:
    """See `Fit.to_arviz`."""
    return as_arviz(groups(fit))
