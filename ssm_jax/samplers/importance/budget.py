"""Sizes for one run of `ssm.Importance`: SMC particles, draws, filter size and Newton steps.

A run that fails is repeated with a larger budget, which `fitting.methods.retry_budgets` chooses.
"""

import math
from typing import NamedTuple

from ssm_jax.core.model import Model

# With more parameters than this, the draws come from short chains with gradient moves.
FEW_PARAMETERS = 19
_SHORT_CHAINS = 256
# With fewer effective draws, chains that are right would often fail R-hat.
_ENOUGH_FOR_A_CHAIN, _LEAST_ENOUGH = 200, 800
# The starts of a search for the modes of a path, and the particles of the smallest twisted filter.
STARTS, SMALL_FILTER = 9, 16


class Budget(NamedTuple):
    """The sizes of a run. Each budget is a program to compile.

    Attributes:
        draws: The weighted draws, in as many groups as there are `chains`.
        enough: The effective sample size that they must reach.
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
        is_close = self.starts == 1 and 1 < self.filter_size <= SMALL_FILTER
        return 2 if self.is_bootstrap or (self.effort == 2 and not is_close) else 1


class GradientBudget(Budget):
    """For many parameters. The `particles` go on as short chains, whose draws are weighted."""

    __slots__ = ()

    @property
    def passes(self) -> tuple[int, int]:
        return 0, 2


def first(model: Model, chains: int, draws: int) -> Budget:
    """The first try at so many equally weighted draws in each chain."""
    enough = max(_ENOUGH_FOR_A_CHAIN * chains, _LEAST_ENOUGH, chains * draws / 5)
    if model.space.size > FEW_PARAMETERS or model.process.needs_gradient_moves:
        weighted = _rounded(max(chains * draws, 5 * enough), chains)
        return GradientBudget(weighted, chains, enough, _SHORT_CHAINS)
    weighted = _rounded(max(2 * chains * draws, 5 * enough), chains)
    return Budget(weighted, chains, enough, 2048 if model.space.size <= 8 else 4096)


def thorough(budget: Budget, filter_size: int, starts: int = 1) -> Budget:
    """A first try at the highest effort. Filters cost more than paths, and need fewer draws."""
    if isinstance(budget, GradientBudget):
        return budget._replace(filter_size=filter_size, starts=starts)
    draws = 4 * budget.draws if filter_size == 1 else _rounded(4 * budget.enough, budget.chains)
    return Budget(draws, budget.chains, budget.enough, 2 * budget.particles, 2, filter_size, starts)


def _rounded(draws: float, chains: int) -> int:
    return 512 * chains * math.ceil(draws / (512 * chains))
