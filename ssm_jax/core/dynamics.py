"""The operations on a model that filters and samplers use: drawing states, and log-densities.

Each is a pure function of one particle at one site. The model's parameters must already have
values: see `Model.with_params` and `over_sites`.
"""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpyro.distributions as nd
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from ssm_jax.core import laws
from ssm_jax.core.laws import Law, Noise
from ssm_jax.core.model import Model
from ssm_jax.core.modules import Process
from ssm_jax.core.parameters import Params
from ssm_jax.core.row import Row
from ssm_jax.core.sites.site_axis import SITES
from ssm_jax.errors import ModelError
from ssm_jax.numerics import random, trees

T = TypeVar("T")


def over_sites(
    function: Callable[..., T],
    model: Model,
    params: Params,
    rows: Row,
    *per_site: Any,
    is_unlinked: bool = False,
) -> T:
    """`function(model at params, rows, *per_site)`, mapped over the site axis if there is one.

    If no site reads another, `is_unlinked` spares a single site the map, whose axis of length 1
    would keep XLA from vectorising over draws.
    """
    if model.num_sites is None:
        return function(model.with_params(params), rows, *per_site)

    def one(params: Params, own: Any, *rest: Any) -> T:
        return function(model.at_site(own).with_params(params), *rest)

    if is_unlinked and model.num_sites == 1:
        params = {n: x[0] if model.space.site_axes[n] == 0 else x for n, x in params.items()}
        return trees.take(one(params, *trees.take((model.own, rows, *per_site), 0)), None)
    axes = (model.space.site_axes, *[0] * (2 + len(per_site)))
    # A named axis makes JAX retrace more, so only a model that may link its sites has one.
    may_link = model.cache_key is not None or getattr(model.process, "year_effect", False)
    name = SITES if may_link else None
    return jax.vmap(one, axes, 0, name)(params, model.own, rows, *per_site)


def site_keys(model: Model, key: PRNGKeyArray) -> PRNGKeyArray:
    """A key for each site, or `key` itself if there are no sites."""
    return key if model.num_sites is None else random.keys_at(key, jnp.arange(model.num_sites))


def transition_method(process: Process) -> str:
    """`"step"` or `"simulate"`: whichever a subclass defined last, and `"step"` if both."""
    for kind in type(process).__mro__:
        for name in ("step", "simulate"):
            if name in vars(kind):
                return name
    return "step"


def step_law(model: Model, x: PyTree, u: Row) -> Law:
    """The law of the state at row `u`, given the state `x` one row earlier."""
    return law_after(model.process, x, u)


def law_after(process: Process, x: PyTree, u: Row) -> Law:
    """`step_law`, for a process alone."""
    # Fresh containers, so that a step which assigns to `x["part"]` leaves the old state as it was.
    x = jax.tree.map(lambda leaf: leaf, x)
    if transition_method(process) == "simulate":
        return laws.Simulator(
            lambda key: process.simulate(key, x, u), lambda: process.skeleton(x, u)
        )
    return process.step(x, u)


def reads_model(quantity: Callable | None) -> bool:
    """Whether a `quantity=` needs a second argument, the model at one draw's parameters."""
    try:
        parameters = inspect.signature(quantity).parameters.values()  # type: ignore[arg-type]
    except (TypeError, ValueError):  # Some built-in functions have no signature.
        return False
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return sum(p.default is p.empty for p in positional) == 2


def quantity_of(model: Model, quantity: Callable | None, x: PyTree) -> PyTree:
    """The value at `x` of a user's `quantity=` function, or by default of the process's own."""
    if quantity is None:
        return model.process.quantity(x)
    return quantity(x, model) if reads_model(quantity) else quantity(x)


def noise_sizes(model: Model, u: Row) -> tuple[int, int]:
    """How many standard normal numbers the initial state takes, and how many a step does."""
    sizes = []

    def trace() -> None:
        law = model.process.initial(u)
        x = laws.sample(law, jax.random.key(0))
        sizes.extend([laws.noise_size(law), laws.noise_size(step_law(model, x, u))])

    jax.eval_shape(trace)
    return sizes[0], sizes[1]


