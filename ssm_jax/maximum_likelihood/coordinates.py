"""Names the coordinates of an unconstrained parameter vector, and maps it to and from values."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpyro.distributions import constraints

from ssm_jax.core import labels
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Entry, Params
from ssm_jax.core.problem import Problem
from ssm_jax.numerics.compile import jit_unoptimised

Vector = Float[np.ndarray, " size"]
Points = Float[np.ndarray, "points size"]
Mask = Bool[np.ndarray, " size"]


class Coordinates(NamedTuple):
    """One entry for each coordinate.

    Attributes:
        parameters: The parameter that it belongs to, as `r`.
        names: Its element of that parameter, as `r[ANTI]`.
        labels: The same on the unconstrained scale, as `log(r[ANTI])`.
        bounded: Whether the parameter's support has an edge.
        sites: The number of its site, or -1 if it is shared.
        centre: A typical value under the prior, and `spread` a typical distance from it.
    """

    parameters: list[str]
    names: list[str]
    labels: list[str]
    bounded: Mask
    sites: np.ndarray
    centre: Vector
    spread: Vector

    @classmethod
    def of(cls, problem: Problem) -> "Coordinates":
        space, found = problem.model.space, []
        for entry in space.entries:
            shape, link = space.free_shapes[entry.name], _link_name(entry)
            names = list(elements(problem, {entry.name: np.zeros((1, *shape))}))
            for number, name in enumerate(names):
                site = number * shape[0] // len(names) if entry.by_site else -1
                found.append((entry.name, name, f"{link}({name})" if link else name, link, site))
        parameters, names, shown, links, sites = map(list, zip(*found, strict=True))
        centre, spread = (np.asarray(x, float) for x in _typical(problem.model))
        return cls(parameters, names, shown, np.array(links) != "", np.array(sites), centre, spread)


def _link_name(entry: Entry) -> str:
    if entry.given:
        return ""
    support = entry.prior.support  # type: ignore[union-attr]
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if isinstance(support, type(constraints.real)):
        return ""
    if not support.event_dim and np.all(getattr(support, "lower_bound", np.nan) == 0):  # type: ignore[union-attr]
        if not hasattr(support, "upper_bound"):
            return "log"
        if np.all(support.upper_bound == 1):  # type: ignore[union-attr]
            return "logit"
    return "unconstrained"


def elements(problem: Problem, params: Params) -> dict[str, Float[np.ndarray, " points"]]:
    """Each scalar element by name, from values with one leading axis."""
    entries = problem.model.space.entries if problem.model.num_sites else ()
    by_site = [entry.name for entry in entries if entry.by_site]
    chain = {name: np.asarray(values)[None] for name, values in params.items()}
    return {k: v[0] for k, v in labels.named_draws(chain, by_site, problem.data.sites).items()}


def values_at(model: Model, positions: Points) -> tuple[Params, Float[np.ndarray, " points"]]:
    """The parameters at each position, in the model's order, and the position's log prior."""
    # Padded, so that few sizes are compiled.
    count = len(positions)
    padded = np.resize(positions, (1024 * -(-count // 1024), positions.shape[1]))
    params, log_prior = jax.tree.map(lambda x: np.asarray(x)[:count], _constrain(model, padded))
    return {name: params[name] for name in model.slots}, log_prior


def elements_at(problem: Problem, positions: Points) -> dict[str, Float[np.ndarray, " points"]]:
    """`elements` of `values_at`."""
    return elements(problem, values_at(problem.model, positions)[0])


def positions_of(model: Model, params: Params) -> Points:
    """The inverse of `values_at`."""
    count = len(next(iter(params.values())))
    size = 1024 * -(-count // 1024)
    padded = {name: np.resize(x, (size, *x.shape[1:])) for name, x in params.items()}
    return np.asarray(_unconstrain(model, padded), float)[:count]


def difference_step() -> float:
    """For central differences, as a share of a standard error."""
    return float(jnp.finfo(jnp.result_type(float)).eps) ** 0.25


def displaced(model: Model, position: Vector, moves: Points) -> Points:
    """`position + moves`, but a parameter whose prior depends on others goes in a straight line.

    Its coordinate is in units of that prior's scale, which would bend a normal approximation.
    """
    space, plain = model.space, position + moves
    if not (dependent := [entry.name for entry in space.entries if entry.given]):
        return plain
    step = difference_step()
    values, centre, ahead, behind = (
        values_at(model, points)[0]
        for points in (plain, position[None], position + step * moves, position - step * moves)
    )
    values |= {n: centre[n] + (ahead[n] - behind[n]) / (2 * step) for n in dependent}
    sizes = [math.prod(shape) for shape in space.free_shapes.values()]
    is_dependent = np.repeat(np.isin(space.names, dependent), sizes)
    return np.where(is_dependent, positions_of(model, values), plain)


@jit_unoptimised
def _typical(model: Model) -> tuple[Array, Array]:
    return model.space.typical()


@jit_unoptimised
def _constrain(model: Model, positions: Array) -> tuple[Params, Array]:
    return jax.vmap(model.space.constrain)(positions)


@jit_unoptimised
def _unconstrain(model: Model, params: Params) -> Array:
    return jax.vmap(model.space.unconstrain)(params)
