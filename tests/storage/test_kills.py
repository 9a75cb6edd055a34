"""Fits in processes of their own, ended by real signals at random moments."""

import multiprocessing
import os
import signal
import time
import warnings

import numpy as np
import pytest

import ssm_jax as ssm
from ssm_jax.fitting.methods.fit_context import FitContext
from tests import cases
from tests.storage.test_checkpoint import assert_same, fit, model, stopping

pytestmark = [
    pytest.mark.validate,
    pytest.mark.skipif(os.name != "posix", reason="It needs POSIX signals."),
    pytest.mark.filterwarnings("ignore::ssm_jax.ReliabilityWarning"),
]
# The method, its draws, the seconds between saves, and the kills: 20 in all.
PLANS = {
    "hmc": (ssm.HMC(warmup=150), 500, 0, 3),
    "pmmh": (ssm.PMMH(num_particles=4, warmup=100), 2000, 0.03, 5),
    "correlated_pmmh": (ssm.CorrelatedPMMH(num_particles=4, warmup=200), 500, 0, 3),
    "pgas": (ssm.PGAS(num_particles=4, warmup=200), 500, 0, 3),
    "smc": (ssm.SMC(), 50, 0, 3),
    "smc2": (ssm.SMC2(num_particles=4), 50, 0, 3),
}
PATIENCE = 180


def fit_by(name, path=None):
    method, draws, every, _ = PLANS[name]
    # A vague prior takes SMC through many stages.
    vague = model(prior_sd=1e6, observation=cases.Noisy)
    return fit(path, model=vague, method=method, draws=draws, checkpoint_every=every)


def position(stage):
    return stage.state.calls if hasattr(stage.state, "calls") else stage.state.stages


def child(name, path, pipe, last):
    """Fit, reporting each step as it begins: its number, when the last one ended, and the time."""
    import tests.conftest  # noqa: F401  The suite's precision and compilation cache.

    loop, ended = FitContext.loop, [time.monotonic()]

    def reporting(context, begin, advance, conclude):
        def step(stage):
            pipe.send((position(stage), ended[-1], time.monotonic()))
            if position(stage) >= last:
                # On a busy machine the signal may be late, and the fit must not end before it.
                time.sleep(PATIENCE)
            stage = advance(stage)
            ended.append(time.monotonic())
            return stage

        return loop(context, begin, step, conclude)

    FitContext.loop = reporting
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGINT, signal.default_int_handler)
    fit_by(name, path).save(f"{path}.nc")


def signalled(name, path, step, delay, number):
    """Send a signal `delay` seconds after a step begins. Gives the reports and the exit code."""
    context = multiprocessing.get_context("forkserver")
    # Not BlackJAX: importing it starts JAX's threads, which a fork would lack.
    context.set_forkserver_preload(["ssm_jax", "pytest", "hypothesis"])
    reading, writing = context.Pipe(duplex=False)
    process = context.Process(target=child, args=(name, path, writing, step + 2))
    process.start()
    writing.close()
    reports = []
    try:
        while not reports or reports[-1][0] < step:
            assert reading.poll(PATIENCE)
            reports.append(reading.recv())
        time.sleep(delay)
        os.kill(process.pid, number)
        process.join(PATIENCE)
    finally:
        process.kill()
    with pytest.raises(EOFError):
        while True:
            reports.append(reading.recv())
    return reports, process.exitcode


@pytest.mark.parametrize("name", PLANS)
def test_kills_lose_at_most_an_interval_and_change_no_draw(name, tmp_path):
    *_, every, kills = PLANS[name]
    with stopping() as stages:
        expected = fit_by(name)
    rng, path = np.random.default_rng(list(name.encode())), tmp_path / "run"
    steps = np.sort(rng.choice(position(stages[-1]) - 2, kills, replace=False)) + 1
    runs = []
    for step in steps.tolist():
        # A step takes a few milliseconds, and so does a save.
        reports, code = signalled(name, path, step, rng.uniform(0, 0.02), signal.SIGKILL)
        assert code == -signal.SIGKILL
        runs.append({number: times for number, *times in reports})
    with stopping() as rest:
        assert_same(fit_by(name, path), expected)

    resumed_at = [*map(min, runs[1:]), len(stages) - len(rest)]
    for run, saved in zip(runs, resumed_at, strict=True):
        assert saved >= min(run)
        assert saved >= max(run) or run[max(run)][0] - run[saved][1] < every
    assert not list(path.glob(".*"))


def test_ctrl_c_gives_the_draws_so_far(tmp_path):
    expected = fit_by("pmmh")
    assert signalled("pmmh", tmp_path / "run", 10, 0.002, signal.SIGINT)[1] == 0
    part = ssm.load(tmp_path / "run.nc")
    assert part.settings["interrupted"] and 400 <= part.shape[1] <= 500
    np.testing.assert_array_equal(part.states, expected.states[:, : part.shape[1]])
    assert ssm.load(tmp_path / "run").shape[1] >= part.shape[1]
    assert_same(fit_by("pmmh", tmp_path / "run"), expected)
