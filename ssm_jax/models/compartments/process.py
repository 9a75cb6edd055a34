"""`Compartments` is the base class of stochastic compartment models, such as epidemics."""

import abc
import collections
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ssm_jax.core import laws
from ssm_jax.core.covariates import covariate_table
from ssm_jax.core.laws import Law
from ssm_jax.core.modules import Process
from ssm_jax.core.row import Row
from ssm_jax.errors import ModelError, require_count
from ssm_jax.models.compartments.euler_multinomial import ROUNDING, EulerStep, State, add_exactly
from ssm_jax.models.compartments.flows import Counts, Flow, checked, empty_tallies
from ssm_jax.models.compartments.mean_field import MeanField
from ssm_jax.models.differential.continuous import ODE


class Compartments(Process):
    """Individuals who move between compartments at random. Define `initial_counts` and `flows`.

    The time between rows is cut into equal sub-steps. In each, from the counts at its start, those
    who leave a compartment are Euler-multinomial and those who arrive from outside are Poisson
    (Bretó, He, Ionides & King 2009). Rates are per unit of the time column, or per day for dates.

    The state is a dict of the compartments and the tallies, as floats. A rate that is negative or
    overflows makes them NaN. In float32 a further entry, `"rounding"`, holds what each count has
    lost to rounding, so that nobody is lost from a large population.

    Args:
        substeps: How many sub-steps lie between two rows. A mean stay in a compartment comes out
            about half a sub-step too long.
        lead_in: Whether the initial counts hold one row before row 1, so that row 1 has tallies.
            Otherwise they hold at row 1, where the tallies are 0.
    """

    substeps: int = eqx.field(static=True, default=10, kw_only=True)
    lead_in: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        require_count("substeps", self.substeps)

    @abc.abstractmethod
    def initial_counts(self, u: Row) -> Mapping[str, Any]:
        """Every compartment by name, with its count, array of counts or distribution.

        Numbers are rounded to whole individuals. A tuple stands for the exact sum of its terms,
        such as `(population, -infected)`, which float32 might not hold.
        """

    @abc.abstractmethod
    def flows(self, x: Counts, u: Row) -> Sequence[Flow]:
        """The flows at the counts `x`.

        `u.t` is the start of the sub-step and `u.dt` its length. Inputs are the coming row's,
        and `ssm.Covariates` those of the time `u.t`.
        """

    def ode(self, **options: Any) -> ODE:
        """The same model as a differential equation, with the same parameters and state.

        Nothing is rounded, and noise on rates is left out. `options` are those of `ODE`; by default
        inputs stay constant between rows, as they do here.
        """
        return MeanField(self, **{"interpolation": "constant", **options})

    def initial(self, u: Row) -> Law:
        law, rounding = self._start(u, whole=True)
        if jnp.result_type(float) != jnp.float64:
            law[ROUNDING] = rounding
        if not self.lead_in:
            return law
        if laws.needs_key(law):
            raise ModelError("With lead_in, each initial distribution must have a noise form.")
        layout = self._flows(rounding, u)
        return EulerStep(self._flows, tuple(rounding), self.substeps, law, u, layout)

    def step(self, x: State, u: Row) -> Law:
        counts = self._counts(x)
        return EulerStep(self._flows, tuple(counts), self.substeps, x, u, self._flows(counts, u))

    def quantity(self, x: State) -> State:
        """The compartments and the tallies."""
        return {name: value for name, value in x.items() if name != ROUNDING}

    def _declared(self, u: Row) -> Mapping[str, Any]:
        declared = self.initial_counts(u)
        where = f"{type(self).__name__}.initial_counts"
        if not isinstance(declared, Mapping) or not all(n and isinstance(n, str) for n in declared):
            raise ModelError(f'{where} must return counts by name, as in {{"S": 762, "I": 1}}.')
        if ROUNDING in declared:
            raise ModelError(f"{where} names a compartment {ROUNDING!r}, but that name is taken.")
        for name, value in declared.items():
            if is_number(value) and not np.all(np.asarray(value) >= 0):
                raise ModelError(f"{where} starts {name!r} at {value}; a count is at least 0.")
        return declared

    def _start(self, u: Row, whole: bool) -> tuple[State, Counts]:
        """The law of the initial counts and empty tallies, and each count's rounding error."""
        law, rounding = {}, {}
        for name, value in self._declared(u).items():
            if laws.is_random(value):
                law[name], rounding[name] = value, jnp.zeros(value.shape())
            else:
                first, *rest = (jnp.round(term) if whole else term for term in _terms(value))
                total, rounding[name] = add_exactly(first, jnp.zeros_like(first), rest)
                law[name] = jnp.where(total >= 0, total, jnp.nan)
        typical = {name: jnp.ones_like(lost) for name, lost in rounding.items()}
        return law | empty_tallies(self._flows(typical, _dummy_row()), rounding), rounding

    def _counts(self, x: State) -> Counts:
        """The compartments of a state."""
        names: list[str] = []
        jax.eval_shape(lambda: names.extend(self._declared(_dummy_row())))
        return {name: x[name] for name in names}

    def _flows(self, counts: Counts, u: Row) -> list[Flow]:
        if known := covariate_table.values_in(self, u.t):
            u = dataclasses.replace(u, columns=collections.ChainMap(known, u.columns))  # type: ignore[arg-type]
        return checked(self.flows(dict(counts), u), counts, ROUNDING)


class _Ones(dict[str, Array]):
    def __missing__(self, name: str) -> Array:
        return jnp.ones(())


def _dummy_row() -> Row:
    """A dummy row for finding names and shapes, so that no real input is recorded as read."""
    return Row(jnp.ones(()), jnp.ones(()), _Ones(), _Ones(), common={})


def is_number(value: Any) -> bool:
    """Whether a value, or list of values, is known before the program runs."""
    if isinstance(value, list):
        return all(map(is_number, value))
    return isinstance(value, int | float | np.ndarray | np.generic)


def _terms(value: Any) -> list[Array]:
    """Floats whose exact sum is a declared count."""
    terms: list[Any] = []
    for term in value if isinstance(value, tuple) else (value,):
        if is_number(term):
            exact = np.asarray(term, float)
            rounded = exact.astype(jnp.result_type(float))
            terms += [rounded, exact - rounded] if (abs(exact) > 2**24).any() else [rounded]
        else:
            terms.append(term)
    return jnp.broadcast_arrays(*(jnp.asarray(term, float) for term in terms))
