"""What a benchmark case is made of."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Outcome:
    """What one timed call did.

    Attributes:
        work: How many of the case's units it did. With `draws`, the default is their lowest
            effective sample size; otherwise it is 1.
        values: By name, one or more independent estimates, whose mean must agree between sides.
        draws: By name, MCMC draws `(chains, draws)`, whose mean must agree between sides.
        seconds: The time to count, if not that of the whole call.
    """

    work: float | None = None
    values: Mapping[str, Any] = field(default_factory=dict)
    draws: Mapping[str, Any] = field(default_factory=dict)
    seconds: float | None = None


Run = Callable[[int], Outcome]


@dataclass(frozen=True)
class Peer:
    """Other people's software: PyPI `requirements` in their own environment, or a `command`.

    `pythons` lists the versions that it installs on, if not all. `asks_version` holds any
    arguments that the command needs in order to print the peer's version. `python` is an
    interpreter that already has it.
    """

    name: str
    requirements: tuple[str, ...] = ()
    command: str | None = None
    uses_jax: bool = False
    pythons: tuple[str, ...] = ()
    asks_version: tuple[str, ...] = ()
    python: str | None = None


@dataclass(frozen=True)
class Side:
    """One way to do a case's work.

    Attributes:
        label: Its name in the tables.
        setup: A module-level function, or `"module:function"` within `benchmarks.cases`. It takes
            the workload's settings, is not timed, and returns the `run(seed)` that is.
        peer: Where it runs; by default, in this project's environment.
        settings: More keyword arguments for `setup`.
        per_core: Run a copy on every core at once, with distinct seeds, and add up their work.
        compiles: Make a first call, which is not counted but gives the compile time.
        rival: False for a yardstick that is shown, but cannot be the fastest peer.
        env: More environment variables.
        nets_compilation: Take JAX's compiling out of every call, since a new seed may need more.
    """

    label: str
    setup: Callable[..., Run] | str
    peer: Peer | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    per_core: bool = False
    compiles: bool = True
    rival: bool = True
    env: Mapping[str, str] = field(default_factory=dict)
    nets_compilation: bool = False

    @property
    def address(self) -> str:
        """`setup` as `"module:function"`."""
        if isinstance(self.setup, str):
            return f"benchmarks.cases.{self.setup}"
        return f"{self.setup.__module__}:{self.setup.__name__}"


@dataclass(frozen=True)
class Workload:
    """One size of a case. `sides` and `has_answers`, if given, replace the case's own."""

    label: str
    settings: Mapping[str, Any] = field(default_factory=dict)
    float64: bool = True
    sides: Sequence[Side] = ()
    has_answers: bool = True


@dataclass(frozen=True)
class Case:
    """Some work, and the sides that do it. The first side is ours.

    Attributes:
        title: Its name in docs/performance.md.
        method: A paragraph that says what is timed, and with which settings. The page shows
            its first sentence, and all of it for a case of skill.
        unit: What `Outcome.work` counts, in the plural.
        rounds: How many times each side is timed.
        allowance: By name, a known bias that answers may show on top of Monte Carlo error.
        is_of_skill: The sides' answers are the result, and are neither timed nor meant to agree.
        has_answers: False if the sides do different things, and only their times are compared.
    """

    title: str
    method: str
    unit: str
    sides: Sequence[Side] = ()
    workloads: Sequence[Workload] = (Workload("float64"),)
    rounds: int = 2
    allowance: Mapping[str, float] = field(default_factory=dict)
    is_of_skill: bool = False
    has_answers: bool = True


class BenchmarkError(Exception):
    """A case could not be measured."""
