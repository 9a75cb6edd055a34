"""One run of an analysis: fit, answer the questions, and gather the tables and the report."""

import collections
import contextlib
import dataclasses
import shutil
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import pandas as pd
from tqdm.auto import tqdm

from ssm_jax import plot
from ssm_jax.analysis.answers import Tables, answers_to
from ssm_jax.analysis.batches import with_fits
from ssm_jax.analysis.estimation import fit_of
from ssm_jax.analysis.output_folder import Folder
from ssm_jax.analysis.submissions import Submissions
from ssm_jax.analysis.weighing import weighed
from ssm_jax.errors import (
    DataError,
    DataWarning,
    Message,
    ModelError,
    Option,
    ReliabilityWarning,
    SavedText,
    message_of,
    warn,
)
from ssm_jax.fitting.result import Fit
from ssm_jax.io.atomic import replacing
from ssm_jax.plot import style
from ssm_jax.plot.forecasts import side_by_side
from ssm_jax.plot.history import history
from ssm_jax.reporting import overview, summary_text
from ssm_jax.reporting.contents import Results
from ssm_jax.reporting.document import render, render_sites, site_of
from ssm_jax.specification import separate_fits
from ssm_jax.specification.options import is_path
from ssm_jax.specification.saved_options import remembered
from ssm_jax.specification.site_messages import at_site, grouped, held_back
from ssm_jax.specification.specify import Specification

# With many sites: the lengths for which checks are compiled, and the bytes of paths that are saved.
_MOST_LENGTHS, _MOST_PATH_BYTES = 6, 200e6
_SERIES_COLUMNS = ("method", "rows", "ess", "r_hat", "log_evidence", "doubt", "failure")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Report:
    """What an `Analysis` found. Printing it gives the command's summary.

    Attributes:
        fit: The fit. Separate sites lie side by side in it, as `ssm.load` gives them. Of
            several processes, it is that of the one with most weight.
        tables: The tables that the command writes, by their files' names less `.csv`.
        notes: The choices that were made for the user.
        warnings: The text of every warning.
        html: The report, as one page with no scripts and no outside requests.
    """

    fit: Fit
    tables: Tables
    notes: list[str]
    warnings: list[str]
    html: str
    _summary: str

    def __repr__(self) -> str:
        return self._summary


@contextlib.contextmanager
def recording(said: list[str]) -> Iterator[None]:
    """Add the library's warnings to a list, whatever the caller's filters, and then raise them."""
    found: list = []
    try:
        with held_back() as found:
            yield
    finally:
        for warning in (each for each in found if str(each) not in said):
            said.append(message_of(warning))
            warn(said[-1], type(warning))


def notes_of(specs: list[Specification], starts: Iterable[int] | None = None) -> list[str]:
    """Each specification's notes from some start on, with those of many sites grouped."""
    pairs = zip(specs, starts or [0] * len(specs), strict=True)
    by_site = {spec.options.site_name: spec.notes[start:] for spec, start in pairs}
    return by_site[None] if None in by_site else [*grouped(by_site, specs[0].options.site_column)]


