"""`ssm.particle_filter`: the likelihood and the filtered states of a model, at fixed parameters.

This driver checks the call, chooses one of the pure filters of `filters.particle`, and warns if its
weights collapse.
"""

import functools
import math
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int32, PRNGKeyArray, PyTree

from ssm_jax.core import dynamics
from ssm_jax.core.data import Data
from ssm_jax.core.model import Model, fixed_values
from ssm_jax.core.parameters import Params
from ssm_jax.core.problem import Problem, prepare
from ssm_jax.core.retries import retrying
from ssm_jax.core.row import Row
from ssm_jax.core.sites.alignment import refusal
from ssm_jax.core.tracing import cache_keys
from ssm_jax.core.validation import first_index
from ssm_jax.errors import DataError, ModelError, require_count, suggest, warn
from ssm_jax.filters import filter_options, numerical_failures
from ssm_jax.filters.particle import (
    block_filter,
    gradient_choice,
    rao_blackwell,
    score_function,
    twisted,
)
from ssm_jax.filters.particle.feynman_kac import FeynmanKac, FilterInfo, FilterState, ParticleFilter
from ssm_jax.filters.particle.guided import Guided, LookAhead, Proposal
from ssm_jax.filters.particle.jitter import Jittered
from ssm_jax.filters.particle.quasi_monte_carlo import QuasiRandom
from ssm_jax.filters.particle.resampling import Resampler
from ssm_jax.filters.particle.sharded import Sharded
from ssm_jax.numerics import hardware, random, trees
from ssm_jax.numerics.compile import is_traced, jit
from ssm_jax.numerics.mesh import Devices, as_mesh, in_blocks, spread, to_host
from ssm_jax.progress import say_once

Store = Literal["likelihood", "mean", "particles"]
COLLAPSED_ESS, _FEW_PARTICLES, _ROUGH_ESS = 1.5, 100, 10
_MOST_NAMED = 12


class FilterResult(eqx.Module):
    """The output of `particle_filter`. With sites, all but the first two have a leading site axis.

    Attributes:
        log_likelihood: The log of an unbiased estimate of `p(y)`; -inf if at some row every
            particle was impossible. With `blocks=` or jitter the estimate is biased.
        log_likelihood_se: Its Monte Carlo standard error, from this run alone (Lee & Whiteley
            2018). It leaves out any bias. NaN where there is no valid estimate: if the weights
            collapsed at some row, or with `qmc=True`, several blocks, particles shared among
            devices, or a resampler whose indices are not sorted.
        log_likelihood_increments: `log p(y[t] | y[:t])`, `(rows,)`. Linked sites have equal
            shares of their block's.
        ess: The effective sample size after weighting each row, `(rows,)`.
        resampled: Whether the step into each row began by resampling, `(rows,)`.
        num_impossible: How many particles had weight 0 at each row, `(rows,)`.
        mean: The filtered mean `E[x[t] | y[1:t]]`: the state's pytree, with leaves `(rows, ...)`.
        particles: Leaves `(rows, particles, ...)`, if stored.
        log_weights: Normalised, `(rows, particles)`, if the particles are stored.
        ancestors: Each particle's parent one row earlier, if the particles are stored.
        state: The population after the last row.
    """

    log_likelihood: Float[Array, ""]
    log_likelihood_se: Float[Array, ""]
    log_likelihood_increments: Float[Array, "*sites rows"]
    ess: Float[Array, "*sites rows"]
    resampled: Bool[Array, "*sites rows"]
    num_impossible: Int32[Array, "*sites rows"]
    state: FilterState
    mean: PyTree = None
    particles: PyTree = None
    log_weights: Float[Array, "*sites rows particles"] | None = None
    ancestors: Int32[Array, "*sites rows particles"] | None = None

    @property
    def filtered_mean(self) -> PyTree:
        """`mean`, under the name that `kalman_filter` gives it."""
        return self.mean


class Choice(NamedTuple):
    """The filter that some options ask for, as `run_filter` takes it."""

    leaders: block_filter.Leaders | None
    guides: tuple
    qmc: bool
    settings: dict
    bandwidth: float | None
    store: Store
    mesh: Mesh | None