def as_state(model: Model, x: PyTree, u: Row) -> PyTree:
    """An initial draw, cast to the state's dtypes: integer only where the step's is too."""
    if all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(x)):
        return jax.tree.map(lambda leaf: leaf.astype(float), x)
    later = jax.eval_shape(lambda: laws.sample(step_law(model, x, u), jax.random.key(0)))
    wider = jax.tree.map(lambda a, b: a.astype(jnp.result_type(a.dtype, b.dtype)), x, later)
    # An entry that copies another, as a lag does, gets the wider type only a step later.
    same = jax.tree.all(jax.tree.map(lambda a, b: a.dtype == b.dtype, x, wider))
    return wider if same else as_state(model, wider, u)


def finish_step(new: PyTree, old: PyTree, u: Row) -> PyTree:
    """A step's result, cast to the state's dtypes. On a padding row the old state is kept."""
    new = jax.tree.map(lambda a, b: a.astype(b.dtype), new, old)
    return new if u.active is None else trees.select(u.active, new, old)


def draw_initial(model: Model, u: Row, noise: Noise) -> PyTree:
    """The state at row 1, ignoring the data."""
    return as_state(model, laws.draw(model.process.initial(u), noise), u)


def draw_step(model: Model, x: PyTree, u: Row, noise: Noise) -> PyTree:
    """The next state, ignoring the data."""
    return finish_step(laws.draw(step_law(model, x, u), noise), x, u)


def pin(model: Model, law: Law, x: PyTree, u: Row) -> tuple[PyTree, Float[Array, ""]]:
    """Set the exactly observed parts of a draw `x` of `law` to the data.

    Returns the state, and the log-density of those data under `law`.
    """
    log_density = jnp.zeros(())
    for stream, exact in model.exact_streams.items():
        y, drawn, part = model.observed(stream, u), exact.part(x), exact.part(law)
        if laws.is_fixed(part):
            agrees = jnp.isnan(y) | jnp.isclose(drawn, jnp.nan_to_num(y), rtol=1e-6, atol=1e-9)
            log_density += jnp.where(agrees.all(), 0.0, -jnp.inf)
        elif isinstance(part, nd.Distribution):
            log_density += laws.observed_log_density(part, y)
            if laws.is_joint_normal(part):
                drawn = laws.condition_on_observed(part, drawn, y)  # type: ignore[arg-type]
        else:
            raise ModelError(
                f"Stream {stream!r} is exact, so its likelihood is the density of the step, which "
                f"{type(model.process).__name__} does not have. Give it an observation error."
            )
        x = exact.replace(x, jnp.where(jnp.isnan(y), drawn, y).astype(drawn.dtype))
    return x, log_density


def begin(model: Model, u: Row, noise: Noise) -> tuple[PyTree, Float[Array, ""]]:
    """Draw the state at row 1 and `pin` it. Returns the state and its log-weight.

    A diffuse part is drawn from a normal proposal, for which the log-weight corrects.
    """
    law = model.process.initial(u)
    x, pinned = pin(model, law, as_state(model, laws.draw(law, noise), u), u)
    return x, pinned + diffuse_weight(model, u, noise) if laws.is_diffuse(law) else pinned


def flat_noise(model: Model, u: Row) -> tuple[Bool[Array, " noise"], Float[Array, ""]]:
    """Which numbers of the initial noise have a flat prior, because the start is diffuse.

    Also returns the log of their flat density over the standard normal density at 0. The noise of a
    part that is observed exactly has no effect, and so stays standard normal.
    """
    law = model.process.initial(u)
    is_flat, log_scales = laws.flat_noise(law)
    seen = laws.map_parts(lambda part: jnp.zeros(laws.noise_size(part), bool), law)
    for stream, exact in model.exact_streams.items():
        if laws.is_diffuse(exact.part(law)):
            seen = exact.replace(seen, ~jnp.isnan(model.observed(stream, u)))
    is_free = is_flat & (trees.flatten(seen) == 0)
    return is_free, jnp.sum(jnp.where(is_free, log_scales, 0.0))


def diffuse_weight(model: Model, u: Row, noise: Noise) -> Float[Array, ""]:
    """The log-weight that turns standard normal initial noise into that of a diffuse start."""
    is_flat, log_density = flat_noise(model, u)
    return log_density + 0.5 * jnp.sum(jnp.where(is_flat, noise.normal**2, 0.0))


