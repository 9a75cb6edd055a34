"""Exact answers in plain NumPy and SciPy, for the AR(1) process of `cases`."""

import numpy as np
import pandas as pd
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_hess3


def gaussian(y, a=0.3, c=0.7, sigma=0.5, tau=0.6):
    """Log-likelihood, smoothed means and smoothed sds, from the joint normal of all rows."""
    y = np.asarray(y, float)
    lags = np.subtract.outer(np.arange(len(y)), np.arange(len(y)))
    carry = np.tril(float(c) ** np.abs(lags))
    mean = carry @ np.r_[1.0, np.full(len(y) - 1, a)]
    cov = (carry * np.r_[0.8, np.full(len(y) - 1, sigma)] ** 2) @ carry.T
    seen = ~np.isnan(y)
    total = cov[np.ix_(seen, seen)] + tau**2 * np.eye(seen.sum())
    gain = np.linalg.solve(total, cov[seen]).T
    log_likelihood = stats.multivariate_normal(mean[seen], total).logpdf(y[seen])
    sd = np.sqrt(np.diag(cov - gain @ cov[seen]))
    return log_likelihood, mean + gain @ (y - mean)[seen], sd


def poisson(y, a=0.3, c=0.7, sigma=0.5):
    """The same for Poisson(exp(x)) counts, by quadrature over the state."""
    x, width = np.linspace(-6, 6, 301, retstep=True)
    move = np.exp(-0.5 * ((x - (a + c * x[:, None])) / sigma) ** 2)
    move *= width / (sigma * np.sqrt(2 * np.pi))
    fits = [np.ones_like(x) if np.isnan(k) else stats.poisson.pmf(k, np.exp(x)) for k in y]
    forward, backward = [stats.norm.pdf(x, 1.0, 0.8) * width * fits[0]], [np.ones_like(x)]
    for early, late in zip(fits[1:], fits[:0:-1], strict=True):
        forward.append(forward[-1] @ move * early)
        backward.insert(0, move @ (late * backward[0]))
    likelihood = max(forward[-1].sum(), 1e-300)
    smoothed = np.array(forward) * np.array(backward) / likelihood
    mean = smoothed @ x
    return np.log(likelihood), mean, np.sqrt(np.abs(smoothed @ x**2 - mean**2))


def laplace(log_density, start):
    """Laplace's approximation of the log of an integral, by differences; and the mode."""
    mode = optimize.minimize(lambda x: -log_density(x), start, jac="3-point", tol=1e-10).x
    hessian = -approx_hess3(mode, log_density, epsilon=1e-4)
    return log_density(mode) - np.linalg.slogdet(hessian / (2 * np.pi))[1] / 2, mode


def laplace_poisson(y, a=0.3, c=0.7, sigma=0.5):
    """The same for `poisson`, by Newton's method with the dense Hessian in closed form."""
    seen, y, rows = ~np.isnan(y), np.nan_to_num(y), len(y)
    sds = np.r_[0.8, np.full(rows - 1, sigma)]
    whiten = (np.eye(rows) - c * np.eye(rows, k=-1)) / sds[:, None]
    x, centre = np.log(y + 0.5), np.r_[1.0, np.full(rows - 1, a)] / sds
    for _ in range(30):
        noise, hessian = whiten @ x - centre, whiten.T @ whiten + np.diag(seen * np.exp(x))
        x = x + np.linalg.solve(hessian, seen * (y - np.exp(x)) - whiten.T @ noise)
    height = stats.poisson.logpmf(y, np.exp(x))[seen].sum() - noise @ noise / 2 - np.log(sds).sum()
    return height - np.linalg.slogdet(hessian)[1] / 2, x


def posterior(solve, y, grids, log_prior):
    """Quadrature over even `grids` that span the prior, on top of `gaussian` or `poisson`.

    Returns a table of means and sds (parameters, then x[1], ...) and the log evidence.
    """
    mesh = np.meshgrid(*grids.values(), indexing="ij")
    points = pd.DataFrame({name: m.ravel() for name, m in zip(grids, mesh, strict=True)})
    solved = [solve(y, **point) for point in points.to_dict("records")]
    log_likelihood, mean, sd = (np.array(part) for part in zip(*solved, strict=True))
    prior = np.exp(log_prior(**{k: v.to_numpy() for k, v in points.items()}))
    # The grid spans the prior, so normalising on it cancels most of the quadrature's error.
    weights = np.exp(log_likelihood) * prior / prior.sum()
    evidence = weights.sum()
    weights /= weights.sum()
    first = weights @ np.c_[points, mean]
    second = weights @ np.c_[points**2, mean**2 + sd**2]
    names = [*grids, *(f"x[{t + 1}]" for t in range(len(y)))]
    return pd.DataFrame({"mean": first, "sd": np.sqrt(second - first**2)}, names), np.log(evidence)
