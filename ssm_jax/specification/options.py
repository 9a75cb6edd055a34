"""The options that `ssm.Analysis` and the command line share, and checks of their combinations.

This file imports nothing heavy, so that the command answers help and mistakes at once.
"""

import dataclasses
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

from ssm_jax.errors import Message, Option, require_count, suggest

# A test holds these names to the tables that give them their meaning.
METHODS = ("importance", "hmc", "pmmh", "correlated_pmmh", "pgas", "smc", "smc2")
LIKELIHOOD_METHODS = ("cloning", "if2", "gradient")
PROCESSES = (
    "gompertz",
    "ricker",
    "exponential",
    "beverton-holt",
    "theta-logistic",
    "trend",
    "auto",
)
ERRORS = ("negbin", "poisson", "normal", "lognormal")
CALENDARS = "mmwr", "iso"
CHOICES: dict[str, tuple] = {
    "process": PROCESSES,
    "error": ERRORS,
    "calendar": CALENDARS,
    "method": ("auto", *METHODS, *LIKELIHOOD_METHODS),
    "lags": (1, 2),
    "centre": ("mean", "median"),
    "precision": ("float32", "float64"),
}
FILL_RULES = ("estimate", "linear", "previous", "mean")
# Those of `ssm.read_table`.
READING = (
    *("missing", "decimal", "date_order", "times_across", "header_line", "last_line", "sheet"),
    *("separator", "encoding"),
)
# These say which model is fitted to what, so a saved fit remembers them.
OF_THE_FIT = (
    *("time", "count", "sd", "removals", "limits", "site", "where", "exclude", "week", "calendar"),
    *("catch", "cv", "step", "driver", "process", "lags", "error", "prior", "season", "pool"),
    *("since", "year_effect"),
)
OF_THE_METHOD = ("method", "draws", "chains")
_LISTS = ("join", "time", "count", "sd", "driver", "cv", "site", "goals")


