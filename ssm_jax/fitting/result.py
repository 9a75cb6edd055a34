"""`Fit`, the result of `ssm.fit`: posterior draws, with their summaries, updates and exports."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from ssm_jax.core import dynamics, labels
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import prepare
from ssm_jax.core.retries import retrying
from ssm_jax.core.tracing import cache_keys
from ssm_jax.errors import DataError, ModelError, suggest
from ssm_jax.fitting.independent import series_table
from ssm_jax.fitting.independent.empirical_bayes import with_learned_prior
from ssm_jax.fitting.methods.diagnostics import diagnose, tail_effective_size
from ssm_jax.fitting.update import update
from ssm_jax.numerics import trace_context, trees
from ssm_jax.numerics.compile import jit_unoptimised
from ssm_jax.numerics.mesh import Devices
from ssm_jax.numerics.random import KeyLike
from ssm_jax.storage import ragged
from ssm_jax.storage.arviz_export import to_arviz
from ssm_jax.storage.draws import pooled
from ssm_jax.storage.netcdf import save
from ssm_jax.storage.record import Record, site_parameters


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit(Record):
    """Equally weighted draws of the parameters, each with its own path of states.

    Attributes:
        model: The model, with its defaults set. `None` if a file was loaded without one.
        data: The table that was fitted.
        params: Draws by name, `(chains, draws, ...)`.
        states: The state's pytree, with leaves `(chains, draws, [sites,] rows, ...)`. `None` for
            a fit made by `from_draws` or with `keep="final"`. Short sites repeat their last state.
            If that more than doubles the rows, the padded arrays are made each time they are read.
        final_state: The same at the last row, where forecasts begin.
        stats: The sampler's diagnostics for each draw. For an effect `NAME` that sites share, also
            its standard normal noise `(chains, draws, rows, size)`, as `"the noise of NAME"`.
        method: The name of the method.
        settings: What its tuning settled on.
        doubts: The warnings that fitting raised.
        log_evidence: `log p(y)`, from importance sampling or SMC; `log_evidence_se` is its
            standard error.
        by_site: The parameters whose first own axis runs over sites.
        defaults_until: The numeric time up to which the data set the model's defaults, if new rows
            have been taken in since. With sites, there is one for each.
        notes: Anything of yours that JSON can hold; it is saved with the fit.
    """

    @classmethod
    @retrying
    def from_draws(
        cls,
        model: Model,
        data: Data,
        *,
        params: Mapping[str, Any] | pd.DataFrame | None = None,
        final_state: PyTree,
    ) -> "Fit":
        """A fit from anyone's MCMC output, for forecasts and partitions.

        Args:
            model: The model that was fitted.
            data: The table that was fitted; forecasts begin after its last row.
            params: Draws of every `ssm.param` by name, `(draws, ...)` or `(chains, draws, ...)`.
            final_state: Draws of the state at the last row, in the same order.
        """
        problem = prepare(model, data)
        shapes, given = problem.model.space.shapes, dict({} if params is None else params)
        for name in given.keys() - shapes.keys():
            raise ModelError(f"The model has no parameter {name!r}. {suggest(name, shapes)}")
        for name in shapes.keys() - given.keys():
            raise ModelError(f"params has no draws of {name!r}.")
        like, sites = problem.traits.state, np.shape(problem.data.t)[:-1]
        structure: Any = jax.tree.structure(like)
        try:
            leaves = structure.flatten_up_to(final_state)
        except ValueError:
            raise ModelError(
                f"final_state must hold draws of {', '.join(trees.named_leaves(like, 'the state'))}"
                ", in the same pytree as the model's state."
            ) from None
        state = {
            name: _by_chain(f"final_state ({name})", draws, (*sites, *leaf.shape), leaf.dtype)
            for (name, leaf), draws in zip(
                trees.named_leaves(like, "state").items(), leaves, strict=True
            )
        }
        drawn = {name: _by_chain(name, given[name], shapes[name], float) for name in shapes}
        counts = {name: x.shape[:2] for name, x in [*drawn.items(), *state.items()]}
        if len(set(counts.values())) > 1:
            raise DataError(f"The numbers of (chains, draws) must all agree; they are {counts}.")
        _require_supported(problem.model, drawn)
        return cls(
            model=problem.model,
            data=problem.data,
            params=drawn,
            states=None,
            final_state=jax.tree.unflatten(structure, list(state.values())),
            method="external",
            by_site=site_parameters(problem.model),
        )

    def summary(self) -> pd.DataFrame:
        """By parameter: mean, sd, q025, q50, q975, the bulk `ess`, `r_hat` and `ess_tail`.

        After importance sampling, neither ESS exceeds the effective size of the weights.
        """
        return summarise(self.params, self.by_site, self.data.sites, self._supported)

    def by_series(self) -> pd.DataFrame:
        """For independent series, a row for each.

        The columns are its `method` and `rows`, the lowest `ess` and highest `r_hat` among its
        parameters, its `log_evidence`, any `doubt`, and the cause of any `failure`. A series that
        failed is in no other result.
        """
        return series_table.table(self)

    @retrying
    def with_learned_prior(self, *, devices: Devices = None, key: KeyLike) -> "Fit":
        """For independent series: the fit under a prior that is learned from them all.

        With `F` the distribution function of a series' own prior `p` for one parameter, its new
        prior is `p(theta) g(F(theta))`. The series share `g`, a mixture of 24 beta densities
        (Petrone 1999), which EM fits to their evidence from the draws already made (Hogg, Myers &
        Bovy 2010). The draws are then reweighted, and a series left with too few is fitted again.
        To fit other series under it, see `Model.with_prior_of`.

        Args:
            devices: For any series that are fitted again, as in `ssm.fit`.
            key: A JAX key or an integer seed.
        """
        return with_learned_prior(self, devices, key)

    @property
    def _supported(self) -> Any:
        return self.settings.get("effective_draws", np.inf)

    @retrying
    def state_summary(self, quantity: Callable[..., PyTree] | None = None) -> pd.DataFrame:
        """By time: mean, sd and quantiles of the smoothed state, or of a `quantity` of it.

        That is a function `f(x)` or `f(x, model)`, as for `ssm.forecast`.
        """
        if self.paths is None:
            raise ModelError('A fit made by from_draws or keep="final" holds only the final state.')
        if isinstance(self.paths, ragged.Ragged):
            groups = ragged.by_length(self.data.lengths)
            table = pd.concat([self.of_sites(sites).state_summary(quantity) for sites in groups])
            order = pd.Index(self.data.sites).get_indexer(table.index.get_level_values(0))
            return table.iloc[order.argsort(kind="stable")]
        values = pooled(self.states)
        if dynamics.reads_model(quantity) or (self.model and not quantity):
            values = along_paths(quantity, self.problem().model, pooled(self.params), values)
        elif quantity:
            for _ in range(1 + np.ndim(self.data.t)):
                quantity = jax.vmap(quantity)
            with trace_context.fresh():
                values = quantity(values)
        return labels.Axes.of(self.data).summary(values)

    @retrying
    def derive(self, function: Callable[[Model], PyTree]) -> "Derived":
        """The posterior of a function of the parameters.

        `function` takes the model with one draw's values in its fields, and returns a number, an
        array or a dict of them: `fit.derive(lambda m: {"K": -m.process.a / m.process.b})`. With
        sites, it is worked out for each.
        """
        problem = self.problem()
        model = cache_keys.extended(problem.model, function, lambda model, *_: function(model))
        last = trees.take(problem.rows, (..., -1))
        values = _derived(function, model, pooled(self.params), last, self.shape)
        return Derived(jax.device_get(values), self.data.sites, self._supported)

    @retrying
    def update(
        self,
        data: Data | pd.DataFrame,
        *,
        devices: Devices = None,
        checkpoint: str | os.PathLike | None = None,
        progress: bool = True,
        key: KeyLike,
    ) -> "Fit":
        """The posterior given more rows, by SMC from these draws. This fit is left as it is.

        Each path is continued over the new rows, and the draws are resampled by how well they
        predicted them. If too few distinct draws would be left, they are moved as well, and if
        that fails there is a `ReliabilityWarning`. The model keeps the defaults that the first fit
        set. `settings["update"]` says what was done.

        Args:
            data: The whole table: the fitted rows, unchanged, and then the new ones.
            devices: The devices that share the draws, as for `ssm.fit`.
            checkpoint: A folder in which to keep the work, as for `ssm.fit`.
            progress: Show a bar.
            key: A JAX key or an integer seed.
        """
        return update(self, data, devices, checkpoint, progress, key)

    @retrying
    def to_arviz(self, *, by_column: bool = False, key: KeyLike = 0) -> Any:
        """An `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x.

        Args:
            by_column: Split the `log_likelihood` of a stream of several columns, so that ArviZ
                leaves out one value at a time, and not a whole row.
            key: A JAX key or an integer seed, for the draws in `posterior_predictive`.
        """
        return to_arviz(self, key, by_column)

    @retrying
    def save(self, path: str | os.PathLike) -> None:
        """Write the fit as netCDF, atomically. Open it with `ssm.load`."""
        save(self, path)

    def __repr__(self) -> str:
        return "\n".join([self._heading(), self.summary().to_string(float_format="%.4g")])

    def _repr_html_(self) -> str:
        import html

        heading = html.escape(self._heading()).replace("\n", "<br>")
        return f"<p>{heading}</p>{self.summary().to_html(float_format='{:.4g}'.format)}"

    def _heading(self) -> str:
        chains, draws = self.shape
        lines = [f'Fit by "{self.method}": {chains} chains of {draws:,} draws']
        if self.log_evidence is not None:
            lines.append(f"Log evidence {self.log_evidence:.2f} (se {self.log_evidence_se:.2f})")
        return "\n".join([*lines, *(f"Warning: {doubt}" for doubt in self.doubts)])


@dataclasses.dataclass(frozen=True, eq=False)
class Derived:
    """Draws of a function of the parameters, with leaves `(chains, draws, [sites,] ...)`."""

    draws: PyTree
    sites: tuple[str, ...] | None = None
    _supported: Any = dataclasses.field(default=np.inf, repr=False)

    def summary(self) -> pd.DataFrame:
        """As `Fit.summary`."""
        named = trees.named_leaves(self.draws, "value")
        return summarise(named, list(named), self.sites, self._supported)


def summarise(
    params: Params,
    by_site: Sequence[str] = (),
    sites: Sequence[str] | None = None,
    supported: Any = np.inf,
) -> pd.DataFrame:
    """Statistics and diagnostics by name. No ESS exceeds `supported`, a number or one a site."""
    index = pd.Index(labels.names_of(params, by_site, sites), name="parameter")
    columns = [*labels.STATISTICS, "ess", "r_hat", "ess_tail"]

    def rows(draws: np.ndarray) -> np.ndarray:
        limit = np.broadcast_to(supported, draws.shape[:1:-1]).T
        (ess, r_hat), tail = diagnose(draws), tail_effective_size(draws)
        described = labels.describe(pooled(draws)).values()
        found = *described, np.minimum(ess, limit), r_hat, np.minimum(tail, limit)
        return np.stack(found, axis=-1).reshape(-1, len(columns))

    tables = [np.empty((0, len(columns))), *map(rows, params.values())]
    return pd.DataFrame(np.concatenate(tables), index, columns)


@jit_unoptimised
def _derived(
    function: Callable, model: Model, params: Params, rows: Any, shape: tuple[int, int]
) -> PyTree:
    def one(params: Params) -> PyTree:
        return dynamics.over_sites(lambda model, _: function(model), model, params, rows)

    values = jax.vmap(one, axis_size=shape[0] * shape[1])(params)
    return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), values)


def along_paths(quantity: Callable | None, model: Model, params: Params, paths: PyTree) -> PyTree:
    """A quantity of paths `(draws, [sites,] rows, ...)`, each at its own draw's parameters."""

    def one_site(model: Model, _: Any, path: PyTree) -> PyTree:
        return jax.vmap(lambda x: dynamics.quantity_of(model, quantity, x))(path)

    def one_draw(params: Params, path: PyTree) -> PyTree:
        return dynamics.over_sites(one_site, model, params, None, path)  # type: ignore[arg-type]

    with trace_context.fresh() if quantity else trace_context.current():
        return jax.vmap(one_draw)(params, paths)


def _by_chain(name: str, draws: Any, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    draws = np.asarray(draws, float)
    leading = draws.ndim - len(shape)
    if leading not in (1, 2) or draws.shape[leading:] != shape or not draws.size:
        raise DataError(
            f"The draws of {name} have shape {draws.shape}; they need (draws,) or (chains, draws), "
            f"followed by {shape}."
        )
    if not np.isfinite(draws).all():
        index = tuple(map(int, np.argwhere(~np.isfinite(draws))[0]))
        raise DataError(f"The draws of {name} hold {draws[index]} at index {index}.")
    if np.issubdtype(dtype, np.integer) and np.all(draws == np.round(draws)):
        draws = draws.astype(dtype)
    return draws if leading == 2 else draws[None]


def _require_supported(model: Model, params: Params) -> None:
    for entry in model.space.entries:
        if not (entry.given or entry.own) and not entry.prior.support.event_dim:  # type: ignore[union-attr]
            draws = params[entry.name]
            # Other samplers print rounded values, which may fall on a bound such as 0.
            outside = ~np.asarray(entry.prior.support(draws)) & (draws != 0)  # type: ignore[union-attr, misc]
            if outside.any():
                raise DataError(
                    f"A draw of {entry.name!r} is {draws[outside][0]:.6g}, which its prior rules "
                    "out. Are the draws on the model's scale (sd rather than precision or log)?"
                )
