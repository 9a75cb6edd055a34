"""The Kalman recursions, for a model with fixed parameters at one site. All pure.

Observations are taken in one scalar at a time (Durbin & Koopman 2012, sec. 6.4), and no state
covariance is ever inverted, so lags, exact observations and missing values need no special case.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ssm_jax.core import dynamics
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.traits import traits
from ssm_jax.errors import ModelError
from ssm_jax.filters.gaussian import linearise
from ssm_jax.filters.gaussian.linearise import Coordinates, Measurement, Transition, Vector
from ssm_jax.filters.gaussian.linearity import why_not_linear_gaussian
from ssm_jax.filters.gaussian.parallel import stretches
from ssm_jax.numerics import hardware, random, trees
from ssm_jax.numerics.linalg import matmul, narrowed, triangular
from ssm_jax.numerics.loops import each_scalar, scan_affine

Matrix = Float[Array, "d d"]
# A spread this many rounding errors wide is taken for none.
_ROUNDINGS = 32


class Gaussian(NamedTuple):
    """A normal law of the vector `z`. `spread` is its covariance, or in a filter a square root."""

    mean: Vector
    spread: Matrix


class Innovation(NamedTuple):
    """What one scalar observation did. `precision` and `gain` are 0 if it told nothing.

    With square roots, the state is `mean + root @ e` for a standard normal `e`, and `loading` is
    how the observation depends on `e`.
    """

    error: Float[Array, ""]
    precision: Float[Array, ""]
    gain: Vector
    log_density: Float[Array, ""]
    loading: Vector | None = None


class Roots(NamedTuple):
    """A row's filtered root, and the map to its `e` from the last row's and the step's noise.

    Rows that were filtered side by side have no such map.
    """

    filtered: Matrix
    basis: Float[Array, "d d+noise"] | None


class Filtered(NamedTuple):
    """One row of a filter, or every row stacked."""

    predicted: Gaussian
    filtered: Gaussian
    innovations: Innovation
    transition: Transition
    measurement: Measurement
    roots: Roots | None = None

    @property
    def is_parallel(self) -> bool:
        return self.roots is not None and self.roots.basis is None

    @property
    def increments(self) -> Float[Array, " rows"]:
        return jnp.sum(self.innovations.log_density, axis=-1)

    @property
    def strain(self) -> Float[Array, " rows"]:
        """The rounding error of a row's update, as a share of its observations' sd."""
        precision, sd = self.innovations.precision, self.measurement.sd
        ratio = jnp.where((precision > 0) & (sd > 0), lax.rsqrt(precision) / sd, 0.0)
        error = jnp.finfo(ratio.dtype).eps * lax.stop_gradient(ratio.max(axis=-1, initial=0.0))
        # A state of one number has nothing to be mixed up with.
        return error * (self.filtered.mean.shape[-1] > 1)


def run(
    model: Model, rows: Row, *, square_root: bool = False, extended: bool = False
) -> tuple[Coordinates, Filtered]:
    """Filter every row. If `extended`, linearise about the running mean.

    A diffuse start is taken at its guess: `solution.solve` integrates it out.
    """
    if not extended:
        require_linear_gaussian(model)
    chart = linearise.coordinates(model)
    origin, later = chart.origin, trees.take(rows, slice(1, None))
    is_delicate = pins_a_fixed_part(model)
    is_parallel = runs_in_parallel(model) and not extended
    square_root |= is_delicate or is_parallel or needs_roots(chart)
    first = linearise.transition(model, chart, origin, trees.take(rows, 0), True)
    noise_size = max(dynamics.noise_sizes(model, trees.take(rows, 0)))

    def widened(move: Transition) -> Transition:
        missing = noise_size - move.factor.shape[1]
        return move._replace(factor=jnp.pad(move.factor, ((0, 0), (0, missing))))

    def step_at(z: Vector, u: Row) -> Transition:
        return widened(linearise.transition(model, chart, z, u, False))

    def measure_at(z: Vector, u: Row) -> Measurement:
        return linearise.measurement(model, chart, z, u)

    def take_in(
        before: tuple[Gaussian, Vector], move: Transition, measure: Callable[[Vector], Measurement]
    ) -> tuple[tuple[Gaussian, Vector], Filtered]:
        law, widest = before
        mean = move.offset + matmul(move.matrix, law.mean)
        if square_root:
            root, basis = triangular(jnp.hstack([matmul(move.matrix, law.spread), move.factor]))
            predicted = Gaussian(mean, root)
            if is_delicate:
                carried = matmul(jnp.abs(move.matrix), widest)
                widest = jnp.linalg.norm(lax.stop_gradient(root), axis=1)
            floor = carried + widest if is_delicate else None
            update: Callable = functools.partial(_update_root, floor=floor)
        else:
            predicted = Gaussian(mean, _mapped(law.spread, move.matrix, move.factor))
            update = _update
        seen = measure(mean)
        after, innovations = each_scalar(update, predicted, seen)
        roots = Roots(after.spread, basis) if square_root else None
        return (after, widest), Filtered(predicted, after, innovations, move, seen, roots)

    nothing = Gaussian(origin, jnp.zeros((len(origin),) * 2)), origin
    if extended:
        law, head = take_in(nothing, widened(first), lambda z: measure_at(z, trees.take(rows, 0)))
        _, tail = lax.scan(
            lambda law, u: take_in(law, step_at(law[0].mean, u), lambda z: measure_at(z, u)),
            law,
            later,
        )
        record = trees.prepend(head, tail)
    else:
        moves = trees.prepend(widened(first), jax.vmap(step_at, (None, 0))(origin, later))
        system = moves, jax.vmap(measure_at, (None, 0))(origin, rows)

        def one_row(before: tuple, own: tuple[Transition, Measurement]) -> tuple[Any, Filtered]:
            return take_in(before, own[0], lambda _: own[1])

        if is_parallel:
            after = Gaussian(*trees.take(stretches.filtered(*system), slice(-1)))
            before = trees.prepend(nothing[0], after)
            record = jax.vmap(lambda law, own: one_row((law, origin), own)[1])(before, system)
            record = record._replace(roots=Roots(record.filtered.spread, None))
        else:
            record = lax.scan(one_row, nothing, system)[1]
    if square_root:
        predicted, filtered = (Gaussian(m, jax.vmap(_gram)(root)) for m, root in record[:2])
        record = record._replace(predicted=predicted, filtered=filtered)
    return chart, record


def require_linear_gaussian(model: Model) -> None:
    """Refuse a model for which the filter is not exact."""
    if reason := why_not_linear_gaussian(model):
        raise ModelError(
            f"The Kalman filter is exact only for a linear Gaussian model, but {reason}. Use a "
            'particle method, or approximate with ssm.kalman_filter(..., method="extended").'
        )


def runs_in_parallel(model: Model) -> bool:
    """Whether the rows are taken side by side. An exact value would have infinite information."""
    return not hardware.is_cpu() and not model.exact_streams


def scan_rows(record: Filtered, step: Callable, first: Vector, inputs: Any) -> Any:
    """The outputs of a scan that is affine in its carry, taken as the record's rows were."""
    if record.is_parallel:
        return scan_affine(step, first, inputs)
    return lax.scan(step, first, inputs)[1]


