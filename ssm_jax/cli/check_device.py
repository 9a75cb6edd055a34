"""Run each trial on the CPU and on the accelerator, and print a table."""

import platform
import sys
import time
from importlib import metadata
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ssm_jax.cli.device_trials import Trial, trials


class _Outcome(NamedTuple):
    verdict: str
    first_seconds: float = np.nan
    seconds: float = np.nan
    remark: str = ""


def check_device(scale: float) -> int:
    """Returns the exit status: 1 if any answer is not right."""
    devices = {"CPU": jax.local_devices(backend="cpu")[0]}
    if (default := jax.local_devices()[0]).platform != "cpu":
        devices[default.platform.upper()] = default
    rows: dict[str, dict[str, Any]] = {}
    remarks = []
    for trial in trials(scale):
        print(f"{trial.name} ...", file=sys.stderr, flush=True)
        outcomes = {name: _outcome(trial, device) for name, device in devices.items()}
        row = rows.setdefault(trial.name, {})
        for name, (verdict, first, seconds, remark) in outcomes.items():
            row |= {name: verdict, f"{name} first s": first, f"{name} s": seconds}
            remarks += [f"{trial.name}, on the {name}: {remark}"] * bool(remark)
        if len(devices) > 1:
            row["speed-up"] = outcomes["CPU"].seconds / seconds
    versions = [f"{name} {metadata.version(name)}" for name in ("ssm-jax", "jax", "jaxlib")]
    print(
        ", ".join([*versions, f"Python {platform.python_version()}", jnp.result_type(float).name])
    )
    print(f"{default.device_kind} ({' '.join(default.client.platform_version.split())})\n")
    print(pd.DataFrame.from_dict(rows, "index").to_string(float_format="%.3g", na_rep=""))
    print("\nA first call includes any compilation.", *remarks, sep="\n")
    if len(devices) == 1:
        print('JAX finds no accelerator. For an NVIDIA GPU, install the "cuda" or "cuda12" extra.')
    return int(any(row[name] != "right" for row in rows.values() for name in devices))


def _outcome(trial: Trial, device: Any) -> _Outcome:
    answers, seconds = [], []
    try:
        for _ in range(2):
            start = time.perf_counter()
            with jax.default_device(device):
                answers.append(np.asarray(trial.run(device), float))
            seconds.append(time.perf_counter() - start)
    except Exception as error:  # The other trials may still tell something.
        return _Outcome("FAILED", remark=f"{type(error).__name__}: {error}")
    first, second = seconds
    if not (worst := np.max(abs(answers[0] - trial.truth) / trial.allowed)) <= 1:
        return _Outcome("WRONG", first, second, f"its error is {worst:.3g} times what is allowed.")
    if not np.array_equal(answers[0], answers[1]):
        return _Outcome("VARIES", first, second, "one seed gave two answers. See docs/gpus.md.")
    return _Outcome("right", first, second)
