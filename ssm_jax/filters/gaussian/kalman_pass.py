"""Runs the Kalman filter over a model's rows, and gives its moments, smoother and path draws.

The parameters are fixed, and there is one site. The distributions are carried as functions of a
diffuse start's shift (see `diffuse_start`), which is integrated out at the end.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.traits import traits
from ssm_jax.errors import ModelError
from ssm_jax.filters.gaussian import diffuse_start, kalman_recursions, linearise, unscented
from ssm_jax.filters.gaussian.kalman_recursions import Gaussian, Innovations
from ssm_jax.filters.gaussian.linearise import Coordinates, Measurement, Transition, Vector
from ssm_jax.filters.gaussian.linearity import why_not_linear_gaussian
from ssm_jax.numerics import hardware, random, trees
from ssm_jax.numerics.linalg import matmul
from ssm_jax.numerics.loops import each_scalar, scan_affine

Form: TypeAlias = Literal["covariance", "root", "associative"]
Rule: TypeAlias = Literal["extended", "unscented"]


class Moments(NamedTuple):
    """Each row's normal law, which says nothing of the elements that are `unknown`."""

    mean: Float[Array, "rows d"]
    covariance: Float[Array, "rows d d"]
    unknown: Bool[Array, "rows d"] | None = None


class Record(NamedTuple):
    """One row of a filter, or every row stacked. Only square roots have a step `back`.

    Under the unscented rule, the matrices and gains are for `unscented.with_noise` of the state.
    """

    predicted: Gaussian
    filtered: Gaussian
    innovations: Innovations
    transition: Transition
    measurement: Measurement
    back: Transition | None

    @property
    def rounding_error(self) -> Float[Array, " rows"]:
        """The rounding error of a row's update, as a share of its observations' sd."""
        variance, sd = lax.stop_gradient((self.innovations.variance, self.measurement.sd))
        ratio = jnp.where((variance > 0) & (sd > 0), jnp.sqrt(variance) / sd, 0.0)
        error = jnp.finfo(ratio.dtype).eps * ratio.max(axis=-1, initial=0.0)
        # A state of one number has nothing to be mixed up with.
        return error * (self.filtered.spread.shape[-1] > 1)


