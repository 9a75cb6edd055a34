"""The filters of `models.automatic` at one candidate, against independent answers."""

import functools
import itertools

import jax
import numpy as np
import pytest
from scipy import special, stats

import ssm_jax as ssm
from ssm_jax.core.problem import prepare
from ssm_jax.filters.gaussian import shared_gains
from ssm_jax.fitting.independent.gain_groups import Panel
from ssm_jax.models.time_series.unobserved_components import signal
from ssm_jax.numerics import trees
from ssm_jax.samplers.importance import shared_candidates

VALUES = {"start": 1.0, "level": 0.4, "drift": 0.1, "slope": 0.2, "damping": 0.7, "swing": 0.5}
VALUES |= {"memory": 3.0, "season": [0.6], "smoothness": [1.0], "wander": [0.5], "effect": 1.5}
VALUES |= {"power": 0.4, "noise": 0.8, "outliers": 0.1, "outlier_size": 3.0}
PROMOTION = np.array([0, 0, 1, 0, 0, 0, 1, 1, 0, 0, 0, 0, 1.0])
DRAWS, RUNS = 5000, 24


def problem_of(y):
    data = ssm.Data({"t": range(len(y)), "y": y, "x": PROMOTION}, "t")
    return prepare(ssm.models.automatic(data, season=3, drivers="x"), data)


def drawn(problem, values, keeps_paths):
    """Independent runs, along the first axis."""
    panel, site = Panel(problem), np.arange(1)
    system = shared_gains.System.of(problem.model.with_params(values | {"sigma": 1.0}))
    candidates = shared_candidates.Candidates({}, trees.take(system, (..., None)), np.zeros(1))
    sizes = {"draws": DRAWS, "waves": 1, "is_rounded": bool(panel.is_rounded[0])}
    draw = functools.partial(shared_candidates.draw, **sizes, keeps_paths=keeps_paths)

    @jax.jit
    def run(candidates, design, series):
        gains = shared_gains.gains_of(candidates.system, design)
        keys = jax.random.split(jax.random.key(0), RUNS)
        return jax.lax.map(lambda key: draw(candidates, gains, design, series, key), keys)

    return run(candidates, panel.design(site), trees.take(panel.series(site), 0))


def covariances(rows):
    """Of the signal, over sigma^2, written out from the model's docstring."""
    v, t = VALUES, np.arange(rows)
    gap, since = abs(t[:, None] - t), np.minimum(t[:, None], t)
    total = v["start"] ** 2 + 0.6**2 + v["level"] ** 2 * since + v["drift"] ** 2 * np.outer(t, t)
    sums = np.tri(rows, k=-1)
    total = total + v["slope"] ** 2 * sums @ v["damping"] ** gap @ sums.T
    total += v["swing"] ** 2 * np.exp(-gap / v["memory"])
    total += 0.6**2 * np.cos(2 * np.pi * gap / 3) * (1 + 0.5**2 / 3 * since)
    return total + v["effect"] ** 2 * np.outer(PROMOTION, PROMOTION)


def estimates(found, rows):
    """By run: the log evidence, and the means of log sigma, the signal and its square."""
    signals = jax.vmap(jax.vmap(jax.vmap(signal)))(found.states)[:, :, rows]
    means = np.log(found.params["sigma"])[..., None], signals, signals**2
    return np.asarray(found.log_evidence), np.concatenate(means, axis=-1).mean(axis=1)


def pooled(log_evidence, means):
    """The evidence and the means over runs, with their standard errors, as two vectors."""
    weights = special.softmax(log_evidence) * len(means)
    mean = weights @ means / len(means)
    terms = np.column_stack([weights, weights[:, None] * (means - mean)])
    log_mean = special.logsumexp(log_evidence, b=1 / len(means))
    return np.r_[log_mean, mean], terms.std(axis=0, ddof=1) / len(means) ** 0.5


