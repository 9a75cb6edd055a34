"""Checkpoints and Ctrl-C, within one process. test_kills.py ends real ones."""

import contextlib
import dataclasses
import errno
import itertools
import shutil
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.core.problem import prepare
from ssm_jax.fitting.methods.fit_context import FitContext
from ssm_jax.samplers import PMMHState
from ssm_jax.storage.checkpoint import encoding, folder, identity
from tests import cases

pytestmark = pytest.mark.filterwarnings("ignore::ssm_jax.ReliabilityWarning")
Y = [1, 3, np.nan, 5, 0]
FORMAT_1 = Path(__file__).with_name("checkpoint_format_1")
MEAN_2 = 0.8340214342294663


def model(process=cases.AR1, prior_sd=1.0, observation=cases.Census, **fields):
    return ssm.Model(process(a=ssm.param(dist.Normal(0, prior_sd)), **fields), {"y": observation()})


def fit(path=None, **changes):
    call = {
        "model": model(),
        "data": cases.series(y=Y),
        "method": ssm.PMMH(num_particles=4, warmup=100),
        "draws": 130,
        "chains": 2,
        "checkpoint_every": 0,
        "key": 0,
    }
    return ssm.fit(**call | changes, checkpoint=path, progress=False)


class Crash(Exception):
    pass


@contextlib.contextmanager
def stopping(after=None, error=Crash):
    """Raise an error once a fit has done the work of `after + 1` steps. Yields the steps done."""
    loop, done = FitContext.loop, []

    def counting(context, begin, advance, conclude):
        def step(stage):
            stage = advance(stage)
            if len(done) == after:
                raise error
            done.append(stage)
            return stage

        return loop(context, begin, step, conclude)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(FitContext, "loop", counting)
        yield done


def crashed(path, after, **changes):
    with stopping(after), pytest.raises(Crash):
        fit(path, **changes)
    return path


def assert_same(found, expected):
    for name in ("params", "states", "stats", "settings", "doubts", "log_evidence"):
        jax.tree.map(
            lambda a, b: np.testing.assert_array_equal(a, b, strict=True),
            getattr(found, name),
            getattr(expected, name),
        )


def contents(path):
    return {each.name: each.read_bytes() for each in path.iterdir()}


@pytest.fixture(scope="module")
def unbroken():
    return fit()


@pytest.fixture(scope="module")
def _halfway(tmp_path_factory):
    return crashed(tmp_path_factory.mktemp("halfway"), 4)


@pytest.fixture
def halfway(_halfway, tmp_path):
    """A checkpoint with two windows of warm-up and 100 draws."""
    return shutil.copytree(_halfway, tmp_path / "run")


def crash_at_every_step(path, **call):
    """Check that such a fit ends as an unbroken one does. Gives that fit and its stages."""
    with stopping() as stages:
        expected = fit(**call)
    for _ in stages[1:]:
        crashed(path, 1, **call)
    for steps_left in (1, 0):
        with stopping() as done:
            assert_same(fit(path, **call), expected)
        assert len(done) == steps_left
    return expected, stages


@pytest.mark.slow
def test_chains_resume_from_every_step(tmp_path):
    crash_at_every_step(tmp_path)


SMC2 = {"method": ssm.SMC2(num_particles=4), "draws": 30}


@pytest.mark.slow
def test_smc_resumes_from_every_stage(tmp_path):
    crash_at_every_step(tmp_path, **SMC2)


class Pair(NamedTuple):
    level: object
    slope: object


class Trend(ssm.Process):
    sigma: ssm.Scalar

    def initial(self, u):
        return Pair(dist.Normal(1.0, 1.0), dist.Normal(0.0, 0.3))

    def step(self, x, u):
        return Pair(dist.Normal(x.level + x.slope, self.sigma), dist.Normal(x.slope, 0.02))


class Count(ssm.Observation):
    def observe(self, x, u):
        return dist.Poisson(jnp.exp(x.level))


