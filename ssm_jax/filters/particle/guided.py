"""Guided and auxiliary particle filters, which use a row's data to propose and to resample."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from scipy import special

from ssm_jax.core import dynamics, laws
from ssm_jax.core.laws import Law, Noise
from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.traits import traits
from ssm_jax.errors import ModelError
from ssm_jax.filters.particle import locally_optimal, score_function
from ssm_jax.filters.particle.bootstrap import Bootstrap, log_joint, row_noise, with_observations
from ssm_jax.filters.particle.deterministic_parts import with_random_parts
from ssm_jax.filters.particle.feynman_kac import FeynmanKac, LogWeights
from ssm_jax.numerics import random, trees

Proposal = Literal["auto"] | Callable[[Model, PyTree, Row], Law] | None
LookAhead = Literal["auto"] | Callable[[Model, PyTree, Row], Float[Array, ""]] | None

# The share of the defensive component, which bounds the weights (Hesterberg 1995).
_DEFENCE = 0.1


class Guided(FeynmanKac):
    """The guided and auxiliary filters (Pitt & Shephard 1999), for fixed parameters.

    `proposal` and `look_ahead` are those of `ssm.particle_filter`. With neither, this is the
    bootstrap filter, whose `by_density` it takes.
    """

    model: Model
    proposal: Proposal
    guess: LookAhead
    by_density: Any

    def __init__(
        self,
        model: Model,
        proposal: Proposal = "auto",
        look_ahead: LookAhead = None,
        by_density: Any = None,
    ) -> None:
        self.by_density = by_density
        # The field has another name because `look_ahead` is a method of every `FeynmanKac`.
        self.model, self.proposal, self.guess = model, proposal, look_ahead

    def __check_init__(self) -> None:
        found, name = traits(self.model), type(self.model.process).__name__
        for label, option in {"proposal": self.proposal, "look_ahead": self.guess}.items():
            if not (option is None or callable(option) or _is_auto(option)):
                raise ValueError(f'{label} must be "auto", a function or None, not {option!r}.')
        if _is_auto(self.proposal) and not found.smooth:
            raise ModelError(
                f"An automatic proposal differentiates a step by its normal noise, which {name} "
                'does not allow. Leave proposal out, and try look_ahead="auto".'
            )
        if callable(self.proposal) and not found.has_density:
            raise ModelError(
                f"A proposal is weighted by the transition density, which {name} does not have. "
                'Leave proposal out, and try look_ahead="auto".'
            )
        if callable(self.proposal) and self.model.exact_streams:
            raise ModelError('A model with an ssm.Exact stream takes only proposal="auto" or None.')

    def initial(self, key: PRNGKeyArray, num_particles: int, row: Row) -> tuple[PyTree, LogWeights]:
        if self.proposal is None or not traits(self.model).smooth:
            return Bootstrap(self.model, self.by_density).initial(key, num_particles, row)
        noise = row_noise(self.model, key, num_particles, row, first=True)
        return jax.vmap(lambda e: self._by_laplace(e, None, row), (laws.NOISE_AXES,))(noise)

    def move(self, key: PRNGKeyArray, particles: PyTree, row: Row) -> tuple[PyTree, LogWeights]:
        if self.proposal is None:
            return Bootstrap(self.model, self.by_density).move(key, particles, row)
        noise = row_noise(self.model, key, len(jax.tree.leaves(particles)[0]), row, first=False)
        one = self._by_laplace if _is_auto(self.proposal) else self._by_proposal
        return jax.vmap(one, (laws.NOISE_AXES, 0, None))(noise, particles, row)

    @property
    def noise_size(self) -> int | None:
        if self.proposal is None:
            return Bootstrap(self.model).noise_size
        # The last number chooses the defensive component.
        return max(traits(self.model).noise_sizes) + 1 if _is_auto(self.proposal) else None

    def move_by(
        self, noise: Float[Array, "noise particles"], previous: PyTree, row: Row
    ) -> tuple[PyTree, LogWeights]:
        if self.proposal is None:
            return Bootstrap(self.model, self.by_density).move_by(noise, previous, row)
        if callable(self.proposal):
            return super().move_by(noise, previous, row)
        own = Noise(noise[: traits(self.model).noise_sizes[previous is not None]])
        plain = noise[-1] < special.ndtri(_DEFENCE)
        return jax.vmap(self._by_laplace, (laws.NOISE_AXES, 0, None, 0))(own, previous, row, plain)

    def log_density(self, previous: PyTree, particle: PyTree, row: Row) -> Float[Array, ""]:
        return log_joint(self.model, previous, particle, row)

    def move_given(
        self, key: PRNGKeyArray, previous: PyTree, row: Row, reference: PyTree, is_held: Array
    ) -> tuple[PyTree, LogWeights]:
        if _is_auto(self.proposal):
            raise ModelError(
                "Conditional SMC needs the proposal's density at a given state, which "
                'proposal="auto" does not have. Give a function, or leave proposal out.'
            )
        if previous is None or self.proposal is None:
            return Bootstrap(self.model).move_given(key, previous, row, reference, is_held)
        noise = row_noise(self.model, key, len(is_held), row, first=False)
        axes = laws.NOISE_AXES, 0, None, None, 0
        return jax.vmap(self._by_proposal, axes)(noise, previous, row, reference, is_held)

    def draw_parent(self, *arguments: Any) -> Array:  # type: ignore[override]
        return Bootstrap(self.model).draw_parent(*arguments)

    def look_ahead(self, particles: PyTree, row: Row) -> LogWeights | None:
        model, guess = self.model, self.guess
        if guess is None:
            return None
        if callable(guess):
            guesses = jax.vmap(lambda x: jnp.sum(guess(model, x, row)))(particles)
            return jax.lax.stop_gradient(guesses.astype(float))
        smooth = traits(model).smooth

        def one(x: PyTree) -> Array:
            if smooth:
                return locally_optimal.approximate(model, x, row).log_evidence
            zero_noise = Noise(jnp.zeros(dynamics.noise_sizes(model, row)[1]), jax.random.key(0))
            return with_observations(model, *dynamics.advance(model, x, row, zero_noise), row)[1]

        guesses = jax.lax.stop_gradient(jax.vmap(one)(particles))
        if smooth and locally_optimal.is_exact(model, trees.take(particles, 0), row):
            return guesses
        guesses = jnp.where(jnp.isfinite(guesses), guesses, -jnp.inf)
        return jnp.logaddexp(guesses, jax.nn.logsumexp(guesses) + math.log(_DEFENCE / len(guesses)))

    def _by_laplace(
        self, noise: Noise, before: PyTree, row: Row, plain: Array | None = None
    ) -> tuple[PyTree, Array]:
        fitted = locally_optimal.approximate(self.model, before, row)
        normal = fitted.draw(noise.normal)
        if locally_optimal.is_exact(self.model, before, row):
            log_ratio = fitted.log_ratio(normal)
        else:
            if plain is None:
                assert noise.key is not None
                plain = random.bits(noise.key) < jnp.uint32(_DEFENCE * 2**32)
            normal = jnp.where(plain, noise.normal, normal)
            guided = math.log1p(-_DEFENCE) + fitted.log_ratio(normal)
            log_ratio = jnp.logaddexp(guided, math.log(_DEFENCE))
        x, pinned = dynamics.propagate(self.model, before, row, Noise(normal))
        return with_observations(self.model, x, pinned - log_ratio, row)

    def _by_proposal(
        self, noise: Noise, before: PyTree, row: Row, reference: PyTree = None, is_held: Any = None
    ) -> tuple[PyTree, Array]:
        model, proposal = self.model, self.proposal
        assert callable(proposal) and noise.key is not None
        arguments = jax.tree.leaves(proposal(model, before, row))
        usable = ~jnp.isnan(trees.flatten(arguments)).any()
        # Blanks are filled in a proposal that goes unused, so that gradients stay finite.
        columns = jax.tree.map(lambda y: jnp.where(jnp.isnan(y) & ~usable, 1.0, y), row.columns)
        proposed = proposal(model, before, dataclasses.replace(row, columns=columns))
        step = dynamics.step_law(model, before, row)
        law = _with_fixed_parts(step, proposed)
        draws = laws.draw(step, noise), laws.sample(law, noise.key)
        if reference is not None:
            draws = trees.select(is_held, (with_random_parts(step, reference),) * 2, draws)
        own, guided = (dynamics.finish_step(draw, before, row) for draw in draws)
        log_ratio = laws.log_density(step, guided) - laws.log_density(law, guided)
        usable &= True if row.active is None else row.active
        # A proposal cannot land on a point mass, whose own draw has no finite density.
        usable &= jnp.isfinite(laws.log_density(step, own))
        (own, own_score), (guided, score) = (
            score_function.with_score(model, *pair, row) for pair in ((step, own), (law, guided))
        )
        x = trees.select(usable, guided, own)
        return with_observations(model, x, jnp.where(usable, log_ratio + score, own_score), row)


def _is_auto(option: object) -> bool:
    return isinstance(option, str) and option == "auto"


def _with_fixed_parts(step: Law, proposed: Law) -> Law:
    """The proposal for the random parts of a step, and the step itself for the rest."""

    def choose(own: Any, theirs: Any) -> Any:
        if laws.is_fixed(own):
            return own
        matches = hasattr(theirs, "log_prob") and theirs.shape() == own.shape()
        if not matches or laws.is_fixed(theirs) or theirs.is_discrete != own.is_discrete:
            kind = "discrete" if own.is_discrete else "continuous"
            raise ModelError(
                f"Where the step gives a {type(own).__name__}, the proposal must give a {kind} "
                f"distribution of shape {own.shape()}."
            )
        return theirs

    return laws.map_parts(choose, step, proposed)
