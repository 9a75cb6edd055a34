"""`prepare` checks a model against a table, and makes the `Problem` that algorithms work on."""

import dataclasses
from collections.abc import Collection
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ssm_jax.core import retries, validation
from ssm_jax.core.auxiliary.value_checks import check_auxiliary
from ssm_jax.core.calendars.calendar import describe_all
from ssm_jax.core.covariates import covariate_times
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.sites import alignment
from ssm_jax.core.tracing import (
    blank_inputs,
    cache_keys,
    diffuse_starts,
    feedback,
    indices,
    methods,
)
from ssm_jax.core.traits import Traits, needed_inputs, traits
from ssm_jax.errors import DataError, Message, ModelError, Option
from ssm_jax.numerics.compile import is_traced
from ssm_jax.numerics.padding import padded


class Problem(NamedTuple):
    """`model` has its defaults set, and `data` has just the rows that `rows` holds as arrays.

    Compiled code takes `model` and `rows`, which carry no labels, so a new table of the same shape
    compiles nothing. `warm_start` is the `WarmStart` that an earlier method left, if any.
    """

    model: Model
    data: Data
    rows: Row
    traits: Traits
    warm_start: Any = None

    @property
    def numbers_in_a_row(self) -> int:
        """The size of the state at one time, over all sites."""
        return self.traits.state_size * (self.model.num_sites or 1)


def prepare(model: Model, data: Data, *, observed: bool = True, continued: bool = False) -> Problem:
    """Bind a model to data, and refuse what does not fit. Traced values go unchecked.

    With `observed=False`, as for simulation, the streams' columns are not needed. Sites that
    interact or share an effect get the same times: see `core.sites.unlinking`. If the
    table is `continued` from a state that is known, it need not suit the initial law.
    """
    if not isinstance(model, Model):
        raise ModelError(f"Expected ssm.Model(process, observations), not {type(model).__name__}.")
    if not isinstance(data, Data):
        raise DataError(f"Expected ssm.Data(frame, time=...), not {type(data).__name__}.")
    model = retries.for_this_try(model).with_columns_of(data)
    data, written = on_process_rows(model, data), model
    streams = [c for stream in model.streams for c in model.columns_of(stream)] if observed else []
    model, data = covariate_times.joined_to_data(model, data)
    columns = {name: data[name] for name in streams}
    model = cache_keys.keyed(model.with_defaults(data))
    found = traits(model)
    if found.links and model.learned_shares:
        raise ModelError("A learned prior is for independent series, but these sites are linked.")
    if found.links and found.diffuse:
        raise ModelError(
            "Sites that interact or share an effect cannot start diffuse. Give the start a proper "
            "law, such as a wide normal."
        )
    if found.links:
        alignment.require_observation_errors(model)
        if (aligned := alignment.on_common_times(data)) is not data:
            return prepare(written, aligned, observed=observed, continued=continued)
        if model.own is not None:
            # Linked sites are no independent series, so they have the whole table's defaults.
            model = cache_keys.keyed(written.with_shared_defaults(data).with_own(None))
            found = traits(model)
    check_auxiliary(model)
    reads, blanks = needed_inputs(found), model.process.blank_inputs()
    if not retries.is_float64():
        _require_enough_precision(model, data, columns, reads.now | reads.before)
    fed = () if observed else feedback.needs(model, model.streams).fed
    # A simulation takes from the table only the first row of a column that it draws.
    at_first = reads.before | found.initial_reads.now
    inputs: dict[str, Any] = {
        name: np.ones(np.shape(data.t)) if name in fed and name not in at_first else data[name]
        for name in sorted(reads.now | reads.before)
    }
    for name in fed:
        inputs[name] = inputs[name][..., :1].repeat(len(data), axis=-1)
    for name in inputs.keys() & blanks.keys():
        xp = _namespace(inputs[name])
        inputs[name] = xp.where(xp.isnan(inputs[name]), blanks[name], inputs[name])
    if not is_traced((data.t, inputs, columns)):
        validation.check_inputs(model, data, found, inputs, observed, continued)
        if observed:
            validation.check_observations(model, data, found)
    if data.sites:
        inputs = {name: _padded(data, column) for name, column in inputs.items()}
    rows = Row(
        t=data.t,
        dt=_intervals(data),
        columns=inputs | columns,
        before={name: shifted(inputs[name]) for name in reads.before},
        active=data.real_rows if data.sites else None,  # type: ignore[arg-type]
    )
    if not is_traced((model, rows)):
        validation.check_arguments(model, data, rows, observed)
        if observed:
            blank_inputs.check(model, data, found, rows)
        indices.check_table(model, data, rows, observed)
        if observed and found.diffuse and not continued:
            diffuse_starts.check(model, data, rows)
    return Problem(model, data, rows, found)


