"""What a report is made from, and the checks that it runs."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from ssm_jax import checks
from ssm_jax.checks.backtesting import Backtest
from ssm_jax.checks.predictive import PredictiveCheck
from ssm_jax.checks.residual import Residuals
from ssm_jax.decisions.scenarios import Scenarios
from ssm_jax.decisions.sweep import Sweep
from ssm_jax.decisions.thresholds import ThresholdRule
from ssm_jax.errors import ReliabilityWarning
from ssm_jax.fitting.result import Fit
from ssm_jax.forecasting.forecast import Forecast
from ssm_jax.maximum_likelihood.result import MaximumLikelihood
from ssm_jax.numerics import random
from ssm_jax.reporting.stock import Stock
from ssm_jax.uncertainty.explained import Shares
from ssm_jax.uncertainty.partition import Partition


@dataclasses.dataclass(frozen=True)
class Checks:
    """Each check, or `None`. `remarks` says why, and `findings` what the data contradict."""

    predictive: PredictiveCheck | None = None
    residuals: Residuals | None = None
    overlap: pd.DataFrame | None = None
    findings: Sequence[str] = ()
    remarks: Sequence[str] = ()


@dataclasses.dataclass(frozen=True)
class Comparison:
    """Several processes, the heaviest first, with their average and the heaviest one's backtest.

    The `basis` of the weights is `"evidence"`, `"stacking"` or `"equal"`.
    """

    table: pd.DataFrame
    basis: str
    average: Fit
    backtest: Backtest | None


@dataclasses.dataclass(frozen=True)
class Advice:
    """Where the uncertainty comes from, and what would narrow the forecast of `subject` at `time`.

    Attributes:
        shares: As `ssm.variance_shares` gives them, and NaN at times that are not shown.
        gains: A row for each thing that could be learned, the best first: its `kind` and `name`,
            its `removable_variance` and `mcse`, and the `narrowing` of the 95% interval.
        later: The times of the later counts.
        is_average: Whether the forecast is the average of several processes.
        by_state: The share of the variance that knowing the whole last state would remove.
    """

    shares: Shares
    gains: pd.DataFrame
    time: Any
    subject: str = ""
    later: Sequence[Any] = ()
    is_average: bool = False
    by_state: float = math.nan


@dataclasses.dataclass(frozen=True, kw_only=True)
class Results:
    """One run. `notes` are the choices made for the user, and `doubts` all its warnings.

    Those in `rough` concern only the forecast's sd and the partitions, and are shown beside them.
    """

    title: str
    fit: Fit
    forecast: Forecast
    partition: Partition
    advice: Advice
    checks: Checks
    seed: int | str
    command: str = ""
    log_partition: Partition | None = None
    held_out: pd.DataFrame | None = None
    scenarios: Scenarios | None = None
    sweep: Sweep | None = None
    rule: ThresholdRule | None = None
    stock: Stock | None = None
    backtest: Backtest | None = None
    comparison: Comparison | None = None
    notes: Sequence[str] = ()
    doubts: Sequence[str] = ()
    rough: Sequence[str] = ()

    @property
    def source(self) -> Fit:
        """The fit that the forecast comes from: the average of several processes, or else `fit`."""
        return self.comparison.average if self.comparison else self.fit


def leading_with_medians(summary: pd.DataFrame) -> pd.DataFrame:
    """A forecast's summary, with the statistics that a few draws cannot rule put first."""
    return summary[["q50", "q025", "q975", "mean", "sd"]].copy()


def is_bayesian(fit: Fit) -> bool:
    """Whether the draws are a posterior's, rather than spread about a maximum of the likelihood."""
    return not isinstance(fit, MaximumLikelihood)


def run_checks(fit: Fit, key: random.KeyLike) -> Checks:
    """Run the checks that the model allows. One that it does not becomes a sentence."""
    keys, remarks = iter(random.split(random.as_key(key), 4)), []

    def attempt(name: str, check: Callable[..., Any], **options: Any) -> Any:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", ReliabilityWarning)
            try:
                result = check(fit, key=next(keys), **options)
            # The model may be the user's own code, and no failure of it should cost the report.
            except Exception as error:
                remarks.append(f"The {name} was skipped. {str(error) or type(error).__name__}")
                return None
        remarks.extend(f"In the {name}: {warning.message}" for warning in caught)
        return result

    predictive = attempt("predictive check", checks.posterior_predictive)
    # One-step residuals have more power, but compiling their filter would slow every run.
    residuals = attempt("check of process errors", checks.residuals, kind="process")
    if residuals is None:
        residuals = attempt("check of observation errors", checks.residuals, kind="observation")
    has_priors = is_bayesian(fit) and bool(fit.params)
    overlap = attempt("comparison with the priors", checks.prior_overlap) if has_priors else None
    findings = [found for each in (predictive, residuals) if each for found in each.findings]
    return Checks(predictive, residuals, overlap, findings, remarks)