@pytest.mark.parametrize("keeps_paths", [False, True])
@pytest.mark.parametrize(
    ("y", "outliers"),
    [
        ([5.1, 6.3, 9.2, 5.5, np.nan, np.nan, np.nan, 11.9, 8.4, 7.2, 8.8, 9.1, 12.5], 1e-12),
        ([4.1, 4.6, 6.2, 4.4, 4.9, 12.0, 6.5, 7.1, 5.2, 5.0, 5.6, 5.1, 6.9], 0.1),
    ],
    ids=["blanks", "an outlier"],
)
def test_it_is_a_mixture_of_multivariate_ts_over_which_rows_are_outliers(y, outliers, keeps_paths):
    problem, seen = problem_of(y := np.array(y)), ~np.isnan(y)
    scale, count = problem.model.process.scale, seen.sum()
    v = (y + scale.transform.offset) / scale.transform.unit
    z, prior = special.boxcox(v, 0.4)[seen], covariances(len(y))
    patterns = np.array(list(itertools.product([0, 1], repeat=count)))
    total = prior[np.ix_(seen, seen)] + np.eye(count) * (0.8**2 + 3.0**2 * patterns)[:, None]
    inverse = np.linalg.inv(total)
    shape, rate = scale.shape + count / 2, scale.rate + inverse @ (z - z[0]) @ (z - z[0]) / 2
    logs = stats.bernoulli.logpmf(patterns, outliers).sum(axis=1) - shape * np.log(rate)
    logs += special.gammaln(shape) - special.gammaln(scale.shape) + scale.shape * np.log(scale.rate)
    logs += np.sum(-0.6 * np.log(v[seen]) - np.log(scale.transform.unit))
    logs -= np.linalg.slogdet(2 * np.pi * total)[1] / 2
    gain, rows = prior[:, seen] @ inverse, np.s_[: len(y)] if keeps_paths else np.s_[-1:]
    mean = z[0] + gain @ (z - z[0])
    variance = np.diagonal(prior - gain @ prior[seen], 0, 1, 2) * rate[:, None] / (shape - 1)
    each = (np.log(rate) - special.digamma(shape)) / 2, mean[:, rows], (variance + mean**2)[:, rows]
    exact = np.r_[special.logsumexp(logs), special.softmax(logs) @ np.column_stack(each)]

    runs = drawn(problem, VALUES | {"outliers": outliers}, keeps_paths)
    found, errors = pooled(*estimates(runs, rows))
    assert (abs(found - exact) < 4.5 * errors).all() and errors[0] < 0.15


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ssm_jax.ReliabilityWarning")
@pytest.mark.parametrize(
    "y",
    [
        [0, 0, 3, 0, 1, np.nan, 2, 4, 0, 0, 9, 0, 2],
        [0, 0.4, 3.1, 0, 1.2, 0.7, 2.5, 4.4, 0, 0.9, 1.1, 1.3, np.nan],
    ],
    ids=["sparse counts", "zeros"],
)
def test_it_agrees_with_the_bootstrap_filter_on_the_models_own_laws(y):
    problem = problem_of(np.array(y, float))
    runs, model = drawn(problem, VALUES, False), problem.model
    # Quadrature over log sigma, wide enough to hold the posterior wherever the draws lie.
    logs = np.log(runs.params["sigma"])
    grid = logs.mean() + logs.std() * np.linspace(-5, 5, 15)

    def bootstrap(seed):
        heights, means = model.process.sigma.prior.log_prob(np.exp(grid)) + grid, []
        for number, sigma in enumerate(np.exp(grid)):
            given = {"params": VALUES | {"sigma": sigma}, "key": seed * len(grid) + number}
            run = ssm.particle_filter(model, problem.data, num_particles=10_000, **given)
            heights = heights.at[number].add(run.log_likelihood)
            means.append([np.log(sigma), jax.vmap(signal)(run.filtered_mean)[-1]])
        return special.logsumexp(heights, b=grid[1] - grid[0]), special.softmax(heights) @ np.array(
            means
        )

    expected, its_errors = pooled(*map(np.array, zip(*map(bootstrap, range(12)), strict=True)))
    found, errors = (each[:3] for each in pooled(*estimates(runs, np.s_[-1:])))
    errors = np.hypot(errors, its_errors)
    assert (abs(found - expected) < 4 * errors).all() and (errors < 0.05).all()
