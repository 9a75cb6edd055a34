"""Checks a table's values against a model. Each error names the column, the time and the value."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
from jaxtyping import Array, Bool

from ssm_jax.core import dynamics, laws, precision
from ssm_jax.core.calendars.calendar import describe_all
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params, bounds
from ssm_jax.core.row import Row
from ssm_jax.core.stacked_rows import stacked
from ssm_jax.core.traits import Reads, Traits, traits
from ssm_jax.dist.noise import unwrap
from ssm_jax.errors import DataError, InPython, Message, ModelError, Option
from ssm_jax.numerics.compile import is_traced, jit_unoptimised
from ssm_jax.numerics.padding import padded, unpadded

# By owner, family and argument: whether it is invalid, and its value.
_Invalid = dict[tuple[str, str, str], tuple[Array, Array]]
_NEVER_ZERO = ("scale", "concentration")
_NEGLIGIBLE = 1e-3
_ALLOWED: dict[str, tuple[Callable[[Any], Any], str]] = {
    "any": (lambda y: abs(y) < np.inf, "a finite number"),
    "count": (lambda y: (y >= 0) & (y == y.round()), "a whole number of at least 0"),
    "positive": (lambda y: y > 0, "a number above 0"),
    "non-negative": (lambda y: y >= 0, "a number of at least 0"),
    "proportion": (lambda y: (y >= 0) & (y <= 1), "a number from 0 to 1"),
}


def first_index(mask: np.ndarray) -> tuple[int, ...]:
    """Where a mask is first true."""
    return tuple(int(i) for i in np.unravel_index(mask.argmax(), mask.shape))


def _values(model: Model, data: Data, stream: str) -> np.ndarray:
    """Shaped `(..., rows, columns)`."""
    return np.stack([data[column] for column in model.columns_of(stream)], axis=-1)


def observed_cells(model: Model, data: Data, stream: str) -> np.ndarray:
    """Whether each of a stream's values is there, `(..., rows, columns)`."""
    return ~np.isnan(_values(model, data, stream))


def check_inputs(
    model: Model,
    data: Data,
    found: Traits,
    inputs: Mapping[str, Any],
    observed: bool,
    continued: bool,
) -> None:
    """Refuse an input that is blank on a row where it is read."""
    real = data.real_rows
    is_first = np.broadcast_to(np.arange(len(data)) == 0, real.shape)
    uses: list[tuple[Reads, Any]] = [
        (found.initial_reads, is_first & (not continued)),
        (found.step_reads, real & ~is_first),
    ]
    if observed:
        reading = {name: s.reads for name, s in found.streams.items() if any(s.reads)}
        uses += [
            (reads, observed_cells(model, data, name).all(-1)) for name, reads in reading.items()
        ]
    for reads, rows in uses:
        earlier = np.roll(rows & ~is_first, -1, axis=-1) | (rows & is_first)
        for name, needed in [(n, rows) for n in reads.now] + [(n, earlier) for n in reads.before]:
            values = np.asarray(inputs[name])
            if (missing := needed & ~np.isfinite(values)).any():
                index = first_index(missing)
                absent = index[-1] in data.absent[index[0] if data.sites else 0]
                times = np.setdiff1d(np.asarray(data.t)[missing], data.t[index])
                others = describe_all(data.calendar.labels(times, ""))
                rule = Message(" Or fill it with ", Option("fill", f"{name}=linear"), ".")
                raise DataError(
                    Message(
                        f"Input {name!r} is {'blank' if np.isnan(values[index]) else values[index]}"
                        f" at {data.where(index)}{', which the table leaves out' * absent}"
                        f"{f', and has no value at {others}' * bool(others)}. The model reads it "
                        "there, so give it a value; only observations may be missing.",
                        InPython("", otherwise=rule),
                    ),
                    column=name,
                    value=values[index],
                    **data.facts_at(index),
                )


def check_observations(model: Model, data: Data, found: Traits) -> None:
    """Refuse a value that its stream's distribution could never give."""
    for stream, about in found.streams.items():
        allowed, wanted = _ALLOWED.get(about.values, _ALLOWED["any"])
        values = _values(model, data, stream)
        seen = ~np.isnan(values)
        if (bad := seen & ~(np.isfinite(values) & allowed(values))).any():
            place, *cell = first_index(np.moveaxis(bad, -1, 0))
            column, index = model.columns_of(stream)[place], tuple(cell)
            raise DataError(
                Message(
                    f"Column {column!r} is {values[index][place]:.10g} at {data.where(index)}, but "
                    f"its {about.family} distribution needs {wanted}. Mend the value, leave it "
                    "blank, or choose another observation model",
                    InPython("", otherwise=Message(" with ", Option("error"))),
                    ".",
                ),
                column=column,
                value=values[index][place],
                **data.facts_at(index),
            )
        if not about.allows_partial and (partial := seen.any(-1) & ~seen.all(-1)).any():
            index = first_index(np.asarray(partial))
            blank = model.columns_of(stream)[seen[index].argmin()]
            raise DataError(
                f"Column {blank!r} is blank at {data.where(index)} while others of stream "
                f"{stream!r} are not. Its {about.family} distribution needs all of them or none.",
                column=blank,
                **data.facts_at(index),
            )


