"""What decides a fit's draws, so that a checkpoint resumes only the fit that wrote it."""

import dataclasses
from collections.abc import Callable, Mapping
from importlib import metadata

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray, PyTree

from ssm_jax.core import dynamics, laws, retries
from ssm_jax.core.auxiliary.term import log_auxiliary
from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import Problem
from ssm_jax.core.row import Row
from ssm_jax.numerics import random, trace_context
from ssm_jax.numerics.cache.keys import source_digest
from ssm_jax.numerics.jaxprs.digests import digest, of_results

Identity = dict[str, dict[str, str]]
_OURS = "the source of ssm-jax"
_PACKAGES = ("ssm-jax", "jax", "jaxlib", "numpyro", "blackjax", "numpy", "scipy")


def of_fit(
    problem: Problem,
    method: eqx.Module,
    code: str | None,
    draws: int | None,
    chains: int | None,
    key: PRNGKeyArray,
    mesh: Mesh | None,
) -> Identity:
    """Settings in words, and as digests the table, the model and any `code` in the method."""
    values = {field.name: getattr(method, field.name) for field in dataclasses.fields(method)}
    # A function's `repr` has its address, which differs in the next process.
    fields = [f"{k}={eqx.tree_pformat(x) if callable(x) else repr(x)}" for k, x in values.items()]
    call = {
        "method": f"{type(method).__name__}({', '.join(fields)})",
        "draws": draws,
        "chains": chains,
        "the digest of the method's code": code,
    }
    return of_call(problem, call, key, mesh)


def of_call(
    problem: Problem,
    settings: Mapping[str, object],
    key: PRNGKeyArray,
    mesh: Mesh | None,
) -> Identity:
    """The same for any call, whose `settings` must name its `"method"`."""
    devices = jax.local_devices()[:1] if mesh is None else list(mesh.devices.flat)
    processes = len({device.process_index for device in devices})
    call = {
        **{name: str(value) for name, value in settings.items()},
        "key": str(jax.random.key_data(key).tolist()),
        "devices": f"{len(devices)} ({devices[0].device_kind}) in {processes} process(es)",
    }
    call |= {"try": "second"} if retries.is_second_try() else {}
    data = problem.data
    table = {
        "times": digest(data.t, data.lengths, str(data.calendar.origin)),
        "sites": digest(data.sites),
        **{f"column {name!r}": digest(data[name]) for name in problem.rows.columns},
    }
    return {"software": software(), "call": call, "table": table, "model": of_model(problem)}


def software() -> dict[str, str]:
    """What the digest of a model depends on, besides the model."""
    versions = {f"the version of {name}": metadata.version(name) for name in _PACKAGES}
    return versions | {_OURS: source_digest(), "precision": jnp.result_type(float).name}


def is_of_another_release(before: Identity, now: Identity) -> bool:
    """Whether other code wrote the state, so that it cannot be gone on from."""
    return before["software"].get(_OURS) != now["software"][_OURS]


def what_was_asked(identity: Identity) -> Identity:
    """The parts that the caller alone decides, and that a second try leaves as they are."""
    return identity | {"software": {}, "model": {"parameters": identity["model"]["parameters"]}}


def differences_of_call(before: Identity, now: Identity) -> list[str]:
    """Those among the arguments that every release writes in the same way."""
    call = {name: was for name, was in before["call"].items() if name in ("key", "draws", "chains")}
    return differences({"software": {}, "call": call, "table": {}, "model": {}}, now)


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
    seen = [_traced(observations, params, state, row), model.columns, exact]
    if model.auxiliary:
        every = {name: np.zeros(shape) for name, shape in space.shapes.items()}
        seen.append(_traced(lambda params: log_auxiliary(model, params), every))
        seen += [each.observed for each in model.auxiliary.values()]
    blanks = sorted(model.process.blank_inputs().items())
    return {
        "parameters": digest(list(space.shapes.items())),
        "priors": _traced(priors, np.zeros(space.size)),
        "process": digest(
            _traced(process, params, state, row, random.as_key(0)), blanks, problem.rows.dt
        ),
        "observations": digest(*seen),
    }


def _traced(function: Callable, *arguments: PyTree) -> str:
    inputs = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(arguments)]
    with trace_context.current():
        return digest(of_results(jax.make_jaxpr(function)(*arguments), inputs))
