"""The one walker over the equations of a jaxpr, which hides how JAX's versions differ in them.

An analysis chooses what stands for a variable, such as a flag or a digest, and gives `interpret`
a rule that maps the operands of an equation to its results. A "program" is a jaxpr, closed or not.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from jax.extend.core import Literal

T = TypeVar("T")
# Primitives that only run an inner program on their operands.
CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call"}


def interpret(
    program: Any,
    inputs: Sequence[T],
    rule: Callable[[Any, list[T]], Sequence[T]],
    constant: Callable[[Any, Any], T] = lambda value, _: value,
) -> list[T]:
    """What stands for each result of a program, given what stands for each input.

    Args:
        rule: Takes an equation and what stands for its operands, and gives the same for its
            results. It enters an inner program by calling `interpret` again.
        constant: Takes the value of a literal or a captured constant, and its atom.
    """
    return list(map(variables(program, inputs, rule, constant), opened(program)[0].outvars))


def variables(
    program: Any,
    inputs: Sequence[T],
    rule: Callable[[Any, list[T]], Sequence[T]],
    constant: Callable[[Any, Any], T],
) -> Callable[[Any], T]:
    """Like `interpret`, but returns a function that gives what stands for any variable."""
    jaxpr, constants = opened(program)
    known = {v: constant(value, v) for v, value in zip(jaxpr.constvars, constants, strict=True)}
    known |= zip(jaxpr.invars, inputs, strict=True)

    def read(atom: Any) -> T:
        return constant(atom.val, atom) if isinstance(atom, Literal) else known[atom]

    for equation in equations(program):
        results = rule(equation, [read(atom) for atom in equation.invars])
        known |= zip(equation.outvars, results, strict=True)
    return read


def equations(program: Any) -> Sequence[Any]:
    """A program's own equations in order, without those of its inner programs."""
    return opened(program)[0].eqns


def nested_programs(program: Any) -> Iterator[Any]:
    """A program and, once each, all those inside it."""
    waiting, seen = [program], set()
    while waiting:
        if id(each := waiting.pop()) not in seen:
            seen.add(id(each))
            yield each
            for value in (x for equation in equations(each) for x in equation.params.values()):
                waiting += filter(is_program, value if isinstance(value, tuple) else [value])


def is_program(value: Any) -> bool:
    """Whether a value is a jaxpr, closed or not."""
    return hasattr(value, "eqns")


def opened(program: Any) -> tuple[Any, Sequence[Any]]:
    """A program's jaxpr, and the values of its constants."""
    return getattr(program, "jaxpr", program), getattr(program, "consts", ())


def num_inputs(program: Any) -> int:
    """How many arrays a program takes."""
    return len(opened(program)[0].invars)


def inner(equation: Any) -> Any:
    """The program that a call or a scan runs."""
    return next(filter(is_program, equation.params.values()))


def scan_counts(settings: dict[str, Any]) -> tuple[int, int]:
    """How many of a scan's first operands are constant, and how many of the next are carried."""
    if "num_carry" in settings:
        return settings["num_consts"], settings["num_carry"]
    constant, carried, _ = map(len, settings["ft_in"].unpack())
    return constant, carried


def evaluate(equation: Any, operands: Sequence[Any], **changes: Any) -> list[Any]:
    """The results of one operation, perhaps with `changes` to its parameters."""
    primitive = equation.primitive
    bound = primitive.get_bind_params(equation.params | changes)
    functions, settings = bound if isinstance(bound, tuple) else ((), bound)
    results = primitive.bind(*functions, *operands, **settings)
    return list(results) if primitive.multiple_results else [results]
