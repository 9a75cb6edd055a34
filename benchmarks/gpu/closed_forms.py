"""The trials of `ssm-jax check-device`, and one of `ssm.posterior`, on JAX's default device.

The arguments are the scale of the trials, and which of how many processes this is. Each trial
prints a line of JSON before any has run, and another when it ends.
"""

import json
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import ssm_jax as ssm
from ssm_jax import dist
from ssm_jax.cli import check_device, device_trials

_ROWS, _KEYS, _EFFECTIVE_DRAWS = 30, 2, 800


class _Gauge(ssm.Observation):
    """The trials' own, but not visibly linear, so that the engine approximates the path."""

    def observe(self, x: Any, u: ssm.Row) -> Any:
        return dist.Normal(100 * jnp.arcsinh(jnp.sinh(x / 100)), device_trials._ERROR_SD)


def _of_posterior() -> device_trials.Trial:
    """The drift's posterior mean and the evidence, from each key."""
    model = ssm.Model(
        device_trials._Walk(ssm.param(dist.Normal(0.0, device_trials._PRIOR_SD))), {"y": _Gauge()}
    )
    series = device_trials._Series(_ROWS)

    def one(key: jax.Array) -> jax.Array:
        found = ssm.posterior(model, series.data, key=key)
        mean = jnp.sum(jnp.exp(found.log_weights) * found.params["drift"])
        return jnp.where(found.is_reliable, jnp.stack([mean, found.log_evidence]), jnp.nan)

    each, ((mean,), sd) = jax.jit(jax.vmap(one)), series.drift()
    covariance = series.values + device_trials._PRIOR_SD**2 * np.outer(series.t, series.t)
    return device_trials.Trial(
        f"`jit(vmap(ssm.posterior))`, {_ROWS} rows",
        lambda _: each(jax.random.split(jax.random.key(0), _KEYS)),
        np.array([mean, stats.multivariate_normal.logpdf(series.y[0], cov=covariance)]),
        device_trials._ERRORS * np.array([sd, 1]) / np.sqrt(_EFFECTIVE_DRAWS),
    )


def main(scale: float, part: int, parts: int) -> None:
    own = list(enumerate([_of_posterior(), *device_trials.trials(scale)]))[part::parts]
    for place, trial in own:
        print(json.dumps([place, trial.name, "UNFINISHED", ""]), flush=True)
    for place, trial in own:
        found = check_device._outcome(trial, jax.local_devices()[0])
        print(json.dumps([place, trial.name, found.verdict, found.remark]), flush=True)


if __name__ == "__main__":
    main(*map(json.loads, sys.argv[1:]))
