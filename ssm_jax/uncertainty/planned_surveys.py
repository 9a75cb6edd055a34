"""`ssm.Survey` describes data that could be gathered; `simulated` draws them for each future."""

import dataclasses
import numbers as number_types
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics
from ssm_jax.core.calendars.calendar import describe
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.problem import prepare
from ssm_jax.core.row import Row
from ssm_jax.core.tracing import feedback
from ssm_jax.errors import DataError, ModelError, suggest
from ssm_jax.forecasting import chunks, ranges
from ssm_jax.forecasting.projection import Projection, Target
from ssm_jax.forecasting.request import Request
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.compile import jit
from ssm_jax.simulation import simulator

NOW = "now"
# Counters for the surveys' noise, which no other use of their keys reaches.
_SURVEY_KEYS = 2**29


@dataclasses.dataclass(frozen=True)
class Survey:
    """Data that could be gathered, for `ssm.removable_variance` and the value of information.

    Without `cv` or `sd` it is one more observation of the stream, with the error that the model
    gives it. With either, it measures the stream's noise-free value `z`, so `cv=0` is a perfect
    count. That reveals what is counted, and not the rest of the state.

    An input that only this stream reads, such as a known standard error, keeps its value from the
    stream's latest observation.

    Args:
        stream: What is observed. By default the model's only stream.
        times: One time or several: `"now"`, which is the last fitted row, or times of the horizon.
        cv: The error is lognormal, with mean `z` and standard deviation `cv * z`.
        sd: The error is normal, with this standard deviation. For the mean of `n` independent
            measurements, divide by `sqrt(n)`.
        sites: Survey only these.
        parameter: Measure this parameter once, in place of a stream, as an experiment would.
    """

    stream: str | None = None
    _: dataclasses.KW_ONLY
    times: Any = NOW
    cv: float | None = None
    sd: float | None = None
    sites: Sequence[Any] | None = None
    parameter: str | None = None

    def __post_init__(self) -> None:
        errors = {name: x for name, x in (("cv", self.cv), ("sd", self.sd)) if x is not None}
        if len(errors) > 1:
            raise ValueError("Give a survey's precision as cv= or as sd=, not both.")
        for name, value in errors.items():
            if not (isinstance(value, number_types.Real) and 0 <= float(value) < np.inf):
                raise ValueError(f"A survey's {name} must be a number from 0 up, not {value!r}.")
        if not _listed(self.times) or (self.sites is not None and not _listed(self.sites)):
            raise ValueError("A survey needs at least one time and one site.")
        is_timed = not all(map(_is_now, _listed(self.times)))
        if self.parameter is not None and (self.stream is not None or is_timed or not errors):
            raise ValueError("A survey of a parameter takes cv= or sd=, and no stream or times.")


def labelled(survey: Survey | Mapping[str, Survey] | None) -> dict[str, Survey]:
    """A `survey=` argument by column: `survey`, or `survey[name]` for each of several."""
    if survey is None:
        return {}
    named = survey if isinstance(survey, Mapping) else {None: survey}
    for each in named.values():
        if not isinstance(each, Survey):
            raise TypeError(f"Expected an ssm.Survey, or a dict of them by name, not {each!r}.")
    return {"survey" if name is None else f"survey[{name}]": s for name, s in named.items()}


