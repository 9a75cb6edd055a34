"""What particle MCMC and SMC^2 sample: a prior on a vector, times a Feynman-Kac model."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics
from ssm_jax.core.auxiliary.term import log_auxiliary
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.row import Row
from ssm_jax.core.traits import traits
from ssm_jax.errors import ModelError
from ssm_jax.filters.gaussian.path_proposal import Reference
from ssm_jax.filters.particle import conditional_twisted, twisted
from ssm_jax.filters.particle.bootstrap import Bootstrap
from ssm_jax.filters.particle.feynman_kac import FeynmanKac, ParticleFilter
from ssm_jax.filters.particle.genealogy import sample_trajectory
from ssm_jax.filters.particle.resampling import Resampler, as_resampler
from ssm_jax.numerics import random, trees
from ssm_jax.samplers.particle import gibbs_densities
from ssm_jax.samplers.particle.proposal import Position

T = TypeVar("T")
Scalar = Float[Array, ""]
# From a position to its log-density given what is held, and the path that goes with both.
ConditionalDensity = Callable[[Position], tuple[Scalar, PyTree]]


class Target(eqx.Module):
    """The posterior of a parameter vector, the *position*, and of a path.

    Its density is the prior's times that of a Feynman-Kac model at the position.
    `ssm.particle_target` makes one of an `ssm.Model`. For any other Feynman-Kac model, subclass
    this, and define `log_prior` and `feynman_kac`.

    Attributes:
        rows: What the filter runs over.
    """

    rows: Any

    @abc.abstractmethod
    def log_prior(self, position: Position) -> Scalar:
        """The prior's log-density at a position, with the Jacobian of any transform."""

    @abc.abstractmethod
    def feynman_kac(self, position: Position) -> FeynmanKac:
        """The moves and weights at a position."""

    def params(self, position: Position) -> Any:
        """The parameters on their own scales."""
        return position

    def estimate(
        self,
        key: PRNGKeyArray,
        position: Position,
        num_particles: int,
        resampler: str | Resampler = "systematic",
        ess_threshold: float = 1.0,
    ) -> tuple[Scalar, PyTree]:
        """Run a filter: the log of an unbiased estimate of the likelihood, and a path from it."""

        def one(moves: FeynmanKac, rows: Any, key: PRNGKeyArray) -> tuple[Array, PyTree]:
            loop = ParticleFilter(moves, num_particles, ess_threshold, as_resampler(resampler))
            lineage, increments = sample_trajectory(loop, key, rows)
            return increments, self.path_from(moves, key, lineage, rows)

        increments, path = self.over_sites(one, key, position)
        return jnp.sum(increments) + self.log_auxiliary(position), path

    def over_sites(
        self, function: Callable[..., T], key: PRNGKeyArray, position: Position, *per_site: Any
    ) -> T:
        """`function(Feynman-Kac model, rows, key, *per_site)`, mapped over any sites."""
        return function(self.feynman_kac(position), self.rows, key, *per_site)

    def log_auxiliary(self, position: Position) -> Any:
        """The log-likelihood of any data that belong to no row."""
        return 0.0

    def given_states(self, position: Position, path: PyTree) -> ConditionalDensity:
        """The log-density of the parameters given a path, for particle Gibbs."""

        def evaluate(position: Position) -> tuple[Scalar, PyTree]:
            moves, both = self.feynman_kac(position), (path, self.rows)
            first = moves.log_density(None, *trees.take(both, 0))
            steps = trees.take(path, slice(-1)), *trees.take(both, slice(1, None))
            total = first + jnp.sum(jax.vmap(moves.log_density)(*steps))
            return self.log_prior(position) + total + self.log_auxiliary(position), path

        return evaluate

    def path_from(self, moves: FeynmanKac, key: PRNGKeyArray, lineage: PyTree, rows: Any) -> PyTree:
        """One site's path, from a lineage that `sample_trajectory` drew with `key`."""
        return moves.path_of(random.keys_at(key, 2), lineage, rows)

    @property
    def shape(self) -> tuple[int, ...]:
        """`([sites,] rows)`."""
        return jax.tree.leaves(self.rows)[0].shape[:1]

    @property
    def can_condition(self) -> bool:
        """Whether conditional SMC has the very law of the filter, given one of its lineages."""
        return False

    def for_block(self, known: Int[Any, "*sites"], horizon: Int[Any, ""]) -> Self:
        """For SMC^2, which tempers in the rows from `known` up to `horizon`."""
        return self


