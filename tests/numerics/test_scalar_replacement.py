"""A scan whose step is written out as separate numbers, against `lax.scan` itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from jax import lax

from ssm_jax.numerics import loops

pytestmark = pytest.mark.usefixtures("on_cpu")

BATCH, ROWS = 3, 5
SPARSE = np.array([[1.0, 0.0, 0.5], [0.0, 0.0, 1.0], [-2.0, 1.0, 0.0]])
LARGE = np.random.default_rng(0).normal(size=(30, 3))


def positive(m):
    return m @ m.T + jnp.eye(3)


def doubled_while_small(v):
    return lax.while_loop(lambda x: x @ x < 4, lambda x: 2 * x + 0.1, jnp.abs(v))


# Each makes a vector or a matrix from a vector, a matrix, and an integer under 3.
OPERATIONS = {
    "products": lambda v, m, k: m @ v + v @ m - jnp.trace(m),
    "symmetric": lambda v, m, k: m @ m.T - jnp.outer(v, v),
    "zeros and ones": lambda v, m, k: SPARSE @ m * SPARSE + jnp.eye(3) - 0 * m / 1,
    "constants": lambda v, m, k: (1 - v) / (2 + jnp.arange(3)) + jnp.maximum(-jnp.arange(3), -1),
    "einsum": lambda v, m, k: jnp.einsum("bij,bjk->ki", jnp.stack([m, -m.T]), jnp.stack([m, m**2])),
    "batched": lambda v, m, k: jnp.einsum("ib,bi->b", m, m + v),
    "functions": lambda v, m, k: jnp.log1p(jnp.exp(v)) * jnp.sin(v) + lax.lgamma(2 + v**2),
    "powers": lambda v, m, k: m**2 - m**3 + (1 + jnp.abs(m)) ** 0.3 * lax.rsqrt(2 + m**2),
    "reductions": lambda v, m, k: m.sum(0) - m.max(1) * m.min() + m.prod(1),
    "logic": lambda v, m, k: jnp.where((m > 0).any(0) & ~(m > -0.5).all(1), v, -v) + (v > 0),
    "triangles": lambda v, m, k: jnp.tril(m) + jnp.triu(m.T, 1) + jnp.diag(v),
    "clips": lambda v, m, k: jnp.clip(m, -0.3, v[0] ** 2) + lax.clamp(-0.2, v, 0.4),
    "not finite": lambda v, m, k: jnp.nan_to_num(jnp.log(v), nan=0.3, neginf=0.1),
    "integers": lambda v, m, k: v * ((7 * k + jnp.arange(3)) // 2 % 3 - (k << 1 ^ 1)),
    "rounding": lambda v, m, k: jnp.floor(3 * v) + (5 * v).astype(int) + jnp.sign(v),
    "slices": lambda v, m, k: jnp.concatenate([m[::-1, 1][::2], v[1:2]]) + jnp.roll(v, 1),
    "reshapes": lambda v, m, k: jnp.tile(v, 2).reshape(3, 2).T[1] + m.ravel()[2:5],
    "splits": lambda v, m, k: jnp.hstack(jnp.split(m, [1], axis=1)[::-1]) + jnp.unstack(m)[2],
    "pads": lambda v, m, k: jnp.pad(m[:2, 1:], ((1, 0), (0, 1)), constant_values=v[0]),
    "other pads": lambda v, m, k: lax.pad(v[:2], 0.5, [(0, 0, 1)]) + lax.pad(v, 0.2, [(-1, 1, 0)]),
    "fixed places": lambda v, m, k: m[np.array([2, 0, 0]), np.array([1, -1, 0])] + jnp.diagonal(m),
    "traced places": lambda v, m, k: m[k] + v[jnp.argmax(v)] + lax.dynamic_slice(v, [k], [1]),
    "updates": lambda v, m, k: m.at[k].add(v).at[0, 1].set(v[2]),
    "orders": lambda v, m, k: jnp.sort(v) + jnp.cumsum(v),
    "empty": lambda v, m, k: m[:, :0] @ v[:0] + v[:0].sum() + jnp.concatenate([v[:0], v]),
    "large": lambda v, m, k: jnp.sin(LARGE * v).T @ LARGE / 30,
    "solves": lambda v, m, k: jnp.linalg.cholesky(positive(m)) @ jnp.linalg.solve(positive(m), v),
    "branches": lambda v, m, k: lax.switch(k, [jnp.cos, jnp.negative, lambda x: m @ x], v),
    "fixed loop": lambda v, m, k: lax.fori_loop(0, 3, lambda n, x: jnp.tanh(m @ x) + n / 4, v),
    "open loop": lambda v, m, k: doubled_while_small(v),
    "inner scan": lambda v, m, k: lax.scan(lambda x, row: (x + row, x * row), v, m, reverse=True)[
        1
    ],
    "derivatives": lambda v, m, k: jax.hessian(lambda x: jax.nn.softplus(m @ x).prod())(v),
    "random": lambda v, m, k: v + jax.random.normal(jax.random.fold_in(jax.random.key(0), k), (3,)),
}


def assert_scans_alike(names, count, reverse, seed=0):
    def step(carry, own):
        v, m = carry["v"] + own["shift"], carry["m"]
        for name in names:
            new = jnp.sin(OPERATIONS[name](v, m, own["place"]))
            v, m = (new, m + 0.1 * new) if new.ndim == 1 else (v + 0.1 * new[1], new)
        return {"v": v, "m": m, "rows": carry["rows"] + 1}, (v, m[:2], v[0] > 0, 1.0)

    rng = np.random.default_rng(seed)
    v, m, shift = (rng.normal(size=(BATCH, *shape)) for shape in [(3,), (3, 3), (ROWS, 3)])
    first = {"v": v, "m": m, "rows": np.arange(BATCH)}
    inputs = {"shift": shift, "place": rng.integers(3, size=(BATCH, ROWS), dtype=np.int32)}

    def ours(count, *each):
        return loops.scan_first(count, step, *each, reverse)

    def theirs(*each):
        return lax.scan(step, *each, reverse=reverse)

    found = jax.jit(jax.vmap(ours, (None, 0, 0)))(count, first, inputs)
    last, outputs = jax.jit(jax.vmap(theirs))(first, jax.tree.map(lambda x: x[:, :count], inputs))
    outputs = [np.pad(x, [(0, 0), (0, ROWS - count), *[(0, 0)] * (x.ndim - 2)]) for x in outputs]
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves((last, outputs)), strict=True):
        assert np.isfinite(b).all()
        np.testing.assert_allclose(a, b, atol=1e-9, strict=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", OPERATIONS)
def test_each_kind_of_operation(name):
    assert_scans_alike([name], 3, False)


@pytest.mark.parametrize(
    "operation",
    [
        lambda v, m, k: m.ravel(order="F")[:3],
        lambda v, m, k: jnp.take(v, np.array([0, 5, 2]), fill_value=0.25),
    ],
    ids=["column-major", "places outside"],
)
def test_moves_with_unusual_settings(operation, monkeypatch):
    monkeypatch.setitem(OPERATIONS, "move", operation)
    assert_scans_alike(["move"], 3, False)


# Each example compiles, so shrinking one takes minutes.
@settings(max_examples=12, phases=[Phase.generate])
@given(
    st.lists(st.sampled_from(list(OPERATIONS)), min_size=2, max_size=5),
    st.integers(0, ROWS),
    st.booleans(),
    st.integers(0, 100),
)
def test_any_step_any_count_and_either_direction(names, count, reverse, seed):
    assert_scans_alike(names, count, reverse, seed)


@pytest.mark.parametrize("size", [2, 40])
def test_each_lane_may_have_its_own_count_and_a_large_carry(size):
    def total(count):
        rows = jnp.arange(1.0, 5)
        return loops.scan_first(count, lambda x, u: (x + u, x[0]), jnp.zeros(size), rows)

    last, before = jax.jit(jax.vmap(total))(np.array([0, 2, 4]))
    assert last.tolist() == [[each] * size for each in (0, 3, 10)]
    assert before.tolist() == [[0, 0, 0, 0], [0, 1, 0, 0], [0, 1, 3, 6]]
