"""What is asked of a fit: the forecast, its partitions, the checks, decisions and a backtest."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from ssm_jax.analysis.estimation import backtest_of
from ssm_jax.analysis.learning import advice_for, tables_of
from ssm_jax.decisions.scenarios import scenarios
from ssm_jax.decisions.sweep import sweep
from ssm_jax.decisions.thresholds import threshold_rule
from ssm_jax.errors import DataError, Message, ModelError, message_of, warn
from ssm_jax.fitting.result import Fit
from ssm_jax.forecasting.forecast import Forecast, forecast
from ssm_jax.forecasting.projection import Logarithm
from ssm_jax.plot import style
from ssm_jax.reporting.contents import Checks, Comparison, Results, run_checks
from ssm_jax.reporting.stock import stock_of
from ssm_jax.specification.options import is_path
from ssm_jax.specification.site_messages import held_back
from ssm_jax.specification.specify import Specification
from ssm_jax.specification.tables import name_of
from ssm_jax.uncertainty.partition import Partition, partition

# The draws of a forecast, and the most paths that the sites of one fit hold between them.
_FUTURE_DRAWS, _MOST_PATHS = 200_000, 2_000_000
Tables = dict[str, pd.DataFrame]


class Outcome(NamedTuple):
    results: Results
    tables: Tables
    failure: DataError | ModelError | None


def answers_to(
    spec: Specification,
    fit: Fit,
    separate_sites: int,
    is_checked: bool,
    progress: bool,
    comparison: Comparison | None = None,
) -> Outcome:
    """The results of one fit, which may be one of some `separate_sites`. Sites share the draws.

    With a `comparison`, that fit is checked, and all about the future comes from the average.
    """
    options, (_, key_future, key_checks, _) = spec.options, spec.keys
    fitted = comparison.average if comparison else fit
    request: dict[str, Any] = {"horizon": options.horizon, "inputs": spec.inputs, "key": key_future}
    request |= {"devices": options.devices, "progress": progress}
    sites = separate_sites * len(fitted.data.lengths)
    with held_back() as said:
        draws = min(
            _FUTURE_DRAWS // min(sites, 10), max(_MOST_PATHS // len(fitted.data.lengths), 1000)
        )
        # Among many sites some always have heavy tails, and more draws would take most of the run.
        parts, draws = _partition(fitted, draws, sites < 10, centre=options.centre, **request)
    # The same draws for both, so that the partition's total is the forecast's variance.
    future = forecast(fitted, draws=draws, **request)
    tables = {
        "summary": _parameters(fit),
        "forecast": (summary := future.summary()).reset_index(),
        "partition": parts.to_frame(),
    }
    floor, logs, fewer = _floor(spec, future), None, min(draws, _FUTURE_DRAWS // 5)
    remarks = list(map(message_of, said))
    if floor is not None:
        on_log_scale = {"quantity": Logarithm(np.asarray(floor, float)), "centre": options.centre}
        with held_back() as of_logs:
            logs = partition(fitted, draws=fewer, **on_log_scale, **request)
        tables["partition_log"] = logs.to_frame()
        remarks = [Message("For the forecast's sd and partition.csv: ", text) for text in remarks]
        remarks += [Message("For partition_log.csv: ", message_of(each)) for each in of_logs]
    # An interval that reaches 0 has no width on the log scale, but heavy tails leave no choice.
    lowest = style.one_series(summary["q025"], None, None)[0].iloc[-1]
    floor = None if lowest <= 0 and not said else floor
    advice = advice_for(fitted, floor, fewer // 2, is_brief=separate_sites >= 10, **request)
    for text in remarks:
        # Among many sites this is usual, and would bury the warnings about the fits.
        if logs and options.site_name:
            spec.notes.append(text)
        else:
            warn(text)
    answers, notes, failure = _decisions(spec, fitted, fit, request, tables), spec.notes, None
    if comparison:
        tables["models"] = comparison.table.reset_index()
        answers["backtest"] = comparison.backtest if options.backtest else None
    elif spec.questions.origins:
        try:
            answers["backtest"] = backtest_of(spec, progress, fit)
        except (DataError, ModelError) as error:
            failure, notes = error, [*notes, Message("The backtest failed. ", message_of(error))]
    if answers.get("backtest"):
        tables["backtest"] = answers["backtest"].scores
    if stock := stock_of(fit):
        tables["reference_points"] = stock.points.reset_index()
        tables["stock_status"] = stock.status.reset_index()
    source = options.fit if options.table is None else options.table
    results = Results(
        title=f"Forecast of {' and '.join(spec.held_out)}"
        + (f" from {name_of(source)}" if is_path(source) else ""),
        fit=fit,
        comparison=comparison,
        forecast=future,
        partition=parts,
        advice=advice,
        log_partition=logs,
        checks=run_checks(fit, key_checks) if is_checked else Checks(),
        seed=options.key if isinstance(options.key, int) else "a JAX key",
        held_out=spec.held_out,
        notes=notes,
        rough=remarks if logs else [],
        stock=stock,
        **answers,
    )
    names = {spec.data.time: "time", spec.data.site: "site"}
    tables = {file: table.rename(columns=names) for file, table in tables.items()}
    return Outcome(results, tables | tables_of(advice), failure)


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
        with held_back() as said:
            parts = partition(fitted, draws=draws, **request)
        if not any(warning.kind == "too few draws" for warning in said):
            for warning in said:
                warn(message_of(warning), type(warning))
            return parts, draws
        draws *= 5
    return partition(fitted, draws=draws, **request), draws


def _floor(spec: Specification, future: Forecast) -> float | None:
    """The least value that is given a logarithm; or `None` if the quantity can be negative."""
    leaves = jax.tree.leaves(future.draws)
    if any((x < 0).any() for x in leaves) or not all((x > 0).any() for x in leaves):
        return None
    floor = min(np.min(x, where=x > 0, initial=np.inf) for x in leaves) / 1000
    if any((x == 0).any() for x in leaves):
        counts = np.concatenate([np.ravel(spec.data[name]) for name in spec.held_out])
        floor = np.min(counts, where=counts > 0, initial=1.0) / 2
        spec.notes.append(
            Message(
                "Some futures reach 0, which has no logarithm, so the log scale "
                f"takes all below {floor:.3g} as that.",
                kind="floored logarithm",
            )
        )
    return float(floor)


def _decisions(
    spec: Specification, fitted: Fit, one_model: Fit, request: dict[str, Any], tables: Tables
) -> dict[str, Any]:
    asked = spec.questions
    answers: dict[str, Any] = {}
    if asked.actions or asked.goals:
        compared = scenarios(fitted, asked.actions, goals=asked.goals, **request)
        if asked.goals:
            tables["goals"] = compared.summary().reset_index()
        if asked.actions:
            summaries = {name: each.summary() for name, each in compared.forecasts.items()}
            table = pd.concat(summaries, names=["action"])
            effects = compared.effects.drop(columns=["q025", "q975"])
            tables["scenarios"] = pd.concat([table, effects], axis=1).reset_index()
        answers["scenarios"] = compared
    if spec.options.sweep:
        goal, probability = asked.goals[0], spec.options.probability or 0.9
        action = asked.levels.__getitem__
        found = sweep(fitted, action, asked.levels, goal=goal, probability=probability, **request)
        tables["sweep"] = found.table.reset_index()
        table = found.table.rename_axis(spec.options.sweep[0])
        answers["sweep"] = dataclasses.replace(found, table=table)
        if found.least is None:
            for name in next(iter(asked.levels.values())).inputs:
                with held_back() as said:
                    answers["rule"] = threshold_rule(fitted, found, name, one_model, **request)
                # The report says in its own words what the rule reaches.
                for warning in (each for each in said if each.kind != "risk limit"):
                    warn(message_of(warning), type(warning))
    return answers
