"""Speeds up the step of a scan on a CPU by writing each tiny array out as separate numbers.

Under `vmap` every array then lies along the batch, which a CPU vectorises; it does not vectorise a
batch of 3 x 3 matrices. Entries that are 0 or 1 cost nothing, and nothing is worked out twice.
"""

import collections
import functools
import itertools
import math
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ssm_jax.numerics.jaxprs import numpy_rules, walk
from ssm_jax.numerics.linalg import divided_by_one

# A step is written out if no array that it takes or carries is larger than the first. Within it,
# arrays larger than the second stay whole.
_LARGEST_ARGUMENT, _LARGEST = 16, 64
_FOLDED: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("add", "add_any"), np.add),
    **{"sub": np.subtract, "mul": np.multiply, "neg": np.negative, "is_finite": np.isfinite},
    **{"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal},
    **{"eq": np.equal, "ne": np.not_equal, "max": np.maximum, "min": np.minimum},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert},
    "convert_element_type": np.asarray,
}
# XLA never repeats these. Of the others, so many may be repeated.
COSTLY = {"div", "exp", "expm1", "log", "log1p", "logistic", "tanh", "sqrt", "rsqrt", "pow", "erf"}
_MOST_REPEATED = 24
ELEMENTWISE = {*_FOLDED, *COSTLY, "select_n", "abs", "sign", "floor", "ceil", "square", "clamp"}
ELEMENTWISE |= {"integer_pow", "sin", "cos", "erfc", "lgamma", "digamma", "polygamma"}
ELEMENTWISE |= {"xor", "shift_left", "shift_right_logical", "bitcast_convert_type"}
_NEUTRAL = {"add": 0, "add_any": 0, "sub": 0, "mul": 1, "div": 1}
_SUMS = {"pad", "scatter-add"}
_REDUCTIONS = {"reduce_sum": "add", "reduce_prod": "mul"}
_REDUCTIONS |= {f"reduce_{name}": name for name in ("max", "min", "and", "or")}


class _Node:
    """A value that is worked out only if a result needs it."""

    def __init__(self, function: Callable[..., Any], operands: Sequence["_Node"]) -> None:
        self.function, self.operands = function, operands
        self.constant: Any = None
        # The name and type of an elementwise operation.
        self.kind: tuple | None = None


