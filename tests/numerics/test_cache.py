"""The cache on disk. `jax.clear_caches` stands in for a new process; see also test_waits.py."""

import concurrent.futures
import contextlib
import os
import sys
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.core.tracing import cache_keys
from ssm_jax.numerics import hardware, random
from ssm_jax.numerics.cache import files, keys, programs
from ssm_jax.numerics.compile import jit, shapes_of
from ssm_jax.numerics.padding import padded, padded_length, unpadded
from tests import cases
from tests.filters.models import written
from tests.scale.programs import as_on_a_gpu, compilations, lowerings

X = np.arange(3.0)
GAIN, TABLE = 2.0, pd.DataFrame({"gain": [2.0]})


class Pair(NamedTuple):
    total: object
    label: object


@pytest.fixture(autouse=True)
def _as_the_librarys(monkeypatch):
    """This file's jitted functions stand in for the library's, and so are known by name."""
    own, named = [each.__wrapped__ for each in (applied, slope, step_cdf)], keys.library_name
    monkeypatch.setattr(
        keys, "library_name", lambda x: x.__name__ if any(x is f for f in own) else named(x)
    )


@jit
def applied(function, _cache_key, x):
    return function(x)


def key_of(function, x):
    """As a public call keys a function of the user's."""
    model = ssm.Model(ssm.models.Ricker(), {"y": ssm.models.Poisson()})
    model = model.with_defaults(cases.series(y=[1, 2, 3]))
    return cache_keys.extended(model, function, lambda *_: function(x + jnp.zeros(()))).cache_key


def scaled(x):
    return Pair(GAIN * x, "scaled")


def from_a_table(x):
    return float(TABLE["gain"][0]) * x


@contextlib.contextmanager
def jaxs_own_cache(place):
    def move_to(place):
        compilation_cache.set_cache_dir(place)
        compilation_cache.reset_cache()

    before = jax.config.jax_compilation_cache_dir
    move_to(place)
    yield
    move_to(before)


@pytest.fixture(autouse=True)
def place(tmp_path, monkeypatch):
    monkeypatch.setenv(files.SWITCH, str(tmp_path / "programs"))
    jax.clear_caches()
    with jaxs_own_cache(None):
        yield tmp_path / "programs"


def anew(function, x=X, key=None):
    """The result after memory is emptied, and how many programs were lowered and compiled."""
    key = key_of(function, x) if key is None else key
    jax.clear_caches()
    with lowerings() as lowered, compilations() as compiled:
        result = applied(function, key, x)
    return result, lowered.count("jit(applied)"), len(compiled)


def programs_in(place):
    return [path for path in place.glob("*") if b"applied" in path.read_bytes()]


def test_the_result_of_a_loaded_program_can_be_the_carry_of_a_loop():
    anew(scaled)
    result, _, compiled = anew(scaled)
    assert not compiled
    last = jax.lax.scan(lambda total, x: (total + x, None), result.total, X)[0]
    np.testing.assert_array_equal(last, GAIN * X + 3)


def test_a_cached_program_is_neither_lowered_nor_compiled():
    assert anew(scaled)[1:] == (1, 1)
    result, *work = anew(scaled)
    assert work == [0, 0] and type(result) is Pair and result.label == "scaled"
    assert result.total.tolist() == [0, 2, 4] and not result.total.committed


def test_a_mesh_among_the_arguments_is_part_of_the_key():
    def name_of(axis):
        return keys.of(jax.sharding.Mesh(np.array(jax.devices()[:1]), (axis,))).name

    assert name_of("draws") == name_of("draws") != name_of("sites")


def test_a_program_from_jaxs_own_cache_is_not_stored(place, tmp_path):
    with jaxs_own_cache(str(tmp_path / "jax")):
        anew(scaled)
        programs_in(place)[0].unlink()
        assert anew(scaled)[0].total.tolist() == [0, 2, 4]
    assert not programs_in(place)


def test_keys_lapack_and_unused_arguments_come_back():
    def function(both):
        key, matrix, _ = both
        return jax.random.fold_in(key, 1), jnp.linalg.cholesky(matrix), jnp.asarray(1.0)

    arguments = jax.random.key(3), np.diag([4.0, 9.0]), X
    anew(function, arguments, key="none")
    (key, root, one), _, compiled = anew(function, arguments, key="none")
    assert not compiled and one.weak_type and root.tolist() == [[2, 0], [0, 3]]
    assert key == jax.random.fold_in(arguments[0], 1)


def test_a_changed_global_misses(monkeypatch):
    anew(scaled)
    monkeypatch.setattr(sys.modules[__name__], "GAIN", 3.0)
    assert anew(scaled)[0].total.tolist() == [0, 3, 6]


def test_a_function_that_no_key_accounts_for_is_traced_and_compiles_once(monkeypatch):
    key = key_of(lambda x: x, X)
    assert [anew(scaled, key=key)[1:] for _ in range(2)] == [(1, 1), (1, 0)]
    monkeypatch.setattr(sys.modules[__name__], "GAIN", 3.0)
    assert anew(scaled, key=key)[0].total.tolist() == [0, 3, 6]


