"""The model that the flags describe."""

import argparse
import ast
import contextlib
import importlib.util
import inspect
import sys
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from numpyro.distributions import Distribution

from ssm_jax import dist, models
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import param
from ssm_jax.errors import Message, ModelError, message_of, suggest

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


def builder(flags: argparse.Namespace) -> Callable[[Data], Model]:
    """The model for some rows. The user's own may take its priors or its scaling from them."""
    if flags.model:
        return _users_own(flags.model)
    model = _ready_made(flags)
    return lambda _: model


def _ready_made(flags: argparse.Namespace) -> Model:
    """The model of `--process`, `--error` and their companions."""
    process, error = (
        flags.process or "gompertz",
        flags.error or ("lognormal" if flags.sd else "negbin"),
    )
    values: dict[str, Any] = {
        name: text if name == "defaults" else parse_prior(name, text) for name, text in flags.prior
    }
    if len(values) < len(flags.prior):
        raise ModelError("--prior is given twice for one parameter.")
    for name, value in values.items():
        if name != "initial" and isinstance(value, Distribution):
            values[name] = param(value)
    observation = {"sd_column": flags.sd} if flags.sd else {}
    if (name := _OBSERVATION_PARAMETERS.get(error, "")) in values:
        observation[name] = values.pop(name)
    for name in values.keys() & {"drivers", "removals", "lags", *_OBSERVATION_PARAMETERS.values()}:
        raise ModelError(f"--prior: this model has no parameter {name!r}.")
    if flags.lags == 2:
        if process not in ("gompertz", "ricker"):
            raise ModelError("--lags 2 goes with --process gompertz or ricker.")
        values["lags"] = 2
    return Model(
        PROCESSES[process](drivers=flags.driver, removals=flags.removals, **values),
        {flags.count: ERRORS[error](**observation)},
    )


def parse_prior(name: str, text: str) -> Distribution | float:
    """A number, or a distribution written as in Python with numbers for arguments. Runs no code."""
    try:
        node = ast.parse(text, mode="eval").body
        if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
            return float(ast.literal_eval(node))
        arguments = [float(ast.literal_eval(each)) for each in node.args]
        keywords = {str(each.arg): float(ast.literal_eval(each.value)) for each in node.keywords}
    except (SyntaxError, ValueError, TypeError):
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
