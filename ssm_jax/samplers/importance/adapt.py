"""The law that parameters are drawn from, and how it learns from every draw made so far."""

import copy
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float

from ssm_jax.filters.gaussian.path import Reference
from ssm_jax.numerics import trees
from ssm_jax.samplers.importance import mixture as mixtures
from ssm_jax.samplers.importance import weights as weighting
from ssm_jax.samplers.importance.climber import Run
from ssm_jax.samplers.importance.device_work import Weighed
from ssm_jax.samplers.importance.mixture import Mixture, Points, log_total
from ssm_jax.samplers.importance.weigher import BATCH, REFERENCES, Effort, Weigher

Values = Float[np.ndarray, " draws"]
_CORE_DEGREES, _SKIRT_DEGREES, _FREED_DEGREES = 15.0, 5.0, 3.0
_PRIOR_SHARE, _FREED_SHARE, _LEAST_SHARE = 0.02, 0.04, 0.03
SEARCHING_SKIRT, SETTLED_SKIRT = 0.6, 0.3
SKIRT_POWER, _SKIRT_COMPONENTS = 0.5, 4
_FITTED_POINTS, _EM_ITERATIONS, _MOST_PRIOR_SHARE = 800, 6, 0.35


class Guess(NamedTuple):
    """A mixture fitted to the posterior, and a skirt fitted to the posterior's square root.

    The skirt follows curved tails, and searches beyond them. Each component of either has a
    reference path. A few draws come from a defence (Hesterberg 1995): the prior, which bounds the
    weights wherever the likelihood is bounded, and the posterior with one coordinate set free,
    which finds the usual second modes. `prior` holds a centre and a spread for that.
    """

    core: Mixture
    skirt: Mixture
    references: Reference | None
    prior: Float[np.ndarray, "2 size"]
    skirt_share: float = SEARCHING_SKIRT
    prior_share: float = _PRIOR_SHARE

    def fitted(self) -> Mixture:
        """The components that have references."""

        def scaled(part: Mixture, total: float) -> Mixture:
            shares = np.maximum(part.shares / part.shares.sum(), _LEAST_SHARE)
            return part._replace(shares=total * shares / shares.sum())

        rest = 1 - self.prior_share - _FREED_SHARE
        skirt = self.skirt_share * rest / (1 - _PRIOR_SHARE - _FREED_SHARE)
        return mixtures.joined(scaled(self.core, rest - skirt), scaled(self.skirt, skirt))

    def whole(self) -> Mixture:
        """All but the prior's share."""
        mean, covariance = self.core.moments()
        free = np.eye(len(mean), dtype=bool)
        held = ~free[:, :, None] & ~free[:, None, :]
        freed = Mixture.of(
            np.full(len(mean), _FREED_SHARE / len(mean)),
            np.where(free, self.prior[0], mean),
            covariance * held + free[:, :, None] * free * self.prior[1] ** 2,
            _FREED_DEGREES,
        )
        return mixtures.joined(self.fitted(), freed)

    def log_density(self, positions: Points, log_prior: Values) -> Values:
        return self.with_prior(self.whole().log_terms(positions), log_prior)

    def with_prior(self, terms: np.ndarray, log_prior: Values) -> Values:
        """The log-density, from the `log_terms` of `whole`."""
        own = np.log(self.prior_share) + np.asarray(log_prior, float)
        return np.logaddexp(log_total(terms), own)


class Round(NamedTuple):
    """Independent draws from a guess, weighed."""

    positions: Points
    found: Weighed
    log_proposal: Values

    @property
    def log_weights(self) -> Values:
        return self.found.log_target - self.log_proposal


class Source:
    """Draws rounds for one problem. Draws from the prior are made a batch at a time.

    One that `is_brisk` makes small rounds, which are multiples of `batch` too.
    """

    def __init__(self, weigher: Weigher, rng: np.random.Generator, is_brisk: bool = False) -> None:
        self.weigher, self.rng, self.is_brisk = weigher, rng, is_brisk
        self.batch = weigher.draws_in_a_task if is_brisk else BATCH
        self._spare, *typical, has_edge = weigher.from_prior(rng)
        self.prior, self.bounded = np.array(typical), np.flatnonzero(has_edge)

    def aside(self) -> Self:
        """With random numbers of its own, so that a search that finds nothing changes no draw."""
        other = copy.copy(self)
        other.rng = self.rng.spawn(1)[0]
        return other

    def from_prior(self, count: int) -> Points:
        while len(self._spare) < count:
            self._spare = np.concatenate([self._spare, self.weigher.from_prior(self.rng)[0]])
        taken, self._spare = self._spare[:count], self._spare[count:]
        return taken

    def draw(self, guess: Guess, count: int, effort: Effort) -> Round:
        """`count` draws. One beyond the range of floats has weight 0."""
        whole = guess.whole()
        positions, is_prior = (
            whole.draw(self.rng, count),
            self.rng.uniform(size=count) < guess.prior_share,
        )
        positions[is_prior] = self.from_prior(int(is_prior.sum()))
        usable = (np.abs(positions) < 1e30).all(axis=1)
        positions[~usable] = guess.core.means[0]
        terms = whole.log_terms(positions)
        nearest = terms[: -positions.shape[1]].argmax(axis=0)
        found = self.weigher.weigh(self.rng, positions, guess.references, nearest, effort)
        found = found._replace(log_likelihood=np.where(usable, found.log_likelihood, -np.inf))
        return Round(positions, found, guess.with_prior(terms, found.log_prior))

    def again(self, guess: Guess, positions: Points, effort: Effort) -> Weighed:
        """Given positions, weighed as `draw` would."""
        nearest = guess.fitted().log_terms(positions).argmax(axis=0)
        return self.weigher.weigh(self.rng, positions, guess.references, nearest, effort)


