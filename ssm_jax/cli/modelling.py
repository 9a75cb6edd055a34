"""The model that the flags describe."""

import argparse
import ast
import contextlib
import dataclasses
import importlib.util
import inspect
import math
import sys
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
from numpyro.distributions import Distribution, HalfNormal

from ssm_jax import dist, models
from ssm_jax.cli import stocks
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import is_param, param
from ssm_jax.errors import Message, ModelError, message_of, suggest
from ssm_jax.models.defaults import replaced

Builder = Callable[[argparse.Namespace, Data], Model]
PROCESSES: dict[str, Any] = {
    "gompertz": models.Gompertz,
    "ricker": models.Ricker,
    "exponential": models.Exponential,
    "beverton-holt": models.BevertonHolt,
    "theta-logistic": models.ThetaLogistic,
    "trend": models.Trend,
}
ERRORS: dict[str, Any] = {
    "negbin": models.NegativeBinomial,
    "poisson": models.Poisson,
    "normal": models.Normal,
    "lognormal": models.LogNormal,
}
_OBSERVATION_PARAMETERS = {"negbin": "size", "normal": "sigma_obs", "lognormal": "sigma_obs"}
_NO_PARAMETERS = ("drivers", "removals", "lags", "season", "impute")
# The prior scale of the differences between pooled sites.
_SPREAD = 0.15


def builder(flags: argparse.Namespace) -> Builder:
    """The model for some flags and rows. The user's own may take its priors from the rows."""
    if not flags.model:
        return _ready_made
    own = _users_own(flags.model)
    return lambda _, data: own(data)


def _ready_made(flags: argparse.Namespace, data: Data) -> Model:
    """The model of `--process`, `--error` and their companions."""
    process = flags.process or ("trend" if flags.season else "gompertz")
    values: dict[str, Any] = {
        name: text if name == "defaults" else parse_prior(name, text) for name, text in flags.prior
    }
    if len(values) < len(flags.prior):
        raise ModelError("--prior is given twice for one parameter.")
    if flags.catch:
        return stocks.model_of(flags, values)
    observations = _observations(flags, values)
    for name in values.keys() & {*_NO_PARAMETERS, *_OBSERVATION_PARAMETERS.values()}:
        raise ModelError(f"--prior: this model has no parameter {name!r}.")
    values = {name: x if name == "initial" else _estimated(x) for name, x in values.items()}
    if flags.lags == 2:
        if process not in ("gompertz", "ricker"):
            raise ModelError("--lags 2 goes with --process gompertz or ricker.")
        values["lags"] = 2
    if flags.season:
        values["season"] = flags.season
    if flags.pool and process == "ricker" and not {"a", "b", "b2", "lags"} & values.keys():
        values["form"] = "rK"  # Unlike b, r does not depend on a site's size.
    shared = {"drivers": flags.driver, "removals": flags.removals, "impute": flags.impute}
    model = Model(PROCESSES[process](**shared, **values), observations)
    return _pooled(model.with_defaults(data)) if flags.pool else model


def _estimated(value: Any, name: str | None = None) -> Any:
    return param(value, name=name) if isinstance(value, Distribution) else value


def _observations(flags: argparse.Namespace, values: dict[str, Any]) -> dict[str, Any]:
    """One for each count. The priors that are theirs are taken out of `values`."""
    found, used = {}, set()
    # A fit of the first release remembers only the flags.
    sds = flags.sds if flags.errors else dict(zip(flags.count, flags.sd, strict=False))
    for count in flags.count:
        error = flags.errors.get(count) or flags.error or ("lognormal" if sds else "negbin")
        options = {"sd_column": sds[count]} if count in sds else {}
        for field in filter(None, [_OBSERVATION_PARAMETERS.get(error), "catchability"]):
            for name in (name for name in (field, f"{count}_{field}") if name in values):
                own = f"{count}_{field}" if flags.count[1:] else None
                options[field] = _estimated(values[name], own)
                used.add(name)
        found[count] = ERRORS[error](**options)
    for name in used:
        del values[name]
    return found


