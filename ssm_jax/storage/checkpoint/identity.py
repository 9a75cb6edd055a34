"""What decides a fit's draws, so that a checkpoint resumes only the fit that wrote it."""

import dataclasses
import enum
import hashlib
from collections.abc import Callable, Mapping, Sequence
from importlib import metadata
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray, PyTree

from ssm_jax.core import dynamics, laws
from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import Problem
from ssm_jax.core.row import Row

Identity = dict[str, dict[str, str]]
_PACKAGES = ("ssm-jax", "jax", "jaxlib", "numpyro", "blackjax", "numpy", "scipy")
_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call"}


def of_fit(
    problem: Problem,
    method: eqx.Module,
    draws: int | None,
    chains: int | None,
    key: PRNGKeyArray,
    mesh: Mesh | None,
) -> Identity:
    """Settings in words, and the table and the model as digests."""
    devices = jax.local_devices()[:1] if mesh is None else list(mesh.devices.flat)
    processes = len({device.process_index for device in devices})
    fields = [f"{name}={getattr(method, name)!r}" for name in _settings(method)]
    call = {
        "method": f"{type(method).__name__}({', '.join(fields)})",
        "draws": str(draws),
        "chains": str(chains),
        "key": str(jax.random.key_data(key).tolist()),
        "devices": f"{len(devices)} ({devices[0].device_kind}) in {processes} process(es)",
    }
    data = problem.data
    table = {
        "times": _digest(data.t, data.lengths, str(data.clock.origin)),
        "sites": _digest(data.sites),
        **{f"column {name!r}": _digest(data[name]) for name in problem.rows.columns},
    }
    return {"software": software(), "call": call, "table": table, "model": of_model(problem)}


def _settings(method: eqx.Module) -> list[str]:
    """The fields, less those that an older checkpoint could not name and that are not in use."""
    return [
        field.name
        for field in dataclasses.fields(method)
        if not (
            field.metadata.get("added_since_release")
            and getattr(method, field.name) == field.default
        )
    ]


def software() -> dict[str, str]:
    """What the digest of a model depends on, besides the model."""
    versions = {f"the version of {name}": metadata.version(name) for name in _PACKAGES}
    return versions | {"precision": jnp.result_type(float).name}


def differences(before: Identity, now: Identity) -> list[str]:
    """A clause for each thing that has changed, leaving out what merely follows from another."""

    def changed(part: str) -> list[str]:
        return [name for name, was in before[part].items() if now[part].get(name, was) != was]

    found = [
        f"{name} was {before[part][name]} and is now {now[part][name]}"
        for part in ("software", "call")
        for name in changed(part)
    ]
    if changed("table"):
        # Default priors follow the table.
        found.append(f"the table differs in its {' and '.join(changed('table'))}")
    elif changed("model") and not changed("software"):
        found.append(f"the model differs in its {' and '.join(changed('model'))}")
    return found


def of_model(problem: Problem) -> dict[str, str]:
    """A digest of the arithmetic of each part of the model, its constants included."""
    model, space, state = problem.model, problem.model.space, problem.traits.state
    params = {
        name: np.zeros(shape[1:] if space.site_axes[name] == 0 else shape)
        for name, shape in space.shapes.items()
    }
    row = jax.tree.map(lambda column: np.ravel(column)[0], problem.rows)

    def priors(position: jax.Array) -> PyTree:
        return space.constrain(position), space.typical()

    def process(params: Params, x: PyTree, u: Row, key: PRNGKeyArray) -> PyTree:
        fixed = model.with_params(params)
        both = fixed.process.initial(u), dynamics.step_law(fixed, x, u)
        densities = [laws.log_density(law, x) for law in both if laws.has_density(law)]
        return [laws.sample(law, key) for law in both], densities

    def observations(params: Params, x: PyTree, u: Row) -> PyTree:
        return dynamics.stream_log_densities(model.with_params(params), x, u)

    exact = [(name, each.of) for name, each in model.exact_streams.items()]
    blanks = sorted(model.process.blank_inputs().items())
    return {
        "parameters": _digest(list(space.shapes.items())),
        "priors": _traced(priors, np.zeros(space.size)),
        "process": _digest(
            _traced(process, params, state, row, jax.random.key(0)), blanks, problem.rows.dt
        ),
        "observations": _digest(_traced(observations, params, state, row), model.columns, exact),
    }


def _traced(function: Callable, *arguments: PyTree) -> str:
    inputs = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(arguments)]
    return _digest(_results(jax.make_jaxpr(function)(*arguments), inputs))


def _results(program: Any, inputs: Sequence[str]) -> list[str]:
    """A digest of how each result is computed.

    Unlike the program's text, it ignores the names of functions and the order of independent
    operations, which for NumPyro's distributions differs from one process to the next.
    """
    jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    known = dict(zip(jaxpr.constvars, map(_digest, constants), strict=False))
    known |= zip(jaxpr.invars, inputs, strict=True)

    def read(atom: Any) -> str:
        return _digest(np.asarray(atom.val)) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        operands, settings = [read(atom) for atom in equation.invars], equation.params
        if equation.primitive.name in _CALLS:
            outputs = _results(next(filter(_is_program, settings.values())), operands)
        else:
            named = [(name, settings[name]) for name in sorted(settings) if name != "name"]
            whole = _digest(equation.primitive.name, named, operands)
            outputs = [f"{whole}.{number}" for number in range(len(equation.outvars))]
        known |= zip(equation.outvars, outputs, strict=True)
    return [read(atom) for atom in jaxpr.outvars]


def _is_program(value: Any) -> bool:
    return hasattr(value, "eqns")


def _digest(*values: Any) -> str:
    def plain(value: Any) -> Any:
        if _is_program(value):
            count = len(getattr(value, "jaxpr", value).invars)
            return _results(value, [str(number) for number in range(count)])
        if isinstance(value, tuple | list):
            return [plain(each) for each in value]
        if isinstance(value, Mapping):
            return plain(sorted(value.items()))
        if value is None or isinstance(value, int | float | str | np.dtype | enum.Enum):
            return str(value)
        if not hasattr(value, "__array__"):
            # Its text may hold an address.
            return type(value).__name__
        is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if is_key else value)
        if array.dtype.kind == "f":
            # NaN has many spellings.
            array = np.where(np.isnan(array), np.nan, array)
        return array.dtype.name, array.shape, hashlib.sha256(array.tobytes()).hexdigest()

    return hashlib.sha256(repr(plain(values)).encode()).hexdigest()[:32]