@pytest.mark.validate
def test_a_fit_of_several_attempts_resumes_from_every_step(tmp_path, monkeypatch):
    # So that the centred states are found wanting, and whitened ones are drawn after them.
    monkeypatch.setattr("ssm_jax.fitting.methods.hmc._LEAST_EFFICIENCY", np.inf)
    spread = ssm.param(dist.HalfNormal(1.0))
    sigma = ssm.param(lambda s: dist.LogNormal(-4.0, s), given={"s": spread})
    call = {"model": ssm.Model(Trend(sigma), {"y": Count()}), "method": ssm.HMC(warmup=150)}
    expected, stages = crash_at_every_step(tmp_path, **call)
    assert sum(stage.finished for stage in stages) > 1
    np.testing.assert_array_equal(ssm.load(tmp_path).states["slope"], expected.states.slope)
    assert isinstance(ssm.load(tmp_path, call["model"]).states, Pair)


@pytest.mark.validate
def test_a_number_of_particles_that_grows_is_kept(tmp_path, float32):
    sharp = model(observation=lambda: cases.Noisy(0.05))
    expected, _ = crash_at_every_step(tmp_path, model=sharp, method=ssm.PMMH(warmup=150))
    assert expected.settings["num_particles"] > 128 and expected.states.dtype == np.float32


def test_ctrl_c_keeps_the_draws_and_a_checkpoint(tmp_path, unbroken):
    with stopping(1, KeyboardInterrupt), pytest.raises(KeyboardInterrupt, match="No posterior"):
        fit(tmp_path, checkpoint_every=1e9)
    with (
        stopping(2, KeyboardInterrupt),
        pytest.warns(ssm.ReliabilityWarning, match="Interrupted"),
    ):
        part = fit(tmp_path, checkpoint_every=1e9)
    assert part.settings["interrupted"]
    np.testing.assert_array_equal(part.states, unbroken.states[:, :50])
    with stopping() as done:
        assert_same(fit(tmp_path), unbroken)
    assert len(done) == 3


@pytest.mark.slow
def test_ctrl_c_gives_smc_draws_only_at_the_posterior():
    with stopping() as stages:
        whole = fit(**SMC2)
    with stopping(len(stages) - 2, KeyboardInterrupt), pytest.raises(KeyboardInterrupt):
        fit(**SMC2)
    with stopping(len(stages) - 1, KeyboardInterrupt):
        part = fit(**SMC2)
    assert part.settings["interrupted"] and part.log_evidence == whole.log_evidence
    np.testing.assert_array_equal(part.states, whole.states)


def test_saves_follow_the_interval_and_write_each_draw_once(tmp_path, monkeypatch):
    written, put = [], folder.Folder.put

    def noting(self, kind, content):
        if kind == "draws":
            written.append(len(encoding.decode(content, {})["params"]["a"]))
        return put(self, kind, content)

    monkeypatch.setattr(folder.Folder, "put", noting)
    with stopping() as done:
        clock = type("Calendar", (), {"monotonic": lambda: 10.0 * len(done)})
        monkeypatch.setattr("ssm_jax.storage.checkpoint.keeper.time", clock)
        fit(tmp_path, draws=420, checkpoint_every=25)
    assert written == [50, 150, 150, 70]
    assert len(list(tmp_path.glob("state-*"))) == 1


class Clipped(cases.AR1):
    def step(self, x, u):
        # No draw comes near this bound.
        return dist.Normal(self.a + self.c * jnp.minimum(x, 500.0), self.sigma)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"model": model(prior_sd=1.000001)}, "the model differs in its priors"),
        ({"model": model(c=0.71)}, "the model differs in its process"),
        ({"model": model(Clipped)}, "the model differs in its process"),
        ({"model": model(observation=cases.Noisy)}, "the model differs in its observations"),
        ({"data": cases.series(y=[*Y[:-1], 1])}, "the table differs in its column 'y'"),
        ({"data": ssm.Data({"t": range(5), "y": Y}, "t")}, "the table differs in its times"),
        ({"method": ssm.PMMH(4, 150)}, r"method was PMMH\(.*=100.* now PMMH\(.*=150.*"),
        ({"key": 1}, r"key was \[0, 0\] and is now \[0, 1\]"),
        ({"draws": None}, "draws was 130 and is now None"),
        ({"chains": 3}, "chains was 2 and is now 3"),
    ],
)
def test_another_fit_is_refused_by_name(halfway, change, complaint):
    before = contents(halfway)
    with pytest.raises(ssm.DataError, match=f"this fit: {complaint}. Undo"):
        fit(halfway, **change)
    assert contents(halfway) == before


