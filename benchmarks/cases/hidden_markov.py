"""Maxima of models with a finite state, beside the forward algorithm written out in NumPy."""

import contextlib
import re
import time
import warnings

import numpy as np
from scipy import optimize, special, stats

from benchmarks import Case, Outcome, Run, Side, Workload, peers


def with_ssm_jax(page: str, regimes: int | None = None) -> Run:
    """The model is the gallery's own."""
    text = (peers.ROOT / "docs" / "gallery" / f"{page}.md").read_text("utf-8")
    names: dict = {"__name__": page}
    with contextlib.chdir(peers.shared("data/published")):
        exec(re.findall(r"```python\n(.*?)^best = ", text, re.DOTALL | re.MULTILINE)[0], names)
    ssm, model = names["ssm"], names["with_regimes"](regimes) if regimes else names["model"]
    # With three regimes, one estimate is on its boundary.
    warnings.simplefilter("ignore", ssm.ReliabilityWarning)
    return _in_cpu_seconds(
        lambda seed: ssm.mle(model, names["data"], progress=False, key=seed).log_likelihood
    )


def _in_cpu_seconds(maximum) -> Run:
    def run(seed: int) -> Outcome:
        start, values = time.process_time(), {"log-likelihood": maximum(seed)}
        return Outcome(values=values, seconds=time.process_time() - start)

    return run


def _log_likelihood(first: np.ndarray, moves: np.ndarray, seen: np.ndarray) -> float:
    """`seen` is `(rows, sites, states)`."""
    total, predicted = 0.0, first
    for row in seen:
        sums = (joint := predicted * row).sum(axis=1, keepdims=True)
        total, predicted = total + np.log(sums).sum(), joint / sums @ moves
    return total


def with_numpy(page: str, regimes: int | None = None) -> Run:
    table = np.genfromtxt(peers.shared(f"data/published/{page}.csv"), delimiter=",", names=True)

    def earthquakes(x: np.ndarray) -> float:
        logits, eye = np.zeros((regimes, regimes)), np.eye(regimes)
        logits[eye == 0] = x[regimes:]
        moves = special.softmax(logits, axis=1)
        seen = stats.poisson.pmf(table["count"][:, None, None], np.exp(x[:regimes]))
        return _log_likelihood(np.linalg.solve(eye - moves.T + 1, np.ones(regimes)), moves, seen)

    def crossbill(x: np.ndarray) -> float:
        psi, gamma, eps, p = special.expit(x)
        seen = np.stack([hits == 0, p**hits * (1 - p) ** misses], axis=-1)
        moves = np.array([[1 - gamma, gamma], [eps, 1 - eps]])
        return _log_likelihood(np.array([1 - psi, psi]), moves, seen)

    if regimes:
        height = earthquakes
        start = np.r_[np.log(np.linspace(10, 30, regimes)), np.full(regimes**2 - regimes, -2.0)]
    else:
        visits = np.array([table[f"det{n}"] + 0 * table[f"date{n}"] for n in "123"])
        hits, misses = ((visits == seen).sum(axis=0).reshape(-1, 9).T for seen in (1, 0))
        height, start = crossbill, np.zeros(4)
    return _in_cpu_seconds(lambda _: -optimize.minimize(lambda x: -height(x), start).fun)


CASE = Case(
    title="Finite states",
    method="""Maximum likelihood for the gallery's earthquakes and crossbills, timed in CPU-seconds
        over all cores. ssm_jax runs all of `ssm.mle` on defaults: it searches for 8 starts, climbs
        from each, measures standard errors and draws 1,000 paths. The yardstick does far less:
        SciPy's BFGS from one good start, on a forward algorithm in NumPy for that model.""",
    unit="fits",
    sides=[
        Side("ssm_jax", with_ssm_jax),
        Side("NumPy, one climb", with_numpy, compiles=False, rival=False),
    ],
    workloads=[
        Workload("earthquakes, 2 regimes", {"page": "earthquakes", "regimes": 2}),
        Workload("earthquakes, 3 regimes", {"page": "earthquakes", "regimes": 3}),
        Workload("crossbills, 267 sites", {"page": "crossbill"}),
    ],
    # Neither side has Monte Carlo error. This is the tolerance of their searches.
    allowance={"log-likelihood": 2e-4},
)