def _pooled(model: Model) -> Model:
    """Each site has its own size. Growth rates and effects vary a little; the rest is shared."""
    process: Any = model.process

    def varying(value: Any, name: str) -> Any:
        if not is_param(value):
            return value
        return param(value.prior, name=name, sites="pooled", spread=HalfNormal(_SPREAD))

    own = ["a", "K", *(["b", "b2"] if isinstance(process, models.Ricker) else [])]
    identities = {id(x.identity) for name in own if is_param(x := getattr(process, name))}

    def by_site(leaf: Any) -> Any:
        if not is_param(leaf):
            return leaf
        given = {keyword: by_site(each) for keyword, each in leaf.given.items()}
        return dataclasses.replace(leaf, given=given, by_site=id(leaf.identity) in identities)

    process = jax.tree.map(by_site, process, is_leaf=is_param)
    effects = {name: varying(x, f"effect_{name}") for name, x in process.effect.items()}
    return Model(replaced(process, effect=effects, r=varying(process.r, "r")), model.observations)


def remarks(flags: argparse.Namespace, data: Data) -> list[str]:
    """What the user may not know of the model that the flags gave."""
    if flags.catch:
        return stocks.remarks(flags, data)
    found, calendar = [], data.calendar
    if flags.pool and not flags.model:
        found.append(
            "The sites are pooled: each has its own size, growth rates and drivers' effects vary "
            "about a common value, and the other parameters are shared."
        )
    year = calendar.rows_a_year
    is_default = not (flags.model or flags.process or flags.season)
    if is_default and calendar.origin is not None and 2 <= year <= len(data) / 2:
        found.append(f"The model has no season. For a yearly one, pass --season {year:.5g}.")
    return found


def parse_prior(name: str, text: str) -> Distribution | float:
    """A number, or a distribution written as in Python with numbers for arguments. Runs no code."""
    try:
        node = ast.parse(text, mode="eval").body
        if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
            if not math.isfinite(number := float(ast.literal_eval(node))):
                raise OverflowError
            return number
        arguments = [float(ast.literal_eval(each)) for each in node.args]
        keywords = {str(each.arg): float(ast.literal_eval(each.value)) for each in node.keywords}
    # Python's parser answers deep nesting with the last two.
    except (SyntaxError, ValueError, TypeError, OverflowError, MemoryError, RecursionError):
        raise ModelError(
            f'--prior {name}: write a number, or a prior such as "Normal(0, 1)", not {text!r}.'
        ) from None
    families = {family.lower(): family for family in dist.__all__ if family[0].isupper()}
    if (family := families.get(node.func.id.lower())) is None:
        advice = suggest(node.func.id, families.values())
        raise ModelError(f"--prior {name}: there is no distribution {node.func.id!r}. {advice}")
    try:
        return getattr(dist, family)(*arguments, **keywords)
    except (TypeError, ValueError, AssertionError, AttributeError) as error:
        raise ModelError(f"--prior {name}={text}: {error}") from None


@contextlib.contextmanager
def _running(file: str) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [
            f" on line {f.lineno}" for f in frames if Path(f.filename) == Path(file).absolute()
        ]
        context = f"{file} failed{''.join(lines[-1:])} with {type(error).__name__}: "
        raise ModelError(Message(context, message_of(error))) from error


def _users_own(address: str) -> Callable[[Data], Model]:
    """The model at `file.py:name`. A function there is called, with the data if it takes any."""
    file, _, name = address.rpartition(":")
    spec = importlib.util.spec_from_file_location("_ssm_jax_user_model", file) if file else None
    if spec is None or spec.loader is None or not Path(file).is_file():
        raise ModelError(f"--model takes FILE.py:NAME, and {file or address!r} is no Python file.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, str(Path(file).resolve().parent))
    with _running(file):
        spec.loader.exec_module(module)

    def build(data: Data) -> Model:
        if callable(found := getattr(module, name, None)):
            with _running(file):
                found = found(data) if inspect.signature(found).parameters else found()
        if not isinstance(found, Model):
            choices = [key for key, value in vars(module).items() if isinstance(value, Model)]
            raise ModelError(f"{file} has no ssm.Model named {name!r}. {suggest(name, choices)}")
        return found

    return build
