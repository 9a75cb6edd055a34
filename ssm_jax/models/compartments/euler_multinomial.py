"""Moves a compartment model from one row to the next by Euler-multinomial sub-steps.

See Bretó, He, Ionides & King (2009).
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ssm_jax.core import laws
from ssm_jax.core.row import Row
from ssm_jax.dist import NoiseForm, quantiles
from ssm_jax.models.compartments.flows import Counts, Flow, changes, empty_tallies

# Float32 holds whole numbers only up to 2^24. This entry of the state keeps what each count lost.
ROUNDING = "rounding"

State = dict[str, Any]
# For each flow, the standard normal noise of its count and then of its rate.
FlowNoise = list[list[Array]]


def add_exactly(count: Array, rounding: Array, terms: Sequence[Array]) -> tuple[Array, Array]:
    """`count + rounding + sum(terms)` as a float and its rounding error, by Knuth's two-sum."""
    for term in terms:
        total = count + term
        taken = total - count
        count, rounding = total, rounding + ((count - (total - taken)) + (term - taken))
    total = count + rounding
    return total, rounding - (total - count)


class EulerStep(NoiseForm):
    """The law of the state at row `u`, given the state `x` one row earlier.

    `x` may itself be a law, whose noise then comes first.
    """

    smooth: ClassVar[bool] = False

    flows: Callable[[Counts, Row], list[Flow]]
    names: tuple[str, ...]
    substeps: int
    x: laws.Law
    u: Row
    # The flows at one state: only their layout is used.
    layout: list[Flow]

    @property
    def noise_size(self) -> int:
        each = sum(jnp.size(flow.rate) * _num_normals(flow) for flow in self.layout)
        return laws.noise_size(self.x) + self.substeps * each

    def from_noise(self, noise: Float[Array, " noise_size"]) -> State:
        used = laws.noise_size(self.x)
        x = laws.draw(self.x, laws.Noise(noise[:used]))
        # Cut up before the loop: reshaping it whole would make `vmap` transpose all the noise.
        normals: FlowNoise = [[] for _ in self.layout]
        for own, flow in zip(normals, self.layout, strict=True):
            size = self.substeps * jnp.size(flow.rate)
            for _ in range(_num_normals(flow)):
                block, used = noise[used : used + size], used + size
                own.append(block.reshape(self.substeps, *jnp.shape(flow.rate)))
        return self._run_substeps(x, normals)

    def noise_free(self) -> State:
        """The state when every flow is its expected size and the rates have no noise."""
        return self._run_substeps(laws.noise_free(self.x), None)

    def _run_substeps(self, x: State, noise: FlowNoise | None) -> State:
        counts = {name: jnp.where(x[name] >= 0, x[name], jnp.nan) for name in self.names}
        counts = jax.tree.map(lambda count: count.astype(float), counts)
        dt = jnp.asarray(self.u.dt, float) / self.substeps
        starts = self.u.t - dt * jnp.arange(self.substeps, 0, -1)

        # A gradient then keeps the state at each sub-step, and recomputes the rest.
        @jax.checkpoint
        def substep(x: State, inputs: tuple[Array, FlowNoise | None]) -> tuple[State, None]:
            start, normals = inputs
            return self._substep(x, dataclasses.replace(self.u, t=start, dt=dt), normals), None

        x = x | counts | empty_tallies(self.layout, counts)
        return lax.scan(substep, x, (starts, noise))[0]

    def _substep(self, x: State, u: Row, noise: FlowNoise | None) -> State:
        counts = {name: x[name] for name in self.names}
        flows, rounding = self.flows(counts, u), dict(x.get(ROUNDING, {}))
        for name, lost in rounding.items():
            # A count that was rounded up must not lose more than it truly holds.
            counts[name] = jnp.where(lost < 0, counts[name] * (1 - 2.0**-23), counts[name])
        amounts = _amounts(flows, counts, u.dt, noise)
        after = dict(x)
        for name in x.keys() - {ROUNDING}:
            terms = changes(flows, amounts, name)
            if name in rounding:
                total, rounding[name] = add_exactly(x[name], rounding[name], terms)
            else:
                total = sum(terms, x[name])
            # Fractions of an individual can round to just under 0.
            after[name] = jnp.where(total < 0, 0.0, total)
        return after | {ROUNDING: rounding} if rounding else after


def _amounts(flows: list[Flow], counts: Counts, dt: Array, noise: FlowNoise | None) -> list[Array]:
    """How many take each flow in a time `dt`; the expected numbers if there is no noise."""
    hazards = [dt * flow.rate for flow in flows]
    normals: list[Array] = []
    if noise is not None:
        for index, (flow, z) in enumerate(zip(flows, noise, strict=True)):
            normals.append(z[0])
            if flow.noise is not None:
                hazards[index] *= _gamma_noise(z[1], z[2], jnp.asarray(flow.noise), dt)
    amounts: dict[int, Array] = {}
    for source in dict.fromkeys(flow.source for flow in flows):
        routes = [index for index, flow in enumerate(flows) if flow.source == source]
        own = [hazards[index] for index in routes]
        if source is None and noise is None:
            moved = [jnp.where((mean >= 0) & (mean < jnp.inf), mean, jnp.nan) for mean in own]
        elif source is None:
            moved = [quantiles.poisson(normals[index], hazards[index]) for index in routes]
        elif noise is None:
            moved = [counts[source] * p for p in quantiles.exit_probabilities(own)[0]]
        else:
            moved = quantiles.euler_multinomial([normals[i] for i in routes], counts[source], own)
        amounts.update(zip(routes, moved, strict=True))
    return [amounts[index] for index in range(len(flows))]


def _num_normals(flow: Flow) -> int:
    return 1 if flow.noise is None else 3


def _gamma_noise(z: Array, w: Array, intensity: Array, dt: Array) -> Array:
    shape = jnp.where(intensity < 0, jnp.nan, dt / intensity**2)
    return quantiles.unit_mean_gamma(z, w, shape)
