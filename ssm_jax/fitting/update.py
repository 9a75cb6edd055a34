"""`Fit.update`: updates a posterior with new rows of data, without fitting from the start.

The draws are reweighted by the likelihood of the new rows. If too few distinct draws are left, they
are rejuvenated by importance sampling, SMC^2 or HMC.
"""

import contextlib
import dataclasses
import functools
import math
import os
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree

from ssm_jax.core import frames
from ssm_jax.core.calendars.calendar import describe
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import Problem, padded_rows, prepare, require_proper_start
from ssm_jax.core.row import Row
from ssm_jax.core.sites.unlinking import unlinked
from ssm_jax.core.tracing.finite_states import is_finite
from ssm_jax.core.validation import first_index
from ssm_jax.errors import Call, DataError, Message, warn
from ssm_jax.filters.particle.genealogy import Trajectory
from ssm_jax.fitting import linked_sites
from ssm_jax.fitting.choice import by_chains, by_default
from ssm_jax.fitting.independent import batched_chains
from ssm_jax.fitting.independent.batched_importance import EachSeries
from ssm_jax.fitting.independent.shared_importance import SharedImportance
from ssm_jax.fitting.methods import smc2
from ssm_jax.fitting.methods import smc_population as populations
from ssm_jax.fitting.methods.convergence import doubts_of, has_enough_paths
from ssm_jax.fitting.methods.fit_context import FitContext
from ssm_jax.fitting.methods.hmc import HMC, HMCState
from ssm_jax.fitting.methods.importance import Importance, ZeroWeights
from ssm_jax.fitting.methods.smc2 import FIRST_PARTICLES, SMC2, Block, Nested
from ssm_jax.fitting.methods.smc_driver import temper
from ssm_jax.fitting.methods.smc_population import Population
from ssm_jax.fitting.methods.starting_points import Starts
from ssm_jax.numerics import random, trees
from ssm_jax.numerics.compile import jit_unoptimised
from ssm_jax.numerics.jaxprs.digests import digest
from ssm_jax.numerics.mesh import Devices, as_mesh, is_first_process
from ssm_jax.progress import Progress
from ssm_jax.samplers.gradient.centred import Centred
from ssm_jax.samplers.gradient.target import path_like
from ssm_jax.samplers.gradient.whitened import Whitened
from ssm_jax.storage.checkpoint import identity, keeper
from ssm_jax.storage.draws import Sample, pooled
from ssm_jax.storage.record import Record

Fitted = TypeVar("Fitted", bound=Record)
_HEALTHY_ESS, _ROUGH_EVIDENCE = 0.3, 0.1
# Beyond these, particle MCMC mixes too slowly. The second is a variance of the log-likelihood.
_FEW_PARAMETERS, _NOISY = 10, 5.0
# Tables are padded to a power of two of at least this, so that a growing one seldom recompiles.
_LEAST_ROWS, _LEAST_NEW_ROWS = 32, 4
# The ways of updating that fit the whole table.
_WHOLE = Importance.name, "afresh"