@retrying
def particle_filter(
    model: Model,
    data: Data,
    *,
    num_particles: int = 1000,
    ess_threshold: float = 0.5,
    resampler: str | Resampler = "systematic",
    proposal: Proposal | Literal["twisted", "rao_blackwell"] = None,
    look_ahead: LookAhead = None,
    qmc: bool = False,
    blocks: filter_options.Blocks = None,
    jitter: float | None = None,
    store: Store = "mean",
    standard_error: bool = True,
    params: Params | None = None,
    devices: Devices = None,
    key: random.KeyLike,
) -> FilterResult:
    """Run a particle filter: by default the bootstrap filter (Gordon, Salmond & Smith 1993).

    It works under `jit`, `vmap` and `grad`, over keys, parameters and tables. Traced values cannot
    be checked, so there a failure shows only in `log_likelihood`, `ess` and `num_impossible`. The
    gradient is a consistent estimate of the score if each part of the step is a smooth function of
    its noise or has a density, as a discrete distribution does. Otherwise there is a warning.
    It is that of Fisher's identity, unless a small pilot run shows the paths' slope to be steadier.

    Args:
        model: A model whose parameters are all fixed, in its fields or by `params`.
        data: The table.
        num_particles: The size of the population, for each site.
        ess_threshold: Resample when the effective sample size falls under this share of the
            particles. 1 resamples at every step, 0 never.
        resampler: `"systematic"`, `"stratified"`, `"multinomial"`, `"residual"` or a function.
        proposal: For a guided filter, which suits precise observations. `"auto"` fits a normal to
            each particle's noise given the row's observations. A function `(model, x, u)` returns
            a law like `step`'s, and can read the observations from `u`; where a blank makes that
            law NaN, the process's own step is taken. `"twisted"` moves and resamples by a normal
            approximation of the whole path given all the data (Guarniero, Johansen & Lee 2017).
            Its likelihood is by far the steadiest, but its filtered means rest on fewer particles.
            A model with a diffuse start takes no other, and takes it by default.
            `"rao_blackwell"` finds the entries of the state that are linear Gaussian given the
            others, and gives each particle a Kalman filter for them (Chen & Liu 2000).
        look_ahead: For an auxiliary filter, which resamples in favour of particles that will suit
            the coming row. `"auto"`, or a function `(model, x, u)` that guesses `log p(y | x)` from
            the state one row earlier. A poor guess adds variance but no bias.
        qmc: Sequential quasi-Monte Carlo (Gerber & Chopin 2015), which orders the particles and
            resamples them at every step, and moves them by scrambled Sobol points. For a state of
            a few numbers the variance is far lower. The step must be a function of normal noise,
            and `proposal` one of `None`, `"auto"` and `"twisted"`.
        blocks: For sites that interact or share an effect, the block particle filter (Rebeschini &
            van Handel 2015): how many consecutive sites make a block, or lists of their names.
            Each block is weighted and resampled alone, at every step, so the error for each site
            does not grow with their number. The likelihood is then biased, however many particles
            run. By default all are one block, which is unbiased but suits only a few sites.
        jitter: The sd of normal noise that is added after each resampling, as a share of the
            particles' own. Their mean and covariance are kept (Liu & West 2001). Without process
            noise the copies of a particle would never part, so by default a continuous state whose
            `step` returns only plain values is jittered, by Silverman's rule, and no other is.
            Jitter biases the likelihood, less with more particles; 0 turns it off.
        store: `"likelihood"` keeps the diagnostics alone, `"mean"` adds the filtered mean, and
            `"particles"` adds every particle, which takes memory for rows x particles.
        standard_error: Whether to estimate `log_likelihood_se`, which adds a little to each
            resampling. Under `jit` it costs nothing unless it is used.
        params: Values for the fields that hold an `ssm.param`.
        devices: `"all"`, a number, JAX devices or a mesh. They share the sites, or else the
            particles of the one series, which stay on them in the result.
        key: A JAX key or an integer seed.
    """
    problem = prepare(model, data)
    params = fixed_values(problem.model, params, "A filter")
    model, how = choose_filter(
        problem,
        num_particles=num_particles,
        ess_threshold=ess_threshold,
        resampler=resampler,
        proposal=proposal,
        look_ahead=look_ahead,
        qmc=qmc,
        blocks=blocks,
        jitter=jitter,
        store=store,
        standard_error=standard_error,
        devices=devices,
    )
    arrays = model, params, problem.rows, random.as_key(key)
    if how.mesh is not None and not is_traced(arrays):
        # They may be tied to other devices, or to the same ones in another arrangement.
        arrays = to_host(arrays)
    # Under a transformation, the caller's own program decides.
    width = math.inf if is_traced(arrays) else num_particles * problem.numbers_in_a_row
    with hardware.placed(width, devices, how.mesh, say_once):
        has_choice = is_traced(arrays[:3]) and how.guides[0] is None and how.leaders is None
        result, flags = (
            _with_chosen_gradient(arrays, how=how) if has_choice else run_filter(*arrays, *how)
        )
    if is_traced((result, problem.data)):
        return warning_if_differentiated(problem.model, params, result)
    if warn_of_failure(problem, params, result.log_likelihood_increments):
        return result
    if np.any(result.num_impossible) and (cause := numerical_failures.at(problem, params)):
        warn(cause, kind="numerical failure")
    warn_of_collapse(problem, how, np.asarray(flags))
    if problem.traits.diffuse and not _is_twisted(proposal) and store != "likelihood":
        _warn_of_rough_means(problem, np.asarray(result.ess))
    return result


