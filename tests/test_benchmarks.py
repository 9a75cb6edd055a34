import contextlib
import math
import time

import numpy as np
import pytest

from benchmarks import Case, Peer, Side, Workload, answers, clocks, peers, report
from benchmarks.case import BenchmarkError
from benchmarks.gpu import bench
from benchmarks.measure import measure
from benchmarks.processes import Call, cores

SIDES = """
import time
import numpy as np
from benchmarks import Outcome

def normal(mean, seconds, sleep=0):
    time.sleep(sleep)
    print("noise on standard output")
    draw = lambda seed: np.random.default_rng(seed).normal(mean, 1, 200)
    return lambda seed: Outcome(work=6, values={"x": draw(seed)}, seconds=seconds)
"""


@pytest.fixture
def side(tmp_path, monkeypatch):
    (tmp_path / "made_up_sides.py").write_text(SIDES)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))

    def normal(): ...

    normal.__module__ = "made_up_sides"
    return lambda label, per_core=False, **settings: Side(label, normal, None, settings, per_core)


def test_sides_are_timed_compared_and_reported(side, tmp_path):
    sides = [
        side("ours", mean=0, seconds=1),
        side("slow", mean=0, seconds=3 * len(cores()), per_core=True),
        side("wrong", mean=1, seconds=2),
    ]
    result = measure(Case("Title", "Method.", "steps", sides), Workload("small"), rounds=2)
    assert [s["speeds"] for s in result["sides"]] == [[6, 6], [2, 2], [3, 3]]
    (problem,) = result["disagreements"]
    assert problem.endswith("by wrong.")

    (page := tmp_path / "page.md").write_text(f"Top\n{report.BEGIN}\nstale\n{report.END}\nEnd\n")
    about = {"name": "case", "title": "Title", "method": "Method.", "unit": "steps"}
    report.rewrite(page, [about | {"device": "cpu", "hardware": "2 cores", "workloads": [result]}])
    text = page.read_text()
    assert "| small, ours | 6.0 |" in text and "| wrong | 2.0x |" in text
    assert "**Title** (`case`, 2 rounds). Method." in text and "2 cores" in text
    assert "| slow | 2.0 | 3.0x |" in report.details([result], "steps")
    assert text.startswith("Top\n") and text.endswith("\nEnd\n") and "stale" not in text
    assert page.with_suffix(".svg").exists()


def test_a_side_that_fails_shows_its_error(side):
    with pytest.raises(BenchmarkError, match=r"(?s)ours failed.*missing 1 required"):
        measure(Case("", "", "", [side("ours", mean=0)]), Workload(""), rounds=1)


def test_the_error_of_correlated_draws_is_that_of_their_effective_size():
    # Each independent draw is held for 10 steps, so 40,000 draws are worth 4,000.
    draws = np.repeat(np.random.default_rng(0).normal(size=(4, 1000)), 10, axis=1)
    (estimate,) = answers.estimates([Call(1.0, None, 0.0, {}, {"x": draws})]).values()
    assert estimate.error == pytest.approx(4000**-0.5, rel=0.1)


def test_agreement_is_four_combined_errors_and_never_vacuous():
    def at(mean):
        return answers.Estimate(mean, math.sqrt(0.5), 1e6)

    assert answers.agree(at(0), at(3.9))
    assert not answers.agree(at(0), at(4.1))
    assert answers.agree(at(0), at(4.1), allowance=0.2)
    assert not answers.agree(at(0), at(math.nan))
    assert answers.disagreements({"a": {"x": at(0)}, "b": {"y": at(0)}}, {})


def test_compilation_counts_nested_traces_once():
    import jax

    def slow(x):
        time.sleep(0.2)
        return x + 1

    clock, start = clocks.Compilation(), time.perf_counter()
    program = jax.jit(lambda x: jax.jit(slow)(x))
    program(1.0)
    assert 0.2 < clock.take() < time.perf_counter() - start
    program(2.0)
    assert clock.take() == 0


def test_a_side_that_fails_or_runs_late_loses_no_other_figure(side, tmp_path):
    piece = bench.PIECES[0]
    ours, broken, late, wrong = timings = [
        bench.Timing(piece, each)
        for each in (
            side("ours", mean=0, seconds=1),
            side("broken", mean=0),
            side("late", mean=0, seconds=1, sleep=60),
            side("wrong", mean=1, seconds=2),
        )
    ]
    with contextlib.ExitStack() as stack:
        for timing in timings:
            timing.warm_up(stack, 0, 0.5 if timing is late else 60)
            timing.take(60)
    assert (ours.fault, broken.fault, wrong.fault) == ("", "failed", "")
    assert late.fault.startswith("stopped")

    (page := tmp_path / "gpus.md").write_text(before := bench.PAGE.read_text("utf-8"), "utf-8")
    report.replace_generated(page, bench.paragraphs([], timings, "make gpu-bench"), "measured")
    text = page.read_text("utf-8")
    assert "| wrong | 6.0 particle-steps | 3.0 | 2.0x |" in text
    assert "| failed |" in text and "The answers disagree" in text
    assert text.split(report.BEGIN)[1] == before.split(report.BEGIN)[1]


def test_a_peer_is_used_only_if_it_is_here(tmp_path, monkeypatch):
    monkeypatch.setenv("SSM_JAX_PEERS", str(tmp_path))
    peer = Peer("made_up", ("made_up==1",))
    assert peers.if_installed(peer) is None
    (python := tmp_path / "peer_made_up" / "bin" / "python").parent.mkdir(parents=True)
    python.touch()
    assert peers.interpreter(peers.if_installed(peer)) == str(python)
