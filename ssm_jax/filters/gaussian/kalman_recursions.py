"""The Kalman prediction, update and smoothing steps on arrays, which the Gaussian filters share.

They come in a square-root form, a covariance form, and an associative form for parallel scans.
Observations are assimilated one scalar at a time (Durbin & Koopman 2012, sec. 6.4), and no state
covariance is ever inverted, so lags, exact observations and missing values need no special case.
The backward information step is in `backward_information`.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ssm_jax.filters.gaussian.linearise import Measurement, Transition, Vector, agreement
from ssm_jax.numerics import hardware, trees
from ssm_jax.numerics.linalg import matmul, semidefinite_root, triangular
from ssm_jax.numerics.loops import each_scalar, prefixes

# A spread this many rounding errors wide is taken for none.
_ROUNDINGS = 32
# Up to this size, a product costs less written out than as a call.
_WRITTEN_OUT = 8
# Past this size, the arithmetic of a product costs more than further kernels do.
_LARGE = 16


class Gaussian(NamedTuple):
    """The law of `mean @ [1, c] + spread @ e`, for standard normal `e`.

    `c` is whatever the law is conditional on, such as the shift of a diffuse start, and may be
    empty. In the covariance form, `spread` is the covariance instead. `predict` and `update` also
    take a law that has more numbers than its `e`.
    """

    mean: Float[Array, "d 1+q"]
    spread: Float[Array, "d d"]

    @property
    def is_worth_packing(self) -> bool:
        """A CPU's row goes in launching kernels, so one product is quicker than two.

        An accelerator fuses the two, and so does a CPU if they are of scalars.
        """
        return hardware.is_cpu() and len(self.mean) > 1

    def packed(self) -> Float[Array, "d d+1+q"]:
        return jnp.hstack([self.spread, self.mean])

    @classmethod
    def unpacked(cls, both: Float[Array, "d d+1+q"]) -> "Gaussian":
        spread, mean = jnp.split(both, [len(both)], axis=1)
        return cls(mean, spread)


class Innovations(NamedTuple):
    """The innovations of a row's scalar observations, each of which is `errors @ [1, c]`.

    `variance` is 0 for one that was known already. `loading` is its slope in `e`, or in the
    covariance form its slope in the state.
    """

    errors: Float[Array, "k 1+q"]
    variance: Float[Array, " k"]
    gain: Float[Array, "k d"]
    loading: Float[Array, "k d"]


def predict(law: Gaussian, move: Transition) -> tuple[Gaussian, Transition]:
    """The law after a step, and the step back from its `e` to the old one."""
    size, (mean, root) = law.spread.shape[1], _carried(law, move)
    root, basis = triangular(jnp.hstack([root, move.factor]))
    back = basis[:, :size].T
    # What the new state does not show of the old `e` keeps its prior.
    unseen = jnp.eye(size, basis.shape[1]) - matmul(back, basis)
    return Gaussian(mean, root), Transition(jnp.zeros(size), back, unseen)


def update(
    law: Gaussian, seen: Measurement, floor: Vector | None = None
) -> tuple[Gaussian, Innovations]:
    """The law given a row. `floor` holds the sds whose rounding errors the root may contain."""

    def scalar(law: Gaussian, y: Measurement) -> tuple[Gaussian, Innovations]:
        loading, errors = _forecast(law, y)
        variance = dot(loading, loading) + y.sd**2
        if floor is not None:
            rounding = _ROUNDINGS * jnp.finfo(floor.dtype).eps * dot(jnp.abs(y.matrix), floor)
            variance = jnp.where((y.sd == 0) & (variance <= rounding**2), 0.0, variance)
        gain = _times(law.spread, loading) * _inverse(variance)
        new = Innovations(errors, variance, gain, loading)
        return Gaussian(law.mean + jnp.outer(gain, errors), _narrowed(law.spread, new, y.sd)), new

    return each_scalar(scalar, law, seen)


def smooth(filtered: Gaussian, new: Innovations, seen: Measurement, back: Transition) -> Gaussian:
    """Every row's law given all the data, as in Rauch, Tung and Striebel.

    The pass is on the law of `e`, which only ever shrinks, so it subtracts no variances.
    """

    def scalar(e: Gaussian, pair: tuple[Innovations, Array]) -> tuple[Gaussian, None]:
        mean, root = (_narrowed(part.T, *pair).T for part in e)
        return Gaussian(mean + _score(pair[0]), root), None

    def row(e: Gaussian, now: tuple) -> tuple[Gaussian, Gaussian]:
        (mean, root), scalars, back = now
        law = Gaussian(mean + matmul(root, e.mean), matmul(root, e.spread))
        e = each_scalar(scalar, e, scalars, reverse=True)[0]
        # The root is computed separately, so that a draw of a path need not pay for it.
        root = predict(e._replace(mean=e.mean[:, :0]), back)[0].spread
        return Gaussian(matmul(back.matrix, e.mean), root), law

    last = Gaussian(jnp.zeros_like(filtered.mean[0]), jnp.eye(filtered.mean.shape[1]))
    return lax.scan(row, last, (filtered, (new, seen.sd), back), reverse=True)[1]


def standardised(
    errors: Float[Array, "*k 1+q"], variance: Float[Array, "*k"], seen: Measurement
) -> tuple[Float[Array, "*k"], Float[Array, "*k 1+q"]]:
    """Each scalar's `peak` and `scores`. Its log-density is `peak - (scores @ [1, c])**2 / 2`."""
    counts = seen.seen & (variance != 0)
    variance = jnp.where(counts, variance, 1.0)
    peaks = seen.log_jacobian - 0.5 * jnp.log(math.tau * variance)
    peaks = jnp.where(counts, peaks, agreement(seen.value, errors[..., 0]))
    return peaks, errors * (counts * lax.rsqrt(variance))[..., None]