def update(
    fit: Fitted,
    data: Data | pd.DataFrame,
    devices: Devices,
    checkpoint: str | os.PathLike | None,
    progress: bool,
    key: random.KeyLike,
) -> Fitted:
    """See `Fit.update`."""
    keeper.require_path(checkpoint)
    old, mesh, keys = fit.problem(), as_mesh(devices), jax.random.split(random.as_key(key))
    data = old.data.with_frame(data) if isinstance(frames.as_pandas(data), pd.DataFrame) else data
    new = prepare(old.model, _in_site_order(old.data, data))
    _require_old_rows(old, new)
    if new.data.lengths == old.data.lengths:
        return fit
    known = np.reshape(old.data.lengths, old.rows.t.shape[:-1])
    positions, inner = np.asarray(_unconstrain(new.model, fit.params, fit.shape)), unlinked(new)
    # The new rows of so many sites would leave the weight on one draw.
    is_afresh = new.traits.links or fit.settings.get("parameterisation") == "sitewise"
    with Progress(progress and is_first_process()) as bar, contextlib.ExitStack() as stack:
        kept = None
        if checkpoint is not None:
            drawn = digest(jax.tree.leaves((fit.params, fit.final_state)))
            call = {"method": "update", "the digest of the earlier fit": drawn}
            about = inner, fit.method, identity.of_call(inner, call, keys[0], mesh), mesh
            kept = stack.enter_context(keeper.opened(checkpoint, keeper.INTERVAL, *about))
        context = FitContext(bar, mesh, kept).for_partial_runs()
        # One weight for all the series of a draw would leave hardly any draws.
        is_independent = fit.method == Importance.name and batched_chains.are_independent(new.model)
        is_independent |= fit.method == SharedImportance.name
        sample = None
        if is_afresh:
            sample = _afresh(new, inner, keys[1], context)
        elif not is_independent:
            sample = _reweighted(fit, new, positions, known, keys[0], mesh)
        if not is_afresh and (
            sample is None or (fit.paths is not None and not _is_reliable(new.model, sample))
        ):
            sample = _by_importance_sampling(fit, new, keys[1], context) or _rejuvenated(
                fit, new, positions, known, sample, keys[1], context.for_partial_runs()
            )

    assert sample is not None
    if sample.settings["update"] not in _WHOLE:
        sample = dataclasses.replace(sample, **_evidence(fit, sample))
    if doubts := doubts_of(new.model, sample):
        advice = Message("The update is in doubt; fit the whole table with ", Call("fit"), ".")
        doubts = (Message(advice, *(Message(" ", doubt) for doubt in doubts)),)
        warn(doubts[0], kind="doubtful update")
    # Draws that were only reweighted keep their faults, and moving them finds no lost mode.
    how = sample.settings["update"]
    inherited = [
        d for d in fit.doubts if how == "reweighted" or (how not in _WHOLE and "several modes" in d)
    ]
    if (until := fit.defaults_until) is None:
        ends = np.max(old.data.t, axis=-1).tolist()
        until = tuple(ends) if old.data.sites else ends
    updated = fit.of_sample(
        new,
        (is_afresh and sample.method) or fit.method,
        sample,
        doubts or inherited,
        fit.paths is not None,
    )
    return updated.but(defaults_until=until, notes=dict(fit.notes), wide_defaults=fit.wide_defaults)


def _evidence(fit: Record, sample: Sample) -> dict[str, Any]:
    """`log p(old rows) + log p(new rows | old rows)`, if both are known."""
    if None in (fit.log_evidence, sample.log_evidence):
        return {"log_evidence": None, "log_evidence_se": None}
    return {
        "log_evidence": fit.log_evidence + sample.log_evidence,  # type: ignore[operator]
        "log_evidence_se": math.hypot(fit.log_evidence_se, sample.log_evidence_se),  # type: ignore[arg-type]
    }


def _is_reliable(model: Model, sample: Sample) -> bool:
    healthy = sample.settings["weight_ess"] >= _HEALTHY_ESS
    return healthy and has_enough_paths(model, sample.params, sample.states)


def _needs_tempering(fit: Record, reweighted: Sample) -> bool:
    """Whether an evidence is wanted that the weights give poorly. Chains would not improve it."""
    return fit.log_evidence is not None and (reweighted.log_evidence_se or 0) > _ROUGH_EVIDENCE


def _reweighted(
    fit: Record, new: Problem, positions: Any, known: Any, key: PRNGKeyArray, mesh: Mesh | None
) -> Sample | None:
    """Continue each path by a filter over the new rows alone, and resample by its likelihood."""
    first, total, keys = int(known.min()) - 1, len(new.data), jax.random.split(key)
    window = np.arange(first, first + _bucket(total - first, _LEAST_NEW_ROWS))
    horizon = np.asarray(total - first)
    block = Block(_rows_at(new.rows, window), np.asarray(known - first), horizon, FIRST_PARTICLES)
    filters = block.filters(SMC2(), new.model)
    time, old = new.rows.t.ndim + 1, fit.states
    if old is None:
        old = jax.tree.map(lambda x: np.expand_dims(x, time), fit.final_state)
    members = smc2.run_filters(
        filters, positions, _paths_at(old, new, window), FIRST_PARTICLES, keys[0], mesh
    )
    earlier = _paths_at(old, new, np.arange(first))
    paths = trees.concatenate([earlier, members.trajectory.path], time)
    # A draw that was printed on a bound of its prior is as good as any other.
    members = members._replace(
        log_prior=np.zeros(fit.shape),  # type: ignore[arg-type]
        params=fit.params,
        trajectory=members.trajectory._replace(path=paths),
    )
    if not np.isfinite(members.log_gain).any():
        if fit.paths is not None:
            return None
        rows = np.arange(total)
        increments = np.take(members.trajectory.increments, rows - first, axis=-1, mode="clip")
        raise smc2.impossible(new, np.where(rows < known[..., None], 0.0, increments))
    population = Population.of(members, keys[1])
    population.reweight(1.0)
    settings = {"update": "reweighted", "weight_ess": populations.ess_share(population.log_weights)}
    params, states = population.draws_of(new, population.resampled(population.draws))
    return Sample(params, states, {}, settings, (), *population.evidence())


