"""`ssm.Action`: a management action on future inputs, parameters or states, and its checks."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PyTree

from ssm_jax.core import dynamics, laws
from ssm_jax.core.covariates import covariate_times
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.errors import DataError, ModelError, suggest
from ssm_jax.forecasting import memory
from ssm_jax.forecasting.future_rows import changed
from ssm_jax.forecasting.projection import Projection
from ssm_jax.forecasting.ranges import between
from ssm_jax.numerics import trees
from ssm_jax.numerics.jaxprs import dependence
from ssm_jax.simulation import simulator
from ssm_jax.simulation.policy import Change, Policy, Rule, kind_of, offered, places


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Action:
    """A change to the future. With no arguments, doing nothing.

    A rule is a function of the state `x` and of the row `u` that the next step leads to. It may
    return a distribution. `u.previous("count", lag=1)` is what a manager has seen of an observed
    column: the table's values at first, where a blank takes the last value before it, and then
    simulated ones, with their error. Rules for inputs act first, so that `rule` sees their values.

    Args:
        inputs: New values of inputs, in any form that `ssm.forecast` takes; an elementwise function
            of the values that they would have had; or a rule `f(x, u)` that gives one row's value,
            such as a quota.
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

    @property
    def input_rules(self) -> dict[str, Rule]:
        """The inputs that a rule sets row by row: the functions of two arguments."""
        return {n: f for n, f in self.inputs.items() if callable(f) and dynamics.reads_model(f)}


def rules_of(actions: Sequence[Action]) -> list[Rule]:
    """The actions' rules, with one of each kind that differs only in its arrays."""
    for action in actions:
        if not isinstance(action, Action):
            raise TypeError(f"Expected an ssm.Action, not {action!r}.")
    rules = (rule for each in actions for rule in (*each.input_rules.values(), each.rule))
    return list({kind_of(rule): rule for rule in rules if rule is not None}.values())


def under(
    actions: Sequence[Action],
    projection: Projection,
    data: Data,
    times: pd.Index,
    inputs: Mapping[str, Any] | None,
) -> list[Projection]:
    """The projection under each action, all alike in structure so that they compile once."""
    # The rows on which a site catches up lie in the past, where no action reaches.
    past = projection.future.t.shape[-1] - len(times)
    windows = [
        np.pad(between(times, each.start, each.until, data.calendar.code), (past, 0))
        for each in actions
    ]
    model = covariate_times.with_times_of(projection.model, data, (each.inputs for each in actions))
    projection = dataclasses.replace(projection, model=model)
    tables, by_row = zip(*(_split(each, projection, data) for each in actions), strict=True)
    members = [
        changed(projection.future, data, len(times), inputs or {}, own, during)
        for own, during in zip(by_row, windows, strict=True)
    ]
    sizes = [{name: np.uint32(len(values)) for name, values in each.items()} for each in members]
    for name in projection.future.members:
        widest = max(len(each[name]) for each in members)
        memory.require(
            3 * 8 * len(actions) * widest * projection.future.t.size,
            f"Input {name!r}, with {widest:,} members under each of {len(actions):,} actions,",
            "Give it fewer members, or take fewer actions at a time.",
        )
        for each in members:
            each[name] = each[name][np.arange(widest) % len(each[name])]
    futures = [
        projection.future._replace(members=own, sizes=counts)
        for own, counts in zip(members, sizes, strict=True)
    ]

    changes = [_change(each, model, own) for each, own in zip(actions, tables, strict=True)]
    if names := sorted({name for action in actions for name in action.params}):
        eqx.filter_eval_shape(_require_read, names, projection)
    kinds = {kind_of(change): change for change in changes}
    is_ahead = np.arange(past + len(times)) >= past

    def policy(change: Change, during: np.ndarray) -> Policy | None:
        if not any(each.values or each.has_rules for each in changes):
            return None
        which = np.asarray(list(kinds).index(kind_of(change)), np.int32)
        return Policy(tuple((kinds | {kind_of(change): change}).values()), which, during, is_ahead)

    return [
        dataclasses.replace(projection, future=future, policy=policy(change, rows))
        for future, change, rows in zip(futures, changes, windows, strict=True)
    ]


def _split(action: Action, projection: Projection, data: Data) -> tuple[dict, dict[str, Any]]:
    """An action's inputs: the covariates that the model holds, and what the rows hold."""
    future = projection.future
    # A rule acts during the simulation, so here its input stays as it was.
    inputs = {**action.inputs, **dict.fromkeys(action.input_rules, lambda old: old)}
    tables, at_rows = covariate_times.under_action(
        projection.model, data, inputs, np.asarray(future.t)
    )
    for name in sorted(at_rows.keys() & action.input_rules.keys()):
        raise ModelError(f"{name!r} is a covariate with times of its own, so no rule can set it.")
    read = {name: lambda _, x=x: x for name, x in at_rows.items() if name in future.members}
    return tables, {name: x for name, x in inputs.items() if name not in at_rows} | read


def _change(action: Action, model: Model, tables: dict[int, Any]) -> Change:
    if not action.params:
        return Change(tables, action.input_rules, action.rule)
    known, values = places(model), dict(tables)
    shapes = {name: np.empty(shape) for name, shape in model.space.shapes.items()}
    leaves = jax.tree.leaves(model.with_params(shapes))
    for name, value in action.params.items():
        if name in shapes and name not in known:
            raise ModelError(
                f"{name!r} acts only through the prior of another parameter, so changing it would "
                "change no forecast. Change that parameter instead."
            )
        if name not in known:
            raise ModelError(
                f"The model has no parameter {name!r}. {suggest(name, offered(model))}"
            )
        if not callable(value):
            shape = leaves[min(known[name])].shape[model.space.site_axes.get(name) == 0 :]
            value = _numbers(name, value, shape)
        values |= dict.fromkeys(known[name], value)
    return Change(values, action.input_rules, action.rule)


def _require_read(names: list[str], projection: Projection) -> None:
    """Refuse to change a number that the forecast never looks at."""
    known = places(projection.model)

    def check(model: Model, rows: Row, x: PyTree) -> None:
        (leaves, structure), u = jax.tree.flatten(model), trees.take(rows, 0)

        def step(own: dict[int, Array]) -> PyTree:
            now = jax.tree.unflatten(structure, [own.get(n, leaf) for n, leaf in enumerate(leaves)])
            new = laws.sample(dynamics.step_law(now, x, u), projection.key)
            seen = simulator.with_draws(now, x, u, projection.key)
            return new, seen.drawn, projection.target(now, x, seen, projection.key)

        for name in names:
            program = jax.make_jaxpr(step)({place: leaves[place] for place in known[name]})
            if not any(dependence.used_inputs(program)):
                raise ModelError(
                    f"The forecast never reads {name!r}, so changing it would do nothing. A "
                    "ready-made process built with sigma=0 has no noise to scale: build it with a "
                    "tiny sigma instead. A parameter of a stream acts only with stream=."
                )

    draw = projection.draw(jnp.int32(0), jnp.int32(0))
    rows = projection.future.rows(draw.inputs)
    dynamics.over_sites(check, projection.model, draw.params, rows, draw.state)


def _numbers(name: str, given: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        value = np.broadcast_to(np.asarray(given, float), shape)
    except (TypeError, ValueError):
        value = np.array(np.nan)
    if np.isnan(value).any():
        wanted = f"numbers of shape {shape}" if shape else "one number"
        raise DataError(f"An action sets {name!r} to {wanted} or by a function, not to {given!r}.")
    return value
