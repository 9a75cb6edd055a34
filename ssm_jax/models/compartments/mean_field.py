"""The mean-field ODE of a compartment model, which it follows in a large population."""

from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from ssm_jax.core import laws
from ssm_jax.core.data import Data
from ssm_jax.core.laws import Law
from ssm_jax.core.parameters import is_param
from ssm_jax.core.row import Row
from ssm_jax.errors import ModelError
from ssm_jax.models.compartments.flows import Counts, changes, empty_tallies
from ssm_jax.models.defaults import named, replaced
from ssm_jax.models.differential.continuous import ODE


def _keeping_names(compartments: Any) -> Any:
    """Name the parameters as the stochastic model would, so that fits of both can be compared."""
    return jax.tree.map_with_path(
        lambda path, leaf: named(leaf, jax.tree_util.keystr(path, simple=True, separator="_")),
        compartments,
        is_leaf=is_param,
    )


class MeanField(ODE):
    """The ODE that follows the expected flows of `compartments`. `Compartments.ode` makes it."""

    compartments: Any

    def __check_init__(self) -> None:
        object.__setattr__(self, "compartments", _keeping_names(self.compartments))

    @property
    def fixed_step(self) -> bool:  # type: ignore[override]
        # A tally must not run on across a row that the table leaves out.
        return self.compartments.fixed_step

    def initial(self, u: Row) -> Law:
        law, _ = self.compartments._start(u, whole=False)
        if not self.compartments.lead_in:
            return law
        if any(map(laws.is_random, law.values())):
            raise ModelError("An ODE with lead_in needs numbers as its initial counts.")
        return self.step(law, u)

    def vector_field(self, x: Counts, u: Row) -> Counts:
        flows = self.compartments._flows(self.compartments._counts(x), u)
        fluxes = [flow.rate * (x[flow.source] if flow.source else 1) for flow in flows]
        return {name: sum(changes(flows, fluxes, name), jnp.zeros_like(x[name])) for name in x}

    def step(self, x: Counts, u: Row) -> Law:
        counts = self.compartments._counts(x)
        end = self.solve(counts | empty_tallies(self.compartments._flows(counts, u), counts), u)
        # The solver's error can take an empty compartment just under 0. More is a failure.
        return {name: jnp.where(v < -0.5, jnp.nan, jnp.maximum(v, 0.0)) for name, v in end.items()}

    def blank_inputs(self) -> Mapping[str, float]:
        return self.compartments.blank_inputs()

    def with_defaults(self, data: Data, observed: Mapping[str, np.ndarray]) -> Self:
        filled = self.compartments.with_defaults(data, observed)
        if filled is self.compartments:
            return self
        return replaced(self, compartments=_keeping_names(filled))
