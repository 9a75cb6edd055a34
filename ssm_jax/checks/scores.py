"""Scoring rules for a backtest's forecasts, and its persistence and climatology baselines."""

import math
from typing import Any, NamedTuple

import numpy as np

from ssm_jax.forecasting.hubverse import LEVELS

QUANTILES = {"q025": 0.025, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q975": 0.975}
MORE_SCORES = ("wis", "crps_log", "wis_log")
_LOGARITHMS: dict[str, Any] = {"count": np.log1p, "positive": np.log}
_LEAST_VALUES = 3


class Prediction(NamedTuple):
    """Draws of one future value, and the log-density (or log-probability) of what happened."""

    draws: np.ndarray
    log_density: float


def score(
    prediction: Prediction, observed: float, uniform: float, values: str = "any"
) -> dict[str, float]:
    """Quantiles, CRPS, log score, PIT, coverage and weighted interval score. Lower is better.

    `uniform` places the PIT among ties, which makes it uniform for counts too (Czado, Gneiting &
    Held 2009). `values` sets the log scale (Bosse et al. 2023), as in `Baselines`.
    """
    draws = np.sort(prediction.draws)
    q = dict(zip(QUANTILES, np.quantile(draws, list(QUANTILES.values())), strict=True))
    below, ties = np.sum(draws < observed), np.sum(draws == observed)
    (crps, wis), on_log = _distances(draws, observed), (math.nan, math.nan)
    if values in _LOGARITHMS:
        with np.errstate(divide="ignore", invalid="ignore"):
            on_log = _distances(*map(_LOGARITHMS[values], (draws, observed)))
    return q | {
        "crps": crps,
        "log_score": -prediction.log_density,
        "pit": (below + uniform * (ties + 1)) / (len(draws) + 1),
        "covered_50": q["q25"] <= observed <= q["q75"],
        "covered_95": q["q025"] <= observed <= q["q975"],
        **dict(zip(MORE_SCORES, (wis, *on_log), strict=True)),
    }


def _distances(draws: np.ndarray, observed: float) -> tuple[float, float]:
    """The CRPS, and the weighted interval score at a hub's levels (Bracher et al. 2021)."""
    import scoringrules

    levels = np.array(LEVELS)
    errors = observed - np.quantile(draws, levels)
    crps = scoringrules.crps_ensemble(observed, draws, estimator="pwm")
    return float(crps), float(2 * np.mean(errors * (levels - (errors < 0))))


class Baselines(NamedTuple):
    """Forecasts from one series' own past, each a normal on a scale that suits its values.

    Attributes:
        t: The times of the values `y`, none of which is missing.
        values: `"count"` works on `log(y + 1)` and rounds, `"positive"` on `log y`, and anything
            else on `y`.
        size: How many evenly spaced quantiles stand for a forecast.
    """

    t: np.ndarray
    y: np.ndarray
    values: str
    size: int

    def persistence(self, time: float, observed: float) -> Prediction | None:
        """A random walk without drift from the last value, with the variance of past changes."""
        if len(self.y) < _LEAST_VALUES:
            return None
        z = self._forward(self.y)
        rate = np.mean(np.diff(z) ** 2 / np.diff(self.t))
        return self._normal(z[-1], math.sqrt(rate * (time - self.t[-1])), observed)

    def climatology(self, among: np.ndarray, observed: float) -> Prediction | None:
        """One more value like the past ones that `among` marks."""
        z = self._forward(self.y[among])
        if len(z) < _LEAST_VALUES or np.ptp(z) == 0:
            return None
        return self._normal(z.mean(), z.std(ddof=1) * math.sqrt(1 + 1 / len(z)), observed)

    def _forward(self, y: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return _LOGARITHMS.get(self.values, np.asarray)(y)

    def _normal(self, mean: float, sd: float, observed: float) -> Prediction | None:
        from scipy import special

        if not sd > 0:
            return None
        z = mean + sd * special.ndtri((np.arange(self.size) + 0.5) / self.size)
        if self.values == "count":
            ends = np.array([observed - 0.5 if observed else -1.0, observed + 0.5])
            scores = (self._forward(ends) - mean) / sd
            # Work in the lower tail, where the normal's distribution function keeps its digits.
            low, high = special.log_ndtr(-scores[::-1] if scores[0] > 0 else scores)
            log_mass = high + np.log(-np.expm1(low - high))
            return Prediction(np.maximum(np.round(np.expm1(z)), 0), float(log_mass))
        at = float(self._forward(np.array(observed)))
        log_density = -0.5 * ((at - mean) / sd) ** 2 - math.log(sd * math.sqrt(2 * math.pi))
        if self.values == "positive":
            return Prediction(np.exp(z), log_density - at)
        return Prediction(z, log_density)
