"""What can be shown without a GPU, and that a second call compiles nothing."""

import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax._src import pjit

from ssm_jax.numerics import reductions
from tests.scale import calls, programs
from tests.scale.calls import MANY, SOME

CALLS = calls.QUICK | calls.SLOW
NAMES = [*calls.QUICK, *(pytest.param(name, marks=pytest.mark.validate) for name in calls.SLOW)]


@functools.cache
def observed(name):
    """The programs of a first call in float32, and the names of those that a second lowers."""
    with jax.enable_x64(False), programs.as_on_a_gpu():
        with programs.captured() as first:
            CALLS[name](0)
        with programs.lowerings() as second:
            CALLS[name](1)
    return first, second


def faults_of(captured, platform="cuda"):
    with jax.enable_x64(False):
        return sorted(
            f"{name}: {fault}"
            for jaxpr, name in captured.items()
            for fault in programs.faults(jaxpr, (MANY, SOME), platform)
        )


@pytest.mark.parametrize("name", NAMES)
def test_every_program_is_fit_for_a_gpu(name):
    captured = observed(name)[0]
    assert any("scan" in str(jaxpr) or "while" in str(jaxpr) for jaxpr in captured)
    assert faults_of(captured) == []


@pytest.mark.parametrize("name", NAMES)
def test_new_data_and_values_compile_nothing(name):
    assert observed(name)[1] == []


def test_a_new_shape_is_counted():
    with programs.lowerings() as lowered:
        calls.forecast(0, horizon=2, inputs={"rain": 0.0})
    assert lowered


def test_a_program_that_escapes_capture_is_an_error():
    lower = pjit._pjit_lower
    with (
        pytest.raises(AssertionError, match="with_a_loop"),
        programs.captured(),
        mock.patch.object(pjit, "_pjit_lower", lower),
    ):
        jax.jit(with_a_loop).lower(np.ones(3))


def with_a_callback(x):
    return jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


def with_a_print(x):
    jax.debug.callback(lambda x: None, x)
    return x


def with_a_loop(x):
    return lax.map(jnp.sin, x)


def with_a_counter(x):
    return lax.while_loop(lambda s: s[0] < len(x), lambda s: (s[0] + 1, s[1] + x[s[0]]), (0, 0.0))


def with_a_product(x):
    return x @ x


@pytest.mark.parametrize(
    ("function", "fault"),
    [
        (with_a_callback, "a host callback"),
        (with_a_print, "a host callback"),
        (with_a_loop, f"a loop of {MANY} trips"),
        (with_a_counter, f"a loop of {MANY} trips"),
        (with_a_product, "reduced precision"),
    ],
)
@pytest.mark.parametrize("route", ["__call__", "lower"])
def test_each_fault_is_found(function, fault, route, float32):
    with programs.captured() as captured:
        getattr(jax.jit(function), route)(np.ones(MANY, np.float32))
    (found,) = faults_of(captured)
    assert fault in found


def test_float64_is_found():
    with programs.captured() as captured:
        jax.jit(lambda x: x.astype(jnp.float64).sum().astype(x.dtype))(np.ones(3, np.float32))
    (jaxpr,) = captured
    assert programs.faults(jaxpr, ()) == {"float64"}


def test_the_filter_for_a_cpu_would_not_pass():
    assert "a loop of" in str(faults_of(observed("bootstrap filter")[0], "cpu"))


@pytest.mark.parametrize(
    "resampler",
    [
        "systematic",
        *(
            pytest.param(name, marks=pytest.mark.validate)
            for name in ("stratified", "multinomial", "residual")
        ),
    ],
)
def test_the_branches_for_accelerators_give_the_same_filter(resampler):
    taken = []

    def for_a_gpu(*args, **branches):
        taken.append(branches.get("cuda") or branches["default"])
        return taken[-1](*args)

    run = calls.filtering(resampler=resampler, ess_threshold=1, store="particles")
    usual = run(0)
    jax.clear_caches()
    with mock.patch.object(lax, "platform_dependent", for_a_gpu):
        other = run(0)
    jax.clear_caches()
    assert reductions.parallel_sum in taken
    np.testing.assert_array_equal(other.ancestors, usual.ancestors)
    np.testing.assert_allclose(other.log_likelihood, usual.log_likelihood, rtol=1e-12)
