"""How much work one run of the engine does, and how much the next should if that one fails."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ssm_jax.core.model import Model

# With more parameters than this, particles are moved by gradients too.
FEW_PARAMETERS = 20
# With fewer effective draws, chains that are right would often fail R-hat.
_ENOUGH_FOR_A_CHAIN, _LEAST_ENOUGH = 200, 800
# The filters that may replace single paths, and the variance that each is sized to leave.
_FILTER_SIZES, _PATH_VARIANCE, _FILTER_VARIANCE = np.array([1, 16, 128]), 2.0, 0.5
# The further passes and opposite noise of a filter cut a first try's variance by this much or more.
_GAIN = 4.0
# Past this many particles times rows, a filter for each draw costs more than chains do.
_MOST_PARTICLE_ROWS = 2**16
STARTS = 9
_BOOTSTRAP_SIZE, _MOST_BOOTSTRAP_ROWS = 256, 256


class Budget(NamedTuple):
    """The sizes of a run. Each budget is a program to compile.

    Attributes:
        draws: The weighted draws, in as many groups as there are `chains`.
        enough: The effective size that they need.
        particles: Those that are tempered.
        effort: 0 is a first try. 1 has more draws and better paths. 2 also tempers on those paths.
        filter_size: The particles of each draw's filter. 1 is a single path.
        starts: The starts from which each draw looks for the modes of its path.
        is_bootstrap: Whether a bootstrap filter replaces the normal approximation throughout.
    """

    draws: int
    chains: int
    enough: float
    particles: int
    effort: int = 0
    filter_size: int = 1
    starts: int = 1
    is_bootstrap: bool = False

    @property
    def moves(self) -> float:
        """The times that a particle should move at each power, on average."""
        return (0.3, 0.6, 1.0)[self.effort]

    @property
    def most_stages(self) -> int:
        """A vague prior takes a stage for each halving. A noisy filter would never end."""
        return 80 if self.is_bootstrap else 400 * (1 + self.effort)

    @property
    def newton_steps(self) -> int:
        """Those on each row of the forward pass."""
        return (3, 4, 6)[self.effort]

    @property
    def passes(self) -> tuple[int, int]:
        """Gauss-Newton passes over the whole path, for a particle and for a weighted draw."""
        return ((0, 1), (0, 2), (2, 3))[self.effort]

    @property
    def rounds(self) -> int:
        """Those of weighted draws. Each but the last only improves the proposal.

        That pays unless the approximation is close, as it is where a small filter is enough.
        """
        is_close = self.starts == 1 and 1 < self.filter_size <= _FILTER_SIZES[1]
        return 2 if self.is_bootstrap or (self.effort == 2 and not is_close) else 1


def first(model: Model, chains: int, draws: int) -> Budget:
    """The first try at so many equally weighted draws in each chain."""
    enough = max(_ENOUGH_FOR_A_CHAIN * chains, _LEAST_ENOUGH, chains * draws / 5)
    weighted = _rounded(max(2 * chains * draws, 5 * enough), chains)
    return Budget(weighted, chains, enough, 2048 if model.space.size <= 8 else 4096)


def thorough(budget: Budget, filter_size: int, starts: int = 1) -> Budget:
    """A first try at the highest effort. Filters cost more than paths, and need fewer draws."""
    draws = 4 * budget.draws if filter_size == 1 else _rounded(4 * budget.enough, budget.chains)
    return Budget(draws, budget.chains, budget.enough, 2 * budget.particles, 2, filter_size, starts)


def _rounded(draws: float, chains: int) -> int:
    return 512 * chains * math.ceil(draws / (512 * chains))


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
    is_frugal: bool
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
        if self.is_frugal and failed.effort == 0 and needed == 1 and not misses_a_mode:
            return failed._replace(draws=3 * failed.draws, effort=1)
        size = self.fixed_size or int(max(needed, failed.filter_size, _FILTER_SIZES[1]))
        if self.has_path and not self.fixed_size and size * self.rows > _MOST_PARTICLE_ROWS:
            return None
        better = thorough(self.first, size if self.has_path else 1, starts)
        is_path_to_blame = self.has_path and (misses_a_mode or needed != 1)
        is_futile = self.has_path and (not needed or (misses_a_mode and failed.starts > 1))
        if better != failed and not is_futile:
            return better
        can_bootstrap = not (self.fixed_size or self.is_diffuse or self.rows > _MOST_BOOTSTRAP_ROWS)
        if is_path_to_blame and can_bootstrap:
            return Budget(*better[:3], self.first.particles // 2, 1, _BOOTSTRAP_SIZE, 1, True)
        return better if failed.effort < 2 else None
