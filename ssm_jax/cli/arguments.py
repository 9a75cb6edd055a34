"""The command line's flags."""

import argparse
import copy
import math
import sys
from collections.abc import Callable, Iterator
from typing import Any

# This file imports nothing heavy, so that help and slips are answered at once. A test holds these
# names to the tables that give them their meaning.
METHODS = ("importance", "hmc", "pmmh", "correlated_pmmh", "pgas", "smc", "smc2")
PROCESSES = ("gompertz", "ricker", "exponential", "beverton-holt", "theta-logistic", "trend")
ERRORS = ("negbin", "poisson", "normal", "lognormal")
CALENDARS = "mmwr", "iso"
LIKELIHOOD_METHODS = ("cloning", "if2", "gradient")
# These two say which model is fitted to what, so a saved fit remembers them.
COLUMN_FLAGS = (
    *("time", "count", "sd", "removals", "limits", "site", "where", "week", "calendar"),
    *("catch", "cv"),
)
MODEL_FLAGS = ("step", "driver", "process", "lags", "error", "prior", "season", "pool", "since")
# What the table settles, beside the flags: see cli/intake/reading.py and settling.py.
SETTLED = {"parts": {}, "errors": {}, "sds": {}, "zeros": [], "impute": False}
# The release took one value for each of these, which is why argparse stores only the last.
_ADDING_UP = ("time", "count", "sd")
_FILL_RULES = ("estimate", "linear", "previous", "mean")
FITTING_FLAGS = ("method", "draws", "chains")
_MOST_STEPS, _MOST_DEVICES = 10_000, 1024
TABLE_OPTIONS = {
    "missing": "a further code for a missing value, such as -999; repeatable",
    "decimal": "the decimal mark, . or ,",
    "date_order": "dmy, mdy or ymd",
    "times_across": "the times run across the header; give a name for the values",
    "header_line": "the line that holds the column names",
    "last_line": "the last line of the table",
    "sheet": "the sheet of a workbook",
    "separator": "the character between cells, or tab",
    "encoding": "such as cp1252",
}


def _whole(least: int, most: int = 2**31 - 1) -> Callable[[str], int]:
    def read(text: str) -> int:
        if not (text.strip().isdecimal() and least <= int(text) <= most):
            raise argparse.ArgumentTypeError(
                f"{text!r} is not a whole number from {least} to {most}"
            )
        return int(text)

    return read


def _positive(most: float) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not 0 < float(text) <= most:
            raise argparse.ArgumentTypeError(f"{text} is not above 0 and at most {most:g}")
        return float(text)

    return number


def _step(text: str) -> float | str:
    """A number; or a pandas frequency, which the table's reader checks."""
    try:
        float(text)
    except ValueError:
        return text
    return _positive(1e15)(text)


def _devices(text: str) -> int | str:
    return text if text == "all" else _whole(1, _MOST_DEVICES)(text)


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals and value):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name, value


def _levels(text: str) -> list[float]:
    try:
        levels = sorted({*map(float, text.split(","))})
        if all(0 < level < 1 for level in levels):
            return levels
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a list of numbers between 0 and 1")


def _filling(text: str) -> tuple[str, str]:
    name, rule = _pair(text)
    try:
        if rule in _FILL_RULES or math.isfinite(float(rule)):
            return name, rule
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{rule!r} is not a number or {', '.join(_FILL_RULES)}")


def changed(flags: argparse.Namespace, **values: Any) -> argparse.Namespace:
    """A copy of the flags, with some values replaced."""
    return argparse.Namespace(**vars(flags) | values)