class Pool(NamedTuple):
    """Past draws. `log_cover` is how densely all rounds together have searched about each.

    Weights against that are large only where the posterior has been under-visited, so nothing
    that a round has found is forgotten (Cornuet, Marin, Mira & Robert 2012).
    """

    positions: Points
    log_prior: Values
    log_target: Values
    log_cover: Values
    made: int

    @property
    def log_weights(self) -> Values:
        return self.log_target - self.log_cover

    def covered_by(self, guess: Guess, count: int) -> Values:
        """`log_cover`, after `count` more draws from a guess."""
        more = np.log(count) + guess.log_density(self.positions, self.log_prior)
        return np.logaddexp(self.log_cover, more)


def pooled_with(pool: Pool, before: Guess, guess: Guess, drawn: Round) -> Pool:
    """With a round from `guess`. The guess `before` it stands in for all the earlier ones."""
    count, log_prior = len(drawn.positions), np.asarray(drawn.found.log_prior, float)
    parts = [drawn.positions, log_prior, drawn.found.log_target, np.log(count) + drawn.log_proposal]
    if pool.made:
        earlier = np.log(pool.made) + before.log_density(drawn.positions, log_prior)
        parts[3] = np.logaddexp(parts[3], earlier)
    old = *pool[:3], pool.covered_by(guess, count)
    parts = [np.concatenate(pair) for pair in zip(old, parts, strict=True)]
    kept = parts[2] - parts[3] > np.max(parts[2] - parts[3]) - 50
    return Pool(*(part[kept] for part in parts), count + pool.made)  # type: ignore[call-arg]


def improved(guess: Guess, pool: Pool, drawn: Round, source: Source) -> Guess:
    """The guess refitted to the pool, with references from the latest round."""
    size, rng = pool.positions.shape[1], source.rng
    iterations = _EM_ITERATIONS // (1 + source.is_brisk)

    def refitted(old: Mixture, power: float, most: int) -> Mixture:
        weights = weighting.tempered(power * pool.log_target - pool.log_cover, 10 + 5 * size)[0]
        chosen = weighting.resample(rng, weights, _FITTED_POINTS)
        index, copies = np.unique(chosen, return_counts=True)
        points, shares = pool.positions[index], copies / copies.sum()
        # A component needs some effective draws for each of its numbers.
        wanted = int(1 / np.sum(weights**2) / (3 * size + size**2 / 2 + 2))
        return mixtures.refit(
            _seeded(old, points, shares, wanted, most, rng), points, shares, iterations
        )

    guess = guess._replace(
        core=refitted(guess.core, 1.0, REFERENCES - _SKIRT_COMPONENTS),
        skirt=refitted(guess.skirt, SKIRT_POWER, _SKIRT_COMPONENTS),
    )
    typical = drawn.found.log_target - 3 * guess.fitted().distances(drawn.positions)
    return guess._replace(references=trees.take(drawn.found.modes, typical.argmax(axis=1)))


def _seeded(
    core: Mixture, points: Points, weights: Values, wanted: int, most: int, rng: np.random.Generator
) -> Mixture:
    """With new components at heavy points: the heaviest was the most under-visited."""
    shares = core.shares / core.shares.sum()
    is_stray = weights.max() > max(0.01, 8 * np.median(weights))
    if is_stray and len(shares) == most:
        core = trees.take(core, np.arange(len(shares)) != shares.argmin())
    if not (more := max(min(wanted, most) - len(core.shares), int(is_stray))):
        return core
    # As in k-means++, the further a point is from the others, the likelier a seed it makes.
    odds = weights * (1 + core.distances(points).min(axis=0))
    chosen = np.argsort(-odds / rng.exponential(size=len(odds)))[:more]
    chosen[0] = weights.argmax() if is_stray else chosen[0]
    seeds, more = points[chosen], len(chosen)
    nearest = core.log_terms(seeds).argmax(axis=0)
    share = core.shares.sum() / (len(core.shares) + more)
    new = Mixture(np.full(more, share), seeds, core.roots[nearest], core.degrees[nearest])
    return mixtures.joined(core, new)


def first_guess(runs: list[Run], prior: np.ndarray, from_prior: Pool, tried: int) -> Guess:
    """A component for each run, widened.

    Weak data leave the posterior the prior's tails, however heavy. So the prior's share is about
    as large as its own draws are effective.
    """
    effective = weighting.effective_size(from_prior.log_weights) if len(from_prior.positions) else 0
    share = float(np.clip(effective / tried, _PRIOR_SHARE, _MOST_PRIOR_SHARE))
    shares, references = np.ones(len(runs)), [run.reference for run in runs]
    centres, spreads = np.array([r.mean for r in runs]), np.array([r.covariance for r in runs])
    core = Mixture.of(shares, centres, 1.5 * spreads, _CORE_DEGREES)
    skirt = Mixture.of(shares, centres, 6 * spreads, _SKIRT_DEGREES)
    stacked = jax.tree.map(lambda *x: np.stack(x), *references, *references[:_SKIRT_COMPONENTS])
    return Guess(
        core, trees.take(skirt, np.s_[:_SKIRT_COMPONENTS]), stacked, prior, prior_share=share
    )