def test_another_precision_is_refused(halfway, float32):
    with pytest.raises(ssm.DataError, match="precision was float64 and is now float32"):
        fit(halfway)


def test_other_software_is_refused_but_opens_the_draws(halfway, unbroken, monkeypatch):
    version = identity.metadata.version
    monkeypatch.setattr(identity.metadata, "version", lambda n: "99" if n == "jax" else version(n))
    with pytest.raises(ssm.DataError, match=r"the version of jax was .* and is now 99\. Undo"):
        fit(halfway)
    np.testing.assert_array_equal(ssm.load(halfway, model()).states, unbroken.states[:, :100])
    monkeypatch.setattr(folder, "FORMAT_VERSION", 0)
    with pytest.raises(ssm.DataError, match=r"has format 2.*Upgrade"):
        fit(halfway)


def test_a_later_release_starts_afresh_but_refuses_another_call(halfway, monkeypatch):
    monkeypatch.setattr(identity, "source_digest", lambda: "later")
    for change, complaint in [
        ({"data": cases.series(y=[2, *Y[1:]])}, "table differs"),
        ({"model": model(c=ssm.param(dist.Normal()))}, "differs in its parameters"),
        ({"key": 1}, "key was"),
    ]:
        with pytest.raises(ssm.DataError, match=complaint):
            fit(halfway, **change)
    # As if that release had other default priors.
    assert_same(fit(halfway, model=model(prior_sd=2.0)), fit(model=model(prior_sd=2.0)))


def test_a_checkpoint_of_format_2_opens_with_its_draws():
    found = ssm.load(FORMAT_1.with_name("checkpoint_format_2"))
    np.testing.assert_array_equal(found.data["y"], Y)
    assert found.states.shape == (2, 100, 5) and found.states.mean() == pytest.approx(MEAN_2)


def test_what_cannot_change_the_draws_may_change(halfway, unbroken):
    class Renamed(cases.AR1):
        def step(self, x, u):
            pull = jax.jit(lambda c, x: c * x)(self.c, x)
            return dist.Normal(loc=self.a + pull, scale=self.sigma)

    data = cases.series(y=Y, unused=range(5))
    assert identity.of_model(prepare(model(Renamed), data)) == identity.of_model(unbroken.problem())
    assert_same(fit(halfway, data=data, checkpoint_every=5), unbroken)


def test_the_draws_so_far_can_be_opened(halfway, unbroken, tmp_path):
    so_far = ssm.load(halfway, model())
    np.testing.assert_array_equal(so_far.params["a"], unbroken.params["a"][:, :100])
    np.testing.assert_array_equal(so_far.final_state, unbroken.final_state[:, :100])
    with pytest.warns(ssm.ReliabilityWarning, match="differs in its process"):
        ssm.load(halfway, model(c=0.1))
    with pytest.raises(ssm.DataError, match="no posterior draws yet"):
        ssm.load(crashed(tmp_path / "warming", 1))


def dated_sites():
    months = pd.to_datetime(["2020-01-31", "2020-02-29", "2020-04-30", "2020-02-29"])
    return ssm.Data({"park": [*"aaab"], "month": months, "y": [1, 2, 3, 4]}, "month", site="park")


def test_the_draws_of_a_checkpoint_of_format_1_open():
    # That fit also returned the draws, and `save` wrote them to this file.
    expected = ssm.load(FORMAT_1 / "result.nc")
    found = ssm.load(FORMAT_1)
    pd.testing.assert_frame_equal(found.data.to_frame(), dated_sites().to_frame())
    for name in ("params", "states", "final_state", "stats"):
        np.testing.assert_equal(getattr(found, name), getattr(expected, name))


