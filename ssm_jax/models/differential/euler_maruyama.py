"""The Euler-Maruyama solver of an SDE with a pytree state, and the forms of its diffusion."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ssm_jax.errors import ModelError, suggest
from ssm_jax.numerics import linalg, trees

# Up to this many Brownian motions are kept apart, since `vmap` would transpose a matrix of them.
_FEW_NOISES = 8


def _is_matrix(x: PyTree, diffusion: PyTree) -> bool:
    return eqx.is_array(x) and x.ndim == 1 and getattr(diffusion, "ndim", 0) == 2


def _is_shared(x: PyTree, diffusion: PyTree) -> bool:
    """Whether the diffusion is a list of dicts, one for each Brownian motion."""
    return isinstance(x, Mapping) and isinstance(diffusion, list | tuple)


def is_partial(x: PyTree, diffusion: PyTree) -> bool:
    """Whether a diffusion names just the parts that each noise moves."""
    return _is_shared(x, diffusion) or (
        isinstance(x, Mapping) and isinstance(diffusion, Mapping) and x.keys() != diffusion.keys()
    )


def count_noises(who: str, x: PyTree, diffusion: PyTree) -> int:
    """How many Brownian motions a diffusion has, after checking its form."""
    if _is_matrix(x, diffusion) and diffusion.shape[0] == len(x):
        return diffusion.shape[1]
    for each in diffusion if _is_shared(x, diffusion) else [diffusion]:
        like = x
        if isinstance(x, Mapping) and isinstance(each, Mapping):
            for name in each.keys() - x.keys():
                raise ModelError(
                    f"{who}.diffusion names {name!r}, not in the state. {suggest(name, x)}"
                )
            like = {name: x[name] for name in each}
        wanted, got = (jax.tree.map(jnp.shape, tree) for tree in (like, each))
        if wanted != got:
            raise ModelError(
                f"{who}.diffusion must be shaped like the state, {wanted}, but is {got}."
            )
    count = (
        len(diffusion)
        if _is_shared(x, diffusion)
        else sum(v.size for v in jax.tree.leaves(diffusion))
    )
    if not count:
        raise ModelError(f"{who}.diffusion has no noise. For that, subclass ODE.")
    return count


def add_diffusion(x: PyTree, diffusion: PyTree, increments: Sequence[Array] | Array) -> PyTree:
    """`x + diffusion dW`."""

    def added(x: PyTree, change: PyTree) -> PyTree:
        if not isinstance(x, Mapping):
            return jax.tree.map(jnp.add, x, change)
        return {**x, **jax.tree.map(jnp.add, {name: x[name] for name in change}, dict(change))}

    if _is_matrix(x, diffusion):
        return x + linalg.matmul(diffusion, jnp.asarray(increments))
    if _is_shared(x, diffusion):
        for own, increment in zip(diffusion, increments, strict=True):
            x = added(x, jax.tree.map(lambda size, dw=increment: size * dw, own))
        return x
    leaves, structure = jax.tree.flatten(diffusion)
    changes, used = [], 0
    for leaf in map(jnp.asarray, leaves):
        own = jnp.asarray(increments[used : used + leaf.size]) if leaf.ndim else increments[used]
        changes.append(leaf * own.reshape(leaf.shape))
        used += leaf.size
    return added(x, jax.tree.unflatten(structure, changes))


def floored(x: PyTree, which: bool | tuple[str, ...]) -> PyTree:
    """The state with its negative values set to 0, in the parts that are named or in all."""

    def floor(part: PyTree) -> PyTree:
        # Unlike a maximum, this keeps the whole gradient of a part that is still empty.
        return jax.tree.map(lambda leaf: jnp.where(leaf < 0, 0.0, leaf), part)

    if not which:
        return x
    return floor(x) if which is True else {**x, **{name: floor(x[name]) for name in which}}


@eqx.filter_checkpoint
def solve(interval: Any, x: PyTree, noise: Float[Array, " substeps*noises"]) -> PyTree:
    """The state at the end of an SDE's interval. A gradient recomputes the steps."""
    process = interval.process
    h, count = interval.u.dt / process.substeps, len(noise) // process.substeps
    # What depends only on the time is found for all sub-steps at once.
    rows = jax.vmap(interval.row)(jnp.arange(process.substeps) * h)
    if count <= _FEW_NOISES:
        normals: Any = [jax.lax.slice(noise, (k,), noise.shape, (count,)) for k in range(count)]
    else:
        normals = noise.reshape(process.substeps, count)

    def advance(x: PyTree, inputs: tuple) -> tuple[PyTree, None]:
        u, normal = inputs
        drift, diffusion = (interval.rates(method, x, u) for method in ("drift", "diffusion"))
        moved = jax.tree.map(lambda value, rate: value + h * rate, x, drift)
        moved = add_diffusion(moved, diffusion, jax.tree.map(lambda z: jnp.sqrt(h) * z, normal))
        return floored(moved, interval.nonnegative), None

    return jax.lax.scan(advance, x, (rows, normals))[0]


def as_matrix(x: PyTree, diffusion: PyTree) -> Float[Array, "size noises"]:
    """A diffusion of any form, for a solver whose state is one vector."""
    count = count_noises("", x, jax.tree.map(jnp.asarray, diffusion))
    return jax.jacfwd(lambda dw: trees.flatten(add_diffusion(x, diffusion, dw)))(jnp.zeros(count))
