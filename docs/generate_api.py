"""Write api.md from the signatures and docstrings. Run it with `make api`.

The page is the promise: a name comes onto it from an `__all__`, an attribute from its class's
`Attributes:` section, and any other member only from `MEMBERS` below.
"""

import dataclasses
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import ssm_jax as ssm
from ssm_jax.analysis.runs import Report
from ssm_jax.core.parameters import ParameterSpace
from ssm_jax.decisions.information import ValueOfInformation
from ssm_jax.forecasting.projection import Trajectory
from ssm_jax.forecasting.synthetic import Simulation
from ssm_jax.maximum_likelihood.profile import Profile
from ssm_jax.models.populations.population import Population

PAGE = Path(__file__).with_name("api.md")

INTRODUCTION = """\
# API reference

<!-- Written by `make api` from the docstrings. Edit those, not this page. -->

What this page lists is public, and later releases keep it. So are the
[command line](command-line.md) and the [file format](file-format.md). All else is internal, with or
without a leading underscore: other modules, other members of these classes, the constructors of
results, and the keys of a fit's `settings` and `stats` that the manual does not name. A method
object such as `ssm.HMC` holds settings; only `ssm.MCMC` is meant to be subclassed.

The examples assume `import ssm_jax as ssm`. `ssm.__version__` is the version, as text.

| Convention | Meaning |
|---|---|
| `model, data` or `fit` | The first arguments of a call |
| `key=` | A JAX key or an integer seed. Resamplers and `simulation_smoother` need a JAX key |
| `draws=`, `num_particles=` | The size of a result, and of the filter behind it |
| `params=` | Values, by name, for fields that hold an `ssm.param` |
| `devices=` | The [devices](devices.md) that share the work |
| `(draws, [sites,] rows, ...)` | A shape, whose site axis is there only if the data have sites |
"""

TOPICS = {
    "Tables and models": "read_table Data Model ParameterSpace Process Observation Exact Row param "
    "Scalar Covariates Auxiliary simulate Simulation",
    "Filtering": "particle_filter kalman_filter forward_filter smooth smoothed_sum "
    "compare_methods learn_proposal online_filter OnlineFilter",
    "Fitting": "fit Fit posterior Posterior load compare Importance HMC PMMH CorrelatedPMMH PGAS "
    "SMC SMC2 MCMC",
    "Maximum likelihood": "mle MaximumLikelihood Profile Cloning IF2 Gradient",
    "Forecasts and decisions": "forecast forecast_series Forecast Ensemble partition Partition "
    "variance_shares removable_variance Survey "
    "scenarios Scenarios Action Goal sweep Sweep search Search ValueOfInformation "
    "Trajectory backtest combine",
    "The command, from Python": "Analysis report Report",
    "Other JAX code": "log_density LogDensity particle_target numpyro_factor "
    "forecast_draws ForecastDraws join_processes",
    "Errors and warnings": "DataError ModelError DataWarning ReliabilityWarning",
}
SUBPACKAGES = (ssm.models, ssm.dist, ssm.checks, ssm.plot, ssm.datasets, ssm.filters, ssm.samplers)

# Users meet these classes but never import them, so their members are promised and not their place.
UNEXPORTED = {
    kind.__name__: kind
    for kind in (
        ParameterSpace,
        Simulation,
        Profile,
        Population,
        Report,
        Trajectory,
        ValueOfInformation,
    )
}

