"""`ssm.Model` joins a process to its observation streams, and names their parameters."""

import collections
import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ssm_jax.core.auxiliary.data_set import Auxiliary
from ssm_jax.core.data import Data
from ssm_jax.core.modules import Exact, Observation, Process
from ssm_jax.core.parameters import Entry, Param, ParameterSpace, Params, bounds, is_param
from ssm_jax.core.row import Row
from ssm_jax.core.sites import per_site, site_defaults
from ssm_jax.core.sites.learned_prior import SETTING as LEARNED_PRIOR
from ssm_jax.core.sites.site_defaults import Parts, SiteDefaults
from ssm_jax.errors import Call, DataWarning, Message, ModelError, suggest
from ssm_jax.numerics import trees
from ssm_jax.numerics.cache.keys import CacheKey
from ssm_jax.numerics.compile import is_traced


class Model(eqx.Module):
    """A state-space model.

    Args:
        process: How the state begins and moves.
        observations: For each stream, the column that holds it and how it is observed. A tuple of
            columns makes one vector-valued stream, named by joining them with `+`. So does the
            name of a matrix: see `Data.from_arrays`.
        sites: `"separate"` gives every site its own value of every parameter, default ones
            included, and default priors from its own data, so that the sites are independent
            series. Otherwise each `ssm.param` decides.
        auxiliary: Data beside the table that inform the parameters, by name: see `Auxiliary`.
    """

    process: Process
    observations: dict[str, Observation]
    columns: tuple[tuple[str, str | tuple[str, ...]], ...] = eqx.field(static=True)
    # The name of each `Param`, in the order in which `_find` meets them.
    slots: tuple[str, ...] = eqx.field(static=True)
    num_sites: int | None = eqx.field(static=True)
    sites: Literal["separate"] | None = eqx.field(static=True)
    # A digest of the user's code as last traced. Every compiled program is cached under it.
    cache_key: CacheKey | None = eqx.field(static=True, default=None, repr=False)
    auxiliary: dict[str, Auxiliary] | None = None
    # Each site's own default priors, and the weights of a prior learned from many series. They
    # come last, so that the other leaves have the same places with and without them.
    own: SiteDefaults | None = eqx.field(default=None, repr=False)
    learned_shares: dict[str, Any] | None = eqx.field(default=None, repr=False)

    def __init__(
        self,
        process: Process,
        observations: Mapping[str | tuple[str, ...], Observation] | Mapping[str, Observation],
        *,
        sites: Literal["separate"] | None = None,
        auxiliary: Mapping[str, Auxiliary] | None = None,
        _num_sites: int | None = None,
    ) -> None:
        if sites not in (None, "separate"):
            raise ModelError(
                f'A model takes only sites="separate", not {sites!r}. To pool a parameter, use '
                'ssm.param(prior, sites="pooled").'
            )
        if not isinstance(process, Process):
            raise ModelError(f"The process must be an instance of ssm.Process, not {process!r}.")
        if not isinstance(observations, Mapping):
            raise ModelError('Give the observations by column, as in {"count": Census()}.')
        for column, observation in observations.items():
            if not isinstance(observation, Observation):
                raise ModelError(
                    f"Stream {column!r} must be an instance of ssm.Observation, "
                    f"not {observation!r}."
                )
        names = {key: _stream_name(key) for key in observations}
        self.process = process
        self.observations = {names[key]: value for key, value in observations.items()}
        self.columns = tuple((name, key) for key, name in names.items())
        self.num_sites, self.sites, self.cache_key, self.own = _num_sites, sites, None, None
        self.auxiliary, self.learned_shares = _checked_auxiliary(auxiliary, self.columns), None
        self.slots = _name(_find(process, self.observations, self.auxiliary))

    @property
    def streams(self) -> tuple[str, ...]:
        """The names of the observation streams."""
        return tuple(name for name, _ in self.columns)

    @property
    def exact_streams(self) -> dict[str, Exact]:
        """The streams that are observed without error."""
        return {name: each for name, each in self.observations.items() if isinstance(each, Exact)}

    def columns_of(self, stream: str) -> tuple[str, ...]:
        """The columns that hold a stream."""
        columns = dict(self.columns).get(stream)
        if columns is None:
            raise ModelError(f"The model has no stream {stream!r}. {suggest(stream, self.streams)}")
        return (columns,) if isinstance(columns, str) else columns

    def by_column(self, observations: Mapping[str, Observation]) -> dict[Any, Observation]:
        """Observations by stream, keyed instead as the constructor takes them."""
        return {columns: observations[stream] for stream, columns in self.columns}

    def with_columns_of(self, data: Data) -> "Model":
        """The model with each stream that names a matrix of the table bound to its columns."""
        columns = tuple(
            (stream, data.columns_of_matrix(own) or own)
            if isinstance(own, str) and own not in data.columns
            else (stream, own)
            for stream, own in self.columns
        )
        return self if columns == self.columns else trees.replace(self, columns=columns)

    def observed(self, stream: str, table: Row | Data) -> Array:
        """A stream's values; the columns of a vector stream lie along the last axis."""
        columns = dict(self.columns)[stream]
        if isinstance(columns, str):
            return table[columns]
        if isinstance(table.columns, dict) and matrix_name(stream) in table.columns:
            return table[matrix_name(stream)]
        values = [table[column] for column in columns]
        stack: Any = np.stack if all(isinstance(v, np.ndarray) for v in values) else jnp.stack
        return stack(values, axis=-1)

    @property
    def space(self) -> ParameterSpace:
        """The estimated parameters."""
        found = [each for each, _, _ in _find(self.process, self.observations, self.auxiliary)]
        names = {id(each): name for each, name in zip(found, self.slots, strict=True)}
        entries: dict[str, Entry] = {}
        own = [(p.prior, p.init) for p, _, _ in _find(*self.own.parts)] if self.own else None
        for place, (each, name) in enumerate(zip(found, self.slots, strict=True)):
            given = tuple((keyword, names[id(other)]) for keyword, other in each.given.items())
            by_site = each.by_site or self.sites == "separate"
            adjustments = own and own[place], (self.learned_shares or {}).get(name)
            entry = Entry(each.prior, each.init, name, given, by_site, each.centred, *adjustments)
            entries.setdefault(name, entry)
        return ParameterSpace(tuple(entries.values()), self.num_sites)

    def with_params(self, params: Mapping[str, Any]) -> "Model":
        """The model with every parameter fixed at the given value."""
        found = _find(self.process, self.observations, self.auxiliary)
        for name in params:
            if name not in self.slots:
                known = dict.fromkeys(self.slots)
                raise ModelError(f"The model has no parameter {name!r}. {suggest(name, known)}")
        names = {id(each): name for (each, _, _), name in zip(found, self.slots, strict=True)}

        def fill(leaf: Any) -> Any:
            if not is_param(leaf):
                return leaf
            if (name := names[id(leaf)]) not in params:
                raise ModelError(f"No value was given for the parameter {name!r}.")
            value = params[name]
            return value if isinstance(value, jax.Array) else np.asarray(value, float)

        parts = self.process, self.observations, self.auxiliary
        process, observations, auxiliary = jax.tree.map(fill, parts, is_leaf=is_param)
        own = jax.tree.map(lambda x: None if is_param(x) else x, self.own, is_leaf=is_param)
        return self._rebuilt(process, observations, None, own, auxiliary)

    def with_prefix(self, prefix: str) -> "Model":
        """The same model, with `prefix` before the name of every parameter."""
        parts = self.process, self.observations, self.auxiliary
        names = {
            id(each): name for (each, _, _), name in zip(_find(*parts), self.slots, strict=True)
        }

        def renamed(leaf: Any) -> Any:
            if not is_param(leaf):
                return leaf
            given = {keyword: renamed(each) for keyword, each in leaf.given.items()}
            return dataclasses.replace(leaf, name=prefix + names[id(leaf)], given=given)

        process, observations, auxiliary = jax.tree.map(renamed, parts, is_leaf=is_param)
        return Model(process, self.by_column(observations), auxiliary=auxiliary)

    def with_prior_of(self, fit: Any) -> "Model":
        """The model under the prior that a fit has learned: see `Fit.with_learned_prior`.

        Call it on the model as you wrote it. Each new series then takes its defaults from its own
        data, and they are adjusted as those of the fitted series were.
        """
        if not (learned := getattr(fit, "settings", {}).get(LEARNED_PRIOR)):
            raise ModelError("This is no fit with a learned prior: call fit.with_learned_prior().")
        return self.with_learned_shares(learned)

    def with_learned_shares(self, learned_shares: Mapping[str, Any] | None) -> "Model":
        """The same model, with the mixture shares of a `LearnedPrior` for each parameter named."""
        shares = {name: np.asarray(each, float) for name, each in (learned_shares or {}).items()}
        return trees.replace(self, learned_shares=shares or None)

    def with_defaults(self, data: Data) -> "Model":
        """The model with the fields that depend on the data, and the number of sites, filled in."""
        if (bound := self.with_columns_of(data)) is not self:
            return bound.with_defaults(data)
        parts, own = (self.process, self.observations), self.own
        num_sites = len(data.sites) if data.sites else None
        if own is None and (shared := self._shared_defaults_if_separate(data)):
            at_once = per_site.all_broadcast(self.process, *self.observations.values())
            parts, own = site_defaults.by_site(self._filled, shared, data, at_once)
        else:
            parts, own = self._filled(data), own and own.for_sites(data.sites, parts)
        unchanged = self._holds(parts) and own is self.own and num_sites == self.num_sites
        model = self if unchanged else self._rebuilt(*parts, num_sites, own)
        if by_site := [
            entry.name for entry in model.space.entries if entry.by_site and not num_sites
        ]:
            raise ModelError(
                f"Parameter {by_site[0]!r} differs by site, but the data have no sites. "
                "Pass site= to ssm.Data."
            )
        for name in model.learned_shares or ():
            if model.slots and name not in model.slots:
                raise ModelError(f"The prior was learned for a model with the parameter {name!r}.")
        return model

    def _filled(self, data: Data) -> Parts:
        """The process and the observations, with their unset fields chosen from the data."""
        observed: dict[str, Any] = {
            stream: self.observed(stream, data)
            for stream in self.streams
            if set(self.columns_of(stream)) <= set(data.columns)
        }
        observations = {
            stream: each.with_defaults(data, observed.get(stream, np.empty(0)))
            for stream, each in self.observations.items()
        }
        process, observations = self.process.joined_to(observations)
        return process.with_defaults(data, observed), observations

    def _holds(self, parts: Parts) -> bool:
        """Whether `parts` are this model's own process and observations, unchanged."""
        same = all(parts[1][name] is each for name, each in self.observations.items())
        return same and parts[0] is self.process

    def _shared_defaults_if_separate(self, data: Data) -> Parts | None:
        """The whole table's defaults, if there are any to set and each site is to have its own."""
        is_independent = self.sites == "separate" and len(data.lengths) > 1 and not self.auxiliary
        if not is_independent or is_traced((self, data)):
            return None
        with warnings.catch_warnings():
            # Each site's own defaults will say the same, if it still holds.
            warnings.simplefilter("ignore", DataWarning)
            return None if self._holds(shared := self._filled(data)) else shared

    def with_shared_defaults(self, data: Data) -> "Model":
        """`with_defaults`, from all the sites together even if they are separate."""
        model = self.with_columns_of(data)
        return model._rebuilt(*model._filled(data), None, self.own).with_defaults(data)

    def of_sites(self, sites: Int[Any, " sites"]) -> "Model":
        """The same model for some of its sites."""
        own = trees.take(self.own, sites)
        return self._rebuilt(self.process, self.observations, len(sites), own)

    def with_process(self, process: Process) -> "Model":
        """The same model, with another process."""
        return self._rebuilt(process, self.observations, self.num_sites, self.own)

    def with_own(self, own: SiteDefaults | None) -> "Model":
        """The same model, with other defaults for its sites."""
        return self._rebuilt(self.process, self.observations, self.num_sites, own)

    def at_site(self, own: SiteDefaults | None) -> "Model":
        """The model with one site's slice of its `own` defaults put in."""
        if own is None:
            return self
        parts = eqx.combine(own.parts, (self.process, self.observations))
        return self._rebuilt(*parts, self.num_sites, None)

    def _rebuilt(
        self,
        process: Process,
        observations: Mapping[str, Observation],
        num_sites: int | None,
        own: SiteDefaults | None,
        auxiliary: Mapping[str, Auxiliary] | None = None,
    ) -> "Model":
        by_column = self.by_column(observations)
        auxiliary = auxiliary or self.auxiliary
        rebuilt = Model(
            process, by_column, sites=self.sites, auxiliary=auxiliary, _num_sites=num_sites
        )
        return trees.replace(
            rebuilt, cache_key=self.cache_key, own=own, learned_shares=self.learned_shares
        )

    def with_cache_key(self, cache_key: CacheKey | None) -> "Model":
        """The same model, for the library's own use: see `core.tracing.cache_keys`."""
        return self if cache_key is self.cache_key else trees.replace(self, cache_key=cache_key)


