"""The log-likelihood of a linear Gaussian model by the Kalman filter, without storing the states.

Samplers and optimisers call this many times, so it is written for time and memory. Matrices that
are the same at every row are computed once. The rest are computed a block of rows at a time, and a
gradient keeps only the filter's state between blocks.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from ssm_jax.core.model import Model
from ssm_jax.core.row import Row
from ssm_jax.core.traits import traits
from ssm_jax.filters.gaussian import (
    diffuse_start,
    kalman_pass,
    kalman_recursions,
    linearise,
    plain_update,
)
from ssm_jax.filters.gaussian.kalman_recursions import Gaussian
from ssm_jax.filters.gaussian.linearise import Measurement, Transition
from ssm_jax.numerics import hardware, trees
from ssm_jax.numerics.jaxprs import affine
from ssm_jax.numerics.linalg import triangular

# The numbers in the covariances of one block of rows.
_BLOCK_NUMBERS = 2**17


def kalman_log_likelihood(model: Model, rows: Row) -> Float[Array, ""]:
    """The exact `log p(y)` of a linear Gaussian model, differentiable to any order."""
    return jnp.sum(terms(model, rows))


def terms(model: Model, rows: Row, square_root: bool = False) -> Float[Array, " rows"]:
    """`KalmanPass.terms`, without the record."""
    form = kalman_pass.form_for(model, square_root)
    if len(rows.t) == 1 or form == "associative" or kalman_pass.pins_a_fixed_part(model):
        return kalman_pass.solve(model, rows, square_root=square_root).terms
    kalman_pass.require_linear_gaussian(model)
    coords, u = linearise.coordinates(model), trees.take(rows, 0)
    start = linearise.transition(model, coords, coords.origin, u, True)
    slopes, log_flat = diffuse_start.loading(model, u, start.factor)
    spread = (
        triangular(start.factor)[0] if form == "root" else kalman_recursions.squared(start).factor
    )

    def system(pair: tuple[Row, Row]) -> tuple[Measurement, Transition]:
        now, after = pair
        seen = linearise.measurement(model, coords, coords.origin, now)
        move = linearise.transition(model, coords, coords.origin, after, False)
        return seen, move if form == "root" else kalman_recursions.squared(move)

    def assimilate(both: Array, seen: Measurement, move: Transition) -> tuple[Array, Array]:
        law = Gaussian.unpacked(both)
        if form == "root":
            law, new = kalman_recursions.update(law, seen)
            law = kalman_recursions.predict(law, move)[0]
        else:
            law, new = kalman_recursions.update_covariance(law, seen, move)
        return law.packed(), jnp.column_stack([new.errors, new.variance])

    # Storing a row's many small values for a gradient takes longer than finding them again.
    row = jax.checkpoint(assimilate, prevent_cse=False)
    first = Gaussian(jnp.column_stack([start.offset, slopes]), spread).packed()
    innovations, seen = _in_blocks(row, system, first, rows, spread.size)
    peaks, scores = kalman_recursions.standardised(
        innovations[..., :-1], innovations[..., -1], seen
    )
    return diffuse_start.terms(peaks, scores, log_flat)


def plain_terms(model: Model, rows: Row) -> Float[Array, " rows"]:
    """`terms` by `plain_update` where that serves, for a first derivative in reverse mode."""
    if not hardware.is_cpu() or len(rows.t) == 1 or traits(model).diffuse or model.exact_streams:
        return terms(model, rows)
    coords = linearise.coordinates(model)
    start = linearise.transition(model, coords, coords.origin, trees.take(rows, 0), True)

    def system(pair: tuple[Row, Row]) -> tuple[Measurement, Transition]:
        seen = linearise.measurement(model, coords, coords.origin, pair[0], is_masked=False)
        move = linearise.transition(model, coords, coords.origin, pair[1], False)
        return seen, kalman_recursions.squared(move)

    first = start.offset, kalman_recursions.squared(start).factor
    found, seen = _in_blocks(plain_update.assimilate, system, first, rows, first[1].size)
    return found + seen.log_jacobian.sum(axis=1)


def _in_blocks(
    assimilate: Callable, system: Callable, law: PyTree, rows: Row, numbers: int
) -> tuple[Array, Measurement]:
    """Scan `assimilate` over each row's `system`, and keep only what the likelihood needs.

    Each row is an update and then a prediction. The last row's prediction is never used.
    """
    inputs = rows, jax.tree.map(lambda x: jnp.concatenate([x[1:], x[-1:]]), rows)
    count, example = len(rows.t), trees.take(inputs, 0)
    most = max(_BLOCK_NUMBERS // numbers, math.isqrt(count))
    fixed, structure = jax.tree.flatten(system(example))
    kinds = affine.dependence(system, example)([affine.OTHER] * len(jax.tree.leaves(example)))

    def block(law: Array, some: PyTree) -> tuple[Array, tuple]:
        systems = jax.vmap(system)(some)
        leaves = zip(jax.tree.leaves(systems), kinds, strict=True)
        varying = [None if kind is affine.CONSTANT else leaf for leaf, kind in leaves]

        def row(law: Array, own: list) -> tuple[Array, Array]:
            leaves = [same if leaf is None else leaf for leaf, same in zip(own, fixed, strict=True)]
            return assimilate(law, *jax.tree.unflatten(structure, leaves))

        law, innovations = lax.scan(row, law, varying, length=len(some[0].t))
        return law, (innovations, systems[0]._replace(matrix=None))

    if count <= 2 * most:
        return block(law, inputs)[1]
    whole = count // most * most
    blocks = jax.tree.map(lambda x: x[:whole].reshape(-1, most, *x.shape[1:]), inputs)
    law, kept = lax.scan(jax.checkpoint(block, prevent_cse=False), law, blocks)
    kept = jax.tree.map(lambda x: x.reshape(whole, *x.shape[2:]), kept)
    if whole == count:
        return kept
    rest = block(law, trees.take(inputs, slice(whole, None)))[1]
    return trees.concatenate([kept, rest])