def test_the_shape_of_an_unused_argument_is_part_of_a_traced_programs_key(place):
    key = key_of(lambda x: x, X)
    for rows in (2, 3):
        assert anew(lambda both: 2 * both[0], (X, np.zeros(rows)), key)[0].tolist() == [0, 2, 4]
        assert len(programs_in(place)) == rows - 1


def test_a_program_traced_after_a_change_is_not_stored_under_the_earlier_key(monkeypatch):
    key = key_of(scaled, X)
    with monkeypatch.context() as patch:
        patch.setattr(sys.modules[__name__], "GAIN", 3.0)
        anew(scaled, key=key)
    assert anew(scaled)[0].total.tolist() == [0, 2, 4]


def test_a_result_has_the_users_present_class():
    def labelled():
        class Own(NamedTuple):
            total: object

        return Own, lambda x: Own(2 * x)

    anew(labelled()[1])
    kind, function = labelled()
    result, lowered, _ = anew(function)
    assert type(result) is kind and not lowered


@jit
def step_cdf(model, x):
    return model.process.step(x, None).cdf(x)


def test_a_changed_method_of_a_users_distribution_misses():
    def with_cdf(value):
        class Own(dist.Normal):
            def cdf(self, x):
                return value + 0 * x

        model = cases.written(step=lambda self, x, u: Own(x, 1.0), tau=0.5)
        return float(step_cdf(cache_keys.keyed(model), np.ones(())))

    assert [with_cdf(0.25), with_cdf(0.75)] == [0.25, 0.75]


@jit
def slope(function, _cache_key, x):
    return jax.grad(function)(x)


def test_a_changed_rule_of_differentiation_misses():
    def slope_by(factor):
        @jax.custom_jvp
        def same(x):
            return x

        same.defjvp(lambda x, dx: (x[0], factor * dx[0]))
        function = lambda x: same(x).sum()  # noqa: E731
        return slope(function, key_of(function, X), X)[0]

    assert [slope_by(factor) for factor in (2.0, 5.0)] == [2, 5]


def test_code_that_cannot_be_read_is_traced_and_still_compiles_once(monkeypatch):
    anew(from_a_table)
    assert anew(from_a_table)[1:] == (1, 0)
    monkeypatch.setattr(sys.modules[__name__], "TABLE", pd.DataFrame({"gain": [7.0]}))
    assert anew(from_a_table)[0].tolist() == [0, 7, 14]


def test_one_changed_number_in_a_large_captured_table_misses(monkeypatch):
    def function(x):
        return jnp.asarray(TABLE["gain"].to_numpy())[x.astype(int) + 70_000]

    for value in (1.0, 9.0):
        gains = np.where(np.arange(100_000) == 70_001, value, np.arange(100_000.0))
        monkeypatch.setattr(sys.modules[__name__], "TABLE", pd.DataFrame({"gain": gains}))
        assert anew(function)[0][1] == value
        again, _, compiled = anew(function)
        assert again[1] == value and not compiled


@pytest.mark.parametrize("change", ["precision", "software", "processor", "flags"])
def test_other_surroundings_miss(change, monkeypatch):
    anew(scaled, X.astype(np.float32))
    if change == "software":
        monkeypatch.setattr(keys, "_SOFTWARE", "a later version")
    if change == "processor":
        monkeypatch.setattr(keys, "_processor", lambda: "another")
    if change == "flags":
        monkeypatch.setenv("XLA_FLAGS", os.environ.get("XLA_FLAGS", "") + " ")
    with jax.enable_x64(change != "precision"):
        assert anew(scaled, X.astype(np.float32))[1:] == (1, 1)


def test_a_callback_is_never_stored_and_its_error_is_worded(place):
    def guarded(x):
        return eqx.error_if(x, x[0] < 0, "It is negative.")

    assert anew(guarded)[0].tolist() == X.tolist() and not programs_in(place)
    with pytest.raises(eqx.EquinoxRuntimeError, match="It is negative"):
        applied(guarded, None, X - 1)


def of_another_user(handle, fstat=os.fstat):
    found = fstat(handle)
    return os.stat_result((*found[:4], found.st_uid + 1, *found[5:]))


@pytest.mark.parametrize("harm", ["empty", "cut", "flipped", "another's", "writable", "owner"])
def test_a_doubtful_entry_is_ignored_and_replaced(harm, place, monkeypatch):
    anew(jnp.negative, key="none")
    (other,) = programs_in(place)
    anew(scaled)
    (entry,) = set(programs_in(place)) - {other}
    content = entry.read_bytes()
    flipped = content[:-9] + bytes([content[-9] ^ 1]) + content[-8:]
    damaged = {"empty": b"", "cut": content[:-9], "flipped": flipped}
    entry.write_bytes((damaged | {"another's": other.read_bytes()}).get(harm, content))
    entry.chmod(0o666 if harm == "writable" else 0o600)
    with monkeypatch.context() as patch:
        if harm == "owner":
            patch.setattr(os, "fstat", of_another_user)
        result, lowered, _ = anew(scaled)
    assert lowered and result.total.tolist() == [0, 2, 4]
    assert not anew(scaled)[1]