MEMBERS = {
    "Analysis": "data model inputs run",
    "Data": "from_arrays __getitem__ __len__ times to_frame until",
    "Model": "process observations auxiliary streams space with_params with_defaults with_prior_of",
    "ParameterSpace": "names size constrain unconstrain",
    "Process": "initial step simulate skeleton quantity blank_inputs with_defaults",
    "Observation": "observe with_defaults",
    "Auxiliary": "log_likelihood",
    "Row": "t dt __getitem__ previous shared all_sites site",
    "Simulation": "draw to_frame",
    "Fit": "from_draws shape summary by_series "
    "with_learned_prior state_summary derive update to_arviz save",
    "MaximumLikelihood": "estimate log_likelihood log_likelihood_se aic summary covariance starts "
    "trace cloning profile",
    "Forecast": "times num_draws num_failed summary quantiles summed probability "
    "extinction_risk extinction_time to_xarray to_efi to_hubverse",
    "Partition": "to_frame",
    "Scenarios": "baseline summary probabilities effects derive expected_utility "
    "value_of_information",
    "Goal": "met",
    "Sweep": "least too_close",
    "Search": "meets_limit",
    "Trajectory": "taken",
    "LogDensity": "__call__ size position params path",
    "ODE": "vector_field solve",
    "SDE": "drift diffusion",
    "Compartments": "initial_counts flows ode",
    "MatrixProcess": "matrix",
    "Deer": "matrix",
    "SurplusProduction": "reference_points status",
    "Structural": "signal",
    "NoiseForm": "noise_size from_noise noise_free",
    "Backtest": "summary",
    "PredictiveCheck": "summary findings",
    "Residuals": "summary autocorrelation spread findings",
    "FeynmanKac": "initial move look_ahead select noise_size move_by log_density log_weight "
    "path_of",
    "MCMC": "kernel first_tuning adapt tune",
    "Target": "log_prior feynman_kac params estimate over_sites",
    "ModelTarget": "size position with_feynman_kac",
    "Proposal": "fitted",
    "PMMHState": "position log_prior log_likelihood path logdensity",
    "GibbsState": "position path",
    "SMC2State": "is_finished",
    "FilterInfo": "log_likelihood_increment ess resampled num_impossible ancestors",
    "FilterResult": "filtered_mean",
    "FilterState": "particles log_weights weights total ess log_likelihood rows_seen "
    "normalised_log_weights log_likelihood_se mean_of",
    "KalmanResult": "predicted_mean predicted_sd filtered_mean filtered_sd mean",
    "Paris": "init step run",
    "ParisState": "filter sums estimate",
    "ParticleFilter": "init step run",
    "OnlineFilter": "update log_likelihood log_likelihood_increment mean sd state data model",
    "Twisted": "for_rows",
}

# The library makes these, or users subclass them, so no constructor is shown.
NOT_CALLED = {
    *UNEXPORTED,
    *("Process", "Observation", "NoiseForm", "FeynmanKac", "Row", "LogDensity"),
    *("Fit", "MaximumLikelihood", "Forecast", "Partition", "Scenarios", "Sweep", "Search"),
    *("MCMC", "Target", "ModelTarget", "PMMHState", "PMMHInfo", "SMC2State", "TemperingInfo"),
    *("Backtest", "PredictiveCheck", "Residuals"),
    *("FilterInfo", "FilterResult", "FilterState", "KalmanResult", "SmoothResult"),
    *("ForwardResult", "ForecastDraws", "OnlineFilter", "Twisted"),
    *("FixedLagResult", "ParisState"),
} - {"Population"}

# A type alias has no docstring of its own.
ALIASES = {"Scalar": "The annotation of a field that holds a number, an array or an `ssm.param`."}
OPERATORS = {"__call__": "self({})", "__getitem__": "self[{}]", "__len__": "len(self)"}


def arguments(function: Any) -> str:
    """The arguments without their annotations, and without those that are private."""
    signature, shown = inspect.signature(function), []
    for name, argument in signature.parameters.items():
        if name in ("self", "cls") or name.startswith("_"):
            continue
        argument = argument.replace(annotation=argument.empty)
        plain = isinstance(argument.default, str | int | float | tuple | None)
        is_shown = plain or argument.default is argument.empty
        shown.append(argument if is_shown else argument.replace(default=...))
    return str(inspect.Signature(shown))[1:-1].replace("=Ellipsis", "=...")


def prose(docstring: str) -> str:
    """A docstring as Markdown: its sections of names become lists."""

    def section(found: re.Match) -> str:
        title, body = found[1], textwrap.dedent(found[2])
        entries = [" ".join(entry.split()) for entry in re.split(r"\n(?=\S)", body.strip())]
        if title not in ("Args", "Attributes"):
            return f"{title}: {' '.join(entries)}\n"
        pairs = (entry.split(": ", 1) for entry in entries)
        items = "".join(f"- `{name}`: {text}\n" for name, text in pairs)
        return items if title == "Args" else f"{title}:\n\n{items}"

    return re.sub(r"^(\w+):\n((?:    .*\n?)+)", section, docstring, flags=re.MULTILINE).strip()