@dataclasses.dataclass
class Run:
    """See `Analysis.run`. A failed backtest spares the other results, and is kept as `failure`."""

    specs: list[Specification]
    warnings: list[str]
    out: Folder | None
    progress: bool
    wording: Callable[[str], str]
    command: str
    failure: DataError | ModelError | None = None

    def report(self) -> Report:
        self._tell(notes_of(self.specs))
        return self._of_each_site() if self.specs[0].options.site_name else self._of_one_fit()

    def _of_one_fit(self) -> Report:
        (spec,), submissions = self.specs, Submissions(self.specs)
        told, comparison = len(spec.notes), None
        with recording(self.warnings):
            if spec.rivals:
                spec, fits, comparison = weighed(spec, self.out, self.progress)
                fit = fits[comparison.table.index[0]]
            else:
                fit = fit_of(spec, self.out, self.progress)
            # The fit is written at once: it is the costly part, and a failure must not lose it.
            self._save(fit, is_unchanged=fit is spec.saved)
            if not comparison:
                _warn_of_doubts(fit)
        with recording(self.warnings):
            outcome = answers_to(spec, fit, 1, True, self.progress, comparison)
            results, tables, self.failure = outcome
            submissions.add(spec, source := results.source)
            tables |= submissions.tables()
        self._tell(spec.notes[told:])
        self._write(tables)
        results = self._worded(results, self.warnings)
        future, advice = results.forecast, results.advice
        sites = [
            overview.site_of(
                site, history(future, fit, site), _at(spec.held_out, site), advice, site
            )
            for site in fit.data.sites or ()
        ]
        held_out = None if sites else history(future, source).comparable(spec.held_out)
        results = dataclasses.replace(results, held_out=None) if sites else results
        summary = summary_text.of_fit(results, held_out)
        self._print(summary := f"{summary}\n{summary_text.of_sites(sites)}" if sites else summary)
        self._draw(lambda: plot.overview(future, advice.shares, source, held_out=held_out))
        page = render(results, sites)
        return Report(fit, tables, [*results.notes], [*results.doubts], page, summary)

    def _of_each_site(self) -> Report:
        """Fit and forecast site after site, keeping of each only what the results need."""
        specs, options = self.specs, self.specs[0].options
        column, notes, told = options.site_column, notes_of(specs), [len(s.notes) for s in specs]
        if not (is_checked := len({len(spec.data) for spec in specs}) <= _MOST_LENGTHS):
            skipped = "With sites of so many lengths the checks are skipped; "
            notes.append(Message(skipped, Option("where"), " runs one alone."))
            self._tell(notes[-1:])
        self._warn(grouped({s.options.site_name: s.warnings for s in specs}, column), DataWarning)
        fits: dict[str, Fit] = {}
        by_file: dict[str, Tables] = collections.defaultdict(dict)
        submissions, sites, later, outcomes = Submissions(specs), [], {}, {}
        is_hidden = None if self.progress else True
        pairs = tqdm(
            with_fits(specs, self.out), "Sites", len(specs), leave=False, disable=is_hidden
        )
        for spec, fit in pairs:
            name = str(spec.options.site_name)
            with at_site(options, name), held_back() as later[name]:
                try:
                    fit = fit or fit_of(spec, self.out, progress=False)
                except ModelError as error:
                    if spec is specs[-1] and not fits:
                        raise
                    left_out = Message(
                        "It could not be fitted, and is left out. ", message_of(error)
                    )
                    warn(left_out, kind="not fitted")
                    failure = self.wording(message_of(error))
                    outcomes[name] = {"rows": len(spec.data), "failure": failure}
                    continue
                _warn_of_doubts(fit)
                results, own, failed = answers_to(spec, fit, len(specs), is_checked, False)
                submissions.add(spec, fit)
            outcomes[name] = self._outcome(fit, own["summary"])
            self.failure = self.failure or (failed and failed.prefixed(f"{column} {name}: "))
            results = self._worded(results, [])
            said = [self.wording(message_of(each)) for each in (*spec.warnings, *later[name])]
            sites.append(site_of(name, results, said, len(specs)))
            for file, table in own.items():
                by_file[file][name] = table
            size = sum(leaf.nbytes for leaf in jax.tree.leaves(fit.paths)) * len(specs)
            fits[name] = fit.but(states=None) if size > _MOST_PATH_BYTES else fit
        self._warn(grouped(later, column), ReliabilityWarning)
        self._tell(added := notes_of(specs, told))
        whole = separate_fits.stacked(fits, column).but(
            notes=remembered(options.but(site_name=None))
        )
        self._save(whole.but(model=None), is_unchanged=bool(options.fit) and not options.update)
        tables = {f: pd.concat(t, names=["site"]).reset_index(level=0) for f, t in by_file.items()}
        series = pd.DataFrame.from_dict(outcomes, "index").reindex(
            outcomes, columns=_SERIES_COLUMNS
        )
        tables |= {"series": series.rename_axis("site").reset_index(), **submissions.tables()}
        self._write(tables)
        self._print(summary := summary_text.of_sites(sites))
        self._draw(
            lambda: side_by_side({each.name: (each.series, each.held_out) for each in sites})
        )
        results = self._worded(dataclasses.replace(results, notes=notes + added), self.warnings)
        page = render_sites(results, sites)
        return Report(whole, tables, [*results.notes], [*results.doubts], page, summary)

    def _outcome(self, fit: Fit, summary: pd.DataFrame) -> dict[str, Any]:
        diagnostics = summary.reindex(columns=["ess", "r_hat"])
        return {
            "method": fit.method,
            "rows": len(fit.data),
            "ess": diagnostics["ess"].min(),
            "r_hat": diagnostics["r_hat"].max(),
            "log_evidence": fit.log_evidence,
            "doubt": " ".join(map(self.wording, fit.doubts)),
        }

    def _worded(self, results: Results, doubts: list[str]) -> Results:
        texts = {"notes": results.notes, "doubts": doubts, "rough": results.rough}
        worded: dict[str, Any] = {name: [*map(self.wording, each)] for name, each in texts.items()}
        return dataclasses.replace(results, command=self.command, **worded)

    def _warn(self, lines: Iterable[str], category: type[Warning]) -> None:
        with recording(self.warnings):
            for line in lines:
                warn(line, category)

    def _tell(self, notes: Iterable[str]) -> None:
        for note in notes:
            self._print(f"Note: {self.wording(note)}")

    def _print(self, text: str) -> None:
        if self.progress:
            print(text, flush=True)

    def _save(self, fit: Fit, is_unchanged: bool) -> None:
        if self.out and is_unchanged and is_path(source := self.specs[0].options.fit):
            # Saving it again would record the model of this run as the one that was fitted.
            with replacing(self.out.file("fit.nc")) as temporary:
                shutil.copyfile(source, temporary)
        elif self.out:
            fit.save(self.out.file("fit.nc"))

    def _write(self, tables: Tables) -> None:
        if self.out:
            for name, table in tables.items():
                self.out.table(f"{name}.csv", table)

    def _draw(self, figure: Callable[[], Any]) -> None:
        if not self.out:
            return
        with replacing(self.out.file("forecast.png")) as temporary, warnings.catch_warnings():
            # A script that Matplotlib's font lacks would warn of each character.
            warnings.filterwarnings("ignore", "Glyph .* missing")
            style.save(figure(), temporary, dpi=130)


def _warn_of_doubts(fit: Fit) -> None:
    """Those of a saved fit or of a batch have not been raised yet. A stopped fit ends the run."""
    for doubt in fit.doubts:
        warn(doubt if isinstance(doubt, Message) else SavedText(doubt))
    if fit.settings.get("interrupted"):
        raise KeyboardInterrupt


def _at(table: pd.DataFrame, site: str) -> pd.DataFrame:
    return table[table.index.get_level_values(0) == site].droplevel(0)
