"""A job's fit: a new one, an updated one or a saved one; and its file."""

import argparse
import shutil

from jaxtyping import PRNGKeyArray

from ssm_jax.cli.arguments import LIKELIHOOD_METHODS
from ssm_jax.cli.assignment import Job
from ssm_jax.cli.output_folder import Folder
from ssm_jax.cli.saved import remembered, signature
from ssm_jax.cli.wording import saved_doubt
from ssm_jax.errors import warn
from ssm_jax.fitting.fit import fit
from ssm_jax.fitting.independent import batched_chains
from ssm_jax.fitting.methods.hmc import HMC
from ssm_jax.fitting.result import Fit
from ssm_jax.io.atomic import replacing
from ssm_jax.maximum_likelihood.mle import mle
from ssm_jax.numerics import mesh as meshes

_LIKELIHOOD_DRAWS, _SHORT = 4000, 100


def fit_of(job: Job, out: Folder) -> Fit:
    """A new fit, an updated one, or the saved one itself."""
    flags, old, key = job.flags, job.saved, job.keys[0]
    if old is None:
        fitted = _new_fit(job, out, key)
    elif flags.command == "update":
        devices = _sharing(flags.devices, old.shape[0] if flags.only else HMC.default_chains)
        fitted = old.update(job.data, devices=devices, progress=not flags.only, key=key)
        rows = len(fitted.data) - len(old.data)
        job.notes.append(f"The table adds {rows or 'no'} row{'s' * (rows != 1)} to {flags.fit}.")
    else:
        fitted = old
    for doubt in fitted.doubts:
        warn(saved_doubt(doubt))  # Those of an earlier run have not been shown yet.
    if fitted is old:
        return fitted
    return fitted.but(notes=fitted.notes | remembered(flags))


def save(fitted: Fit, is_unchanged: bool, flags: argparse.Namespace, out: Folder) -> None:
    if not is_unchanged:
        return fitted.save(out.file("fit.nc"))
    # Saving it again would record the model of this run as the one that was fitted.
    with replacing(out.file("fit.nc")) as temporary:
        shutil.copyfile(flags.fit, temporary)


def _sharing(devices: meshes.Devices, chains: int) -> int | None:
    """The most devices that can share the chains, whose number is then the same on any machine."""
    if devices is None:
        return None
    most = meshes.size(meshes.as_mesh(devices))
    return max(count for count in range(1, most + 1) if chains % count == 0)


def _new_fit(job: Job, out: Folder, key: PRNGKeyArray) -> Fit:
    flags = job.flags
    if flags.method in LIKELIHOOD_METHODS:
        draws = flags.draws or _LIKELIHOOD_DRAWS
        return mle(job.model, job.data, flags.method, draws=draws, progress=not flags.only, key=key)
    options = {"draws": flags.draws, "chains": flags.chains, "progress": not flags.only}
    if flags.only:
        options |= {
            "draws": flags.draws or batched_chains.DRAWS,
            "chains": flags.chains or batched_chains.CHAINS,
        }
    options["devices"] = _sharing(flags.devices, options["chains"] or HMC.default_chains)
    # Among many sites, a short series is fitted again sooner than it is saved.
    if not flags.only or flags.method or flags.model or len(job.data) > _SHORT:
        options["checkpoint"] = out.checkpoint_for(signature(flags, job.data))
    return fit(job.model, job.data, flags.method or "auto", **options, key=key)
