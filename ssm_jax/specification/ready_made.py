"""Building the model that the options describe, and pooling its parameters over sites."""

import dataclasses
import inspect
from typing import Any

import jax
from numpyro.distributions import Distribution, HalfNormal

from ssm_jax import models
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import is_param, param
from ssm_jax.errors import Message, ModelError, Option
from ssm_jax.models.defaults import replaced
from ssm_jax.specification import stocks
from ssm_jax.specification.options import Options
from ssm_jax.specification.prior_text import parse_prior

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
_NO_PARAMETERS = ("drivers", "removals", "lags", "season", "impute", "year_effect")
# The prior scale of the differences between pooled sites.
_SPREAD = 0.15


def model_of(options: Options, data: Data) -> Model:
    """The user's own model, which may be a function of the rows, or else a ready-made one."""
    if options.model is None:
        return _ready_made(options, data)
    return options.model if isinstance(options.model, Model) else options.model(data)


def _ready_made(options: Options, data: Data) -> Model:
    if options.process == "auto":
        column, drivers = options.count[0], options.driver
        return models.automatic(data, season=options.season, column=column, drivers=drivers)
    process = options.process or ("trend" if options.season else "gompertz")
    values: dict[str, Any] = {
        name: parse_prior(name, prior) if isinstance(prior, str) else prior
        for name, prior in options.prior.items()
    }
    if options.catch:
        return stocks.model_of(options, values)
    observations = _observations(options, values)
    for name in values.keys() & {*_NO_PARAMETERS, *_OBSERVATION_PARAMETERS.values()}:
        raise ModelError(Message(Option("prior"), f": this model has no parameter {name!r}."))
    values = {name: x if name == "initial" else _estimated(x) for name, x in values.items()}
    if options.lags == 2:
        if process not in ("gompertz", "ricker"):
            raise ModelError(
                Message(
                    Option("lags", 2), " goes with ", Option("process", "gompertz"), " or ricker."
                )
            )
        values["lags"] = 2
    values |= {name: x for name in ("season", "year_effect") if (x := getattr(options, name))}
    if options.pool and process == "ricker" and not {"a", "b", "b2", "lags"} & values.keys():
        values["form"] = "rK"  # Unlike b, r does not depend on a site's size.
    shared = {"drivers": options.driver, "removals": options.removals, "impute": options.impute}
    model = Model(PROCESSES[process](**shared, **values), observations)
    return _pooled(model.with_defaults(data)) if options.pool else model


def priors_for(process: str, options: Options) -> dict[str, Any]:
    """The priors, less those of parameters that only the other processes have."""
    fields = {name: inspect.signature(PROCESSES[name]).parameters for name in options.processes}
    others = {field for each in fields.values() for field in each} - set(fields[process])
    return {name: prior for name, prior in options.prior.items() if name not in others}


def _estimated(value: Any, name: str | None = None) -> Any:
    return param(value, name=name) if isinstance(value, Distribution) else value


def _observations(options: Options, values: dict[str, Any]) -> dict[str, Any]:
    """One for each count. The priors that are theirs are taken out of `values`."""
    found, used = {}, set()
    for count in options.count:
        error = options.errors[count]
        fields = {"sd_column": options.sds[count]} if count in options.sds else {}
        for field in filter(None, [_OBSERVATION_PARAMETERS.get(error), "catchability"]):
            for name in (name for name in (field, f"{count}_{field}") if name in values):
                own = f"{count}_{field}" if options.count[1:] else None
                fields[field] = _estimated(values[name], own)
                used.add(name)
        found[count] = ERRORS[error](**fields)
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


def remarks(options: Options, data: Data) -> list[str]:
    """What the user may not know of the model that the options gave."""
    if options.catch:
        return stocks.remarks(options, data)
    found: list[str] = []
    calendar = data.calendar
    if options.pool and not options.model:
        found.append(
            "The sites are pooled: each has its own size, growth rates and drivers' effects vary "
            "about a common value, and the other parameters are shared."
        )
        if not options.year_effect:
            narrow = "If the sites have good years in common, their total is too sure without "
            found.append(Message(narrow, Option("year_effect"), "."))
    year = calendar.rows_a_year
    is_default = not (options.model or options.process or options.season)
    if is_default and calendar.origin is not None and 2 <= year <= len(data) / 2:
        season = Option("season", int(year) if year % 1 == 0 else float(f"{year:.5g}"))
        found.append(Message("The model has no season. For a yearly one, pass ", season, "."))
    return found
