"""Do a job, write its files and print its summary."""

import argparse
import collections
import contextlib
import dataclasses
import shutil
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray
from tqdm.auto import tqdm

from ssm_jax import plot
from ssm_jax.checks.backtesting import backtest
from ssm_jax.cli import printout, reading, sites
from ssm_jax.cli.arguments import LIKELIHOOD_METHODS, changed
from ssm_jax.cli.assignment import Job
from ssm_jax.cli.output_folder import Folder
from ssm_jax.cli.saved import remembered, signature
from ssm_jax.cli.wording import in_flags, saved_doubt
from ssm_jax.core import weeks
from ssm_jax.decisions.scenarios import scenarios
from ssm_jax.decisions.sweep import sweep
from ssm_jax.errors import DataError, DataWarning, Message, ModelError, ReliabilityWarning, warn
from ssm_jax.fitting import series
from ssm_jax.fitting.fit import fit
from ssm_jax.fitting.result import Fit
from ssm_jax.forecasting.forecast import Forecast, forecast
from ssm_jax.forecasting.projection import Logarithm
from ssm_jax.io.atomic import replacing
from ssm_jax.maximum_likelihood.mle import mle
from ssm_jax.numerics import mesh as meshes
from ssm_jax.plot.forecasts import side_by_side
from ssm_jax.plot.history import history
from ssm_jax.report import overview
from ssm_jax.report.contents import Checks, Results, is_bayesian, run_checks
from ssm_jax.report.document import render, render_sites, site_of
from ssm_jax.samplers.catalogue import METHODS
from ssm_jax.samplers.gradient.hmc import HMC
from ssm_jax.uncertainty.partition import Partition, partition

_FUTURE_DRAWS, _LIKELIHOOD_DRAWS = 200_000, 4000
_MOST_INTERACTIONS, _SHORT = 0.6, 100
# With many sites: the lengths for which checks are compiled, and the bytes of paths that are saved.
_MOST_LENGTHS, _MOST_PATH_BYTES = 6, 200e6
Tables = dict[str, pd.DataFrame]


class _Outcome(NamedTuple):
    results: Results
    tables: Tables
    failure: DataError | ModelError | None


def run(jobs: list[Job], out: Folder, command: str, doubts: list[str]) -> None:
    """`doubts` is the list that the run's warnings are being added to."""
    flags = jobs[0].flags
    with weeks.written_in(flags.calendar):
        if flags.only:
            page, summary, failure = _each_site(jobs, out, command, doubts)
        else:
            page, summary, failure = _one_fit(jobs[0], out, command, doubts)
    with replacing(out.file("report.html")) as temporary:
        temporary.write_text(page, "utf-8", errors="replace")
    earlier = out.publish()
    print(summary)
    print(f"\nWrote {', '.join(out.written[:-1])} and {out.written[-1]} to {out.path}")
    if earlier:
        print(f"Left there from an earlier run: {', '.join(earlier)}")
    if failure:
        raise failure.prefixed("The backtest failed. ") from failure


def _tell(notes: Iterable[str]) -> None:
    for note in notes:
        print(f"Note: {note}", flush=True)


def _one_fit(job: Job, out: Folder, command: str, doubts: list[str]) -> tuple[str, str, Any]:
    _tell(job.notes)
    told = len(job.notes)
    fitted = _fitted(job, out)
    # The fit is written at once: it is the costly part, and a later failure must not lose it.
    _save(fitted, fitted is job.saved, job.flags, out)
    if fitted.settings.get("interrupted"):
        raise KeyboardInterrupt
    results, tables, failure = _answers(job, fitted, command, doubts, len(job.data.lengths), True)
    _tell(job.notes[told:])
    for name, table in tables.items():
        out.table(name, table)
    future, parts = results.forecast, results.leading_partition
    if fitted.data.sites:
        views = [
            overview.site_of(
                site, history(future, fitted, site), _at(job.held_out, site), parts, site
            )
            for site in fitted.data.sites
        ]
        results = dataclasses.replace(results, held_out=None)
        _draw(out.file("forecast.png"), future, parts, fitted, None)
        summary = printout.of_fit(results, None) + "\n" + printout.of_sites(views)
        return render(results, views), summary, failure
    held_out = history(future, fitted).comparable(job.held_out)
    _draw(out.file("forecast.png"), future, parts, fitted, held_out)
    return render(results), printout.of_fit(results, held_out), failure


