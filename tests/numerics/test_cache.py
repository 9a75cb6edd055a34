"""Programs kept on disk. `jax.clear_caches` stands in for a new process; see also test_waits.py."""

import concurrent.futures
import contextlib
import os
import pickletools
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
from jax.experimental.compilation_cache import compilation_cache

from ssm_jax.numerics import random
from ssm_jax.numerics.cache import entries, executables, outlines
from ssm_jax.numerics.cache.entries import Entry
from ssm_jax.numerics.compile import jit, shapes_of
from ssm_jax.numerics.padding import padded, padded_length, unpadded
from tests.scale.programs import compilations, lowerings

X = np.arange(3.0)
GAIN, TABLE = 2.0, pd.DataFrame({"gain": [2.0]})


class Pair(NamedTuple):
    total: object
    label: object


@jit
def applied(function, x):
    return function(x)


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
    monkeypatch.setenv(entries.SWITCH, str(tmp_path / "programs"))
    jax.clear_caches()
    with jaxs_own_cache(None):
        yield tmp_path / "programs"


def anew(function, x=X):
    """The result after memory is emptied, and how many programs were lowered and compiled."""
    jax.clear_caches()
    with lowerings() as lowered, compilations() as compiled:
        result = applied(function, x)
    return result, len(lowered), len(compiled)


def test_a_kept_program_is_neither_lowered_nor_compiled():
    assert anew(scaled)[1:] == (1, 1)
    result, *work = anew(scaled)
    assert work == [0, 0] and type(result) is Pair and result.label == "scaled"
    assert result.total.tolist() == [0, 2, 4] and not result.total.committed


def test_a_program_from_jaxs_own_cache_is_not_kept(place, tmp_path):
    with jaxs_own_cache(str(tmp_path / "jax")):
        anew(scaled)
        next(place.iterdir()).unlink()
        assert anew(scaled)[0].total.tolist() == [0, 2, 4]
    assert not list(place.iterdir())


def test_keys_lapack_and_unused_arguments_come_back():
    def function(both):
        key, matrix, _ = both
        return jax.random.fold_in(key, 1), jnp.linalg.cholesky(matrix), jnp.asarray(1.0)

    arguments = jax.random.key(3), np.diag([4.0, 9.0]), X
    anew(function, arguments)
    (key, root, one), lowered, _ = anew(function, arguments)
    assert not lowered and one.weak_type and root.tolist() == [[2, 0], [0, 3]]
    assert key == jax.random.fold_in(arguments[0], 1)


def test_a_changed_global_misses(monkeypatch):
    anew(scaled)
    monkeypatch.setattr(sys.modules[__name__], "GAIN", 3.0)
    assert anew(scaled)[0].total.tolist() == [0, 3, 6]


def test_a_changed_rule_of_differentiation_misses():
    def slope_by(factor):
        @jax.custom_jvp
        def same(x):
            return x

        same.defjvp(lambda x, dx: (x[0], factor * dx[0]))
        return lambda x: jax.grad(lambda x: same(x).sum())(x)

    assert [anew(slope_by(factor))[0][0] for factor in (2.0, 5.0)] == [2, 5]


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
    keys = "ssm_jax.numerics.cache.keys"
    if change == "software":
        monkeypatch.setattr(f"{keys}._SOFTWARE", "a later version")
    if change == "processor":
        monkeypatch.setattr(f"{keys}._processor", lambda: "another")
    if change == "flags":
        monkeypatch.setenv("XLA_FLAGS", os.environ.get("XLA_FLAGS", "") + " ")
    with jax.enable_x64(change != "precision"):
        assert anew(scaled, X.astype(np.float32))[1:] == (1, 1)


def test_a_callback_is_never_kept_and_its_error_is_worded(place):
    def guarded(x):
        return eqx.error_if(x, x[0] < 0, "It is negative.")

    assert anew(guarded)[0].tolist() == X.tolist() and not place.exists()
    with pytest.raises(eqx.EquinoxRuntimeError, match="It is negative"):
        applied(guarded, X - 1)


