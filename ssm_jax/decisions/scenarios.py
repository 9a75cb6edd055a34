"""`ssm.scenarios` compares forecasts under several actions, with common random numbers."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, PyTree

from ssm_jax.core.retries import retrying
from ssm_jax.decisions import utilities
from ssm_jax.decisions.goals import Criterion, Goal
from ssm_jax.decisions.information import ValueOfInformation, value_of
from ssm_jax.decisions.replay import Replay
from ssm_jax.decisions.utilities import Scores, Utility
from ssm_jax.errors import suggest
from ssm_jax.fitting.result import Fit
from ssm_jax.forecasting import batch_means, chunks, summaries
from ssm_jax.forecasting.actions import Action
from ssm_jax.forecasting.chunks import Values
from ssm_jax.forecasting.forecast import Forecast, by_time, report_failures, simulated
from ssm_jax.forecasting.future_rows import Horizon
from ssm_jax.forecasting.projection import Quantity, Trajectory
from ssm_jax.forecasting.request import Request
from ssm_jax.forecasting.summaries import Summaries
from ssm_jax.numerics import random
from ssm_jax.numerics.mesh import Devices
from ssm_jax.uncertainty import planned_surveys
from ssm_jax.uncertainty.planned_surveys import Survey

BASELINE = "no action"


class _Streamed(NamedTuple):
    """Statistics of all the draws, gathered chunk by chunk when there are too many to keep.

    `met` and `paired` are the sums of `_terms`, and `differences` summarises each action's draws
    less the baseline's.
    """

    met: PyTree
    paired: PyTree
    differences: list[Summaries]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Scenarios:
    """A forecast under each action. Draw `i` of every one shares all its randomness.

    Attributes:
        forecasts: By the action's name, the baseline first. `result[name]` gives one.
        goals: By label.
    """

    forecasts: dict[str, Forecast]
    goals: dict[str, Goal]
    _streamed: _Streamed | None = None
    _request: Request | None = None

    def __getstate__(self) -> dict[str, Any]:
        # The request holds the user's functions, which seldom pickle.
        return vars(self) | {"_request": None}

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
        draws = self[self.baseline].num_draws
        rows: list[tuple] = []
        for met in self._met:
            found = (
                *batch_means.mean(met, draws),
                *batch_means.mean(met - met[:, :1], draws),
                *batch_means.ratio(met, met[:, :1]),
            )
            rows += zip(*found, strict=True)
        levels = [list(self.goals), list(self.forecasts)]
        index = pd.MultiIndex.from_product(levels, names=["goal", "action"])
        columns = ["probability", "mcse", "difference", "difference_mcse", "ratio", "ratio_mcse"]
        return pd.DataFrame(rows, index, columns, dtype=float)

    @property
    def probabilities(self) -> pd.DataFrame:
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
        base, tables = self[self.baseline], {}
        for number, action in enumerate(self.forecasts):
            (is_valid, differences, before), spread = self._against_baseline(number)
            difference, difference_mcse = batch_means.ratio(differences, is_valid)
            ratio, ratio_mcse = batch_means.ratio(before + differences, before)
            columns = {
                "difference": difference,
                "difference_mcse": difference_mcse,
                "q025": spread["q025"],
                "q975": spread["q975"],
                "ratio": ratio,
                "ratio_mcse": ratio_mcse,
            }
            tables[action] = by_time(base.axes, chunks.like_one(base.draws), columns)
        return pd.concat(tables, names=["action"])

    def derive(self, function: Callable[[Trajectory], PyTree]) -> "Scenarios":
        """The forecasts of other series on the same futures, such as `lambda path: path.taken`.

        `function` takes one `Trajectory`, and gives series shaped as its own are. The draws that
        were kept are simulated again.
        """
        return Scenarios(
            dict(zip(self.forecasts, self._replay().series(function), strict=True)), {}
        )

    def expected_utility(
        self, utility: Utility | Goal, *, costs: Mapping[str, float] | None = None
    ) -> pd.DataFrame:
        """By action: the mean `utility`, and its `difference` from the baseline's, with errors.

        The draws are simulated again. One that failed under any action is left out of all.

        Args:
            utility: A function of one `Trajectory` that gives a number, such as
                `lambda path: path.taken.sum()`; or a `Goal`, which is worth 1 if it is met.
            costs: What to subtract from the utility, by action.
        """
        replay, charged = self._replay(), self._costs(costs)
        with replay.precision():
            scorer, runs = utilities.scorer_for(replay.request, utility)
            scores = Scores.of(replay.collect(runs, scorer, range(replay.request.draws)))
        return utilities.table(scores.by_draw() - charged, list(self.forecasts))

    def value_of_information(
        self,
        utility: Utility | Goal | None = None,
        *,
        costs: Mapping[str, float] | None = None,
        survey: Survey | Mapping[str, Survey] | None = None,
    ) -> ValueOfInformation:
        """The best of the actions, and what would be gained by knowing more before choosing.

        The gain from knowing `z` is `E[max_a E[U(a) | z]] - max_a E[U(a)]`. The inner means come
        from a regression on the kept draws (Strong, Oakley & Brennan 2014). Each draw's action is
        chosen by a fit that has not seen it, and is credited with the utility that it really has
        there. So what the regression misses makes a gain too low on average.

        | Row | What is known |
        |---|---|
        | `foresight` | The whole future, with its noise. No study can give that, or exceed it |
        | `everything` | The last state, the parameters and the inputs, but not the noise to come |
        | `initial`, `parameter`, `driver` | One of those three |
        | `parameter[r]`, ... | One part, as `ssm.removable_variance` names them |
        | `survey`, `survey[name]` | The data of a survey |

        Args:
            utility, costs: As for `expected_utility`. By default the utility is the only goal.
            survey: Data that could be gathered, or several by name. They must come before the
                first step in which the actions differ.
        """
        if utility is None and len(self.goals) != 1:
            raise ValueError("Give a utility or a Goal, since these scenarios have no single goal.")
        utility = next(iter(self.goals.values())) if utility is None else utility
        replay, charged = self._replay(), self._costs(costs)
        surveys = planned_surveys.labelled(survey)
        with replay.precision():
            return value_of(replay, list(self.forecasts), utility, charged, surveys)

    def _costs(self, costs: Mapping[str, float] | None) -> Float[np.ndarray, " actions"]:
        if not isinstance(costs := {} if costs is None else costs, Mapping):
            raise TypeError(f"costs are a dict by the action's name, not {costs!r}.")
        for name in costs.keys() - self.forecasts.keys():
            raise ValueError(f"There is no action {name!r}. {suggest(name, self.forecasts)}")
        charged = np.array([costs.get(name, 0.0) for name in self.forecasts], float)
        if not np.isfinite(charged).all():
            raise ValueError(f"Each cost must be a finite number; they are {dict(costs)}.")
        return charged

    def _replay(self) -> Replay:
        if self._request is None:
            raise ValueError(
                "These scenarios were derived, copied or unpickled, and cannot be simulated again. "
                "Ask this of the result of ssm.scenarios itself."
            )
        return Replay(self._request, list(self.forecasts.values()))

    @functools.cached_property
    def _met(self) -> list[np.ndarray]:
        """For each goal, how many draws meet it, by batch and action."""
        if self._streamed:
            return self._streamed.met
        base, runs = self[self.baseline], [each.draws for each in self.forecasts.values()]
        like, dtype = chunks.like_one(base.draws), jax.tree.leaves(base.draws)[0].dtype
        criteria = [Criterion.of(goal, base.axes, like, dtype) for goal in self.goals.values()]
        return chunks.sums_of(eqx.Partial(_goals_met, criteria), runs)

    def _against_baseline(self, number: int) -> tuple[PyTree, Summaries]:
        """One action's sums of `_paired` by batch and cell, and quantiles of its differences."""
        if self._streamed:
            sums = [each[:, number] for each in self._streamed.paired]
            nothing = np.where(sums[0].any(axis=0), 0.0, np.nan)
            return sums, [{"q025": nothing, "q975": nothing}, *self._streamed.differences][number]
        pair = [self[self.baseline].draws, list(self.forecasts.values())[number].draws]
        before, after = map(chunks.side_by_side, pair)
        sums = [each[:, 1] for each in chunks.sums_of(_paired, pair)]
        return sums, summaries.exact(after - before)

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