def begin_with_density(model: Model, u: Row, normal: Array) -> tuple[PyTree, Float[Array, ""]]:
    """Like `begin`, but the log-weight includes the noise's own log-density, `-|normal|^2 / 2`.

    Flat noise is left out of that sum, in place of adding its squares and taking them away.
    """
    law = model.process.initial(u)
    x, pinned = pin(model, law, as_state(model, laws.draw(law, Noise(normal)), u), u)
    if laws.is_diffuse(law):
        is_flat, log_density = flat_noise(model, u)
        pinned, normal = pinned + log_density, jnp.where(is_flat, 0.0, normal)
    return x, pinned - 0.5 * jnp.sum(normal * normal)


def advance(model: Model, x: PyTree, u: Row, noise: Noise) -> tuple[PyTree, Float[Array, ""]]:
    """Draw the next state and `pin` it. Returns the state and its log-weight."""
    law = step_law(model, x, u)
    return pin(model, law, finish_step(laws.draw(law, noise), x, u), u)


def propagate(model: Model, before: PyTree, u: Row, noise: Noise) -> tuple[PyTree, Array]:
    """`advance` from the state `before`, or `begin` if that is `None`."""
    return begin(model, u, noise) if before is None else advance(model, before, u, noise)


def observation_law(model: Model, stream: str, x: PyTree, u: Row) -> nd.Distribution:
    """A stream's distribution, safe to differentiate on a row where the stream is missing."""
    # An input such as a standard error may be blank along with its observation.
    gap = jnp.isnan(model.observed(stream, u)).any()
    columns, before = jax.tree.map(
        lambda value: jnp.where(gap & jnp.isnan(value), 1.0, value), (u.columns, u.before)
    )
    u = dataclasses.replace(u, columns=columns, before=before)
    return model.observations[stream].observe(x, u)


def stream_log_densities(model: Model, x: PyTree, u: Row) -> dict[str, Float[Array, ""]]:
    """`log g(y | x)` for each stream that has observation error; exactly 0 where it is missing."""
    return {
        stream: laws.observed_log_density(
            observation_law(model, stream, x, u), model.observed(stream, u)
        )
        for stream in model.streams
        if stream not in model.exact_streams
    }


def observation_log_density(model: Model, x: PyTree, u: Row) -> Float[Array, ""]:
    """The sum of `stream_log_densities`."""
    return sum(stream_log_densities(model, x, u).values(), jnp.zeros(()))


def draw_observation(model: Model, stream: str, x: PyTree, u: Row, key: PRNGKeyArray) -> Array:
    """One draw of a stream, as floats; replicate columns are drawn independently."""
    if u.drawn and stream in u.drawn:
        return u.drawn[stream]
    law = model.observations[stream].observe(x, u)
    columns = dict(model.columns)[stream]
    if not isinstance(columns, str) and law.shape() == ():
        law = law.expand((len(columns),))
    value = laws.sample(law, key).astype(float)
    if law.is_discrete and not isinstance(law, nd.DiscreteUniform):
        # JAX's integer samplers answer an invalid argument with -1.
        return jnp.where(value < 0, jnp.nan, value)
    return value


def transition_log_density(model: Model, before: PyTree, x: PyTree, u: Row) -> Float[Array, ""]:
    """`log f(x | before)` over the state's random parts; 0 on a padding row."""
    log_density = laws.log_density(step_law(model, before, u), x)
    return log_density if u.active is None else jnp.where(u.active, log_density, 0.0)


def path_log_density(model: Model, rows: Row, path: PyTree) -> Float[Array, ""]:
    """`log p(x[1:T], y[1:T])`, vectorised over time. Deterministic parts are not checked."""
    before, after = trees.take(path, slice(-1)), trees.take(path, slice(1, None))
    first = laws.log_density(model.process.initial(trees.take(rows, 0)), trees.take(path, 0))
    steps = jax.vmap(lambda a, b, u: transition_log_density(model, a, b, u))(
        before, after, trees.take(rows, slice(1, None))
    )
    seen = jax.vmap(lambda x, u: observation_log_density(model, x, u))(path, rows)
    return first + jnp.sum(steps) + jnp.sum(seen)