def _carried(law: Gaussian, move: Transition) -> Gaussian:
    """The mean after a step, and the step's matrix times the spread."""
    if not law.is_worth_packing:
        mean, spread = (_times(move.matrix, part) for part in law)
        return Gaussian(mean + jnp.outer(move.offset, _constant(law)), spread)
    both = _times(move.matrix, law.packed())
    return Gaussian.unpacked(both + jnp.outer(move.offset, jnp.eye(1, both.shape[1], len(both))))


def _forecast(law: Gaussian, y: Measurement) -> tuple[Vector, Float[Array, " 1+q"]]:
    """One scalar's row of the matrix times the spread, and its errors."""
    if law.is_worth_packing:
        loaded, means = jnp.split(_times(law.packed().T, y.matrix), [law.spread.shape[1]])
    else:
        means, loaded = (_times(y.matrix[None], part)[0] for part in law)
    return loaded, y.value * _constant(law) - means


def _narrowed(matrix: Array, new: Innovations, sd: Array) -> Array:
    """`matrix @ W`, where `W` is the symmetric root of the covariance of `e` given one scalar."""
    square, precision = dot(new.loading, new.loading), _inverse(new.variance)
    counts = square * precision > jnp.finfo(square.dtype).eps
    share = sd * jnp.sqrt(jnp.where(counts, precision, 1.0))
    weights = matmul(matrix, new.loading) / jnp.where(counts, square, 1.0)
    along = jnp.outer(jnp.where(counts, weights, 0.0), new.loading)
    # In this order, since `1 - share` would round away a share that is tiny.
    return (matrix - along) + share * along


# The covariance form. It needs no triangular factor at each row, which makes it several times as
# fast, but it keeps half the digits. The `factor` of its steps is the covariance of their noise.


def squared(move: Transition) -> Transition:
    """A step as the covariance form takes it."""
    return move._replace(factor=matmul(move.factor, move.factor.T))


def predict_covariance(law: Gaussian, move: Transition) -> Gaussian:
    """The law after a step."""
    mean, half = _carried(law, move)
    return Gaussian(mean, _times(move.matrix, half.T) + move.factor)