def _paired(values: Values) -> tuple[Values, Values, Values]:
    """Each draw under each action, paired with the same draw under the baseline.

    Returns whether neither is NaN and, where so, their difference and the baseline's value.
    """
    xp, differences = values.__array_namespace__(), values - values[:1]
    is_valid = ~xp.isnan(differences)
    return is_valid, xp.where(is_valid, differences, 0.0), xp.where(is_valid, values[:1], 0.0)


def _goals_met(criteria: list[Criterion], values: Values) -> list[Values]:
    return [criterion(values) for criterion in criteria]


def _terms(criteria: list[Criterion], values: Values) -> PyTree:
    return _goals_met(criteria, values), _paired(values)


@retrying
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
    keep: int | None = None,
    devices: Devices = None,
    progress: bool = True,
    key: random.KeyLike,
) -> Scenarios:
    """Forecast under each action, and give each one's probability of meeting the goals.

    All actions take the same posterior draws, ensemble members and noise, so a difference between
    two is due to the actions alone, and has less Monte Carlo error than two separate forecasts.

    Args:
        fit, horizon, quantity, stream, draws, keep, devices, progress, key: As for `ssm.forecast`.
        actions: By name. The baseline, `"no action"`, is added unless you define it.
        goals: One goal, several, or several by label.
        inputs: The future inputs if nothing is done.
    """
    if not isinstance(actions, Mapping):
        raise TypeError('Give the actions by name, as in {"cull": ssm.Action(...)}.')
    actions, labelled = {BASELINE: Action(), **actions}, _labelled(goals)
    shared = horizon, inputs, quantity, stream, draws, devices, progress, key
    request = Request.checked(fit, *shared, actions=list(actions.values()))
    like, dtype = request.futures.like, request.futures.dtype
    criteria = [Criterion.of(goal, request.axes, like, dtype) for goal in labelled.values()]
    terms = eqx.Partial(_terms, criteria)
    results, differences, sums = simulated(request, keep, "Comparing actions", terms)
    forecasts = dict(zip(actions, results, strict=True))
    worst = max(forecasts, key=lambda name: forecasts[name].num_failed.max())
    remark = f" That is under {worst!r}. Goals count such draws as not met."
    report_failures(request.runs[0].model, forecasts[worst].num_failed, request.draws, remark)
    streamed = None if differences is None else _Streamed(sums[0], sums[1], differences)
    return Scenarios(forecasts, labelled, streamed, request)


def _labelled(goals: Any) -> dict[str, Goal]:
    if not isinstance(goals, Mapping):
        several = isinstance(goals, Iterable) and not isinstance(goals, str)
        goals = {str(goal): goal for goal in (goals if several else [goals])}
    for goal in goals.values():
        if not isinstance(goal, Goal):
            raise TypeError(f"Expected a goal such as ssm.Goal(below=100), not {goal!r}.")
    return dict(goals)
