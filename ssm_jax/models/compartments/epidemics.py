"""The ready-made `SIR` and `SEIR` models. Rates are per unit of time, or per day for dates."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ssm_jax.core.modules import Scalar
from ssm_jax.core.row import Row
from ssm_jax.errors import ModelError
from ssm_jax.models.compartments.flows import Counts, Flow
from ssm_jax.models.compartments.process import Compartments, is_number
from ssm_jax.models.defaults import as_field


class _Epidemic(Compartments):
    """Starts with everyone susceptible who is not said to be otherwise."""

    population: Scalar = eqx.field(kw_only=True)
    infected: Scalar = eqx.field(default=1.0, kw_only=True)
    recovered: Scalar = eqx.field(default=0.0, kw_only=True)
    noise: Scalar = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        who = type(self).__name__
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.metadata.get("static") or (field.name == "population" and type(value) is str):
                continue
            if value is None and field.default is not None:
                raise ModelError(f"{who} needs a number or an ssm.param for {field.name}.")
            object.__setattr__(self, field.name, value := as_field(field.name, value))
            least = -np.inf if field.name == "peak" else 0
            if is_number(value) and not np.all(np.isfinite(value) & (value >= least)):
                raise ModelError(f"{who} cannot have {field.name}={value}.")
        others = self._not_susceptible().values()
        if all(map(is_number, (self.population, *others))) and np.any(
            sum(others) > self.population
        ):
            raise ModelError(
                f"{who} starts with {sum(others)} who are not susceptible, in a population of "
                f"{self.population}."
            )

    def _not_susceptible(self) -> dict[str, Scalar]:
        return {"I": self.infected, "R": self.recovered}

    def initial_counts(self, u: Row) -> dict[str, Any]:
        total = u[self.population] if isinstance(self.population, str) else self.population
        others = self._not_susceptible()
        return {"S": (total, *(-count for count in others.values())), **others}


def _per_head(count: Array, x: Counts) -> Array:
    alive = sum(x.values())
    return count / jnp.where(alive == 0, 1.0, alive)


class SIR(_Epidemic):
    """A closed population: `S -> I` at `transmission_rate I / N`, `I -> R` at `recovery_rate`.

    The tallies are `"infections"` and `"recoveries"`. Each argument is a number or an `ssm.param`.

    Args:
        population: `N`, or the column that holds it at row 1.
        infected: `I` at the start.
        recovered: `R` at the start.
        noise: The intensity of gamma noise on transmission, if any.
    """

    transmission_rate: Scalar
    recovery_rate: Scalar

    def flows(self, x: Counts, u: Row) -> list[Flow]:
        force = self.transmission_rate * _per_head(x["I"], x)
        return [
            Flow("S", "I", force, noise=self.noise, tally="infections"),
            Flow("I", "R", self.recovery_rate, tally="recoveries"),
        ]


class SEIR(_Epidemic):
    """`SIR` with a latent stage, and optionally seasons, births, deaths and imported infection.

    `S -> E` at `beta(t) (I + imports) / N`, `E -> I` at `onset_rate` and `I -> R` at
    `recovery_rate`, where `N` is the number alive and
    `beta(t) = transmission_rate (1 + amplitude cos(2 pi (t - peak) / period))`.
    The tallies are `"infections"`, `"onsets"` and `"recoveries"`.

    Args:
        exposed: `E` at the start.
        amplitude: From 0 to 1. It needs `period`, the length of a year in units of time.
        peak: A time at which transmission is highest. Dates count in days from the first row.
        birth_rate: Births into `S`, for each one alive.
        death_rate: Deaths, alike in every compartment.
        imports: The mean number of infectious visitors.
    """

    transmission_rate: Scalar
    onset_rate: Scalar
    recovery_rate: Scalar
    exposed: Scalar = eqx.field(default=0.0, kw_only=True)
    amplitude: Scalar = eqx.field(default=None, kw_only=True)
    period: Scalar = eqx.field(default=None, kw_only=True)
    peak: Scalar = eqx.field(default=0.0, kw_only=True)
    birth_rate: Scalar = eqx.field(default=None, kw_only=True)
    death_rate: Scalar = eqx.field(default=None, kw_only=True)
    imports: Scalar = eqx.field(default=0.0, kw_only=True)

    def __check_init__(self) -> None:
        if (self.amplitude is None) != (self.period is None):
            raise ModelError("A seasonal SEIR needs both amplitude and period.")
        if is_number(self.amplitude) and np.any(self.amplitude > 1):
            raise ModelError(f"SEIR needs an amplitude from 0 to 1, not {self.amplitude}.")
        if is_number(self.period) and np.any(self.period == 0):
            raise ModelError("SEIR needs a period above 0.")

    def _not_susceptible(self) -> dict[str, Scalar]:
        return {"E": self.exposed, **super()._not_susceptible()}

    def flows(self, x: Counts, u: Row) -> list[Flow]:
        force = self.transmission_rate * _per_head(x["I"] + self.imports, x)
        if self.amplitude is not None:
            force *= 1 + self.amplitude * jnp.cos(2 * jnp.pi * (u.t - self.peak) / self.period)
        flows = [
            Flow("S", "E", force, noise=self.noise, tally="infections"),
            Flow("E", "I", self.onset_rate, tally="onsets"),
            Flow("I", "R", self.recovery_rate, tally="recoveries"),
        ]
        if self.birth_rate is not None:
            flows.append(Flow(None, "S", self.birth_rate * sum(x.values())))
        if self.death_rate is not None:
            flows += [Flow(name, None, self.death_rate) for name in sorted(x)]
        return flows
