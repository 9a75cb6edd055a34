"""Do a job, write its files and print its summary."""

import argparse
import dataclasses
import textwrap
import warnings
from pathlib import Path
from typing import Any

import jax
import pandas as pd
from jaxtyping import PRNGKeyArray

from ssm_jax import plot
from ssm_jax.checks.backtesting import backtest
from ssm_jax.cli.arguments import LIKELIHOOD_METHODS
from ssm_jax.cli.job import Job
from ssm_jax.core.timeline import describe
from ssm_jax.errors import DataError, ModelError
from ssm_jax.forecasting.export import write_csv
from ssm_jax.forecasting.forecast import forecast
from ssm_jax.forecasting.partition import partition
from ssm_jax.forecasting.scenarios import scenarios
from ssm_jax.forecasting.sweep import sweep
from ssm_jax.inference.fit import Fit
from ssm_jax.inference.fitting import fit
from ssm_jax.inference.likelihood.maximise import mle
from ssm_jax.inference.likelihood.result import MaximumLikelihood
from ssm_jax.io.atomic import replacing
from ssm_jax.plot.history import history
from ssm_jax.report import findings
from ssm_jax.report.document import render
from ssm_jax.report.results import Results, run_checks

_FUTURE_DRAWS = 200_000


@dataclasses.dataclass
class _Folder:
    """The output folder, and the files that this run has put in it."""

    path: Path
    time: str
    written: list[str] = dataclasses.field(default_factory=list)

    def file(self, name: str) -> Path:
        self.written.append(name)
        return self.path / name

    def table(self, name: str, table: pd.DataFrame) -> None:
        write_csv(table.rename(columns={self.time: "time"}), self.file(name))


def run(job: Job, flags: argparse.Namespace, command: str, doubts: list[str]) -> None:
    """`doubts` is the list that the run's warnings are being added to."""
    for note in job.notes:
        print(f"Note: {note}")
    out, key = _Folder(Path(flags.out), job.data.time), jax.random.key(flags.seed)
    (key_fit, key_future), (key_checks, key_skill) = (
        jax.random.split(key),
        jax.random.split(jax.random.fold_in(key, 2)),
    )
    fitted = _fit(job, flags, key_fit)
    # Saved first: it is the costly part, and a later failure must not lose it.
    fitted.save(out.file("fit.nc"))
    write_csv(fitted.summary().reset_index(), out.file("summary.csv"))

    request: dict[str, Any] = {"horizon": flags.horizon, "inputs": job.inputs, "key": key_future}
    # The same draws for both, so that the partition's total is the forecast's variance.
    future = forecast(fitted, draws=_FUTURE_DRAWS, **request)
    parts = partition(fitted, draws=_FUTURE_DRAWS, **request)
    out.table("forecast.csv", future.summary().reset_index())
    out.table("partition.csv", parts.to_frame())
    held_out = history(future, fitted).comparable(job.held_out)
    with replacing(out.file("forecast.png")) as temporary, warnings.catch_warnings():
        # A script that Matplotlib's font lacks would warn of each character; the report shows it.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        plot.overview(future, parts, fitted, held_out=held_out).savefig(temporary, dpi=130)

    answers, notes, failure = _decisions(job, flags, fitted, request, out), job.notes, None
    if job.questions.origins:
        try:
            answers["backtest"] = _backtest(job, flags, key_skill, out)
        except (DataError, ModelError) as error:
            failure, notes = error, [*notes, f"The backtest failed. {error}"]
    results = Results(
        title=f"Forecast of {job.held_out.name} from {Path(flags.table).name}",
        fit=fitted,
        forecast=future,
        partition=parts,
        checks=run_checks(fitted, key_checks),
        seed=flags.seed,
        command=command,
        held_out=job.held_out,
        notes=notes,
        doubts=doubts,
        **answers,
    )
    with replacing(out.file("report.html")) as temporary:
        temporary.write_text(render(results), "utf-8", errors="replace")
    print(_summary(results, held_out))
    print(f"\nWrote {', '.join(out.written[:-1])} and {out.written[-1]} to {out.path}")
    if failure:
        raise type(failure)(f"The backtest failed. {failure}") from failure


