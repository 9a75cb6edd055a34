"""A model's densities, for other samplers: those of BlackJAX, NumPyro and `ssm.samplers`."""

from collections.abc import Callable
from typing import Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro
from jaxtyping import Array, Float, PyTree

from ssm_jax.core.auxiliary.term import log_auxiliary
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model, fixed_values
from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import prepare, require_proper_start
from ssm_jax.core.sites.unlinking import joined, unlinked
from ssm_jax.core.tracing.finite_states import is_finite
from ssm_jax.core.tracing.point_masses import has_point_mass
from ssm_jax.errors import ModelError, suggest
from ssm_jax.filters.gaussian.linearity import why_not_linear_gaussian
from ssm_jax.filters.particle.bootstrap import Bootstrap
from ssm_jax.filters.particle.feynman_kac import FeynmanKac
from ssm_jax.filters.particle_filter import particle_filter
from ssm_jax.fitting.methods.hmc import HMC
from ssm_jax.numerics import random
from ssm_jax.samplers import ModelTarget
from ssm_jax.samplers.gradient.centred import Centred
from ssm_jax.samplers.gradient.marginal import marginal_of
from ssm_jax.samplers.gradient.target import Position, Target
from ssm_jax.samplers.gradient.whitened import Whitened

States = Literal["auto", "marginal", "noise", "centred"]


class LogDensity(eqx.Module):
    """The unnormalised log posterior of an unconstrained vector. Made by `log_density`.

    It is a pytree, and calling it is pure: it works under `jit`, `vmap` and `grad`. A position
    holds the unconstrained parameters, and then the coordinates of the states, if any.
    """

    _target: Target
    _is_joined: bool = eqx.field(static=True, default=False)

    def __call__(self, position: Position) -> Float[Array, ""]:
        """The log-density, never NaN or +inf. It has the Jacobian and every constant."""
        return self._target.log_density(self._checked(position))

    # JAX looks a function up by its hash, which arrays do not have.
    __hash__ = object.__hash__
    __eq__ = object.__eq__  # type: ignore[assignment]

    @property
    def size(self) -> int:
        """The length of a position."""
        return self._target.size

    def position(self, params: Params | None = None, path: PyTree = None) -> Position:
        """The position of `params`, or of typical values of the priors: a place to start.

        The coordinates of the states are 0, unless they are centred and a `path` is given.
        """
        target, space = self._target, self._target.model.space
        if params is None:
            head = space.typical()[0]
        else:
            head = space.unconstrain(fixed_values(target.model, params, "A position"))
        if path is None:
            return jnp.concatenate([head, jnp.zeros(target.latent_size)])
        if not isinstance(target, Centred):
            raise ModelError('A path has a position only with states="centred".')
        path = self._transposed(path)
        latent = target.latent_near(space.constrain(head)[0], path, jax.random.key(0))
        return jnp.concatenate([head, latent])

    def params(self, position: Position) -> Params:
        """The parameters by name, on their own scales."""
        return self._target.split(self._checked(position))[0]

    def path(self, position: Position, *, key: random.KeyLike) -> PyTree:
        """The states, `([sites,] rows, ...)`. `key` draws them if they were integrated out."""
        params, latent, _ = self._target.split(self._checked(position))
        return self._transposed(self._target.path(params, latent, random.as_key(key)))

    def _transposed(self, path: PyTree) -> PyTree:
        """Linked sites are one series, whose path has the rows first."""
        return jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), path) if self._is_joined else path

    def _checked(self, position: Position) -> Position:
        if jnp.shape(position) != (self.size,):
            raise ValueError(
                f"A position has shape ({self.size},), not {jnp.shape(position)}. Start from "
                ".position(), and use jax.vmap for a batch."
            )
        return jnp.asarray(position)