def choose_filter(
    problem: Problem,
    *,
    num_particles: int,
    ess_threshold: float,
    resampler: str | Resampler,
    proposal: Proposal | Literal["twisted", "rao_blackwell"],
    look_ahead: LookAhead,
    qmc: bool,
    blocks: filter_options.Blocks,
    jitter: float | None,
    store: Store,
    standard_error: bool,
    devices: Devices,
) -> tuple[Model, Choice]:
    """Check the options of `particle_filter`. The model comes back keyed by their code too."""
    if store not in (choices := ("likelihood", "mean", "particles")):
        raise ValueError(f"store={store!r} is unknown. {suggest(store, choices)}")
    if _is_twisted(proposal) and look_ahead is not None:
        raise ValueError('proposal="twisted" brings its own look-ahead, so leave look_ahead out.')
    if rao_blackwell.is_named(proposal) and look_ahead is not None:
        raise ValueError('proposal="rao_blackwell" takes no look_ahead.')
    leaders, mesh = None, as_mesh(devices)
    if problem.traits.links:
        if any(option is not None for option in (proposal, look_ahead, devices)):
            raise refusal(problem.model, "proposal=, look_ahead= and devices=", "Use blocks=.")
        leaders = filter_options.leaders_of(problem.data, blocks)
        # A particle moves with those of other blocks, which must not be left with unequal weights.
        ess_threshold = 1.0 if np.ptp(leaders) else ess_threshold
    elif blocks is not None:
        raise ModelError(
            "blocks= is for sites that interact or share an effect, by u.all_sites or u.shared. "
            "This model has none, so leave it out."
        )
    if problem.traits.diffuse and not _is_twisted(proposal):
        filter_options.require_no_other_guide(problem.traits, proposal, look_ahead)
        proposal = "twisted"
    if qmc:
        filter_options.require_noise_form(problem, proposal)
        ess_threshold = 1.0
    bandwidth = filter_options.bandwidth_of(problem, jitter, proposal, qmc)
    model = filter_options.keyed_with(problem.model, proposal, look_ahead)
    if callable(resampler):
        model = cache_keys.extended(
            model,
            resampler,
            lambda *_: resampler(random.as_key(0), jnp.ones(num_particles), num_particles),
        )
    require_count("num_particles", num_particles)
    # The errors of blocks are correlated, and devices mix the families that the estimate follows.
    is_split = np.ptp(leaders) if leaders is not None else _is_sharded(model, mesh)
    settings = {
        "num_particles": num_particles,
        "ess_threshold": ess_threshold,
        "resampler": resampler,
        "standard_error": bool(standard_error and not is_split and not qmc),
    }
    return model, Choice(
        leaders, (proposal, look_ahead), bool(qmc), settings, bandwidth, store, mesh
    )


def warn_of_collapse(problem: Problem, how: Choice, collapsed: np.ndarray) -> None:
    """Say where one particle held nearly all the weight, if that happened."""
    proposal, num_particles = how.guides[0], how.settings["num_particles"]
    if collapsed.any() and num_particles >= _FEW_PARTICLES:
        can_guide = proposal is None and problem.traits.smooth
        remedy = ' or proposal="auto".' if can_guide else "."
        warn(
            f"One of the {num_particles} particles holds nearly all the weight "
            f"{place_of(problem, collapsed)}, so the log-likelihood is probably far too low. Check "
            "that value and the parameters, or use more particles"
            + (remedy if how.leaders is None else " or smaller blocks=, at the price of a bias.")
            + " The path may be far from normal: compare with the bootstrap filter."
            * (_is_twisted(proposal) and not problem.traits.diffuse),
            kind="particle collapse",
        )