def _afresh(new: Problem, unlinked: Problem, key: PRNGKeyArray, context: FitContext) -> Sample:
    """The whole table by the default method, under the priors of the first fit."""
    method = linked_sites.suited(new, unlinked, *by_default(unlinked))[0]
    sample = context.interruptibly(lambda: method.run(unlinked, None, None, key, context))
    settings, name = {"update": "afresh", **sample.settings}, sample.method or method.name
    return dataclasses.replace(linked_sites.by_site(new, sample), settings=settings, method=name)


def _by_importance_sampling(
    fit: Record, new: Problem, key: PRNGKeyArray, context: FitContext
) -> Sample | None:
    """The whole table by importance sampling, if that served before and serves again."""
    (chains, draws), keeps_paths = fit.shape, fit.paths is not None
    if fit.method == SharedImportance.name:
        sample = SharedImportance(keeps_paths).run(new, draws, chains, key, context)
        return dataclasses.replace(sample, settings={"update": Importance.name, **sample.settings})
    is_independent = batched_chains.are_independent(new.model)
    if fit.method != Importance.name:
        return None
    method = EachSeries(None, False, keeps_paths) if is_independent else Importance()
    try:
        sample = context.interruptibly(lambda: method.run(new, draws, chains, key, context))
    except ZeroWeights:
        return None
    if sample.doubts and not (is_independent or sample.settings.get("interrupted")):
        return None
    return dataclasses.replace(sample, settings={"update": Importance.name, **sample.settings})


def _rejuvenated(
    fit: Record,
    new: Problem,
    positions: Any,
    known: Any,
    reweighted: Sample | None,
    key: PRNGKeyArray,
    context: FitContext,
) -> Sample:
    """Move every draw: by SMC^2, or by gradients where the moves of SMC^2 would stick."""
    if is_finite(new.model) and new.model.space.size and fit.method in (HMC.name, Importance.name):
        # Particles would only blur a likelihood that is exact.
        sample = context.interruptibly(lambda: by_chains(new)[0].run(new, None, None, key, context))
        return dataclasses.replace(sample, settings={"update": "hmc", **sample.settings})
    index, keys = np.arange(_bucket(len(new.data), _LEAST_ROWS)), jax.random.split(key)
    paths, horizon = _paths_at(fit.states, new, index), np.asarray(len(new.data))
    method, rows = SMC2(), _rows_at(new.rows, index)

    def is_noisy() -> bool:
        filters = Block(rows, known, horizon, FIRST_PARTICLES).filters(method, new.model)
        some = populations.one_batch((positions, paths))
        return smc2.variance(filters, some, keys[0], True, context.mesh) > _NOISY

    if (
        reweighted is not None
        and not HMC().obstacle(new)
        and (
            new.model.space.size > _FEW_PARAMETERS
            or new.traits.diffuse
            or (not _needs_tempering(fit, reweighted) and is_noisy())
        )
    ):
        return _by_gradients(new, reweighted, positions.std(axis=(0, 1)), index, keys[1], context)
    require_proper_start(new, "An update by rows that no earlier draw can explain")
    first = functools.partial(
        Nested.at, method, new, rows, known, (positions, paths), keys[1], context.mesh
    )
    sample = context.interruptibly(lambda: temper(method, new, first, True, context))
    return dataclasses.replace(sample, settings={"update": "smc2", **sample.settings})


class _Resumed(HMC):
    """HMC from given starts."""

    starts: Any = None

    def start(self, problem: Problem, chains: int, key: PRNGKeyArray) -> HMCState:
        if problem.traits.smooth and not problem.traits.noise_sizes[1]:
            # A path does not give the initial state's noise, which needs the search.
            return super().start(problem, chains, key)
        make = Centred.of if self._usable(problem)[0] == "centred" else Whitened
        return self.start_at(make(problem.model, problem.rows), self.starts, key)


