"""Measures the error of Laplace's approximation near the estimate, by a twisted filter."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy.special import expit, logsumexp

from ssm_jax.errors import Call, InPython, Message, Option
from ssm_jax.filters.gaussian.laplace_likelihood import LaplaceMode
from ssm_jax.maximum_likelihood.coordinates import Points
from ssm_jax.maximum_likelihood.estimator import Task
from ssm_jax.maximum_likelihood.laplace_sampling import TwistedFilters
from ssm_jax.maximum_likelihood.laplace_surface import LaplaceSurface, site_log_likelihoods
from ssm_jax.maximum_likelihood.point_estimate import PointEstimate
from ssm_jax.numerics import random

# Runs are added until a shift, in standard errors, is known as well as the first of the precisions,
# and the error as well as the second.
_FIRST_RUNS, _MOST_RUNS, _PRECISIONS = 16, 64, (0.05, 0.07)
_LARGE_SHIFT, _LARGE_ERROR, _NOISY_RUN_SD, _OTHER_SHARE = 0.25, 1.0, 2.0, 0.02
# The squared distance between two modes' noise within which they count as one.
_SAME_MODE = 0.05
_EXACTLY = Message("use ", Option("method", "cloning"), ", or ", Call("fit"), ".")


def check(
    task: Task, found: PointEstimate, modes: LaplaceMode, key: PRNGKeyArray
) -> tuple[dict[str, Any], list[str]]:
    """A record of the approximation's error, and sentences on whatever of it matters.

    The error is the twisted filter's log-likelihood less Laplace's. It is sampled at the estimate
    and one standard error to either side along each axis. If it has the gradient `g`, the true
    maximum lies about `covariance @ g` away.
    """
    surface, root = task.surface, found.root
    assert isinstance(surface, LaplaceSurface)
    points = found.position + np.concatenate([0 * found.position[None], root.T, -root.T])
    sampled, error_se, variances, run_sd = _sampled(surface.twisted_near(points[0]), points, key)
    with np.errstate(invalid="ignore"):
        errors = sampled - surface.log_likelihoods(points)
        gradient = np.subtract(*np.split(errors[1:], 2)) / 2
    known, regular = np.isfinite(gradient), found.notes == ""
    loadings = (root[regular] / np.linalg.norm(root[regular], axis=1, keepdims=True))[:, known]
    shifts = loadings @ gradient[known]
    shift_ses = np.sqrt(loadings**2 @ variances[known])
    names = np.array(task.coordinates.names)[regular].tolist()
    error, other = float(errors[0]), _other_share(modes)
    record = {
        "error": error,
        "error_se": error_se,
        "shift": dict(zip(names, shifts.tolist(), strict=True)),
        "shift_se": dict(zip(names, shift_ses.tolist(), strict=True)),
        "other_mode": other,
    }

    said: list[str] = []
    if other > _OTHER_SHARE:
        said.append(
            Message(
                f"The path has another mode, with about {other:.0%} of the two's probability. "
                "Laplace's approximation and the drawn states leave it out: use ",
                Option("method", "if2"),
                ".",
            )
        )
    if not (run_sd < _NOISY_RUN_SD and known.all()):
        said.append(
            Message(
                "Laplace's approximation could not be checked, and the states are rough: about the "
                "estimate, the path is far from normal or the data are impossible. ",
                InPython("Raise num_particles= in ssm.mle, or ", otherwise="Instead, "),
                _EXACTLY,
            )
        )
    elif (excess := np.abs(shifts) - 2 * shift_ses).max(initial=0) > _LARGE_SHIFT:
        worst = excess.argmax()
        said.append(
            Message(
                f"Laplace's approximation is biased here: the true maximum has {names[worst]} "
                f"about {abs(shifts[worst]):.2g} standard errors "
                f"{'higher' if shifts[worst] > 0 else 'lower'}. For the true likelihood, ",
                _EXACTLY,
            )
        )
    elif abs(error) - 2 * error_se > _LARGE_ERROR:
        said.append(
            f"Laplace's approximation of the log-likelihood is off by {-error:+.2f} "
            f"(se {error_se:.2g}), though it hardly moves the estimate. To compare models, use "
            f"the sampled value, {sampled[0]:.2f}, and not the AIC."
        )
    return record, said


def _sampled(
    filters: TwistedFilters, points: Points, key: PRNGKeyArray
) -> tuple[Float[np.ndarray, " points"], float, Float[np.ndarray, " axes"], float]:
    """Each point's log mean likelihood, and three measures of its Monte Carlo error.

    Those are the first point's se, the variance of each axis's slope, and the sd of one run at the
    worst site.
    """
    batches, wanted = list[np.ndarray](), float(_FIRST_RUNS)
    while (done := sum(map(len, batches))) < wanted:
        values = filters.coupled_runs(points, math.ceil(wanted - done), random.keys_at(key, done))
        batches.append(np.where(np.isfinite(values), values, -np.inf))
        runs = np.concatenate(batches)
        with np.errstate(invalid="ignore"):
            means = logsumexp(runs, axis=0) - np.log(len(runs))
            ratios = np.exp(runs - means)
            slopes = np.subtract(*np.split(ratios[:, 1:], 2, axis=1)) / 2
            variances = slopes.var(axis=0, ddof=1).sum(axis=1) / len(runs)
            se = np.sqrt(ratios[:, 0].var(axis=0, ddof=1).sum() / len(runs))
            run_sd = runs[:, 0].std(axis=0, ddof=1).max()
        excess = np.max(np.square([np.sqrt(variances.max(initial=0)), se]) / np.square(_PRECISIONS))
        wanted = min(len(runs) * excess, _MOST_RUNS) if excess > 1 else 0
    return means.sum(axis=1), float(se), variances, float(run_sd)


def _other_share(modes: LaplaceMode) -> float:
    """The best other mode's share of the probability of it and the first, at the worst site."""
    logliks, (first, later) = site_log_likelihoods(modes), modes.reference[1:]
    with np.errstate(invalid="ignore"):
        gaps = ((first - first[0]) ** 2).sum(axis=-1) + ((later - later[0]) ** 2).sum(axis=(-2, -1))
        return float(expit(np.where(gaps > _SAME_MODE, logliks - logliks[0], -np.inf).max()))