def _mapping() -> Any:
    return dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """What the user gave: see `Analysis`. The fields from `time_parts` on are found later."""

    table: Any = None
    join: Sequence[Any] = ()
    fit: Any = None
    update: bool = False

    time: Sequence[str] = ()
    week: str | None = None
    calendar: str | None = None
    step: Any = None
    count: Sequence[str] = ()
    sd: Sequence[str] = ()
    limits: Sequence[Sequence[str]] = ()
    removals: str | None = None
    driver: Sequence[str] = ()
    catch: str | None = None
    cv: Sequence[str] = ()
    fill: Mapping[str, Any] = _mapping()

    where: Mapping[str, Sequence] = _mapping()
    exclude: Mapping[str, Sequence] = _mapping()
    since: Any = None
    until: Any = None
    site: Sequence[str] = ()
    pool: bool = False
    year_effect: bool = False

    model: Any = None
    process: str | None = None
    season: Any = None
    lags: int | None = None
    error: str | None = None
    prior: Mapping[str, Any] = _mapping()

    horizon: int = 10
    ensemble: Mapping[str, Any] = _mapping()
    inputs: Mapping[str, Any] = _mapping()
    scenarios: Mapping[str, Any] = _mapping()
    goals: Sequence[Any] = ()
    sweep: tuple[str, Any] | None = None
    probability: float | None = None
    centre: Any = "mean"
    backtest: Any = None
    quantiles: Sequence[float] | None = None
    group: Mapping[str, Any] = _mapping()
    sum_steps: int | None = None
    hub: str | None = None

    method: str | None = None
    draws: int | None = None
    chains: int | None = None
    devices: Any = None
    precision: str = "float64"
    key: Any = 0

    missing: Any = None
    decimal: str | None = None
    date_order: str | None = None
    times_across: str | None = None
    header_line: int | None = None
    last_line: int | None = None
    sheet: str | None = None
    separator: str | None = None
    encoding: str | None = None

    # The columns that make up the time, by role, and the order of day and month in its dates.
    time_parts: Mapping[str, str] = _mapping()
    date_form: str | None = None
    # The first and last instants that `since` and `until` allow.
    first: Any = None
    last: Any = None
    # By count: its error, and its column of standard errors. Then those whose zeros are replaced.
    errors: Mapping[str, str] = _mapping()
    sds: Mapping[str, str] = _mapping()
    zeros: Sequence[str] = ()
    impute: bool = False
    # The site, where each of many has a model of its own.
    site_name: str | None = None
    # All the processes, if there are several to weigh. `process` is then the first.
    processes: Sequence[str] = ()

    @classmethod
    def of(cls, **given: Any) -> Self:
        """From a user's keywords. Raises a `ValueError` for those that do not go together."""
        names = [field.name for field in dataclasses.fields(cls)]
        known = names[: names.index("time_parts")]
        for name in given.keys() - set(known):
            raise TypeError(f"There is no option {name!r}. {suggest(name, known)}")
        given = {name: value for name, value in given.items() if value is not None}
        given |= {name: _as_list(given[name]) for name in _LISTS if name in given}
        for name in given.keys() & {"where", "exclude"}:
            given[name] = {column: _as_list(values) for column, values in given[name].items()}
        if isinstance(next(iter(given.get("limits", ())), None), str):
            given["limits"] = [given["limits"]]
        if "process" in given:
            each = list(dict.fromkeys(_as_list(given["process"])))
            given |= {"process": next(iter(each), None), "processes": each if each[1:] else ()}
        options = cls(**given)
        for name in ("horizon", "draws", "chains", "sum_steps"):
            require_count(name, given.get(name, 1))
        for mistake in options._mistakes():
            raise ValueError(mistake)
        return options

    def but(self, **values: Any) -> Self:
        """A copy, with some values replaced."""
        return dataclasses.replace(self, **values)

    @property
    def time_column(self) -> str:
        """The column that holds the whole time, once its parts are joined."""
        return column_of(self.time_parts)

    @property
    def site_column(self) -> str:
        """The name of the column of sites, which may join several."""
        return " / ".join(self.site)

    def _given(self, *names: str) -> list[Option]:
        return [Option(n) for n in names if getattr(self, n)]

    def _mistakes(self) -> Iterator[str]:
        for name, choices in CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                yield Message(Option(name, value), f" is unknown. {suggest(value, choices)}")
        yield from self._mistakes_with_several_processes()
        for column, rule in self.fill.items():
            if rule not in FILL_RULES and not _is_finite(rule):
                rules = ", ".join(FILL_RULES)
                yield Message(Option("fill", {column: rule}), f": give a number or {rules}.")
        if self.sweep and not self.goals:
            yield _needs("sweep", Option("goals"))
        if self.probability and not self.sweep:
            yield _needs("probability", Option("sweep"))
        if self.method in LIKELIHOOD_METHODS:
            for option in self._given("chains", "pool"):
                yield Message(option, " needs a Bayesian fit, not ", Option("method", self.method))
        for option in self._given("group", "hub") if not (self.site or self.fit) else ():
            yield _needs(option.name, Option("site"))
        if self.table is None:
            yield from (_needs(option.name, "a table") for option in self._given("join", "update"))
        elif not is_path(self.table):
            for name in (name for name in READING if getattr(self, name) is not None):
                yield Message(Option(name), " is for reading a file, and the table is none.")
        yield from self._mistakes_with_a_fit() if self.fit else self._mistakes_in_the_model()

    def _mistakes_with_several_processes(self) -> Iterator[str]:
        several = Message("Several of ", Option("process"))
        for name in self.processes:
            if name not in PROCESSES:
                yield Message(Option("process", name), f" is unknown. {suggest(name, PROCESSES)}")
        if self.processes and self.site:
            yield Message(
                several, " are weighed on one series. Choose a site with ", Option("where")
            )
        if self.processes and self.method in LIKELIHOOD_METHODS:
            yield Message(several, " need Bayesian fits, not ", Option("method", self.method))
        if "auto" in self.processes:
            yield Message(Option("process", "auto"), " has its own error, so it goes alone")
        if self.processes and self.season:
            yield Message(_needs("season", Option("process", "trend")), " alone")

    def _mistakes_with_a_fit(self) -> Iterator[str]:
        for option in self._given(*OF_THE_FIT, *OF_THE_METHOD, *["until"] * (not self.update)):
            settled = " was settled when the fit was made, so it cannot go with "
            yield Message(option, settled, Option("fit"))

    def _mistakes_in_the_model(self) -> Iterator[str]:
        count, sd, limits, model = map(Option, ("count", "sd", "limits", "model"))
        if self.update:
            yield _needs("update", Option("fit"))
        if self.table is None:
            yield Message("Give a table, or a saved ", Option("fit"))
        if is_path(self.table) and os.fspath(self.table).endswith(".nc"):
            yield Message("To use a saved fit, write ", Option("fit", os.fspath(self.table)))
        if not self.time:
            yield Message("Give the column of times with ", Option("time"))
        ready_made = ("process", "lags", "error", "sd", "limits", "driver", "prior", "season")
        for option in self._given(*ready_made, "year_effect") if self.model else ():
            yield Message(option, " describes a ready-made model, so it cannot go with ", model)
        if not self.model and not self.count:
            yield Message("Give ", count, ", or your own ", model)
        others: tuple[str, ...] = (
            "model",
            "process",
            "lags",
            "error",
            "driver",
            "season",
            "removals",
            "pool",
        )
        for option in self._given(*others) if self.catch else ():
            stock = " fits a surplus production model, which takes no "
            yield Message(Option("catch"), stock, option)
        if self.cv and (not self.catch or self.sd or self.limits):
            yield Message(_needs("cv", Option("catch")), ", in place of ", sd, " or ", limits)
        if len(self.cv) not in (0, len(self.count)) and (self.cv[1:] or "{}" not in self.cv[0]):
            pattern = ', or once with {} for their names, as in "{}_cv"'
            yield Message("Give ", Option("cv"), " once for each ", count, pattern)
        if self.sd and self.limits:
            yield Message("Give ", sd, " or ", limits, ", but not both")
        for option in self._given("sd", "limits"):
            if self.error in ("poisson", "negbin"):
                yield Message(_needs(option.name, Option("error", "normal")), " or lognormal")
            if len(getattr(self, option.name)) != len(self.count):
                yield Message("Give ", option, " once for each ", count, ", in the same order")
        auto = Option("process", "auto")
        if self.season and self.process not in (None, "trend", "auto"):
            yield Message(_needs("season", Option("process", "trend")), " or auto")
        if isinstance(self.season, list | tuple) and self.process != "auto":
            yield Message("Several seasons go with ", auto)
        others = ("lags", "error", "sd", "limits", "prior", "removals", "pool")
        for option in self._given(*others) if self.process == "auto" else ():
            yield Message(auto, " makes its own choices, and takes no ", option)
        if self.process == "auto" and (self.count[1:] or self.method not in (None, "auto")):
            yield Message(auto, " takes one ", count, ", and has its own ", Option("method"))
        if self.pool and not self.site:
            yield _needs("pool", Option("site"))
        if self.year_effect and not self.pool:
            yield _needs("year_effect", Option("pool"))


def column_of(time_parts: Mapping[str, str]) -> str:
    """The column that takes the whole time: that of its finest part."""
    return next(time_parts[role] for role in ("time", "day", "month", "week") if role in time_parts)


def is_path(value: object) -> bool:
    """Whether a table or a fit is named by its file, and is not at hand."""
    return isinstance(value, str | os.PathLike)


def _needs(name: str, other: Option | str) -> Message:
    return Message(Option(name), " goes with ", other)


def _as_list(value: Any) -> list:
    return list(value) if isinstance(value, list | tuple) else [value]


def _is_finite(value: Any) -> bool:
    try:
        return math.isfinite(float(value))
    except (TypeError, ValueError):
        return False
