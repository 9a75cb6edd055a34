"""Checks for linked sites, which are those that interact or share a random effect.

Such sites must have the same times, and a call that assumes independent sites must refuse them.
"""

import numpy as np
import pandas as pd

from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.errors import ModelError


def refusal(model: Model, what: str, instead: str) -> ModelError:
    """The error for something that takes sites to be independent."""
    return ModelError(
        f"The sites of {type(model.process).__name__} interact or share an effect, which {what} "
        f"cannot allow for. {instead}"
    )


def require_observation_errors(model: Model) -> None:
    """Refuse an exact stream."""
    for stream in model.exact_streams:
        raise refusal(model, f"the ssm.Exact stream {stream!r}", "Give it an observation error.")


def on_common_times(data: Data) -> Data:
    """The table with blank rows added, so that every site has every time; itself if they do."""
    if len(set(data.lengths)) == 1 and not np.ptp(np.asarray(data.t), axis=0).any():
        return data
    frame, labels = data.to_frame(), [data.site, data.time]
    every = pd.MultiIndex.from_product([data.sites, np.unique(frame[data.time])], names=labels)
    return data.with_frame(frame.set_index(labels).reindex(every).reset_index())
