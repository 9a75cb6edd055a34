"""Do a job, write its files and print its summary."""

import contextlib
import dataclasses
import shutil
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
from ssm_jax.cli.assignment import Job
from ssm_jax.cli.output_folder import Folder
from ssm_jax.cli.saved import remembered, signature
from ssm_jax.cli.wording import saved_doubt
from ssm_jax.core.timeline import describe
from ssm_jax.decisions.scenarios import scenarios
from ssm_jax.decisions.sweep import sweep
from ssm_jax.errors import DataError, ModelError, ReliabilityWarning, warn
from ssm_jax.fitting.fit import fit
from ssm_jax.fitting.result import Fit
from ssm_jax.forecasting.forecast import Forecast, forecast
from ssm_jax.io.atomic import replacing
from ssm_jax.maximum_likelihood.mle import mle
from ssm_jax.maximum_likelihood.result import MaximumLikelihood
from ssm_jax.numerics import mesh as meshes
from ssm_jax.plot.history import history
from ssm_jax.report import findings
from ssm_jax.report.contents import Results, is_bayesian, run_checks
from ssm_jax.report.document import render
from ssm_jax.samplers.catalogue import METHODS
from ssm_jax.samplers.gradient.hmc import HMC
from ssm_jax.uncertainty.partition import Partition, partition

_FUTURE_DRAWS, _LIKELIHOOD_DRAWS = 200_000, 4000


