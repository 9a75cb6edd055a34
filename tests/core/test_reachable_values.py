"""A model is traced again only if something that its code can read has changed."""

import functools
import sys
import types

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.core.tracing import cache_keys
from tests import cases

GAIN, TABLE = 1.0, pd.DataFrame({"gain": [1.0]})
HERE = sys.modules[__name__]


class Settings:
    gain = 1.0


def helper(x):
    return sum(GAIN * x for _ in range(2))


def cache_key(model):
    return cache_keys.keyed(model).cache_key


def test_an_unchanged_model_is_traced_no_more(monkeypatch):
    def step(self, x, u):
        return dist.Binomial(jnp.exp(helper(x)), self.a * Settings.gain * jnp.array(np.pi))

    model = cases.written(step=step, tau=ssm.param(dist.Uniform(0, 2)))
    first = cache_key(model)
    monkeypatch.setattr(cache_keys, "traced", lambda *_: pytest.fail("It was traced."))
    assert cache_key(model) == first
    assert cache_key(ssm.Model(type(model.process)(a=0.1), model.observations)) == first


def test_no_way_of_reading_a_value_hides_its_change(monkeypatch, tmp_path):
    box, array, file = [types.SimpleNamespace(gain=1.0)], np.ones(1), str(tmp_path / "gain.npy")

    def imported(x):
        from tests.core.test_reachable_values import GAIN

        return GAIN * x

    def relative(x):
        from .test_reachable_values import GAIN

        return GAIN * x

    def from_the_environment(x):
        import os

        return float(os.environ.get("A_GAIN", 1)) * x

    def default(x, own=box):
        return own[0].gain * x

    def bumped(owner, name):
        return lambda: monkeypatch.setattr(owner, name, getattr(owner, name) + 1)

    np.save(file, 1.0)
    for move, change in [
        (helper, bumped(HERE, "GAIN")),
        (lambda x: HERE.GAIN * x, bumped(HERE, "GAIN")),
        (lambda x: globals()["GAIN"] * x, bumped(HERE, "GAIN")),
        (imported, bumped(HERE, "GAIN")),
        (relative, bumped(HERE, "GAIN")),
        (from_the_environment, lambda: monkeypatch.setenv("A_GAIN", "2")),
        (lambda x: Settings.gain * x, bumped(Settings, "gain")),
        (default, bumped(box[0], "gain")),
        (functools.partial(jnp.dot, array[0:1].reshape(())), lambda: array.fill(2)),
        (lambda x: TABLE["gain"].sum() * x, lambda: TABLE.update(TABLE + 1)),
        (lambda x: np.load(file) * x, lambda: np.save(file, 2.0)),
        (lambda x: helper(x), lambda: monkeypatch.setattr(HERE, "helper", jnp.sin)),
    ]:
        model = cases.written(step=lambda self, x, u, move=move: move(x))
        before = cache_key(model)
        assert cache_key(model) == before
        change()
        assert cache_key(model) != before, move