class _Graph:
    """Each variable of a program becomes an array of nodes or, if it is large, a single node."""

    def __init__(self) -> None:
        self._nodes: dict[Hashable, _Node] = {}

    def node(self, name: Hashable, function: Callable[..., Any], *operands: _Node) -> _Node:
        """The same one, if that `name` has had these operands before."""
        return self._nodes.setdefault((name, *operands), _Node(function, operands))

    def leaf(self, value: Any) -> _Node:
        if not isinstance(value, np.generic):
            return self.node(id(value), lambda: value)
        node = self.node((value.dtype, value.tobytes()), lambda: value)
        node.constant = value
        return node

    def variable(self, numbers: Sequence[Any], like: Any) -> Any:
        """That of an array, from its `_numbers`."""
        nodes = map(self.leaf, numbers)
        return _array(nodes, like.shape) if like.size <= _LARGEST else next(nodes)

    def readers(self, wanted: list[_Node]) -> collections.Counter[_Node]:
        """The nodes that are needed, and how often each is read."""
        readers = collections.Counter(wanted)
        for node in reversed(self._nodes.values()):
            if node in readers:
                readers.update(set(node.operands))
        return readers

    def values(self, wanted: list[_Node], apart: Collection[str] = ()) -> list[Any]:
        """XLA repeats cheap work for each reader of a value, so one that took much is stored.

        So is the result of each operation that is named in `apart`.
        """
        readers, found = self.readers(wanted), dict[_Node, Any]()
        work: dict[_Node, set[_Node]] = collections.defaultdict(set)
        for node in filter(readers.__contains__, self._nodes.values()):
            found[node] = node.function(*map(found.get, node.operands))
            if node.kind and node.kind[0] in apart:
                found[node] = lax.optimization_barrier(found[node])
            elif node.kind and not (readers[node] > 1 and node.kind[0] in COSTLY):
                work[node] = {node}.union(*(work[operand] for operand in node.operands))
                is_shared = readers[node] > 1 and node.kind[1].kind == "f"
                if is_shared and len(work[node]) > _MOST_REPEATED:
                    found[node], work[node] = divided_by_one(found[node]), set()
        return [found[node] for node in wanted]

    def follow(self, program: Any, inputs: Sequence[Any]) -> list[Any]:
        """The variables of a program's results."""

        def constant(value: Any, atom: Any) -> Any:
            return self.variable(_numbers(value, atom.aval), atom.aval)

        return walk.interpret(program, inputs, self._apply, constant)

    def _apply(self, equation: Any, operands: list[Any]) -> list[Any]:
        name, settings = equation.primitive.name, equation.params
        if name in ("copy", "stop_gradient"):
            return operands
        if settings.get("name") == "_hidden_ones" and isinstance(operands[0], np.ndarray):
            ones = np.ones(operands[0].shape, equation.outvars[0].aval.dtype)
            return [_array(map(self.leaf, ones.flat), ones.shape)]
        if name in walk.CALLS:
            return self.follow(walk.inner(equation), operands)
        if platforms := settings.get("branches_platforms"):
            ours = next(n for n, own in enumerate(platforms) if own is None or "cpu" in own)
            return self.follow(settings["branches"][ours], operands[1:])
        if all(atom.aval.size <= _LARGEST for atom in (*equation.invars, *equation.outvars)):
            if name in numpy_rules.MOVES:
                return numpy_rules.moved(equation, operands)
            if name == "scan" and sum(walk.scan_counts(settings)) == len(operands):
                if walk.scan_counts(settings)[1] == len(equation.outvars):
                    return self._loop(equation, operands)
            elif (found := self._by_number(equation, operands)) is not None:
                return [found.reshape(equation.outvars[0].aval.shape)]
        return self._as_whole(equation, operands)

    def _by_number(self, equation: Any, operands: list[np.ndarray]) -> np.ndarray | None:
        """The one result of an operation, if there is a rule for it."""
        if len(equation.outvars) != 1:
            return None
        name, settings, like = equation.primitive.name, equation.params, equation.outvars[0].aval

        def each(name: str, function: Callable, *arrays: np.ndarray) -> np.ndarray:
            kind = name, like.dtype, settings.get("y")
            scalar = functools.partial(self._scalar, kind, function)
            return np.asarray(np.frompyfunc(scalar, len(arrays), 1)(*arrays), object)

        def reduced(name: str, array: np.ndarray, axes: Sequence[int]) -> np.ndarray:
            terms = np.moveaxis(array, axes, range(len(axes))).reshape(-1, like.size)
            join = functools.partial(each, name, getattr(lax, f"{name}_p").bind)
            return functools.reduce(join, terms)

        if name == "rsqrt" and like.dtype == np.float64:
            # XLA does not vectorise a float64 loop with rsqrt in it.
            return each(name, lambda x: lax.sqrt(1 / x), *operands)
        if name in ELEMENTWISE and all(x.ndim in (0, like.ndim) for x in operands):
            return each(name, lambda *x: walk.evaluate(equation, x)[0], *operands)
        if name == "iota":
            counted = np.indices(like.shape, like.dtype)[settings["dimension"]]
            return _array(map(self.leaf, counted.flat), like.shape)
        if not all(array.size for array in (like, *operands)):
            return None
        if name in _REDUCTIONS:
            return reduced(_REDUCTIONS[name], operands[0], settings["axes"])
        if name == "dot_general" and all(x.aval.dtype == like.dtype for x in equation.invars):
            factors = aligned(operands, *settings["dimension_numbers"])
            return reduced("add", each("mul", lax.mul, *factors), [-1])
        if name == "gather" and None not in (places := [x.constant for x in operands[1].flat]):
            index = np.reshape(places, operands[1].shape)
            room = np.subtract(operands[0].shape, settings["slice_sizes"])
            room = room[list(settings["dimension_numbers"].start_index_map)]
            is_inside = ((index >= 0) & (index <= room)).all()
            return numpy_rules.gathered(equation, operands[0], index) if is_inside else None
        ends = np.array(settings.get("padding_config", ()))
        if name == "pad" and ends.min() >= 0 and not ends[:, 2].any():
            return np.pad(operands[0], ends[:, :2], constant_values=operands[1].item())
        if name in _SUMS and like.dtype.kind == "f":
            return self._sums(equation, operands)
        return None

    def _sums(self, equation: Any, operands: list[np.ndarray]) -> np.ndarray | None:
        """The result of an operation that moves and adds numbers, if its indices are constant."""
        dtype, numbers, indices = equation.outvars[0].aval.dtype, list[_Node](), {}
        for place, (array, atom) in enumerate(zip(operands, equation.invars, strict=True)):
            if atom.aval.dtype == dtype:
                numbers += array.flat
            elif None in (known := [node.constant for node in array.flat]):
                return None
            else:
                indices[place] = np.reshape(known, array.shape)
        add, zero = functools.partial(self._scalar, ("add", dtype, None), lax.add), dtype.type(0)
        terms = (itertools.compress(numbers, own) for own in numpy_rules.terms(equation, indices))
        return np.fromiter((functools.reduce(add, own, self.leaf(zero)) for own in terms), object)

    def _scalar(self, kind: tuple, function: Callable, *operands: _Node) -> _Node:
        (name, dtype, _), known = kind, [node.constant for node in operands]
        if name in _FOLDED and None not in known:
            with np.errstate(all="ignore"):
                return self.leaf(np.asarray(_FOLDED[name](*known)).astype(dtype)[()])
        if name == "select_n" and (known[0] is not None or len(set(operands[1:])) == 1):
            return operands[1 + int(known[0] or 0)]
        if (name == "mul" and 0 in known) or (name == "div" and known[0] == 0):
            return self.leaf(dtype.type(0))
        if name in _NEUTRAL and known[1] == _NEUTRAL[name]:
            return operands[0]
        if name in ("add", "add_any", "mul"):
            if known[0] == _NEUTRAL[name]:
                return operands[1]
            # Either order is the same node, so a symmetric matrix costs about half.
            if swapped := self._nodes.get((kind, *operands[::-1])):
                return swapped
        node = self.node(kind, function, *operands)
        node.kind = kind
        return node

    def _loop(self, equation: Any, operands: list[np.ndarray]) -> list[np.ndarray]:
        """A scan that only carries, as a `fori_loop` does."""
        body, fixed = walk.inner(equation), walk.scan_counts(equation.params)[0]

        def run(*values: Any) -> list[list]:
            numbers = iter(values)
            arrays = [[next(numbers) for _ in range(array.size)] for array in operands]

            def step(carry: list, _: None) -> tuple[list, None]:
                return _written_out(body, arrays[:fixed] + carry), None

            return lax.scan(step, arrays[fixed:], length=equation.params["length"])[0]

        node = self.node(object(), run, *(x for array in operands for x in array.flat))
        return self._results(node, equation)

    def _as_whole(self, equation: Any, operands: list[Any]) -> list[Any]:
        def whole(x: Any, like: Any) -> _Node:
            if isinstance(x, _Node):
                return x
            return self.node((like.shape, like.dtype), lambda *each: _joined(each, like), *x.flat)

        def run(*arrays: Any) -> list[list]:
            results = zip(walk.evaluate(equation, arrays), equation.outvars, strict=True)
            return [_numbers(result, atom.aval) for result, atom in results]

        given = [whole(x, atom.aval) for x, atom in zip(operands, equation.invars, strict=True)]
        return self._results(self.node(object(), run, *given), equation)

    def _results(self, node: _Node, equation: Any) -> list[Any]:
        """The variables in a node that gives the `_numbers` of each result."""

        def part(result: int, number: int) -> _Node:
            return self.node((result, number), lambda found: found[result][number], node)

        return [
            _array((part(n, i) for i in range(like.size)), like.shape)
            if like.size <= _LARGEST
            else part(n, 0)
            for n, like in enumerate(atom.aval for atom in equation.outvars)
        ]


