"""The future rows for `origin="own"`, where each site's horizon starts after its own last row."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ssm_jax.core.labels import Axes
from ssm_jax.core.problem import Problem
from ssm_jax.errors import DataError
from ssm_jax.forecasting.future_rows import Future, Horizon, future_rows_of
from ssm_jax.numerics import trees


def future_rows_by_site(
    problem: Problem, horizon: Horizon, inputs: Mapping[str, Any] | None, *streams: str | None
) -> tuple[Future, Axes]:
    """As `future_rows_of`, for each group of sites that end together."""
    data = problem.data
    if np.ndim(horizon):
        raise DataError('With origin="own", the horizon is a number of steps.')
    ends = np.asarray(data.t)[:, -1]
    alike = (sites for _, sites in data.calendar.by_unit(data.sites))
    groups = [sites[ends[sites] == end] for sites in alike for end in np.unique(ends[sites])]
    futures, labels = [], []
    by_name = {
        name: {str(site): each for site, each in given.items()}
        for name, given in (inputs or {}).items()
        if isinstance(given, Mapping)
    }
    for sites in groups:
        rows = trees.take(problem.rows, (sites, slice(max(data.lengths[n] for n in sites))))
        own = problem._replace(data=data.of_sites(sites.tolist()), rows=rows)
        # Or each group would go through the inputs of every site.
        theirs = {
            name: {site: given[site] for site in own.data.sites or () if site in given}
            for name, given in by_name.items()
        }
        future, axes = future_rows_of(own, horizon, {**(inputs or {}), **theirs}, *streams)
        futures.append(future)
        labels.append(axes.times)
    order = np.argsort(np.concatenate(groups))

    def joined(name: str, *parts: Any) -> Any:
        if len({len(part) for part in parts} - {1}) > 1:
            raise DataError(f"Input {name!r} needs as many members at every site.", column=name)
        size, xp = max(map(len, parts)), trees.namespace(parts)
        whole = [xp.broadcast_to(part, (size, *part.shape[1:])) for part in parts]
        return xp.concatenate(whole, axis=1)[:, order]

    by_site = [future._replace(members={}, fed=()) for future in futures]
    future = trees.take(trees.concatenate(by_site), order)._replace(
        members={n: joined(n, *(each.members[n] for each in futures)) for n in futures[0].members},
        fed=futures[0].fed,
    )
    times = labels[0].append(labels[1:])
    times = times[np.arange(len(times)).reshape(len(order), -1)[order].ravel()]
    return future, Axes(times, np.ones(len(times), bool), data.site, data.sites, data.calendar)