def needs_roots(chart: Coordinates) -> bool:
    """In float32, a wide start would swallow the small variances that are added to it."""
    return chart.origin.dtype == jnp.float32 and len(chart.origin) > 1


def pins_a_fixed_part(model: Model) -> bool:
    """Whether an exact stream observes a deterministic part, which earlier rows may have fixed."""
    found = traits(model)
    supports = jax.tree.unflatten(jax.tree.structure(found.state), found.step_supports)
    return any(exact.part(supports) == "fixed" for exact in model.exact_streams.values())


def _dot(a: Vector, b: Vector) -> Float[Array, ""]:
    return matmul(a[None], b)[0]


def _gram(root: Array) -> Matrix:
    return matmul(root, root.T)


def _sandwich(matrix: Matrix, middle: Matrix) -> Matrix:
    product = matmul(matmul(matrix, middle), matrix.T)
    return (product + product.T) / 2 if len(product) > 1 else product


def _mapped(spread: Matrix, matrix: Matrix, factor: Array) -> Matrix:
    """The covariance of `matrix z + factor noise`: a sum of squares, so never indefinite."""
    return _sandwich(matrix, spread) + _gram(factor)


def _innovation(
    mean: Vector, y: Measurement, cross: Vector, variance: Any, least: Any
) -> Innovation:
    error = y.value - _dot(y.matrix, mean)
    informative = y.seen & ~(jnp.abs(variance) <= least)
    verdict = linearise.agreement(y.value, error)
    variance = jnp.where(informative, variance, 1.0)
    precision = informative / variance
    log_density = y.log_jacobian - 0.5 * (jnp.log(2 * jnp.pi * variance) + error**2 * precision)
    log_density = jnp.where(informative, log_density, verdict)
    return Innovation(error, precision, cross * precision, log_density)