class KalmanPass(NamedTuple):
    """The record of one forward pass. `log_flat` is the log-density of a diffuse start's shift."""

    coords: Coordinates
    form: Form
    record: Record
    log_flat: Float[Array, ""]

    @property
    def terms(self) -> Float[Array, " rows"]:
        """They add up to the log-likelihood. The last holds all the squares of a diffuse start."""
        return diffuse_start.terms(*self._standardised(), self.log_flat)

    def forward(self) -> tuple[Float[Array, " rows"], Moments, Moments]:
        """Each row's log-likelihood given those before, and the predicted and filtered states."""
        predicted, filtered = self.record[:2]
        if not (size := self._shift_size):
            return self.terms, self._moments(predicted), self._moments(filtered)
        peaks, scores = self._standardised()
        *after, gains = diffuse_start.running(scores)
        nothing = [jnp.zeros(size), jnp.zeros((size, size)), jnp.eye(size)]
        before = trees.take(trees.prepend(nothing, after), slice(-1))
        widest = lax.cummax(lax.stop_gradient(jnp.abs(predicted.mean[..., 1:])))

        def moments(law: Gaussian, mean: Array, root: Array, free: Array) -> Moments:
            found = self._moments(law._replace(mean=jax.vmap(_shifted)(law.mean, mean, root)))
            return found._replace(unknown=diffuse_start.is_unknown(law.mean[..., 1:], free, widest))

        # Each diffuse number's density is counted at the row that first tells of it.
        shares = jnp.diff(jnp.sum(~after[2].any(axis=1), axis=1), prepend=0) / size
        increments = jnp.sum(peaks, axis=1) + shares * self.log_flat + gains
        return increments, moments(predicted, *before), moments(filtered, *after)

    def smoothed(self) -> Moments:
        """Each row's state given all the data. The filter must have carried square roots."""
        record = self.record
        if self._shift_size:
            record = self._given(*diffuse_start.fitted(self._standardised()[1])[:2])
        return self._moments(self._smoothed(record))

    def path(self, key: PRNGKeyArray) -> PyTree:
        """One draw of the states given all the data (Durbin & Koopman 2002).

        It simulates the filter's error and not the state, which stays small even if the process is
        explosive or its mean is large.
        """
        record = self.record
        if self._shift_size:
            mean, root, _ = diffuse_start.fitted(self._standardised()[1])
            normal = random.normal(random.keys_at(key, 2), mean.shape)
            record = self._given(mean + matmul(root, normal), root[:, :0])

        def scalar(
            residual: Vector, inputs: tuple[Vector, Measurement, Array]
        ) -> tuple[Vector, Array]:
            gain, y, normal = inputs
            error = matmul(y.matrix[None], residual) + y.sd * normal
            return residual - gain * error, error

        def row(residual: Vector, inputs: tuple[Transition, Array, tuple]) -> tuple[Vector, tuple]:
            move, normal, scalars = inputs
            residual = matmul(move.matrix, residual) + matmul(move.factor, normal)
            residual, errors = each_scalar(scalar, residual, scalars)
            return residual, (residual[:, None], errors)

        _, law, new, moves, seen, _ = record
        process = random.normal(random.keys_at(key, 0), moves.factor.shape[::2])
        observation = random.normal(random.keys_at(key, 1), seen.sd.shape)
        scan = row, self.coords.origin, (moves, process, (new.gain, seen, observation))
        residuals, errors = scan_affine(*scan) if self.form == "associative" else lax.scan(*scan)[1]
        law, new = law._replace(mean=law.mean + residuals), new._replace(errors=new.errors - errors)
        if self.form == "covariance":
            means = kalman_recursions.smooth_covariance(law, new, moves)
        else:
            means = self._smoothed(record._replace(filtered=law, innovations=new)).mean
        return jax.vmap(self.coords.to_state)(means[..., 0])

    @property
    def _shift_size(self) -> int:
        return self.record.filtered.mean.shape[-1] - 1

    def _standardised(self) -> tuple[Array, Array]:
        return kalman_recursions.standardised(*self.record.innovations[:2], self.record.measurement)

    def _given(self, mean: Vector, root: Array) -> Record:
        """The filtered laws and the errors, where the shift is `mean + root @ c`."""
        law, new = self.record.filtered, self.record.innovations
        return self.record._replace(
            filtered=law._replace(mean=_shifted(law.mean, mean, root)),
            innovations=new._replace(errors=_shifted(new.errors, mean, root)),
        )

    def _smoothed(self, record: Record) -> Gaussian:
        _, law, new, moves, seen, back = record
        assert back is not None
        if self.form == "associative":
            return kalman_recursions.smooth_associative(law, new, seen, moves)
        return kalman_recursions.smooth(law, new, seen, back)

    def _moments(self, law: Gaussian) -> Moments:
        """Those of each row's law, where its `c` is standard normal."""
        gram = jax.vmap(lambda root: matmul(root, root.T))
        own = (law.spread + law.spread.mT) / 2 if self.form == "covariance" else gram(law.spread)
        return Moments(law.mean[..., 0], own + gram(law.mean[..., 1:]))


def _shifted(columns: Float[Array, "*any 1+q"], mean: Vector, root: Array) -> Array:
    """The columns of a function of the shift, as those of one of `c`: `shift = mean + root @ c`."""
    # Not as a sum of products, which a caller's own `jit` may get wrong: see `numerics.compile`.
    flat = columns.reshape(-1, 1 + len(mean))
    found = jnp.column_stack([flat[:, 0] + matmul(flat[:, 1:], mean), matmul(flat[:, 1:], root)])
    return found.reshape(*columns.shape[:-1], -1)