def own_docstring(thing: Any) -> str:
    """The docstring, which must be written for this thing and not inherited or generated."""
    text = inspect.cleandoc(thing.__doc__ or "")
    if not text or text.startswith(f"{thing.__name__}("):
        raise ValueError(f"{thing.__qualname__} is public, so it needs a docstring.")
    return text


def members(kind: type) -> Iterator[str]:
    """A line for the plain fields, and an item for each method and property."""
    names = MEMBERS.get(kind.__name__, "").split()
    fields = getattr(kind, "_fields", ())
    if dataclasses.is_dataclass(kind):
        fields = [field.name for field in dataclasses.fields(kind)]
    if plain := [f"`{name}`" for name in names if name in fields]:
        yield f"Fields: {', '.join(plain)}."
    items = []
    for name in (name for name in names if name not in fields):
        member = getattr(kind, name)
        if not (text := inspect.getdoc(member)):
            raise ValueError(f"{kind.__name__}.{name} is public, so it needs a docstring.")
        if inspect.isfunction(member) or inspect.ismethod(member):
            owner = kind.__name__ if inspect.ismethod(member) else ""
            name = OPERATORS.get(name, f"{owner}.{name}({{}})").format(arguments(member))
        else:
            name = f".{name}"
        items.append("- " + textwrap.indent(f"**`{name}`** {prose(text)}", "  ").lstrip())
    if items:
        yield "Members:\n\n" + "\n".join(items)


def entry(prefix: str, name: str, thing: Any) -> Iterator[str]:
    """The paragraphs about one name."""
    title = name if name in UNEXPORTED else f"{prefix}.{name}"
    yield f"### `{title}`"
    if name in ALIASES:
        yield ALIASES[name]
        return
    if name in UNEXPORTED:
        yield "*Not for import.*"
    if name not in NOT_CALLED and not (inspect.isclass(thing) and issubclass(thing, Exception)):
        is_plain_class = inspect.isclass(thing) and not issubclass(thing, tuple)
        call = f"{name}({arguments(thing.__init__ if is_plain_class else thing)})"
        yield f"```py\n{textwrap.fill(call, 96, subsequent_indent='    ')}\n```"
    yield prose(own_docstring(thing))
    if inspect.isclass(thing):
        yield from members(thing)


def sections() -> Iterator[tuple[str, str, str, dict[str, Any]]]:
    """Each section's title, introduction, prefix and things by name."""
    for title, names in TOPICS.items():
        found = {name: UNEXPORTED.get(name) or getattr(ssm, name) for name in names.split()}
        yield title, "", "ssm", found
    for package in SUBPACKAGES:
        found = {name: getattr(package, name) for name in package.__all__}
        ours = {
            k: v for k, v in found.items() if getattr(v, "__module__", "").startswith("ssm_jax")
        }
        if package is ssm.models:
            ours["Population"] = Population
        prefix = package.__name__.replace("ssm_jax", "ssm")
        yield f"`{prefix}`", own_docstring(package), prefix, dict(sorted(ours.items()))


def anchor(title: str) -> str:
    """GitHub's name for a heading."""
    return re.sub(r"[^\w -]", "", title).lower().replace(" ", "-")


def page() -> str:
    """The whole reference."""
    contents, body = ["| Section | Names |", "|---|---|"], []
    for title, introduction, prefix, things in sections():
        listed = ", ".join(f"`{name}`" for name in things if name not in UNEXPORTED)
        contents.append(f"| [{title}](#{anchor(title)}) | {listed} |")
        body += [f"## {title}", introduction]
        body += [text for name, thing in things.items() for text in entry(prefix, name, thing)]
    return "\n\n".join([INTRODUCTION.strip(), "\n".join(contents), *filter(None, body)]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
