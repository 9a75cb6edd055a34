"""Do a job, write its files and print its summary."""

import collections
import contextlib
import dataclasses
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import pandas as pd
from tqdm.auto import tqdm

from ssm_jax import plot
from ssm_jax.cli import printout, sites
from ssm_jax.cli.answers import Tables, answers_to
from ssm_jax.cli.arguments import changed
from ssm_jax.cli.assignment import Job
from ssm_jax.cli.estimation import fit_of, save
from ssm_jax.cli.many.batches import with_fits
from ssm_jax.cli.many.handing_in import Handing
from ssm_jax.cli.output_folder import Folder
from ssm_jax.cli.saved import remembered
from ssm_jax.cli.site_messages import about, grouped, held_back
from ssm_jax.cli.wording import in_flags, saved_doubt
from ssm_jax.core.calendars import weeks
from ssm_jax.errors import DataWarning, Message, ModelError, message_of, warn
from ssm_jax.fitting.result import Fit
from ssm_jax.forecasting.forecast import Forecast
from ssm_jax.io.atomic import replacing
from ssm_jax.plot import style
from ssm_jax.plot.forecasts import side_by_side
from ssm_jax.plot.history import history
from ssm_jax.reporting import overview
from ssm_jax.reporting.document import render, render_sites, site_of
from ssm_jax.uncertainty.partition import Partition

# With many sites: the lengths for which checks are compiled, and the bytes of paths that are saved.
_MOST_LENGTHS, _MOST_PATH_BYTES = 6, 200e6
_FARED = ("method", "rows", "ess", "r_hat", "log_evidence", "doubt", "failure")


def run(jobs: list[Job], out: Folder, command: str, doubts: list[str]) -> None:
    """`doubts` is the list that the run's warnings are being added to."""
    flags = jobs[0].flags
    with weeks.written_in(flags.calendar):
        if flags.only:
            page, failure = _each_site(jobs, out, command, doubts)
        else:
            page, failure = _one_fit(jobs[0], out, command, doubts)
    with replacing(out.file("report.html")) as temporary:
        temporary.write_text(page, "utf-8", errors="replace")
    earlier = out.publish()
    print(f"\nWrote {', '.join(out.written[:-1])} and {out.written[-1]} to {out.path}")
    if earlier:
        print(f"Left there from an earlier run: {', '.join(earlier)}")
    if failure:
        raise failure.prefixed("The backtest failed. ") from failure


def _tell(notes: Iterable[str]) -> None:
    for note in notes:
        print(f"Note: {note}", flush=True)


def _one_fit(job: Job, out: Folder, command: str, doubts: list[str]) -> tuple[str, Any]:
    _tell(job.notes)
    told, handing = len(job.notes), Handing([job])
    fitted = fit_of(job, out)
    # The fit is written at once: it is the costly part, and a later failure must not lose it.
    save(fitted, fitted is job.saved, job.flags, out)
    if fitted.settings.get("interrupted"):
        raise KeyboardInterrupt
    results, tables, failure = answers_to(job, fitted, command, doubts, len(job.data.lengths), True)
    _tell(job.notes[told:])
    handing.add(job, fitted)
    for name, table in (tables | handing.tables()).items():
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
        print(printout.of_fit(results, None) + "\n" + printout.of_sites(views), flush=True)
        _draw(out.file("forecast.png"), future, parts, fitted, None)
        return render(results, views), failure
    held_out = history(future, fitted).comparable(job.held_out)
    print(printout.of_fit(results, held_out), flush=True)
    _draw(out.file("forecast.png"), future, parts, fitted, held_out)
    return render(results), failure


def _at(table: pd.DataFrame, site: str) -> pd.DataFrame:
    return table[table.index.get_level_values(0) == site].droplevel(0)