def warning_if_differentiated(model: Model, params: Params, result: FilterResult) -> FilterResult:
    """A filter's result, whose gradient comes with a warning if it cannot be right."""
    if score_function.is_consistent(model):
        return result

    def rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        warn(
            f"{type(model.process).__name__} makes discrete draws and has no transition density, "
            "so the gradient of the filter misses how parameters move them. Return distributions "
            'from step, or use ssm.mle(..., method="if2"), which needs no gradient.',
            kind="biased gradient",
        )
        return primals[0], tangents[0]

    # The parameters go in too, since the rule is skipped for a value that has no slope at all.
    inputs = [leaf for leaf in jax.tree.leaves((model, params)) if eqx.is_inexact_array(leaf)]
    watched = jax.custom_jvp(lambda value, _: value)
    watched.defjvp(rule)
    return eqx.tree_at(lambda r: r.log_likelihood, result, watched(result.log_likelihood, inputs))


def _warn_of_rough_means(problem: Problem, ess: np.ndarray) -> None:
    # Until a diffuse state is determined, it has no filtered mean to be rough.
    rough = (ess < _ROUGH_ESS) & (np.arange(ess.shape[-1]) >= len(problem.traits.diffuse))
    if rough.any():
        warn(
            f"Under a diffuse start the particles suit the whole series, so at {rough.sum()} "
            f"row(s), first at {problem.data.where(first_index(rough))}, the filtered mean rests "
            f"on fewer than {_ROUGH_ESS}. The likelihood does not suffer: pass "
            'store="likelihood" for it alone. For the states, use ssm.smooth or ssm.kalman_filter.',
            kind="rough filtered means",
        )


def _is_twisted(proposal: object) -> bool:
    return isinstance(proposal, str) and proposal == "twisted"


def _is_sharded(model: Model, mesh: Mesh | None) -> bool:
    """Whether the devices share the particles of one series, and not the sites."""
    return mesh is not None and (model.num_sites or 1) == 1


def rows_of(model: Model, data: Data, params: Params | None = None) -> tuple[Model, Row]:
    """Check one site's table, and give the fixed model and the rows that pure functions take."""
    problem = prepare(model, data)
    if problem.data.sites:
        raise DataError("These rows are for one site. Make a table for each, without site=.")
    return problem.model.with_params(fixed_values(problem.model, params, "A filter")), problem.rows


def warn_of_failure(
    problem: Problem, params: Params, increments: Float[Array, "*sites rows"]
) -> bool:
    """Say where every particle was impossible, and return whether that happened."""
    if failed := not np.isfinite(np.asarray(increments)).all():
        warn(
            numerical_failures.at(problem, params)
            or f"Every particle is impossible {failure_place(problem, increments)}, so the "
            "log-likelihood is -inf. Check that value and the parameters, or use more particles.",
            kind="impossible data",
        )
    return failed


def failure_place(problem: Problem, increments: Float[Array, "*sites rows"]) -> str:
    """The time, streams and values of the first row whose increment is -inf."""
    return place_of(problem, ~np.isfinite(np.asarray(increments)))


def place_of(problem: Problem, flagged: np.ndarray) -> str:
    """The time, streams and values of the first row that is flagged."""
    model, data, index = problem.model, problem.data, first_index(flagged)
    cells = [
        f"{column!r} is {value:.10g}"
        for stream in model.streams
        for column in model.columns_of(stream)
        if not np.isnan(value := np.asarray(data[column])[index])
    ]
    if len(cells) > _MOST_NAMED:
        cells[_MOST_NAMED:] = [f"{len(cells) - _MOST_NAMED} more have values"]
    return f"at {data.where(index)}, where {' and '.join(cells) or 'no state is finite'}"


@eqx.filter_custom_jvp
def _with_chosen_gradient(arrays: tuple, *, how: tuple) -> tuple[FilterResult, Array]:
    """`run_filter`, with a pilot run only if it is differentiated."""
    return run_filter(*arrays, *how)


@_with_chosen_gradient.def_jvp
def _chosen_gradient(primals: tuple, tangents: tuple, *, how: tuple) -> tuple:
    return eqx.filter_jvp(
        lambda arrays: run_filter(*arrays, *how, has_pilot=True), primals, tangents
    )


