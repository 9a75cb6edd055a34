"""See which programs a call compiles, and what they would be on a GPU."""

import contextlib
import re
from collections import Counter
from unittest import mock

import jax
from jax._src import pjit
from jax.extend.core import jaxpr_as_fun
from jax.extend.mlir import ir
from jax.interpreters import mlir

from ssm_jax.numerics import hardware

_LOWERED = "/jax/core/compile/jaxpr_to_mlir_module_duration"
_UNROLLINGS = (1, 2, 3, 4, 8, 16)


def lowerings():
    """The names of the programs lowered meanwhile. JAX's persistent cache does not hide these."""
    return _names_in(_LOWERED)


def compilations():
    """The same, of those compiled or taken from that cache."""
    return _names_in("/jax/core/compile/backend_compile_duration")


@contextlib.contextmanager
def _names_in(wanted):
    names = []

    def note(event, duration, **details):
        if event == wanted:
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


@contextlib.contextmanager
def captured():
    """Every outermost program first run meanwhile, down to single operations: jaxpr to name."""
    programs, seen, lower = {}, [], pjit._pjit_lower

    def note(jaxpr, *args, **kwargs):
        programs[jaxpr] = name = next(each for each in args if isinstance(each, str))
        seen.append(f"jit({name})")
        return lower(jaxpr, *args, **kwargs)

    with mock.patch.object(pjit, "_pjit_lower", note), lowerings() as lowered:
        yield programs
    # The hook is private to JAX, and a program that went round it would pass every check.
    missed = Counter(lowered) - Counter(seen)
    assert not missed, f"JAX {jax.__version__} lowered {[*missed]} without `pjit._pjit_lower`."


@contextlib.contextmanager
def as_on_a_gpu(min_batch_width=0):
    """Make the library's Python choose as it would with a GPU. The CPU still does the work."""
    jax.clear_caches()
    with (
        mock.patch.object(jax, "default_backend", lambda: "gpu"),
        mock.patch.object(hardware, "MIN_BATCH_WIDTH", min_batch_width),
    ):
        yield
    jax.clear_caches()


def faults(jaxpr, populations, platform="cuda"):
    """What makes a program unfit for a GPU. No loop may count through one of `populations`."""
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in jaxpr.in_avals]
    try:
        exported = jax.export.export(jax.jit(jaxpr_as_fun(jaxpr)), platforms=[platform])(*shapes)
    except (NotImplementedError, ValueError):
        # No callback can be exported.
        if not re.search(r"(pure|io|debug)_callback|debug_print", str(jaxpr)):
            raise
        return {"a host callback"}
    found = set()

    def inspect(operation):
        found.update(f"{fault}{_source(operation)}" for fault in _faults(operation, populations))
        return ir.WalkResult.ADVANCE

    with mlir.make_ir_context():
        module = ir.Module.parse(exported.mlir_module())
        module.operation.walk(inspect)
    return found


def _faults(operation, populations):
    types = " ".join(str(result.type) for result in operation.results)
    if re.search(r"f64\b", types):
        yield "float64"
    if operation.name in ("stablehlo.dot_general", "stablehlo.convolution") and "f32" in types:
        attributes = operation.attributes
        asked = str(attributes["precision_config"]) if "precision_config" in attributes else ""
        if asked.count("HIGHEST") != 2:
            yield "a product at reduced precision"
    if operation.name == "stablehlo.while":
        for trips in _limits(operation):
            for size in populations:
                if any(trips > 16 and abs(trips * k - size) <= k for k in _UNROLLINGS):
                    yield f"a loop of {trips} trips over {size} members"


def _limits(loop):
    """The whole numbers that a loop starts from, or that its condition compares with."""
    condition = loop.regions[0].blocks[0].operations
    for value in [*loop.operands, *(operand for step in condition for operand in step.operands)]:
        if isinstance(value.owner, ir.Block) or value.owner.name != "stablehlo.constant":
            continue
        constant = str(value.owner.attributes["value"])
        if number := re.fullmatch(r"dense<(\d+)> : tensor<u?i(32|64)>", constant):
            yield int(number[1])


def _source(operation):
    place = re.search(r'(ssm_jax/[\w/]+\.py)":(\d+)', str(operation.location))
    return f" at {place[1]}:{place[2]}" if place else ""