def _add_question_flags(command: argparse.ArgumentParser) -> None:
    asked = command.add_argument_group("questions")
    asked.add_argument(
        "--scenario",
        nargs="+",
        action="append",
        default=[],
        metavar=("NAME", "COLUMN=VALUE"),
        help="an action that sets future inputs or parameters: to a number, to a list such as "
        "300,300,0, or to a multiple such as x0.6; repeatable",
    )
    asked.add_argument(
        "--goal",
        action="append",
        default=[],
        help='such as "below 4000", "above 50 throughout", "below 10 ever" or "between 3000 and '
        '4000 at 2015"; repeatable',
    )
    asked.add_argument(
        "--sweep",
        type=_pair,
        metavar="COLUMN=FIRST:LAST:STEP",
        help="find the first level that meets the first goal",
    )
    asked.add_argument("--probability", type=_positive(1), help="that --sweep needs; default: 0.9")
    asked.add_argument(
        "--centre",
        choices=("mean", "median"),
        default="mean",
        help="where the partition holds a source that is off; default: mean",
    )
    asked.add_argument(
        "--backtest",
        metavar="TIME",
        help='score forecasts made at this time and each later one; or with "last N", at the N '
        "times before each site's last",
    )

    handed = command.add_argument_group("forecasts to hand in")
    handed.add_argument(
        "--quantiles", type=_levels, metavar="LEVELS", help="of future counts, such as 0.1,0.5,0.9"
    )
    handed.add_argument(
        "--group",
        type=_pair,
        action="append",
        default=[],
        metavar="NAME=SITE,SITE",
        help="forecast the sum of these sites, or with * of all; repeatable",
    )
    handed.add_argument(
        "--sum-steps", type=_whole(1), metavar="N", help="forecast sums over each N steps"
    )
    handed.add_argument(
        "--hub",
        metavar="TARGET",
        help='write a hub submission, for a target such as "wk inc flu hosp"',
    )


def _add_precision(group: Any, default: str) -> None:
    meaning = f"most GPUs are far faster in float32; default: {default}"
    group.add_argument("--precision", choices=("float32", "float64"), default=default, help=meaning)


def _add_run_flags(command: argparse.ArgumentParser, fits: bool = True) -> None:
    run = command.add_argument_group("the run")
    run.add_argument("--out", default="out", metavar="FOLDER", help="default: out")
    run.add_argument("--seed", type=_whole(0), default=0, help="default: 0")
    run.add_argument(
        "--devices",
        type=_devices,
        default="all",
        metavar="N",
        help="how many GPUs, or else cores, to use; default: all",
    )
    _add_precision(run, "float64")
    if not fits:
        return
    run.add_argument(
        "--method",
        choices=["auto", *METHODS, *LIKELIHOOD_METHODS],
        help="default: auto; the last three maximise the likelihood",
    )
    run.add_argument("--draws", type=_whole(1), help="for each chain; default: until converged")
    run.add_argument("--chains", type=_whole(1), help="default: 8")


def _add_model_flags(command: argparse.ArgumentParser) -> None:
    columns = command.add_argument_group("columns")
    columns.add_argument(
        "--time", metavar="COLUMN", help="years, dates or numbers; repeat it for year and month"
    )
    columns.add_argument("--week", metavar="COLUMN", help="weeks of --time's years or seasons")
    columns.add_argument(
        "--calendar", choices=CALENDARS, help="of numbered weeks; default: as the table shows"
    )
    columns.add_argument(
        "--step",
        type=_step,
        help="the time between rows (for dates: days, weekday, or a pandas frequency such as MS); "
        "default: from the times, and 1 for years",
    )
    columns.add_argument(
        "--count", metavar="COLUMN", help="the observed abundance; repeat it for further indices"
    )
    columns.add_argument("--sd", metavar="COLUMN", help="each count's known standard error")
    columns.add_argument(
        "--limits",
        nargs=2,
        action="append",
        default=[],
        metavar=("LOWER", "UPPER"),
        help="the columns of each count's 95%% limits, in place of --sd",
    )
    columns.add_argument("--removals", metavar="COLUMN", help="taken before each row's growth")
    columns.add_argument(
        "--driver", action="append", default=[], metavar="COLUMN", help="of growth; repeatable"
    )

    stock = command.add_argument_group("a fished stock")
    stock.add_argument(
        "--catch", metavar="COLUMN", help="fit surplus production, with each --count as an index"
    )
    stock.add_argument(
        "--cv",
        action="append",
        default=[],
        metavar="COLUMN",
        help="each index's standard error on the log scale; or one name for all, in which {} "
        "stands for the index's",
    )

    rows = command.add_argument_group("rows and sites")
    rows.add_argument(
        "--where",
        type=_pair,
        action="append",
        default=[],
        metavar="COLUMN=VALUE",
        help="keep these rows, or with != the others; repeatable",
    )
    rows.add_argument(
        "--from", dest="since", metavar="TIME", help="fit from here; default: the first count"
    )
    rows.add_argument(
        "--site",
        action="append",
        default=[],
        metavar="COLUMN",
        help="fit each of its values as a series of its own; repeatable",
    )
    rows.add_argument("--pool", action="store_true", help="let the sites share their parameters")

    model = command.add_argument_group("a ready-made model")
    model.add_argument(
        "--process", choices=PROCESSES, help="default: gompertz, or trend with --season"
    )
    model.add_argument(
        "--season", type=_positive(1e9), metavar="N", help="a period in rows, such as 12 or 52.18"
    )
    model.add_argument("--lags", type=int, choices=(1, 2), help="of density dependence; default: 1")
    model.add_argument(
        "--error",
        choices=ERRORS,
        help="default: negbin for counts, and lognormal for measurements or with --sd",
    )
    model.add_argument(
        "--prior",
        type=_pair,
        action="append",
        default=[],
        metavar="NAME=PRIOR",
        help='such as "a=Normal(0.1, 0.02)", or a number to fix it; repeatable',
    )