def check_arguments(model: Model, data: Data, rows: Row, observed: bool) -> None:
    """Refuse a distribution's argument, such as a negative sd, that no state could make valid."""
    # With NaN for the state and the parameters, an argument that is not NaN depends on neither.
    blanks = {name: np.full(shape, np.nan) for name, shape in model.space.shapes.items()}
    invalid = _invalid_arguments(model, blanks, rows := stacked(model, padded(rows, -1)))
    if is_traced(invalid):
        return
    for (owner, family, argument), (bad, values) in unpadded(invalid, -1, len(data)).items():
        if not (bad := np.asarray(bad) & data.real_rows).any():
            continue
        if owner in model.streams:
            bad = bad & (observed_cells(model, data, owner).any(-1) if observed else True)
        else:
            bad = bad & ((np.arange(len(data)) == 0) == (owner == "initial"))
        if not bad.any():
            continue
        index, found = first_index(bad), traits(model)
        reads = {"initial": found.initial_reads, "step": found.step_reads}
        reads |= {stream: about.reads for stream, about in found.streams.items()}
        names = sorted(reads[owner].now)
        cells = ", ".join(f"column {n!r} is {np.asarray(rows[n])[index]:.10g}" for n in names)
        raise (DataError if cells else ModelError)(
            f"At {data.where(index)}, the {family} of {_place(model, owner)} gets the invalid "
            f"{argument} {np.asarray(values)[index]:.6g}{f' ({cells})' if cells else ''}.",
            column=names[0] if len(names) == 1 else None,
            value=np.asarray(values)[index],
            **data.facts_at(index),
        )
    _check_signs(model, blanks, rows)


def may_be_refused(model: Model, u: Row) -> Bool[Array, ""]:
    """A screen for one later row, within a compiled program. If false, the checks above pass.

    It is also true of a blank that the step into the next row will read.
    """
    found = traits(model)

    def lacks(reads: Reads) -> Array:
        values = [*map(u.__getitem__, sorted(reads.now)), *map(u.previous, sorted(reads.before))]
        return ~jnp.isfinite(jnp.array(values, float)).all()

    now, before = found.step_reads
    faults, is_read = [lacks(Reads(now | before, before))], {"initial": False, "step": True}
    for stream, about in found.streams.items():
        y = model.observed(stream, u)
        seen, allowed = ~jnp.isnan(y), _ALLOWED.get(about.values, _ALLOWED["any"])[0]
        is_read[stream] = seen.any()  # type: ignore[assignment]
        faults += [seen & ~(jnp.isfinite(y) & allowed(y)), seen & lacks(about.reads)]
        faults += [] if about.allows_partial else [seen & ~seen.all()]
        faults += [precision.is_too_large(y)] if about.values == "count" else []
    faults += [bad & is_read[owner] for (owner, *_), (bad, _) in _invalid_at(model, u).items()]
    return jnp.stack([fault.any() for fault in faults]).any()


def _place(model: Model, owner: str) -> str:
    return f"stream {owner!r}" if owner in model.streams else f"the process's {owner}"


def _check_signs(model: Model, blanks: Params, rows: Row) -> None:
    """Refuse a prior with negative values for a parameter that is itself an sd or a rate.

    A sampler would take such a value as its absolute value, and a density as impossible.
    """
    signed = [e for e in model.space.entries if not e.given and np.any(bounds(e.prior)[0] < 0)]  # type: ignore[arg-type]
    # Each gets its own negative value, exact in float32, to look for among the arguments.
    sentinels = {-(40_503 + 2 * number) / 2**16: entry for number, entry in enumerate(signed)}
    probes = {e.name: np.full_like(blanks[e.name], value) for value, e in sentinels.items()}
    invalid = _invalid_arguments(model, blanks | probes, rows) if sentinels else {}
    for (owner, family, argument), (bad, values) in jax.device_get(invalid).items():
        for entry in (sentinels[v] for v in np.unique(values[bad]).tolist() if v in sentinels):
            if _probability_of_negative(entry.prior) > _NEGLIGIBLE:
                raise ModelError(
                    f"Parameter {entry.name!r} is the {argument} of the {family} of "
                    f"{_place(model, owner)}, so it cannot be negative, but its prior allows that. "
                    "Use a prior such as HalfNormal or LogNormal."
                )


def _probability_of_negative(prior: Any) -> float:
    try:
        return float(np.max(unwrap(prior).cdf(0.0)))
    except NotImplementedError:
        return 1.0


@jit_unoptimised
def _invalid_arguments(model: Model, params: Params, rows: Row) -> _Invalid:
    """`_invalid_at` every row."""
    return dynamics.over_sites(
        lambda m, r: jax.vmap(lambda u: _invalid_at(m, u))(r), model, params, rows
    )


def _invalid_at(model: Model, u: Row) -> _Invalid:
    def blank(shape: tuple[int, ...], dtype: Any = float) -> Array:
        return jnp.full(shape, jnp.nan if jnp.issubdtype(dtype, jnp.floating) else 1, dtype)

    x = jax.tree.map(lambda leaf: blank(leaf.shape, leaf.dtype), traits(model).state)
    owners = {"initial": model.process.initial(u), "step": dynamics.step_law(model, x, u)}
    owners |= {stream: each.observe(x, u) for stream, each in model.observations.items()}
    found = {}
    for owner, law in owners.items():
        for part in (unwrap(p) for p in laws.parts(law) if isinstance(p, nd.Distribution)):
            for argument, constraint in part.arg_constraints.items():
                if argument not in vars(part) or nd.constraints.is_dependent(constraint):
                    continue
                if constraint.event_dim or constraint is nd.constraints.real:
                    continue
                value = jnp.ravel(getattr(part, argument))
                # A process may have no noise at all; an observation may not.
                bad = ~constraint(value) & ~jnp.isnan(value)
                bad &= (value != 0) | (owner in model.streams and argument in _NEVER_ZERO)
                found[owner, type(part).__name__, argument] = bad.any(), value[bad.argmax()]
    return found