def _at(table: pd.DataFrame, site: str) -> pd.DataFrame:
    return table[table.index.get_level_values(0) == site].droplevel(0)


def _each_site(
    jobs: list[Job], out: Folder, command: str, doubts: list[str]
) -> tuple[str, str, Any]:
    """Fit and forecast site after site, keeping of each only what the files need."""
    flags, site = jobs[0].flags, " / ".join(jobs[0].flags.site)
    notes, told = _notes_of(jobs), [len(job.notes) for job in jobs]
    checked = len({len(job.data) for job in jobs}) <= _MOST_LENGTHS
    if not checked:
        notes.append(
            "With sites of so many lengths the checks are skipped; --where runs one alone."
        )
    _tell(notes)
    for line in sites.grouped({job.flags.only: job.doubts for job in jobs}, site):
        warn(line, DataWarning)
    fits, later, views, failure = {}, {}, [], None
    tables: dict[str, Tables] = collections.defaultdict(dict)
    for job in tqdm(jobs, "Sites", leave=False, disable=None):
        name = job.flags.only
        with reading.about(flags, name), sites.held_back() as later[name]:
            fitted = _fitted(job, out)
            if fitted.settings.get("interrupted"):
                raise KeyboardInterrupt
            results, own, failed = _answers(job, fitted, command, [], len(jobs), checked)
        failure = failure or (failed and failed.prefixed(f"{site} {name}: "))
        views.append(
            site_of(name, results, [*map(in_flags, [*job.doubts, *later[name]])], len(jobs))
        )
        for file, table in own.items():
            tables[file][name] = table
        size = sum(leaf.nbytes for leaf in jax.tree.leaves(fitted.states)) * len(jobs)
        fits[name] = dataclasses.replace(fitted, states=None) if size > _MOST_PATH_BYTES else fitted
    for line in sites.grouped(later, site):
        warn(line)
    _tell(added := _notes_of(jobs, told))
    whole = sites.stacked(fits, site)
    whole.notes.update(remembered(changed(flags, only=None)))
    _save(whole, flags.command == "forecast" and bool(flags.fit), flags, out)
    for file, by_site in tables.items():
        out.table(file, pd.concat(by_site, names=["site"]).reset_index(level=0))
    with _picture(out.file("forecast.png")) as temporary:
        side_by_side({each.name: (each.series, each.held_out) for each in views}).savefig(
            temporary, dpi=130
        )
    results = dataclasses.replace(results, notes=notes + added, doubts=doubts)
    return render_sites(results, views), printout.of_sites(views), failure


def _notes_of(jobs: list[Job], told: list[int] | None = None) -> list[str]:
    starts = told or [0] * len(jobs)
    by_site = {job.flags.only: job.notes[n:] for job, n in zip(jobs, starts, strict=True)}
    return sites.grouped(by_site, " / ".join(jobs[0].flags.site))


def _keys(seed: int) -> tuple[PRNGKeyArray, ...]:
    """For the fit, the future, the checks and the backtest."""
    key = jax.random.key(seed)
    return *jax.random.split(key), *jax.random.split(jax.random.fold_in(key, 2))


