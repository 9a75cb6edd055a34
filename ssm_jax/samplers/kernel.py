"""The form that every public sampler has."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import PRNGKeyArray


class Kernel(NamedTuple):
    """A sampler as two pure functions, in the form of BlackJAX's `SamplingAlgorithm`.

    Attributes:
        init: From `(position, key)` to the first state.
        step: From `(key, state)` to the next state, and information about the step.
    """

    init: Callable[..., Any]
    step: Callable[[PRNGKeyArray, Any], tuple[Any, Any]]