def update_covariance(
    law: Gaussian, seen: Measurement, then: Transition | None = None
) -> tuple[Gaussian, Innovations]:
    """`update` in Joseph's form, which is itself a step, so `then` can follow it for free.

    The law, and the last scalar's gain, are then those of the state after that step.
    """
    size = len(law.spread)
    stay = Transition(jnp.zeros(size), jnp.eye(size), jnp.zeros((size, size)))

    def scalar(law: Gaussian, y: Measurement, move: Transition = stay) -> tuple[Gaussian, Any]:
        cross, errors = _forecast(law, y)
        variance = _times(y.matrix[None], cross)[0] + y.sd**2
        gain = _times(move.matrix, cross) * _inverse(variance)
        joined = Transition(
            move.offset + gain * y.value,
            move.matrix - jnp.outer(gain, y.matrix),
            move.factor + y.sd**2 * jnp.outer(gain, gain),
        )
        return predict_covariance(law, joined), Innovations(errors, variance, gain, y.matrix)

    def by_rank_one(law: Gaussian, y: Measurement) -> tuple[Gaussian, Any]:
        """`scalar` with no step, in the square of the state's size and not its cube."""
        cross, errors = _forecast(law, y)
        variance = dot(y.matrix, cross) + y.sd**2
        half = law.spread.T - jnp.outer(cross, gain := cross * _inverse(variance))
        spread = half - jnp.outer(gain, _times(half.T, y.matrix) - y.sd**2 * gain)
        after = Gaussian(law.mean + jnp.outer(gain, errors), spread)
        return after, Innovations(errors, variance, gain, y.matrix)

    earlier: Any = by_rank_one if size > _LARGE else scalar
    law, new = each_scalar(earlier, law, trees.take(seen, slice(-1)))
    law, last = scalar(law, trees.take(seen, -1), then or stay)
    return law, trees.concatenate([new, trees.take(last, None)])


def smooth_covariance(
    filtered: Gaussian, new: Innovations, moves: Transition
) -> Float[Array, "rows d 1+q"]:
    """The means of `smooth`, from the score of the later rows, as in Bryson and Frazier."""

    def scalar(score: Array, new: Innovations) -> tuple[Array, None]:
        return score + _score(new) - jnp.outer(new.loading, matmul(score.T, new.gain)), None

    def row(score: Array, now: tuple) -> tuple[Array, Array]:
        (mean, covariance), scalars, matrix = now
        earlier = matmul(matrix.T, each_scalar(scalar, score, scalars, reverse=True)[0])
        return earlier, mean + matmul(covariance, score)

    last = jnp.zeros_like(filtered.mean[0])
    return lax.scan(row, last, (filtered, new, moves.matrix), reverse=True)[1]


# The associative form, whose depth is log(rows), for accelerators (Sarkka & Garcia-Fernandez 2021).
# It carries only square roots, as in Yaghoobi, Corenflos, Hassan & Sarkka (2022), so float32 keeps
# its digits. Every observation needs some error.


class Element(NamedTuple):
    """Some rows, given the state `c` before them. `law` is their last state's, given their data.

    Those data have the log-density `gradient @ c - |scores @ [1, c]|^2 / 2`. Only an approximation
    needs a `gradient`: it can have a slope where it has no curvature.
    """

    law: Gaussian
    scores: Float[Array, "d 1+d"]
    gradient: Vector | None = None

    @classmethod
    def of_row(cls, move: Transition, seen: Measurement) -> "Element":
        """One row of a linear Gaussian model."""
        law, new = update(_conditional(move), seen)
        scores = standardised(new.errors, new.variance, seen)[1]
        return cls(law, _compressed(scores, *triangular(scores[:, 1:].T)))

    @classmethod
    def of_information(cls, move: Transition, precision: Array, gradient: Vector) -> "Element":
        """A step given its data, whose log-density is `gradient @ c - c @ precision @ c / 2`."""
        scores = jnp.pad(semidefinite_root(precision).T, ((0, 0), (1, 0)))
        return cls(_conditional(move), scores, gradient)

    def information(self) -> tuple[Float[Array, "d d"], Vector]:
        """The `precision` and `gradient` of all its data."""
        products = matmul(self.scores[:, 1:].T, self.scores)
        return products[:, 1:], (0.0 if self.gradient is None else self.gradient) - products[:, 0]