def log_density(model: Model, data: Data, *, states: States = "auto") -> LogDensity:
    """A model's log posterior on an unconstrained vector, for any BlackJAX or Optax routine.

    Args:
        model: The model. Fields that hold an `ssm.param` are in the position.
        data: The table.
        states: `"marginal"` integrates out the states of a linear Gaussian model, or a finite
            state. `"centred"` puts the unconstrained states in the position, which suits
            informative data. `"noise"` puts the standard normal process noise there, which suits
            small process error and allows deterministic parts. `"auto"` takes the first of these
            that applies.
    """
    if states not in (choices := get_args(States)):
        raise ValueError(f"states={states!r} is unknown. {suggest(states, choices)}")
    problem = joined(as_written := prepare(model, data))
    obstacles = {
        "marginal": _why_not_marginal(problem.model),
        "centred": HMC(parameterisation="centred").obstacle(problem),
        "noise": HMC(parameterisation="whitened").obstacle(problem),
    }
    able = [name for name, obstacle in obstacles.items() if not obstacle]
    if not able:
        raise ModelError(
            f"This model has no smooth log-density: {HMC().obstacle(problem)}. Use "
            "ssm.particle_filter for an estimate of its likelihood."
        )
    if "noise" in able and has_point_mass(problem.model):
        able.sort(key=lambda name: name == "centred")
    chosen = able[0] if states == "auto" else states
    if chosen not in able:
        raise ModelError(f'states="{chosen}" fails: {obstacles[chosen]}. Use states="{able[0]}".')
    make = {"marginal": marginal_of, "centred": Centred.of, "noise": Whitened}[chosen]
    return LogDensity(make(problem.model, problem.rows), problem is not as_written)  # type: ignore[operator]


def particle_target(
    model: Model, data: Data, *, feynman_kac: Callable[[Model], FeynmanKac] = Bootstrap
) -> ModelTarget:
    """A model's posterior, as the kernels of `ssm.samplers` take it.

    Sites are filtered side by side, and auxiliary data count in the likelihood. Sites that interact
    are filtered as one state, whose path has the rows first, and the noise of a shared effect is
    part of the position.

    Args:
        model: The model. Fields that hold an `ssm.param` are in the position.
        data: The table.
        feynman_kac: From the model, at fixed parameters and one site, to its moves and weights,
            such as `ssm.filters.Guided` or your own subclass of `ssm.filters.FeynmanKac`.
    """
    problem = unlinked(prepare(model, data))
    require_proper_start(problem, "A kernel of ssm.samplers")
    return ModelTarget(problem.rows, problem.model).with_feynman_kac(feynman_kac)


def _why_not_marginal(model: Model) -> str | None:
    return None if is_finite(model) else why_not_linear_gaussian(model)


class _EveryPlate:
    """A plate would count the one likelihood once for each of its members."""

    def __contains__(self, name: object) -> bool:
        return True


def numpyro_factor(
    name: str,
    model: Model,
    data: Data,
    *,
    params: Params | None = None,
    num_particles: int = 1000,
    key: random.KeyLike | None = None,
) -> Float[Array, ""]:
    """Add a filter's log-likelihood to the NumPyro model that calls this, and return it.

    The priors are NumPyro's: pass its samples in the model's fields or in `params`. The factor
    counts once, even inside a `numpyro.plate`, and includes any auxiliary data.

    Args:
        name: The name of the factor's site.
        model: A model whose parameters are all fixed, in its fields or by `params`.
        data: The table.
        params: Values for the fields that hold an `ssm.param`. Their priors are not added.
        num_particles: The size of the particle filter.
        key: Without one, the likelihood is the Kalman filter's or the forward filter's, which is
            exact and suits NUTS. With one, it is a particle filter's estimate, which jumps as the
            parameters change: pass `numpyro.prng_key()` under SVI. MCMC on a fixed key is only
            approximate.
    """
    problem = joined(prepare(model, data))
    if key is None:
        if reason := _why_not_marginal(problem.model):
            raise ModelError(
                f"The exact likelihood needs a linear Gaussian model, but {reason}. Pass key= for "
                "a particle filter's estimate."
            )
        values = fixed_values(problem.model, params, "A factor")
        value = marginal_of(problem.model, problem.rows).log_conditional(values, jnp.zeros(0))
    else:
        # A sampler is exact only on an unbiased likelihood, which jitter would spoil.
        options: dict = {"jitter": 0, "store": "likelihood", "params": params, "key": key}
        value = particle_filter(model, data, num_particles=num_particles, **options).log_likelihood
    if model.auxiliary:
        value += log_auxiliary(problem.model, fixed_values(problem.model, params, "A factor"))
    with numpyro.handlers.infer_config(config_fn=lambda _: {"block_plates": _EveryPlate()}):
        numpyro.factor(name, value)
    return value
