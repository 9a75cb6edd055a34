"""Weighs several processes against each other, by their evidence and their held-out scores."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import special

from ssm_jax.analysis.estimation import backtest_of, fit_of
from ssm_jax.analysis.output_folder import Folder
from ssm_jax.checks import combining, model_average
from ssm_jax.checks.backtesting import Backtest
from ssm_jax.errors import DataError, Message, ModelError, message_of, warn
from ssm_jax.fitting.result import Fit
from ssm_jax.reporting.contents import Comparison
from ssm_jax.specification.site_messages import held_back
from ssm_jax.specification.specify import Specification


class Weighed(NamedTuple):
    """`spec` is that of the heaviest process, with its actions written for the average."""

    spec: Specification
    fits: dict[str, Fit]
    comparison: Comparison


def weighed(spec: Specification, out: Folder | None, progress: bool) -> Weighed:
    """Fit and backtest each of `spec.rivals`. Each fit is saved at once, as `fit_NAME.nc`."""
    fits: dict[str, Fit] = {}
    tests: dict[str, Backtest] = {}
    for name, own in spec.rivals.items():
        with held_back() as said:
            try:
                fits[name] = _saved_fit(name, own, out, progress)
            except ModelError as error:
                if not fits and name == list(spec.rivals)[-1]:
                    raise
                left_out = Message("It could not be fitted, and is left out. ", message_of(error))
                warn(left_out, kind="not fitted")
            try:
                if name in fits and own.questions.origins:
                    tests[name] = backtest_of(own, progress=False)
            except (DataError, ModelError) as error:
                warn(Message("Its backtest failed. ", message_of(error)), kind="no backtest")
        for each in said:
            warn(Message(f"With {name}: ", message_of(each), kind=each.kind), type(each))

    table = pd.DataFrame([_scores(fits[name], tests.get(name)) for name in fits], list(fits))
    basis, table["weight"] = _weights(table["log_evidence"], tests)
    table = table.rename_axis("process").sort_values("weight", ascending=False, kind="stable")
    best, seed = table.index[0], jax.random.key_data(spec.keys[1]).tolist()
    average = model_average.average(fits, table["weight"].to_dict(), seed)

    def on_average(actions: dict) -> dict:
        return {label: model_average.on_every_model(x, average) for label, x in actions.items()}

    asked = spec.questions
    questions = dataclasses.replace(
        asked, actions=on_average(asked.actions), levels=on_average(asked.levels)
    )
    leading = dataclasses.replace(spec.rivals[best], questions=questions, notes=spec.notes)
    return Weighed(leading, fits, Comparison(table, basis, average, tests.get(best)))


def _saved_fit(name: str, spec: Specification, out: Folder | None, progress: bool) -> Fit:
    fit = fit_of(spec, out, progress)
    if out:
        fit.save(out.file(f"fit_{name}.nc"))
    if fit.settings.get("interrupted"):
        raise KeyboardInterrupt
    return fit


def _scores(fit: Fit, test: Backtest | None) -> dict[str, float]:
    found = {"log_evidence": fit.log_evidence, "log_evidence_se": fit.log_evidence_se}
    own = test.scores[test.scores["forecaster"] == "model"] if test else pd.DataFrame()
    held_out = own.reindex(columns=["log_score", "crps"]).mean().to_dict()
    scores = found | {"held_out": len(own)} | held_out
    return {name: np.nan if value is None else value for name, value in scores.items()}


def _weights(log_evidence: pd.Series, tests: dict[str, Backtest]) -> tuple[str, np.ndarray]:
    """By the evidence if every fit has one; a fit that went on by Markov chains has none."""
    if log_evidence.notna().all():
        return "evidence", special.softmax(log_evidence.to_numpy())
    if len(tests) == len(log_evidence):
        return "stacking", combining.stacked(combining.log_densities(tests))
    return "equal", np.full(len(log_evidence), 1 / len(log_evidence))
