"""The default engine as one pure function: tempered SMC, then importance sampling.

Tempered SMC (Del Moral, Doucet & Jasra 2006) takes particles of the parameters from the prior to
the posterior under an approximate likelihood. A Student-t mixture that is fitted to them proposes
fresh draws. Each gets a path and an unbiased likelihood estimate, so its importance weight makes
the posterior exact (Vihola, Helske & Franks 2020). The result holds diagnostics of the weights.

With many parameters the draws come from `short_chains` instead, and are weighted in the same way.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ssm_jax.core.model import Model
from ssm_jax.core.parameters import Params
from ssm_jax.core.row import Row
from ssm_jax.filters.particle.resampling import systematic
from ssm_jax.numerics import hardware, random, trees
from ssm_jax.samplers import tempering
from ssm_jax.samplers.importance import mirrors, moves, short_chains, verdict
from ssm_jax.samplers.importance import mixture as mixtures
from ssm_jax.samplers.importance.budget import Budget, GradientBudget
from ssm_jax.samplers.importance.importance_target import ImportanceTarget, Particles
from ssm_jax.samplers.importance.likelihoods import likelihood_of
from ssm_jax.samplers.importance.mixture import Mixture
from ssm_jax.samplers.importance.verdict import Verdict
from ssm_jax.samplers.tempering import Moved, Tempered

T = TypeVar("T")
# Moves at one power end once they are accepted this seldom.
_LEAST_ACCEPTANCE = 0.1
# One initial particle in `_SHRUNK_STRIDE` is shrunk toward the prior's centre. If `_LEAST_BETTER`
# of them beat every true prior draw by `_ABSURD` in log-likelihood, they replace those draws, and
# tempering starts at the power at which the largest gap is `_BARRIER`.
_SHRUNK_STRIDE, _LEAST_BETTER, _ABSURD, _BARRIER = 8, 8, 100.0, 50.0
# The defensive components (Hesterberg 1995): one draw in so many comes from the prior, and a share
# of the rest from the mixture that was fitted at a power of at most a half.
_PRIOR_STRIDE, _BROAD_SHARE, _BROAD_POWER = 16, 0.2, 0.5
# The particles at which the path's modes are sought, and the draws that measure its variance.
_AUDITED, _MEASURED = 256, 1024
# A particle this far under the mean log-density is near no mode that matters.
_NEGLIGIBLE = 10.0
# Unless a model is log-concave, single paths whose log-weights have a larger variance may have
# tails so long that a run misses them, and looks reliable. Filters have wider proposals, but theirs
# are as long where the path's modes overlap, and many draws count for none of them.
_MOST_PATH_VARIANCE, _MOST_FILTER_VARIANCE = 1.0, 2.0
# The share of the draws that weights are worth if they are as good as equal.
_EVEN = 0.999
# Weights that are worth barely enough often fail on R-hat, so a proposal should do twice as well.
_MARGIN = 2.0


class Weighted(NamedTuple):
    """Weighted draws from the posterior. The mean weight estimates the evidence.

    `shared_error` is the sd of a term that all the log-weights share.
    """

    positions: Float[Array, "draws size"]
    params: Params
    paths: PyTree
    log_likelihood: Float[Array, " draws"]
    log_weights: Float[Array, " draws"]
    verdict: Verdict
    shared_error: Any = 0.0

    @property
    def log_evidence(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """With its standard error."""
        value, error = verdict.log_mean(self.log_weights)
        return value, jnp.hypot(error, self.shared_error)


class _Stage(NamedTuple):
    """`broad` and `earlier` are the last mixture and particles at a power of at most a half.

    `accepted` adds up the acceptance rates at this power, and `number` counts the stages.
    """

    tempered: Tempered
    mixture: Mixture
    broad: Mixture
    earlier: Particles
    accepted: Float[Array, ""]
    number: Int[Array, ""]
    is_finished: Any


class _Round(NamedTuple):
    """Fresh draws, with their log prior over their log proposal, and the probes' approximations."""

    points: Float[Array, "draws size"]
    params: Params
    paths: PyTree
    final: Float[Array, "draws state"]
    log_likelihood: Float[Array, " draws"]
    approximation: Float[Array, " draws"]
    log_ratio: Float[Array, " draws"]
    probed: Float[Array, " probes"]

    def log_weights(self, log_likelihood: Array) -> Float[Array, " draws"]:
        return jnp.nan_to_num(log_likelihood + self.log_ratio, nan=-jnp.inf, neginf=-jnp.inf)


