"""`ssm.sweep` finds the mildest of a grid of actions that meets a goal with enough probability."""

import contextlib
import dataclasses
import functools
import html
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import pandas as pd

from ssm_jax.core.retries import retrying
from ssm_jax.decisions.free_numbers import sharing_code
from ssm_jax.decisions.goals import Goal
from ssm_jax.decisions.scenarios import Scenarios, scenarios
from ssm_jax.fitting.result import Fit
from ssm_jax.forecasting.actions import Action
from ssm_jax.forecasting.future_rows import Horizon
from ssm_jax.forecasting.projection import Quantity
from ssm_jax.numerics import random
from ssm_jax.numerics.mesh import Devices


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Sweep:
    """A goal's probability along a grid of actions.

    Attributes:
        table: By level, the columns of `Scenarios.summary`.
        goal: The goal.
        required: The probability that was asked for.
        scenarios: The forecasts, each named `str(level)`.
    """

    table: pd.DataFrame
    goal: Goal
    required: float
    scenarios: Scenarios

    @property
    def least(self) -> Any:
        """The first level that reaches the probability, or `None` if none does."""
        enough = self.table.index[self.table["probability"] >= self.required].tolist()
        return enough[0] if enough else None

    @property
    def too_close(self) -> list[Any]:
        """The levels within two Monte Carlo errors of the probability, which may go either way."""
        gap = (self.table["probability"] - self.required).abs()
        return self.table.index[gap < 2 * self.table["mcse"]].tolist()

    def _heading(self) -> str:
        aim = f"meets the goal ({self.goal}) with probability {self.required:g}"
        text = f"No level {aim}." if self.least is None else f"The least that {aim}: {self.least}."
        if self.too_close:
            text += f" Within Monte Carlo error of it: {', '.join(map(str, self.too_close))}."
        return text

    def __repr__(self) -> str:
        return f"{self._heading()}\n{self.table.to_string(float_format='%.4g', max_rows=60)}"

    def _repr_html_(self) -> str:
        table = self.table.to_html(float_format="{:.4g}".format, max_rows=60)
        return f"<p>{html.escape(self._heading())}</p>{table}"


@retrying
def sweep(
    fit: Fit,
    action: Callable[[Any], Action],
    levels: Iterable[Any],
    *,
    horizon: Horizon,
    goal: Goal,
    probability: float,
    inputs: Mapping[str, Any] | None = None,
    quantity: Quantity | None = None,
    stream: str | None = None,
    draws: int | None = None,
    keep: int | None = None,
    devices: Devices = None,
    progress: bool = True,
    key: random.KeyLike,
) -> Sweep:
    """Find the first of `levels` whose action meets a goal with a stated probability.

    Every level is run, since with a range as the goal more effort can do worse. Rules that differ
    only in their level are compiled once, if JAX can trace the level.

    Args:
        fit, horizon, inputs, quantity, stream, draws, keep, devices, progress, key: As for
            `ssm.scenarios`.
        action: Makes the action of one level: `lambda n: ssm.Action(inputs={"cull": n})`.
        levels: Numbers, tuples or names, from the mildest action to the strongest.
        goal: What is to be met.
        probability: How sure that must be.
    """
    if not 0 < probability <= 1:
        raise ValueError(f"probability must be above 0 and at most 1, not {probability!r}.")
    if not callable(action):
        raise TypeError("action must be a function that makes the ssm.Action of one level.")
    grid = [level.item() if getattr(level, "shape", None) == () else level for level in levels]
    actions = {str(level): action(level) for level in grid}
    if not grid or len(actions) < len(grid):
        raise ValueError(f"levels must hold at least one level, and none twice; they are {grid}.")
    compare = functools.partial(
        scenarios,
        fit,
        goals={str(goal): goal},
        horizon=horizon,
        inputs=inputs,
        quantity=quantity,
        stream=stream,
        draws=draws,
        keep=keep,
        devices=devices,
        progress=progress,
        key=key,
    )
    result = None
    if all(type(number) in (int, float) for number in jax.tree.leaves(grid)):
        # This fails if the action needs a level's value, as `if` does. Other faults recur below.
        with contextlib.suppress(TypeError, ValueError, LookupError, AttributeError):
            result = compare({str(x): sharing_code(actions[str(x)], action, x) for x in grid})
    result = result or compare(actions)
    table = result.summary().droplevel("goal").loc[list(actions)]
    index = pd.Index(grid, name="level", tupleize_cols=False)
    return Sweep(table.set_axis(index), goal, probability, result)