class ModelTarget(Target):
    """The `Target` of an `ssm.Model`, with all its sites. Made by `ssm.particle_target`.

    A position holds the unconstrained parameters.
    """

    model: Model
    # A function of one site's fixed model, in the two parts of `eqx.partition`.
    _build: Any = eqx.field(static=True, default=Bootstrap)
    _build_arrays: Any = None

    @property
    def size(self) -> int:
        """The length of a position."""
        return self.model.space.size

    @property
    def shape(self) -> tuple[int, ...]:
        return self.rows.t.shape

    def with_feynman_kac(self, feynman_kac: Callable[[Model], FeynmanKac]) -> Self:
        """With other moves and weights: a function of the model at one position and site."""
        arrays, rest = eqx.partition(feynman_kac, eqx.is_array)
        return dataclasses.replace(self, _build=rest, _build_arrays=arrays)

    def _moves(self, model: Model) -> FeynmanKac:
        moves = eqx.combine(self._build_arrays, self._build)(model)
        if not isinstance(moves, FeynmanKac):
            raise TypeError(f"feynman_kac must return a FeynmanKac, not {type(moves).__name__}.")
        return moves

    def path_from(self, moves: FeynmanKac, key: PRNGKeyArray, lineage: PyTree, rows: Any) -> PyTree:
        path, like = super().path_from(moves, key, lineage, rows), traits(self.model).state
        if jax.tree.map(lambda x: x.shape[1:], path) != jax.tree.map(lambda x: x.shape, like):
            raise ModelError(
                f"The particles of {type(moves).__name__} are not shaped like the model's state. "
                "Define path_of(key, lineage, rows), which turns a lineage into a path of states."
            )
        return path

    def position(self, params: Params | None = None) -> Position:
        """The position of `params`, or of typical values of the priors."""
        space = self.model.space
        return space.typical()[0] if params is None else space.unconstrain(params)

    def params(self, position: Position) -> Params:
        return self.model.space.constrain(position)[0]

    def log_prior(self, position: Position) -> Scalar:
        return self.model.space.constrain(position)[1]

    def log_auxiliary(self, position: Position) -> Any:
        return log_auxiliary(self.model, self.params(position))

    def feynman_kac(self, position: Position) -> FeynmanKac:
        if self.model.num_sites is not None:
            raise ModelError("Each site has its own Feynman-Kac model: use over_sites.")
        return self._moves(self.model.with_params(self.params(position)))

    def over_sites(
        self, function: Callable[..., T], key: PRNGKeyArray, position: Position, *per_site: Any
    ) -> T:
        def one(model: Model, rows: Row, *rest: Any) -> T:
            return function(self._moves(model), rows, *rest)

        return self._over_models(one, position, dynamics.site_keys(self.model, key), *per_site)

    def _over_models(self, function: Callable[..., T], position: Position, *per_site: Any) -> T:
        params = self.params(position)
        return dynamics.over_sites(function, self.model, params, self.rows, *per_site)

    def given_states(self, position: Position, path: PyTree) -> ConditionalDensity:
        return self._given(gibbs_densities.GIVEN_STATES, position, path)

    def given_noise(self, position: Position, path: PyTree) -> ConditionalDensity:
        """The same given the noise of each step, so that the path moves with the parameters."""
        if not self.has_recoverable_noise:
            raise ModelError(
                "A path gives its noise only if each step, or its log, is affine in as much noise "
                'as it draws. Use given="states".'
            )
        return self._given(gibbs_densities.GIVEN_NOISE, position, path)

    @property
    def has_recoverable_noise(self) -> bool:
        found: list[bool] = []

        def note(model: Model, _: Row) -> None:
            found.append(gibbs_densities.has_recoverable_noise(model))

        self._over_models(note, jnp.zeros(self.size))
        return found[0]

    def _given(
        self, given: gibbs_densities.Conditioning, position: Position, path: PyTree
    ) -> ConditionalDensity:
        held = self._over_models(given.hold, position, path)

        def evaluate(position: Position) -> tuple[Scalar, PyTree]:
            path, terms = self._over_models(given.rebuild, position, held)
            return self.log_prior(position) + jnp.sum(terms) + self.log_auxiliary(position), path

        return evaluate

    @property
    def can_condition(self) -> bool:
        return self._build is Bootstrap


class TwistedTarget(ModelTarget):
    """With filters that are twisted about a `reference` path.

    Their law depends only on the position and that path, as a pseudo-marginal method needs.
    """

    reference: Reference | None = None
    known: Any = None
    horizon: Any = None

    def over_sites(
        self, function: Callable[..., T], key: PRNGKeyArray, position: Position, *per_site: Any
    ) -> T:
        def one(model: Model, rows: Row, kept: Reference, known: Any, *rest: Any) -> T:
            if known is None:
                proposal = twisted.proposal_from(model, rows, kept)[0]
                return function(*twisted.from_proposal(model, rows, proposal), *rest)
            in_block = conditional_twisted.in_two_parts(model, rows, kept, known, self.horizon)
            return function(*in_block, *rest)

        keys = dynamics.site_keys(self.model, key)
        return self._over_models(one, position, self.reference, self.known, keys, *per_site)

    def for_block(self, known: Int[Any, "*sites"], horizon: Int[Any, ""]) -> Self:
        return dataclasses.replace(self, known=known, horizon=horizon)
