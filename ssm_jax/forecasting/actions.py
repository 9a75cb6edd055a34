"""`ssm.Action`: what a manager can change, and the projections that carry it out."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.errors import DataError, ModelError, suggest
from ssm_jax.forecasting import future as futures
from ssm_jax.forecasting.goals import between
from ssm_jax.forecasting.policy import Change, Policy, Rule, places
from ssm_jax.forecasting.projection import Projection


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Action:
    """A change to the future. With no arguments, doing nothing.

    Args:
        inputs: New values of inputs, in any form that `ssm.forecast` takes, or an elementwise
            function of the values that they would have had.
        params: New values of parameters, or of fixed numbers in the process; or a function of each
            draw's own value, such as `lambda fecundity: 0.6 * fecundity`.
        rule: `rule(x, u)` gives the state from which the step into row `u` is taken. As in `step`,
            any part may be a distribution. Integer parts are rounded to the nearest.
        start: The first time whose step is changed; by default the first of the horizon.
        until: The last such time; by default the last of the horizon.
    """

    inputs: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    params: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    rule: Rule | None = None
    start: Any = None
    until: Any = None

    def __post_init__(self) -> None:
        for name in ("inputs", "params"):
            if not isinstance(given := getattr(self, name), Mapping):
                raise TypeError(f"An action's {name} are a dict by name, not {given!r}.")
            object.__setattr__(self, name, dict(given))
        if self.rule is not None and not callable(self.rule):
            raise TypeError(f"rule must be a function of the state and the row, not {self.rule!r}.")


def under(
    actions: Sequence[Action],
    projection: Projection,
    data: Data,
    times: pd.Index,
    inputs: Mapping[str, Any] | None,
) -> list[Projection]:
    """The projection under each action, all alike in structure so that they compile once."""
    for action in actions:
        if not isinstance(action, Action):
            raise TypeError(f"Expected an ssm.Action, not {action!r}.")
    # The rows on which a site catches up lie in the past, where no action reaches.
    past = projection.future.t.shape[-1] - len(times)
    windows = [np.pad(between(times, each.start, each.until), (past, 0)) for each in actions]
    members = [
        futures.changed(projection.future, data, len(times), inputs or {}, each.inputs, during)
        for each, during in zip(actions, windows, strict=True)
    ]
    for name in projection.future.members:
        widest = max(len(each[name]) for each in members)
        for each in members:
            each[name] = np.repeat(each[name], widest if len(each[name]) == 1 else 1, axis=0)

    changes = [_change(action, projection.model) for action in actions]
    kinds = {change.kind: change for change in changes}

    def policy(change: Change, during: np.ndarray) -> Policy | None:
        if not any(each.values or each.rule for each in changes):
            return None
        which = np.asarray(list(kinds).index(change.kind), np.int32)
        return Policy(tuple((kinds | {change.kind: change}).values()), which, during)

    return [
        dataclasses.replace(
            projection, future=projection.future._replace(members=own), policy=policy(change, rows)
        )
        for own, change, rows in zip(members, changes, windows, strict=True)
    ]


def _change(action: Action, model: Model) -> Change:
    if not action.params:
        return Change({}, action.rule)
    known = places(model)
    values: dict[int, Any] = {}
    shapes = {name: np.empty(shape) for name, shape in model.space.shapes.items()}
    leaves = jax.tree.leaves(model.with_params(shapes))
    for name, value in action.params.items():
        if name in shapes and name not in known:
            raise ModelError(
                f"{name!r} acts only through the prior of another parameter, so changing it would "
                "change no forecast. Change that parameter instead."
            )
        if name not in known:
            raise ModelError(f"The model has no parameter {name!r}. {suggest(name, known)}")
        if not callable(value):
            shape = leaves[min(known[name])].shape[model.space.site_axes.get(name) == 0 :]
            value = _numbers(name, value, shape)
        values |= dict.fromkeys(known[name], value)
    return Change(values, action.rule)


def _numbers(name: str, given: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        value = np.broadcast_to(np.asarray(given, float), shape)
    except (TypeError, ValueError):
        value = np.array(np.nan)
    if np.isnan(value).any():
        wanted = f"numbers of shape {shape}" if shape else "one number"
        raise DataError(f"An action sets {name!r} to {wanted} or by a function, not to {given!r}.")
    return value