def run(job: Job, out: Folder, command: str, doubts: list[str]) -> None:
    """`doubts` is the list that the run's warnings are being added to."""
    flags, time = job.flags, job.data.time
    for note in job.notes:
        print(f"Note: {note}", flush=True)
    key = jax.random.key(flags.seed)
    (key_fit, key_future), (key_checks, key_skill) = (
        jax.random.split(key),
        jax.random.split(jax.random.fold_in(key, 2)),
    )
    fitted = _saved_fit(job, out, key_fit)
    out.table("summary.csv", fitted.summary().reset_index())

    request: dict[str, Any] = {"horizon": flags.horizon, "inputs": job.inputs, "key": key_future}
    request["devices"] = flags.devices
    parts, draws = _partition(fitted, centre=flags.centre, **request)
    # The same draws for both, so that the partition's total is the forecast's variance.
    future = forecast(fitted, draws=draws, **request)
    out.table("forecast.csv", future.summary().reset_index(), time)
    out.table("partition.csv", parts.to_frame(), time)
    held_out = history(future, fitted).comparable(job.held_out)
    _draw(out.file("forecast.png"), future, parts, fitted, held_out)

    answers, notes, failure = _decisions(job, fitted, request, out), job.notes, None
    if job.questions.origins:
        try:
            answers["backtest"] = _backtest(job, fitted, key_skill, out)
        except (DataError, ModelError) as error:
            failure, notes = error, [*notes, f"The backtest failed. {error}"]
    source = Path(flags.table or flags.fit).name
    results = Results(
        title=f"Forecast of {' and '.join(job.held_out)} from {source}",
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
    earlier = out.publish()
    print(_summary(results, held_out))
    print(f"\nWrote {', '.join(out.written[:-1])} and {out.written[-1]} to {out.path}")
    if earlier:
        print(f"Left there from an earlier run: {', '.join(earlier)}")
    if failure:
        raise failure.prefixed("The backtest failed. ") from failure


def _partition(fitted: Fit, **request: Any) -> tuple[Partition, int]:
    """The partition and its number of draws, which is raised once if heavy tails ask for that."""
    with contextlib.suppress(ReliabilityWarning), warnings.catch_warnings():
        warnings.filterwarnings("error", ".*Ask for more draws", ReliabilityWarning)
        return partition(fitted, draws=_FUTURE_DRAWS, **request), _FUTURE_DRAWS
    return partition(fitted, draws=5 * _FUTURE_DRAWS, **request), 5 * _FUTURE_DRAWS


def _draw(path: Path, future: Forecast, parts: Partition, fitted: Fit, held_out: Any) -> None:
    with replacing(path) as temporary, warnings.catch_warnings():
        # A script that Matplotlib's font lacks would warn of each character; the report shows it.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        plot.overview(future, parts, fitted, held_out=held_out).savefig(temporary, dpi=130)


def _saved_fit(job: Job, out: Folder, key: PRNGKeyArray) -> Fit:
    """The fit, written at once: it is the costly part, and a later failure must not lose it."""
    flags, old = job.flags, job.saved
    if old is None:
        fitted = _new_fit(job, out, key)
    elif flags.command == "update":
        fitted = old.update(job.data, devices=_sharing(flags.devices, HMC.default_chains), key=key)
        rows = len(fitted.data) - len(old.data)
        job.notes.append(f"The table adds {rows or 'no'} row{'s' * (rows != 1)} to {flags.fit}.")
        print(f"Note: {job.notes[-1]}")
    else:
        fitted = old
    for doubt in fitted.doubts:
        warn(saved_doubt(doubt))  # Those of an earlier run have not been shown yet.
    if fitted is old:
        # Saving it again would record the model of this run as the one that was fitted.
        with replacing(out.file("fit.nc")) as temporary:
            shutil.copyfile(flags.fit, temporary)
        return fitted
    fitted = dataclasses.replace(fitted, notes=fitted.notes | remembered(flags))
    fitted.save(out.file("fit.nc"))
    if fitted.settings.get("interrupted"):
        raise KeyboardInterrupt
    return fitted


def _sharing(devices: meshes.Devices, chains: int) -> int:
    """The most devices that can share the chains, whose number is then the same on any machine."""
    most = meshes.size(meshes.as_mesh(devices))
    return max(count for count in range(1, most + 1) if chains % count == 0)


def _new_fit(job: Job, out: Folder, key: PRNGKeyArray) -> Fit:
    flags = job.flags
    if flags.method in LIKELIHOOD_METHODS:
        draws = flags.draws or _LIKELIHOOD_DRAWS
        return mle(job.model, job.data, flags.method, draws=draws, key=key)
    devices = _sharing(flags.devices, flags.chains or HMC.default_chains)
    options = {"draws": flags.draws, "chains": flags.chains, "devices": devices}
    options["checkpoint"] = out.checkpoint_for(signature(flags, job.data))
    return fit(job.model, job.data, flags.method or "auto", **options, key=key)


def _decisions(job: Job, fitted: Fit, request: dict[str, Any], out: Folder) -> dict[str, Any]:
    asked, answers = job.questions, {}
    if asked.actions or asked.goals:
        compared = scenarios(fitted, asked.actions, goals=asked.goals, **request)
        if asked.goals:
            out.table("goals.csv", compared.summary().reset_index())
        if asked.actions:
            summaries = {name: each.summary() for name, each in compared.forecasts.items()}
            table = pd.concat(summaries, names=["action"])
            effects = compared.effects.drop(columns=["q025", "q975"])
            table = pd.concat([table, effects], axis=1).reset_index()
            out.table("scenarios.csv", table, job.data.time)
        answers["scenarios"] = compared
    if grid := asked.grid:
        aim: dict[str, Any] = {"goal": asked.goals[0], "probability": job.flags.probability or 0.9}
        found = sweep(fitted, grid.actions.__getitem__, grid.actions, **aim, **request)
        out.table("sweep.csv", found.table.reset_index())
        return answers | {
            "sweep": dataclasses.replace(found, table=found.table.rename_axis(grid.name))
        }
    return answers


def _backtest(job: Job, fitted: Fit, key: PRNGKeyArray, out: Folder) -> Any:
    flags = job.flags
    result = backtest(
        job.naive_model,
        job.data,
        origins=job.questions.origins,
        horizon=flags.horizon,
        known=[flags.removals] if flags.removals else [],
        method=flags.method if flags.method in METHODS else "auto",
        key=key,
    )
    out.table("backtest.csv", result.scores)
    if is_bayesian(fitted):
        return result
    remark = f"The backtest scores Bayesian fits of this model, not fits by {fitted.method}."
    return dataclasses.replace(result, notes=(*result.notes, remark))


def _summary(results: Results, held_out: pd.Series | None) -> str:
    fitted, data, model = results.fit, results.fit.data, results.fit.problem().model
    errors = ", ".join(dict.fromkeys(type(each).__name__ for each in model.observations.values()))
    formats: dict[Any, Any] = {"ess": "{:.0f}".format, "r_hat": "{:.3f}".format}
    outlook = results.forecast.summary()
    if held_out is not None and held_out.index.isin(outlook.index.to_flat_index()).any():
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
