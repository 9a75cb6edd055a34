"""What `--catch` asks for: a surplus production model, and the choices that go with it."""

import argparse
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpyro.distributions import Distribution

from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import param
from ssm_jax.errors import DataWarning, ModelError, suggest, warn
from ssm_jax.models import StockIndex, SurplusProduction

_OF_STOCK, _OF_INDEX = ("r", "K", "sigma", "shape", "depletion"), ("level", "sigma_obs")
RECENT_ROWS = 3
# A first catch above this share of the largest is no new fishery's.
_ESTABLISHED = 0.2


def model_of(flags: argparse.Namespace, priors: Mapping[str, Any]) -> Model:
    """Each count is an index. A prior of an index's parameter serves all, unless it names one."""
    known = [*_OF_STOCK, *_OF_INDEX, *(f"{c}_{field}" for c in flags.count for field in _OF_INDEX)]
    for name in priors.keys() - known:
        raise ModelError(f"--prior: this model has no parameter {name!r}. {suggest(name, known)}")

    def value(*names: str) -> Any:
        given = next((priors[name] for name in names if name in priors), None)
        return param(given) if isinstance(given, Distribution) else given

    cvs = dict(zip(flags.count, flags.cv, strict=False))
    indices = {
        count: StockIndex(
            sd_column=flags.sds.get(count),
            cv_column=cvs.get(count),
            **{field: value(f"{count}_{field}", field) for field in _OF_INDEX},
        )
        for count in flags.count
    }
    return Model(SurplusProduction(flags.catch, **{n: value(n) for n in _OF_STOCK}), indices)


def recent_catch(data: Data, name: str) -> float:
    """The catch that goes on if nothing is done."""
    return float(np.mean(data[name][-RECENT_ROWS:]))


def remarks(flags: argparse.Namespace, data: Data) -> list[str]:
    """The assumptions that most decide the answer."""
    found, priors, catches = [], dict(flags.prior), data[flags.catch]
    if "depletion" not in priors:
        said = f"The stock is taken to be unfished at {data.where((0,))}"
        remedy = 'If it was not, pass such as --prior "depletion=Beta(6, 4)", its share of K then.'
        if (share := catches[0] / catches.max()) > _ESTABLISHED:
            warn(f"{said}, but that catch is {share:.0%} of the largest. {remedy}", DataWarning)
        else:
            found.append(f"{said}.")
    if "r" not in priors:
        found.append(
            "Indices seldom tell r from K, and r has a general prior. If the species' life history "
            'gives one, pass such as --prior "r=LogNormal(-0.9, 0.4)".'
        )
    return found
