"""`Forecast.summed`: sums over sites and over time, taken within each draw to keep correlations."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from ssm_jax.core.labels import TOTAL, Axes
from ssm_jax.errors import DataError, require_count, suggest
from ssm_jax.forecasting import ranges

Groups = Mapping[Any, Sequence[Any]]
Stretches = int | Sequence[tuple[Any, Any]]


def over_sites(draws: PyTree, axes: Axes, groups: Groups) -> tuple[PyTree, Axes]:
    """A site for each group, and then the total of all the old sites if there was one."""
    if not axes.sites:
        raise DataError("This forecast has no sites to sum.")
    if not isinstance(groups, Mapping) or not groups or TOTAL in groups:
        raise ValueError(
            f'Give the groups by name, as in {{"north": ["A", "B"]}}, and name none {TOTAL!r}.'
        )
    places, times = {name: n for n, name in enumerate(axes.sites)}, axes.by_site()
    members: dict[str, list[int]] = {}
    for group, given in groups.items():
        names = [str(name) for name in ([given] if isinstance(given, str) else given)]
        for name in (name for name in names if name not in places or name == TOTAL):
            raise DataError(f"There is no {axes.site} {name!r}. {suggest(name, places)}", site=name)
        if not names or len(set(names)) < len(names):
            raise DataError(f"The group {group!r} must name each of its sites once: {names}.")
        members[str(group)] = own = [places[name] for name in names]
        if (times[own] != times[own[0]]).any():
            raise DataError(f"The sites of {group!r} are forecast for different times.")
    members |= {TOTAL: [places[TOTAL]]} if axes.has_total else {}
    summed = jax.tree.map(
        lambda x: np.stack([x[:, own].sum(axis=1) for own in members.values()], axis=1), draws
    )
    labels = axes.times[times[[own[0] for own in members.values()]].ravel()]
    return summed, axes._replace(
        times=labels, real=np.ones(len(labels), bool), sites=tuple(members)
    )


def over_times(draws: PyTree, axes: Axes, stretches: Stretches) -> tuple[PyTree, Axes]:
    """A time for each stretch, labelled by its last."""
    steps = _steps_of(axes, stretches)
    ends = np.array([own[-1] for own in steps])
    if (np.diff(ends) <= 0).any():
        raise DataError("Each stretch must end later than the one before.")
    summed = jax.tree.map(
        lambda x: np.stack([x.take(own, axes.rank).sum(axes.rank) for own in steps], axes.rank),
        draws,
    )
    labels = axes.times[axes.by_site()[:, ends].ravel()]
    return summed, axes._replace(times=labels, real=np.ones(len(labels), bool))


def _steps_of(axes: Axes, stretches: Stretches) -> Sequence[np.ndarray]:
    steps = np.arange(axes.by_site().shape[1])
    if isinstance(stretches, numbers.Integral):
        require_count("times", stretches)
        if len(steps) % stretches:
            raise DataError(f"A horizon of {len(steps)} is no whole number of {stretches} steps.")
        return list(steps.reshape(-1, int(stretches)))
    if np.shape(stretches)[1:] != (2,) or not len(stretches):  # type: ignore[arg-type]
        raise ValueError(
            f"times takes a number of steps or (first, last) pairs, not {stretches!r}."
        )
    times: pd.Index = axes.common_times("Sums between two times")
    for first, last in stretches:  # type: ignore[union-attr]
        # A stretch that ran past the horizon would be summed short in silence.
        for end in (end for end in (first, last) if end is not None):
            ranges.between(times, end, end, axes.calendar.code)
    return [steps[ranges.between(times, a, b, axes.calendar.code)] for a, b in stretches]  # type: ignore[union-attr]