def _each_site(jobs: list[Job], out: Folder, command: str, doubts: list[str]) -> tuple[str, Any]:
    """Fit and forecast site after site, keeping of each only what the files need."""
    flags, site = jobs[0].flags, " / ".join(jobs[0].flags.site)
    notes, told = _notes_of(jobs), [len(job.notes) for job in jobs]
    checked = len({len(job.data) for job in jobs}) <= _MOST_LENGTHS
    if not checked:
        notes.append(
            "With sites of so many lengths the checks are skipped; --where runs one alone."
        )
    _tell(notes)
    for line in grouped({job.flags.only: job.doubts for job in jobs}, site):
        warn(line, DataWarning)
    fits: dict[str, Fit] = {}
    later, views, failure = {}, [], None
    tables: dict[str, Tables] = collections.defaultdict(dict)
    handing, fared = Handing(jobs), {}
    for job, fitted in tqdm(with_fits(jobs, out), "Sites", len(jobs), leave=False, disable=None):
        name = job.flags.only
        with about(flags, name), held_back() as later[name]:
            try:
                fitted = fitted or fit_of(job, out)
            except ModelError as error:
                if job is jobs[-1] and not fits:
                    raise
                warn(Message("It could not be fitted, and is left out. ", message_of(error)))
                fared[name] = {"rows": len(job.data), "failure": in_flags(error)}
                continue
            if fitted.settings.get("interrupted"):
                raise KeyboardInterrupt
            for doubt in fitted.doubts:
                warn(saved_doubt(doubt))
            results, own, failed = answers_to(job, fitted, command, [], len(jobs), checked)
            handing.add(job, fitted)
        fared[name] = _fared(fitted, own["summary.csv"])
        failure = failure or (failed and failed.prefixed(f"{site} {name}: "))
        views.append(
            site_of(name, results, [*map(in_flags, [*job.doubts, *later[name]])], len(jobs))
        )
        for file, table in own.items():
            tables[file][name] = table
        size = sum(leaf.nbytes for leaf in jax.tree.leaves(fitted.states)) * len(jobs)
        fits[name] = dataclasses.replace(fitted, states=None) if size > _MOST_PATH_BYTES else fitted
    for line in grouped(later, site):
        warn(line)
    _tell(added := _notes_of(jobs, told))
    whole = sites.stacked(fits, site)
    whole.notes.update(remembered(changed(flags, only=None)))
    save(whole, flags.command == "forecast" and bool(flags.fit), flags, out)
    for file, by_site in tables.items():
        out.table(file, pd.concat(by_site, names=["site"]).reset_index(level=0))
    outcomes = (
        pd.DataFrame.from_dict(fared, "index")
        .reindex(list(fared), columns=_FARED)
        .rename_axis("site")
    )
    for file, table in {"series.csv": outcomes.reset_index(), **handing.tables()}.items():
        out.table(file, table)
    print(printout.of_sites(views), flush=True)
    with _picture(out.file("forecast.png")) as temporary:
        figure = side_by_side({each.name: (each.series, each.held_out) for each in views})
        style.save(figure, temporary, dpi=130)
    results = dataclasses.replace(results, notes=notes + added, doubts=doubts)
    return render_sites(results, views), failure


def _fared(fitted: Fit, summary: pd.DataFrame) -> dict[str, Any]:
    worst = summary.reindex(columns=["ess", "r_hat"])
    return {
        "method": fitted.method,
        "rows": len(fitted.data),
        "ess": worst["ess"].min(),
        "r_hat": worst["r_hat"].max(),
        "log_evidence": fitted.log_evidence,
        "doubt": " ".join(map(in_flags, fitted.doubts)),
    }


def _notes_of(jobs: list[Job], told: list[int] | None = None) -> list[str]:
    starts = told or [0] * len(jobs)
    by_site = {job.flags.only: job.notes[n:] for job, n in zip(jobs, starts, strict=True)}
    return grouped(by_site, " / ".join(jobs[0].flags.site))


@contextlib.contextmanager
def _picture(path: Path) -> Iterator[Path]:
    with replacing(path) as temporary, warnings.catch_warnings():
        # A script that Matplotlib's font lacks would warn of each character; the report shows it.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield temporary


def _draw(path: Path, future: Forecast, parts: Partition, fitted: Fit, held_out: Any) -> None:
    with _picture(path) as temporary:
        style.save(plot.overview(future, parts, fitted, held_out=held_out), temporary, dpi=130)