def _fit(job: Job, flags: argparse.Namespace, key: PRNGKeyArray) -> Fit:
    fitted: Fit
    if flags.method in LIKELIHOOD_METHODS:
        fitted = mle(job.model, job.data, flags.method, draws=flags.draws or 4000, key=key)
    else:
        sizes = {"draws": flags.draws, "chains": flags.chains}
        fitted = fit(job.model, job.data, flags.method, **sizes, key=key)
    return dataclasses.replace(fitted, notes={"flags": vars(flags), "choices": job.notes})


def _decisions(
    job: Job, flags: argparse.Namespace, fitted: Fit, request: dict[str, Any], out: _Folder
) -> dict[str, Any]:
    asked, answers = job.questions, {}
    if asked.actions or asked.goals:
        compared = scenarios(fitted, asked.actions, goals=asked.goals, **request)
        if asked.goals:
            write_csv(compared.summary().reset_index(), out.file("goals.csv"))
        if asked.actions:
            summaries = {name: each.summary() for name, each in compared.forecasts.items()}
            table = pd.concat(summaries, names=["action"])
            effects = compared.effects.drop(columns=["q025", "q975"])
            out.table("scenarios.csv", pd.concat([table, effects], axis=1).reset_index())
        answers["scenarios"] = compared
    if grid := asked.grid:
        aim: dict[str, Any] = {"goal": asked.goals[0], "probability": flags.probability or 0.9}
        found = sweep(fitted, grid.actions.__getitem__, grid.actions, **aim, **request)
        write_csv(found.table.reset_index(), out.file("sweep.csv"))
        return answers | {
            "sweep": dataclasses.replace(found, table=found.table.rename_axis(grid.name))
        }
    return answers


def _backtest(job: Job, flags: argparse.Namespace, key: PRNGKeyArray, out: _Folder) -> Any:
    bayesian = flags.method not in LIKELIHOOD_METHODS
    result = backtest(
        job.naive_model,
        job.data,
        origins=job.questions.origins,
        horizon=flags.horizon,
        known=[job.removals] if job.removals else [],
        method=flags.method if bayesian else "auto",
        key=key,
    )
    write_csv(result.scores, out.file("backtest.csv"))
    remark = f"The backtest scores Bayesian fits of this model, not fits by {flags.method}."
    return result if bayesian else dataclasses.replace(result, notes=(*result.notes, remark))


def _summary(results: Results, held_out: pd.Series | None) -> str:
    fitted, data, model = results.fit, results.fit.data, results.fit.problem().model
    errors = ", ".join(type(each).__name__ for each in model.observations.values())
    formats: dict[Any, Any] = {"ess": "{:.0f}".format, "r_hat": "{:.3f}".format}
    outlook = results.forecast.summary()
    if held_out is not None and held_out.index.isin(outlook.index).any():
        outlook["held out"] = held_out
    effort = f"{fitted.shape[0]} chains of {fitted.shape[1]:,} draws"
    if isinstance(fitted, MaximumLikelihood):
        effort = f"log-likelihood {fitted.log_likelihood:.2f} (se {fitted.log_likelihood_se:.2f})"
    sentences = [
        *findings.decisions(results.scenarios, results.sweep),
        *findings.trust(results.checks, results.backtest),
        *results.checks.remarks,
    ]
    return "\n".join(
        [
            f"\n{type(model.process).__name__} process, {errors} observations, {data.time} "
            f"{describe(data.times[0])} to {describe(data.times[-1])}",
            f'Fitted by "{fitted.method}": {effort}, '
            f"{'with the warnings above' if fitted.doubts else 'converged'}\n",
            fitted.summary().to_string(float_format="%.4g", formatters=formats, index_names=False),
            "\nForecast",
            outlook.to_string(float_format="%.5g", na_rep="", max_rows=24, index_names=False),
            f"\n{results.partition!r}",
            *(f"\n{textwrap.fill(sentence, 100)}" for sentence in sentences),
        ]
    )
