"""The particle and Kalman filters as an online filter takes them: a start, a step, and warnings.

`start` and `step` are pure, and serve all the sites at once.
"""

import abc
import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree, UInt32

from ssm_jax.core import dynamics
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import Problem
from ssm_jax.core.row import Row
from ssm_jax.filters import kalman_filter, particle_filter
from ssm_jax.filters.gaussian import kalman_pass, kalman_recursions, linearise
from ssm_jax.filters.gaussian.kalman_recursions import Gaussian
from ssm_jax.numerics import trees
from ssm_jax.numerics.linalg import matmul, semidefinite_root


class Carry(NamedTuple):
    """What a filter goes on from, and the moments of the filtered state. Any sites come first."""

    state: PyTree
    mean: PyTree
    sd: PyTree = None


class Report(NamedTuple):
    """Each row's log-likelihood, and whether it is in doubt: by collapse, or else by rounding."""

    increments: Float[Array, "*sites_and_rows"]
    is_doubtful: Bool[Array, "*sites_and_rows"]


class Recursion(eqx.Module):
    """A filter of one model, at fixed parameters."""

    model: Model
    params: Params

    @abc.abstractmethod
    def start(self, rows: Row, shortest: int) -> tuple[Carry, Report]:
        """Filter a table, whose sites all have at least `shortest` rows."""

    @abc.abstractmethod
    def advance(self, carry: Carry, u: Row) -> tuple[Carry, Report]:
        """Take one more row in at every site."""

    @abc.abstractmethod
    def warn(self, problem: Problem, report: Report) -> None:
        """As the filter of a whole table does, of a report on the problem's rows."""

    def step(self, carry: Carry, u: Row) -> tuple[Carry, Report]:
        """`advance`, except at the sites that are not active, which stay just as they were."""
        if u.active is None:
            return self.advance(carry, u)
        new = self.advance(carry, dataclasses.replace(u, active=None))
        return trees.select(u.active, new, (carry, jax.tree.map(jnp.zeros_like, new[1])))


class Particles(Recursion):
    """The program of `ssm.particle_filter`, over one row at a time. `key` holds a key's words."""

    how: particle_filter.Choice
    key: UInt32[Array, " 2"]

    def start(self, rows: Row, shortest: int) -> tuple[Carry, Report]:
        carry, report = self._run(trees.take(rows, np.s_[..., :shortest]), None)
        if shortest == rows.t.shape[-1]:
            return carry, report
        # The whole filter would go on resampling a short site, and counting its rows.
        later = jax.tree.map(lambda x: x[:, shortest:].T, rows)
        carry, rest = jax.lax.scan(lambda *both: self.step(*both), carry, later)
        return carry, jax.tree.map(lambda a, b: jnp.hstack([a, b.T]), report, rest)

    def advance(self, carry: Carry, u: Row) -> tuple[Carry, Report]:
        carry, report = self._run(trees.take(u, np.s_[..., None]), carry.state)
        return carry, trees.take(report, np.s_[..., 0])

    def _run(self, rows: Row, start: Any) -> tuple[Carry, Report]:
        key = jax.random.wrap_key_data(self.key, impl="threefry2x32")
        result, collapsed = particle_filter.run_filter(
            self.model, self.params, rows, key, *self.how, start=start
        )
        particle_filter.warning_if_differentiated(self.model, self.params, result)
        mean = trees.take(result.mean, np.s_[:, -1] if self.model.num_sites else -1)
        return Carry(result.state, mean), Report(result.log_likelihood_increments, collapsed)

    def warn(self, problem: Problem, report: Report) -> None:
        if not particle_filter.warn_of_failure(problem, self.params, report.increments):
            particle_filter.warn_of_collapse(problem, self.how, np.asarray(report.is_doubtful))


class Kalman(Recursion):
    """The square-root Kalman filter, whose state is a `Gaussian`."""

    def start(self, rows: Row, shortest: int) -> tuple[Carry, Report]:
        def one_site(model: Model, rows: Row) -> tuple[Carry, Report]:
            found = kalman_pass.solve(model, rows, square_root=True)
            increments, _, filtered = found.forward()
            law, last = trees.take((found.record.filtered, filtered), -1)
            if last.unknown is not None:
                # By now the data have determined a diffuse start, so its shift is integrated out.
                mean = jnp.where(last.unknown, jnp.nan, last.mean)
                law = Gaussian(mean[:, None], semidefinite_root(last.covariance))
            return _described(model, law), _reported(increments, found.record)

        return dynamics.over_sites(one_site, self.model, self.params, rows)

    def advance(self, carry: Carry, u: Row) -> tuple[Carry, Report]:
        def one_site(model: Model, u: Row, law: Gaussian) -> tuple[Carry, Report]:
            coords = linearise.coordinates(model)
            move = linearise.transition(model, coords, coords.origin, u, False)
            seen = linearise.measurement(model, coords, coords.origin, u)
            predicted, back = kalman_recursions.predict(law, move)
            law, new = kalman_recursions.update(predicted, seen)
            peaks, scores = kalman_recursions.standardised(new.errors, new.variance, seen)
            record = kalman_pass.Record(predicted, law, new, move, seen, back)
            return _described(model, law), _reported(peaks.sum() - (scores**2).sum() / 2, record)

        return dynamics.over_sites(one_site, self.model, self.params, u, carry.state)

    def warn(self, problem: Problem, report: Report) -> None:
        rounding_error = np.where(report.is_doubtful, np.inf, 0.0)
        kalman_filter.warn_of_breakdown(problem, report.increments, rounding_error, advice="")


def _described(model: Model, law: Gaussian) -> Carry:
    moments = kalman_pass.Moments(law.mean[:, 0], matmul(law.spread, law.spread.T))
    return Carry(law, *kalman_filter.state_moments(linearise.coordinates(model), moments)[:2])


def _reported(increments: Array, record: kalman_pass.Record) -> Report:
    return Report(increments, record.rounding_error > kalman_filter.MOST_ROUNDING_ERROR)
