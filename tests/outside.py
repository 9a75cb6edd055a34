"""Other people's tables and answers, read in place, and what it means to agree with them."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ssm_jax.fitting.methods.diagnostics import effective_sample_size, r_hat

SHARED = Path(os.environ.get("SSM_JAX_SHARED", Path(__file__).parents[2] / "shared"))
BUNDLED = Path(__file__).parents[1] / "ssm_jax" / "datasets" / "bundled"


def shared_path(name):
    if not (SHARED / name).exists():
        pytest.skip(f"needs {name}, which is not ours to ship; set SSM_JAX_SHARED to its folder")
    return SHARED / name


def shared_table(name, **options):
    return pd.read_csv(shared_path(name), **options)


def reference(name):
    return shared_table(f"reference/{name}", index_col=0)


def assert_agrees(draws, expected):
    """`draws` maps names to (chains, draws) arrays; `expected` has mean, sd and maybe ess by name.

    Every mean within 4 combined Monte Carlo errors and 0.15 sd, every sd within 10%, R-hat < 1.01.
    """
    assert draws
    for name, values in draws.items():
        values, row = np.asarray(values, float), expected.loc[name]
        own = values.var() / effective_sample_size(values, rank=False)
        error = np.sqrt(own + row["sd"] ** 2 / row.get("ess", np.inf))
        gap = abs(values.mean() - row["mean"])
        assert gap < min(4 * error, 0.15 * row["sd"]), (name, values.mean(), row["mean"], error)
        assert abs(values.std() / row["sd"] - 1) < 0.10, (name, values.std(), row["sd"])
        assert r_hat(values) < 1.01, (name, r_hat(values))


def by_row(name, states, first=1):
    """{"name[1]": draws at row 1, ...} from (chains, draws, rows), numbered as JAGS does."""
    return {f"{name}[{t + 1}]": states[:, :, t] for t in range(first - 1, states.shape[2])}