def given_values(model: Model, params: Params | None) -> Params:
    """`params` as arrays, after checking their names, shapes and signs."""
    shapes = model.space.shapes
    values = {
        name: value if isinstance(value, jax.Array) else np.asarray(value, float)
        for name, value in dict({} if params is None else params).items()
    }
    for name, value in values.items():
        if name not in shapes:
            raise ModelError(f"The model has no parameter {name!r}. {suggest(name, shapes)}")
        if value.shape != shapes[name]:
            raise ModelError(f"Parameter {name!r} has shape {shapes[name]}, not {value.shape}.")
    for entry in model.space.entries:
        if entry.name in values and not is_traced((values[entry.name], entry.prior)):
            _require_possible(entry, np.asarray(values[entry.name]))
    return values


def _require_possible(entry: Entry, value: np.ndarray) -> None:
    """A value may lie beyond its prior's range, but an sd or a rate may not change sign."""
    if np.isnan(value).any():
        raise ModelError(f"Parameter {entry.name!r} is NaN.")
    if not entry.given and np.all(np.asarray(bounds(entry.prior)[0]) >= 0) and (value < 0).any():  # type: ignore[arg-type]
        raise ModelError(
            f"Parameter {entry.name!r} is {value.min():.6g}, but its prior has no negative values."
        )


