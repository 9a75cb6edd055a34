"""The command's flags, read into the keywords of `ssm.Analysis`.

This file imports nothing heavy, so that help and mistakes are answered at once.
"""

import argparse
import dataclasses
from collections.abc import Callable
from typing import Any

from ssm_jax.specification.options import CHOICES, Options

_MOST_STEPS, _MOST_DEVICES = 10_000, 1024
_READING = {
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
# The flags that are not spelt as their keywords are.
_SPELT = {
    "since": "from",
    "key": "seed",
    "goals": "goal",
    "scenarios": "scenario",
    "exclude": "where",
}
_SEASON_HELP = "a period in rows, such as 12 or 52.18; for the automatic model also 7,365.25"
_LYNX = {"time": "year", "count": "lynx", "lags": 2, "driver": "sunspots"}


def flag_of(keyword: str) -> str | None:
    """The flag for a keyword of `ssm.Analysis`, or for its output folder."""
    if keyword not in ("out", *(field.name for field in dataclasses.fields(Options))):
        return None
    return None if keyword == "inputs" else "--" + _SPELT.get(keyword, keyword).replace("_", "-")


class _Once(argparse.Action):
    """Stores a value, but refuses a second, which would silently replace it."""

    def __call__(self, parser: Any, given: Any, value: Any, flag: str | None = None) -> None:
        if flag and (before := getattr(given, self.dest, value)) != value:
            parser.error(f"{flag} takes one value, but is given {before} and {value}")
        setattr(given, self.dest, value)


class _ByName(argparse.Action):
    """Gathers pairs of a name and a value in a dict."""

    def __call__(self, parser: Any, given: Any, pair: Any, flag: str | None = None) -> None:
        if pair[0] in (found := vars(given).setdefault(self.dest, {})):
            parser.error(f"{flag} is given twice for {pair[0]}")
        found[pair[0]] = pair[1]


class _Where(argparse.Action):
    """Gathers each column's values under `where`, or for `!=` under `exclude`."""

    def __call__(self, parser: Any, given: Any, pair: Any, flag: str | None = None) -> None:
        found = vars(given).setdefault("exclude" if pair[0].endswith("!") else "where", {})
        found.setdefault(pair[0].removesuffix("!").strip(), []).append(pair[1])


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


def _seasons(text: str) -> float | list[float]:
    periods = [_positive(1e9)(each) for each in text.split(",")]
    return periods if periods[1:] else periods[0]


def _share(text: str) -> tuple[int, int]:
    first, _, count = text.partition("/")
    return _whole(1, _whole(1)(count))(first) - 1, int(count)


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


def _group(text: str) -> tuple[str, str | list[str]]:
    name, sites = _pair(text)
    return name, sites if sites == "*" else [site.strip() for site in sites.split(",")]


def _add_question_flags(command: argparse.ArgumentParser) -> None:
    asked = command.add_argument_group("questions")
    asked.add_argument(
        "--scenario",
        dest="scenarios",
        nargs="+",
        action="append",
        metavar=("NAME", "COLUMN=VALUE"),
        help="an action that sets future inputs or parameters: to a number, to a list such as "
        "300,300,0, or to a multiple such as x0.6; repeatable",
    )
    asked.add_argument(
        "--goal",
        dest="goals",
        metavar="WORDS",
        action="append",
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
        choices=CHOICES["centre"],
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
        type=_group,
        action=_ByName,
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
    group.add_argument("--precision", choices=CHOICES["precision"], help=meaning)


def _add_run_flags(
    command: argparse.ArgumentParser, fits: bool = True, precision: str = "float64"
) -> None:
    run = command.add_argument_group("the run")
    run.add_argument("--out", metavar="FOLDER", help="default: out")
    run.add_argument("--seed", dest="key", metavar="SEED", type=_whole(0), help="default: 0")
    run.add_argument(
        "--devices",
        type=_devices,
        metavar="N",
        help="how many GPUs, or else cores, to use; default: all",
    )
    _add_precision(run, precision)
    if not fits:
        return
    run.add_argument(
        "--method",
        choices=CHOICES["method"],
        help="default: auto; the last three maximise the likelihood",
    )
    run.add_argument("--draws", type=_whole(1), help="for each chain; default: until converged")
    run.add_argument("--chains", type=_whole(1), help="default: 8")


def _add_model_flags(command: argparse.ArgumentParser) -> None:
    columns = command.add_argument_group("columns")
    columns.add_argument(
        "--time",
        action="append",
        metavar="COLUMN",
        help="years, dates or numbers; repeat it for year and month",
    )
    columns.add_argument("--week", metavar="COLUMN", help="weeks of --time's years or seasons")
    columns.add_argument(
        "--calendar",
        choices=CHOICES["calendar"],
        help="of numbered weeks; default: as the table shows",
    )
    columns.add_argument(
        "--step",
        type=_step,
        help="the time between rows (for dates: days, weekday, or a pandas frequency such as MS); "
        "default: from the times, and 1 for years",
    )
    columns.add_argument(
        "--count",
        action="append",
        metavar="COLUMN",
        help="the observed abundance; repeat it for further indices",
    )
    columns.add_argument(
        "--sd", action="append", metavar="COLUMN", help="each count's known standard error"
    )
    columns.add_argument(
        "--limits",
        nargs=2,
        action="append",
        metavar=("LOWER", "UPPER"),
        help="the columns of each count's 95%% limits, in place of --sd",
    )
    columns.add_argument("--removals", metavar="COLUMN", help="taken before each row's growth")
    columns.add_argument(
        "--driver", action="append", metavar="COLUMN", help="of growth; repeatable"
    )

    stock = command.add_argument_group("a fished stock")
    stock.add_argument(
        "--catch", metavar="COLUMN", help="fit surplus production, with each --count as an index"
    )
    stock.add_argument(
        "--cv",
        action="append",
        metavar="COLUMN",
        help="each index's standard error on the log scale; or one name for all, in which {} "
        "stands for the index's",
    )

    rows = command.add_argument_group("rows and sites")
    rows.add_argument(
        "--where",
        type=_pair,
        action=_Where,
        metavar="COLUMN=VALUE",
        help="keep these rows, or with != the others; repeatable",
    )
    rows.add_argument(
        "--from", dest="since", metavar="TIME", help="fit from here; default: the first count"
    )
    rows.add_argument(
        "--site",
        action="append",
        metavar="COLUMN",
        help="fit each of its values as a series of its own; repeatable",
    )
    rows.add_argument("--pool", action="store_true", help="let the sites share their parameters")
    rows.add_argument("--year-effect", action="store_true", help="and their good and bad years")

    model = command.add_argument_group("a ready-made model")
    model.add_argument(
        "--process",
        type=lambda text: [name.strip() for name in text.split(",")],
        action="extend",
        metavar="NAME[,NAME...]",
        help=f"of {', '.join(CHOICES['process'])}; several are weighed and averaged. "
        "Default: gompertz, or trend with --season; auto is for business series",
    )
    model.add_argument("--season", type=_seasons, metavar="N", help=_SEASON_HELP)
    model.add_argument(
        "--lags", type=int, choices=CHOICES["lags"], help="of density dependence; default: 1"
    )
    model.add_argument(
        "--error",
        choices=CHOICES["error"],
        help="default: negbin for counts, and lognormal for measurements or with --sd",
    )
    model.add_argument(
        "--prior",
        type=_pair,
        action=_ByName,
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
        metavar="FILE",
        help="a table of further columns, such as drivers, matched on time and site; repeatable",
    )
    command.add_argument(
        "--fill",
        type=_pair,
        action=_ByName,
        metavar="COLUMN=RULE",
        help="fill its gaps: linear, previous, mean or a number; default for a driver: estimate",
    )
    command.add_argument(
        "--model", metavar="FILE.py:NAME", help="your own ssm.Model, or a function that returns one"
    )


def _add_future_flags(command: argparse.ArgumentParser) -> None:
    future = command.add_argument_group("the future")
    future.add_argument("--until", metavar="TIME", help="fit up to here; default: the last count")
    future.add_argument("--horizon", type=_whole(1, _MOST_STEPS), help="steps; default: 10")
    future.add_argument(
        "--ensemble",
        type=_pair,
        action=_ByName,
        metavar="COLUMN=FILE",
        help="uncertain future values, with times down and members across; repeatable",
    )


def _add_reading_flags(command: argparse.ArgumentParser) -> None:
    reading = command.add_argument_group("reading the table, where it is in doubt")
    for name, meaning in _READING.items():
        reading.add_argument(
            "--" + name.replace("_", "-"),
            action="append" if name == "missing" else _Once,
            type=_whole(1) if name.endswith("line") else str,
            help=meaning,
        )


def _add_stream_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("table", help="a long Parquet file, with a row for each series and time")
    add("--time", metavar="COLUMN", help="default: ds")
    add("--site", metavar="COLUMN", help="the names of the series; default: unique_id")
    add("--count", metavar="COLUMN", help="the values; default: the only numbers, or y")
    add("--step", type=_step, help="the time between rows; default: from the times")
    add("--season", type=_seasons, metavar="N", help=_SEASON_HELP)
    add("--model", metavar="FILE.py:NAME", help="your own model, in place of the automatic one")
    add("--horizon", type=_whole(1, _MOST_STEPS), help="steps; default: 10")
    add("--quantiles", type=_levels, dest="levels", help="such as 0.1,0.5,0.9")
    add("--share", type=_share, metavar="I/N", help="do the I-th of N shares, from 1/N to N/N")
    _add_run_flags(command, fits=False, precision="float32")


def _version(words: list[str]) -> str:
    if "--version" not in words:
        return ""
    from importlib import metadata

    return metadata.version("ssm-jax")


def _parser(words: list[str]) -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    # An abbreviation that works today would break when a later flag shares its first letters.
    parser = argparse.ArgumentParser(
        "ssm-jax", description="Fit and forecast state-space models.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=_version(words))
    commands = parser.add_subparsers(dest="command", required=True)

    def add(name: str, about: str) -> argparse.ArgumentParser:
        # A flag that is not typed is left out, so that each default stands once, in `Options`.
        command = commands.add_parser(
            name,
            help=about,
            description=about,
            allow_abbrev=False,
            argument_default=argparse.SUPPRESS,
        )
        command.register("action", None, _Once)
        return command

    for name, about in {
        "forecast": "fit a table or open a saved fit, forecast, and partition the variance",
        "update": "take a longer table's new rows into a saved fit, then do as forecast does",
        "demo": "fit and forecast the bundled lynx series, offline",
    }.items():
        command = add(name, about)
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
    _add_stream_flags(
        add("stream", "forecast more series than fit in memory, and resume if stopped")
    )
    about = "test the answers and the speed on the GPU, beside the CPU, for a few minutes"
    check = add("check-device", about)
    _add_precision(check, "float32")
    check.add_argument("--small", action="store_true", help="a hundredth of the usual sizes")
    return parser, commands.choices


def parse(words: list[str], wording: Callable[[Exception], str]) -> dict[str, Any]:
    """The `command` and the flags typed, by keyword. Those that do not go together exit with 2."""
    parser, commands = _parser(words)
    flags = vars(parser.parse_args(words))
    if flags["command"] in ("check-device", "stream"):
        return flags
    if flags["command"] == "demo":
        from importlib import resources

        flags |= _LYNX | {"table": str(resources.files("ssm_jax") / "datasets/bundled/lynx.csv")}
    flags["update"] = flags["command"] == "update"
    try:
        Options.of(**{name: x for name, x in flags.items() if name not in ("command", "out")})
    except ValueError as error:
        commands[flags["command"]].error(wording(error))
    return flags