@pytest.mark.parametrize("harm", ["empty", "cut", "flipped", "another's", "writable", "owner"])
def test_a_doubtful_entry_is_ignored_and_replaced(harm, place, monkeypatch):
    anew(jnp.negative)
    (other,) = place.iterdir()
    anew(scaled)
    (entry,) = set(place.iterdir()) - {other}
    content = entry.read_bytes()
    flipped = content[:-9] + bytes([content[-9] ^ 1]) + content[-8:]
    damaged = {"empty": b"", "cut": content[:-9], "flipped": flipped}
    entry.write_bytes((damaged | {"another's": other.read_bytes()}).get(harm, content))
    entry.chmod(0o666 if harm == "writable" else 0o600)
    with monkeypatch.context() as patch:
        if harm == "owner":
            patch.setattr(os, "geteuid", lambda: entry.stat().st_uid + 1)
        result, lowered, _ = anew(scaled)
    assert lowered and result.total.tolist() == [0, 2, 4]
    assert not anew(scaled)[1]


def test_an_entry_is_json_and_machine_code(place):
    anew(scaled)
    (path,) = place.iterdir()
    entry = entries.read(place, path.stem)
    assert entry.header["name"] == "jit(applied)" and path.stat().st_mode & 0o077 == 0
    with pytest.raises(ValueError):
        list(pickletools.genops(entry.code))


@pytest.mark.parametrize("trouble", ["no folder", "full", "another JAX", "will not run"])
def test_a_cache_that_fails_costs_only_time(trouble, place, monkeypatch):
    def refuse(*_):
        raise OSError(28, "No space left on device")

    def fail(_):
        raise jax.errors.JaxRuntimeError("NOT_FOUND")

    if trouble == "will not run":
        monkeypatch.setattr(executables, "loaded", lambda *_: fail)
    elif trouble == "no folder":
        place.write_text("a file")
    elif trouble == "full":
        monkeypatch.setattr(os, "replace", refuse)
    else:
        monkeypatch.setattr(executables, "loaded", lambda *_: {}["a field that has gone"])
    for _ in range(2):
        result, lowered, _ = anew(scaled)
        assert lowered and result.total.tolist() == [0, 2, 4]
    assert not list(place.glob("unfinished*"))


def test_the_switch_turns_it_off(place, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(place))
    monkeypatch.setenv(entries.SWITCH, "off")
    anew(scaled)
    assert not place.exists()
    monkeypatch.delenv(entries.SWITCH)
    anew(scaled)
    assert list((place / "ssm-jax" / "programs").iterdir())


def test_the_least_recently_used_go_first_and_other_files_stay(place, monkeypatch):
    monkeypatch.setattr(entries, "MOST_BYTES", 10 * 2**17)
    place.mkdir()
    (place / "notes.txt").write_bytes(bytes(2**21))
    for number in range(20):
        entries.write(place, f"key{number}", Entry({}, b"code"))
        os.utime(place / f"key{number}.program", (number, number))
        assert entries.read(place, "key0")
    assert {path.stem for path in place.iterdir()} == {
        *("notes", "key0"),
        *(f"key{number}" for number in range(11, 20)),
    }


def test_a_reader_never_sees_half_of_a_write(place):
    def turn(number):
        entries.write(place, "key", Entry({"by": number}, bytes([number]) * 200_000))
        return entries.read(place, "key")

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        for entry in pool.map(turn, range(40)):
            assert entry.code == bytes([entry.header["by"]]) * 200_000


def test_shapes_are_kept_too(place):
    found = shapes_of(scaled, X)
    (path,) = place.iterdir()
    assert found == Pair(jax.ShapeDtypeStruct((3,), float), "scaled")
    entries.write(place, path.stem, Entry({"fact": "from the disk"}))
    jax.clear_caches()
    assert shapes_of(scaled, X) == "from the disk"


def test_reading_an_outline_imports_and_calls_nothing():
    for name in (["this", "s"], ["os", "system"], ["subprocess", "Popen"]):
        with pytest.raises(TypeError):
            outlines.decode({"record": [name, {}]})
    assert "this" not in sys.modules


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
