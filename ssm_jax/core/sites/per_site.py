"""Helpers that let a model's `with_defaults` choose default priors for all sites in one array call.

A `with_defaults` that is marked `broadcasts` may be given `PerSiteData`. It takes its statistics
through `grouped`, so that each has a leading axis of sites, and so do the priors that are made from
them. It branches on the data only through `agreed`.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ssm_jax.core.data import Data

F = TypeVar("F", bound=Callable)
# The axes of a `grouped` array over which one statistic is taken.
GROUP = (-2, -1)


class PerSiteData(Data):
    """A table whose statistics are to be taken for each site separately."""

    @classmethod
    def of(cls, data: Data) -> "PerSiteData":
        table, real = object.__new__(cls), data.real_rows
        # A column of times repeats its last on the padding, which no statistic may count.
        columns = {name: np.where(real, column, np.nan) for name, column in data.columns.items()}
        vars(table).update(vars(data), columns=columns)
        return table


class BranchesDiffer(Exception):
    """The sites take different `branches`, so those of each branch need a call of their own."""

    def __init__(self, branches: np.ndarray) -> None:
        self.branches = branches


def broadcasts(with_defaults: F) -> F:
    """Mark a method as able to take `PerSiteData`. An override does not inherit the mark."""
    with_defaults.broadcasts = True  # type: ignore[attr-defined]
    return with_defaults


def all_broadcast(*parts: Any) -> bool:
    """Whether the `with_defaults` of each of these processes and observations has that mark."""
    return all(hasattr(type(part).with_defaults, "broadcasts") for part in parts)


def grouped(values: Any, data: Data) -> Any:
    """Values by row as `(sites, numbers)`; for `PerSiteData`, `(sites, 1, numbers)`."""
    return values.reshape(len(data.lengths), *(1,) * isinstance(data, PerSiteData), -1)


def expanded(statistic: Any) -> Any:
    """A statistic, shaped to broadcast against the `grouped` values."""
    return statistic[..., None, None] if np.ndim(statistic) else statistic


def for_vector(statistic: Any) -> Any:
    """A statistic, shaped to broadcast against the elements of a vector parameter."""
    return statistic[..., None] if np.ndim(statistic) else statistic


def num_rows(data: Data) -> Any:
    """The table's number of rows, or for `PerSiteData` each site's."""
    return np.array(data.lengths) if isinstance(data, PerSiteData) else len(data)


def agreed(condition: Any) -> bool:
    """A condition on a statistic. Sites that differ on it are called again, separately."""
    if np.any(condition) and not np.all(condition):
        raise BranchesDiffer(condition)
    return bool(np.all(condition))


def one_at_a_time(data: Data) -> None:
    """Have each site called by itself, for defaults whose shapes depend on its values."""
    if isinstance(data, PerSiteData):
        raise BranchesDiffer(np.arange(len(data.lengths)))