def _update(law: Gaussian, y: Measurement) -> tuple[Gaussian, Innovation]:
    """Condition on one scalar, in Joseph's form."""
    cross = matmul(law.spread, y.matrix)
    new = _innovation(law.mean, y, cross, _dot(y.matrix, cross) + y.sd**2, 0.0)
    kept = jnp.eye(len(cross)) - jnp.outer(new.gain, y.matrix)
    spread = _mapped(law.spread, kept, (new.gain * y.sd)[:, None])
    return Gaussian(law.mean + new.gain * new.error, spread), new


def _update_root(
    law: Gaussian, y: Measurement, floor: Vector | None
) -> tuple[Gaussian, Innovation]:
    """The same on a square root. `floor` holds the sds whose rounding errors it may contain."""
    loading, least = matmul(law.spread.T, y.matrix), 0.0
    if floor is not None:
        rounding = _ROUNDINGS * jnp.finfo(floor.dtype).eps * _dot(jnp.abs(y.matrix), floor)
        least = jnp.where(y.sd == 0, rounding**2, 0.0)  # type: ignore[assignment]
    variance = _dot(loading, loading) + y.sd**2
    new = _innovation(law.mean, y, matmul(law.spread, loading), variance, least)
    new = new._replace(loading=loading)
    return Gaussian(
        law.mean + new.gain * new.error, narrowed(law.spread, new.loading, new.precision, y.sd)
    ), new


def _smoothed_by_roots(record: Filtered) -> Gaussian:
    """The backward pass on the law of `e`. It only ever shrinks, and subtracts no variances."""
    size = record.filtered.mean.shape[1]

    def scalar(later: Gaussian, pair: tuple[Innovation, Array]) -> tuple[Gaussian, None]:
        told, sd = pair
        assert told.loading is not None
        both = narrowed(jnp.vstack([later.mean, later.spread.T]), told.loading, told.precision, sd)
        return Gaussian(both[0] + told.loading * told.error * told.precision, both[1:].T), None

    def row(later: Gaussian, now: Filtered) -> tuple[Gaussian, Gaussian]:
        assert now.roots is not None
        root, basis = now.roots
        assert basis is not None
        mean = now.filtered.mean + matmul(root, later.mean)
        law = Gaussian(mean, _gram(matmul(root, later.spread)))
        e = each_scalar(scalar, later, (now.innovations, now.measurement.sd), reverse=True)[0]
        back = basis[:, :size].T
        # What this row's state does not show of the last row's `e` keeps its prior.
        unseen = jnp.eye(size, basis.shape[1]) - matmul(back, basis)
        spread = triangular(jnp.hstack([matmul(back, e.spread), unseen]))[0]
        return Gaussian(matmul(back, e.mean), spread), law

    last = Gaussian(jnp.zeros_like(record.filtered.mean[0]), jnp.eye(size))
    return lax.scan(row, last, record, reverse=True)[1]


