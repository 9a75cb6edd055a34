"""The kernel of SMC^2: tempered SMC on the parameters, with a particle filter for each."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree, UInt32

from ssm_jax.errors import require_count
from ssm_jax.filters.particle.conditional_smc import Conditional, ConditionalRows
from ssm_jax.filters.particle.feynman_kac import FeynmanKac, ParticleFilter
from ssm_jax.filters.particle.genealogy import trajectory_until
from ssm_jax.filters.particle.resampling import Resampler, as_resampler, systematic
from ssm_jax.numerics import random
from ssm_jax.numerics.mesh import in_blocks
from ssm_jax.samplers import tempering
from ssm_jax.samplers.kernel import Kernel
from ssm_jax.samplers.particle.proposal import Position, Proposal, Propose
from ssm_jax.samplers.particle.pseudo_marginal import metropolis
from ssm_jax.samplers.particle.targets import Scalar, Target
from ssm_jax.samplers.tempering import Moved, Tempered
from ssm_jax.samplers.waste_free import Members, waste_free

Positions = Float[Array, "particles size"]
_FEWEST_ROWS = 3


class FilterRun(NamedTuple):
    """A filter's path and log-likelihood increments, and what it takes to run it further.

    `lineage` is `None` unless the filter can be conditioned on it, and it differs from the path.
    """

    path: PyTree
    increments: Float[Array, "*sites rows"]
    lineage: PyTree
    key: UInt32[Array, "2"]


class Filters(eqx.Module):
    """The filters of one block: each site's rows from `known` up to `horizon` are the gain.

    A filter goes on to a later horizon by conditional SMC where the target allows, which leaves it
    free to change its size. Any other is run again from its own key, which repeats the known rows.
    """

    target: Target
    known: Int[Any, "*sites"]
    horizon: Int[Any, ""]
    num_particles: int = eqx.field(static=True)
    resampler: Resampler = eqx.field(static=True)

    @property
    def can_condition(self) -> bool:
        return self.target.can_condition and self.resampler is systematic

    def as_reference(self, run: FilterRun) -> PyTree:
        """What a later filter needs in order to go on from this one."""
        if not self.can_condition:
            return run.key
        return run.path if run.lineage is None else run.lineage

    def run(
        self, key: PRNGKeyArray, position: Position, reference: PyTree = None, held: Any = 1
    ) -> Members:
        """One filter, with `held` particles following any `reference` over the known rows."""
        target = self.target.for_block(self.known, self.horizon)
        if reference is not None and not self.can_condition:
            key, reference = jax.random.wrap_key_data(reference, impl="threefry2x32"), None

        def one(moves: FeynmanKac, rows: Any, key: Array, reference: PyTree, known: Array) -> tuple:
            model, given = moves, rows
            if reference is not None:
                num_held = jnp.where(jnp.arange(target.shape[-1]) < known, held, 0)
                model, given = Conditional(moves), ConditionalRows(rows, reference, num_held)
            loop = ParticleFilter(model, self.num_particles, 1.0, self.resampler)
            lineage, increments = trajectory_until(loop, key, given, self.horizon)
            path = target.path_from(moves, key, lineage, rows)
            return path, increments, lineage if self.can_condition and path is not lineage else None

        path, increments, lineage = target.over_sites(one, key, position, reference, self.known)
        # So auxiliary data are tempered with the first block, and an update counts them as known.
        increments = increments.at[(0,) * increments.ndim].add(target.log_auxiliary(position))
        is_known = jnp.arange(target.shape[-1]) < self.known[..., None]
        base, gain = (jnp.sum(increments, where=rows) for rows in (is_known, ~is_known))
        run = FilterRun(path, increments, lineage, jax.random.key_data(key))
        return Members(
            position, target.log_prior(position), base, gain, target.params(position), run
        )

    def run_each(
        self,
        key: PRNGKeyArray,
        positions: Positions,
        references: PyTree,
        held: Any,
        batch_size: int | None,
        mesh: Mesh | None,
    ) -> Members:
        """`run` for every position."""

        def one(inputs: tuple[PRNGKeyArray, Position, PyTree]) -> Members:
            return self.run(*inputs, held)

        def block(*inputs: PyTree) -> Members:
            return jax.lax.map(one, inputs, batch_size=_divisor(len(inputs[0]), batch_size))

        keys = random.keys_at(key, jnp.arange(len(positions)))
        return in_blocks(block, mesh)(keys, positions, references)


class SMC2State(NamedTuple):
    """Weighted positions, each with a filter, which have seen a table's rows up to `horizon`.

    Attributes:
        particles: Their `position`, `params` and `trajectory.path`, each with a particle axis.
        weights: They add up to 1.
        power: That of the likelihood of the rows from `known` up to `horizon`.
        known: How many rows count in full, for each site.
        horizon: How many rows the filters have run over.
        length: How many rows there are.
        log_evidence: Of all that has been tempered in.
    """

    particles: Members
    weights: Float[Array, " particles"]
    power: Scalar
    known: Int[Array, "*sites"]
    horizon: Int[Array, ""]
    length: Int[Array, ""]
    log_evidence: Scalar

    @property
    def is_finished(self) -> Bool[Array, ""]:
        """Whether they target the posterior given all the rows. Further steps move them there."""
        return (self.power == 1) & (self.horizon == self.length)


class SMC2Info(NamedTuple):
    """The stage's share of the log evidence, and each last PMMH step's `accepted` and `notes`."""

    log_evidence_increment: Scalar
    accepted: Bool[Array, "chains steps"]
    notes: tuple


class _Chain(NamedTuple):
    position: Members


def smc2(
    target: Target,
    num_particles: int,
    *,
    proposal: Callable[[Positions, Array], Propose] = Proposal.fitted,
    resampler: str | Resampler = "systematic",
    chain_length: int = 20,
    num_moves: ArrayLike = 1,
    runs: int = 1,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
) -> Kernel:
    """SMC^2 (Chopin, Jacob & Papaspiliopoulos 2013), on blocks of rows that double in length.

    `init(positions, key)` takes draws from the prior, `(particles, size)`. A step is one of
    `tempered_smc` on the estimated likelihood of the present block (Duan & Fulop 2015), with
    waste-free PMMH moves. Once a block counts in full, the next step begins the next. Step until
    the `SMC2State` says `is_finished`.

    Args:
        target: The prior and the Feynman-Kac model.
        num_particles: The size of each filter.
        proposal: From the positions and their weights to a proposal for the stage's moves.
        resampler: That of each filter.
        chain_length: How many particles each ancestor gives. It must divide those of a run.
        num_moves: PMMH steps from one such particle to the next.
        runs: As in `tempered_smc`.
        batch_size: The most filters to run at once on a device; by default all.
        mesh: Devices that share the filters.
    """
    require_count("chain_length", chain_length, least=2)
    scheme = as_resampler(resampler)

    def init(positions: Positions, key: random.KeyLike) -> SMC2State:
        if len(positions) % (runs * chain_length):
            raise ValueError(
                f"{len(positions)} positions do not make {runs} run(s) of whole chains. Give a "
                f"multiple of {runs * chain_length}, or change chain_length."
            )
        known, length = jnp.zeros(target.shape[:-1], int), jnp.asarray(target.shape[-1], int)
        horizon = next_horizon(0, length)
        filters = Filters(target, known, horizon, num_particles, scheme)
        members = filters.run_each(random.as_key(key), positions, None, 0, batch_size, mesh)
        power = tempering.next_increment(members.log_likelihood, 1.0)
        log_weights = tempering.log_weights(members.log_likelihood, power)
        log_evidence = jax.nn.logsumexp(log_weights) - jnp.log(len(positions))
        weights = jnp.nan_to_num(jax.nn.softmax(log_weights), nan=1 / len(positions))
        return SMC2State(members, weights, power, known, horizon, length, log_evidence)

    def step(key: PRNGKeyArray, state: SMC2State) -> tuple[SMC2State, SMC2Info]:
        extends = (state.power == 1) & jnp.any(state.known < state.horizon)
        known = jnp.where(extends, state.horizon, state.known)
        horizon = jnp.where(extends, next_horizon(state.horizon, state.length), state.horizon)
        filters = Filters(target, known, horizon, num_particles, scheme)
        propose = proposal(state.particles.position, state.weights)

        def move(key: PRNGKeyArray, old: Members, power: Scalar) -> Moved:
            keys, starts = jax.random.split(key), filters.as_reference(old.trajectory)
            ancestors = jax.lax.cond(
                extends,
                lambda: filters.run_each(keys[0], old.position, starts, 1, batch_size, mesh),
                lambda: old,
            )
            chain = functools.partial(_along_chain, filters, propose, power, num_moves)
            batch = functools.partial(_divisor, most=batch_size)
            moved, notes = waste_free(_Chain, chain, keys[1], ancestors, chain_length, mesh, batch)
            return Moved(moved, info=notes)

        count = len(state.weights) // chain_length
        power = jnp.where(horizon > state.horizon, 0, state.power)
        after, info = tempering.tempered_smc(move, runs=runs, num_resampled=count).step(
            random.as_key(key), Tempered(state.particles, state.weights, power)
        )
        gained = info.log_evidence_increment
        rest = known, horizon, state.length, state.log_evidence + gained
        state = SMC2State(after.particles, after.weights, after.power, *rest)
        return state, SMC2Info(gained, *info.move)

    return Kernel(init, step)


def next_horizon(known: Any, length: Any, xp: Any = jnp) -> Any:
    """The least of `length`, its half, its quarter and so on, that lies beyond the known rows."""
    ends = -(-length >> xp.arange(31))
    return xp.where((ends > known) & (ends >= _FEWEST_ROWS), ends, length).min()


def _along_chain(
    filters: Filters, propose: Propose, power: Scalar, repeats: Any, key: Array, chain: _Chain
) -> tuple[_Chain, tuple]:
    def log_density(member: Members) -> Scalar:
        gain = jnp.where(power > 0, power * member.log_gain, 0.0)
        return member.log_prior + member.log_base + gain

    def once(i: Array, carry: tuple) -> tuple:
        own = random.keys_at(key, i)
        member, info = metropolis(own, carry[0], propose, filters.run, log_density)
        return member, (info.accepted, info.notes)

    notes = jax.tree.map(jnp.zeros_like, tuple(propose(key, chain.position.position)[2:]))
    member, report = jax.lax.fori_loop(0, repeats, once, (chain.position, (False, notes)))
    return _Chain(member), report


def _divisor(count: int, most: int | None) -> int:
    """The largest up to `most`, so that one program serves every batch."""
    return max(n for n in range(1, min(most or count, count) + 1) if count % n == 0)
