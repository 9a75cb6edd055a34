"""When one of two processes ends, the other must not wait for it."""

import itertools
import subprocess
import time

import jax
import pytest

import ssm_jax as ssm
from tests.cases import series
from tests.filters.models import GAUSSIAN, Y
from tests.scale import launch

# Under the 100 and 300 seconds for which JAX's own settings wait.
LIMIT = 75


def filter_for_ever(devices, fail_at=None):
    for key in itertools.count():
        if key == fail_at and jax.process_index() == 1:
            raise OSError("The disk is full.")
        ssm.particle_filter(GAUSSIAN, series(y=Y), devices=devices, key=key)
        if key == 1:
            print("under way", flush=True)


def fail_in_one(devices):
    filter_for_ever(devices, fail_at=3)


def wait_until_under_way(processes, folder):
    deadline = time.monotonic() + launch.PATIENCE
    while not all("under way" in launch.log_of(folder, rank) for rank in (0, 1)):
        alive = all(process.poll() is None for process in processes)
        assert alive and time.monotonic() < deadline, launch.log_of(folder, 0)
        time.sleep(0.1)


def exit_code(process):
    try:
        return process.wait(LIMIT)
    except subprocess.TimeoutExpired:
        pytest.fail("The surviving process hangs.")


@pytest.mark.validate
@pytest.mark.parametrize("killed", [0, 1])
def test_killing_one_process_ends_the_other_with_an_error(killed, tmp_path):
    with launch.started(f"{__name__}:filter_for_ever", "two processes", tmp_path) as processes:
        wait_until_under_way(processes, tmp_path)
        processes[killed].kill()
        assert exit_code(processes[1 - killed]) != 0
    assert "error" in launch.log_of(tmp_path, 1 - killed).split("under way")[1].lower()


@pytest.mark.validate
def test_an_exception_in_one_process_ends_both(tmp_path):
    with launch.started(f"{__name__}:fail_in_one", "two processes", tmp_path) as processes:
        deadline = time.monotonic() + launch.PATIENCE
        while "The disk is full." not in launch.log_of(tmp_path, 1):
            assert time.monotonic() < deadline
            time.sleep(0.1)
        assert all(exit_code(process) != 0 for process in processes)