def fixed_values(model: Model, params: Params | None, purpose: str) -> Params:
    """Like `given_values`, but every parameter must have a value. `purpose` names the caller."""
    values = given_values(model, params)
    if unset := [name for name in model.space.names if name not in values]:
        raise ModelError(
            Message(
                f"{purpose} needs a value for every parameter, and {', '.join(unset)} "
                f"{'has' if len(unset) == 1 else 'have'} only a prior. Pass params={{...}}, or "
                "estimate with ",
                Call("fit"),
                ".",
            )
        )
    return values


def matrix_name(stream: str) -> str:
    """The column that holds all of a vector stream, in rows that are `stacked`."""
    return f"{stream}[:]"


def _stream_name(columns: str | tuple[str, ...]) -> str:
    if isinstance(columns, str):
        return columns
    matrix = "".join(columns[:1]).removesuffix("[0]")
    is_matrix = list(columns) == trees.element_names(matrix, (len(columns),))
    return matrix if is_matrix else "+".join(columns)


def _checked_auxiliary(auxiliary: Any, columns: tuple) -> dict[str, Auxiliary] | None:
    if auxiliary is None:
        return None
    if not isinstance(auxiliary, Mapping) or not all(
        isinstance(name, str) and isinstance(each, Auxiliary) for name, each in auxiliary.items()
    ):
        raise ModelError('Give auxiliary data by name, as in {"broods": ssm.Auxiliary(...)}.')
    taken = {name for stream, own in columns for name in (stream, *np.atleast_1d(own))}
    if clashes := sorted(taken & auxiliary.keys()):
        raise ModelError(f"{clashes[0]!r} names both a stream and auxiliary data. Rename one.")
    return dict(sorted(auxiliary.items())) or None


