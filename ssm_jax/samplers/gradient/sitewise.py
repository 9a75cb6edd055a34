"""The posterior of the parameters that many sites share, with each site's own unknowns whitened.

Given the shared parameters and effects, sites are independent. A site's own parameters and path are
a function of standard normal numbers `z`, by the Gaussian approximation of `path_proposal`, and
have an importance weight `w`. The joint target is

    p(shared) * product over sites of w(shared, z) Normal(z)

whose marginal is exact. HMC moves the few shared numbers with `z` fixed, and each site accepts or
rejects its own new `z` (Tran, Kohn, Quiroz & Villani 2016; Alenlov, Doucet & Lindsten 2021). As the
sites grow in number the posterior narrows as fast as the weights' slopes add up, so the moves lose
nothing.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics
from ssm_jax.core.auxiliary.term import log_auxiliary
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.row import Row
from ssm_jax.core.sites.state_augmentation import augmented
from ssm_jax.core.sites.unlinking import GivenEffects, noise_name
from ssm_jax.core.traits import traits
from ssm_jax.filters.gaussian import laplace_filter, path_mode, path_proposal
from ssm_jax.filters.gaussian.backward_information import finite, transformed_model
from ssm_jax.filters.gaussian.path_proposal import PathProposal, Reference
from ssm_jax.numerics import random, trees, wide_scan
from ssm_jax.samplers.gradient.target import Position, Target

_NEWTON_STEPS, _LEAST_CHANGE = 3, 0.1


class Normals(NamedTuple):
    """The standard normal numbers behind each site's first row, and its later ones."""

    first: Float[Array, "*sites initial_noise"]
    later: Float[Array, "*sites steps noise"]


class EffectScale(NamedTuple):
    """The data's information about an effect's noise, when its `sensitivity` was as given here."""

    information: Float[Array, "rows size"]
    sensitivity: Float[Array, " size"]


class Sitewise(Target):
    """A position holds only the shared parameters and effects. Each chain has its own `normals`.

    An effect that many sites pin down is best sampled itself, and one that they do not by its noise
    (Papaspiliopoulos, Roberts & Skold 2007). Scaling the noise by its posterior sd serves both.
    """

    reference: Reference | None = None
    scales: dict[str, EffectScale] | None = None
    normals: Normals | None = None

    @property
    def inner(self) -> Model:
        """The model with each site's own parameters in its state."""
        return augmented(self.model)

    @property
    def size(self) -> int:
        return self.inner.space.size

    @property
    def latent_size(self) -> int:
        return 0

    def path(self, params: Params, latent: Position, key: PRNGKeyArray) -> PyTree:
        return self._weighed(params)[1]["state"]

    def latent_near(self, params: Params, path: PyTree, key: PRNGKeyArray) -> Position:
        return jnp.zeros(0)

    def given(self, latents: Normals) -> Self:
        return dataclasses.replace(self, normals=latents)

    def fresh_normals(self, key: PRNGKeyArray) -> Normals:
        """A draw for every site."""
        (sites, rows), (first, later) = self.rows.t.shape, traits(self.inner).noise_sizes
        shapes = (sites, first), (sites, rows - 1, later)
        return Normals(*map(random.normal, random.split(key), shapes))

    def log_density(self, position: Position) -> Float[Array, ""]:
        params, log_prior = self._shared(position)
        total = log_prior + self.log_conditional(params, position[:0])
        total += log_auxiliary(self.inner, params)
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)

    def log_conditional(self, params: Params, latent: Position) -> Float[Array, ""]:
        return jnp.sum(self._weighed(params)[0])

    def _weighed(self, params: Params) -> tuple[Float[Array, " sites"], PyTree]:
        def one_site(model: Model, rows: Row, reference: Reference, z: Normals) -> tuple:
            return _weighed(model, rows, path_proposal.wide_proposal_at(model, rows, reference), z)

        return self._over_sites(one_site, params, self.reference, self.normals)

    def refreshed(self, position: Position, key: PRNGKeyArray) -> tuple[Normals, Params, PyTree]:
        """New `normals` by Metropolis steps at each site, and the parameters and paths they give.

        The first step proposes independent ones. The second is a shorter Crank-Nicolson step
        (Cotter et al. 2013), which frees a site whose approximation is poor.
        """
        params, keys = self._shared(position)[0], random.split(key, 3)
        uniform = random.uniform(keys[2], (len(self.rows.t), 3))

        def one_site(
            model: Model, rows: Row, reference: Reference, z: Normals, fresh: list, uniform: Array
        ) -> tuple[Normals, Params, PyTree]:
            proposal = path_proposal.wide_proposal_at(model, rows, reference)
            last = z, *_weighed(model, rows, proposal, z)
            for number, change in enumerate([jnp.ones(()), _LEAST_CHANGE ** uniform[2]]):
                new = jax.tree.map(functools.partial(_mixed, change), last[0], fresh[number])
                tried = new, *_weighed(model, rows, proposal, new)
                is_taken = (jnp.log(uniform[number]) < tried[1] - last[1]) | ~(last[1] > -jnp.inf)
                last = trees.select(is_taken, tried, last)
            z, _, path = last
            return z, model.process.own.values(trees.take(path["own"], 0)), path["state"]  # type: ignore[attr-defined]

        fresh = [self.fresh_normals(each) for each in keys[:2]]
        z, own, path = self._over_sites(
            one_site, params, self.reference, self.normals, fresh, uniform
        )
        return z, params | own, path

    def blank(self) -> Self:
        """With zeros for what `fitted_to` finds, so that its first call shares the program."""
        (sites, rows), shapes = self.rows.t.shape, self.model.space.shapes
        zeros = jax.tree.map(jnp.zeros_like, self.fresh_normals(jax.random.key(0)))
        reference = Reference(jnp.zeros((sites, rows, traits(self.inner).state_size)), *zeros)
        noise = {name: jnp.zeros(shapes[noise_name(name)]) for name in self._effects}
        scales = {name: EffectScale(each, each[0]) for name, each in noise.items()}
        return dataclasses.replace(self, reference=reference, scales=scales)

    def fitted_to(self, positions: Float[Array, "chains size"]) -> tuple[Self, Array]:
        """The target about the sites' modes at the chains' mean, and their positions in it."""
        space = self.inner.space
        plain = jax.vmap(lambda position: self._rescaled(position, 1)[0])(positions)
        params = space.constrain(plain.mean(axis=0))[0]
        reference, information = self._over_sites(_about_the_mode, params)
        target = dataclasses.replace(self, reference=reference)
        scales = {
            name: EffectScale(finite(information[name]).sum(axis=0), sensitivity)
            for name, sensitivity in target._sensitivities(params).items()
        }
        target = dataclasses.replace(target, scales=scales)
        return target, jax.vmap(lambda position: target._rescaled(position, -1)[0])(plain)

    def _shared(self, position: Position) -> tuple[Params, Float[Array, ""]]:
        plain, log_jacobian = self._rescaled(position, 1)
        params, log_prior = self.inner.space.constrain(plain)
        return params, log_prior + log_jacobian

    def _rescaled(self, position: Position, power: int) -> tuple[Position, Float[Array, ""]]:
        """With the effects' own noise, or for a `power` of -1 the reverse; and the Jacobian."""
        space, log_jacobian = self.inner.space, jnp.zeros(())
        if not self.scales:
            return position, log_jacobian
        parts, now = space.split(position), self._sensitivities(space.constrain(position)[0])
        for name, (information, then) in self.scales.items():
            is_known = jnp.isfinite(now[name]) & (then > 0)
            ratio = jnp.where(is_known, now[name] / jnp.where(is_known, then, 1.0), 1.0)
            log_factor = power * (jnp.log1p(information) - jnp.log1p(information * ratio)) / 2
            parts[noise_name(name)] *= jnp.exp(log_factor)
            log_jacobian += log_factor.sum()
        return trees.flatten([parts[name] for name in space.names]), log_jacobian

    def _sensitivities(self, params: Params) -> dict[str, Float[Array, " size"]]:
        """The last state's squared slope by each effect's noise at 0, summed over sites."""

        def one_site(model: Model, rows: Row, reference: Reference) -> dict[str, Array]:
            last = reference.states[-2], reference.noise[-1], trees.take(rows, -1)
            return {name: (x**2).sum(axis=0) for name, x in _slopes(model, *last).items()}

        quiet = {noise_name(n): jnp.zeros_like(params[noise_name(n)]) for n in self._effects}
        found = self._over_sites(one_site, params | quiet, self.reference)
        return {name: each.sum(axis=0) for name, each in found.items()}

    @property
    def _effects(self) -> list[str]:
        process = self.model.process
        return list(process.noise) if isinstance(process, GivenEffects) else []

    def _over_sites(self, function: Callable, params: Params, *per_site: PyTree) -> PyTree:
        # In the rows, the noise has a gradient that costs O(1) a row.
        common = {name: params[noise_name(name)] for name in self._effects}
        common = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(self.rows.t), *x.shape)), common)
        rows = dataclasses.replace(self.rows, common=common)
        return dynamics.over_sites(function, self.inner, params, rows, *per_site)