def _smoothed_in_parallel(record: Filtered) -> Gaussian:
    """On the state's distance from its filtered mean, which the innovations alone determine."""
    assert record.roots is not None
    told, seen = record.innovations, record.measurement
    # How far the mean still moves, from each scalar on.
    to_come = lax.cumsum(told.gain * told.error[..., None], axis=1, reverse=True)
    moves = record.transition._replace(offset=-to_come[:, 0])
    values = told.error - jax.vmap(jax.vmap(_dot))(seen.matrix, to_come)
    shifts, roots = stretches.smoothed(record.roots.filtered, moves, seen._replace(value=values))
    return Gaussian(record.filtered.mean + shifts, jax.vmap(_gram)(roots))


def smoothed(record: Filtered) -> Gaussian:
    """The moments of Rauch, Tung & Striebel, by the backward pass of Bryson and Frazier.

    The pass carries the score and the information that later rows hold about the state.
    """
    if record.is_parallel:
        return _smoothed_in_parallel(record)
    if record.roots is not None:
        return _smoothed_by_roots(record)

    def scalar(later: tuple[Vector, Matrix], pair: tuple[Innovation, Vector]) -> tuple[Any, None]:
        (score, information), ((error, precision, gain, *_), h) = later, pair
        score += h * (error * precision - _dot(gain, score))
        kept = jnp.eye(len(h)) - jnp.outer(h, gain)
        return (score, _sandwich(kept, information) + precision * jnp.outer(h, h)), None

    def row(later: tuple[Vector, Matrix], now: Filtered) -> tuple[Any, Gaussian]:
        (mean, covariance), back = now.filtered, now.transition.matrix.T
        law = Gaussian(
            mean + matmul(covariance, later[0]), covariance - _sandwich(covariance, later[1])
        )
        scalars = now.innovations, now.measurement.matrix
        score, information = each_scalar(scalar, later, scalars, reverse=True)[0]
        return (matmul(back, score), _sandwich(back, information)), law

    nothing = jnp.zeros_like(record.filtered.mean[0]), jnp.zeros_like(record.filtered.spread[0])
    return lax.scan(row, nothing, record, reverse=True)[1]


def draw_path(record: Filtered, key: PRNGKeyArray) -> Float[Array, "rows d"]:
    """The simulation smoother of Durbin & Koopman (2002).

    It simulates the filter's error and not the state, which stays small even if the process is
    explosive or its mean is large.
    """

    def scalar(miss: Vector, inputs: tuple[Vector, Measurement, Array]) -> tuple[Vector, Array]:
        gain, y, normal = inputs
        error = _dot(y.matrix, miss) + y.sd * normal
        return miss - gain * error, error

    def row(miss: Vector, inputs: tuple[Filtered, Array, Array]) -> tuple[Vector, Any]:
        now, process, observation = inputs
        miss = matmul(now.transition.matrix, miss) + matmul(now.transition.factor, process)
        miss, errors = each_scalar(
            scalar, miss, (now.innovations.gain, now.measurement, observation)
        )
        return miss, (miss, errors)

    (mean, covariance), innovations = record.filtered, record.innovations
    process = random.normal(random.keys_at(key, 0), record.transition.factor.shape[::2])
    observation = random.normal(random.keys_at(key, 1), innovations.error.shape)
    misses, errors = scan_rows(record, row, jnp.zeros_like(mean[0]), (record, process, observation))
    shifted = record._replace(
        filtered=Gaussian(mean + misses, covariance),
        innovations=innovations._replace(error=innovations.error - errors),
    )
    return smoothed(shifted).mean
