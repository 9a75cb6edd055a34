"""The budget for a second run of importance sampling, chosen from the way that the first failed.

The steps are more draws, then a twisted filter for each draw, then several starts for a path with
several modes, and last a bootstrap filter. After those the driver gives up on the series.
Short chains lengthen themselves, so for many parameters only the filters and the starts are left.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ssm_jax.samplers.importance.budget import (
    SMALL_FILTER,
    STARTS,
    Budget,
    GradientBudget,
    thorough,
)

# The filters that may replace single paths, and the variance that each is sized to leave.
_FILTER_SIZES = np.array([1, SMALL_FILTER, 128])
_PATH_VARIANCE, _FILTER_VARIANCE = 2.0, 0.5
# A filter's further passes and antithetic noise cut a first run's variance by this much or more.
_GAIN = 4.0
# Past this many particles times rows, a filter for each draw costs more than chains do.
_MOST_PARTICLE_ROWS = 2**16
_BOOTSTRAP_SIZE, _MOST_BOOTSTRAP_ROWS = 256, 256


def filter_needed(failed: Budget, variance: Float[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """From the variance of a run's log-likelihoods. It is 0 if no twisted filter would do."""
    single = variance * failed.filter_size
    if failed.filter_size == 1:
        single = np.maximum(single / _GAIN, np.minimum(single, 2 * _PATH_VARIANCE))
    place = np.searchsorted(_FILTER_SIZES * np.r_[_PATH_VARIANCE, [_FILTER_VARIANCE] * 2], single)
    # Variances from few particles overstate, so the largest filter is tried well past its size.
    is_hopeless = ~(single < 16 * _FILTER_VARIANCE * _FILTER_SIZES[-1])
    return np.where(is_hopeless, 0, _FILTER_SIZES.take(place, mode="clip"))


class BudgetSequence(NamedTuple):
    """The budgets that a fit may try, from its `first`.

    Attributes:
        has_path: Whether the likelihood is approximate.
        fixed_size: The user's own size of filter, if any.
        is_diffuse: Whether the start is, which a bootstrap filter cannot draw.
        is_frugal: Whether a small step comes first. For one series, compiling it costs more than it
            saves.
        rows: Those of all the sites.
    """

    first: Budget
    has_path: bool
    fixed_size: int | None
    is_diffuse: bool
    starts_small: bool
    rows: int

    @property
    def lowest(self) -> Budget:
        is_plain = not self.has_path or (self.fixed_size or 1) == 1
        return self.first if is_plain else thorough(self.first, self.fixed_size or 1)

    def after(self, failed: Budget, needed: int, misses_a_mode: bool) -> Budget | None:
        """The next budget, given the `filter_needed`; `None` if none is likely to do better."""
        if failed.is_bootstrap:
            return None
        starts = STARTS if misses_a_mode else failed.starts
        by_gradients = isinstance(failed, GradientBudget)
        is_small = self.starts_small and failed.effort == 0 and not by_gradients
        if is_small and needed == 1 and not misses_a_mode:
            return failed._replace(draws=3 * failed.draws, effort=1)
        size = self.fixed_size or int(max(needed, failed.filter_size, SMALL_FILTER))
        if self.has_path and not self.fixed_size and size * self.rows > _MOST_PARTICLE_ROWS:
            return None
        better = thorough(self.first, size if self.has_path else 1, starts)
        is_path_to_blame = self.has_path and (misses_a_mode or needed != 1)
        is_futile = self.has_path and (not needed or (misses_a_mode and failed.starts > 1))
        if better != failed and not is_futile:
            return better
        if by_gradients:
            return None
        can_bootstrap = not (self.fixed_size or self.is_diffuse or self.rows > _MOST_BOOTSTRAP_ROWS)
        if is_path_to_blame and can_bootstrap:
            return Budget(*better[:3], self.first.particles // 2, 1, _BOOTSTRAP_SIZE, 1, True)
        return better if failed.effort < 2 else None
