"""`ssm.search` finds the numbers of an action with the most utility, within a limit on risk."""

import dataclasses
import html
import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from ssm_jax.core import retries
from ssm_jax.core.retries import retrying
from ssm_jax.decisions import evolution, free_numbers, utilities
from ssm_jax.decisions.evolution import BATCH, Tried
from ssm_jax.decisions.goals import Goal
from ssm_jax.decisions.utilities import Scores, Utility
from ssm_jax.errors import ModelError, warn
from ssm_jax.fitting.result import Fit
from ssm_jax.forecasting.actions import Action
from ssm_jax.forecasting.chunks import Futures
from ssm_jax.forecasting.future_rows import Horizon
from ssm_jax.forecasting.projection import Quantity
from ssm_jax.forecasting.request import Request
from ssm_jax.numerics import random
from ssm_jax.numerics.mesh import Devices, is_first_process
from ssm_jax.progress import Progress

_SCORES = Tried._fields[1:]
# Counters of the key that a forecast does not use.
_SEARCH_DRAWS, _CANDIDATES = 2**20, 2**20 + 1


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Search:
    """The best action that a search found, and what the others achieved.

    The tables have a column for each free number, then `utility`, `utility_mcse`, and with a goal
    `probability` and `probability_mcse`.

    Attributes:
        best: The winner's numbers by name. If none met the limit by a margin, those of the safest.
        action: The winner, for `ssm.scenarios`.
        score: Its expected utility and its probability of meeting the goal, on fresh draws.
        frontier: Candidates that no other beat in both, the safest first, on the fresh draws too.
        candidates: All that were tried, the best first, on the draws that chose among them.
        goal: The goal, if there is one.
        required: The probability that was asked for.
    """

    best: dict[str, float]
    action: Action
    score: pd.Series
    frontier: pd.DataFrame
    candidates: pd.DataFrame
    goal: Goal | None
    required: float

    @property
    def meets_limit(self) -> bool:
        """Whether the winner reaches the probability on the fresh draws."""
        return self.goal is None or bool(self.score["probability"] >= self.required)

    def _verdict(self) -> str:
        if self.goal is None:
            return ""
        chance, error = self.score[["probability", "probability_mcse"]]
        aim = f"the goal ({self.goal}) with probability {self.required:g}"
        if self.meets_limit:
            return f"It meets {aim}."
        close = ", which is within Monte Carlo error of that" * bool(
            self.required - chance < 2 * error
        )
        if self.candidates["probability"].iloc[0] < self.required:
            return f"No candidate meets {aim}. The safest reaches {chance:.3g}{close}."
        return (
            f"The winner met {aim} in the search, but on fresh draws it reaches {chance:.3g}"
            f"{close}. More draws would settle it."
        )

    def _heading(self) -> str:
        numbers = ", ".join(f"{name} = {value:.4g}" for name, value in self.best.items())
        return (
            f"The best of {len(self.candidates)} candidates: {numbers}. {self._verdict()}".strip()
        )

    def __repr__(self) -> str:
        return f"{self._heading()}\n{self.score.to_string(float_format='%.4g')}"

    def _repr_html_(self) -> str:
        table = self.score.to_frame().T.to_html(float_format="{:.4g}".format, index=False)
        return f"<p>{html.escape(self._heading())}</p>{table}"