def run(
    model: Model,
    rows: Row,
    budget: Budget,
    key: PRNGKeyArray,
    *,
    keeps_paths: bool,
    length: Any = None,
    mesh: Mesh | None = None,
    refits: int = 0,
) -> Weighted:
    """Unless it `keeps_paths`, each is cut to its last row. Rows after `length` only pad.

    A poor proposal for the parameters gets up to `refits` more rounds than the budget's own.
    """
    if isinstance(budget, GradientBudget):
        return _by_short_chains(model, rows, budget, key, keeps_paths, mesh)
    keys, likelihood = random.split(key, 5), likelihood_of(model, rows, budget, length)
    defensive = budget.draws // _PRIOR_STRIDE
    target, drawn = ImportanceTarget.with_prior_draws(
        likelihood, budget.particles + defensive, mesh, keys[0]
    )
    last = _temper(target, drawn[defensive:], budget, keys[1])
    # A small mode of the path has more particles at a lower power.
    both = trees.concatenate([last.tempered.particles, last.earlier])
    probes = trees.take(both, slice(0, None if likelihood.may_have_modes else 0, 2))
    # Rows that only pad repeat the last state.
    places = jnp.minimum(
        jnp.arange(rows.t.shape[-1]), rows.t.shape[-1] - 1 if length is None else length - 1
    )

    @jax.jit
    def draw_round(mixture: Mixture, key: PRNGKeyArray) -> _Round:
        proposal, kept = (
            mixture.joined(last.broad, _BROAD_SHARE),
            places[0 if keeps_paths else -1 :],
        )
        return _weighted_draws(target, proposal, drawn[:defensive], probes.points, kept, key)

    found = _in_rounds(draw_round, last.mixture, budget, refits, keys[2])
    log_weights, rough = map(found.log_weights, (found.log_likelihood, found.approximation))
    typical = systematic(keys[3], verdict.normalised(rough), _MEASURED)
    variance = verdict.upper_variance(log_weights[typical] - rough[typical])
    misses_a_mode = _misses_a_mode(target, probes, found.probed, keys[4])
    values, is_tempered = jnp.hstack([found.points, found.final]), last.tempered.power == 1
    diagnostics = _judged(target, budget, values, log_weights, variance, is_tempered, misses_a_mode)
    positions = jax.vmap(target.position)(found.points)
    return Weighted(
        positions, found.params, found.paths, found.log_likelihood, log_weights, diagnostics
    )


