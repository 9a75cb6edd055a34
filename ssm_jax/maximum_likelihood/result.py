"""The result of `ssm.mle`: an estimate, with draws that let it stand in for a posterior."""

import dataclasses
from typing import Any, ClassVar, NoReturn

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from ssm_jax.core.problem import Problem
from ssm_jax.core.retries import retrying
from ssm_jax.core.sites.unlinking import joined
from ssm_jax.errors import Message, ModelError, Option, require_count, suggest
from ssm_jax.fitting.result import Fit
from ssm_jax.maximum_likelihood.coordinates import Coordinates, elements_at
from ssm_jax.maximum_likelihood.estimator import Estimator, Task
from ssm_jax.maximum_likelihood.gradient_ascent import Gradient
from ssm_jax.maximum_likelihood.if2 import IF2
from ssm_jax.maximum_likelihood.laplace import Laplace, require_float64
from ssm_jax.maximum_likelihood.laplace_surface import Approximation, LaplaceSurface
from ssm_jax.maximum_likelihood.profile import Profile, profile
from ssm_jax.maximum_likelihood.surface import Surface
from ssm_jax.numerics import random
from ssm_jax.progress import Progress


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class MaximumLikelihood(Fit):
    """The result of `ssm.mle`.

    It is a `Fit` with one chain of independent draws. `params` come from the estimate's normal
    approximation on the unconstrained scale, and each has its own `states`, drawn given the data.
    The data do not weigh the parameters a second time.
    """

    kind: ClassVar[str] = "maximum likelihood"

    @property
    def _found(self) -> dict[str, Any]:
        return self.settings["maximum"]

    @property
    def estimate(self) -> dict[str, np.ndarray]:
        """The parameters by name, as `params=` takes them."""
        return {name: np.asarray(value) for name, value in self._found["estimate"].items()}

    @property
    def log_likelihood(self) -> float:
        """At the estimate: exact, Laplace's, or from filters that had no part in choosing it."""
        return self._found["log_likelihood"]

    @property
    def log_likelihood_se(self) -> float:
        """Its Monte Carlo error; 0 if it is exact or Laplace's."""
        return self._found["log_likelihood_se"]

    @property
    def aic(self) -> float:
        """Akaike's criterion, `2 * (free parameters - log_likelihood)`."""
        return 2 * (len(self._found["position"]) - self.log_likelihood)

    def summary(self) -> pd.DataFrame:
        """By parameter: `estimate`, `se`, the 95% Wald interval `lower` to `upper`, and a `note`.

        The interval is made on the unconstrained scale, so it stays within the support. A parameter
        with a note, such as `"boundary"` or `"not estimable"`, has neither se nor interval.
        """
        return pd.DataFrame(self._found["summary"]).set_index("parameter")

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the estimate, in the parameters' own units, by the delta method."""
        table = self.summary()
        root = np.array(self._found["own_root"]).reshape(len(table), -1)
        known = table["se"].notna().to_numpy()
        values = np.where(np.outer(known, known), root @ root.T, np.nan)
        return pd.DataFrame(values, table.index, table.index)

    @property
    def starts(self) -> pd.DataFrame:
        """Where each start ended: `log_likelihood`, `log_likelihood_se` and the parameters."""
        return pd.DataFrame(self._found["starts"]).rename_axis("start")

    @property
    def trace(self) -> pd.DataFrame | None:
        """The course of a noisy search: `start`, `iteration`, `log_likelihood`, the parameters."""
        return self._table("trace")

    @property
    def cloning(self) -> pd.DataFrame | None:
        """Cloning's diagnostics: `clones`, `statistic`, `parameter`, `value` and `expected`.

        Each `"variance"` and the `"largest_eigenvalue"` are relative to the first K, and fall as
        `expected` if the parameters are estimable. `"mean_squared_error"` and `"r_squared"` (which
        is 1 - r^2) compare the draws' squared distances with chi-squared quantiles, and fall toward
        0 as the draws become normal. `"r_hat"` is the largest. All are on the unconstrained scale.
        """
        return self._table("cloning")

    def _table(self, name: str) -> pd.DataFrame | None:
        return pd.DataFrame(self._found[name]) if name in self._found else None

    @retrying
    def profile(
        self,
        parameter: str,
        *,
        level: float = 0.95,
        points: int = 16,
        method: IF2 | Gradient | None = None,
        progress: bool = True,
        key: random.KeyLike,
    ) -> Profile:
        """A profile likelihood interval, widened for any Monte Carlo error (Ionides et al. 2017).

        Args:
            parameter: A name from `summary()`.
            level: The coverage.
            points: How many values to maximise at, as one batch.
            method: How to maximise over the other parameters. By default, by gradients if the
                likelihood is exact and by iterated filtering if not. Leave it out for a result of
                `"laplace"`, which profiles the Laplace likelihood.
            progress: Show a bar.
            key: A JAX key or an integer seed.
        """
        require_count("points", points, least=8)
        if not 0 < level < 1:
            raise ValueError(f"level must be in (0, 1), not {level}.")
        if not isinstance(method, IF2 | Gradient | None):
            raise TypeError(f"method must be ssm.IF2(...) or ssm.Gradient(...), not {method!r}.")
        problem, found = joined(self.problem()), self._found
        coordinates, estimate = Coordinates.of(problem), np.array(found["position"])
        if parameter not in (names := list(self.summary().index)):
            raise ModelError(f"There is no parameter {parameter!r}. {suggest(parameter, names)}")
        moved = elements_at(problem, np.eye(len(estimate) + 1, len(estimate)))[parameter]
        if len(index := np.flatnonzero(moved[:-1] != moved[-1])) != 1:
            raise ModelError(
                f"{parameter!r} is constrained together with other values, so it cannot be held "
                "fixed by itself. If its prior depends on other parameters, as the default for an "
                "intercept does, give it a plain one, such as ssm.param(dist.Normal(0, 5))."
            )
        surface, chosen = self._surface_and_estimator(problem, method, random.as_key(key))
        if obstacle := chosen.obstacle(problem, surface):
            raise ModelError(f'"{chosen.name}" cannot profile this model: {obstacle}.')
        task = Task(problem, coordinates, surface, np.array(found["scales"]), estimate == estimate)
        root, maximum = np.array(found["root"]), (estimate, self.log_likelihood)
        with Progress(progress) as bar:
            return profile(
                task, chosen, index[0], maximum, root, level, points, random.as_key(key), bar
            )

    def _surface_and_estimator(
        self, problem: Problem, method: Estimator | None, key: PRNGKeyArray
    ) -> tuple[Surface, Estimator]:
        kind, count = self._found["likelihood"], self._found["num_particles"]
        if kind != "laplace":
            surface = Surface(problem.model, problem.rows, kind, count)
            usual = Gradient() if surface.is_exact else IF2(iterations=50, cooling=0.05)
            return surface, method or usual
        if method:
            raise ValueError(
                Message('A result of "laplace" has its own search: leave out ', Option("method"))
            )
        require_float64()
        estimate = np.array(self._found["position"])
        found = Approximation.of(problem).at_best_mode(estimate, key, random_starts=8)
        surface = LaplaceSurface.about(problem, found, count)
        if surface.log_likelihoods(estimate[None], key)[0] < self.log_likelihood - 0.05:
            raise ModelError(
                "The path has several modes, and the one at the estimate was not found again. Try "
                "another key."
            )
        return surface, Laplace()

    def update(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refused: reweighting the draws would give neither a maximum nor a posterior."""
        raise ModelError(
            "A maximum-likelihood result cannot be updated. Maximise again on the whole table: "
            "ssm.mle(model, data, starts=result.estimate, key=...)."
        )

    def _heading(self) -> str:
        error = f"se {self.log_likelihood_se:.2g}" if self.log_likelihood_se else "exact"
        if check := self.settings.get("laplace"):
            sampled = self.log_likelihood + check["error"]
            error = f"Laplace's; sampled {sampled:.2f}, se {check['error_se']:.2g}"
        lines = [
            f'Maximum likelihood by "{self.method}"',
            f"Log-likelihood {self.log_likelihood:.2f} ({error}), AIC {self.aic:.2f}",
        ]
        return "\n".join([*lines, *(f"Warning: {doubt}" for doubt in self.doubts)])