@pytest.mark.parametrize("name", ["checkpoint.json", "state-*", "draws-*"])
@pytest.mark.parametrize("harm", ["cut", "changed", "missing"])
def test_damage_is_named_and_nothing_is_removed(halfway, name, harm):
    file = next(halfway.glob(name))
    content = file.read_bytes()
    changed = content.replace(b"false", b"true ", 1) if "json" in name else content[:-1] + b"x"
    file.write_bytes(content[: len(content) // 2] if harm == "cut" else changed)
    if harm == "missing":
        file.unlink()
    before = contents(halfway)
    with pytest.raises(ssm.DataError, match=f"is damaged: {file.name} is"):
        fit(halfway)
    assert contents(halfway) == before


@pytest.mark.parametrize("room", [1, 2, 3])
def test_a_full_disk_leaves_the_checkpoint_whole(halfway, unbroken, room):
    write, writes = Path.write_bytes, itertools.count()

    def fill_up(path, content):
        if next(writes) < room:
            return write(path, content)
        write(path, content[:9])
        raise OSError(errno.ENOSPC, "full")

    with pytest.MonkeyPatch.context() as patch, pytest.raises(OSError, match="No space left"):
        patch.setattr(Path, "write_bytes", fill_up)
        fit(halfway)
    assert ssm.load(halfway).shape == (2, 100)
    assert_same(fit(halfway), unbroken)


def test_a_finished_fit_outlives_a_full_disk(halfway, unbroken, monkeypatch):
    def fill_up(*_):
        raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr(folder.Folder, "put", fill_up)
    with pytest.warns(ssm.ReliabilityWarning, match="lacks the latest work"):
        assert_same(fit(halfway, checkpoint_every=1e9), unbroken)


def test_the_place_is_checked_before_any_work(tmp_path, halfway, monkeypatch):
    monkeypatch.setattr(ssm.PMMH, "run", lambda *_: pytest.fail("The fit began."))
    (tmp_path / "notes.txt").write_text("mine")
    for place, error, complaint in [
        (tmp_path, ssm.DataError, r"holds other files, such as notes\.txt"),
        (tmp_path / "notes.txt", ssm.DataError, "is a file"),
        (tmp_path / "notes.txt" / "run", OSError, "Could not write the checkpoint"),
        (True, TypeError, "path of a folder"),
    ]:
        with pytest.raises(error, match=complaint):
            fit(place)
    with pytest.raises(ValueError, match="0 or more seconds"):
        fit(halfway, checkpoint_every="1h")
    pytest.importorskip("fcntl")
    with folder.Folder(halfway).locked(), pytest.raises(ssm.DataError, match="Another running"):
        fit(halfway)


def test_a_state_comes_back_with_its_types():
    templates = {name: getattr(model(), name) for name in ("process", "observations")}
    templates["state"] = (jax.ShapeDtypeStruct((), float),) * 2
    state = {
        "sizes": (4, 7),
        "numbers": [0.1, np.float32(0.1), True, "text", None, np.arange(3, dtype=np.int8)],
        "arrays": (jnp.full(2, 0.1), jnp.ones(2, jnp.bfloat16)),
        "point": PMMHState(jnp.ones(2), {"a": np.zeros(0)}, np.inf, jax.random.key(3), None),
    }
    panel = ssm.Model(model(c=0.2).process, {"y": cases.Census()}, _num_sites=1)
    found, other = encoding.decode(encoding.encode((state, panel), templates), templates)
    assert jax.tree.structure(other) == jax.tree.structure(panel)
    assert repr(found) == repr(state) and other.process.c == 0.2


def test_only_the_librarys_own_records_are_stored_or_rebuilt(monkeypatch):
    for foreign in (print, Pair(1, 2), dataclasses.make_dataclass("Mine", [])()):
        with pytest.raises(TypeError, match="cannot hold"):
            encoding.encode(foreign, {})
    content = encoding.encode(PMMHState(*range(5)), {})
    monkeypatch.setattr(PMMHState, "_fields", ("position",))
    with pytest.raises(ValueError, match="has no PMMHState with the fields"):
        encoding.decode(content, {})
