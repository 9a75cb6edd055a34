"""The command line's flags."""

import argparse
from collections.abc import Callable
from importlib import metadata, resources

from ssm_jax.cli.modelling import ERRORS, PROCESSES
from ssm_jax.inference.fitting import METHODS

LIKELIHOOD_METHODS = ("cloning", "if2", "gradient")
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


def _at_least(least: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if not least <= int(text) < 2**31:
            raise argparse.ArgumentTypeError(f"{text} is not from {least} to {2**31 - 1}")
        return int(text)

    return whole_number


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals and value):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name, value


def _probability(text: str) -> float:
    if not 0 < float(text) <= 1:
        raise argparse.ArgumentTypeError(f"{text} is not above 0 and at most 1")
    return float(text)


def _add_question_flags(command: argparse.ArgumentParser) -> None:
    asked = command.add_argument_group("decisions and skill")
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
    asked.add_argument("--probability", type=_probability, help="that --sweep needs; default: 0.9")
    asked.add_argument(
        "--backtest", metavar="TIME", help="score forecasts made at this time and each later one"
    )


def _add_run_flags(command: argparse.ArgumentParser) -> None:
    run = command.add_argument_group("the run")
    run.add_argument("--out", default="out", metavar="FOLDER", help="default: out")
    run.add_argument("--seed", type=_at_least(0), default=0, help="default: 0")
    run.add_argument(
        "--method",
        choices=["auto", *METHODS, *LIKELIHOOD_METHODS],
        default="auto",
        help="default: auto; the last three maximise the likelihood",
    )
    run.add_argument("--draws", type=_at_least(1), help="for each chain; default: until converged")
    run.add_argument("--chains", type=_at_least(1), help="default: 8")


def _add_forecast_flags(command: argparse.ArgumentParser) -> None:
    command.add_argument("table", help="a CSV, TSV, xlsx or Parquet file")
    columns = command.add_argument_group("columns")
    columns.add_argument("--time", required=True, metavar="COLUMN", help="years, dates or numbers")
    columns.add_argument("--count", metavar="COLUMN", help="the observed abundance")
    columns.add_argument("--sd", metavar="COLUMN", help="each count's known standard error")
    columns.add_argument("--removals", metavar="COLUMN", help="taken before each row's growth")
    columns.add_argument(
        "--driver", action="append", default=[], metavar="COLUMN", help="of growth; repeatable"
    )

    model = command.add_argument_group("the model")
    model.add_argument("--process", choices=PROCESSES, help="default: gompertz")
    model.add_argument("--lags", type=int, choices=(1, 2), help="of density dependence; default: 1")
    model.add_argument("--error", choices=ERRORS, help="default: negbin, or lognormal with --sd")
    model.add_argument(
        "--prior",
        type=_pair,
        action="append",
        default=[],
        metavar="NAME=PRIOR",
        help='such as "a=Normal(0.1, 0.02)", or a number to fix it; repeatable',
    )
    model.add_argument(
        "--model", metavar="FILE.py:NAME", help="your own ssm.Model, or a function that returns one"
    )

    future = command.add_argument_group("the future")
    future.add_argument("--until", metavar="TIME", help="fit up to here; default: the last count")
    future.add_argument("--horizon", type=_at_least(1), default=10, help="steps; default: 10")
    future.add_argument(
        "--ensemble",
        type=_pair,
        action="append",
        default=[],
        metavar="COLUMN=FILE",
        help="uncertain future values, with times down and members across; repeatable",
    )
    _add_question_flags(command)
    _add_run_flags(command)

    reading = command.add_argument_group("reading the table, where it is in doubt")
    for name, meaning in TABLE_OPTIONS.items():
        reading.add_argument(
            "--" + name.replace("_", "-"),
            action="append" if name == "missing" else "store",
            type=_at_least(1) if name.endswith("line") else str,
            help=meaning,
        )


def parse(words: list[str] | None) -> argparse.Namespace:
    """The flags of `forecast`; `demo` is `forecast` with the lynx's flags filled in."""
    # An abbreviation that works today would break when a later flag shares its first letters.
    parser = argparse.ArgumentParser(
        "ssm-jax", description="Fit and forecast state-space models.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=metadata.version("ssm-jax"))
    commands = parser.add_subparsers(dest="command", required=True)
    about = "fit a table, forecast it and partition the forecast's variance"
    forecast = commands.add_parser("forecast", help=about, description=about, allow_abbrev=False)
    _add_forecast_flags(forecast)
    about = "do the same for the bundled lynx series, offline"
    demo = commands.add_parser("demo", help=about, description=about, allow_abbrev=False)
    _add_question_flags(demo)
    _add_run_flags(demo)

    flags = parser.parse_args(words)
    if flags.sweep and not flags.goal:
        commands.choices[flags.command].error("--sweep needs a --goal")
    if flags.probability and not flags.sweep:
        commands.choices[flags.command].error("--probability goes with --sweep")
    if flags.chains and flags.method in LIKELIHOOD_METHODS:
        commands.choices[flags.command].error(f"--method {flags.method} takes no --chains")
    if flags.command == "demo":
        lynx = resources.files("ssm_jax.datasets") / "bundled" / "lynx.csv"
        preset = "--time year --count lynx --lags 2 --driver sunspots --horizon 10"
        defaults = forecast.parse_args([str(lynx), *preset.split()])
        return argparse.Namespace(**vars(defaults) | vars(flags))
    own = [f for f in ("process", "lags", "error", "sd", "driver", "prior") if getattr(flags, f)]
    if flags.model and own:
        forecast.error(f"--{own[0]} describes a ready-made model, so it cannot go with --model")
    if not flags.model and not flags.count:
        forecast.error("give --count, or your own --model")
    if flags.sd and flags.error in ("poisson", "negbin"):
        forecast.error("--sd goes with --error normal or lognormal")
    return flags
