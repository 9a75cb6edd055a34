"""Checks of an ensemble filter or smoother: of its options before, and of its innovations after."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import special

from ssm_jax.core.problem import Problem, require_proper_start
from ssm_jax.errors import require_count, warn
from ssm_jax.filters import tapers
from ssm_jax.filters.gaussian.ensemble_kalman import Settings
from ssm_jax.numerics.compile import is_traced

# Of any unimodal law, at most 4/81 lies beyond 3 sd (the Vysochanskij-Petunin inequality).
_FAR, _SHARE_FAR = 3.0, 4 / 81
_FALSE_ALARM, _SHORTEST_SPAN = 1e-4, 4


def settings_of(problem: Problem, num_members: int, inflation: Any, taper: Any) -> Settings:
    """The options as the pure filter takes them."""
    require_proper_start(problem, "The ensemble filter")
    require_count("num_members", num_members, least=2)
    if inflation is not None:
        is_number = jnp.shape(inflation) == () if is_traced(inflation) else _is_factor(inflation)
        if not is_number:
            raise ValueError(
                "inflation multiplies the members' departures from their mean, so it must be a "
                f"number of at least 1, such as 1.02, or None to adapt; not {inflation!r}."
            )
        inflation = inflation if isinstance(inflation, jax.Array) else np.asarray(inflation, float)
    if taper is not None:
        taper = tapers.laid_out(taper, (problem.traits.state_size, len(_observed(problem))))
    return Settings(int(num_members), inflation, taper)


def _is_factor(value: Any) -> bool:
    array = np.asarray(value)
    return not array.ndim and array.dtype.kind in "iuf" and bool(1 <= array < np.inf)


def _observed(problem: Problem) -> list[str]:
    return [name for stream in problem.model.streams for name in problem.model.columns_of(stream)]


def require_unset(method: str, **options: Any) -> None:
    """Refuse the ensemble's options under another method, which would ignore them."""
    if given := [name for name, value in options.items() if value is not None]:
        raise ValueError(f'{given[0]}= is for method="ensemble", not for method="{method}".')


def warn_if_lost(
    problem: Problem, settings: Settings, innovations: Float[Array, "*sites rows k"]
) -> None:
    """Warn if, for a span of rows, far more innovations are large than the spread allows.

    Counting them makes the check safe under heavy tails and single outliers. Columns are tested
    together and each alone, since a localised filter can lose one region.
    """
    if is_traced((innovations, problem.data)):
        return
    values = np.asarray(innovations)
    is_far, is_seen = np.abs(values) > _FAR, ~np.isnan(values)
    together = _first_excess(is_far.sum(-1, keepdims=True), is_seen.sum(-1, keepdims=True))
    if not (found := together or _first_excess(is_far, is_seen)):
        return
    (*site, row, place), far, seen = found
    column = None if together else _observed(problem)[place]
    taper = "a taper=" if settings.taper is None else "a narrower taper="
    warn(
        f"The ensemble seems to have lost the state from about {problem.data.where((*site, row))}: "
        f"{far} of the next {seen} observations{f' of {column!r}' if column else ''} lie over "
        f"{_FAR:g} sd from its forecasts, so it is much surer than it should be. Use more "
        f"members, a larger inflation= or {taper}, or check the model's noise and parameters.",
        kind="lost state",
        column=column,
    )


def _first_excess(
    far: Bool[np.ndarray, "*sites rows k"], seen: Bool[np.ndarray, "*sites rows k"]
) -> tuple[tuple[int, ...], int, int] | None:
    """The start and the counts of the first of the shortest spans that fail a binomial test."""
    level, span = _FALSE_ALARM / far.size, 1
    while span < _SHORTEST_SPAN or far.shape[-2] > 1:
        pairs, span = np.arange(0, far.shape[-2], 2), 2 * span
        far, seen = (np.add.reduceat(x, pairs, axis=-2, dtype=np.int32) for x in (far, seen))
        if span < _SHORTEST_SPAN:
            continue
        # So few as this could never fail, and most spans have no more.
        cells = np.nonzero(far >= math.log(level) / math.log(_SHARE_FAR))
        fails = special.bdtrc(far[cells] - 1, seen[cells], _SHARE_FAR) < level
        if fails.any():
            *site, start, place = cell = tuple(map(int, np.transpose(cells)[fails][0]))
            return (*site, start * span, place), int(far[cell]), int(seen[cell])
    return None
