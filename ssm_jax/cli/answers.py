"""What is asked of a fit: the forecast, its partitions, the checks, decisions and a backtest."""

import contextlib
import dataclasses
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from ssm_jax.checks.backtesting import backtest
from ssm_jax.cli.assignment import Job
from ssm_jax.cli.site_messages import held_back
from ssm_jax.cli.wording import in_flags
from ssm_jax.decisions.scenarios import scenarios
from ssm_jax.decisions.sweep import sweep
from ssm_jax.errors import DataError, Message, ModelError, ReliabilityWarning, warn
from ssm_jax.fitting.methods.catalogue import METHODS
from ssm_jax.fitting.result import Fit
from ssm_jax.forecasting.forecast import Forecast, forecast
from ssm_jax.forecasting.projection import Logarithm
from ssm_jax.reporting.contents import Checks, Results, is_bayesian, run_checks
from ssm_jax.reporting.stock import stock_of
from ssm_jax.uncertainty.partition import Partition, partition

_FUTURE_DRAWS = 200_000
Tables = dict[str, pd.DataFrame]


class Outcome(NamedTuple):
    results: Results
    tables: Tables
    failure: DataError | ModelError | None


def answers_to(
    job: Job, fitted: Fit, command: str, doubts: list[str], count: int, checked: bool
) -> Outcome:
    """`count` is the number of sites that share the run's draws."""
    flags, (_, key_future, key_checks, key_skill) = job.flags, job.keys
    request: dict[str, Any] = {"horizon": flags.horizon, "inputs": job.inputs, "key": key_future}
    request |= {"devices": flags.devices, "progress": not flags.only}
    with held_back() as said:
        draws = _FUTURE_DRAWS // min(count, 10)
        # Among many sites some always have heavy tails, and more draws would take most of the run.
        parts, draws = _partition(fitted, draws, count < 10, centre=flags.centre, **request)
    # The same draws for both, so that the partition's total is the forecast's variance.
    future = forecast(fitted, draws=draws, **request)
    tables = {
        "summary.csv": _parameters(fitted),
        "forecast.csv": future.summary().reset_index(),
        "partition.csv": parts.to_frame(),
    }
    if logs := _log_partition(job, fitted, future, request):
        tables["partition_log.csv"] = logs.to_frame()
    rough = []
    for text in said:
        if logs:
            text = Message("For the forecast's sd and partition.csv: ", text)
            rough.append(in_flags(text))
        # Among many sites this is usual, and would bury the warnings about the fits.
        if logs and flags.only:
            job.notes.append(rough[-1])
        else:
            warn(text)
    answers, notes, failure = _decisions(job, fitted, request, tables), job.notes, None
    if job.questions.origins:
        try:
            answers["backtest"] = _backtest(job, fitted, key_skill, tables)
        except (DataError, ModelError) as error:
            failure, notes = error, [*notes, f"The backtest failed. {in_flags(error)}"]
    if stock := stock_of(fitted):
        tables["reference_points.csv"] = stock.points.reset_index()
        tables["stock_status.csv"] = stock.status.reset_index()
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
        rough=rough,
        stock=stock,
        **answers,
    )
    names = {job.data.time: "time", job.data.site: "site"}
    return Outcome(results, {file: t.rename(columns=names) for file, t in tables.items()}, failure)


def _parameters(fitted: Fit) -> pd.DataFrame:
    """The summary, with a column for any sites, which is blank for a shared parameter."""
    table = fitted.summary().reset_index()
    if not fitted.data.sites:
        return table
    own = {f"{name}[{site}]": (site, name) for name in fitted.by_site for site in fitted.data.sites}
    found = [own.get(label, (None, label)) for label in table.pop("parameter")]
    return pd.concat([pd.DataFrame(found, columns=["site", "parameter"]), table], axis=1)


def _partition(fitted: Fit, draws: int, may_grow: bool, **request: Any) -> tuple[Partition, int]:
    """The partition and its number of draws, which may be raised once if heavy tails ask for it."""
    request["quantity"] = Logarithm(np.ones(()), np.False_)
    if may_grow:
        with contextlib.suppress(ReliabilityWarning), warnings.catch_warnings():
            warnings.filterwarnings("error", ".*Ask for more draws", ReliabilityWarning)
            return partition(fitted, draws=draws, **request), draws
        draws *= 5
    return partition(fitted, draws=draws, **request), draws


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
    return partition(fitted, quantity=quantity, draws=draws, centre=job.flags.centre, **request)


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
        known=list(filter(None, [flags.removals, flags.catch])),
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
