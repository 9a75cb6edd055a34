"""`ssm.Analysis`, which is the command as a Python object, and `ssm.report`."""

import contextlib
import dataclasses
import os
import shlex
from collections.abc import Callable, Iterator
from typing import Any

import jax

from ssm_jax.analysis.output_folder import Folder
from ssm_jax.analysis.runs import Report, Run, notes_of, recording
from ssm_jax.core.calendars import weeks
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.retries import NeedsFloat64
from ssm_jax.errors import InPython, Message, ModelError
from ssm_jax.fitting.result import Fit
from ssm_jax.io.atomic import replacing
from ssm_jax.numerics.mesh import as_mesh
from ssm_jax.specification import separate_fits, series
from ssm_jax.specification.options import Options, is_path
from ssm_jax.specification.specify import specifications_of


class Analysis:
    """All that `ssm-jax forecast` does with a table, from Python and with the same results.

    Making one reads and repairs the table, builds the model and checks every option, but fits
    nothing. Call `run` for the rest, or pass its `model`, `data` and `inputs` to other functions.

    Args:
        table: A file, or a table of pandas, Polars or Arrow. So are the tables of `join` and
            `ensemble`.
        **options: The command's flags, such as `time="year"`, `count="n"` or `sum_steps=4`. A flag
            that repeats takes a list, and one of the form `NAME=VALUE` a dict. The page on the
            command line lists those that are spelt otherwise.

    Attributes:
        notes: The choices that were made for the user.
    """

    def __init__(self, table: Any = None, **options: Any) -> None:
        given = Options.of(table=table, **options)
        as_mesh(given.devices)
        self._warnings: list[str] = []
        with recording(self._warnings):
            try:
                with jax.enable_x64(given.precision == "float64"):
                    self._specs = specifications_of(given)
            except NeedsFloat64 as error:
                with jax.enable_x64(True):
                    self._specs = specifications_of(given.but(precision="float64"))
                said = f"float32 cannot hold {error.column}, so the work is done in float64."
                for spec in self._specs:
                    spec.notes.insert(0, said)
        self._options = self._specs[0].options
        self.notes = notes_of(self._specs)

    @property
    def data(self) -> Data:
        """The rows to fit, repaired."""
        return series.together(self._by_site("data"), self._options.site_column)

    @property
    def model(self) -> Model:
        """The model, with its default priors set. Separate sites each have their own in it."""
        if not self._options.site_name:
            return self._specs[0].model
        if model := separate_fits.one_model(self._by_site("model"), self.data):
            return model
        raise ModelError(
            "The sites' models differ in structure, so no one model holds them. Give error= and "
            "fill= to make them alike, or where= to take one site."
        )

    @property
    def inputs(self) -> dict[str, Any]:
        """The future inputs, as `ssm.forecast` takes them; for separate sites, `origin="own"`."""
        by_site = self._by_site("inputs")
        if None in by_site:
            return by_site[None]
        return {n: {site: own[n] for site, own in by_site.items()} for n in self._specs[0].inputs}

    def _by_site(self, field: str) -> dict[Any, Any]:
        return {spec.options.site_name: getattr(spec, field) for spec in self._specs}

    def run(
        self,
        out: str | os.PathLike | None = None,
        *,
        progress: bool = True,
        command: str = "",
        wording: Callable[[str], str] = str,
    ) -> Report:
        """Fit, forecast, partition the variance, check the model and answer the questions.

        Args:
            out: A folder for the command's files, and for checkpoints while it runs.
            progress: Print the notes and the summary, and show bars.
            command: How the run was started, for the report to show.
            wording: A function that rewords each note and warning for the report.
        """
        options = self._options
        specs = [dataclasses.replace(spec, notes=list(spec.notes)) for spec in self._specs]
        with (
            jax.enable_x64(options.precision == "float64"),
            weeks.written_in(options.calendar),
            _folder(out, options) as folder,
        ):
            run = Run(specs, list(self._warnings), folder, progress, wording, command)
            found = run.report()
            if folder:
                _write(found.html, folder.file("report.html"))
                written = folder.publish()
                if progress:
                    print(*written, sep="\n")
        if run.failure:
            raise run.failure.prefixed("The backtest failed. ") from run.failure
        return found


def report(
    fit: Fit | str | os.PathLike, path: str | os.PathLike | None = "report.html", **options: Any
) -> Report:
    """Write the command's report for any fit: findings, forecast, partition and checks.

    A future input that is not given is resampled from its history, and the report says so.

    Args:
        fit: A fit, or the file of one.
        path: The HTML file to write, or `None` for none.
        **options: Those of `Analysis` that can follow a fit: `horizon` (10 by default), `inputs`
            as for `ssm.forecast`, `scenarios`, `goals`, `sweep`, `backtest`, a `table` of later
            rows, and `key` (0 by default). A backtest of your own model needs it as `model`.
    """
    progress = options.pop("progress", False)
    found = Analysis(fit=fit, **options).run(progress=progress)
    if path is not None:
        _write(found.html, path)
    return found


def _write(page: str, path: str | os.PathLike) -> None:
    with replacing(path) as temporary:
        temporary.write_text(page, "utf-8", errors="replace")


@contextlib.contextmanager
def _folder(path: str | os.PathLike | None, options: Options) -> Iterator[Folder | None]:
    """Open the output folder. An error or Ctrl-C gains notes that say what is kept in it."""
    if path is None:
        yield None
        return
    sources = [options.table, *options.join, *options.ensemble.values()]
    with contextlib.closing(Folder(path, filter(is_path, sources))) as folder:
        try:
            yield folder
        except BaseException as error:
            if isinstance(error, KeyboardInterrupt) and any(
                map(os.path.exists, folder.checkpoints)
            ):
                error.add_note(Message("Repeat the ", InPython("call", "command"), " to go on."))
            if "fit.nc" in folder.written and (fit := folder.unfinished / "fit.nc").exists():
                command = f"ssm-jax forecast --fit {shlex.quote(str(fit))}"
                opening = InPython(f"ssm.load({str(fit)!r})", otherwise=command)
                error.add_note(Message("The draws are kept: ", opening))
            raise
