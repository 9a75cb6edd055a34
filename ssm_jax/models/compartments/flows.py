"""`Flow` declares a movement between two compartments. This file checks flows and sums them."""

import dataclasses
from collections.abc import Mapping, Sequence

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ssm_jax.errors import ModelError, suggest

Counts = dict[str, Array]


@dataclasses.dataclass(frozen=True)
class Flow:
    """Individuals moving from one compartment to another.

    Attributes:
        source: The compartment they leave, or `None` for births and arrivals.
        target: The compartment they enter, or `None` for deaths and departures.
        rate: For each individual in `source`, per unit of time. With no source, the total rate.
        noise: The intensity of gamma white noise on the rate. Over a time `dt` the rate is
            multiplied by a gamma variable with mean 1 and variance `noise^2 / dt`.
        tally: The name of an entry of the state that counts this flow since the previous row.
            Flows with the same tally are added up.
    """

    source: str | None
    target: str | None
    rate: ArrayLike
    _: dataclasses.KW_ONLY
    noise: ArrayLike | None = None
    tally: str | None = None

    def __str__(self) -> str:
        return f"The flow from {self.source!r} to {self.target!r}"

    def shape(self, counts: Mapping[str, Array]) -> tuple[int, ...]:
        """The shape of the compartments at its ends."""
        return jnp.shape(counts[self.source or self.target or ""])


def checked(flows: Sequence[Flow], counts: Counts, reserved: str) -> list[Flow]:
    """The flows with their rates and noises as full arrays, after refusing any that do not fit."""
    if not isinstance(flows, Sequence) or not flows or not all(isinstance(f, Flow) for f in flows):
        raise ModelError(f"flows(x, u) must return a list of Flow, not {flows!r}.")
    full, tallies = [], {}  # type: ignore[var-annotated]
    for flow in flows:
        ends = [name for name in (flow.source, flow.target) if name is not None]
        for name in ends:
            if name not in counts:
                raise ModelError(
                    f"{flow} needs a compartment {name!r}, which initial_counts does not give. "
                    f"{suggest(name, counts)}"
                )
        if flow.source == flow.target:
            raise ModelError(f"{flow} goes nowhere.")
        shape = flow.shape(counts)
        if jnp.shape(counts[ends[-1]]) != shape:
            raise ModelError(f"{flow} joins shapes {shape} and {jnp.shape(counts[ends[-1]])}.")
        if flow.tally in counts or flow.tally == reserved:
            raise ModelError(f"{flow} has the tally {flow.tally!r}, but that name is taken.")
        if flow.tally is not None and tallies.setdefault(flow.tally, shape) != shape:
            raise ModelError(f"The tally {flow.tally!r} adds up flows of different shapes.")
        noise = None if flow.noise is None else _full(flow, "noise", shape)
        full.append(dataclasses.replace(flow, rate=_full(flow, "rate", shape), noise=noise))
    return full


def _full(flow: Flow, field: str, shape: tuple[int, ...]) -> Array:
    value = jnp.asarray(getattr(flow, field), float)
    try:
        return jnp.broadcast_to(value, shape)
    except ValueError:
        raise ModelError(
            f"{flow} has a {field} of shape {value.shape} for compartments of shape {shape}."
        ) from None


def empty_tallies(flows: Sequence[Flow], counts: Counts) -> Counts:
    """Every tally at 0."""
    return {flow.tally: jnp.zeros(flow.shape(counts)) for flow in flows if flow.tally is not None}


def changes(flows: Sequence[Flow], amounts: Sequence[Array], name: str) -> list[Array]:
    """The signed amounts by which the flows change a compartment or a tally."""
    pairs = list(zip(flows, amounts, strict=True))
    gains = [amount for flow, amount in pairs if name in (flow.target, flow.tally)]
    return [-amount for flow, amount in pairs if flow.source == name] + gains