def join(first: Element, second: Element) -> Element:
    """The rows of `first`, and then those of `second`."""
    law, scores = _given(first.law, second.scores)
    gradient = first.gradient
    if gradient is not None and second.gradient is not None:
        gradient += matmul(law.mean[:, 1:].T, second.gradient)
        shift = matmul(law.spread, matmul(law.spread.T, second.gradient))
        law = law._replace(mean=law.mean + jnp.outer(shift, _constant(law)))
    onward = Transition(second.law.mean[:, 0], second.law.mean[:, 1:], second.law.spread)
    (mean, root), scores = _carried(law, onward), jnp.vstack([first.scores, scores])
    # Both are `d` by `2d`, so they can share their kernels.
    wide = jnp.stack([jnp.hstack([root, onward.factor]), scores[:, 1:].T])
    (root, lower), (_, basis) = jax.vmap(triangular)(wide)
    return Element(Gaussian(mean, root), _compressed(scores, lower, basis), gradient)


def filter_associative(moves: Transition, seen: Measurement) -> Gaussian:
    """Each row's law given the data so far, and the state before the first row."""
    return prefixes(join, jax.vmap(Element.of_row)(moves, seen)).law


def smooth_associative(
    filtered: Gaussian, new: Innovations, seen: Measurement, moves: Transition
) -> Gaussian:
    """`smooth`, on the state's distance from its filtered mean, which the errors determine."""

    def column(errors: Float[Array, "rows k"]) -> Gaussian:
        # How far the mean still moves, from each scalar on.
        to_come = lax.cumsum(new.gain * errors[..., None], axis=1, reverse=True)
        values = errors - jax.vmap(jax.vmap(dot))(seen.matrix, to_come)
        system = moves._replace(offset=-to_come[:, 0]), seen._replace(value=values)
        later = jax.vmap(Element.of_row)(*trees.take(system, slice(1, None)))
        scores = jnp.pad(prefixes(join, later, reverse=True).scores, ((0, 1), (0, 0), (0, 0)))
        centred = filtered._replace(mean=jnp.zeros_like(filtered.mean[..., :1]))
        return jax.vmap(_given)(centred, scores)[0]

    shifts, roots = jax.vmap(column, -1, -1)(new.errors)
    return Gaussian(filtered.mean + shifts[:, :, 0], roots[..., 0])


def _conditional(move: Transition) -> Gaussian:
    return Gaussian(jnp.hstack([move.offset[:, None], move.matrix]), triangular(move.factor)[0])


def _given(law: Gaussian, scores: Float[Array, "k 1+d"]) -> tuple[Gaussian, Array]:
    """The law once `scores @ [1, state]` is seen to be standard normal, and those scores in `c`."""
    ones = jnp.ones_like(scores[:, 0])
    law, new = update(law, Measurement(-scores[:, 0], scores[:, 1:], ones, ones > 0, 0 * ones))
    return law, new.errors * lax.rsqrt(new.variance)[:, None]


def _compressed(scores: Float[Array, "k 1+d"], lower: Array, basis: Array) -> Float[Array, "d 1+d"]:
    """`d` rows that tell the same, from the `triangular` factors of the scores' slopes."""
    return jnp.hstack([matmul(basis, scores[:, 0])[:, None], lower.T])


def _times(a: Array, b: Array) -> Array:
    return matmul(a, b, _WRITTEN_OUT)


def dot(a: Vector, b: Vector) -> Float[Array, ""]:
    return matmul(a[None], b)[0]


def _inverse(variance: Array) -> Array:
    return 1 / jnp.where(variance == 0, jnp.inf, variance)


def _constant(law: Gaussian) -> Float[Array, " 1+q"]:
    """Picks out the column of the mean that `c` does not multiply."""
    return jnp.eye(1, law.mean.shape[1])[0]


def _score(new: Innovations) -> Float[Array, "d 1+q"]:
    return jnp.outer(new.loading, new.errors * _inverse(new.variance))
