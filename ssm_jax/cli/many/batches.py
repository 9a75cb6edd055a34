"""Sites whose models differ only in their numbers, fitted in one call."""

import collections
import dataclasses
import hashlib
from collections.abc import Hashable, Iterator

import equinox as eqx
import jax
import numpy as np

from ssm_jax.cli import sites
from ssm_jax.cli.assignment import Job
from ssm_jax.cli.output_folder import Folder
from ssm_jax.cli.saved import remembered, signature
from ssm_jax.cli.site_messages import held_back
from ssm_jax.core.model import Model
from ssm_jax.core.problem import prepare
from ssm_jax.core.sites import site_defaults
from ssm_jax.errors import ModelError
from ssm_jax.fitting import choice
from ssm_jax.fitting.automatic import Automatic
from ssm_jax.fitting.fit import fit
from ssm_jax.fitting.independent import series_table
from ssm_jax.fitting.methods.convergence import doubts_of
from ssm_jax.fitting.result import Fit
from ssm_jax.numerics import trees
from ssm_jax.numerics.packing import pack
from ssm_jax.storage import ragged
from ssm_jax.storage.draws import Sample

_SITES_AT_ONCE = 256


def with_fits(jobs: list[Job], out: Folder) -> Iterator[tuple[Job, Fit | None]]:
    """Each job, and its fit if a batch has made it. The rest are left to be fitted alone."""
    for first in range(0, len(jobs), _SITES_AT_ONCE):
        alike = collections.defaultdict(list)
        found: dict[str, Fit] = {}
        for job in (some := jobs[first : first + _SITES_AT_ONCE]):
            # A batch is rebuilt from the process and the observations, and would lose the rest.
            is_plain = not (job.model.auxiliary or job.model.learned_shares)
            if job.saved is None and job.flags.method in (None, "auto") and is_plain:
                alike[_outline(job)].append(job)
        for group in alike.values():
            if group[1:] and _engine_takes(group[0]):
                found |= _together(group, out)
        yield from ((job, found.pop(job.flags.only, None)) for job in some)


def _outline(job: Job) -> Hashable:
    leaves, structure = jax.tree.flatten(pack(job.model))
    numbers = [np.shape(x) if eqx.is_array(x) or isinstance(x, float) else x for x in leaves]
    return structure, tuple(numbers), job.data.calendar, tuple(job.data.columns)


def _engine_takes(job: Job) -> bool:
    return isinstance(choice.by_default(prepare(job.model, job.data))[0], Automatic)


def _together(jobs: list[Job], out: Folder) -> dict[str, Fit]:
    flags, first, by_name = jobs[0].flags, jobs[0].model, {job.flags.only: job for job in jobs}
    data = sites.together({name: job.data for name, job in by_name.items()}, " / ".join(flags.site))
    parts = {name: (job.model.process, job.model.observations) for name, job in by_name.items()}
    (process, observations), own = site_defaults.by_site(
        lambda alone: parts[(alone.sites or ())[0]], parts[flags.only], data
    )
    model = Model(process, first.by_column(observations), sites="separate").with_own(own)
    each = "".join(signature(job.flags, job.data) for job in jobs)
    options = {name: getattr(flags, name) for name in ("draws", "chains", "devices")}
    options["checkpoint"] = out.checkpoint_for(hashlib.sha256(each.encode()).hexdigest()[:8])
    try:
        # Each site's doubts are told with its results.
        with held_back():
            whole = fit(model, data, **options, progress=False, key=jobs[0].keys[0])
    except ModelError:
        return {}
    if whole.settings.get("interrupted"):
        raise KeyboardInterrupt
    return {n: _alone(whole, place, by_name[n]) for place, n in enumerate(whole.data.sites or ())}


def _alone(whole: Fit, place: int, job: Job) -> Fit:
    noted = whole.settings[series_table.SETTING]
    own = {column: entries.get(job.flags.only) for column, entries in noted.items()}
    evidence = own["log_evidence"]
    sample = Sample(
        jax.tree.map(np.copy, trees.take(whole.params, np.s_[:, :, place])),
        trees.take(ragged.padded(whole.paths, [place]), np.s_[:, :, 0, : len(job.data)]),
        settings={"effective_draws": whole.settings["effective_draws"][place]},
        doubts=(own["doubt"],) if own["doubt"] else (),
        log_evidence=evidence,
        log_evidence_se=None if evidence is None else own["log_evidence_se"],
    )
    problem, method = prepare(job.model, job.data), own.get("method") or whole.method
    fitted = Fit.of_sample(problem, method, sample, doubts_of(problem.model, sample))
    return dataclasses.replace(fitted, notes=remembered(job.flags))
