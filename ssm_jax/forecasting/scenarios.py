"""`ssm.scenarios`: actions compared on the same draws and the same noise."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ssm_jax.core.labels import describe
from ssm_jax.forecasting import batch_means
from ssm_jax.forecasting import projection as projections
from ssm_jax.forecasting.actions import Action, under
from ssm_jax.forecasting.forecast import Forecast, blank, report_failures, simulated
from ssm_jax.forecasting.future import Horizon
from ssm_jax.forecasting.goals import Goal
from ssm_jax.forecasting.projection import Quantity
from ssm_jax.inference.fit import Fit
from ssm_jax.numerics import random, trees
from ssm_jax.progress import Progress

BASELINE = "no action"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Scenarios:
    """A forecast under each action. Draw `i` of every one shares all its randomness.

    Attributes:
        forecasts: By the action's name, the baseline first. `result[name]` gives one.
        goals: By label.
    """

    forecasts: dict[str, Forecast]
    goals: dict[str, Goal]

    @property
    def baseline(self) -> str:
        """The name of the action that net effects are measured against."""
        return next(iter(self.forecasts))

    def __getitem__(self, action: str) -> Forecast:
        return self.forecasts[action]

    def summary(self) -> pd.DataFrame:
        """By goal and action: the probability of meeting it, and the net effect on that.

        `difference` and `ratio` set the probability against the baseline's; the ratio is NaN where
        the baseline never meets the goal. Each has its Monte Carlo standard error.
        """
        rows = []
        for goal in self.goals.values():
            met = [goal.met(each).astype(float) for each in self.forecasts.values()]
            rows += [
                (*batch_means.mean(m), *batch_means.mean(m - met[0]), *batch_means.ratio(m, met[0]))
                for m in met
            ]
        levels = [list(self.goals), list(self.forecasts)]
        index = pd.MultiIndex.from_product(levels, names=["goal", "action"])
        columns = ["probability", "mcse", "difference", "difference_mcse", "ratio", "ratio_mcse"]
        return pd.DataFrame(rows, index, columns, dtype=float)

    @property
    def probability(self) -> pd.DataFrame:
        """The probability of meeting each goal (across) under each action (down)."""
        values = self.summary()["probability"].to_numpy().reshape(-1, len(self.forecasts))
        actions = pd.Index(list(self.forecasts), name="action")
        return pd.DataFrame(values.T, actions, pd.Index(list(self.goals), name="goal"))

    @functools.cached_property
    def effects(self) -> pd.DataFrame:
        """By action and time, the net effect on the quantity itself.

        `difference` is the mean of the action's draws less the baseline's, and `q025` to `q975`
        the range of that difference. `ratio` is the ratio of the two means. A draw that failed in
        either is left out of both.
        """
        base = self[self.baseline]
        before = trees.named_leaves(base.draws, "state")
        tables = {}
        for action, forecast in self.forecasts.items():
            after = trees.named_leaves(forecast.draws, "state")
            found = {name: _effect(after[name], before[name]) for name in before}
            columns = next(iter(found.values()))
            tables[action] = base.axes.table({c: {n: found[n][c] for n in found} for c in columns})
        return pd.concat(tables, names=["action"])

    def _overview(self) -> tuple[str, pd.DataFrame]:
        if self.goals:
            return "Probability of meeting each goal, and net effect on it", self.summary()
        times = self.effects.index.get_level_values(-1)
        return "Net effect at the end of the horizon", self.effects[times == times.max()]

    def __repr__(self) -> str:
        heading, table = self._overview()
        return f"{heading}\n{table.to_string(float_format='%.4g', max_rows=60)}"

    def _repr_html_(self) -> str:
        heading, table = self._overview()
        return f"<p>{heading}</p>{table.to_html(float_format='{:.4g}'.format, max_rows=60)}"


def _effect(after: np.ndarray, before: np.ndarray) -> dict[str, np.ndarray]:
    gap = np.asarray(after, float) - before
    difference, difference_mcse = batch_means.mean(gap)
    ratio, ratio_mcse = batch_means.ratio(*(np.where(np.isnan(gap), 0, x) for x in (after, before)))
    spread = describe(gap)
    return {
        "difference": difference,
        "difference_mcse": difference_mcse,
        "q025": spread["q025"],
        "q975": spread["q975"],
        "ratio": ratio,
        "ratio_mcse": ratio_mcse,
    }


def scenarios(
    fit: Fit,
    actions: Mapping[str, Action],
    *,
    horizon: Horizon,
    goals: Goal | Iterable[Goal] | Mapping[str, Goal] = (),
    inputs: Mapping[str, Any] | None = None,
    quantity: Quantity | None = None,
    stream: str | None = None,
    draws: int | None = None,
    progress: bool = True,
    key: random.KeyLike,
) -> Scenarios:
    """Forecast under each action, and give each one's probability of meeting the goals.

    All actions take the same posterior draws, ensemble members and noise, so a difference between
    two is due to the actions alone, and has less Monte Carlo error than two separate forecasts.

    Args:
        fit, horizon, quantity, stream, draws, key: As for `ssm.forecast`.
        actions: By name. The baseline, `"no action"`, is added unless you define it.
        goals: One goal, several, or several by label.
        inputs: The future inputs if nothing is done.
        progress: Show a bar.
    """
    if not isinstance(actions, Mapping):
        raise TypeError('Give the actions by name, as in {"cull": ssm.Action(...)}.')
    actions, labelled = {BASELINE: Action(), **actions}, _labelled(goals)
    projection, axes = projections.project(fit, horizon, inputs, quantity, stream, key)
    draws = projections.number_of_draws(projection, draws, at_least=10_000)
    nothing_yet = blank(projection, axes, fit.data, 1)
    for goal in labelled.values():
        goal.met(nothing_yet)
    runs = under(list(actions.values()), projection, fit.data, nothing_yet.times, inputs)
    forecasts = {}
    with Progress(progress) as bar:
        bar.begin("Comparing actions", len(runs))
        for name, run in zip(actions, runs, strict=True):
            forecasts[name] = simulated(run, axes, fit.data, draws)
            bar.advance()
    worst = max(forecasts, key=lambda name: forecasts[name].num_failed.max())
    remark = f" That is under {worst!r}. Goals count such draws as not met."
    report_failures(forecasts[worst].num_failed, draws, remark)
    return Scenarios(forecasts, labelled)


def _labelled(goals: Any) -> dict[str, Goal]:
    if not isinstance(goals, Mapping):
        several = isinstance(goals, Iterable) and not isinstance(goals, str)
        goals = {str(goal): goal for goal in (goals if several else [goals])}
    for goal in goals.values():
        if not isinstance(goal, Goal):
            raise TypeError(f"Expected a goal such as ssm.Goal(below=100), not {goal!r}.")
    return dict(goals)
