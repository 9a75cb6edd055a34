"""Whether two sides computed the same thing."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from benchmarks.case import BenchmarkError
from benchmarks.processes import Call

# The chance that one comparison of right answers fails; as rare as 4 standard errors.
_FALSE_ALARM = 6e-5


class Estimate(NamedTuple):
    mean: float
    error: float
    degrees_of_freedom: float


def effective_draws(draws: np.ndarray, rank: bool = True) -> float:
    """The effective sample size, by one estimator for every side."""
    from ssm_jax.fitting.methods.diagnostics import effective_sample_size

    return float(effective_sample_size(draws, rank=rank))


def estimates(calls: Sequence[Call], is_compared: bool = True) -> dict[str, Estimate]:
    """The mean of each answer over all calls, with its Monte Carlo error."""
    found = {}
    for name in calls[0].values:
        values = np.concatenate([call.values[name] for call in calls])
        # A name that ends with a side's label is a figure of that side alone.
        if len(values) < 2 and (not is_compared or name.endswith(")")):
            found[name] = Estimate(values[0], 0.0, 0)
            continue
        if len(values) < 2:
            raise BenchmarkError(f"One value of {name} gives no Monte Carlo error: add a round.")
        found[name] = Estimate(values.mean(), stats.sem(values), len(values) - 1)
    for name in calls[0].draws:
        runs = [call.draws[name] for call in calls]
        sizes = [effective_draws(run, rank=False) for run in runs]
        variance = sum(run.var() / size for run, size in zip(runs, sizes, strict=True))
        mean = np.mean([run.mean() for run in runs])
        found[name] = Estimate(mean, math.sqrt(variance) / len(runs), sum(sizes))
    return found


def agree(a: Estimate, b: Estimate, allowance: float = 0.0) -> bool:
    """Welch's test, after taking `allowance` off the gap. NaN agrees with nothing."""
    error, limit = math.hypot(a.error, b.error), allowance
    if error > 0:
        freedom = 1 / sum((e.error / error) ** 4 / e.degrees_of_freedom for e in (a, b))
        limit += stats.t.isf(_FALSE_ALARM / 2, freedom) * error
    return bool(abs(a.mean - b.mean) <= limit)


def disagreements(
    sides: Mapping[str, Mapping[str, Estimate]], allowance: Mapping[str, float]
) -> list[str]:
    """A sentence for each answer that differs from the first side's."""
    (first, ours), *others = sides.items()
    problems = []
    for label, theirs in others:
        if not (shared := [name for name in ours if name in theirs]):
            problems.append(f"{first} and {label} have no answer in common to compare.")
        problems += [
            f"{name} is {ours[name].mean:.6g} +- {ours[name].error:.2g} by {first}, but "
            f"{theirs[name].mean:.6g} +- {theirs[name].error:.2g} by {label}."
            for name in shared
            if not agree(ours[name], theirs[name], allowance.get(name, 0.0))
        ]
    return problems