@jit
def run_filter(
    model: Model,
    params: Params,
    rows: Row,
    key: PRNGKeyArray,
    leaders: block_filter.Leaders | None,
    guides: tuple,
    qmc: bool,
    settings: dict,
    bandwidth: float | None,
    store: Store,
    mesh: Mesh | None,
    has_pilot: bool = False,
    start: FilterState | None = None,
) -> tuple[FilterResult, Bool[Array, "*sites rows"]]:
    """The result, and the rows at which the weights collapsed. It may go on from a `start`."""

    def record(
        moves: FeynmanKac | None, key: PRNGKeyArray, state: FilterState, info: FilterInfo
    ) -> dict[str, PyTree]:
        kept = {
            "log_likelihood_increments": info.log_likelihood_increment,
            "ess": info.ess,
            "resampled": info.resampled,
            "num_impossible": info.num_impossible,
        }
        if _is_twisted(guides[0]):
            # Ancestors are sorted, so here four fifths of the particles have one parent.
            tenth = len(info.ancestors) // 10
            kept["one_parent"] = info.ancestors[tenth] == info.ancestors[-1 - tenth]
        particles = state.particles
        if isinstance(moves, rao_blackwell.RaoBlackwell):
            state = state._replace(particles=moves.means(particles))
            # The loop counts its keys up from 0.
            particles = moves.states(particles, random.keys_at(key, 2**31 - 1 - state.rows_seen))
        if store != "likelihood":
            kept["mean"] = state.mean_of(state.particles)
        if store == "particles":
            kept["particles"], kept["ancestors"] = particles, info.ancestors
            kept["log_weights"] = state.normalised_log_weights
        return kept

    is_sharded = _is_sharded(model, mesh)

    def one_site(
        model: Model, rows: Row, key: PRNGKeyArray, start: FilterState | None
    ) -> tuple[FilterState, dict]:
        moves: FeynmanKac
        if leaders is not None:
            keep = functools.partial(record, None, key)
            return block_filter.run(model, rows, key, leaders, settings, keep, start)
        if _is_twisted(guides[0]):
            key_proposal, key = random.keys_at(key, jnp.arange(2))
            moves, rows = twisted.from_scratch(model, rows, key_proposal)  # type: ignore[assignment]
        elif rao_blackwell.is_named(guides[0]):
            moves = rao_blackwell.RaoBlackwell(model)
        elif has_pilot:
            fixed = trees.stop_gradient((model, rows))
            by_density = gradient_choice.prefers_density(*fixed, random.keys_at(key, 2**30))
            moves = Guided(model, None, guides[1], by_density)
        else:
            moves = Guided(model, *guides)
        keep = functools.partial(record, moves, key)
        if qmc:
            moves = QuasiRandom(moves)
        if mesh is not None and is_sharded:
            moves = Sharded(moves, mesh)
        if bandwidth != 0:
            moves = Jittered(moves, bandwidth)
        state, kept = ParticleFilter(moves, **settings).run(key, rows, keep, start)
        return state, kept | {"variance": state.log_likelihood_se**2}

    def some_sites(rows: Row, keys: PRNGKeyArray, own: Params) -> tuple[FilterState, dict]:
        return dynamics.over_sites(one_site, model, params | own, rows, keys, start)

    own = {name: params[name] for name, axis in model.space.site_axes.items() if axis == 0}
    state, kept = in_blocks(some_sites, None if is_sharded else mesh)(
        rows, dynamics.site_keys(model, key), own
    )
    large = {name: kept.pop(name, None) for name in ("particles", "ancestors", "log_weights")}
    collapsed = kept["ess"] < COLLAPSED_ESS
    if _is_twisted(guides[0]):
        # The likelihood rests on weights that include the look-ahead. `ess` leaves that out, and
        # can be low even where the likelihood is exact. After the last row the two are the same.
        collapsed = jnp.concatenate([kept.pop("one_parent")[..., 1:], collapsed[..., -1:]], -1)
    kept["log_likelihood"] = jnp.sum(state.log_likelihood)
    kept["log_likelihood_se"] = jnp.sqrt(jnp.sum(kept.pop("variance")))
    # Every process can read the summaries.
    kept, collapsed = spread((kept, collapsed), mesh, axis=None)
    return FilterResult(state=state, **kept, **large), collapsed
