"""Each draw set against the auxiliary data: log-densities and replicated values."""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ssm_jax.core import laws
from ssm_jax.core.auxiliary.data_set import Auxiliary
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.numerics import random
from ssm_jax.numerics.compile import jit_small


class Against(NamedTuple):
    """Arrays with a leading axis of draws. The last two are `None` if the law cannot give them.

    Attributes:
        terms: The log-density of each independent value or vector; NaN where it is missing.
        expected: The values without their error.
    """

    terms: Any
    replicates: Any
    expected: Any


def against_auxiliary(
    model: Model, params: Params, count: int, key: PRNGKeyArray
) -> dict[str, Against]:
    """For `count` draws of the parameters, by the name of the data."""
    if not model.auxiliary:
        return {}
    numbers = np.arange(count, dtype=np.int32)
    return jax.device_get(_against(model, params, numbers, random.keys_at(key, 2**30)))


@jit_small
def _against(model: Model, params: Params, numbers: Array, key: PRNGKeyArray) -> dict[str, Against]:
    def one_set(data: Auxiliary, key: PRNGKeyArray) -> Against:
        replicate = expected = None
        with contextlib.suppress(NotImplementedError):
            replicate = data.replicate(key)
            expected = jnp.broadcast_to(laws.noise_free(data.distribution()), replicate.shape)
        return Against(data.terms(blank=np.nan), replicate, expected)

    def one_draw(draw: tuple[Params, PRNGKeyArray]) -> dict[str, Against]:
        sets = enumerate((model.with_params(draw[0]).auxiliary or {}).items())
        return {name: one_set(data, random.keys_at(draw[1], n)) for n, (name, data) in sets}

    return jax.lax.map(one_draw, (params, random.keys_at(key, numbers)))