@pytest.mark.parametrize("harm", ["writable", "owner"])
def test_a_folder_that_is_not_private_is_neither_read_nor_written(harm, place, monkeypatch):
    anew(scaled)
    before = sorted(place.iterdir())
    assert not any(path.stat().st_mode & 0o077 for path in [place, *before])
    if harm == "owner":
        monkeypatch.setattr(os, "geteuid", lambda: place.stat().st_uid + 1)
    else:
        place.chmod(0o775)
    with pytest.warns(RuntimeWarning, match="not cached"):
        assert anew(scaled)[1:] == anew(jnp.negative, key="none")[1:] == (1, 1)
    assert sorted(place.iterdir()) == before


def test_the_memory_guard_holds_for_a_loaded_program_and_says_if_it_cannot(monkeypatch):
    with as_on_a_gpu():
        anew(scaled)
        with monkeypatch.context() as patch, lowerings() as lowered:
            patch.setattr(hardware, "free_memory", lambda: X.nbytes - 1)
            with pytest.raises(MemoryError, match="applied"):
                anew(scaled)
        assert "jit(applied)" not in lowered
        monkeypatch.setattr(jax.stages.Compiled, "memory_analysis", lambda _: None)
        with pytest.warns(RuntimeWarning, match="memory"):
            anew(jnp.negative, key="none")


@pytest.mark.parametrize("trouble", ["no folder", "full", "another JAX", "will not run"])
def test_a_cache_that_fails_costs_only_time(trouble, place, monkeypatch):
    def refuse(*_):
        raise OSError(28, "No space left on device")

    def fail(_):
        raise jax.errors.JaxRuntimeError("NOT_FOUND")

    if trouble == "will not run":
        monkeypatch.setattr(serialize_executable, "deserialize_and_load", lambda *_, **__: fail)
    elif trouble == "no folder":
        place.write_text("a file")
    elif trouble == "full":
        monkeypatch.setattr(os, "replace", refuse)
    else:
        monkeypatch.setattr(serialize_executable, "deserialize_and_load", lambda: None)
    for _ in range(2):
        result, lowered, _ = anew(scaled)
        assert lowered and result.total.tolist() == [0, 2, 4]
    assert not list(place.glob("unfinished*"))


def test_the_switch_turns_it_off(place, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(place))
    monkeypatch.setenv(files.SWITCH, "off")
    anew(scaled)
    assert not place.exists()
    monkeypatch.delenv(files.SWITCH)
    anew(scaled)
    assert list((place / "ssm-jax" / "programs").iterdir())


def test_the_least_recently_used_go_first_and_other_files_stay(place, monkeypatch):
    monkeypatch.setattr(files, "MOST_BYTES", 10 * 2**17)
    place.mkdir(0o700)
    (place / "notes.txt").write_bytes(bytes(2**21))
    for number in range(20):
        files.write(place, f"key{number}", bytes(5000))
        os.utime(place / f"key{number}.program", (number, number))
        assert files.read(place, "key0")
    assert {path.stem for path in place.iterdir()} == {
        *("notes", "key0"),
        *(f"key{number}" for number in range(11, 20)),
    }


def test_a_reader_never_sees_half_of_a_write(place):
    def turn(number):
        files.write(place, "key", bytes([number]) * 200_000)
        return files.read(place, "key")

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        for entry in pool.map(turn, range(40)):
            assert entry == entry[:1] * 200_000


def test_shapes_are_cached_too(monkeypatch):
    arguments = applied.__wrapped__, scaled, key_of(scaled, X), X
    found = shapes_of(*arguments)
    assert found == Pair(jax.ShapeDtypeStruct((3,), float), "scaled")
    jax.clear_caches()
    monkeypatch.setattr(programs.Call, "trace", lambda *_: pytest.fail("It was traced."))
    assert shapes_of(*arguments) == found


@given(st.integers(0, 2**32 - 1), st.integers(0, 2**31 - 1))
def test_keys_made_on_the_host_are_jaxs(seed, index):
    ours, theirs = random.as_key(seed), jax.random.key(seed)
    assert random.keys_at(ours, index) == jax.random.fold_in(theirs, index)
    assert random.split(ours, 3) == list(jax.random.split(theirs, 3))


@given(st.integers(1, 3000))
def test_padding_is_small_and_undone(rows):
    values = np.arange(2 * rows).reshape(2, rows)
    longer = padded(values, -1)
    assert longer.shape[1] == padded_length(rows) <= max(rows + 7, 1.25 * rows)
    np.testing.assert_array_equal(unpadded(longer, 1, rows), values)
    np.testing.assert_array_equal(unpadded(np.diff(longer), -1, rows), np.diff(values))


def test_a_model_may_close_over_the_value_that_is_differentiated():
    def log_likelihood(sd):
        model = written(lambda x, u: x, lambda x, u: dist.Normal(0 * x, sd))
        return ssm.kalman_filter(model, cases.series(y=[1.0, 3.0])).log_likelihood

    assert jax.grad(log_likelihood)(2.0) == pytest.approx(10 / 2**3 - 2 / 2)