def _mixed(change: Array, old: Array, fresh: Array) -> Array:
    return jnp.sqrt(1 - change**2) * old + change * fresh


def _weighed(
    model: Model, rows: Row, proposal: PathProposal, z: Normals
) -> tuple[Float[Array, ""], PyTree]:
    """One site's log importance weight, and its path."""

    def step(carry: tuple, inputs: tuple) -> tuple[tuple, PyTree]:
        guide, u, own = inputs
        x, _, log_joint = path_proposal.step_by(model, guide, carry[0], u, own)
        return (x, carry[1] + log_joint + path_proposal.log_volume(guide, own)), x

    start, first = step((None, 0.0), (proposal.first, trees.take(rows, 0), z.first))
    later = proposal.later, trees.take(rows, slice(1, None)), z.later
    (_, log_weight), path = wide_scan.scan(step, start, later)
    return log_weight, trees.prepend(first, path)


def _slopes(model: Model, before: Array, noise: Array, u: Row) -> dict[str, Array]:
    """Those of a step by each effect's noise, `(state, size)`."""
    advance = transformed_model(model, path_proposal.transform_of(model))[1]

    def moved(common: dict[str, Array]) -> Array:
        return advance(noise, before, dataclasses.replace(u, common=common))

    return jax.jacfwd(moved)(u.common) if u.common else {}


def _about_the_mode(model: Model, rows: Row) -> tuple[Reference, dict[str, Array]]:
    """One site's mode, and what its data say of each effect's noise, given the state before."""
    (first, later), size = traits(model).noise_sizes, traits(model).state_size
    states = laplace_filter.run(model, rows, jnp.zeros(size), _NEWTON_STEPS).states
    start = Reference(finite(states), jnp.zeros(first), jnp.zeros((len(states) - 1, later)))
    reference, proposal, _ = path_mode.find_mode(model, rows, start)
    steps = reference.states[:-1], reference.noise, trees.take(rows, slice(1, None))
    slopes = jax.vmap(functools.partial(_slopes, model))(*steps)
    information = {
        name: jnp.einsum("tik,tij,tjk->tk", x, proposal.later.precision, x).clip(0)
        for name, x in slopes.items()
    }
    return reference, jax.tree.map(lambda x: jnp.pad(x, ((1, 0), (0, 0))), information)
