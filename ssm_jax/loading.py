"""`ssm.load`: a saved fit or a checkpoint, with its model if that is given or ready-made."""

import os

from ssm_jax.core.model import Model
from ssm_jax.core.retries import NeedsFloat64, retrying
from ssm_jax.errors import DataError, ModelError, suggest
from ssm_jax.fitting.result import Fit
from ssm_jax.specification import ready_made, saved_options, separate_fits
from ssm_jax.specification.options import Options
from ssm_jax.specification.saved_options import SavedFit
from ssm_jax.storage import netcdf


@retrying
def load(path: str | os.PathLike, model: Model | None = None, *, site: str | None = None) -> Fit:
    """Open a saved fit, or the draws in a checkpoint. No code is run from either.

    Args:
        path: The netCDF file, or the checkpoint's folder.
        model: The model that was fitted, built again by your own code. It is checked against the
            file. Without it the draws can be read and summarised, but not forecast or updated. A
            ready-made model that the command or an `Analysis` fitted comes back by itself.
        site: Of the separate sites that those fitted, only this one. Sites whose models differ in
            structure, as when one has counts and another measurements, get their models this way.
    """
    saved = SavedFit.of(path)
    stored = saved_options.stored_in(whole := saved.fit)
    options = saved_options.completed(Options(), whole)

    def with_model(one: SavedFit, model: Model | None) -> Fit:
        if model is not None:
            return one.with_model(model)
        if not saved_options.is_ready_made(stored):
            return one.fit
        own = saved_options.completed(options, one.fit)
        try:
            return one.with_model(ready_made.model_of(own, netcdf.first_fitted(one.fit)))
        except NeedsFloat64:
            raise
        except (DataError, ModelError):
            return one.fit  # The draws must open even if today's checks refuse that model.

    if netcdf.EACH_ALONE not in whole.settings:
        if site is not None:
            raise DataError(f"site= is for separate sites of an analysis, and {path} holds none.")
        return with_model(saved, model)
    fits = {name: SavedFit(fit, saved.name) for name, fit in separate_fits.unstacked(whole).items()}
    if isinstance(model, Model) and model.sites:
        model = Model(model.process, model.by_column(model.observations))
    if site is not None:
        if site not in fits:
            raise DataError(f"{path} has no site {site!r}. {suggest(site, fits)}", site=site)
        return with_model(fits[site], model)
    each = {name: with_model(one, model) for name, one in fits.items()}
    return separate_fits.stacked(each, str(whole.data.site)).but(
        notes=whole.notes, doubts=whole.doubts
    )
