"""Whatever is typed or saved is read, or refused in our own words, within a time and a memory.

`SSM_JAX_FUZZ=50` tries fifty times as many inputs.
"""

import contextlib
import os
import random
import resource
import signal
import sys
import traceback
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ssm_jax as ssm
from ssm_jax.cli import question_text
from ssm_jax.core.problem import prepare
from ssm_jax.specification import questions
from ssm_jax.specification.options import Options
from ssm_jax.specification.prior_text import parse_prior
from tests import cases

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="The caps are Linux's.")
SCALE, SECONDS, BYTES = int(os.environ.get("SSM_JAX_FUZZ", "1")), 5, 2**30
ODD = [*"0159-+.,:;/=()[]*\"' \t\n\0xeTWQ#_%", "", "nan", "inf", "1e308", "1e999", "-0", "9" * 30]
ODD += ["9" * 400, "0000", "9999", "\N{ARABIC-INDIC DIGIT THREE}", "\N{SUPERSCRIPT TWO}", "é", "1j"]
DATES = ["2020-01-31", "31/12/1999", "Feb 29, 2024", "2021-W53", "2020-Q4", "9999-12-31 23:59:59"]
DATES += [
    "2023-03-26T01:00+01:00",
    "2023-03-26 03:00:00+02:00",
    "1/2/03 11:30 pm",
    "2001",
    "2002.5",
]
DATES += ["20200131", "45322", "0001-01-01", "2020-02", "2020-03-01T00:00Z", "2020-02-01"]


class TooSlowError(BaseException):
    pass


@contextlib.contextmanager
def capped():
    def stop(*_):
        raise TooSlowError

    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    limits, handler = resource.getrlimit(resource.RLIMIT_AS), signal.signal(signal.SIGVTALRM, stop)
    resource.setrlimit(resource.RLIMIT_AS, (used + BYTES, limits[1]))
    signal.setitimer(signal.ITIMER_VIRTUAL, SECONDS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        resource.setrlimit(resource.RLIMIT_AS, limits)
        signal.signal(signal.SIGVTALRM, handler)


def mutated(rng, text, edits):
    for _ in range(rng.randint(0, edits)):
        start = rng.randint(0, len(text))
        new = rng.choice(ODD) * rng.choice([1] * 12 + [2, 3000])
        text = text[:start] + new + text[start + rng.choice([0, 0, 1, 2, 4]) :]
    return text


def faults_of(read, make, count):
    """For each kind of failure that is no refusal of ours, the first input that showed it."""
    rng, found, accepted = random.Random(0), {}, 0
    for _ in range(count * SCALE):
        given = make(rng)
        try:
            with warnings.catch_warnings(action="ignore"), capped():
                read(given)
            accepted += 1
        except (ssm.DataError, ssm.ModelError):
            pass
        except (Exception, TooSlowError) as error:
            frames = traceback.extract_tb(error.__traceback__)
            ours = [frame for frame in frames if "ssm_jax" in frame.filename] or frames
            place = type(error).__name__, ours[-1].name, ours[-1].lineno
            found.setdefault(place, f"{place} {error!s:.80} from {given!r:.200}")
    assert 0 < accepted < count * SCALE
    return "\n".join(found.values())


def assert_none(faults):
    if faults:
        pytest.fail(faults, pytrace=False)


def test_the_caps_are_felt():
    faults = faults_of(lambda size: bytearray(size), lambda rng: rng.choice([1, 2 * BYTES]), 8)
    assert "MemoryError" in faults


def read_times(frame, time):
    data = ssm.Data(frame, time)
    assert len(data.to_frame()) == len(frame) and data.times.is_monotonic_increasing
    assert np.nansum(data["n"]) == len(frame)


def test_tables(tmp_path):
    tables = sorted((Path(__file__).parents[1] / "cli" / "tables").glob("*.csv"))

    def read(text):
        (tmp_path / "table.csv").write_text(text, "utf-8")
        frame = ssm.read_table(tmp_path / "table.csv")
        read_times(frame.assign(n=1), frame.columns[0])

    assert_none(faults_of(read, lambda rng: mutated(rng, rng.choice(tables).read_text(), 6), 60))


@pytest.mark.parametrize("is_saved", [False, True])
def test_dates(tmp_path, is_saved):
    def make(rng):
        first = rng.choice(DATES)
        return [
            mutated(rng, rng.choice([first, first, *DATES[6:8]]), 1)
            for _ in range(rng.randint(1, 3))
        ]

    def read(cells):
        frame = pd.DataFrame({"date": cells, "n": 1})
        if is_saved:
            frame.to_csv(tmp_path / "table.csv", index=False)
            frame = ssm.read_table(tmp_path / "table.csv").assign(n=1)
        read_times(frame, "date")

    assert_none(faults_of(read, make, 100))


def test_priors():
    def make(rng):
        family = rng.choice([name for name in ssm.dist.__all__ if name[0].isupper()])
        numbers = ", ".join(
            rng.choices(["0", "1", "-1", "0.5", "1e999", "1e9"], k=rng.randint(0, 3))
        )
        texts = ["Normal(0, 1)", "Gamma(2, rate=3)", "0.25", f"{family}({numbers})"]
        return mutated(rng, rng.choice(texts), 2)

    def read(text):
        found = parse_prior("r", text)
        assert isinstance(found, ssm.dist.Distribution) or np.isfinite(found)

    assert_none(faults_of(read, make, 200))


@pytest.mark.parametrize(
    "labels",
    [pd.Index(range(2001, 2009)), pd.date_range("2001-01-01", periods=8, freq="YS")],
    ids=["years", "dates"],
)
def test_goals_scenarios_and_sweeps(labels):
    model = cases.written(step=lambda self, x, u: ssm.dist.Normal(x + self.a * u["cull"], 1.0))
    problem = prepare(model, ssm.Data({"year": labels[:5], "y": 1, "cull": 0}, "year"))
    goals = ["below 40", "between 3 and 4 at 2007", "above 5 ever from 2006 until 2008-01-01"]
    asked = {
        "goals": (goals, lambda text: [question_text.parse_goal(text)]),
        "scenarios": (
            ["cull=3", "a=x0.5", "cull=1,2,3"],
            lambda text: question_text.parse_scenarios([["plan", text]]),
        ),
        "sweep": (["0:10:2", "1:0:-0.25"], lambda text: question_text.parse_sweep("cull", text)),
        "backtest": (["2003", "2003-01-01", "1/1/2003", "2003-W01"], str),
    }

    def make(rng):
        flag = rng.choice(list(asked))
        return flag, mutated(rng, rng.choice(asked[flag][0]), 2)

    def read(given):
        flag, text = given
        questions.questions_of(
            Options(**{flag: asked[flag][1](text)}), problem, labels[5:].rename("year")
        )

    assert_none(faults_of(read, make, 300))