def _answers(
    job: Job, fitted: Fit, command: str, doubts: list[str], count: int, checked: bool
) -> _Outcome:
    """`count` is the number of sites that share the run's draws."""
    flags, (_, key_future, key_checks, key_skill) = job.flags, _keys(job.flags.seed)
    request: dict[str, Any] = {"horizon": flags.horizon, "inputs": job.inputs, "key": key_future}
    request |= {"devices": flags.devices, "progress": not flags.only}
    with sites.held_back() as said:
        parts, draws = _partition(
            fitted, _FUTURE_DRAWS // min(count, 10), centre=flags.centre, **request
        )
    # The same draws for both, so that the partition's total is the forecast's variance.
    future = forecast(fitted, draws=draws, **request)
    tables = {
        "summary.csv": _parameters(fitted),
        "forecast.csv": future.summary().reset_index(),
        "partition.csv": parts.to_frame(),
    }
    if logs := _log_partition(job, fitted, future, request):
        tables["partition_log.csv"] = logs.to_frame()
    for text in said:
        text = Message("In partition.csv, on the natural scale: ", text) if logs else text
        # Among many sites this is usual, and would bury the warnings about the fits.
        if logs and flags.only:
            job.notes.append(in_flags(text))
        else:
            warn(text)
    answers, notes, failure = _decisions(job, fitted, request, tables), job.notes, None
    if job.questions.origins:
        try:
            answers["backtest"] = _backtest(job, fitted, key_skill, tables)
        except (DataError, ModelError) as error:
            failure, notes = error, [*notes, f"The backtest failed. {in_flags(error)}"]
    source = Path(flags.table or flags.fit).name
    results = Results(
        title=f"Forecast of {' and '.join(job.held_out)} from {source}",
        fit=fitted,
        forecast=future,
        partition=parts,
        log_partition=logs,
        checks=run_checks(fitted, key_checks) if checked else Checks(),
        seed=flags.seed,
        command=command,
        held_out=job.held_out,
        notes=notes,
        doubts=doubts,
        **answers,
    )
    names = {job.data.time: "time", job.data.site: "site"}
    return _Outcome(results, {file: t.rename(columns=names) for file, t in tables.items()}, failure)


def _parameters(fitted: Fit) -> pd.DataFrame:
    """The summary, with a column for any sites, which is blank for a shared parameter."""
    table = fitted.summary().reset_index()
    if not fitted.data.sites:
        return table
    own = {f"{name}[{site}]": (site, name) for name in fitted.by_site for site in fitted.data.sites}
    found = [own.get(label, (None, label)) for label in table.pop("parameter")]
    return pd.concat([pd.DataFrame(found, columns=["site", "parameter"]), table], axis=1)


def _partition(fitted: Fit, draws: int, **request: Any) -> tuple[Partition, int]:
    """The partition and its number of draws, which is raised once if heavy tails ask for that."""
    with contextlib.suppress(ReliabilityWarning), warnings.catch_warnings():
        warnings.filterwarnings("error", ".*Ask for more draws", ReliabilityWarning)
        return partition(fitted, draws=draws, **request), draws
    return partition(fitted, draws=5 * draws, **request), 5 * draws