def _by_gradients(
    new: Problem, sample: Sample, spread: Any, index: np.ndarray, key: Array, context: FitContext
) -> Sample:
    """Chains that start from reweighted draws, on a table padded with inactive rows."""
    model, rows = new.model, padded_rows(new.rows, new.model, len(index))
    shape, chains = (
        jax.tree.leaves(sample.states)[0].shape[:2],
        HMC().num_chains(None, context.mesh),
    )
    positions, paths = trees.take(
        pooled((_unconstrain(model, sample.params, shape), _paths_at(sample.states, new, index))),
        np.arange(chains) * math.prod(shape) // chains,
    )
    increments: Any = np.zeros((chains, *rows.t.shape))
    starts = Starts(positions, Trajectory(paths, increments), spread)
    method, padded = _Resumed(starts=starts), new._replace(rows=rows)
    moved = context.interruptibly(lambda: method.run(padded, None, chains, key, context))
    return dataclasses.replace(
        moved,
        states=_paths_at(moved.states, new, np.arange(len(new.data))),
        settings={"update": "hmc", **moved.settings},
        log_evidence=sample.log_evidence,
        log_evidence_se=sample.log_evidence_se,
    )


def _bucket(rows: int, least: int) -> int:
    return max(2 ** math.ceil(math.log2(rows)), least)


def _rows_at(rows: Row, index: np.ndarray) -> Row:
    """The rows at `index`, where the last stands in for any past the end."""
    return jax.tree.map(lambda x: np.take(x, index, axis=-1, mode="clip"), rows)


def _paths_at(paths: PyTree, new: Problem, index: np.ndarray) -> PyTree:
    """The same for draws of paths."""
    time = new.rows.t.ndim + 1
    return jax.tree.map(
        lambda x, like: np.take(x, index, axis=time, mode="clip").astype(like.dtype),
        paths,
        path_like(new.model, new.rows),
    )


@jit_unoptimised
def _unconstrain(model: Model, params: Params, shape: tuple[int, int]) -> Array:
    one_chain = jax.vmap(model.space.unconstrain, axis_size=shape[1])
    return jax.vmap(one_chain, axis_size=shape[0])(params)


def _in_site_order(old: Data, data: Data) -> Data:
    if not isinstance(data, Data) or data.sites == old.sites:
        return data
    if set(data.sites or ()) != set(old.sites or ()):
        odd = sorted(set(data.sites or ()) ^ set(old.sites or ()))[0]
        lacking = "table" if odd in (old.sites or ()) else "fit"
        raise DataError(
            Message(
                f"An update needs the sites that were fitted, but the {lacking} has no site "
                f"{odd!r}. To change the sites, use ",
                Call("fit"),
                ".",
            ),
            site=odd,
        )
    frame = data.to_frame()
    order = pd.Categorical(frame[data.site], old.sites).codes
    return data.with_frame(frame.iloc[np.argsort(order, kind="stable")])


def _require_old_rows(old: Problem, new: Problem) -> None:
    """Refuse a table that does not begin with the fitted rows, as far as the model reads them."""
    before, after, index = old.data, new.data, np.arange(len(old.data))
    origins = [each.calendar.origin for each in (before, after)]
    # A fit of format 1 may have dropped its time zone.
    if len({origin and origin.tz_localize(None) for origin in origins}) > 1:
        moved = np.ones_like(before.real_rows) & (index == 0)
    else:
        moved = np.abs(_rows_at(new.rows, index).t - before.t) > 1e-9
        moved |= index >= np.reshape(after.lengths, (*before.t.shape[:-1], 1))
    if (moved := moved & before.real_rows).any():
        raise DataError(
            f"The table must begin with the rows that were fitted, but it differs at "
            f"{before.where(first_index(moved))}; it runs from {describe(after.times[0])} to "
            f"{describe(after.times[-1])}. Pass the old rows together with the new ones.",
            **before.facts_at(first_index(moved)),
        )
    for name, now in _rows_at(new.rows, index).columns.items():
        was = old.rows.columns[name]
        changed = ~np.isclose(now, was, rtol=1e-9, atol=0, equal_nan=True) & before.real_rows
        if changed.any():
            cell = first_index(changed)
            values = ["blank" if np.isnan(x[cell]) else f"{x[cell]:.10g}" for x in (was, now)]
            raise DataError(
                Message(
                    f"Column {name!r} was {values[0]} at {before.where(cell)} when it was fitted, "
                    f"and is now {values[1]}. An update only adds rows: restore that value, or "
                    "use ",
                    Call("fit"),
                    ".",
                ),
                column=name,
                value=float(now[cell]),
                **before.facts_at(cell),
            )