def solve(
    model: Model, rows: Row, *, square_root: bool = False, rule: Rule | None = None
) -> KalmanPass:
    """Filter every row: exactly, or linearising by a `rule` about the running law."""
    if rule is None:
        require_linear_gaussian(model)
    coords, u, later = linearise.coordinates(model), trees.take(rows, 0), slice(1, None)
    origin, size, needs_floor = coords.origin, len(coords.origin), pins_a_fixed_part(model)
    form, noise_size = form_for(model, square_root, rule), max(dynamics.noise_sizes(model, u))
    is_unscented = rule == "unscented"
    # Each number that has sigma points also leaves a column of residual.
    noise_size += (size + noise_size) * is_unscented

    def widened(matrix: Array, width: int) -> Array:
        return jnp.pad(matrix, ((0, 0), (0, width - matrix.shape[1])))

    def step_at(z: Vector, u: Row) -> Transition:
        move = linearise.transition(model, coords, z, u, False)
        return move._replace(factor=widened(move.factor, noise_size))

    def measure_at(z: Vector, u: Row) -> Measurement:
        return linearise.measurement(model, coords, z, u)

    def step_given(law: Gaussian, u: Row) -> Transition:
        if not is_unscented:
            return step_at(law.mean[:, 0], u)
        move = unscented.transition(model, coords, law, u)
        return move._replace(factor=widened(move.factor, noise_size))

    def measure_given(law: Gaussian, u: Row) -> Measurement:
        if not is_unscented:
            return measure_at(law.mean[:, 0], u)
        return unscented.measurement(model, coords, law, u)

    def lifted(law: Gaussian) -> Gaussian:
        return unscented.with_noise(law) if is_unscented else law

    def assimilate(
        before: tuple[Gaussian, Vector],
        move: Transition,
        measure: Callable[[Gaussian], Measurement],
    ) -> tuple[tuple[Gaussian, Vector], Record]:
        (law, sizes), back, floor = before, None, None
        if form == "covariance":
            predicted = kalman_recursions.predict_covariance(law, kalman_recursions.squared(move))
            law, new = kalman_recursions.update_covariance(predicted, y := measure(predicted))
            return (law, sizes), Record(predicted, law, new, move, y, back)
        predicted, back = kalman_recursions.predict(lifted(law), move)
        if needs_floor:
            carried = matmul(jnp.abs(move.matrix[:, :size]), sizes)
            mean, root = lax.stop_gradient(predicted)
            # Differences between sigma points are rounded like the mean.
            sizes = jnp.linalg.norm(root, axis=1) + is_unscented * jnp.abs(mean[:, 0])
            floor = jnp.pad(carried + sizes, (0, size * is_unscented))
        law, new = kalman_recursions.update(lifted(predicted), y := measure(predicted), floor)
        law = trees.take(law, slice(size))
        return (law, sizes), Record(predicted, law, new, move, y, back)

    def linear_row(before: tuple, own: tuple[Transition, Measurement]) -> tuple[tuple, Record]:
        return assimilate(before, own[0], lambda _: own[1])

    def linearised_row(before: tuple, u: Row) -> tuple[tuple, Record]:
        return assimilate(before, step_given(before[0], u), lambda law: measure_given(law, u))

    # The shift plays the state before the first row.
    offset, _, factor = linearise.transition(model, coords, origin, u, True)
    slopes, log_flat = diffuse_start.loading(model, u, factor)
    if is_unscented:
        offset, factor = unscented.start(model, coords, u)
    shift = Gaussian(jnp.eye(size, 1 + slopes.shape[1], 1), jnp.zeros((size, size)))
    first = Transition(
        offset, widened(slopes, len(lifted(shift).mean)), widened(factor, noise_size)
    )
    if rule is not None:
        carry, head = assimilate((shift, origin), first, lambda law: measure_given(law, u))
        tail = lax.scan(linearised_row, carry, trees.take(rows, later))[1]
        return KalmanPass(coords, form, trees.prepend(head, tail), log_flat)
    moves = trees.prepend(first, jax.vmap(step_at, (None, 0))(origin, trees.take(rows, later)))
    system = moves, jax.vmap(measure_at, (None, 0))(origin, rows)
    if form != "associative":
        return KalmanPass(coords, form, lax.scan(linear_row, (shift, origin), system)[1], log_flat)
    means, roots = trees.take(kalman_recursions.filter_associative(*system), slice(-1))
    before = trees.prepend(shift, Gaussian(means[..., : shift.mean.shape[1]], roots))
    record = jax.vmap(lambda law, own: linear_row((law, origin), own)[1])(before, system)
    return KalmanPass(coords, form, record, log_flat)


def simulation_smoother(model: Model, rows: Row, key: PRNGKeyArray) -> PyTree:
    """One exact draw of the path `(rows, ...)` of a linear Gaussian model, given all the data."""
    return solve(model, rows).path(key)


def require_linear_gaussian(model: Model) -> None:
    """Refuse a model for which the filter is not exact."""
    if reason := why_not_linear_gaussian(model):
        raise ModelError(
            f"The Kalman filter is exact only for a linear Gaussian model, but {reason}. Use a "
            'particle method, or approximate with ssm.kalman_filter(..., method="unscented").'
        )


def form_for(model: Model, square_root: bool, rule: Rule | None = None) -> Form:
    """The fastest form that holds a model's digits on this device."""
    if rule == "unscented":
        return "root"
    # To an associative element, an exact value would be infinite information.
    if not (hardware.is_cpu() or model.exact_streams or rule):
        return "associative"
    # In float32, a wide start would swallow the small variances that are added to it.
    size = traits(model).state_size
    is_coarse = jnp.result_type(float) == jnp.float32 and size > 1
    return "root" if square_root or is_coarse or pins_a_fixed_part(model) else "covariance"


def pins_a_fixed_part(model: Model) -> bool:
    """Whether an exact stream observes a deterministic part, which earlier rows may have fixed."""
    found = traits(model)
    supports = jax.tree.unflatten(jax.tree.structure(found.state), found.step_supports)
    return any(exact.part(supports) == "fixed" for exact in model.exact_streams.values())
