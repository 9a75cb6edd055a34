"""`ssm.compare_methods`: the bias, variance and cost of Monte Carlo methods, over replicates."""

import functools
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, PRNGKeyArray, PyTree

from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.problem import prepare
from ssm_jax.core.retries import retrying
from ssm_jax.errors import require_count, suggest, warn
from ssm_jax.filters.particle_filter import particle_filter
from ssm_jax.numerics import loops, random, trace_context, trees
from ssm_jax.numerics.compile import compiled_afresh, require_untransformed
from ssm_jax.numerics.jaxprs import dependence

Method = Mapping[str, Any] | Callable[[PRNGKeyArray], Any]
# The replicates are timed in so many batches, whose spread gives the error of the time.
_BATCHES = 5


class _Runner(NamedTuple):
    """A method that is ready to be timed. Of what `run(count, keys)` gives, `count` are real."""

    run: Callable[[np.int32, PRNGKeyArray], PyTree]
    compile_seconds: float
    is_batched: bool


@retrying
def compare_methods(
    methods: Mapping[str, Method],
    model: Model | None = None,
    data: Data | None = None,
    *,
    quantity: Callable[[Any], PyTree] | None = None,
    exact: PyTree = None,
    reference: str | None = None,
    replicates: int = 200,
    key: random.KeyLike,
) -> pd.DataFrame:
    """Run each method on independent keys, and tabulate its bias, variance and cost.

    Variance times seconds is the variance that a second of averaging would leave (Glynn & Whitt
    1992), so it ranks unbiased methods whatever their sizes. The log of an unbiased likelihood
    estimate is low by about half its variance.

    A method's replicates run within one compiled program: in turn on a CPU, and side by side on an
    accelerator. One that cannot be traced, such as a call of `ssm.fit`, or that ignores its key, is
    called from Python for each replicate. The methods take turns, so that all meet the same load.

    Args:
        methods: By name, a dict of options for `ssm.particle_filter`, or any function of a key.
        model: For the methods that are given by options.
        data: Likewise.
        quantity: What to take from a method's result: a number, or a pytree of arrays. By default
            its `log_likelihood` if it has one, and otherwise the result itself.
        exact: The true value of the quantity, to measure bias from.
        reference: Or else the name of the method whose mean stands for it.
        replicates: How many times to run each method, at least 10.
        key: A JAX key or an integer seed.

    Returns:
        By `method`, and by `variable` if the quantity is several numbers: `mean`, `bias` (if there
        is an exact value or a reference), `variance`, `seconds` for one replicate, and
        `variance_x_seconds`. Each has its Monte Carlo error, as in `bias_se`. Then
        `compile_seconds`, whether the method was `batched`, and `num_failed`, the estimates that
        were not finite and are left out.
    """
    require_untransformed("ssm.compare_methods", "Call it from plain Python.", model, data, key)
    if not isinstance(methods, Mapping) or not methods:
        raise TypeError('Give the methods by name, as in {"guided": {"proposal": "auto"}}.')
    require_count("replicates", replicates, least=2 * _BATCHES)
    if exact is not None and reference is not None:
        raise TypeError("Give exact= or reference=, not both.")
    if reference is not None and reference not in methods:
        raise ValueError(f"There is no method {reference!r}. {suggest(reference, methods)}")
    functions = {name: _as_function(name, how, model, data) for name, how in methods.items()}
    if model is not None and data is not None:
        prepare(model, data)  # Some of its checks cannot be made within a program.

    counts = np.diff(np.arange(_BATCHES + 1) * replicates // _BATCHES).astype(np.int32)
    # The last batch of keys is for a first call, which is not counted.
    numbers = np.arange((_BATCHES + 1) * counts.max()).reshape(_BATCHES + 1, -1)
    own_keys = random.split(random.as_key(key), len(methods))
    keys = {
        name: [random.keys_at(own, batch) for batch in numbers]
        for name, own in zip(methods, own_keys, strict=True)
    }
    runners = {
        name: _ready(functools.partial(_estimate, function, quantity), keys[name][-1])
        for name, function in functions.items()
    }
    found: dict[str, list] = {name: [] for name in methods}
    seconds: dict[str, list[float]] = {name: [] for name in methods}
    for batch, count in enumerate(counts):
        for name, runner in runners.items():
            values, taken = _timed(runner.run, count, keys[name][batch])
            found[name].append(trees.take(trees.on_host(values), slice(count)))
            seconds[name].append(taken / count)

    tables = {
        name: _statistics(_by_variable(trees.concatenate(found[name])), np.array(seconds[name]))
        for name in methods
    }
    _require_same_variables(tables)
    for name, table in tables.items():
        table.insert(table.shape[1] - 1, "compile_seconds", runners[name].compile_seconds)
        table.insert(table.shape[1] - 1, "batched", runners[name].is_batched)
        if exact is not None:
            _insert_bias(table, _exact_values(exact, table.index), 0.0)
        elif reference is not None:
            own = np.nan if name == reference else tables[reference]["mean"]
            _insert_bias(table, own, tables[reference]["mean_se"])
        if failed := table["num_failed"].max():
            warn(
                f"{failed} of the {replicates} estimates of {name!r} are not finite. The table "
                "leaves them out, and so flatters that method.",
                kind="failed replicates",
            )
    whole = pd.concat(tables, names=["method", "variable"])
    return whole.droplevel("variable") if len(whole) == len(tables) else whole


def _as_function(name: str, method: Method, model: Any, data: Any) -> Callable[[PRNGKeyArray], Any]:
    if callable(method):
        return method
    if not isinstance(method, Mapping):
        raise TypeError(
            f"Method {name!r} must be a dict of options for ssm.particle_filter, or a function of "
            f"a key; not {method!r}."
        )
    if model is None or data is None:
        raise TypeError(f"Method {name!r} is a particle filter, so give a model and data.")
    return lambda key: particle_filter(model, data, **method, key=key)


def _estimate(function: Callable, quantity: Callable | None, key: PRNGKeyArray) -> PyTree:
    result = function(key)
    value = quantity(result) if quantity else getattr(result, "log_likelihood", result)
    return jax.tree.map(lambda leaf: trees.namespace([leaf]).asarray(leaf, float), value)


def _timed(function: Callable, *arguments: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return jax.block_until_ready(function(*arguments)), time.perf_counter() - began


def _ready(estimate: Callable[[PRNGKeyArray], PyTree], keys: PRNGKeyArray) -> _Runner:
    """Compile a method, and call it once, so that no later call does more than its own work."""

    def in_python(count: np.int32, keys: PRNGKeyArray) -> PyTree:
        return trees.stack([trees.on_host(estimate(key)) for key in keys[:count]])

    began, one = time.perf_counter(), np.int32(1)
    if program := _batched(estimate, keys):
        compile_seconds = time.perf_counter() - began
        jax.block_until_ready(program(one, keys))
        return _Runner(program, compile_seconds, True)
    first, second = (_timed(in_python, one, keys)[1] for _ in range(2))
    return _Runner(in_python, max(first - second, 0.0), False)


def _batched(estimate: Callable[[PRNGKeyArray], PyTree], keys: PRNGKeyArray) -> Callable | None:
    """The program of a batch of replicates, if the method can run in one."""
    traced = jax.jit(estimate)
    with trace_context.fresh():
        try:
            program = traced.trace(jax.ShapeDtypeStruct((), keys.dtype)).jaxpr
        except TypeError:  # How JAX refuses to trace. Any other cause will come up again in Python.
            return None
        # The compiler would do the work of such a method once for the whole batch.
        if not any(dependence.used_inputs(program)):
            return None
        return compiled_afresh(functools.partial(loops.map_first, traced), np.int32(1), keys)


def _by_variable(estimates: PyTree) -> pd.DataFrame:
    """A row for each replicate, and a column for each number."""
    leaves = trees.named_leaves(estimates, "value")
    names = [each for name, x in leaves.items() for each in trees.element_names(name, x.shape[1:])]
    values = np.hstack([x.reshape(len(x), -1) for x in leaves.values()], dtype=float)
    return pd.DataFrame(values, columns=names)


def _statistics(estimates: pd.DataFrame, seconds: Float[np.ndarray, " batches"]) -> pd.DataFrame:
    finite = estimates.where(np.isfinite(estimates))
    count, mean, variance = finite.count(), finite.mean(), finite.var()
    # By the fourth moment, since the estimates of a poor filter are far from normal.
    excess = ((finite - mean) ** 4).mean() - variance**2 * (count - 3) / (count - 1)
    variance_se = (excess / count) ** 0.5
    cost, cost_se = seconds.mean(), seconds.std(ddof=1) / np.sqrt(len(seconds))
    return pd.DataFrame(
        {
            "mean": mean,
            "mean_se": (variance / count) ** 0.5,
            "variance": variance,
            "variance_se": variance_se,
            "seconds": cost,
            "seconds_se": cost_se,
            "variance_x_seconds": variance * cost,
            "variance_x_seconds_se": np.hypot(variance_se * cost, variance * cost_se),
            "num_failed": len(estimates) - count,
        }
    )


def _require_same_variables(tables: Mapping[str, pd.DataFrame]) -> None:
    (first, ours), *others = ((name, list(table.index)) for name, table in tables.items())
    for name, theirs in others:
        if theirs != ours:
            raise ValueError(
                f"{first!r} and {name!r} estimate different things: {len(ours)} number(s) from "
                f"{ours[0]}, and {len(theirs)} from {theirs[0]}. Give them results of one shape."
            )


def _exact_values(exact: PyTree, variables: pd.Index) -> pd.Series:
    arrays = jax.tree.map(lambda x: np.asarray(x)[None], exact, is_leaf=_is_list)
    values = _by_variable(arrays).iloc[0]
    if not values.index.equals(variables):
        raise ValueError(
            f"exact= must be shaped like the estimates, which hold {len(variables)} number(s) from "
            f"{variables[0]}. It holds {len(values)} from {values.index[0]}."
        )
    return values


def _is_list(part: object) -> bool:
    return isinstance(part, list)


def _insert_bias(table: pd.DataFrame, truth: Any, truth_se: Any) -> None:
    table.insert(2, "bias", bias := table["mean"] - truth)
    table.insert(3, "bias_se", np.hypot(table["mean_se"], truth_se).where(bias.notna()))
