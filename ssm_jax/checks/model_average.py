"""The average of several fits of one series, as a fit of one model (Hoeting et al. 1999).

Every draw runs all the models side by side, and reports the one that its parameter `model` picks.
So forecasts, actions and the sources of variance need no case of their own, and doubt about the
model counts as doubt about a parameter.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
from jaxtyping import Array, Float, PyTree

from ssm_jax.core.laws import Law
from ssm_jax.core.model import Model
from ssm_jax.core.modules import Observation, Process, Scalar
from ssm_jax.core.parameters import param
from ssm_jax.core.row import Row
from ssm_jax.errors import ModelError
from ssm_jax.fitting.result import Fit
from ssm_jax.forecasting.actions import Action
from ssm_jax.numerics import trees
from ssm_jax.simulation.policy import Rule
from ssm_jax.storage.draws import pooled

CHOICE = "model"
# A model that hardly a draw would pick is not worth simulating.
_LEAST_WEIGHT = 1e-3


class ModelAverage(Process):
    """Its state has each process's own, by name. The `i`th is picked up to `model = ends[i]`."""

    processes: dict[str, Process]
    model: Scalar
    ends: Float[Any, " models"]

    def initial(self, u: Row) -> Law:
        return {name: each.initial(u) for name, each in self.processes.items()}

    def step(self, x: PyTree, u: Row) -> Law:
        return {name: each.step(x[name], u) for name, each in self.processes.items()}

    def quantity(self, x: PyTree) -> PyTree:
        return _picked(
            self, {name: each.quantity(x[name]) for name, each in self.processes.items()}
        )

    def blank_inputs(self) -> Mapping[str, float]:
        return {k: x for each in self.processes.values() for k, x in each.blank_inputs().items()}


class AverageObservation(Observation):
    """The observation of the model that is picked. All must be of one family."""

    observations: dict[str, Observation]
    model: Scalar
    ends: Float[Any, " models"]

    def observe(self, x: PyTree, u: Row) -> nd.Distribution:
        return _picked(
            self, {name: each.observe(x[name], u) for name, each in self.observations.items()}
        )


def _picked(average: ModelAverage | AverageObservation, values: dict[str, PyTree]) -> PyTree:
    number = jnp.sum(average.model > average.ends[:-1])

    def pick(*leaves: Array) -> Array:
        return jnp.select([number == place for place in range(len(leaves))], list(leaves))

    return jax.tree.map(pick, *(values[name] for name in sorted(values)))


def average(fits: Mapping[str, Fit], weights: Mapping[str, float], seed: Sequence[int]) -> Fit:
    """A fit for forecasts alone. Each model's parameters take its name as a prefix."""
    names = sorted(name for name in fits if weights[name] >= _LEAST_WEIGHT)
    if len(names) == 1:
        return fits[names[0]]
    ends = np.cumsum([weights[name] for name in names]) / sum(weights[name] for name in names)
    models = {name: fits[name].problem().model.with_prefix(f"{name}_") for name in names}
    choice, first = param(nd.Uniform(0.0, 1.0), name=CHOICE), models[names[0]]
    process = ModelAverage({name: each.process for name, each in models.items()}, choice, ends)
    observations = {
        stream: AverageObservation(
            {n: m.observations[stream] for n, m in models.items()}, choice, ends
        )
        for stream in first.streams
    }
    shape = min((fits[name].shape for name in names), key=np.prod)
    count = int(np.prod(shape))

    def thinned(name: str, draws: PyTree) -> PyTree:
        places = np.arange(count) * np.prod(fits[name].shape) // count
        return trees.take(pooled(draws), places.reshape(shape))

    # Even steps give each model its share of the draws exactly.
    params = {CHOICE: np.random.default_rng(seed).permutation((np.arange(count) + 0.5) / count)}
    params[CHOICE] = params[CHOICE].reshape(shape)
    for name in names:
        params |= {f"{name}_{own}": x for own, x in thinned(name, fits[name].params).items()}
    model, data = Model(process, first.by_column(observations)), fits[names[0]].data
    final_state = {name: thinned(name, fits[name].final_state) for name in names}
    found = Fit.from_draws(model, data, params=params, final_state=final_state)
    return found.but(states={name: thinned(name, fits[name].states) for name in names})


def on_every_model(action: Action, fit: Fit) -> Action:
    """An action that was written for one model, for a fit that `average` gave."""
    model = fit.problem().model
    if not isinstance(model.process, ModelAverage):
        return action
    names, rule = list(model.process.processes), action.rule
    params = {
        # A fixed number is known by its place in the process.
        own if (own := f"{name}_{field}") in model.slots else f"processes_{own}": value
        for name in names
        for field, value in action.params.items()
    }
    each = rule and (lambda x, u: {name: rule(x[name], u) for name in names})
    inputs = {name: _without_the_state(f) for name, f in action.input_rules.items()}
    return dataclasses.replace(action, inputs={**action.inputs, **inputs}, params=params, rule=each)


def _without_the_state(rule: Rule) -> Rule:
    """All the models share their inputs, but each has its own state."""

    def on_counts(_: PyTree, u: Row) -> Law:
        try:
            return rule(None, u)
        except TypeError as error:
            raise ModelError(
                "With several processes, a rule that sets an input can read the counts, by "
                "u.previous, but not the state."
            ) from error

    return on_counts
