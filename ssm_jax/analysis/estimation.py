"""The fit of a specification, which is new, updated or the saved one itself; and its backtest."""

import dataclasses
import hashlib
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from ssm_jax.analysis.output_folder import Folder
from ssm_jax.checks.backtesting import Backtest, backtest
from ssm_jax.core.problem import prepare
from ssm_jax.core.sites.unlinking import unlinked
from ssm_jax.errors import Message
from ssm_jax.fitting.fit import fit
from ssm_jax.fitting.independent import batched_chains
from ssm_jax.fitting.methods.hmc import HMC
from ssm_jax.fitting.result import Fit
from ssm_jax.maximum_likelihood.mle import mle
from ssm_jax.numerics import mesh as meshes
from ssm_jax.reporting.contents import is_bayesian
from ssm_jax.specification.options import LIKELIHOOD_METHODS, METHODS, OF_THE_METHOD
from ssm_jax.specification.saved_options import NOTE, remembered
from ssm_jax.specification.specify import Specification
from ssm_jax.storage.checkpoint import identity

_LIKELIHOOD_DRAWS, _SHORT = 4000, 100


def fit_of(spec: Specification, out: Folder | None, progress: bool) -> Fit:
    """A fit that is new or updated remembers its options."""
    options, old = spec.options, spec.saved
    if old is None:
        fitted = _new_fit(spec, out, progress)
    elif options.update:
        chains = old.shape[0] if options.site_name else HMC.default_chains
        devices = _sharing(options.devices, chains)
        fitted = old.update(spec.data, devices=devices, progress=progress, key=spec.keys[0])
        rows = len(fitted.data) - len(old.data)
        added = f"The table adds {rows or 'no'} row{'s' * (rows != 1)} to the saved fit."
        spec.notes.append(Message(added, kind="rows added"))
    else:
        fitted = old
    return old if fitted is old else fitted.but(notes=fitted.notes | remembered(options))


def backtest_of(spec: Specification, progress: bool, fitted: Fit | None = None) -> Backtest:
    """From the specification's origins, with a note if `fitted` is not of the kind scored."""
    options, origins = spec.options, spec.questions.origins
    # An origin that nobody asked for scores all the rows after it.
    later = int((spec.data.times > origins[0]).sum())
    result = backtest(
        spec.backtest_model,
        spec.data,
        origins=origins,
        horizon=options.horizon if options.backtest else later,
        known=list(filter(None, [options.removals, options.catch])),
        period=round(np.min(options.season)) if options.season else None,
        progress=progress,
        method=options.method if options.method in METHODS else "auto",
        key=spec.keys[3],
    )
    if fitted is None or is_bayesian(fitted):
        return result
    remark = f"The backtest scores Bayesian fits of this model, not fits by {fitted.method}."
    return dataclasses.replace(result, notes=(*result.notes, remark))


def checkpoint_for(specs: Sequence[Specification], out: Folder | None) -> Path | None:
    """A folder for these fits alone, which is the same whatever is then asked of them."""
    if out is None:
        return None
    digest = hashlib.sha256()
    for spec in specs:
        options, stored = spec.options, remembered(spec.options.but(site_name=None, ensemble={}))
        call = [getattr(options, name) for name in (*OF_THE_METHOD, "site_name", "precision")]
        if stored[NOTE].get("model"):
            call.append(identity.of_model(unlinked(prepare(spec.model, spec.data))))
        digest.update(repr([stored, call, jax.random.key_data(spec.keys[0]).tolist()]).encode())
        digest.update(spec.data.to_frame().to_csv().encode())
    return out.checkpoint_for(digest.hexdigest()[:8])


def _sharing(devices: meshes.Devices, chains: int) -> int | None:
    """The most devices that can share the chains, whose number is then the same on any machine."""
    if devices is None:
        return None
    most = meshes.size(meshes.as_mesh(devices))
    return max(count for count in range(1, most + 1) if chains % count == 0)


def _new_fit(spec: Specification, out: Folder | None, progress: bool) -> Fit:
    options, key, method = spec.options, spec.keys[0], spec.options.method or "auto"
    draws, chains = options.draws, options.chains
    if method in LIKELIHOOD_METHODS:
        draws = draws or _LIKELIHOOD_DRAWS
        return mle(spec.model, spec.data, method, draws=draws, progress=progress, key=key)
    if options.site_name:
        draws, chains = draws or batched_chains.DRAWS, chains or batched_chains.CHAINS
    # Among many sites, a short series is fitted again sooner than it is saved.
    is_quick = options.site_name and not (
        options.method or options.model or len(spec.data) > _SHORT
    )
    return fit(
        spec.model,
        spec.data,
        method,
        draws=draws,
        chains=chains,
        devices=_sharing(options.devices, chains or HMC.default_chains),
        checkpoint=None if is_quick else checkpoint_for([spec], out),
        progress=progress,
        key=key,
    )
