"""The surplus production model that the option `catch` asks for, and notes on its assumptions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpyro.distributions import Distribution

from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import param
from ssm_jax.errors import DataWarning, Message, ModelError, Option, suggest, warn
from ssm_jax.models import StockIndex, SurplusProduction
from ssm_jax.specification.options import Options

_OF_STOCK, _OF_INDEX = ("r", "K", "sigma", "shape", "depletion"), ("level", "sigma_obs")
RECENT_ROWS = 3
# A first catch above this share of the largest is no new fishery's.
_ESTABLISHED = 0.2


def model_of(options: Options, priors: Mapping[str, Any]) -> Model:
    """Each count is an index. A prior of an index's parameter serves all, unless it names one."""
    known = [
        *_OF_STOCK,
        *_OF_INDEX,
        *(f"{c}_{field}" for c in options.count for field in _OF_INDEX),
    ]
    for name in priors.keys() - known:
        raise ModelError(
            Message(
                Option("prior"), f": this model has no parameter {name!r}. {suggest(name, known)}"
            )
        )

    def value(*names: str) -> Any:
        given = next((priors[name] for name in names if name in priors), None)
        return param(given) if isinstance(given, Distribution) else given

    cvs = dict(zip(options.count, options.cv, strict=False))
    indices = {
        count: StockIndex(
            sd_column=options.sds.get(count),
            cv_column=cvs.get(count),
            **{field: value(f"{count}_{field}", field) for field in _OF_INDEX},
        )
        for count in options.count
    }
    return Model(SurplusProduction(str(options.catch), **{n: value(n) for n in _OF_STOCK}), indices)


def recent_catch(data: Data, name: str) -> float:
    """The catch that goes on if nothing is done."""
    return float(np.mean(data[name][-RECENT_ROWS:]))


def remarks(options: Options, data: Data) -> list[str]:
    """The assumptions that most decide the answer."""
    found: list[str] = []
    if "depletion" not in options.prior:
        catches = data[str(options.catch)]
        said = f"The stock is taken to be unfished at {data.where((0,))}"
        if (share := catches[0] / catches.max()) > _ESTABLISHED:
            doubt = Message(
                f"{said}, but that catch is {share:.0%} of the largest. If it was not, pass "
                "such as ",
                *(Option("prior", {"depletion": "Beta(6, 4)"}), ", its share of K then."),
            )
            warn(doubt, DataWarning, kind="established fishery")
        else:
            found.append(Message(f"{said}.", kind="unfished start"))
    if "r" not in options.prior:
        found.append(
            Message(
                "Indices seldom tell r from K, and r has a general prior. If the species' life "
                "history gives one, pass such as ",
                *(Option("prior", {"r": "LogNormal(-0.9, 0.4)"}), "."),
            )
        )
    return found
