"""Public calls whose right answers are known in closed form, from a drifting random walk."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpyro.distributions import Normal

from ssm_jax import (
    Data,
    Fit,
    Model,
    Observation,
    Process,
    Row,
    Scalar,
    fit,
    forecast,
    kalman_filter,
    param,
    particle_filter,
    partition,
    smooth,
)

_STEP_SD, _ERROR_SD, _PRIOR_SD, _DRIFT, _HORIZON = 0.3, 0.5, 0.5, 0.1, 20
# Monte Carlo errors are allowed this many standard errors, and rounding this share of an answer.
_ERRORS, _ROUNDING = 5, 2e-4


class Trial(NamedTuple):
    """`run(device)` gives numbers that must lie within `allowed` of the `truth`."""

    name: str
    run: Callable[[Any], Any]
    truth: Any
    allowed: Any


class _Walk(Process):
    drift: Scalar

    def initial(self, u: Row) -> Any:
        return Normal(0.0, 1.0)

    def step(self, x: Any, u: Row) -> Any:
        return Normal(x + self.drift, _STEP_SD)


class _Gauge(Observation):
    def observe(self, x: Any, u: Row) -> Any:
        return Normal(x, _ERROR_SD)


class _Series:
    """Simulated values, and their joint normal law."""

    def __init__(self, rows: int, sites: int = 1) -> None:
        self.t = np.arange(rows)
        self.states = 1 + _STEP_SD**2 * np.minimum.outer(self.t, self.t)
        self.values = self.states + _ERROR_SD**2 * np.eye(rows)
        noise = np.random.default_rng(0).normal(size=(sites, rows))
        self.y = _DRIFT * self.t + noise @ np.linalg.cholesky(self.values).T
        table = {"t": np.tile(self.t, sites), "y": self.y.ravel()}
        table["site"] = np.repeat(np.arange(sites), rows)
        self.data = Data(table, "t", site="site" if sites > 1 else None)

    def log_likelihood(self) -> float:
        gaps = self.y[0] - _DRIFT * self.t
        volume = np.linalg.slogdet(2 * np.pi * self.values)[1]
        return -0.5 * (volume + gaps @ np.linalg.solve(self.values, gaps))

    def smoothed(self) -> np.ndarray:
        trend = _DRIFT * self.t
        return trend + self.states @ np.linalg.solve(self.values, self.y[0] - trend)

    def drift(self) -> tuple[np.ndarray, float]:
        """The posterior mean at each site, and the sd."""
        weights = np.linalg.solve(self.values, self.t)
        variance = 1 / (weights @ self.t + _PRIOR_SD**-2)
        return variance * self.y @ weights, float(np.sqrt(variance))


def trials(scale: float) -> list[Trial]:
    """`scale` multiplies the numbers of particles, draws, series and long rows."""
    fixed, free = (
        Model(_Walk(drift), {"y": _Gauge()}) for drift in (_DRIFT, param(Normal(0, _PRIOR_SD)))
    )
    return [*_of_filters(fixed, scale), *_of_fits(free, scale), *_of_futures(free, scale)]


def _of_filters(model: Model, scale: float) -> list[Trial]:
    long, short = _Series(max(int(2000 * scale), 100)), _Series(100)
    particles, exact, means = int(1e6 * scale), long.log_likelihood(), long.smoothed()

    def by_particles(device: Any) -> Any:
        options: dict[str, Any] = {"num_particles": particles, "devices": [device], "key": 0}
        return particle_filter(model, short.data, **options).log_likelihood

    return [
        Trial(
            f"Kalman filter, {len(long.t):,} rows",
            lambda _: kalman_filter(model, long.data).log_likelihood,
            exact,
            _ROUNDING * abs(exact),
        ),
        Trial(
            f"Kalman smoother, {len(long.t):,} rows",
            lambda _: smooth(model, long.data).smoothed_mean,
            means,
            _ROUNDING * abs(means).max(),
        ),
        Trial(
            f"Particle filter, 100 rows x {particles:,}",
            by_particles,
            short.log_likelihood(),
            # Each row adds at most about 3 / particles to the variance.
            _ERRORS * np.sqrt(300 / particles),
        ),
    ]


def _of_fits(model: Model, scale: float) -> list[Trial]:
    def of(name: str, series: _Series, model: Model, effective_draws: int) -> Trial:
        def run(device: Any) -> Any:
            found = fit(model, series.data, devices=[device], progress=False, key=0)
            return found.params["drift"].mean(axis=(0, 1))

        mean, sd = series.drift()
        return Trial(name, run, mean, _ERRORS * sd / np.sqrt(effective_draws))

    sites, apart = (
        max(int(256 * scale), 2),
        Model(model.process, model.observations, sites="separate"),
    )
    return [
        of("Default fit, 100 rows", _Series(100), model, 1600),
        of(f"Default fit, {sites} series of 30 rows", _Series(30, sites), apart, 400),
    ]


def _of_futures(model: Model, scale: float) -> list[Trial]:
    draws, steps = int(1e6 * scale), 1 + np.arange(_HORIZON)
    # Every pairing of two drifts with two states, so that the variances are exact.
    drifts, states = np.array([0.0, 0.0, 0.2, 0.2]), np.array([4.0, 6.0, 4.0, 6.0])
    fitted = Fit.from_draws(model, _Series(10).data, params={"drift": drifts}, final_state=states)
    parts = np.c_[np.ones(_HORIZON), (0.1 * steps) ** 2, _STEP_SD**2 * steps]
    request: dict[str, Any] = {"horizon": _HORIZON, "draws": draws, "progress": False, "key": 0}

    def terms(device: Any) -> Any:
        found = partition(fitted, devices=[device], **request).terms
        return found[["initial", "parameter", "process"]]

    return [
        Trial(
            f"Forecast, {draws:,} draws",
            lambda device: forecast(fitted, devices=[device], **request).summary()["mean"],
            5 + 0.1 * steps,
            _ERRORS * np.sqrt(parts[:, 2] / draws) + _ROUNDING * 5,
        ),
        Trial(f"Partition, {draws:,} draws", terms, parts, _ERRORS * parts * np.sqrt(2 / draws)),
    ]
