"""What could be learned about a forecast, as its value in each of the simulated draws.

That is the last state, the parameters, the future inputs, their parts, and the data of surveys.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ssm_jax.forecasting import batch_means
from ssm_jax.forecasting.future_rows import Future
from ssm_jax.forecasting.request import Request
from ssm_jax.models.populations.population import Population
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.compile import jit_unoptimised
from ssm_jax.uncertainty import planned_surveys
from ssm_jax.uncertainty.planned_surveys import Survey
from ssm_jax.uncertainty.regression import FOLDS, Known, identities, varying

SOURCES = ("initial", "parameter", "driver")
# Fewer distinct draws than this are taken for a discrete distribution, not a sample of a wider one.
LEAST_SAMPLE = 100
# A state that is one array has a part for each element, up to this many.
_MOST_ELEMENTS = 16


class Unknowns:
    """For some draws of a request: each source of uncertainty, each of its parts, and any surveys.

    Args:
        numbers: Which draws; by default all.
        surveys: By the name that each is to have. They are done under the first action.
    """

    def __init__(
        self,
        request: Request,
        numbers: Sequence[int] | np.ndarray | None = None,
        surveys: Mapping[str, Survey] | None = None,
    ) -> None:
        self._projection = projection = request.runs[0]
        self.numbers = np.asarray(range(request.draws) if numbers is None else numbers, np.int64)
        self.sources = self.numbers * projection.posterior_size // request.draws
        surveys = surveys or {}
        data = planned_surveys.simulated(request, list(surveys.values()), self.numbers)
        self._surveys = dict(zip(surveys, data, strict=True))
        self._state = _parts_of_state(projection.state, projection.model)
        # An input may be uncertain under only some of the actions.
        self._futures = {
            name: run.future
            for run in request.runs[::-1]
            for name, members in run.future.members.items()
            if np.ptp(members, axis=0).any()
        }
        self._inputs = {name: future.members[name] for name, future in self._futures.items()}
        self._batches: dict[int | None, np.ndarray] = {}

    @property
    def names(self) -> list[str]:
        """The sources, then their parts, such as `parameter[r]`, and then the surveys."""
        return [*SOURCES, *self._parts, *self._surveys]

    def known(self, *names: str, site: int | None = None) -> Known:
        """The values of one or more of `names`. With `site`, those of other sites are left out."""
        parts = [
            part
            for name in names
            for part in ([p for p in self._parts if self._parts[p][0] == name] or [name])
            if part not in SOURCES
        ]
        columns = [np.empty((len(self.numbers), 0)), *(self._values(p, site) for p in parts)]
        batches = self._batches_of_members(parts)
        return Known(np.hstack(columns), self.batches(site) if batches is None else batches)

    def batches(self, site: int | None = None) -> Int[np.ndarray, " draws"]:
        """Stretches of the posterior. A draw that was resampled joins its first copy."""
        size = self._projection.posterior_size
        if size < LEAST_SAMPLE:
            return np.arange(len(self.numbers)) % batch_means.BATCHES
        if site not in self._batches:
            first = np.arange(size)
            # Copies of the parameters may each have a state of their own, so those decide.
            for source in ("initial", "parameter"):
                own = [self._table(p, site) for p in self._parts if self._parts[p][0] == source]
                found = identities(varying(np.hstack([np.empty((size, 0)), *own])))
                first = found if len(np.unique(found)) >= LEAST_SAMPLE else first
            distinct, rank = np.unique(first, return_inverse=True)
            self._batches[site] = (rank * batch_means.BATCHES // len(distinct))[self.sources]
        return self._batches[site]

    @functools.cached_property
    def _parts(self) -> dict[str, tuple[str, str]]:
        named: list[Any] = [self._state, self._projection.params, self._inputs]
        groups = zip(SOURCES, named, strict=True)
        return {f"{source}[{name}]": (source, name) for source, own in groups for name in own}

    @functools.cached_property
    def _members(self) -> dict[str, Any]:
        key, numbers = random.keys_at(self._projection.key, 0), self.numbers.astype(np.int32)

        def picked(future: Future) -> dict[str, Any]:
            places: dict = {n: np.arange(len(x), dtype=np.int32) for n, x in future.members.items()}
            return trees.on_host(_picked(future._replace(members=places), key, numbers))

        return {name: picked(future)[name] for name, future in self._futures.items()}

    def _table(self, part: str, site: int | None) -> Float[np.ndarray, "rows numbers"]:
        """A part's value in each posterior draw, or in each member of its ensemble."""
        (source, name), model = self._parts[part], self._projection.model
        if source == "parameter":
            values, has_sites = self._projection.params[name], model.space.site_axes[name] == 0
        else:
            values, has_sites = (self._state if source == "initial" else self._inputs)[name], True
        values = np.asarray(values[:, site] if has_sites and site is not None else values, float)
        return values.reshape(len(values), -1)

    def _values(self, name: str, site: int | None) -> Float[np.ndarray, "draws numbers"]:
        if name in self._surveys:
            values = self._surveys[name]
            values = values if site is None or values.shape[1] == 1 else values[:, site]
            return values.reshape(len(values), -1)
        source, own = self._parts[name]
        rows = self._members[own] if source == "driver" else self.sources
        return varying(self._table(name, site))[rows]

    def _batches_of_members(self, parts: Sequence[str]) -> Int[np.ndarray, " draws"] | None:
        """Batches of whole members, for one input whose ensemble is paired with another's.

        Its values would otherwise give away the member, and with it the other input.
        """
        source, name = self._parts.get(parts[0], ("", "")) if len(parts) == 1 else ("", "")
        if source != "driver":
            return None
        member = self._members[name]
        is_paired = any((self._members[n] == member).all() for n in self._inputs if n != name)
        return member % batch_means.BATCHES if is_paired and member.max() >= 2 * FOLDS else None


def _parts_of_state(state: PyTree, model: PyTree) -> dict[str, np.ndarray]:
    root = "abundance" if isinstance(model.process, Population) else "state"
    leaves, rank = trees.named_leaves(state, ""), 1 + (model.num_sites is not None)
    if "" not in leaves:
        return leaves
    if state.ndim == rank + 1 and state.shape[-1] <= _MOST_ELEMENTS:
        return {str(element): state[..., element] for element in range(state.shape[-1])}
    return {root: state}


@jit_unoptimised
def _picked(future: Future, key: PRNGKeyArray, numbers: Array) -> dict[str, Array]:
    return jax.vmap(lambda number: future.pick(key, number))(numbers)