@retrying
def search(
    fit: Fit,
    action: Callable[..., Action],
    bounds: Mapping[str, tuple[float, float]],
    *,
    utility: Utility | Goal,
    horizon: Horizon,
    goal: Goal | None = None,
    probability: float | None = None,
    inputs: Mapping[str, Any] | None = None,
    quantity: Quantity | None = None,
    stream: str | None = None,
    draws: int | None = None,
    devices: Devices = None,
    progress: bool = True,
    key: random.KeyLike,
) -> Search:
    """Find the numbers `a` that maximise `E[utility | action(a)]`, with `P(goal) >= probability`.

    Every candidate is simulated on the same draws, in batches of 32 through one compiled program,
    and new ones are bred from the best by differential evolution (Storn & Price 1997). The winner
    has been favoured by those draws. So it is scored again on fresh noise, which is that of
    `ssm.scenarios` with the same `key`. In the search it must clear the limit by two binomial
    standard errors of the difference between the two scores.
    A `ReliabilityWarning` says if it still misses the limit, or if no candidate met it.

    Args:
        fit, horizon, inputs, quantity, stream, draws, devices, progress, key: As for
            `ssm.scenarios`.
        action: Makes an `ssm.Action` from the free numbers, which it takes by name. JAX traces
            them, so use `jnp.where` and not `if`. They may enter its rules, inputs and parameters.
        bounds: The lowest and highest value of each free number. The search suits up to about five.
        utility: A function of one `Trajectory` that gives a number, such as
            `lambda path: path.taken.sum()`; or a `Goal`, to make that as likely as possible. A
            candidate whose utility is not finite in some draw cannot win.
        goal: What must be met.
        probability: How sure that must be. With 0 there is no limit, and still a trade-off.
    """
    (low, high), names = _checked(bounds).T, list(bounds)
    if not callable(action):
        raise TypeError("action must be a function that makes an ssm.Action from the free numbers.")
    if (goal is None) != (probability is None):
        raise ValueError("goal= and probability= go together, as the limit on risk.")
    if not isinstance(goal, Goal | None):
        raise TypeError(f"Expected a goal such as ssm.Goal(below=100), not {goal!r}.")
    if not 0 <= (required := probability or 0.0) <= 1:
        raise ValueError(f"probability must be from 0 to 1, not {probability!r}.")

    def numbers_at(point: np.ndarray) -> dict[str, Any]:
        return dict(zip(names, (low * (1 - point) + high * point).T, strict=True))

    family, middle = eqx.Partial(_by_name, action), numbers_at(np.full(len(names), 0.5))
    shared = horizon, inputs, quantity, stream, draws, devices, False, key
    try:
        template = free_numbers.with_free_numbers(family, middle)
        request = Request.checked(fit, *shared, actions=[template])
        scorer, (run,) = utilities.scorer_for(request, utility, goal)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise ModelError(
            "The action or the utility passes a traced number to Python's if, min, max or float, "
            "or to NumPy. JAX runs it once for all values: use jnp.where or jnp.minimum."
        ) from error
    measure = eqx.Partial(utilities.scored, scorer)
    apart = dataclasses.replace(run, key=random.keys_at(run.key, _SEARCH_DRAWS))
    searched, fresh = (
        Futures.of([each] * BATCH, request.draws, request.mesh, False, measure)
        for each in (apart, run)
    )

    def simulated(points: np.ndarray, futures: Futures) -> Scores:
        simulate = free_numbers.with_numbers(futures.simulate, numbers_at(points))
        values = dataclasses.replace(futures, simulate=simulate).collect(range(request.draws), "")
        bar.advance(len(points))
        return Scores.of(values)

    margin = 2 * math.sqrt(2 * required * (1 - required) / request.draws)
    seed = jax.random.key_data(random.keys_at(run.key, _CANDIDATES))
    with Progress(progress and is_first_process()) as bar:
        bar.begin("Trying candidates", None)
        tried = evolution.maximise(
            lambda points: _summary(points, simulated(points, searched)),
            len(names),
            min(required + margin, 1.0),
            np.random.default_rng(np.asarray(seed)),
        )
        if not np.isfinite(tried.utility[0]):
            retries.request_retry(run.model)
            raise ModelError(
                "Under every candidate the utility is infinite or undefined in some draws, as the "
                "logarithm of a harvest of 0 is, or else every draw overflows."
            )
        # The winner is scored in a whole batch, whose other places go to the frontier.
        chosen = np.r_[0, evolution.along_frontier(tried, BATCH - 1)]
        scores = simulated(tried.points[chosen], fresh)
    if failed := int((~scores.is_valid[0]).sum()):
        retries.request_retry(run.model)
        warn(
            f"Under the best action {failed:,} of {request.draws:,} draws overflowed or became "
            "undefined. Its utility leaves them out, and the goal counts them as not met.",
            kind="overflow",
        )

    def table(tried: Tried) -> pd.DataFrame:
        columns = {name: getattr(tried, name) for name in _SCORES[: 2 if goal is None else 4]}
        return pd.DataFrame(numbers_at(tried.points) | columns)

    rescored = table(_summary(tried.points[chosen], scores))
    order = np.argsort(-tried.probability[chosen], kind="stable")
    frontier = rescored.iloc[order].drop_duplicates(names, ignore_index=True)
    best = {name: float(rescored[name].iloc[0]) for name in names}
    score = rescored.drop(columns=names).iloc[0].rename("best")
    result = Search(best, action(**best), score, frontier, table(tried), goal, required)
    if not result.meets_limit:
        warn(result._verdict(), kind="risk limit")
    return result


def _by_name(action: Callable[..., Action], numbers: dict[str, Any]) -> Action:
    return action(**numbers)


def _checked(bounds: Any) -> np.ndarray:
    if not isinstance(bounds, Mapping) or not bounds:
        raise TypeError('Give the bounds by name, as in {"threshold": (0, 500)}.')
    for name, pair in bounds.items():
        if name in _SCORES:
            raise ValueError(f"{name!r} is a column of the results. Give the number another name.")
        ends = np.asarray(pair)
        is_pair = ends.shape == (2,) and ends.dtype.kind in "iuf" and np.isfinite(ends).all()
        if not (is_pair and ends[0] < ends[1]):
            raise ValueError(
                f"The bounds of {name!r} are two finite, rising numbers, not {pair!r}."
            )
    return np.array([*bounds.values()], float)


def _summary(points: np.ndarray, scores: Scores) -> Tried:
    utility = utilities.mean(scores.utility, scores.is_valid)
    return Tried(points, *utility, *utilities.mean(scores.is_met))
