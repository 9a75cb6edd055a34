"""`ssm.load`: a stored record, as the kind of result that it was saved from."""

import os

from ssm_jax.core.model import Model
from ssm_jax.core.retries import retrying
from ssm_jax.fitting.result import Fit
from ssm_jax.maximum_likelihood.result import MaximumLikelihood
from ssm_jax.storage import netcdf

_KINDS = {each.kind: each for each in (Fit, MaximumLikelihood)}


@retrying
def load(path: str | os.PathLike, model: Model | None = None) -> Fit:
    """Open a fit that `Fit.save` wrote, or the draws in a checkpoint. No code is run from either.

    Args:
        path: The netCDF file, or the checkpoint's folder.
        model: The model that was fitted, built again by your own code. It is checked against the
            file. Without it the draws can be read and summarised, but not forecast or updated.
    """
    kind, record = netcdf.read(path, model)
    return _KINDS[kind](**vars(record))