def for_scan(step: Callable, carry: PyTree, inputs: PyTree) -> tuple[Any, Any, Any, Callable]:
    """A jitted step, a carry and inputs for the same scan, and what restores its two results.

    Custom derivatives are lost.
    """
    inputs = jax.tree.map(jnp.asarray, inputs)
    example = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), inputs)
    if max(math.prod(jnp.shape(x)) for x in jax.tree.leaves((carry, example))) > _LARGEST_ARGUMENT:
        return jax.jit(step), carry, inputs, lambda *results: results
    program, like = jax.make_jaxpr(step, return_shape=True)(carry, example)
    carried, results = len(jax.tree.leaves(carry)), jax.tree.leaves(like)
    count = len(jax.tree.leaves(inputs)[0])

    @jax.jit
    def written_out(carry: list, own: list) -> tuple[list, list]:
        found = _written_out(program, carry + own)
        return found[:carried], found[carried:]

    def restored(carry: list, outputs: list) -> tuple[PyTree, PyTree]:
        last = map(_joined, carry, results)
        stacks = map(functools.partial(_joined, rows=(count,)), outputs, results[carried:])
        return jax.tree.unflatten(jax.tree.structure(like), [*last, *stacks])

    first = list(map(_numbers, jax.tree.leaves(carry), results))
    columns = [[x[:, *index] for index in np.ndindex(x.shape[1:])] for x in jax.tree.leaves(inputs)]
    return written_out, first, columns, restored