def _add_source_flags(command: argparse.ArgumentParser, updates: bool) -> None:
    table = "the fitted rows and the new ones" if updates else "optional with --fit"
    command.add_argument(
        "table", nargs=None if updates else "?", help=f"a CSV, TSV, xlsx or Parquet file; {table}"
    )
    command.add_argument(
        "--fit",
        required=updates,
        metavar="FILE",
        help="a saved fit.nc; it remembers its columns and ready-made model",
    )
    command.add_argument(
        "--join",
        action="append",
        default=[],
        metavar="FILE",
        help="a table of further columns, such as drivers, matched on time and site; repeatable",
    )
    command.add_argument(
        "--fill",
        type=_filling,
        action="append",
        default=[],
        metavar="COLUMN=RULE",
        help="fill its gaps: linear, previous, mean or a number; default for a driver: estimate",
    )
    command.add_argument(
        "--model", metavar="FILE.py:NAME", help="your own ssm.Model, or a function that returns one"
    )


def _add_future_flags(command: argparse.ArgumentParser) -> None:
    future = command.add_argument_group("the future")
    future.add_argument("--until", metavar="TIME", help="fit up to here; default: the last count")
    future.add_argument(
        "--horizon", type=_whole(1, _MOST_STEPS), default=10, help="steps; default: 10"
    )
    future.add_argument(
        "--ensemble",
        type=_pair,
        action="append",
        default=[],
        metavar="COLUMN=FILE",
        help="uncertain future values, with times down and members across; repeatable",
    )


def _add_reading_flags(command: argparse.ArgumentParser) -> None:
    reading = command.add_argument_group("reading the table, where it is in doubt")
    for name, meaning in TABLE_OPTIONS.items():
        reading.add_argument(
            "--" + name.replace("_", "-"),
            action="append" if name == "missing" else "store",
            type=_whole(1) if name.endswith("line") else str,
            help=meaning,
        )


def _version(words: list[str]) -> str:
    if "--version" not in words:
        return ""
    from importlib import metadata

    return metadata.version("ssm-jax")


def parse(words: list[str] | None) -> argparse.Namespace:
    """Any command's flags, as those of `forecast`; `demo` has the lynx's filled in."""
    # An abbreviation that works today would break when a later flag shares its first letters.
    parser = argparse.ArgumentParser(
        "ssm-jax", description="Fit and forecast state-space models.", allow_abbrev=False
    )
    words = sys.argv[1:] if words is None else words
    parser.add_argument("--version", action="version", version=_version(words))
    commands = parser.add_subparsers(dest="command", required=True)
    for name, about in {
        "forecast": "fit a table or open a saved fit, forecast, and partition the variance",
        "update": "take a longer table's new rows into a saved fit, then do as forecast does",
        "demo": "fit and forecast the bundled lynx series, offline",
    }.items():
        command = commands.add_parser(name, help=about, description=about, allow_abbrev=False)
        if name != "demo":
            _add_source_flags(command, updates=name == "update")
        if name == "forecast":
            _add_model_flags(command)
        if name != "demo":
            _add_future_flags(command)
        _add_question_flags(command)
        _add_run_flags(command, fits=name != "update")
        if name != "demo":
            _add_reading_flags(command)

    about = "test the answers and the speed on the GPU, beside the CPU, for a few minutes"
    check = commands.add_parser("check-device", help=about, description=about, allow_abbrev=False)
    _add_precision(check, "float32")
    check.add_argument("--small", action="store_true", help="a hundredth of the usual sizes")

    given, preset = parser.parse_args(words), []
    if given.command == "check-device":
        return given
    if given.command == "demo":
        from importlib import resources

        lynx = resources.files("ssm_jax.datasets") / "bundled" / "lynx.csv"
        preset = [str(lynx), "--time=year", "--count=lynx", "--lags=2", "--driver=sunspots"]
    flags = changed(parser.parse_args(["forecast", *preset]), **vars(given))
    command = commands.choices[flags.command]
    typed = _every_value(commands.choices["forecast"], [*preset, *words[1:]])
    flags = changed(flags, **{name: typed.pop(f"--{name}", []) for name in _ADDING_UP})
    flags = changed(flags, only=None, date_form=None, **copy.deepcopy(SETTLED))
    flags = changed(flags, insists_on_devices="--devices" in typed)
    for flag, values in typed.items():
        if len(set(values)) > 1:
            command.error(f"{flag} takes one value, but is given {' and '.join(values)}")
    if conflict := next(_conflicts(flags), None):
        command.error(conflict)
    return flags


