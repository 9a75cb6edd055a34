"""Each form of the Gaussian core, against dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ssm_jax.filters.gaussian import kalman_recursions, laplace_likelihood
from ssm_jax.filters.gaussian.backward_information import condition_noise, predict_backward
from ssm_jax.filters.gaussian.kalman_recursions import Element, Gaussian
from ssm_jax.filters.gaussian.linearise import Measurement, Transition


def normal(seed, *shapes):
    rng = np.random.default_rng(seed)
    return [jnp.asarray(rng.normal(size=shape)) for shape in shapes]


def assert_close(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.parametrize("form", ["root", "covariance", "joined"])
def test_an_update_and_a_step_with_a_gap_and_an_exact_value(form):
    mean, root, value, matrix, *move = normal(0, (3, 2), (3, 3), 3, (3, 3), 3, (3, 3), (3, 1))
    move, seen = Transition(*move), np.array([True, False, True])
    y = Measurement(value * seen, matrix * seen[:, None], jnp.array([0.5, 1, 0]), seen, 0 * value)

    @jax.jit
    def run():
        if form == "root":
            law = kalman_recursions.predict(
                kalman_recursions.update(Gaussian(mean, root), y)[0], move
            )[0]
            return law.mean, law.spread @ law.spread.T
        law, step = Gaussian(mean, root @ root.T), kalman_recursions.squared(move)
        if form == "joined":
            return kalman_recursions.update_covariance(law, y, step)[0]
        return kalman_recursions.predict_covariance(
            kalman_recursions.update_covariance(law, y)[0], step
        )

    cross = root @ root.T @ y.matrix.T
    gain = cross @ np.linalg.inv(y.matrix @ cross + np.diag(y.sd**2))
    after = mean + gain @ (np.outer(y.value, [1, 0]) - y.matrix @ mean)
    spread = move.matrix @ (root @ root.T - gain @ cross.T) @ move.matrix.T
    expected = move.matrix @ after + np.outer(move.offset, [1, 0])
    assert_close(run(), (expected, spread + move.factor @ move.factor.T))


def test_joined_elements_carry_back_a_slope_that_has_no_curvature():
    *move, seen, gradient = normal(1, 3, (3, 3), (3, 2), (3, 1), 3)
    move, precision = Transition(*move), seen @ seen.T

    @jax.jit
    def both_ways():
        step = Element.of_information(move, 0 * precision, 0 * gradient)
        data = Element.of_information(move, precision, gradient)
        message = precision, gradient
        for _ in range(2):
            message = predict_backward(
                *condition_noise(*message, move.factor)[1:], move.offset, move.matrix
            )
        early = kalman_recursions.join(kalman_recursions.join(step, step), data)
        return early, kalman_recursions.join(step, kalman_recursions.join(step, data)), message

    early, late, message = both_ways()
    assert_close(early.information(), message)
    assert_close(late.information(), message)
    assert_close(*((law.mean, law.spread @ law.spread.T) for law in (early.law, late.law)))


def test_laplaces_step_is_a_schur_complement_when_noise_and_state_interact():
    jacobian, own, later = normal(2, (2, 5), (5, 5), (2, 2))
    own, later = own @ own.T - np.diag([9.0, 0, 0, 0, 0]), later @ later.T
    earlier, factor = jax.jit(laplace_likelihood._eliminate)(later, (jacobian, own, 0 * later))
    curvature = own + jacobian.T @ later @ jacobian
    gain = np.linalg.solve(curvature[2:, 2:], curvature[2:, :2])
    assert_close((earlier, factor.gain), (curvature[:2, :2] - curvature[:2, 2:] @ gain, gain))
    assert_close(factor.whiten.T @ factor.whiten, np.linalg.inv(curvature[2:, 2:]))