def in_scalars(function: Callable, example: Sequence[PyTree], for_batch: bool) -> Callable | None:
    """The function as arithmetic on single numbers, or `None` if it has a large array or a loop.

    It takes arguments with the shapes of `example`. Custom derivatives are lost. `for_batch` gives
    each costly operation a kernel, since XLA does not vectorise a long one that holds several.
    """
    if any(math.prod(jnp.shape(x)) > _LARGEST for x in jax.tree.leaves(example)):
        return None
    program, like = jax.make_jaxpr(function, return_shape=True)(*example)
    graph, given, results = _Graph(), list[Array](), jax.tree.leaves(like)
    if any(result.size > _LARGEST for result in results):
        return None

    def argument(place: int, shape: tuple[int, ...]) -> np.ndarray:
        each = (graph.node(object(), lambda i=i: given[place][i]) for i in np.ndindex(shape))
        return _array(each, shape)

    arguments = [argument(n, v.aval.shape) for n, v in enumerate(walk.opened(program)[0].invars)]
    variables = [np.ravel(variable).tolist() for variable in graph.follow(program, arguments)]
    wanted = [node for own in variables for node in own]
    if any(node.operands and node.kind is None for node in graph.readers(wanted)):
        return None

    def written_out(*arguments: PyTree) -> PyTree:
        given[:] = map(jnp.asarray, jax.tree.leaves(arguments))
        values = map(jnp.asarray, graph.values(wanted, COSTLY - {"div"} if for_batch else ()))
        numbers = [[next(values) for _ in own] for own in variables]
        return jax.tree.unflatten(jax.tree.structure(like), map(_joined, numbers, results))

    return written_out


def _written_out(program: Any, arguments: list[list[Any]]) -> list[list[Array]]:
    """A program's results from its arguments, each as its `_numbers`."""
    graph, jaxpr = _Graph(), walk.opened(program)[0]
    given = [graph.variable(own, v.aval) for own, v in zip(arguments, jaxpr.invars, strict=True)]
    results = [np.ravel(variable).tolist() for variable in graph.follow(program, given)]
    values = iter(graph.values([node for own in results for node in own]))
    return [[jnp.asarray(next(values)) for _ in own] for own in results]


def _numbers(value: Any, like: Any) -> list[Any]:
    """Those of an array, or the array alone if it is large. A constant is a NumPy scalar."""
    if like.size > _LARGEST:
        return [value]
    if isinstance(value, jax.core.Tracer) or jnp.issubdtype(like.dtype, jax.dtypes.extended):
        return [value[index] if index else value for index in np.ndindex(like.shape)]
    return list(np.asarray(value, like.dtype).flat)


def _joined(numbers: Sequence[Any], like: Any, rows: tuple[int, ...] = ()) -> Array:
    """The inverse of `_numbers`, for each of some `rows`."""
    if like.size > _LARGEST or not like.shape:
        return numbers[0]
    shape = *rows, *like.shape
    return jnp.stack(numbers, axis=-1).reshape(shape) if numbers else jnp.zeros(shape, like.dtype)


def _array(nodes: Iterable[_Node], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(nodes, object).reshape(shape)


def aligned(operands: list[Any], summed: Any, batch: Any, trailing: int = 0) -> list[Any]:
    """The factors of a product, which broadcast as `(batch, left's own, right's own, summed)`.

    So many `trailing` axes take no part, and stay at the end.
    """
    found = []
    for side, array in enumerate(operands):
        rank = array.ndim - trailing
        own = [n for n in range(rank) if n not in (*summed[side], *batch[side])]
        groups = [batch[side], own, summed[side], *([n] for n in range(rank, array.ndim))]
        groups.insert(2 - side, [])
        sizes = [math.prod(array.shape[n] for n in group) for group in groups]
        found.append(array.transpose([n for group in groups for n in group]).reshape(sizes))
    return found