def simulated(
    request: Request, surveys: Sequence[Survey], numbers: Int[np.ndarray, " draws"]
) -> list[Float[np.ndarray, "draws sites numbers"]]:
    """Each survey's data in the futures with these numbers. A site that is left out has 0.

    The surveys share their random numbers, so their differences have little Monte Carlo error.
    """
    projection, data = request.runs[0], request.data
    readings = [_reading(survey, projection.model) for survey in surveys]
    steps = [steps_of(survey, request) for survey in surveys]
    sites = [_sites(survey, data) for survey in surveys]
    wanted = tuple(sorted({reading for reading in readings if reading}))
    values = _observed(request, projection, wanted, numbers) if wanted else {}
    found = []
    for survey, reading, step, is_surveyed in zip(surveys, readings, steps, sites, strict=True):
        if reading:
            true = values[reading][:, :, step].reshape(len(numbers), len(is_surveyed), -1)
        else:
            name, sources = str(survey.parameter), numbers * projection.posterior_size
            if projection.model.space.site_axes[name] != 0:
                is_surveyed = np.ones(1, bool)
            true = np.asarray(projection.params[name])[sources // request.draws]
            true = true.reshape(len(numbers), len(is_surveyed), -1)
        found.append(np.where(is_surveyed[:, None], _measured(survey, true, projection.key), 0.0))
    return found


def _listed(given: Any) -> list[Any]:
    return list(given) if pd.api.types.is_list_like(given) else [given]


def _is_now(time: Any) -> bool:
    return isinstance(time, str) and time == NOW


def _reading(survey: Survey, model: Model) -> tuple[str, bool] | None:
    """The stream, and whether it is drawn with its own error; `None` for a parameter."""
    if (name := survey.parameter) is not None:
        if name not in model.space.names:
            raise ModelError(
                f"The model has no parameter {name!r}. {suggest(name, model.space.names)}"
            )
        return None
    if survey.stream is None and len(model.streams) != 1:
        raise ModelError(f"Name the survey's stream. {suggest('', model.streams)}")
    stream = model.streams[0] if survey.stream is None else survey.stream
    model.columns_of(stream)
    return stream, survey.cv is None and survey.sd is None


def steps_of(survey: Survey, request: Request) -> list[int]:
    """How many steps after the last fitted row each of its times is."""
    data, future = request.data, request.axes.common_times("Surveys")
    times = data.calendar.labels(np.max(data.t, keepdims=True).ravel(), data.time).append(future)
    steps: set[int] = set()
    for time in _listed(survey.times):
        first, last = (
            (times[0],) * 2 if _is_now(time) else ranges.span(times, time, data.calendar.code)
        )
        if not (inside := (times >= first) & (times <= last)).any():
            raise DataError(
                f"A survey cannot be at {data.time} {describe(time)}. It may be now, which is "
                f"{describe(times[0])}, or at a time of the forecast, up to {describe(times[-1])}."
            )
        steps.update(np.flatnonzero(inside).tolist())
    return sorted(steps)


def _sites(survey: Survey, data: Data) -> np.ndarray:
    if survey.sites is None:
        return np.ones(len(data.lengths), bool)
    if not data.sites:
        raise DataError("The survey names sites, but the data have none.")
    names = [str(name) for name in _listed(survey.sites)]
    for name in (name for name in names if name not in data.sites):
        raise DataError(f"There is no {data.site} {name!r}. {suggest(name, data.sites)}", site=name)
    return np.isin(data.sites, names)


def _measured(survey: Survey, true: np.ndarray, key: PRNGKeyArray) -> np.ndarray:
    if not (survey.cv or survey.sd):
        return true
    seed = np.asarray(jax.random.key_data(random.keys_at(key, _SURVEY_KEYS)))
    noise = np.random.default_rng(seed).normal(size=true.shape)
    if survey.sd:
        return true + survey.sd * noise
    variance = np.log1p(np.square(survey.cv or 0.0))
    return true * np.exp(np.sqrt(variance) * noise - variance / 2)


class _Readings(Target):
    """Reports some streams, each with its own error or as its noise-free value."""

    readings: tuple[tuple[str, bool], ...] = eqx.field(static=True)

    def __call__(
        self, model: Model, x: PyTree, u: Row, key: PRNGKeyArray, noisy: simulator.NoiseLevel = True
    ) -> PyTree:
        def read(stream: str, has_error: bool) -> Array:
            try:
                if has_error:
                    own = random.keys_at(key, _SURVEY_KEYS + model.streams.index(stream))
                    return dynamics.draw_observation(model, stream, x, u, own)
                law = model.observations[stream].observe(x, u)
                return simulator.noise_free_value(law, simulator.CATEGORICAL)
            except NotImplementedError as error:
                raise _cannot_simulate(stream, has_error) from error

        return [jnp.ravel(read(*reading)) for reading in self.readings]


def _observed(
    request: Request, projection: Projection, readings: tuple, numbers: np.ndarray
) -> dict[tuple[str, bool], Float[np.ndarray, "draws sites steps columns"]]:
    """Each reading at the last fitted row, and then along the future."""
    projection, now = _with_rows_for(projection, request.data, [stream for stream, _ in readings])
    watched = dataclasses.replace(
        projection, target=_Readings(None, None, readings), has_total=False
    )
    cells = len(readings) * projection.future.t.size
    size = chunks.chunk_size(projection, 1, cells, len(numbers), looped=False)
    parts = [
        trees.take(trees.on_host(_simulate(watched, now, sources, own)), slice(count))
        for sources, own, count in chunks.chunks(projection, request.draws, numbers, size)
    ]
    values: list = [x if request.data.sites else x[:, None] for x in trees.concatenate(parts)]
    found = dict(zip(readings, values, strict=True))
    for reading in (each for each in readings if np.isnan(found[each]).all()):
        raise _cannot_simulate(*reading)
    return found


def _cannot_simulate(stream: str, has_error: bool) -> ModelError:
    lacks = "gives no draws" if has_error else "has no mean for cv= or sd= to measure"
    return ModelError(f"A survey of {stream!r} cannot be simulated: its distribution {lacks}.")


def _with_rows_for(
    projection: Projection, data: Data, streams: Sequence[str]
) -> tuple[Projection, Row]:
    """The projection with all the inputs that the streams read, and the last fitted row."""
    model, future = projection.model, projection.future
    rows = trees.on_host(prepare(model, data, continued=True).rows)
    last = np.reshape(data.lengths, (*data.t.shape[:-1], 1)) - 1

    def at(places: np.ndarray, column: Any) -> np.ndarray:
        return np.take_along_axis(column, places, axis=-1)[..., 0]

    def latest(name: str) -> np.ndarray:
        readers = [s for s in streams if name in feedback.needs(model, [s]).inputs] or streams
        columns = [rows[column] for stream in readers for column in model.columns_of(stream)]
        is_seen = np.isfinite(columns).any(axis=0) & np.isfinite(rows[name])
        places = np.where(is_seen, np.arange(is_seen.shape[-1]), 0).max(axis=-1, keepdims=True)
        return at(places, rows[name])

    needs = feedback.needs(model, streams, future.members)
    held = {name: latest(name) for name in needs.inputs}
    now = jax.tree.map(lambda column: at(last, column), rows)
    filled = {name: np.where(np.isnan(now[name]), x, now[name]) for name, x in held.items()}
    now = dataclasses.replace(now, columns={**now.columns, **filled})
    members: dict[str, Any] = {
        name: np.broadcast_to(future.t if name == data.time else x[..., None], (1, *future.t.shape))
        for name, x in held.items()
    }
    future = future._replace(
        members=members | future.members,
        last={name: now[name] for name in needs.reads.before} | future.last,
        sizes=future.sizes and dict.fromkeys(members, np.uint32(1)) | future.sizes,
        fed=tuple(sorted({*future.fed, *needs.fed})),
    )
    return dataclasses.replace(projection, future=future), now


@jit
def _simulate(projection: Projection, now: Row, sources: Array, numbers: Array) -> list[Array]:
    model, key = projection.model, random.keys_at(projection.key, _SURVEY_KEYS)

    def one(source: Array, number: Array) -> list[Array]:
        def at_present(model: Model, u: Row, x: PyTree, key: PRNGKeyArray) -> list[Array]:
            u, key = simulator.without_effects(model, u), random.keys_at(key, number)
            return simulator.reported(projection.target, model, x, u, key, simulator.is_finite(x))

        draw, keys = projection.draw(source, number), dynamics.site_keys(model, key)
        first = dynamics.over_sites(at_present, model, draw.params, now, draw.state, keys)
        pairs = zip(first, projection.run(draw, number), strict=True)
        return [jnp.concatenate([a[..., None, :], b], axis=-2) for a, b in pairs]

    return jax.vmap(one)(sources, numbers)