def _require_enough_precision(
    model: Model, data: Data, observed: Collection[str], inputs: Collection[str]
) -> None:
    def is_count(column: str) -> bool:
        return traits(model).streams[feedback.owners(model)[column]].values == "count"

    beyond = data.beyond_float32
    too_fine = [name for name in beyond.observed if name in observed]
    too_fine += [name for name in beyond.counts if name in observed and is_count(name)]
    too_fine += [name for name in beyond.inputs if name in inputs]
    if too_fine or (beyond.times and methods.reads_time(model)):
        column = too_fine[0] if too_fine else data.time
        raise retries.NeedsFloat64(
            f"float32 cannot hold column {column!r}, whose values are too large for their changes "
            "or too far from 1, and here your own program sets the precision. Call "
            'jax.config.update("jax_enable_x64", True) first, or shift and scale the column.',
            column=column,
        )


def require_proper_start(problem: Problem, purpose: str) -> None:
    """Refuse to draw a first state that is diffuse."""
    if names := problem.traits.diffuse:
        raise ModelError(
            f"{purpose} draws the first state, but the start is diffuse in "
            f"{describe_all(names, 'numbers')}. Give it a proper initial law; Structural takes one "
            "as initial=."
        )


def _namespace(array: Any) -> Any:
    """NumPy for a NumPy array, and otherwise `jax.numpy`."""
    return np if isinstance(array, np.ndarray) else jnp


def shifted(column: Any) -> Any:
    """Each row's predecessor along the last axis; the first row is its own."""
    return _namespace(column).concatenate([column[..., :1], column[..., :-1]], axis=-1)


def _intervals(data: Data) -> Any:
    # Rows with no interval of their own get a harmless one, so that nothing divides by zero.
    dt = data.t - shifted(data.t)
    return _namespace(dt).where(dt > 0, dt, data.calendar.step or 1.0)


def _padded(data: Data, column: Any) -> Any:
    """Padding rows repeat a site's last inputs: their step is discarded, but must stay finite."""
    last = np.minimum(np.arange(len(data)), np.array(data.lengths)[:, None] - 1)
    xp = _namespace(column)
    repeated = xp.take_along_axis(column, last, axis=1)
    return xp.where(~data.real_rows & xp.isnan(repeated), 1.0, repeated)


def on_process_rows(model: Model, data: Data) -> Data:
    """The table with the rows that the process steps through."""
    if not model.process.fixed_step:
        return data.without_absent_rows()
    if data.calendar.step is None:
        raise DataError(
            Message(
                f"{type(model.process).__name__} takes steps of one length, but in the time "
                f"column {data.time!r}, {data.calendar.irregular}. Mend the times, or give the "
                "step with ",
                Option("step"),
                ". A process of your own that uses u.dt can set fixed_step = False.",
            ),
            column=data.time,
        )
    return data.warn_of_added_rows()


def padded_rows(rows: Row, model: Model, length: int) -> Row:
    """The rows, and after them inactive ones that observe nothing, up to `length`."""
    longer = padded(rows, -1, length)
    active: Any = np.broadcast_to(np.arange(length) < rows.t.shape[-1], longer.t.shape)
    active = active if rows.active is None else active & longer.active
    blanked: dict[str, Any] = {
        name: np.where(active, longer[name], np.nan)
        for stream in model.streams
        for name in model.columns_of(stream)
    }
    return dataclasses.replace(longer, columns={**longer.columns, **blanked}, active=active)