def _by_short_chains(
    model: Model, rows: Row, budget: Budget, key: PRNGKeyArray, keeps_paths: bool, mesh: Mesh | None
) -> Weighted:
    keys, likelihood = random.split(key, 5), likelihood_of(model, rows, budget)
    target, drawn = ImportanceTarget.with_prior_draws(likelihood, budget.particles, mesh, keys[0])
    target, drawn = target.with_mirrors(mirrors.find(model, rows, keys[4]), drawn)
    chains = short_chains.sample(target, drawn, budget, keys[1])
    params, paths, final, total, *_ = _with_paths(
        trees.replace(target, is_batch_last=budget.filter_size == 1),
        chains.points,
        np.arange(rows.t.shape[-1])[0 if keeps_paths else -1 :],
        keys[2],
    )
    gains = jnp.nan_to_num(total - chains.log_likelihood, nan=-jnp.inf, neginf=-jnp.inf)
    misses_a_mode = jnp.bool(False)
    if likelihood.may_have_modes:
        audited = jax.tree.map(lambda x: x[:: max(len(x) // _AUDITED, 1)][:_AUDITED], params)
        own = random.consecutive(keys[3], min(len(total), _AUDITED))
        search = jax.vmap(likelihood.misses_a_mode, (0, 0, None))
        misses_a_mode = search(audited, own, jnp.bool(False)).any()
    values, variance = jnp.hstack([chains.points, final]), verdict.upper_variance(gains)
    found = _judged(target, budget, values, gains, variance, chains.is_tempered, misses_a_mode)
    # Weights that differ only by rounding have ties, to which no tail can be fitted.
    pareto_k = jnp.where(found.ess > _EVEN * len(gains), -1.0, found.pareto_k)
    found = found._replace(ess=found.ess * chains.ess / len(gains), pareto_k=pareto_k)
    positions, log_weights = jax.vmap(target.position)(chains.points), gains + chains.log_evidence
    return Weighted(positions, params, paths, total, log_weights, found, chains.log_evidence_se)


def _judged(
    target: ImportanceTarget,
    budget: Budget,
    values: Float[Array, "draws monitored"],
    log_weights: Float[Array, " draws"],
    path_variance: Float[Array, ""],
    is_tempered: Array,
    misses_a_mode: Array,
) -> Verdict:
    is_single = budget.filter_size == budget.starts == 1
    most = _MOST_PATH_VARIANCE if is_single else _MOST_FILTER_VARIANCE
    return Verdict(
        ess=verdict.effective_size(log_weights),
        enough=jnp.asarray(budget.enough, float),
        pareto_k=verdict.pareto_k(log_weights),
        r_hat=verdict.r_hat(values.T, log_weights, 2 * budget.chains),
        is_tempered=is_tempered,
        misses_a_mode=misses_a_mode,
        path_variance=path_variance,
        are_paths_uneven=target.likelihood.may_have_modes & ~(path_variance <= most),
    )


def over_series(function: Callable[..., T], *inputs: PyTree) -> T:
    """Map over independent series. A CPU takes them in turn, so that none waits for another."""
    if hardware.is_cpu():
        return jax.lax.map(lambda each: function(*each), inputs)
    return jax.vmap(function)(*inputs)


def over_real_series(jitted: Any, is_real: Callable[..., Array], *inputs: PyTree) -> PyTree:
    """`over_series`, where a CPU gives zeros for the series that only fill up a batch."""

    def if_real(*own: PyTree) -> PyTree:
        blank = jax.tree.map(jnp.zeros_like, jitted.eval_shape(*own))
        return jax.lax.cond(is_real(*own), jitted, lambda *_: blank, *own)

    # Under `vmap` a condition skips nothing, and copies for each series all that they share.
    return over_series(if_real if hardware.is_cpu() else jitted, *inputs)


def share_failed(found: Weighted) -> Float[Array, ""]:
    """Of the draws that are not the prior's, those whose path is not finite."""
    is_finite = jax.vmap(lambda path: jnp.isfinite(trees.flatten(path)).all())(found.paths)
    return 1 - is_finite.reshape(-1, _PRIOR_STRIDE)[:, 1:].mean()


def _temper(target: ImportanceTarget, points: Array, budget: Budget, key: PRNGKeyArray) -> _Stage:
    """From draws of the prior to the approximate posterior, and a move or more there."""
    (count, size), blank = points.shape, jnp.zeros(len(points))
    key, other = random.split(key)
    is_shrunk = np.arange(count) < count // _SHRUNK_STRIDE
    points = jnp.where(is_shrunk[:, None], target.shrunk(points, other), points)

    def advance(stage: _Stage) -> _Stage:
        own, power = random.keys_at(key, stage.number), stage.tempered.power
        is_first = stage.number == 0

        def move(key: PRNGKeyArray, old: Particles, power: Array) -> Moved:
            new, rate = moves.metropolis(key, target, old, power, stage.mixture, is_first)
            accepted = stage.accepted + jnp.maximum(rate, _LEAST_ACCEPTANCE)
            is_mixed = (accepted >= budget.moves) & moves.is_stationary(old.points, new.points)
            kept, start = _beginning(new.log_likelihood, is_shrunk)
            new = new._replace(log_likelihood=jnp.where(is_first, kept, new.log_likelihood))
            start, is_mixed = is_first * start, jnp.where(is_first, start == 0, is_mixed)
            return Moved(new, is_mixed, (jnp.where(is_mixed | is_first, 0.0, accepted), start))

        tempered, info = tempering.tempered_smc(move).step(own, stage.tempered)
        log_mean, is_mixed, (accepted, start) = info
        tempered = tempered._replace(power=tempered.power + start)
        cloud = tempered.particles.points.T, tempered.weights
        mixture = mixtures.fit(random.keys_at(own, 2), *cloud, len(stage.mixture.shares))
        is_broad = (tempered.power <= _BROAD_POWER) | is_first
        is_finished = (is_mixed & (power == 1)) | ~jnp.isfinite(log_mean)
        broad, earlier = trees.select(is_broad, (mixture, tempered.particles), stage[2:4])
        return _Stage(tempered, mixture, broad, earlier, accepted, stage.number + 1, is_finished)

    particles = Particles(points, blank, blank, random.consecutive(key, count))
    tempered = Tempered(particles, blank + 1 / count, blank[0])
    mixture = Mixture.standard(size, count)
    first = _Stage(tempered, mixture, mixture, particles, blank[0], jnp.int32(0), jnp.bool(False))
    return jax.lax.while_loop(
        lambda s: ~s.is_finished & (s.number < budget.most_stages), advance, first
    )


def _beginning(log_likelihood: Array, is_shrunk: np.ndarray) -> tuple[Array, Array]:
    """The first particles' log-likelihoods, with -inf for those that go, and their power.

    The shrunk ones go, unless they show every true draw of the prior to be absurd. Tempering would
    then find a plateau of overflow, so they begin at a power that just keeps them off it.
    """
    bar = jnp.max(log_likelihood, where=~is_shrunk, initial=-jnp.inf)
    is_better = log_likelihood > bar + _ABSURD
    is_absurd = is_better.sum() >= _LEAST_BETTER
    kept = jnp.where(jnp.where(is_absurd, is_better, ~is_shrunk), log_likelihood, -jnp.inf)
    return kept, jnp.where(is_absurd, _BARRIER / (log_likelihood.max() - bar), 0.0)


def _weighted_draws(
    target: ImportanceTarget,
    proposal: Mixture,
    from_prior: Array,
    probes: Array,
    kept_rows: Array,
    key: PRNGKeyArray,
) -> _Round:
    """Weighted draws. The probes share their batch, which saves compiling the likelihood again."""
    keys, count = random.split(key), len(from_prior) * _PRIOR_STRIDE
    points = proposal.draw(keys[0], count - len(from_prior)).T
    points = jnp.hstack([from_prior, points.reshape(len(from_prior), -1)]).reshape(count, -1)
    found = _with_paths(target, jnp.vstack([points, probes]), kept_rows, keys[1])
    *drawn, log_prior = trees.take(found, slice(count))
    log_proposal = jnp.logaddexp(
        log_prior - math.log(_PRIOR_STRIDE),
        proposal.log_density(points.T) + math.log1p(-1 / _PRIOR_STRIDE),
    )
    return _Round(points, *drawn, log_ratio=log_prior - log_proposal, probed=found[-2][count:])  # type: ignore[misc]


def _with_paths(
    target: ImportanceTarget, points: Array, kept_rows: Any, key: PRNGKeyArray
) -> tuple:
    """Each point's parameters, path, last state, two log-likelihoods and log prior."""
    axis = target.likelihood.rows.t.ndim - 1

    def draw(point: Array, key: PRNGKeyArray) -> tuple:
        params, log_prior, (total, path, approximation) = target.draw(point, key)
        path = jax.tree.map(lambda leaf: jnp.take(leaf, kept_rows, axis, mode="clip"), path)
        final = trees.flatten(jax.tree.map(lambda leaf: jnp.take(leaf, -1, axis), path))
        return params, path, final, total, approximation, log_prior

    return target.mapped(draw, points, random.consecutive(key, len(points)))


def _in_rounds(
    draw_round: Any, mixture: Mixture, budget: Budget, refits: int, key: PRNGKeyArray
) -> _Round:
    """The last round. Each before it refits the mixture to exact weights (Cappe et al. 2008)."""
    most = budget.rounds + refits
    if most == 1:
        return draw_round(mixture, key)

    def refitted(found: _Round, key: PRNGKeyArray) -> Mixture:
        log_weights = found.log_weights(found.log_likelihood)
        # Truncated, so that one huge weight cannot take a component (Ionides 2008).
        highest = verdict.log_mean(log_weights)[0] + math.log(len(log_weights)) / 2
        weights = verdict.normalised(jnp.minimum(log_weights, highest))
        return mixtures.fit(key, found.points.T, weights, len(mixture.shares))

    def is_poor(found: _Round) -> Array:
        # Judged without the paths, whose noise would otherwise get several chances to look tame.
        rough = found.log_weights(found.approximation)
        worth, tail = verdict.effective_size(rough), verdict.pareto_k(rough)
        return (worth > 0) & ((worth < _MARGIN * budget.enough) | (tail > verdict.MOST_PARETO_K))

    def one(last: tuple) -> tuple:
        _, number, mixture, key, _ = last
        found, number = draw_round(mixture, key), number + 1
        again = number < (jnp.where(is_poor(found), most, budget.rounds) if refits else most)
        mixture = jax.lax.cond(again, refitted, lambda *_: mixture, found, random.keys_at(key, 2))
        return again, number, mixture, random.keys_at(key, 3), found

    blank = jax.tree.map(jnp.zeros_like, draw_round.eval_shape(mixture, key))
    first = jnp.bool(True), jnp.int32(0), mixture, key, blank
    if refits:
        return jax.lax.while_loop(lambda last: last[0], one, first)[-1]
    # A GPU runs a loop of known length without waiting for the host.
    return jax.lax.fori_loop(0, most, lambda _, last: one(last), first)[-1]


def _misses_a_mode(
    target: ImportanceTarget, particles: Particles, probed: Array, key: PRNGKeyArray
) -> Array:
    """Half of the searches start at random, at typical parameters.

    The others repeat the starts of the particles whose likelihood most exceeds what a draw is given
    at their parameters, as it does where those suit only another mode. The first half of the
    `particles` are from the posterior. The rest count if they are nearly as likely, and gain.
    """
    if not target.likelihood.may_have_modes:
        return jnp.bool(False)
    half, final = _AUDITED // 2, len(probed) // 2
    heights = particles.log_prior + particles.log_likelihood
    excess = jnp.nan_to_num(particles.log_likelihood - probed)
    counts = (heights > heights[:final].mean() - _NEGLIGIBLE) & (excess > 1)
    excess = jnp.where(counts | (np.arange(len(probed)) < final), excess, -jnp.inf)
    highest = jax.lax.top_k(excess.astype(jnp.float32), half)[1]
    points = jnp.vstack([particles.points[highest], particles.points[: final : final // half]])
    keys = jnp.concatenate([particles.keys[highest], random.consecutive(key, half)])

    def one(point: Array, key: PRNGKeyArray, is_particle: Array) -> Array:
        return target.likelihood.misses_a_mode(target.split(point)[0], key, is_particle)

    return jax.vmap(one)(points, keys, jnp.arange(_AUDITED) < half).any()