def _find(
    process: Process, observations: Mapping[str, Observation], auxiliary: Any = None
) -> list[tuple[Param, str, str]]:
    """Every `Param` with its owner and field, each after those that its prior is given."""
    found: list[tuple[Param, str, str]] = []

    def add(each: Param, owner: str, field: str) -> None:
        for keyword in sorted(each.given):
            add(each.given[keyword], owner, f"{each.name or field}_{keyword}")
        found.append((each, owner, field))

    of_auxiliary = [(name, each.arguments) for name, each in sorted((auxiliary or {}).items())]
    for owner, module in [("process", process), *sorted(observations.items()), *of_auxiliary]:
        for path, leaf in jax.tree.leaves_with_path(module, is_leaf=is_param):
            if is_param(leaf):
                add(leaf, owner, jax.tree_util.keystr(path, simple=True, separator="_"))
    return found


def _name(found: list[tuple[Param, str, str]]) -> tuple[str, ...]:
    """The name of each `Param` that `_find` found. Tied ones have the same name."""
    first: dict[int, tuple[Param, str, str]] = {}
    for place in found:
        first.setdefault(id(place[0].identity), place)
    uses = collections.Counter(each.name or field for each, _, field in first.values())
    names = {
        identity: each.name or (field if uses[field] == 1 else f"{owner}_{field}")
        for identity, (each, owner, field) in first.items()
    }
    if clashes := [
        name for name, count in collections.Counter(names.values()).items() if count > 1
    ]:
        raise ModelError(
            f"Two parameters are named {clashes[0]!r}. Rename one, or use one ssm.param object in "
            "both fields to tie them."
        )
    return tuple(names[id(each.identity)] for each, _, _ in found)
