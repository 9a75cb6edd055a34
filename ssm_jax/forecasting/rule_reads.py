"""Finds the columns that actions' rules read, and the last values that the table has of them."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ssm_jax.core.model import Model
from ssm_jax.core.problem import Problem
from ssm_jax.core.row import Row
from ssm_jax.core.tracing import feedback, methods
from ssm_jax.core.traits import traits
from ssm_jax.errors import DataError, ModelError, require_count
from ssm_jax.simulation.policy import Past, RuleRow


@dataclasses.dataclass(frozen=True, eq=False)
class RuleReads:
    """The columns that rules read on their own row, and the longest lag of those read earlier."""

    now: set[str] = dataclasses.field(default_factory=set)
    lags: dict[str, int] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, rules: Iterable[Callable[[PyTree, Row], Any]], model: Model) -> "RuleReads":
        """Trace each rule once, on a row that holds every column."""
        found, like = cls(), traits(model).state

        def call(_model: Model, u: Row, one: Array, _key: Array) -> None:
            for rule in rules:
                x = jax.tree.map(lambda leaf: jnp.full(leaf.shape, one, leaf.dtype), like)
                traced_like(rule, one)(x, _Recorder(u.t, u.dt, {}, {}, reads=found))

        if rules := list(rules):
            methods.traced(model, call)
        return found

    @property
    def columns(self) -> frozenset[str]:
        return frozenset([*self.now, *self.lags])

    def row(self, u: Row) -> RuleRow:
        """What the rules see of a row that holds every name, each with a value of its own."""
        past = {
            name: tuple(u.previous(f"{name}[{lag}]") for lag in range(longest))
            for name, longest in sorted(self.lags.items())
        }
        return RuleRow(u.t, u.dt, {name: u[name] for name in sorted(self.now)}, {}, past=past)

    def past(self, problem: Problem, inputs: Mapping[str, Any]) -> Past:
        """What the rules see of the table at first. A blank takes the last value before it."""
        observed = feedback.owners(problem.model)
        for name in sorted(self.now & observed.keys() - inputs.keys()):
            raise DataError(
                f"A rule reads u[{name!r}], but it acts before that row's {name} is observed. "
                f"Read u.previous({name!r}).",
                column=name,
            )
        # The model has given a meaning to the blanks of some of its own inputs.
        own = {name: x for name, x in problem.rows.columns.items() if name not in observed}
        return {
            name: _latest(problem, name, own[name] if name in own else problem.data[name], longest)
            for name, longest in sorted(self.lags.items())
        }


def traced_like(function: Callable, one: Array) -> Callable:
    """A function whose arrays are traced, as in a program, so that their values decide nothing."""
    leaves, structure = jax.tree.flatten(function)
    return jax.tree.unflatten(
        structure,
        [
            jnp.full(x.shape, one + n, x.dtype) if eqx.is_array(x) else x
            for n, x in enumerate(leaves)
        ],
    )


class _Recorder(RuleRow):
    # Static, so that a rule under `jax.jit` can be given this row too.
    reads: RuleReads = eqx.field(static=True, kw_only=True)

    def __getitem__(self, name: str) -> Array:
        self.reads.now.add(name)
        return self.t

    def previous(self, name: str, lag: int = 1) -> Array:
        if isinstance(lag, jax.core.Tracer):
            raise ModelError(
                "A rule's lag must be a fixed whole number, and cannot be searched for."
            )
        require_count("A rule's lag", lag)
        self.reads.lags[name] = max(int(lag), self.reads.lags.get(name, 0))
        return self.t


def _latest(problem: Problem, name: str, values: Any, count: int) -> tuple[np.ndarray, ...]:
    """A column at each site's last `count` rows, the latest first."""
    data, column = problem.data, np.atleast_2d(np.asarray(values, float))
    last = np.array(data.lengths)[:, None] - 1
    filled = np.maximum.accumulate(np.where(np.isnan(column), -1, np.arange(len(data))), axis=1)
    wanted = last - np.arange(count)
    rows = np.where(wanted < 0, -1, np.take_along_axis(filled, np.maximum(wanted, 0), axis=1))
    for site in np.flatnonzero(rows[:, -1] < 0):
        where = f" at {data.site} {data.sites[site]}" if data.sites else ""
        raise DataError(
            f"A rule reads {name!r} at lag {count}, but the table has no value so early{where}.",
            column=name,
            site=data.sites[site] if data.sites else None,
        )
    found = np.take_along_axis(column, rows, axis=1)
    return tuple(each.reshape(np.shape(data.t)[:-1]) for each in found.T)