def _log_partition(
    job: Job, fitted: Fit, future: Forecast, request: dict[str, Any]
) -> Partition | None:
    """The partition of the logarithm, if the quantity is never negative."""
    leaves = jax.tree.leaves(future.draws)
    if any((x < 0).any() for x in leaves) or not all((x > 0).any() for x in leaves):
        return None
    floor = min(np.min(x, where=x > 0, initial=np.inf) for x in leaves) / 1000
    if any((x == 0).any() for x in leaves):
        counts = np.concatenate([np.ravel(job.data[name]) for name in job.held_out])
        floor = np.min(counts, where=counts > 0, initial=1.0) / 2
        job.notes.append(
            "Some futures reach 0, which has no logarithm, so the partition on the log scale "
            f"takes all below {floor:.3g} as that."
        )
    draws = min(future.num_draws, _FUTURE_DRAWS // 5)
    quantity = Logarithm(np.asarray(floor, float))
    parts = partition(fitted, quantity=quantity, draws=draws, centre=job.flags.centre, **request)
    if (
        together := (1 - parts.shares[list(parts.sources)].sum(axis=1, skipna=False)).max()
    ) > _MOST_INTERACTIONS:
        warn(
            f"Even on the log scale, up to {together:.0%} of the variance comes from sources "
            "acting together, and so from no one of them. Go by the median and the intervals."
        )
    return parts


@contextlib.contextmanager
def _picture(path: Path) -> Iterator[Path]:
    with replacing(path) as temporary, warnings.catch_warnings():
        # A script that Matplotlib's font lacks would warn of each character; the report shows it.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield temporary


def _draw(path: Path, future: Forecast, parts: Partition, fitted: Fit, held_out: Any) -> None:
    with _picture(path) as temporary:
        plot.overview(future, parts, fitted, held_out=held_out).savefig(temporary, dpi=130)


def _fitted(job: Job, out: Folder) -> Fit:
    """A new fit, an updated one, or the saved one itself."""
    flags, old, key = job.flags, job.saved, _keys(job.flags.seed)[0]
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
    return dataclasses.replace(fitted, notes=fitted.notes | remembered(flags))


def _save(fitted: Fit, is_unchanged: bool, flags: argparse.Namespace, out: Folder) -> None:
    if not is_unchanged:
        return fitted.save(out.file("fit.nc"))
    # Saving it again would record the model of this run as the one that was fitted.
    with replacing(out.file("fit.nc")) as temporary:
        shutil.copyfile(flags.fit, temporary)


def _sharing(devices: meshes.Devices, chains: int) -> int:
    """The most devices that can share the chains, whose number is then the same on any machine."""
    most = meshes.size(meshes.as_mesh(devices))
    return max(count for count in range(1, most + 1) if chains % count == 0)


def _new_fit(job: Job, out: Folder, key: PRNGKeyArray) -> Fit:
    flags = job.flags
    if flags.method in LIKELIHOOD_METHODS:
        draws = flags.draws or _LIKELIHOOD_DRAWS
        return mle(job.model, job.data, flags.method, draws=draws, progress=not flags.only, key=key)
    options = {"draws": flags.draws, "chains": flags.chains, "progress": not flags.only}
    if flags.only:
        options |= {"draws": flags.draws or series.DRAWS, "chains": flags.chains or series.CHAINS}
    options["devices"] = _sharing(flags.devices, options["chains"] or HMC.default_chains)
    # Among many sites, a short series is fitted again sooner than it is saved.
    if not flags.only or flags.method or flags.model or len(job.data) > _SHORT:
        options["checkpoint"] = out.checkpoint_for(signature(flags, job.data))
    return fit(job.model, job.data, flags.method or "auto", **options, key=key)


def _decisions(job: Job, fitted: Fit, request: dict[str, Any], tables: Tables) -> dict[str, Any]:
    asked, answers = job.questions, {}
    if asked.actions or asked.goals:
        compared = scenarios(fitted, asked.actions, goals=asked.goals, **request)
        if asked.goals:
            tables["goals.csv"] = compared.summary().reset_index()
        if asked.actions:
            summaries = {name: each.summary() for name, each in compared.forecasts.items()}
            table = pd.concat(summaries, names=["action"])
            effects = compared.effects.drop(columns=["q025", "q975"])
            tables["scenarios.csv"] = pd.concat([table, effects], axis=1).reset_index()
        answers["scenarios"] = compared
    if grid := asked.grid:
        aim: dict[str, Any] = {"goal": asked.goals[0], "probability": job.flags.probability or 0.9}
        found = sweep(fitted, grid.actions.__getitem__, grid.actions, **aim, **request)
        tables["sweep.csv"] = found.table.reset_index()
        return answers | {
            "sweep": dataclasses.replace(found, table=found.table.rename_axis(grid.name))
        }
    return answers


def _backtest(job: Job, fitted: Fit, key: PRNGKeyArray, tables: Tables) -> Any:
    flags = job.flags
    result = backtest(
        job.naive_model,
        job.data,
        origins=job.questions.origins,
        horizon=flags.horizon,
        known=[flags.removals] if flags.removals else [],
        period=round(flags.season) if flags.season else None,
        progress=not flags.only,
        method=flags.method if flags.method in METHODS else "auto",
        key=key,
    )
    tables["backtest.csv"] = result.scores
    if is_bayesian(fitted):
        return result
    remark = f"The backtest scores Bayesian fits of this model, not fits by {fitted.method}."
    return dataclasses.replace(result, notes=(*result.notes, remark))
