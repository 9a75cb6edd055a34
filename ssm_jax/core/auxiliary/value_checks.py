"""Checks auxiliary data against their distribution. Each error names the index and the value."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ssm_jax.core.auxiliary.data_set import Auxiliary
from ssm_jax.core.model import Model
from ssm_jax.core.model_errors import explained
from ssm_jax.core.validation import first_index
from ssm_jax.dist.noise import unwrap
from ssm_jax.errors import DataError, ModelError
from ssm_jax.numerics.compile import is_traced, jit_unoptimised

_NUM_POINTS = 64


def check_auxiliary(model: Model) -> None:
    """Refuse a law that fails, and a value that no plausible parameters could have given."""
    if not model.auxiliary or is_traced(model):
        return
    noise = np.random.default_rng(0).normal(size=(_NUM_POINTS, model.space.size))
    found = _terms_near_typical(model, noise * np.linspace(0, 3, _NUM_POINTS)[:, None])
    for name, (family, is_discrete, tried) in () if is_traced(found) else found.items():
        y, terms = np.asarray(model.auxiliary[name].observed), np.asarray(tried)
        events = tuple(range(terms.ndim - 1, y.ndim))
        is_blank = np.isnan(y).all(axis=events)
        faults = {
            f"a {family} needs all of its values or none": np.isnan(y).any(axis=events) & ~is_blank,
            f"a {family} needs whole numbers": is_discrete & (y > np.floor(y)).any(axis=events),
            f"its {family} is undefined there. Fill in the law's own inputs, or drop that entry": (
                np.isnan(terms).all(axis=0)
            ),
            f"its {family} makes that impossible for all the parameters tried. Check the value and "
            "any total, or give ssm.param(..., init=) a plausible value": (
                ~is_blank & ~(terms > np.finfo(terms.dtype).min / 2).any(axis=0)
            ),
        }
        for fault, is_bad in faults.items():
            if is_bad.any():
                index = first_index(np.asarray(is_bad))
                raise DataError(
                    f"The auxiliary data {name!r} have {y[index].tolist()} at index "
                    f"{list(index)}, but {fault}.",
                    column=name,
                    value=y[index],
                )


@jit_unoptimised
def _terms_near_typical(model: Model, noise: Array) -> dict[str, tuple[str, bool, Array]]:
    """For each data set: its family, whether that is discrete, and its log-densities.

    Those are taken at parameters scattered about their typical values.
    """
    centre, spread = model.space.typical()
    kinds = {}

    def terms(name: str, data: Auxiliary) -> Array:
        try:
            law = unwrap(explained(data, "law", data.distribution))
            kinds[name] = type(law).__name__, law.support is not None and bool(law.is_discrete)
            return explained(data, "law", lambda: data.terms(blank=None))
        except ModelError as error:
            raise ModelError(f"Auxiliary data {name!r}: {error}") from error

    def one(position: Array) -> dict[str, Array]:
        fixed = model.with_params(model.space.constrain(position)[0]).auxiliary or {}
        return {name: terms(name, each) for name, each in fixed.items()}

    found = jax.vmap(one)(centre + spread * jnp.asarray(noise))
    return {name: (*kinds[name], each) for name, each in found.items()}
