"""Sites whose models differ only in their numbers, fitted in one call."""

import collections
import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ssm_jax.analysis.estimation import checkpoint_for
from ssm_jax.analysis.output_folder import Folder
from ssm_jax.core.problem import prepare
from ssm_jax.errors import ModelError
from ssm_jax.fitting import choice
from ssm_jax.fitting.automatic import Automatic
from ssm_jax.fitting.fit import fit
from ssm_jax.fitting.independent import series_table
from ssm_jax.fitting.independent.shared_importance import SharedImportance
from ssm_jax.fitting.methods.convergence import doubts_of
from ssm_jax.fitting.result import Fit
from ssm_jax.numerics import trees
from ssm_jax.specification import separate_fits, series
from ssm_jax.specification.saved_options import remembered
from ssm_jax.specification.site_messages import held_back
from ssm_jax.specification.specify import Specification
from ssm_jax.storage import ragged
from ssm_jax.storage.draws import Sample

_SITES_AT_ONCE = 256


def with_fits(
    specs: list[Specification], out: Folder | None
) -> Iterator[tuple[Specification, Fit | None]]:
    """Each site, and its fit if a batch has made it. The rest are left to be fitted alone."""
    for first in range(0, len(specs), _SITES_AT_ONCE):
        alike = collections.defaultdict(list)
        found: dict[Any, Fit] = {}
        for spec in (some := specs[first : first + _SITES_AT_ONCE]):
            if spec.saved is None and spec.options.method in (None, "auto"):
                structure = separate_fits.structure_of(spec.model)
                alike[structure, spec.data.calendar, tuple(spec.data.columns)].append(spec)
        for group in alike.values():
            if group[1:] and _engine_takes(group[0]):
                found |= _together(group, out)
        yield from ((spec, found.pop(spec.options.site_name, None)) for spec in some)


def _engine_takes(spec: Specification) -> bool:
    return isinstance(
        choice.by_default(prepare(spec.model, spec.data))[0], Automatic | SharedImportance
    )


def _together(specs: list[Specification], out: Folder | None) -> dict[str, Fit]:
    options, by_name = specs[0].options, {spec.options.site_name: spec for spec in specs}
    data = series.together({n: spec.data for n, spec in by_name.items()}, options.site_column)
    model = separate_fits.one_model({name: spec.model for name, spec in by_name.items()}, data)
    assert model is not None
    call = {name: getattr(options, name) for name in ("draws", "chains", "devices")}
    call |= {"checkpoint": checkpoint_for(specs, out), "key": specs[0].keys[0]}
    try:
        # Each site's doubts are told with its results.
        with held_back():
            whole = fit(model, data, **call, progress=False)
    except ModelError:
        return {}
    if whole.settings.get("interrupted"):
        raise KeyboardInterrupt
    return {n: _alone(whole, place, by_name[n]) for place, n in enumerate(whole.data.sites or ())}


def _alone(whole: Fit, place: int, spec: Specification) -> Fit:
    noted = whole.settings[series_table.SETTING]
    own = {column: entries.get(spec.options.site_name) for column, entries in noted.items()}
    evidence = own["log_evidence"]
    paths = trees.take(ragged.padded(whole.paths, [place]), np.s_[:, :, 0, : len(spec.data)])
    sample = Sample(
        jax.tree.map(np.copy, trees.take(whole.params, np.s_[:, :, place])),
        trees.take(whole.final_state, np.s_[:, :, place, None]) if paths is None else paths,
        settings={"effective_draws": whole.settings["effective_draws"][place]},
        doubts=(own["doubt"],) if own.get("doubt") else (),
        log_evidence=evidence,
        log_evidence_se=None if evidence is None else own["log_evidence_se"],
        is_judged=whole.method == SharedImportance.name,
        has_paths=paths is not None,
    )
    problem, method = prepare(spec.model, spec.data), own.get("method") or whole.method
    fitted = Fit.of_sample(problem, method, sample, doubts_of(problem.model, sample))
    return dataclasses.replace(fitted, notes=remembered(spec.options))
