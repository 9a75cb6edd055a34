"""The joint distribution of all the sites' states or observations, from the model of one site.

`unlinking` uses it to treat sites that interact as one series with a large state.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as nd
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ssm_jax.core import laws
from ssm_jax.core.laws import Law, Noise
from ssm_jax.core.sites.site_axis import Links
from ssm_jax.dist.noise import NoiseForm, unwrap
from ssm_jax.numerics import random, trees

# `each(function, common, *arrays)` is `function(law, *their rows)` at every site, stacked.
Each = Callable[..., Any]
_NORMALS = nd.Normal, nd.LogNormal


def of_process(each: Each, sites: int, links: Links, takes: tuple[str, ...]) -> Law:
    """Plain normals where that is exact, so that methods see them; else a function of noise."""
    sizes, outline = dict(links.shared), []

    def note(law: Law) -> None:
        kinds = laws.map_parts(_normal_kind, law)
        outline.extend([kinds, laws.noise_size(law), laws.needs_key(law), laws.is_smooth(law)])

    jax.eval_shape(lambda: each(note, {name: jnp.zeros(size) for name, size in sizes.items()}))
    kinds, own, needs_key, smooth = outline
    if not sizes and object not in jax.tree.leaves(kinds):
        arguments = each(lambda law: laws.map_parts(_arguments, law), {})
        return jax.tree.map(lambda kind, given: kind(*given), kinds, arguments)

    def draw(normal: Array, key: PRNGKeyArray | None = None) -> PyTree:
        *common, by_site = trees.split(normal, [*sizes.values(), sites * own])
        keys = None if key is None else random.keys_at(key, jnp.arange(sites))
        noise = Noise(by_site.reshape(sites, own), keys)
        return each(laws.draw, dict(zip(sizes, common, strict=True)), noise)

    total = sum(sizes.values()) + sites * own
    if not needs_key:
        return OfNoise(draw, total, bool(smooth), takes)
    return laws.Simulator(
        lambda key: draw(random.normal(random.keys_at(key, 0), (total,)), random.keys_at(key, 1)),
        lambda: each(laws.noise_free, {name: jnp.zeros(size) for name, size in sizes.items()}),
    )


def of_stream(each: Each, sites: int, columns: int) -> nd.Distribution:
    """The law of one stream's columns at the first site, then at the second, and so on."""
    kinds: list[Any] = []
    jax.eval_shape(lambda: each(lambda law: kinds.append(_normal_kind(law)), None))
    if kinds[0] is object or kinds[0] is jnp.asarray:
        return _SideBySide(each, sites, columns)
    arguments = each(lambda law: [jnp.broadcast_to(x, (columns,)) for x in _arguments(law)], None)
    return kinds[0](*map(jnp.ravel, arguments))


def _normal_kind(part: Any) -> Any:
    """What rebuilds a part from its `_arguments`, or `object` if nothing does."""
    if laws.is_fixed(part):
        return jnp.asarray
    return type(unwrap(part)) if _argument_names(type(unwrap(part))) else object


def _argument_names(kind: type) -> tuple[str, ...]:
    """Of a normal or a lognormal. A subclass may have changed the law, so none inherits them."""
    return ("loc", "scale") if kind in _NORMALS else vars(kind).get("elementwise_arguments", ())


def _arguments(part: Any) -> tuple[Array, ...]:
    if laws.is_fixed(part):
        return (laws.noise_free(part),)
    base: Any = unwrap(part)
    given = (getattr(base, name) for name in _argument_names(type(base)))
    return tuple(jnp.broadcast_to(1.0 * x, part.shape()) for x in given)


class OfNoise(NoiseForm):
    """A whole state as a function of noise. `takes` gives each leaf's values, as `Traits` does."""

    draw: Callable[[Array], PyTree]
    size: int = eqx.field(static=True)
    is_smooth: bool = eqx.field(static=True)
    takes: tuple[str, ...] = eqx.field(static=True)

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        return self.is_smooth

    @property
    def noise_size(self) -> int:
        return self.size

    def from_noise(self, noise: Float[Array, " noise_size"]) -> PyTree:
        return self.draw(noise)


class _SideBySide(nd.Distribution):
    """Observations that are independent between sites, given the states."""

    support = nd.constraints.real_vector

    def __init__(self, each: Each, sites: int, columns: int) -> None:
        self.each, self.layout = each, (sites, columns)
        super().__init__(event_shape=(math.prod(self.layout),), validate_args=False)

    def sample(self, key: PRNGKeyArray | None, sample_shape: tuple[int, ...] = ()) -> Array:
        def at_site(law: nd.Distribution, key: PRNGKeyArray) -> Array:
            return laws.sample(law.expand(self.layout[1:]) if not law.shape() else law, key)

        assert key is not None and not sample_shape
        return self.each(at_site, None, random.keys_at(key, jnp.arange(self.layout[0]))).ravel()

    def marginal_log_prob(self, value: Array, seen: Array) -> Float[Array, " sites"]:
        values = jnp.where(seen, value, jnp.nan).reshape(self.layout)
        is_scalar = self.layout[1] == 1

        def at_site(law: nd.Distribution, y: Array) -> Array:
            return laws.observed_log_density(law, y[0] if is_scalar and not law.shape() else y)

        return self.each(at_site, None, values)
