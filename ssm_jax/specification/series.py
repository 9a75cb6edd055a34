"""Series of one site each as one table of many sites, and apart again."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ssm_jax.core.data import Data

# Each site's table by its name, which is `None` if there are no sites.
Series = dict[str | None, Data]


def together(parts: Mapping[Any, Data], site: str) -> Data:
    """Series as the sites of one table. A series with no name stays as it is."""
    first = next(iter(parts.values()))
    if None in parts:
        return first
    frame = pd.concat([data.to_frame().assign(**{site: name}) for name, data in parts.items()])
    whole = Data(frame, first.time, site=site, _like=first.calendar)
    reasons = {name: why for data in parts.values() for name, why in data.unusable}
    object.__setattr__(whole, "unusable", tuple(reasons.items()))
    return whole


def apart(data: Data) -> dict[str | None, Data]:
    """The inverse of `together`."""
    if not data.sites:
        return {None: data}
    groups = data.to_frame().groupby(data.site, sort=False)
    return {
        n: Data(rows.drop(columns=data.site), data.time, _like=data.calendar) for n, rows in groups
    }
