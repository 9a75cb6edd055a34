"""The value of information: what a choice among actions would gain from knowing more first."""

import dataclasses
import html
from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from ssm_jax.core.calendars.calendar import describe
from ssm_jax.decisions import utilities
from ssm_jax.decisions.goals import Goal
from ssm_jax.decisions.replay import Replay
from ssm_jax.decisions.utilities import Scores, Utility
from ssm_jax.errors import DataError
from ssm_jax.forecasting import batch_means
from ssm_jax.forecasting.request import Request
from ssm_jax.uncertainty import explained, planned_surveys
from ssm_jax.uncertainty.planned_surveys import Survey
from ssm_jax.uncertainty.regression import Known, conditional_mean, varying
from ssm_jax.uncertainty.unknowns import SOURCES, Unknowns

ByAction = Float[np.ndarray, "draws actions"]
# The mean of so many runs with new noise sums up all that a draw starts from, however many numbers
# that is. Up to so many of those numbers join it in the regression.
_RERUNS, _MOST_BESIDE = 16, 100


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ValueOfInformation:
    """What a decision would gain from knowing more.

    Attributes:
        best: The action with the highest expected utility, on what is known now.
        utilities: The table of `Scenarios.expected_utility`.
        table: By what is known: the expected `gain` in utility, its `mcse`, and the probability
            that it `changes` the choice.
    """

    best: str
    utilities: pd.DataFrame
    table: pd.DataFrame

    def _heading(self) -> str:
        utility = self.utilities.loc[self.best, "utility"]
        return f"The best action now is {self.best!r}, with an expected utility of {utility:.4g}."

    def __repr__(self) -> str:
        return f"{self._heading()}\n{self.table.to_string(float_format='%.4g', max_rows=60)}"

    def _repr_html_(self) -> str:
        table = self.table.to_html(float_format="{:.4g}".format, max_rows=60)
        return f"<p>{html.escape(self._heading())}</p>{table}"


def value_of(
    replay: Replay,
    actions: list[str],
    utility: Utility | Goal,
    costs: Float[np.ndarray, " actions"],
    surveys: Mapping[str, Survey],
) -> ValueOfInformation:
    """See `Scenarios.value_of_information`. It is called in the replay's precision."""
    request, numbers = replay.request, replay.kept
    _require_in_time(surveys, request)
    scorer, runs = utilities.scorer_for(request, utility)

    def simulated(rerun: int) -> ByAction:
        return Scores.of(replay.collect(runs, scorer, numbers, rerun)).by_draw() - costs

    values = simulated(0)
    if np.isinf(values).any() or np.isnan(values).all():
        raise ValueError(
            "The utility is infinite or undefined in some draws, as the logarithm of a harvest of "
            "0 is, or else every draw overflows. The gains would have no meaning."
        )
    unknowns = Unknowns(request, np.asarray(numbers), surveys)
    best = int(np.nanmean(values, axis=0).argmax())
    # Only an action that is sometimes the better one could ever be chosen instead.
    rivals = (values > values[:, [best]]).any(axis=0)

    def advantages(values: ByAction) -> ByAction:
        return values[:, rivals] - values[:, [best]]

    gaps = advantages(values)
    reruns = [advantages(simulated(1))]
    if not np.array_equal(reruns[0], gaps, equal_nan=True):
        reruns += [advantages(simulated(rerun)) for rerun in range(2, _RERUNS + 1)]
        expected = conditional_mean(gaps, _everything(unknowns, np.stack(reruns)))
    else:
        expected = gaps
    fits = {"foresight": gaps, "everything": expected}
    for name in unknowns.names:
        fits[name] = explained.mean_given(request, gaps, unknowns.known(name), name)
    is_valid, batches = ~np.isnan(values[:, 0]), unknowns.known()
    rows = [_gain(gaps, fitted, is_valid, batches) for fitted in fits.values()]
    table = pd.DataFrame(rows, pd.Index(list(fits), name="known"), ["gain", "mcse", "changes"])
    return ValueOfInformation(actions[best], utilities.table(values, actions), table)


def _everything(unknowns: Unknowns, reruns: Float[np.ndarray, "reruns draws rivals"]) -> Known:
    is_finite, known = np.isfinite(reruns), unknowns.known(*SOURCES)
    means = np.sum(reruns, axis=0, where=is_finite) / np.maximum(is_finite.sum(axis=0), 1)
    own = varying(known.values)
    beside = [own] if own.shape[1] <= _MOST_BESIDE else []
    return Known(np.hstack([means, *beside]), unknowns.batches())


def _gain(
    gaps: ByAction, fitted: ByAction, is_valid: Bool[np.ndarray, " draws"], batches: Known
) -> tuple[float, float, float]:
    """What is really gained by choosing as the fits say, which have not seen the draw."""
    if np.isnan(fitted[is_valid]).any():
        return np.nan, np.nan, np.nan
    # The first column is the action that is best now, which wins a tie.
    gaps, fitted = (np.pad(np.nan_to_num(each), ((0, 0), (1, 0))) for each in (gaps, fitted))
    chosen = fitted.argmax(axis=1)
    terms = np.stack([gaps[np.arange(len(gaps)), chosen], chosen > 0], axis=1)
    (gain, changes), (error, _) = batch_means.ratio(
        batches.sums(terms), batches.sums(is_valid[:, None])
    )
    return max(gain, 0.0), error, changes


def _require_in_time(surveys: Mapping[str, Survey], request: Request) -> None:
    """Refuse a survey whose data would come after the choice that they are to inform."""
    first, horizon = request.runs[0], request.runs[0].horizon
    differs = np.zeros(first.future.t.shape[-1], bool)
    for run in request.runs:
        for name, members in run.future.members.items():
            differs |= (members != first.future.members[name]).reshape(-1, len(differs)).any(axis=0)
        if run.policy and ((own := run.policy.changes[run.policy.which]).values or own.has_rules):
            differs |= run.policy.during
    for name, survey in surveys.items():
        last = max(planned_surveys.steps_of(survey, request))
        if differs[-horizon:][:last].any():
            times, time = request.axes.common_times("Surveys"), request.data.time
            raise DataError(
                f"The {name} ends at {time} {describe(times[last - 1])}, but the actions differ "
                f"from {describe(times[differs[-horizon:].argmax()])} on, so its data would come "
                "too late to choose by. Survey sooner, or give the actions a later start=."
            )
