"""A mixture of Laplace approximations, as an importance proposal for a multimodal state path.

Searches from several starts each find a mode and a Gaussian approximation about it, and a path is
drawn from their mixture. A start is a number of standard deviations for each coordinate of the
state. It moves where each row's Newton steps begin, which finds the modes that an observation
causes, and where the steps are first linearised, which finds those of a step that is not monotone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree
from scipy import special

from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.traits import traits
from ssm_jax.filters.gaussian import laplace_filter, path_proposal
from ssm_jax.filters.gaussian.backward_information import Vector, finite
from ssm_jax.filters.gaussian.laplace_filter import Filtered
from ssm_jax.filters.gaussian.path_proposal import Guide, PathDraw, PathProposal, Reference
from ssm_jax.filters.particle.genealogy import pick
from ssm_jax.numerics import random, trees

_START_SD = 2.5
# Two searches have found the same mode if they never differ by this many filtered sds.
_SAME = 0.5
# A mode this far under the best is negligible, and a path whose log-weight is this far over
# Laplace's value is not covered by a proposal.
_DEPTH = 4.5


class Mode(NamedTuple):
    """Where a search ended, the proposal about it, and that proposal's central path."""

    filtered: Filtered
    reference: Reference
    proposal: PathProposal
    centre: PathDraw

    @property
    def value(self) -> Float[Array, "..."]:
        """Laplace's approximation of its share of the log-likelihood."""
        return self.centre.log_weight


def search(
    model: Model, rows: Row, start: Vector, steps: int, passes: int, length: Any = None
) -> Mode:
    """A forward pass with so many Newton `steps`, and then Gauss-Newton `passes`, at least one."""
    found, (first, later) = (
        laplace_filter.run(model, rows, start, steps, length),
        traits(model).noise_sizes,
    )
    states = finite(found.states + start * jnp.sqrt(jnp.abs(found.variances)))
    reference = Reference(states, jnp.zeros(first), jnp.zeros((len(states) - 1, later)))
    if passes == 1:
        proposal = path_proposal.proposal_at(model, rows, reference, length)
    else:
        proposal, reference = path_proposal.refine(model, rows, reference, passes, length)
    return Mode(
        found,
        reference,
        proposal,
        path_proposal.draw_path(model, rows, proposal, None, length=length),
    )


def random_start(model: Model, key: PRNGKeyArray) -> Vector:
    return _START_SD * random.normal(key, (traits(model).state_size,))


def spread_starts(model: Model, count: int) -> Float[Array, "starts state"]:
    """0, and then opposite pairs that are spread as random ones are in each coordinate."""
    size, pairs, rng = traits(model).state_size, count // 2, np.random.default_rng(0)
    levels = _START_SD * special.ndtri(0.5 + (np.arange(pairs) + 0.5) / (2 * pairs))
    half = np.stack([rng.permutation(levels) for _ in range(size)], axis=1)
    half *= rng.choice([-1, 1], half.shape)
    return jnp.asarray(np.vstack([np.zeros((1, size)), half, -half]), float)


def draw_from_one(
    model: Model,
    rows: Row,
    modes: Mode,
    draw: Callable[[Mode, PRNGKeyArray], tuple[Array, PyTree]],
    key: PRNGKeyArray,
) -> tuple[Float[Array, ""], PyTree, Float[Array, ""]]:
    """An unbiased log-likelihood and its path, by a `draw` about one mode; and Laplace's value.

    The modes divide all paths among them, each to the nearest. A path counts only for the mode
    that it was drawn about, so the estimate is unbiased whichever modes were found.
    """
    is_new, keys = _are_new(rows, modes), random.split(key)
    # Laplace's values are rough, so a lesser mode is picked more often than they say.
    log_chances = jax.nn.log_softmax(jnp.where(is_new, modes.value / 2, -jnp.inf))
    chosen = pick(keys[0], log_chances)
    total, states = draw(trees.take(modes, chosen), keys[1])
    gaps = jax.vmap(path_proposal.transform_of(model).to_vector)(states) - modes.reference.states
    scale = _variances(modes).mean(axis=0, where=is_new[:, None, None])
    distances = jnp.sum(gaps**2 / scale, axis=(1, 2), where=_real(rows)[:, None])
    is_own = jnp.argmin(jnp.where(is_new, distances, jnp.inf)) == chosen
    total = jnp.where(is_own, total - log_chances[chosen], -jnp.inf)
    return total, states, jax.nn.logsumexp(modes.value, where=is_new)


def is_missed(model: Model, rows: Row, other: Mode, known: Mode) -> Bool[Array, ""]:
    """Whether a mode has some weight, and no proposal of the `known` ones covers it."""
    centre, steps = other.centre, trees.take(rows, slice(1, None))

    def squares(guide: Guide, before: PyTree, u: Row, noise: Vector) -> Array:
        usual = guide.noise_law.noise(path_proposal.residual_of(model, guide, before, u), 0 * noise)
        return jnp.sum(jnp.linalg.solve(guide.noise_law.scale, noise - usual) ** 2)

    def excess(mode: Mode) -> Array:
        """The log-weight of the other's centre under this proposal, less that of its own."""
        first = squares(mode.proposal.first, None, trees.take(rows, 0), centre.first_noise)
        before = trees.take(centre.path, slice(-1))
        later = jax.vmap(squares)(mode.proposal.later, before, steps, centre.noise)
        return (
            (first + later.sum(where=_real(rows)[1:])) / 2
            + centre.log_joint
            - mode.centre.log_joint
        )

    is_reached = _are_new(rows, known) & (jax.vmap(excess)(known) < _DEPTH)
    return (other.value > known.value.max() - _DEPTH) & ~is_reached.any()


def _are_new(rows: Row, modes: Mode) -> Bool[Array, " modes"]:
    """Those that are possible, and that no earlier one has reached."""
    states, is_possible = modes.reference.states, modes.value > -jnp.inf
    is_near = (states[:, None] - states) ** 2 <= _SAME**2 * _variances(modes)
    is_same = (is_near | ~_real(rows)[:, None]).all(axis=(2, 3)) & is_possible
    return is_possible & ~jnp.tril(is_same, -1).any(axis=1)


def _variances(modes: Mode) -> Array:
    """With room for rounding, where a part of the state is known."""
    return modes.filtered.variances + (1e-4 * modes.reference.states) ** 2 + 1e-12


def _real(rows: Row) -> Bool[Array, " rows"]:
    return jnp.ones(rows.t.shape, bool) if rows.active is None else rows.active