def _every_value(command: argparse.ArgumentParser, words: list[str]) -> dict[str, list[str]]:
    """All that was typed for each flag of which argparse keeps only the last value."""
    again = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    for action in command._actions:
        if isinstance(action, argparse._StoreAction) and action.option_strings:
            again.add_argument(
                action.option_strings[0], dest=action.option_strings[0], action="append"
            )
    return {
        flag: values for flag, values in vars(again.parse_known_args(words)[0]).items() if values
    }


def _conflicts(flags: argparse.Namespace) -> Iterator[str]:
    def among(*names: str) -> list[str]:
        return [name for name in names if getattr(flags, name)]

    if flags.sweep and not flags.goal:
        yield "--sweep needs a --goal"
    if flags.probability and not flags.sweep:
        yield "--probability goes with --sweep"
    if flags.chains and flags.method in LIKELIHOOD_METHODS:
        yield f"--method {flags.method} takes no --chains"
    if len(dict(flags.group)) < len(flags.group):
        yield "each --group needs a name of its own"
    for name in among("group", "hub") if not (flags.site or flags.fit) else ():
        yield f"--{name} goes with --site"
    if flags.join and not flags.table:
        yield "--join goes with a table"
    if flags.fit:
        settled = [*COLUMN_FLAGS, *MODEL_FLAGS, *FITTING_FLAGS]
        for name in among(*settled, *["until"] * (flags.command == "forecast")):
            name = "from" if name == "since" else name
            yield f"--{name} was settled when the fit was made, so it cannot go with --fit"
        return
    if not flags.table:
        yield "give a table, or a saved --fit"
    if flags.table.endswith(".nc"):
        yield f"to use a saved fit, write --fit {flags.table}"
    if not flags.time:
        yield "give the column of times with --time"
    ready_made = ("process", "lags", "error", "sd", "limits", "driver", "prior", "season")
    for name in among(*ready_made) if flags.model else ():
        yield f"--{name} describes a ready-made model, so it cannot go with --model"
    if not flags.model and not flags.count:
        yield "give --count, or your own --model"
    not_for_stocks = ("model", "process", "lags", "error", "driver", "season", "removals", "pool")
    for name in among(*not_for_stocks) if flags.catch else ():
        yield f"--catch fits a surplus production model, which takes no --{name}"
    if flags.cv and (not flags.catch or flags.sd or flags.limits):
        yield "--cv goes with --catch, in place of --sd or --limits"
    if len(flags.cv) not in (0, len(flags.count)) and (flags.cv[1:] or "{}" not in flags.cv[0]):
        yield 'give --cv once for each --count, or once with {} for their names, as in "{}_cv"'
    if flags.sd and flags.limits:
        yield "give --sd or --limits, but not both"
    for name in among("sd", "limits"):
        if flags.error in ("poisson", "negbin"):
            yield f"--{name} goes with --error normal or lognormal"
        if len(getattr(flags, name)) != len(flags.count):
            yield f"give --{name} once for each --count, in the same order"
    if flags.season and flags.process not in (None, "trend"):
        yield "--season goes with --process trend"
    if flags.pool and not flags.site:
        yield "--pool goes with --site"
    if flags.pool and flags.method in LIKELIHOOD_METHODS:
        yield f"--pool needs a Bayesian fit, so it cannot go with --method {flags.method}"
